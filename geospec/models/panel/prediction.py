"""Predictions for new rows of a panel: other X in the fitted periods, their gaps, and further periods."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
import pandas as pd

from geospec.core.groups import Groups
from geospec.errors import GeospecError, counted, listing, warn
from geospec.inputs.panel.layout import Panel, period_label
from geospec.inputs.panel.region import PanelRegion, within_periods
from geospec.inputs.panel.table import codes_in
from geospec.inputs.weights.matrix import Weights
from geospec.models.panel.estimate import PanelEstimate, fixed_groups

Spread = Callable[[np.ndarray, Weights], np.ndarray]


def for_new_data(
    fit: PanelEstimate, new_data: pd.DataFrame, kind: str, spread: Spread | None = None
) -> np.ndarray:
    """``spread`` turns a trend into predictions, for a lag of y that is not the fit's own."""
    if kind == "loo" or (kind == "structural" and (fit.spatial_weights or spread)):
        raise GeospecError(
            f"kind={kind!r} applies only to a panel's own rows. For new data use kind='reduced' or 'trend'."
        ).coded("option-not-applicable", option="kind")
    if fit.rho is not None and kind != "trend":
        spread = partial(_reduced, fit.rho)
    panel, X = fit.panel, fit.sample.design_matrix(new_data)
    spills = bool(fit.design.lags or fit.design.islands) or spread is not None
    (unit, units), (period, periods) = (codes_in(new_data, known) for known in (panel.units, panel.periods))
    new = Panel(units, periods, unit, period)
    groups = [each.in_new_data(fit.sample, new_data) for each in _further_groups(fit)]
    usable = np.isfinite(X).all(axis=1) & _known(fit, new, spills)
    usable &= np.all([each.codes >= 0 for each in groups], axis=0)
    values, groups = np.full(len(X), np.nan), [each.take(usable) for each in groups]
    new = replace(new, unit=unit[usable], period=period[usable])
    if spills:
        values[usable] = _on_the_map(fit, new, X[usable], groups, spread)
    else:
        values[usable] = _trend(fit, new, groups, X[usable], None)
    return values


def _further_groups(fit: PanelEstimate) -> list[Groups]:
    """The regimes, and what is absorbed beside the panel's own effects."""
    design, own = fit.design, len(fixed_groups(fit.panel, fit.effects))
    return [*filter(None, [design.regimes]), *(design.absorbed.factors[own:] if design.absorbed else ())]


def _known(fit: PanelEstimate, new: Panel, spills: bool) -> np.ndarray:
    """The rows whose place and period the fit knows enough about."""
    panel, known = fit.panel, (new.unit >= 0) & (new.period >= 0)
    checks = [
        (spills or fit.effects in ("unit", "both"), new.unit, new.units, len(panel.units)),
        (fit.has_time_effects, new.period, new.periods, len(panel.periods)),
    ]
    reasons = [f"{' or '.join(panel.keys)} is missing"] * (not known.all())
    for needed, codes, labels, count in checks:
        if needed and len(labels) > count:
            known &= codes < count
            unseen = listing(map(period_label, labels[count:]), 4)
            reasons.append(f"the fit knows nothing of the {labels.name} {unseen}")
    if not known.any():
        raise GeospecError(
            f"No row of the new data can be predicted: {'; '.join(reasons)}. Fixed effects and neighbours "
            "are known only for the fitted places and periods."
        ).coded("no-rows")
    if reasons:
        note = (
            f"No prediction for {counted(int((~known).sum()), 'row')} of the new data: {'; '.join(reasons)}."
        )
        warn(note, "unpredicted-rows", rows=int((~known).sum()))
    return known


def _on_the_map(
    fit: PanelEstimate, new: Panel, X: np.ndarray, groups: list[Groups], spread: Spread | None
) -> np.ndarray:
    """The new rows take the place of fitted ones, or join them."""
    panel, sample = fit.panel, fit.sample
    cells = pd.Index(new.unit * len(new.periods) + new.period)
    if cells.has_duplicates:
        message = f"The new data repeats a {' and '.join(panel.keys)}. Predict one scenario at a time."
        raise GeospecError(message, "repeated-period")
    rows = pd.Index(panel.unit * len(new.periods) + panel.period).get_indexer(cells)
    added = int((rows < 0).sum())
    rows[rows < 0] = sample.n + np.arange(added)

    def merged(own: np.ndarray, given: np.ndarray) -> np.ndarray:
        whole = np.concatenate([own, np.zeros((added, *own.shape[1:]), own.dtype)])
        whole[rows] = given
        return whole

    grown = Panel(panel.units, new.periods, merged(panel.unit, new.unit), merged(panel.period, new.period))
    weights, places = sample.weights, cast(PanelRegion, sample.region).units.weights
    if added:
        weights = within_periods(places, grown, pd.RangeIndex(sample.n + added))
        _check_whole(grown, len(panel.periods))
    pairs = zip(_further_groups(fit), groups, strict=True)
    groups = [replace(own, codes=merged(own.codes, given.codes)) for own, given in pairs]
    values = _trend(fit, grown, groups, merged(sample.X, X), weights)
    return (values if spread is None else spread(values, weights))[rows]


def _reduced(rho: float, trend: np.ndarray, weights: Weights) -> np.ndarray:
    return weights.operator.solve(rho, trend)


def _check_whole(grown: Panel, fitted: int) -> None:
    sizes = np.bincount(grown.period, minlength=len(grown.periods))[fitted:]
    if len(short := np.flatnonzero((sizes > 0) & (sizes < len(grown.units)))):
        raise GeospecError(
            f"The new {grown.keys[1]} {period_label(grown.periods[fitted + short[0]])} has usable rows for "
            f"{sizes[short[0]]:,} of the {len(grown.units):,} places. Each prediction depends on the "
            "neighbours' X, so give a further period a row for every place."
        ).coded("incomplete-period")


def _trend(
    fit: PanelEstimate, rows: Panel, groups: list[Groups], X: np.ndarray, weights: Weights | None
) -> np.ndarray:
    design = fit.design
    first = design.regimes is not None
    design = design.with_groups([*groups[:first], *fixed_groups(rows, fit.effects), *groups[first:]])
    trend = fit.trend_of(replace(design, X=design.arranged(X) if weights is None else design.on(X, weights)))
    if fit.ratio is None:
        return trend
    return trend + np.pad(fit.random_effects, (0, len(rows.units) - len(fit.random_effects)))[rows.unit]
