"""What must hold of every model, family and panel, with a square, a category and an interaction."""

from functools import cache
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose

import geospec as gs
from geospec.models import registry

pytestmark = pytest.mark.filterwarnings("ignore::geospec.GeospecWarning")

TERMS = "x + I(x**2) + C(kind) + z + x:z"
FAMILIES = {
    "gaussian": ("y", {}),
    "poisson": ("count", {"family": "poisson", "exposure": "people"}),
    "negative-binomial": ("count", {"family": "negative-binomial", "exposure": "people"}),
    "binomial": ("yes", {"family": "binomial"}),
    "quantile": ("y", {"quantile": 0.6}),
}
SIDE, STEP = 13, 1e-3


class Case(NamedTuple):
    name: str
    family: str = "gaussian"
    options: tuple = ()

    def __str__(self):
        return "-".join([self.name, self.family, *(f"{key}={value}" for key, value in self.options)])

    @property
    def on_panel(self):
        return "panel" in dict(self.options)

    @property
    def smooths_over_x(self):
        """The slope of such a fit is that of each window's line, and not that of the curve through them."""
        return self.name == "lwr"


def _cases():
    panel = ("panel", ("place", "year"))
    for name, model in registry.MODELS.items():
        for family in model.families:
            yield Case(name, family)
            if "panel" in model.options and (
                family in ("gaussian", "quantile") or "method" not in model.options
            ):
                yield Case(name, family, (panel, *([("method", "gmm")] if name == "sac" else [])))
    yield from [
        Case("ols", options=(("absorb", "district"), ("cluster", "district"))),
        Case("ols", options=(("cov", "hac"), ("cutoff", "3km"))),
        Case("sar", options=(("method", "gmm"), ("case_weights", "people"))),
        Case("sdm", options=(("regimes", "half"),)),
        Case("sar", options=(panel, ("effects", "random"))),
        Case("glm", "poisson", (("absorb", "district"),)),
        Case("semiparametric", options=(("cluster", "district"),)),
        Case("cpar", "poisson", (("cov", "hac"), ("cutoff", "3km"))),
        Case("sdm", "poisson", (("regimes", "half"),)),
        Case("quantreg", "quantile", (("regimes", "half"), ("cov", "hac"), ("cutoff", "3km"))),
        Case("sem", options=(("method", "gmm"), ("absorb", "district"), ("cluster", "district"))),
        Case("glm", "binomial", (("regimes", "half"), ("link", "probit"))),
        Case(
            "svc",
            options=(("curves", ("x",)), ("varying", ("z",)), ("lagged", ("x",)), ("dependence", "lag")),
        ),
        Case("glm", "poisson", (("endog", "z"), ("instruments", ("q", "q:x")))),
        Case("slx", "binomial", (("endog", "z"), ("instruments", ("q", "q:x")), ("absorb", "half"))),
        Case("sac", options=(panel, ("effects", "both"))),
        Case("car", options=(("absorb", "half"),)),
        Case("svc", options=(("absorb", "district"),)),
        Case("svc", "poisson", (("absorb", "half"),)),
        Case("sdm", "poisson", (("absorb", "district"),)),
        Case("sem", "binomial", (("absorb", "half"),)),
        Case("sar", "poisson", (panel,)),
        Case("sdem", "binomial", (panel, ("effects", "time"))),
        Case("svc", "poisson", (("curves", ("z",)), ("lagged", ("x",)), ("dependence", "lag"))),
    ]


CASES = list(_cases())
every_case = pytest.mark.parametrize("case", CASES, ids=str)


