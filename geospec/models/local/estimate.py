"""A smoother fitted at one window, with Robinson's (1988) step for any constant coefficients."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from geospec.errors import GeospecError, listing
from geospec.models.local.problem import LocalDesign
from geospec.models.local.selection import Curve, choose, steadied
from geospec.numerics.least_squares import LeastSquares
from geospec.numerics.local.sites import SATURATED
from geospec.numerics.local.smoother import Smoother
from geospec.numerics.local.solutions import LocalFit
from geospec.numerics.rank import dependent_columns
from geospec.numerics.sandwich import sandwich

Targets = tuple[np.ndarray, np.ndarray] | None
"""The coordinates and the local regressors of some rows. None stands for the observations."""


class Estimates(NamedTuple):
    """A fit at the observations. Coefficients run local first, then constant."""

    fitted: np.ndarray
    fitted_variance: np.ndarray
    coefficients: np.ndarray
    variances: np.ndarray
    leverage: np.ndarray
    df1: float
    df2: float
    sigma2: float
    tests: np.ndarray  # the effective number of separate estimates of each coefficient


class Prediction(NamedTuple):
    values: np.ndarray
    leverage: np.ndarray
    widened: np.ndarray  # where the window had to grow to reach an estimate


class Estimator(Protocol):
    """What a result needs of a fitted smoother. ``rows`` are local regressors and C constant ones."""

    problem: LocalDesign
    y: np.ndarray
    robust: bool

    @property
    def smoother(self) -> Smoother: ...

    @property
    def estimates(self) -> Estimates: ...

    def predict(
        self, at: np.ndarray, rows: np.ndarray, C: np.ndarray, *, exact: bool = False
    ) -> Prediction: ...

    def variance(self, at: np.ndarray, rows: np.ndarray, C: np.ndarray) -> np.ndarray: ...

    def coefficients_at(self, at: np.ndarray, rows: np.ndarray) -> np.ndarray: ...

    def contrast_covariance(self, contrasts: np.ndarray, targets: Targets = None) -> np.ndarray: ...

    def influence(self, contrasts: np.ndarray, targets: Targets = None) -> np.ndarray: ...

    @property
    def even_resid(self) -> np.ndarray: ...

    def residuals(self, Y: np.ndarray) -> np.ndarray: ...

    def site_errors(self) -> np.ndarray: ...


def error_variance(resid: np.ndarray, df1: float, df2: float) -> float:
    left = len(resid) - 2 * df1 + df2
    return float(resid @ resid / left) if left > 1e-6 * len(resid) else np.nan


def error_deviations(resid: np.ndarray, leverage: np.ndarray, sigma2: float) -> np.ndarray:
    """Each row's leave-one-out error, as in HC3. A row that the fit passes through takes the common value."""
    passed = leverage > SATURATED
    return np.where(
        passed | np.isnan(sigma2), np.sqrt(sigma2), np.abs(resid) / np.where(passed, 1, 1 - leverage)
    )


def fit_anywhere(
    smoother: Smoother, Y: np.ndarray, noise: np.ndarray | None = None
) -> tuple[LocalFit, np.ndarray]:
    """Fit at new places, doubling the window wherever it cannot estimate the row. Say where it grew."""
    fit, window, n = smoother.fit(Y, noise), smoother.window, smoother.regression.places.n
    widened = np.isnan(fit.leverage)
    lacking, rank = np.flatnonzero(widened), window.sizes[0] if window.adaptive else smoother.neighbours
    while len(lacking) and window.stretch < 2:
        stretch, rank = 2.0 if rank >= n - 1 else 1.0, min(2 * rank + 2, n - 1)
        window = window._replace(sizes=np.array([rank], dtype=float), adaptive=True, stretch=stretch)
        at, rows = smoother.at[lacking], smoother.rows[lacking]
        wider = Smoother(smoother.regression, window, budget=smoother.budget, at=at, rows=rows).fit(Y, noise)
        for whole, part in zip(fit, wider, strict=True):
            whole[lacking] = part
        lacking = lacking[np.isnan(wider.leverage)]
    return fit, widened


