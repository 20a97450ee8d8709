"""Describes what the installed geospec computes with every model, in every family.

``0.2.0/`` holds the description of that release, made with it installed and from the root of this tree:
``python -m tests.released.record_families tests/released/0.2.0``. Never run it with a later release.
"""

import contextlib
import inspect
import shutil
import sys
import tempfile
import warnings
from functools import cache, partial
from pathlib import Path
from unittest import mock

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

import geospec as gs
from geospec.experiments.checkpoint import series_name
from geospec.experiments.runner import Runner
from tests.released import record
from tests.released.figures import shorten

SIDE = 10
TERMS = "x + I(x**2) + C(kind) + z + x:z"
KINDS = ("reduced", "structural", "trend", "loo")
PANEL = {"panel": ("place", "year")}
IV = {"endog": "v", "instruments": ["q1", "q2"]}
HAC = {"cov": "hac", "cutoff": "3km"}
WINDOW = {"window": 0.8}
OUTCOMES = {
    "gaussian": ("y", {}),
    "poisson": ("count", {"family": "poisson", "exposure": "people"}),
    "negbin": ("count", {"family": "negative-binomial"}),
    "logit": ("yes", {"family": "binomial", "link": "logit"}),
    "probit": ("yes", {"family": "binomial", "link": "probit"}),
    "trials": ("successes", {"family": "binomial", "trials": "tries"}),
    "quantile": ("y", {"quantile": 0.37}),
}

# A label is the model, then its outcome unless that is Gaussian, then a name for the further options.
FITS = {
    **{name: {} for name in ("ols", "slx", "sar", "sdm", "sem", "sdem", "sac", "car", "mcar", "svc", "cpar")},
    "ols robust": {"cov": "robust", "case_weights": "people"},
    "ols cluster": {"cluster": "district"},
    "ols hac": HAC,
    "ols absorb": {"absorb": "district", "cluster": "district"},
    "ols regimes": {"regimes": "side"},
    "ols endog": IV | {"cov": "robust"},
    "slx orders": {"lagged": {"z": 2}},
    "sar robust": {"cov": "robust", "case_weights": "people"},
    "sar absorb": {"absorb": "district"},
    "sar regimes": {"regimes": "side"},
    "sar gmm": {"method": "gmm"},
    "sar gmm hac": {"method": "gmm"} | IV | HAC,
    "sdm gmm cluster": {"method": "gmm", "lagged": ["z"], "cluster": "district"},
    "sem gmm": {"method": "gmm", "cov": "robust"},
    "sem orders": {"order": 2},
    "sdem durbin": {"method": "durbin", "lagged": ["z"]},
    "sac gmm": {"method": "gmm"},
    "ols panel": PANEL | {"effects": "both", "cluster": "place"},
    "ols panel random": PANEL | {"effects": "random"},
    "ols panel hac": PANEL | HAC,
    "slx panel": PANEL | {"effects": "time"},
    "sar panel": PANEL,
    "sar panel random": PANEL | {"effects": "random"},
    "sdm panel": PANEL | {"effects": "both", "cluster": "place"},
    "sem panel": PANEL | {"effects": "both", "cov": "robust"},
    "sdem panel": PANEL | {"effects": "none"},
    "glm": {},
    **{f"glm {outcome}": {} for outcome in ("poisson", "negbin", "logit", "probit", "trials")},
    "glm poisson cluster": {"cluster": "district", "case_weights": "tries"},
    "glm negbin robust": {"cov": "robust"},
    "glm logit hac": HAC,
    "quantreg quantile": {},
    "quantreg quantile cluster": {"cluster": "district", "case_weights": "people"},
    "sar quantile": {},
    **{f"sar {outcome}": {} for outcome in ("poisson", "negbin", "probit")},
    **{f"sem {outcome}": {} for outcome in ("poisson", "logit", "trials")},
    "svc chosen": {"dependence": "lag", "trend": True, "varying": ["z"], "lagged": ["z"], "curves": False},
    "svc error": {"dependence": "error", "case_weights": "people"},
    "svc poisson": {"lagged": False, "curves": False},
    "svc probit": {"dependence": "lag", "trend": False, "varying": ["z"], "lagged": False, "curves": False},
    "cpar robust": WINDOW | {"cov": "robust", "case_weights": "people"},
    "cpar multiscale": {"multiscale": True},
    "cpar panel": WINDOW | PANEL,
    "lwr": WINDOW,
    "semiparametric": WINDOW,
    "semiparametric robust": WINDOW | {"varying": ["z"], "cov": "robust"},
    **{f"cpar {outcome}": WINDOW for outcome in ("poisson", "negbin", "trials", "quantile")},
    "cpar logit": {"window": 1.0, "cov": "robust"},
    **{f"lwr {outcome}": WINDOW for outcome in ("poisson", "quantile")},
}
PROPERTIES = """name nobs params bse tvalues df_resid sigma2 fittedvalues resid pvalues llf aic bic beta rho
lambdas effects unit_effects time_effects sigma2_unit alpha means precision interaction deviance resid_pearson
quantile window curve gcv cv aicc df1 df2 local_r2 condition_numbers interpolation_error separated findings"""
METHODS = """pseudo_r2 impacts tests coefficient_table to_record to_geodataframe conf_int ratios bands
critical_t f_test"""
SIMULATIONS = {
    "lattice": lambda **run: gs.simulate(lattice=4, theta=0.5, orders=2, estimators=["ols", "sdm"], **run),
    "map": lambda **run: gs.simulate("y ~ x + z", places(), lam=0.4, strategies="classic", **run),
    "reliability": lambda **run: gs.reliability("y ~ x", places(), strategies="robust", **run),
}
# McMillen (2012) is left out, since its map is a download.
PAPERS = ("florax-folmer-1992", "florax-folmer-rey-2003", "olubusoye-2015", "arbia-2005")


