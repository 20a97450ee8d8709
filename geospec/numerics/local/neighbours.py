"""The compiled loops that find a target's neighbours, and the bandwidth and members of each window."""

import math
from typing import NamedTuple

import numpy as np
from numpy import uint64

from geospec.numerics.jit import compiled_in_place
from geospec.numerics.local.space import Kernel, Tree, Windows

BUCKETS = 2048
_GLOBAL = 1e12  # an infinite window reaches this many times as far as the data, so all weights are equal


class Scratch(NamedTuple):
    """One thread's working memory."""

    found: np.ndarray  # (n,) the points within reach
    found_squares: np.ndarray  # (n,) their squared distances, and later their powers or weights
    rows: np.ndarray  # (n,) the same points, window by window
    squares: np.ndarray
    starts: np.ndarray  # (BUCKETS + 2,)
    h: np.ndarray  # (windows,) bandwidths; infinite where all weights are equal
    ends: np.ndarray  # (windows,) how many of ``rows`` each window holds
    local: np.ndarray  # (columns, n) the design, less ``centre``
    centre: np.ndarray  # (columns,)
    sums: np.ndarray  # (4, k, columns)


@compiled_in_place
def _collect(tree: Tree, at: np.ndarray, limit: float, found: np.ndarray, squares: np.ndarray) -> int:
    """List the points whose squared chord to ``at`` is at most ``limit``, and return their number."""
    points, low, high = tree.points, tree.low, tree.high
    leaves, node, count = len(low) // 2, 1, 0
    while node > 0:
        near = far = 0.0
        for axis in range(len(at)):
            below, above = low[node, axis] - at[axis], at[axis] - high[node, axis]
            gap, span = max(below, above), min(below, above)
            near += gap * gap if gap > 0 else 0.0
            far += span * span
        if near <= limit:
            if node < leaves and far > limit:
                node *= 2
                continue
            first, width = node, tree.leaf
            while first < leaves:
                first, width = 2 * first, 2 * width
            start, base = uint64((first - leaves) * tree.leaf), uint64(count)
            size = uint64(min(width, points.shape[1] - (first - leaves) * tree.leaf))
            for j in range(size):
                squares[base + j] = 0.0
            for axis in range(len(at)):
                origin = at[axis]
                for j in range(size):
                    offset = points[axis, start + j] - origin
                    squares[base + j] += offset * offset
            for j in range(size):
                square = squares[base + j]
                squares[uint64(count)], found[uint64(count)] = square, start + j
                count += square <= limit
        while node & 1:
            node >>= 1
        node += node > 0
    return count


@compiled_in_place
def partition(squares: np.ndarray, rows: np.ndarray, start: int, end: int, limit: float) -> int:
    """Move the squares of at most ``limit`` to the front of a range, and return where they end."""
    front = uint64(start)
    for j in range(uint64(start), uint64(end)):
        square, row = squares[j], rows[j]
        squares[j], rows[j] = squares[front], rows[front]
        squares[front], rows[front] = square, row
        front += uint64(square <= limit)
    return np.int64(front)  # type: ignore[return-value]


