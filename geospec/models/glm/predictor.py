"""The predictions and effects of a generalized linear model."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from geospec.core.discrete import Discrete
from geospec.core.multipliers import DesignPredictor, delta_errors
from geospec.core.predictor import FROM_DIRECT_AND_TOTAL, HeldOut, through_link, unless_separated
from geospec.inputs.changes import Change, Moves
from geospec.numerics.glm import GLMFit, fit_glm
from geospec.numerics.leave_out import group_errors, refit_influential, single_errors
from geospec.numerics.rank import dependent_columns

_SMALL_MOVE = 0.005  # of the index. One Newton step then errs by about its square.


@dataclass(frozen=True, eq=False)
class GLMPredictor(DesignPredictor):
    """``size`` is each row's exposure or trials, and ``shares`` its case weight."""

    family: Discrete
    fit: GLMFit
    size: np.ndarray
    shares: np.ndarray
    cov: np.ndarray
    separated: np.ndarray

    def in_sample(self, kind: str) -> np.ndarray:
        return self.family.mean(self._left_out if kind == "loo" else self.fit.index, self.size)

    def for_new_data(self, new_data: pd.DataFrame, kind: str) -> np.ndarray:
        size = 1.0 if self.family.binary else self.family.size(self.sample, new_data)
        return self.family.mean(self.sample.design_matrix(new_data) @ self.beta, size)

    def held_out(self, rows: np.ndarray) -> HeldOut:
        X, y, size = self.sample.X, self.sample.y[~rows], self.size
        self.family.check_response(self.sample.take(~rows))
        X = np.delete(X, dependent_columns(X[~rows]), axis=1)
        fit = fit_glm(self.family, X[~rows], y, size[~rows], weights=self.shares[~rows])
        return self.family.mean(X[rows] @ fit.params, size[rows]), {}

    @cached_property
    def _left_out(self) -> np.ndarray:
        """Each index without its place's rows: a Newton step (Pregibon 1981), or a refit if that is long."""
        X, y, size, sites = self.sample.X, self.sample.y, self.size, self.sample.sites
        first, second = self.family.derivatives(y, self.fit.index, size)
        root = np.sqrt(self.shares * np.maximum(-second, 1e-14))
        H, score = np.linalg.qr(X * root[:, None])[0], self.shares * first / root
        if sites is None:
            errors = single_errors(np.ones(len(y)), H, score)
        else:
            errors = group_errors(sparse.eye_array(len(y)), H, score, sites)
        move = (score - errors) / root

        def refit(rows: np.ndarray) -> np.ndarray:
            fit = fit_glm(self.family, X[~rows], y[~rows], size[~rows], self.fit, self.shares[~rows])
            return X[rows] @ fit.params

        influence = np.abs(move) * (np.abs(move) > _SMALL_MOVE)
        return refit_influential(self.fit.index + move, influence, sites, refit)

    def local_effects(self, change: Change) -> np.ndarray:
        slopes = self._link(self._index(change))[1]
        return slopes[:, None] * self._unspread.local(self.pushes(change.step))

    def mean_effect(self, change: Change) -> np.ndarray:
        spills = any(order for order, _ in self.links)
        found = [self._mean(change, everywhere) for everywhere in ((False, True) if spills else (True,))]
        values, in_beta, in_index = (
            FROM_DIRECT_AND_TOTAL @ np.array(part)[[0, -1]] for part in zip(*found, strict=True)
        )
        effects = np.concatenate([values, self._errors(in_beta, in_index)])
        return unless_separated(effects, self.separated[self.positions(change)])

    def _errors(self, in_beta: np.ndarray, in_index: np.ndarray) -> np.ndarray:
        """From derivatives in beta through the moves of X, and in each row's fitted index."""
        return delta_errors(in_beta + in_index @ self.design.X, self.cov)

    def _mean(self, change: Change, everywhere: bool) -> tuple[float, np.ndarray, np.ndarray]:
        """The mean effect of a change in each place alone or in all, with the derivatives of ``_errors``."""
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
            return self.fit.index
        return self.fit.index + self._unspread.local(self.pushes(change.held))[:, 2]

    def _link(self, index: np.ndarray) -> list[np.ndarray]:
        slopes = [self.family.from_rate(slope, self.size) for slope in self.family.slopes(index)]
        return [self.family.mean(index, self.size), *slopes]
