"""Maximum likelihood for a Gaussian field of p variables with precision I ⊗ P - W ⊗ B and a constant mean.

With V'PV = I and V'BV = diag(g), the log-determinant is n ln|P| + sum of ln|I - g_j W|, so it and its
derivatives need only the univariate operator.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from geospec.errors import GeospecError
from geospec.numerics.least_squares import LeastSquares
from geospec.numerics.operator import Operator

MAX_ITERATIONS = 500
LEAST_GAP = 1e-10
UNBOUNDED = (
    "The field is not identified: its likelihood has no single maximum. This happens when a variable, or a "
    "mix of them, is the same at all neighbours, or when terms are nearly collinear under a restriction. "
    "Remove such terms, or use other weights."
)


@dataclass(frozen=True)
class Restrictions:
    """Which entries of P and B are free. The dependent variable is the last of the p."""

    p: int
    diagonal: bool = False  # P is diagonal
    common_rho: bool = False  # B_jj = rho P_jj for every variable
    linked: int | None = None  # only the first so many variables have entries in B

    @cached_property
    def cells(self) -> np.ndarray:
        """The free entries as rows (matrix, i, j), where matrix is 0 for P and 1 for B."""
        pairs = [(i, j) for i in range(self.p) for j in range(i + 1)]
        linked = self.p if self.linked is None else self.linked
        in_p = [(0, i, j) for i, j in pairs if i == j or not self.diagonal]
        in_b = [(1, i, j) for i, j in pairs if i < linked and not (i == j and self.common_rho)]
        return np.array(in_p + in_b)

    @property
    def shares_rho(self) -> bool:
        """Is a common rho the last parameter? If y is not linked, it is zero."""
        return self.common_rho and self.linked is None

    @property
    def size(self) -> int:
        return len(self.cells) + self.shares_rho

    def independent(self) -> np.ndarray:
        """The parameters of P = I and B = 0."""
        matrix, i, j = self.cells.T
        return np.pad(1.0 * ((matrix == 0) & (i == j)), (0, int(self.shares_rho)))

    def matrices(self, theta: np.ndarray) -> np.ndarray:
        """P and B, stacked."""
        matrix, i, j = self.cells.T
        both = np.zeros((2, self.p, self.p))
        both[matrix, i, j] = both[matrix, j, i] = theta[: len(i)]
        if self.shares_rho:
            both[1] += theta[-1] * both[0]  # the cells then hold B - rho P, and rho shifts every g alike
        return both

    def slopes(self, theta: np.ndarray) -> np.ndarray:
        """The derivatives of P and B, which are linear in each parameter taken alone."""
        return np.array([self.matrices(theta + step) for step in np.eye(self.size)]) - self.matrices(theta)


@dataclass(frozen=True)
class FieldFit:
    """The estimates in the data's units.

    ``slopes`` are the derivatives of (P, B) by the parameters, whose covariance is ``cov``. ``gap`` falls
    from 1 for independent places to 0 at the edge of the stationary fields.
    """

    mean: np.ndarray
    P: np.ndarray
    B: np.ndarray
    gap: float
    llf: float
    slopes: np.ndarray
    cov: np.ndarray
    mean_cov: np.ndarray
    converged: bool


def fit_field(Z: np.ndarray, operator: Operator, restrictions: Restrictions) -> FieldFit:
    """Fit the field to the columns of Z by Newton's method. W must be symmetric."""
    n, centre = len(Z), Z.mean(axis=0)
    # Whitening is triangular with y last, so it keeps `linked`. The other restrictions survive only scaling.
    plain = not (restrictions.diagonal or restrictions.common_rho)
    K = LeastSquares(Z - centre).root * np.sqrt(n) if plain else np.diag(1 / Z.std(axis=0))
    likelihood = _Likelihood((Z - centre) @ K, operator, restrictions)
    try:
        theta, converged = _maximize(likelihood)
        root = np.linalg.inv(np.linalg.cholesky(likelihood.derivatives(theta)[1]))
    except np.linalg.LinAlgError:
        raise GeospecError(UNBOUNDED, "unbounded-likelihood") from None
    P, B = restrictions.matrices(theta)
    gap = float(1 - np.outer(linalg.eigvalsh(B, P), likelihood.ends).max())
    if gap < 10 * LEAST_GAP:
        raise GeospecError(UNBOUNDED, "unbounded-likelihood")
    back = linalg.solve_triangular(K, np.eye(len(K)))
    return FieldFit(
        mean=centre + likelihood.mean(P, B) @ back,
        P=K @ P @ K.T,
        B=K @ B @ K.T,
        gap=gap,
        llf=likelihood.value(theta) + n * float(np.log(np.abs(np.diag(K))).sum()),
        slopes=K @ restrictions.slopes(theta) @ K.T,
        cov=root.T @ root,
        mean_cov=back.T @ np.linalg.inv(likelihood.mean_information(P, B)) @ back,
        converged=converged,
    )


