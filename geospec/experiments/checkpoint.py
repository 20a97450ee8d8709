"""A folder of finished batches, which outlives the release that filled it.

A file is called ``batch-<design>.<build>-<number>-<size>.npz``. The design is a hash of the seed and the
experiment's values, and of no class or field name. The build is a hash of the versions and of the values'
last digits. Batches of the same design from another build are used once a recomputed sample agrees with them.
"""

import dataclasses
import hashlib
import re
import zipfile
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np

import geospec
from geospec.errors import GeospecError
from geospec.experiments import format1

FORMAT = 2
TOLERANCE = 1e-5  # Machines round differently, and an optimizer then stops at another place.
Draws = dict[str, np.ndarray]

_FILE = re.compile(r"batch-([0-9a-f.]+)-\d+-\d+\.npz")


def series_name(seed: int, experiment: object) -> str:
    """What the names of an experiment's files share."""
    design, build = hashlib.sha256(), hashlib.sha256(f"{geospec.__version__} {np.__version__}".encode())
    for value in _values((seed, experiment)):
        if isinstance(value, np.ndarray):
            mantissa, exponent = np.frexp(value)
            design.update(mantissa.astype("<f4").tobytes() + exponent.astype("<i2").tobytes())
            build.update(value.tobytes())
        else:
            design.update(f"{value!r},".encode())
    return f"{design.hexdigest()[:32]}.{build.hexdigest()[:12]}"


def _values(part: Any) -> Iterator[Any]:
    """The numbers and texts inside nested data, in order, with the marks that keep parts apart."""
    if dataclasses.is_dataclass(part):
        yield from _values([getattr(part, field.name) for field in dataclasses.fields(part)])
    elif isinstance(part, Mapping):
        yield from _values(list(part.items()))
    elif isinstance(part, list | tuple):
        yield len(part)
        for item in part:
            yield from _values(item)
    elif isinstance(part, partial):
        yield from _values((part.args, part.keywords))
    elif isinstance(part, float) or (isinstance(part, np.ndarray) and part.dtype.kind == "f"):
        yield np.shape(part)
        yield np.asarray(part, dtype=float) + 0.0
    elif isinstance(part, np.ndarray):
        yield part.shape, hashlib.sha256(part.astype("<i8").tobytes()).hexdigest()
    elif not callable(part):  # a rule is known by its plan's name
        yield part.item() if isinstance(part, np.generic) else part


class Checkpoint:
    """Reads and writes batches. With no ``folder`` it keeps nothing."""

    def __init__(self, folder: str | Path | None) -> None:
        self.folder = None if folder is None else Path(folder).expanduser()
        files = () if self.folder is None else self.folder.glob("batch-*.npz")
        self._series = {match[1] for file in files if (match := _FILE.fullmatch(file.name))}

    def other_builds(self, series: str, seed: int, experiment: object) -> list[str]:
        """The other series in the folder whose names prove that they have the same design."""
        design = series.partition(".")[0]
        same = {name for name in self._series - {series} if name.startswith(f"{design}.")}
        if unmarked := {name for name in self._series if "." not in name}:
            same |= unmarked & set(format1.series_names(seed, experiment))
        return sorted(same)

    def load(self, series: str, number: int, size: int) -> Draws | None:
        """A finished batch, or None if its file is absent, damaged or not what its name says."""
        if self.folder is None:
            return None
        name = _file_name(series, number, size)
        try:
            with (self.folder / name).open("rb") as file:
                draws = dict(np.lib.npyio.NpzFile(file, allow_pickle=False))
            return draws if draws.pop("_stamp").item() in (f"1 {name}", f"{FORMAT} {name}") else None
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return None

    def save(self, series: str, number: int, size: int, draws: Draws) -> None:
        if self.folder is None:
            return
        name, unfinished = _file_name(series, number, size), self.folder / f"batch-{uuid4().hex}.part"
        arrays: dict[str, Any] = {"_stamp": f"{FORMAT} {name}", **draws}
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            try:
                with unfinished.open("wb") as file:
                    np.savez(file, **arrays)
                unfinished.replace(self.folder / name)
            finally:
                unfinished.unlink(missing_ok=True)
        except OSError as error:
            raise GeospecError(
                f"Finished replications cannot be kept in {self.folder} ({error.strerror}). "
                "Choose another folder."
            ).coded("cannot-write", file=str(self.folder)) from None


def _file_name(series: str, number: int, size: int) -> str:
    return f"batch-{series}-{number}-{size}.npz"


def to_recompute(batches: Mapping[Any, Draws]) -> list[Any]:
    """A few batches that between them hold every kind of outcome, so that no corrected branch is missed."""
    kinds = {key: _kinds(draws) for key, draws in batches.items()}
    unseen, chosen = set().union(*kinds.values()), []
    while unseen:
        chosen.append(max(reversed(kinds), key=lambda key: len(kinds[key] & unseen)))
        unseen -= kinds[chosen[-1]]
    return chosen


def _kinds(draws: Draws) -> set[tuple[str, object]]:
    """The choices and the failures that occur, and whether numbers are present or absent."""
    marks = {name: np.isnan(array) if array.dtype.kind == "f" else array for name, array in draws.items()}
    return {(name, mark) for name, array in marks.items() for mark in np.unique(array).tolist()}


def agree(kept: Draws, recomputed: Draws) -> bool:
    """Are the choices the same, and the numbers the same but for rounding?"""

    def same(old: np.ndarray, new: np.ndarray) -> bool:
        if old.shape != new.shape or not old.dtype.kind == new.dtype.kind == "f":
            return np.array_equal(old, new)
        typical = np.abs(np.nan_to_num(new)).max(axis=0, initial=0)
        return bool(np.isclose(old, new, rtol=0, atol=TOLERANCE * typical, equal_nan=True).all())

    return kept.keys() == recomputed.keys() and all(same(kept[name], recomputed[name]) for name in kept)
