"""Where the rows are, in coordinates that give distances on the ground."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import shapely
from scipy.spatial import KDTree

from geospec.errors import GeospecError, Message, call, either, warn
from geospec.inputs.geometry.shapes import repaired, require_geometry
from geospec.inputs.geometry.units import parse_length

EARTH_RADIUS = 6371.0088  # km, the mean radius of the WGS 84 ellipsoid

_TRUE_SCALE = 0.0045  # a projection with a scale this near 1 keeps areas within 1%, and is used as it is


def how_to_set_crs() -> str:
    method = either(" or data.set_crs(...)", "")
    return f"Set it with {call('read', crs=...)}{method}; EPSG:4326 is longitude and latitude."


def is_on_earth(crs: pyproj.CRS | None) -> bool:
    return crs is not None and (crs.is_geographic or crs.is_projected)


@lru_cache(maxsize=16)
def _to_wgs84(crs: pyproj.CRS) -> pyproj.Transformer:
    try:
        return pyproj.Transformer.from_crs(crs, 4326, always_xy=True)
    except pyproj.exceptions.ProjError as error:
        message = f"The CRS {crs.name!r} cannot be placed on the Earth. {how_to_set_crs()}"
        raise GeospecError(message, "wrong-crs") from error


def to_lonlat(xy: np.ndarray, crs: pyproj.CRS) -> np.ndarray:
    """WGS 84 longitudes and latitudes. Refuses coordinates that cannot belong to ``crs``."""
    known = xy[np.isfinite(xy).all(axis=1)]
    if crs.is_geographic and known.size:
        x, y = np.abs(known).max(axis=0) * np.degrees(crs.axis_info[0].unit_conversion_factor)
        if x <= 90 < y <= 360:
            raise GeospecError(
                f"Latitudes reach {y:.4g}°, so longitude and latitude look swapped. "
                "x must be the longitude and y the latitude."
            ).coded("swapped-coordinates")
        if x > 360.001 or y > 90.001:
            raise GeospecError(
                f"The CRS is longitude and latitude, but coordinates reach {max(x, y):,.0f}. Name the "
                f"data's real projection with {call('read', crs=...)}."
            ).coded("wrong-crs")
    lonlat = np.column_stack(_to_wgs84(crs).transform(xy[:, 0], xy[:, 1]))
    if np.isfinite(lonlat).all(axis=1).sum() < len(known):
        message = f"Some coordinates lie outside the range of the CRS {crs.name!r}. {how_to_set_crs()}"
        raise GeospecError(message, "wrong-crs")
    return np.where(np.isfinite(lonlat), lonlat, np.nan)


def on_sphere(lonlat: np.ndarray) -> np.ndarray:
    """Three Cartesian coordinates in km."""
    lon, lat = np.radians(lonlat).T
    return EARTH_RADIUS * np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def great_circle(chord: np.ndarray | float) -> np.ndarray:
    return 2 * EARTH_RADIUS * np.arcsin(np.minimum(np.asarray(chord) / (2 * EARTH_RADIUS), 1))


def centroids(geometry: gpd.GeoSeries) -> np.ndarray:
    """Centroids in the CRS's own coordinates; NaN where there is no geometry."""
    shapes = np.asarray(geometry.array)
    points = (shapely.get_type_id(shapes) <= shapely.GeometryType.POINT).all()
    return shapely.bounds(shapes if points else shapely.centroid(shapes))[:, :2]


def km_per_map_unit(crs: pyproj.CRS) -> float:
    factor = crs.axis_info[0].unit_conversion_factor
    return float(factor * EARTH_RADIUS if crs.is_geographic else factor / 1000)


def is_true_to_scale(native: np.ndarray, crs: pyproj.CRS) -> bool:
    """Whether a step on the map is the same step on the ground, in any direction, all over the data."""
    if crs.is_geographic:
        return False
    known = native[np.isfinite(native).all(axis=1)]
    if not known.size:
        return True
    probes = known[np.concatenate([known.argmin(axis=0), known.argmax(axis=0)])]
    probes = np.vstack([probes, np.median(known, axis=0)])
    start, stride = to_lonlat(probes, crs), 0.1 / km_per_map_unit(crs)
    for angle in np.arange(4) * np.pi / 4:
        end = to_lonlat(probes + stride * np.array([np.cos(angle), np.sin(angle)]), crs)
        metres = pyproj.Geod(ellps="WGS84").inv(*start.T, *end.T)[2]
        if np.abs(metres / 100 - 1).max() > _TRUE_SCALE:
            return False
    return True


