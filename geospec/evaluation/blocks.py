"""Compact blocks of the map, and the folds in which they are held out."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import dijkstra

from geospec.errors import GeospecError, as_given, check_count, keyword
from geospec.inputs.panel.region import PanelRegion
from geospec.inputs.sample import Sample
from geospec.inputs.weights.matrix import Weights
from geospec.numerics.blocks import cut, deal

BLOCKS = 25
LEAST_ROWS = 5  # of a block, when their number is left to us
LEAST_PLACES = 2  # of a panel's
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
    points, panel = _points(sample), sample.panel
    places = sample.n if panel is None else len(panel.units)
    if isinstance(blocks, str):
        block = pd.factorize(sample.column(blocks), sort=True)[0]
        if block.min() < 0 or not 2 <= block.max() + 1 <= MOST_BLOCKS:
            raise GeospecError(
                f"{as_given('blocks', blocks)} has {block.max() + 1:,} values and {(block < 0).sum():,} "
                f"missing. Name a column that puts every row in one of 2 to {MOST_BLOCKS:,} districts, or "
                "give a number."
            ).coded("bad-value", option="blocks")
        if panel is not None and len(np.unique(np.c_[panel.unit, block], axis=0)) > len(panel.units):
            raise GeospecError(
                f"{as_given('blocks', blocks)} changes over time within a {panel.keys[0]}, and a panel "
                "holds out whole places. Name a column of districts, or give a number."
            ).coded("bad-value", option="blocks")
    else:
        count = (
            max(2, min(BLOCKS, places // (LEAST_ROWS if panel is None else LEAST_PLACES)))
            if blocks is None
            else blocks
        )
        block = cut(points, check_count("blocks", count, 2, min(places, MOST_BLOCKS)))
    return Blocks(block, deal(points, block, min(folds, block.max() + 1))[block])


def _points(sample: Sample) -> np.ndarray:
    """Centroids. Without geometry, each row's steps through W to four rows that lie far apart."""
    if has_geometry(sample):
        return sample.places.cartesian
    if not sample.has_weights:
        text = f"A comparison needs to know where the rows lie. Give data with geometry, or {keyword('w')}."
        raise GeospecError(text, "no-geometry")
    if isinstance(sample.region, PanelRegion):
        return _steps(sample.region.units.weights)[sample.region.panel.unit]
    return _steps(sample.weights)


def _steps(weights: Weights) -> np.ndarray:
    steps = [np.zeros(weights.n)]
    for _ in range(5):
        farthest = np.min(steps[1:] or steps, axis=0).argmax()
        reached = dijkstra(weights.raw, directed=False, indices=farthest, unweighted=True)
        steps.append(np.nan_to_num(reached, posinf=reached[np.isfinite(reached)].max() + 1))
    return np.column_stack(steps[2:])
