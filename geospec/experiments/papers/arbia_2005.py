"""Arbia (2005) has no tables. This shows that his bivariate field is recovered, and how its tests behave."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from geospec.errors import GeospecError, quietly
from geospec.experiments import design
from geospec.experiments.dgp import car_field
from geospec.experiments.measures import average
from geospec.experiments.regressors import Regressors
from geospec.experiments.reproduction import Entry, PaperResults
from geospec.experiments.runner import Draws, Runner
from geospec.inputs.sample import Sample
from geospec.models.field.model import MCAR

REPLICATIONS, FIGURES = 500, 2
SIDES = (10, 20)
STRENGTHS = (0.0, 0.04, 0.08, 0.12, 0.16, 0.2)
PARAMETERS = {"x": "beta", "W_x": "alpha", "rho": "rho"}
TESTS = {
    "lr_y_dependence": "LR, alpha = rho = 0",
    "lr_independence": "LR, B = 0",
    "f_approximate": "F, alpha = rho = 0",
}


@dataclass(frozen=True, eq=False)
class Field:
    """(y, x) with precision I ⊗ P - W ⊗ B, in which beta = 0.5 and alpha = -rho / 4."""

    regressors: Regressors
    rho: float

    @property
    def truth(self) -> np.ndarray:
        return np.array([0.5, -self.rho / 4, self.rho])

    def replicate(self, rng: np.random.Generator, count: int) -> Draws:
        weights, (beta, alpha, rho) = self.regressors.setting().sample.weights, self.truth
        P, B = np.array([[1, -beta], [-beta, 1]]), np.array([[rho, alpha], [alpha, rho / 2]])
        # Along the eigenvectors of P^-1 B the field is two independent CAR fields.
        strengths, vectors = linalg.eigh(B, P)
        noise = rng.standard_normal((count, 2, weights.n)).T
        fields = np.stack([car_field(weights.raw, g, noise[:, j]).T for j, g in enumerate(strengths)], axis=2)
        table = np.full((count, 3, 3), np.nan)
        for row, z in zip(table, fields @ vectors.T, strict=True):
            X = np.column_stack([np.ones(weights.n), z[:, 1]])
            sample = Sample.from_arrays(z[:, 0], X, ("Intercept", "x"), weights)
            try:
                with quietly():
                    fit = MCAR().fit(sample)
                    pvalues = fit.tests()["pvalue"][list(TESTS)]
                    row[:] = fit.params[list(PARAMETERS)], fit.bse[list(PARAMETERS)], pvalues
            except (GeospecError, np.linalg.LinAlgError):
                continue  # the row stays NaN, and is counted as failed
        return {"estimates": table[:, 0], "errors": table[:, 1], "pvalues": table[:, 2]}


def run(runner: Runner) -> PaperResults:
    lattices = [Regressors.of(design.simulated_sample(None, None, "rook", side)) for side in SIDES]
    fields = [Field(replace(lattice, standardized=False), rho) for lattice in lattices for rho in STRENGTHS]
    entries, points, failed = [], [], 0
    for field, draws in zip(fields, runner.run(fields), strict=True):
        good = np.isfinite(np.hstack(list(draws.values()))).all(axis=1)
        failed += int((~good).sum())
        error, row = draws["estimates"][good] - field.truth, f"N={field.regressors.n} rho={field.rho:.2f}"
        measured = {
            "bias": (PARAMETERS, error),
            "coverage of 95% intervals": (PARAMETERS, np.abs(error) <= 1.959964 * draws["errors"][good]),
            "rejection rate at 0.05": (TESTS, draws["pvalues"][good] < 0.05),
        }
        for table, (names, values) in measured.items():
            for name, mean, mc_error in zip(names.values(), *average(values), strict=True):
                entries.append(Entry(table, row, name, float(mean), float(mc_error)))
                points.append((table, field.regressors.n, field.rho, name, mean, mc_error))
    cells = pd.DataFrame(points, columns=["table", "n", "rho", "name", "mean", "error"])
    notes = [
        "The paper has no tables. The field is bivariate, on rook lattices with binary weights, with "
        "beta = 0.5, alpha = -rho / 4 and a dependence of rho / 2 in x. The rows with rho = 0 give the size "
        "of each test.",
        "The F test is approximate: it regresses y on its own lag, so it rejects too often.",
    ]
    figures = [partial(_figure, cells, "bias", 0.0), partial(_figure, cells, "rejection rate at 0.05", 0.05)]
    return PaperResults(entries, figures, notes, failed)


def _figure(cells: pd.DataFrame, table: str, reference: float) -> Any:
    from geospec.display import plots
    from geospec.experiments.curves import curves

    figure, axes = plots.new_grid(len(SIDES), size=(4.8, 3.6), sharey=True)
    for ax, (n, rows) in zip(axes, cells[cells["table"] == table].groupby("n"), strict=True):
        plots.new_axes(ax, title=f"N = {n}", x="True rho", y=table.capitalize() if ax is axes[0] else None)
        ax.axhline(reference, color=plots.FAINT, linestyle="--", linewidth=0.9)
        curves(ax, rows, "rho", "mean", "error", "name", legend=ax is axes[-1])
    return figure
