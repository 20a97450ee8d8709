"""Predictions for the sample, for a scenario or new places, and for rows that are held out."""

from dataclasses import replace
from typing import Protocol

import numpy as np
import pandas as pd

from geospec.core.design import Design, with_lags
from geospec.core.process import Process, inside
from geospec.errors import GeospecError, quietly
from geospec.inputs.weights.matrix import Weights
from geospec.models.linear.estimate import Equation, Estimate
from geospec.numerics.rank import dependent_columns


class Estimator(Protocol):
    def estimate(self, equation: Equation) -> Estimate: ...


def in_sample(fit: Estimate, kind: str) -> np.ndarray:
    if kind == "structural":
        return fit.sample.y - fit.innovations
    return fit.left_out if kind == "loo" else fit.trend if kind == "trend" else fit.reduced


def for_new_data(fit: Estimate, new_data: pd.DataFrame, kind: str) -> np.ndarray:
    """Changed places keep their errors. New places get their mean given the observed y."""
    sample, lags = fit.sample, fit.design.lags
    given_y = kind in ("structural", "loo") and bool(fit.spatial_weights)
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
        y, change = process.fill(np.resize(sample.y, weights.n), before, new), values - reduced
        if kind == "loo":
            values = np.concatenate([fit.left_out, y[new]]) + change
        else:
            values = y + change - process.innovations(y + change, trend)
    return np.where(scenario.rows >= 0, values[scenario.rows], np.nan)


def for_block(fit: Estimate, held_out: np.ndarray, model: Estimator) -> np.ndarray:
    """Estimate on the other rows, then take the mean of the held-out y given theirs, on the whole map."""
    with quietly():
        training, whole = fit.sample.take(~held_out), fit.design
        X = with_lags(training.X, training.weights, whole.lags) if whole.lags else training.X
        # A category that occurs only in the block has no coefficient: it counts as the reference level.
        kept = np.setdiff1d(np.arange(X.shape[1]), dependent_columns(X))
        design = Design(X[:, kept], tuple(whole.names[column] for column in kept))
        errors = tuple(
            training.weights if weights is fit.sample.weights else weights.subset(~held_out)
            for weights in fit.error_weights
        )
        trained = model.estimate(Equation(training, design, fit.lag, errors))

    process = replace(fit.process, lambdas=trained.lambdas)
    if trained.rho is not None:
        process = replace(process, rho=inside(trained.rho, fit.sample.weights))
    if len(trained.lambdas) == 1:
        process = replace(process, lambdas=(inside(trained.lambdas[0], fit.error_weights[0]),))
    return process.fill(fit.sample.y, whole.X[:, kept] @ trained.beta, held_out)[held_out]


def _on_new_map(fit: Estimate, new_data: pd.DataFrame, weights: Weights, errors: bool) -> Process:
    if weights.n == fit.sample.n:
        return fit.process
    joined = []
    for own, order in zip(fit.error_weights, fit.error_orders, strict=True) if errors else ():
        joined.append(
            fit.sample.with_weights(own).scenario(new_data).weights if fit.second else weights.order(order)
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
    return replace(fit.process, n=weights.n, W=W, M=M, lambdas=fit.lambdas[: len(M)])
