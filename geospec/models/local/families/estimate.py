"""A local likelihood or quantile fit at one window. Its estimates are on the scale of the index."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from geospec.models.local.estimate import Estimates, Prediction, SingleWindow, Targets, fit_anywhere
from geospec.models.local.families.leave_out import LossProblem, Scan
from geospec.models.local.families.objective import Deviance, Objective
from geospec.models.local.families.search import choose
from geospec.models.local.problem import LocalDesign
from geospec.models.local.selection import Curve
from geospec.numerics.local.nonlinear import Indices, LossSmoother
from geospec.numerics.local.sites import SATURATED
from geospec.numerics.local.solutions import LocalFit
from geospec.numerics.local.steps import CURVATURE, FAILED, INDEX

_MOST_SEARCHES, _MOST_UPDATES = 5, 12
_WILD = 5.0  # a left-out index further from the fit tells of an extrapolation, not of the dispersion


@dataclass(eq=False)
class LossWindow(SingleWindow):
    """``smoother`` stays that of least squares in the same windows, and lends the fit its grid."""

    task: LossProblem = field(kw_only=True)
    curve_alpha: float | None = field(default=None, kw_only=True)  # that of the curve, if not the fit's

    @classmethod
    def searched(
        cls, problem: LocalDesign, objective: Objective, robust: bool, brief: bool = False
    ) -> "LossWindow":
        task = LossProblem(problem, objective)
        if not objective.has_dispersion:
            return cls(problem, objective.y, *choose(task, brief), robust, task=task)
        found = _window_and_alpha(task, brief)
        stale = None if found.settled else found.curve_alpha
        return cls(problem, objective.y, found.size, found.curve, robust, task=found.task, curve_alpha=stale)

    def again(self, problem: LocalDesign, rows: np.ndarray) -> "LossWindow":
        return LossWindow.searched(problem, self.objective.take(rows), self.robust, brief=True)

    @property
    def global_function(self) -> str:  # type: ignore[override]
        return self.objective.global_function

    @property
    def objective(self) -> Objective:
        return self.task.objective

    def _elsewhere(self, at: np.ndarray, rows: np.ndarray, exact: bool = False) -> LossSmoother:
        budget = np.inf if exact else self.fitter.budget
        return LossSmoother(self.task.final, self.smoother.window, budget=budget, at=at, rows=rows)

    @cached_property
    def fitter(self) -> LossSmoother:
        fitter = LossSmoother(self.task.final, self.smoother.window, budget=self.problem.budget)
        fitter.grid = self.smoother.grid
        return fitter

    @cached_property
    def _fit(self) -> LocalFit:
        return self.fitter.fit(np.zeros((self.problem.n, 0)))

    @property
    def index(self) -> np.ndarray:
        return self._fit.fitted[:, INDEX]

    @property
    def failed(self) -> np.ndarray:
        """The rows whose window has no maximum of its likelihood, or did not reach a quantile's minimum."""
        return self._fit.fitted[:, FAILED] > 0

    @cached_property
    def scan(self) -> Scan:
        """The fit with each site left out."""
        budget = self.problem.budget
        return self.task.scan(self.fitter, np.arange(self.problem.n), 2 * budget, budget / 10)

    @cached_property
    def even_resid(self) -> np.ndarray:
        """Each row's score over its standard deviation: Pearson's residual, or the sign of a quantile's."""
        index, objective = self.index[:, None], self.objective
        return (objective.score(index) / np.sqrt(np.maximum(objective.score_variance(index), 1e-300)))[:, 0]

    @cached_property
    def estimates(self) -> Estimates:
        fit, k, objective = self._fit, self.problem.regression.k, self.objective
        index, failed, curvature = (fit.fitted[:, [column]] for column in (INDEX, FAILED, CURVATURE))
        found = Indices(index, failed, curvature, fit.leverage[:, None], np.zeros(0))
        leverage = np.minimum(objective.leverage(found)[:, 0], SATURATED)
        # tr L'L has no exact counterpart, so it is the share of tr L that least squares has in these windows.
        linear = self.smoother.fit(np.zeros((self.problem.n, 0)))
        df1 = float(leverage.sum())
        df2 = df1 * float(linear.fitted_variance.sum() / linear.leverage.sum())
        left = self.problem.n - 2 * df1 + df2
        dispersion = (
            float(self.even_resid @ self.even_resid / left) if left > 1e-6 * len(leverage) else np.nan
        )
        coefficients, tests = fit.coefficients[:, :, INDEX], np.full(k, df1 / k)
        return Estimates(
            self.index,
            fit.fitted_variance,
            coefficients,
            fit.variances,
            leverage,
            df1,
            df2,
            dispersion,
            tests,
        )

    def index_at(self, at: np.ndarray, rows: np.ndarray, exact: bool = False) -> tuple[LocalFit, np.ndarray]:
        return fit_anywhere(self._elsewhere(at, rows, exact), np.zeros((self.problem.n, 0)))

    def predict(self, at: np.ndarray, rows: np.ndarray, C: np.ndarray, *, exact: bool = False) -> Prediction:
        """The leverage, which tells of extrapolation, is that of least squares."""
        fit, widened = self.index_at(at, rows, exact)
        linear = self.smoother.elsewhere(at, rows).fit(np.zeros((self.problem.n, 0)))
        return Prediction(fit.fitted[:, INDEX], linear.leverage, widened)

    def variance(self, at: np.ndarray, rows: np.ndarray, C: np.ndarray) -> np.ndarray:
        return self.index_at(at, rows)[0].fitted_variance

    def coefficients_at(self, at: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return self._elsewhere(at, rows).fit(np.zeros((self.problem.n, 0))).coefficients[:, :, INDEX]

    def _loadings_on_scores(self, contrasts: np.ndarray, targets: Targets) -> np.ndarray:
        """To first order, the coefficients are linear in the rows' scores."""
        return (self.fitter if targets is None else self._elsewhere(*targets)).transposed(contrasts)

    def influence(self, contrasts: np.ndarray, targets: Targets = None) -> np.ndarray:
        spread = self.objective.score_variance(self.index[:, None])[:, 0]
        return self._loadings_on_scores(contrasts, targets) * np.sqrt(np.maximum(spread, 1e-300))

    def contrast_covariance(self, contrasts: np.ndarray, targets: Targets = None) -> np.ndarray:
        index, leverage = self.index[:, None], self.estimates.leverage
        spread = self.objective.score_variance(index)[:, 0]
        if self.robust and isinstance(self.objective, Deviance):
            seen = self.objective.score(index)[:, 0] / np.maximum(1 - leverage, 1e-4)
            spread = np.where(leverage < 1 - 1e-4, seen**2, spread)
        weights = self._loadings_on_scores(contrasts, targets)
        return (weights * spread) @ weights.T


def _change(before: Objective, after: Objective) -> float:
    """How far, in logs, a typical count's variance differs between two dispersions."""
    assert isinstance(before, Deviance)
    assert isinstance(after, Deviance)
    mean = before.y.mean()
    return abs(float(np.log1p(after.alpha * mean) - np.log1p(before.alpha * mean)))


class _Pair(NamedTuple):
    """A window, the curve that chose it at ``curve_alpha``, and the problem at the alpha that suits it."""

    size: float
    curve: Curve | None
    curve_alpha: float
    task: LossProblem
    loglik: float  # of the left-out counts, which unlike a deviance compares between alphas
    settled: bool


def _window_and_alpha(task: LossProblem, brief: bool) -> _Pair:
    """Each depends on the other, so they are found in turn. If they go round, the likeliest pair is taken."""
    task, pairs = _dispersed(task, None)[0], list[_Pair]()
    for _ in range(1 if brief else _MOST_SEARCHES):
        (size, curve), before = choose(task, brief), cast(Deviance, task.objective)
        task, loglik = _dispersed(task, size)
        pair = _Pair(
            size, curve, before.alpha, task, loglik, curve is None or _change(before, task.objective) < 0.1
        )
        if pair.settled:
            return pair
        if any(size == other.size for other in pairs):
            break
        pairs.append(pair)
    return max(pairs, key=lambda pair: pair.loglik)


def _dispersed(task: LossProblem, size: float | None) -> tuple[LossProblem, float]:
    """The problem at the alpha for this window or for the global fit, and its left-out log-likelihood.

    Fitted means make the counts look too regular, and left-out ones too irregular by as much. Alpha
    maximizes the sum of the two likelihoods.
    """
    problem, grid = task.problem, None
    for update in range(_MOST_UPDATES):
        if size is None:
            scan = task.constant
        else:
            smoother = task.smoother(problem.rule.windows(size, problem.n), problem.budget / 40)
            smoother.grid = grid = grid if update else smoother.grid
            scan = task.scan(smoother, np.arange(problem.n), problem.budget, problem.budget / 100)
        before = task.objective
        assert isinstance(before, Deviance)
        left_out = np.clip(scan.left_out, scan.fitted - _WILD, scan.fitted + _WILD)
        task = replace(task, objective=before.dispersed(np.c_[scan.fitted, left_out]))
        if _change(before, task.objective) < (1e-2 if size is None else 1e-3):
            break
    after = cast(Deviance, task.objective)
    return task, float(np.nansum(after.family.loglik(after.y, left_out[:, 0], after.size)))
