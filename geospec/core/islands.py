"""Islands' own intercept.

An island has no neighbours to average, and a lag of zero is a value like any other: where y is near 70, it
claims that the island's neighbours are 70 below all others, which pins rho at zero. An indicator of the
islands absorbs that value, so that the origins of y and x move only intercepts.
"""

from collections.abc import Iterable

import numpy as np

from geospec.inputs.weights.matrix import Weights
from geospec.numerics.absorb import Within
from geospec.numerics.least_squares import LeastSquares
from geospec.numerics.rank import dependent_columns


def island_orders(
    X: np.ndarray, weights: Weights, orders: Iterable[int], effects: Within | None = None
) -> tuple[int, ...]:
    """Those of the lagged ``orders`` of contiguity whose islands have no intercept of their own in X yet.

    There are none if the weights keep R's convention, or if X has no constant and so fixes the origin.
    Absorbed ``effects`` count as columns of X.
    """
    orders = sorted(set(orders)) if weights.island_intercept else []
    orders = [order for order in orders if 0 < weights.order(order).islands.sum() < weights.n]
    if not orders or len(X) <= X.shape[1] + len(orders):
        return ()
    columns = np.hstack([X, indicators(weights, orders)])
    if effects is not None:
        left = effects.residuals(columns)
        columns = left * (np.linalg.norm(left, axis=0) > 1e-12 * np.linalg.norm(columns, axis=0))
    elif not LeastSquares(X).spans(np.ones(len(X))):
        return ()
    dependent = dependent_columns(columns)
    return tuple(order for at, order in enumerate(orders, X.shape[1]) if at not in dependent)


def indicators(weights: Weights, orders: Iterable[int]) -> np.ndarray:
    """A column for each order, which is 1 on the rows that have no neighbour of that order."""
    return np.array([weights.order(order).islands for order in orders], dtype=float).reshape(-1, weights.n).T


def island_name(order: int) -> str:
    return f"Intercept_islands{'' if order == 1 else order}"


def typical_lag(weights: Weights, values: np.ndarray) -> float:
    """The mean lag of the rows that have neighbours, which serves an island whose intercept is not known."""
    return float((weights.sparse @ values).sum() / max(weights.n - weights.islands.sum(), 1))
