"""The criteria of every candidate window for a deviance or a check loss, and the choice among them."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from geospec import progress
from geospec.models.local.families.leave_out import LossProblem, Scan
from geospec.models.local.families.objective import CheckLoss
from geospec.models.local.selection import Curve
from geospec.numerics.local.nonlinear import LossSmoother
from geospec.numerics.local.regression import LocalRegression

LEAST_BEYOND = 5  # rows of a window on the thin side of a quantile
_MOST_TROUBLED = 0.1  # of the rows, beyond those that the best window leaves so
_TRIAL_ROWS = 2000  # or a quarter of the rows
_RACED_ABOVE = 3000


def criteria(deviance: np.ndarray | float, df1: np.ndarray | float, n: int) -> tuple[np.ndarray, np.ndarray]:
    """GCV, and AICc as in Nakaya and others (2005). NaN with no freedom left."""
    left = n - np.asarray(df1)
    with np.errstate(divide="ignore", invalid="ignore"):
        gcv, aicc = n * deviance / left**2, deviance + 2 * df1 + 2 * df1 * (df1 + 1) / (left - 1)
    return np.where(left > 1e-6 * n, gcv, np.nan), np.where(left > 1, aicc, np.nan)


class _Means(NamedTuple):
    """For each window."""

    loss: np.ndarray
    cv: np.ndarray
    leverage: np.ndarray
    lonely: np.ndarray
    failed: np.ndarray
    rows: np.ndarray


def _runs(counts: np.ndarray, longest: int) -> Iterator[slice]:
    """Runs of windows from wide to narrow. Within one, the neighbours at most double, or all are few."""
    end = len(counts)
    while end:
        start = 0 if counts[end - 1] <= 100 else int(np.searchsorted(counts, counts[end - 1] / 2))
        start = min(max(start, end - longest), end - 1)
        yield slice(start, end)
        end = start


class _Race:
    """Scores runs of windows against the best so far. On large data a run must first do well on a sample."""

    def __init__(self, task: LossProblem) -> None:
        self.task, self.n = task, task.problem.n
        self.scored = np.isfinite(task.constant.left_out[:, 0])
        self.leader = self._losses(task.constant.left_out, np.arange(self.n))[:, 0]
        self.least, self.past = np.inf, False  # the leader's loss, and whether the last run lost to it

    def _losses(self, index: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Rows that not even the global fit predicts count for no window."""
        return np.where(self.scored[rows, None], self.task.objective.loss(index, rows), 0.0)

    def _means(self, scan: Scan, rows: np.ndarray) -> tuple[_Means, np.ndarray]:
        """On a sample, the leader's known mean plus the mean difference from it. Also each row's loss."""
        loss, left_out = self.task.objective.loss(scan.fitted, rows), self._losses(scan.left_out, rows)
        luck = self.leader.mean() - self.leader[rows].mean()
        cv = (left_out.mean(axis=0) + luck) * self.n / max(self.scored.sum(), 1)
        leverage, lonely, failed = (part.mean(axis=0) for part in (scan.leverage, scan.lonely, scan.failed))
        counted = np.full(len(cv), len(rows))
        return _Means(loss.mean(axis=0) + luck, cv, leverage, lonely, failed, counted), left_out

    def run(self, sizes: np.ndarray) -> _Means:
        task, problem, n = self.task, self.task.problem, self.n
        windows, budget = problem.rule.windows(sizes, n), problem.budget
        pairs = problem.regression.places.counts(windows).sum()
        smoother = task.smoother(windows, budget / 40)
        enough = min(_TRIAL_ROWS, n // 4)
        trial = int(np.clip(budget / 3 / pairs, 256, max(n / 12, enough)))
        large = n > _RACED_ABOVE and budget < np.inf
        if large and ((self.past and trial >= enough) or smoother.grid is None):
            rows = task.whole_sites(trial)
            scan = task.scan(task.smoother(windows, budget, rows), rows, budget, 0)
            means, losses = self._means(scan, rows)
            gaps = losses - self.leader[rows, None]
            beaten = gaps.mean(axis=0) > 2.5 * gaps.std(axis=0) / np.sqrt(len(rows))
            if (beaten.all() and self.least < np.inf) or (n * pairs > 10 * budget and smoother.grid is None):
                return means
        rows = np.arange(n)
        means, losses = self._means(task.scan(smoother, rows, budget, budget / 100), rows)
        cv = np.nan_to_num(means.cv, nan=np.inf)
        self.past = bool(cv.min() >= self.least)
        if not self.past:
            self.least, self.leader = cv.min(), losses[:, cv.argmin()]
        return means


def _in_sample(task: LossProblem, sizes: np.ndarray) -> Curve:
    problem, n, race, parts = task.problem, task.problem.n, _Race(task), list[_Means]()
    counts = problem.regression.places.counts(problem.rule.windows(sizes, n))
    runs = list(_runs(counts, int(np.clip(2e7 / (n * problem.regression.k**2), 1, 40))))
    with progress.step("Choosing the window", len(runs)) as advance:
        for run in runs:
            parts.insert(0, race.run(sizes[run]))
            advance(1)
    loss, cv, leverage, lonely, failed, rows = map(np.concatenate, zip(*parts, strict=True))
    gcv, aicc = criteria(n * loss, n * leverage, n)
    if isinstance(task.objective, CheckLoss):
        gcv = aicc = np.full_like(cv, np.nan)
    # Separation makes the deviance small, which flatters a window in any criterion but the left-out loss.
    troubled = np.maximum(lonely, failed) if problem.rule.criterion in ("gcv", "aicc") else lonely
    usable, beta = troubled <= troubled.min() + _MOST_TROUBLED, np.zeros((len(sizes), 0, 1))
    return Curve(sizes, gcv[:, None], cv[:, None], aicc[:, None], n * leverage, usable, rows, beta)


def _in_blocks(task: LossProblem, curve: Curve) -> Curve:
    """Add each window's loss in held-out blocks."""
    problem, linear, n = task.problem, task.problem.regression, task.problem.n
    places, rule, folds = linear.places, problem.rule, problem.folds
    rows = places.order[places.spaced(int(np.clip(problem.budget / 10 / n, 512, n)))]
    sums = np.zeros((folds.block.max() + 1, len(curve.sizes)))
    for out, rest, others in folds.turns:
        if len(held := rows[out[rows]]):
            inner = LocalRegression(others, linear.X[rest], linear.intercept, linear.monomials)
            windows = rule.windows(rule.among(curve.sizes, len(rest), n), len(rest))
            regression = task.objective.take(rest).regression(inner)
            smoother = LossSmoother(
                regression, windows, budget=np.inf, at=places.coordinates[held], rows=linear.X[held]
            )
            index = smoother.indices().fitted
            for w in range(len(curve.sizes) - 2, -1, -1):  # as in any prediction, a window widens as needed
                index[:, w] = np.where(np.isnan(index[:, w]), index[:, w + 1], index[:, w])
            np.add.at(sums, folds.block[held], np.nan_to_num(task.objective.loss(index, held)))
    blocks = np.minimum(sums, 1e100)[:, :, None] / len(rows)
    return replace(curve, blocks=blocks, rows=np.minimum(curve.rows, len(rows)))


def window_curve(task: LossProblem, sizes: np.ndarray, brief: bool = False) -> Curve:
    """The criteria at these sizes. If ``brief``, only what the choice needs."""
    if task.problem.rule.criterion != "block":
        return _in_sample(task, sizes)
    return _in_blocks(task, Curve.unscored(sizes, task.problem.n) if brief else _in_sample(task, sizes))


def rows_beyond(task: LossProblem, sizes: np.ndarray) -> np.ndarray:
    """About how many rows of each window lie on the thin side of the quantile. Infinite for a likelihood."""
    if not isinstance(task.objective, CheckLoss):
        return np.full(len(sizes), np.inf)
    windows, tau = task.problem.rule.windows(sizes, task.problem.n), task.objective.family.quantile
    counts = windows.sizes + 1 if windows.adaptive else task.problem.regression.places.counts(windows)
    return np.minimum(counts, task.problem.n) * min(tau, 1 - tau)


def choose(task: LossProblem, brief: bool = False) -> tuple[float, Curve | None]:
    """The window, and the curve if there was a choice. A search of neighbours ends on a finer ladder."""
    rule, sizes, n = task.problem.rule, task.problem.candidates(), task.problem.n
    if rule.fixed:
        return sizes[0].item(), None
    if rule.sizes is None:
        sizes = np.union1d(sizes[rows_beyond(task, sizes) >= LEAST_BEYOND], sizes[-2:])
    curve = window_curve(task, sizes, brief)
    best = curve.best(rule.criterion)[0]
    if rule.unit == "neighbors" and rule.sizes is None and rule.criterion != "block" and n <= 1500:
        near = sizes[max(best - 1, 0) : best + 2]
        finer = np.union1d(sizes, np.linspace(near[0], near[-1], 30).round().astype(int))
        if len(finer) > len(sizes):
            curve = window_curve(task, finer)
            best = curve.best(rule.criterion)[0]
    size = curve.sizes[best].item()
    return int(size) if rule.unit == "neighbors" and size < np.inf else size, curve
