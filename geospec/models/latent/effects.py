"""Direct, indirect and total effects on the expected count or probability.

If the trend of each row moves by ``own`` and its neighbours' by ``lagged``, the mean m of the index moves by
S = A^-1 (diag(own) + W diag(lagged)). Row i's expected outcome g(m_i, v_i) then moves by row i of S times the
slope of g, in which the variance v_i of the index is allowed for (after LeSage and Pace 2009).
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from geospec.models.latent.prediction import Rates

STEP = 1e-4
CONTRASTS = np.array([[1.0, 0.0], [-1.0, 1.0], [0.0, 1.0]])  # from direct and total to all three


class Average(NamedTuple):
    """The three mean effects, and a row for each of their derivatives in what they rest on.

    ``in_last`` are those in rho, sigma2 and alpha. ``noise`` is the relative error of the total count.
    """

    values: np.ndarray
    in_trend: np.ndarray
    in_own: np.ndarray
    in_lagged: np.ndarray
    in_last: np.ndarray
    noise: float

    def less(self, other: "Average") -> "Average":
        """The change from another state. Its derivatives in a move are those of a move in both."""
        values, in_trend, in_own, in_lagged, in_last = map(np.subtract, self[:-1], other[:-1])
        return Average(values, in_trend, in_own, in_lagged, in_last, self.noise)

    def with_errors(self, variances: np.ndarray) -> np.ndarray:
        """The effects and their standard errors, given the variances that the parameters cause."""
        return np.concatenate([self.values, np.sqrt(variances.clip(0) + (self.noise * self.values) ** 2)])


class Responses:
    """How the expected outcomes of one fit respond to its trend."""

    def __init__(self, rates: Rates, W: sparse.csr_array) -> None:
        self.rates, self.observed, self.point, self.W = rates, rates.observed, rates.point, W
        self.lag = rates.point.problem.dependence == "lag"

    def _mean(self, move: np.ndarray | float, widening: float = 0.0) -> np.ndarray:
        rates = self.rates.given_x(self.point.index + move, widening)
        return self.observed.family.from_rate(rates, self.observed.size)

    def _slope(self, index: np.ndarray | float = 0.0, variance: float = 0.0) -> np.ndarray:
        return (self._mean(index + STEP, variance) - self._mean(index - STEP, variance)) / (2 * STEP)

    @cached_property
    def slope(self) -> np.ndarray:
        return self._slope()

    @cached_property
    def _bends(self) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives of the slope in the mean and in the variance of the index."""
        return (self._slope(index=STEP) - self.slope) / STEP, (self._slope(variance=STEP) - self.slope) / STEP

    @cached_property
    def _diagonals(self) -> np.ndarray:
        """Those of A^-1 and of A^-1 W, and their slopes in rho."""
        prior, ones = self.point.prior, np.ones(len(self.point.index))
        if not self.lag:
            return np.array([ones, 0 * ones, 0 * ones, 0 * ones])
        own, slope = prior.diagonals[1], prior.diagonal_slopes[1]
        if abs(prior.rho) < 1e-3:
            twice = self.W.multiply(self.W.T).sum(axis=1)
            return np.array([own, prior.rho * twice, slope, twice])
        return np.array([own, (own - 1) / prior.rho, slope, (slope - (own - 1) / prior.rho) / prior.rho])

    def _in_index(self, own: np.ndarray, lagged: np.ndarray) -> np.ndarray:
        direct = self._diagonals[0] * own + self._diagonals[1] * lagged
        return np.array([direct, self.point.spread(own + self.W @ lagged)])

    def local(self, own: np.ndarray, lagged: np.ndarray) -> np.ndarray:
        """The three effects on each row."""
        return (CONTRASTS @ (self.slope * self._in_index(own, lagged))).T

    def average(self, own: np.ndarray, lagged: np.ndarray) -> Average:
        """The mean slopes along a move."""
        moves, (in_mean, in_variance) = self._in_index(own, lagged), self._bends
        slopes = np.array([self.slope, self.slope])
        return self._gathered(
            own, lagged, moves, slopes * moves, slopes, in_mean * moves, in_variance * moves
        )

    def after(self, own: np.ndarray, lagged: np.ndarray) -> Average:
        """The mean outcome after a whole move: of each row alone (direct), and of all together (total)."""
        moves = self._in_index(own, lagged)
        means, slopes = (
            np.array([self._mean(move) for move in moves]),
            np.array(list(map(self._slope, moves))),
        )
        in_variance = (np.array([self._mean(move, STEP) for move in moves]) - means) / STEP
        return self._gathered(own, lagged, moves, means, slopes, slopes, in_variance)

    def _gathered(
        self, own: np.ndarray, lagged: np.ndarray, moves: np.ndarray, *by_row: np.ndarray
    ) -> Average:
        """From each row's direct and total figure, and their derivatives in its move, mean and variance."""
        point, prior, noise = self.point, self.point.prior, 0.0
        values, in_move, in_index, in_variance = (part / len(own) for part in by_row)
        values, felt = values.sum(axis=1), point.spread(in_move[1], transpose=True)
        if not self.observed.family.binary:  # The expected counts keep adding up to the observed ones.
            in_index -= np.outer(values, self.slope / self.slope.sum())
            noise = float(self.observed.y.sum() ** -0.5)
        in_trend = point.spread(in_index.T, transpose=True).T
        in_rho = in_variance @ (prior.sigma2 * prior.diagonal_slopes[0])
        if self.lag:
            feedback = in_move[0] @ (self._diagonals[2] * own + self._diagonals[3] * lagged)
            in_rho += in_trend @ (self.W @ point.index) + [feedback, felt @ (self.W @ moves[1])]
        in_last = np.column_stack([in_rho, in_variance @ prior.diagonals[0], np.zeros(2)])
        in_own = np.array([in_move[0] * self._diagonals[0], felt])
        in_lagged = np.array([in_move[0] * self._diagonals[1], self.W.T @ felt])
        values, in_trend, in_own, in_lagged, in_last = (
            CONTRASTS @ part for part in (values, in_trend, in_own, in_lagged, in_last)
        )
        return Average(values, in_trend, in_own, in_lagged, in_last, noise)
