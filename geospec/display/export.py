"""A layer of results, in the format that its suffix names."""

import os
import re
import shutil
import unicodedata
from collections.abc import Iterable
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import pandas as pd

from geospec.display.output import as_path, refuse_input, write_csv
from geospec.display.scratch import explained, new_folder, scratch_folder
from geospec.errors import GeospecError, library_warnings, listing, warn
from geospec.paths import INPUT_FILES, gdal_misreads, temporary_folder

DRIVERS = {".gpkg": "GPKG", ".shp": "ESRI Shapefile", ".geojson": "GeoJSON"}
TABLES = (".csv", ".parquet", ".geoparquet")
KEYS = ("name", "tract|fips|geoid", "code|key|^id|id$")
SIDECARS = {
    ".shp": (".shx", ".dbf", ".prj", ".cpg", ".qix", ".sbn", ".sbx"),
    ".gpkg": (".gpkg-wal", ".gpkg-shm", ".gpkg-journal"),
}


def export(frame: pd.DataFrame, path: str | Path, *, overwrite: bool = False) -> Path:
    """Write a layer whole or not at all. A file that exists is replaced on request, and an input never."""
    path = as_path(path)
    present: list[Path] = []

    def check(_: object = None) -> None:
        present[:] = _files_of(path)
        for part in present:
            refuse_input(part, frame.attrs.get(INPUT_FILES, ()), "name")
            if not part.is_file():
                text = f"'{part}' is not a file, so it is not overwritten. Choose another name."
                raise GeospecError(text, "file-in-the-way", file=str(part))
            if overwrite is not True:
                message = f"'{part}' exists. Choose another name, or pass overwrite=True."
                raise GeospecError(message, "file-exists", file=str(part))

    with explained(path.parent):
        check()
        with scratch_folder(path.parent, check) as scratch:
            write_layer(frame, scratch / path.name)
            written = [path.with_name(part.name) for part in scratch.iterdir()]
        for part in present:  # an old index or journal would be taken for the new file's
            if part.exists() and not any(map(part.samefile, written)):
                part.unlink()
    return path


def _files_of(path: Path) -> list[Path]:
    """The existing files that make up the layer at ``path``."""
    suffixes = SIDECARS.get(path.suffix.lower(), ())
    parts = [path, *(path.with_suffix(cased) for suffix in suffixes for cased in (suffix, suffix.upper()))]
    return [part for part in parts if os.path.lexists(part)]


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
    frame.attrs = {INPUT_FILES: source.attrs.get(INPUT_FILES, ())}
    for column in reversed(identifiers(source)):
        if column.name not in (*frame.columns, *frame.index.names):
            frame.insert(0, column.name, column.array)
    return frame


def write_layer(frame: pd.DataFrame, path: Path) -> None:
    """Write the columns, the geometry, and the index unless it only counts the rows."""
    suffix = path.suffix.lower()
    if suffix not in (*DRIVERS, *TABLES):
        message = f"The format of '{path.name}' is not known. End it in {listing([*DRIVERS, *TABLES])}."
        raise GeospecError(message, "unknown-format", file=str(path))
    geometry = getattr(frame, "active_geometry_name", None)
    if geometry is None and suffix in DRIVERS:
        message = f"The data have no geometry to put in '{path.name}'. Export to .csv or .parquet."
        raise GeospecError(message, "no-geometry")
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
    try:
        if suffix == ".csv":
            write_csv(table if geometry is None else table.to_wkt(rounding_precision=-1), path, index=False)
        elif suffix in TABLES:
            with path.open("wb") as file:
                table.to_parquet(file, index=False)
        else:
            _write_with_gdal(table, path, DRIVERS[suffix])
    except (RuntimeError, ValueError, TypeError, OverflowError) as error:
        if isinstance(error, GeospecError):
            raise
        raise GeospecError(
            f"Cannot write '{path.name}': {str(error).rstrip('.')}. Check the free space, or choose another "
            "format."
        ).coded("cannot-write", file=str(path)) from error


def _write_with_gdal(table: Any, path: Path, driver: str) -> None:
    """GDAL is only shown a plain name in a plain folder, and its files are renamed afterwards."""
    import pyogrio

    if driver == "GeoJSON" and table.crs is not None:
        if table.crs.geodetic_crs is None:
            raise GeospecError(
                f"GeoJSON holds longitudes and latitudes, and the CRS {table.crs.name!r} is not tied to the "
                "earth. Export to .gpkg."
            ).coded("no-crs")
        table = table.to_crs(4326)
    if (
        driver == "ESRI Shapefile"
        and len(set(table.geometry.dropna().geom_type.str.removeprefix("Multi"))) > 1
    ):
        text = "A shapefile holds only points, only lines or only polygons. Export to .gpkg."
        raise GeospecError(text, "mixed-shapes")
    # A GeoPackage reserves some names for its own tables.
    layer = path.stem if re.fullmatch(r"(?i)(?!gpkg|sqlite_|rtree_)\w[\w .-]*", path.stem) else "results"
    with temporary_folder() if gdal_misreads(path.parent) else nullcontext(path.parent) as parent:
        folder = new_folder(parent.absolute())
        written = folder / f"layer{path.suffix.lower()}"
        with library_warnings() as messages:
            pyogrio.write_dataframe(
                table, written, driver=driver, layer=None if driver == "ESRI Shapefile" else layer
            )
        for message in [message for message in messages if "'crs' was not provided" not in message][:3]:
            warn(f"Writing {path.name}: {message}", "driver-warning", file=path.name)
        # GDAL does not report a disk that fills as it closes a file. Only a GeoPackage has transactions.
        if driver != "GPKG" and _counts(pyogrio.read_dataframe(written)) != _counts(table):
            raise RuntimeError("the file is incomplete")
        # A copy, unlike a move, takes on the access rights of its new folder.
        transfer = os.replace if parent == path.parent else shutil.copyfile
        for part in list(folder.iterdir()):
            transfer(part, path if part == written else path.with_suffix(part.suffix))
        shutil.rmtree(folder)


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
        # No GIS format has unsigned whole numbers, and text alone keeps every digit of the largest.
        if dtype.kind not in "biufM" or (dtype.kind == "u" and column.ge(2**63).any()):
            text = [str(cell).encode(errors="replace").decode() for cell in column.tolist()]
            table.isetitem(position, pd.Series(text, table.index, object).where(column.notna(), None))
        elif dtype.kind == "f" and dtype.itemsize not in (4, 8):
            table.isetitem(position, column.astype(float))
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
