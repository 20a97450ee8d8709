"""Which shapes touch.

libpysal gives the contiguity. Our step adds what that misses: shapes that rounding or a gap within the
tolerance keeps apart and, for rook, shapes that overlap along their border or draw it with other vertices.
"""

import sys
from dataclasses import dataclass, replace
from functools import partial

import geopandas as gpd
import numpy as np
import shapely
from scipy import sparse

from geospec.errors import call, counted, listing, warn
from geospec.inputs.geometry import places
from geospec.inputs.geometry.shapes import POLYGON_TYPES, array_of
from geospec.inputs.weights.proximity import check_links
from geospec.numerics.groups import distinct_rows
from geospec.numerics.parallel import aside

_HAIRLINE = 0.01  # a gap under this share of the smaller shape's width is probably a digitizing error
_ROUNDING = 1e-13  # coordinates that differ by this share of their size are the same
_SIMPLE = 16  # vertices, up to which no index of a shape's segments pays
_DETAILED = 100  # vertices, above which a shape is cut to the part that matters before it is buffered


@dataclass(frozen=True)
class Pairs:
    """Pairs ``left < right`` of shapes on a plane, in whose unit ``tolerance`` is."""

    shapes: np.ndarray
    left: np.ndarray
    right: np.ndarray
    tolerance: float
    km_per_unit: float | None

    def take(self, which: np.ndarray) -> "Pairs":
        return replace(self, left=self.left[which], right=self.right[which])

    def widths(self) -> np.ndarray:
        """The width of the smaller shape of each pair."""
        width = np.sqrt(shapely.area(self.shapes))
        return np.minimum(width[self.left], width[self.right])

    def common_box(self) -> tuple[np.ndarray, np.ndarray]:
        """The low and high corners of the overlap of each pair's bounding boxes."""
        box = shapely.bounds(self.shapes)
        a, b = box[self.left], box[self.right]
        return np.maximum(a[:, :2], b[:, :2]), np.minimum(a[:, 2:], b[:, 2:])


def contiguity(
    geometry: gpd.GeoSeries, kind: str, tolerance: object = None, *, quiet: bool = False
) -> tuple[sparse.csr_array, int, tuple[str, ...]]:
    """Symmetric "queen", "rook" or "border" weights, the links added to libpysal's, and a warning of gaps."""
    shapes = array_of(geometry)
    prints = np.column_stack([shapely.bounds(shapes), places.centroids(geometry), shapely.length(shapes)])
    first, copy_of = np.unique(distinct_rows(prints)[1], return_index=True, return_inverse=True)[1:]
    if len(first) == len(shapes):
        return _among_distinct(geometry, kind, tolerance, quiet)
    # Stacked shapes are measured once. Copies of one shape are neighbours.
    links, added, notes = _among_distinct(geometry.iloc[first], kind, tolerance, quiet)
    own = np.ones(len(first))
    if kind == "border":
        flat, km_per_unit = _flat(geometry.iloc[first])
        own = _half_perimeters(flat, Pairs(flat, first[:0], first[:0], 0, km_per_unit), geometry)
    links, copies = sparse.csr_array(links + sparse.diags_array(own)), np.bincount(copy_of).astype(float)
    remedy = "Keep one row for each shape, or average the rows of each."
    check_links(copies @ (links != 0) @ copies, len(shapes), "Contiguity of these repeated shapes", remedy)
    return sparse.csr_array(links[copy_of][:, copy_of] - sparse.diags_array(own[copy_of])), added, notes


def _among_distinct(
    geometry: gpd.GeoSeries, kind: str, tolerance: object, quiet: bool
) -> tuple[sparse.csr_array, int, tuple[str, ...]]:
    shapes, km_per_unit = _flat(geometry)
    reach = places.ground_length(tolerance, geometry.crs) / (km_per_unit or 1) if tolerance else 0.0
    touching = max(reach, _ROUNDING * np.abs(shapely.bounds(shapes)).max())
    tree = shapely.STRtree(shapes)
    left, right = _near_boxes(tree, touching)
    near = Pairs(shapes, left, right, reach, km_per_unit)
    ask = partial(_by_libpysal, array_of(geometry), near, rook=kind != "queen")
    linked = ask() if "libpysal" in sys.modules else aside(ask, len(shapes))  # its import takes a second

    rest = np.flatnonzero(~linked)
    apart, middles = _separation(near.take(rest), np.maximum(_HAIRLINE * near.take(rest).widths(), touching))
    added = rest[apart <= touching]
    if kind != "queen":
        added = added[_share_an_edge(near.take(added))]
    linked[added] = True

    links = near.take(linked)
    values = (
        _half_perimeters(_meeting(links), links, geometry) if kind == "border" else np.ones(len(links.left))
    )
    upper = sparse.csr_array((values, (links.left, links.right)), shape=(len(shapes),) * 2)
    gaps = apart > touching
    notes = () if quiet else _gap_warning(near.take(rest[gaps]), apart[gaps], middles[gaps], tree, geometry)
    return sparse.csr_array(upper + upper.T), 2 * len(added), notes


