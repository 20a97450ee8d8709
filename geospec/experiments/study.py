"""One cell of a simulation: draw y from a process, test it, and apply each strategy and estimator."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, get_args

import numpy as np

from geospec.errors import check_choice
from geospec.experiments.dgp import DGP
from geospec.experiments.regressors import Regressors
from geospec.experiments.runner import Draws
from geospec.specification.candidates import OLS, RESIDUAL_TESTS, SAR, SEM, Candidate, Lag
from geospec.specification.paths import Plan, SearchPath, outcomes
from geospec.specification.statistics import Setting, Statistics

ModelName = Literal["ols", "slx", "sar", "sem", "sdm", "sdem"]
MODELS = get_args(ModelName)
FAILED = -1


@dataclass(frozen=True)
class FixedModel:
    """The rule of an estimator that tests nothing."""

    model: Candidate

    def __call__(self, path: SearchPath) -> Candidate:
        return self.model


def fixed_plans(setting: Setting, estimators: Sequence[str]) -> list[Plan]:
    """Plans that always fit one model."""
    models = [replace(model, lags=lags) for model in (OLS, SAR, SEM) for lags in ((), setting.lags)]
    by_name = {model.name: model for model in models}
    names = dict.fromkeys(check_choice("estimators", name, by_name) for name in estimators)
    return [Plan(name, FixedModel(by_name[name]), np.nan, ()) for name in names]


@dataclass(frozen=True, eq=False)
class Study:
    regressors: Regressors
    process: DGP
    plans: tuple[Plan, ...]

    def parameters(self, setting: Setting) -> list[str]:
        """Every parameter that the process has or that a plan could estimate."""
        orders = tuple(sorted({1, *(order for plan in self.plans for order in plan.orders)}))
        lags = [Lag(order, term) for order in orders for term in setting.terms]
        names = setting.names(Candidate((*lags, *self.process.model(setting).lags), orders, orders))
        islands = (name for order in orders for name in setting.names(Candidate(y_orders=(order,))))
        return list(dict.fromkeys([*names, *islands]))

    def replicate(self, rng: np.random.Generator, count: int) -> Draws:
        """A row a replication, then a column a test or plan. ``failures`` has a row for each failure."""
        setting = self.regressors.setting()
        statistics = Statistics(setting, self.process.draw(setting, rng, count))
        position = {name: column for column, name in enumerate(self.parameters(setting))}
        shape = (count, len(self.plans))
        chosen, found = np.full(shape, FAILED, np.int8), np.zeros(shape, bool)
        values, failures = np.zeros((*shape, len(position))), []
        for column, plan in enumerate(self.plans):
            for rows, model, estimates, failure in outcomes(statistics, plan):
                if model is None:
                    values[rows, column] = np.nan
                    failures += [(plan.name, failure)] * len(rows)
                    continue
                chosen[rows, column] = MODELS.index(model.name)
                found[rows, column] = self.process.is_found(model, setting)
                values[rows[:, None], column, [position[name] for name in setting.names(model)]] = estimates
        return {
            "pvalues": np.column_stack(
                [statistics.test(test, np.arange(count))[2] for test in RESIDUAL_TESTS]
            ),
            "chosen": chosen,
            "found": found,
            "values": values,
            "failures": np.array(failures, dtype=str).reshape(-1, 2),
        }
