"""I - rho W for a balanced panel, where one matrix links the places in every period."""

import numpy as np
from scipy import sparse

from geospec.numerics.operator import Operator


class RepeatedOperator:
    """What an ``Operator`` gives for the long matrix ``W``, from the ``single`` one of a period.

    Place i in period t is row ``grid[i, t]``.
    """

    def __init__(self, single: Operator, grid: np.ndarray, W: sparse.csr_array) -> None:
        self.single, self.grid, self.W = single, grid, W
        self.n, self.copies, self.dense = grid.size, grid.shape[1], single.dense
        self.admits, self.interval = single.admits, single.interval

    @property
    def bounds(self) -> tuple[float, float]:
        return self.single.bounds

    @property
    def radius(self) -> float:
        return self.single.radius

    def logdets(self, rhos: np.ndarray) -> np.ndarray:
        return self.copies * self.single.logdets(rhos)

    def rough_logdets(self, rhos: np.ndarray) -> np.ndarray:
        return self.copies * self.single.rough_logdets(rhos)

    def filter(self, rho: float) -> sparse.csr_array:
        return sparse.eye_array(self.n, format="csr") - rho * self.W

    def solve(self, rho: float, right: np.ndarray, transpose: bool = False) -> np.ndarray:
        wide, solved = right[self.grid], np.empty(right.shape)
        solved[self.grid] = self.single.solve(rho, wide.reshape(len(wide), -1), transpose).reshape(wide.shape)
        return solved

    def traces(self, rho: float) -> tuple[float, float]:
        first, second = self.single.traces(rho)
        return self.copies * first, self.copies * second

    def information(self, rho: float) -> float:
        return self.copies * self.single.information(rho)

    def weighted_trace(self, rho: float, weights: np.ndarray) -> np.ndarray:
        return self.single.weighted_trace(rho, weights[self.grid].sum(axis=1))

    def diagonal(self, rho: float, P: sparse.csr_array | None = None) -> np.ndarray:
        """``P`` too must be the same in every period."""
        first, values = self.grid[:, 0], np.empty(self.n)
        values[self.grid] = self.single.diagonal(rho, None if P is None else P[first][:, first])[:, None]
        return values