def _flat(geometry: gpd.GeoSeries) -> tuple[np.ndarray, float | None]:
    """The shapes on a plane of about even scale, and the km in its unit. Straight edges stay straight."""
    shapes, crs = array_of(geometry), geometry.crs
    if crs is None:
        return shapes, None
    if crs.is_geographic:
        latitude = np.median(places.to_lonlat(shapely.bounds(shapes)[:, :2], crs)[:, 1])
        shapes = shapely.transform(shapes, lambda xy: xy * (np.cos(np.radians(latitude)), 1))
    return shapes, places.km_per_map_unit(crs)


def _near_boxes(tree: shapely.STRtree, touching: float) -> np.ndarray:
    """The pairs whose bounding boxes are within a hairline. Too many are refused before they are listed."""
    shapes = tree.geometries
    n, hairline = len(shapes), np.maximum(_HAIRLINE * np.sqrt(shapely.area(shapes)), touching)
    around = shapely.box(*(shapely.bounds(shapes) + np.outer(hairline, [-1, -1, 1, 1])).T)
    probes = around[:: max(1, n // 100)]
    remedy = "Use a smaller tolerance, or 'knn:6' if the shapes overlap."
    check_links(tree.query(probes).shape[1] * n / len(probes), n, "Contiguity of these shapes", remedy)
    pairs = tree.query(around)
    return pairs[:, pairs[0] < pairs[1]]


def _by_libpysal(shapes: np.ndarray, near: Pairs, rook: bool) -> np.ndarray:
    """Which pairs libpysal links. Its vertex rule is the faster only for rook, and only on simple shapes."""
    from libpysal.graph import Graph

    rows = np.flatnonzero(np.isin(shapely.get_type_id(shapes), POLYGON_TYPES) | (not rook))
    if len(rows) < 2 or not len(near.left):
        return np.zeros(len(near.left), dtype=bool)
    series = gpd.GeoSeries(shapes[rows], index=rows)
    if not rook:
        graph = Graph.build_fuzzy_contiguity(series)
    elif shapely.get_num_coordinates(shapes).mean() > _SIMPLE:
        graph = Graph.build_contiguity(series, strict=True)
    else:  # a corner that two shapes both repeat would count as a common edge
        graph = Graph.build_contiguity(series.remove_repeated_points())
    ends = tuple(graph.adjacency.index.get_level_values(side).to_numpy(dtype=int) for side in (0, 1))
    links = sparse.csr_array((graph.adjacency.to_numpy() > 0, ends), shape=(len(shapes),) * 2)
    return np.asarray(links[near.left, near.right]).ravel()


def _separation(pairs: Pairs, limit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How far apart each pair is, or NaN if that is over ``limit``, and the middle of the gap."""
    vertices = shapely.get_num_coordinates(pairs.shapes)
    left_is_larger = vertices[pairs.left] >= vertices[pairs.right]
    larger, smaller = np.where(left_is_larger, [pairs.left, pairs.right], [pairs.right, pairs.left])
    prepared = _prepared(pairs.shapes, larger)
    apart = np.where(shapely.intersects(prepared, pairs.shapes[smaller]), 0.0, np.nan)
    open_ = np.flatnonzero(np.isnan(apart))
    near = open_[shapely.dwithin(prepared[open_], pairs.shapes[smaller[open_]], limit[open_])]

    # GEOS finds nearest points by an index for prepared lines, but tries all pairs of segments for polygons.
    outlines, used = pairs.shapes.copy(), np.union1d(larger[near], smaller[near])
    used = used[np.isin(shapely.get_type_id(outlines[used]), POLYGON_TYPES)]
    outlines[used] = shapely.boundary(outlines[used])
    lines = shapely.shortest_line(_prepared(outlines, larger[near]), outlines[smaller[near]])
    middles = np.full(len(apart), None)
    apart[near], middles[near] = shapely.length(lines), shapely.centroid(lines)
    return apart, middles


def _prepared(shapes: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """These rows' shapes, all but the simplest as indexed copies, so that the caller's stay as they are."""
    shapes, used = shapes.copy(), np.unique(rows)
    used = used[shapely.get_num_coordinates(shapes[used]) > _SIMPLE]
    shapes[used] = shapely.transform(shapes[used], lambda xy: xy)
    shapely.prepare(shapes[used])
    return shapes[rows]


def _share_an_edge(pairs: Pairs) -> np.ndarray:
    """Whether shapes that touch meet along a strip, and not just about a corner."""
    width, (low, high) = pairs.widths(), pairs.common_box()
    shortest = np.maximum(1e-4 * width, 5 * pairs.tolerance)
    rest = np.flatnonzero(np.hypot(*np.maximum(high - low, 0).T) > shortest)
    if len(rest) > len(pairs.shapes) / 20:  # corners of a clean map cost more to measure than to rule out
        loose = _has_loose_border(pairs.shapes)
        rest = rest[loose[pairs.left[rest]] | loose[pairs.right[rest]]]
    strips, pair = shapely.get_parts(_meeting(pairs.take(rest)), return_index=True)
    length, pair = shapely.length(strips) / 2, rest[pair]
    slender = length**2 > 10 * shapely.area(strips)
    edge = np.zeros(len(width), dtype=bool)
    edge[pair[(length > shortest[pair]) & (slender | (length > width[pair] / 2))]] = True
    return edge


def _has_loose_border(shapes: np.ndarray) -> np.ndarray:
    """False for a shape each of whose segments has exactly one twin, which runs the other way."""
    parts, part_owner = shapely.get_parts(shapely.orient_polygons(shapes), return_index=True)
    rings, ring_part = shapely.get_rings(parts, return_index=True)
    xy, ring = shapely.get_coordinates(rings, return_index=True)
    vertex = distinct_rows(xy)[1]
    real = (ring[:-1] == ring[1:]) & (vertex[:-1] != vertex[1:])
    start, end = vertex[:-1][real], vertex[1:][real]
    key = np.minimum(start, end) * len(xy) + np.maximum(start, end)
    _, segment, uses = np.unique(key, return_inverse=True, return_counts=True)
    twinned = (uses == 2) & (np.bincount(segment, start < end) == 1)
    return np.bincount(part_owner[ring_part[ring[:-1][real]]], ~twinned[segment], len(shapes)) > 0


def _meeting(pairs: Pairs) -> np.ndarray:
    """The ground that is within the tolerance of both shapes of each pair."""
    margin = np.maximum(1e-7 * pairs.widths(), pairs.tolerance / 2)
    low, high = pairs.common_box()
    window = np.hstack([low, high]) + np.outer(4 * margin, [-1, -1, 1, 1])

    def grown(rows: np.ndarray) -> np.ndarray:
        shapes = pairs.shapes[rows]
        cut = shapely.get_num_coordinates(shapes) > _DETAILED
        shapes[cut] = shapely.intersection(shapes[cut], shapely.box(*window[cut].T))
        # Buffering is quadratic in detail finer than the margin, so that goes and the margin makes up for it.
        shapes[cut] = shapely.simplify(shapes[cut], margin[cut] / 5, preserve_topology=False)
        return shapely.buffer(shapes, margin * np.where(cut, 1.2, 1), quad_segs=2)

    return shapely.intersection(grown(pairs.left), grown(pairs.right))


def _half_perimeters(strips: np.ndarray, pairs: Pairs, geometry: gpd.GeoSeries) -> np.ndarray:
    """Km of common border (map units without a CRS): half the perimeter of the strip where shapes meet."""
    crs = geometry.crs
    if not places.is_on_earth(crs) or places.is_true_to_scale(places.centroids(geometry), crs):
        return shapely.length(strips) / 2 * (pairs.km_per_unit or 1)
    stretch = np.ptp(shapely.bounds(array_of(geometry))[:, ::2]) / np.ptp(
        shapely.bounds(pairs.shapes)[:, ::2]
    )
    parts, strip = shapely.get_parts(strips, return_index=True)
    rings, ring_part = shapely.get_rings(parts, return_index=True)
    xy, ring = shapely.get_coordinates(rings, return_index=True)
    points = places.on_sphere(places.to_lonlat(xy * (stretch, 1), crs))
    steps = np.linalg.norm(np.diff(points, axis=0), axis=1) * (ring[1:] == ring[:-1])
    return np.bincount(strip[ring_part[ring[1:]]], steps, len(strips)) / 2


def _gap_warning(
    pairs: Pairs, widths: np.ndarray, middles: np.ndarray, tree: shapely.STRtree, geometry: gpd.GeoSeries
) -> tuple[str, ...]:
    # Two corners that a short border of other shapes keeps apart have no empty ground between them.
    gap, shape = tree.query(shapely.buffer(middles, widths / 50, quad_segs=1))
    filled = shapely.dwithin(_prepared(pairs.shapes, shape), middles[gap], widths[gap] / 100)
    empty = np.setdiff1d(np.arange(len(widths)), gap[filled])
    if not len(empty):
        return ()
    width = 1.1 * widths[empty].max()
    length = f"{width:.2g}" if pairs.km_per_unit is None else f"{1000 * width * pairs.km_per_unit:.2g}m"
    labels = geometry.index[[pairs.left[empty[0]], pairs.right[empty[0]]]]
    note = (
        f"Hairline gaps keep {counted(len(empty), 'pair')} of polygons from being neighbours, such as "
        f"rows {listing(labels)}. If they should touch, use {call('weights', tolerance=length)}."
    )
    return (warn(note, "hairline-gaps", pairs=len(empty)),)
