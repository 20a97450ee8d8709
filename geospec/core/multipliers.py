"""Direct, indirect and total effects (LeSage and Pace 2009), with standard errors by the delta method.

If each column of X moves by D, the mean of y moves by A^-1 sum_o W_o diag(D beta_o): o runs over the
orders of contiguity, with W_0 = I. The diagonal of that matrix is direct, and its row sums are total.
A coefficient of one regime acts only in that regime's rows of W_o.
"""

from collections.abc import Mapping
from functools import cache, cached_property

import numpy as np
from scipy import sparse

from geospec.core.design import Design, Entry, Lags
from geospec.inputs.sample import Sample
from geospec.numerics.logdet import SEED, signs

PROBED_FROM = 400_000  # links of a higher order, past which its exact diagonal takes minutes

Link = tuple[int, int | None]  # an order of contiguity, and the regime whose rows it is kept in


class Multipliers:
    """The diagonals of A^-1 W_o, and the column sums of A^-1 with their slopes in rho, for one fit."""

    def __init__(self, sample: Sample, terms: Lags | Design, beta: np.ndarray, rho: float | None) -> None:
        """``terms`` are the lags that follow X in ``beta``, or the whole design."""
        self.sample, self.n, self.rho = sample, sample.n, rho
        if isinstance(terms, Design):
            entries, self._regimes = terms.entries, terms.regimes
        else:
            entries, self._regimes = [*map(Entry, range(sample.k)), *(Entry(*lag) for lag in terms)], None
        # The islands' intercepts, which follow the lags in beta, move with no column.
        self.beta, self._positions = beta[: len(entries)], np.append(np.arange(len(entries)), len(beta))
        self.columns = np.array([entry.column for entry in entries])
        self.links: list[Link] = [(entry.order, entry.regime) for entry in entries]
        self._diagonals: dict[tuple[Link, float], np.ndarray] = {}
        self._sums = np.array([np.ones(self.n), np.zeros(self.n)])
        if self.rho is not None:
            self.operator = sample.weights.operator
            self._sums[0] = self.operator.solve(self.rho, self._sums[0], transpose=True)
            self._sums[1] = self.operator.solve(self.rho, self.operator.W.T @ self._sums[0], transpose=True)

    def average(self, moves: Mapping[int, np.ndarray], covariance: np.ndarray) -> np.ndarray:
        """The mean effects and their standard errors when these columns of X move by these amounts.

        ``covariance`` is that of beta and then rho.
        """
        loadings = np.zeros((len(self.links), 2, 2))
        for column, move in moves.items():
            own = np.flatnonzero(self.columns == column)
            loadings[own] = self._loadings([self.links[at] for at in own], move)
        return self._with_errors(loadings, covariance)

    def of_constant(self) -> np.ndarray:
        """The direct, indirect and total effect of a unit added to the trend, each with its slope in rho."""
        direct, total = self._loadings([(0, None)], np.ones(self.n))[0]
        return np.array([direct, total - direct, total])

    def local(self, D: np.ndarray) -> np.ndarray:
        """The effects on each observation of a change at that place (direct), and at every place (total)."""
        slopes = self._slopes(D).items()
        direct = sum(self._diagonal(link, self.rho or 0.0) * own for link, own in slopes)
        total = np.sum([self._lag(link, own) for link, own in slopes], axis=0)
        if self.rho is not None:
            total = self.operator.solve(self.rho, total)
        return np.column_stack([direct, total - direct, total])

    def total(self, D: np.ndarray) -> np.ndarray:
        """For each row, the mean total effect that the map would show if all rows had its slopes."""
        total, ones = np.zeros(self.n), np.ones(self.n)
        for (order, regime), own in self._slopes(D).items():
            total += self._in(regime, own) * (self._sums[0] @ self._lag((order, None), ones)) / self.n
        return total

    def _slopes(self, D: np.ndarray) -> dict[Link, np.ndarray]:
        masks = {link: [each == link for each in self.links] for link in dict.fromkeys(self.links)}
        return {link: D[:, self.columns[own]] @ self.beta[own] for link, own in masks.items()}

    def _with_errors(self, loadings: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """``loadings`` has a row a coefficient, then direct or total, then value or slope in rho."""
        direct, total = loadings.transpose(1, 2, 0)
        values, slopes = np.stack([direct, total - direct, total], axis=1)
        gradients = values if self.rho is None else np.column_stack([values, slopes @ self.beta])
        used = np.flatnonzero(gradients.any(axis=0))
        gradients, covariance = gradients[:, used], covariance[np.ix_(*[self._positions[used]] * 2)]
        variances = np.einsum("ei,ij,ej->e", gradients, covariance, gradients)
        return np.concatenate([values @ self.beta, np.sqrt(variances.clip(0))])

    def _loadings(self, links: list[Link], move: np.ndarray) -> np.ndarray:
        """For each link, the mean direct and total effect of ``move``, and their slopes in rho."""
        rho = self.rho or 0.0
        traces = cache(lambda link, rows: self._weighted_trace(link, self._in(rows, move)) / self.n)

        def direct(order: int, regime: int | None) -> np.ndarray:
            if order:
                return traces((order, regime), None)
            trace, slope = (
                (0.0, 0.0) if self.rho is None else traces((1, None), regime)
            )  # A^-1 = I + rho A^-1 W
            return np.array([self._in(regime, move).mean() + rho * trace, trace + rho * slope])

        found = [[direct(*link), self._sums @ self._lag(link, move) / self.n] for link in links]
        return np.reshape(found, (-1, 2, 2))

    def _weighted_trace(self, link: Link, move: np.ndarray) -> np.ndarray:
        if self.rho is None:
            return np.array([self._diagonal(link, 0.0) @ move, 0.0])
        operator, rho = self.operator, self.rho
        if link == (1, None) and operator.admits(rho) and (np.ptp(move) == 0 or not operator.dense):
            return operator.weighted_trace(rho, move)
        if link != (1, None) and self._matrix(link).nnz > PROBED_FROM:
            probes, solved = self._probes
            return np.tensordot(solved, self._lag(link, move[:, None] * probes)) / probes.shape[1]
        step = 2e-4 * min(abs(rho - bound) for bound in operator.interval(rho))
        below, above = (self._diagonal(link, rho + change) @ move for change in (-step, step))
        return np.array([(above + below) / 2, (above - below) / (2 * step)])

    @cached_property
    def _probes(self) -> tuple[np.ndarray, np.ndarray]:
        """Seeded signs z, with (A^-1 - I)'z and its slope in rho. With no diagonal in W_o, I is noise."""
        rho, probes = self.rho or 0.0, signs(np.random.default_rng(SEED), self.n, 4_000_000 // self.n + 4)
        solved = self.operator.solve(rho, probes, transpose=True)
        slope = self.operator.solve(rho, self.operator.W.T @ solved, transpose=True)
        return probes, np.array([solved - probes, slope])

    def _diagonal(self, link: Link, rho: float) -> np.ndarray:
        if link[0] == 0:  # A^-1 = I + rho A^-1 W
            return self._in(link[1], 1 + rho * self._diagonal((1, None), rho) if rho else np.ones(self.n))
        if rho == 0:
            return self._matrix(link).diagonal()
        if (link, rho) not in self._diagonals:
            self._diagonals[link, rho] = self.operator.diagonal(rho, self._matrix(link))
        return self._diagonals[link, rho]

    def _matrix(self, link: Link) -> sparse.csr_array:
        W = self.sample.weights.order(link[0]).sparse
        return (
            W if link[1] is None else sparse.diags_array(self._in(link[1], np.ones(self.n)), format="csr") @ W
        )

    def _lag(self, link: Link, values: np.ndarray) -> np.ndarray:
        return self._matrix(link) @ values if link[0] else self._in(link[1], values)

    def _in(self, regime: int | None, values: np.ndarray) -> np.ndarray:
        """Zero outside the regime."""
        return values if regime is None or self._regimes is None else values * (self._regimes.codes == regime)
