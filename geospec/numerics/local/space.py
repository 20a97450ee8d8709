"""Where observations lie, how far apart they are, and how weight falls with distance."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

_LEAF = 32


class Kernel(NamedTuple):
    """A cubic in (d / h) ** power, which ends at ``reach`` times h. Power 0 stands for the Gaussian."""

    power: int
    cubic: tuple[float, float, float, float]
    reach: float = 1.0


KERNELS = {
    "tricube": Kernel(3, (1.0, -3.0, 3.0, -1.0)),
    "bisquare": Kernel(2, (1.0, -2.0, 1.0, 0.0)),
    "epanechnikov": Kernel(2, (1.0, -1.0, 0.0, 0.0)),
    "triangular": Kernel(1, (1.0, -1.0, 0.0, 0.0)),
    "triweight": Kernel(2, (1.0, -3.0, 3.0, -1.0)),
    "uniform": Kernel(2, (1.0, 0.0, 0.0, 0.0), 1 + 1e-9),  # whatever lies at h is in, despite rounding
    "gaussian": Kernel(0, (0.0, 1.0, 0.0, 0.0), 3.2),  # beyond 3.2 h, weights are under 2e-14
}


class Windows(NamedTuple):
    """Ascending window sizes: fractional ranks among the distances, from 0, or fixed bandwidths."""

    sizes: np.ndarray
    adaptive: bool
    stretch: float = 1.0

    def pick(self, which: slice | list[int] | np.ndarray) -> "Windows":
        return self._replace(sizes=np.ascontiguousarray(self.sizes[which]))


@dataclass(frozen=True, eq=False)
class Space:
    """A distance between rows of coordinates.

    Coordinates with a period above 0 are angles. With a ``radius``, they are longitude and latitude in
    degrees, or one angle, and distance runs along the sphere or circle. Otherwise each angle is put on
    a unit circle, all is multiplied by ``transform``, and distance is Euclidean.
    """

    periods: np.ndarray
    radius: float = 0.0
    transform: np.ndarray | None = None

    def embed(self, coordinates: np.ndarray) -> np.ndarray:
        """Points whose straight-line distance rises with this space's distance."""
        if self.radius and len(self.periods) == 2:
            lon, lat = np.radians(coordinates).T
            return self.radius * np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
        circular = self.periods > 0
        angles = coordinates[:, circular] * (2 * np.pi / self.periods[circular])
        points = np.c_[coordinates[:, ~circular], np.cos(angles), np.sin(angles)]
        if self.transform is not None:
            return points @ self.transform
        return points * (self.radius or 1.0)

    def arc(self, chord: np.ndarray) -> np.ndarray:
        """The distance between embedded points that are ``chord`` apart."""
        diameter = 2 * self.radius
        return diameter * np.arcsin(np.minimum(chord / diameter, 1)) if diameter else chord


class Tree(NamedTuple):
    """A balanced k-d tree. Node i has children 2i and 2i + 1, and each leaf holds ``leaf`` points."""

    points: np.ndarray  # (dimensions, n), in the order of the leaves
    low: np.ndarray  # (nodes, dimensions): the corners of each node's box
    high: np.ndarray
    leaf: int
    radius: float
    extent: float


def build_tree(points: np.ndarray, radius: float, ties: np.ndarray) -> tuple[Tree, np.ndarray]:
    """The tree and its order of the rows, which depends on ``points`` and ``ties`` but not on row order."""
    n, dimensions = points.shape
    order = np.argsort(points[:, 0])
    if (np.diff(points[order, 0]) == 0).any():
        order = np.lexsort((*ties.T, *points.T))
    depth = int(np.ceil(np.log2(max(n / _LEAF, 1))))
    leaf = -(-n // 2**depth)
    order = np.r_[order, np.full(leaf * 2**depth - n, n)]
    padded = np.c_[points.T, np.full(dimensions, np.nan)]  # NaN sorts last, so the padding stays last
    low, high = np.zeros((2, 2 ** (depth + 1), dimensions))
    for level in range(depth + 1):
        nodes = slice(2**level, 2 ** (level + 1))
        order = order.reshape(2**level, -1)
        held = padded.take(order, axis=1)
        low[nodes] = np.fmin.reduce(held, axis=2, initial=np.inf).T
        high[nodes] = np.fmax.reduce(held, axis=2, initial=-np.inf).T
        if level < depth:
            longest = held[np.argmax(high[nodes] - low[nodes], axis=1), np.arange(2**level)]
            longest[order == n] = np.inf
            order = np.take_along_axis(order, np.argpartition(longest, order.shape[1] // 2), axis=1)
    order = order[order < n]
    extent = float(np.linalg.norm(high[1] - low[1])) or 1.0
    return Tree(np.ascontiguousarray(points[order].T), low, high, leaf, float(radius), extent), order
