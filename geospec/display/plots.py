"""Figures and axes in one style, set on each of them and never globally."""

import io
import math
import textwrap
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import ScalarFormatter
from PIL import Image

from geospec.errors import GeospecError

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
PALETTE = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555", "#b8a800")
MARKERS = ("o", "s", "D", "^", "v", "P", "X")
INK, FAINT, CAUTION = "#26303a", "#8a939c", "#a33b00"

_offscreen: ContextVar[bool] = ContextVar("offscreen", default=False)


def plain(text: object) -> str:
    r"""Escape a label, so that matplotlib does not read it as mathematics.

    >>> print(plain("price in $ per $100"))
    price in \$ per \$100
    """
    return str(text).replace("$", r"\$")


def wrapped(text: str, width: float) -> str:
    return plain("\n".join(textwrap.fill(line, int(width)) for line in str(text).splitlines()))


def colour(position: int) -> str:
    return PALETTE[position % len(PALETTE)]


@contextmanager
def offscreen() -> Iterator[None]:
    """Keep the figures made in this block away from pyplot, its windows and its list of figures."""
    token = _offscreen.set(True)
    try:
        yield
    finally:
        _offscreen.reset(token)


def new_figure(size: tuple[float, float]) -> Figure:
    if _offscreen.get():
        return Figure(figsize=size, layout="constrained")
    import matplotlib.pyplot as plt

    return _shown_once(plt.figure(figsize=size, layout="constrained"))


def _shown_once(figure: Figure) -> Figure:
    """A notebook shows a cell's value and then every open figure, so one that has been shown must close."""
    vars(figure).setdefault("_repr_mimebundle_", partial(_close_when_shown, figure))
    return figure


def _close_when_shown(figure: Figure, **formats: object) -> dict[str, object]:
    import matplotlib.pyplot as plt

    if "inline" in plt.get_backend():
        plt.close(figure)
    return {}


def check_axes(ax: Any, count: int = 1) -> list[Axes]:
    """The caller's ``ax=`` as a list of ``count`` axes."""
    axes = list(ax.flat) if hasattr(ax, "flat") else list(ax) if isinstance(ax, list | tuple) else [ax]
    if len(axes) != count or not all(isinstance(one, Axes) for one in axes):
        message = f"ax= must hold {count} matplotlib Axes, such as those of plt.subplots(1, {count})."
        raise GeospecError(message, "bad-value", option="ax")
    _shown_once(figure_of(axes[0]))
    return axes


def new_axes(
    ax: Axes | None = None,
    size: tuple[float, float] = (6.4, 4.0),
    title: str | None = None,
    x: str | None = None,
    y: str | None = None,
) -> Axes:
    """Style and label the caller's axes, or new ones."""
    ax = new_figure(size).add_subplot() if ax is None else check_axes(ax)[0]
    for axis in (ax.xaxis, ax.yaxis):
        if isinstance(formatter := axis.get_major_formatter(), ScalarFormatter):
            formatter.set_powerlimits((-7, 10))
            formatter.set_useOffset(False)
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[["left", "bottom"]].set_color(FAINT)
    ax.tick_params(color=FAINT, labelcolor=INK, labelsize=9)
    ax.grid(color="#e9ecef", linewidth=0.6)
    ax.set_axisbelow(True)
    if title:
        ax.set_title(plain(title), fontsize=11, color=INK)
    if x:
        ax.set_xlabel(plain(x), fontsize=10, color=INK)
    if y:
        ax.set_ylabel(plain(y), fontsize=10, color=INK)
    return ax


def caption(ax: Axes, text: str | None) -> None:
    """Put a caution between the axes and their title."""
    if text:
        lines = wrapped(text, 58)
        ax.annotate(
            lines,
            (0.5, 1),
            (0, 4),
            "axes fraction",
            "offset points",
            ha="center",
            va="bottom",
            fontsize=8,
            color=CAUTION,
        )
        ax.set_title(ax.get_title(), fontsize=11, color=INK, y=1, pad=10 + 10 * len(lines.splitlines()))


def label_rows(ax: Axes, labels: Sequence[object]) -> Axes:
    """For a chart of intervals: name its rows from the top down, and mark zero."""
    ax.axvline(0, color=FAINT, linewidth=0.8)
    ax.set_yticks(range(len(labels)), map(plain, labels))
    ax.set_ylim(len(labels) - 0.4, -0.6)
    return ax


def legend_above(ax: Axes, **options: Any) -> Axes:
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False, fontsize=9, **options)
    return ax


def new_grid(count: int, size: tuple[float, float] = (4.2, 3.2), **options: Any) -> tuple[Figure, list[Axes]]:
    """A figure of ``count`` styled panels, each of ``size``."""
    columns = 2 if count == 4 else min(count, 3)
    rows = math.ceil(count / columns)
    figure = new_figure((size[0] * columns, size[1] * rows))
    axes = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
    for spare in axes[count:]:
        spare.remove()
    return figure, [new_axes(ax) for ax in axes[:count]]


def figure_of(drawn: Any) -> Figure:
    """The whole figure that holds some axes or a subfigure."""
    while not isinstance(drawn, Figure):
        drawn = drawn.figure
    return drawn


def png(figure: Figure, dpi: int) -> bytes:
    """An offscreen figure as a file. Its flat colours pack best, and fastest, as opaque runs."""
    figure.set(dpi=dpi, facecolor="white")
    canvas, buffer = FigureCanvasAgg(figure), io.BytesIO()
    canvas.draw()
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    image.save(buffer, "png", compress_type=zlib.Z_RLE, dpi=(dpi, dpi))
    return buffer.getvalue()


def writer(draw: Callable[..., Figure | Axes], *arguments: object) -> Callable[[Path], None]:
    """For a results folder, whose figures are drawn only as they are written."""
    return lambda path: save(draw(*arguments), path)


def save(drawn: Figure | Axes, path: str | Path, dpi: int = 200) -> None:
    """Save in the format that the suffix names, and let go of the figure."""
    figure = figure_of(drawn)
    figure.savefig(path, dpi=dpi, facecolor="white")
    if figure.canvas.manager is not None:
        import matplotlib.pyplot as plt

        plt.close(figure)
