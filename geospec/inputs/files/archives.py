"""Finds the data set inside a zip file or a folder."""

import shutil
import zipfile
import zlib
from collections.abc import Collection
from pathlib import Path, PurePosixPath

from geospec.errors import GeospecError, listing, suggestion

MOST_BYTES = 16 * 10**9
MOST_RATIO = 250  # applies above 200 MB; real tables shrink less than this


def open_zip(path: Path) -> zipfile.ZipFile:
    """The archive, unless it is damaged or would expand beyond the limits."""
    try:
        archive = zipfile.ZipFile(path)
    except (zipfile.BadZipFile, ValueError, NotImplementedError) as error:
        raise GeospecError(
            f"{path} is damaged, or is not a {path.suffix} file. Save or download it again."
        ) from error
    size, packed = sum(member.file_size for member in archive.infolist()), path.stat().st_size
    if size > MOST_BYTES or size > max(200 * 10**6, MOST_RATIO * packed):
        archive.close()
        raise GeospecError(
            f"{path} would expand from {packed / 1e6:,.1f} MB to {size / 1e6:,.0f} MB; the limits are "
            f"{MOST_BYTES / 1e9:.0f} GB and {MOST_RATIO} times. If that size is real, unzip it yourself and "
            "pass the file."
        )
    return archive


def choose(names: list[str], layer: str | None, where: object, kind: str = "layers") -> str:
    """The one name, or the one that ``layer`` asks for."""
    if layer is None and len(names) == 1:
        return names[0]
    if layer is None:
        raise GeospecError(
            f"{where} holds {len(names)} {kind}: {listing(names, 30)}. Choose one with layer= or --layer."
        )
    wanted = str(layer).casefold()
    found = [name for name in names if name == layer] or [
        name
        for name in names
        if wanted in (name.casefold(), Path(name).name.casefold(), Path(name).stem.casefold())
    ]
    if len(found) != 1:
        raise GeospecError(
            f"layer={layer!r} does not name one of the {kind} in {where}.{suggestion(layer, names)} "
            f"They are {listing(names, 30)}."
        )
    return found[0]


def choose_member(
    names: list[str], layer: str | None, where: Path, *kinds: Collection[str]
) -> tuple[str, str | None]:
    """The data set, by the first of the ``kinds`` of suffix that occurs, and the layer left to choose."""
    names = sorted(
        name for name in names if not any(part[0] == "." or part == "__MACOSX" for part in Path(name).parts)
    )
    for suffixes in kinds:
        found = [name for name in names if Path(name).suffix.lower() in suffixes]
        if len(found) == 1 and Path(found[0]).suffix.lower() in (".gpkg", ".xlsx"):
            return found[0], layer
        if found:
            return choose(found, layer, where), None
    raise GeospecError(
        f"{where} holds no .shp or other data file, only {listing(names) or 'nothing'}. Check it."
    )


def extract(archive: zipfile.ZipFile, member: str, folder: Path) -> Path:
    """Write a member and the files that share its stem into ``folder``, under their bare names."""
    stem = str(PurePosixPath(member).with_suffix("")).casefold()
    try:
        for name in archive.namelist():
            if not name.endswith("/") and str(PurePosixPath(name).with_suffix("")).casefold() == stem:
                with archive.open(name) as packed, (folder / Path(name).name).open("wb") as file:
                    shutil.copyfileobj(packed, file)
    except (zipfile.BadZipFile, zlib.error, RuntimeError, EOFError) as error:
        raise GeospecError(
            f"{archive.filename} cannot be unzipped ({error}). Unzip it yourself, and pass the file."
        ) from error
    return folder / Path(member).name
