"""Sparse factors of many matrices that share one pattern, which is ordered and analysed once."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import qdldl
from scipy import sparse
from scipy.sparse.linalg import spilu, splu

from geospec.numerics import memory
from geospec.numerics.threads import on_threads

FRONTS_FROM = 200_000  # entries; with fewer, the time saved would not repay loading the compiled loops
INVERSE_FROM = 1000  # rows; with fewer, a solve for each column costs less than compiling the loops
_COLUMNS = 4  # that one thread solves for in one pass over the fronts
_RESERVED = 720  # bytes of address space that SuperLU asks for at once, for each entry of the matrix


def _logdet(pivots: np.ndarray, positive: bool) -> float:
    pivots = pivots if positive else np.abs(pivots)
    return float(np.log(pivots).sum()) if ((pivots > 0) & (pivots < np.inf)).all() else -np.inf


class Factors(ABC):
    """Determinants and solves for any ``values`` on a CSC ``pattern``. The last factor is kept."""

    def __init__(self, pattern: sparse.csc_array) -> None:
        self.pattern = pattern
        self._values: np.ndarray | None = None
        self._factored = False
        self._lock = threading.Lock()

    def logdet(self, values: np.ndarray, *, positive: bool = True) -> float:
        """ln|det|. It is minus infinity for a singular matrix and, if ``positive``, for a negative pivot."""
        with self._lock, memory.within_memory(self.pattern.nnz, self.pattern.shape[0]):
            if not self._load(values):
                return -np.inf
            return _logdet(self._pivots(), positive)

    def logdets(
        self, values: Callable[[Any], np.ndarray], cases: Sequence, positive: bool = True
    ) -> np.ndarray:
        """``logdet`` of the ``values`` of each case."""
        return np.array([self.logdet(values(case), positive=positive) for case in cases])

    def solve(self, values: np.ndarray, right: np.ndarray, transpose: bool = False) -> np.ndarray:
        """Solve for a vector or for each column of a matrix."""
        with self._lock, memory.within_memory(self.pattern.nnz, self.pattern.shape[0]):
            if not self._load(values):
                raise np.linalg.LinAlgError("The matrix cannot be factored.")
            columns = np.asarray(right, dtype=float).reshape(len(right), -1)
            return self._solve(columns, transpose).reshape(right.shape)

    def _load(self, values: np.ndarray) -> bool:
        if self._values is None or not np.array_equal(values, self._values):
            self._values = None  # an interrupted factor must not pass for the last one
            self._factored = bool(np.isfinite(values).all()) and self._factor(values)
            self._values = values.copy()
        return self._factored

    def _matrix(self, values: np.ndarray) -> sparse.csc_matrix:
        return sparse.csc_matrix((values, self.pattern.indices, self.pattern.indptr), self.pattern.shape)

    @abstractmethod
    def _factor(self, values: np.ndarray) -> bool: ...

    @abstractmethod
    def _pivots(self) -> np.ndarray: ...

    @abstractmethod
    def _solve(self, right: np.ndarray, transpose: bool) -> np.ndarray: ...


class Qdldl(Factors):
    """LDL' of an upper triangle. qdldl accepts indefinite matrices silently: only the pivots tell."""

    _solver: Any = None

    def _factor(self, values: np.ndarray) -> bool:
        try:
            if self._solver is None:
                self._solver = qdldl.Solver(self._matrix(values), upper=True)
            else:
                self._solver.update(self._matrix(values), upper=True)
        except RuntimeError:  # a zero pivot, which only the first factor reports
            return False
        self._diagonal = self._solver.factors()[1]
        return bool(self._diagonal.all())

    def _pivots(self) -> np.ndarray:
        return self._diagonal

    def _solve(self, right: np.ndarray, transpose: bool) -> np.ndarray:
        return np.column_stack([self._solver.solve(column) for column in np.ascontiguousarray(right.T)])


class SuperLU(Factors):
    """LU with pivots on the diagonal, so that one fill-reducing order serves every matrix."""

    _order: np.ndarray | None = None

    def _factor(self, values: np.ndarray) -> bool:
        if self._order is None:
            self._analyse()
        ordered = sparse.csc_matrix((values[self._moved.data], self._moved.indices, self._moved.indptr))
        dense = ordered.nnz > memory.ORDINARY * ordered.shape[0]
        vars(self).pop("_lu", None)  # two factors at once would double the peak
        try:
            if dense and _RESERVED * ordered.nnz > memory.available() / 2:
                # With nothing dropped this is the same factor: slower, but it reserves only what it needs.
                self._lu = spilu(
                    ordered, 0, 2, "basic", "NATURAL", 0, 1, 20, {"RowPerm": "NOROWPERM", "Equil": False}
                )
            else:
                self._lu = splu(
                    ordered, "NATURAL", diag_pivot_thresh=0, relax=1, panel_size=20 if dense else 4
                )
        except RuntimeError as error:
            if "alloc" in str(error).lower():
                raise MemoryError from error
            return False
        return True

    def _analyse(self) -> None:
        order = minimum_degree_order(self.pattern)
        self._moved = self._matrix(np.arange(self.pattern.nnz))[order][:, order].sorted_indices()
        self._order = order

    def _pivots(self) -> np.ndarray:
        return self._lu.U.diagonal()

    def _solve(self, right: np.ndarray, transpose: bool) -> np.ndarray:
        solution = np.empty_like(right)
        solution[self._order] = self._lu.solve(right[self._order], "T" if transpose else "N")
        return solution


