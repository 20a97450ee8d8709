"""The criteria of every candidate window, and the choice among them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from geospec import progress
from geospec.errors import GeospecError
from geospec.models.local.problem import LocalDesign
from geospec.numerics.local.regression import in_chunks
from geospec.numerics.local.sites import SATURATED
from geospec.numerics.local.space import Windows

GUARD = 1.02  # GCV may choose only among windows whose leave-one-out error is this near the best
_MOST_SATURATED = 0.1  # of the rows, beyond those that the best window leaves so
_LEAST_ROWS = 256
_MOST_SPENT, _MOST_LOSS = 0.2, 2.0  # of the rows on df1, and of the leave-one-out error; see steadied


def criteria(
    rss: np.ndarray | float, df1: np.ndarray | float, problem: LocalDesign
) -> tuple[np.ndarray, np.ndarray]:
    """GCV (Craven and Wahba 1979) and AICc (Hurvich, Simonoff and Tsai 1998). NaN with no freedom left."""
    n = problem.n
    left = n - np.asarray(df1)
    with np.errstate(divide="ignore", invalid="ignore"):
        gcv = np.where(left > 1e-6 * n, n * rss / left**2, np.nan)
        aicc = n * np.log(2 * np.pi * np.maximum(rss, 1e-300) / n) + n * (n + df1) / (left - 2)
    return gcv, np.where(left > 2, aicc - 2 * np.log(problem.roots).sum(), np.nan)


@dataclass(frozen=True, eq=False)
class Curve:
    """A row for each candidate window. The criteria have a column for each response."""

    sizes: np.ndarray
    gcv: np.ndarray
    cv: np.ndarray
    aicc: np.ndarray
    df1: np.ndarray
    usable: np.ndarray  # whether beta is identified, and most rows can be predicted from the others
    rows: np.ndarray  # how many rows the criteria were computed on
    beta: np.ndarray  # (windows, constant terms, responses), on the problem's orthonormal basis
    blocks: np.ndarray | None = None  # (blocks, windows, responses): each block's part of the error in blocks

    @classmethod
    def unscored(cls, sizes: np.ndarray, n: int, responses: int = 1) -> "Curve":
        """Windows without criteria in the sample, for a choice by blocks alone."""
        count, unknown = len(sizes), np.full((len(sizes), responses), np.nan)
        usable, rows, beta = np.ones(count, bool), np.full(count, n), np.zeros((count, 0, responses))
        return cls(sizes, unknown, unknown, unknown, unknown[:, 0], usable, rows, beta)

    @property
    def block(self) -> np.ndarray:
        """The mean squared error in held-out blocks."""
        return np.full_like(self.cv, np.nan) if self.blocks is None else self.blocks.sum(axis=0)

    def admissible(self, criterion: str) -> np.ndarray:
        allowed = self.usable[:, None] & np.isfinite(getattr(self, criterion))
        if criterion == "gcv":
            allowed &= self.cv <= GUARD * np.where(allowed & np.isfinite(self.cv), self.cv, np.inf).min(
                axis=0
            )
        if criterion == "block" and self.blocks is not None:
            allowed &= near_the_best(self.blocks, np.where(allowed, self.block, np.inf).argmin(axis=0))
        return allowed

    def best(self, criterion: str) -> np.ndarray:
        """For each response, the row of the lowest admissible criterion. Ties go to the wider window.

        Blocks are few, so windows they cannot tell from the best count as ties (Breiman and others 1984).
        """
        allowed = self.admissible(criterion)
        if not allowed.any(axis=0).all():
            raise GeospecError(
                "No candidate window leaves enough rows to estimate the error from. "
                "Give wider windows, fewer terms or more rows."
            ).coded("windows-too-narrow")
        values = np.where(allowed, 0.0 if criterion == "block" else getattr(self, criterion), np.inf)
        least = values.min(axis=0)
        tolerance = 1e-7 if criterion == "aicc" else 1e-10 * least
        return len(values) - 1 - np.argmax((values <= least + tolerance)[::-1], axis=0)

    def frame(self, criterion: str) -> pd.DataFrame:
        names = ["gcv", "cv", "aicc"] + ["block"] * (self.blocks is not None)
        columns = {"window": self.sizes, **{name: getattr(self, name)[:, 0] for name in names}}
        admissible = self.admissible(criterion)[:, 0]
        return pd.DataFrame({**columns, "df1": self.df1, "admissible": admissible, "rows": self.rows})


def near_the_best(blocks: np.ndarray, best: np.ndarray) -> np.ndarray:
    """Which windows lose to the ``best`` by at most one standard error of that loss over the blocks."""
    losses = blocks - np.take_along_axis(blocks, best[None, None], axis=1)
    return losses.mean(axis=0) <= losses.std(axis=0, ddof=1) / np.sqrt(len(losses))


class _Means(NamedTuple):
    """Means over some rows, for each window."""

    squares: np.ndarray  # (windows, responses) squared residuals
    loo: np.ndarray  # (windows, responses) squared leave-one-out residuals
    leverage: np.ndarray  # (windows, 1)
    saturated: np.ndarray  # (windows, 1)
    identified: np.ndarray  # (windows,) whether the smoother leaves something of every constant term
    rows: np.ndarray  # (windows,) how many there were
    beta: np.ndarray  # (windows, constant terms, responses)


def _stages(counts: np.ndarray, first: float) -> Iterator[slice]:
    """Runs of windows: those up to ``first`` neighbours, then runs that widen fourfold.

    Each later run starts with the last window of the one before.
    """
    end = max(1, int(np.searchsorted(counts, first, side="right")))
    yield slice(0, end)
    while end < len(counts):
        start, end = end - 1, max(end + 1, int(np.searchsorted(counts, 4.5 * counts[end - 1], side="right")))
        yield slice(start, end)


def _means(problem: LocalDesign, Y: np.ndarray, windows: Windows, rows: np.ndarray, cost: float) -> _Means:
    regression, r, columns = problem.regression, Y.shape[1], np.c_[Y, problem.orthonormal]
    design, fallback = regression.design(columns), problem.global_loo(columns)[regression.places.order[rows]]
    hopeless = np.isnan(fallback[:, 0])

    sites = regression.places.sites
    shared = np.bincount(sites)[sites[rows]] > 1 if len(sites) else np.zeros(len(rows), bool)

    def sums(chunk: slice) -> list[np.ndarray]:
        found = regression.places.recall(windows, rows[chunk])
        resid, leverage = regression.curve(design, windows, regression.observed(design, rows[chunk]), found)
        saturated = leverage > SATURATED
        loo = resid / np.where(saturated, 1, 1 - leverage)[:, :, None]
        if (several := shared[chunk]).any():
            apart = regression.observed(design, rows[chunk][several], apart=True)
            loo[:, several], reach = regression.curve(design, windows, apart)
            saturated[:, several] = ~(reach < 1 / (1 - SATURATED))
        if saturated.any():
            loo = np.nan_to_num(np.where(saturated[:, :, None], fallback[chunk], loo))
        return [resid.mT @ resid, loo.mT @ loo, leverage.sum(axis=1), saturated.sum(axis=1)]

    totals: list = [0.0] * 4
    for part in in_chunks(
        sums, len(rows), cost + 40 * len(windows.sizes), len(windows.sizes) * columns.shape[1]
    ):
        totals = [total + value for total, value in zip(totals, part, strict=True)]
    cross, loo_cross, leverage, saturated = totals
    # Robinson (1988): beta regresses what the smoother leaves of y on what it leaves of C.
    beta = np.linalg.pinv(cross[:, r:, r:], 1e-12, hermitian=True) @ cross[:, r:, :r]
    mix = np.concatenate([np.broadcast_to(np.eye(r), (len(cross), r, r)), -beta], axis=1)
    squares, loo = (np.maximum((mix * (matrix @ mix)).sum(axis=1), 0) for matrix in (cross, loo_cross))
    identified = np.asarray((np.linalg.eigvalsh(cross[:, r:, r:]) > 1e-10).all(axis=1))
    count = len(rows)
    means = (
        squares / count,
        loo / (count - hopeless.sum()),
        leverage[:, None] / count,
        saturated[:, None] / count,
    )
    return _Means(*means, identified, np.full(len(cross), count), beta)


def _staged(problem: LocalDesign, Y: np.ndarray, sizes: np.ndarray, budget: float, first: float) -> _Means:
    """Score the narrow windows on all rows, and wider ones on as many as ``budget`` pairs allow.

    The rows are a spatially balanced sample, and each is fitted exactly. A run's figures are scaled to
    meet the run before it at their shared window, which cancels the luck of the sample.
    """
    places, n = problem.regression.places, problem.n
    windows = problem.rule.windows(sizes, n)
    counts, best, parts = places.counts(windows), np.inf, list[_Means]()
    stages = list(_stages(counts, first))
    with progress.step("Choosing the window", len(stages)) as advance:
        for stage in stages:
            cost, wanted = counts[stage][-1], n
            if parts:
                outclassed = budget < n * n / 4 and (parts[-1].squares[-1] > 1.05 * best).all()
                wanted = max(
                    int(budget / cost / (4 if outclassed else 1)), _LEAST_ROWS, 8 * problem.C.shape[1]
                )
            means = _means(problem, Y, windows.pick(stage), places.spaced(wanted), cost)
            parts.append(_joined(parts[-1], means) if parts else means)
            best = np.minimum(best, parts[-1].loo.min(axis=0))
            advance(1)
    return _Means(*map(np.concatenate, zip(*parts, strict=True)))


def window_curve(problem: LocalDesign, Y: np.ndarray, sizes: np.ndarray, brief: bool = False) -> Curve:
    """The criteria at these sizes for each column of Y. If ``brief``, only what the choice needs."""
    if problem.rule.criterion != "block":
        return _in_sample(problem, Y, sizes)
    if brief and not problem.C.shape[1]:
        return _in_blocks(problem, Y, Curve.unscored(sizes, problem.n, Y.shape[1]))
    return _in_blocks(
        problem, Y, _in_sample(replace(problem, budget=problem.budget / (4 if brief else 1)), Y, sizes)
    )


def _in_blocks(problem: LocalDesign, Y: np.ndarray, curve: Curve) -> Curve:
    """Add each window's error in held-out blocks, with beta as that window estimates it."""
    places, rule, n, r = problem.regression.places, problem.rule, problem.n, Y.shape[1]
    pairs = problem.budget / (4 if places.kernel.power else 12)
    rows = places.order[places.spaced(int(np.clip(pairs / n, 2 * _LEAST_ROWS, n)))]
    mix = np.concatenate([np.broadcast_to(np.eye(r), (len(curve.sizes), r, r)), -curve.beta], axis=1)

    def windows(count: int) -> Windows:
        return rule.windows(rule.among(curve.sizes, count, n), count)

    sums = problem.folds.squared_errors(problem.regression, np.c_[Y, problem.orthonormal], mix, windows, rows)
    return replace(curve, blocks=sums / len(rows), rows=np.minimum(curve.rows, len(rows)))


