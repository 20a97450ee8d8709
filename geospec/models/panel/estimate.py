"""An estimate on a panel: that of a cross-section, with the effects of places and periods in its trend."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from geospec.core.design import Design
from geospec.core.groups import Groups
from geospec.inputs.panel.layout import Panel
from geospec.inputs.sample import Sample
from geospec.models.linear.estimate import LinearFit
from geospec.numerics.absorb import Within, dummies


def panel_of(sample: Sample) -> Panel:
    assert sample.panel is not None
    return sample.panel


def fixed_groups(panel: Panel, effects: str) -> tuple[Groups, ...]:
    """The factors that get a fixed effect for each level, the places first."""
    unit = Groups(panel.keys[0], panel.units, panel.unit)
    time = Groups(panel.keys[1], panel.periods, panel.period)
    return {"unit": (unit,), "time": (time,), "both": (unit, time)}.get(effects, ())


def effects_in(design: Design, panel: Panel) -> str:
    """Which fixed effects of the panel a design absorbs."""
    unit, time = (design.absorbed is not None and key in design.absorbed.names for key in panel.keys)
    return ("both" if time else "unit") if unit else ("time" if time else "none")


def unit_dummies(panel: Panel) -> sparse.csr_array:
    return dummies([panel.unit], [len(panel.units)])


@dataclass(frozen=True, eq=False, kw_only=True)
class PanelEstimate(LinearFit):
    """Fixed effects are those that the design absorbs. Random ones have the variance ``ratio`` sigma2."""

    effects: str
    ratio: float | None = None

    @property
    def panel(self) -> Panel:
        return panel_of(self.sample)

    @property
    def has_unit_effects(self) -> bool:
        return self.effects in ("unit", "both", "random")

    @property
    def has_time_effects(self) -> bool:
        return self.effects in ("time", "both")

    @cached_property
    def _shrinking(self) -> Within:
        """Random effects are fixed ones with a further row for each place, which draws its effect to zero."""
        F = np.sqrt(self.ratio or 0.0) * self.process.whiten(unit_dummies(self.panel))
        return Within(sparse.csr_array(sparse.vstack([F, sparse.eye_array(F.shape[1])])))

    def _padded(self, values: np.ndarray) -> np.ndarray:
        return np.concatenate([values, np.zeros((len(self.panel.units), *values.shape[1:]))])

    def cleared(self, whitened: np.ndarray) -> np.ndarray:
        """With the effects taken out. Random effects add their row for each place."""
        if self.ratio is not None:
            return self._shrinking.residuals(self._padded(whitened))
        return whitened if self.within is None else self.within.residuals(whitened)

    @cached_property
    def random_effects(self) -> np.ndarray:
        """The best linear prediction of each place's."""
        left = self.process.whiten(self.process.disturbances(self.sample.y, self.design.X @ self.beta))
        return np.sqrt(self.ratio or 0.0) * self._shrinking.coefficients(self._padded(left))

    @cached_property
    def trend(self) -> np.ndarray:
        trend = self.trend_of(self.design)
        return trend if self.ratio is None else trend + self.random_effects[self.panel.unit]
