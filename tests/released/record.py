"""Describes the interface of the installed geospec, and what it computes and saves.

``0.1.0/`` holds the description of that release, made by running this file with it installed:
``python tests/released/record.py tests/released/0.1.0``. Never run it with a later release.
"""

import contextlib
import inspect
import io
import json
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import typer

import geospec as gs
from geospec.cli.app import app, main

FORMULA = "CRIME ~ INC + HOVAL"
EVERY = "name nobs params bse tvalues sigma2 fittedvalues resid warnings predict pseudo_r2 marginal_effects "
EVERY += "to_geodataframe plot explore export summary"
PARAMETRIC = f"{EVERY} pvalues conf_int cov_params llf aic bic impacts tests rho lambdas beta"
SMOOTHER = f"{EVERY} window curve gcv cv aicc df1 df2 local_r2 condition_numbers interpolation_error bands "
SMOOTHER += "significant critical_t f_test variation_test moran plot_curve plot_fit plot_coefficients"
SIMULATION = "recovery choices rejections accuracy failures plot save summary"
MEMBERS = {
    **dict.fromkeys(["ols", "slx", "sar", "sem", "sdm", "sdem", "sac", "car"], PARAMETRIC),
    "mcar": f"{PARAMETRIC} means precision interaction",
    **dict.fromkeys(["cpar", "lwr", "multiscale"], SMOOTHER),
    "semiparametric": f"{SMOOTHER} beta beta_by_window",
    "weights": "sparse index n islands description warnings to_libpysal summary",
    "table": "as_text as_html as_latex to_frame",
    "search": "selected fit steps explain bootstrap summary",
    "searches": "selected fit steps explain searches table summary",
    "simulate": SIMULATION,
    "reliability": SIMULATION,
    "reproduce": "comparison failed plot save summary",
    "compare": "table differences verdict best fits plot to_geodataframe export save summary",
    "rho_check": "table plot verdict summary",
    "sensitivity": "table plot summary",
}
VARIANTS = {
    "ols robust": {"cov": "robust"},
    "ols cluster": {"cluster": "CP"},
    "slx orders": {"lagged": {"INC": 2}},
    "sar gmm": {"method": "gmm"},
    "sar observed": {"cov": "observed"},
    "sem gmm": {"method": "gmm", "cov": "robust"},
    "sem orders": {"order": 2},
    "sem cochrane-orcutt": {"method": "cochrane-orcutt", "iterate": True},
    "sdem durbin": {"method": "durbin"},
    "sac second": {"error_w": "knn:4"},
    "car mcmillen": {"cov": "mcmillen"},
    "mcar diagonal": {"diagonal": True},
    "cpar neighbours": {"neighbors": "aicc", "kernel": "bisquare"},
    "semiparametric robust": {"window": 0.8, "cov": "robust"},
}
COMMANDS = {
    "compare": ["y ~ x"],
    "check": [],
    "fit": ["y ~ x", "--model", "ols,sar,mcar"],
    "diagnose": ["y ~ x", "--draws", "19"],
    "search": ["y ~ x", "--bootstrap", "39"],
    "smooth": ["y ~ x", "--model", "semiparametric", "--window", "0.5", "--draws", "19"],
    "simulate": ["y ~ x", "--replications", "4", "--strategies", "classic"],
}
SIMULATE = {"lattice": 5, "rho": 0.5, "strategies": "classic", "replications": 600}


def results():
    """One result of each kind."""
    data = gs.datasets.columbus()
    names = [name for name, members in MEMBERS.items() if members.startswith(PARAMETRIC)]
    made = {name: getattr(gs, name)(FORMULA, data) for name in [*names, "cpar"]}
    made |= {name: getattr(gs, name)(FORMULA, data, window=0.8) for name in ("lwr", "semiparametric")}
    made |= {label: getattr(gs, label.split()[0])(FORMULA, data, **own) for label, own in VARIANTS.items()}
    return made | {
        "multiscale": gs.cpar(FORMULA, data, multiscale=True),
        "weights": gs.weights(data),
        "table": gs.table(made["ols"], made["sar"]),
        "search": gs.search(FORMULA, data),
        "searches": gs.search(FORMULA, data, strategy="all"),
        "simulate": gs.simulate(**SIMULATE),
        "reliability": gs.reliability(FORMULA, data, strategies="classic", replications=4),
        "reproduce": gs.reproduce("olubusoye-2015", replications=2),
        "compare": gs.compare(FORMULA, data),
        "rho_check": gs.rho_check(FORMULA, data, replications=0),
        "sensitivity": gs.sensitivity(FORMULA, data, models=["sar"]),
    }


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in parameters]


