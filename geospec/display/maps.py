"""Choropleths of polygons, lines or points: one map, or panels that share a legend."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from geospec.display import legends, plots
from geospec.display.canvas import Canvas
from geospec.display.classes import Classes, classify, classify_layers
from geospec.errors import GeospecError, check_count, listing

STYLE = ("title", "label", "legend", "diverging", "classes", "scheme", "cmap", "insets")


def choropleth(
    shapes: Any,
    values: Any,
    *,
    ax: Axes | None = None,
    title: str | None = None,
    label: str | None = None,
    diverging: bool | None = False,
    muted: Any = None,
    caution: str | None = None,
    legend: bool = True,
    insets: bool = True,
    **style: Any,
) -> Axes:
    """Map ``values``, which go with ``shapes`` by position. ``style`` goes to ``classify``."""
    canvas = _canvas(shapes, insets)
    values, muted = _numbers(values, canvas), _mask(muted)
    classes = classify(values, diverging=diverging, **style)
    if ax is None:
        width, height = _panel(canvas, 6.0)
        ax = plots.new_figure((max(width, 4.8), height + 1.2)).add_subplot()
    ax = plots.check_axes(ax)[0]
    _draw(ax, canvas, classes, values, muted, title)
    plots.caption(ax, caution)
    if legend:
        legends.draw([ax], classes, label, legends.keys(classes, [values], [muted]))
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
    cautions: Mapping[str, str | None] | None = None,
    columns: int | None = None,
    legend: bool = True,
    insets: bool = True,
    **style: Any,
) -> Figure:
    """A map for each layer. ``shared`` maps have one classification, which ``classify_layers`` makes."""
    canvas = _canvas(shapes, insets)
    values = {name: _numbers(layer, canvas) for name, layer in layers.items()}
    masks = {name: _mask((muted or {}).get(name)) for name in values}

    def classes_of(names: list[str]) -> Classes:
        diverges = (
            any(name in diverging for name in names) if isinstance(diverging, Collection) else diverging
        )
        return classify_layers({name: values[name] for name in names}, diverging=diverges, **style)

    groups = [(names, classes_of(names)) for names in ([list(values)] if shared else [[n] for n in values])]
    grid = _grid(canvas, len(values), columns, shared) if ax is None else plots.check_axes(ax, len(values))
    axes = dict(zip(values, grid, strict=True))
    for names, classes in groups:
        for name in names:
            _draw(axes[name], canvas, classes, values[name], masks[name], name)
            plots.caption(axes[name], (cautions or {}).get(name))
        if legend:
            drawn, pale = [values[name] for name in names], [masks[name] for name in names]
            legends.draw([axes[name] for name in names], classes, label, legends.keys(classes, drawn, pale))
    figure = plots.figure_of(grid[0])
    if title:
        figure.suptitle(plots.wrapped(title, 10 * figure.get_figwidth()), fontsize=12, color=plots.INK)
    return figure


def check_style(style: Mapping[str, Any], known: Collection[str] = STYLE) -> None:
    for name in style:
        if name not in known:
            message = f"A map has no option {name}=. Choose from {listing(known, 12)}."
            raise GeospecError(message, "unknown-option", option=name)


def _canvas(shapes: Any, insets: bool) -> Canvas:
    return shapes if isinstance(shapes, Canvas) else Canvas(shapes, insets)


def _numbers(values: Any, canvas: Canvas) -> np.ndarray:
    numbers = pd.Series(values).to_numpy(dtype=float, na_value=np.nan)
    if len(numbers) != canvas.n:
        message = f"There are {len(numbers):,} values for {canvas.n:,} shapes: give one for each."
        raise GeospecError(message, "wrong-length")
    return numbers


def _mask(muted: Any) -> np.ndarray | None:
    return None if muted is None else np.asarray(muted, dtype=float) > 0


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
    spec = figure.add_gridspec(rows, columns, wspace=0.04)
    return [figure.add_subplot(spec[position]) for position in range(count)]


def _draw(
    ax: Axes,
    canvas: Canvas,
    classes: Classes,
    values: np.ndarray,
    muted: np.ndarray | None,
    title: str | None,
) -> None:
    canvas.draw(ax, classes.palette[classes.codes(values, muted)], ~np.isfinite(values))
    if title:
        ax.set_title(plots.wrapped(title, 42), fontsize=11, color=plots.INK)
