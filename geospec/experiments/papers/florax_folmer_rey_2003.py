"""Florax, Folmer and Rey (2003): four strategies on rook lattices, against error and lag processes."""

import itertools
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from geospec.experiments import design
from geospec.experiments.measures import SLOPES
from geospec.experiments.reproduction import KEYS, Entry, PaperResults, draws_of_x, over_draws
from geospec.experiments.runner import Runner
from geospec.experiments.simulation import Simulation, run_studies, tabulate
from geospec.experiments.study import FAILED
from geospec.specification import candidates
from geospec.specification.paths import Plan, SearchPath
from geospec.specification.search import make_plans
from geospec.specification.statistics import Setting

REPLICATIONS, FIGURES = 1000, 3
SIDES = (5, 7, 10, 14, 20)
STRENGTHS = np.arange(10) / 10
STRATEGIES = ("hendry", "classic", "robust", "hybrid")
LEVEL = 0.025
# Two slips that would make Hendry's second test stricter, and the critical value that each gives it.
SLIPS = {
    "Hendry with the last LR halved": 2 * stats.chi2.isf(LEVEL, 1),
    "Hendry with 4 df in the last LR": stats.chi2.isf(LEVEL, 4),
}


def _stricter_hendry(path: SearchPath, critical: float) -> candidates.Candidate:
    lag = path.rejects(candidates.common_factor(path.statistics.setting.durbin))
    model, test = (candidates.SAR, candidates.LR_RHO) if lag else (candidates.SEM, candidates.LR_LAMBDA)
    return model if path.rejects(test, stats.chi2.sf(critical, 1)) else candidates.OLS


def run(runner: Runner) -> PaperResults:
    frames: list[pd.DataFrame] = []
    differing = total = failed = 0
    draws = draws_of_x(runner)
    slips = [
        Plan(name, partial(_stricter_hendry, critical=value), LEVEL, ()) for name, value in SLIPS.items()
    ]
    for side, draw in itertools.product(SIDES, draws):
        setting = Setting(design.simulated_sample(None, None, "rook", side, draw.seed))
        errors, lags = (design.grid(setting.sample, 1, 2, **{name: STRENGTHS}) for name in ("lam", "rho"))
        runs = run_studies(setting, errors + lags, make_plans(setting, STRATEGIES) + slips, draw)
        chosen = np.concatenate([replications["chosen"][:, : len(STRATEGIES)] for _, replications in runs])
        classic, hybrid = (chosen[:, STRATEGIES.index(name)] for name in ("classic", "hybrid"))
        differing += int((classic != hybrid).sum())
        total, failed = total + len(chosen), failed + int((chosen == FAILED).sum())
        frames += _tables(tabulate(setting, runs[: len(errors)]), side**2, 1, "lambda")
        frames += _tables(tabulate(setting, runs[len(errors) :]), side**2, 2, "rho")
    every = over_draws(frames)
    cells = every[every["column"].isin(["Hendry", "Classic", "Robust"])]
    altered = {
        name: [Entry(c.table, c.row, "Hendry", c.mean, c.sem) for c in rows.itertuples()]
        for name, rows in every[every["column"].isin(SLIPS) & (every["table"] <= 2)].groupby(
            "column", sort=False
        )
    }
    entries = [Entry(c.table, c.row, c.column, c.mean, c.sem) for c in cells.itertuples()]
    notes = [
        f"Hybrid and Classic differ in {differing:,} of {total:,} replications.",
        f"The paper's X is not published, so the replications are shared among {len(draws)} draws of it. The "
        "Monte Carlo errors include the variation between draws, and spread.csv gives its range.",
        "At N = 25 the results depend strongly on X, and are the farthest from the published ones.",
        "Hendry follows the printed steps, with likelihood ratio tests at 0.025. The published Hendry "
        "columns do not follow from those steps: they reject less often, with or without dependence.",
        "A stricter last test, of rho or lambda, would explain most of that. The sensitivity runs halve its "
        "likelihood ratio, or give it 4 degrees of freedom. They are the best of seven readings that were "
        "tried against the published figures, and so only likely causes. They do not mend Table 2 at N = 25.",
    ]
    labels = [
        "Probability of finding the true model",
        "MSE × 100 of lambda or rho",
        "MSE × 100 of the slopes",
    ]
    figures = [partial(_figure, cells, 2 * i + 1, label) for i, label in enumerate(labels)]
    spread = {"spread.csv": cells[[*KEYS, "min", "mean", "max"]]}
    return PaperResults(entries, figures, notes, failed, spread, altered)


def _tables(simulation: Simulation, n: int, first: int, parameter: str) -> Iterator[pd.DataFrame]:
    """Tables 1, 3 and 5 for the error process, or 2, 4 and 6 for the lag process."""
    accuracy = simulation.accuracy.rename(columns={"procedure": "strategy"}).eval("value = 100 * mse")
    found = simulation.recovery.rename(columns={"probability": "value"})
    parts = [found, *(accuracy[accuracy["parameter"] == name] for name in (parameter, SLOPES))]
    for position, frame in enumerate(parts):
        rows = frame[parameter].map(f"N={n} {parameter}={{:.1f}}".format)
        names = frame["strategy"].replace({name: name.capitalize() for name in STRATEGIES})
        columns = {"row": rows, "column": names, "strength": frame[parameter]}
        yield frame[["value"]].assign(table=first + 2 * position, n=n, parameter=parameter, **columns)


def _figure(cells: pd.DataFrame, first: int, label: str) -> Any:
    from geospec.display import plots
    from geospec.experiments.curves import curves

    figure, axes = plots.new_grid(2, size=(4.6, 3.6), sharey=True)
    for ax, table, title in zip(axes, (first, first + 1), ("Error model", "Lag model"), strict=True):
        rows = cells[(cells["table"] == table) & (cells["n"] == 100) & (cells["strength"] > 0)]
        left = table == first
        plots.new_axes(ax, title=f"{title}, N = 100", x=rows["parameter"].iloc[0], y=label if left else None)
        curves(ax, rows, "strength", "mean", "sem", "column", legend=not left)
    axes[0].set_ylim(bottom=0)
    return figure
