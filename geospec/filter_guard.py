"""Removes the warnings filters that libraries strand when calls from two threads cross."""

import os
import threading
import warnings
from collections import Counter
from typing import Any, cast

# What pandas and Shapely set for a moment, inside ``warnings.catch_warnings``.
_MOMENTARY = [
    *(("ignore", None, category, None, 0) for category in (Warning, UserWarning, RuntimeWarning)),
    ("always", None, DeprecationWarning, None, 0),
]


class _FilterGuard:
    """The last public call to end removes any momentary filter that was not there when the first began."""

    def __init__(self) -> None:
        self._lock, self._depths = threading.Lock(), Counter[int]()
        self._absent: list[Any] = []
        self._crossed = False

    def __enter__(self) -> None:
        with self._lock:
            if not self._depths:
                self._absent = [entry for entry in _MOMENTARY if entry not in warnings.filters]
                self._crossed = False
            self._depths += Counter([threading.get_ident()])
            self._crossed |= len(self._depths) > 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._depths -= Counter([threading.get_ident()])
            if self._crossed and not self._depths:
                filters = cast(list[Any], warnings.filters)
                filters[:] = [entry for entry in filters if entry not in self._absent]


filter_guard = _FilterGuard()
if hasattr(os, "register_at_fork"):  # a child has none of its parent's other threads, which may hold the lock
    os.register_at_fork(after_in_child=lambda: _FilterGuard.__init__(filter_guard))
