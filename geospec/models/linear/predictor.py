"""The predictions and effects of a linear model."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from geospec.core.multipliers import LinearEffects
from geospec.core.predictor import HeldOut
from geospec.models.linear import prediction
from geospec.models.linear.estimate import LinearFit
from geospec.models.linear.fixed_effects import level_effects


@dataclass(frozen=True, eq=False)
class LinearPredictor(LinearEffects):
    """``model`` fits again when rows are held out."""

    fit: LinearFit
    model: prediction.Estimator

    @classmethod
    def of(cls, fit: LinearFit, model: prediction.Estimator) -> Self:
        return cls(fit.sample, fit.design, fit.beta, fit.rho, fit, model)

    @property
    def cov(self) -> np.ndarray:
        return self.fit.cov

    def in_sample(self, kind: str) -> np.ndarray:
        if kind == "loo":
            prediction.check_predictive(self.fit)
        return prediction.in_sample(self.fit, kind)

    def for_new_data(self, new_data: pd.DataFrame, kind: str) -> np.ndarray:
        if kind == "loo":
            prediction.check_predictive(self.fit)
        return prediction.for_new_data(self.fit, new_data, kind, getattr(self.model, "case_weights", None))

    def held_out(self, rows: np.ndarray) -> HeldOut:
        prediction.check_predictive(self.fit)
        return prediction.for_block(self.fit, rows, self.model), {}

    def absorbed_effects(self, variable: str) -> pd.DataFrame | None:
        if self.design.absorbed is None or variable not in self.design.absorbed.names:
            return None
        return level_effects(self.fit, variable, self.multipliers)
