"""Direct, indirect and total effects (LeSage and Pace 2009), with standard errors by the delta method.

If each column of X moves by D, the mean of y moves by A^-1 sum_o W_o diag(D beta_o): o runs over the
orders of contiguity, with W_0 = I. The diagonal of that matrix is direct, and its row sums are total.
A coefficient of one regime acts only in that regime's rows of W_o.
"""

from abc import abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from scipy import sparse

from geospec.core.design import Design
from geospec.core.grouped_design import regime_name
from geospec.core.groups import Absorbed, Groups
from geospec.core.predictor import FROM_DIRECT_AND_TOTAL, Predictor
from geospec.inputs.changes import Change, Moves, by_column, column_move
from geospec.inputs.formula.derivatives import input_named
from geospec.inputs.sample import Sample
from geospec.numerics.logdet import SEED, signs

PROBED_FROM = 400_000  # links of a higher order, past which its exact diagonal takes minutes

Link = tuple[int, int | None]  # an order of contiguity, and the regime whose rows it is kept in
Pushes = Mapping[Link, np.ndarray]  # what each row's change adds to the trend through each link
OWN, LAG = (0, None), (1, None)


class Multipliers:
    """The diagonals of A^-1 W_o, and the column sums of A^-1 with their slopes in rho, for one fit."""

    def __init__(self, sample: Sample, rho: float | None, regimes: Groups | None = None) -> None:
        self.sample, self.n, self.rho, self._regimes = sample, sample.n, rho, regimes
        self._diagonals: dict[tuple[Link, float], np.ndarray] = {}

    def sums(self, shares: np.ndarray | None = None) -> np.ndarray:
        """The sums of the columns of A^-1, with its rows weighted by ``shares``, and their slopes in rho."""
        if shares is None:
            return self._plain_sums
        if self.rho is None:
            return np.array([shares, np.zeros(self.n)])
        operator = self.sample.weights.operator
        sums = operator.solve(self.rho, shares, transpose=True)
        return np.array([sums, operator.solve(self.rho, operator.W.T @ sums, transpose=True)])

    @cached_property
    def _plain_sums(self) -> np.ndarray:
        return self.sums(np.ones(self.n))

    def loadings(self, links: list[Link], move: np.ndarray, shares: np.ndarray | None = None) -> np.ndarray:
        """For each link, the mean direct, indirect and total effect of ``move``, and their slopes in rho."""
        rho, sums, own = self.rho or 0.0, self.sums(shares), move if shares is None else move * shares
        traces = cache(lambda link, rows: self.trace(link, self._in(rows, own), shares is not None) / self.n)

        def effects(order: int, regime: int | None) -> np.ndarray:
            total = sums @ self.lag((order, regime), move) / self.n
            if order:
                return np.array([traces((order, regime), None), total])
            if self.rho is None:
                return np.array([total, total])
            trace, slope = traces(LAG, regime)  # A^-1 = I + rho A^-1 W
            return np.array([[self._in(regime, own).mean() + rho * trace, trace + rho * slope], total])

        return FROM_DIRECT_AND_TOTAL @ np.reshape([effects(*link) for link in links], (-1, 2, 2))

    def local(self, pushes: Pushes) -> np.ndarray:
        """The effects on each row of a change at that place (direct), and at every place (total)."""
        zeros = np.zeros(self.n)
        direct = sum((self.diagonal(link, self.rho or 0.0) * own for link, own in pushes.items()), zeros)
        total = sum((self.lag(link, own) for link, own in pushes.items()), zeros)
        if self.rho is not None:
            total = self.sample.weights.operator.solve(self.rho, total)
        return np.column_stack([direct, total - direct, total])

    def own_slopes(self, pushes: Pushes) -> np.ndarray:
        """For each row, the mean total effect that the map would show if all rows had its slopes."""
        total, ones = np.zeros(self.n), np.ones(self.n)
        for (order, regime), own in pushes.items():
            total += self._in(regime, own) * (self.sums()[0] @ self.lag((order, None), ones)) / self.n
        return total

    def trace(self, link: Link, weights: np.ndarray, by_row: bool = False) -> np.ndarray:
        """tr(A^-1 W_o diag(weights)) and its slope in rho.

        ``by_row`` finds and keeps the whole diagonal, which pays if many traces will follow.
        """
        if self.rho is None:
            return np.array([self.diagonal(link, 0.0) @ weights, 0.0])
        operator, rho = self.sample.weights.operator, self.rho
        if link == LAG and operator.admits(rho) and (np.ptp(weights) == 0 or not (operator.dense or by_row)):
            return operator.weighted_trace(rho, weights)
        if link != LAG and not by_row and self.matrix(link).nnz > PROBED_FROM:
            probes, solved = self._probes
            return np.tensordot(solved, self.lag(link, weights[:, None] * probes)) / probes.shape[1]
        step = 2e-4 * min(abs(rho - bound) for bound in operator.interval(rho))
        below, above = (self.diagonal(link, rho + change) @ weights for change in (-step, step))
        return np.array([(above + below) / 2, (above - below) / (2 * step)])

    def lag(self, link: Link, values: np.ndarray) -> np.ndarray:
        return self.matrix(link) @ values if link[0] else self._in(link[1], values)

    def felt(self, link: Link, weights: np.ndarray, everywhere: bool) -> np.ndarray:
        """What each row's push adds to a weighted sum of the trend: in all rows, or in its own alone."""
        if everywhere and link[0]:
            return self.matrix(link).T @ weights
        return self.diagonal(link, 0.0) * weights

    @cached_property
    def _probes(self) -> tuple[np.ndarray, np.ndarray]:
        """Seeded signs z, with (A^-1 - I)'z and its slope in rho. With no diagonal in W_o, I is noise."""
        probes = signs(np.random.default_rng(SEED), self.n, 4_000_000 // self.n + 4)
        solved, slope = self.sums(probes)
        return probes, np.array([solved - probes, slope])

    def diagonal(self, link: Link, rho: float) -> np.ndarray:
        if link[0] == 0:  # A^-1 = I + rho A^-1 W
            return self._in(link[1], 1 + rho * self.diagonal(LAG, rho) if rho else np.ones(self.n))
        if rho == 0:
            return self.matrix(link).diagonal()
        if (link, rho) not in self._diagonals:
            self._diagonals[link, rho] = self.sample.weights.operator.diagonal(rho, self.matrix(link))
        return self._diagonals[link, rho]

    def matrix(self, link: Link) -> sparse.csr_array:
        W = self.sample.weights.order(link[0]).sparse
        if link[1] is None:
            return W
        return sparse.diags_array(self._in(link[1], np.ones(self.n)), format="csr") @ W

    def _in(self, regime: int | None, values: np.ndarray) -> np.ndarray:
        """Zero outside the regime."""
        return values if regime is None or self._regimes is None else values * (self._regimes.codes == regime)


@dataclass(frozen=True, eq=False)
class DesignPredictor(Predictor):
    """A fit whose trend is its ``design`` times ``beta``."""

    design: Design
    beta: np.ndarray

    def impact_changes(self) -> Iterable[Change]:
        """With regimes, each has rows of its own, for a change in its places and as a mean over them."""
        gone, regimes = self.design.absorbed_columns(self.sample), self.design.regimes
        changes = [change for change in super().impact_changes() if change.columns[0] not in gone]
        if regimes is None:
            return changes
        return [
            self._in_regime(change, regime_name(change.name, regimes, code), regimes.codes == code)
            for code in range(len(regimes.levels))
            for change in changes
        ]

    @property
    def absorbed(self) -> Absorbed | None:
        return self.design.absorbed

    def is_relative(self, variable: str) -> bool:
        if not (gone := self.design.absorbed_columns(self.sample)) or self.sample.design is None:
            return False
        sources, name = self.sample.sources, input_named(self.sample.design, variable).name
        return any(name in sources[column] for column in gone)

    def _in_regime(self, change: Change, name: str, rows: np.ndarray) -> Change:
        return replace(change, name=name, shares=rows / rows.mean())

    @cached_property
    def links(self) -> dict[Link, tuple[np.ndarray, np.ndarray]]:
        """For each link, the positions of its coefficients and the columns of X that they multiply."""
        found: dict[Link, list[tuple[int, int]]] = {}
        for at, entry in enumerate(self.design.entries):
            found.setdefault((entry.order, entry.regime), []).append((at, entry.column))
        return {link: (np.array(own)[:, 0], np.array(own)[:, 1]) for link, own in found.items()}

    @cached_property
    def _unspread(self) -> Multipliers:
        """Those that carry the pushes to the trend, with no lag of y."""
        return Multipliers(self.sample, None, self.design.regimes)

    def positions(self, change: Change) -> np.ndarray:
        """Those of the coefficients that a change acts through."""
        moved = change.columns
        return np.concatenate([at[np.isin(columns, moved)] for at, columns in self.links.values()])

    def pushes(self, moves: Moves) -> dict[Link, np.ndarray]:
        """What the moves of each row add to the trend through each link, before it is lagged."""
        k = self.sample.k
        return {
            link: moves @ np.bincount(columns, self.beta[positions], k)
            for link, (positions, columns) in self.links.items()
        }

    def in_beta(self, moves: Moves, in_pushes: Pushes) -> np.ndarray:
        """The derivatives in beta of some quantities, from those in each row's ``pushes``."""
        found = np.zeros((len(next(iter(in_pushes.values()))), len(self.beta)))
        for link, (positions, columns) in self.links.items():
            found[:, positions] = (in_pushes[link] @ moves)[:, columns]
        return found


@dataclass(frozen=True, eq=False)
class LinearEffects(DesignPredictor):
    """The effects where y itself is A^-1 times the trend."""

    rho: float | None

    @property
    @abstractmethod
    def cov(self) -> np.ndarray:
        """The covariance of beta and then rho."""

    @cached_property
    def multipliers(self) -> Multipliers:
        return Multipliers(self.sample, self.rho, self.design.regimes)

    def local_effects(self, change: Change) -> np.ndarray:
        return self.multipliers.local(self.pushes(change.step))

    def own_slopes(self, variable: str) -> np.ndarray:
        return self.multipliers.own_slopes(self.pushes(self.slope(variable, {}).step))

    def mean_effect(self, change: Change) -> np.ndarray:
        loadings = np.zeros((len(self.beta), 3, 2))
        for column, move in by_column(change.step):
            own = {link: at[columns == column] for link, (at, columns) in self.links.items()}
            own = {link: at for link, at in own.items() if len(at)}
            if own:
                found = self.multipliers.loadings(list(own), move, change.shares)
                loadings[np.concatenate(list(own.values()))] = found
        values, in_rho = loadings.T
        gradients = values if self.rho is None else np.column_stack([values, in_rho @ self.beta])
        return np.concatenate([values @ self.beta, delta_errors(gradients, self.cov)])

    def _in_regime(self, change: Change, name: str, rows: np.ndarray) -> Change:
        """The effect on the whole map of a change in a regime's places, for each place that changes."""
        return Change(name, column_move(self.sample, int(change.columns[0]), rows / rows.mean()))


def delta_errors(gradients: np.ndarray, cov: np.ndarray) -> np.ndarray:
    """Standard errors by the delta method. A parameter that a gradient does not use may lack a variance."""
    used = np.flatnonzero(gradients.any(axis=0))
    gradients = gradients[:, used]
    return np.sqrt(np.einsum("ei,ij,ej->e", gradients, cov[np.ix_(used, used)], gradients).clip(0))
