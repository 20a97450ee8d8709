"""Folders of results: written whole or not at all, and never over a file that is not geospec's own."""

import hashlib
import json
import math
import os
import platform
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from geospec.display.scratch import RECORD, SCRATCH_PREFIX, explained, new_folder, scratch_folder
from geospec.errors import GeospecError
from geospec.paths import expanded

SCHEMA_VERSION = 1
PACKAGES = ("geospec", "numpy", "scipy", "pandas", "geopandas", "shapely", "libpysal", "formulaic", "numba")

Writer = Callable[[Path], object]
Paths = Iterable[str | Path]


def write_folder(
    directory: str | Path, writers: Mapping[str, Writer], record: Mapping[str, Any], protect: Paths = ()
) -> Path:
    """Write each named file, and ``results.json`` with the checksums by which a rerun knows them."""
    from geospec.display.plots import offscreen

    folder, protect = as_path(directory), list(protect)
    check_folder(folder, writers, protect)
    files: dict[str, str] = {}

    def write_record(scratch: Path) -> None:
        _check_names(folder, files, protect)
        earlier = {
            name: digest
            for name, digest in _own(folder)
            if name not in files and (folder / name).is_file() and checksum(folder / name) == digest
        }
        head = {"schema_version": SCHEMA_VERSION, "generator": "geospec"}
        whole = {**head, **record, "versions": versions(), "files": files, "earlier_files": earlier}
        text = json.dumps(jsonable(whole), indent=2, allow_nan=False)
        (scratch / RECORD).write_text(text + "\n", encoding="utf-8")

    with scratch_folder(folder, write_record) as scratch, offscreen():
        for name, writer in writers.items():
            writer(scratch / name)
        files |= {path.name: checksum(path) for path in sorted(scratch.iterdir())}
    return folder


def check_folder(directory: str | Path, names: Iterable[str], protect: Paths = ()) -> None:
    """Raise now if ``write_folder`` would refuse these files after a long computation."""
    folder = as_path(directory)
    with explained(folder):
        nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
        if not nearest.is_dir():
            message = f"'{nearest}' is a file, so results cannot go into it. Name a folder."
            raise GeospecError(message, "file-in-the-way", file=str(nearest))
        new_folder(nearest).rmdir()
        _check_names(folder, names, protect)


def _check_names(folder: Path, names: Iterable[str], protect: Paths) -> None:
    own = set(_own(folder))
    for name in (*names, RECORD):
        path = folder / name
        if not os.path.lexists(path):
            continue
        refuse_input(path, protect, "folder")
        if path.is_file() and (_record(path) if name == RECORD else (name, checksum(path)) in own):
            continue
        why = "has changed since geospec wrote it" if name in dict(own) else "was not written by geospec"
        message = f"'{path}' {why}, so it is not overwritten. Move it, or choose another folder."
        raise GeospecError(message, "file-in-the-way", file=str(path))


def refuse_input(path: Path, inputs: Paths, instead: str) -> None:
    if path.exists() and any(Path(source).exists() and path.samefile(source) for source in inputs):
        message = f"'{path}' is an input, and is never overwritten. Choose another {instead}."
        raise GeospecError(message, "file-is-input", file=str(path))


def _record(path: Path) -> dict[str, Any]:
    """The content of a results.json, or nothing if it is someone else's."""
    with suppress(OSError, ValueError):
        record = json.loads(path.read_text(encoding="utf-8"))
        if isinstance(record, dict) and record.get("generator") == "geospec":
            return record
    return {}


def _own(folder: Path) -> Iterator[tuple[str, str]]:
    """The names and checksums on record, also those of a run that was killed while moving its files in."""
    scratches = list(folder.glob(f"{SCRATCH_PREFIX}*"))
    for path in (
        folder / RECORD,
        *(scratch / part / RECORD for scratch in scratches for part in ("old", "new")),
    ):
        record = _record(path)
        for files in (record.get("earlier_files"), record.get("files")):
            if isinstance(files, dict):
                yield from ((name, str(digest)) for name, digest in files.items())


def as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike) or not str(path).strip() or "\0" in str(path):
        raise GeospecError(f"{path!r} is not a path. Give one such as 'results'.", "bad-path")
    return expanded(path)


def checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for package in PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found


def jsonable(value: Any) -> Any:
    """Turn a value into strict JSON's types. What is not finite becomes null.

    >>> jsonable({"table": pd.DataFrame({"r2": [0.5, np.nan]}, index=["sar", "cpar"])})
    {'table': {'sar': {'r2': 0.5}, 'cpar': {'r2': None}}}
    """
    if isinstance(value, pd.DataFrame):
        labelled = value.index.is_unique and not isinstance(value.index, pd.RangeIndex | pd.MultiIndex)
        rows = value if isinstance(value.index, pd.RangeIndex) or labelled else value.reset_index()
        value = rows.to_dict("index") if labelled else rows.to_dict("records")
    if isinstance(value, Mapping | pd.Series):
        return {str(key): jsonable(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic | pd.Index):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or value is pd.NA or value is pd.NaT:
        return None
    return value if isinstance(value, int | str) else str(value)


def write_csv(frame: pd.DataFrame, path: str | Path, index: bool = True) -> None:
    """Write a table in which no text starts as a spreadsheet's formula does."""
    table = pd.DataFrame(frame.reset_index(allow_duplicates=True) if index else frame).rename(columns=_inert)
    for position, dtype in enumerate(table.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            table.isetitem(position, table.iloc[:, position].map(_inert))
    with Path(path).open("w", encoding="utf-8", errors="replace", newline="") as file:
        table.to_csv(file, index=False)


def _inert(cell: Any) -> Any:
    if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")):
        return "'" + cell
    return cell
