"""What every result with ``panel=`` says of the effects of its places and periods."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from geospec.core.description import Contents, Description
from geospec.core.global_result import GlobalResult
from geospec.models.panel.estimate import effects_in, fixed_groups, panel_of

IN_WORDS = {
    "unit": "fixed, for each {unit}",
    "time": "fixed, for each {time}",
    "both": "fixed, for each {unit} and each {time}",
    "random": "random, for each {unit}",
    "none": "none (pooled)",
}


class WithPanelEffects(GlobalResult):
    """It comes before the family's result among the bases. That gives the effects of each absorbed factor."""

    if TYPE_CHECKING:

        @property
        def _fixed_effects(self) -> list[np.ndarray]: ...

    @property
    def effects(self) -> str:
        return effects_in(self._design, panel_of(self.sample))

    @property
    def unit_effects(self) -> pd.Series | None:
        if self.effects not in ("unit", "both"):
            return None
        values = self._fixed_effects[0] + self._mean_time_effect
        return pd.Series(values, panel_of(self.sample).units, name="unit_effect")

    @property
    def time_effects(self) -> pd.Series | None:
        if self.effects not in ("time", "both"):
            return None
        values = self._fixed_effects[self.effects == "both"] - self._mean_time_effect
        return pd.Series(values, panel_of(self.sample).periods, name="time_effect")

    def to_record(self) -> dict[str, object]:
        return super().to_record() | {"effects": self.effects}

    @property
    def description(self) -> Description:
        base, panel = super().description, panel_of(self.sample)
        sizes = {"Places": len(panel.units), "Periods": len(panel.periods), "Effects": self.effects}
        key_facts = {"Effects": self._effects_in_words, **base.key_facts}
        return replace(
            base, key_facts=key_facts, measures={**sizes, **self._within_measures, **base.measures}
        )

    @property
    def _within_measures(self) -> dict[str, object]:
        return {}

    @property
    def _mean_time_effect(self) -> float:
        """Beside the places' effects it belongs to them."""
        return float(np.ma.masked_invalid(self._fixed_effects[1]).mean()) if self.effects == "both" else 0.0

    @property
    def _effects_in_words(self) -> str:
        unit, time = panel_of(self.sample).keys
        return IN_WORDS[self.effects].format(unit=unit, time=time)

    def _contents(self) -> Contents:
        own = super()._contents()
        return own._replace(facts={"Effects": self._effects_in_words, **own.facts})

    def _design_facts(self) -> dict[str, str]:
        facts, absorbed = super()._design_facts(), self._design.absorbed
        if absorbed and len(absorbed.factors) == len(fixed_groups(panel_of(self.sample), self.effects)):
            del facts["Fixed effects"]
        return facts

    def _columns(self) -> pd.DataFrame:
        columns, panel = super()._columns(), panel_of(self.sample)
        for effects, codes in ((self.unit_effects, panel.unit), (self.time_effects, panel.period)):
            if effects is not None:
                columns[effects.name] = effects.to_numpy()[codes]
        return columns
