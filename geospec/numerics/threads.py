"""A plain loop over cases, on threads: for arithmetic that releases the GIL and gives no warnings."""

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from typing import TypeVar

from geospec.numerics import parallel

Case = TypeVar("Case")
Found = TypeVar("Found")


def on_threads(task: Callable[[Case], Found], cases: Sequence[Case], most: float = math.inf) -> list[Found]:
    """The result for each case, with at ``most`` so many under way at once."""
    return list(as_they_come(task, cases, most))


def as_they_come(
    task: Callable[[Case], Found], cases: Sequence[Case], most: float = math.inf
) -> Iterator[Found]:
    """The result for each case in order, each as soon as it is known."""
    count = int(min(parallel.thread_count(), len(cases), most))
    if count < 2:
        yield from map(task, cases)
        return
    pool = ThreadPoolExecutor(count)
    contexts = [copy_context() for _ in cases]  # they hold NumPy's error state
    try:
        yield from pool.map(lambda context, case: context.run(task, case), contexts, cases)
    finally:
        pool.shutdown(cancel_futures=True)
