"""How much memory is left, and the refusal of a sparse factor that would need more."""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from geospec.errors import GeospecError

ORDINARY = 30  # links a row, up to which a factor needs memory of the order of the data's own
_REMEDY = "Use weights with fewer neighbours, such as 'knn:10', or a lower order."


def available() -> float:
    """Bytes that the process may still take, as far as the system tells."""
    if sys.platform == "win32":
        return math.inf
    import resource

    page, size, resident, data = os.sysconf("SC_PAGE_SIZE"), 0, 0, 0
    with suppress(OSError):
        size, resident, _, _, _, data, _ = (
            page * int(part) for part in Path("/proc/self/statm").read_text().split()
        )
    left = [page * os.sysconf("SC_PHYS_PAGES") - resident]
    for kind, used in ((resource.RLIMIT_AS, size), (resource.RLIMIT_DATA, data)):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            left.append(limit - used)
    with suppress(OSError, ValueError):  # a container's limit, which is "max" if there is none
        left.append(int(Path("/sys/fs/cgroup/memory.max").read_text()) - resident)
    return min(left)


def factor_entries(links: float, n: int) -> float:
    """About how many entries L and U hold together, for d links a row on a map: log2(n / d) for each link."""
    return min(links * max(math.log2(n * n / max(links, 1)), 2), n * n)


def check_factor(links: float, n: int, symmetric: bool) -> None:
    """Refuse dense weights whose factor, with the copies made on the way to it, cannot fit."""
    if links <= ORDINARY * n:
        return
    needed = (8 if symmetric else 32) * factor_entries(links, n) + (60 if symmetric else 80) * links
    if needed > (left := available()):
        raise GeospecError(
            f"Factoring a matrix of {links:,.0f} links ({links / n:,.0f} a row) would take about "
            f"{needed / 1e9:.1f} GB, and the limit is the {left / 1e9:.1f} GB that are left. {_REMEDY}"
        ).coded("out-of-memory", needed=needed, left=left)


@contextmanager
def within_memory(links: int, n: int) -> Iterator[None]:
    """Name the cause where the forecast falls short, as it does for a network that follows no map."""
    try:
        yield
    except MemoryError:
        raise GeospecError(
            f"The memory ran out in factoring a matrix of {links:,} links ({links / n:,.0f} a row). {_REMEDY}"
        ).coded("out-of-memory") from None
