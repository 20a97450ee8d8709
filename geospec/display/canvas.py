"""Geometry made ready to draw, once for any number of maps."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection, PathCollection
from matplotlib.path import Path

from geospec.display import raster
from geospec.errors import GeospecError

MOST_VECTORS = 12_000  # With more shapes, a map is an image, also inside an SVG or a PDF.
PIXELS = 1600
MARGIN = 0.025
STRIP = 0.06  # Room under the map for its scale bar, as a share of the longer side.


@dataclass(frozen=True, eq=False)
class Layer:
    """The vertices of all shapes of one dimension, with the ring or line and the shape of each."""

    xy: np.ndarray
    chain: np.ndarray
    owner: np.ndarray

    @cached_property
    def firsts(self) -> np.ndarray:
        return np.flatnonzero(np.diff(self.owner, prepend=-1))

    @cached_property
    def paths(self) -> list[Path]:
        codes = np.where(np.diff(self.chain, prepend=-1), Path.MOVETO, Path.LINETO).astype(Path.code_type)
        cuts = self.firsts[1:]
        return [Path(*pair) for pair in zip(np.split(self.xy, cuts), np.split(codes, cuts), strict=True)]


class Canvas:
    """Shapes in the coordinates of their own CRS, so that the user's other layers can be drawn on top."""

    def __init__(self, shapes: Any) -> None:
        try:
            geometry = shapes.geometry
            self.crs, self.n = geometry.crs, len(geometry)
        except AttributeError:
            raise GeospecError(
                "The data have no geometry, so there is no map to draw. Fit the model to a GeoDataFrame."
            ) from None
        self.layers = _layers(np.asarray(geometry.array))
        if not self.layers:
            raise GeospecError("Every geometry is empty, so there is no map to draw.")
        self.degrees = bool(self.crs is not None and self.crs.is_geographic)
        self._cut = _seam([layer.xy[:, 0] for layer in self.layers.values()]) if self.degrees else -math.inf
        for layer in self.layers.values():
            layer.xy[:] = self.unwrap(layer.xy)
        low = np.min([layer.xy.min(axis=0) for layer in self.layers.values()], axis=0)
        high = np.max([layer.xy.max(axis=0) for layer in self.layers.values()], axis=0)
        self.centre = (low + high) / 2
        self.aspect = 1 / max(math.cos(math.radians(self.centre[1])), 0.1) if self.degrees else 1.0
        unit = np.array([1, 1 / self.aspect])
        longer = ((high - low) / unit).max() or 1.0
        half = np.maximum((high - low) / 2, 0.15 * longer * unit) + MARGIN * longer * unit
        self.low, self.high = self.centre - half - [0, STRIP * longer * unit[1]], self.centre + half
        self._grids: dict[int, np.ndarray] = {}

    @property
    def ratio(self) -> float:
        """Height over width, as drawn."""
        width, height = self.high - self.low
        return float(height * self.aspect / width)

    @property
    def radius(self) -> float:
        """That of a point's disc, as a share of the map's longer side."""
        return float(np.clip(0.22 / math.sqrt(self.n), 0.0012, 0.012))

    def unwrap(self, xy: np.ndarray) -> np.ndarray:
        """Carry longitudes on past 180°, if the map lies across that meridian."""
        return np.column_stack([xy[:, 0] + 360 * (xy[:, 0] < self._cut), xy[:, 1]])

    def size(self, pixels: int) -> tuple[int, int]:
        """The width and height of an image whose longer side has ``pixels``."""
        return round(pixels / max(self.ratio, 1)), round(pixels * min(self.ratio, 1))

    def grid(self, pixels: int = PIXELS) -> np.ndarray:
        """The position of the shape at each pixel, or -1, with the top row first."""
        if pixels not in self._grids:
            self._grids[pixels] = self._rasterize(pixels)
        return self._grids[pixels]

    def _rasterize(self, pixels: int) -> np.ndarray:
        size = np.array(self.size(pixels))
        grid = np.full(size[::-1], raster.EMPTY, dtype=np.int32)
        for dimension, layer in self.layers.items():
            xy = (layer.xy - [self.low[0], self.high[1]]) / (self.high - self.low) * size * [1, -1]
            edge = np.flatnonzero(layer.chain[1:] == layer.chain[:-1])
            if dimension == 0:
                raster.stamp(grid, xy, layer.owner, self.radius * pixels)
            elif dimension == 1:
                raster.stroke(grid, xy[edge], xy[edge + 1], layer.owner[edge], self.radius * pixels / 3)
            else:
                raster.fill(grid, xy[edge], xy[edge + 1], layer.owner[edge])
                # A polygon that falls between the centres of pixels still gets one.
                seen = np.bincount(grid.ravel() + 1, minlength=self.n + 1)[1:] > 0
                missed = layer.firsts[~seen[layer.owner[layer.firsts]]]
                raster.stamp(grid, xy[missed], layer.owner[missed], 0)
        return grid

    def draw(self, ax: Axes, colours: np.ndarray, pixels: int = PIXELS) -> None:
        """Paint each shape in its row of ``colours`` (red, green, blue), and add the scale bar."""
        if self.n > MOST_VECTORS:
            table = np.zeros((self.n + 1, 4), dtype=np.uint8)
            table[:-1, :3], table[:-1, 3] = np.round(255 * colours), 255
            extent = (self.low[0], self.high[0], self.low[1], self.high[1])
            ax.imshow(table[self.grid(pixels)], extent=extent, interpolation="nearest")
        else:
            for dimension, layer in self.layers.items():
                ax.add_collection(self._collection(ax, dimension, layer, colours), autolim=False)
        ax.set(xlim=(self.low[0], self.high[0]), ylim=(self.low[1], self.high[1]), aspect=self.aspect)
        ax.set_axis_off()
        self._scale_bar(ax)

    def _collection(self, ax: Axes, dimension: int, layer: Layer, colours: np.ndarray) -> Any:
        fine = float(np.clip(6 / math.sqrt(self.n), 0.05, 0.5))
        if dimension == 0:
            width = 2 * self.radius * (self.high - self.low)[0] * max(self.ratio, 1)
            return EllipseCollection(
                *(width, width, 0),
                units="x",
                offsets=layer.xy,
                offset_transform=ax.transData,
                facecolors=colours[layer.owner],
                edgecolors=0.6 * colours[layer.owner],
                linewidths=fine,
            )
        own = colours[layer.owner[layer.firsts]]
        if dimension == 1:
            return PathCollection(layer.paths, facecolors="none", edgecolors=0.9 * own, linewidths=5 * fine)
        return PathCollection(layer.paths, facecolors=own, edgecolors=0.72 * own, linewidths=fine)

    @cached_property
    def scale(self) -> tuple[float, str] | None:
        """The scale bar's length in map units and its label, true at the centre. A world map has none."""
        target = (self.high - self.low)[0] / 4
        metres = _metres_per_unit(self.crs, self.centre, target / 100)
        if metres is None:
            return _round_down(target), f"{_round_down(target):,.10g} (map units)"
        if target * metres > 4e6:
            return None
        length = _round_down(target * metres)
        return length / metres, f"{length / 1000:,g} km" if length >= 1000 else f"{length:g} m"

    def _scale_bar(self, ax: Axes) -> None:
        if self.scale is None:
            return
        length, label = self.scale
        width, height = self.high - self.low
        x, y = self.low[0] + 0.04 * width, self.low[1] + 0.5 * STRIP * height / min(self.ratio, 1)
        ax.plot([x, x + length], [y, y], color="#4a545e", linewidth=1, marker="|", markersize=4)
        ax.annotate(
            label, (x + length, y), (4, 0), textcoords="offset points", va="center", size=8, color="#4a545e"
        )


