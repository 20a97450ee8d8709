"""The moments of one row's index, given a normal distribution for it and that row's outcome."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

NODES = 32, 64, 128  # a row gets the fewest that are close enough
CELLS = 15_000  # nodes that are evaluated at once, which then stay in the cache
SPACING = 0.3  # in the index: a likelihood can fall off that fast anywhere in the range
FALL = 30.0  # in log density, from the mode to each end of the rule
Rowwise = Callable[[np.ndarray, np.ndarray | slice], np.ndarray]
"""A function of the indices (nodes, rows) of some rows."""


class Moments(NamedTuple):
    """``log_mass`` is the log-probability of the outcome, and ``score`` its slope in any dispersion."""

    log_mass: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    score: np.ndarray | float = 0.0


def beyond_zero(sign: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> Moments:
    """If the outcome only tells the sign of the index, the moments are those of a truncated normal."""
    deviation = np.sqrt(variance)
    t = np.maximum(sign * mean / deviation, -200)
    mills = np.sqrt(2 / np.pi) / special.erfcx(-np.minimum(t, 30) / np.sqrt(2))
    log_mass = special.log_ndtr(sign * mean / deviation)
    return Moments(log_mass, mean + sign * deviation * mills, variance * (1 - mills * (mills + t)))


class Rule:
    """The trapezoid rule for a log-concave likelihood times a normal density, on each row's own range.

    A count of zero cuts the density off on one side, which Gauss-Hermite nodes around the mode would miss.
    """

    def __init__(
        self,
        loglik: Rowwise,
        derivatives: Callable[[np.ndarray], list[np.ndarray]],
        mean: np.ndarray,
        variance: np.ndarray,
        near: np.ndarray,
    ) -> None:
        self._loglik, self._mean, self._variance = loglik, mean, variance
        mode = near
        for _ in range(100):
            first, second = derivatives(mode)
            curvature = 1 / variance - second
            step = (first - (mode - mean) / variance) / curvature
            mode = mode + step.clip(-2, 2)
            if (step**2 * curvature).max() < 1e-3:
                break
        top, side = self._height(mode), np.array([[-1.0], [1.0]])
        reach = np.minimum(np.sqrt(2 * FALL / curvature), 12) * np.ones((2, 1))
        for _ in range(3):  # Newton's method on the log of the fall against the log of the distance
            ends = mode + side * reach
            fall = np.maximum(top - self._height(ends), 1e-3)
            slope = np.abs(derivatives(ends)[0] - (ends - mean) / variance)
            reach = reach * (FALL / fall) ** (fall / np.maximum(reach * slope, fall))
        self._start, self._width = mode - reach[0], reach.sum(axis=0)

    def _height(self, index: np.ndarray, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        return self._loglik(index, rows) - (index - self._mean[rows]) ** 2 / (2 * self._variance[rows])

    def _pieces(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
        """Some rows at a time, with their nodes, weights that sum to 1, and the log of their mass."""
        grade = np.searchsorted(NODES[:-1], self._width / SPACING)
        for number, count in enumerate(NODES):
            alike, shares = np.flatnonzero(grade == number), np.linspace(0, 1, count)[:, None]
            for start in range(0, len(alike), CELLS // count):
                rows = alike[start : start + CELLS // count]
                nodes = self._start[rows] + shares * self._width[rows]
                heights = self._height(nodes, rows)
                top = heights.max(axis=0)
                weights = np.exp(heights - top)
                total = weights.sum(axis=0)
                spacing = self._width[rows] / (count - 1) / np.sqrt(2 * np.pi * self._variance[rows])
                yield rows, nodes, weights / total, top + np.log(total * spacing)

    def average(self, function: Rowwise) -> np.ndarray:
        values = np.empty(len(self._mean))
        for rows, nodes, weights, _ in self._pieces():
            values[rows] = _weighed(weights, function(nodes, rows))
        return values

    def moments(self, score: Rowwise | None = None) -> Moments:
        """``score`` is the slope of the log-likelihood in a dispersion."""
        found = np.zeros((4, len(self._mean)))
        for rows, nodes, weights, log_mass in self._pieces():
            mean = _weighed(weights, nodes)
            found[:3, rows] = log_mass, mean, _weighed(weights, (nodes - mean) ** 2)
            if score is not None:
                found[3, rows] = _weighed(weights, score(nodes, rows))
        return Moments(*found)


def _weighed(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->j", weights, values)


def logistic_threshold(t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The g for which Phi(g) is the logistic function of t, and its derivative."""
    tail = special.log_expit(-np.abs(t))
    g = -np.sign(t) * special.ndtri_exp(tail)
    return g, np.exp(tail + special.log_expit(np.abs(t)) + g**2 / 2) * np.sqrt(2 * np.pi)
