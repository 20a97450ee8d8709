"""Florax and Folmer (1992): pre-test estimators and variable expansion on the 26 Irish counties.

The paper's X is not published, so the design is repeated on several draws that have its moments.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from geospec.experiments.dgp import DGP
from geospec.experiments.measures import LAGGED_SLOPES, SLOPES
from geospec.experiments.reproduction import KEYS, Entry, PaperResults, draws_of_x, over_draws, published
from geospec.experiments.runner import Runner
from geospec.experiments.simulation import Simulation, run_studies, tabulate
from geospec.experiments.study import fixed_plans
from geospec.inputs.files.bundled import bundled
from geospec.inputs.sample import Sample
from geospec.inputs.weights.matrix import Weights
from geospec.specification.candidates import RESIDUAL_TESTS
from geospec.specification.search import make_plans
from geospec.specification.statistics import Setting

REPLICATIONS, FIGURES = 5000, 2
STRENGTHS = (-0.9, -0.7, -0.5, -0.3, -0.1, 0.0, 0.1, 0.3, 0.5, 0.7, 0.9)
# Which of theta, rho and lambda take the strength.
MODELS = {
    "crossregressive": (1, 0, 0),
    "autoregressive": (0, 1, 0),
    "spatial regressive": (1, 1, 0),
    "autoregressive errors": (0, 0, 1),
}
PROCEDURES = {
    "ols": "OLS",
    "moran-cochrane-orcutt": "CO",
    "moran-durbin": "DU",
    "moran": "ML",
    "lsve": "LSVE",
    "sve1": "SVE1",
    "sve2": "SVE2",
}
STATISTICS = {"moran": "IR", "lm_error": "LMERR", "lm_lag": "LMLAG"}
CRITERIA = {"mae": "BIAS", "mse": "MSE", "mape": "MAPE"}


def irish_counties() -> Weights:
    neighbours = pd.read_csv(bundled("published") / "irish-counties.csv", index_col="county")["neighbours"]
    links = [[other in listed.split() for other in neighbours.index] for listed in neighbours]
    return Weights.from_sparse(sparse.csr_array(np.array(links, dtype=float)))


def regressors(rng: np.random.Generator) -> np.ndarray:
    """Uniform draws, moved to exactly the paper's means, standard deviations and correlation."""
    x = rng.uniform(0, 10, (26, 2))
    white = np.linalg.solve(np.linalg.cholesky(np.cov(x.T)), (x - x.mean(axis=0)).T)
    correlated = np.linalg.cholesky(np.array([[1, 0.156], [0.156, 1]])) @ white
    return np.column_stack([np.ones(26), correlated.T * [2.815, 2.529] + [4.003, 5.157]])


def run(runner: Runner) -> PaperResults:
    frames: list[pd.DataFrame] = []
    weights, draws, failed = irish_counties(), draws_of_x(runner), 0
    for draw in draws:
        X = regressors(np.random.default_rng(draw.seed))
        setting = Setting(Sample.from_arrays(np.zeros(26), X, ("Intercept", "x1", "x2"), weights))
        for model in MODELS:
            simulation = _simulate(setting, model, draw)
            frames += _cells(simulation, model)
            failed += int(simulation.failures["count"].sum())
    cells = over_draws(frames)
    cells["row"] = cells["model"] + cells["strength"].map(" {:.1f}".format)
    printed = published("florax-folmer-1992")
    rates = cells.assign(table=cells["measure"].map({"rate": "2", "probability": "3"}))
    rates = rates.assign(published=[printed.get(tuple(key)) for key in rates[KEYS].to_numpy()]).dropna()
    best = list(_best(cells))
    same = sum(printed["4", entry.row, entry.column] == entry.reproduced for entry in best)
    inside = rates["published"].between(rates["min"], rates["max"]).sum()
    notes = [
        f"The paper's X is not published, so the replications are shared among {len(draws)} draws of it. The "
        f"Monte Carlo errors include the variation between draws. Of the {len(rates)} published cells of "
        f"Tables 2 and 3, {inside} lie within the range of the draws, which spread.csv gives.",
        "The true model counts as found only with exactly its lags. The sensitivity runs count a model that "
        "has the lag of either regressor, on the rows whose truth has both. That was found by trying to "
        "match SVE2's published column, and so is only a likely cause. It does not suit SVE1's column.",
        f"Table 4 names the same best estimator in {same} of {len(best)} cells. Many are near ties.",
    ]
    entries = [Entry(int(c.table), c.row, c.column, c.mean, c.sem) for c in rates.itertuples()]
    figures = [partial(_slopes_figure, cells), partial(_lags_figure, cells)]
    spread = rates[[*KEYS, "published", "min", "mean", "max"]]
    lenient = cells[(cells["measure"] == "either lag") & (cells["strength"] != 0)]
    altered = {
        f"{name} with either lag counted": [
            Entry(3, c.row, name, c.mean, c.sem) for c in lenient[lenient["column"] == name].itertuples()
        ]
        for name in ("SVE2", "SVE1")
    }
    return PaperResults([*entries, *best], figures, notes, failed, {"spread.csv": spread}, altered)


