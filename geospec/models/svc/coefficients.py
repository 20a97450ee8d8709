"""Coefficients for each row and their averages, with their errors."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import pandas as pd

from geospec.core.inference import wald_table
from geospec.inputs.sample import Sample
from geospec.models.svc.effects import Reading, with_rivals
from geospec.models.svc.estimate import Fitted
from geospec.models.svc.parts import TREND, Part
from geospec.models.svc.posterior import Posterior
from geospec.numerics.mixed.products import ROWS_AT_ONCE


class Coefficients:
    """Each row's X times its ``values`` is its mean, but for the lags. The intercept takes what is left."""

    def __init__(self, fitted: Fitted, sample: Sample) -> None:
        self.fitted, self.model, self.sample = fitted, fitted.posterior, sample
        self._intercept_varies = sample.has_intercept and (
            self.model.columns.map.absorbed is not None
            or any(part.kind != "lagged" for part in self.model.parts)
        )

    @cached_property
    def values(self) -> np.ndarray:
        values = np.column_stack([self.model.slopes(column) for column in range(self.sample.k)])
        if self._intercept_varies:
            values[:, 0] = intercepts(self.model, values[:, 1:])
        return values

    @cached_property
    def averages(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean of each coefficient, and its error."""
        return with_rivals(self.fitted, lambda model: mean_slopes(model, self.sample.has_intercept))

    @cached_property
    def errors(self) -> np.ndarray:
        errors = np.tile(self.averages[1], (self.sample.n, 1))
        for column in range(self.sample.k):
            if self.model.bends(column):
                errors[:, column] = slope_errors(self.model, column, errors[0, column])
        if self._intercept_varies:
            errors[:, 0] = intercept_errors(self.model, errors[0, 0])
        return errors

    def combinations(self, R: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """R times the estimates of ``table``, and their covariance.

        As there, errors allow for the choice of parts unless they are of parts that were chosen.
        """
        model, k, intercept = self.model, self.sample.k, self.sample.has_intercept
        loadings, back = mean_loadings(model, intercept)
        spread = np.vstack([loadings - back, *map(model.theta, model.lagged)]) @ model.spread[:-1]
        if model.fit.model.lag:
            spread = np.vstack([spread, model.spread[-1]])
        elif model.fit.model.error:
            own = model.fit.parameter_spread[-1]
            spread = np.vstack([spread, np.pad(own, (spread.shape[1] - len(own), 0))])
        spread = R @ spread
        errors = with_rivals(self.fitted, lambda rival: mean_slopes(rival, intercept, R[:, :k]))[1]
        spread *= np.where(R[:, k:].any(axis=1), 1.0, errors / np.linalg.norm(spread, axis=1))[:, None]
        return R @ self.table()["estimate"].to_numpy(), spread @ spread.T

    def table(self) -> pd.DataFrame:
        model, fit, names = self.model, self.model.fit, self.sample.names
        further = {
            f"W_{names[j]}": (model.theta(j) @ model.coefficients, float(model.error(model.theta(j))))
            for j in model.lagged
        }
        if fit.model.dependence != "none":
            error = float(np.linalg.norm(fit.parameter_spread[-1]))
            further["rho" if fit.model.lag else "lambda"] = fit.rho + fit.lam, error
        # A term of the user's that is called "rho" or "W_x" gives way to the model's own parameter.
        labels = [f"`{name}`" if name in further else name for name in names]
        table = pd.DataFrame([*zip(*self.averages, strict=True), *further.values()], [*labels, *further])
        quartiles = np.where(
            np.ptp(self.values, axis=0) > 0, np.quantile(self.values, [0.25, 0.75], axis=0), np.nan
        )
        lower, upper = (pd.Series(one, labels) for one in quartiles)
        return wald_table(table[0], table[1], None).assign(lower_quartile=lower, upper_quartile=upper)


def mean_loadings(model: Posterior, intercept: bool) -> tuple[np.ndarray, np.ndarray]:
    """Those of the average coefficient of each column of X, and of its part that may be the trend's."""
    k, n = len(model.trend_slopes), model.columns.n
    loadings = np.array([model.summed_slope(column, np.full(n, 1 / n)) for column in range(k)])
    back = model.confounded.copy()
    if intercept:
        loadings[0], back[0] = mean_intercept(model), -model.columns.centres @ back
    return loadings, back


def mean_slopes(model: Posterior, intercept: bool, R: np.ndarray | None = None) -> Reading:
    """The average coefficients, or R times them."""
    loadings, back = (part if R is None else R @ part for part in mean_loadings(model, intercept))
    return Reading(loadings @ model.coefficients, back @ model.coefficients, model.error(loadings - back))


def intercepts(model: Posterior, slopes: np.ndarray) -> np.ndarray:
    """What is left of the mean beside WX and the local slopes of every column but the first."""
    columns, b = model.columns, model.coefficients
    lags = sum(columns[part].times(b[model.where(part)]) for part in model.parts if part.kind == "lagged")
    return model.trend - lags - np.einsum("ij,ij->i", columns.map.X[:, 1:], slopes)


def mean_intercept(model: Posterior) -> np.ndarray:
    """The loadings of the average intercept."""
    columns, shares = model.columns, np.full(model.columns.n, 1 / model.columns.n)
    loadings = np.zeros(len(model.coefficients))
    loadings[model.where()] = columns.centres @ columns.to_beta
    for part in model.parts:
        if part.kind != "lagged":
            loadings[model.where(part)] = columns[part].summed(shares)
    return loadings - sum(model.summed_slope(j, x * shares) for j, x in enumerate(columns.map.X.T) if j)


def intercept_errors(model: Posterior, of_average: float) -> np.ndarray:
    columns = model.columns

    def loadings(rows: slice) -> np.ndarray:
        L = -columns.map.X[rows] @ model.trend_slopes
        L[:, model.where()] = columns.to_beta[0] + columns.group_loadings(rows)
        for part in model.parts:
            if part.kind != "lagged":
                L[:, model.where(part)] += columns[part].rows(rows)
            if part.kind in ("varies", "curve"):
                x = columns.map.X[rows, part.column, None]
                L[:, model.where(part)] -= columns.slopes(part, rows) * x / columns.spreads[part.column]
        return L

    further = max(of_average**2 - float(model.error(mean_intercept(model))) ** 2, 0.0)
    return np.sqrt(_variances(model, loadings) + further + _too_fine(model, TREND))


def slope_errors(model: Posterior, column: int, of_average: float) -> np.ndarray:
    """The errors of a column's local slopes, given that of their average with the rivals allowed for."""
    columns, spread = model.columns, model.columns.spreads[column]
    average = model.summed_slope(column, np.full(columns.n, 1 / columns.n))

    def loadings(rows: slice) -> np.ndarray:
        L = np.tile(average, (len(columns.map.X[rows]), 1))
        for part in model.bends(column):
            L[:, model.where(part)] = columns.slopes(part, rows) / spread
        return L

    further = max(of_average**2 - float(model.error(average)) ** 2, 0.0)
    return np.sqrt(
        _variances(model, loadings) + further + _too_fine(model, Part("varies", column)) / spread**2
    )


def _too_fine(model: Posterior, part: Part) -> float:
    """The variance of a field at scales finer than its basis, if its spectrum goes on as 1 / rank²."""
    if part not in model.parts:
        return 0.0
    block, fit = model.columns[part], model.fit
    last = slice(-max(block.width // 8, 1), None)
    least = fit.scale[model.where(part)][3:].min(initial=fit.scale[model.where(part)][-1])
    return float(
        least**2 * np.mean(block.basis[:, last] ** 2) * block.width * fit.sigma2 * model.response.unit**2
    )


def _variances(model: Posterior, loadings: Callable[[slice], np.ndarray]) -> np.ndarray:
    variances, covariance = np.empty(model.columns.n), model.spread[:-1] @ model.spread[:-1].T
    for start in range(0, len(variances), ROWS_AT_ONCE):
        rows = slice(start, start + ROWS_AT_ONCE)
        L = loadings(rows)
        used = np.flatnonzero(L.any(axis=0))
        variances[rows] = np.einsum("ij,ij->i", L[:, used] @ covariance[np.ix_(used, used)], L[:, used])
    return variances.clip(0)
