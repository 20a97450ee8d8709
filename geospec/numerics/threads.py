"""A plain loop over cases, on threads: for arithmetic that releases the GIL and gives no warnings."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from typing import TypeVar

Case = TypeVar("Case")
Found = TypeVar("Found")


def on_threads(task: Callable[[Case], Found], cases: Sequence[Case], most: float = math.inf) -> list[Found]:
    """The result for each case, with at ``most`` so many under way at once."""
    if min(len(cases), most) < 2:
        return [task(case) for case in cases]
    from geospec.numerics.jit import thread_count

    pool = ThreadPoolExecutor(int(min(thread_count(), len(cases), most)))
    contexts = [copy_context() for _ in cases]  # they hold NumPy's error state
    try:
        return list(pool.map(lambda context, case: context.run(task, case), contexts, cases))
    finally:
        pool.shutdown(cancel_futures=True)
