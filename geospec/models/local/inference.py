"""Tests on a fitted smoother."""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy import sparse, special

from geospec import progress
from geospec.models.local.estimate import Estimator, SingleWindow
from geospec.models.local.problem import LocalDesign
from geospec.models.local.selection import residual_squares, window_curve
from geospec.numerics.autocorrelation import NULL, moran_i
from geospec.numerics.least_squares import LeastSquares
from geospec.numerics.statistic import Statistic

_BATCH = 25  # simulated responses that share one pass over the neighbours
_F_DRAWS, _SEARCHED_ROWS = 199, 3000
_PILOT = 64  # draws that show how the statistic of constancy depends on the window
_CONSTANT = "the linear model with constant coefficients holds"


def f_against_ols(estimator: Estimator, X: np.ndarray) -> Statistic:
    """Cleveland and Devlin's (1988) approximate F test of the linear model in X that the smoother nests."""
    y, estimates, n = estimator.y, estimator.estimates, len(X)
    narrow, wide = LeastSquares(X).residuals(y), y - estimates.fitted
    df_resid = n - 2 * estimates.df1 + estimates.df2
    df, null = n - X.shape[1] - df_resid, _CONSTANT
    if not (df > 1e-6 and estimates.sigma2 > 0):
        return Statistic(np.nan, null=null)
    value = max(narrow @ narrow - wide @ wide, 0) / df / estimates.sigma2
    return Statistic(value, special.fdtrc(df, df_resid, value), df, df_resid, null=null)