@compiled_in_place
def _select(squares: np.ndarray, rows: np.ndarray, start: int, end: int, rank: int) -> float:
    """Quickselect: the square of this rank, which is known to lie in the range."""
    while end - start > 1:
        pivot = squares[(start + end) // 2]
        upto = partition(squares, rows, start, end, pivot)
        if rank >= upto:
            start = upto
            continue
        end = partition(squares, rows, start, upto, np.nextafter(pivot, -1.0))
        if rank >= end:
            return pivot
    return squares[rank]


@compiled_in_place
def _arrange(work: Scratch, count: int, radius: float) -> tuple[float, int]:
    """Turn squared chords into squared arcs, and deal the points into buckets of rising distance.

    Returns the buckets in a unit of squared distance, and the nearest point's place in ``found``.
    """
    values, starts, found, rows, squares = (
        work.found_squares,
        work.starts,
        work.found,
        work.rows,
        work.squares,
    )
    if radius > 0:
        for j in range(uint64(count)):
            s = values[j] * (0.25 / (radius * radius))
            if s < 2e-3:  # the series of arcsin squared is exact to rounding here
                values[j] *= 1 + s * (1 / 3 + s * (8 / 45 + s * (4 / 35 + s * (128 / 1575))))
            else:
                arc = 2 * radius * math.asin(math.sqrt(min(s, 1.0)))
                values[j] = arc * arc
    nearest, least, most = 0, np.inf, 1e-300
    for i in range(count):
        value = values[uint64(i)]
        most = value if value > most else most
        if value < least:
            nearest, least = i, value
    buckets = min(count // 2 + 1, BUCKETS)
    scale = (buckets - 0.5) / most
    for b in range(buckets + 2):
        starts[b] = 0
    for j in range(uint64(count)):
        starts[uint64(int(values[j] * scale) + 2)] += 1
    for b in range(buckets):
        starts[b + 2] += starts[b + 1]
    for j in range(uint64(count)):
        bucket = uint64(int(values[j] * scale) + 1)
        place = uint64(starts[bucket])
        starts[bucket] += 1
        squares[place], rows[place] = values[j], found[j]
    return scale, nearest


@compiled_in_place
def _bandwidths(windows: Windows, work: Scratch, count: int) -> None:
    """Each window's quantile of the distances, by NumPy's default rule."""
    starts, squares, rows = work.starts, work.squares, work.rows
    bucket, end = min(count // 2, BUCKETS - 1), count
    for w in range(len(windows.sizes) - 1, -1, -1):
        size = min(windows.sizes[w], count - 1.0)
        below = int(size)
        part, h = size - below, 0.0
        for rank in range(below + (part > 0), below - 1, -1):
            while starts[bucket] > rank:
                bucket -= 1
            while starts[bucket + 1] <= rank:
                bucket += 1
            stop = starts[bucket + 1] if rank > end else min(end + 1, starts[bucket + 1])
            distance = math.sqrt(_select(squares, rows, starts[bucket], stop, rank))
            h, end = (distance if rank > below or part == 0 else distance + part * (h - distance)), rank
        work.h[w] = h * (windows.stretch if windows.sizes[w] < np.inf else _GLOBAL)


@compiled_in_place
def surround(
    tree: Tree, kernel: Kernel, windows: Windows, at: np.ndarray, chord: float, work: Scratch
) -> tuple[float, int]:
    """Find the bandwidths and members of all windows, starting from a guess at the chord they span.

    Returns the next guess, and the nearest point or -1.
    """
    h, ends, starts, n = work.h, work.ends, work.starts, tree.points.shape[1]
    needed = math.ceil(min(windows.sizes[-1], n - 1.0)) + 1 if windows.adaptive else 0
    while True:
        count = _collect(tree, at, chord * chord, work.found, work.found_squares)
        if count < needed:
            chord *= min(2.0, 1.1 * math.sqrt(needed / (count + 0.5)) + 0.05)
            continue
        scale, nearest = _arrange(work, count, tree.radius)
        if windows.adaptive:
            _bandwidths(windows, work, count)
        else:
            for w in range(len(h)):
                h[w] = min(windows.sizes[w], _GLOBAL * tree.extent)
        span = h[-1] * kernel.reach * (1 + 2e-6)  # an arc, so no shorter than its chord
        if span <= chord or count == n:
            break
        chord = span
    least = work.found_squares[nearest] if count else np.inf
    end, last = count, min(count // 2, BUCKETS - 1)
    for w in range(len(h) - 1, -1, -1):
        limit = h[w] * h[w] * kernel.reach * kernel.reach
        if windows.adaptive and h[w] * h[w] <= least * (1 + 1e-6) and (kernel.power > 0 or least == 0):
            h[w], limit = np.inf, least * (1 + 1e-6)  # the nearest address fills the window alone
        bucket = int(min(limit * scale, float(last)))
        end = partition(
            work.squares, work.rows, min(starts[bucket], end), min(starts[bucket + 1], end), limit
        )
        ends[w] = end
    guess = max(span * (1.02 + 1.5 / math.sqrt(needed)) if needed else span, 1e-7 * tree.extent)
    return guess, (np.int64(work.found[nearest]) if count else -1)  # type: ignore[return-value]
