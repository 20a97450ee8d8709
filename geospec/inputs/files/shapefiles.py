"""Reads a shapefile, whose parts may be missing, misnamed or wrong about themselves."""

import struct
from pathlib import Path

import numpy as np
import pandas as pd

from geospec.errors import GeospecError
from geospec.inputs.files.layers import read_with_gdal, stand_in
from geospec.inputs.files.request import Request
from geospec.inputs.values.text import guessed_code_page
from geospec.paths import folded, gdal_misreads

PARTS = (".shp", ".shx", ".dbf", ".prj", ".cpg")
_HEADER = 100  # bytes, in the .shp and the .shx. Both count lengths in words of two bytes.
_UNSTATED_CODE_PAGES = (0, 0x57)  # the language byte of a .dbf: none, or "this computer's"


def parts_beside(path: Path) -> dict[str, Path]:
    """The parts, by lower-case suffix. Letter case and the composition of accents may differ between them."""
    beside = [part for part in path.parent.iterdir() if folded(part.stem) == folded(path.stem)]
    beside.sort(key=lambda part: (part.stem == path.stem, part.name == path.name))
    return {part.suffix.lower(): part for part in beside if part.suffix.lower() in PARTS}


def read_shapefile(path: Path, request: Request, scratch: Path) -> pd.DataFrame:
    request.choose([path.stem], path)
    parts = parts_beside(path)
    if ".shp" not in parts and path.suffix.lower() != ".dbf":
        message = f"{path.stem}.shp, which holds the shapes, is missing beside {path}. Copy it there."
        raise GeospecError(message, "no-file", file=f"{path.stem}.shp")
    if ".dbf" not in parts:
        message = f"{path.stem}.dbf, which holds the columns, is missing beside {path}. Copy it there."
        raise GeospecError(message, "no-file", file=f"{path.stem}.dbf")
    records, encoding = _rows_in(parts[".dbf"]), request.encoding
    if encoding is None and ".cpg" not in parts:
        encoding = _dbf_encoding(parts[".dbf"], request.notes)
    main = parts.get(".shp", parts[".dbf"])
    index = _mended_index(parts, records) if ".shp" in parts else None
    if (
        index
        or gdal_misreads(main)
        or any(part != main.with_suffix(suffix) for suffix, part in parts.items())
    ):
        main = scratch / "plain" / f"layer{main.suffix.lower()}"
        main.parent.mkdir()
        for suffix, part in parts.items():
            if not (index and suffix == ".shx"):
                stand_in(part, main.with_suffix(suffix))
        if index:
            main.with_suffix(".shx").write_bytes(index)
    if ".shp" in parts and (shapes := (main.with_suffix(".shx").stat().st_size - _HEADER) // 8) != records:
        raise GeospecError(
            f"{path} has {shapes:,} shapes, but its .dbf has {records:,} rows, so they cannot be matched. "
            "Export the layer again."
        ).coded("unreadable-file", file=str(path))
    return read_with_gdal(main, path, request.notes, encoding=encoding)


def _header(path: Path, size: int) -> bytes:
    with path.open("rb") as file:
        header = file.read(size)
    if len(header) < size or (size == _HEADER and not header.startswith(struct.pack(">I", 9994))):
        raise _cut_short(path)
    return header


def _cut_short(path: Path) -> GeospecError:
    message = f"{path} is cut short, or is not part of a shapefile. Copy or export it again."
    return GeospecError(message, "unreadable-file", file=str(path))


def _rows_in(dbf: Path) -> int:
    records, start, width = struct.unpack_from("<IHH", _header(dbf, 32), 4)
    if dbf.stat().st_size < start + records * width:
        raise _cut_short(dbf)
    return records


def _excess(path: Path) -> int:
    """By how many bytes a header overstates its file's length."""
    return 2 * struct.unpack_from(">I", _header(path, _HEADER), 24)[0] - path.stat().st_size


def _mended_index(parts: dict[str, Path], records: int) -> bytes | None:
    """A .shx to use in place of one that is missing or wrong. Only the records tell if a file is whole."""
    shp, shx = parts[".shp"], parts.get(".shx")
    overstated = _excess(shp) > 0
    if shx is not None and not overstated and not _excess(shx):
        return None
    if shx is not None and _excess(shx) > 0 and shx.stat().st_size < _HEADER + 8 * records:
        raise _cut_short(shx)
    listed = shx.read_bytes()[_HEADER:] if shx else b""
    entries = np.frombuffer(listed[: len(listed) // 8 * 8], ">u4")
    if not entries.size or 2 * (entries.reshape(-1, 2).sum(axis=1).max() + 4) > shp.stat().st_size:
        entries = _records_in(shp)
    if overstated and len(entries) < 2 * records:
        raise _cut_short(shp)
    header = _header(shp, _HEADER)
    return header[:24] + struct.pack(">I", (_HEADER + entries.nbytes) // 2) + header[28:] + entries.tobytes()


def _records_in(shp: Path) -> np.ndarray:
    """The offset and the length of each whole record, one after another."""
    entries: list[int] = []
    at, size = _HEADER, shp.stat().st_size
    with shp.open("rb") as file:
        while at + 8 <= size:
            file.seek(at + 4)
            (words,) = struct.unpack(">I", file.read(4))
            if words < 2 or at + 8 + 2 * words > size:
                break
            entries += (at // 2, words)
            at += 8 + 2 * words
    return np.array(entries, dtype=">u4")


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
