"""Tests of the assumptions that errors are normal and equally variable."""

import numpy as np
from scipy import special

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


def understated_errors(resid: np.ndarray, ols: LeastSquares) -> np.ndarray:
    """The coefficients whose White standard error clearly exceeds the classical one, by a fifth or more.

    A fifth takes a 95% interval's coverage down to 90%. The excess must also pass a test at 1% over all
    the coefficients, which needs no normality (White 1980; Koenker 1981).
    """
    shares = (ols.Q @ ols.root.T) ** 2
    shares /= shares.sum(axis=0)
    squares = ratio(resid**2, np.mean(resid**2))
    excess, concentration = squares @ shares - 1, inner(shares, shares)
    z = ratio(excess, squares.std() * np.sqrt(np.maximum(concentration - 1 / ols.n, 0)))
    few_rows = concentration > 0.2  # such as a small category, for which the test means nothing
    return np.flatnonzero((excess > 1.2**2 - 1) & (z > special.ndtri(1 - 0.01 / ols.k)) & ~few_rows)
