"""Folders of results: written whole or not at all, and never over a file that is not geospec's own."""

import hashlib
import json
import math
import os
import platform
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from geospec.errors import GeospecError

SCHEMA_VERSION = 1
RECORD = "results.json"
SCRATCH_PREFIX = ".geospec-partial-"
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
    with scratch_folder(folder) as scratch, offscreen():
        for name, writer in writers.items():
            writer(scratch / name)
        files = {path.name: checksum(path) for path in sorted(scratch.iterdir())}
        earlier = {
            name: digest for name, digest in _own(folder) if name not in files and (folder / name).exists()
        }
        head = {"schema_version": SCHEMA_VERSION, "generator": "geospec"}
        whole = {**head, **record, "versions": versions(), "files": files, "earlier_files": earlier}
        text = json.dumps(jsonable(whole), indent=2, allow_nan=False)
        (scratch / RECORD).write_text(text + "\n", encoding="utf-8")
        _check_names(folder, files, protect)
    for abandoned in folder.glob(f"{SCRATCH_PREFIX}*"):
        shutil.rmtree(abandoned, ignore_errors=True)
    return folder


def check_folder(directory: str | Path, names: Iterable[str], protect: Paths = ()) -> None:
    """Raise now if ``write_folder`` would refuse these files after a long computation."""
    folder = as_path(directory)
    with _explained(folder):
        nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
        if not nearest.is_dir():
            raise GeospecError(f"'{nearest}' is a file, so results cannot go into it. Name a folder.")
        Path(tempfile.mkdtemp(prefix=SCRATCH_PREFIX, dir=nearest)).rmdir()
        _check_names(folder, names, protect)


def _check_names(folder: Path, names: Iterable[str], protect: Paths) -> None:
    inputs, own = [path for path in map(Path, protect) if path.exists()], set(_own(folder))
    for name in (*names, RECORD):
        path = folder / name
        if not os.path.lexists(path):
            continue
        if path.exists() and any(path.samefile(source) for source in inputs):
            raise GeospecError(f"'{path}' is an input, and is never overwritten. Choose another folder.")
        if path.is_file() and (_record(path) if name == RECORD else (name, checksum(path)) in own):
            continue
        why = "has changed since geospec wrote it" if name in dict(own) else "was not written by geospec"
        raise GeospecError(f"'{path}' {why}, so it is not overwritten. Move it, or choose another folder.")


def _record(path: Path) -> dict[str, Any]:
    """The content of a results.json, or nothing if it is someone else's."""
    with suppress(OSError, ValueError):
        record = json.loads(path.read_text(encoding="utf-8"))
        if isinstance(record, dict) and record.get("generator") == "geospec":
            return record
    return {}


def _own(folder: Path) -> Iterator[tuple[str, str]]:
    """The names and checksums on record, also those of a run that was killed while moving its files in."""
    for path in (folder / RECORD, *folder.glob(f"{SCRATCH_PREFIX}*/*/{RECORD}")):
        record = _record(path)
        for files in (record.get("earlier_files"), record.get("files")):
            if isinstance(files, dict):
                yield from ((name, str(digest)) for name, digest in files.items())


@contextmanager
def scratch_folder(folder: Path) -> Iterator[Path]:
    """Yield a scratch folder, whose files move into ``folder`` together if the block succeeds."""
    with _explained(folder):
        made = [path for path in (folder, *folder.parents) if not path.exists()]
        folder.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(prefix=SCRATCH_PREFIX, dir=folder))
        try:
            for part in ("new", "old"):
                (scratch / part).mkdir()
            yield scratch / "new"
            _move_in(scratch / "new", folder, scratch / "old")
            made = []
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
            for path in made:
                with suppress(OSError):
                    path.rmdir()


def _move_in(new: Path, folder: Path, old: Path) -> None:
    """Rename the new files into place, the record last, and undo it all if anything interrupts."""
    names = sorted((path.name for path in new.iterdir()), key=lambda name: name == RECORD)
    for name in names:
        with (new / name).open("r+b") as file:
            os.fsync(file.fileno())  # Some file systems report a full disk only now.
    try:
        for name in names:
            if os.path.lexists(folder / name):
                (folder / name).replace(old / name)
            (new / name).replace(folder / name)
    except BaseException:
        for name in names:
            if os.path.lexists(old / name):
                (old / name).replace(folder / name)
            elif not (new / name).exists():
                (folder / name).unlink()
        raise


@contextmanager
def _explained(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise GeospecError(
            f"Cannot write to '{folder}': {error.strerror or error}. Earlier results are unchanged. "
            "Check the free space and your permissions, or choose another folder."
        ) from error


def as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike) or not str(path).strip() or "\0" in str(path):
        raise GeospecError(f"{path!r} is not a path. Give one such as 'results'.")
    return Path(path).expanduser()


def checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for package in PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found


def provenance(source: Any) -> dict[str, Any]:
    """What a record says of the command and of the file that it read."""
    return {"command": source.command, "input": {"name": Path(source.path).name, "sha256": source.checksum}}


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
    table.to_csv(path, index=False)


def _inert(cell: Any) -> Any:
    if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")):
        return "'" + cell
    return cell
