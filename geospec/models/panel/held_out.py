"""Predictions for whole places from the other places. No y of a place that is held out is read.

With unit effects the level of such a place is unknown, so the prediction has two parts. The model gives its
changes around that level. The same kind of model, fitted to the other places' means, gives the level. With
nothing spatial that is Mundlak's (1978) regression.
"""

from dataclasses import dataclass, replace
from typing import Self, cast

import numpy as np

from geospec.core.design import Design, build_design
from geospec.core.grouped_design import absorbed_terms
from geospec.core.groups import Absorbed
from geospec.errors import GeospecError, listing, quietly
from geospec.inputs.panel.region import PanelRegion
from geospec.inputs.sample import Sample
from geospec.models.linear import islands
from geospec.models.linear.estimate import Equation, LinearFit
from geospec.models.linear.likelihood import fit_ml
from geospec.models.linear.ols import fit_ols
from geospec.models.linear.prediction import Estimator, for_block
from geospec.models.panel.estimate import PanelEstimate
from geospec.models.panel.estimators import estimate_panel
from geospec.numerics.rank import dependent_columns, varying


class _Plain:
    """An estimator with no costly standard errors to leave out."""

    def for_prediction(self) -> Self:
        return self


@dataclass(frozen=True)
class _OnPanel(_Plain):
    effects: str

    def estimate(self, equation: Equation) -> LinearFit:
        return estimate_panel(equation, self.effects, "none")


class _OnMeans(_Plain):
    def estimate(self, equation: Equation) -> LinearFit:
        return fit_ml(equation) if equation.spatial_weights else fit_ols(equation)


def left_out(fit: PanelEstimate) -> np.ndarray:
    """Each place from all the others, with only the spatial parameters kept."""
    if not fit.has_unit_effects:
        return islands.left_out(fit)
    return _of_changes(fit).left_out + islands.left_out(_of_means(fit))[fit.panel.unit]


def held_out(fit: PanelEstimate, rows: np.ndarray, model: Estimator) -> np.ndarray:
    """The places of this mask from a fit to the others."""
    panel = fit.panel
    shares = np.bincount(panel.unit, rows) / panel.lengths
    if len(split := panel.units[(shares > 0) & (shares < 1)]):
        raise GeospecError(
            f"A panel holds out whole places, and the mask has only some periods of {listing(split, 3)}. To "
            "predict periods, fit on the others and pass their rows to predict()."
        ).coded("split-places")
    estimator = (
        _OnPanel("time" if fit.has_time_effects else "none")
        if np.isfinite(fit.llf) and not fit.conditional
        else model
    )
    if not fit.has_unit_effects:
        return for_block(fit, rows, estimator)
    levels, places = np.empty(len(shares)), shares == 1
    levels[places] = for_block(_of_means(fit), places, _OnMeans())
    return for_block(_of_changes(fit), rows, estimator) + levels[panel.unit[rows]]


def _of_changes(fit: PanelEstimate) -> LinearFit:
    """The fit's spatial parameters, beside each row's distance from the mean of its place."""
    panel, design = fit.panel, fit.design
    others = design.absorbed.factors[1:] if design.absorbed else ()
    absorbed, weights = Absorbed(others) if others else None, design.case_weights
    X = _with_main_effects(fit)
    X = np.hstack([varying(panel.changes(X, weights), X), _coverage(fit)[panel.unit]])
    kept = Design(X, (), absorbed=absorbed, case_weights=weights).independent_columns()
    X = X[:, kept] if len(kept) or absorbed else np.ones((len(X), 1))
    sample = fit.sample.with_y(panel.changes(fit.sample.y, weights)).with_design(X, _names(X))
    design = Design(X, sample.names, absorbed=absorbed, case_weights=weights)
    return replace(fit, sample=sample, design=design, beta=np.zeros(X.shape[1]), ratio=None)


def _of_means(fit: PanelEstimate) -> LinearFit:
    """The same kind of model, fitted to the cross-section of the places' means."""
    panel, weights, units = fit.panel, fit.design.case_weights, cast(PanelRegion, fit.sample.region).units
    means = panel.means(X := _with_main_effects(fit), weights)
    X = np.column_stack([np.ones(len(means)), varying(means - means.mean(axis=0), X), _coverage(fit)])
    X = np.delete(X, dependent_columns(X), axis=1)[:, : max(len(X) // 3, 1)]
    W = units.weights if fit.spatial_weights else None
    sample = Sample.from_arrays(panel.means(fit.sample.y, weights), X, _names(X), W)
    design = build_design(sample, y_orders=(1,) * fit.lag)
    design = replace(design, case_weights=None if weights is None else np.bincount(panel.unit, weights))
    errors = (sample.weights,) if fit.error_weights else ()
    with quietly():
        try:
            return _OnMeans().estimate(Equation(sample, design, fit.lag, errors))
        except GeospecError:  # The means are all alike, or too few for a spatial parameter.
            return fit_ols(Equation(sample, design))


def _with_main_effects(fit: PanelEstimate) -> np.ndarray:
    return np.hstack([absorbed_terms(fit.design, fit.sample), fit.design.X])


def _coverage(fit: PanelEstimate) -> np.ndarray:
    """When each place was seen, since in an unbalanced panel its mean takes in those periods' effects."""
    panel = fit.panel
    if panel.balanced or not fit.has_time_effects:
        return np.empty((len(panel.units), 0))
    time = np.linspace(-1, 1, len(panel.periods))[panel.period]
    return panel.means(np.column_stack([time, time**2]), fit.design.case_weights)


def _names(X: np.ndarray) -> tuple[str, ...]:
    return tuple(f"column {at + 1}" for at in range(X.shape[1]))