def functions():
    owners = {name: getattr(gs, name) for name in gs.__all__}
    sets = ("boston", "columbus", "georgia", "cook_county")
    owners |= {f"datasets.{name}": getattr(gs.datasets, name) for name in sets}
    return {name: signature(value) for name, value in owners.items() if inspect.isfunction(value)}


def members(made):
    def kind(value):
        if callable(value):
            return signature(value)
        kinds = (pd.DataFrame, pd.Series, np.ndarray, str, tuple, dict)
        return next((one.__name__ for one in kinds if isinstance(value, one)), "other")

    return {
        name: {member: kind(getattr(made[name], member)) for member in listed.split()}
        for name, listed in MEMBERS.items()
    }


def flags():
    commands = typer.main.get_command(app).commands
    return {
        name: {
            "arguments": [p.name for p in command.params if p.param_type_name == "argument"],
            "flags": sorted(
                flag for p in command.params for flag in p.opts + p.secondary_opts if "-" in flag
            ),
        }
        for name, command in commands.items()
    }


def numbers(made):
    """The main figures of each fit: all of a short array, and every eighth of a long one."""
    block, found = gs.datasets.columbus().iloc[:3].assign(INC=10.0), {}
    for label, fit in made.items():
        if hasattr(fit, "fittedvalues"):
            figures = {"params": fit.params, "bse": fit.bse, "sigma2": fit.sigma2, "fit": fit.fittedvalues}
            figures |= {"effect": fit.marginal_effects("INC"), "scenario": fit.predict(block)}
            if hasattr(fit, "llf"):
                figures |= {"llf": fit.llf, "pvalues": fit.pvalues, "tests": _released_tests(fit)}
            found[label] = {name: _thinned(values) for name, values in figures.items()}
    return found | {"simulate": {"recovery": _thinned(made["simulate"].recovery.select_dtypes("number"))}}


def _released_tests(fit):
    """The tests of the instruments came after 0.1.0, and may only follow its rows."""
    tests = fit.tests()
    while tests.index[-1].startswith(("first_stage", "sargan", "hansen_j", "anselin_kelejian")):
        tests = tests.iloc[:-1]
    return tests.sort_index()


def cells_of(fit, test, column):
    """A mask of one cell among the recorded figures of a fit's tests."""
    tests = _released_tests(fit)
    return np.array(_thinned(np.outer(tests.index == test, tests.columns == column)).split()) == "1"


def _thinned(values):
    flat = np.ravel(np.asarray(values, dtype=float))
    return " ".join(f"{value:.9g}" for value in flat[:: 8 if len(flat) > 48 else 1])


def write_map(path):
    row, column = np.divmod(np.arange(64), 8)
    east, north = 450_000 + 1000.0 * column, 4_600_000 + 1000.0 * row
    x, noise = np.sin(np.arange(64.0) ** 2), np.cos(np.arange(64.0) ** 3)
    shapes = shapely.box(east, north, east + 1000, north + 1000)
    gpd.GeoDataFrame({"x": x, "y": x + row / 4 + noise}, geometry=shapes, crs=32616).to_file(path)


def run(command, out):
    """Run a command on map.gpkg in the working folder, and return its record."""
    with contextlib.redirect_stdout(io.StringIO()), contextlib.suppress(SystemExit):
        main([command, "map.gpkg", *COMMANDS[command], "--out", str(out)])
    return json.loads((Path(out) / "results.json").read_text(encoding="utf-8"))


def keys(record, prefix=""):
    """The path of every key. The items of a list share one."""
    if isinstance(record, list):
        return sorted({key for item in record for key in keys(item, f"{prefix}[]/")})
    items = record.items() if isinstance(record, dict) else ()
    return sorted(path for key, value in items for path in [prefix + key, *keys(value, f"{prefix}{key}/")])


def write_lines(path, part):
    """JSON with a line for each key."""
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in part.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder, made = Path(sys.argv[1]).resolve(), results()
    folder.mkdir()
    gs.simulate(**SIMULATE, checkpoint=folder / "checkpoint")
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        write_map("map.gpkg")
        records = {command: keys(run(command, command)) for command in COMMANDS}
        shutil.copytree("compare", folder / "saved")
    parts = {"functions": functions(), "members": members(made), "flags": flags(), "records": records}
    for name, part in (parts | {"numbers": numbers(made)}).items():
        write_lines(folder / f"{name}.json", part)