@cache
def data(on_panel):
    """Squares of 1 km, seen once or in three years. The outcomes spill over, and the slope of z drifts."""
    rng, side, years = np.random.default_rng(5), 9 if on_panel else SIDE, 3 if on_panel else 1
    place = np.tile(np.arange(side * side), years)
    row, column, n = *np.divmod(place, side), len(place)
    east, north = 450_000 + 1000.0 * column, 4_600_000 + 1000.0 * row
    frame = gpd.GeoDataFrame(geometry=shapely.box(east, north, east + 1000, north + 1000), crs=32616)
    x, z, kind = rng.uniform(0, 3, n), rng.normal(size=n), rng.choice(["flat", "house", "shop"], n)
    trend = 0.9 * x - 0.2 * x**2 + 0.5 * (kind == "house") + (0.1 + 0.2 * row / side) * z + 0.15 * x * z
    W = np.kron(np.eye(years), gs.weights(frame[: side * side], "queen").sparse.toarray())
    index = np.linalg.solve(np.eye(n) - 0.35 * W, trend - 0.8 + rng.normal(0, 0.3, n))
    people = rng.integers(5, 15, n)
    return frame.assign(
        x=x,
        z=z,
        kind=kind,
        y=index,
        people=people,
        count=rng.poisson(people * np.exp(index)),
        yes=(index + rng.logistic(size=n) / 1.5 > 0) * 1,
        place=place,
        year=2000 + np.arange(n) // side**2,
        district=row // 2 * side + column // 3,
        half=np.where(column < side / 2, "west", "east"),
        q=z + rng.normal(0, 0.5, n),
    )


def fit_to(case, frame):
    response, family = FAMILIES[case.family]
    options = family | {
        key: list(own) if key in ("curves", "varying", "lagged") else own for key, own in case.options
    }
    model = registry.MODELS[case.name]
    options |= {"window": 0.9} if "window" in model.options else {}
    # LWR smooths over every column and so bends by itself: it gets the variables alone.
    terms = "x + z + C(kind)" if case.smooths_over_x else TERMS
    return model.with_options(**options).fit_formula(f"{response} ~ {terms}", frame)


@cache
def fitted(case):
    return fit_to(case, data(case.on_panel))


def slopes(fit, frame, variable):
    above, below = (fit.predict(frame.assign(**{variable: frame[variable] + step})) for step in (STEP, -STEP))
    return (above - below) / (2 * STEP)


def assert_close(ours, theirs, case, share=2e-4):
    ours, theirs = np.asarray(ours, dtype=float), np.asarray(theirs, dtype=float)
    assert np.isfinite(theirs).all()
    assert_allclose(ours, theirs, atol=share * np.abs(theirs).max(), rtol=0)


@every_case
def test_effects_are_finite_differences_of_predictions(case):
    fit, frame = fitted(case), data(case.on_panel)
    own, share = slopes(fit, frame, "x"), 0.5 if case.smooths_over_x else 2e-4
    assert_close(fit.marginal_effects("x", average=False)["total"].mean(), own.mean(), case, share)
    assert_close(fit.marginal_effects("x")["total"], own.mean(), case, share)
    assert_close(
        fit.marginal_effects("x", by="half")["total"], own.groupby(frame["half"]).mean(), case, share
    )
    if not case.smooths_over_x:
        assert_close(fit.marginal_effects("x", average=False)["total"], own, case)
        held = slopes(fit, frame.assign(z=1.0, kind="shop"), "x").mean()
        assert_close(fit.marginal_effects("x", at={"z": 1, "kind": "shop"})["total"], held, case)
        curve = [slopes(fit, frame.assign(x=value), "x").mean() for value in (0.5, 2.5)]
        assert_close(fit.effect_curve("x", [0.5, 2.5])["effect"], curve, case)


@every_case
def test_a_categorys_effects_are_differences_of_predictions(case):
    fit, frame = fitted(case), data(case.on_panel)
    at = {kind: fit.predict(frame.assign(kind=kind, z=0.5)) for kind in ("flat", "house", "shop")}
    changes = pd.DataFrame({kind: at[kind] - at["flat"] for kind in ("house", "shop")})
    assert_close(fit.marginal_effects("kind", at={"z": 0.5})["total"], changes.mean(), case)
    found = fit.marginal_effects("kind", at={"z": 0.5}, by="half")["total"].unstack()
    assert_close(found, changes.groupby(frame["half"]).mean(), case)


