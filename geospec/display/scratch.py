"""Files are written in a scratch folder inside their destination, and then move in together.

Several runs may write to one folder. Each holds a lock on its scratch folder for as long as it lives, by
which the others tell it from one that was killed, and they take turns to move their files in.
"""

import os
import secrets
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from geospec.errors import GeospecError

SCRATCH_PREFIX = ".geospec-partial-"
RECORD = "results.json"  # moves in last
PATIENCE = 15.0  # seconds to wait for a turn, which takes a few renames


@contextmanager
def scratch_folder(folder: Path, last_step: Callable[[Path], object]) -> Iterator[Path]:
    """Yield a scratch folder, whose files move into ``folder`` together if the block succeeds.

    ``last_step`` is given the scratch folder just before the move, while no other run can change ``folder``.
    """
    with explained(folder):
        made = [path for path in (folder, *folder.parents) if not path.exists()]
        try:
            with _living(new_folder(folder)) as scratch:
                new = scratch / "new"
                yield new
                _flush(new)
                with _turn(scratch):
                    abandoned = _recover(folder, scratch)
                    flushed = frozenset(new.iterdir())
                    last_step(new)
                    _flush(new, flushed)
                    _move_in(new, folder, scratch / "old")
                    for other in (scratch / "old", *abandoned):
                        shutil.rmtree(other, ignore_errors=True)
        except BaseException:
            for path in made:
                with suppress(OSError):
                    path.rmdir()
            raise


def new_folder(parent: Path) -> Path:
    """Not ``mkdtemp``: on Windows that retries when it is denied, and lets only its owner read the files."""
    folder = parent / f"{SCRATCH_PREFIX}{secrets.token_hex(6)}"
    folder.mkdir(parents=True)
    return folder


@contextmanager
def explained(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise GeospecError(
            f"Cannot write to '{folder}': {error.strerror or error}. Earlier results are unchanged. "
            "Check the free space and your permissions, or choose another folder."
        ).coded("cannot-write", file=str(folder)) from error


@contextmanager
def _living(scratch: Path) -> Iterator[Path]:
    """Hold the lock of a scratch folder, where ``new`` takes the new files and ``old`` the replaced."""
    lock, new, old = FileLock(scratch / "lock", timeout=PATIENCE), scratch / "new", scratch / "old"
    try:
        with suppress(NotImplementedError, OSError):  # some network drives have no locks
            lock.acquire()
        new.mkdir()
        old.mkdir()
        yield scratch
    finally:
        if spent := not any(old.glob("*")):  # what could not be put back is left for the next run
            shutil.rmtree(new, ignore_errors=True)
        lock.release()
        if spent:
            shutil.rmtree(scratch, ignore_errors=True)


def _is_alive(scratch: Path) -> bool:
    try:
        with FileLock(scratch / "lock", timeout=0):
            pass
    except Timeout:
        return True
    except (NotImplementedError, OSError):  # no locks, or another user's run: only its age can tell
        with suppress(OSError):
            return time.time() - (scratch / "new").stat().st_mtime < 3600
    if not (scratch / "new").exists():  # the run has just ended, and trying its lock made the folder again
        shutil.rmtree(scratch, ignore_errors=True)
    return False


def _others(scratch: Path, holding: str) -> list[Path]:
    """The other runs' scratch folders that hold a given name."""
    found = scratch.parent.glob(f"{SCRATCH_PREFIX}*")
    return [other for other in found if other != scratch and os.path.lexists(other / holding)]


@contextmanager
def _turn(scratch: Path) -> Iterator[None]:
    """Raise a flag, and go ahead if no living run has one up. So no lock file stays among the results."""
    flag, deadline = scratch / "moving", time.monotonic() + PATIENCE
    flag.touch()
    while any(map(_is_alive, _others(scratch, flag.name))):
        flag.unlink()
        if time.monotonic() > deadline:
            raise GeospecError(
                f"Another run is writing to '{scratch.parent}', so nothing was written. Run again when it "
                "has finished, or choose another folder."
            ).coded("folder-busy", file=str(scratch.parent))
        time.sleep(0.01 + secrets.randbelow(100) / 1000)
        flag.touch()
    try:
        yield
    finally:
        flag.unlink(missing_ok=True)


def _recover(folder: Path, scratch: Path) -> list[Path]:
    """The scratch folders of killed runs, after putting back the files that they had only moved out."""
    abandoned = [other for other in _others(scratch, "new") if not _is_alive(other)]
    for other in abandoned:
        for path in other.glob("old/*"):
            if not os.path.lexists(folder / path.name):
                path.rename(folder / path.name)
    return abandoned


def _flush(folder: Path, skip: frozenset[Path] = frozenset()) -> None:
    for path in set(folder.iterdir()) - skip:
        with path.open("r+b") as file:
            os.fsync(file.fileno())  # Some file systems report a full disk only now.


def _move_in(new: Path, folder: Path, old: Path) -> None:
    """Rename the new files into place, the record last, and undo it all if anything interrupts."""
    names = sorted((path.name for path in new.iterdir()), key=lambda name: name == RECORD)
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