def _in_sample(problem: LocalDesign, Y: np.ndarray, sizes: np.ndarray) -> Curve:
    places, rule, n = problem.regression.places, problem.rule, problem.n
    budget = max(problem.budget / (1 if rule.sizes else 4), 100 * n)
    budget /= 3 if places.kernel.power == 0 else 1  # the Gaussian has no running sums
    first, steps = max(budget / n, 256, 10 * problem.regression.k), sizes[:0]
    if places.counts(rule.windows(sizes[0], n))[0] > first:  # climb to wide candidates from a narrow window
        ladder = replace(rule, sizes=None).candidates(places, problem.regression.k)
        steps = ladder[(ladder < sizes[0]) & (places.counts(rule.windows(ladder, n)) > first / 2)][::4]
    means = _staged(problem, Y, np.r_[steps, sizes], budget, first)
    squares, loo, leverage, saturated, identified, rows, beta = (values[len(steps) :] for values in means)
    df1 = n * leverage + problem.C.shape[1]
    gcv, aicc = criteria(n * squares, df1, problem)
    usable = saturated[:, 0] <= saturated.min() + _MOST_SATURATED
    usable[: np.argmax(identified)] = False
    return Curve(sizes, gcv, loo, aicc, df1[:, 0], usable, rows, beta)


