"""The one way to compile a loop. Importing this imports numba, so import such modules late."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

from numba.core.caching import FunctionCache

from geospec.numerics.callees import dispatcher_for

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, which lets them be vectorized. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
    "no_cfunc_wrapper": True,
}


class _OptionalCache(FunctionCache):
    """The cache only saves time, so a full disk or a damaged or unreadable file must not stop a fit."""

    def __init__(self, function: Callable[..., Any], calls: tuple[ModuleType, ...] = ()) -> None:
        super().__init__(function)
        if calls:  # numba itself notices a change only in the function's own file
            others = (Path(str(module.__file__)).stat() for module in calls)
            stamps = [(status.st_mtime, status.st_size) for status in others]
            self._cache_file._source_stamp = (self._cache_file._source_stamp, *stamps)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # a damaged pickle can raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except Exception:
            # The index is written first, and may now point to the code of an earlier release.
            with suppress(OSError):
                Path(self._cache_file._index_path).unlink()


def compiled(function: Function, calls: tuple[ModuleType, ...] = (), **options: Any) -> Function:
    """Compile at the first call, and keep the code on disk if any cache folder can be written.

    The code releases the GIL. Run it on Python threads: numba's own are not safe after a fork.
    """
    dispatcher = dispatcher_for(function, _OPTIONS | options)
    with suppress(RuntimeError, OSError):  # no folder can be written
        dispatcher._cache = _OptionalCache(function, calls)
    return cast(Function, dispatcher)


def compiled_in_place(function: Function) -> Function:
    """Compile a loop that allocates no array. It then counts no references, which makes calls cheap."""
    return compiled(function, _nrt=False)


def compiled_on(*modules: ModuleType) -> Callable[[Function], Function]:
    """``compiled_in_place`` for a loop that calls the loops of other modules, and so goes stale with them."""
    return lambda function: compiled(function, modules, _nrt=False)


def awaits_saving(loop: Any) -> bool:
    """Whether a loop has no code yet, here or on disk, and has a cache folder to share it through."""
    cache = getattr(loop, "_cache", None)
    if not isinstance(cache, _OptionalCache) or loop.signatures:
        return False
    try:
        return not cache._cache_file._load_index()
    except Exception:  # a damaged pickle can raise anything
        return True
