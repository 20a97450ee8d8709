"""The likelihood of y = rho Wy + X beta + sum_j Z_j b_j + u, u = lambda Wu + e, and its peak.

The b_j are normal and are integrated out, as in any mixed model (Wood 2017, section 6.2.5). With C for all
the columns, scaled so that each b has the variance of e, and M = C'C + I on the b,

    l = ln|I - rho W| + ln|I - lambda W| - ln|M| / 2 - df ln(RSS) / 2,

where RSS is the least penalized sum of squares. Its gradient and Hessian are exact.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from geospec.numerics.maximize import ascent
from geospec.numerics.mixed.products import Block, Products, at
from geospec.numerics.operator import Operator

Dependence = Literal["none", "lag", "error", "both"]

EXACT_UP_TO = 20_000  # rows; beyond, a search uses the series for ln|I - rho W|
MOST_STEPS = 60
LONGEST_STEP = 2.0
LARGEST_SIZE = 16.0  # log of a block's variance over that of the errors
RHO_UNIT = 0.15  # the change in rho that counts as a step of 1


@dataclass(frozen=True, eq=False)
class MixedModel:
    """What all candidate models share. ``responses`` is y and Wy, and ``fixed`` is X, with X'X = nI.

    If ``restricted``, beta is integrated out too. ``exact`` asks for the exact determinant at any size.
    """

    products: Products
    responses: Block
    fixed: Block
    operator: Operator | None
    restricted: bool = True
    exact: bool = False

    @property
    def df(self) -> int:
        return self.products.n - self.restricted * self.fixed.width

    def jacobian(self, rho: float, lag: bool) -> np.ndarray:
        """ln|I - rho W| and its first two derivatives."""
        operator = self.operator
        assert operator is not None
        if rho == 0:  # where every search starts, and no factor is needed
            values = np.array([0.0, -operator.W.trace(), -operator.W.multiply(operator.W.T).sum()])
        elif self.exact or operator.n <= EXACT_UP_TO or rho * operator.radius < -0.9:
            values = np.array([operator.logdets(np.array([rho]))[0], *np.negative(operator.traces(rho))])
        else:
            step = 1e-4 / operator.radius
            below, here, above = operator.rough_logdets(rho + step * np.arange(-1, 2))
            values = np.array([here, (above - below) / (2 * step), (above - 2 * here + below) / step**2])
        if self.restricted and lag:
            # What X takes from the determinant (Lee and Yu 2010). For errors, ln|M| holds the same term.
            ratio = self._lags_of_fixed / (1 - rho * self._lags_of_fixed)
            values += [-np.log1p(-rho * self._lags_of_fixed).sum(), ratio.sum(), ratio @ ratio]
        return values

    @cached_property
    def _lags_of_fixed(self) -> np.ndarray:
        assert self.operator is not None
        X, radius = self.fixed.basis, self.operator.radius
        overlap = X.T @ (self.operator.W @ X) / len(X)
        return np.linalg.eigvalsh((overlap + overlap.T) / 2).clip(0, radius)


class Likelihood:
    """One model. Its parameters are each smooth block's theta, and then any rho and lambda."""

    def __init__(self, problem: MixedModel, blocks: Sequence[Block], dependence: Dependence) -> None:
        self.problem, self.dependence = problem, dependence
        self.lag, self.error = dependence in ("lag", "both"), dependence in ("error", "both")
        self.smooth = [block for block in blocks if block.spectrum is not None]
        self.blocks = [*self.smooth, problem.fixed, *(block for block in blocks if block.spectrum is None)]
        ends = np.cumsum([block.width for block in self.blocks])
        self.columns = {
            block: slice(end - block.width, end) for block, end in zip(self.blocks, ends, strict=True)
        }
        self.random = sum(block.width for block in self.smooth)
        self.integrated = self.random + problem.restricted * problem.fixed.width
        self.spectra = linalg.block_diag(np.zeros((0, 0)), *(block.spectrum for block in self.smooth))
        self.prior = np.array([value for block in self.smooth for value in (0.0, *block.shape)])
        self.is_shape = np.array([i > 0 for block in self.smooth for i in range(1 + len(block.shape))], bool)

    def products(self) -> np.ndarray:
        powers = 3 if self.error else 1
        return self.problem.products.among([*self.blocks, self.problem.responses], powers)

    def maximize(
        self, thetas: Mapping[Block, np.ndarray], rho: float = 0.0, lam: float = 0.0, tolerance: float = 0.02
    ) -> "MixedFit":
        """Newton's method from these values, until a step promises less than ``tolerance``."""
        spatials = [rho] * self.lag + [lam] * self.error
        start = np.concatenate([*(thetas[block] for block in self.smooth), spatials])
        products = self.products()
        here = MixedFit(self, start, products)
        units = np.array([1.0] * len(self.prior) + [RHO_UNIT / self._radius for _ in spatials])
        for _ in range(MOST_STEPS if len(start) else 0):
            here.differentiate(products)
            # A block that is as good as unpenalized grows no further.
            free = (here.parameters < LARGEST_SIZE) | (here.gradient < 0)
            free[len(self.prior) :] = True
            gradient, hessian = units * here.gradient, units * here.hessian * units[:, None]
            move = np.zeros(len(start))
            move[free] = units[free] * ascent(gradient[free], hessian[np.ix_(free, free)], LONGEST_STEP)
            if move @ here.gradient < 2 * tolerance:
                break
            for _ in range(12):
                there = self._trial(here.parameters + move, products)
                if there is not None and there.value > here.value:
                    break
                move /= 3
            else:
                break
            here = there
        else:
            here.differentiate(products)
        return here

    @property
    def _radius(self) -> float:
        return 1.0 if self.problem.operator is None else self.problem.operator.radius

    def _trial(self, parameters: np.ndarray, products: np.ndarray) -> "MixedFit | None":
        operator = self.problem.operator
        if operator is not None and not all(map(operator.admits, 1.0002 * parameters[len(self.prior) :])):
            return None
        try:
            return MixedFit(self, parameters, products)
        except np.linalg.LinAlgError:
            return None


