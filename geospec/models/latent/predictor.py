"""The predictions and effects of a fit of counts or successes with a latent rho or lambda."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd
from scipy import sparse

from geospec.core.design import Design
from geospec.core.groups import refuse_absorbed
from geospec.core.multipliers import LAG, DesignPredictor, Link
from geospec.core.new_rows import NewRows
from geospec.core.predictor import HeldOut, unless_separated
from geospec.inputs.changes import Change, Path
from geospec.inputs.weights.matrix import Weights
from geospec.models.latent.cautions import check_both_classes, one_sided
from geospec.models.latent.effects import STEP, Average, Lags, LatentEffects, Responses, Sensitivity
from geospec.models.latent.estimate import LatentFit, estimate
from geospec.models.latent.outcome import Observed
from geospec.models.latent.prediction import Normal, Rates
from geospec.models.panel import prediction as of_panels
from geospec.models.panel.estimate import PanelEstimate
from geospec.models.panel.trends import as_linear, held_out_designs, without_places
from geospec.numerics.latent.leave_out import cavities
from geospec.numerics.least_squares import LeastSquares


@dataclass(frozen=True, eq=False)
class LatentPredictor(LatentEffects, DesignPredictor):
    """The design may lag X once. ``separated`` coefficients have no estimate."""

    fit: LatentFit
    separated: np.ndarray

    @cached_property
    def rates(self) -> Rates:
        return Rates(self.fit.observed, self.fit.peak, self.sample.sites)

    @cached_property
    def fixed_effects(self) -> list[np.ndarray]:
        return self.design.absorbed.by_factor(self.fit.free_effects) if self.design.absorbed else []

    def trend_of(self, design: Design) -> np.ndarray:
        """X beta and the fixed effects, for the same columns and groups on any rows."""
        trend = design.X @ self.beta
        return trend if design.absorbed is None else trend + design.absorbed.total(self.fixed_effects)

    def absorbed_effects(self, variable: str) -> None:
        refuse_absorbed(self.design.absorbed, self.sample, variable)

    @cached_property
    def _without_places(self) -> "LatentPredictor":
        """The fit by which a whole place is predicted: this one, unless the places have effects."""
        if (design := without_places(self.design, self.sample)) is self.design:
            return self
        fit = self._refit(self.fit.observed, design)
        return replace(self, design=design, beta=fit.beta, fit=fit)

    def _refit(self, seen: Observed, design: Design) -> LatentFit:
        return estimate(seen, design, self.sample.weights.operator, self.fit.peak.problem.dependence, 1e-4)

    def in_sample(self, kind: str) -> np.ndarray:
        if kind == "loo" and self._without_places is not self:
            return self._without_places.in_sample(kind)
        left_out = self._left_out if kind == "loo" else None
        rates = self.rates.of(kind, self.trend_of(self.design), self.sample.weights, left_out)
        return self.fit.observed.family.from_rate(rates, self.fit.observed.size)

    def for_new_data(self, new_data: pd.DataFrame, kind: str) -> np.ndarray:
        if self.sample.panel:
            return self.fit.observed.for_new_rows(self._on_panel(new_data, kind), self.sample, new_data)
        sample, rows = self.sample, NewRows(self.sample, self.design, new_data)
        scenario = rows.scenario
        before, after = (self._trend(rows.on_map(changed), scenario.weights) for changed in (False, True))
        rates = self.rates.in_scenario(
            kind, scenario, before, after, self._left_out if kind == "loo" else None
        )
        return self.fit.observed.for_new_rows(rates, sample, new_data)

    def _on_panel(self, new_data: pd.DataFrame, kind: str) -> np.ndarray:
        def rates_of(trend: np.ndarray, weights: Weights) -> np.ndarray:
            before = np.concatenate([self.trend_of(self.design), trend[self.sample.n :]])
            rates = self.rates if weights.n == self.sample.n else self.rates.on(weights, before)
            return rates.of(kind, trend, weights)

        fit = cast(PanelEstimate, as_linear(self, self.sample))
        return of_panels.for_new_data(fit, new_data, kind, rates_of)

    def held_out(self, rows: np.ndarray) -> HeldOut:
        """Fit again on the whole map with the outcomes of this mask unseen, and predict them."""
        seen, weights = self.fit.observed.without(rows), self.sample.weights
        check_both_classes(seen)
        predicted = np.zeros(self.sample.n)
        for design, alike in held_out_designs(self.design, self.sample, rows):
            trained = self._refit(seen, design)
            rates, trend = Rates(seen, trained.peak), trained.peak.problem.X @ trained.peak.beta
            if design.islands and one_sided(seen, weights.islands):
                trend += weights.islands * (rates.typical_lag(weights) - trained.beta[-1])
                rates = rates.on(weights, trend)
            predicted[alike] = rates.of("loo", trend, weights)[alike]
        return seen.family.from_rate(predicted, self.fit.observed.size)[rows], {}

    @cached_property
    def _left_out(self) -> Normal:
        """An only island takes its intercept with it, and is given a typical lag."""
        peak, weights = self.fit.peak, self.sample.weights
        F = peak.loadings(peak.problem.X)
        mean, variance = cavities(peak.posterior, F, np.zeros(F.shape[1]), self.sample.sites)
        if self.design.islands:
            lost = weights.islands & (np.isnan(mean) | one_sided(self.fit.observed, weights.islands))
            trend = self.trend_of(self.design.with_typical_lags(weights, ~weights.islands))
            index = trend[lost] - self.beta[-1] + self.rates.typical_lag(weights)
            mean[lost] = self.fit.observed.centre(index, variance[lost])
        return mean, variance

    def _trend(self, design: Design, weights: Weights) -> np.ndarray:
        """Islands get a typical lag if the fitted map had none."""
        own = self.sample.weights
        unmet = weights.island_intercept and weights.islands.any() and not own.islands.any()
        if not (unmet and LeastSquares(self.sample.X).spans(np.ones(self.sample.n))):
            return self.trend_of(design)
        typical = design.with_typical_lags(weights, ~weights.islands)
        return self.trend_of(typical) + weights.islands * self.rates.typical_lag(own)

    @cached_property
    def _lag_links(self) -> list[Link]:
        return [link for link in self.links if link[0]] or [LAG]

    @cached_property
    def responses(self) -> Responses:
        W, links, peak = self.sample.weights.sparse, self._lag_links, self.fit.peak
        if links == [LAG]:
            return Responses(self.rates, W)
        rhos = peak.rho + np.array([-STEP, STEP]) if peak.problem.dependence == "lag" else (0.0, 0.0)
        below, above = (np.array([self._unspread.diagonal(link, rho) for link in links]) for rho in rhos)
        matrix = sparse.hstack([self._unspread.matrix(link) for link in links], format="csr")
        return Responses(self.rates, W, lags=Lags(matrix, (above + below) / 2, (above - below) / (2 * STEP)))

    def index_effects(self, effect: str) -> tuple[np.ndarray, np.ndarray]:
        """What each coefficient adds to each row's index if its column rises by one, and the slopes in rho.

        The rise is in the row's own place for the ``effect`` "direct", and otherwise everywhere.
        """
        peak, entries, ones = self.fit.peak, self.design.entries, np.ones(self.sample.n)
        if effect == "direct":
            lags, own = self.responses.lags, self.responses.diagonals[[0, 2]]
            by_link = dict(zip(self._lag_links, zip(lags.diagonals, lags.slopes, strict=True), strict=True))
            links = [(each.order, each.regime) for each in entries]
            reach, in_rho = np.stack(
                [by_link[at] if at[0] else self._unspread.lag(at, own) for at in links], axis=2
            )
        else:
            pushes = [self._unspread.lag((each.order, each.regime), ones) for each in entries]
            reach = peak.spread(np.column_stack(pushes))
            in_rho = peak.spread(self.sample.weights.sparse @ reach) * (peak.problem.dependence == "lag")
        if not self.fit.observed.logistic:
            return reach, in_rho
        variances, slopes = peak.prior.variances[:, None], peak.prior.diagonal_slopes[0][:, None]
        return reach / np.sqrt(variances), (in_rho - reach * slopes / (2 * variances)) / np.sqrt(variances)

    def mean_effect(self, change: Change) -> np.ndarray:
        return unless_separated(super().mean_effect(change), self.separated[self.positions(change)])

    def trend_changes(self, path: Path) -> tuple[np.ndarray, np.ndarray]:
        pushes = self.pushes(path.moves)
        lagged = np.concatenate([pushes.pop(link, np.zeros(self.sample.n)) for link in self._lag_links])
        return self._unspread.local(pushes)[:, 2], lagged

    def variances(self, change: Change, effect: Average, moved: list[Sensitivity]) -> np.ndarray:
        in_beta = effect.in_trend @ self.design.X
        for in_own, in_lagged, path in moved:
            own = {link: self._unspread.lag(link, in_own) for link in self.links if not link[0]}
            lagged = dict(zip(self._lag_links, np.hsplit(in_lagged, len(self._lag_links)), strict=True))
            in_beta += self.in_beta(path.moves, own | lagged)
        in_effects = [effect.in_trend @ self.design.absorbed.matrix] if self.design.absorbed else []
        gradients = np.hstack([in_beta, *in_effects, effect.in_last])
        return np.einsum("ei,ij,ej->e", gradients, self.fit.whole_cov, gradients)
