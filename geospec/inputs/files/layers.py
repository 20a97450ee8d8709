"""Reads shapefiles and the other formats of GDAL."""

import re
import shutil
import struct
import warnings
from pathlib import Path
from typing import Any

import pandas as pd
import pyogrio

from geospec.errors import GeospecError, warn
from geospec.inputs.files.archives import choose
from geospec.inputs.values.text import decode, guessed_code_page

SHAPEFILE_PARTS = (".shp", ".shx", ".dbf", ".prj", ".cpg")
_UNSTATED_CODE_PAGES = (0, 0x57)  # the language byte of a .dbf: none, or "this computer's"


def shapefile_parts(path: Path) -> dict[str, Path]:
    """The parts beside ``path``, by lower-case suffix. Letter case may differ between them."""
    beside = [part for part in path.parent.iterdir() if part.stem.casefold() == path.stem.casefold()]
    beside.sort(key=lambda part: part.stem == path.stem)
    return {part.suffix.lower(): part for part in beside if part.suffix.lower() in SHAPEFILE_PARTS}


def read_shapefile(path: Path, encoding: str | None, scratch: Path, notes: list[str]) -> pd.DataFrame:
    parts = shapefile_parts(path)
    if ".shp" not in parts and path.suffix.lower() != ".dbf":
        raise GeospecError(
            f"{path.stem}.shp, which holds the shapes, is missing beside {path}. Copy it there."
        )
    if ".dbf" not in parts:
        raise GeospecError(
            f"{path.stem}.dbf, which holds the columns, is missing beside {path}. Copy it there."
        )
    records = _check_whole(parts)
    if encoding is None and ".cpg" not in parts:
        encoding = _dbf_encoding(parts[".dbf"], notes)
    if ".shp" not in parts:
        return _read(parts[".dbf"], path, notes, encoding=encoding)
    main = parts[".shp"]
    if ".shx" not in parts or any(part != main.with_suffix(suffix) for suffix, part in parts.items()):
        # GDAL writes a missing .shx beside the shapes, so it works on a copy and not in the user's folder.
        main = scratch / "copy" / "layer.shp"
        main.parent.mkdir()
        for suffix, part in parts.items():
            shutil.copyfile(part, main.with_suffix(suffix))
    earlier = pyogrio.get_gdal_config_option("SHAPE_RESTORE_SHX")
    pyogrio.set_gdal_config_options({"SHAPE_RESTORE_SHX": ".shx" not in parts})
    try:
        data = _read(main, path, notes, encoding=encoding)
    finally:
        pyogrio.set_gdal_config_options({"SHAPE_RESTORE_SHX": earlier})
    if (shapes := (main.with_suffix(".shx").stat().st_size - 100) // 8) != records:
        raise GeospecError(
            f"{path} has {shapes:,} shapes, but its .dbf has {records:,} rows, so they cannot be matched. "
            "Export the layer again."
        )
    return data


def read_geojson(path: Path, encoding: str | None, scratch: Path, notes: list[str]) -> pd.DataFrame:
    content = path.read_bytes()
    plain = decode(content, path.name, encoding, notes).strip().removesuffix("\x1a").encode()
    if plain == content.strip():
        return _read(path, path, notes)
    (scratch / "utf8.geojson").write_bytes(plain)
    return _read(scratch / "utf8.geojson", path, notes)


def read_layer(path: Path, layer: str | None, notes: list[str]) -> pd.DataFrame:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # reading the layer says the same again
            layers = pyogrio.list_layers(_literal(path))
    except (RuntimeError, ValueError) as error:
        raise _unreadable(path, error) from error
    names = [str(name) for name, kind in layers if layer is not None or name != "layer_styles"]
    if not names:
        raise GeospecError(f"{path} holds no layer. Export the data again.")
    return _read(path, path, notes, layer=choose(names, layer, path))


def _literal(path: Path) -> str:
    """An absolute path, which GDAL cannot take for a URL or a connection string."""
    return str(path.absolute())


def _read(path: Path, shown: Path, notes: list[str], **options: Any) -> pd.DataFrame:
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            data = pyogrio.read_dataframe(_literal(path), on_invalid="fix", **options)
    except UnicodeError as error:
        raise GeospecError(
            f"{shown} is not in the encoding that it states. Set encoding= or --encoding."
        ) from error
    except (RuntimeError, ValueError) as error:
        raise _unreadable(shown, error) from error
    said = dict.fromkeys(str(w.message) for w in caught if issubclass(w.category, RuntimeWarning))
    notes.extend(warn(f"Reading {shown.name}: {message}") for message in list(said)[:3])
    return data


def _unreadable(path: Path, error: Exception) -> GeospecError:
    cause = re.sub(r"'[^']*' not recognized.*", "its format was not recognized", str(error)).rstrip(". ")
    return GeospecError(
        f"{path} cannot be read: {cause}. geospec reads shapefiles (also zipped), GeoPackage, GeoJSON, "
        "FlatGeobuf, GeoParquet, CSV and Excel; if it is one of these, it is damaged, so save it again."
    )


def _check_whole(parts: dict[str, Path]) -> int:
    """Refuse parts that are shorter than their headers say, and return the number of rows in the .dbf."""
    records = 0
    for suffix in parts.keys() & {".shp", ".shx", ".dbf"}:
        with parts[suffix].open("rb") as file:
            header = file.read(32).ljust(32, b"\xff")
        if suffix == ".dbf":
            records, start, width = struct.unpack_from("<IHH", header, 4)
        size = start + records * width if suffix == ".dbf" else 2 * struct.unpack_from(">I", header, 24)[0]
        if parts[suffix].stat().st_size < size:
            raise GeospecError(
                f"{parts[suffix]} is cut short, or is not part of a shapefile. Copy or export it again."
            )
    return records


def _dbf_encoding(path: Path, notes: list[str]) -> str | None:
    """For a .dbf with no .cpg. None leaves it to the code page that the header names."""
    content = path.read_bytes()
    start = struct.unpack_from("<H", content, 8)[0]
    text = b" ".join([*(content[at : at + 11] for at in range(32, start - 1, 32)), content[start:]])
    try:
        text.decode("utf-8")
    except UnicodeDecodeError:
        if content[29] not in _UNSTATED_CODE_PAGES:
            return None
        notes.append(guessed_code_page(path.name))
        return "cp1252"
    return "utf-8"
