"""Finds the data set inside a zip file, a folder or a compressed file."""

import bz2
import gzip
import lzma
import shutil
import zipfile
import zlib
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any

from geospec.errors import GeospecError, listing
from geospec.inputs.files.request import Request
from geospec.paths import folded

MOST_BYTES = 16 * 10**9
MOST_RATIO = 250  # applies above 200 MB; real tables shrink less than this
COMPRESSED: dict[str, Any] = {".gz": gzip, ".bz2": bz2, ".xz": lzma}
_LAYERED = (".gpkg", ".xlsx", ".xls", ".ods", ".topojson", ".json")


def _most_unpacked(packed: int) -> int:
    return min(MOST_BYTES, max(200 * 10**6, MOST_RATIO * packed))


def open_zip(path: Path) -> zipfile.ZipFile:
    """The archive, unless it is damaged or would expand beyond the limits."""
    try:
        archive = zipfile.ZipFile(path)
    except (zipfile.BadZipFile, ValueError, NotImplementedError) as error:
        message = f"{path} is damaged, or is not a {path.suffix} file. Save or download it again."
        raise GeospecError(message, "unreadable-file", file=str(path)) from error
    size, packed = sum(member.file_size for member in archive.infolist()), path.stat().st_size
    if size > _most_unpacked(packed):
        archive.close()
        raise GeospecError(
            f"{path} would expand from {packed / 1e6:,.1f} MB to {size / 1e6:,.0f} MB; the limits are "
            f"{MOST_BYTES / 1e9:.0f} GB and {MOST_RATIO} times. If that size is real, unzip it yourself and "
            "pass the file."
        ).coded("archive-too-large", file=str(path), size=size)
    return archive


def choose_member(
    names: list[str], where: Path, request: Request, *kinds: Collection[str]
) -> tuple[str, Request]:
    """The data set, by the first of the ``kinds`` of suffix that occurs, and what is left to choose in it."""
    names = sorted(
        name for name in names if not any(part[0] == "." or part == "__MACOSX" for part in Path(name).parts)
    )
    if request.layer is not None and (named := [name for name in names if Path(name).name == request.layer]):
        return request.choose(named, where), replace(request, layer=None)
    for suffixes in kinds:
        found = [name for name in names if Path(name).suffix.lower() in suffixes]
        if len(found) == 1 and Path(found[0]).suffix.lower() in _LAYERED:
            return found[0], request
        if found:
            return request.choose(found, where), replace(request, layer=None)
    message = f"{where} holds no .shp or other data file, only {listing(names) or 'nothing'}. Check it."
    raise GeospecError(message, "no-layer", file=str(where))


def extract(archive: zipfile.ZipFile, member: str, folder: Path) -> Path:
    """Write a member and the files that share its stem into ``folder``, under their bare names."""
    stem = folded(str(PurePosixPath(member).with_suffix("")))
    try:
        for name in archive.namelist():
            if not name.endswith("/") and folded(str(PurePosixPath(name).with_suffix(""))) == stem:
                with archive.open(name) as packed, (folder / Path(name).name).open("wb") as file:
                    shutil.copyfileobj(packed, file)
    except (zipfile.BadZipFile, zlib.error, RuntimeError, EOFError) as error:
        message = f"{archive.filename} cannot be unzipped ({error}). Unzip it yourself, and pass the file."
        raise GeospecError(message, "unreadable-file", file=archive.filename) from error
    return folder / Path(member).name


def decompress(path: Path, folder: Path) -> Path:
    """Write ``a.csv.gz`` into ``folder`` as ``a.csv``. Such a file does not state its size beforehand."""
    unpacked = folder / (path.stem if Path(path.stem).suffix else f"{path.stem}.csv")
    most = _most_unpacked(path.stat().st_size)
    try:
        with COMPRESSED[path.suffix.lower()].open(path) as packed, unpacked.open("wb") as file:
            while block := packed.read(1 << 22):
                file.write(block)
                if file.tell() > most:
                    raise GeospecError(
                        f"{path} would expand to more than {most / 1e6:,.0f} MB; the limits are "
                        f"{MOST_BYTES / 1e9:.0f} GB and {MOST_RATIO} times. If that size is real, unpack it "
                        "yourself and pass the file."
                    ).coded("archive-too-large", file=str(path))
    except (gzip.BadGzipFile, zlib.error, lzma.LZMAError, EOFError) as error:
        message = f"{path} is damaged or cut short ({error}). Download it again."
        raise GeospecError(message, "unreadable-file", file=str(path)) from error
    return unpacked
