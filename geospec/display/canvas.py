"""Geometry made ready to draw, once for any number of maps."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection, PathCollection

from geospec.display import map_notes, raster
from geospec.display.ground import WORLD, Ground, seam
from geospec.display.inset_layout import bounds, centre, round_down
from geospec.display.insets import Inset, move_far_territories
from geospec.display.vertices import Layer, split_layers
from geospec.errors import GeospecError, check_flag

MOST_VECTORS = 12_000  # With more shapes, a map is an image, also inside an SVG or a PDF.
PIXELS = 1600
MARGIN = 0.025
STRIP = 0.06  # Room under the map for its scale bar, as a share of the longer side.
SHRUNK = 0.6  # The size of points and lines that have no value.


class Canvas:
    """Shapes in the coordinates of their own CRS, so that the user's other layers can be drawn on top.

    With ``insets``, far territories are moved into boxes beside the mainland, which stays where it is.
    """

    def __init__(self, shapes: Any, insets: bool = True) -> None:
        try:
            geometry = shapes.geometry
            self.ground, self.n = Ground(geometry.crs), len(geometry)
        except AttributeError:
            raise GeospecError(
                "The data have no geometry, so there is no map to draw. Fit the model to a GeoDataFrame."
            ).coded("no-geometry") from None
        self.layers = split_layers(np.asarray(geometry.array))
        if not self.layers:
            raise GeospecError("Every geometry is empty, so there is no map to draw.", "no-geometry")
        longitudes = np.concatenate([layer.xy[:, 0] for layer in self.layers.values()])
        self._cut, self._shift = seam(longitudes) if self.ground.degrees else (-math.inf, 360.0)
        layers = list(self.layers.values())
        for layer in layers:
            layer.xy[:] = self._unwrap(layer.xy)
        self.insets: list[Inset] = []
        if check_flag("insets", insets):
            self._mainland, self.insets = move_far_territories(layers, self.ground)
        else:
            self._mainland = bounds(np.vstack([layer.boxes for layer in layers]))
        self.centre = centre(self._mainland)
        self.aspect = self.ground.aspect(self.centre[1])
        low, high = np.split(bounds(np.array([self._mainland, *(inset.box for inset in self.insets)])), 2)
        unit = np.array([1, 1 / self.aspect])
        longer = ((high - low) / unit).max() or 1.0
        half = np.maximum((high - low) / 2, 0.15 * longer * unit) + MARGIN * longer * unit
        self.low, self.high = (low + high) / 2 - half - [0, STRIP * longer * unit[1]], (low + high) / 2 + half
        self._grids: dict[tuple[int, bytes], np.ndarray] = {}

    @property
    def ratio(self) -> float:
        """Height over width, as drawn."""
        width, height = self.high - self.low
        return float(height * self.aspect / width)

    @property
    def radius(self) -> float:
        """That of a point's disc, as a share of the map's longer side."""
        return float(np.clip(0.22 / math.sqrt(self.n), 0.0012, 0.012))

    def locate(self, xy: np.ndarray) -> np.ndarray:
        """Where places are drawn: past 180° if the map lies across that meridian, or in their inset."""
        xy = self._unwrap(xy)
        drawn, abroad = xy.copy(), ~_within(xy, self._mainland)
        for inset in self.insets:
            inside = abroad & _within(xy, inset.source)
            drawn[inside] = inset.move(xy[inside])
        return drawn

    def _unwrap(self, xy: np.ndarray) -> np.ndarray:
        return np.column_stack([xy[:, 0] + (self._shift - 360 * (xy[:, 0] >= self._cut)), xy[:, 1]])

    def size(self, pixels: int) -> tuple[int, int]:
        """The width and height of an image whose longer side has ``pixels``."""
        return round(pixels / max(self.ratio, 1)), round(pixels * min(self.ratio, 1))

    def grid(self, pixels: int = PIXELS, behind: np.ndarray | None = None) -> np.ndarray:
        """The position of the shape at each pixel, or -1, with the top row first.

        The shapes that ``behind`` marks show only where no other does.
        """
        behind = np.zeros(self.n, dtype=bool) if behind is None else behind
        key = pixels, np.packbits(behind).tobytes()
        if key not in self._grids:
            self._grids[key] = grid = np.full(self.size(pixels)[::-1], raster.EMPTY, dtype=np.int32)
            for dimension, layer in self.layers.items():
                for rows, size in ((behind, SHRUNK), (~behind, 1)):
                    if (part := layer.take(rows)).xy.size:
                        self._rasterize(grid, dimension, part, size * self.radius * pixels)
        return self._grids[key]

    def _rasterize(self, grid: np.ndarray, dimension: int, layer: Layer, radius: float) -> None:
        xy = (layer.xy - [self.low[0], self.high[1]]) / (self.high - self.low) * grid.shape[::-1] * [1, -1]
        edge = np.flatnonzero(layer.chain[1:] == layer.chain[:-1])
        if dimension == 0:
            raster.stamp(grid, xy, layer.owner, radius)
        elif dimension == 1:
            raster.stroke(grid, xy[edge], xy[edge + 1], layer.owner[edge], radius / 3)
        else:
            raster.fill(grid, xy[edge], xy[edge + 1], layer.owner[edge])
            # A polygon that falls between the centres of pixels still gets one.
            seen = np.bincount(grid.ravel() + 1, minlength=self.n + 1)[1:] > 0
            missed = layer.firsts[~seen[layer.owner[layer.firsts]]]
            raster.stamp(grid, xy[missed], layer.owner[missed], 0)

    def draw(
        self, ax: Axes, colours: np.ndarray, behind: np.ndarray | None = None, pixels: int = PIXELS
    ) -> None:
        """Paint each shape in its row of ``colours`` (red, green, blue), those ``behind`` under the rest."""
        behind = np.zeros(self.n, dtype=bool) if behind is None else behind
        if self.n > MOST_VECTORS:
            table = np.zeros((self.n + 1, 4), dtype=np.uint8)
            table[:-1, :3], table[:-1, 3] = np.round(255 * colours), 255
            extent = (self.low[0], self.high[0], self.low[1], self.high[1])
            ax.imshow(table[self.grid(pixels, behind)], extent=extent, interpolation="nearest", zorder=1)
        else:
            for dimension, layer in self.layers.items():
                front = self._collection(ax, dimension, layer, np.c_[colours, ~behind], 1)
                ax.add_collection(front, autolim=False)
                if (back := layer.take(behind)).xy.size:
                    under = self._collection(ax, dimension, back, np.c_[colours, behind], SHRUNK)
                    under.set_zorder(0.95)
                    ax.add_collection(under, autolim=False)
        ax.set(xlim=(self.low[0], self.high[0]), ylim=(self.low[1], self.high[1]), aspect=self.aspect)
        ax.set_axis_off()
        for inset in self.insets:
            map_notes.inset_box(ax, inset, self.ground)
        if 2 not in self.layers:
            map_notes.frame(ax)
        if self.scale is not None:
            x, y = self.low + (self.high - self.low) * [0.04, 0.5 * STRIP / min(self.ratio, 1)]
            map_notes.scale_bar(ax, x, y, *self.scale)
        elif self.ground.degrees and 2 not in self.layers:
            map_notes.graticule(ax, self.low, self.high)

    def _collection(self, ax: Axes, dimension: int, layer: Layer, rgba: np.ndarray, size: float) -> Any:
        fine = float(np.clip(6 / math.sqrt(self.n), 0.05, 0.5))
        own = rgba[layer.owner if dimension == 0 else layer.owner[layer.firsts]]
        edges = own * np.r_[[(0.6, 0.9, 0.72)[dimension]] * 3, 1]
        if dimension == 0:
            width = 2 * size * self.radius * (self.high - self.low)[0] * max(self.ratio, 1)
            return EllipseCollection(
                *(width, width, 0),
                units="x",
                offsets=layer.xy,
                offset_transform=ax.transData,
                facecolors=own,
                edgecolors=edges,
                linewidths=fine,
            )
        if dimension == 1:
            return PathCollection(
                layer.paths, facecolors="none", edgecolors=edges, linewidths=5 * size * fine
            )
        return PathCollection(layer.paths, facecolors=own, edgecolors=edges, linewidths=fine)

    @cached_property
    def scale(self) -> tuple[float, str] | None:
        """The scale bar's length in map units and its label, true at the centre. A world map has none."""
        target = (self.high - self.low)[0] / 4
        metres = self.ground.metres(self.centre, target / 100)
        if metres is None:
            return round_down(target), f"{round_down(target):,.10g} (map units)"
        if 4 * target * metres > WORLD:
            return None
        length = round_down(target * metres)
        return length / metres, f"{length / 1000:,g} km" if length >= 1000 else f"{length:g} m"


def _within(xy: np.ndarray, box: np.ndarray) -> np.ndarray:
    return np.asarray(((xy >= box[:2]) & (xy <= box[2:])).all(axis=1))
