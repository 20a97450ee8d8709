"""Tells which rows, of two maps or of one, are the same place."""

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy import sparse
from scipy.spatial import KDTree

from geospec.errors import advice, call, listing, warn
from geospec.inputs.geometry.places import centroids
from geospec.inputs.geometry.shapes import array_of, dimensions, unwrapped
from geospec.numerics.groups import distinct_rows

_REDRAWN = 0.01  # outlines that agree to this share of their width are one shape, digitized twice


def same_places(known: gpd.GeoSeries, other: gpd.GeoSeries) -> np.ndarray:
    """For each row of ``other``, the position of the same shape in ``known``, or -1.

    Where several rows share an address, the index label must agree too.
    """
    if known.index.equals(other.index) and all(
        a is b for a, b in zip(array_of(known), array_of(other), strict=True)
    ):
        return np.arange(len(known))
    here, there = addresses(known, other)
    rows = same_labels(known.index, other.index)
    return np.where((rows >= 0) & (there >= 0) & (here[rows] == there), rows, sole_rows(here, there))


def addresses(known: gpd.GeoSeries, other: gpd.GeoSeries) -> tuple[np.ndarray, np.ndarray]:
    """A number for each distinct shape of ``known``, on the rows of both maps; -1 for any other shape."""
    if known.crs != other.crs and known.crs is not None and other.crs is not None:
        other = gpd.GeoSeries(unwrapped(other.to_crs(known.crs)), index=other.index)
    here, there = np.full(len(known), -1), np.full(len(other), -1)
    ours, theirs = _fingerprints(known), _fingerprints(other)
    located, asked = np.isfinite(ours).all(axis=1), np.isfinite(theirs).all(axis=1)
    if located.any():
        distinct, here[located] = distinct_rows(ours[located])
        slack = 1e-6 * np.ptp(distinct, axis=0).max() + 1e-12 * np.abs(distinct).max()
        distance, nearest = KDTree(distinct).query(theirs[asked])
        there[asked] = np.where(distance <= slack, nearest, -1)
    return here, there


def same_labels(known: pd.Index, other: pd.Index) -> np.ndarray:
    """For each label of ``other``, its position in ``known``, or -1 if that cannot be told."""
    if known.equals(other):
        return np.arange(len(known))
    if not known.is_unique:
        return np.full(len(other), -1)
    return known.to_flat_index().get_indexer(other.to_flat_index())


def sole_rows(here: np.ndarray, there: np.ndarray) -> np.ndarray:
    """For each address in ``there``, the one row of ``here`` that has it, or -1."""
    row = np.full(here.max() + 2, -1)
    sole = np.flatnonzero((here >= 0) & (np.bincount(here + 1)[here + 1] == 1))
    row[here[sole]] = sole
    return row[there]


def repeats(geometry: gpd.GeoSeries) -> np.ndarray:
    """For each row, another row with the same shape, or -1. Every row must have geometry."""
    rows, prints = np.arange(len(geometry)), _fingerprints(geometry)
    distinct, address = distinct_rows(prints)
    first, last = np.empty((2, len(distinct)), dtype=int)
    first[address[::-1]], last[address] = rows[::-1], rows
    other = np.where(first[address] == rows, last[address], first[address])
    if distinct[:, 2].any() and len(distinct) > 1:
        box = shapely.bounds(array_of(geometry))
        nearest = first[KDTree(distinct, balanced_tree=False).query(distinct, [2], workers=-1)[1][address, 0]]
        apart = np.abs(np.hstack([box - box[nearest], prints - prints[nearest]])).max(axis=1)
        other = np.where((other == rows) & (apart < _REDRAWN * prints[:, 2]), nearest, other)
    return np.where(other == rows, -1, other)


def first_is_repeated(geometry: gpd.GeoSeries) -> bool:
    """A quick sign of a long table: another row has the bounds of the first."""
    boxes = shapely.bounds(array_of(geometry))
    return bool((boxes[1:] == boxes[0]).all(axis=1).any())


def repeat_warnings(geometry: gpd.GeoSeries, links: sparse.csr_array | None = None) -> tuple[str, ...]:
    """Warn of repeated polygons, and of points if most of them repeat. A few shared addresses are usual.

    Supplied ``links`` that keep the copies apart, as those of a panel do, need no warning.
    """
    other = repeats(geometry)
    repeated = np.flatnonzero(other >= 0)
    if links is not None and not (len(repeated) and links[repeated, other[repeated]].any()):
        return ()
    polygons = (dimensions(geometry)[repeated] == 2).any()
    if not polygons and len(repeated) <= len(geometry) / 2:
        return ()
    pair = geometry.index[[repeated[0], other[repeated[0]]]]
    note = (
        f"{len(repeated):,} of {len(geometry):,} rows repeat the same {'shape' if polygons else 'address'} "
        f"as another row (such as rows {listing(pair)}), as in a table of several years. The copies of a "
        "place count as each other's neighbours, so spatial estimates and standard errors can be far off. "
        f"Keep one period with {call('read', query=...)}, or average the rows of each "
        f"place.{advice(' To keep all periods, name the columns of place and period in {}.', panel=...)}"
    )
    return (warn(note, "repeated-places", rows=len(repeated)),)


def _fingerprints(geometry: gpd.GeoSeries) -> np.ndarray:
    return np.column_stack([centroids(geometry), np.sqrt(shapely.area(array_of(geometry)))])
