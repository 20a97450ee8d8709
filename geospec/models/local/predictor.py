"""The predictions and effects of a smoother. An effect is a combination of each row's own coefficients."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby, islice
from typing import Any

import numpy as np
import pandas as pd

from geospec.core.predictor import HeldOut, Predictor, without_spillover
from geospec.errors import GeospecError, call, counted, keyword, warn
from geospec.inputs.changes import Change, Changes, Moves, as_number, holding
from geospec.models.local import prediction
from geospec.models.local.correlated import CorrelatedErrors
from geospec.models.local.estimate import SingleWindow, Targets
from geospec.models.local.multiscale import WindowPerTerm
from geospec.models.local.panel import place_errors
from geospec.models.local.problem import Layout
from geospec.numerics.local.sites import SATURATED

_MOST_VALUES, _MOST_EFFECTS = 10_000_000, 100  # in the contrasts of one pass over the windows


@dataclass(frozen=True, eq=False)
class SmoothPredictor(Predictor):
    """Nothing spills over. The slope in a variable that is smoothed over is that of the local polynomial."""

    layout: Layout
    estimator: SingleWindow | WindowPerTerm

    @property
    def single(self) -> SingleWindow:
        """The fit, or the one with a single window from which a multiscale search started."""
        estimator: Any = self.estimator
        return estimator.start if isinstance(estimator, WindowPerTerm) else estimator

    @cached_property
    def correlated(self) -> CorrelatedErrors | None:
        return (
            None
            if self.layout.correlation is None
            else CorrelatedErrors(self.layout.correlation, self.estimator)
        )

    def covariance(self, contrasts: np.ndarray, targets: Targets = None) -> np.ndarray:
        """That of sums of contrasts of the coefficients, with the errors that were asked for."""
        if self.correlated is None:
            return self.estimator.contrast_covariance(contrasts, targets)
        return self.correlated.covariance(contrasts, targets)

    def in_sample(self, kind: str) -> np.ndarray:
        if kind != "loo":
            return self.estimator.estimates.fitted / self.layout.roots
        if not self.layout.constant:
            return self.left_out
        free, y = 1 - self.single.beta_leverage, self.sample.y  # Beta too is left out, to first order.
        return y - (y - self.left_out) / np.where(free > 1 - SATURATED, free, np.nan)

    @cached_property
    def left_out(self) -> np.ndarray:
        """The fit without each place, but with the same beta, as the criterion of the window has it."""
        y, estimates, problem = self.estimator.y, self.estimator.estimates, self.estimator.problem
        saturated = estimates.leverage > SATURATED
        errors = (y - estimates.fitted) / np.where(saturated, 1, 1 - estimates.leverage)
        if len(sites := problem.regression.places.sites):
            shared = problem.regression.places.scatter(np.bincount(sites)[sites] > 1)
            moving = self.sample.panel is not None and self.layout.domain.source != "location"
            errors[shared] = (place_errors(self.single) if moving else self.estimator.site_errors())[shared]
            saturated |= np.isnan(errors)
        if saturated.any():
            errors[saturated] = problem.global_loo((y - problem.C @ self.single.beta)[:, None])[saturated, 0]
        return self.sample.y - errors / self.layout.roots

    def for_new_data(self, new_data: pd.DataFrame, kind: str) -> np.ndarray:
        if kind == "loo":
            message = "kind='loo' applies to the sample's own rows. Leave out new_data or kind."
            raise GeospecError(message, "conflicting-options")
        found = prediction.predict(self.layout, self.estimator, new_data)
        if count := int(found["extrapolated"].sum()):
            text = f"The prediction is an extrapolation for {counted(count, 'row')}."
            warn(f"{text} bands(new_data) flags them.", "extrapolation", count=count)
        return found["fitted"].to_numpy()

    def held_out(self, rows: np.ndarray) -> HeldOut:
        return prediction.predict_block(self.layout, self.estimator, rows)

    def impact_changes(self) -> Iterable[Change]:
        return (self.slope(variable, {}) for variable in self.sample.variables)

    def changes(self, variable: str, at: Mapping[str, Any]) -> Changes:
        if variable in self._smoothed:
            return Changes([self.slope(variable, at)])
        found = super().changes(variable, self._in_formula(at))
        return found._replace(each=(replace(change, at=at) for change in found.each))

    def slope(self, variable: str, at: Mapping[str, Any]) -> Change:
        if variable in self._smoothed and variable not in self.sample.variables:
            return Change(
                variable, Moves(self.sample.X.shape), None, holding(self.sample, self._in_formula(at)), at
            )
        return replace(super().slope(variable, self._in_formula(at)), at=at)

    def local_effects(self, change: Change) -> np.ndarray:
        targets = self._targets(change)
        effect = self._effect(change, targets, self._coefficients(targets))[0]
        return np.c_[effect, np.zeros(len(effect)), effect]

    def mean_effect(self, change: Change) -> np.ndarray:
        return next(self.mean_effects([change]))

    def mean_effects(self, changes: Iterable[Change]) -> Iterator[np.ndarray]:
        """Changes that leave the rows at the same coordinates share a pass over the windows."""
        n, source, lost = self.sample.n, self.layout.domain.source, dict[str, int]()
        size = int(np.clip(_MOST_VALUES // (n * len(self.layout.names)), 1, _MOST_EFFECTS))

        def key(change: Change) -> object:
            return change if self._jumps(change) else None if source == "location" else change.at

        for _, alike in groupby(changes, key):
            while batch := list(islice(alike, size)):
                coefficients, means, contrasts = (
                    self._coefficients(targets := self._targets(batch[0])),
                    [],
                    [],
                )
                for change in batch:
                    effect, gradient = self._effect(change, targets, coefficients)
                    weights = np.where(np.isfinite(effect), change.weights, 0.0)
                    if count := int(np.count_nonzero(change.weights) - np.count_nonzero(weights)):
                        lost[change.name] = max(lost.get(change.name, 0), count)
                    means.append(weights @ np.nan_to_num(effect) / weights.sum() if weights.any() else np.nan)
                    weights = np.resize(weights / (weights.sum() or 1), len(gradient))[:, None]
                    contrasts.append(np.where(weights > 0, gradient, 0) * weights)
                errors = np.sqrt(self.covariance(np.stack(contrasts, 1), targets).diagonal())
                yield from map(without_spillover, means, np.where(np.isnan(means), np.nan, errors))
        for name, count in lost.items():
            text = f"The effect of {name!r} is not identified at {counted(count, 'row')}"
            warn(f"{text}, which the average leaves out.", "unidentified-effect", variable=name, count=count)

    def has_effect(self, change: Change) -> bool:
        """A fit of degree 0 has no slope in a variable that it only smooths over."""
        layout, smoothed = self.layout, self.layout.domain.source == "design" or change.name in self._smoothed
        own = np.isin(change.columns, layout.varying + layout.constant).any()
        return bool(layout.degree or own or not smoothed or self._jumps(change))

    def link(self, index: np.ndarray) -> list[np.ndarray]:
        """The prediction at an index, and its first two derivatives."""
        return [index, np.ones_like(index), np.zeros_like(index)]

    def _effect(
        self, change: Change, targets: Targets, coefficients: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each row's effect, and its derivatives in the coefficients at the targets."""
        if targets is not None and self._jumps(change):
            rows, signs = self._padded(targets[1]), np.repeat([-1, 1], self.sample.n)
            ends = [self.link(index) for index in np.split(combined(coefficients, rows), 2)]
            return ends[1][0] - ends[0][0], (signs * np.append(ends[0][1], ends[1][1]))[:, None] * rows
        return self._along(change, targets, coefficients, self._contrasts(change))

    def _along(
        self, change: Change, targets: Targets, coefficients: np.ndarray, step: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return combined(coefficients, step), step

    def _contrasts(self, change: Change) -> np.ndarray:
        """What the step adds to each row's index, as weights on that row's coefficients."""
        if not self.has_effect(change):
            raise GeospecError(
                f"This fit is locally constant in {change.name!r}, so it has no slope in it. "
                f"Put it in the formula of {call('cpar')}, or give {keyword('degree', 1)}."
            ).coded("no-slope", variable=change.name)
        layout, domain, contrasts = self.layout, self.layout.domain, self._arranged(change.step)
        along = np.zeros((self.sample.n, len(domain.names)))
        if domain.source == "design":
            along = change.step[:, self._axes].toarray()
        elif change.name in self._smoothed:
            along[:, domain.names.index(change.name)] = 1
        if layout.degree:
            contrasts[:, len(layout.regressor_names) + np.arange(along.shape[1])] = along
        return contrasts

    def _arranged(self, moves: Moves) -> np.ndarray:
        """Moves of X as weights on the coefficients of its own columns."""
        layout, X = self.layout, moves.toarray()
        first, polynomial = (np.zeros((len(X), int(k))) for k in (layout.intercept, len(layout.monomials)))
        return np.c_[first, X[:, layout.varying], polynomial, X[:, layout.constant]]

    def _padded(self, regressors: np.ndarray) -> np.ndarray:
        return np.pad(regressors, ((0, 0), (0, len(self.layout.names) - regressors.shape[1])))

    def _coefficients(self, targets: Targets) -> np.ndarray:
        estimator = self.estimator
        return estimator.estimates.coefficients if targets is None else estimator.coefficients_at(*targets)

    def _jumps(self, change: Change) -> bool:
        """Whether the rows move between windows, as when a category's dummies are smoothed over."""
        return change.start is not None and self.layout.domain.source == "design"

    def _targets(self, change: Change) -> Targets:
        """Where the rows lie when they are held, if elsewhere. For a jump, before it and then after it."""
        domain, sample = self.layout.domain, self.sample
        if domain.source == "location" or not (change.at or self._jumps(change)):
            return None
        X = sample.X if change.held is None else sample.X + change.held
        if change.start is not None and self._jumps(change):
            X = np.vstack([X + change.start, X + change.start + change.step])
        if domain.source == "design":
            coordinates = X[:, self._axes]
        else:
            held = {name: value for name, value in change.at.items() if name in sample.data}
            coordinates = domain.coordinates(sample.data.assign(**held))
            for name in {*change.at} & {*domain.names}:
                coordinates[:, domain.names.index(name)] = as_number(name, change.at[name])
        moved = not np.array_equal(coordinates, domain.coordinates())
        return (coordinates, self.layout.regressors(X)) if moved else None

    @property
    def _axes(self) -> list[int]:
        return [self.sample.names.index(name) for name in self.layout.domain.names]

    @property
    def _smoothed(self) -> tuple[str, ...]:
        """The columns named in ``by=``."""
        return self.layout.domain.names if self.layout.domain.source == "columns" else ()

    def _in_formula(self, at: Mapping[str, Any]) -> dict[str, Any]:
        """Without the variables that are only smoothed over."""
        inputs = [source.name for source in self.sample.design.inputs] if self.sample.design else []
        return {name: value for name, value in at.items() if name in inputs or name not in self._smoothed}


def combined(coefficients: np.ndarray, contrasts: np.ndarray) -> np.ndarray:
    """Each row's combination of its coefficients. Those that it does not use may be unidentified."""
    return np.where(contrasts != 0, contrasts * coefficients, 0).sum(axis=1)
