"""The latent deviations u = A^-1 e, where A = I - rho W, and their precision A'A / sigma2."""

from collections.abc import Callable
from functools import cached_property, lru_cache, partial
from typing import Protocol
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from geospec.numerics import memory
from geospec.numerics.factor import align
from geospec.numerics.operator import Operator


class Solver(Protocol):
    pivots: np.ndarray

    def solve(self, right: np.ndarray) -> np.ndarray: ...

    def selected_inverse(self) -> np.ndarray: ...


class _Diagonal:
    def __init__(self, values: np.ndarray) -> None:
        self.pivots = values

    def solve(self, right: np.ndarray) -> np.ndarray:
        return (right.T / self.pivots).T

    def selected_inverse(self) -> np.ndarray:
        return 1 / self.pivots


class Pattern:
    """The entries of A'A = I - rho (W + W') + rho² W'W, and ``further`` ones that an inverse must have."""

    def __init__(self, W: sparse.csr_array, further: sparse.sparray | None = None) -> None:
        self.W, self.n = W, W.shape[0]
        reach = np.diff(W.indptr) + 1.0  # On a map, second neighbours are about four times the first.
        memory.check_factor(min(reach @ reach, 4 * reach.sum(), self.n**2), self.n, symmetric=False)
        parts = [sparse.eye_array(self.n), W + W.T, W.T @ W]
        self.entries, terms = align(parts if further is None else [*parts, further])
        self.terms, self.diagonal = terms[:3], np.flatnonzero(terms[0])
        self._factor: Callable[[np.ndarray], Solver] = _Diagonal
        if self.entries.nnz > self.n:
            from geospec.numerics.multifrontal import analysis, elimination

            self._factor = partial(elimination.Factor, analysis.analyse(self.entries, symmetric=True))

    def factor(self, rho: float, sigma2: float = 1.0, added: np.ndarray | float = 0.0) -> Solver:
        """That of A'A / sigma2 + diag(added)."""
        values = np.array([1, -rho, rho**2]) / sigma2 @ self.terms
        values[self.diagonal] += added
        factor = self._factor(values)
        if (factor.pivots <= 0).any():
            raise np.linalg.LinAlgError("The matrix is not positive definite.")
        return factor

    def matrix(self, values: np.ndarray) -> sparse.csr_array:
        """The symmetric matrix with these values."""
        return sparse.csr_array((values, self.entries.indices, self.entries.indptr), self.entries.shape)

    def inverse_diagonals(self, rho: float) -> np.ndarray:
        """The diagonals of (A'A)^-1, which are the variances of u over sigma2, and of A^-1."""
        if rho == 0:
            return np.ones((2, self.n))
        inverse = self.matrix(self.factor(rho).selected_inverse())
        return np.array([inverse.diagonal(), inverse.diagonal() - rho * inverse.multiply(self.W).sum(axis=1)])


_PATTERNS: WeakKeyDictionary[Operator, Pattern] = WeakKeyDictionary()


def pattern_of(operator: Operator) -> Pattern:
    """All fits on one W share the analysis."""
    if operator not in _PATTERNS:
        _PATTERNS[operator] = Pattern(operator.W)
    return _PATTERNS[operator]


@lru_cache(maxsize=1)
def unlinked(n: int) -> Pattern:
    return Pattern(sparse.csr_array((n, n)))


class Prior:
    """The distribution of u. Without an ``operator`` the rows are independent."""

    def __init__(self, pattern: Pattern, operator: Operator | None, rho: float, sigma2: float) -> None:
        self.pattern, self.operator, self.rho, self.sigma2 = pattern, operator, rho, sigma2

    @cached_property
    def logdet(self) -> float:
        """That of the precision."""
        jacobian = self.operator.logdets(np.array([self.rho]))[0] if self.operator and self.rho else 0.0
        return float(2 * jacobian - self.pattern.n * np.log(self.sigma2))

    def spread(self, values: np.ndarray, transpose: bool = False) -> np.ndarray:
        """A^-1 times some values."""
        return values if self.operator is None else self.operator.solve(self.rho, values, transpose)

    def changes(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives of the covariance in rho and in sigma2, each times some values."""
        W, back = self.pattern.W, self.spread(values, transpose=True)
        whole = self.spread(back)
        return self.sigma2 * self.spread(W @ whole + self.spread(W.T @ back, transpose=True)), whole

    @cached_property
    def diagonals(self) -> np.ndarray:
        return self.pattern.inverse_diagonals(self.rho)

    @cached_property
    def diagonal_slopes(self) -> np.ndarray:
        """Their derivatives in rho."""
        if self.operator is None:
            return np.zeros((2, self.pattern.n))
        step = 1e-6 * min(abs(self.rho - bound) for bound in self.operator.interval(self.rho))
        return (self.pattern.inverse_diagonals(self.rho + step) - self.diagonals) / step

    @property
    def typical_variance(self) -> float:
        """Roughly that of u, less its broadest patterns, without a factor."""
        radius = 0.0 if self.operator is None else self.operator.radius
        return self.sigma2 * (1 + (self.rho * radius) ** 2)

    @property
    def variances(self) -> np.ndarray:
        return self.sigma2 * self.diagonals[0]
