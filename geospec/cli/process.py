"""Settings for a process that does nothing but run one command. The library itself changes none."""

import atexit
import gc
import importlib
import os
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import partial

COMPARING = ("compare", "demo")


@contextmanager
def dedicated(arguments: Sequence[str]) -> Iterator[None]:
    # Imports make a million objects that live to the end. Python would search them for cycles again and
    # again, and once more on leaving.
    gc.set_threshold(100_000, 20, 100)
    atexit.register(gc.freeze)
    if not arguments or arguments[0] not in COMPARING:
        yield
        return
    for library in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        os.environ.setdefault(library, "1")  # the cores go to whole tasks
    from geospec.numerics.parallel import forking

    with forking():
        yield


def loading_early(smooths: bool, reports: bool) -> AbstractContextManager[None]:
    """Load the smoother's loops and the drawing libraries while another core finds the neighbours."""
    from geospec.numerics.local.first_use import compile_loops
    from geospec.numerics.parallel import while_waiting

    drawing = partial(importlib.import_module, "geospec.report.page")
    return while_waiting(*[compile_loops] * smooths, *[drawing] * reports)
