"""Holds BLAS to one thread.

It sums in another order on more. And NumPy and SciPy each bring their own, whose idle threads spin and so
slow each other down when small products and factors alternate.
"""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController


@cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  # only the libraries that are loaded can be found

    return ThreadpoolController()


class _Limit:
    """With some libraries the limit is the thread's own, so each holder sets it.

    With others it is the whole process's, and only the thread that set it can lift it. The first holder
    therefore waits for those that joined it, and no more may join meanwhile.
    """

    def __init__(self) -> None:
        self._turn, self._holders, self._closing = threading.Condition(), 0, False

    @contextmanager
    def held(self, strictly: bool) -> Iterator[None]:
        with ExitStack() as stack:
            with self._turn:
                if strictly or not (self._holders or self._closing):
                    self._turn.wait_for(lambda: not self._closing)
                    limit = ExitStack()  # Only as a context does a limit let other threads set theirs later.
                    limit.enter_context(_libraries().limit(limits=1, user_api="blas"))
                    stack.callback(self._leave, limit, not self._holders)
                    self._holders += 1
            yield

    def _leave(self, limit: ExitStack, first: bool) -> None:
        with self._turn:
            self._holders -= 1
            self._turn.notify_all()
            try:
                if first:
                    self._wait_for_the_others()
            finally:
                limit.close()

    def _wait_for_the_others(self) -> None:
        self._closing = True
        try:
            self._turn.wait_for(lambda: not self._holders)
        finally:
            self._closing = False
            self._turn.notify_all()


_limit = _Limit()


def single_thread() -> AbstractContextManager[None]:
    """One thread inside this block. If the limit is held already, this relies on that, and never waits."""
    return _limit.held(strictly=False)


def strictly_single_thread() -> AbstractContextManager[None]:
    """The same whatever other threads do. It may wait for them, so its caller must hold no lock."""
    return _limit.held(strictly=True)