def residual_squares(problem: LocalDesign, Y: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The exact sums (windows, responses) of squared residuals, for many responses."""
    regression, windows, r = problem.regression, problem.rule.windows(sizes, problem.n), Y.shape[1]
    design, rows = regression.design(np.c_[Y, problem.orthonormal]), np.arange(problem.n)

    def sums(chunk: slice) -> tuple[np.ndarray, np.ndarray]:
        resid = regression.curve(design, windows, regression.observed(design, rows[chunk]))[0]
        return np.einsum("wir,wir->wr", resid, resid), resid[:, :, r:].mT @ resid

    parts = in_chunks(sums, len(rows), regression.places.counts(windows)[-1], len(sizes) * len(design.Y))
    squares, cross = (np.sum(values, axis=0) for values in zip(*parts, strict=True))
    beta = np.linalg.pinv(cross[:, :, r:], 1e-12, hermitian=True) @ cross[:, :, :r]
    return squares[:, :r] - (beta * cross[:, :, :r]).sum(axis=1)


def _joined(before: _Means, run: _Means) -> _Means:
    """The run without its first window, scaled to agree there with the last window before it."""
    squares, loo, leverage = (
        np.divide(old[-1], new[0], out=np.ones_like(new[0]), where=(old[-1] > 0) & (new[0] > 0))
        for old, new in zip(before[:3], run, strict=False)
    )
    if before.saturated[-1, 0] > _MOST_SATURATED:  # too unsteady a window to scale by
        squares = loo = leverage = np.ones(1)
    # A few wild leave-one-out errors at the shared window say nothing about wider ones.
    loo = np.where(np.abs(loo / squares - 1) < 0.005, loo, squares)
    scaled = run._replace(squares=run.squares * squares, loo=run.loo * loo, leverage=run.leverage * leverage)
    return _Means(*(values[1:] for values in scaled))


def steadied(problem: LocalDesign, y: np.ndarray, size: float, curve: Curve) -> tuple[float, Curve]:
    """Widen a window that follows single rows, to the first that predicts blocks as well as the widest.

    Under correlated errors a row's neighbours predict it best, so GCV and leave-one-out both run to the
    narrowest window (Opsomer, Wang and Yang 2001). A window that a fine, true pattern needs is kept: no
    wider one comes near its leave-one-out error.
    """
    row = int(np.searchsorted(curve.sizes, size))
    if curve.df1[row] <= _MOST_SPENT * problem.n:
        return size, curve
    curve = _in_blocks(problem, y[:, None], curve)
    block, cv = curve.block[:, 0], curve.cv[:, 0]
    steady = curve.usable & (curve.sizes >= size) & (block <= block[-1]) & (cv <= _MOST_LOSS * cv[row])
    return (curve.sizes[steady.argmax()].item() if steady.any() else size), curve


def _refined(problem: LocalDesign, Y: np.ndarray, curve: Curve, between: np.ndarray) -> Curve:
    """The curve with these further sizes. Between usable ones, they need no pass over the wide windows."""
    sizes, wider = np.r_[curve.sizes, between], np.searchsorted(curve.sizes, between)
    if not curve.usable[np.r_[wider - 1, wider]].all():
        return window_curve(problem, Y, np.sort(sizes))
    n, windows = problem.n, problem.rule.windows(between, problem.n)
    means = _means(problem, Y, windows, np.arange(n), problem.regression.places.counts(windows)[-1])
    df1 = n * means.leverage + problem.C.shape[1]
    gcv, aicc = criteria(n * means.squares, df1, problem)
    more = between, gcv, means.loo, aicc, df1[:, 0], np.ones(len(between), bool), means.rows, means.beta
    known = curve.sizes, curve.gcv, curve.cv, curve.aicc, curve.df1, curve.usable, curve.rows, curve.beta
    return Curve(*(np.concatenate(pair)[np.argsort(sizes)] for pair in zip(known, more, strict=True)))


def choose(
    problem: LocalDesign, y: np.ndarray, *, refine: bool = False, brief: bool = False
) -> tuple[float, Curve | None]:
    """The window for y, and the curve if there was a choice.

    With ``refine``, a search of neighbours on every row then tries the counts next to the best one.
    """
    rule, sizes = problem.rule, problem.candidates()
    if rule.fixed:
        return sizes[0].item(), None
    curve = window_curve(problem, y[:, None], sizes, brief)
    refine = refine and rule.criterion != "block"
    best = curve.best(rule.criterion)[0]
    if refine and rule.unit == "neighbors" and rule.sizes is None and curve.rows.min() == problem.n:
        near = sizes[max(best - 1, 0) : best + 2]
        between = np.setdiff1d(np.linspace(near[0], near[-1], 60).round().astype(int), sizes)
        if len(between):
            curve = _refined(problem, y[:, None], curve, between)
            best = curve.best(rule.criterion)[0]
    size = curve.sizes[best].item()
    return int(size) if rule.unit == "neighbors" and size < np.inf else size, curve
