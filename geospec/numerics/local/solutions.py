"""From the swept sums of each window to coefficients, fitted values and their variances."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from geospec.numerics.local.loops import Moments

_NEGLIGIBLE = 1e-4  # of a column's spread in the window; above what the pivot rule lets pass


class LocalFit(NamedTuple):
    """Estimates at m places. Variances are for the given noise, by default 1. NaN is "not identified"."""

    fitted: np.ndarray  # (m, responses)
    coefficients: np.ndarray  # (m, k, responses)
    leverage: np.ndarray  # (m,) x'(X'WX)⁻¹x, which at an observation is the hat matrix's diagonal
    fitted_variance: np.ndarray  # (m,)
    variances: np.ndarray  # (m, k)


def conditioning_basis(X: np.ndarray, intercept: bool, k: int) -> np.ndarray:
    """The (k, k) change of columns that takes from each nearly collinear one what the earlier ones explain.

    Cross-products square the condition number, which a cubic in metres would not survive. Other columns
    stay as they are, so that a dummy is still exactly constant in a window.
    """
    basis, R = np.eye(k), np.asarray(np.linalg.qr(X, mode="r"))
    for j in range(1, len(R)):
        if abs(R[j - 1, j - 1]) <= 1e-13 * np.linalg.norm(R[:, j - 1]):  # as when a fold lacks a category
            break
        if abs(R[j, j]) < 0.05 * np.linalg.norm(R[int(intercept) :, j]):
            basis[:j, j] = -linalg.solve_triangular(R[:j, :j], R[:j, j])
    return basis


def rebased(rows: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """``rows @ basis``, by steps that round equal rows equally."""
    changes = np.argwhere(np.triu(basis, 1))
    result = rows.astype(float) if len(changes) else rows
    for a, b in changes:
        result[:, b] += rows[:, a] * basis[a, b]
    return result


class Solutions:
    """The least-squares solutions at some targets, each in columns centred for its own window.

    A singular window is solved on the columns that it identifies. That leaves every estimable quantity
    as any other solution would have it, and the others are reported as NaN.
    """

    def __init__(self, moments: Moments, basis: np.ndarray) -> None:
        self.moments, self.basis = moments, basis
        self.k = k = moments.kept.shape[1]
        self.centre, self.level = moments.centre[:, :k], moments.centre[:, k:]
        self.inverse = -moments.swept[:, :, :k] * (moments.kept[:, :, None] & moments.kept[:, None, :])
        self.centred = self.inverse @ moments.swept[:, :, k:]
        self.singular = np.asarray(~moments.kept.all(axis=1))

    @cached_property
    def covariance(self) -> np.ndarray:
        return self.inverse @ self.moments.squared @ self.inverse

    @cached_property
    def _null(self) -> np.ndarray:
        """Column c is a direction that the window cannot see, if it did not keep c, or else zero."""
        kept = self.moments.kept
        return (np.eye(self.k) - self.moments.swept[:, :, : self.k] * kept[:, :, None]) * ~kept[:, None, :]

    def recentre(self, which: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Write combinations of the coefficients as combinations of the centred ones."""
        rows = rebased(rows, self.basis)
        return rows - rows[:, :1] * self.centre[which]

    def estimable(self, which: np.ndarray, centred: np.ndarray) -> np.ndarray:
        """Whether target ``which[i]`` identifies the combination ``centred[i]``."""
        result, doubt = np.ones(len(which), dtype=bool), self.singular[which]
        if doubt.any():
            which = which[doubt]
            unseen = np.abs(np.einsum("ia,iac->ic", centred[doubt], self._null[which]))
            allowed = _NEGLIGIBLE * np.sqrt(self.moments.plain[which]) + 1e-12 * np.abs(self.centre[which])
            result[doubt] = (unseen <= allowed).all(axis=1)
        return result

    @cached_property
    def _originals(self) -> np.ndarray:
        """Row j gives the caller's coefficient j as a combination of the centred ones."""
        return self.basis - self.basis[:, :1] * self.centre[:, None, :]

    @cached_property
    def identified(self) -> np.ndarray:
        result, doubt = np.ones_like(self.moments.kept), self.singular
        if doubt.any():
            originals, spread = self._originals[doubt], np.sqrt(self.moments.plain[doubt])
            size = (np.abs(originals) / np.where(self.moments.kept[doubt], spread, np.inf)[:, None]).max(
                axis=2
            )
            unseen = np.abs(originals @ self._null[doubt])
            result[doubt] = (unseen <= 1e-7 * size[:, :, None] * spread[:, None, :]).all(axis=2)
        return result

    @cached_property
    def coefficients(self) -> np.ndarray:
        values = self._originals @ self.centred
        values[:, 0] += self.level
        values[~self.identified] = np.nan
        return values

    @cached_property
    def variances(self) -> np.ndarray:
        values = np.einsum("iab,iab->ia", self._originals @ self.covariance, self._originals)
        return np.where(self.identified, np.maximum(values, 0), np.nan)

    def fitted(self, which: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Apply the solution of target ``which[i]`` to the regressors ``rows[i]``."""
        centred = self.recentre(which, rows)
        values = self.level[which] * centred[:, :1] + np.einsum("ia,iar->ir", centred, self.centred[which])
        values[~self.estimable(which, centred)] = np.nan
        return values

    def leverage(self, which: np.ndarray, rows: np.ndarray) -> np.ndarray:
        centred = self.recentre(which, rows)
        return np.where(self.estimable(which, centred), _quadratic(self.inverse[which], centred), np.nan)

    def influence(self, which: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """(X'WX)⁻¹x for each of ``rows``, on the rebased columns."""
        values = np.einsum("iab,ib->ia", self.inverse[which], self.recentre(which, rows))
        values[:, 0] -= np.vecdot(values, self.centre[which])
        return values

    def at(self, which: np.ndarray, rows: np.ndarray) -> LocalFit:
        fitted, leverage = self.fitted(which, rows), self.leverage(which, rows)
        variance = np.maximum(_quadratic(self.covariance[which], self.recentre(which, rows)), 0)
        variance[np.isnan(leverage)] = np.nan
        return LocalFit(fitted, self.coefficients[which], leverage, variance, self.variances[which])

    def inflation(self, count: int, intercept: bool) -> np.ndarray:
        """The variance inflation factors of the first ``count`` coefficients. NaN in a singular window.

        With an ``intercept``, the slopes' are those of centred columns.
        """
        cross = self.moments.squared[~self.singular, :count, :count]
        originals = self._originals[~self.singular, :count, :count]
        scale = np.sqrt(np.maximum(np.einsum("iaa->ia", cross), 1e-300))
        scaled, originals = cross / scale[:, :, None] / scale[:, None, :], originals / scale[:, None, :]
        variances = np.vecdot(originals @ np.linalg.pinv(scaled, 1e-15, hermitian=True), originals)
        left = cross - cross[:, :, :1] * cross[:, :1] / cross[:, :1, :1] if intercept else cross
        undo = np.linalg.inv(self.basis[:count, :count])
        squares = np.einsum("ab,iab->ib", undo, left @ undo)
        if intercept:
            squares[:, 0] = cross[:, 0, 0]
        factors = np.full((len(self.singular), count), np.nan)
        factors[~self.singular] = variances * squares
        return factors

    @cached_property
    def condition_numbers(self) -> np.ndarray:
        """Of the weighted columns WX at unit length (Belsley, Kuh and Welsch 1980)."""
        undo = (np.eye(self.k) + np.eye(self.k)[0][:, None] * self.centre[:, None, :]) @ np.linalg.inv(
            self.basis
        )
        cross = undo.transpose(0, 2, 1) @ self.moments.squared @ undo
        length = np.sqrt(np.maximum(np.einsum("iaa->ia", cross), 1e-300))
        values = np.linalg.eigvalsh(cross / length[:, :, None] / length[:, None, :])
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(self.singular, np.inf, np.sqrt(values[:, -1] / np.maximum(values[:, 0], 0)))


def _quadratic(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("ia,ia->i", np.einsum("iab,ib->ia", matrices, vectors), vectors)
