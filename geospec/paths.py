"""File names, which GDAL and operating systems do not always take at their word."""

import os
import re
import tempfile
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

INPUT_FILES = "geospec_files"  # the key in a frame's attrs under which gs.read lists the files that it read

# pyogrio parses a path as a URL, in which a!b is the member b of the archive a. GDAL reads /vsi... as one of
# its virtual file systems and a backslash as a separator, and takes only names that are valid Unicode.
_SPECIAL = re.compile(r"[!;?#\\\x00-\x1f\ud800-\udfff]|^/vsi|^//")


def expanded(path: str | os.PathLike[str]) -> Path:
    """``~`` as the home folder, unless it only begins a name, as in ``~draft.csv``."""
    try:
        return Path(path) if str(path) != "~" and os.path.lexists(path) else Path(path).expanduser()
    except RuntimeError:
        return Path(path)


def folded(name: str) -> str:
    """One spelling for names that differ in letter case, or in whether accents are composed.

    >>> folded("Café") == folded("CAFE\\u0301")
    True
    """
    return unicodedata.normalize("NFC", name).casefold()


def gdal_misreads(path: Path) -> bool:
    """Whether GDAL might open another file than this one, or none."""
    return bool(_SPECIAL.search(path.absolute().as_posix()))


@contextmanager
def temporary_folder() -> Iterator[Path]:
    """A private folder whose path GDAL takes literally."""
    # With a drive letter, pyogrio leaves a path alone.
    elsewhere = "/tmp" if os.name == "posix" and gdal_misreads(Path(tempfile.gettempdir())) else None
    with tempfile.TemporaryDirectory(prefix="geospec-", dir=elsewhere, ignore_cleanup_errors=True) as folder:
        yield Path(folder)
