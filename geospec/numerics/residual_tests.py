"""Tests of the assumptions that errors are normal and equally variable."""

import numpy as np

from geospec.numerics.least_squares import LeastSquares, inner
from geospec.numerics.statistic import Statistic, ratio


def breusch_pagan(resid: np.ndarray, ols: LeastSquares) -> Statistic:
    """n R² of the squared residuals on X and a constant: Koenker's form, which needs no normality."""
    squares = resid**2 - np.mean(resid**2, axis=0)
    constant = ols.beyond(np.ones((ols.n, 1)))
    along = np.concatenate([ols.Q.T @ squares, constant.T @ squares])
    value = ols.n * ratio(inner(along, along), inner(squares, squares))
    return Statistic.chi2(value, len(along) - 1, "the errors have one variance")


def jarque_bera(resid: np.ndarray) -> Statistic:
    centred = resid - resid.mean(axis=0)
    z = ratio(centred, centred.std(axis=0))
    squares = z * z
    skewness, kurtosis = np.mean(squares * z, axis=0), np.mean(squares * squares, axis=0)
    return Statistic.chi2(len(z) * (skewness**2 / 6 + (kurtosis - 3) ** 2 / 24), 2, "the errors are normal")
