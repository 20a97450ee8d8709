"""The weights of a smoother with one regressor, held as dense tiles, so that applying it is BLAS's work."""

from typing import Any, NamedTuple

import numpy as np

from geospec.numerics.local.regression import in_chunks
from geospec.numerics.local.smoother import Smoother

_LEAST_ROWS, _SHAPE = 32, 16  # of a tile; and its most columns for each row, where windows are wide


class Tile(NamedTuple):
    """Some neighbouring ``rows`` of the matrix, in the ascending ``columns`` that any of them reaches."""

    rows: slice
    columns: np.ndarray
    weights: np.ndarray


class Tiles:
    """The matrix A that maps a response to the coefficients. Rows and columns are in the tree's order."""

    def __init__(self, tiles: list[Tile]) -> None:
        self.tiles, self.n = tiles, tiles[-1].rows.stop
        self.cells = sum(tile.weights.size for tile in tiles)

    @classmethod
    def of(cls, smoother: Smoother) -> "Tiles":
        regression = smoother.regression
        places = regression.places
        at, x = smoother.at[places.order], regression.X[places.order, 0]
        height = places.tree.leaf
        while height < max(_LEAST_ROWS, smoother.neighbours / _SHAPE):
            height *= 2  # so that a tile is a node of the tree, and compact

        def tile(first: int) -> Tile:
            rows = slice(first, min(first + height, places.n))
            weights = regression.weighted_regressor(smoother.window, at[rows])
            columns = np.flatnonzero(weights.any(axis=0))
            weights = weights.take(columns, axis=1)
            squares = np.einsum("ij,j->i", weights, x[columns])
            if (squares > 1e-9 * np.einsum("i,i->", x, x)).all():
                weights /= squares[:, None]
            else:  # the kernel decides which windows identify the coefficient
                ones = np.ones((len(weights), 1))
                weights = regression.spread(smoother.window, at[rows], ones, summed=False)[:, columns]
            return Tile(rows, columns, weights)

        firsts = range(0, places.n, height)
        pairs = height * (smoother.neighbours + places.n / 4)
        parts = in_chunks(lambda some: [tile(first) for first in firsts[some]], len(firsts), 4 * pairs, 1)
        return cls([tile for part in parts for tile in part])

    def scaled(self, scale: float, dtype: Any) -> "Tiles":
        return Tiles(
            [one._replace(weights=np.multiply(one.weights, scale, dtype=dtype)) for one in self.tiles]
        )

    def __matmul__(self, values: np.ndarray) -> np.ndarray:
        out = np.empty_like(values, order="C")
        for rows, columns, weights in self.tiles:
            reached = values if len(columns) == self.n else values.take(columns, axis=0)
            np.matmul(weights, reached, out=out[rows])
        return out

    def transposed(self, values: np.ndarray) -> np.ndarray:
        """A' times the values."""
        out = np.zeros_like(values, order="C")
        for rows, columns, weights in self.tiles:
            out[columns if len(columns) < self.n else slice(None)] += weights.T @ values[rows]
        return out

    def columns(self, start: int, stop: int) -> np.ndarray:
        """These columns of A, as a dense matrix."""
        out = np.zeros((self.n, stop - start), self.tiles[0].weights.dtype)
        for rows, columns, weights in self.tiles:
            first, last = columns.searchsorted((start, stop))
            if last - first == stop - start:
                out[rows] = weights[:, first:last]
            elif last > first:
                out[rows, columns[first:last] - start] = weights[:, first:last]
        return out

    def squares(self) -> np.ndarray:
        """The sum of the squares in each row."""
        return np.concatenate([np.vecdot(tile.weights, tile.weights) for tile in self.tiles])

    def diagonal(self) -> np.ndarray:
        out = np.zeros(self.n)
        for rows, columns, weights in self.tiles:
            first, last = columns.searchsorted((rows.start, rows.stop))
            own = columns[first:last]
            out[own] = weights[own - rows.start, np.arange(first, last)]
        return out
