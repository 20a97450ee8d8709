"""The charts of a variable's effect: along its range, and by group or level."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from geospec.display.plots import FAINT, MARKERS, colour, new_axes, plain

MOST_IN_RUG, MOST_SIDE_BY_SIDE = 1000, 12


def draw_curve(curve: pd.DataFrame, x: np.ndarray, log: bool, title: str, label: str, ax: Any) -> Axes:
    """The effect with its band, and a tick for each row of the data within its range."""
    ax = new_axes(ax, title=title, x=curve.index.name, y=label)
    ax.fill_between(curve.index, curve["lower"], curve["upper"], color=colour(0), alpha=0.18, lw=0)
    ax.plot(curve.index, curve["effect"], color=colour(0), lw=1.8)
    ax.axhline(0, color=FAINT, lw=0.8)
    x = np.sort(x[(x >= curve.index.min()) & (x <= curve.index.max())])
    x = x[:: len(x) // MOST_IN_RUG + 1]
    ax.plot(x, np.full(len(x), 0.015), "|", color=FAINT, alpha=0.5, transform=ax.get_xaxis_transform())
    if log:
        ax.set_xscale("log")
        ax.xaxis.set_major_formatter("{x:,g}")
    return ax


def draw_points(series: dict[str, pd.DataFrame], title: str, label: str, ax: Any) -> Axes:
    """Effects with their intervals. Numbers and dates run along an axis, and many labels down the side."""
    if next(iter(series.values())).index.dtype.kind in "iufM":
        series = {legend: frame.sort_index() for legend, frame in series.items()}
    index = next(iter(series.values())).index
    name = ", ".join(str(level) for level in index.names if level is not None)
    ordered = index.dtype.kind in "iufM"
    upright = ordered or (len(index) <= MOST_SIDE_BY_SIDE and sum(len(str(one)) for one in index) <= 70)
    size = (6.4, 4.0 if upright else min(1.5 + 0.2 * len(index) * len(series) ** 0.5, 30))
    ax = new_axes(ax, size, title, *((name, label) if upright else (label, name)))
    places = index.to_numpy() if ordered else np.arange(len(index))
    gap = np.diff(np.sort(places)).min() if len(places) > 1 else places[0] - places[0]
    for number, (legend, frame) in enumerate(series.items()):
        at = places + gap * (0.5 * (number - (len(series) - 1) / 2) / len(series))
        style: dict[str, Any] = {"color": colour(number), "marker": MARKERS[number % len(MARKERS)], "ms": 4.5}
        (ax.vlines if upright else ax.hlines)(at, frame["lower"], frame["upper"], colour(number), lw=1.4)
        ends = (at, frame["effect"]) if upright else (frame["effect"], at)
        ax.plot(*ends, linestyle="-" if ordered else "none", lw=0.7, label=plain(legend), **style)
    (ax.axhline if upright else ax.axvline)(0, color=FAINT, lw=0.8)
    axis = ax.xaxis if upright else ax.yaxis
    if not ordered:
        words = (", ".join(map(str, one)) if isinstance(one, tuple) else one for one in index)
        axis.set_ticks(places, list(map(plain, words)))
        (ax.set_xlim if upright else ax.set_ylim)(*(-0.6, len(index) - 0.4)[:: 1 if upright else -1])
    elif index.dtype.kind in "iu" and len(index) <= MOST_SIDE_BY_SIDE and np.ptp(places) <= 20 * gap:
        axis.set_ticks(places)
    elif index.dtype.kind in "iu":
        axis.set_major_locator(MaxNLocator(integer=True))
    if len(series) > 1:
        ax.legend(frameon=False, fontsize=9)
    return ax
