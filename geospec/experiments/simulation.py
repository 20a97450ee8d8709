"""The results of a simulation, as tidy frames, a summary and plots."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from geospec.display.output import Writer, write_csv, write_folder
from geospec.display.tables import Summarized, Summary, summarize
from geospec.errors import GeospecError, check_choice, counted, keyword, warn
from geospec.experiments import measures
from geospec.experiments.dgp import DGP
from geospec.experiments.measures import SLOPES
from geospec.experiments.regressors import Regressors, release
from geospec.experiments.runner import Draws, Runner
from geospec.experiments.study import Study
from geospec.specification.candidates import OLS
from geospec.specification.paths import Plan
from geospec.specification.statistics import Setting

Plotted = Literal["recovery", "rejections", "bias", "mae", "mse", "mape"]
MOST_VALUES = 250_000_000
_SETTINGS = ("rho", "lambda", "theta", "car", "drift")
_FRAMES = ("recovery", "choices", "rejections", "accuracy", "failures")
_PLOTS: tuple[Plotted, ...] = ("recovery", "rejections", "bias", "mse")
FILES = (*(f"{name}.csv" for name in _FRAMES), *(f"{name}.png" for name in _PLOTS))


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Summarized):
    """What tests, strategies and estimators did on simulated data.

    :func:`geospec.simulate` and :func:`geospec.reliability` make it. Every rate and loss has a Monte Carlo
    error beside it. Each frame starts with the ``case``, its ``true_model`` and its parameters.

    Attributes
    ----------
    recovery : DataFrame
        For each strategy, the ``probability`` of ending in the true model with exactly its lags.
    choices : DataFrame
        For each strategy, the ``share`` of replications in which it ``selected`` each model.
    rejections : DataFrame
        For each test of the least-squares residuals, its ``rate`` of rejection.
    accuracy : DataFrame
        For each strategy or estimator and each parameter: ``bias``, ``mae``, ``mse`` and ``mape`` (a share
        of the truth). A parameter counts as 0 where the model leaves it out. ``"(slopes)"`` is the average.
    failures : DataFrame
        The ``count`` of failed replications by ``cause``. The other frames count them under ``failed``.
    warnings : tuple of str
        Every warning about the data, the weights and failed replications.

    Examples
    --------
    >>> import geospec as gs
    >>> run = gs.simulate(lattice=10, rho=0.6, strategies="classic", replications=200)
    >>> run.rejections.set_index("test").loc["lm_lag", "rate"].item()
    1.0
    """

    recovery: pd.DataFrame
    choices: pd.DataFrame
    rejections: pd.DataFrame
    accuracy: pd.DataFrame
    failures: pd.DataFrame
    warnings: tuple[str, ...]
    _facts: dict[str, object]
    _slopes: list[str]

    def summary(self) -> Summary:
        """The main figures of each case."""
        slopes = self.accuracy[self.accuracy["parameter"] == SLOPES]
        ols = self.accuracy[
            self.accuracy["procedure"].eq("ols") & self.accuracy["parameter"].isin(self._slopes)
        ]
        tables = {
            "Probability of finding the true model": _wide(self.recovery, "strategy", "probability"),
            "Rejection rates": _wide(self.rejections, "test", "rate"),
            "Bias of least squares": _wide(ols, "parameter", "bias"),
            "Mean squared error of the slopes": _wide(slopes, "procedure", "mse"),
        }
        largest = pd.concat([self.rejections, self.recovery.reindex(columns=["mc_error"])])["mc_error"].max()
        notes = [
            f"The Monte Carlo error of a probability or rate is at most {largest:.3f}.",
            "A strategy scores 0 where the true model is not one that it can choose.",
        ]
        shown = {caption: table for caption, table in tables.items() if not table.empty}
        return summarize("Simulation", self._facts, shown, notes, self.warnings)

    def plot(self, what: Plotted = "recovery", *, parameter: str | None = None, ax: Any = None) -> Any:
        """Draw one measure against the cases. Bars span two Monte Carlo errors each way.

        Parameters
        ----------
        what : {"recovery", "rejections", "bias", "mae", "mse", "mape"}, default "recovery"
            The chance of finding the true model, the rejection rates, or an error of the estimates.
        parameter : str, optional
            The parameter whose error is drawn: by default the average over the slopes.
        ax : matplotlib Axes, optional
            Where to draw.
        """
        from geospec.display import plots
        from geospec.experiments.curves import curves

        check_choice("what", what, get_args(Plotted))
        if what == "recovery":
            frame, by, y, error = self.recovery, "strategy", "probability", "mc_error"
            label = "Probability of finding the true model"
        elif what == "rejections":
            frame, by, y, error, label = self.rejections, "test", "rate", "mc_error", "Rejection rate"
        else:
            known = list(self.accuracy["parameter"].unique())
            default = SLOPES if SLOPES in known else known[0]
            parameter = check_choice("parameter", parameter or default, known)
            frame = self.accuracy[self.accuracy["parameter"] == parameter]
            name = "Bias" if what == "bias" else what.upper()
            by, y, error, label = "procedure", what, f"{what}_mc_error", f"{name} of {parameter.strip('()')}"
        if frame.empty:
            raise GeospecError(
                f"No strategy was simulated, so there is no recovery to draw. Give {keyword('strategies')}."
            ).coded("option-needed", option="strategies")
        varied = [name for name in _SETTINGS if frame[name].nunique(dropna=False) > 1]
        x = varied[0] if len(varied) == 1 and frame[varied[0]].notna().all() else "case"
        ax = plots.new_axes(ax, (7.6, 4.4), x="" if x == "case" else x, y=label)
        return curves(ax, frame, x, y, error, by)

    def save(self, directory: str | Path) -> Path:
        """Write the frames as CSV, the plots, and ``results.json``."""
        return save(self, directory, {})


def save(
    found: Simulation, directory: str | Path, origin: Mapping[str, Any], protect: Iterable[Path] = ()
) -> Path:
    """``origin`` is what results.json says of the command. The files in ``protect`` are never replaced."""
    from geospec.display import plots

    files: dict[str, Writer] = {
        f"{name}.csv": partial(write_csv, getattr(found, name), index=False) for name in _FRAMES
    }
    files |= {f"{what}.png": plots.writer(found.plot, what) for what in _PLOTS[found.recovery.empty :]}
    record = {"kind": "simulate", **origin, "design": found._facts, "warnings": found.warnings}
    return write_folder(directory, files, record, protect)


def _wide(frame: pd.DataFrame, columns: str, values: str) -> pd.DataFrame:
    table = frame.pivot(index="case", columns=columns, values=values).rename_axis(columns=None)
    return table.reindex(index=frame["case"].unique(), columns=frame[columns].unique())


def run_studies(
    setting: Setting, processes: Sequence[DGP], plans: Sequence[Plan], runner: Runner
) -> list[tuple[Study, Draws]]:
    """Apply every plan to the replications of every process."""
    regressors = Regressors.of(setting.sample, [1, *(order for plan in plans for order in plan.orders)])
    studies = [Study(regressors, process, tuple(plans)) for process in processes]
    values = runner.replications * len(studies) * len(plans) * len(studies[0].parameters(setting))
    if values > MOST_VALUES:
        raise GeospecError(
            f"This simulation would hold {values:,} estimates, and the limit is {MOST_VALUES:,}. "
            "Ask for fewer replications, cases or strategies at a time."
        ).coded("simulation-too-large", values=values, limit=MOST_VALUES)
    for process in processes:
        process.check(setting.sample.weights)
    try:
        return list(zip(studies, runner.run(studies), strict=True))
    finally:
        release()


def tabulate(
    setting: Setting,
    runs: Sequence[tuple[Study, Draws]],
    alpha: float | np.ndarray = 0.05,
    facts: dict[str, object] | None = None,
) -> Simulation:
    """Reduce the replications to tidy frames."""
    cases = pd.DataFrame([_case(study.process, setting) for study, _ in runs])
    if not cases["case"].is_unique:  # they differ beyond the digits shown
        cases["case"] = [f"{case} ({number})" for number, case in enumerate(cases["case"], 1)]

    def stacked(frames: Iterable[pd.DataFrame]) -> pd.DataFrame:
        parts = list(frames)
        labels = cases.iloc[np.repeat(cases.index, list(map(len, parts)))].reset_index(drop=True)
        return labels.join(pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True))

    failures = stacked(measures.failures(draws) for _, draws in runs)
    messages = [
        warn(
            f"{procedure} failed in {counted(int(count), 'replication')}, because {cause}.",
            "failed-replications",
            procedure=procedure,
            count=int(count),
        )
        for (procedure, cause), count in failures.groupby(["procedure", "cause"])["count"].sum().items()
    ]
    return Simulation(
        recovery=stacked(measures.recovery(study, draws) for study, draws in runs),
        choices=stacked(measures.choices(study, draws) for study, draws in runs),
        rejections=stacked(measures.rejections(draws, alpha) for _, draws in runs),
        accuracy=stacked(measures.accuracy(study, setting, draws) for study, draws in runs),
        failures=failures,
        warnings=(*setting.sample.warnings, *messages),
        _facts=facts or {},
        _slopes=setting.names(OLS)[setting.sample.has_intercept :],
    )


def _case(process: DGP, setting: Setting) -> dict[str, Any]:
    """What tells one process from the others. ``theta`` is NaN if it differs between the slopes."""
    thetas = np.unique(process.theta[int(setting.sample.has_intercept) :]).tolist() or [0.0]
    theta = thetas[0] if len(thetas) == 1 else np.nan
    values = dict(zip(_SETTINGS, (process.rho, process.lam, theta, process.car, process.drift), strict=True))
    shown = [f"{name}={value:.4g}" for name, value in values.items() if value and not np.isnan(value)]
    name = process.name(setting)
    return {"case": " ".join([name, *shown]), "true_model": name, **values}
