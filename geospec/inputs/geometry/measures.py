"""Variables measured from the geometry: distance, direction and position from a centre, and area."""

import math
import numbers
from typing import Literal

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from geospec.errors import GeospecError, call, warn
from geospec.inputs.geometry import places
from geospec.inputs.geometry.shapes import array_of, dimensions, is_located, repaired, require_geometry
from geospec.inputs.geometry.units import km_per

Unit = Literal["km", "m", "mi", "ft", "map"]
AngleUnit = Literal["radians", "degrees", "map"]
_MAJOR_AXIS, _ECCENTRICITY = 6378.137, 0.0818191908426  # WGS 84, km
_QUARTER_CIRCLE = places.EARTH_RADIUS * np.pi / 2


def distance_to(data: gpd.GeoDataFrame, lon: float, lat: float, unit: Unit = "km") -> pd.Series:
    """Great-circle distance from each row's centroid to a point.

    Parameters
    ----------
    data : GeoDataFrame
        In any CRS.
    lon, lat : float
        The point, in WGS 84 degrees.
    unit : {"km", "m", "mi", "ft", "map"}
        With ``"map"`` the point and the result are in the map's own coordinates, and no CRS is needed.

    Returns
    -------
    Series
        On the index of ``data``, and missing where a row has no geometry. A formula takes the same measure
        as the term ``distance_to(lon, lat)``.

    References
    ----------
    Snyder, J. P. (1987). *Map Projections: A Working Manual*, chapter 5. U.S. Geological Survey.

    Examples
    --------
    >>> import geospec as gs
    >>> round(float(gs.distance_to(gs.datasets.boston(), -71.0589, 42.3601).max()))
    45
    """
    return _series(Measures(_mended(data, "distance_to")).distance_to(lon, lat, unit), data, "distance")


def angle_to(data: gpd.GeoDataFrame, lon: float, lat: float, *, unit: AngleUnit = "radians") -> pd.Series:
    """Direction in which each row's centroid lies from a point: counterclockwise from east, in (-pi, pi].

    Parameters
    ----------
    data : GeoDataFrame
        In any CRS.
    lon, lat : float
        The point, in WGS 84 degrees.
    unit : {"radians", "degrees", "map"}
        ``"map"`` gives radians about a point in the map's own coordinates, and needs no CRS.

    Returns
    -------
    Series
        The direction in which the great circle to each row leaves the point, on the index of ``data``. A
        formula takes the same measure as the term ``angle_to(lon, lat)``.

    References
    ----------
    Snyder, J. P. (1987). *Map Projections: A Working Manual*, chapter 5. U.S. Geological Survey.

    Examples
    --------
    >>> import geospec as gs
    >>> bool(gs.angle_to(gs.datasets.boston(), -71.0589, 42.3601).abs().max() <= 3.1416)
    True
    """
    return _series(Measures(_mended(data, "angle_to")).angle_to(lon, lat, unit), data, "angle")


def area(data: gpd.GeoDataFrame, unit: Unit = "km") -> pd.Series:
    """Ground area of each polygon.

    A projection that is true to scale is used as it is. Any other map is measured on the WGS 84 ellipsoid.

    Parameters
    ----------
    data : GeoDataFrame
        Polygons in any CRS.
    unit : {"km", "m", "mi", "ft", "map"}
        The result is in the square of this unit. ``"map"`` is the map's own, and needs no CRS.

    Returns
    -------
    Series
        On the index of ``data``. A formula takes the same measure as the term ``area()``.

    References
    ----------
    Snyder, J. P. (1987). *Map Projections: A Working Manual*, chapter 3. U.S. Geological Survey.

    Examples
    --------
    >>> import geospec as gs
    >>> round(float(gs.area(gs.datasets.boston()).sum()), -2)
    2700.0
    """
    return _series(Measures(_mended(data, "area")).area(unit), data, "area")


