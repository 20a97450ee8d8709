"""Which shapes touch.

Shapes that share a vertex are found by sorting, and only the other candidates are tested geometrically. This
gives libpysal's neighbours on a clean map, and also finds edge-sharers with no common vertex and overlaps.
"""

from dataclasses import dataclass

import geopandas as gpd
import numpy as np
import shapely
from scipy import sparse

from geospec.errors import counted, listing, warn
from geospec.inputs.geometry import places
from geospec.inputs.geometry.shapes import array_of
from geospec.inputs.weights.proximity import check_links

_HAIRLINE = 0.01  # a gap under this share of the smaller shape's width is probably a digitizing error
_ROUNDING = 1e-13  # coordinates that differ by this share of their size are the same


@dataclass(frozen=True)
class Contacts:
    """Pairs ``left < right`` of shapes that touch, and the pairs that only a hairline gap divides."""

    shapes: np.ndarray
    left: np.ndarray
    right: np.ndarray
    gaps: np.ndarray
    widest_gap: float
    tolerance: float
    km_per_unit: float | None


def find_contacts(geometry: gpd.GeoSeries, tolerance: object = None) -> Contacts:
    shapes, km_per_unit = _flat(geometry)
    n, box = len(shapes), shapely.bounds(shapes)
    reach = places.ground_length(tolerance, geometry.crs) / (km_per_unit or 1) if tolerance else 0.0
    touching = max(reach, _ROUNDING * np.abs(box).max())
    hairline = np.maximum(_HAIRLINE * np.sqrt(shapely.area(shapes)), touching)

    tree = shapely.STRtree(shapes)
    around = shapely.box(*(box + np.outer(hairline, [-1, -1, 1, 1])).T)
    probes = around[:: max(1, n // 100)]
    remedy = "Use a smaller tolerance, or 'knn:6' if the shapes overlap."
    check_links(tree.query(probes).shape[1] * n / len(probes), n, "Contiguity of these shapes", remedy)
    left, right = tree.query(around)
    left, right = left[left < right], right[left < right]
    xy, owner = shapely.get_coordinates(shapes, return_index=True)
    touch = _share_a_key(_vertex_keys(xy), owner, n, left, right)

    rest = np.flatnonzero(~touch)
    near = np.minimum(hairline[left[rest]], hairline[right[rest]])
    rest = rest[shapely.dwithin(shapes[left[rest]], shapes[right[rest]], near)]
    widths = shapely.distance(shapes[left[rest]], shapes[right[rest]])
    touch[rest[widths <= touching]] = True
    rest, widths = rest[widths > touching], widths[widths > touching]
    # Two corners that a short border of other shapes keeps apart have no empty ground between them.
    middles = shapely.centroid(shapely.shortest_line(shapes[left[rest]], shapes[right[rest]]))
    empty = np.ones(len(rest), dtype=bool)
    empty[tree.query(middles, predicate="dwithin", distance=widths / 100)[0]] = False
    gaps = np.column_stack([left[rest[empty]], right[rest[empty]]])
    return Contacts(shapes, left[touch], right[touch], gaps, widths[empty].max(initial=0), reach, km_per_unit)


def contiguity(
    geometry: gpd.GeoSeries, kind: str, tolerance: object
) -> tuple[sparse.csr_array, tuple[str, ...]]:
    """Symmetric "queen", "rook" or "border" weights, and a warning about likely gaps."""
    contacts = find_contacts(geometry, tolerance)
    values = np.ones(len(contacts.left))
    if kind != "queen":
        values = _share_an_edge(contacts).astype(float)
    if kind == "border":
        edge = np.flatnonzero(values)
        values[edge] = _border_lengths(contacts, edge, geometry)
    upper = sparse.csr_array((values, (contacts.left, contacts.right)), shape=(len(geometry),) * 2)
    return sparse.csr_array(upper + upper.T), _gap_warning(contacts, geometry)


def _flat(geometry: gpd.GeoSeries) -> tuple[np.ndarray, float | None]:
    """The shapes on a plane of about even scale, and the km in its unit. Straight edges stay straight."""
    shapes, crs = array_of(geometry), geometry.crs
    if crs is None:
        return shapes, None
    if crs.is_geographic:
        latitude = np.median(places.to_lonlat(shapely.bounds(shapes)[:, :2], crs)[:, 1])
        shapes = shapely.transform(shapes, lambda xy: xy * (np.cos(np.radians(latitude)), 1))
    return shapes, places.km_per_map_unit(crs)


def _vertex_keys(xy: np.ndarray) -> np.ndarray:
    order = np.lexsort(xy.T)
    keys = np.empty(len(xy), dtype=np.int64)
    keys[order] = np.concatenate([[0], np.cumsum(np.diff(xy[order], axis=0).any(axis=1))])
    return keys


def _share_a_key(
    keys: np.ndarray, owner: np.ndarray, n: int, left: np.ndarray, right: np.ndarray
) -> np.ndarray:
    if not len(left) or not len(keys):
        return np.zeros(len(left), dtype=bool)
    holds = sparse.csr_array((np.ones(len(keys), dtype=np.float32), (owner, keys)), shape=(n, keys.max() + 1))
    return np.asarray((holds @ holds.T)[left, right]).ravel() > 0


def _share_an_edge(contacts: Contacts) -> np.ndarray:
    shapes, left, right = contacts.shapes, contacts.left, contacts.right
    parts, part_owner = shapely.get_parts(shapes, return_index=True)
    rings, ring_part = shapely.get_rings(parts, return_index=True)
    xy, ring = shapely.get_coordinates(rings, return_index=True)
    vertex = _vertex_keys(xy)
    real = (ring[:-1] == ring[1:]) & (vertex[:-1] != vertex[1:])
    ends = np.sort(np.column_stack([vertex[:-1], vertex[1:]])[real], axis=1)
    _, segment, uses = np.unique(ends[:, 0] * len(xy) + ends[:, 1], return_inverse=True, return_counts=True)
    owner = part_owner[ring_part[ring[:-1][real]]]
    edge = _share_a_key(segment, owner, len(shapes), left, right)
    loose = np.bincount(owner, uses[segment] != 2, len(shapes)) > 0  # some of its border is not accounted for

    # The others are neighbours if they meet along a strip, not just about a corner.
    size = _pair_sizes(contacts)
    shortest = np.maximum(1e-4 * size, 5 * contacts.tolerance)
    a, b = shapely.bounds(shapes[left]), shapely.bounds(shapes[right])
    common = np.maximum(np.minimum(a[:, 2:], b[:, 2:]) - np.maximum(a[:, :2], b[:, :2]), 0)
    rest = np.flatnonzero(~edge & (loose[left] | loose[right]) & (np.hypot(*common.T) > shortest))
    strips, pair = shapely.get_parts(_meeting(contacts, rest), return_index=True)
    length, pair = shapely.length(strips) / 2, rest[pair]
    slender = length**2 > 10 * shapely.area(strips)
    edge[pair[(length > shortest[pair]) & (slender | (length > size[pair] / 2))]] = True
    return edge


def _pair_sizes(contacts: Contacts) -> np.ndarray:
    size = np.sqrt(shapely.area(contacts.shapes))
    return np.minimum(size[contacts.left], size[contacts.right])


def _meeting(contacts: Contacts, pairs: np.ndarray) -> np.ndarray:
    """The ground that is within the tolerance of both shapes of each pair."""
    margin = np.maximum(1e-7 * _pair_sizes(contacts)[pairs], contacts.tolerance / 2)
    a, b = (
        shapely.buffer(contacts.shapes[side[pairs]], margin, quad_segs=2)
        for side in (contacts.left, contacts.right)
    )
    return shapely.intersection(a, b)


def _border_lengths(contacts: Contacts, pairs: np.ndarray, geometry: gpd.GeoSeries) -> np.ndarray:
    """Km of common border (map units without a CRS): half the perimeter of the strip where shapes meet."""
    strips, crs = _meeting(contacts, pairs), geometry.crs
    if not places.is_on_earth(crs) or places.is_true_to_scale(places.centroids(geometry), crs):
        return shapely.length(strips) / 2 * (contacts.km_per_unit or 1)
    stretch = np.ptp(shapely.bounds(array_of(geometry))[:, ::2]) / np.ptp(
        shapely.bounds(contacts.shapes)[:, ::2]
    )
    parts, strip = shapely.get_parts(strips, return_index=True)
    xy, part = shapely.get_coordinates(shapely.get_exterior_ring(parts), return_index=True)
    steps = np.linalg.norm(
        np.diff(places.on_sphere(places.to_lonlat(xy * (stretch, 1), crs)), axis=0), axis=1
    )
    return np.bincount(strip[part[1:]], steps * (part[1:] == part[:-1]), len(pairs)) / 2


def _gap_warning(contacts: Contacts, geometry: gpd.GeoSeries) -> tuple[str, ...]:
    if not len(contacts.gaps):
        return ()
    width = 1.1 * contacts.widest_gap
    length = f"{width:.2g}" if contacts.km_per_unit is None else f"{1000 * width * contacts.km_per_unit:.2g}m"
    labels = geometry.index[contacts.gaps[0]]
    return (
        warn(
            f"Hairline gaps keep {counted(len(contacts.gaps), 'pair')} of polygons from being neighbours, "
            f"such as rows {listing(labels)}. If they should touch, set tolerance={length!r} in gs.weights, "
            f"or pass the weights 'queen,tolerance={length}'."
        ),
    )
