"""Predictions for the sample, for a scenario or new places, and for rows that are held out."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from geospec.core.design import Design
from geospec.core.groups import Absorbed
from geospec.core.new_rows import NewRows
from geospec.core.process import Process, inside
from geospec.errors import GeospecError
from geospec.inputs.case_weights import grown_weights
from geospec.inputs.geometry.shapes import geometry_of
from geospec.inputs.sample import Sample
from geospec.inputs.scenario import Scenario
from geospec.inputs.weights.matrix import Weights
from geospec.models.svc.estimate import Fitted
from geospec.models.svc.parts import ISLANDS, Map
from geospec.models.svc.posterior import Posterior
from geospec.numerics.leave_out import group_errors, single_errors

COLUMNS_AT_ONCE = 64


def process_on(model: Posterior, weights: Weights) -> Process:
    fit, W = model.fit, weights.sparse
    rho, lam = (inside(value, weights) if value else 0.0 for value in (fit.rho, fit.lam))
    return Process(
        weights.n, W if rho else None, rho, (W,) * bool(lam), (lam,) * bool(lam), conditional=False
    )


def reduced(process: Process, weights: Weights, trend: np.ndarray) -> np.ndarray:
    return weights.operator.solve(process.rho, trend) if process.rho else trend


def left_out(model: Posterior, sample: Sample) -> np.ndarray:
    """The mean of each y given the rows at other places, on which alone the coefficients are estimated."""
    fit, process = model.fit, process_on(model, sample.weights)
    root = sparse.diags_array(np.sqrt(fit.model.problem.products.weights))
    C = root @ process.B @ process.A
    score = C.T @ (root @ fit.residuals()) * model.response.unit
    starts = range(0, len(fit.root), COLUMNS_AT_ONCE)

    def columns_of_H(start: int) -> np.ndarray:
        R = fit.root[:, start : start + COLUMNS_AT_ONCE]
        parts = (block.times(R[at]) for block, at in fit.model.columns.items() if R[at].any())
        mean = sum(parts, np.zeros((sample.n, R.shape[1])))
        return C.T @ (root @ process.filter_errors(mean))

    if sample.sites is not None:
        return sample.y - group_errors(C.T @ C, np.hstack([*map(columns_of_H, starts)]), score, sample.sites)
    lengths = np.sqrt(sum(np.square(columns_of_H(start)).sum(axis=1, keepdims=True) for start in starts))
    return sample.y - single_errors(C.power(2).sum(axis=0), lengths, score)


def for_block(
    trained: Posterior,
    sample: Sample,
    held_out: np.ndarray,
    root: np.ndarray | None,
    absorbed: Absorbed | None,
) -> np.ndarray:
    """The mean of the held-out y given the others, on the whole map, under a fit to those others."""
    points = sample.places.cartesian if trained.has_fields else None
    trend = trained.mean(Map(sample.X, points, sample.weights.sparse, absorbed=absorbed), held_out)
    return replace(process_on(trained, sample.weights), root=root).fill(sample.y, trend, held_out)[held_out]


def for_new_data(fitted: Fitted, sample: Sample, new_data: pd.DataFrame, kind: str) -> np.ndarray:
    """Changed places keep their errors and their trend. New places get their mean given the observed y."""
    model = fitted.posterior
    given_y = kind in ("structural", "loo") and model.fit.model.dependence != "none"
    joined = (
        given_y or bool(model.lagged) or ISLANDS in model.parts or (model.fit.model.lag and kind == "reduced")
    )
    if joined or (model.has_fields and geometry_of(new_data) is None):
        return _on_joined_map(fitted, sample, new_data, kind, given_y)
    if model.trend_slopes.any():  # It matters which rows are known places, if that can be told.
        with suppress(GeospecError):
            return _on_joined_map(fitted, sample, new_data, kind, given_y)
    rows = _new_rows(model, sample, new_data)
    X, absorbed = (alone := rows.alone()).X, alone.absorbed
    points = sample.places.locate(new_data).cartesian if model.has_fields else None
    usable = rows.usable & np.isfinite(X if points is None else np.hstack([X, points])).all(axis=1)
    predicted = np.full(len(X), np.nan)
    points, absorbed = None if points is None else points[usable], absorbed and absorbed.take(usable)
    predicted[usable] = model.mean(Map(X[usable], points, None, absorbed=absorbed))
    return predicted


def _new_rows(model: Posterior, sample: Sample, new_data: pd.DataFrame) -> NewRows:
    return NewRows(sample, Design(sample.X, sample.names, absorbed=model.columns.map.absorbed), new_data)


def joined_means(
    model: Posterior, sample: Sample, new_data: pd.DataFrame
) -> tuple[Scenario, np.ndarray, np.ndarray]:
    """The map that new data change or join, and the mean on it before and after the changes."""
    rows, points = _new_rows(model, sample, new_data), model.columns.map.points
    scenario = rows.scenario
    added, W = np.flatnonzero(scenario.rows >= sample.n), scenario.weights.sparse
    if model.has_fields and points is not None and len(added):
        points = np.vstack([points, sample.places.locate(new_data.iloc[added]).cartesian])
    before, after = rows.on_map(changed=False), rows.on_map(changed=True)
    unchanged = model.mean(Map(before.X, points, W, absorbed=before.absorbed))
    return scenario, unchanged, model.mean(Map(after.X, points, W, before.X, after.absorbed))


def _on_joined_map(
    fitted: Fitted, sample: Sample, new_data: pd.DataFrame, kind: str, given_y: bool
) -> np.ndarray:
    model = fitted.posterior
    scenario, unchanged, trend = joined_means(model, sample, new_data)
    weights, added = scenario.weights, np.flatnonzero(scenario.rows >= sample.n)
    process = process_on(model, weights)
    values = trend if kind == "trend" else reduced(process, weights, trend)
    if given_y:
        if (own := fitted.case_weights) is not None and len(added):
            given = grown_weights(own.given, sample.column(own.name, new_data), scenario.rows, weights.n)
            process = replace(process, root=fitted.roots(given))
        new = np.arange(weights.n) >= sample.n
        y = process.fill(np.resize(sample.y, weights.n), unchanged, new)
        change = values - reduced(process, weights, unchanged)
        if kind == "loo":
            values = np.concatenate([left_out(model, sample), y[new]]) + change
        else:
            values = y + change - process.innovations(y + change, trend)
    return np.where(scenario.rows >= 0, values[scenario.rows], np.nan)
