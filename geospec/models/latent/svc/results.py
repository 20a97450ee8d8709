"""The result of ``gs.svc`` for counts and successes."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd

from geospec.core.discrete import Discrete
from geospec.core.model import Model
from geospec.core.process import inside
from geospec.core.result import EFFECTS, EFFECTS_WITH_ERRORS, Result, level_table
from geospec.errors import check_flag, quietly
from geospec.inputs.sample import Sample
from geospec.models.glm.categories import States, difference, dummies_of, through_levels, to_levels
from geospec.models.latent.cautions import check_both_classes, island_warnings, one_sided, peak_warnings
from geospec.models.latent.effects import Average, Responses
from geospec.models.latent.model import observe
from geospec.models.latent.outcome import Observed
from geospec.models.latent.prediction import Normal, Rates
from geospec.models.latent.svc.search import fit_parts
from geospec.models.latent.svc.verdict import LatentEvidence, LatentVerdict
from geospec.models.svc.effects import Moves
from geospec.models.svc.menu import Request
from geospec.models.svc.parts import ISLANDS, TREND, Map
from geospec.models.svc.posterior import Posterior
from geospec.models.svc.results import SVCResult
from geospec.models.svc.wording import Subject
from geospec.numerics.latent.leave_out import cavities
from geospec.numerics.latent.likelihood import COLUMNS_AT_ONCE, LatentModel, Point
from geospec.numerics.latent.propagation import Sites
from geospec.numerics.latent.smooth import SmoothFit


def fit_latent_svc(
    model: Model[Result], sample: Sample, family: Discrete, request: Request
) -> "LatentSVCResult":
    observed, warnings, _ = observe(sample, family)
    fitted = fit_parts(sample, observed, request)
    fit = cast(SmoothFit, fitted.posterior.fit)
    if ISLANDS in fitted.posterior.parts and sample.weights.islands.any():
        warnings += island_warnings(observed, sample.weights.islands)
    warnings += peak_warnings(fit.point, fit.converged, float(np.linalg.norm(fit.last_spread[1])))
    return LatentSVCResult(
        model=model,
        sample=sample,
        _warnings=tuple(warnings),
        _fitted=fitted,
        _request=request,
        _outcomes=observed,
    )


def predict_latent_block(
    sample: Sample, observed: Observed, request: Request, rows: np.ndarray
) -> np.ndarray:
    seen = observed.without(rows)
    check_both_classes(seen)
    training, among_training = sample.take(~rows), replace(seen, seen=np.ones(len(seen.y), dtype=bool))
    with quietly():
        trained = fit_parts(training, among_training, request).posterior
    point, weights = cast(SmoothFit, trained.fit).point, sample.weights
    where = Map(sample.X, sample.places.cartesian if trained.has_fields else None, weights.sparse)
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
    return seen.family.from_rate(rates, observed.size)[rows]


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
        fixed = where.X @ (columns.to_beta @ R[model.where()])
        variance += variance_from(fixed + columns.values(TREND, R[at], where, fields))
    return variance * rows


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LatentSVCResult(SVCResult):
    """A fit of ``gs.svc`` to counts or successes. It has all that an :class:`SVCResult` has.

    ``params`` are on the scale of the latent index, and ``sigma2`` is the variance of its e. Predictions and
    effects are expected counts or probabilities, and the fitted values are smoothed. The verdict gives
    ratios of rates or of odds. ``findings`` has a row ``overdispersion``.
    """

    _outcomes: Observed

    @property
    def sigma2(self) -> float:
        return self._outcomes.variance_of_e(self._fit.point)

    def predict_held_out(self, rows: np.ndarray) -> np.ndarray:
        """Choose and fit again without the rows of this mask, and predict them. Their y is never read."""
        rows = self._mask(rows)
        return predict_latent_block(self.sample, self._outcomes, self._request, rows)

    def marginal_effects(self, variable: str, *, average: bool = True) -> pd.Series | pd.DataFrame:
        """The effect of a variable on the expected count or probability, through every term that it enters.

        Returns the means with their standard errors. With ``average=False`` it returns a row for each place:
        the effect there of a unit change there (direct), everywhere else (indirect), or both.
        For a category it returns a row for each level: the mean effects of that level against the reference.
        """
        if check_flag("average", average) and (contrasts := self.sample.contrasts(variable)):
            return level_table(contrasts, map(self._between, through_levels(self.sample.X, contrasts)))
        moves = {column: move for column, move in enumerate(self.sample.derivative(variable).T) if move.any()}
        if average:
            return pd.Series(self._average(moves), list(EFFECTS_WITH_ERRORS), name=variable)
        return self.sample.frame(self._responses.local(*self._trend_changes(moves)), list(EFFECTS))

    def _trend_changes(self, moves: Moves) -> tuple[np.ndarray, np.ndarray]:
        """What the moves of a row's X add to its own trend, and through W to its neighbours'."""
        model, zeros = self._posterior, np.zeros(self.nobs)
        own = sum((move * model.slopes(column) for column, move in moves.items()), zeros)
        return own, sum(
            (move * (model.theta(column) @ model.coefficients) for column, move in moves.items()), zeros
        )

    def _average(self, moves: Moves) -> np.ndarray:
        effect = self._responses.average(*self._trend_changes(moves))
        return self._with_errors(effect, self._in_coefficients(effect, moves), moves)

    def _change(self, column: int) -> np.ndarray:
        """The mean effects of a dummy's change from 0 to 1, with the other levels of its category at 0."""
        return self._between(to_levels(self.sample.X, column, dummies_of(self.sample, column) or [column]))

    def _between(self, states: States) -> np.ndarray:
        before, after = (self._responses.after(*self._trend_changes(moves)) for moves in states)
        loadings = self._in_coefficients(after, states[1]) - self._in_coefficients(before, states[0])
        return self._with_errors(after.less(before), loadings, difference(states))

    def _in_coefficients(self, effect: Average, moves: Moves) -> np.ndarray:
        model, loadings = self._posterior, self._fit.summed(effect.in_trend) / self._fit.unit
        for column, move in moves.items():
            loadings += [model.summed_slope(column, move * shares) for shares in effect.in_own]
            loadings += np.outer(effect.in_lagged @ move, model.theta(column))
        return loadings

    def _with_errors(self, effect: Average, loadings: np.ndarray, moves: Moves) -> np.ndarray:
        """The delta method, and then what the choice of parts adds to the same effects on the index."""
        spread, last = loadings @ self._posterior.spread[:-1], self._fit.last_spread
        spread[:, spread.shape[1] - last.shape[1] :] += effect.in_last @ last
        doubt = self._effects.average(moves)[3:] ** 2 - self._effects.given_choice(moves) ** 2
        return effect.with_errors(
            np.sum(spread**2, axis=1) + doubt.clip(0) * self._responses.slope.mean() ** 2
        )

    def _on_response(self, subject: Subject) -> np.ndarray:
        if subject.column is not None and subject.is_dummy(self.sample):
            return self._change(subject.column)
        return self._average(subject.moves(self.sample))

    @cached_property
    def _impacts(self) -> pd.DataFrame:
        sample, unit = self.sample, np.ones(self.nobs)
        shown = range(sample.has_intercept, sample.k)
        rows = [self._change(j) if dummies_of(sample, j) else self._average({j: unit}) for j in shown]
        return pd.DataFrame(rows, [sample.names[j] for j in shown], list(EFFECTS_WITH_ERRORS), dtype=float)

    @property
    def _fit(self) -> SmoothFit:
        return cast(SmoothFit, self._posterior.fit)

    @cached_property
    def _rates(self) -> Rates:
        point = self._fit.point
        peak = Point(
            point.problem.with_trend(self._posterior.trend), point.parameters, point.posterior.sites, 1e-4
        )
        return Rates(self._outcomes, peak, self.sample.sites)

    @cached_property
    def _responses(self) -> Responses:
        return Responses(self._rates, self.sample.weights.sparse)

    @cached_property
    def _cavities(self) -> Normal:
        """Islands whose intercept rests on themselves alone are given typical lags."""
        fit, point, islands = self._fit, self._rates.point, self.sample.weights.islands
        F = np.empty((self.nobs, len(fit.scale)))
        for block, at in fit.model.columns.items():
            F[:, at] = point.loadings(block.rows(slice(None)) * (fit.unit * fit.scale[at]))
        penalty = np.where(np.arange(len(fit.scale)) < fit.model.random, 1.0, 0.0)
        mean, variance = cavities(point.posterior, F, penalty, self.sample.sites)
        if ISLANDS in self._posterior.parts:
            lost = islands & (np.isnan(mean) | one_sided(self._outcomes, islands))
            mean[lost] = self._outcomes.centre(
                self._posterior.trend[lost] + _to_typical_lags(self._posterior), variance[lost]
            )
        return mean, variance

    def _in_sample(self, kind: str) -> np.ndarray:
        rates = self._rates.of(
            kind, self._posterior.trend, self.sample.weights, self._cavities if kind == "loo" else None
        )
        return self._outcomes.family.from_rate(rates, self._outcomes.size)

    def _for_new_data(self, new_data: pd.DataFrame, kind: str) -> np.ndarray:
        model, sample, scenario = self._posterior, self.sample, self.sample.scenario(new_data)
        points, added = model.columns.map.points, np.flatnonzero(scenario.rows >= sample.n)
        if model.has_fields and points is not None and len(added):
            points = np.vstack([points, sample.places.locate(new_data.iloc[added]).cartesian])
        before, W = np.vstack([sample.X, scenario.X[sample.n :]]), scenario.weights.sparse
        trends = model.mean(Map(before, points, W)), model.mean(Map(scenario.X, points, W, before))
        rates = self._rates.in_scenario(kind, scenario, *trends, self._cavities if kind == "loo" else None)
        return self._outcomes.for_new_rows(rates, sample, new_data)

    @cached_property
    def _evidence(self) -> LatentEvidence:
        return LatentEvidence(self._fitted)

    @cached_property
    def _sentences(self) -> list[str]:
        return LatentVerdict(
            self.sample, self._evidence, self._effects, self._rates, self._on_response
        ).sentences()

    def _noise_facts(self) -> dict[str, object]:
        outcomes = self._outcomes
        facts = outcomes.family.facts() | ({} if outcomes.binary else {"Latent variance": self.sigma2})
        facts |= {"Dispersion": self._fit.point.alpha} if outcomes.dispersed else {}
        return facts | {"Impacts": f"on the {outcomes.mean_name}"}


def _to_typical_lags(model: Posterior) -> float:
    """What turns the islands' own intercept into the mean lags of the other rows."""
    b, columns = model.coefficients, model.columns
    lags = sum(
        columns[part].times(b[model.where(part)]).mean() for part in model.parts if part.kind == "lagged"
    )
    return float(lags + model.fit.rho * model.response.mean_lag - b[model.where(ISLANDS)][0])
