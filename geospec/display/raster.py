"""Which shape lies at each pixel. Found once, it makes every map of many shapes a look-up."""

import numpy as np

EMPTY = -1


def _ranges(starts: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every whole number of the runs that begin at ``starts``, and the run to which each belongs."""
    run = np.repeat(np.arange(len(counts)), counts)
    return starts[run] + np.arange(len(run)) - (np.cumsum(counts) - counts)[run], run


def fill(grid: np.ndarray, a: np.ndarray, b: np.ndarray, owner: np.ndarray) -> None:
    """Fill polygons, whose edges run from ``a`` to ``b`` in pixels, by the even-odd rule."""
    rows_a, rows_b = np.ceil(a[:, 1] - 0.5).astype(np.int64), np.ceil(b[:, 1] - 0.5).astype(np.int64)
    row, edge = _ranges(np.minimum(rows_a, rows_b), np.abs(rows_b - rows_a))
    a, b = a[edge], b[edge]
    crossing = a[:, 0] + (row + 0.5 - a[:, 1]) * (b[:, 0] - a[:, 0]) / (b[:, 1] - a[:, 1])
    height, width = grid.shape
    column = np.ceil(crossing - 0.5).astype(np.int64).clip(0, width)
    # Sorted by shape, row and column, the crossings pair up into the spans that lie inside.
    keys = np.sort((owner[edge] * height + row) * (width + 1) + column)
    line, start = np.divmod(keys[::2], width + 1)
    pixel, span = _ranges(line % height * width + start, keys[1::2] - keys[::2])
    grid.ravel()[pixel] = (line // height)[span]


def stroke(grid: np.ndarray, a: np.ndarray, b: np.ndarray, owner: np.ndarray, radius: float) -> None:
    """Draw the segments from ``a`` to ``b``."""
    steps = np.ceil(np.abs(b - a).max(axis=1)).astype(np.int64) + 1
    step, edge = _ranges(np.zeros_like(steps), steps)
    stamp(grid, a[edge] + (b - a)[edge] * (step / steps[edge])[:, None], owner[edge], radius)


def stamp(grid: np.ndarray, xy: np.ndarray, owner: np.ndarray, radius: float) -> None:
    """Draw a disc at each point. Where discs overlap, the nearer centre wins."""
    column, row = xy.astype(np.int64).T
    reach = range(-int(radius), int(radius) + 1)
    offsets = sorted(((i * i + j * j, i, j) for i in reach for j in reach), reverse=True)
    for square, i, j in offsets:
        if square <= radius * radius:
            grid[(row + i).clip(0, grid.shape[0] - 1), (column + j).clip(0, grid.shape[1] - 1)] = owner
