"""Choropleths of polygons, lines or points: one map, or panels that share a legend."""

import math
import textwrap
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from geospec.display import plots
from geospec.display.canvas import Canvas
from geospec.display.classes import GREY, Classes, classify
from geospec.errors import GeospecError, check_count, listing

MISSING, MUTED = "Dropped or no value", "Pale: not significant"
STYLE = ("title", "label", "legend", "diverging", "classes", "scheme", "cmap")


def choropleth(
    shapes: Any,
    values: Any,
    *,
    ax: Axes | None = None,
    title: str | None = None,
    label: str | None = None,
    diverging: bool | None = False,
    muted: Any = None,
    legend: bool = True,
    **style: Any,
) -> Axes:
    """Map ``values``, which go with ``shapes`` by position. ``style`` goes to ``classify``."""
    canvas = _canvas(shapes)
    values, muted = _numbers(values, canvas), _mask(muted)
    classes = classify(values, diverging=diverging, **style)
    if ax is None:
        width, height = _panel(canvas, 6.0)
        ax = plots.new_figure((max(width, 4.8), height + 1.2)).add_subplot()
    ax = plots.check_axes(ax)[0]
    _draw(ax, canvas, classes, values, muted, title)
    if legend:
        _legend([ax], classes, label, [values], [muted])
    return ax


def panels(
    shapes: Any,
    layers: Mapping[str, Any],
    *,
    ax: Any = None,
    title: str | None = None,
    label: str | None = None,
    shared: bool = True,
    diverging: bool | Collection[str] | None = False,
    muted: Mapping[str, Any] | None = None,
    columns: int | None = None,
    legend: bool = True,
    **style: Any,
) -> Figure:
    """A map for each layer. ``shared`` maps have one classification, drawn from all their values."""
    canvas = _canvas(shapes)
    values = {name: _numbers(layer, canvas) for name, layer in layers.items()}
    masks = {name: _mask((muted or {}).get(name)) for name in values}

    def classes_of(names: list[str]) -> Classes:
        diverges = (
            any(name in diverging for name in names) if isinstance(diverging, Collection) else diverging
        )
        return classify(np.concatenate([values[name] for name in names]), diverging=diverges, **style)

    groups = [(names, classes_of(names)) for names in ([list(values)] if shared else [[n] for n in values])]
    grid = _grid(canvas, len(values), columns, shared) if ax is None else plots.check_axes(ax, len(values))
    axes = dict(zip(values, grid, strict=True))
    for names, classes in groups:
        for name in names:
            _draw(axes[name], canvas, classes, values[name], masks[name], name)
        if legend:
            drawn, pale = [values[name] for name in names], [masks[name] for name in names]
            _legend([axes[name] for name in names], classes, label, drawn, pale)
    figure = plots.figure_of(grid[0])
    if title:
        figure.suptitle(_wrapped(title, 10 * figure.get_figwidth()), fontsize=12, color=plots.INK)
    return figure


def check_style(style: Mapping[str, Any], known: Collection[str] = STYLE) -> None:
    for name in style:
        if name not in known:
            raise GeospecError(f"A map has no option {name}=. Choose from {listing(known, 12)}.")


def _canvas(shapes: Any) -> Canvas:
    return shapes if isinstance(shapes, Canvas) else Canvas(shapes)


def _numbers(values: Any, canvas: Canvas) -> np.ndarray:
    numbers = pd.Series(values).to_numpy(dtype=float, na_value=np.nan)
    if len(numbers) != canvas.n:
        raise GeospecError(f"There are {len(numbers):,} values for {canvas.n:,} shapes: give one for each.")
    return numbers


def _mask(muted: Any) -> np.ndarray | None:
    return None if muted is None else np.asarray(muted, dtype=float) > 0


def _wrapped(text: str, width: float) -> str:
    return plots.plain("\n".join(textwrap.fill(line, int(width)) for line in str(text).splitlines()))


def _panel(canvas: Canvas, longer: float) -> tuple[float, float]:
    return longer / max(canvas.ratio, 1), longer * min(canvas.ratio, 1)


def _grid(canvas: Canvas, count: int, columns: int | None, shared: bool) -> list[Axes]:
    if columns is None:
        columns = 2 if count == 4 and canvas.ratio < 1.8 else min(count, 3 if canvas.ratio < 1.8 else 4)
    columns = min(check_count("columns", columns), count)
    rows = math.ceil(count / columns)
    width, height = _panel(canvas, 4.6)
    width, height = max(width, 2.6 if shared else 3.8), height + (0.5 if shared else 1.2)
    figure = plots.new_figure((max(width * columns, 5), height * rows + (0.9 if shared else 0.1)))
    spec = figure.add_gridspec(rows, columns)
    return [figure.add_subplot(spec[position]) for position in range(count)]


def _draw(
    ax: Axes,
    canvas: Canvas,
    classes: Classes,
    values: np.ndarray,
    muted: np.ndarray | None,
    title: str | None,
) -> None:
    canvas.draw(ax, classes.palette[classes.codes(values, muted)])
    if title:
        ax.set_title(_wrapped(title, 42), fontsize=11, color=plots.INK)


def _legend(
    axes: list[Axes], classes: Classes, label: str | None, values: list[np.ndarray], muted: list[Any]
) -> None:
    """One bar of equal steps under the maps, and a key to grey and pale areas if there are any."""
    count, labels = len(classes.colours), classes.labels
    steps = ScalarMappable(Normalize(0, count), ListedColormap(classes.colours))
    alone = len(axes) == 1
    bar = axes[0].figure.colorbar(
        steps,
        ax=axes[0] if alone else axes,
        location="bottom",
        shrink=0.85 if alone else min(0.75, 5.5 / plots.figure_of(axes[0]).get_figwidth()),
        aspect=32,
        pad=0.015,
        panchor=False,
    )
    bar.set_ticks(list(range(count + 1)), labels=labels)
    bar.ax.spines["outline"].set(linewidth=0.4, edgecolor=plots.FAINT)
    crowded = max(map(len, labels)) * count > (44 if alone else 64)
    bar.ax.tick_params(length=2, width=0.4, labelsize=8, labelcolor=plots.INK, labelrotation=35 * crowded)
    if label:
        bar.ax.set_title(_wrapped(label, 60), fontsize=9.5, color=plots.INK, pad=4)
    keys = []
    if not all(np.isfinite(layer).all() for layer in values):
        keys.append(Patch(facecolor=GREY, label=MISSING))
    if any(mask is not None and mask.any() for mask in muted):
        keys.append(Patch(facecolor=classes.palette[-2], label=MUTED))
    if keys:
        bar.ax.legend(
            handles=keys,
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            borderaxespad=3.6 if crowded else 1.9,
            ncols=2,
            fontsize=8,
            frameon=False,
            labelcolor=plots.INK,
            handlelength=1.2,
            columnspacing=1,
        )
