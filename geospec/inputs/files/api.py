"""``gs.read``: any map or table that an analyst has, as one frame."""

import os
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Literal

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import shapely

from geospec.errors import GeospecError, check_choice, listing, suggestion
from geospec.inputs.files import archives, layers, tables
from geospec.inputs.files.coordinates import with_geometry
from geospec.inputs.files.joins import join_table
from geospec.inputs.geometry.places import crs_warnings
from geospec.inputs.geometry.shapes import READING_WARNINGS, array_of, check_frame, geometry_of
from geospec.inputs.values.text import check_encoding

_MAPS = (".shp", ".gpkg", ".geojson", ".fgb", ".parquet", ".geoparquet", ".kml", ".gml")
_TEXT = (".csv", ".tsv", ".txt", ".dat")
_WORKBOOKS = (".xlsx", ".xlsm", ".xls", ".ods")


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
) -> pd.DataFrame:
    """Read a map, or a table with coordinates or WKT, as a GeoDataFrame.

    Title rows, local separators and numbers stored as text are recognized. Whatever had to be guessed,
    skipped or left unmatched draws a ``GeospecWarning``, which models fitted to the frame repeat.

    Parameters
    ----------
    path : path or DataFrame
        A shapefile, zip, folder, GeoPackage, GeoJSON, FlatGeobuf, GeoParquet, CSV or Excel file. A frame is
        copied and given the same treatment.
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
        ``"01001"``, ``1001`` and ``1001.0`` agree.
    query : str, optional
        Keep the rows that meet this condition of ``DataFrame.query``, after the join.
    na : number, str or list of them, optional
        Numbers or words that mean missing, such as ``[-9999, "withheld"]``.
    encoding : str, optional
        The text encoding, such as ``"cp1250"``, where the file does not state it.
    decimal : {".", ","}, optional
        The decimal mark, where the file leaves it in doubt.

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
        raise GeospecError("on= (--on) is the key of a join. Name the table with join= (--join).")
    notes = list(path.attrs.get(READING_WARNINGS, ())) if isinstance(path, pd.DataFrame) else []
    data = _marked(_frame(path, layer, encoding, decimal, notes), na, decimal)
    data = with_geometry(data, x, y, crs, notes)
    if join is not None:
        data = join_table(data, _marked(_frame(join, None, encoding, decimal, notes), na, decimal), on, notes)
    if query is not None:
        data = _selected(data, query)
    if (geometry := geometry_of(data)) is not None:
        crs_warnings(shapely.bounds(array_of(geometry))[:, :2], geometry.crs)
    data.attrs.pop(READING_WARNINGS, None)
    if notes:
        data.attrs[READING_WARNINGS] = notes
    return data


def reading_warnings(data: pd.DataFrame) -> tuple[str, ...]:
    return tuple(data.attrs.get(READING_WARNINGS, ()))


def parts_of(path: Path) -> list[Path]:
    """Every file that reading ``path`` may use."""
    path = path.expanduser()
    if path.is_dir():
        return [part for part in path.iterdir() if part.is_file()]
    shapefile = path.suffix.lower() in layers.SHAPEFILE_PARTS
    return list(layers.shapefile_parts(path).values()) if shapefile else [path]


def _frame(
    source: object, layer: str | None, encoding: str | None, decimal: str | None, notes: list[str]
) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame):
        return check_frame(source).copy()
    if not isinstance(source, str | os.PathLike):
        raise GeospecError(
            f"gs.read takes the path of a file, or a frame, and not a {type(source).__name__}."
        )
    path = Path(source).expanduser()
    try:
        if not path.exists():
            beside = [other.name for other in path.parent.iterdir()] if path.parent.is_dir() else []
            remedy = (
                " Download it first."
                if "://" in str(source)
                else suggestion(path.name, beside) or " Check the path."
            )
            raise GeospecError(f"The file {source} does not exist.{remedy}")
        with tempfile.TemporaryDirectory(prefix="geospec-") as scratch:
            data = _open(path, layer, encoding, decimal, Path(scratch), notes)
    except OSError as error:
        raise GeospecError(
            f"{path} cannot be read: {error.strerror or error}. Check the file and its permissions."
        ) from error
    return check_frame(data, str(path))


def _open(
    path: Path, layer: str | None, encoding: str | None, decimal: str | None, scratch: Path, notes: list[str]
) -> pd.DataFrame:
    kinds = _MAPS, (".csv", ".xlsx", ".json")
    if path.is_dir() and path.suffix.lower() != ".gdb":
        member, layer = archives.choose_member([part.name for part in path.iterdir()], layer, path, *kinds)
        path = path / member
    elif path.suffix.lower() == ".zip":
        with archives.open_zip(path) as archive:
            member, layer = archives.choose_member(archive.namelist(), layer, path, *kinds)
            path = archives.extract(archive, member, scratch)
    suffix = path.suffix.lower()
    if suffix in _WORKBOOKS:
        return tables.read_excel(path, layer, decimal, notes)
    if suffix not in (*layers.SHAPEFILE_PARTS, *_TEXT, ".geojson", ".json", ".parquet", ".geoparquet"):
        return layers.read_layer(path, layer, notes)
    archives.choose([path.stem], layer, path)
    if suffix in _TEXT:
        return tables.read_csv(path, encoding, decimal, notes)
    if suffix in layers.SHAPEFILE_PARTS:
        return layers.read_shapefile(path, encoding, scratch, notes)
    return (
        _read_parquet(path)
        if suffix.endswith("parquet")
        else layers.read_geojson(path, encoding, scratch, notes)
    )


def _read_parquet(path: Path) -> pd.DataFrame:
    from pyarrow import ArrowException, parquet

    try:
        return (gpd if b"geo" in (parquet.read_schema(path).metadata or {}) else pd).read_parquet(path)
    except (ArrowException, ValueError) as error:
        raise GeospecError(f"{path} cannot be read as Parquet ({error}). Save it again.") from error


def _marked(data: pd.DataFrame, na: object, decimal: str | None) -> pd.DataFrame:
    """Blank the cells that mean missing, and read text as numbers once the user has settled its doubts."""
    if na is None and decimal is None:
        return data
    codes = [] if na is None else list(na) if isinstance(na, Iterable) and not isinstance(na, str) else [na]
    words = [str(code).strip() for code in codes]
    numbers = pd.to_numeric(pd.Series(words, dtype=object), errors="coerce").dropna().to_numpy(dtype=float)
    for at, dtype in enumerate(data.dtypes):
        column = data.iloc[:, at]
        if dtype.kind in "iuf":
            values = column.to_numpy(dtype=float, na_value=np.nan)
            precision = 1e-6 if getattr(dtype, "itemsize", 8) == 4 and dtype.kind == "f" else 0
            coded = np.isclose(
                values[:, None], numbers, rtol=np.where(abs(numbers) > 1e38, 1e-6, precision), atol=0
            ).any(axis=1)
        elif dtype.kind == "O" and dtype.name != "geometry":
            text = column.astype(str).str.strip()
            coded = (
                text.isin(words) | pd.to_numeric(text.str.replace(",", "."), errors="coerce").isin(numbers)
            ).to_numpy()
        else:
            continue
        if coded.any():
            data.isetitem(at, column.mask(coded))
    return tables.typed(data, decimal, [])


def _selected(data: pd.DataFrame, query: str) -> pd.DataFrame:
    try:
        keep = pd.DataFrame(data).eval(query, engine="python", local_dict={}, global_dict={})
    except pd.errors.UndefinedVariableError as error:
        name = str(error).split("'")[1]
        raise GeospecError(
            f"The query {query!r} names {name!r}, which is not a column.{suggestion(name, data.columns)} "
            f"Text needs quotes, as in TOWN == 'Salem'. The columns are {listing(data.columns, 30)}."
        ) from error
    except Exception as error:
        raise GeospecError(
            f"The query {query!r} cannot be applied ({error}). Write a condition such as POP > 0."
        ) from error
    if not isinstance(keep, pd.Series) or keep.dtype.kind != "b":
        raise GeospecError(
            f"The query {query!r} is not a condition. Write one such as POP > 0, with == for equality."
        )
    if not keep.any():
        raise GeospecError(
            f"No row meets the query {query!r}. Check its values, and whether the column is text."
        )
    return data[keep.to_numpy(dtype=bool, na_value=False)].copy()