def middle(geometry: gpd.GeoSeries | None, name: str, unit: object) -> tuple[float, float]:
    """The default origin of east() and north(): the mean centroid, rounded so that it can be written down."""
    geometry = repaired(require_geometry(geometry, f"{name}()"), quiet=True)[0]
    xy = places.centroids(geometry)[is_located(geometry)]
    if not len(xy):
        message = f"{name}() needs geometry, and every row's is null or empty. Check the file."
        raise GeospecError(message, "no-geometry")
    if unit == "map":
        centre, digits = xy.mean(axis=0), 4 - math.floor(math.log10(np.ptp(xy, axis=0).max() or 1))
    elif places.is_on_earth(geometry.crs):
        x, y, z = places.on_sphere(places.to_lonlat(xy, geometry.crs)).mean(axis=0)
        centre, digits = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]), 4
    else:
        message = f"{name}() needs a CRS. {places.how_to_set_crs()} Or use {name}(unit='map')."
        raise GeospecError(message, "no-crs")
    return round(float(centre[0]), digits), round(float(centre[1]), digits)


def _mended(data: gpd.GeoDataFrame, name: str) -> gpd.GeoSeries:
    return repaired(require_geometry(data, f"{name}()"))[0]


def _series(values: np.ndarray, data: gpd.GeoDataFrame, name: str) -> pd.Series:
    return pd.Series(values, index=data.index, name=name)


class Measures:
    """The geometry terms of a formula on one set of valid shapes, with the warnings that they raise."""

    def __init__(self, geometry: gpd.GeoSeries, *, check_centre: bool = True) -> None:
        self.geometry = geometry
        self.check_centre = check_centre
        self.warnings: list[str] = []

    def distance_to(self, lon: float, lat: float, unit: str = "km") -> np.ndarray:
        if unit == "map":
            return np.hypot(*(places.centroids(self.geometry) - _point(lon, lat)).T)
        return _distances(self._around("distance_to", lon, lat), lon, lat) / km_per(unit)

    def angle_to(self, lon: float, lat: float, unit: str = "radians") -> np.ndarray:
        if unit == "map":
            east, north = (places.centroids(self.geometry) - _point(lon, lat)).T
            return np.arctan2(north, east)
        if unit not in ("radians", "degrees"):
            message = f"unit={unit!r} is not an angle's unit. Use 'radians', 'degrees' or 'map'."
            raise GeospecError(message, "bad-value", option="unit", value=unit)
        angles = _angles(self._around("angle_to", lon, lat), lon, lat)
        return angles * (180 / np.pi if unit == "degrees" else 1)

    def east(self, lon: float, lat: float, unit: str = "km") -> np.ndarray:
        return self._offsets("east", lon, lat, unit)[0]

    def north(self, lon: float, lat: float, unit: str = "km") -> np.ndarray:
        return self._offsets("north", lon, lat, unit)[1]

    def _offsets(self, name: str, lon: float, lat: float, unit: str) -> np.ndarray:
        """The azimuthal equidistant projection about the origin (Snyder 1987, chapter 25)."""
        if unit == "map":
            return (places.centroids(self.geometry) - _point(lon, lat)).T
        lonlat = self._around(name, lon, lat)
        distances, angles = _distances(lonlat, lon, lat), _angles(lonlat, lon, lat)
        if self.check_centre and (distances > _QUARTER_CIRCLE).any():
            note = (
                "Some places lie on the far side of the globe from the origin of east() and north(), "
                "where these no longer follow the compass. To let coefficients vary over such a map, "
                f"use {call('svc')} or {call('cpar')}."
            )
            self.warnings.append(warn(note, "far-side-of-globe"))
        return distances / km_per(unit) * np.array([np.cos(angles), np.sin(angles)])

    def area(self, unit: str = "km") -> np.ndarray:
        shapes, crs = array_of(self.geometry), self.geometry.crs
        if not (dimensions(self.geometry) == 2).any():
            message = "area() needs polygons, and the data has none. Use a column that holds areas."
            raise GeospecError(message, "no-polygons")
        if unit == "map":
            return shapely.area(shapes)
        if crs is None:
            message = f"area() needs a CRS. {places.how_to_set_crs()} Or use area(unit='map')."
            raise GeospecError(message, "no-crs")
        if not places.is_on_earth(crs) or places.is_true_to_scale(places.centroids(self.geometry), crs):
            return shapely.area(shapes) * (places.km_per_map_unit(crs) / km_per(unit)) ** 2
        return _ellipsoidal_area(self.geometry) / km_per(unit) ** 2

    def _around(self, name: str, lon: float, lat: float) -> np.ndarray:
        """Longitudes and latitudes of the rows, once the centre is known to make sense."""
        term, crs = f"{name}({lon!r}, {lat!r})", self.geometry.crs
        _point(lon, lat)
        if not places.is_on_earth(crs):
            raise GeospecError(
                f"{term} needs a CRS. {places.how_to_set_crs()} Or add unit='map' for a point in map "
                "coordinates."
            ).coded("no-crs")
        if abs(lat) > 90 or abs(lon) > 360:
            cause = "they look swapped" if abs(lon) <= 90 and abs(lat) <= 360 else "or add unit='map'"
            raise GeospecError(f"{term}: give longitude, then latitude, in degrees; {cause}.", "bad-centre")
        lonlat = places.to_lonlat(places.centroids(self.geometry), crs)
        if self.check_centre and is_located(self.geometry).any():
            self._check_near(term, lonlat[np.isfinite(lonlat[:, 0])], lon, lat)
        return lonlat

    def _check_near(self, term: str, lonlat: np.ndarray, lon: float, lat: float) -> None:
        nearest = _distances(lonlat, lon, lat).min()
        reach = max(2 * np.linalg.norm(np.ptp(places.on_sphere(lonlat), axis=0)), 100.0)
        if nearest <= reach:
            return
        problem = f"The centre in {term} is {nearest:,.0f} km outside the map"
        if abs(lon) <= 90 and _distances(lonlat, lat, lon).min() <= reach:
            raise GeospecError(
                f"{problem}, but lies on it with the numbers swapped. Give the longitude first; if you did, "
                "the data has its longitude (x) and latitude (y) swapped."
            ).coded("swapped-coordinates")
        note = f"{problem}. Check its signs, its order (longitude first) and the CRS."
        self.warnings.append(warn(note, "far-centre", km=nearest))


