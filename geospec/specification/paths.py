"""Runs a strategy, written as plain ``if`` and ``else``, on one sample or on many replications at once.

A path starts with all replications. At each decision it follows those that agree with its first one
and sets the others aside for a later path. A strategy therefore runs once for each path that is taken,
not once for each replication, and every statistic is computed for a whole group.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from geospec.specification.candidates import Candidate, Hypothesis, Lag
from geospec.specification.statistics import Statistics


@dataclass(frozen=True)
class Plan:
    """A strategy and its settings. ``terms`` and ``orders`` say which lags it may add."""

    name: str
    rule: Callable[["SearchPath"], Candidate]
    level: float
    terms: tuple[str, ...]
    orders: tuple[int, ...] = (1,)

    @property
    def lags(self) -> list[Lag]:
        return [Lag(order, term) for order in self.orders for term in self.terms]


@dataclass
class Step:
    """One test and what was made of it. ``level`` is NaN where two tests were only compared."""

    statistic: float
    df: float
    pvalue: float
    level: float
    outcome: Literal["", "the stronger", "added"] = ""

    @property
    def verdict(self) -> str:
        if np.isnan(self.level):
            return "compared"
        return "significant" if self.pvalue < self.level else "not significant"


class Undecided(Exception):
    """A test that the strategy needs has no value."""


class SearchPath:
    """One path through a strategy. ``steps`` are those of the first of ``rows``."""

    def __init__(self, statistics: Statistics, plan: Plan, rows: np.ndarray) -> None:
        self.statistics, self.plan, self.rows = statistics, plan, rows
        self.set_aside: list[np.ndarray] = []
        self.steps: dict[Hypothesis, Step] = {}
        self.skipped: list[str] = []
        self.warnings: list[str] = []
        self.model: Candidate | None = None
        self.failure = ""

    def rejects(self, hypothesis: Hypothesis, level: float | None = None) -> bool:
        """Is the test significant? The level is by default the plan's."""
        level = level or self.plan.level
        _, pvalues = self._test([hypothesis], level)
        return bool(self._follow(pvalues[0] < level))

    def stronger(self, first: Hypothesis, second: Hypothesis) -> bool:
        """Is the first test more significant than the second?"""
        hypotheses = [second, first]
        winner = self._follow(_most_significant(*self._test(hypotheses, np.nan)))
        self.steps[hypotheses[winner]].outcome = "the stronger"
        return winner == 1

    def best(self, hypotheses: Sequence[Hypothesis]) -> Candidate | None:
        """The alternative of the most significant test, if any is significant."""
        identified = self.statistics.setting.identified
        usable = [one for one in hypotheses if one.alternative and identified(one.alternative)]
        self.skipped += [hypothesis.addition for hypothesis in hypotheses if hypothesis not in usable]
        if not usable:
            return None
        statistics, pvalues = self._test(usable, self.plan.level)
        significant = pvalues.min(axis=0) < self.plan.level
        winner = self._follow(np.where(significant, _most_significant(statistics, pvalues), -1))
        if winner < 0:
            return None
        self.steps[usable[winner]].outcome = "added"
        return usable[winner].alternative

    def _follow(self, choices: np.ndarray) -> int:
        """Go on with the replications that chose as the first did."""
        for other in np.unique(choices[choices != choices[0]]):
            self.set_aside.append(self.rows[choices == other])
        self.rows = self.rows[choices == choices[0]]
        return int(choices[0])

    def _test(self, hypotheses: Sequence[Hypothesis], level: float) -> tuple[np.ndarray, np.ndarray]:
        """Statistics and p-values, a row a hypothesis. Each new hypothesis becomes a step."""
        tests = np.array([self.statistics.test(hypothesis, self.rows) for hypothesis in hypotheses])
        undefined = np.isnan(tests[:, 2])
        first_undefined = np.where(undefined.any(axis=0), undefined.argmax(axis=0), -1)
        if (position := self._follow(first_undefined)) >= 0:
            raise Undecided(f"the {hypotheses[position].name} test has no value")
        tests = tests[:, :, first_undefined < 0]
        for hypothesis, (statistic, df, pvalue) in zip(hypotheses, tests[:, :, 0].tolist(), strict=True):
            self.steps.setdefault(hypothesis, Step(statistic, df, pvalue, level))
        return tests[:, 0], tests[:, 2]


def _most_significant(statistics: np.ndarray, pvalues: np.ndarray) -> np.ndarray:
    """The statistic decides among p-values that underflow. A tie within rounding goes to the first."""
    contenders = np.where(pvalues <= pvalues.min(axis=0) * (1 + 1e-7), statistics, -np.inf)
    highest = contenders.max(axis=0)
    return np.argmax(contenders >= highest - 1e-9 * np.abs(highest), axis=0)


def search_paths(statistics: Statistics, plan: Plan) -> Iterator[SearchPath]:
    """Every path that the replications take. Each replication is in exactly one path's ``rows``."""
    waiting = [np.arange(statistics.size)]
    while waiting:
        path = SearchPath(statistics, plan, waiting.pop())
        try:
            path.model = plan.rule(path)
        except Undecided as reason:
            path.failure = str(reason)
        waiting += path.set_aside
        yield path


class Outcome(NamedTuple):
    """Replications that ended in one model, with their estimates, or that failed for one reason."""

    rows: np.ndarray
    model: Candidate | None
    values: np.ndarray | None = None
    failure: str = ""


def outcomes(statistics: Statistics, plan: Plan) -> Iterator[Outcome]:
    """Search and fit. Each replication is in exactly one outcome's ``rows``."""
    for path in search_paths(statistics, plan):
        if path.model is None:
            yield Outcome(path.rows, None, failure=path.failure)
            continue
        values = statistics.estimates(path.model, path.rows).values
        fitted = np.isfinite(values).all(axis=1)
        if fitted.any():
            yield Outcome(path.rows[fitted], path.model, values[fitted])
        if not fitted.all():
            yield Outcome(path.rows[~fitted], None, failure=f"the {path.model.name} model cannot be fitted")
