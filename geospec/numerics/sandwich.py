"""The covariance of estimates whose error is the bread times the sum of the rows' scores.

The meat is S'KS, for scores S and a matrix K that says which pairs of rows may be correlated.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from geospec.numerics.groups import members

Meat = Callable[[np.ndarray], np.ndarray]


def uncorrelated(scores: np.ndarray) -> np.ndarray:
    """White's meat."""
    return scores.T @ scores


def within_groups(scores: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """The meat of clusters that are coded from 0 (Liang and Zeger 1986)."""
    return uncorrelated(members(groups).T @ scores)


def sandwich(scores: np.ndarray, bread: np.ndarray, meat: Meat = uncorrelated) -> np.ndarray:
    """``scores`` has a row for each row of the data, and ``bread`` one for each parameter.

    >>> sandwich(np.array([[1.0], [-1.0]]), np.array([[0.5]])).tolist()
    [[0.5]]
    """
    return meat(scores @ bread.T)


def semidefinite_sandwich(
    scores: np.ndarray, bread: np.ndarray, meat: Meat, stand_in: float
) -> tuple[np.ndarray, bool]:
    """The sandwich without negative variances, and whether it had any.

    A combination of the estimates whose variance is negative gets ``stand_in`` times White's. The
    combinations are the eigenvectors relative to White's matrix, which do not depend on the units of X.
    """
    influence = scores @ bread.T
    lengths = np.linalg.norm(influence, axis=0)
    basis, R = linalg.qr(influence / np.where(lengths > 0, lengths, 1), mode="economic")
    R, inner = R * lengths, meat(basis)
    values, axes = np.linalg.eigh(inner)
    matrix, root = R.T @ inner @ R, R.T @ axes * np.sqrt(np.where(values < 0, stand_in, values))
    mended = root @ root.T
    raised = mended.diagonal() - matrix.diagonal() > 1e-9 * np.maximum(matrix.diagonal(), lengths**2)
    return mended, bool(raised.any())
