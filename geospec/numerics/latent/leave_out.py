"""The distribution of each row's index given the outcomes at all other places: its cavity, without a refit.

The coefficients are left out of the mean too, by one Newton step. Rho and the variances are kept.
"""

import numpy as np
from scipy import sparse

from geospec.numerics.groups import by_size, members
from geospec.numerics.latent.likelihood import COLUMNS_AT_ONCE, inverse_root
from geospec.numerics.latent.prior import Pattern
from geospec.numerics.latent.propagation import Posterior, Sites
from geospec.numerics.mixed.products import ROWS_AT_ONCE

NO_FREEDOM = 1e-7  # a place with less left of its precision decides a coefficient alone
LARGEST_BLOCK = 60  # rows at one place, beyond which the place gets a factor of its own


def cavities(
    posterior: Posterior, F: np.ndarray, penalty: np.ndarray, places: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Means and variances, with NaN for a row that the others cannot predict.

    ``F`` is how the centre moves with the coefficients, and ``penalty`` is their prior precision.
    """
    T = posterior.sites.precision
    R = _whitened(posterior, F, penalty)
    whole = posterior.variance + np.einsum("ij,ij->i", R, R)
    left = 1 - T * whole
    left[left < NO_FREEDOM * (1 - T * posterior.variance)] = np.nan
    mean, variance = posterior.mean - whole / left * posterior.score, posterior.cavity_variance.copy()
    if places is None:
        return mean, variance

    within = _covariance_within(posterior, places, np.bincount(places)[places] <= LARGEST_BLOCK)
    for rows in (rows for rows in by_size(places) if rows.shape[1] > 1):
        if rows.shape[1] > LARGEST_BLOCK:
            for one in rows:
                mean[one], variance[one] = _without(posterior, F, penalty, one)
            continue
        pairs = np.broadcast_arrays(rows[:, :, None], rows[:, None, :])
        S = within[pairs[0].ravel(), pairs[1].ravel()].reshape(pairs[0].shape)
        V, identity = S + R[rows] @ R[rows].mT, np.eye(rows.shape[1])
        own, system = identity - S * T[rows][:, None, :], identity - V * T[rows][:, None, :]
        stuck = np.linalg.eigvals(np.linalg.solve(own, system)).real.min(axis=1) < NO_FREEDOM
        system[stuck] = identity
        pull = np.linalg.solve(system, V @ posterior.score[rows][..., None])[..., 0]
        mean[rows] = np.where(stuck[:, None], np.nan, posterior.mean[rows] - pull)
        variance[rows] = np.linalg.solve(own, S).diagonal(axis1=1, axis2=2)
    return mean, variance


def _whitened(posterior: Posterior, F: np.ndarray, penalty: np.ndarray) -> np.ndarray:
    """R, for which RR' is what the coefficients add to the covariance of z. It is built in place."""
    T, R, information = posterior.sites.precision[:, None], np.empty(F.shape), np.diag(penalty)
    for start in range(0, F.shape[1], COLUMNS_AT_ONCE):
        some = slice(start, start + COLUMNS_AT_ONCE)
        R[:, some] = F[:, some] - posterior.factor.solve(T * F[:, some])
        information[:, some] += F.T @ (T * R[:, some])
    root = inverse_root(information)
    for start in range(0, len(F), ROWS_AT_ONCE):
        R[start : start + ROWS_AT_ONCE] @= root
    return R


def _covariance_within(posterior: Posterior, places: np.ndarray, wanted: np.ndarray) -> sparse.csr_array:
    prior, chosen = posterior.prior, sparse.diags_array(wanted.astype(float)) @ members(places)
    pattern = Pattern(prior.pattern.W, chosen @ chosen.T)
    return pattern.matrix(
        pattern.factor(prior.rho, prior.sigma2, posterior.sites.precision).selected_inverse()
    )


def _without(
    posterior: Posterior, F: np.ndarray, penalty: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    kept = np.ones(len(F))
    kept[rows] = 0
    rest = Posterior(posterior.prior, posterior.centre, Sites(*(kept * part for part in posterior.sites)))
    R = F - rest.factor.solve(rest.sites.precision[:, None] * F)
    information = F.T @ rest.weigh(F) + np.diag(penalty)
    before = F.T @ posterior.weigh(F) + np.diag(penalty)
    root = inverse_root(before)
    if np.linalg.eigvalsh(root.T @ information @ root)[0] < NO_FREEDOM:
        return np.full(len(rows), np.nan), rest.variance[rows]
    step = np.linalg.solve(information, F.T @ (rest.score - posterior.score))
    return (rest.mean + R @ step)[rows], rest.variance[rows]