def robust_f(fit: SingleWindow, X: np.ndarray) -> Statistic:
    """The test of the linear model in X under unequal variances, by a wild bootstrap of its residuals.

    The gain in fit is referred to the F distribution with the mean and variance that it has in the draws.
    On small data the p-value also allows for the search: it is Šidák's, for as many independent windows as
    the draws' least p-values act like.
    """
    problem, ols, n = fit.problem, LeastSquares(X), len(X)
    null, df_resid = _CONSTANT, n - 2 * fit.estimates.df1 + fit.estimates.df2
    if not (n - X.shape[1] - df_resid > 1e-6 and fit.estimates.sigma2 > 0):
        return Statistic(np.nan, null=null)
    sizes, small = np.array([fit.size]), n <= _SEARCHED_ROWS
    if fit.curve is not None and small:
        tried = fit.curve.sizes[fit.curve.usable & np.isfinite(fit.curve.sizes)]
        sizes = np.union1d(sizes, _thinned(tried, 12))
    signs = problem.regression.places.signs(_F_DRAWS if small else _F_DRAWS // 4, np.random.default_rng(0))
    resid = ols.residuals(fit.y)
    Y = ols.residuals(np.c_[resid, signs * (resid / np.sqrt(np.maximum(1 - ols.leverage, 1e-4)))[:, None]])
    if len(sizes) > 1:
        left = residual_squares(problem, Y, sizes)
    else:
        left = (fit.residuals(Y) ** 2).sum(axis=0)[None]
    gains = np.maximum(1 - left / (Y**2).sum(axis=0), 0)
    mean, variance = gains[:, 1:].mean(axis=1, keepdims=True), gains[:, 1:].var(axis=1, keepdims=True, ddof=1)
    with np.errstate(divide="ignore", invalid="ignore"):  # a share of the squares has a beta distribution
        total = 2 * (mean * (1 - mean) / variance - 1)
        df, df_resid = mean * total, (1 - mean) * total
        values = gains / (1 - gains) * df_resid / df
        chances = special.fdtrc(df, df_resid, values)
    row, tests = int(np.searchsorted(sizes, fit.size)), 1.0
    if len(sizes) > 1:
        least = np.quantile(np.fmin.reduce(chances[:, 1:], axis=0), 0.1)
        tests = max(np.log(0.9) / np.log1p(-least), 1.0)
    pvalue = -special.expm1(tests * special.log1p(-chances[row, 0]))
    return Statistic(values[row, 0], pvalue, df[row, 0], df_resid[row, 0], null=null)


def _thinned(sizes: np.ndarray, count: int) -> np.ndarray:
    """About ``count`` of these sizes, in equal ratios."""
    if len(sizes) <= count:
        return sizes
    return sizes[
        np.unique(np.searchsorted(sizes, np.geomspace(sizes[0], sizes[-1], count)).clip(0, len(sizes) - 1))
    ]


def residual_moran(
    estimator: Estimator, resid: np.ndarray, W: sparse.csr_array, draws: int, rng: np.random.Generator
) -> Statistic:
    """Moran's I as a z, with its mean and spread taken from the same smoother's residuals of pure noise.

    Smoothing makes residuals negatively correlated, so a plain variable's moments would hide dependence.
    """
    places = estimator.problem.regression.places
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
    roots = estimator.problem.roots[:, 0]
    y, resid = estimator.y / roots, (estimator.y - estimator.estimates.fitted) / roots
    columns = np.array([resid**2, y - y.mean(), (y - y.mean()) ** 2]) * roots
    errors, mean, square = estimator.smoother.averaging(roots).fitted(columns.T).T / roots
    variance = square - mean**2
    return 1 - errors / np.where(variance > 1e-12 * square, variance, np.nan)


def _variation(problem: LocalDesign, Y: np.ndarray, j: int, size: float) -> np.ndarray:
    """For each y, the mean squared t of coefficient j about its overall mean."""
    C, r = problem.C, Y.shape[1]
    fit = problem.smoother(size).fit(np.c_[Y, C])
    left = np.c_[Y, C] - fit.fitted
    scale = np.maximum(np.linalg.norm(left[:, r:], axis=0), 1e-300)
    mix = np.r_[np.eye(r), -np.linalg.lstsq(left[:, r:] / scale, left[:, :r])[0] / scale[:, None]]
    df_resid = problem.n - 2 * fit.leverage.sum() + fit.fitted_variance.sum() - C.shape[1]
    known = fit.variances[:, j] > 0
    b, precision = fit.coefficients[known, j] @ mix, 1 / fit.variances[known, j]
    with np.errstate(invalid="ignore", divide="ignore"):
        spread = precision @ (b - precision @ b / precision.sum()) ** 2 / known.sum()
        return spread * df_resid / ((left @ mix) ** 2).sum(axis=0)


def variation_test(fit: SingleWindow, j: int, draws: int, rng: np.random.Generator) -> tuple[float, float]:
    """The statistic and p-value for "coefficient j is constant, whatever the others do".

    A wild bootstrap from the model in which it is constant (after Mei, Xu and Wang 2016). Each draw
    chooses its window again, so the test allows for that choice. The statistic grows as the window narrows,
    and the draws, whose mean is a smooth of y, choose wider ones than y does. Each is therefore judged
    against what is usual at its own window.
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
    sizes, places = problem.candidates(), problem.regression.places
    if problem.rule.sizes is None and len(sizes) > 40:
        sizes = _thinned(sizes, 30)
    pilot = mean[:, None] + errors[:, None] * places.signs(_PILOT if len(sizes) > 1 else 0, rng)

    @cache
    def usual(size: float) -> tuple[float, float]:
        """The mean and deviation of the statistic's cube root, which is near normal, at this window."""
        if len(sizes) == 1:
            return 0.0, 1.0
        roots = np.cbrt(_variation(problem, pilot, j, size))
        return roots.mean(), max(roots.std(), 1e-300)

    def scores(Y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each column's statistic at its own window, and that as a z. The global fit shows no variation."""
        chosen = np.full(Y.shape[1], sizes[0])
        if len(sizes) > 1:
            chosen = sizes[window_curve(problem, Y, sizes, brief=True).best(problem.rule.criterion)]
        values, z = np.zeros(len(chosen)), np.full(len(chosen), -np.inf)
        for size in np.unique(chosen[np.isfinite(chosen)]):
            here, (centre, deviation) = chosen == size, usual(size)
            values[here] = _variation(problem, Y[:, here], j, size)
            z[here] = (np.cbrt(values[here]) - centre) / deviation
        return values, z

    (value,), (observed,) = scores(y[:, None])
    if not np.isfinite(value):
        return np.nan, np.nan
    beyond = 0
    with progress.step("Bootstrapping the test of constancy", draws) as advance:
        for done in range(0, draws, _BATCH):
            signs = places.signs(min(_BATCH, draws - done), rng)
            beyond += np.sum(~(scores(mean[:, None] + errors[:, None] * signs)[1] < observed))
            advance(signs.shape[1])
    return float(value), float((beyond + 1) / (draws + 1))
