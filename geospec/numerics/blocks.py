"""Cutting points into compact blocks of equal counts, and dealing the blocks to folds."""

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from geospec.errors import GeospecError
from geospec.numerics.groups import distinct_rows


def cut(points: np.ndarray, count: int) -> np.ndarray:
    """Split again and again across the longest axis. Neither row order nor rotation changes the cuts."""
    sites, address = distinct_rows(points)  # Rows at one address stay together.
    rows = np.bincount(address)
    if len(sites) < 2:
        message = "All rows lie at one place, so there are no blocks to hold out. Check the geometry."
        raise GeospecError(message, "one-place")

    def split(members: np.ndarray, parts: int) -> list[np.ndarray]:
        if parts == 1 or len(members) == 1:
            return [members]
        centred = sites[members] - sites[members].mean(axis=0)
        along = centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1]
        members = members[np.argsort(along if (along**3).sum() >= 0 else -along, kind="stable")]
        share = np.cumsum(rows[members]) / rows[members].sum()
        middle = int(np.abs(share[:-1] - parts // 2 / parts + 1e-12).argmin()) + 1
        return split(members[:middle], parts // 2) + split(members[middle:], parts - parts // 2)

    of_site = np.empty(len(sites), dtype=np.int64)
    for number, members in enumerate(split(np.arange(len(sites)), count)):
        of_site[members] = number
    return of_site[address]


def deal(points: np.ndarray, block: np.ndarray, folds: int) -> np.ndarray:
    """A fold for each block, one round at a time, keeping the blocks of a fold far apart."""
    rows = np.bincount(block)
    centres = np.column_stack([np.bincount(block, axis) / rows for axis in points.T])
    fold = np.arange(len(rows)) % folds
    for start in range(folds, len(rows), folds):
        distances = cdist(centres[start : start + folds], centres[:start])
        room = np.column_stack([distances[:, fold[:start] == one].min(axis=1) for one in range(folds)])
        crowding = np.round(room.mean() / (room + 1e-6 * room.mean() + 1e-300), 6) ** 2
        fold[start : start + folds] = linear_sum_assignment(crowding)[1]
    return fold
