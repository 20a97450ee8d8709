"""Reads GAL, GWT, KWT and SWM files, as GeoDa, spdep and ArcGIS write them."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

from geospec.errors import GeospecError, listing
from geospec.inputs.values.text import decode

SUFFIXES = (".gal", ".gwt", ".kwt", ".swm")
_WORD = re.compile(r'"([^"]*)"|(\S+)')


@dataclass
class WeightsFile:
    """The links of a file, and what its header claims: a ``count`` of rows and an ``id_column``.

    ``rows`` are the ids that have an entry of their own. A file with a line for each link names no island.
    """

    count: int | None = None
    id_column: str | None = None
    rows: list[str] = field(default_factory=list)
    origins: list[str] = field(default_factory=list)
    neighbours: list[str] = field(default_factory=list)
    values: list[float] = field(default_factory=list)

    def add(self, origin: str, neighbours: list[str], values: list[float]) -> None:
        self.rows.append(origin)
        self.origins += [origin] * len(neighbours)
        self.neighbours += neighbours
        self.values += values

    def matrix(self) -> tuple[sparse.csr_array, pd.Index]:
        """The weights, with a stored zero for a link of value zero, and the ids of their rows."""
        codes, names = pd.factorize(np.array(self.rows + self.origins + self.neighbours, dtype=object))
        merged, ids = pd.factorize(np.array([_spelt_out(name) for name in names], dtype=object))
        rows, origins, neighbours = np.split(merged[codes], np.cumsum([len(self.rows), len(self.origins)]))
        if len(rows) and len(np.unique(rows)) < len(rows):
            raise ValueError(f"the ids {listing(ids[np.bincount(rows, minlength=len(ids)) > 1], 3)} repeat")
        if len(rows) and len(ids) > len(rows):
            raise ValueError(f"the neighbours {listing(ids[len(rows) :], 3)} have no entry of their own")
        once = np.unique(origins * len(ids) + neighbours, return_index=True)[1]
        links = np.array(self.values)[once], (origins[once], neighbours[once])
        return sparse.csr_array(links, shape=(len(ids),) * 2), pd.Index(ids)


def read_weights(path: Path) -> tuple[sparse.csr_array, pd.Index, WeightsFile]:
    suffix = path.suffix.lower()
    if suffix not in SUFFIXES:
        message = f"The weights file {path} must end in one of {listing(SUFFIXES)}."
        raise GeospecError(message, "unknown-format", file=str(path))
    if not path.is_file():
        raise GeospecError(
            f"The weights file {path} does not exist. Check the path.", "no-file", file=str(path)
        )
    file = WeightsFile()
    try:
        content = path.read_bytes()
        if suffix == ".swm":
            _read_swm(content, file)
        else:
            text = (
                content.decode("cp1252", "replace")
                if _is_legacy(content)
                else decode(content, path.name, None, [])
            )
            lines = [words for line in text.splitlines() if (words := _words(line))]
            (_read_gal if suffix == ".gal" else _read_gwt)(lines, file)
        if not file.origins:
            raise ValueError("it holds no link")
        return *file.matrix(), file
    except (OSError, ValueError) as error:
        raise GeospecError(
            f"{path} cannot be read as a {suffix[1:].upper()} file: {str(error)[:200]}. Save it again."
        ).coded("unreadable-file", file=str(path)) from error


def _is_legacy(content: bytes) -> bool:
    """Whether text is in a code page, of which nothing need be said: ids either match or are refused."""
    return b"\0" not in content and "\ufffd" in content.decode(errors="replace")


def _words(line: str) -> list[str]:
    return [quoted or bare for quoted, bare in _WORD.findall(line)] if '"' in line else line.split()


def _spelt_out(name: str) -> str:
    """R writes the id 100000 as 1e+05."""
    return f"{float(name):.0f}" if re.fullmatch(r"\d(\.\d+)?e\+\d\d", name) else name


def _read_header(words: list[str], file: WeightsFile) -> None:
    """The forms are "n" (spdep), "0 n layer id" (GeoDa, whose layer may hold spaces) and "id" (ArcGIS)."""
    count = _spelt_out(words[:2][-1] if words[:2][-1][:1].isdigit() else words[0])
    file.count = int(count) if count.isdigit() else None
    if len(words) > 3 or not words[-1].isdigit():
        file.id_column = words[-1]


def _read_gal(lines: list[list[str]], file: WeightsFile) -> None:
    """Each entry is an id, a count and that many ids, however they are spread over lines."""
    if lines:
        _read_header(lines[0], file)
    words, at = [word for line in lines[1:] for word in line], 0
    while at < len(words):
        count = words[at + 1] if at + 1 < len(words) else ""
        if not count.isdigit() or at + 2 + int(count) > len(words):
            raise ValueError(f"the entry of id {words[at]!r} is cut short, or has no count of neighbours")
        file.add(words[at], words[at + 2 : at + 2 + int(count)], [1.0] * int(count))
        at += 2 + int(count)


def _read_gwt(lines: list[list[str]], file: WeightsFile) -> None:
    """Each line is an id, its neighbour and a value."""
    if lines and not (len(lines[0]) == 3 and re.fullmatch(r"[-+\d.,eE]+", lines[0][2])):
        _read_header(lines.pop(0), file)
    for words in lines:
        if len(words) != 3:
            raise ValueError(f"the line {' '.join(words)[:60]!r} is not two ids and a value")
        file.origins.append(words[0])
        file.neighbours.append(words[1])
        file.values.append(float(words[2].replace(",", ".")))


def _read_swm(content: bytes, file: WeightsFile) -> None:
    """A line of text, then for each row its id, its count, its neighbours, their weights and their sum."""
    at = content.find(b"\n") + 1
    parts = content[:at].decode(errors="replace").strip().split(";")
    header = {key.upper(): value for key, _, value in (part.partition("@") for part in parts)}
    file.id_column = header.get("UNIQUEID", parts[0])
    integer = "<i8" if header.get("HASID64", "").lower() == "true" else "<i4"
    one_weight_a_row = header.get("FIXEDWEIGHTS", "").lower() == "true"

    def take(dtype: str, count: int) -> list:
        nonlocal at
        start, at = at, at + count * np.dtype(dtype).itemsize
        if count < 0 or at > len(content):
            raise ValueError("it is cut short")
        return np.frombuffer(content, dtype, count, start).tolist()

    for _ in range(take(integer, 2)[0]):
        origin, count = take(integer, 2)
        neighbours = take(integer, count)
        values = take("<f8", 2 if one_weight_a_row else count + 1)[:-1] if count else []
        file.add(str(origin), list(map(str, neighbours)), values * count if one_weight_a_row else values)
