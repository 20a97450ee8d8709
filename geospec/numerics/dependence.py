"""Tests for spatial dependence that need only least squares.

`Dependence` holds what depends on X and W alone, and `Scores` what depends on y, which may be one
vector or a matrix with a column for each replication.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from geospec.numerics.autocorrelation import QuadraticRatio
from geospec.numerics.least_squares import LeastSquares, gaussian_llf, inner
from geospec.numerics.statistic import Statistic, Values, f_test, ratio


def lag_basis(
    ols: LeastSquares, W: sparse.csr_array, lagged: Sequence[int] | None = None, powers: int = 1
) -> np.ndarray:
    """An orthonormal basis of what WX, W²X, ... add to X.

    ``lagged`` gives the columns to lag, by default all but a constant. A basis of those columns is
    lagged in their place: the span is the same, and nearly collinear columns lose no accuracy.
    """
    varying = np.flatnonzero(np.ptp(ols.X, axis=0) > 0)
    chosen = varying if lagged is None else np.asarray(lagged, dtype=int)
    ones = np.ones(ols.n)
    if not len(chosen):
        return np.empty((ols.n, 0))
    if len(varying) < ols.k and np.ptp(W @ ones) <= 1e-12 * abs(W.sum()) / ols.n:
        # The constant is its own lag, so it adds nothing, but it takes the means out of the others.
        chosen = np.union1d(chosen, np.setdiff1d(np.arange(ols.k), varying))
    blocks = [ols.Q if len(chosen) == ols.k and not ols.absorbed else LeastSquares(ols.X[:, chosen]).Q]
    unit = W / (abs(W).sum() / ols.n or 1.0)
    for _ in range(powers):
        blocks.append(unit @ blocks[-1])
    return ols.beyond(np.hstack(blocks[1:]), scale=1.0)


class Dependence:
    """The tests of the regression of any y on X against spatial models with weights W.

    ``lagged`` gives the columns of X whose lags the tests for WX consider: by default all but a constant.
    """

    def __init__(
        self, X: np.ndarray | LeastSquares, W: sparse.csr_array, lagged: Sequence[int] | None = None
    ) -> None:
        self.ols, self.W, self.lagged = X if isinstance(X, LeastSquares) else LeastSquares(X), W, lagged

    def on(self, y: np.ndarray) -> "Scores":
        return Scores(self, y)

    @cached_property
    def trace(self) -> float:
        """T = tr(W'W + WW), the variance of the score for lambda."""
        both = (self.W + self.W.T).data
        return self._exact_score[1] ** 2 if self.ols.absorbed else float(both @ both / 2)

    @property
    def centre(self) -> float:
        """The mean of that score."""
        return self._exact_score[0] if self.ols.absorbed else 0.0

    @cached_property
    def _exact_score(self) -> np.ndarray:
        """Many fixed effects move its mean and deviation far from their limits (Baltagi and Yang 2013)."""
        form = QuadraticRatio((self.W + self.W.T) / 2, self.ols)
        return (self.ols.n - self.ols.absorbed) * np.array(form.moments)

    @cached_property
    def moran(self) -> QuadraticRatio:
        return QuadraticRatio.moran(self.W, self.ols)

    @cached_property
    def geary(self) -> QuadraticRatio:
        return QuadraticRatio.geary(self.W, self.ols)

    @cached_property
    def lags(self) -> np.ndarray:
        """A basis of what WX adds to X. Its width is the degrees of freedom of the tests for WX."""
        return lag_basis(self.ols, self.W, self.lagged)


class Scores:
    """The statistics for one y or a batch. Each is computed when it is first asked for.

    With s² = e'e/n, the score for lambda is a = e'We/s² with variance T. That for rho is a + c, where
    c = e'(MWXb)/s² is independent of a and has variance C = |MWXb|²/s². The LM tests are sums of
    these two (Anselin, Bera, Florax and Yoon 1996).
    """

    def __init__(self, design: Dependence, y: np.ndarray) -> None:
        self.design, self.y = design, y
        self.resid = design.ols.residuals(y)
        rss = inner(self.resid, self.resid)
        self.rss = np.where(rss > 1e-28 * inner(y, y), rss, np.nan)[()]  # an exact fit leaves only rounding
        self._s2 = self.rss / (design.ols.n - design.ols.absorbed)

    @cached_property
    def llf(self) -> Values:
        return gaussian_llf(self.rss, self.design.ols.n)

    @cached_property
    def moran(self) -> Statistic:
        return self.design.moran.test(self.resid)

    @cached_property
    def geary(self) -> Statistic:
        return self.design.geary.test(self.resid)

    @cached_property
    def _a(self) -> Values:
        return inner(self.resid, self.design.W @ self.resid) / self._s2 - self.design.centre

    @cached_property
    def _trend(self) -> np.ndarray:
        """MWXb. It is zero if WXb lies in the span of X, and then rho and lambda look alike."""
        lag = self.design.W @ (self.y - self.resid)
        left = self.design.ols.residuals(lag)
        return left * (inner(left, left) > 1e-24 * (inner(lag, lag) + self._s2 * self.design.trace))

    def _score(self, trend: np.ndarray) -> tuple[Values, Values]:
        return inner(self.resid, trend) / self._s2, inner(trend, trend) / self._s2

    @cached_property
    def _c(self) -> tuple[Values, Values]:
        return self._score(self._trend)

    @cached_property
    def lm_error(self) -> Statistic:
        return Statistic.chi2(ratio(self._a**2, self.design.trace), 1, "lambda = 0")

    @cached_property
    def lm_lag(self) -> Statistic:
        c, C = self._c
        return Statistic.chi2(ratio((self._a + c) ** 2, self.design.trace + C), 1, "rho = 0")

    @cached_property
    def robust_lm_error(self) -> Statistic:
        (c, C), T = self._c, self.design.trace
        value = ratio((self._a * C - c * T) ** 2, T * C * (T + C))
        return Statistic.chi2(value, 1, "lambda = 0, allowing for a small rho")

    @cached_property
    def robust_lm_lag(self) -> Statistic:
        c, C = self._c
        return Statistic.chi2(ratio(c**2, C), 1, "rho = 0, allowing for a small lambda")

    @cached_property
    def lm_sarma(self) -> Statistic:
        return Statistic.chi2(self.lm_error.statistic + self.robust_lm_lag.statistic, 2, "rho = lambda = 0")

    # The tests against the spatial Durbin model are those of Koley and Bera (2024).

    @cached_property
    def _along_lags(self) -> np.ndarray:
        return self.design.lags.T @ self.resid

    @cached_property
    def _lm_wx(self) -> Values:
        return inner(self._along_lags, self._along_lags) / self._s2

    @cached_property
    def lm_wx(self) -> Statistic:
        return Statistic.chi2(self._lm_wx, len(self._along_lags), "WX has no effect")

    @cached_property
    def robust_lm_durbin_lag(self) -> Statistic:
        lags = self.design.lags
        c, C = self._score(self._trend - lags @ (lags.T @ self._trend))
        value = ratio((self._a + c) ** 2, self.design.trace + C)
        return Statistic.chi2(value, 1, "rho = 0, allowing for a small effect of WX")

    @cached_property
    def lm_durbin(self) -> Statistic:
        value = self._lm_wx + self.robust_lm_durbin_lag.statistic
        return Statistic.chi2(value, len(self._along_lags) + 1, "rho = 0 and WX has no effect")

    @cached_property
    def robust_lm_wx(self) -> Statistic:
        value = self.lm_durbin.statistic - self.lm_lag.statistic
        return Statistic.chi2(value, len(self._along_lags), "WX has no effect, allowing for a small rho")

    @cached_property
    def f_wx(self) -> Statistic:
        """Florax and Folmer (1992), equation 19."""
        along, null = self._along_lags, "WX has no effect"
        ols, df = self.design.ols, len(along)
        return f_test(self.rss, self.rss - inner(along, along), df, ols.df_resid - df, null)
