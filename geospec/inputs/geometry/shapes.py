"""Takes the geometry from a frame: flat, valid, and in one piece across the 180° meridian."""

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from geospec.errors import GeospecError, call, counted, either, listing, warn

READING_WARNINGS = (
    "geospec_warnings"  # the key in a frame's attrs under which gs.read leaves them for summaries
)
POLYGON_TYPES = (shapely.GeometryType.POLYGON, shapely.GeometryType.MULTIPOLYGON)


def check_frame(data: object, argument: str = "data") -> pd.DataFrame:
    if not isinstance(data, pd.DataFrame):
        raise GeospecError(
            f"{argument} must be a GeoDataFrame or a DataFrame, not {type(data).__name__}. "
            "Open a file with gs.read(path)."
        ).coded("wrong-type", option=argument)
    if not len(data):
        raise GeospecError(f"{argument} has no rows. Check the selection that made it.", "no-rows")
    return data


def geometry_of(data: object) -> gpd.GeoSeries | None:
    """The active geometry column, or None."""
    if isinstance(data, gpd.GeoSeries):
        return data
    if isinstance(data, gpd.GeoDataFrame):
        name = data.active_geometry_name
        return data.geometry if name is not None and list(data.columns).count(name) == 1 else None
    if isinstance(data, pd.DataFrame):  # a merge that starts from a table leaves the shapes in a DataFrame
        found = [at for at, dtype in enumerate(data.dtypes) if dtype.name == "geometry"]
        if len(found) == 1:
            return gpd.GeoSeries(data.iloc[:, found[0]])
    return None


def require_geometry(data: object, purpose: str) -> gpd.GeoSeries:
    geometry = geometry_of(data)
    if geometry is None:
        message = f"{purpose} needs geometry, and the data has none. {how_to_give_geometry()}"
        raise GeospecError(message, "no-geometry")
    return geometry


def array_of(geometry: gpd.GeoSeries) -> np.ndarray:
    return np.asarray(geometry.array, dtype=object)


def is_located(geometry: gpd.GeoSeries) -> np.ndarray:
    """False where the geometry is null, empty or has no finite coordinates."""
    return np.isfinite(shapely.bounds(array_of(geometry))).all(axis=1)


def dimensions(geometry: gpd.GeoSeries) -> np.ndarray:
    """0 for points, 1 for lines and 2 for polygons."""
    return shapely.get_dimensions(array_of(geometry))


def how_to_give_geometry() -> str:
    shapes = either("Pass a GeoDataFrame", "Give a map file")
    return f"{shapes}, or read a table's coordinates with {call('read', x=..., y=..., crs=...)}."


def unwrapped(geometry: gpd.GeoSeries) -> np.ndarray:
    """The shapes, with western longitudes moved east by 360° if the map lies across the 180° meridian."""
    shapes = array_of(geometry)
    if geometry.crs is None or not geometry.crs.is_geographic:
        return shapes
    edges = shapely.bounds(shapes)[:, [0, 2]]
    edges = edges[np.isfinite(edges)]
    if not edges.size or np.ptp(edges) <= 180:
        return shapes
    shapes = np.where(is_located(geometry), shapes, None)  # type: ignore[call-overload]
    longitudes = shapely.get_coordinates(shapes)[:, 0]
    if np.ptp(longitudes % 360) >= min(np.ptp(edges), 270):
        return shapes
    return shapely.transform(shapes, lambda xy: np.column_stack([xy[:, 0] % 360, xy[:, 1]]))


def repaired(geometry: gpd.GeoSeries, *, quiet: bool = False) -> tuple[gpd.GeoSeries, tuple[str, ...]]:
    """A copy without Z values and with invalid polygons mended, and a warning if any were."""
    shapes = np.where(is_located(geometry), unwrapped(geometry), None)  # type: ignore[call-overload]
    if shapely.has_z(shapes).any():
        shapes = shapely.force_2d(shapes)
    invalid = np.isin(shapely.get_type_id(shapes), POLYGON_TYPES) & ~shapely.is_valid(shapes)
    notes: tuple[str, ...] = ()
    if invalid.any():
        reason = shapely.is_valid_reason(shapes[invalid][0]).split("[")[0].lower()
        shapes[invalid] = shapely.make_valid(shapes[invalid], method="structure", keep_collapsed=True)
        note = (
            f"Repaired {counted(int(invalid.sum()), 'invalid polygon')} ({reason}) for this analysis: "
            f"rows {listing(geometry.index[invalid])}. Your data is unchanged."
        )
        notes = () if quiet else (warn(note, "repaired-polygons", rows=int(invalid.sum())),)
    return gpd.GeoSeries(shapes, index=geometry.index, crs=geometry.crs), notes
