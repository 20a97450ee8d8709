"""The result of a linear model on a panel."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from geospec.core.options import KINDS, Kind
from geospec.errors import GeospecError, check_choice
from geospec.models.linear.prediction import check_predictive
from geospec.models.linear.results import ParametricResult
from geospec.models.panel import held_out, prediction
from geospec.models.panel.diagnostics import panel_tests
from geospec.models.panel.estimate import PanelEstimate
from geospec.models.panel.fixed import Transformation
from geospec.numerics.statistic import as_frame

EFFECTS_IN_WORDS = {
    "unit": "fixed, for each {unit}",
    "time": "fixed, for each {time}",
    "both": "fixed, for each {unit} and each {time}",
    "random": "random, for each {unit}",
    "none": "none (pooled)",
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PanelResult(ParametricResult):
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
        fit = self._estimate
        values = pd.Series(fit.unit_effects, fit.panel.units, name="unit_effect", copy=True)
        return values if fit.has_unit_effects else None

    @property
    def time_effects(self) -> pd.Series | None:
        fit = self._estimate
        values = pd.Series(fit.time_effects, fit.panel.periods, name="time_effect", copy=True)
        return values if fit.has_time_effects else None

    @property
    def sigma2_unit(self) -> float | None:
        return None if self._estimate.ratio is None else self._estimate.ratio * self.sigma2

    def predict(self, new_data: pd.DataFrame | Kind | None = None, *, kind: Kind = "reduced") -> pd.Series:
        """Predict y, with the effects of its place and period.

        Parameters
        ----------
        new_data : DataFrame, optional
            Rows with the panel's two keys. Those of a fitted place and period change X there, with
            spillovers. Others fill a gap, or make a further period if there are no time effects.
        kind : {"reduced", "structural", "trend", "loo"}
            As for a cross-section, but ``"loo"`` leaves out all the periods of a place together.
        """
        chosen = check_choice("kind", new_data if isinstance(new_data, str) else kind, KINDS)
        if isinstance(new_data, pd.DataFrame):
            return pd.Series(
                prediction.for_new_data(self._estimate, new_data, kind), new_data.index, name=kind
            )
        if chosen == "loo" and isinstance(new_data, str | None):
            check_predictive(self._estimate)
            return self.sample.series(self._left_out, chosen)
        return super().predict(new_data, kind=kind)

    def predict_held_out(self, rows: np.ndarray) -> np.ndarray:
        check_predictive(self._estimate)
        return held_out.held_out(self._estimate, self._mask(rows))

    def tests(self) -> pd.DataFrame:
        return as_frame(panel_tests(self._estimate))

    def to_record(self) -> dict[str, object]:
        random = {} if self.sigma2_unit is None else {"sigma2_unit": self.sigma2_unit}
        return super().to_record() | {"effects": self.effects} | random

    @cached_property
    def _left_out(self) -> np.ndarray:
        return held_out.left_out(self._estimate)

    def _level_effects(self, variable: str) -> pd.DataFrame | None:
        absorbed = self._estimate.design.absorbed
        if absorbed is not None and variable in absorbed.names:
            raise GeospecError(
                f"A panel gives no contrasts between the fixed effects of {variable!r}. Read unit_effects "
                f"and time_effects, or write C({variable}) in the formula in their place."
            )
        return super()._level_effects(variable)

    def _design_facts(self) -> dict[str, str]:
        fit, facts = self._estimate, super()._design_facts()
        unit, time = fit.panel.keys
        if getattr(self.model, "absorb", None) is None:
            facts.pop("Fixed effects", None)
        return {"Effects": EFFECTS_IN_WORDS[fit.effects].format(unit=unit, time=time)} | facts

    def _measures(self) -> dict[str, object]:
        panel = self._estimate.panel
        sizes = {"Places": len(panel.units), "Periods": len(panel.periods), "Effects": self.effects}
        within = {name: fact for name, fact in self._estimate.facts.items() if "within" in name}
        return sizes | within | super()._measures()

    def _footnotes(self) -> list[str]:
        return [note for note in super()._footnotes() if not note.startswith("effects:")]

    def _key_facts(self) -> dict[str, object]:
        return {"Effects": self._design_facts()["Effects"]} | super()._key_facts()

    def _columns(self) -> pd.DataFrame:
        fit, columns = self._estimate, super()._columns()
        if fit.has_unit_effects:
            columns["unit_effect"] = fit.unit_effects[fit.panel.unit]
        if fit.has_time_effects:
            columns["time_effect"] = fit.time_effects[fit.panel.period]
        return columns

    @property
    def _kept_parameters(self) -> int:
        """The spatial parameter of the places' means weighs on all their periods."""
        fit = self._estimate
        return len(fit.spatial_weights) * (1 + round(fit.panel.lengths.mean()) * fit.has_unit_effects)

    @property
    def _count(self) -> int:
        """Fixed effects are not in the likelihood."""
        return len(self._free) + (self._estimate.ratio is not None)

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


def _effects_of(fit: PanelEstimate) -> tuple[object, ...]:
    return fit.effects, fit.panel.keys, fit.design.absorbed and sorted(fit.design.absorbed.names)
