"""Holds BLAS to one thread.

It sums in another order on more. And NumPy and SciPy each bring their own, whose idle threads spin and so
slow each other down when small products and factors alternate.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController


@cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  # only the libraries that are loaded can be found

    return ThreadpoolController()


class _Count:
    """The first to enter sets the limit, and the last to leave lifts it. Nobody waits.

    That is right only for a limit of the whole process, as in the OpenBLAS of NumPy's and SciPy's wheels.
    """

    def __init__(self) -> None:
        self._lock, self._holders = threading.Lock(), 0

    def __enter__(self) -> None:
        shared = _libraries().select(threading_layer="pthreads")
        with self._lock:
            if not self._holders:
                self._limit = shared.limit(limits=1)
            self._holders += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                self._limit.restore_original_limits()


class _Limit:
    """With some libraries the limit is the thread's own, so each holder sets it.

    With others it is the whole process's, and only the thread that set it can lift it. The first holder
    therefore waits for those that joined it, and no more may join meanwhile.
    """

    def __init__(self) -> None:
        self._turn, self._holders, self._closing = threading.Condition(), 0, False

    @contextmanager
    def held(self) -> Iterator[None]:
        with self._turn:
            self._turn.wait_for(lambda: not self._closing)
            with _libraries().limit(limits=1, user_api="blas"):
                first = not self._holders
                self._holders += 1
                self._turn.release()
                try:
                    yield
                finally:
                    self._turn.acquire()
                    self._holders -= 1
                    self._turn.notify_all()
                    if first:
                        self._wait_for_the_others()

    def _wait_for_the_others(self) -> None:
        self._closing = True
        try:
            self._turn.wait_for(lambda: not self._holders)
        finally:
            self._closing = False
            self._turn.notify_all()


_count, _limit = _Count(), _Limit()


def single_thread() -> _Count:
    """One thread inside this block, and as many as before after it."""
    return _count


@contextmanager
def strictly_single_thread() -> Iterator[None]:
    """``single_thread`` for any library. It may wait for other threads, so it must hold no lock."""
    with _count, _limit.held():
        yield
