"""One cell of a simulation: draw y from a process, test it, and apply each strategy and estimator."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from geospec.errors import check_choice
from geospec.experiments.process import Process
from geospec.experiments.regressors import Stage
from geospec.experiments.runner import Draws
from geospec.specification import candidates as ask
from geospec.specification.candidates import OLS, SAR, SEM, Candidate, Lag
from geospec.specification.paths import Plan, Trial, outcomes
from geospec.specification.statistics import Evidence, Setting

MODELS = ("ols", "slx", "sar", "sem", "sdm", "sdem")
FAILED = -1
TESTS = (
    ask.moran(),
    ask.LM_ERROR,
    ask.LM_LAG,
    ask.ROBUST_ERROR,
    ask.ROBUST_LAG,
    ask.LM_DURBIN,
    ask.ROBUST_WX,
)


@dataclass(frozen=True)
class Always:
    """The rule of an estimator that tests nothing."""

    model: Candidate

    def __call__(self, trial: Trial) -> Candidate:
        return self.model


def fixed_plans(setting: Setting, estimators: Sequence[str]) -> list[Plan]:
    """Plans that always fit one model."""
    models = [replace(model, lags=lags) for model in (OLS, SAR, SEM) for lags in ((), setting.lags)]
    by_name = {model.name: model for model in models}
    names = dict.fromkeys(check_choice("estimators", name, by_name) for name in estimators)
    return [Plan(name, Always(by_name[name]), np.nan, ()) for name in names]


@dataclass(frozen=True, eq=False)
class Study:
    stage: Stage
    process: Process
    plans: tuple[Plan, ...]

    @property
    def n(self) -> int:
        return self.stage.n

    def parameters(self, setting: Setting) -> list[str]:
        """Every parameter that the process has or that a plan could estimate."""
        orders = tuple(sorted({1, *(order for plan in self.plans for order in plan.orders)}))
        lags = [Lag(order, term) for order in orders for term in setting.terms]
        return setting.names(Candidate((*lags, *self.process.model(setting).lags), orders, orders))

    def replicate(self, rng: np.random.Generator, count: int) -> Draws:
        """A row a replication, then a column a test or plan. ``failures`` has a row for each failure."""
        setting = self.stage.setting()
        evidence = Evidence(setting, self.process.draw(setting, rng, count))
        position = {name: column for column, name in enumerate(self.parameters(setting))}
        shape = (count, len(self.plans))
        chosen, found = np.full(shape, FAILED, np.int8), np.zeros(shape, bool)
        values, failures = np.zeros((*shape, len(position))), []
        for column, plan in enumerate(self.plans):
            for rows, model, estimates, failure in outcomes(evidence, plan):
                if model is None:
                    values[rows, column] = np.nan
                    failures += [(plan.name, failure)] * len(rows)
                    continue
                chosen[rows, column] = MODELS.index(model.name)
                found[rows, column] = self.process.is_found(model, setting)
                values[rows[:, None], column, [position[name] for name in setting.names(model)]] = estimates
        return {
            "pvalues": np.column_stack([evidence.answer(test, np.arange(count))[2] for test in TESTS]),
            "chosen": chosen,
            "found": found,
            "values": values,
            "failures": np.array(failures, dtype=str).reshape(-1, 2),
        }
