"""Direct, indirect and total effects (LeSage and Pace 2009), with standard errors by the delta method.

If each column of X moves by D, the mean of y moves by A^-1 sum_o W_o diag(D beta_o): o runs over the
orders of contiguity, with W_0 = I. The diagonal of that matrix is direct, and its row sums are total.
"""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
from scipy import sparse

from geospec.core.design import Lags
from geospec.inputs.sample import Sample
from geospec.numerics.logdet import SEED, signs

PROBED_FROM = 400_000  # links of a higher order, past which its exact diagonal takes minutes


class Multipliers:
    """The diagonals of A^-1 W_o, and the column sums of A^-1 with their slopes in rho, for one fit."""

    def __init__(self, sample: Sample, lags: Lags, beta: np.ndarray, rho: float | None) -> None:
        self.sample, self.n, self.rho = sample, sample.n, rho
        pairs = np.array([(column, 0) for column in range(sample.k)] + list(lags))
        # The islands' intercepts, which follow the lags in beta, move with no column.
        self.beta, self._positions = beta[: len(pairs)], np.append(np.arange(len(pairs)), len(beta))
        self.columns, self.orders = pairs.T
        self._diagonals: dict[tuple[int, float], np.ndarray] = {}
        self._sums = np.array([np.ones(self.n), np.zeros(self.n)])
        if self.rho is not None:
            self.operator = sample.weights.operator
            self._sums[0] = self.operator.solve(self.rho, self._sums[0], transpose=True)
            self._sums[1] = self.operator.solve(self.rho, self.operator.W.T @ self._sums[0], transpose=True)

    def average(self, moves: Mapping[int, np.ndarray], covariance: np.ndarray) -> np.ndarray:
        """The mean effects and their standard errors when these columns of X move by these amounts.

        ``covariance`` is that of beta and then rho.
        """
        loadings = np.zeros((len(self.orders), 2, 2))
        for column, move in moves.items():
            own = np.flatnonzero(self.columns == column)
            loadings[own, 0] = self._direct(self.orders[own].tolist(), move)
            loadings[own, 1] = [self._sums @ self._lag(order, move) / self.n for order in self.orders[own]]
        return self._with_errors(loadings, covariance)

    def local(self, D: np.ndarray) -> np.ndarray:
        """The effects on each observation of a change at that place (direct), and at every place (total)."""
        slopes = self._slopes(D).items()
        direct = sum(self._diagonal(order, self.rho or 0.0) * own for order, own in slopes)
        total = np.sum([self._lag(order, own) for order, own in slopes], axis=0)
        if self.rho is not None:
            total = self.operator.solve(self.rho, total)
        return np.column_stack([direct, total - direct, total])

    def total(self, D: np.ndarray) -> np.ndarray:
        """For each row, the mean total effect that the map would show if all rows had its slopes."""
        slopes, ones = self._slopes(D).items(), np.ones(self.n)
        return np.sum(
            [own * (self._sums[0] @ self._lag(order, ones)) / self.n for order, own in slopes], axis=0
        )

    def _slopes(self, D: np.ndarray) -> dict[int, np.ndarray]:
        masks = {order: self.orders == order for order in sorted(set(self.orders.tolist()))}
        return {order: D[:, self.columns[own]] @ self.beta[own] for order, own in masks.items()}

    def _with_errors(self, loadings: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """``loadings`` has a row a coefficient, then direct or total, then value or slope in rho."""
        direct, total = loadings.transpose(1, 2, 0)
        values, slopes = np.stack([direct, total - direct, total], axis=1)
        gradients = values if self.rho is None else np.column_stack([values, slopes @ self.beta])
        used = np.flatnonzero(gradients.any(axis=0))
        gradients, covariance = gradients[:, used], covariance[np.ix_(*[self._positions[used]] * 2)]
        variances = np.einsum("ei,ij,ej->e", gradients, covariance, gradients)
        return np.concatenate([values @ self.beta, np.sqrt(variances.clip(0))])

    def _direct(self, orders: list[int], move: np.ndarray) -> np.ndarray:
        """For each order, 0 first, the mean of the diagonal times ``move``, and the slope of that in rho."""
        rho, lags = self.rho or 0.0, sorted({1, *orders[1:]}) if self.rho is not None else orders[1:]
        found = {order: self._weighted_trace(order, move) / self.n for order in lags}
        trace, slope = found[1] if self.rho is not None else (0.0, 0.0)
        return np.array([[move.mean() + rho * trace, trace + rho * slope], *(found[o] for o in orders[1:])])

    def _weighted_trace(self, order: int, move: np.ndarray) -> np.ndarray:
        if self.rho is None:
            return np.array([self._diagonal(order, 0.0) @ move, 0.0])
        operator, rho = self.operator, self.rho
        if order == 1 and operator.admits(rho) and (np.ptp(move) == 0 or not operator.dense):
            return operator.weighted_trace(rho, move)
        if order > 1 and self._matrix(order).nnz > PROBED_FROM:
            probes, solved = self._probes
            return np.tensordot(solved, self._lag(order, move[:, None] * probes)) / probes.shape[1]
        step = 2e-4 * min(abs(rho - bound) for bound in operator.interval(rho))
        below, above = (self._diagonal(order, rho + change) @ move for change in (-step, step))
        return np.array([(above + below) / 2, (above - below) / (2 * step)])

    @cached_property
    def _probes(self) -> tuple[np.ndarray, np.ndarray]:
        """Seeded signs z, with (A^-1 - I)'z and its slope in rho. With no diagonal in W_o, I is noise."""
        rho, probes = self.rho or 0.0, signs(np.random.default_rng(SEED), self.n, 4_000_000 // self.n + 4)
        solved = self.operator.solve(rho, probes, transpose=True)
        slope = self.operator.solve(rho, self.operator.W.T @ solved, transpose=True)
        return probes, np.array([solved - probes, slope])

    def _diagonal(self, order: int, rho: float) -> np.ndarray:
        if order == 0:  # A^-1 = I + rho A^-1 W
            return 1 + rho * self._diagonal(1, rho) if rho else np.ones(self.n)
        if rho == 0:
            return self._matrix(order).diagonal()
        if (order, rho) not in self._diagonals:
            self._diagonals[order, rho] = self.operator.diagonal(rho, self._matrix(order))
        return self._diagonals[order, rho]

    def _matrix(self, order: int) -> sparse.csr_array:
        return self.sample.weights.order(order).sparse

    def _lag(self, order: int, values: np.ndarray) -> np.ndarray:
        return self._matrix(order) @ values if order else values
