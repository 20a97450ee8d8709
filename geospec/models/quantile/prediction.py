"""Predicted quantiles: without a row's own place, and where the neighbours' y is not all known."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from geospec.core.process import Process
from geospec.inputs.sample import Sample
from geospec.inputs.weights.matrix import Weights
from geospec.models.quantile.estimate import QuantileSolution
from geospec.numerics.least_squares import LeastSquares
from geospec.numerics.leave_out import group_errors, refit_influential, single_errors
from geospec.numerics.quantile import fit_quantile


def left_out_trend(found: QuantileSolution, sites: np.ndarray | None) -> np.ndarray:
    """X beta with beta estimated without the rows at each place: by refits, or else to first order."""
    X, y, tau = found.design.X, found.response, found.tau
    Q, n = LeastSquares(X).Q, len(y)
    density, ones = found.shares * found.kernel_densities(), np.ones(n)
    groups = np.arange(n) if sites is None else sites
    pulls = sparse.csr_array((found.shares * found.fit.scores, (groups, np.arange(n)))) @ Q
    move = np.einsum("ij,ij->i", Q @ np.linalg.inv((Q.T * density) @ Q), pulls[groups])
    alone = (
        single_errors(ones, Q, ones) if sites is None else group_errors(sparse.eye_array(n), Q, ones, sites)
    )
    move[np.isnan(alone)] = np.nan

    def refit(rows: np.ndarray) -> np.ndarray:
        return X[rows] @ fit_quantile(X[~rows], y[~rows], tau, found.weights_without(rows)).params

    return refit_influential(X @ found.fit.params - move, np.abs(move), sites, refit)


@dataclass(frozen=True, eq=False)
class LagPredictor:
    """The quantile is rho Wy + X beta. An unknown y in that lag is taken to be typical, not extreme."""

    sample: Sample
    found: QuantileSolution
    rho: float

    def typical(self, trend: np.ndarray, weights: Weights) -> np.ndarray:
        """y if every error were at its median."""
        return weights.operator.solve(self.rho, trend + self._median_error)

    @cached_property
    def trend(self) -> np.ndarray:
        return self.found.design.X @ self.found.fit.params

    @cached_property
    def _median_error(self) -> float:
        return self.found.quantile_of(self.found.fit.resid, 0.5)

    @cached_property
    def _centre(self) -> np.ndarray:
        return self.typical(self.trend, self.sample.weights)

    @cached_property
    def _allowance(self) -> float:
        """What not knowing the neighbours' y adds to the quantile."""
        plain = self.rho * (self.sample.weights.sparse @ self._centre) + self.trend
        return self.found.quantile_of(self.sample.y - plain, self.found.tau)

    def reduced(self, trend: np.ndarray, weights: Weights) -> np.ndarray:
        return self.rho * (weights.sparse @ self.typical(trend, weights)) + trend + self._allowance

    def given(self, y: np.ndarray, unknown: np.ndarray, trend: np.ndarray, weights: Weights) -> np.ndarray:
        """The quantiles when the y of a mask, which is never read, is filled from the rest."""
        W = weights.sparse
        process = Process(len(y), W, self.rho, (), (), False)
        filled = process.fill(y, trend + self._median_error, unknown)
        return self.rho * (W @ filled) + trend + self._allowance * _share(W @ unknown.astype(float), W)

    def left_out_lag(self) -> np.ndarray:
        """rho Wy, with the rows at one's own place unknown."""
        W, y, sites = self.sample.weights.sparse, self.sample.y, self.sample.sites
        if sites is None:
            return self.rho * (W @ y)
        links = sparse.coo_array(W)
        own = sparse.csr_array((links.data * (sites[links.row] == sites[links.col]), links.coords), W.shape)
        return self.rho * (W @ y - own @ (y - self._centre)) + self._allowance * _share(own.sum(axis=1), W)


def _share(part: np.ndarray, W: sparse.csr_array) -> np.ndarray:
    whole = W.sum(axis=1)
    return part / np.where(whole > 0, whole, 1)
