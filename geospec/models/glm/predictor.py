"""The predictions and effects of a generalized linear model."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from geospec.core.covariance import Covariance
from geospec.core.groups import refuse_absorbed
from geospec.core.multipliers import DesignPredictor
from geospec.core.predictor import FROM_DIRECT_AND_TOTAL, HeldOut, through_link, unless_separated
from geospec.inputs.changes import Change, Moves
from geospec.models.glm.covariance import statistic_errors
from geospec.models.glm.estimate import GLMEstimate
from geospec.models.glm.held_out import held_out, left_out
from geospec.models.panel.trends import trend_for


@dataclass(frozen=True, eq=False)
class GLMPredictor(DesignPredictor):
    """The ``separated`` coefficients have no estimate."""

    found: GLMEstimate
    covariance: Covariance
    separated: np.ndarray

    def in_sample(self, kind: str) -> np.ndarray:
        return self._left_out if kind == "loo" else self._link(self.found.index)[0]

    def for_new_data(self, new_data: pd.DataFrame, kind: str) -> np.ndarray:
        family = self.found.family
        size = 1.0 if family.binary else family.size(self.sample, new_data)
        return family.mean(trend_for(self.found, self.sample, new_data), size)

    def held_out(self, rows: np.ndarray) -> HeldOut:
        return held_out(self.found, self.sample, rows), {}

    @cached_property
    def _left_out(self) -> np.ndarray:
        return left_out(self.found, self.sample)

    def absorbed_effects(self, variable: str) -> None:
        refuse_absorbed(self.design.absorbed, self.sample, variable)

    def local_effects(self, change: Change) -> np.ndarray:
        slopes = self._link(self._index(change))[1]
        return slopes[:, None] * self._unspread.local(self.pushes(change.step))

    def mean_effect(self, change: Change) -> np.ndarray:
        spills = any(order for order, _ in self.links)
        found = [self._mean(change, everywhere) for everywhere in ((False, True) if spills else (True,))]
        values, in_beta, in_index = (
            FROM_DIRECT_AND_TOTAL @ np.array(part)[[0, -1]] for part in zip(*found, strict=True)
        )
        effects = np.concatenate([values, statistic_errors(self.found, self.covariance, in_beta, in_index)])
        return unless_separated(effects, (self.separated & in_beta.any(axis=0))[self.positions(change)])

    def _mean(self, change: Change, everywhere: bool) -> tuple[float, np.ndarray, np.ndarray]:
        """The mean effect of a change in each place alone or in all, and its slopes in beta and the index."""
        weights = change.weights

        def added(moves: Moves) -> np.ndarray:
            return self._unspread.local(self.pushes(moves))[:, 2 if everywhere else 0]

        def in_beta(rows: np.ndarray, moves: Moves, everywhere: bool) -> np.ndarray:
            felt = {link: self._unspread.felt(link, rows * weights, everywhere)[None] for link in self.links}
            return self.in_beta(moves, felt)[0]

        effect, in_index, in_moves = through_link(
            self._index(change), change.step, change.start, added, self._link
        )
        gradient = sum(in_beta(rows, moves, everywhere) for rows, moves in in_moves)
        if change.held is not None:
            gradient += in_beta(in_index, change.held, True)
        return weights @ effect, np.asarray(gradient), weights * in_index

    def _index(self, change: Change) -> np.ndarray:
        if change.held is None:
            return self.found.index
        self.check_held(change)
        return self.found.index + self._unspread.local(self.pushes(change.held))[:, 2]

    def _link(self, index: np.ndarray) -> list[np.ndarray]:
        family, size = self.found.family, self.found.whole.size
        slopes = [family.from_rate(slope, size) for slope in family.slopes(index)]
        return [family.mean(index, size), *slopes]
