"""Holds BLAS to one thread.

It sums in another order on more. And NumPy and SciPy each bring their own, whose idle threads spin and so
slow each other down when small products and factors alternate.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache

from threadpoolctl import ThreadpoolController

_held = ContextVar("held", default=False)


@cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  # only the libraries that are loaded can be found

    return ThreadpoolController()


@contextmanager
def single_thread() -> Iterator[None]:
    """One thread inside this block, and as many as before after it."""
    if _held.get():
        yield
        return
    token = _held.set(True)
    try:
        with _limit.held():
            yield
    finally:
        _held.reset(token)


def limit_this_thread() -> None:
    """For a thread that starts and ends within another's ``single_thread``."""
    _libraries().limit(limits=1, user_api="blas")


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


_limit = _Limit()