class Multifrontal(Factors):
    """LDL' of an upper triangle, or LU with pivots on the diagonal, by dense blocks and on all cores.

    A determinant alone needs no stored factor, so several are found at once in little memory.
    """

    def __init__(self, pattern: sparse.csc_array, symmetric: bool) -> None:
        from geospec.numerics.multifrontal import analysis, elimination

        super().__init__(pattern)
        fronts, sides = analysis.analyse(pattern, symmetric), 1 if symmetric else 2
        self._eliminate = partial(elimination.Factor, fronts, sides=sides)
        self._bytes = 8 * (sides * (fronts.widest**2 + fronts.waiting) + 2 * pattern.nnz)  # of one at work
        if self._bytes + 8 * sides * fronts.factor_starts[-1] > memory.available():
            raise MemoryError  # the system might grant it, and kill the process later

    def logdets(
        self, values: Callable[[Any], np.ndarray], cases: Sequence, positive: bool = True
    ) -> np.ndarray:
        def logdet(case: Any) -> float:
            return _logdet(self._eliminate(values(case), kept=False).pivots, positive)

        with memory.within_memory(self.pattern.nnz, self.pattern.shape[0]):
            return np.array(on_threads(logdet, cases, memory.available() / 2 / self._bytes))

    def _factor(self, values: np.ndarray) -> bool:
        vars(self).pop("_last", None)  # two factors at once would double the peak
        self._last = self._eliminate(values)
        return bool(self._last.pivots.all() and np.isfinite(self._last.pivots).all())

    def _pivots(self) -> np.ndarray:
        return self._last.pivots

    def _solve(self, right: np.ndarray, transpose: bool) -> np.ndarray:
        solve = partial(self._last.solve, transpose=transpose)
        return np.hstack(
            on_threads(solve, np.split(right, range(_COLUMNS, right.shape[1], _COLUMNS), axis=1))
        )


def _factors(pattern: sparse.csc_array, symmetric: bool) -> Factors:
    if pattern.nnz >= FRONTS_FROM and not _has_hub(pattern):
        return Multifrontal(pattern, symmetric)
    return Qdldl(pattern) if symmetric else SuperLU(pattern)


def _has_hub(pattern: sparse.csc_array) -> bool:
    """Whether a row is linked to so many that ordering by degree would spend its time on that row."""
    n = pattern.shape[0]
    longest = max(np.diff(pattern.indptr).max(), np.bincount(pattern.indices).max())
    return bool(longest > 10 * max(np.sqrt(n), pattern.nnz / n))


class Pencil:
    """The matrices sum_k c_k M_k for fixed sparse M_k, the first of which has a full diagonal."""

    def __init__(self, matrices: Sequence[sparse.sparray], *, symmetric: bool) -> None:
        links, n = max(M.nnz for M in matrices), matrices[0].shape[0]
        memory.check_factor(links, n, symmetric)
        with memory.within_memory(links, n):
            pattern, self.terms = align([sparse.triu(M) if symmetric else M for M in matrices])
            self.factors = _factors(pattern, symmetric)

    def logdet(self, *coefficients: float, positive: bool = True) -> float:
        return self.factors.logdet(self._values(coefficients), positive=positive)

    def logdets(self, coefficients: Sequence[Sequence[float]], *, positive: bool = True) -> np.ndarray:
        """``logdet`` for each set of coefficients. Large factors share the cores."""
        return self.factors.logdets(self._values, coefficients, positive)

    def solve(self, coefficients: Sequence[float], right: np.ndarray, transpose: bool = False) -> np.ndarray:
        return self.factors.solve(self._values(coefficients), right, transpose)

    def _values(self, coefficients: Sequence[float]) -> np.ndarray:
        """Not by BLAS, whose threads would go on spinning beside the factors."""
        return np.einsum("k,ki->i", np.asarray(coefficients, dtype=float), self.terms)


def product_diagonal(Q: sparse.sparray, P: sparse.sparray) -> np.ndarray:
    """The diagonal of Q^-1 P, for a symmetric positive definite Q, from the inverse on their pattern."""
    links, n = max(Q.nnz, P.nnz), Q.shape[0]
    if n < INVERSE_FROM:
        return Pencil([Q], symmetric=True).solve([1], P.toarray()).diagonal().copy()
    from geospec.numerics.multifrontal import analysis, elimination

    memory.check_factor(2 * links, n, symmetric=True)  # the pattern holds both triangles
    with memory.within_memory(links, n):
        pattern, (in_q, in_p) = align([Q, P])
        inverse = elimination.Factor(analysis.analyse(pattern, symmetric=True), in_q).selected_inverse()
    return np.add.reduceat(inverse * in_p, pattern.indptr[:-1])


def minimum_degree_order(pattern: sparse.csc_array) -> np.ndarray:
    """An order of rows and columns in which a factor stays sparse."""
    # SciPy orders only as part of a factor. An incomplete one that drops everything is the cheapest.
    size = pattern.shape[0]
    ones = sparse.csc_matrix((np.ones(pattern.nnz), pattern.indices, pattern.indptr), pattern.shape)
    dominant = ones + sparse.diags(np.full(size, 1e3 * size))
    sketch = spilu(dominant, 1, 1, permc_spec="MMD_AT_PLUS_A", options={"SymmetricMode": True})
    return np.argsort(sketch.perm_c)


def align(matrices: Sequence[sparse.sparray]) -> tuple[sparse.csc_array, np.ndarray]:
    """The union of the patterns, and a row of values on it for each matrix."""
    parts = [sparse.csc_array(matrix).sorted_indices() for matrix in matrices]
    pattern = sum((abs(part) for part in parts[1:]), abs(parts[0]))
    pattern.eliminate_zeros()
    # SciPy drops zeros from a sum, so the real part holds each place while the imaginary carries the value.
    return pattern, np.array([(pattern + 1j * part).data.imag for part in parts])
