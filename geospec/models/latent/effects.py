"""Direct, indirect and total effects on the expected count or probability.

If the trend of each row moves by ``own`` and its neighbours' by ``lagged``, the mean m of the index moves by
S = A^-1 (diag(own) + W diag(lagged)). Row i's expected outcome g(m_i, v_i) then moves by row i of S times the
slope of g, in which the variance v_i of the index is allowed for (after LeSage and Pace 2009).
"""

from abc import abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from geospec.core.predictor import FROM_DIRECT_AND_TOTAL, Predictor
from geospec.inputs.changes import Change, Path
from geospec.models.latent.prediction import Rates
from geospec.numerics.least_squares import inner

STEP = 1e-4


class Average(NamedTuple):
    """The three mean effects, and a row for each of their derivatives in what they rest on.

    ``in_held`` are those in a move of the trend that comes before the change, and ``in_last`` those in rho,
    sigma2 and alpha. ``noise`` is the relative error of the total count.
    """

    values: np.ndarray
    in_trend: np.ndarray
    in_held: np.ndarray
    in_own: np.ndarray
    in_lagged: np.ndarray
    in_last: np.ndarray
    noise: float

    def less(self, other: "Average") -> "Average":
        """The change from another state. Its derivatives in a move are those of a move in both."""
        return self._replace(
            **{name: getattr(self, name) - getattr(other, name) for name in self._fields[:-1]}
        )

    def with_errors(self, variances: np.ndarray) -> np.ndarray:
        """The effects and their standard errors, given the variances that the parameters cause."""
        return np.concatenate([self.values, np.sqrt(variances.clip(0) + (self.noise * self.values) ** 2)])


class Lags(NamedTuple):
    """Several matrices L that lag X, side by side; the diagonal of each A^-1 L; and its slope in rho."""

    matrix: sparse.csr_array
    diagonals: np.ndarray
    slopes: np.ndarray


class Responses:
    """How the expected outcomes of one fit respond to its trend, once its index has moved by ``held``.

    X is lagged by W, or else by several ``lags``. What is ``lagged`` then has the rows for each in turn.
    """

    def __init__(
        self, rates: Rates, W: sparse.csr_array, held: np.ndarray | float = 0.0, lags: Lags | None = None
    ) -> None:
        self.rates, self.observed, self.point, self.W = rates, rates.observed, rates.point, W
        self._lags = lags
        self.lag, self.held = rates.point.problem.dependence == "lag", held + np.zeros(W.shape[0])

    def _mean(self, move: np.ndarray | float, widening: float = 0.0) -> np.ndarray:
        rates = self.rates.given_x(self.point.index + self.held + move, widening)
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
    def diagonals(self) -> np.ndarray:
        """Those of A^-1 and of A^-1 W, and their slopes in rho."""
        prior, ones = self.point.prior, np.ones(len(self.point.index))
        if not self.lag:
            return np.array([ones, 0 * ones, 0 * ones, 0 * ones])
        own, slope = prior.diagonals[1], prior.diagonal_slopes[1]
        if abs(prior.rho) < 1e-3:
            twice = self.W.multiply(self.W.T).sum(axis=1)
            return np.array([own, prior.rho * twice, slope, twice])
        return np.array([own, (own - 1) / prior.rho, slope, (slope - (own - 1) / prior.rho) / prior.rho])

    @cached_property
    def lags(self) -> Lags:
        return self._lags or Lags(self.W, self.diagonals[[1]], self.diagonals[[3]])

    def _in_index(self, own: np.ndarray, lagged: np.ndarray) -> np.ndarray:
        direct = self.diagonals[0] * own + inner(self.lags.diagonals, lagged.reshape(-1, len(own)))
        return np.array([direct, self.point.spread(own + self.lags.matrix @ lagged)])

    def local(self, own: np.ndarray, lagged: np.ndarray) -> np.ndarray:
        """The three effects on each row."""
        return (FROM_DIRECT_AND_TOTAL @ (self.slope * self._in_index(own, lagged))).T

    def average(self, own: np.ndarray, lagged: np.ndarray, weights: np.ndarray) -> Average:
        """The mean slopes along a move."""
        moves, (in_mean, in_variance) = self._in_index(own, lagged), self._bends
        slopes = np.array([self.slope, self.slope])
        return self._gathered(
            own, lagged, weights, moves, slopes * moves, slopes, in_mean * moves, in_variance * moves
        )

    def after(self, own: np.ndarray, lagged: np.ndarray, weights: np.ndarray) -> Average:
        """The mean outcome after a whole move: of each row alone (direct), and of all together (total)."""
        moves = self._in_index(own, lagged)
        means, slopes = (
            np.array([self._mean(move) for move in moves]),
            np.array(list(map(self._slope, moves))),
        )
        in_variance = (np.array([self._mean(move, STEP) for move in moves]) - means) / STEP
        return self._gathered(own, lagged, weights, moves, means, slopes, slopes, in_variance)

    def _gathered(
        self, own: np.ndarray, lagged: np.ndarray, weights: np.ndarray, moves: np.ndarray, *by_row: np.ndarray
    ) -> Average:
        """From each row's direct and total figure, and their derivatives in its move, mean and variance."""
        point, prior, noise = self.point, self.point.prior, 0.0
        values, in_move, in_index, in_variance = (part * weights for part in by_row)
        values, felt = values.sum(axis=1), point.spread(in_move[1], transpose=True)
        in_trend = in_held = point.spread(in_index.T, transpose=True).T
        if not self.observed.family.binary:  # The expected counts keep adding up to the observed ones.
            fitted = self._mean(-self.held)
            in_trend = in_held - np.outer(values, point.spread(fitted / fitted.sum(), transpose=True))
            noise = float(self.observed.y.sum() ** -0.5)
        in_rho = in_variance @ (prior.sigma2 * prior.diagonal_slopes[0])
        if self.lag:
            feedback = in_move[0] @ (
                self.diagonals[2] * own + inner(self.lags.slopes, lagged.reshape(-1, len(own)))
            )
            in_rho += in_trend @ (self.W @ point.index) + [feedback, felt @ (self.W @ moves[1])]
            in_rho += in_held @ (self.W @ self.held)
        in_last = np.column_stack([in_rho, in_variance @ prior.diagonals[0], np.zeros(2)])
        in_own = np.array([in_move[0] * self.diagonals[0], felt])
        in_lagged = np.array([(in_move[0] * self.lags.diagonals).ravel(), self.lags.matrix.T @ felt])
        parts = values, in_trend, in_held, in_own, in_lagged, in_last
        return Average._make([*(FROM_DIRECT_AND_TOTAL @ part for part in parts), noise])


