"""Runs a strategy, written as plain ``if`` and ``else``, on one sample or on many replications at once.

A trial starts with all replications. At each decision it follows those that agree with its first one
and sets the others aside for a later trial. A strategy therefore runs once for each path that is taken,
not once for each replication, and every statistic is computed for a whole group.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from geospec.specification.candidates import Candidate, Lag, Question
from geospec.specification.statistics import Evidence


@dataclass(frozen=True)
class Plan:
    """A strategy and its settings. ``terms`` and ``orders`` say which lags it may add."""

    name: str
    rule: Callable[["Trial"], Candidate]
    level: float
    terms: tuple[str, ...]
    orders: tuple[int, ...] = (1,)

    @property
    def lags(self) -> list[Lag]:
        return [Lag(order, term) for order in self.orders for term in self.terms]


@dataclass(frozen=True)
class Step:
    """One test and what was made of it. ``level`` is NaN where two tests were only compared."""

    question: Question
    statistic: float
    df: float
    pvalue: float
    level: float
    decision: str


class Undecided(Exception):
    """A test that the strategy needs has no value."""


class Trial:
    """One path through a strategy. ``steps`` are those of the first of ``rows``."""

    def __init__(self, evidence: Evidence, plan: Plan, rows: np.ndarray) -> None:
        self.evidence, self.plan, self.rows = evidence, plan, rows
        self.set_aside: list[np.ndarray] = []
        self.steps: list[Step] = []
        self.passed_over: list[Question] = []
        self.doubts: list[str] = []
        self.model: Candidate | None = None
        self.failure = ""

    def rejects(self, question: Question) -> bool:
        """Is the test significant at the plan's level?"""
        _, pvalues = self._ask([question], self.plan.level)
        return bool(self._follow(pvalues[0] < self.plan.level))

    def stronger(self, first: Question, second: Question) -> bool:
        """Is the first test more significant than the second?"""
        questions = [second, first]
        winner = self._follow(_most_significant(*self._ask(questions, np.nan)))
        self._mark(questions[winner], "the stronger")
        return winner == 1

    def best(self, questions: Sequence[Question]) -> Candidate | None:
        """The alternative of the most significant test, if any is significant."""
        usable = [q for q in questions if q.alternative and self.evidence.setting.identified(q.alternative)]
        self.passed_over += [question for question in questions if question not in usable]
        if not usable:
            return None
        statistics, pvalues = self._ask(usable, self.plan.level)
        significant = pvalues.min(axis=0) < self.plan.level
        winner = self._follow(np.where(significant, _most_significant(statistics, pvalues), -1))
        if winner < 0:
            return None
        self._mark(usable[winner], "added")
        return usable[winner].alternative

    def _follow(self, choices: np.ndarray) -> int:
        """Go on with the replications that chose as the first did."""
        for other in np.unique(choices[choices != choices[0]]):
            self.set_aside.append(self.rows[choices == other])
        self.rows = self.rows[choices == choices[0]]
        return int(choices[0])

    def _ask(self, questions: Sequence[Question], level: float) -> tuple[np.ndarray, np.ndarray]:
        """Statistics and p-values, a row a question. Each new question becomes a step."""
        answers = np.array([self.evidence.answer(question, self.rows) for question in questions])
        undefined = np.isnan(answers[:, 2])
        culprits = np.where(undefined.any(axis=0), undefined.argmax(axis=0), -1)
        if (culprit := self._follow(culprits)) >= 0:
            raise Undecided(f"the {questions[culprit].name} test has no value")
        answers = answers[:, :, culprits < 0]
        for question, (statistic, df, pvalue) in zip(questions, answers[:, :, 0].tolist(), strict=True):
            if all(step.question != question for step in self.steps):
                verdict = "significant" if pvalue < level else "not significant"
                decision = "compared" if np.isnan(level) else verdict
                self.steps.append(Step(question, statistic, df, pvalue, level, decision))
        return answers[:, 0], answers[:, 2]

    def _mark(self, question: Question, outcome: str) -> None:
        self.steps = [
            replace(step, decision=f"{step.decision}, {outcome}") if step.question == question else step
            for step in self.steps
        ]


def _most_significant(statistics: np.ndarray, pvalues: np.ndarray) -> np.ndarray:
    """The statistic decides among p-values that underflow. A tie within rounding goes to the first."""
    contenders = np.where(pvalues <= pvalues.min(axis=0) * (1 + 1e-7), statistics, -np.inf)
    highest = contenders.max(axis=0)
    return np.argmax(contenders >= highest - 1e-9 * np.abs(highest), axis=0)


def trials(evidence: Evidence, plan: Plan) -> Iterator[Trial]:
    """Every path that the replications take. Each replication is in exactly one trial's ``rows``."""
    waiting = [np.arange(evidence.size)]
    while waiting:
        trial = Trial(evidence, plan, waiting.pop())
        try:
            trial.model = plan.rule(trial)
        except Undecided as reason:
            trial.failure = str(reason)
        waiting += trial.set_aside
        yield trial


class Outcome(NamedTuple):
    """Replications that ended in one model, with their estimates, or that failed for one reason."""

    rows: np.ndarray
    model: Candidate | None
    values: np.ndarray | None = None
    failure: str = ""


def outcomes(evidence: Evidence, plan: Plan) -> Iterator[Outcome]:
    """Search and fit. Each replication is in exactly one outcome's ``rows``."""
    for trial in trials(evidence, plan):
        if trial.model is None:
            yield Outcome(trial.rows, None, failure=trial.failure)
            continue
        values = evidence.estimates(trial.model, trial.rows).values
        fitted = np.isfinite(values).all(axis=1)
        if fitted.any():
            yield Outcome(trial.rows[fitted], trial.model, values[fitted])
        if not fitted.all():
            yield Outcome(trial.rows[~fitted], None, failure=f"the {trial.model.name} model cannot be fitted")
