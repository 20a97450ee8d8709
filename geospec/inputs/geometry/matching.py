"""Tells which rows of two maps are the same place."""

import geopandas as gpd
import numpy as np
import shapely
from scipy.spatial import KDTree

from geospec.inputs.geometry.places import centroids
from geospec.inputs.geometry.shapes import array_of, unwrapped


def same_places(known: gpd.GeoSeries, other: gpd.GeoSeries, *, need_label: bool = False) -> np.ndarray:
    """For each row of ``other``, the position of the same shape in ``known``, or -1.

    Where several rows share an address, or if ``need_label``, the index label must agree too.
    """
    if known.index.equals(other.index) and all(
        a is b for a, b in zip(array_of(known), array_of(other), strict=True)
    ):
        return np.arange(len(known))
    rows = np.full(len(other), -1)
    if known.crs != other.crs and known.crs is not None and other.crs is not None:
        other = gpd.GeoSeries(unwrapped(other.to_crs(known.crs)), index=other.index)
    here, there = _fingerprints(known), _fingerprints(other)
    usable, open_ = np.flatnonzero(np.isfinite(here).all(axis=1)), np.isfinite(there).all(axis=1)
    if not usable.size:
        return rows
    slack = 1e-6 * np.ptp(here[usable], axis=0).max() + 1e-12 * np.abs(here[usable]).max()

    if known.index.equals(other.index):
        guess = np.arange(len(known))
    elif known.index.is_unique:
        guess = known.index.to_flat_index().get_indexer(other.index.to_flat_index())
    else:
        guess = rows.copy()
    agree = (guess >= 0) & (np.linalg.norm(here[guess] - there, axis=1) <= slack)
    rows[agree] = guess[agree]
    open_ &= ~agree
    if open_.any() and not need_label:
        distance, found = KDTree(here[usable]).query(there[open_], 2)
        alone = (distance[:, 0] <= slack) & (distance[:, 1] > 10 * distance[:, 0])
        rows[np.flatnonzero(open_)[alone]] = usable[found[alone, 0]]
    return rows


def _fingerprints(geometry: gpd.GeoSeries) -> np.ndarray:
    return np.column_stack([centroids(geometry), np.sqrt(shapely.area(array_of(geometry)))])
