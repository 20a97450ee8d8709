"""Olubusoye, Okunlola and Korter (2015): the bias of least squares when a lag of y is left out."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from geospec.experiments import design, regressors
from geospec.experiments.dgp import DGP
from geospec.experiments.measures import average
from geospec.experiments.reproduction import Entry, PaperResults
from geospec.experiments.runner import Runner
from geospec.experiments.simulation import run_studies
from geospec.experiments.study import fixed_plans
from geospec.specification.candidates import LM_LAG, LR_RHO, OLS, SAR
from geospec.specification.statistics import Setting, Statistics

REPLICATIONS, FIGURES = 1000, 4
SIDES = (5, 10, 20, 30)
STRENGTHS = (0.0, 0.2, 0.5, 0.7, 0.9)


def run(runner: Runner) -> PaperResults:
    entries: list[Entry] = []
    figures, failed = [], 0
    for side in SIDES:
        n, rng = side**2, np.random.default_rng([runner.seed, side, 2015])
        data = regressors.lattice(side, runner.seed).assign(x=rng.normal(0, 3, n))
        setting = Setting(design.simulated_sample("x", data, "queen"))
        processes = design.grid(setting.sample, beta=1, sigma2=1, rho=STRENGTHS)
        entries += _single_draw(setting, processes[1], rng)
        runs = run_studies(setting, processes, fixed_plans(setting, ["ols"]), runner)
        slopes = {study.process.rho: draws["values"][:, 0, 1] for study, draws in runs}
        for rho, values in slopes.items():
            # tr (I - rho W)^-1 = n + rho tr G
            expected = 1 + rho * setting.sample.weights.operator.traces(rho)[0] / n
            row = f"N={n} rho={rho:.1f}"
            entries.append(Entry("figures", row, "mean OLS slope", *map(float, average(values))))
            entries.append(Entry("figures", row, "tr(A^-1)/n", expected))
        figures.append(partial(_densities, n, slopes))
        failed += sum(len(draws["failures"]) for _, draws in runs)
    notes = [
        "Table 1 is a single draw, with no stated rho or sigma. Ours has its form, with rho = 0.2 and "
        "sigma = 1, so the numbers are not expected to agree.",
        "The table 'figures' gives the mean of each density, beside its expectation over draws of x.",
    ]
    return PaperResults(entries, figures, notes, failed)


def _single_draw(setting: Setting, process: DGP, rng: np.random.Generator) -> Iterator[Entry]:
    sample = setting.sample.with_y(process.draw(setting, rng, 1)[:, 0])
    statistics = Statistics(Setting(sample))
    for model in (OLS, SAR):
        fit = statistics.fit(model)
        values = {"b1": fit.params["x"], "b1 se": fit.bse["x"], "sigma": np.sqrt(fit.sigma2)}
        if model == SAR:
            lm, lr = (statistics.test(hypothesis, np.arange(1))[2, 0] for hypothesis in (LM_LAG, LR_RHO))
            values |= {
                "rho": fit.params["rho"],
                "LM pvalue": lm,
                "LR pvalue": lr,
                "Wald pvalue": fit.pvalues["rho"],
            }
        column = f"N={sample.n} {model.name.upper()}"
        yield from (Entry("1", row, column, float(value)) for row, value in values.items())


def _densities(n: int, slopes: dict[float, np.ndarray]) -> Any:
    from scipy.stats import gaussian_kde

    from geospec.display import plots

    ax = plots.new_axes(
        title=f"Least squares on a lag process, N = {n}", x="Estimated slope (true value 1)", y="Density"
    )
    for position, (rho, values) in enumerate(slopes.items()):
        at = np.linspace(values.min() - values.std(), values.max() + values.std(), 300)
        ax.plot(at, gaussian_kde(values)(at), color=plots.colour(position), label=f"rho = {rho:g}")
    ax.axvline(1, color=plots.FAINT, linestyle="--", linewidth=0.9)
    ax.set_ylim(bottom=0)
    ax.legend(frameon=False, fontsize=9)
    return ax.figure
