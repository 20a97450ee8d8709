"""The criterion curve, and curves over one variable."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from geospec.core.inference import critical_value
from geospec.core.result import Result
from geospec.display import plots
from geospec.errors import GeospecError, check_choice, check_level
from geospec.models.local.estimate import SingleWindow
from geospec.models.local.problem import Layout

_LABELS = {"gcv": "GCV", "cv": "Leave-one-out MSE", "aicc": "AICc", "block": "MSE in held-out blocks"}
_MOST_POINTS = 5000


class Scale(NamedTuple):
    """How the level of a fit is drawn if a link lies between it and the response."""

    label: str
    points: np.ndarray
    inverse_link: Callable[[np.ndarray], np.ndarray]


def criterion_curve(
    layout: Layout, curve: pd.DataFrame, window: Any, title: str, ax: Any, loss: str | None = None
) -> Axes:
    rule = layout.rule
    unit = {"window": "share of the rows", "neighbors": "neighbours"}.get(rule.unit) or layout.domain.unit
    labels, measure = _LABELS, "Mean squared error"
    if loss is not None:
        labels, measure = _LABELS | {"cv": "Leave-one-out", "block": "Held-out blocks"}, loss.capitalize()
    measure = "AICc" if rule.criterion == "aicc" else measure
    ax = plots.new_axes(ax, title=title, x=f"Window ({unit})", y=measure)
    beyond = 2 * curve["window"][np.isfinite(curve["window"])].max() if len(curve) > 1 else 1.0
    if has_global := bool(np.isinf(curve["window"]).any()):  # drawn past the widest window
        curve = curve.assign(window=curve["window"].replace(np.inf, beyond))
        window = np.minimum(window, beyond)
    if "term" in curve:
        lines = [
            (name, part, rule.criterion, window[name]) for name, part in curve.groupby("term", sort=False)
        ]
        ax.set_ylabel(f"{_LABELS[rule.criterion]}, with the other terms held")
    else:
        shown = {"aicc": ["aicc"], "block": ["block", "cv"]}.get(rule.criterion, ["gcv", "cv"])
        shown = ["cv"] if loss is not None and rule.criterion == "cv" else shown
        lines = [(labels[name], curve, name, window) for name in shown]
        ax.axvline(window, color=plots.FAINT, linestyle="--", linewidth=1)
    for position, (label, part, column, size) in enumerate(lines):
        colour = plots.colour(position)
        ax.plot(part["window"], part[column], color=colour, label=plots.plain(label))
        if column == rule.criterion:
            ax.plot(size, part.loc[part["window"] == size, column].iloc[0], "o", color=colour)
    if rule.criterion != "aicc":  # the error of tiny windows would flatten all the rest
        low, high = ax.get_ylim()
        least = np.nanmin([part[column].min() for _, part, column, _ in lines], initial=np.inf)
        top = max(2 * curve["cv"].min(), 1.1 * curve["gcv"].iloc[-1], 1.1 * curve["cv"].iloc[-1])
        if rule.criterion == "block":
            top = max(top, 1.5 * curve["block"].min(), 1.1 * curve["block"].iloc[-1])
        if least < top < high:
            ax.set_ylim(max(low, least - 0.05 * (top - least)), top)
    ax.set_xscale("log")
    decades = np.log10(curve["window"].max() / curve["window"].min())
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if decades < 3 else (1,)))
    if has_global:
        ticks = [tick for tick in ax.get_xticks() if ax.get_xlim()[0] <= tick <= beyond / 1.9]
        ax.set_xticks([*ticks, beyond])
    ax.xaxis.set_major_formatter(
        FuncFormatter(lambda at, _: "global" if has_global and at == beyond else f"{at:,g}")
    )
    ax.xaxis.set_minor_formatter(NullFormatter())
    ax.legend(frameon=False, fontsize=9)
    return ax


def one_variable(
    fit: Result,
    layout: Layout,
    single: SingleWindow,
    term: str | None,
    alpha: float,
    title: str,
    ax: Any,
    scale: Scale | None = None,
) -> Axes:
    if len(layout.domain.names) != 1:
        raise GeospecError(
            f"plot_fit draws a smoother over one variable, and this one runs over {layout.domain}. "
            "Use plot() or plot_coefficients() for maps."
        ).coded("not-one-variable")
    t = critical_value(check_level("alpha", alpha), fit.df_resid)
    places, points = single.problem.regression.places, None
    if term in (None, "Intercept") and layout.regressor_names == ["Intercept"]:
        term, points = "Intercept", fit.sample.y - single.problem.C @ single.beta / layout.roots
        label = fit.sample.y_name + (", less the constant terms" if layout.constant else "")
    else:
        term = check_choice("term", layout.regressor_names[-1] if term is None else term, layout.names)
        label = "Slope" if term in layout.domain.names else f"Coefficient of {term}"
    rows = np.argsort(places.coordinates[:, 0])
    rows = rows[np.unique(np.linspace(0, len(rows) - 1, _MOST_POINTS).astype(int))]
    x, value, se = (
        places.coordinates[rows, 0],
        fit.params[term].to_numpy()[rows],
        fit.bse[term].to_numpy()[rows],
    )
    lower, upper = value - t * se, value + t * se
    if scale is not None and points is not None:
        label, points, (lower, value, upper) = (
            scale.label,
            scale.points,
            map(scale.inverse_link, (lower, value, upper)),
        )
    ax = plots.new_axes(ax, title=title, x=layout.domain.names[0], y=label)
    if points is not None:
        ax.scatter(x, points[rows], s=6, color=plots.FAINT, alpha=0.5, linewidths=0)
    elif np.nanmin(lower, initial=np.inf) < 0 < np.nanmax(upper, initial=-np.inf):
        ax.axhline(0, color=plots.FAINT, linewidth=1)
    band = f"{100 * (1 - alpha):g}% pointwise band"
    if np.isfinite(se).any():
        ax.fill_between(x, lower, upper, color=plots.colour(0), alpha=0.2, linewidth=0, label=band)
    ax.plot(x, value, color=plots.colour(0), label="Estimate")
    plots.caption(ax, fit.description.caution(f"b_{term}"))
    ax.legend(frameon=False, fontsize=9)
    return ax
