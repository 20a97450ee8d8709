"""Predictions for the sample, for a scenario or new places, and for rows that are held out."""

import warnings
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from geospec.core.design import Design, with_lags
from geospec.core.process import Process
from geospec.errors import GeospecError, GeospecWarning
from geospec.inputs.weights.matrix import Weights
from geospec.numerics.least_squares import LeastSquares
from geospec.numerics.rank import dependent_columns

if TYPE_CHECKING:
    from geospec.models.linear.results import ParametricResult

KINDS = ("reduced", "structural", "trend", "loo")


def in_sample(fit: "ParametricResult", kind: str) -> np.ndarray:
    y = fit.sample.y
    if kind == "structural":
        return y - fit._innovations
    if kind != "loo":
        return fit._trend if kind == "trend" else fit._reduced
    if fit._spatial_weights:
        return fit._process.leave_one_out(y, fit._trend)
    # Without dependence the neighbours tell nothing, and the row is left out of the estimate instead.
    free = 1 - LeastSquares(fit.design.X).leverage
    return y - fit._innovations / np.where(free > 1e-10, free, np.nan)


def for_new_data(fit: "ParametricResult", new_data: pd.DataFrame, kind: str) -> np.ndarray:
    """Changed places keep their errors. New places get their mean given the observed y."""
    sample, lags = fit.sample, fit.design.lags
    given_y = kind in ("structural", "loo") and bool(fit._spatial_weights)
    if not (lags or given_y or (fit.rho is not None and kind == "reduced")):
        return sample.design_matrix(new_data) @ fit.beta

    scenario = sample.scenario(new_data)
    weights = scenario.weights

    def mean(X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        trend = with_lags(X, weights, lags) @ fit.beta
        return trend, trend if fit.rho is None or kind == "trend" else weights.operator.solve(fit.rho, trend)

    process = _on_new_map(fit, new_data, weights, given_y)
    trend, values = mean(scenario.X)
    if given_y:
        before, reduced = mean(np.vstack([sample.X, scenario.X[sample.n :]]))
        new = np.arange(weights.n) >= sample.n
        y = process.fill(np.resize(sample.y, weights.n), before, new) + values - reduced
        values = process.leave_one_out(y, trend) if kind == "loo" else y - process.innovations(y, trend)
    return np.where(scenario.rows >= 0, values[scenario.rows], np.nan)


def for_block(fit: "ParametricResult", held_out: np.ndarray) -> np.ndarray:
    """Estimate on the other rows, then take the mean of the held-out y given theirs, on the whole map."""
    from geospec.models.linear.models import estimate

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", GeospecWarning)
        training, whole = fit.sample.take(~held_out), fit.design
        X = with_lags(training.X, training.weights, whole.lags) if whole.lags else training.X
        # A category that occurs only in the block has no coefficient: it counts as the reference level.
        kept = np.setdiff1d(np.arange(X.shape[1]), dependent_columns(X))
        design = Design(X[:, kept], tuple(whole.names[column] for column in kept))
        errors = tuple(
            training.weights if weights is fit.sample.weights else weights.subset(~held_out)
            for weights in fit.error_weights
        )
        trained = estimate(fit.name, training, design, fit.options, errors)

    process = replace(fit._process, lambdas=trained.lambdas)
    if trained.rho is not None:
        process = replace(process, rho=inside(trained.rho, fit.sample.weights))
    if len(trained.lambdas) == 1:
        process = replace(process, lambdas=(inside(trained.lambdas[0], fit.error_weights[0]),))
    return process.fill(fit.sample.y, whole.X[:, kept] @ trained.beta, held_out)[held_out]


def inside(value: float, weights: Weights) -> float:
    """Unstandardized weights allow more dependence on a part of the map than on the whole."""
    return value if weights.operator.admits(value) else 0.999 * weights.operator.bounds[int(value > 0)]


def _on_new_map(fit: "ParametricResult", new_data: pd.DataFrame, weights: Weights, errors: bool) -> Process:
    if weights.n == fit.nobs:
        return fit._process
    joined = []
    for own, order in zip(fit.error_weights, fit._error_orders, strict=True) if errors else ():
        second = fit.options.get("error_w") is not None
        joined.append(
            fit.sample.with_weights(own).scenario(new_data).weights if second else weights.order(order)
        )
    pairs = [(fit.rho, weights)] if fit.rho is not None else []
    pairs += [(fit.lambdas[0], joined[0])] if len(joined) == 1 else []
    for value, each in pairs:
        if not each.operator.admits(value):
            raise GeospecError(
                f"With the new places, the spatial estimate {value:.4g} lies outside the range that the "
                "weights allow. Add fewer places at a time, use row-standardized weights, or kind='trend'."
            )
    W = None if fit.rho is None else weights.sparse
    M = tuple(each.sparse for each in joined)
    return replace(fit._process, n=weights.n, W=W, M=M, lambdas=fit.lambdas[: len(M)])
