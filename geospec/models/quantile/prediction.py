"""Predicted quantiles: without a row's own place, and where the neighbours' y is not all known."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd
from scipy import sparse

from geospec.core.covariance import Covariance
from geospec.core.design import with_islands
from geospec.core.grouped_design import absorbed_terms
from geospec.core.groups import refuse_absorbed
from geospec.core.islands import indicators
from geospec.core.multipliers import LinearEffects
from geospec.core.new_rows import NewRows
from geospec.core.predictor import HeldOut
from geospec.core.process import Process, inside
from geospec.errors import quietly
from geospec.inputs.sample import Sample
from geospec.inputs.weights.matrix import Weights
from geospec.models.linear.prediction import no_held_out
from geospec.models.panel.estimate import PanelEstimate
from geospec.models.panel.prediction import for_new_data as for_new_periods
from geospec.models.panel.trends import as_linear, held_out_trend, trend_for, without_places
from geospec.models.quantile.estimate import QuantileSolution, estimate_plain
from geospec.models.quantile.instrumented import estimate_with_lag
from geospec.numerics.absorb import AbsorbingLeastSquares, weighted_residuals, weighted_within
from geospec.numerics.leave_out import refit_influential, regression_errors


def left_out_trend(found: QuantileSolution, sites: np.ndarray | None) -> np.ndarray:
    """X beta with beta estimated without the rows at each place: by refits, or else to first order."""
    design, y, n = found.design, found.response, len(found.response)
    ols, ones = replace(design, case_weights=None).least_squares(), np.ones(n)
    Q, density = ols.Q, found.shares * found.kernel_densities()
    groups = np.arange(n) if sites is None else sites
    pulls, move = sparse.csr_array((found.shares * found.fit.scores, (groups, np.arange(n)))), np.zeros(n)
    if isinstance(ols, AbsorbingLeastSquares):
        F = ols.within.F
        Q, move = (
            weighted_residuals(Q, F, density),
            weighted_within(F, density).paired(F, (pulls @ F)[groups]),
        )
    move += np.einsum("ij,ij->i", Q @ np.linalg.inv((Q.T * density) @ Q), (pulls @ Q)[groups])
    move[np.isnan(regression_errors(ols, ones, sites))] = np.nan

    def refit(rows: np.ndarray) -> np.ndarray:
        return estimate_plain(design.take(~rows), y[~rows], found.tau).trend_of(design.take(rows))

    return refit_influential(found.trend_of(design) - move, np.abs(move), sites, refit)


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
        return self.found.trend_of(self.found.design)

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

    @cached_property
    def cov(self) -> np.ndarray:
        matrix = self.covariance.matrix
        return matrix(self.found) if callable(matrix) else matrix

    def held_out(self, rows: np.ndarray) -> HeldOut:
        sample, found = self.sample, self.found
        self._check_predictive()
        if self.rho is None:
            fit = partial(estimate_plain, y=sample.y[~rows], tau=found.tau)
            return held_out_trend(self.design, sample, rows, fit), {}
        training, whole = sample.take(~rows), self.design.in_seen_regimes(sample, ~rows)
        terms, k = absorbed_terms(whole, sample), len(whole.entries)
        whole = without_places(replace(whole, X=whole.X[:, :k], names=whole.names[:k], islands=()), sample)
        whole = whole.with_columns(whole.take(~rows).independent_columns())
        with quietly():
            found = estimate_with_lag(
                training, with_islands(whole.take(~rows), training.weights, [1]), found.tau
            )[0]
        predictor = LagPredictor(training, found, inside(found.rho or 0.0, sample.weights))
        whole = replace(whole, X=np.hstack([whole.X, indicators(sample.weights, found.design.islands)]))
        trend = found.trend_of(whole)
        if whole.absorbed:
            trend += whole.absorbed.beyond_mean(found.fixed_effects, terms, ~rows)
        return predictor.given(sample.y, rows, trend, sample.weights)[rows], {}

    def in_sample(self, kind: str) -> np.ndarray:
        found = self.found
        if kind == "loo":
            return self._left_out
        if self.rho is None or kind == "trend":
            return found.trend_of(self.design)
        if kind == "reduced":
            return self._lagged.reduced(self._lagged.trend, self.sample.weights)
        return self.sample.y - found.fit.resid

    def for_new_data(self, new_data: pd.DataFrame, kind: str) -> np.ndarray:
        """Changed places keep their errors. New places take the lag of the observed y."""
        sample, found = self.sample, self.found
        if kind == "loo":
            self._check_predictive()
        if self.rho is None or (kind == "trend" and not self.design.islands):
            return trend_for(found, sample, new_data)
        if isinstance(linear := as_linear(found, sample), PanelEstimate):
            return for_new_periods(linear, new_data, kind, None if kind == "trend" else self._lagged.reduced)
        rows = NewRows(sample, self.design, new_data)
        scenario, weights = rows.scenario, rows.scenario.weights
        predictor = replace(self._lagged, rho=inside(self.rho, weights))
        values = trend = found.trend_of(rows.on_map(changed=True))
        if kind == "reduced":
            values = predictor.reduced(trend, weights)
        elif kind != "trend":
            before = found.trend_of(rows.on_map(changed=False))
            new = np.arange(weights.n) >= sample.n
            values = predictor.given(np.resize(sample.y, weights.n), new, before, weights)
            values[~new] = self._left_out if kind == "loo" else values[~new]
            values += weights.operator.solve(predictor.rho, trend - before)
        return np.where(scenario.rows >= 0, values[scenario.rows], np.nan)

    def absorbed_effects(self, variable: str) -> None:
        refuse_absorbed(self.design.absorbed, self.sample, variable)

    def _check_predictive(self) -> None:
        if self.found.has_endogenous_term:
            raise no_held_out()

    @cached_property
    def _left_out(self) -> np.ndarray:
        self._check_predictive()
        sample, found = self.sample, self.found
        if (design := without_places(self.design, sample)) is not self.design:
            with quietly():
                found = (
                    estimate_plain(design, sample.y, found.tau)
                    if self.rho is None
                    else estimate_with_lag(sample, design, found.tau)[0]
                )
        trend = left_out_trend(found, sample.sites)
        return trend if found.rho is None else trend + LagPredictor(sample, found, found.rho).left_out_lag()

    @cached_property
    def _lagged(self) -> LagPredictor:
        return LagPredictor(self.sample, self.found, self.rho or 0.0)