@dataclass(eq=False)
class SingleWindow:
    """All local coefficients share one window. Nothing is fitted until it is asked for."""

    global_function: ClassVar[str] = "ols"
    problem: LocalDesign
    y: np.ndarray
    size: float
    curve: Curve | None = None
    robust: bool = False
    overruled: float | None = None  # the criterion's own choice, if that was not taken

    @classmethod
    def chosen(
        cls, problem: LocalDesign, y: np.ndarray, robust: bool = False, brief: bool = False
    ) -> "SingleWindow":
        return cls(problem, y, *choose(problem, y, refine=True, brief=brief), robust)

    def again(self, problem: LocalDesign, rows: np.ndarray) -> "SingleWindow":
        """The same kind of fit to some of the rows, whose ``problem`` this is, with a window of its own."""
        return SingleWindow.chosen(problem, self.y[rows], brief=True)

    def steadied(self) -> "SingleWindow":
        """This fit, or one at a wider window if this one follows single rows and fails in held-out blocks."""
        if self.curve is None:
            return self
        size, curve = steadied(self.problem, self.y, self.size, self.curve)
        return self if size == self.size else replace(self, size=size, curve=curve, overruled=self.size)

    @cached_property
    def smoother(self) -> Smoother:
        return self.problem.smoother(self.size)

    @cached_property
    def _fit(self) -> LocalFit:
        """The smooths of y and of each column of C."""
        return self.smoother.fit(np.c_[self.y, self.problem.C])

    def absorbed(self) -> list[int]:
        """The columns of C that the smooth part and the other columns reproduce."""
        C = self.problem.C
        if not C.shape[1]:
            return []
        left = C - self._fit.fitted[:, 1:]
        gone = np.linalg.norm(left, axis=0) <= 1e-7 * np.linalg.norm(C - C.mean(axis=0), axis=0)
        rest = np.flatnonzero(~gone)
        return sorted(
            [*np.flatnonzero(gone), *(rest[list(dependent_columns(left[:, rest]))] if len(rest) else ())]
        )

    def check(self, names: list[str]) -> None:
        if absorbed := self.absorbed():
            raise GeospecError(
                f"At this window the smooth part already holds {listing(names[j] for j in absorbed)}, so "
                "beta is not identified. Take that out of the formula, or give a wider window."
            ).coded("not-identified", terms=[names[j] for j in absorbed])

    @cached_property
    def _left(self) -> LeastSquares:
        return LeastSquares(self.problem.C - self._fit.fitted[:, 1:])

    @property
    def beta_leverage(self) -> np.ndarray:
        return self._left.leverage

    @cached_property
    def beta(self) -> np.ndarray:
        return (
            self._left.coefficients(self.y - self._fit.fitted[:, 0])
            if self.problem.C.shape[1]
            else np.zeros(0)
        )

    @cached_property
    def _basics(self) -> tuple[np.ndarray, float, float, float]:
        """Fitted values, df1, df2 and sigma². Each constant coefficient counts as one degree of freedom."""
        fit, q = self._fit, len(self.beta)
        fitted = fit.fitted @ np.r_[1, -self.beta] + self.problem.C @ self.beta
        df1, df2 = float(fit.leverage.sum() + q), float(fit.fitted_variance.sum() + q)
        return fitted, df1, df2, error_variance(self.y - fitted, df1, df2)

    def beta_covariance(self, robust: bool) -> np.ndarray:
        """Robinson's, or White's with residuals scaled up for the degrees of freedom spent."""
        fitted, df1, df2, sigma2 = self._basics
        if not len(self.beta):
            return np.zeros((0, 0))
        if not robust or np.isnan(sigma2):
            return sigma2 * self._left.inverse
        matrix = sandwich(self._left.Q * (self.y - fitted)[:, None], self._left.root)
        return matrix * len(fitted) / (len(fitted) - 2 * df1 + df2)

    def _through_beta(self, loadings: np.ndarray) -> np.ndarray:
        """The variance that beta adds to estimates with these loadings on it."""
        return ((loadings @ self.beta_covariance(self.robust)) * loadings).sum(axis=-1)

    @cached_property
    def _noise(self) -> np.ndarray | None:
        """Each error's deviation over sigma, if they may differ."""
        fitted, _, _, sigma2 = self._basics
        if not (self.robust and sigma2 > 0):
            return None
        return error_deviations(self.y - fitted, self._fit.leverage, sigma2) / np.sqrt(sigma2)

    @cached_property
    def estimates(self) -> Estimates:
        fit, n, (fitted, df1, df2, sigma2) = self._fit, self.problem.n, self._basics
        spread = fit if self._noise is None else self.smoother.fit(np.zeros((n, 0)), self._noise)
        k, q = fit.variances.shape[1], len(self.beta)
        local = sigma2 * spread.variances + self._through_beta(fit.coefficients[:, :, 1:])
        return Estimates(
            fitted=fitted,
            fitted_variance=sigma2 * spread.fitted_variance
            + self._through_beta(self.problem.C - fit.fitted[:, 1:]),
            coefficients=np.c_[fit.coefficients @ np.r_[1, -self.beta], np.tile(self.beta, (n, 1))],
            variances=np.c_[local, np.tile(np.diag(self.beta_covariance(self.robust)), (n, 1))],
            leverage=fit.leverage,
            df1=df1,
            df2=df2,
            sigma2=sigma2,
            tests=np.r_[np.full(k, (df1 - q) / k), np.ones(q)],
        )

    def predict(self, at: np.ndarray, rows: np.ndarray, C: np.ndarray, *, exact: bool = False) -> Prediction:
        partial = self.y - self.problem.C @ self.beta
        fit, widened = fit_anywhere(self.smoother.elsewhere(at, rows, exact), partial[:, None])
        return Prediction(fit.fitted[:, 0] + C @ self.beta, fit.leverage, widened)

    def variance(self, at: np.ndarray, rows: np.ndarray, C: np.ndarray) -> np.ndarray:
        fit, _ = fit_anywhere(self.smoother.elsewhere(at, rows), self.problem.C, self._noise)
        return self.estimates.sigma2 * fit.fitted_variance + self._through_beta(C - fit.fitted)

    def coefficients_at(self, at: np.ndarray, rows: np.ndarray) -> np.ndarray:
        partial = self.y - self.problem.C @ self.beta
        local = self.smoother.elsewhere(at, rows).coefficients(partial[:, None])[:, :, 0]
        return np.c_[local, np.tile(self.beta, (len(at), 1))]

    def _loadings(self, contrasts: np.ndarray, targets: Targets) -> tuple[np.ndarray, np.ndarray]:
        """The weights of the sums of contrasts on y, with beta held, and on beta."""
        smoother = self.smoother if targets is None else self.smoother.elsewhere(*targets)
        local, constant = np.split(contrasts, [self.problem.regression.k], axis=2)
        weights = smoother.transposed(local) if local.any() else np.zeros((local.shape[1], self.problem.n))
        return weights, constant.sum(axis=0) - weights @ self.problem.C

    def influence(self, contrasts: np.ndarray, targets: Targets = None) -> np.ndarray:
        """The weights (c, n) of the sums of contrasts on errors that have one variance."""
        weights, loadings = self._loadings(contrasts, targets)
        if not len(self.beta):
            return weights
        direct, regression = self._left.Q @ (loadings @ self._left.root).T, self.problem.regression
        rows = np.pad(regression.X, ((0, 0), (0, len(regression.monomials))))
        return weights + direct.T - self.smoother.transposed(direct[:, :, None] * rows[:, None])

    @property
    def even_resid(self) -> np.ndarray:
        """Residuals that have one variance if the model holds."""
        return self.y - self.estimates.fitted

    def contrast_covariance(self, contrasts: np.ndarray, targets: Targets = None) -> np.ndarray:
        """The covariance of c sums of ``contrasts`` (targets, c, coefficients) times the coefficients."""
        weights, loadings = self._loadings(contrasts, targets)
        weights = weights if self._noise is None else weights * self._noise
        return (
            self.estimates.sigma2 * weights @ weights.T
            + loadings @ self.beta_covariance(self.robust) @ loadings.T
        )

    def site_errors(self) -> np.ndarray:
        return self.smoother.site_errors(self.y - self.estimates.fitted)

    def residuals(self, Y: np.ndarray) -> np.ndarray:
        left = Y - self.smoother.fitted(Y)
        return self._left.residuals(left) if self.problem.C.shape[1] else left