def _simulate(setting: Setting, model: str, runner: Runner) -> Simulation:
    theta, rho, lam = MODELS[model]
    processes = [DGP(np.full(3, 0.5), np.array([0, s, s]) * theta, 2.0, s * rho, s * lam) for s in STRENGTHS]
    plans = fixed_plans(setting, ["ols"]) + make_plans(setting, list(PROCEDURES)[1:])
    levels = np.array([0.05 if test.name == "moran" else 0.025 for test in RESIDUAL_TESTS])
    return tabulate(setting, run_studies(setting, processes, plans, runner), levels)


def _cells(found: Simulation, model: str) -> Iterator[pd.DataFrame]:
    strengths = dict(zip(found.recovery["case"].unique(), STRENGTHS, strict=True))

    def cells(frame: pd.DataFrame, measure: str, value: str, by: str) -> pd.DataFrame:
        columns = {"strength": frame["case"].map(strengths), "value": frame[value]}
        names = frame[by].map(STATISTICS if by == "test" else PROCEDURES)
        return pd.DataFrame(columns).assign(measure=measure, model=model, column=names).dropna()

    by_parameter = dict(list(found.accuracy.groupby("parameter")))
    yield cells(found.rejections, "rate", "rate", "test")
    yield cells(found.recovery, "probability", "probability", "strategy")
    if MODELS[model][0]:
        right_kind = found.choices.query("selected == true_model")[["case", "strategy", "share"]]
        shares = found.recovery.merge(right_kind, "left").fillna({"share": 0.0})
        yield cells(shares, "either lag", "share", "strategy")
    yield from (cells(by_parameter[SLOPES], measure, measure, "procedure") for measure in CRITERIA)
    yield from (cells(by_parameter[name], name, "mse", "procedure") for name in (LAGGED_SLOPES, "rho"))


def _best(cells: pd.DataFrame) -> Iterator[Entry]:
    for (row, measure), rows in cells[cells["measure"].isin(CRITERIA)].groupby(
        ["row", "measure"], sort=False
    ):
        yield Entry(4, row, CRITERIA[measure], rows.loc[rows["mean"].idxmin(), "column"])


def _slopes_figure(cells: pd.DataFrame) -> Any:
    return _panels(cells[cells["measure"] == "mse"], "MSE of the slopes")


def _lags_figure(cells: pd.DataFrame) -> Any:
    rows = cells[cells["measure"].isin([LAGGED_SLOPES, "rho"]) & cells["column"].isin(["SVE1", "SVE2"])]
    names = rows["column"] + rows["measure"].map({LAGGED_SLOPES: ", WX", "rho": ", Wy"})
    return _panels(rows.assign(column=names), "MSE of the lags' coefficients")


def _panels(cells: pd.DataFrame, label: str) -> Any:
    from matplotlib.ticker import LogLocator

    from geospec.display import plots
    from geospec.experiments.curves import curves

    figure, axes = plots.new_grid(4, size=(4.8, 3.4))
    for ax, model in zip(axes, MODELS, strict=True):
        plots.new_axes(ax, title=f"{model.capitalize()} model", x="Spatial parameter", y=label)
        rows = cells[cells["model"] == model].assign(sem=np.nan)
        curves(ax, rows, "strength", "mean", "sem", "column", legend=ax is axes[1]).set_yscale("log")
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 3, 5)))
        ax.yaxis.set_major_formatter("{x:g}")
        ax.minorticks_off()
    return figure
