"""Target points for wide windows: the corners of cells that are small beside the bandwidth.

As in loess (Cleveland and Grosse 1991), cells are halved until they are fine enough, and estimates
inside a cell are interpolated linearly along each axis from its corners.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from geospec.numerics.local.space import Space

_SIDE = {1: 0.03, 2: 0.16, 3: 0.25}  # the longest side of a cell, in bandwidths, by dimension
_DEPTH = 20
MOST_DIMENSIONS = max(_SIDE)


class Grid(NamedTuple):
    targets: np.ndarray  # (targets, dimensions) coordinates
    corners: np.ndarray  # (m, 2 ** dimensions) targets of each row's cell; -1 where it must be fitted
    shares: np.ndarray  # (m, 2 ** dimensions) their weights


def _code(cells: np.ndarray) -> np.ndarray:
    """One integer for each row of whole-number coordinates."""
    return (cells << (_DEPTH + 1) * np.arange(cells.shape[-1])).sum(axis=-1)


def _cells(codes: np.ndarray, dimensions: int) -> np.ndarray:
    return (codes[:, None] >> (_DEPTH + 1) * np.arange(dimensions)) & (2 ** (_DEPTH + 1) - 1)


def _box(space: Space, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The corner and sides of a box round the rows, with sides of equal length in the space."""
    low, middle, sides = at.min(axis=0), at.mean(axis=0), np.ptp(at, axis=0)
    steps = np.where(sides > 1e-9 * np.abs(middle), sides, 1.0) * 1e-4  # Less than that is rounding.
    speed = np.linalg.norm(space.embed(middle + np.diag(steps)) - space.embed(middle[None]), axis=1) / steps
    speed = np.maximum(speed, 1e-300)
    return low, (1 + 1e-9) * ((sides * speed).max() or 1.0) / speed


def build_grid(space: Space, at: np.ndarray, bandwidths: Callable[[np.ndarray], np.ndarray]) -> Grid:
    """Cover the coordinates ``at``. Rows in cells too sparse to repay their corners are left out."""
    m, dimensions = at.shape
    low, sides = _box(space, at)
    steps = np.array(list(itertools.product((0, 1), repeat=dimensions)))
    exact = (at - low) / sides * 2**_DEPTH
    whole = exact.astype(np.int64)
    codes, shares = np.full((m, len(steps)), -1), np.zeros((m, len(steps)))
    open_rows, due = np.arange(m), np.full(m, 3)
    for level in range(3, _DEPTH + 1):
        rows, shift = open_rows[due[open_rows] == level], _DEPTH - level
        if not len(rows):
            continue
        cells, cell_of, held = np.unique(_code(whole[rows] >> shift), return_inverse=True, return_counts=True)
        if held.mean() < 1.5:
            continue
        corners = (_cells(cells, dimensions)[:, None] + steps) << shift
        width = _widths(space, low + corners * sides / 2**_DEPTH)
        h = bandwidths(low + (corners[:, 0] + 2.0 ** (shift - 1)) * sides / 2**_DEPTH)
        with np.errstate(divide="ignore"):
            excess = np.log2(width / (_SIDE[dimensions] * h))
        fine = (excess <= 0)[cell_of]
        due[rows] = np.where(held > 2, level + np.clip(np.floor(excess), 1, 2), 0)[cell_of]
        rows, cell_of = rows[fine], cell_of[fine]
        inside = (exact[rows] - corners[cell_of, 0])[:, None] / 2**shift
        codes[rows], shares[rows] = _code(corners)[cell_of], np.where(steps, inside, 1 - inside).prod(axis=2)
        due[rows] = 0
        open_rows = open_rows[due[open_rows] > 0]
    covered = codes[:, 0] >= 0
    targets, corners = np.unique(codes[covered].ravel(), return_inverse=True)
    codes[covered] = corners.reshape(-1, len(steps))
    return Grid(low + _cells(targets, dimensions) * sides / 2**_DEPTH, codes, shares)


def _widths(space: Space, corners: np.ndarray) -> np.ndarray:
    """The longest diagonal of each cell, as the side of a cube."""
    cells, count, dimensions = corners.shape
    points = space.embed(corners.reshape(-1, dimensions)).reshape(cells, count, -1)
    return np.linalg.norm(points - points[:, ::-1], axis=2).max(axis=1) / np.sqrt(dimensions)