def crs_warnings(native: np.ndarray, crs: pyproj.CRS | None) -> tuple[str, ...]:
    """Warn of a CRS that is missing or does not seem to fit the coordinates."""
    known = native[np.isfinite(native).all(axis=1)]
    if not known.size:
        return ()
    like_degrees = bool((np.abs(known).max(axis=0) <= (180, 90)).all())
    if crs is None:
        doubt = ", which is wrong if they are degrees" if like_degrees else ""
        note = f"The data has no CRS, so coordinates are taken as planar units{doubt}. {how_to_set_crs()}"
        return (warn(note, "no-crs"),)
    if crs.is_geographic and (to_lonlat(known, crs)[:, 1] < -66).all():
        note = "Every place lies in Antarctica. Longitude (x) and latitude (y) may be swapped."
        return (warn(note, "swapped-coordinates"),)
    if (
        crs.is_projected
        and like_degrees
        and np.abs(known).max(axis=0).min() > 5 * np.ptp(known, axis=0).max()
    ):
        note = f"The CRS is {crs.name!r}, but the coordinates look like degrees. {how_to_set_crs()}"
        return (warn(note, "wrong-crs"),)
    return ()


@dataclass(frozen=True, eq=False)
class Places:
    """The centroid of each row.

    ``xy`` is longitude and latitude if ``spherical``, else planar km, or the map's units without a CRS.
    ``native`` is the same point in the CRS's own coordinates.
    """

    xy: np.ndarray
    native: np.ndarray
    spherical: bool
    crs: pyproj.CRS | None
    warnings: tuple[str, ...] = ()

    @classmethod
    def of(cls, geometry: gpd.GeoSeries) -> "Places":
        native, crs = centroids(geometry), geometry.crs
        spherical = is_on_earth(crs) and not is_true_to_scale(native, crs)
        return cls(_ground(native, crs, spherical), native, spherical, crs, crs_warnings(native, crs))

    @property
    def unit(self) -> str:
        return "units" if self.crs is None else "km"

    @cached_property
    def cartesian(self) -> np.ndarray:
        """Coordinates in which straight-line distance rises with ground distance."""
        return on_sphere(self.xy) if self.spherical else self.xy

    def arc(self, chord: np.ndarray | float) -> np.ndarray:
        """The ground distance for a distance between ``cartesian`` points."""
        return great_circle(chord) if self.spherical else np.asarray(chord)

    def chord(self, arc: np.ndarray | float) -> np.ndarray:
        """The distance between ``cartesian`` points for a ground distance."""
        if not self.spherical:
            return np.asarray(arc)
        return 2 * EARTH_RADIUS * np.sin(np.minimum(np.asarray(arc) / (2 * EARTH_RADIUS), np.pi / 2))

    def length(self, length: object) -> float:
        """A length in ``unit``. A bare number is in the units of a projected CRS, and km for degrees."""
        return ground_length(length, self.crs)

    def unit_doubts(self, bandwidth: float) -> list[str]:
        """Doubt a bandwidth that reaches almost no neighbour, as one in km does if it is read in metres."""
        if self.crs is None or self.crs.is_geographic:
            return []
        points = np.unique(self.cartesian, axis=0)
        spacing = np.median(KDTree(points).query(points[:: len(points) // 500 + 1], [2])[0])
        if not bandwidth < spacing < np.inf:
            return []
        bare = bandwidth / km_per_map_unit(self.crs)
        note = (
            f"Most places have no other within the bandwidth of {bandwidth:.3g} km. A bare number is in the "
            f"map's unit ({self.crs.axis_info[0].unit_name}), and results are in km: did you mean "
            f"'{bare:g}km'?"
        )
        return [Message(note, "short-bandwidth", km=bandwidth)]

    def take(self, rows: np.ndarray) -> "Places":
        return replace(self, xy=self.xy[rows], native=self.native[rows])

    def locate(self, new_data: pd.DataFrame) -> "Places":
        """Other rows in the same coordinates as these."""
        geometry = in_crs(require_geometry(new_data, "Placing new rows on the map"), self.crs)
        native = centroids(repaired(geometry)[0])
        return replace(self, xy=_ground(native, self.crs, self.spherical), native=native)


def ground_length(length: object, crs: pyproj.CRS | None) -> float:
    amount, km = parse_length(length)
    if km is None:
        return amount if crs is None or crs.is_geographic else amount * km_per_map_unit(crs)
    if crs is None:
        raise GeospecError(
            f"The distance {length!r} has a unit, but the data has no CRS. {how_to_set_crs()} Or give a "
            "bare number in the map's own units."
        ).coded("no-crs")
    return amount * km


def in_crs(geometry: gpd.GeoSeries, crs: pyproj.CRS | None) -> gpd.GeoSeries:
    """New geometry in the CRS of the fitted data."""
    if geometry.crs == crs:
        return geometry
    if geometry.crs is None or crs is None:
        lacking = "new" if geometry.crs is None else "fitted"
        message = f"The {lacking} data has no CRS, so the two maps cannot be matched. {how_to_set_crs()}"
        raise GeospecError(message, "no-crs")
    return geometry.to_crs(crs)


def _ground(native: np.ndarray, crs: pyproj.CRS | None, spherical: bool) -> np.ndarray:
    if crs is None:
        return native
    if not spherical:
        return native * km_per_map_unit(crs)
    lonlat = to_lonlat(native, crs)
    longitudes = lonlat[np.isfinite(lonlat[:, 0]), 0]
    if longitudes.size and np.ptp(longitudes) > 180 > np.ptp(longitudes % 360):
        lonlat[:, 0] %= 360
    return lonlat
