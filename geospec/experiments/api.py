"""The laboratory: simulation on a lattice or on your own map, and the reproduction of five papers."""

from collections.abc import Mapping, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

import pandas as pd

from geospec.display.output import check_folder
from geospec.errors import GeospecError, check_choice, check_level
from geospec.experiments import design
from geospec.experiments.papers import PAPERS
from geospec.experiments.process import Process
from geospec.experiments.reproduction import Reproduction, beside_published, file_names
from geospec.experiments.runner import Runner
from geospec.experiments.simulation import Simulation, run_studies, tabulate
from geospec.experiments.study import fixed_plans
from geospec.inputs.sample import build_sample
from geospec.specification.search import listed, make_plans
from geospec.specification.statistics import Setting

Numbers = float | Sequence[float]
Names = str | Sequence[str]


def simulate(
    formula: str | None = None,
    data: pd.DataFrame | None = None,
    w: Any = None,
    *,
    lattice: int | None = None,
    rho: Numbers = 0.0,
    lam: Numbers = 0.0,
    theta: Numbers | Mapping[str, float] = 0.0,
    car: Numbers = 0.0,
    drift: Numbers = 0.0,
    beta: Numbers | Mapping[str, float | str] | None = None,
    sigma2: float | None = None,
    strategies: Names = "all",
    estimators: Names = "ols",
    level: float | None = None,
    candidates: Names | None = None,
    orders: int | Sequence[int] = 1,
    alpha: float = 0.05,
    replications: int = 1000,
    seed: int = 0,
    workers: int = 1,
    scheduler: str | None = None,
    checkpoint: str | Path | None = None,
    missing: str = "drop",
) -> Simulation:
    """Draw y = rho Wy + X beta + WX theta + (I - lam W)^-1 u, and see what tests and searches make of it.

    Parameters
    ----------
    formula, data, w, missing
        Your own map and X. The formula may leave out y, as in ``"~ x1 + x2"``.
    lattice
        In place of data, the side of a square lattice with ``x1`` and ``x2`` uniform on (0, 10).
    rho, lam, theta, car, drift
        Each a number or a list. Every combination is a case. ``theta`` applies to every slope, or is a
        dict by name. ``car`` makes u a CAR field on the unstandardized weights, as in :func:`geospec.car`.
        ``drift=0.5`` lets the slopes change from west to east, by up to half their mean.
    beta, sigma2
        The coefficients and the variance of u: by default those of least squares on your y, or 1 without
        one. In a dict, a column or an expression gives a coefficient that varies from place to place.
    strategies, level, candidates, orders
        As for :func:`geospec.search`. ``"moran-cochrane-orcutt"`` and ``"moran-durbin"`` are the Moran
        pre-test with those estimators.
    estimators
        Models to fit without any test: ``"ols"``, ``"slx"``, ``"sar"``, ``"sem"``, ``"sdm"``, ``"sdem"``.
    alpha
        The level at which rejections are counted.
    replications, seed
        The number of draws of each case. One seed gives the same numbers for any number of workers.
    workers, scheduler
        The number of processes (-1 for every core), or the address of a Dask scheduler.
    checkpoint
        A folder that keeps finished batches, so that the same call resumes after an interruption.

    Examples
    --------
    >>> import geospec as gs
    >>> run = gs.simulate(lattice=10, rho=[0, 0.6], strategies="classic", replications=200)
    >>> run.recovery["probability"].round(1).tolist()
    [1.0, 1.0]
    """
    runner = Runner(replications, seed, workers, scheduler, checkpoint)
    setting = Setting(design.simulated_sample(formula, data, w, lattice, runner.seed, missing))
    processes = design.grid(setting.sample, beta, sigma2, theta, rho=rho, lam=lam, car=car, drift=drift)
    options = {"level": level, "candidates": candidates, "orders": orders}
    return _run(setting, processes, runner, strategies, estimators, alpha, options)


def reliability(
    formula: str,
    data: pd.DataFrame,
    w: Any = None,
    *,
    strengths: Numbers | None = None,
    strategies: Names = "all",
    level: float | None = None,
    candidates: Names | None = None,
    orders: int | Sequence[int] = 1,
    replications: int = 1000,
    seed: int = 0,
    workers: int = 1,
    scheduler: str | None = None,
    checkpoint: str | Path | None = None,
    missing: str = "drop",
) -> Simulation:
    """On my map, with my X, how often would each strategy find the truth, and how biased is OLS?

    The models ols, sar, sem, slx and sdm are fitted to your data, and each in turn is taken for the truth.

    Parameters
    ----------
    strengths
        In place of those five, ols and the lag and error models at each of these values of rho and lambda.

    The other parameters are those of :func:`geospec.simulate`.

    Examples
    --------
    >>> import geospec as gs
    >>> run = gs.reliability("CRIME ~ INC + HOVAL", gs.datasets.columbus(), replications=100)
    >>> run.recovery["true_model"].unique().tolist()
    ['ols', 'sar', 'sem', 'slx', 'sdm']
    """
    runner = Runner(replications, seed, workers, scheduler, checkpoint)
    setting = Setting(build_sample(formula, data, w=w, missing=missing))
    options = {"level": level, "candidates": candidates, "orders": orders}
    return _run(setting, design.as_fitted(setting, strengths), runner, strategies, "ols", 0.05, options)


def reproduce(
    name: str,
    out: str | Path | None = None,
    *,
    replications: int | None = None,
    seed: int = 0,
    workers: int = 1,
    scheduler: str | None = None,
    checkpoint: str | Path | None = None,
) -> Reproduction:
    """Rerun a paper, and set each published figure beside ours.

    Parameters
    ----------
    name
        ``"florax-folmer-1992"``, ``"florax-folmer-rey-2003"``, ``"mcmillen-2012"``, ``"olubusoye-2015"``
        or ``"arbia-2005"``.
    out
        A folder for ``comparison.csv`` and the figures. Without it nothing is written.
    replications
        By default the paper's own number.

    The other parameters are those of :func:`geospec.simulate`.

    Examples
    --------
    >>> import geospec as gs
    >>> list(gs.reproduce("olubusoye-2015", replications=20).comparison.columns)
    ['table', 'row', 'column', 'published', 'reproduced', 'mc_error']
    """
    paper = import_module(
        f"geospec.experiments.papers.{check_choice('name', name, PAPERS).replace('-', '_')}"
    )
    runner = Runner(
        paper.REPLICATIONS if replications is None else replications, seed, workers, scheduler, checkpoint
    )
    if out is not None:
        check_folder(out, file_names(paper.FIGURES))
    reproduction = beside_published(name, paper.run(runner), runner)
    if out is not None:
        reproduction.save(out)
    return reproduction


def _run(
    setting: Setting,
    processes: list[Process],
    runner: Runner,
    strategies: Names,
    estimators: Names,
    alpha: float,
    options: dict[str, Any],
) -> Simulation:
    alpha, strategies = check_level("alpha", alpha), listed(strategies)
    plans = make_plans(setting, strategies, **options) if strategies else []
    plans += fixed_plans(setting, listed(estimators))
    if not plans:
        raise GeospecError("There is nothing to simulate. Give at least one of strategies= and estimators=.")
    facts = {
        **design.facts(setting.sample),
        "Replications": f"{runner.replications:,} of each case (seed {runner.seed})",
        "Rejection level": f"{alpha:g}",
    }
    return tabulate(setting, run_studies(setting, processes, plans, runner), alpha, facts)