Sensitivity = tuple[np.ndarray, np.ndarray, Path]
"""The derivatives of the mean effects in what a path adds to each row's own trend and to its neighbours'."""


class LatentEffects(Predictor):
    """The effects of a fit whose outcomes depend on a latent index."""

    @property
    @abstractmethod
    def rates(self) -> Rates: ...

    @abstractmethod
    def trend_changes(self, path: Path) -> tuple[np.ndarray, np.ndarray]:
        """What the moves of a row's X add to its own trend, and through W to its neighbours'."""

    @abstractmethod
    def variances(self, change: Change, effect: Average, moved: list[Sensitivity]) -> np.ndarray:
        """Those of the three mean effects, by the delta method."""

    def local_effects(self, change: Change) -> np.ndarray:
        return self._responses(change).local(*self.trend_changes(change.path))

    def mean_effect(self, change: Change) -> np.ndarray:
        responses, weights = self._responses(change), change.weights
        if change.start is None:
            effect = responses.average(*self.trend_changes(change.path), weights)
            moved = [(effect.in_own, effect.in_lagged, change.path)]
        else:
            start, end = Path(change.start), Path(change.start + change.step)
            before, after = (responses.after(*self.trend_changes(path), weights) for path in (start, end))
            effect = after.less(before)
            moved = [(-before.in_own, -before.in_lagged, start), (after.in_own, after.in_lagged, end)]
        if change.held is not None:
            moved.append(
                (effect.in_held, effect.in_held @ responses.lags.matrix, Path(change.held, whole=True))
            )
        return effect.with_errors(self.variances(change, effect, moved))

    @cached_property
    def responses(self) -> Responses:
        return Responses(self.rates, self.sample.weights.sparse)

    def _responses(self, change: Change) -> Responses:
        if change.held is None:
            return self.responses
        self.check_held(change)
        (own, lagged), lags = self.trend_changes(Path(change.held, whole=True)), self.responses.lags
        return Responses(
            self.rates, self.responses.W, self.rates.point.spread(own + lags.matrix @ lagged), lags
        )