def _maximize(likelihood: "_Likelihood") -> tuple[np.ndarray, bool]:
    """Follow a barrier down to zero: smooth variables put the maximum very near the edge of the space."""
    theta, barrier = likelihood.restrictions.independent(), likelihood.n / 10
    for _ in range(MAX_ITERATIONS):
        gradient, expected, observed = likelihood.derivatives(theta, barrier)
        # At a given common rho the problem is concave, so the rest is settled before rho moves.
        step = _newton_step(gradient, expected, observed, free=len(likelihood.restrictions.cells))
        if gradient @ step < max(barrier, 1) / 20:
            step = _newton_step(gradient, expected, observed, free=len(theta))
        gain = gradient @ step
        if gain < barrier / 5:
            barrier = barrier / 10 if barrier > 1 else 0.0
            continue
        if gain < 1e-7 and np.isfinite(likelihood.value(theta + step)):
            return theta + step, True
        start = likelihood.value(theta, barrier)
        for length in 0.5 ** np.arange(40):
            if likelihood.value(theta + length * step, barrier) >= start + length * gain / 10:
                theta = theta + length * step
                break
        else:
            return theta, bool(gain < 1e-3)
    return theta, False


def _newton_step(gradient: np.ndarray, expected: np.ndarray, observed: np.ndarray, free: int) -> np.ndarray:
    """A step in the first ``free`` parameters, by scoring where the likelihood is not concave."""
    curvature = observed if np.linalg.eigvalsh(observed[:free, :free])[0] > 0 else expected
    return np.pad(np.linalg.solve(curvature[:free, :free], gradient[:free]), (0, len(gradient) - free))


class _Likelihood:
    """The log-likelihood of centred data, with the mean concentrated out.

    A ``barrier`` adds that multiple of ln|P - wB| / 2 for w at each end of W's spectrum.
    """

    def __init__(self, Z: np.ndarray, operator: Operator, restrictions: Restrictions) -> None:
        self.n, self.operator, self.restrictions = len(Z), operator, restrictions
        self.ends = 1 / np.array(operator.bounds)
        ones = np.column_stack([Z, np.ones(self.n)])
        self.products = np.array([ones.T @ ones, -ones.T @ (operator.W @ ones)])  # the weights of P and B

    def mean_information(self, P: np.ndarray, B: np.ndarray) -> np.ndarray:
        return self.products[0, -1, -1] * P + self.products[1, -1, -1] * B

    def mean(self, P: np.ndarray, B: np.ndarray) -> np.ndarray:
        sums = self.products[:, :-1, -1]
        return np.linalg.solve(self.mean_information(P, B), P @ sums[0] + B @ sums[1])

    def _about_mean(self, both: np.ndarray) -> np.ndarray:
        shift = np.eye(self.restrictions.p + 1)
        shift[-1, :-1] = -self.mean(*both)
        return shift.T @ self.products @ shift

    def value(self, theta: np.ndarray, barrier: float = 0.0) -> float:
        P, B = both = self.restrictions.matrices(theta)
        try:
            g = linalg.eigvalsh(B, P)
        except linalg.LinAlgError:
            return -np.inf
        gaps = 1 - np.outer(g, self.ends)
        if gaps.min() < LEAST_GAP:
            return -np.inf
        logdet = (self.n + 2 * barrier) * np.linalg.slogdet(P).logabsdet + barrier * np.log(gaps).sum()
        logdet += self.operator.logdets(g).sum()
        quadratic = np.vdot(both, self._about_mean(both)[:, :-1, :-1])
        return float(logdet - quadratic - self.n * len(P) * np.log(2 * np.pi)) / 2

    def derivatives(
        self, theta: np.ndarray, barrier: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The gradient, the expected information and the observed information."""
        P, B = both = self.restrictions.matrices(theta)
        g, V = linalg.eigh(B, P)
        first, second = self._sums(g, barrier)
        products, slopes = self._about_mean(both), self.restrictions.slopes(theta)
        score = ((V * first[:, None, :]) @ V.T - products[:, :-1, :-1]) / 2
        turned = V.T @ slopes @ V
        weighted = np.einsum("mlij,alij->amij", second, turned)
        information = turned.reshape(len(theta), -1) @ weighted.reshape(len(theta), -1).T / 2

        with_mean = np.einsum("amij,mj->ai", slopes, products[:, :-1, -1])
        observed = information - with_mean @ np.linalg.solve(self.mean_information(P, B), with_mean.T)
        if self.restrictions.shares_rho:
            bend = np.einsum("aij,ij->a", slopes[:, 0], score[1])
            observed[-1] -= bend
            observed[:, -1] -= bend
        return np.einsum("amij,mij->a", slopes, score), information, observed

    def _sums(self, g: np.ndarray, barrier: float) -> tuple[np.ndarray, np.ndarray]:
        """Sums over the eigenvalues w of W, of (1, -w) / (1 - g_j w) and of the products of two such."""
        at_ends = self.ends / (1 - np.outer(g, self.ends))
        t1, t2 = np.array([self.operator.traces(float(value)) for value in g]).T
        t1, t2 = t1 + barrier * at_ends.sum(axis=1), t2 + barrier * (at_ends**2).sum(axis=1)
        t0 = self.n + 2 * barrier + g * t1
        # Partial fractions turn the products into divided differences.
        apart, reach = g[:, None] - g, np.abs(at_ends).max(axis=1)
        near = np.abs(apart) * reach[:, None] < 1e-4
        near &= near.T
        h2 = np.where(near, (t2[:, None] + t2) / 2, (t1[:, None] - t1) / np.where(near, 1.0, apart))
        h1 = t1[:, None] + g * h2
        h0 = t0[:, None] + g * h1
        return np.array([t0, -t1]), np.array([[h0, -h1], [-h1, h2]])
