"""The map and the regressors on which replications are drawn."""

import threading
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import joblib
import numpy as np
import pandas as pd
from scipy import sparse

from geospec.core.islands import island_orders
from geospec.inputs.sample import Sample
from geospec.inputs.weights.matrix import Weights
from geospec.specification.statistics import Setting

_latest = threading.local()


@dataclass(frozen=True, eq=False)
class Regressors:
    """X and W as plain arrays, which can be hashed and sent to a worker."""

    X: np.ndarray
    names: tuple[str, ...]
    terms: dict[str, tuple[int, ...]]
    links: tuple[np.ndarray, np.ndarray, np.ndarray]
    standardized: bool

    @classmethod
    def of(cls, sample: Sample, orders: Iterable[int] = (1,)) -> "Regressors":
        """``orders`` are those of contiguity that will be used."""
        raw = sample.weights.raw.sorted_indices()
        links = (raw.data, raw.indices, raw.indptr)
        kind = _WithIslandIntercept if island_orders(sample.X, sample.weights, orders) else cls
        return kind(sample.X, sample.names, dict(sample.terms), links, sample.weights.standardized)

    @property
    def n(self) -> int:
        return len(self.X)

    def setting(self) -> Setting:
        """The work on X and W. Each worker does it once, and keeps it until they change."""
        key = joblib.hash(self, "sha1")
        if getattr(_latest, "key", None) != key:
            raw = sparse.csr_array(self.links, shape=(self.n, self.n), copy=True)
            weights = Weights.from_sparse(raw, standardize=self.standardized)
            if isinstance(self, _WithIslandIntercept):
                weights = replace(weights, rule=replace(weights.rule, islands="intercept"))
            sample = Sample.from_arrays(np.zeros(self.n), np.ascontiguousarray(self.X), self.names, weights)
            _latest.setting, _latest.key = Setting(sample, self.terms), key
        return _latest.setting


class _WithIslandIntercept(Regressors):
    """A class and not a field, so that the hashes that name all other checkpoints do not depend on it."""


def release() -> None:
    """Let go of the work on the last X and W, which for a large map holds much memory."""
    vars(_latest).clear()


def lattice(side: int, seed: int) -> pd.DataFrame:
    """Squares of a kilometre, with x1 and x2 uniform on (0, 10) as in both Florax papers."""
    import geopandas as gpd
    import shapely

    row, column = np.divmod(np.arange(side**2), side)
    east, north = 500_000 + 1000.0 * (column - side // 2), 1000.0 * row
    columns: Any = np.random.default_rng([seed, side]).uniform(0, 10, (side**2, 2))
    squares = shapely.box(east, north, east + 1000, north + 1000)
    return gpd.GeoDataFrame(columns, columns=["x1", "x2"], geometry=squares, crs="EPSG:32631")
