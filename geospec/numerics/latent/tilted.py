"""The moments of one row's index, given a normal distribution for it and that row's outcome."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

NODES = 32, 128  # the fewest and the most
SPACING = 0.3  # in the index: a likelihood can fall off that fast anywhere in the range
FALL = 30.0  # in log density, from the mode to each end of the rule
Rowwise = Callable[[np.ndarray], np.ndarray]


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
        def height(index: np.ndarray) -> np.ndarray:
            return loglik(index) - (index - mean) ** 2 / (2 * variance)

        mode = near
        for _ in range(100):
            first, second = derivatives(mode)
            curvature = 1 / variance - second
            step = (first - (mode - mean) / variance) / curvature
            mode = mode + step.clip(-2, 2)
            if (step**2 * curvature).max() < 1e-3:
                break
        top, side = height(mode), np.array([[-1.0], [1.0]])
        reach = np.minimum(np.sqrt(2 * FALL / curvature), 12) * np.ones((2, 1))
        for _ in range(3):  # Newton's method on the log of the fall against the log of the distance
            ends = mode + side * reach
            fall = np.maximum(top - height(ends), 1e-3)
            slope = np.abs(derivatives(ends)[0] - (ends - mean) / variance)
            reach = reach * (FALL / fall) ** (fall / np.maximum(reach * slope, fall))
        count = int(np.clip(np.nan_to_num(reach.sum(axis=0).max()) / SPACING, *NODES))
        self.nodes = np.linspace(mode - reach[0], mode + reach[1], count)
        heights = height(self.nodes)
        top = heights.max(axis=0)
        weights = np.exp(heights - top)
        total = weights.sum(axis=0)
        self.weights = weights / total
        self.log_mass = top + np.log(total * reach.sum(axis=0) / (count - 1) / np.sqrt(2 * np.pi * variance))

    def average(self, values: np.ndarray) -> np.ndarray:
        return np.einsum("ij,ij->j", self.weights, values)

    def moments(self) -> Moments:
        mean = self.average(self.nodes)
        return Moments(self.log_mass, mean, self.average((self.nodes - mean) ** 2))


def logistic_threshold(t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The g for which Phi(g) is the logistic function of t, and its derivative."""
    tail = special.log_expit(-np.abs(t))
    g = -np.sign(t) * special.ndtri_exp(tail)
    return g, np.exp(tail + special.log_expit(np.abs(t)) + g**2 / 2) * np.sqrt(2 * np.pi)
