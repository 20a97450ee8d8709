"""Fits at the observations for several windows, each also without the row's own site."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from geospec.models.local.families.objective import Objective
from geospec.models.local.problem import LocalDesign
from geospec.numerics.groups import distinct_rows, members
from geospec.numerics.local.nonlinear import Indices, LocalLoss, LossSmoother
from geospec.numerics.local.regression import LocalRegression, Neighbourhoods
from geospec.numerics.local.space import KERNELS, Space, Windows


class Scan(NamedTuple):
    """Arrays (rows, windows)."""

    fitted: np.ndarray  # the index
    left_out: np.ndarray  # the index without the row's site; NaN if not even the global fit has one
    leverage: np.ndarray
    failed: np.ndarray  # the window's loss has no minimum
    lonely: np.ndarray  # the rest of the window cannot predict the row, so the global fit did
    stepped: np.ndarray  # ``left_out`` is one step from the fit, and no refit


@dataclass(frozen=True, eq=False)
class LossProblem:
    """A smoother's rows and columns, with the response and its loss."""

    problem: LocalDesign
    objective: Objective

    @cached_property
    def quick(self) -> LocalLoss:
        return self.objective.regression(self.problem.regression)

    @cached_property
    def final(self) -> LocalLoss:
        return self.objective.regression(self.problem.regression, final=True)

    def global_scan(self, X: np.ndarray) -> Scan:
        """The fit on the columns X with constant coefficients: that of rows which all lie at one point."""
        linear, n = self.problem.regression, self.problem.n
        rank = np.argsort(linear.places.order)[:, None]
        places = Neighbourhoods(Space(np.zeros(1)), np.zeros((n, 1)), KERNELS["uniform"], rank)
        regression = self.objective.regression(LocalRegression(places, X, linear.intercept), final=True)
        smoother = LossSmoother(regression, Windows(np.array([np.inf]), False), budget=np.inf)
        return _scan(self.objective, smoother, np.arange(n), min(self.problem.budget, 1e8) / 10, 0)

    @cached_property
    def constant(self) -> Scan:
        return self.global_scan(self.problem.regression.X)

    def smoother(self, windows: Windows, budget: float, rows: np.ndarray | None = None) -> LossSmoother:
        if rows is None:
            return LossSmoother(self.quick, windows, budget=budget)
        linear = self.problem.regression
        return LossSmoother(
            self.quick, windows, budget=np.inf, at=linear.places.coordinates[rows], rows=linear.X[rows]
        )

    def scan(self, smoother: LossSmoother, rows: np.ndarray, most: float, free: float) -> Scan:
        """Score a smoother at these rows. See ``_scan`` for the two budgets."""
        found = _scan(self.objective, smoother, rows, most, free)
        if not found.lonely.any():
            return found
        return found._replace(left_out=np.where(found.lonely, self.constant.left_out[rows], found.left_out))

    def whole_sites(self, count: int) -> np.ndarray:
        """About ``count`` rows from all over the map, with every other row at their sites."""
        places, sites = self.problem.regression.places, self.objective.sites
        if count >= places.n:
            return np.arange(places.n)
        heads = np.sort(np.unique(sites[places.order], return_index=True)[1])
        edges = np.linspace(
            0, len(heads), max(len(heads) * count // places.n, min(len(heads), 30)) + 1
        ).astype(int)
        chosen = places.order[heads[np.random.default_rng(0).integers(edges[:-1], edges[1:])]]
        return np.flatnonzero(np.isin(sites, sites[chosen]))


def _one_step(
    objective: Objective, found: Indices, X: np.ndarray, rows: np.ndarray, mates: sparse.csr_array | None
) -> tuple[np.ndarray, np.ndarray]:
    """Newton's first step for each index when the row and its ``mates`` leave, and their leverage."""
    score, leverage = objective.score(found.fitted, rows), objective.leverage(found, rows)
    shift = found.reach * score
    if mates is not None:
        leverage = mates @ (mates.T @ leverage)
        pulls = (mates @ (mates.T @ (score * X[:, [a]])) for a in range(X.shape[1]))
        shift = np.sum([found.influence[:, :, a] * pull for a, pull in enumerate(pulls)], axis=0)
    return -shift / (1 - np.minimum(leverage, 0.5)), leverage


def _scan(objective: Objective, smoother: LossSmoother, rows: np.ndarray, most: float, free: float) -> Scan:
    """Leave out each site by a refit, or by one step where it has so little leverage that one is enough.

    All are refitted if that takes at most ``free`` pairs of target and neighbour. Otherwise the most
    doubtful are, up to ``most`` pairs.
    """
    regression, sites = smoother.regression, objective.sites[rows]
    shared = len(np.unique(sites)) < len(rows)
    found = smoother.indices(influence=shared)
    mates = members(distinct_rows(np.c_[sites, smoother.at])[1]) if shared else None
    shift, leverage = _one_step(objective, found, regression.X[rows], rows, mates)
    doubt = np.nan_to_num(objective.doubt(leverage, shift), nan=1e9)
    doubt[found.failed > 0] += 1
    alike, place = np.ones(len(rows)), members(distinct_rows(smoother.at)[1])
    if mates is not None:
        site, alike = members(np.unique(sites, return_inverse=True)[1]), mates @ mates.sum(axis=0)
        doubt[site @ site.sum(axis=0) > alike] += 1  # the step knows nothing of a site's rows elsewhere
    crowd = place @ place.sum(axis=0) * regression.places.n / len(rows) - 1
    cost = np.maximum(regression.places.counts(smoother.window), crowd[:, None]) / alike[:, None]
    wanted = doubt > 1 if cost.sum() > free else np.ones_like(doubt, bool)
    if cost[wanted].sum() > most:
        order = np.argsort(-doubt[wanted])
        wanted &= doubt > doubt[wanted][order[np.searchsorted(np.cumsum(cost[wanted][order]), most)]]
    left_out, some = found.fitted + shift, wanted.any(axis=1)
    if some.any():
        left_out[wanted] = regression.left_out(smoother.window, rows[some], wanted[some])[wanted[some]]
    own = objective.leverage(found, rows)
    return Scan(found.fitted, left_out, own, found.failed > 0, np.isnan(left_out), ~wanted)