def _layers(shapes: np.ndarray) -> dict[int, Layer]:
    """Split shapes into polygons, lines and points, in the order in which they are drawn."""
    owner = np.flatnonzero(~(shapely.is_missing(shapes) | shapely.is_empty(shapes)))
    parts = shapes[owner]
    while (several := shapely.get_type_id(parts) > 3).any():
        pieces, whole = shapely.get_parts(parts[several], return_index=True)
        parts, owner = np.append(parts[~several], pieces), np.append(owner[~several], owner[several][whole])
    order = np.argsort(owner, kind="stable")
    parts, owner = parts[order], owner[order]
    layers, dimensions = {}, shapely.get_dimensions(parts)
    for dimension in (2, 1, 0):
        chains, of = parts[dimensions == dimension], owner[dimensions == dimension]
        if dimension == 2 and (holed := shapely.get_num_interior_rings(chains) > 0).any():
            # Matplotlib leaves a hole only where its ring runs against the outer one.
            rings, polygon = shapely.get_rings(shapely.orient_polygons(chains[holed]), return_index=True)
            chains, of = np.append(chains[~holed], rings), np.append(of[~holed], of[holed][polygon])
            order = np.argsort(of, kind="stable")
            chains, of = chains[order], of[order]
        xy, chain = shapely.get_coordinates(chains, return_index=True)
        finite = ~np.isin(chain, chain[~np.isfinite(xy).all(axis=1)])
        if finite.any():
            layers[dimension] = Layer(xy[finite], chain[finite], of[chain[finite]])
    return layers


def _seam(longitudes: list[np.ndarray]) -> float:
    """The longitude west of which the map moves on by 360°: its widest gap, if that beats the one at 180°."""
    taken = np.concatenate(longitudes)
    if np.ptp(taken) <= 180:
        return -math.inf
    taken = np.unique(np.floor(taken))
    gaps = np.diff(taken)
    wide = gaps.max() > max(360 - np.ptp(taken), 60)
    return float(taken[gaps.argmax() + 1]) if wide else -math.inf


def _metres_per_unit(crs: Any, centre: np.ndarray, step: float) -> float | None:
    """Ground metres in one unit of x. Measuring it serves degrees, feet and Web Mercator alike."""
    if crs is None or crs.geodetic_crs is None:
        return None
    from pyproj import Transformer

    to_degrees = Transformer.from_crs(crs, crs.geodetic_crs, always_xy=True)
    ends = to_degrees.transform(*centre) + to_degrees.transform(centre[0] + step, centre[1])
    metres = crs.get_geod().inv(*ends)[2] / step
    return metres if 0 < metres < math.inf else None


def _round_down(length: float) -> float:
    power = 10.0 ** math.floor(math.log10(length))
    return max(first * power for first in (1, 2, 5) if first * power <= length * (1 + 1e-9))
