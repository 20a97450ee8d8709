"""The predictions and effects of a smoother of counts, successes or a quantile."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from geospec.core.discrete import Counts
from geospec.core.predictor import HeldOut, through_link
from geospec.inputs.changes import Change
from geospec.models.local.estimate import Targets
from geospec.models.local.families.estimate import LossWindow
from geospec.models.local.predictor import SmoothPredictor, combined


@dataclass(frozen=True, eq=False)
class LossPredictor(SmoothPredictor):
    """The smoother's own estimates are of the index."""

    estimator: LossWindow

    def in_sample(self, kind: str) -> np.ndarray:
        fit = self.estimator
        return fit.objective.mean(fit.scan.left_out[:, 0] if kind == "loo" else fit.index, self.size(None))

    def for_new_data(self, new_data: pd.DataFrame, kind: str) -> np.ndarray:
        return self.estimator.objective.mean(super().for_new_data(new_data, kind), self.size(new_data))

    def held_out(self, rows: np.ndarray) -> HeldOut:
        (index, chosen), objective = super().held_out(rows), self.estimator.objective
        return objective.mean(index, objective.size[rows]), chosen

    def size(self, new_data: pd.DataFrame | None) -> np.ndarray:
        """The exposure of the sample's rows or of new ones, where the prediction depends on it."""
        family = self.estimator.objective.family
        return family.size(self.sample, new_data) if isinstance(family, Counts) else np.ones(1)

    def link(self, index: np.ndarray) -> list[np.ndarray]:
        objective = self.estimator.objective
        return [objective.mean(index, objective.size), *objective.slopes(index, objective.size)]

    def _along(
        self, change: Change, targets: Targets, coefficients: np.ndarray, step: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        rows, index = self.estimator.fitter.rows, self.estimator.index
        if targets is not None:
            index = combined(coefficients, rows := self._padded(targets[1]))
        elif change.held is not None:
            rows, index = rows + (held := self._arranged(change.held)), index + combined(coefficients, held)
        start = None if change.start is None else self._arranged(change.start)
        effect, in_index, in_moves = through_link(
            index, step, start, partial(combined, coefficients), self.link
        )
        return effect, sum((slope[:, None] * move for slope, move in in_moves), in_index[:, None] * rows)
