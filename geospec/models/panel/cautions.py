"""What the reader of a panel fit would wrongly believe without a warning."""

import numpy as np
from scipy import special

from geospec.core.clusters import informative_rows
from geospec.errors import Message, advice, counted, keyword, listing, quietly, warn
from geospec.models.panel.covariance import clustered
from geospec.models.panel.diagnostics import serial_correlation, time_effects_left
from geospec.models.panel.estimate import PanelEstimate

MATTERS = 1.15  # errors too small by this factor take a 95% interval's coverage to 91%
_LEVEL, _TIME_LEVEL = 0.01, 1e-4
_MANY_PLACES = 500  # the bias from dummies for the periods falls as one over the number of places
_SAME = 1 - 1e-8  # a correlation that only a copy has, with room for rounding


def cautions(fit: PanelEstimate) -> tuple[str, ...]:
    if not fit.sigma2 > 1e-24 * np.mean(fit.design.weighted(fit.sample.y) ** 2):
        return ()
    checks = (_earlier_outcome, _understated_errors, common_shocks, _no_effects, _cut_off)
    return tuple(warn(message) for check in checks for message in check(fit))


def _earlier_outcome(fit: PanelEstimate) -> list[str]:
    """Find a term that is the last period's y, or the level that y is the growth from (Nickell 1981)."""
    (now, before), X, y = fit.panel.steps, fit.sample.X, fit.sample.y
    if not fit.has_unit_effects or len(now) < 10 or np.ptp(y[before]) == 0:
        return []
    columns, earlier = np.hstack([X[now], X[now] - X[before]]), y[before] - y[before].mean()
    columns -= columns.mean(axis=0)
    alike = np.abs(earlier @ columns) > _SAME * np.linalg.norm(earlier) * np.linalg.norm(columns, axis=0)
    for column in np.flatnonzero(alike)[:1] % X.shape[1]:
        if not fit.endogenous:
            note = (
                f"{fit.sample.names[column]!r} holds the outcome of the period before. Beside the places' "
                "effects that biases every estimate, and more so the fewer the periods (Nickell's bias). "
                f"Dynamic panels are not corrected: remove the term, or use {keyword('effects', 'time')}."
            )
            return [Message(note, "dynamic-panel", term=fit.sample.names[column])]
    return []


def _understated_errors(fit: PanelEstimate) -> list[str]:
    """Set the classical errors against those clustered by place (Bertrand, Duflo and Mullainathan 2004)."""
    panel = fit.panel
    followed = len(np.unique(panel.unit[informative_rows(fit.design)]))
    if fit.covariance.robust or np.isnan(fit.cov).any() or followed < 2:
        return []
    with quietly():
        robust = np.asarray(clustered(fit).matrix)
    names = np.array([*fit.design.names, *["rho"] * fit.lag, *["lambda"] * len(fit.lambdas)])
    factors = np.sqrt(np.nan_to_num(robust.diagonal()) / fit.cov.diagonal()) * (names != "Intercept")
    serial, df = serial_correlation(fit), followed - 1
    persists = serial.pvalue < _LEVEL
    by_chance = np.sqrt(special.chdtri(df, _LEVEL / 5 / len(names)) / df)
    if not (too_small := factors > (MATTERS if persists else max(MATTERS, by_chance))).any():
        return []
    cause = "are correlated over time" if persists else "differ in variance or are correlated over time"
    remedy = advice(" Give {}.", cluster=panel.keys[0])
    note = (
        f"The errors of a place {cause}, so the standard errors and p-values of "
        f"{listing(names[too_small].tolist())} are too small: clustered by place, the standard errors are up "
        f"to {factors.max():.1f} times as large.{remedy} Among the tests, trust only those that are "
        "clustered."
    )
    return [Message(note, "unclustered-panel", terms=names[too_small].tolist(), factor=factors.max())]


def common_shocks(fit: PanelEstimate) -> list[str]:
    if not fit.spatial_weights or fit.has_time_effects:
        return []
    time, name, test = fit.panel.keys[1], "rho" if fit.lag else "lambda", time_effects_left(fit)
    effects = {"unit": "both", "none": "time"}.get(fit.effects)
    remedy = keyword("effects", effects) if effects else f"C({time}) in the formula"
    if (
        test.df == 0
        and fit.ratio is None
        and len(fit.panel.periods) > 2
        and len(fit.panel.units) < _MANY_PLACES
    ):
        message = f"Dummies for each {time} bias {name} downwards. {remedy} in their place is free of that."
        return [Message(message, "period-dummies")]
    if not test.pvalue < _TIME_LEVEL:
        return []
    note = (
        f"All places share shocks in the same {time}, and without time effects those pass for spatial "
        f"dependence, so {name} may be too high. Compare with {remedy}."
    )
    return [Message(note, "common-shocks", parameter=name)]


def _no_effects(fit: PanelEstimate) -> list[str]:
    note = "The variance of the random effects is estimated as zero, so this is the fit without effects."
    return [Message(note, "no-random-variance")] if fit.ratio == 0 else []


def _cut_off(fit: PanelEstimate) -> list[str]:
    """Rows whose place has neighbours, none of which was seen in that period."""
    panel = fit.panel
    if panel.balanced or not (fit.spatial_weights or fit.design.lags):
        return []
    alone = fit.sample.weights.islands
    alone = alone & (np.bincount(panel.unit, ~alone) > 0)[panel.unit]
    treatment = "an intercept of their own for the missing lag" if fit.design.islands else "a lag of zero"
    note = (
        f"In {counted(int(alone.sum()), 'row')} no neighbour has a row in the same {panel.keys[1]} "
        f"({listing(panel.units[np.unique(panel.unit[alone])], 4)}). Such rows get {treatment}."
    )
    return [Message(note, "no-neighbour-in-period", rows=int(alone.sum()))] if alone.any() else []
