"""Makes geometry from a table's coordinate or WKT columns."""

import re
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import shapely

from geospec.errors import GeospecError, as_given, keyword, listing, warn
from geospec.inputs.geometry.shapes import geometry_of
from geospec.inputs.values.columns import as_values, find_column, near_name
from geospec.inputs.values.text import as_text

_LONGITUDE = re.compile(r"(intpt)?(lon|long|lng|longitud|longitude)", re.IGNORECASE)
_LATITUDE = re.compile(r"(intpt)?(lat|latitud|latitude)", re.IGNORECASE)
_WKT = r"(?i)(SRID=\d+;)?\s*(MULTI)?(POINT|LINESTRING|POLYGON)\s*(Z|M|ZM)?\s*(\(|EMPTY)"


def parse_crs(crs: Any) -> pyproj.CRS:
    try:
        return pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError as error:
        message = f"{as_given('crs', crs)} is not known. Give a code such as 'EPSG:4326'."
        raise GeospecError(message, "bad-value", option="crs", value=crs) from error


def with_geometry(
    data: pd.DataFrame, x: str | None, y: str | None, crs: Any, notes: list[str]
) -> pd.DataFrame:
    """``data`` with its geometry in ``crs``. A table in which none is found stays a DataFrame."""
    if (x is None) != (y is None):
        message = f"Give both {keyword('x')} and {keyword('y')}: the columns of longitude and of latitude."
        raise GeospecError(message, "option-needed", option="y" if y is None else "x")
    geometry = geometry_of(data)
    if x is not None and y is not None:
        geometry = _points(data, near_name(data, x), near_name(data, y), guess_crs=crs is None)
    elif geometry is None:
        data, geometry = _found(data, guess_crs=crs is None)
    if geometry is None:
        if crs is not None:
            raise GeospecError(
                f"A CRS was given, but no coordinates were found. Name them with {keyword('x')} and "
                f"{keyword('y')}; the columns are {listing(data.columns, 30)}."
            ).coded("no-coordinates")
        return data
    if crs is not None:
        crs = parse_crs(crs)
        if geometry.crs is not None and not geometry.crs.equals(crs, ignore_axis_order=True):
            note = (
                f"The file states the CRS {geometry.crs.name!r}, but its coordinates are taken to be in "
                f"{crs.name!r}, as asked. They were not transformed."
            )
            notes.append(warn(note, "crs-overridden", crs=crs.name))
        geometry = geometry.set_crs(crs, allow_override=True)
    table = pd.DataFrame(data.loc[:, [dtype.name != "geometry" for dtype in data.dtypes]])
    return gpd.GeoDataFrame(table.rename(columns={"geometry": "geometry_text"}), geometry=geometry.array)


def _found(data: pd.DataFrame, guess_crs: bool) -> tuple[pd.DataFrame, gpd.GeoSeries | None]:
    for at, dtype in enumerate(data.dtypes):
        start = data.iloc[:, at].dropna().head(20)
        if dtype.kind == "O" and len(start) and as_text(start).str.match(_WKT).mean() > 0.5:
            return data.iloc[:, [other for other in range(data.shape[1]) if other != at]], _from_wkt(
                data.iloc[:, at]
            )
    # Columns named x and y are left alone, since they are as likely to be the variables of a regression.
    for patterns in ((_LONGITUDE, _LATITUDE), (re.compile("(?i)eastings?"), re.compile("(?i)northings?"))):
        xs, ys = (
            [str(name) for name in data.columns if pattern.fullmatch(str(name))] for pattern in patterns
        )
        if len(xs) == len(ys) == 1:
            return data, _points(data, xs[0], ys[0], guess_crs)
    return data, None


def _points(data: pd.DataFrame, x: str, y: str, guess_crs: bool) -> gpd.GeoSeries:
    if _LATITUDE.fullmatch(x) and _LONGITUDE.fullmatch(y):
        raise GeospecError(
            f"{as_given('x', x)} and {as_given('y', y)} are swapped. x is the longitude and y the latitude."
        ).coded("swapped-coordinates")
    columns = [as_values(find_column(data, name), name, []) for name in (x, y)]
    for name, column in zip((x, y), columns, strict=True):
        if column.dtype.kind != "f" or column.isna().all():
            raise GeospecError(
                f"The coordinate {name!r} holds {listing(data[name].head(3))}. It must hold decimal numbers."
            ).coded("not-numeric", column=name)
    xy = np.column_stack(columns)
    points = np.where(np.isfinite(xy).all(axis=1), shapely.points(xy), None)  # type: ignore[call-overload]
    degrees = guess_crs and _LONGITUDE.fullmatch(x) and _LATITUDE.fullmatch(y)
    return gpd.GeoSeries(points, index=data.index, crs=4326 if degrees else None)


def _from_wkt(column: pd.Series) -> gpd.GeoSeries:
    text = as_text(column)
    codes = text.str.extract(r"(?i)^SRID=(\d+);")[0].dropna().unique()
    if len(codes) > 1:
        message = f"{column.name!r} mixes the SRIDs {listing(codes)}. Transform the rows to one CRS."
        raise GeospecError(message, "mixed-crs", column=column.name)
    bare = text.str.replace(r"(?i)^SRID=\d+;", "", regex=True).to_numpy(dtype=object)
    shapes = shapely.from_wkt(bare, on_invalid="ignore")
    broken = shapely.is_missing(shapes) & (text.str.len() > 7).to_numpy()
    if broken.any():
        raise GeospecError(
            f"{column.name!r} holds WKT that cannot be read in rows {listing(column.index[broken])}. A "
            "spreadsheet cuts cells at 32,767 characters; save the shapes as a GeoPackage."
        ).coded("unreadable-shapes", column=column.name, rows=int(broken.sum()))
    return gpd.GeoSeries(shapes, index=column.index, crs=parse_crs(int(codes[0])) if len(codes) else None)
