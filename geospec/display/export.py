"""A layer of results, in the format that its suffix names."""

import os
import re
import unicodedata
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from geospec.display.output import as_path, scratch_folder, write_csv
from geospec.errors import GeospecError, listing

DRIVERS = {".gpkg": "GPKG", ".shp": "ESRI Shapefile", ".geojson": "GeoJSON"}
TABLES = (".csv", ".parquet", ".geoparquet")
KEYS = ("name", "tract|fips|geoid", "code|key|^id|id$")
SIDECARS = (".shx", ".dbf", ".prj", ".cpg", ".qix", ".sbn", ".sbx")


def export(frame: pd.DataFrame, path: str | Path, *, overwrite: bool = False) -> Path:
    """Write a layer whole or not at all. A file that exists is replaced only on request."""
    path = as_path(path)
    parts = [path, *(path.with_suffix(suffix) for suffix in SIDECARS if path.suffix.lower() == ".shp")]
    present = [part for part in parts if os.path.lexists(part)]
    for part in present:
        if not part.is_file():
            raise GeospecError(f"'{part}' is not a file, so it is not overwritten. Choose another name.")
        if overwrite is not True:
            raise GeospecError(f"'{part}' exists. Choose another name, or pass overwrite=True.")
    with scratch_folder(path.parent) as scratch:
        write_layer(frame, scratch / path.name)
        stale = [part for part in present if not (scratch / part.name).exists()]
    for part in stale:
        part.unlink()
    return path


def identifiers(source: pd.DataFrame) -> list[pd.Series]:
    """Up to three columns that tell the rows apart: text, or numbers named like a key."""
    found = []
    for title, column in source.items():
        rank = next((at for at, key in enumerate(KEYS) if re.search(key, str(title).lower())), len(KEYS))
        text = pd.api.types.infer_dtype(column.iloc[:100]) == "string"
        if (text or (column.dtype.kind in "iuf" and rank < len(KEYS))) and column.is_unique:
            found.append((rank, column))
    return [column for _, column in sorted(found, key=lambda pair: pair[0])[:3]]


def keyed(frame: pd.DataFrame, source: pd.DataFrame) -> pd.DataFrame:
    """Put the source's identifiers before a frame of the same rows, so that it can be joined back."""
    frame = frame.copy(deep=False)
    for column in reversed(identifiers(source)):
        if column.name not in (*frame.columns, *frame.index.names):
            frame.insert(0, column.name, column.array)
    return frame


def write_layer(frame: pd.DataFrame, path: Path) -> None:
    """Write the columns, the geometry, and the index unless it only counts the rows."""
    suffix = path.suffix.lower()
    if suffix not in (*DRIVERS, *TABLES):
        raise GeospecError(
            f"The format of '{path.name}' is not known. End it in {listing([*DRIVERS, *TABLES])}."
        )
    geometry = getattr(frame, "active_geometry_name", None)
    if geometry is None and suffix in DRIVERS:
        raise GeospecError(f"The data have no geometry to put in '{path.name}'. Export to .csv or .parquet.")
    table = _attributes(frame, geometry)
    if suffix == ".shp":
        table.columns = distinct(map(_ascii, table.columns), ["geometry"], most=10)
    else:
        table.columns = distinct(
            map(str, table.columns), ["geometry", *["fid", "geom"] * (suffix == ".gpkg")]
        )
    if geometry is not None:
        import geopandas

        table = geopandas.GeoDataFrame(table, geometry=frame[geometry].array)
    if suffix == ".csv":
        write_csv(table if geometry is None else table.to_wkt(rounding_precision=-1), path, index=False)
    elif suffix in TABLES:
        table.to_parquet(path, index=False)
    else:
        _write_with_gdal(table, path, DRIVERS[suffix])


def _write_with_gdal(table: Any, path: Path, driver: str) -> None:
    import pyogrio

    written = path.with_suffix(path.suffix.lower())
    if driver == "GeoJSON" and table.crs is not None:
        table = table.to_crs(4326)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "'crs' was not provided")
            pyogrio.write_dataframe(table, written, driver=driver)
        # GDAL does not report a disk that fills as it closes a file. Only a GeoPackage has transactions.
        if driver != "GPKG" and _counts(pyogrio.read_dataframe(written)) != _counts(table):
            raise RuntimeError("the file is incomplete")
    except RuntimeError as error:
        raise GeospecError(
            f"Cannot write '{path.name}': {error}. Check the free space, or choose another format."
        ) from error
    written.replace(path)


def _counts(table: Any) -> tuple[int, int]:
    return len(table), int((table.geometry.isna() | table.geometry.is_empty).sum())


def _attributes(frame: pd.DataFrame, geometry: str | None) -> pd.DataFrame:
    """All but the geometry, in types that every format holds."""
    counting = frame.index.names == [None] and frame.index.equals(pd.RangeIndex(len(frame)))
    table = pd.DataFrame(frame if geometry is None else frame.drop(columns=geometry))
    table = table.reset_index(drop=counting, allow_duplicates=True)
    table.attrs = {}
    for position, dtype in enumerate(table.dtypes):
        column = table.iloc[:, position]
        if dtype.kind not in "biufM":
            table.isetitem(position, column.astype(str).astype(object).where(column.notna(), None))
        elif isinstance(dtype, pd.ArrowDtype) and dtype.kind != "M":
            table.isetitem(position, column.convert_dtypes(dtype_backend="numpy_nullable"))
    return table


def _ascii(name: object) -> str:
    letters = unicodedata.normalize("NFKD", str(name)).encode("ascii", "ignore").decode()
    return re.sub(r"\W+", "_", letters).strip("_") or "field"


def distinct(names: Iterable[str], reserved: Iterable[str] = (), most: int = 250) -> list[str]:
    """Cut names to ``most`` letters, and number those that would then be the same in any letter case.

    >>> distinct(["b_distance_a", "b_distance_b", "B_DISTANCE"], most=10)
    ['b_distan_2', 'b_distan_3', 'B_DISTANCE']
    """
    names, taken = list(names), {name.casefold() for name in reserved}
    # Names that fit choose first, so that they stay as they are.
    for position in sorted(range(len(names)), key=lambda position: len(names[position]) > most):
        name, copy = names[position][:most], 1
        while name.casefold() in taken:
            copy += 1
            name = f"{names[position][: most - 1 - len(str(copy))]}_{copy}"
        taken.add(name.casefold())
        names[position] = name
    return names
