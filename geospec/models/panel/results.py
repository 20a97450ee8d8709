"""The result of a linear model on a panel."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd

from geospec.core.description import Description
from geospec.core.groups import refuse_absorbed
from geospec.core.predictor import HeldOut
from geospec.models.linear.prediction import Estimator, check_predictive
from geospec.models.linear.predictor import LinearPredictor
from geospec.models.linear.results import ParametricResult
from geospec.models.panel import held_out, prediction
from geospec.models.panel.diagnostics import panel_tests
from geospec.models.panel.effects import WithPanelEffects
from geospec.models.panel.estimate import PanelEstimate
from geospec.models.panel.fixed import Transformation
from geospec.numerics.statistic import as_frame

WITHIN = "R² within"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PanelResult(WithPanelEffects, ParametricResult):
    """A fit with ``panel=``. It has all that a :class:`ParametricResult` has.

    Fixed effects replace the intercept. Predictions include the effects, but ``kind="loo"`` and
    ``predict_held_out`` predict whole places from the others. ``plot`` takes ``period=``.

    Attributes
    ----------
    effects : str
        "unit", "time", "both", "random" or "none".
    unit_effects, time_effects : Series or None
        The effect of each place and of each period. Beside those of the places, the periods' sum to zero.
    sigma2_unit : float or None
        The variance of random effects.
    """

    _estimate: PanelEstimate

    @property
    def effects(self) -> str:
        return self._estimate.effects

    @property
    def unit_effects(self) -> pd.Series | None:
        if (fit := self._estimate).ratio is None:
            return super().unit_effects
        return pd.Series(fit.random_effects, fit.panel.units, name="unit_effect", copy=True)

    @property
    def sigma2_unit(self) -> float | None:
        return None if self._estimate.ratio is None else self._estimate.ratio * self.sigma2

    def tests(self) -> pd.DataFrame:
        return as_frame(panel_tests(self._estimate))

    def to_record(self) -> dict[str, object]:
        random = {} if self.sigma2_unit is None else {"sigma2_unit": self.sigma2_unit}
        return super().to_record() | random

    @cached_property
    def predictor(self) -> "PanelPredictor":
        return PanelPredictor.of(self._estimate, cast(Estimator, self.model))

    @property
    def description(self) -> Description:
        """The spatial parameter of the places' means weighs on all their periods."""
        fit, base = self._estimate, super().description
        periods = round(fit.panel.lengths.mean()) if fit.has_unit_effects else 0
        return replace(base, kept_parameters=base.kept_parameters * (1 + periods))

    @property
    def _within_measures(self) -> dict[str, object]:
        return {name: fact for name, fact in self._estimate.facts.items() if name == WITHIN}

    @property
    def _fixed_effects(self) -> list[np.ndarray]:
        return self._estimate.fixed_effects

    @property
    def _count(self) -> int:
        """Fixed effects are not in the likelihood."""
        return len(self._shown) + (self._estimate.ratio is not None)

    def _obstacle(self, wide: ParametricResult) -> str | None:
        own, other = self._estimate, wide._estimate
        if not isinstance(other, PanelEstimate) or _effects_of(own) != _effects_of(other):
            return (
                "their effects differ, and so do the rows of their likelihoods. tests() has tests of effects"
            )
        if (
            own.lambdas
            and other.lag
            and (own.ratio is not None or not Transformation(own, own.effects).exact)
        ):
            return "with these effects, the error model is no special case of the Durbin model"
        return super()._obstacle(wide)

    def _why_not_containing(self, narrow: ParametricResult) -> str | None:
        return (
            super()._why_not_containing(narrow) if isinstance(narrow, PanelResult) else "only one is a panel"
        )


@dataclass(frozen=True, eq=False)
class PanelPredictor(LinearPredictor):
    """Predictions include the effects of the place and the period. Places are left out whole."""

    fit: PanelEstimate

    def in_sample(self, kind: str) -> np.ndarray:
        return self._left_out if kind == "loo" else super().in_sample(kind)

    def for_new_data(self, new_data: pd.DataFrame, kind: str) -> np.ndarray:
        return prediction.for_new_data(self.fit, new_data, kind)

    def held_out(self, rows: np.ndarray) -> HeldOut:
        check_predictive(self.fit)
        return held_out.held_out(self.fit, rows, self.model), {}

    @cached_property
    def _left_out(self) -> np.ndarray:
        check_predictive(self.fit)
        return held_out.left_out(self.fit)

    def absorbed_effects(self, variable: str) -> None:
        refuse_absorbed(self.design.absorbed, self.sample, variable)


def _effects_of(fit: PanelEstimate) -> tuple[object, ...]:
    return fit.effects, fit.panel.keys, fit.design.absorbed and sorted(fit.design.absorbed.names)
