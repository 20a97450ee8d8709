"""The laboratory: simulation on a lattice or on your own map, and the reproduction of five papers."""

from collections.abc import Mapping, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

import pandas as pd

from geospec.display.output import check_folder
from geospec.errors import GeospecError, check_choice, check_level, keyword, listed
from geospec.experiments import design
from geospec.experiments.dgp import DGP
from geospec.experiments.papers import PAPERS, PaperName
from geospec.experiments.reproduction import Reproduction, beside_published, file_names
from geospec.experiments.runner import Runner
from geospec.experiments.simulation import Simulation, run_studies, tabulate
from geospec.experiments.study import ModelName, fixed_plans
from geospec.inputs.sample import Missing, build_sample
from geospec.inputs.weights.matrix import WeightsLike
from geospec.specification.search import make_plans
from geospec.specification.statistics import Setting
from geospec.specification.strategies import Strategies

Numbers = float | Sequence[float]
Estimators = ModelName | Sequence[ModelName]


def simulate(
    formula: str | None = None,
    data: pd.DataFrame | None = None,
    w: WeightsLike = None,
    *,
    lattice: int | None = None,
    rho: Numbers = 0.0,
    lam: Numbers = 0.0,
    theta: Numbers | Mapping[str, float] = 0.0,
    car: Numbers = 0.0,
    drift: Numbers = 0.0,
    beta: Numbers | Mapping[str, float | str] | None = None,
    sigma2: float | None = None,
    strategies: Strategies = "all",
    estimators: Estimators = "ols",
    level: float | None = None,
    candidates: str | Sequence[str] | None = None,
    orders: int | Sequence[int] = 1,
    alpha: float = 0.05,
    replications: int = 1000,
    seed: int = 0,
    workers: int = 1,
    scheduler: str | None = None,
    checkpoint: str | Path | None = None,
    missing: Missing = "drop",
) -> Simulation:
    """Draw y = rho Wy + X beta + WX theta + (I - lam W)^-1 u, and see what tests and searches make of it.

    Parameters
    ----------
    formula : str, optional
        The regressors. It may leave out y, as in ``"~ x1 + x2"``.
    data : GeoDataFrame or DataFrame, optional
        Your own map and X, a row for each place. Without geometry, give ``w``.
    w : str, Weights, libpysal weights or matrix, optional
        The neighbours: a rule such as ``"queen"``, ``"knn:8"`` or ``"distance:2km"``, a weights file, or
        weights of your own. By default queen contiguity for polygons, and nearest neighbours for points.
    lattice : int, optional
        In place of data, the side of a square lattice with ``x1`` and ``x2`` uniform on (0, 10).
    rho, lam : float or list of float, default 0
        The dependence in y and in the errors. Every combination of the lists, here and below, is a case.
    theta : float, list of float or dict, default 0
        The coefficient of every lagged regressor, or a dict of them by name.
    car : float or list of float, default 0
        Makes u a CAR field on the unstandardized weights, as in :func:`geospec.car`.
    drift : float or list of float, default 0
        ``0.5`` lets the slopes change from west to east, by up to half their mean.
    beta : float, list of float or dict, optional
        The coefficients: by default those of least squares on your y, or 1 without one. In a dict, a
        column or an expression gives a coefficient that varies from place to place.
    sigma2 : float, optional
        The variance of u: by default that of least squares on your y, or 1 without one.
    strategies : str or list of str, default "all"
        Any of ``"classic"``, ``"robust"``, ``"hybrid"``, ``"hendry"``, ``"lsve"``, ``"sve1"``, ``"sve2"``,
        ``"moran"`` and ``"koley-bera"``, which :func:`geospec.search` describes. ``"moran-cochrane-orcutt"``
        and ``"moran-durbin"`` are the Moran pre-test with those estimators.
    estimators : str or list of str, default "ols"
        Models to fit without any test: ``"ols"``, ``"slx"``, ``"sar"``, ``"sem"``, ``"sdm"``, ``"sdem"``.
    level : float, optional
        The level of every test in a search. By default each strategy has that of its source.
    candidates : str or list of str, optional
        For SVE1 and SVE2, the terms whose lags may be added: by default all. Wy is always a candidate.
    orders : int or list of int, default 1
        The orders of contiguity of those lags, or of the error model after ``"moran"``.
        ``2`` means the first and the second, and ``[2]`` the second alone.
    alpha : float, default 0.05
        The level at which the rejections of each test are counted.
    replications : int, default 1000
        The number of draws of each case.
    seed : int, default 0
        One seed gives the same numbers for any number of workers.
    workers : int, default 1
        The number of processes, or -1 for every core.
    scheduler : str, optional
        The address of a Dask scheduler, to run on its workers.
    checkpoint : str or Path, optional
        A folder that keeps finished batches, so that the same call resumes after an interruption.
    missing : {"drop", "raise"}, default "drop"
        What to do with rows that cannot be used.

    Returns
    -------
    Simulation
        The frames ``recovery``, ``choices``, ``rejections``, ``accuracy`` and ``failures``, with Monte Carlo
        errors, and ``summary()``, ``plot()`` and ``save()``.

    References
    ----------
    Florax, R. and Folmer, H. (1992). Specification and estimation of spatial linear regression models.
    *Regional Science and Urban Economics* 22, 405-432.

    Florax, R., Folmer, H. and Rey, S. (2003). Specification searches in spatial econometrics: the
    relevance of Hendry's methodology. *Regional Science and Urban Economics* 33, 557-579.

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
    w: WeightsLike = None,
    *,
    strengths: Numbers | None = None,
    strategies: Strategies = "all",
    level: float | None = None,
    candidates: str | Sequence[str] | None = None,
    orders: int | Sequence[int] = 1,
    replications: int = 1000,
    seed: int = 0,
    workers: int = 1,
    scheduler: str | None = None,
    checkpoint: str | Path | None = None,
    missing: Missing = "drop",
) -> Simulation:
    """On my map, with my X, how often would each strategy find the truth, and how biased is OLS?

    The models ols, sar, sem, slx and sdm are fitted to your data, and each in turn is taken for the truth.

    Parameters
    ----------
    formula : str
        The regression without spatial terms, such as ``"log(price) ~ rooms + C(district)"``.
    data : GeoDataFrame or DataFrame
        A row for each place. Without geometry, give ``w``.
    w : str, Weights, libpysal weights or matrix, optional
        The neighbours: a rule such as ``"queen"``, ``"knn:8"`` or ``"distance:2km"``, a weights file, or
        weights of your own. By default queen contiguity for polygons, and nearest neighbours for points.
    strengths : float or list of float, optional
        In place of those five, ols and the lag and error models at each of these values of rho and lambda.
    strategies : str or list of str, default "all"
        Any of ``"classic"``, ``"robust"``, ``"hybrid"``, ``"hendry"``, ``"lsve"``, ``"sve1"``, ``"sve2"``,
        ``"moran"`` and ``"koley-bera"``, which :func:`geospec.search` describes. ``"moran-cochrane-orcutt"``
        and ``"moran-durbin"`` are the Moran pre-test with those estimators.
    level : float, optional
        The level of every test in a search. By default each strategy has that of its source.
    candidates : str or list of str, optional
        For SVE1 and SVE2, the terms whose lags may be added: by default all. Wy is always a candidate.
    orders : int or list of int, default 1
        The orders of contiguity of those lags, or of the error model after ``"moran"``.
        ``2`` means the first and the second, and ``[2]`` the second alone.
    replications : int, default 1000
        The number of draws of each case.
    seed : int, default 0
        One seed gives the same numbers for any number of workers.
    workers : int, default 1
        The number of processes, or -1 for every core.
    scheduler : str, optional
        The address of a Dask scheduler, to run on its workers.
    checkpoint : str or Path, optional
        A folder that keeps finished batches, so that the same call resumes after an interruption.
    missing : {"drop", "raise"}, default "drop"
        What to do with rows that cannot be used.

    Returns
    -------
    Simulation
        With a case for each true model. ``recovery`` says how often each strategy finds it, and
        ``accuracy`` has the bias and mean squared error of least squares and of each strategy.

    References
    ----------
    Florax, R. and Folmer, H. (1992). Specification and estimation of spatial linear regression models.
    *Regional Science and Urban Economics* 22, 405-432.

    Florax, R., Folmer, H. and Rey, S. (2003). Specification searches in spatial econometrics: the
    relevance of Hendry's methodology. *Regional Science and Urban Economics* 33, 557-579.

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
    name: PaperName,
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
    name : str
        ``"florax-folmer-1992"``, ``"florax-folmer-rey-2003"``, ``"mcmillen-2012"``, ``"olubusoye-2015"``
        or ``"arbia-2005"``.
    out : str or Path, optional
        A folder for ``comparison.csv`` and the figures. Without it nothing is written.
    replications : int, optional
        The number of draws of each case: by default the paper's own.
    seed : int, default 0
        One seed gives the same numbers for any number of workers.
    workers : int, default 1
        The number of processes, or -1 for every core.
    scheduler : str, optional
        The address of a Dask scheduler, to run on its workers.
    checkpoint : str or Path, optional
        A folder that keeps finished batches, so that the same call resumes after an interruption.

    Returns
    -------
    Reproduction
        ``comparison`` has a row for each cell of the paper's tables, and ``sensitivity`` the likely causes
        of those that do not reproduce. ``plot()`` draws its figures.

    References
    ----------
    Florax, R. and Folmer, H. (1992). Specification and estimation of spatial linear regression models.
    *Regional Science and Urban Economics* 22, 405-432.

    Florax, R., Folmer, H. and Rey, S. (2003). Specification searches in spatial econometrics: the
    relevance of Hendry's methodology. *Regional Science and Urban Economics* 33, 557-579.

    McMillen, D. P. (2012). Perspectives on spatial econometrics: linear smoothing with structured models.
    *Journal of Regional Science* 52, 192-209.

    Olubusoye, O. E., Okunlola, O. A. and Korter, G. O. (2015). Estimating bias of omitting spatial effect in
    spatial autoregressive (SAR) model.

    Arbia, G. (2005). A general framework based on the theory of random field for the specification of
    spatial linear regression models. Working paper.

    Examples
    --------
    >>> import geospec as gs
    >>> list(gs.reproduce("olubusoye-2015", replications=20).comparison.columns)
    ['table', 'row', 'column', 'published', 'reproduced', 'mc_error']
    """
    module = check_choice("name", name, PAPERS).replace("-", "_")
    paper = import_module(f"geospec.experiments.papers.{module}")
    replications = paper.REPLICATIONS if replications is None else replications
    runner = Runner(replications, seed, workers, scheduler, checkpoint)
    if out is not None:
        check_folder(out, file_names(paper.FIGURES))
    reproduction = beside_published(name, paper.run(runner), runner)
    if out is not None:
        reproduction.save(out)
    return reproduction


def _run(
    setting: Setting,
    processes: list[DGP],
    runner: Runner,
    strategies: Strategies,
    estimators: Estimators,
    alpha: float,
    options: dict[str, Any],
) -> Simulation:
    alpha, strategies = check_level("alpha", alpha), listed("strategies", strategies, empty=True)
    plans = make_plans(setting, strategies, **options) if strategies else []
    plans += fixed_plans(setting, listed("estimators", estimators, empty=True))
    if not plans:
        raise GeospecError(
            f"There is nothing to simulate. Give at least one of {keyword('strategies')} and "
            f"{keyword('estimators')}."
        ).coded("option-needed", option="strategies")
    facts = {
        **design.facts(setting.sample),
        "Replications": f"{runner.replications:,} of each case (seed {runner.seed})",
        "Rejection level": f"{alpha:g}",
    }
    return tabulate(setting, run_studies(setting, processes, plans, runner), alpha, facts)
