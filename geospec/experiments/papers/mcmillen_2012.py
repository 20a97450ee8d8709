"""McMillen (2012): population density in Cook County, by spatial lag models and by local regression."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from geospec import datasets
from geospec.errors import quietly
from geospec.experiments.papers import mcmillen_simulation
from geospec.experiments.papers.mcmillen_simulation import THETA_SHIFT
from geospec.experiments.reproduction import Entry, PaperResults
from geospec.experiments.runner import Runner
from geospec.inputs.sample import build_sample
from geospec.models.api.linear import OLS, SAR
from geospec.models.local.models import CPAR

REPLICATIONS, FIGURES = 1000, 7
SPLINE = "spline(DCBD, knots=1)"
MODELS = {
    "OLS spline": SPLINE,
    "SAR linear": "DCBD",
    "SAR spline": SPLINE,
    "SAR spline and age": f"{SPLINE} + log(AGE)",
}
DENSITIES, SURFACES = [8, 8.4, 8.8, 9.2, 9.6, 10], [8.0, 10, 12, 14, 16, 18]
WINDOWS = (0.05, 0.10, 0.15, 0.20, 0.25, 0.30)


def run(runner: Runner) -> PaperResults:
    tracts = datasets.cook_county(sample=True)
    sample = build_sample("LNDENS ~ DCBD + log(AGE)", tracts)
    with quietly():  # The models are the paper's, so there is no advice to follow.
        fits = {
            name: (SAR(cov="mcmillen") if "SAR" in name else OLS()).fit(
                sample.with_formula(f"LNDENS ~ {terms}")
            )
            for name, terms in MODELS.items()
        }
        smooths = {window: CPAR(window, distance="mahalanobis").fit(sample) for window in WINDOWS}
        age = OLS().fit(sample.with_formula(f"log(AGE) ~ {SPLINE}"))
        estimated = [*_table_1(fits), *_table_2(smooths)]
    city = datasets.cook_county().query("CHICAGO == 1")
    simulated, shifted, surfaces, failed = mcmillen_simulation.run(city, runner)
    sar = fits["SAR spline and age"]
    predictions = {
        "Spatial lag model, reduced form": sar.predict(kind="reduced"),
        "Spatial lag model, structural": sar.predict(kind="structural"),
        "Local regression, 5% window": smooths[0.05].fittedvalues,
    }
    figures = [
        partial(
            _gradients,
            tracts["DCBD"],
            sample.y,
            "Log density",
            {name: fits[name] for name in list(MODELS)[:3]},
        ),
        partial(_gradients, tracts["DCBD"], age.sample.y, "Log of average house age", {"OLS spline": age}),
        *(partial(_map, tracts, predictions, title, "Log density", DENSITIES) for title in predictions),
        *(partial(_map, city, surfaces, title, "y without its error", SURFACES) for title in surfaces),
    ]
    notes = [
        "Table 1 has his standard errors (cov='mcmillen'). Table 2 has exact local fits with "
        "Mahalanobis distance, where he interpolates between target points.",
        "THETA is not defined in the paper. Here it is minus the angle from the north-south axis, scaled to "
        "[0, 1]. The SAR rows of Table 4 depend on its unknown origin, and do not reproduce for p > 0.",
        f"The sensitivity run subtracts {THETA_SHIFT} from THETA. That constant was fitted to those rows and "
        "has no known meaning, so it shows only that another origin is the likely cause.",
    ]
    facts = {"Tracts in Tables 1 and 2": sample.n, "Tracts in Tables 3 and 4": len(city)}
    altered = {f"SAR with THETA - {THETA_SHIFT}": shifted}
    return PaperResults([*estimated, *simulated], figures, notes, failed, altered=altered, facts=facts)


def _table_1(fits: dict[str, Any]) -> Iterator[Entry]:
    for column, fit in fits.items():
        powers = iter(["DCBD", "DCBD^2", "DCBD^3", "knot"])
        for name in fit.params.index:
            row = next(powers) if "DCBD" in name else name
            yield Entry(1, row, column, fit.params[name])
            yield Entry(1, f"{row} se", column, fit.bse[name])
        for kind in ("reduced", "structural") if fit.description.spills_over else ("reduced",):
            yield Entry(1, f"R2 {kind}", column, fit.pseudo_r2(kind))


def _table_2(smooths: dict[float, Any]) -> Iterator[Entry]:
    for window, smooth in smooths.items():
        X = np.column_stack([np.ones(smooth.nobs), smooth.fittedvalues])
        fit = SAR(cov="mcmillen").fit(smooth.sample.with_design(X, ("Intercept", "cpar")))
        values = {"GCV": smooth.gcv, "rho": fit.params["rho"], "z": fit.tvalues["rho"]}
        yield from (Entry(2, f"window={window:.2f}", column, value) for column, value in values.items())


def _gradients(distance: pd.Series, observed: np.ndarray, label: str, fits: dict[str, Any]) -> Any:
    from geospec.display import plots

    ax, order = (
        plots.new_axes(size=(7.0, 4.4), x="Miles from the centre", y=label),
        np.argsort(distance.to_numpy()),
    )
    ax.scatter(distance, observed, s=5, color=plots.FAINT, alpha=0.45, linewidths=0, label="Tracts")
    for position, (name, fit) in enumerate(fits.items()):
        style: dict[str, Any] = {
            "color": plots.colour(position),
            "label": name,
            "zorder": 9 - position,
            "linewidth": 1.3,
        }
        ax.plot(distance.iloc[order], fit.predict(kind="reduced").iloc[order], **style)
    ax.legend(frameon=False, fontsize=9, markerscale=2)
    return ax.figure


def _map(tracts: pd.DataFrame, surfaces: dict[str, Any], title: str, label: str, breaks: list[float]) -> Any:
    from geospec.display import maps

    return maps.choropleth(
        tracts, np.asarray(surfaces[title]), title=title, label=label, classes=breaks
    ).figure
