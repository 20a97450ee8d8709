"""``gs.read``: any map or table that an analyst has, as one frame."""

import json
import os
import re
import unicodedata
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Literal

import pandas as pd
import pyproj
import shapely

from geospec.errors import GeospecError, call, check_choice, keyword, suggestion
from geospec.inputs.files import archives, layers, shapefiles, tables
from geospec.inputs.files.coordinates import with_geometry
from geospec.inputs.files.joins import join_and_select, join_periods
from geospec.inputs.files.query import rows_meeting
from geospec.inputs.files.request import Request
from geospec.inputs.geometry.places import crs_warnings
from geospec.inputs.geometry.shapes import READING_WARNINGS, array_of, check_frame, geometry_of
from geospec.inputs.panel.layout import check_keys
from geospec.inputs.values.columns import key_column
from geospec.inputs.values.text import check_encoding, decode
from geospec.inputs.values.types import with_missing
from geospec.paths import INPUT_FILES, expanded, temporary_folder

_TEXT = (".csv", ".tsv", ".txt", ".dat")
_WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_JSON = (".json", ".geojson", ".topojson")
_ARROW = (".parquet", ".geoparquet", ".feather", ".arrow")
# In a folder or a zip, the data set is of the first of these kinds that occurs.
_KINDS = (
    (".shp", ".gpkg", ".geojson", ".topojson", ".fgb", ".parquet", ".geoparquet", ".kml", ".gml"),
    (".csv", ".xlsx", ".json"),
    (".tsv", ".dta", ".dbf", *_WORKBOOKS, *_ARROW, *archives.COMPRESSED),
    _TEXT,
)


def read(
    path: str | os.PathLike[str] | pd.DataFrame,
    *,
    crs: str | int | pyproj.CRS | None = None,
    layer: str | None = None,
    x: str | None = None,
    y: str | None = None,
    join: str | os.PathLike[str] | pd.DataFrame | None = None,
    on: str | tuple[str, str] | None = None,
    query: str | None = None,
    na: float | str | Iterable[float | str] | None = None,
    encoding: str | None = None,
    decimal: Literal[".", ","] | None = None,
    join_layer: str | None = None,
    panel: Sequence[str] | None = None,
) -> pd.DataFrame:
    """Read a map, or a table with coordinates or WKT, as a GeoDataFrame.

    Title rows, local separators, numbers stored as text, percentages, money, and the tables of the Census
    Bureau and Eurostat are recognized. Whatever had to be guessed, skipped or left unmatched draws a
    ``GeospecWarning``, which models fitted to the frame repeat.

    Parameters
    ----------
    path : path or DataFrame
        A map (shapefile, GeoPackage, GeoJSON, TopoJSON, FlatGeobuf, GeoParquet) or a table (CSV, Excel,
        OpenDocument, Stata, Parquet, Feather), also in a zip, a folder or a ``.gz``. A frame is copied and
        given the same treatment.
    crs : str, int or pyproj.CRS, optional
        The CRS that the coordinates are in, such as ``"EPSG:4326"``. Nothing is transformed.
    layer : str, optional
        The layer, sheet, or file inside a zip, where there are several.
    x, y : str, optional
        A table's coordinate columns. WKT and names such as ``lon`` and ``lat`` are found unasked.
    join : path or DataFrame, optional
        A table whose columns are added to the shapes.
    on : str or (str, str), optional
        The key of the join: ``"GEOID"``, or ``"SHAPE_KEY=TABLE_KEY"`` if its names differ. The keys
        ``"01001"``, ``1001`` and ``1001.0`` agree, and so do the Census Bureau's ``"0500000US01001"`` and
        NHGIS's ``"G0100010"``.
    query : str, optional
        Keep the rows that meet this condition of ``DataFrame.query``, after the join. If the joined table
        has several rows for a key, it picks among them first, as ``"year == 2019"`` does.
    na : number, str or list of them, optional
        Numbers or words that mean missing, such as ``[-9999, "withheld"]``.
    encoding : str, optional
        The text encoding, such as ``"cp1250"``, where the file does not state it.
    decimal : {".", ","}, optional
        The decimal mark, where the file leaves it in doubt.
    join_layer : str, optional
        The layer, sheet, or file inside a zip, of the joined table.
    panel : (str, str), optional
        The columns of the place and the period. The joined table is then long, and each shape comes once
        for each of its rows there. ``on`` is by default the place.

    Returns
    -------
    GeoDataFrame or DataFrame
        The rows in the file's order. A table in which no coordinates are found is a plain DataFrame.

    Raises
    ------
    GeospecError
        If the file cannot be read, or could be read in several ways. The message names the remedy.

    References
    ----------
    GDAL's vector drivers, which read the map formats: https://gdal.org/drivers/vector/

    Examples
    --------
    >>> import geospec as gs
    >>> len(gs.read(gs.datasets.boston(), query="TOWN == 'Cambridge'"))
    30
    """
    check_encoding(encoding)
    if decimal is not None:
        check_choice("decimal", decimal, ".,")
    if join is None and on is not None:
        message = f"{keyword('on')} is the key of a join. Name the table with {keyword('join')}."
        raise GeospecError(message, "option-needed", option="join")
    if join is None and join_layer is not None:
        raise GeospecError(
            f"{keyword('join_layer')} is a sheet of the joined table. Name the table with {keyword('join')}."
        ).coded("option-needed", option="join")
    notes = list(path.attrs.get(READING_WARNINGS, ())) if isinstance(path, pd.DataFrame) else []
    data = with_missing(_frame(path, Request(layer, "layer", encoding, decimal, notes)), na, decimal, notes)
    files = list(data.attrs.get(INPUT_FILES, ()))
    data = with_geometry(data, x, y, crs, notes)
    if join is not None:
        table = _frame(join, Request(join_layer, "join_layer", encoding, decimal, notes))
        files += table.attrs.get(INPUT_FILES, ())
        table = with_missing(table, na, decimal, notes)
        if panel is None:
            data, query = join_and_select(data, table, on, query, notes), None
        else:
            data = join_periods(data, table, on, check_keys(panel), notes)
    if query is not None:
        data = data[rows_meeting(data, query)].copy()
    for name in () if panel is None else check_keys(panel):
        key_column(data, name)
    if (geometry := geometry_of(data)) is not None:
        crs_warnings(shapely.bounds(array_of(geometry))[:, :2], geometry.crs)
    for key, kept in ((READING_WARNINGS, notes), (INPUT_FILES, files)):
        data.attrs.pop(key, None)
        if kept:
            data.attrs[key] = list(dict.fromkeys(kept))
    return data


