"""Predictions for the sample, for a scenario or new places, and for rows that are held out."""

from dataclasses import replace
from typing import Protocol

import numpy as np
import pandas as pd

from geospec.core.design import Design, with_lags
from geospec.core.islands import indicators
from geospec.core.process import Process, inside
from geospec.errors import GeospecError, quietly
from geospec.inputs.geometry.shapes import geometry_of
from geospec.inputs.sample import Sample
from geospec.inputs.weights.matrix import Weights
from geospec.models.linear.estimate import Equation, Estimate
from geospec.models.linear.islands import island_lags, left_out, unseen_islands
from geospec.numerics.least_squares import LeastSquares
from geospec.numerics.rank import dependent_columns


class Estimator(Protocol):
    def estimate(self, equation: Equation) -> Estimate: ...


def in_sample(fit: Estimate, kind: str) -> np.ndarray:
    if kind == "structural":
        return fit.sample.y - fit.innovations
    return left_out(fit) if kind == "loo" else fit.trend if kind == "trend" else fit.reduced


def for_new_data(fit: Estimate, new_data: pd.DataFrame, kind: str) -> np.ndarray:
    """Changed places keep their errors. New places get their mean given the observed y."""
    sample, lags = fit.sample, fit.design.lags
    given_y = kind in ("structural", "loo") and bool(fit.spatial_weights)
    # The trend of rows without a place is that of the mainland.
    placed = fit.design.islands and (geometry_of(new_data) is not None or new_data.index.equals(sample.index))
    if not (lags or given_y or placed or (fit.rho is not None and kind == "reduced")):
        return sample.design_matrix(new_data) @ fit.beta[: sample.k]

    scenario = sample.scenario(new_data)
    weights = scenario.weights

    def mean(X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        X = fit.design.on(X, weights)
        trend = X @ fit.beta
        if weights is not sample.weights:
            trend += unseen_islands(
                island_lags(fit, sample.weights), fit.design.X, island_lags(fit, weights), X
            )
        return trend, trend if fit.rho is None or kind == "trend" else weights.operator.solve(fit.rho, trend)

    process = _on_new_map(fit, new_data, weights, given_y)
    trend, values = mean(scenario.X)
    if given_y:
        before, reduced = mean(np.vstack([sample.X, scenario.X[sample.n :]]))
        new = np.arange(weights.n) >= sample.n
        y, change = process.fill(np.resize(sample.y, weights.n), before, new), values - reduced
        if kind == "loo":
            values = np.concatenate([left_out(fit), y[new]]) + change
        else:
            values = y + change - process.innovations(y + change, trend)
    return np.where(scenario.rows >= 0, values[scenario.rows], np.nan)


def for_block(fit: Estimate, held_out: np.ndarray, model: Estimator) -> np.ndarray:
    """Estimate on the other rows, then take the mean of the held-out y given theirs, on the whole map."""
    with quietly():
        training, whole = fit.sample.take(~held_out), fit.design
        X = _training_columns(fit, training, held_out)
        # A category that occurs only in the block has no coefficient: it counts as the reference level.
        k, extra = len(whole.names), X.shape[1] - len(whole.names)
        priority = np.r_[0, k : k + extra, 1:k]
        kept = np.sort(np.delete(priority, dependent_columns(X[:, priority])))
        design = Design(X[:, kept], tuple((*whole.names, *["cut off"] * extra)[column] for column in kept))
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
    everywhere = np.pad(whole.X, [(0, 0), (0, extra)])[:, kept]
    trend = everywhere @ trained.beta
    if whole.orders(fit.lag):
        beta = np.zeros(k + extra)
        beta[kept] = trained.beta
        lags = island_lags(replace(trained, design=whole, beta=beta), fit.sample.weights)
        trend += unseen_islands(lags[~held_out], design.X, lags, everywhere)
    return process.fill(fit.sample.y, trend, held_out)[held_out]


def _training_columns(fit: Estimate, training: Sample, held_out: np.ndarray) -> np.ndarray:
    """The fit's columns among the training rows, then indicators of the islands that the cut has made.

    Those rows have neighbours on the whole map, so their lag is not zero under any convention.
    """
    design, orders = fit.design, fit.design.orders(fit.lag)
    if not orders:
        return training.X
    weights = fit.sample.weights
    columns = [
        with_lags(training.X, training.weights, design.lags),
        indicators(weights, design.islands)[~held_out],
    ]
    if weights.standardized and LeastSquares(design.X).spans(np.ones(weights.n)):
        cut_off = indicators(training.weights, orders) - indicators(weights, orders)[~held_out]
        columns.append(cut_off[:, cut_off.any(axis=0)])
    return np.hstack(columns)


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
