"""Predictions for the sample, for a scenario or new places, and for rows that are held out."""

from dataclasses import replace
from typing import Protocol

import numpy as np
import pandas as pd

from geospec.core.design import Design, with_lags
from geospec.core.grouped_design import absorbed_terms
from geospec.core.islands import indicators
from geospec.core.new_rows import NewRows
from geospec.core.process import Process, inside
from geospec.errors import GeospecError, as_given, either, quietly
from geospec.inputs.case_weights import checked_weights
from geospec.inputs.geometry.shapes import geometry_of
from geospec.inputs.sample import Sample
from geospec.inputs.scenario import Scenario
from geospec.inputs.weights.matrix import Weights
from geospec.models.linear.estimate import Equation, LinearFit
from geospec.models.linear.instruments import instrumented
from geospec.models.linear.islands import island_lags, left_out, unseen_islands


class Estimator(Protocol):
    def estimate(self, equation: Equation) -> LinearFit: ...

    def for_prediction(self) -> "Estimator": ...


def check_predictive(fit: LinearFit) -> None:
    if fit.endogenous:
        raise no_held_out()


def no_held_out() -> GeospecError:
    return GeospecError(
        f"A fit with {as_given('endog')} has no leave-one-out or held-out predictions, and cannot be "
        "compared by them. It gives up what an endogenous term says of the error in order to find its "
        "effect, so it predicts worse even when it is right. Judge it by its tests, and set fits side "
        f"by side with {either('gs.table', 'geospec fit')}."
    ).coded("no-held-out")


def in_sample(fit: LinearFit, kind: str) -> np.ndarray:
    if kind == "structural":
        return fit.sample.y - fit.innovations
    return left_out(fit) if kind == "loo" else fit.trend if kind == "trend" else fit.reduced


def for_new_data(
    fit: LinearFit, new_data: pd.DataFrame, kind: str, case_weights: str | None = None
) -> np.ndarray:
    """Changed places keep their errors. New places get their mean given the observed y."""
    sample, lags = fit.sample, fit.design.lags
    given_y = kind in ("structural", "loo") and bool(fit.spatial_weights)
    # The trend of rows without a place is that of the mainland.
    placed = fit.design.islands and (geometry_of(new_data) is not None or new_data.index.equals(sample.index))
    rows = NewRows(sample, fit.design, new_data)
    if not (lags or given_y or placed or (fit.rho is not None and kind == "reduced")):
        return np.where(rows.usable, fit.trend_of(rows.alone()), np.nan)
    scenario, weights = rows.scenario, rows.scenario.weights

    def mean(changed: bool) -> tuple[np.ndarray, np.ndarray]:
        trend = fit.trend_of(there := rows.on_map(changed))
        if weights is not sample.weights:
            trend += unseen_islands(
                island_lags(fit, sample.weights), fit.design, island_lags(fit, weights), there
            )
        return trend, trend if fit.rho is None or kind == "trend" else weights.operator.solve(fit.rho, trend)

    process = _on_new_map(fit, new_data, weights, given_y)
    trend, values = mean(changed=True)
    if given_y:
        if case_weights is not None and process.root is not None and weights.n > sample.n:
            process = replace(
                process, root=_grown_root(process.root, sample.column(case_weights, new_data), scenario)
            )
        before, reduced = mean(changed=False)
        new = np.arange(weights.n) >= sample.n
        y, change = process.fill(np.resize(sample.y, weights.n), before, new), values - reduced
        if kind == "loo":
            values = np.concatenate([left_out(fit), y[new]]) + change
        else:
            values = y + change - process.innovations(y + change, trend)
    return np.where(scenario.rows >= 0, values[scenario.rows], np.nan)


def _grown_root(root: np.ndarray, given: pd.Series, scenario: Scenario) -> np.ndarray:
    """A new place without a case weight counts as little as any."""
    new, grown = scenario.rows >= len(root), np.resize(root, scenario.weights.n)
    own = np.sqrt(checked_weights(given[new]))
    grown[scenario.rows[new]] = np.where(own > 0, own, root.min())
    return grown


def for_block(fit: LinearFit, held_out: np.ndarray, model: Estimator) -> np.ndarray:
    """Estimate on the other rows, then take the mean of the held-out y given theirs, on the whole map."""
    with quietly():
        training, whole = fit.sample.take(~held_out), fit.design.in_seen_regimes(fit.sample, ~held_out)
        X = _training_columns(fit, training, held_out)
        # A category that occurs only in the block has no coefficient: it counts as the reference level.
        # An absorbed one has the mean effect of groups like it.
        k, extra = len(whole.names), X.shape[1] - len(whole.names)
        own = whole.take(~held_out)
        design = Design(
            X, (*whole.names, *["cut off"] * extra), absorbed=own.absorbed, case_weights=own.case_weights
        )
        priority = np.r_[0, k : k + extra, 1:k]
        kept = np.sort(priority[design.with_columns(priority).independent_columns()])
        design = design.with_columns(kept)
        errors = tuple(
            training.weights if weights is fit.sample.weights else weights.subset(~held_out)
            for weights in fit.error_weights
        )
        instruments = instrumented(Equation(training, own, fit.lag)).instruments
        trained = model.for_prediction().estimate(
            Equation(training, design, fit.lag, errors, instruments=instruments)
        )

    process = replace(fit.process, lambdas=trained.lambdas)
    if trained.rho is not None:
        process = replace(process, rho=inside(trained.rho, fit.sample.weights))
    if len(trained.lambdas) == 1:
        process = replace(process, lambdas=(inside(trained.lambdas[0], fit.error_weights[0]),))
    everywhere = replace(whole, X=np.pad(whole.X, [(0, 0), (0, extra)])[:, kept])
    trend = trained.trend_of(everywhere)
    if whole.absorbed:
        trend += whole.absorbed.beyond_mean(
            trained.fixed_effects, absorbed_terms(whole, fit.sample), ~held_out
        )
    if whole.orders(fit.lag):
        beta = np.zeros(k + extra)
        beta[kept] = trained.beta
        lags = island_lags(replace(trained, design=whole.take(~held_out), beta=beta), fit.sample.weights)
        trend += unseen_islands(lags[~held_out], design, lags, everywhere)
    return process.fill(fit.sample.y, trend, held_out)[held_out]


def _training_columns(fit: LinearFit, training: Sample, held_out: np.ndarray) -> np.ndarray:
    """The fit's columns among the training rows, then indicators of the islands that the cut has made.

    Those rows have neighbours on the whole map, so their lag is not zero under any convention.
    """
    design, orders = fit.design, fit.design.orders(fit.lag)
    if not orders:
        return design.X[~held_out]
    weights = fit.sample.weights
    columns = [
        design.take(~held_out).arranged(with_lags(training.X, training.weights, design.lags)),
        indicators(weights, design.islands)[~held_out],
    ]
    if weights.standardized and design.least_squares().spans(design.weighted(np.ones(weights.n))):
        cut_off = indicators(training.weights, orders) - indicators(weights, orders)[~held_out]
        columns.append(cut_off[:, cut_off.any(axis=0)])
    return np.hstack(columns)


def _on_new_map(fit: LinearFit, new_data: pd.DataFrame, weights: Weights, errors: bool) -> Process:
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
            ).coded("outside-range", estimate=value)
    W = None if fit.rho is None else weights.sparse
    M = tuple(each.sparse for each in joined)
    return replace(fit.process, n=weights.n, W=W, M=M, lambdas=fit.lambdas[: len(M)])
