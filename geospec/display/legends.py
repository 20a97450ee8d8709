"""The legend under a figure's maps, whose labels never touch."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.font_manager import FontProperties
from matplotlib.patches import Patch
from matplotlib.textpath import text_to_path
from matplotlib.ticker import Formatter

from geospec.display import plots
from geospec.display.classes import GREY, Classes

MISSING, MUTED = "Dropped or no value", "Pale: not significant"
SIZE, SPACE = 8, 6  # points: of the type, and between two labels


def keys(
    classes: Classes, layers: Sequence[np.ndarray], muted: Sequence[np.ndarray | None]
) -> dict[str, Any]:
    """The colours outside the classes that these maps use, by their meaning."""
    found: dict[str, Any] = {}
    if not all(np.isfinite(layer).all() for layer in layers):
        found[MISSING] = GREY
    if any(mask is not None and mask.any() for mask in muted):
        found[MUTED] = classes.palette[-2]
    return found


def room(widths: Sequence[float], apart: int, space: float) -> float:
    """How long the bar must be for labels that are ``apart`` classes from each other to stay clear."""
    pairs = [(left + right) / 2 + space for left, right in zip(widths, widths[apart:], strict=False)]
    return max(pairs, default=0) * (len(widths) - 1) / apart


class _Labels(Formatter):
    """Chooses one row, two rows or fewer labels on drawing, since only then is the bar's length known."""

    def __init__(self, labels: list[str], ax: Axes) -> None:
        self.labels, self.ax = labels, ax
        font = FontProperties(size=SIZE)
        self.widths = [text_to_path.get_text_width_height_descent(text, font, False)[0] for text in labels]

    def __call__(self, x: float, pos: int | None = None) -> str:
        length = self.ax.bbox.width * 72 / plots.figure_of(self.ax).dpi
        edge, count = int(np.clip(round(x), 0, len(self.labels) - 1)), len(self.labels)
        if room(self.widths, 1, SPACE) <= length:
            return self.labels[edge]
        every = next(k for k in range(1, count + 1) if room(self.widths, 2 * k, SPACE) <= length)
        return "" if edge % every else "\n" * (edge // every % 2) + self.labels[edge]


def draw(axes: list[Axes], classes: Classes, label: str | None, others: dict[str, Any]) -> None:
    """One bar of equal steps under the maps, and a key to the ``others``."""
    count, alone = len(classes.colours), len(axes) == 1
    bar = axes[0].figure.colorbar(
        ScalarMappable(Normalize(0, count), ListedColormap(classes.colours)),
        ax=axes[0] if alone else axes,
        location="bottom",
        shrink=0.85 if alone else min(0.75, 5.5 / plots.figure_of(axes[0]).get_figwidth()),
        aspect=32,
        pad=0.015,
        panchor=False,
        ticks=range(count + 1),
    )
    bar.formatter = _Labels(classes.labels, bar.ax)
    bar.ax.spines["outline"].set(linewidth=0.4, edgecolor=plots.FAINT)
    bar.ax.tick_params(length=2, width=0.4, labelsize=SIZE, labelcolor=plots.INK)
    if label:
        bar.ax.set_title(plots.wrapped(label, 60), fontsize=9.5, color=plots.INK, pad=4)
    if others:
        bar.ax.legend(
            handles=[Patch(facecolor=colour, label=text) for text, colour in others.items()],
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            borderaxespad=3.0,
            ncols=2,
            fontsize=SIZE,
            frameon=False,
            labelcolor=plots.INK,
            handlelength=1.2,
            columnspacing=1,
        )
