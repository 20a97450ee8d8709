"""Reads the formats of GDAL."""

import re
import shutil
import textwrap
from pathlib import Path
from typing import Any

import pandas as pd
import pyogrio

from geospec.errors import GeospecError, keyword, library_warnings, warn
from geospec.inputs.files.request import Request
from geospec.paths import gdal_misreads

_NOT_ABOUT_THE_DATA = re.compile(r"(?i)deprecat|future|unclosed|Measured \(M\)")


def read_layer(path: Path, request: Request, scratch: Path, shown: Path | None = None) -> pd.DataFrame:
    """The layer of a file that holds one, or the one that was asked for."""
    shown, opened = shown or path, _literal(path, scratch)
    try:
        with library_warnings():  # reading the layer says the same again
            layers = [str(name) for name, _ in pyogrio.list_layers(opened)]
    except (RuntimeError, ValueError) as error:
        raise _unreadable(shown, error) from error
    names = [name for name in layers if request.layer is not None or name != "layer_styles"]
    if not names:
        raise GeospecError(f"{shown} holds no layer. Export the data again.", "no-layer", file=str(shown))
    alone = len(layers) == 1 and request.layer == shown.stem  # such a layer may go by the name of its file
    layer = 0 if alone else layers.index(request.choose(names, shown))
    return read_with_gdal(opened, shown, request.notes, layer=layer)


def _literal(path: Path, scratch: Path) -> Path:
    """A path that GDAL cannot take for a URL, a connection string or the member of an archive."""
    if not gdal_misreads(path):
        return path.absolute()
    folder = scratch / "plain"
    folder.mkdir()
    for part in path.parent.iterdir():
        ending = part.name.removeprefix(path.stem)
        if part.name.startswith(path.stem) and re.fullmatch(r"\.[\w.-]+", ending):
            stand_in(part, folder / f"layer{ending}")  # a journal, an index or a schema belongs to its file
    plain = folder / f"layer{path.suffix if path.suffix[1:].isalnum() else ''}"
    return plain if plain.exists() else stand_in(path, plain)


def stand_in(source: Path, name: Path) -> Path:
    """Make ``source`` readable under another name: by a link, or by a copy where links are not allowed."""
    try:
        name.symlink_to(source.absolute(), target_is_directory=source.is_dir())
    except OSError:
        (shutil.copytree if source.is_dir() else shutil.copyfile)(source, name)
    return name


def read_with_gdal(path: Path, shown: Path, notes: list[str], **options: Any) -> pd.DataFrame:
    try:
        with library_warnings() as messages:
            data = pyogrio.read_dataframe(path.absolute(), on_invalid="fix", **options)
    except UnicodeError as error:
        text = f"{shown} is not in the encoding that it states. Set {keyword('encoding')}."
        raise GeospecError(text, "wrong-encoding", file=str(shown)) from error
    except (RuntimeError, ValueError) as error:
        raise _unreadable(shown, error) from error
    said = [message for message in messages if not _NOT_ABOUT_THE_DATA.search(message)]
    notes.extend(
        warn(f"Reading {shown.name}: {message}", "driver-warning", file=shown.name) for message in said[:3]
    )
    return data


def _unreadable(path: Path, error: Exception) -> GeospecError:
    cause = re.sub(r"'[^']*' not recognized.*", "its format was not recognized", str(error)).rstrip(". ")
    cause = textwrap.shorten(cause, 200, placeholder=" ...")  # GDAL may quote the file's content
    return GeospecError(
        f"{path} cannot be read: {cause}. geospec reads shapefiles (also zipped), GeoPackage, GeoJSON, "
        "TopoJSON, FlatGeobuf, Parquet, Feather, CSV, spreadsheets and Stata files; if it is one of these, "
        "it is damaged, so save it again."
    ).coded("unreadable-file", file=str(path))
