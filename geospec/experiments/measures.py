"""From replications to rates and errors, each with its Monte Carlo error."""

from collections import Counter

import numpy as np
import pandas as pd

from geospec.experiments.runner import Draws
from geospec.experiments.study import FAILED, MODELS, FixedModel, Study
from geospec.specification.candidates import RESIDUAL_TESTS, Lag
from geospec.specification.statistics import Setting

SLOPES, LAGGED_SLOPES = "(slopes)", "(lagged slopes)"
MEASURES = ("bias", "mae", "mse", "mape")


def average(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean over replications, which run along the first axis, and its standard error. NaN is skipped.

    >>> [float(part) for part in average(np.array([1.0, 3.0, np.nan]))]
    [2.0, 1.0]
    """
    values = np.asarray(values, dtype=float)
    count = np.isfinite(values).sum(axis=0)
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = np.nansum(values, axis=0) / count
        return mean, np.sqrt(np.nansum((values - mean) ** 2, axis=0) / (count * (count - 1)))


def rejections(draws: Draws, alpha: float | np.ndarray) -> pd.DataFrame:
    undefined = np.isnan(draws["pvalues"])
    rate, error = average(np.where(undefined, np.nan, draws["pvalues"] < alpha))
    names = [test.name for test in RESIDUAL_TESTS]
    return pd.DataFrame({"test": names, "rate": rate, "mc_error": error, "failed": undefined.sum(axis=0)})


def recovery(study: Study, draws: Draws) -> pd.DataFrame:
    """A replication that failed did not find the true model."""
    (share, error), failed = average(draws["found"]), (draws["chosen"] == FAILED).sum(axis=0)
    names = [plan.name for plan in study.plans]
    frame = pd.DataFrame({"strategy": names, "probability": share, "mc_error": error, "failed": failed})
    return frame[[not isinstance(plan.rule, FixedModel) for plan in study.plans]]


def choices(study: Study, draws: Draws) -> pd.DataFrame:
    rows = [
        (plan.name, "failed" if code == FAILED else MODELS[code], *map(float, average(chosen == code)))
        for plan, chosen in zip(study.plans, draws["chosen"].T, strict=True)
        if not isinstance(plan.rule, FixedModel)
        for code in np.unique(chosen)
    ]
    return pd.DataFrame(rows, columns=["strategy", "selected", "share", "mc_error"])


def failures(draws: Draws) -> pd.DataFrame:
    counts = Counter(map(tuple, draws["failures"].tolist()))
    return pd.DataFrame(
        [(*key, count) for key, count in counts.items()], columns=["procedure", "cause", "count"]
    )


def accuracy(study: Study, setting: Setting, draws: Draws) -> pd.DataFrame:
    """Florax and Folmer (1992), equation 23, for each parameter and averaged over the slopes."""
    names, known = study.parameters(setting), study.process.truth(setting)
    truth = np.array([known.get(name, 0.0) for name in names])
    error = draws["values"] - truth
    slopes = list(range(setting.sample.has_intercept, setting.sample.k))
    lagged = [names.index(Lag(1, setting.sample.names[column]).name) for column in slopes]
    groups = {SLOPES: slopes, LAGGED_SLOPES: lagged} if slopes else {}
    members = list(groups.values())
    procedures, parameters = [plan.name for plan in study.plans], [*names, *groups]
    columns = {
        "procedure": np.repeat(procedures, len(parameters)),
        "parameter": np.tile(parameters, len(procedures)),
        "truth": np.tile([*truth, *(truth[group].mean() for group in members)], len(procedures)),
    }
    losses = error, np.abs(error), error**2, np.abs(error / np.where(truth != 0, truth, np.nan))
    for measure, loss in zip(MEASURES, losses, strict=True):
        mean, mc_error = average(np.dstack([loss, *(loss[..., group].mean(axis=2) for group in members)]))
        columns |= {measure: mean.ravel(), f"{measure}_mc_error": mc_error.ravel()}
    columns["failed"] = np.repeat((draws["chosen"] == FAILED).sum(axis=0), len(parameters))
    return pd.DataFrame(columns)
