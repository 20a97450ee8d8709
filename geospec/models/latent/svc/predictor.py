"""The predictions and effects of ``gs.svc`` for counts and successes."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd

from geospec.core.design import Design
from geospec.core.predictor import HeldOut
from geospec.core.process import inside
from geospec.errors import quietly
from geospec.inputs.changes import Change, Path
from geospec.inputs.sample import Sample
from geospec.models.latent.cautions import check_both_classes, one_sided
from geospec.models.latent.effects import Average, LatentEffects, Sensitivity
from geospec.models.latent.outcome import Observed
from geospec.models.latent.prediction import Normal, Rates
from geospec.models.latent.svc.search import fit_parts
from geospec.models.panel.trends import held_out_designs
from geospec.models.svc.menu import Request
from geospec.models.svc.parts import ISLANDS, TREND, Map
from geospec.models.svc.posterior import Posterior
from geospec.models.svc.prediction import joined_means
from geospec.models.svc.predictor import SVCPredictor
from geospec.numerics.latent.leave_out import cavities
from geospec.numerics.latent.likelihood import COLUMNS_AT_ONCE, LatentModel, Point
from geospec.numerics.latent.propagation import Sites
from geospec.numerics.latent.smooth import SmoothFit


def predict_latent_block(
    sample: Sample, observed: Observed, request: Request, rows: np.ndarray
) -> np.ndarray:
    """A row whose absorbed group is held out whole is predicted by the model without that factor."""
    predicted = np.zeros(sample.n)
    for own, alike in held_out_designs(
        Design(sample.X, sample.names, absorbed=request.absorbed), sample, rows
    ):
        predicted[alike] = _given_others(sample, observed, replace(request, absorbed=own.absorbed), rows)[
            alike
        ]
    return predicted[rows]


def _given_others(sample: Sample, observed: Observed, request: Request, rows: np.ndarray) -> np.ndarray:
    seen = observed.without(rows)
    check_both_classes(seen)
    training, among_training = sample.take(~rows), replace(seen, seen=np.ones(len(seen.y), dtype=bool))
    with quietly():
        trained = fit_parts(training, among_training, request.take(~rows)).posterior
    point, weights = cast(SmoothFit, trained.fit).point, sample.weights
    points = sample.places.cartesian if trained.has_fields else None
    where = Map(sample.X, points, weights.sparse, absorbed=request.absorbed)
    trend = trained.mean(where)
    if ISLANDS in trained.parts and one_sided(among_training, training.weights.islands):
        trend += weights.islands * _to_typical_lags(trained)
    sites = Sites(*np.zeros((2, sample.n)))
    sites.precision[~rows], sites.shift[~rows] = point.posterior.sites
    problem = LatentModel(seen, trend[:, None], weights.operator, point.problem.dependence)
    parameters = np.array([1.0, inside(point.rho, weights) if point.rho else 0.0, point.sigma2, point.alpha])
    point = Point(problem, parameters, sites, 1e-3)
    variance = point.posterior.cavity_variance
    if TREND in trained.parts:
        variance = variance + _doubt_of_trend(trained, where, point, rows)
    rates = Rates(seen, point).of("loo", trend, weights, (point.posterior.cavity_mean, variance))
    return seen.family.from_rate(rates, observed.size)


def _doubt_of_trend(model: Posterior, where: Map, point: Point, rows: np.ndarray) -> np.ndarray:
    """The variance that a smooth trend adds to the index of unseen rows, less what their neighbours undo."""
    columns, posterior, at = model.columns, point.posterior, model.where(TREND)
    assert where.points is not None

    def variance_from(trends: np.ndarray) -> np.ndarray:
        F = point.loadings(trends)
        return np.square(F - posterior.factor.solve(posterior.sites.precision[:, None] * F)).sum(axis=1)

    # The field's functions level off away from the seen rows, where the true trend keeps its prior variance.
    fields, deviations = columns.field[0].at(where.points), model.response.unit * model.fit.scale[at]
    prior = columns.values(TREND, deviations**2, where, fields**2)
    variance = variance_from(np.sqrt(rows * np.maximum(np.median(prior[~rows]) - prior, 0))[:, None])
    axes = np.linalg.qr(model.spread[at].T)[
        0
    ]  # Other directions, such as a separated term's, leave it alone.
    for start in range(0, axes.shape[1], COLUMNS_AT_ONCE):
        R = model.spread @ axes[:, start : start + COLUMNS_AT_ONCE]
        fixed = np.column_stack([columns.fixed_values(own, where) for own in R[model.where()].T])
        variance += variance_from(fixed + columns.values(TREND, R[at], where, fields))
    return variance * rows


@dataclass(frozen=True, eq=False)
class LatentSVCPredictor(LatentEffects, SVCPredictor):
    """``effects`` are those on the latent index."""

    observed: Observed

    @property
    def _fit(self) -> SmoothFit:
        return cast(SmoothFit, self.fitted.posterior.fit)

    @cached_property
    def rates(self) -> Rates:
        point = self._fit.point
        peak = Point(
            point.problem.with_trend(self.fitted.posterior.trend),
            point.parameters,
            point.posterior.sites,
            1e-4,
        )
        return Rates(self.observed, peak, self.sample.sites)

    @cached_property
    def _cavities(self) -> Normal:
        """Islands whose intercept rests on themselves alone are given typical lags."""
        fit, point, islands = self._fit, self.rates.point, self.sample.weights.islands
        F = np.empty((self.sample.n, len(fit.scale)))
        for block, at in fit.model.columns.items():
            F[:, at] = point.loadings(block.rows(slice(None)) * (fit.unit * fit.scale[at]))
        penalty = np.where(np.arange(len(fit.scale)) < fit.model.random, 1.0, 0.0)
        mean, variance = cavities(point.posterior, F, penalty, self.sample.sites)
        if ISLANDS in self.fitted.posterior.parts:
            lost = islands & (np.isnan(mean) | one_sided(self.observed, islands))
            mean[lost] = self.observed.centre(
                self.fitted.posterior.trend[lost] + _to_typical_lags(self.fitted.posterior), variance[lost]
            )
        return mean, variance

    def in_sample(self, kind: str) -> np.ndarray:
        rates = self.rates.of(
            kind, self.fitted.posterior.trend, self.sample.weights, self._cavities if kind == "loo" else None
        )
        return self.observed.family.from_rate(rates, self.observed.size)

    def for_new_data(self, new_data: pd.DataFrame, kind: str) -> np.ndarray:
        joined = joined_means(self.fitted.posterior, self.sample, new_data)
        rates = self.rates.in_scenario(kind, *joined, self._cavities if kind == "loo" else None)
        return self.observed.for_new_rows(rates, self.sample, new_data)

    def held_out(self, rows: np.ndarray) -> HeldOut:
        return predict_latent_block(self.sample, self.observed, self.request, rows), {}

    def trend_changes(self, path: Path) -> tuple[np.ndarray, np.ndarray]:
        return self.fitted.posterior.trend_changes(path)

    def variances(self, change: Change, effect: Average, moved: list[Sensitivity]) -> np.ndarray:
        """The delta method, and then what the choice of parts adds to the same effects on the index."""
        model, loadings = self.fitted.posterior, self._fit.summed(effect.in_trend) / self._fit.unit
        for in_own, in_lagged, path in moved:
            for column, move, span in path.by_column():
                loadings += [model.summed_slope(column, move * shares, span) for shares in in_own]
                loadings += np.outer(in_lagged @ move, model.theta(column))
        spread, last = loadings @ model.spread[:-1], self._fit.last_spread
        spread[:, spread.shape[1] - last.shape[1] :] += effect.in_last @ last
        doubt = self.effects.average(change)[3:] ** 2 - self.effects.given_choice(change) ** 2
        return (
            np.sum(spread**2, axis=1) + doubt.clip(0) * (change.weights @ self._responses(change).slope) ** 2
        )


def _to_typical_lags(model: Posterior) -> float:
    """What turns the islands' own intercept into the mean lags of the other rows."""
    return float(model.typical_lags - model.coefficients[model.where(ISLANDS)][0])