def _point(x: float, y: float) -> np.ndarray:
    if not all(isinstance(value, numbers.Real) and math.isfinite(value) for value in (x, y)):
        message = f"A centre is two numbers, longitude then latitude, not ({x!r}, {y!r})."
        raise GeospecError(message, "bad-centre")
    return np.array([x, y], dtype=float)


def _distances(lonlat: np.ndarray, lon: float, lat: float) -> np.ndarray:
    chords = np.linalg.norm(places.on_sphere(lonlat) - places.on_sphere(np.array([[lon, lat]])), axis=1)
    return places.great_circle(chords)


def _angles(lonlat: np.ndarray, lon: float, lat: float) -> np.ndarray:
    lons, lats = np.radians(lonlat - (lon, 0)).T
    east = np.cos(lats) * np.sin(lons)
    north = np.cos(np.radians(lat)) * np.sin(lats) - np.sin(np.radians(lat)) * np.cos(lats) * np.cos(lons)
    return np.arctan2(north, east)


def _ellipsoidal_area(geometry: gpd.GeoSeries) -> np.ndarray:
    """Square km, by the cylindrical equal-area projection of the ellipsoid (Snyder 1987, eq. 3-12)."""
    shapes = array_of(geometry).copy()
    xy, owner = shapely.get_coordinates(shapes, return_index=True)
    lon, lat = places.to_lonlat(xy, geometry.crs).T
    # Longitudes count from each shape's first vertex, so that a shape may cross the 180° meridian.
    lon = lon - lon[np.searchsorted(owner, owner)]
    if not geometry.crs.is_geographic:
        lon = (lon + 180) % 360 - 180
    sine = np.sin(np.radians(lat))
    q = sine / (1 - (_ECCENTRICITY * sine) ** 2) + np.arctanh(_ECCENTRICITY * sine) / _ECCENTRICITY
    flat = _MAJOR_AXIS * np.column_stack([np.radians(lon), (1 - _ECCENTRICITY**2) * q / 2])
    return shapely.area(shapely.set_coordinates(shapes, flat))
