"""Everything about I - rho W that depends only on W, computed when first needed and then shared."""

from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from geospec.numerics import memory, spectrum
from geospec.numerics.factor import Pencil, product_diagonal
from geospec.numerics.information import (
    EXACT_UP_TO,
    exact_information,
    is_crowded,
    sampled_information,
    scaled_square,
)
from geospec.numerics.logdet import Interpolant, Series

DENSE_UP_TO = 400
MOST_PROBES = 64  # more than this cost as much as the exact factors
FULL_UP_TO = 5000  # weights that link a tenth of all pairs have a dense factor anyway


class Operator:
    """Bounds, determinants, solves and traces of A = I - rho W. G stands for W A^-1.

    Small problems use the spectrum of W. Large ones use sparse factors on one pattern: Cholesky if W is
    similar to a symmetric matrix S, as row-standardized contiguity is, and LU otherwise.
    """

    def __init__(self, raw: sparse.csr_array, standardized: bool) -> None:
        self.W = sparse.csr_array(raw, dtype=float, copy=True)
        self.W.sum_duplicates()
        self.W.eliminate_zeros()
        self.n = self.W.shape[0]
        self._row_sums = self.W.sum(axis=1)
        if standardized:
            self.W.data /= np.repeat(self._row_sums, np.diff(self.W.indptr))
        self.dense = self.n <= DENSE_UP_TO or (self.n <= FULL_UP_TO and self.W.nnz > self.n**2 / 10)
        self._interpolants: dict[tuple[float, float], Interpolant] = {}

    def __getstate__(self) -> dict[str, Any]:
        """Copies, since another thread may be adding to what is known."""
        state = vars(self) | {"_interpolants": self._interpolants.copy()}
        return {name: value for name, value in state.items() if name != "_pencil"}

    @property
    def symmetrizable(self) -> bool:
        return self._scale is not None

    @cached_property
    def eigenvalues(self) -> np.ndarray:
        """The whole spectrum, which takes a dense matrix."""
        return self._eigen[0] if self.symmetrizable else np.linalg.eigvals(self.W.toarray())

    @cached_property
    def radius(self) -> float:
        """The largest eigenvalue."""
        evident = spectrum.evident_radius(self.W)
        if evident is not None:
            return evident
        if self.dense:
            return float(self.eigenvalues.real.max())
        return spectrum.end(self._similar, self._pencil, 1, symmetric=self.symmetrizable)

    @cached_property
    def bounds(self) -> tuple[float, float]:
        """The open interval around zero in which A is not singular."""
        if self.dense:
            lowest = spectrum.lowest_real(self.eigenvalues, self.radius)
        elif self.symmetrizable:
            end = spectrum.end(self._similar, self._pencil, -1, symmetric=True)
            lowest = spectrum.lowest_real(np.array([end]), self.radius)
        else:
            lowest = spectrum.smallest_asymmetric(self.W, self.radius)
        return 1 / lowest, 1 / self.radius

    def interval(self, rho: float = 0.0) -> tuple[float, float]:
        """An admissible interval with room around rho. It spares the costly lower bound where it can."""
        if self.dense or rho * self.radius < -0.9:
            return self.bounds
        return -1 / self.radius, 1 / self.radius

    def admits(self, rho: float) -> bool:
        low, high = self.interval(rho)
        return bool(low < rho < high)

    def logdet(self, rho: float) -> float:
        """ln|A|, exactly, for an admissible rho."""
        if self.dense:
            return float(self.logdets(np.array(rho)))
        return float(self._exact(np.array([rho]))[0])

    def _exact(self, rhos: np.ndarray) -> np.ndarray:
        """From a sparse factor each. LU can meet a negative pivot below -1."""
        return self._pencil.logdets([(1, -rho) for rho in rhos], positive=self.symmetrizable)

    def logdets(self, rhos: np.ndarray) -> np.ndarray:
        """ln|A| for an array of admissible rho. Each new neighbourhood costs a few sparse factors."""
        rhos = np.asarray(rhos, dtype=float)
        if self.dense:
            return np.log(np.abs(1 - rhos[..., None] * self.eigenvalues)).sum(axis=-1)
        values, far = np.empty(rhos.shape), rhos * self.radius < -0.9
        for part in (far, ~far):
            if part.any():
                values[part] = self._interpolant(rhos[part][0])(self._exact, rhos[part])
        return values

    def rough_logdets(self, rhos: np.ndarray) -> np.ndarray:
        """ln|A| inside ``interval()``, without a factor, and well enough to locate a peak."""
        return self.logdets(rhos) if self.dense else self._series(rhos)

    def solve(self, rho: float, right: np.ndarray, transpose: bool = False) -> np.ndarray:
        """A^-1 times a vector or the columns of a matrix, or the transpose of A^-1 times them."""
        if rho == 0:
            return np.array(right, dtype=float)
        if self.dense and self._scale is None:
            A = np.eye(self.n) - rho * self.W.toarray()
            return np.linalg.solve(A.T if transpose else A, right)
        if not (self.dense or self.admits(rho)):  # an estimate by moments can lie outside the bounds
            return splu(sparse.csc_matrix(self.filter(rho))).solve(right, "T" if transpose else "N")
        if self._scale is None:
            return self._pencil.solve((1, -rho), right, transpose)
        root = self._scale[:, None] ** (-0.5 if transpose else 0.5)
        scaled = root * right.reshape(self.n, -1)
        if self.dense:
            values, vectors = self._eigen
            solved = vectors @ (vectors.T @ scaled / (1 - rho * values[:, None]))
        else:
            solved = self._pencil.solve((1, -rho), scaled)
        return (solved / root).reshape(right.shape)

    def filter(self, rho: float) -> sparse.csr_array:
        """A itself."""
        return sparse.eye_array(self.n, format="csr") - rho * self.W

    def traces(self, rho: float) -> tuple[float, float]:
        """tr G and tr GG, which are minus the first two derivatives of ln|A|."""
        if self.dense:
            values = self.eigenvalues / (1 - rho * self.eigenvalues)
            return float(values.sum().real), float((values @ values).real)
        if not self.admits(rho):
            return np.nan, np.nan
        first, second = self._interpolant(rho).derivatives(self._exact, rho)
        return -first, -second

    def information(self, rho: float) -> float:
        """tr GG + tr G'G. For many rows or links, seeded probes may estimate their difference."""
        square, scale, solve = self.traces(rho)[1], self._scale, partial(self.solve, rho)
        if scale is not None and np.ptp(scale) == 0:
            return 2 * square
        if self.dense and scale is not None:
            values = self.eigenvalues / (1 - rho * self.eigenvalues)
            return square + float(values @ self._overlap @ values)
        if self.dense:
            return square + float(np.square(solve(self.W.toarray())).sum())
        if (crowded := is_crowded([self.W])) or self.n > EXACT_UP_TO:
            most = self.n // 2 if crowded else MOST_PROBES
            sampled = sampled_information([self.W], solve, np.array([[square]]), most=most)
            if sampled is not None:
                return float(sampled[0, 0])
        if scale is not None and scale.max() < 200 * scale.min() and 1e-3 < abs(rho) * self.radius < 0.995:
            size = abs(rho) / (1 / self.radius - abs(rho))
            return square + scaled_square(self._pencil.factors, self._pencil.terms, scale, rho, size)
        return float(exact_information(self.filter(rho), [self.W], solve)[1][0, 0])

    def diagonal(self, rho: float, P: sparse.csr_array | None = None) -> np.ndarray:
        """The diagonal of A^-1 P, which is that of G by default."""
        P = self.W if P is None else P
        if self.dense:
            return self.solve(rho, P.toarray()).diagonal().copy()
        if self._scale is not None and self.admits(rho):
            D = sparse.diags_array(self._scale)
            return product_diagonal(D @ self.filter(rho), D @ P)
        A = self.filter(rho)
        return product_diagonal(A.T @ A, A.T @ P)

    def weighted_trace(self, rho: float, weights: np.ndarray) -> np.ndarray:
        """tr(G diag(weights)) and its slope in rho, for an admissible rho, from four sparse factors.

        The first is the derivative in t of ln|A + t diag(weights)| - ln|I + t diag(weights)|, over rho.
        """
        mean, size = weights.mean(), np.ptp(weights)
        level = mean * np.array(self.traces(rho))
        if size == 0:
            return level
        at = rho if abs(rho) * self.radius > 1e-4 else 1e-4 / self.radius
        step = 1e-3 * min(abs(at / bound - 1) for bound in self.interval(at))
        identity, links = self._pencil.terms
        shift = step * (weights - mean) / size

        def shifted(case: tuple[float, int]) -> np.ndarray:
            values = identity - case[0] * links
            values[identity != 0] += case[1] * shift
            return values

        ends = at + np.array([-1, 1]) * step / self.radius / 20
        found = self._pencil.factors.logdets(shifted, [(r, sign) for r in ends for sign in (1, -1)], False)
        found = found.reshape(2, 2) - [np.log1p(shift).sum(), np.log1p(-shift).sum()]
        below, above = (found[:, 0] - found[:, 1]) * size / (2 * step * ends)
        slope = (above - below) / (ends[1] - ends[0])
        return level + np.array([(above + below) / 2 + slope * (rho - at), slope])

    @cached_property
    def _scale(self) -> np.ndarray | None:
        return spectrum.symmetric_scale(self.W, self._row_sums)

    @property
    def _similar(self) -> sparse.csr_array:
        """S = D^1/2 W D^-1/2 if that is symmetric, and otherwise W."""
        if self._scale is None:
            return self.W
        W, root = self.W, np.sqrt(self._scale)
        values = W.data * np.repeat(root, np.diff(W.indptr)) / root[W.indices]
        return sparse.csr_array((values, W.indices, W.indptr), W.shape)

    @cached_property
    def _eigen(self) -> tuple[np.ndarray, np.ndarray]:
        return np.linalg.eigh(self._similar.toarray())

    @cached_property
    def _overlap(self) -> np.ndarray:
        """The matrix of tr G'G as a quadratic form in the eigenvalues of G."""
        vectors = self._eigen[1]
        return (vectors.T * self._scale) @ vectors * ((vectors.T / self._scale) @ vectors)

    @cached_property
    def _pencil(self) -> Pencil:
        return Pencil([sparse.eye_array(self.n), self._similar], symmetric=self.symmetrizable)

    @cached_property
    def _series(self) -> Series:
        memory.check_factor(self.W.nnz, self.n, self.symmetrizable)  # one follows, and this copies W first
        return Series(self.W, self.radius)

    def _interpolant(self, rho: float) -> Interpolant:
        interval = self.interval(rho)
        if interval not in self._interpolants:
            self._interpolants[interval] = Interpolant(*interval, points=6 if self.n <= EXACT_UP_TO else 4)
        return self._interpolants[interval]
