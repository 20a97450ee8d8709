"""Which rows of one map lie at the very same place."""

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from geospec.inputs.geometry.shapes import array_of


def site_codes(geometry: gpd.GeoSeries) -> np.ndarray | None:
    """A code from 0 for each distinct point or shape, or None if no two rows have the same."""
    shapes = array_of(geometry)
    keys = pd.DataFrame(shapely.bounds(shapes))
    suspects = (keys.duplicated(keep=False) & keys[0].notna()).to_numpy()
    if not suspects.any():
        return None
    # Two triangles can share a bounding box. A shape that is certainly alone takes its position as its key.
    shapes, marks = shapes[suspects], np.arange(len(keys)).astype(object)
    marks[suspects] = shapely.to_wkb(shapely.normalize(shapes))
    codes = pd.factorize(marks)[0]
    return None if codes.max() + 1 == len(codes) else codes
