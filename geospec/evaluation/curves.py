"""y against each variable, with the curve that each model draws through it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import optimize

from geospec.core.discrete import Discrete
from geospec.core.effects import is_skewed
from geospec.core.result import Result
from geospec.display import plots
from geospec.errors import GeospecError, counted, quietly
from geospec.evaluation.basis import Basis
from geospec.evaluation.scale import Scale, scale_of
from geospec.inputs.sample import Sample
from geospec.models.registry import display_name

MOST_VARIABLES, MOST_POINTS, STEPS = 6, 3000, 40
_DASHES = ("-", "--", "-.", ":")


def continuous_variables(sample: Sample) -> dict[str, np.ndarray]:
    """The variables that have a slope, and values enough for a curve."""
    values = {name: sample.variable(name) for name in sample.variables}
    return {name: x for name, x in values.items() if len(np.unique(x)) > 4}


def accumulated_effect(x: np.ndarray, slopes: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Add up the mean slope of the rows in each step of x, and centre that on ``level``.

    These are Apley and Zhu's (2020) accumulated local effects: they hold the other variables as they are,
    and ask the model about no place that the data lack.
    """
    known = np.isfinite(slopes)
    x, slopes = x[known], slopes[known]
    edges = np.unique(np.quantile(x, np.linspace(0, 1, STEPS + 1), method="inverted_cdf"))
    step = np.searchsorted(edges[1:-1], x)
    along = edges
    if x.min() > 0 and np.std(slopes * x) * abs(slopes.mean()) < np.std(slopes) * abs((slopes * x).mean()):
        along, slopes = np.log(edges), slopes * x  # The slope in log x is the steadier one.
    heights = np.append(0, np.cumsum(np.bincount(step, slopes) / np.bincount(step) * np.diff(along)))
    return edges, heights + level - np.interp(x, edges, heights).mean()


def _curve(fit: Result, name: str, x: np.ndarray, scale: Scale) -> tuple[np.ndarray, np.ndarray] | None:
    """Effects add up in the index. The curve is set where it gives the observed total, mean or quantile.

    Through a link, a spillover compounds into rates that no place has, so those curves are direct effects.
    """
    sample, family = fit.sample, fit.model.outcome
    try:
        with quietly():
            if isinstance(family, Discrete):
                slopes = fit.marginal_effects(name, average=False)["direct"].to_numpy()
            else:
                slopes = fit.predictor.own_slopes(name)
    except GeospecError:  # This fit has another formula, or is locally constant.
        return None
    if isinstance(family, Discrete):
        size = family.size(sample)
        rates = fit.predict().to_numpy() / family.from_rate(np.ones(sample.n), size)
        with np.errstate(all="ignore"):
            slopes = slopes / family.from_rate(family.slopes(family.to_index(rates))[0], size)
    if np.isfinite(slopes).mean() <= 0.5:
        return None
    edges, heights = accumulated_effect(x, slopes, 0.0)
    if isinstance(family, Discrete):
        shares = 1 if fit.row_shares is None else fit.row_shares
        own, total, size = np.interp(x, edges, heights), np.sum(shares * sample.y), shares * size
        reach = np.ptp(own) + 100
        level = optimize.brentq(
            lambda at: size @ family.inverse_link(own + at) - total, -reach, reach, maxiter=500
        )
        fine = np.union1d(edges, np.linspace(edges[0], edges[-1], STEPS))
        return fine, scale.unit * family.inverse_link(np.interp(fine, edges, heights) + level)
    rest = sample.with_y(sample.y - np.interp(x, edges, heights))
    return edges, heights + family.baseline(rest, fit.row_shares)[0]


def plot_curves(basis: Basis, fits: Mapping[str, Result], ax: Any = None) -> Any:
    """A panel for each of the first variables. Returns the Figure."""
    sample, family, shares = basis.sample, basis.family, basis.shares
    variables = dict(list(continuous_variables(sample).items())[:MOST_VARIABLES])
    if not variables:
        message = "There is no curve to draw, since the formula has no continuous variable."
        raise GeospecError(message, "no-curve")
    axes = (
        plots.new_grid(len(variables), size=(5.2, 4.0) if len(variables) < 3 else (4.2, 3.4))[1]
        if ax is None
        else ax
    )
    scale = scale_of(family, sample)
    y = scale.observed
    shown = np.unique(np.linspace(0, sample.n - 1, MOST_POINTS).astype(int))
    panels = plots.check_axes(axes, len(variables))
    for panel, (name, x) in zip(panels, variables.items(), strict=True):
        plots.new_axes(panel, x=name, y=scale.label).set_xscale("log" if is_skewed(x) else "linear")
        rows = np.lexsort((y, x))[shown]
        size, alpha = (14, 0.6) if len(rows) < 300 else (6, 0.35)
        areas = size if shares is None else size * shares[rows].clip(0.15, 15)
        panel.scatter(x[rows], y[rows], areas, plots.FAINT, alpha=alpha, linewidths=0, rasterized=True)
        for number, (label, fit) in enumerate(fits.items()):
            if curve := _curve(fit, name, x, scale):
                style: dict[str, Any] = {
                    "color": plots.colour(number),
                    "linestyle": _DASHES[number % len(_DASHES)],
                }
                if len(fits) > 1 and number == len(fits) - 1:
                    style = {"color": plots.INK}
                panel.plot(*curve, linewidth=1.8, label=plots.plain(display_name(label)), **style)
        if isinstance(family, Discrete) and family.columns and is_skewed(positive := y[y > 0]):
            panel.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(np.quantile(positive, 0.1))))
            panel.yaxis.set_major_formatter("{x:,g}")
            panel.set_ylim(-0.2 * positive.min(), 2 * y.max())
        else:
            _trim(panel, y)
    if lines := {line.get_label(): line for panel in panels for line in panel.lines}:
        plots.legend_above(panels[0], handles=list(lines.values()))
    return plots.figure_of(panel)


def _trim(panel: Any, y: np.ndarray) -> None:
    """Keep a wild curve, or a few wild rows, from flattening the rest."""
    low, high = np.quantile(y, [0.01, 0.99])
    reach = 0.25 * (high - low) or np.ptp(y)
    low, high = max(low - reach, y.min() - reach / 5), min(high + reach, y.max() + reach / 5)
    panel.set_ylim(low, high)
    if hidden := int(((y < low) | (y > high)).sum()):
        corner = {"transform": panel.transAxes, "ha": "right", "va": "bottom"}
        panel.text(
            0.99, 0.01, f"{counted(hidden, 'row')} off the scale", fontsize=8, color=plots.FAINT, **corner
        )
