"""Least squares beside thousands of dummies, which stay sparse and are projected out (Frisch and Waugh)."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from geospec.numerics.factor import Pencil
from geospec.numerics.least_squares import LeastSquares, inner

LEAST_WEIGHT = 1e-14
_BLOCK_CELLS = 4_000_000
_FEW_OTHERS = 200


def dummies(codes: Sequence[np.ndarray], counts: Sequence[int]) -> sparse.csr_array:
    """A column for each level of each factor. A code below zero belongs to none.

    >>> dummies([np.array([0, 1, -1])], [2]).toarray().tolist()
    [[1.0, 0.0], [0.0, 1.0], [0.0, 0.0]]
    """
    blocks = []
    for own, count in zip(codes, counts, strict=True):
        rows = np.flatnonzero(own >= 0)
        blocks.append(sparse.csr_array((np.ones(len(rows)), (rows, own[rows])), (len(own), count)))
    return sparse.csr_array(sparse.hstack(blocks))


def independent_columns(D: sparse.csr_array) -> np.ndarray:
    """The positions of columns of full rank that span what all do.

    With a small ridge on D'D, the pivot of a dependent column is proportional to the ridge.
    """
    gram = sparse.csc_array(D.T @ D)
    used = np.flatnonzero(gram.diagonal() > 0)
    gram = gram[used][:, used]
    if gram.nnz == len(used):
        return used

    def pivots(ridge: float) -> np.ndarray:
        matrix = sparse.csc_matrix(gram + sparse.diags_array(ridge * gram.diagonal()))
        factor = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        return factor.U.diagonal()[factor.perm_c]

    return used[pivots(1e-11) < 3 * pivots(1e-12)]


class Within:
    """The regression on a sparse F of full column rank. P is the projection on its columns.

    A ``ridge`` is the share added to the diagonal of F'F, for rows whose weights may all but vanish.
    """

    def __init__(self, F: sparse.csr_array, ridge: float = 0.0) -> None:
        self.F, self.count = F, F.shape[1]
        self._gram = sparse.csr_array(F.T @ F)
        if ridge:
            self._gram.setdiag((1 + ridge) * self._gram.diagonal())
        self._orthogonal = self._gram.nnz == self.count

    def __getstate__(self) -> dict[str, object]:
        """A factor cannot be pickled, and is made again when needed."""
        return {name: value for name, value in vars(self).items() if name != "_pencil"}

    def solve(self, right: np.ndarray) -> np.ndarray:
        """The inverse of F'F times a vector or a matrix."""
        if self._orthogonal or not right.size:
            return (right.T / self._gram.diagonal()).T
        return self._pencil.solve([1], right)

    def coefficients(self, values: np.ndarray) -> np.ndarray:
        first = self.solve(self.F.T @ values)
        return first + self.solve(self.F.T @ (values - self.F @ first))  # F'F squares the condition

    def residuals(self, values: np.ndarray) -> np.ndarray:
        return values - self.F @ self.coefficients(values)

    def paired(self, left: sparse.csr_array, right: sparse.csr_array) -> np.ndarray:
        """The diagonal of ``left`` (F'F)^-1 ``right``', which needs few entries of the inverse."""
        if self._orthogonal:
            return left.multiply(right) @ (1 / self._gram.diagonal())
        first = int(sparse.triu(self._gram, 1).col.min())  # So many leading columns are orthogonal.
        if self.count - first <= min(_FEW_OTHERS, first):
            return self._paired_beside(first, left, right)
        diagonal, by_column = np.zeros(left.shape[0]), sparse.csc_array(right)
        step = max(_BLOCK_CELLS // max(np.diff(left.indptr).max(), 1), 1)
        for block, inverse in self._inverse_columns():
            own = by_column[:, block].tocoo()
            for at in range(0, own.nnz, step):
                rows, columns, values = (each[at : at + step] for each in (*own.coords, own.data))
                part = left[rows].tocoo()
                products = part.data * inverse[part.col, columns[part.row]] * values[part.row]
                diagonal += np.bincount(rows[part.row], products, len(diagonal))
        return diagonal

    def _paired_beside(self, first: int, left: sparse.csr_array, right: sparse.csr_array) -> np.ndarray:
        """The same by the Schur complement of the leading columns, as for many places in a few periods."""
        own, across = 1 / self._gram.diagonal()[:first], self._gram[:first, first:].toarray()
        reduction = np.vstack([-own[:, None] * across, np.eye(self.count - first)])
        inverse = np.linalg.inv(self._gram[first:] @ reduction)
        diagonal, step = left[:, :first].multiply(right[:, :first]) @ own, _BLOCK_CELLS // len(inverse)
        for rows in (slice(at, at + step) for at in range(0, len(diagonal), step)):
            diagonal[rows] += inner((left[rows] @ reduction @ inverse).T, (right[rows] @ reduction).T)
        return diagonal

    @cached_property
    def leverage(self) -> np.ndarray:
        return self.paired(self.F, self.F)

    def traces(self, A: sparse.csr_array) -> tuple[float, float, float]:
        """tr PA, tr PAA and tr PAPA for a symmetric A."""
        AF = A @ self.F
        once, twice = sparse.csc_array(self.F.T @ AF), sparse.csc_array(AF.T @ AF)
        if self._orthogonal:
            inverse = 1 / self._gram.diagonal()
            return once.diagonal() @ inverse, twice.diagonal() @ inverse, inverse @ (once.power(2) @ inverse)
        sums = np.zeros(3)
        for block, inverse in self._inverse_columns():
            sums[:2] += [each[:, block].multiply(inverse).sum() for each in (once, twice)]
            sums[2] += np.vdot(once @ inverse, self.solve(once[:, block].toarray()))
        return sums[0], sums[1], sums[2]

    @cached_property
    def _pencil(self) -> Pencil:
        return Pencil([self._gram], symmetric=True)

    def _inverse_columns(self) -> Iterator[tuple[slice, np.ndarray]]:
        width = max(_BLOCK_CELLS // self.count, 1)
        for first in range(0, self.count, width):
            block = slice(first, min(first + width, self.count))
            yield block, self.solve(np.eye(self.count, block.stop - first, -first))


class WithinPrecision(Within):
    """The generalized regression on F under a precision B. It is given B times the values."""

    def __init__(self, F: sparse.csr_array, B: sparse.csr_array) -> None:
        super().__init__(F)
        self._gram = sparse.csr_array(F.T @ B @ F)
        self._orthogonal = self._gram.nnz == self.count

    def coefficients(self, values: np.ndarray) -> np.ndarray:
        return self.solve(self.F.T @ values)


class AbsorbingLeastSquares(LeastSquares):
    """The regression on X and F together, of which only the coefficients of X are given.

    ``Q`` spans what X adds to F.
    """

    def __init__(self, X: np.ndarray, within: Within) -> None:
        super().__init__(within.residuals(X))
        self.X, self.within, self.absorbed = X, within, within.count

    def residuals(self, y: np.ndarray) -> np.ndarray:
        return super().residuals(self.within.residuals(y))

    @cached_property
    def leverage(self) -> np.ndarray:
        return inner(self.Q.T, self.Q.T) + self.within.leverage


def regression_on(X: np.ndarray, within: Within | None) -> LeastSquares:
    return LeastSquares(X) if within is None else AbsorbingLeastSquares(X, within)


def weighted_within(F: sparse.csr_array, weights: np.ndarray) -> Within:
    """The regression on F under the weights of Newton's method, some of which may all but vanish."""
    root = np.sqrt(np.maximum(weights, LEAST_WEIGHT))
    return Within(sparse.diags_array(root, format="csr") @ F, ridge=1e-12)


def weighted_residuals(columns: np.ndarray, F: sparse.csr_array, weights: np.ndarray) -> np.ndarray:
    """What that regression leaves of unweighted columns."""
    root = np.sqrt(np.maximum(weights, LEAST_WEIGHT))[:, None]
    return columns - F @ weighted_within(F, weights).coefficients(columns * root)


class NewtonSystem:
    """A Newton step for a fit on an orthonormal Q and any dummies F, which are eliminated first."""

    def __init__(self, Q: np.ndarray, F: sparse.csr_array | None, weights: np.ndarray) -> None:
        self.F, self.Q = F, Q
        if F is not None:
            self.within = weighted_within(F, weights)
            self.Q = Q - F @ self.within.solve(F.T @ (Q * weights[:, None]))
        curvatures, self.axes = linalg.eigh((self.Q.T * weights) @ self.Q, check_finite=False)
        self.curvatures = np.maximum(curvatures, 1e-15 * curvatures.max(initial=0) + 1e-300)

    def move(self, score: np.ndarray) -> np.ndarray:
        """That of the fitted values, given each row's score."""
        move = self.Q @ (self.axes @ (score @ self.Q @ self.axes / self.curvatures))
        return move if self.F is None else move + self.F @ self.within.solve(self.F.T @ score)