@every_case
def test_a_direct_effect_is_that_of_a_change_in_one_place(case):
    fit, frame, row = fitted(case), data(case.on_panel), 40
    direct = fit.marginal_effects("x", average=False)["direct"]
    assert_close(fit.marginal_effects("x", by="half")["direct"], direct.groupby(frame["half"]).mean(), case)
    if not case.smooths_over_x:
        moved = [frame.assign(x=frame["x"] + step * (frame.index == row)) for step in (STEP, -STEP)]
        above, below = (fit.predict(one)[row] for one in moved)
        assert direct[row] == pytest.approx((above - below) / (2 * STEP), abs=2e-4 * direct.abs().max())
    if not fit.description.spills_over:
        assert not fit.impacts()["indirect"].any()


@every_case
def test_one_group_of_all_rows_gives_the_plain_effects(case):
    fit = fitted(case)
    plain, grouped = fit.marginal_effects("x", alpha=0.1), fit.marginal_effects("x", by="x > -1", alpha=0.1)
    assert_close(grouped.iloc[0], plain, case)
    assert plain["lower"] < plain["total"] - 1.64 * plain["total_se"] < plain["total"] < plain["upper"]


@every_case
def test_tables_agree_with_impacts(case):
    fit = fitted(case)
    impacts = fit.impacts()
    for show in ("direct", "total"):
        shown = gs.table(fit, show=show).to_frame().iloc[:, 0].unstack().loc[impacts.index]
        assert_allclose(shown[["estimate", "se"]], impacts[[show, f"{show}_se"]], rtol=1e-9)


@every_case
def test_a_hypothesis_on_one_coefficient_agrees_with_its_table(case):
    fit = fitted(case)
    name, row = next((name, row) for name, row in fit.coefficient_table().iterrows() if name.startswith("z"))
    test = fit.wald_test(f"2 * {name} = 0")
    if np.isfinite(row["se"]):
        assert_allclose(
            [test.estimate / 2, test.se / 2, test.pvalue], row[["estimate", "se", "pvalue"]], rtol=1e-6
        )
    else:
        assert test.estimate / 2 == pytest.approx(fit.params[name].mean())
        withheld = fit.bse[name].isna().all() and dict(case.options).get("cov") == "hac"
        assert 0 < test.se / 2 < (np.inf if withheld else fit.bse[name].max())


@every_case
def test_the_origin_and_the_unit_of_a_variable_change_nothing(case):
    frame = data(case.on_panel)
    # With a window for each coefficient, a slope turns about the origin, which is so part of the model.
    origin = 0 if case.name == "multiscale" else 200
    fit, moved = fitted(case), fit_to(case, frame.assign(x=10 * frame["x"] + origin, z=frame["z"] / 50))
    share, columns = 2e-3, ["direct", "total", "direct_se", "total_se", "lower", "upper"]
    assert_close(
        10 * moved.marginal_effects("x", alpha=0.05)[columns],
        fit.marginal_effects("x", alpha=0.05)[columns],
        case,
        share,
    )
    assert_close(
        moved.effect_curve("z", [0.02], at={"x": 20 + origin}) / 50,
        fit.effect_curve("z", [1], at={"x": 2}),
        case,
        share,
    )
    assert_close(moved.marginal_effects("kind"), fit.marginal_effects("kind"), case, share)
    square = [name for name in fit.coefficient_table().index if name.startswith(("I(x", "x:z", "C(kind)"))]
    assert moved.wald_test(square).statistic == pytest.approx(fit.wald_test(square).statistic, rel=10 * share)
    if "endog" in dict(case.options):  # It has no held-out predictions.
        return
    assert_close(moved.predict("loo").dropna(), fit.predict("loo").dropna(), case, share)
    rows = (frame["district"] == frame["district"].iloc[40]).to_numpy()
    assert_close(moved.predict_held_out(rows), fit.predict_held_out(rows), case, share)
