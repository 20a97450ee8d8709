"""The one way to compile a loop. Importing this imports numba, so import such modules late."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, which lets them be vectorized. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
    "no_cfunc_wrapper": True,
}


def compiled(function: Function, **options: Any) -> Function:
    """Compile at the first call, and keep the code on disk if any cache folder can be written.

    The code releases the GIL. Run it on Python threads: numba's own are not safe after a fork.
    """
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS, **options)(function))
    except RuntimeError:
        return cast(Function, numba.njit(**_OPTIONS, **options)(function))


def compiled_in_place(function: Function) -> Function:
    """Compile a loop that allocates no array. It then counts no references, which makes calls cheap."""
    return compiled(function, _nrt=False)


def thread_count() -> int:
    """The cores this process may use, or ``NUMBA_NUM_THREADS``, which joblib sets in its workers."""
    return int(numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
