"""Tests on a fitted smoother."""

from dataclasses import replace

import numpy as np
from scipy import sparse, special

from geospec import progress
from geospec.models.local.estimate import Estimator, SingleWindow
from geospec.models.local.problem import Problem
from geospec.models.local.selection import window_curve
from geospec.numerics.autocorrelation import NULL, moran_i
from geospec.numerics.least_squares import LeastSquares
from geospec.numerics.statistic import Statistic

_BATCH = 25  # simulated responses that share one pass over the neighbours


def f_against_ols(estimator: Estimator, X: np.ndarray) -> Statistic:
    """Cleveland and Devlin's (1988) approximate F test of the linear model in X that the smoother nests."""
    y, estimates, n = estimator.y, estimator.estimates, len(X)
    narrow, wide = LeastSquares(X).residuals(y), y - estimates.fitted
    df_resid = n - 2 * estimates.df1 + estimates.df2
    df, null = n - X.shape[1] - df_resid, "the linear model with constant coefficients holds"
    if not (df > 1e-6 and estimates.sigma2 > 0):
        return Statistic(np.nan, null=null)
    value = max(narrow @ narrow - wide @ wide, 0) / df / estimates.sigma2
    return Statistic(value, special.fdtrc(df, df_resid, value), df, df_resid, null=null)


def residual_moran(
    estimator: Estimator, W: sparse.csr_array, draws: int, rng: np.random.Generator
) -> Statistic:
    """Moran's I as a z, with its mean and spread taken from the same smoother's residuals of pure noise.

    Smoothing makes residuals negatively correlated, so a plain variable's moments would hide dependence.
    """
    places, resid = estimator.problem.regression.places, estimator.y - estimator.estimates.fitted
    simulated = []
    with progress.step("Simulating Moran's I", draws) as advance:
        for done in range(0, draws, 2 * _BATCH):
            noise = places.scatter(rng.standard_normal((places.n, min(2 * _BATCH, draws - done))))
            simulated.extend(moran_i(estimator.residuals(noise), W))
            advance(noise.shape[1])
    value, deviation = moran_i(resid, W), np.std(simulated, ddof=1)
    return Statistic.normal(
        (value - np.mean(simulated)) / (deviation if deviation > 1e-12 else np.nan), NULL, value
    )


def local_r2(estimator: Estimator) -> np.ndarray:
    """One less the kernel-weighted mean of the squared residuals over the weighted variance of y."""
    y = estimator.y - estimator.y.mean()
    columns = np.c_[(estimator.y - estimator.estimates.fitted) ** 2, y, y**2]
    errors, mean, square = estimator.smoother.averaging().fitted(columns).T
    variance = square - mean**2
    return 1 - errors / np.where(variance > 1e-12 * square, variance, np.nan)


def _variation(problem: Problem, Y: np.ndarray, j: int) -> np.ndarray:
    """For each y: choose the window, and take the mean squared t of coefficient j about its overall mean."""
    sizes, values = problem.candidates(), np.empty(Y.shape[1])
    if problem.rule.sizes is None and len(sizes) > 40:
        sizes = sizes[
            np.unique(np.searchsorted(sizes, np.geomspace(sizes[0], sizes[-1], 30)).clip(0, len(sizes) - 1))
        ]
    chosen = (
        window_curve(problem, Y, sizes).best(problem.rule.criterion)
        if len(sizes) > 1
        else np.zeros(len(values), int)
    )
    for row in np.unique(chosen):
        group, C = Y[:, chosen == row], problem.C
        fit, r = problem.smoother(sizes[row]).fit(np.c_[group, C]), group.shape[1]
        left = np.c_[group, C] - fit.fitted
        scale = np.maximum(np.linalg.norm(left[:, r:], axis=0), 1e-300)
        mix = np.r_[np.eye(r), -np.linalg.lstsq(left[:, r:] / scale, left[:, :r])[0] / scale[:, None]]
        df_resid = problem.n - 2 * fit.leverage.sum() + fit.fitted_variance.sum() - C.shape[1]
        known = fit.variances[:, j] > 0
        b, precision = fit.coefficients[known, j] @ mix, 1 / fit.variances[known, j]
        with np.errstate(invalid="ignore", divide="ignore"):
            spread = precision @ (b - precision @ b / precision.sum()) ** 2 / known.sum()
            values[chosen == row] = spread * df_resid / ((left @ mix) ** 2).sum(axis=0)
    return values


def variation_test(fit: SingleWindow, j: int, draws: int, rng: np.random.Generator) -> tuple[float, float]:
    """The statistic and p-value for "coefficient j is constant, whatever the others do".

    A wild bootstrap from the model in which it is constant (after Mei, Xu and Wang 2016). Each draw
    chooses its window again, so the test allows for that choice.
    """
    problem, y = fit.problem, fit.y
    held = problem.holding(j)
    if held.regression.k:
        null = SingleWindow.chosen(held, y)
        kept = np.delete(held.C, null.absorbed(), axis=1)
        mean = y - SingleWindow(replace(held, C=kept), y, null.size).residuals(y[:, None])[:, 0]
    else:
        mean = y - LeastSquares(held.C).residuals(y)
    own = fit.smoother.fit(np.zeros((len(y), 0)))
    errors = (y - fit.estimates.fitted) / np.sqrt(
        np.maximum(1 - 2 * own.leverage + own.fitted_variance, 1e-4)
    )
    observed, beyond = _variation(problem, y[:, None], j)[0], 0
    if not np.isfinite(observed):
        return np.nan, np.nan
    with progress.step("Bootstrapping the test of constancy", draws) as advance:
        for done in range(0, draws, _BATCH):
            signs = problem.regression.places.signs(min(_BATCH, draws - done), rng)
            beyond += np.sum(~(_variation(problem, mean[:, None] + errors[:, None] * signs, j) < observed))
            advance(signs.shape[1])
    return float(observed), float((beyond + 1) / (draws + 1))
