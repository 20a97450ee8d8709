"""What places a map's shapes: frames, the notes on insets, a scale bar, or meridians and parallels."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle
from matplotlib.text import Annotation

from geospec.display.ground import Ground, latitude, longitude
from geospec.display.inset_layout import centre, extent
from geospec.display.insets import Inset
from geospec.display.tables import in_words

INK = "#4a545e"
_RULE: dict[str, Any] = {"edgecolor": "#c3c9cf", "linewidth": 0.6}


def frame(ax: Axes) -> None:
    """Points and lines have no outline of their own, so without this their panels run together."""
    ax.add_patch(Rectangle((0.004, 0.004), 0.992, 0.992, transform=ax.transAxes, fill=False, **_RULE))


def inset_box(ax: Axes, inset: Inset, ground: Ground) -> None:
    """The box, with the territory's true position, and its magnification unless that is 1."""
    west, south, east, north = inset.box
    ax.add_patch(Rectangle((west, south), *extent(inset.box), facecolor="white", zorder=0.9, **_RULE))
    _note(ax, ground.position(centre(inset.source)), (west, south), (1.5, 1), ha="left", va="bottom")
    if inset.magnification != 1:
        _note(ax, f"× {in_words(inset.magnification)}", (east, north), (-1.5, -1.5), ha="right", va="top")


def scale_bar(ax: Axes, x: float, y: float, length: float, label: str) -> None:
    ax.plot([x, x + length], [y, y], color=INK, linewidth=1, marker="|", markersize=4)
    ax.annotate(label, (x + length, y), (4, 0), textcoords="offset points", va="center", size=8, color=INK)


def graticule(ax: Axes, low: np.ndarray, high: np.ndarray) -> None:
    """For points in degrees on a map too large for a scale bar."""
    style: dict[str, Any] = {"color": "#e4e8eb", "linewidth": 0.5, "zorder": 0.5}
    (west, south), (east, north) = low + 0.05 * (high - low), high - 0.05 * (high - low)
    for x in range(60 * math.ceil(west / 60), math.ceil(east), 60):
        ax.axvline(x, **style)
        _note(ax, longitude(x), (x, low[1]), (0, 2), ha="center", va="bottom")
    for y in range(max(30 * math.ceil(south / 30), -60), min(math.ceil(north), 61), 30):
        ax.axhline(y, **style)
        _note(ax, latitude(y), (low[0], y), (3, 0), ha="left", va="center")


class _Note(Annotation):
    """Small type that grows and shrinks with the map, so that it fits its inset in a panel of any size."""

    def draw(self, renderer: Any) -> None:
        panel: Any = self.axes
        self.set_fontsize(min(0.018 * max(panel.bbox.size) / renderer.points_to_pixels(1), 7))
        super().draw(renderer)


def _note(ax: Axes, text: str, xy: Any, offset: Any, **align: Any) -> None:
    ax.add_artist(_Note(text, xy, offset, textcoords="offset points", color=INK, in_layout=False, **align))
