"""Predicted quantiles: without a row's own place, and where the neighbours' y is not all known."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from geospec.core.case_weights import CaseWeights
from geospec.core.covariance import Covariance
from geospec.core.design import build_design
from geospec.core.model import Model
from geospec.core.multipliers import LinearEffects
from geospec.core.predictor import HeldOut
from geospec.core.process import Process, inside
from geospec.errors import quietly
from geospec.inputs.sample import Sample
from geospec.inputs.weights.matrix import Weights
from geospec.models.quantile.estimate import QuantileSolution, estimate_with_lag
from geospec.numerics.least_squares import LeastSquares
from geospec.numerics.leave_out import group_errors, refit_influential, single_errors
from geospec.numerics.quantile import fit_quantile
from geospec.numerics.rank import dependent_columns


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


@dataclass(frozen=True, eq=False)
class QuantilePredictor(LinearEffects):
    found: QuantileSolution
    covariance: Covariance
    model: Model[Any]

    @cached_property
    def cov(self) -> np.ndarray:
        matrix = self.covariance.matrix
        return matrix(self.found) if callable(matrix) else matrix

    def held_out(self, rows: np.ndarray) -> HeldOut:
        sample, training = self.sample, self.sample.take(~rows)
        kept = np.delete(np.arange(sample.k), dependent_columns(training.X))
        X = sample.X[:, kept]
        if self.rho is None:
            fit = fit_quantile(X[~rows], training.y, self.found.tau, self.found.weights_without(rows))
            return X[rows] @ fit.params, {}
        with quietly():
            training = training.with_design(X[~rows], [sample.names[j] for j in kept])
            design = build_design(training, y_orders=(1,))
            found = estimate_with_lag(training, self.found.tau, design, CaseWeights.of(self.model, training))
        predictor = LagPredictor(training, found, inside(found.rho or 0.0, sample.weights))
        trend = found.design.on(X, sample.weights) @ found.fit.params
        return predictor.given(sample.y, rows, trend, sample.weights)[rows], {}

    def in_sample(self, kind: str) -> np.ndarray:
        found = self.found
        if kind == "loo":
            return self._left_out
        if self.rho is None or kind == "trend":
            return found.design.X @ found.fit.params
        if kind == "reduced":
            return self._lagged.reduced(self._lagged.trend, self.sample.weights)
        return self.sample.y - found.fit.resid

    def for_new_data(self, new_data: pd.DataFrame, kind: str) -> np.ndarray:
        """Changed places keep their errors. New places take the lag of the observed y."""
        sample, design, beta = self.sample, self.design, self.beta
        if self.rho is None or (kind == "trend" and not design.islands):
            return sample.design_matrix(new_data) @ beta
        scenario = sample.scenario(new_data)
        weights, predictor = scenario.weights, self._lagged
        predictor = replace(predictor, rho=inside(self.rho, weights))
        values = trend = design.on(scenario.X, weights) @ beta
        if kind == "reduced":
            values = predictor.reduced(trend, weights)
        elif kind != "trend":
            before = design.on(np.vstack([sample.X, scenario.X[sample.n :]]), weights) @ beta
            new = np.arange(weights.n) >= sample.n
            values = predictor.given(np.resize(sample.y, weights.n), new, before, weights)
            values[~new] = self._left_out if kind == "loo" else values[~new]
            values += weights.operator.solve(predictor.rho, trend - before)
        return np.where(scenario.rows >= 0, values[scenario.rows], np.nan)

    @cached_property
    def _left_out(self) -> np.ndarray:
        trend = left_out_trend(self.found, self.sample.sites)
        return trend if self.rho is None else trend + self._lagged.left_out_lag()

    @cached_property
    def _lagged(self) -> LagPredictor:
        return LagPredictor(self.sample, self.found, self.rho or 0.0)