def reading_warnings(data: pd.DataFrame) -> tuple[str, ...]:
    return tuple(data.attrs.get(READING_WARNINGS, ()))


def _parts_of(path: Path) -> list[Path]:
    """Every file that reading ``path`` may use."""
    if path.is_dir():
        return [part for part in path.iterdir() if part.is_file()]
    return list(shapefiles.parts_beside(path).values()) if path.suffix.lower() in shapefiles.PARTS else [path]


def _frame(source: object, request: Request) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame):
        return check_frame(source).copy()
    if not isinstance(source, str | os.PathLike):
        message = f"{call('read')} takes the path of a file, or a frame, and not a {type(source).__name__}."
        raise GeospecError(message, "wrong-type", option="path")
    if re.search(r"\n.*\n|\0", str(source)) or len(str(source)) > 4096:
        message = "The path looks like the content of a file. Save it, and give the file's name."
        raise GeospecError(message, "wrong-type", option="path")
    try:
        path = _existing(source)
        with temporary_folder() as scratch:
            data = check_frame(_open(path, request, scratch), str(path))
        data.attrs[INPUT_FILES] = [str(part.absolute()) for part in _parts_of(path)]
    except OSError as error:
        message = f"{source} cannot be read: {error.strerror or error}. Check the file and its permissions."
        raise GeospecError(message, "unreadable-file", file=str(source)) from error
    return data


def _existing(source: str | os.PathLike[str]) -> Path:
    """The path, or the one whose accents alone are composed otherwise, as in a name from macOS."""
    path = expanded(source)
    for form in (str(path), unicodedata.normalize("NFC", str(path)), unicodedata.normalize("NFD", str(path))):
        if Path(form).exists():
            return Path(form)
    beside = [other.name for other in path.parent.iterdir()] if path.parent.is_dir() else []
    remote = re.match(r"(https?|ftp|s3):/", str(source))
    remedy = " Download it first." if remote else suggestion(path.name, beside) or " Check the path."
    raise GeospecError(f"The file {source} does not exist.{remedy}", "no-file", file=str(source))


def _open(path: Path, request: Request, scratch: Path) -> pd.DataFrame:
    if path.is_dir() and path.suffix.lower() != ".gdb":
        member, request = archives.choose_member(
            [part.name for part in path.iterdir()], path, request, *_KINDS
        )
        path = path / member
    elif path.suffix.lower() == ".zip":
        with archives.open_zip(path) as archive:
            member, request = archives.choose_member(archive.namelist(), path, request, *_KINDS)
            path = archives.extract(archive, member, scratch)
    if path.suffix.lower() in archives.COMPRESSED:
        path = archives.decompress(path, scratch)
    suffix = path.suffix.lower()
    if suffix in _TEXT:
        request.choose([path.stem], path)
        return tables.read_csv(path, request)
    if suffix in _WORKBOOKS:
        return tables.read_spreadsheet(path, request)
    if suffix in _ARROW:
        return tables.read_arrow(path, request)
    if suffix == ".dta":
        return tables.read_stata(path, request)
    if suffix in shapefiles.PARTS:
        return shapefiles.read_shapefile(path, request, scratch)
    return (_read_json if suffix in _JSON else layers.read_layer)(path, request, scratch)


def _read_json(path: Path, request: Request, scratch: Path) -> pd.DataFrame:
    """A map, or a list of rows such as the Census Bureau's API returns."""
    content = path.read_bytes()
    text = decode(content, path.name, request.encoding, request.notes).strip().removesuffix("\x1a")
    if re.match(r"\[\s*[\[{]", text):
        try:
            rows = json.loads(text)
            if isinstance(rows[0], dict):
                names = list(dict.fromkeys(name for row in rows for name in row))
                rows = [names, *([row.get(name) for name in names] for row in rows)]
            rows = [list(row) for row in rows]
        except (ValueError, TypeError, AttributeError) as error:
            message = f"{path} is not a JSON list of rows ({error}). Download it again."
            raise GeospecError(message, "unreadable-file", file=str(path)) from error
        return tables.from_rows(rows, path.name, request)
    if text.encode() == content.strip():
        return layers.read_layer(path, request, scratch)
    (scratch / "utf8.json").write_text(text, encoding="utf-8")
    return layers.read_layer(scratch / "utf8.json", request, scratch, shown=path)
