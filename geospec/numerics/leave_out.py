"""The errors of predicting each row, or each group of rows, from all the others, without a refit.

For a Gaussian y with precision Omega and a linear mean, integrating the coefficients out leaves the
precision Q = Omega - HH'. The errors of a group g are then (Q_gg)^-1 (Qy)_g (Dubrule 1983).
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from geospec.numerics.absorb import AbsorbingLeastSquares, Within
from geospec.numerics.groups import by_size, members
from geospec.numerics.least_squares import LeastSquares

NO_FREEDOM = 1e-10  # a group with less left of its precision decides a coefficient alone
_CELLS = 5_000_000
_MOST_REFITS, _REFITTED_ROWS = 300, 300_000


def single_errors(diagonal: np.ndarray, H: np.ndarray, score: np.ndarray) -> np.ndarray:
    """Given the diagonal of Omega and the ``score`` Qy. NaN for a row that the others cannot predict."""
    left = diagonal - np.einsum("ij,ij->i", H, H)
    return score / np.where(left > NO_FREEDOM * diagonal, left, np.nan)


def group_errors(omega: sparse.sparray, H: np.ndarray, score: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """The same when all rows with one code in ``groups`` are left out together."""
    entries = sparse.coo_array(omega)
    within = groups[entries.row] == groups[entries.col]
    blocks = sparse.csc_array((entries.data[within], (entries.row[within], entries.col[within])), omega.shape)
    solved = splu(blocks).solve(np.column_stack([score, H]))
    errors = np.empty(len(score))
    for alike in by_size(groups):
        for rows in np.array_split(alike, min(len(alike), 1 + alike.size * H.shape[1] // _CELLS)):
            errors[rows] = downdated(solved[rows, :1], solved[rows, 1:], H[rows])[..., 0]
    return errors


def absorbed_errors(
    omega: sparse.sparray,
    K: sparse.csr_array,
    within: Within,
    H: np.ndarray,
    score: np.ndarray,
    groups: np.ndarray | None,
) -> np.ndarray:
    """The same when absorbed effects take K (F'F)^-1 K' from Omega too. NaN where a group has its own."""
    n = len(score)
    groups = np.arange(n) if groups is None else groups
    together = members(groups) @ members(groups).T
    rows, columns = together.tocoo().coords
    taken = sparse.coo_array((within.paired(K[rows], K[columns]), (rows, columns)), omega.shape)
    diagonal = omega.diagonal()
    blocks = sparse.csc_array(omega.multiply(together) - taken)
    # A singular block answers any probe with a solution of the order of one over the ridge.
    probe = np.sqrt(diagonal) * (2 + np.sin(np.arange(n)))
    answer = splu(sparse.csc_array(blocks + sparse.diags_array(1e-13 * diagonal))).solve(probe)
    stuck = np.isin(groups, groups[np.abs(answer) * np.sqrt(diagonal) > 1 / NO_FREEDOM])
    errors = np.full(n, np.nan)
    if not stuck.all():
        errors[~stuck] = group_errors(blocks[~stuck][:, ~stuck], H[~stuck], score[~stuck], groups[~stuck])
    return errors


def regression_errors(ols: LeastSquares, resid: np.ndarray, groups: np.ndarray | None) -> np.ndarray:
    """The errors of a regression with these residuals, if each row or each of the ``groups`` is left out."""
    identity = sparse.eye_array(ols.n)
    if isinstance(ols, AbsorbingLeastSquares):
        return absorbed_errors(identity, ols.within.F, ols.within, ols.Q, resid, groups)
    if groups is None:
        return single_errors(np.ones(ols.n), ols.Q, resid)
    return group_errors(identity, ols.Q, resid, groups)


def downdated(v: np.ndarray, U: np.ndarray, H: np.ndarray, least: float = NO_FREEDOM) -> np.ndarray:
    """(I - UH')^-1 v for a stack of groups, by Woodbury's identity where that is the smaller system."""
    direct = U.shape[1] <= U.shape[2]
    system = np.eye(min(U.shape[1:])) - (U @ H.mT if direct else H.mT @ U)
    freedom = system[:, 0] if system.shape[1] == 1 else np.linalg.eigvals(system).real
    stuck = freedom.min(axis=1) < least
    system[stuck] = np.eye(system.shape[1])
    errors = np.linalg.solve(system, v) if direct else v + U @ np.linalg.solve(system, H.mT @ v)
    return np.where(stuck[:, None, None], np.nan, errors)


def refit_influential(
    predicted: np.ndarray,
    influence: np.ndarray,
    groups: np.ndarray | None,
    refit: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """Replace approximate leave-one-out predictions by refits, for as many groups as can be afforded.

    Those of most ``influence`` come first, and those of none are left. ``refit`` predicts the rows of a mask
    from the others.
    """
    n, predicted = len(predicted), predicted.copy()
    groups = np.arange(n) if groups is None else groups
    weight = np.bincount(groups, np.nan_to_num(influence))
    for group in np.argsort(-weight, kind="stable")[: np.clip(_REFITTED_ROWS // n, 3, _MOST_REFITS)]:
        if weight[group] > 0:
            predicted[groups == group] = refit(groups == group)
    return predicted
