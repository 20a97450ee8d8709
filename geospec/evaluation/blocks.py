"""Compact blocks of the map, and the folds in which they are held out."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import dijkstra
from scipy.spatial.distance import cdist

from geospec.errors import GeospecError, check_count
from geospec.inputs.sample import Sample

BLOCKS = 25
LEAST_ROWS = 5  # of a block, when their number is left to us
MOST_BLOCKS = 2000


@dataclass(frozen=True, eq=False)
class Blocks:
    """Each row's block and fold, numbered from 0."""

    block: np.ndarray
    fold: np.ndarray

    @property
    def count(self) -> int:
        return int(self.block.max()) + 1

    @property
    def folds(self) -> int:
        return int(self.fold.max()) + 1


def has_geometry(sample: Sample) -> bool:
    return getattr(sample.source, "active_geometry_name", None) is not None


def make_blocks(sample: Sample, blocks: int | str | None = None, folds: int = 5) -> Blocks:
    """Cut the map into ``blocks`` of equal counts, or take a column's districts, and deal them to folds."""
    folds = check_count("folds", folds, 2)
    points = _points(sample)
    if isinstance(blocks, str):
        block = pd.factorize(sample.column(blocks), sort=True)[0]
        if block.min() < 0 or not 2 <= block.max() + 1 <= MOST_BLOCKS:
            raise GeospecError(
                f"blocks={blocks!r} has {block.max() + 1:,} values and {(block < 0).sum():,} missing. Name a "
                f"column that puts every row in one of 2 to {MOST_BLOCKS:,} districts, or give a number."
            )
    else:
        count = max(2, min(BLOCKS, sample.n // LEAST_ROWS)) if blocks is None else blocks
        block = _cut(points, check_count("blocks", count, 2, min(sample.n, MOST_BLOCKS)))
    return Blocks(block, _deal(points, block, min(folds, block.max() + 1))[block])


def _points(sample: Sample) -> np.ndarray:
    """Centroids. Without geometry, each row's steps through W to four rows that lie far apart."""
    if has_geometry(sample):
        return sample.places.cartesian
    if not sample.has_weights:
        raise GeospecError("A comparison needs to know where the rows lie. Give a GeoDataFrame, or pass w=.")
    steps = [np.zeros(sample.n)]
    for _ in range(5):
        farthest = np.min(steps[1:] or steps, axis=0).argmax()
        reached = dijkstra(sample.weights.raw, directed=False, indices=farthest, unweighted=True)
        steps.append(np.nan_to_num(reached, posinf=reached[np.isfinite(reached)].max() + 1))
    return np.column_stack(steps[2:])


def _cut(points: np.ndarray, count: int) -> np.ndarray:
    """Split again and again across the longest axis. Neither row order nor rotation changes the cuts."""
    order = np.lexsort(points.T)
    starts = np.append(True, np.diff(points[order], axis=0).any(axis=1))
    address = np.cumsum(starts) - 1  # Rows at one address stay together.
    sites, rows = points[order][starts], np.bincount(address)
    if len(sites) < 2:
        raise GeospecError(
            "All rows lie at one place, so there are no blocks to hold out. Check the geometry."
        )

    def split(members: np.ndarray, parts: int) -> list[np.ndarray]:
        if parts == 1 or len(members) == 1:
            return [members]
        centred = sites[members] - sites[members].mean(axis=0)
        along = centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1]
        members = members[np.argsort(along if (along**3).sum() >= 0 else -along, kind="stable")]
        share = np.cumsum(rows[members]) / rows[members].sum()
        cut = int(np.abs(share[:-1] - parts // 2 / parts + 1e-12).argmin()) + 1
        return split(members[:cut], parts // 2) + split(members[cut:], parts - parts // 2)

    of_site, block = np.empty(len(sites), dtype=np.int64), np.empty(len(points), dtype=np.int64)
    for number, members in enumerate(split(np.arange(len(sites)), count)):
        of_site[members] = number
    block[order] = of_site[address]
    return block


def _deal(points: np.ndarray, block: np.ndarray, folds: int) -> np.ndarray:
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
