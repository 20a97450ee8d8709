"""From the swept sums of each window to coefficients, fitted values and their variances."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from geospec.numerics.local.loops import Moments

_NEGLIGIBLE = 1e-4  # of a column's spread in the window; above what the pivot rule lets pass


class LocalFit(NamedTuple):
    """Estimates at m places. Variances are for errors of unit variance, and NaN is "not identified"."""

    fitted: np.ndarray  # (m, responses)
    coefficients: np.ndarray  # (m, k, responses)
    leverage: np.ndarray  # (m,) x'(X'WX)⁻¹x, which at an observation is the hat matrix's diagonal
    fitted_variance: np.ndarray  # (m,)
    variances: np.ndarray  # (m, k)


class Solutions:
    """The least-squares solutions at some targets, each in columns centred for its own window.

    A singular window is solved on the columns that it identifies. That leaves every estimable quantity
    as any other solution would have it, and the others are reported as NaN.
    """

    def __init__(self, moments: Moments, intercept: bool) -> None:
        self.moments, self.intercept = moments, intercept
        self.k = k = moments.kept.shape[1]
        self.centre, self.level = moments.centre[:, :k], moments.centre[:, k:]
        self.inverse = -moments.swept[:, :, :k] * (moments.kept[:, :, None] & moments.kept[:, None, :])
        self.centred = self.inverse @ moments.swept[:, :, k:]
        self.singular = ~moments.kept.all(axis=1)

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
        return rows - rows[:, :1] * self.centre[which] if self.intercept else rows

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
    def _first(self) -> np.ndarray:
        """The first coefficient as a combination of the centred ones."""
        return np.eye(self.k)[0] - self.centre

    @cached_property
    def identified(self) -> np.ndarray:
        result = self.moments.kept.copy()
        if self.singular.any():
            spread = np.sqrt(self.moments.plain)
            result &= (np.abs(self._null) * spread[:, :, None] <= _NEGLIGIBLE * spread[:, None, :]).all(
                axis=2
            )
            if self.intercept:
                result[:, 0] = self.estimable(np.arange(len(result)), self._first)
        return result

    @cached_property
    def coefficients(self) -> np.ndarray:
        values = self.centred.copy()
        values[:, 0] = self.level + np.einsum("ia,iar->ir", self._first, self.centred)
        values[~self.identified] = np.nan
        return values

    @cached_property
    def variances(self) -> np.ndarray:
        values = np.einsum("iaa->ia", self.covariance).copy()
        values[:, 0] = _quadratic(self.covariance, self._first)
        return np.where(self.identified, np.maximum(values, 0), np.nan)

    def fitted(self, which: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Apply the solution of target ``which[i]`` to the regressors ``rows[i]``."""
        centred = self.recentre(which, rows)
        values = self.level[which] + np.einsum("ia,iar->ir", centred, self.centred[which])
        values[~self.estimable(which, centred)] = np.nan
        return values

    def leverage(self, which: np.ndarray, rows: np.ndarray) -> np.ndarray:
        centred = self.recentre(which, rows)
        return np.where(self.estimable(which, centred), _quadratic(self.inverse[which], centred), np.nan)

    def at(self, which: np.ndarray, rows: np.ndarray) -> LocalFit:
        fitted, leverage = self.fitted(which, rows), self.leverage(which, rows)
        variance = np.maximum(_quadratic(self.covariance[which], self.recentre(which, rows)), 0)
        variance[np.isnan(leverage)] = np.nan
        return LocalFit(fitted, self.coefficients[which], leverage, variance, self.variances[which])

    @cached_property
    def condition_numbers(self) -> np.ndarray:
        """Of the weighted columns WX at unit length (Belsley, Kuh and Welsch 1980)."""
        undo = np.eye(self.k) + np.eye(self.k)[0][:, None] * self.centre[:, None, :]
        cross = undo.transpose(0, 2, 1) @ self.moments.squared @ undo
        length = np.sqrt(np.maximum(np.einsum("iaa->ia", cross), 1e-300))
        values = np.linalg.eigvalsh(cross / length[:, :, None] / length[:, None, :])
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(self.singular, np.inf, np.sqrt(values[:, -1] / np.maximum(values[:, 0], 0)))


def _quadratic(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("ia,ia->i", np.einsum("iab,ib->ia", matrices, vectors), vectors)
