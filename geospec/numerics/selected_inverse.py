"""The entries of an inverse on the pattern of its sparse factor (Takahashi, Fagan and Chin 1973)."""

import numpy as np
import qdldl
from scipy import sparse

from geospec.numerics.factor import align
from geospec.numerics.jit import compiled
from geospec.numerics.memory import check_factor


def product_diagonal(Q: sparse.sparray, P: sparse.sparray) -> np.ndarray:
    """The diagonal of Q^-1 P, for a symmetric positive definite Q."""
    check_factor(
        2 * max(Q.nnz, P.nnz), Q.shape[0], symmetric=True
    )  # the factor is copied, and so is its pattern
    pattern, (values, _) = align([sparse.triu(Q), sparse.triu(abs(P) + abs(P).T)])
    upper = sparse.csc_matrix((values, pattern.indices, pattern.indptr), pattern.shape)
    L, pivots, order = qdldl.Solver(upper, upper=True).factors()
    L = sparse.csc_array(L)
    L.sort_indices()
    diagonal = _invert(L.indptr.astype(np.int64), L.indices.astype(np.int32), L.data, pivots)
    moved = sparse.csc_array(P)[order][:, order]
    result = np.empty(len(order))
    result[order] = diagonal * moved.diagonal() + L.multiply(moved).sum(axis=0)
    result[order] += L.multiply(moved.T).sum(axis=1)
    return result


@compiled
def _invert(starts: np.ndarray, rows: np.ndarray, values: np.ndarray, pivots: np.ndarray) -> np.ndarray:
    """Overwrite the strict lower triangle of L with that of (LDL')^-1, and return the diagonal."""
    n = len(pivots)
    diagonal, column, product = np.empty(n), np.zeros(n), np.zeros(n)
    for j in range(n - 1, -1, -1):
        below = rows[starts[j] : starts[j + 1]]
        for p, i in enumerate(below):
            column[i], product[i] = values[starts[j] + p], 0.0
        # The rows below j are all linked in the factor, so the inverse is already known among them.
        for k in below:
            total = diagonal[k] * column[k]
            for p in range(starts[k], starts[k + 1]):
                i = rows[p]
                if i > below[-1]:
                    break
                total += values[p] * column[i]
                product[i] += values[p] * column[k]
            product[k] += total
        diagonal[j] = 1 / pivots[j]
        for p, i in enumerate(below):
            diagonal[j] += column[i] * product[i]
            values[starts[j] + p], column[i] = -product[i], 0.0
    return diagonal