@cache
def _year(year):
    """Rectangles of unequal sizes, so that no distances tie. The last row of them is outside the sample."""
    draw = np.random.RandomState(0)  # the one generator whose stream NumPy never changes
    n = SIDE * (SIDE + 1)
    row, column = np.divmod(np.arange(n), SIDE)
    east, north = (start + draw.uniform(700, 1300, SIDE + 2).cumsum() for start in (450_000, 4_600_000))
    near = np.maximum(abs(row[:, None] - row), abs(column[:, None] - column)) == 1
    spillover = np.linalg.inv(np.eye(n) - 0.5 * near / near.sum(axis=1, keepdims=True))
    own = draw.normal(size=n)

    draw = np.random.RandomState(year)
    x, z, q1, q2, noise, other = draw.normal(size=(6, n))
    kind, people, tries = draw.randint(3, size=n), draw.uniform(5, 20, n), draw.randint(5, 15, n)
    terms = 0.6 * x - 0.2 * x**2 + 0.4 * (kind == 1) + (0.1 + column / 8) * z + 0.3 * x * z
    index = spillover @ (terms + 0.5 * noise + 0.3 * own)
    columns = {
        "place": np.arange(n),
        "year": year,
        "x": x + 2,
        "z": z,
        "kind": np.array(["flat", "house", "shop"])[kind],
        "district": row // 2 * 3 + column // 4,
        "side": np.where(column < SIDE // 2, "west", "east"),
        "people": people,
        "tries": tries,
        "q1": q1,
        "q2": q2,
        "v": q1 + q2 + 0.5 * noise,
        "y": 3 + index,
        "count": draw.poisson(people * np.exp(0.5 * index + 0.2 * other)),
        "yes": (0.6 * index + other > 0).astype(int),
        "successes": draw.binomial(tries, 1 / (1 + np.exp(-0.7 * index))),
    }
    shapes = shapely.box(east[column], north[row], east[column + 1], north[row + 1])
    return gpd.GeoDataFrame(columns, geometry=shapes, crs=32616)


def places(years=(2001,)):
    return pd.concat([_year(year).iloc[: SIDE**2] for year in years], ignore_index=True)


def new_places():
    return _year(2001).iloc[SIDE**2 : SIDE**2 + 3].assign(district=12)


@cache
def fitted(label):
    model, *words = label.split()
    response, family = OUTCOMES[words[0] if words and words[0] in OUTCOMES else "gaussian"]
    options = FITS[label]
    terms = {"lwr": "x + z", "mcar": "x + I(x**2) + z + x:z"}.get(model, TERMS)
    formula = f"{response} ~ {terms} + v" if "endog" in options else f"{response} ~ {terms}"
    return getattr(gs, model)(formula, _data(label), **family, **options)


def _data(label):
    return places((2001, 2002, 2003)) if "panel" in FITS[label] else places()


def questions(label):
    """What is asked of a fit, or of the "studies", as functions by name."""
    if label == "studies":
        return _study_questions()
    fit, data = fitted(label), _data(label)
    scenario = data.iloc[[0, 44, 45]].assign(x=3.0, kind="shop")
    asked = {name: partial(getattr, fit, name) for name in PROPERTIES.split() if hasattr(fit, name)}
    asked |= {name: getattr(fit, name) for name in METHODS.split() if hasattr(fit, name)}
    for kind in KINDS:
        asked[f"predict {kind}"] = partial(fit.predict, kind=kind)
        asked[f"scenario {kind}"] = partial(fit.predict, scenario, kind=kind)
        asked[f"new places {kind}"] = partial(fit.predict, new_places(), kind=kind)
    asked["held out"] = partial(fit.predict_held_out, data["place"].isin([0, 1, 10, 55]).to_numpy())
    for variable in ("x", "z", "kind"):
        asked[f"marginal_effects {variable}"] = partial(fit.marginal_effects, variable)
    asked["marginal_effects x by row"] = partial(fit.marginal_effects, "x", average=False)
    asked["coefficient_table total"] = partial(fit.coefficient_table, "total")
    optional = {
        "cov_params": lambda: fit.cov_params().iloc[:, 1],
        "significant": lambda: fit.significant().mean(),
        "moran": lambda: fit.moran(draws=19),
        "variation_test": lambda: fit.variation_test(draws=19),
        "across_quantiles": lambda: fit.across_quantiles([0.27, 0.63]),
        "beta_by_window": lambda: fit.beta_by_window([0.6, 0.9]),
    }
    return asked | {name: ask for name, ask in optional.items() if hasattr(fit, name)}


def _table(*labels, show):
    return gs.table(*map(fitted, labels), show=show).to_frame().xs("estimate", level="quantity")


@cache
def studies():
    """One result of each class that is not a fit."""
    data, formula = places(), f"y ~ {TERMS}"
    search = gs.search(formula, data)
    return {
        "weights": gs.weights(data),
        "statistic": gs.lr_test(fitted("ols"), fitted("sar")),
        "table": gs.table(fitted("ols"), fitted("sar")),
        "search": search,
        "bootstrap": search.bootstrap(39),
        "searches": gs.search(formula, data, strategy="all"),
        "simulate": SIMULATIONS["map"](replications=4),
        "reproduce": gs.reproduce("olubusoye-2015", replications=2),
        "compare": gs.compare(formula, data, window=0.8, explain=False),
        "rho_check": gs.rho_check(formula, data, replications=0),
        "sensitivity": gs.sensitivity(formula, data, models=["sar"]),
    }


def result(label):
    return fitted(label) if label in FITS else studies()[label]


def _study_questions():
    data, made = places(), studies()
    counts = {"family": "poisson", "exposure": "people", "models": ["glm", "cpar"], "explain": False}
    return {
        "diagnose": lambda: gs.diagnose(f"y ~ {TERMS}", data, draws=19),
        "lr_test": lambda: made["statistic"],
        "table": made["table"].to_frame,
        "table total": partial(_table, "ols", "sar", "sdm", "cpar", "svc", show="total"),
        "table total poisson": partial(_table, "glm poisson", "sar poisson", "cpar poisson", show="total"),
        "search selected": lambda: made["search"].selected,
        "search steps": lambda: made["search"].steps,
        "searches": lambda: made["searches"].table,
        "bootstrap frequencies": lambda: made["bootstrap"].frequencies,
        "bootstrap intervals": lambda: made["bootstrap"].intervals,
        "compare best": lambda: made["compare"].best,
        "compare table": lambda: made["compare"].table,
        "compare scores": lambda: made["compare"].scores,
        "compare differences": lambda: made["compare"].differences,
        "compare to_geodataframe": made["compare"].to_geodataframe,
        "compare poisson": lambda: gs.compare(f"count ~ {TERMS}", data, window=0.8, **counts).scores,
        "rho_check": lambda: made["rho_check"].table,
        "sensitivity": lambda: made["sensitivity"].table,
    }


def answers(asked):
    """The short form of each answer. A refusal is one too, but a later release may answer in its place."""
    found = {}
    for name, ask in asked.items():
        try:
            found[name] = shorten(ask())
        except gs.GeospecError as error:
            found[name] = ["a refusal:", str(error), {}]
    return found


def members(owner):
    """The signature of each public method, and None for each other public member."""
    found = {}
    for name in dir(owner):
        if not name.startswith("_"):
            is_method = inspect.isfunction(inspect.getattr_static(owner, name, None))
            found[name] = record.signature(getattr(owner, name)) if is_method else None
    return found


def public_classes(owner):
    return [name for name in gs.__all__ if getattr(gs, name) in type(owner).__mro__]


def design_names(paper):
    """The part of its checkpoints' names by which a paper's first experiments are known."""

    def stop(runner, experiments):
        raise InterruptedError([series_name(runner.seed, one).partition(".")[0] for one in experiments[:3]])

    try:
        with mock.patch.object(Runner, "run", stop):
            gs.reproduce(paper)
    except InterruptedError as stopped:
        return stopped.args[0]


def _documented(classes):
    """Only the members that the reference names, since the others were never promised."""
    page = (Path(gs.__file__).parents[1] / "docs" / "reference.md").read_text(encoding="utf-8")
    named = {*page.split("`")[1::2], "summary"}
    return {name: {key: own[key] for key in own if key in named} for name, own in classes.items()}


def write(folder):
    (folder / "numbers").mkdir(parents=True)
    for label in [*FITS, "studies"]:
        found = answers(questions(label))
        given = {name: answer for name, answer in found.items() if answer[0] != "a refusal:"}
        record.write_lines(folder / "numbers" / f"{label.replace(' ', '-')}.json", given)
    classes = {label: public_classes(result(label)) for label in [*FITS, *studies()]}
    first = {" ".join(names): label for label, names in reversed(classes.items())}
    for name, simulate in SIMULATIONS.items():
        simulate(replications=4, checkpoint=folder / "checkpoint" / name)
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        record.write_map("map.gpkg")
        records = {command: record.keys(record.run(command, command)) for command in record.COMMANDS}
        shutil.copytree("compare", folder / "saved")
    parts = {
        "functions": record.functions(),
        "flags": record.flags(),
        "records": records,
        "classes": classes,
        "members": _documented({names: members(result(label)) for names, label in first.items()}),
        "designs": {paper: design_names(paper) for paper in PAPERS},
    }
    for name, part in parts.items():
        record.write_lines(folder / f"{name}.json", part)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    write(Path(sys.argv[1]).resolve())