class MixedFit:
    """The likelihood, and the coefficients, at given parameters."""

    gradient: np.ndarray
    hessian: np.ndarray
    _drift: np.ndarray  # how the coefficients move with the parameters

    def __init__(self, model: Likelihood, parameters: np.ndarray, products: np.ndarray) -> None:
        self.model, self.parameters = model, parameters
        self.rho = float(parameters[len(model.prior)]) if model.lag else 0.0
        self.lam = float(parameters[-1]) if model.error else 0.0
        theta, T, random = parameters[: len(model.prior)], at(products, self.lam), np.arange(model.random)
        self.scale = np.ones(len(T) - 2)
        self.scale[random] = np.exp((model.spectra @ theta).clip(-200, 60) / 2)
        M = self.scale * T[:-2, :-2] * self.scale[:, None]
        M[random, random] += 1
        self.factor = linalg.cholesky(M.T, lower=True, overwrite_a=True, check_finite=False)
        response = np.array([1.0, -self.rho])
        right = self.scale * (T[:-2, -2:] @ response)
        self._unit = self._solve(right)
        self.coefficients = self.scale * self._unit
        self.rss = float(response @ T[-2:, -2:] @ response - right @ self._unit)
        if not self.rss > 0:
            raise np.linalg.LinAlgError("The fit is exact.")
        self.sigma2 = self.rss / model.problem.df
        self._with_lag = T[-1].copy()
        spatials = [(self.rho, True)] * model.lag + [(self.lam, False)] * model.error
        self._jacobians = np.reshape([model.problem.jacobian(*one) for one in spatials], (-1, 3))
        self._off_prior = (theta - model.prior) * model.is_shape
        self.value = float(
            self._jacobians[:, 0].sum()
            - np.log(self.factor.diagonal()[: model.integrated]).sum()
            - model.problem.df * (np.log(2 * np.pi * self.sigma2) + 1) / 2
            - self._off_prior @ self._off_prior / 2
        )

    def differentiate(self, products: np.ndarray) -> None:
        """Set the gradient and the Hessian. P is the inverse of M, and u the scaled b."""
        model, size, count = self.model, len(self.parameters), len(self.model.prior)
        H, u, random, kept = model.spectra, self._unit[: model.random], model.random, model.integrated
        v = np.concatenate([-self.coefficients, [1.0, -self.rho]])
        # First and second derivatives of RSS at fixed coefficients, and of ln|M|.
        (rss1, det1), (rss2, det2) = np.zeros((2, size)), np.zeros((2, size, size))
        mixed = np.zeros((len(self.scale), size))  # half the derivatives in a coefficient and a parameter
        P = _inverse(self.factor[:kept, :kept])
        left = P.diagonal()[:random]
        rss1[:count], rss2[:count, :count] = -(u**2) @ H, (H.T * u**2) @ H
        mixed[:random, :count] = -u[:, None] * H
        det1[:count] = (1 - left) @ H
        det2[:count, :count] = (H.T * left) @ H - H.T @ P[:random, :random] ** 2 @ H
        if model.lag:
            rss1[count], rss2[count, count] = -2 * self._with_lag @ v, 2 * self._with_lag[-1]
            mixed[:, count] = self.scale * self._with_lag[:-2]
        if model.error:
            slope = products[1] + 2 * self.lam * products[2]
            scales = np.outer(self.scale[:kept], self.scale[:kept])
            rss1[-1], rss2[-1, -1] = v @ slope @ v, 2 * v @ products[2] @ v
            mixed[:, -1] = -self.scale * (slope[:-2] @ v)
            if model.lag:
                rss2[-1, -2] = rss2[-2, -1] = -2 * slope[-1] @ v
            turned = P @ (scales * slope[:kept, :kept])
            det1[-1] = turned.trace()
            det2[-1, -1] = 2 * np.vdot(P * scales, products[2, :kept, :kept]) - np.sum(turned * turned.T)
            det2[-1, :count] = det2[:count, -1] = np.einsum("ij,ij->i", turned[:random], P[:random]) @ H
        solved = self._solve(mixed)
        rss2 -= 2 * mixed.T @ solved
        self._drift, self._spent = -self.scale[:, None] * solved, 1 - left
        self.gradient = -(det1 + rss1 / self.sigma2) / 2
        self.hessian = -(det2 + (rss2 - np.outer(rss1, rss1) / self.rss) / self.sigma2) / 2
        self.gradient[:count] -= self._off_prior
        self.hessian[:count, :count] -= np.diag(model.is_shape.astype(float))
        self.gradient[count:] += self._jacobians[:, 1]
        self.hessian[count:, count:] += np.diag(self._jacobians[:, 2])

    @cached_property
    def thetas(self) -> dict[Block, np.ndarray]:
        ends = np.cumsum([1 + len(block.shape) for block in self.model.smooth], dtype=int)
        return dict(zip(self.model.smooth, np.split(self.parameters, ends), strict=False))

    def of(self, block: Block) -> np.ndarray:
        """A block's coefficients."""
        return self.coefficients[self.model.columns[block]]

    def edf(self, block: Block) -> float:
        """A block's effective number of coefficients."""
        return block.width if block.spectrum is None else float(self._spent[self.model.columns[block]].sum())

    @cached_property
    def root(self) -> np.ndarray:
        """R, for which RR' is the inverse of the penalized cross-products of the unscaled columns."""
        return self.scale[:, None] * lapack.dtrtri(self.factor, lower=True)[0].T

    @cached_property
    def parameter_spread(self) -> np.ndarray:
        """R, for which RR' is the covariance of the parameters."""
        count, size = len(self.model.prior), len(self.parameters)
        # A block that has shrunk away has a flat likelihood in its size, whose spread is then taken as 3.
        curvatures, axes = np.linalg.eigh(np.diag((np.arange(size) < count) / 9) - self.hessian)
        return axes / np.sqrt(np.abs(curvatures).clip(1 / 9 if count else 1e-12))

    @cached_property
    def from_parameters(self) -> np.ndarray:
        """R, for which RR' is what not knowing the parameters adds to the covariance (Kass and Steffey 1989).

        Its rows are the coefficients, and then rho.
        """
        is_rho = (np.arange(len(self.parameters)) == len(self.model.prior)) & self.model.lag
        return np.vstack([self._drift, is_rho]) @ self.parameter_spread

    def gain(self, block: Block) -> tuple[float, np.ndarray]:
        """Twice the rise in likelihood from one more block, with the other variances held, and its theta.

        That of a smooth block is the best over its size, at the shape of its prior.
        """
        model, products = self.model, self.model.problem.products
        across = products.between([block], [*model.blocks, model.problem.responses], self.lam)
        explained = across[:, :-2] @ self.root
        whole = products.between([block], [block], self.lam)
        own = whole - explained @ explained.T
        score = across @ np.concatenate([-self.coefficients, [1.0, -self.rho]])
        if model.dependence == "lag":  # rho gives way too
            shared = across[:, -1] - explained @ (self.root.T @ self._with_lag[:-2])
            own = own - np.outer(shared, shared) / (self.sigma2 * max(-self.hessian[-1, -1], 1e-9))
        df = model.problem.df
        if block.spectrum is None:
            # What is left is judged against the column's spread, so that its origin does not matter.
            centred = block.basis.var(axis=0).sum() / max(np.square(block.basis).mean(axis=0).sum(), 1e-300)
            if np.linalg.eigvalsh(own)[0] <= max(1e-7 * centred, 1e-13) * whole.trace():
                return 0.0, np.zeros(0)
            return -df * np.log1p(-min(score @ np.linalg.solve(own, score) / self.rss, 1 - 1e-9)), np.zeros(0)
        deviation = np.exp(block.spectrum[:, 1:] @ block.shape / 2)
        values, vectors = np.linalg.eigh(deviation * own * deviation[:, None])
        values = values.clip(1e-9 * (deviation**2 @ whole.diagonal()))
        sizes = np.exp(np.arange(-1.0, 12.0, 0.5))[:, None] / values[-1]
        fall = (sizes / (1 + sizes * values)) @ (vectors.T @ (deviation * score)) ** 2 / self.rss
        gains = -df * np.log1p(-fall.clip(0, 1 - 1e-9)) - np.log1p(sizes * values).sum(axis=1)
        size = min(np.log(sizes[gains.argmax(), 0]), LARGEST_SIZE / 2)
        return float(gains.max()), np.array([size, *block.shape])

    def loss(self, block: Block) -> float:
        """Twice the fall in likelihood without a block, with all parameters held. A refit loses less."""
        columns, kept = self.model.columns[block], self.model.integrated
        root = self.root[columns] / self.scale[columns, None]
        rise = self._unit[columns] @ np.linalg.solve(root @ root.T, self._unit[columns])
        simpler = 0.0 if block.spectrum is None else np.linalg.slogdet(root[:, :kept] @ root[:, :kept].T)[1]
        return float(self.model.problem.df * np.log1p(rise / self.rss) + simpler)

    def residuals(self) -> np.ndarray:
        """The estimate of e, before weighting."""
        problem = self.model.problem
        u = problem.responses.basis @ [1.0, -self.rho] - sum(b.times(self.of(b)) for b in self.model.blocks)
        return u - self.lam * (problem.products.W @ u) if self.lam else u

    def whitened(self, rows: slice) -> np.ndarray:
        """``ROWS_AT_ONCE`` filtered and weighted rows times ``root``. Their squares sum to the leverages."""
        return self.model.problem.products.filtered(self.model.blocks, rows.start, self.lam) @ self.root

    def _solve(self, right: np.ndarray) -> np.ndarray:
        return linalg.cho_solve((self.factor, True), right, check_finite=False) if right.size else right


def _inverse(factor: np.ndarray) -> np.ndarray:
    if not factor.size:
        return factor
    lower = lapack.dpotri(factor, lower=True)[0]
    whole = lower + lower.T
    np.fill_diagonal(whole, lower.diagonal())
    return whole
