"""Marginal effects of a smoother, and how its constant coefficients depend on the window."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from geospec.core.result import EFFECTS, EFFECTS_WITH_ERRORS
from geospec.errors import GeospecError, counted, warn
from geospec.inputs.formula.contrasts import Contrasts
from geospec.models.local.estimate import Estimator, SingleWindow
from geospec.models.local.problem import Layout
from geospec.models.local.windows import read_sizes

_MOST_VALUES = 10_000_000  # in the contrasts of one pass


def effect_contrasts(layout: Layout, variable: str) -> np.ndarray:
    """The effect at each row as a combination of that row's coefficients."""
    sample, domain = layout.domain.sample, layout.domain
    smoothed = domain.source == "columns" and variable in domain.names
    slopes = (
        np.zeros_like(sample.X)
        if smoothed and variable not in sample.variables
        else sample.derivative(variable)
    )
    along = np.zeros((sample.n, len(domain.names)))
    if domain.source == "design":
        along = slopes[:, [sample.names.index(name) for name in domain.names]]
    elif smoothed:
        along[:, domain.names.index(variable)] = 1
    polynomial = np.zeros((sample.n, len(layout.monomials)))
    if layout.degree:
        polynomial[:, : along.shape[1]] = along
    elif along.any() and not slopes[:, layout.varying + layout.constant].any():
        raise GeospecError(
            f"This fit is locally constant in {variable!r}, so it has no slope in it. "
            "Put it in the formula of gs.cpar, or give degree=1."
        )
    return np.c_[
        np.zeros((sample.n, int(layout.intercept))),
        slopes[:, layout.varying],
        polynomial,
        slopes[:, layout.constant],
    ]


def marginal_effects(layout: Layout, estimator: Estimator, variable: str, average: bool) -> Any:
    sample, contrasts = layout.domain.sample, effect_contrasts(layout, variable)
    effect = combined(estimator, contrasts)
    if not average:
        return sample.frame(np.c_[effect, np.zeros(sample.n), effect], list(EFFECTS))
    return mean_effect(estimator, variable, effect, contrasts)


def level_moves(layout: Layout, variable: str) -> tuple[Contrasts, Iterator[list[np.ndarray]]] | None:
    """If the variable is a category: for each level, the moves to the reference and to that level.

    Each is a combination of every row's coefficients, like ``effect_contrasts``.
    """
    sample, domain = layout.domain.sample, layout.domain
    if domain.source == "columns" and variable in domain.names:
        return None
    if (contrasts := sample.contrasts(variable)) is None:
        return None
    if domain.source == "design":
        raise GeospecError(
            f"This fit smooths over the dummies of {variable!r}, so their slopes are no contrasts between "
            "its levels. Use gs.semiparametric or gs.cpar, with the other variables in by=."
        )

    def arranged(change: np.ndarray) -> np.ndarray:
        first, polynomial = (np.zeros((sample.n, int(k))) for k in (layout.intercept, len(layout.monomials)))
        return np.c_[first, change[:, layout.varying], polynomial, change[:, layout.constant]]

    return contrasts, ([arranged(X - sample.X) for X in pair] for pair in contrasts.pairs())


def combined(estimator: Estimator, contrasts: np.ndarray) -> np.ndarray:
    """Each row's combination of its coefficients. Those that it does not use may be unidentified."""
    return np.where(contrasts != 0, contrasts * estimator.estimates.coefficients, 0).sum(axis=1)


def mean_effect(estimator: Estimator, variable: str, effect: np.ndarray, contrasts: np.ndarray) -> pd.Series:
    """The mean of the rows' effects, whose derivatives in their coefficients are the ``contrasts``."""
    mean, shares = _averaged(variable, effect, contrasts)
    return _with_error(variable, mean, np.nan if np.isnan(mean) else estimator.contrast_variance(shares))


def mean_slopes(layout: Layout, fit: SingleWindow, variables: Sequence[str]) -> dict[str, pd.Series]:
    """The mean effects of variables that have slopes, with one pass over the windows for several errors."""
    found, step = {}, max(_MOST_VALUES // (len(fit.y) * len(layout.names)), 1)
    for some in (variables[start : start + step] for start in range(0, len(variables), step)):
        each = {variable: effect_contrasts(layout, variable) for variable in some}
        means, shares = zip(
            *(_averaged(name, combined(fit, own), own) for name, own in each.items()), strict=True
        )
        for name, mean, variance in zip(
            each, means, fit.contrast_variances(np.stack(shares, 1)), strict=True
        ):
            found[name] = _with_error(name, mean, np.nan if np.isnan(mean) else variance)
    return found


def _averaged(variable: str, effect: np.ndarray, contrasts: np.ndarray) -> tuple[float, np.ndarray]:
    """The mean of the effects that are identified, and its own contrasts."""
    known = np.isfinite(effect)
    if not known.all():
        lost = counted(int((~known).sum()), "row")
        warn(f"The effect of {variable!r} is not identified at {lost}, which the average leaves out.")
    shares = np.where(known[:, None], contrasts, 0) / max(known.sum(), 1)
    return effect[known].mean() if known.any() else np.nan, shares


def _with_error(variable: str, mean: float, variance: float) -> pd.Series:
    se = np.sqrt(variance)
    return pd.Series([mean, 0.0, mean, se, 0.0, se], list(EFFECTS_WITH_ERRORS), name=variable)


def beta_by_window(layout: Layout, fit: SingleWindow, windows: Any) -> pd.DataFrame:
    """By default eight windows across the range, and the one in use. NaN where beta is not identified."""
    problem, rule = fit.problem, layout.rule
    if windows is None:
        sizes = replace(problem, rule=replace(rule, sizes=None) if rule.fixed else rule).candidates()
        spaced = np.searchsorted(sizes, np.geomspace(sizes[0], sizes[-1], 8)).clip(0, len(sizes) - 1)
        sizes = np.union1d(sizes if len(sizes) <= 8 else sizes[spaced], [fit.size])
    else:
        sizes = np.array(read_sizes(rule.unit, windows, layout.domain))
    columns = [name + suffix for name in layout.constant_names for suffix in ("", "_se")]
    table = pd.DataFrame(np.nan, pd.Index(sizes, name="window"), [*columns, "df1"])
    for row, size in enumerate(sizes):
        other = SingleWindow(problem, fit.y, size, robust=fit.robust)
        if not other.absorbed():
            se = np.sqrt(np.diag(other.beta_covariance(fit.robust)))
            table.iloc[row] = np.r_[np.c_[other.beta, se].ravel(), other.estimates.df1]
    return table
