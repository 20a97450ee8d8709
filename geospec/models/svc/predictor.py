"""The predictions and effects of ``gs.svc``."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from geospec.core.groups import Absorbed, refuse_absorbed
from geospec.core.multipliers import LAG, OWN, Link
from geospec.core.predictor import HeldOut, Predictor
from geospec.errors import quietly
from geospec.inputs.changes import Change
from geospec.inputs.sample import Sample
from geospec.models.svc import prediction
from geospec.models.svc.effects import Effects
from geospec.models.svc.estimate import Fitted
from geospec.models.svc.menu import Request, fit_request


def predict_block(sample: Sample, request: Request, rows: np.ndarray) -> np.ndarray:
    weights = request.case_weights
    with quietly():
        trained = fit_request(sample.take(~rows), request.take(~rows))
    root = trained.roots(weights.given) if weights else None
    return prediction.for_block(trained.posterior, sample, rows, root, request.absorbed)


@dataclass(frozen=True, eq=False)
class SVCPredictor(Predictor):
    """The errors of effects allow for the smoothing and for the choice of parts."""

    fitted: Fitted
    request: Request

    @property
    def absorbed(self) -> Absorbed | None:
        return self.request.absorbed

    def in_sample(self, kind: str) -> np.ndarray:
        model, y = self.fitted.posterior, self.sample.y
        process = prediction.process_on(model, self.sample.weights)
        if kind == "structural":
            return y - process.innovations(y, model.trend)
        if kind == "reduced":
            return prediction.reduced(process, self.sample.weights, model.trend)
        return self._left_out if kind == "loo" else model.trend

    def for_new_data(self, new_data: pd.DataFrame, kind: str) -> np.ndarray:
        return prediction.for_new_data(self.fitted, self.sample, new_data, kind)

    def held_out(self, rows: np.ndarray) -> HeldOut:
        return predict_block(self.sample, self.request, rows), {}

    def absorbed_effects(self, variable: str) -> None:
        refuse_absorbed(self.request.absorbed, self.sample, variable)

    def local_effects(self, change: Change) -> np.ndarray:
        return self.effects.multipliers(self.fitted.posterior).local(self._pushes(change))

    def mean_effect(self, change: Change) -> np.ndarray:
        return self.effects.average(change)

    def own_slopes(self, variable: str) -> np.ndarray:
        return self.effects.multipliers(self.fitted.posterior).own_slopes(
            self._pushes(self.slope(variable, {}))
        )

    @cached_property
    def effects(self) -> Effects:
        return Effects(self.fitted, self.sample)

    def _pushes(self, change: Change) -> dict[Link, np.ndarray]:
        own, lagged = self.fitted.posterior.trend_changes(change.path)
        return {OWN: own, LAG: lagged} if lagged.any() else {OWN: own}

    @cached_property
    def _left_out(self) -> np.ndarray:
        return prediction.left_out(self.fitted.posterior, self.sample)
