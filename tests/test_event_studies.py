"""Interactions and regimes whose main effects the fixed effects absorb."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import geospec as gs
from tests.messages import codes, raises

pytestmark = pytest.mark.filterwarnings("ignore::geospec.GeospecWarning")
ABSORBED, PANEL = {"absorb": ["tract", "year"]}, {"panel": ("tract", "year"), "effects": "both"}
YEARS = [2001, 2002, 2003]


@pytest.fixture(scope="module")
def rents():
    rng, places = np.random.default_rng(0), gs.datasets.columbus()[["geometry"]].reset_index(drop=True)
    places = places.assign(tract=range(49), treated=rng.integers(0, 2, 49), south=rng.integers(0, 2, 49))
    frame = pd.concat([places.assign(year=year) for year in [2000, *YEARS]], ignore_index=True)
    frame["x"] = rng.normal(size=196)
    index = 0.3 * (
        rng.normal(size=49)[frame["tract"]] + frame["x"] + frame["treated"] * (frame["year"] > 2001)
    )
    return frame.assign(y=index + rng.normal(0, 0.3, 196), sales=rng.poisson(np.exp(2 + index)))


@pytest.mark.parametrize("effects", [ABSORBED, PANEL], ids=["absorbed", "panel"])
@pytest.mark.parametrize(
    ("model", "y", "options"),
    [
        (gs.ols, "y", {}),
        (gs.sdm, "y", {"lagged": ["x"]}),
        (gs.glm, "sales", {"family": "poisson"}),
        (gs.quantreg, "y", {"quantile": 0.43}),
        (gs.sar, "y", {"quantile": 0.43}),
    ],
)
@pytest.mark.parametrize(("terms", "regimes"), [("x", "south"), ("x * treated", None)])
def test_held_out_places_do_not_depend_on_the_origin_of_x(rents, model, y, options, effects, terms, regimes):
    first, second = (
        model(f"{y} ~ {terms}", frame, regimes=regimes, **options, **effects).predict_held_out(
            rents["tract"].to_numpy() < 8
        )
        for frame in (rents, rents.assign(x=rents["x"] + 100))
    )
    assert_allclose(first, second, atol=1e-4)


def test_a_held_out_place_has_the_mean_effect_of_places_like_it(rents):
    held = rents["tract"].to_numpy() < 8
    peer = smf.ols("y ~ x + x:treated + C(tract)", rents[~held]).fit()
    slopes = rents["x"] * (peer.params["x"] + peer.params["x:treated"] * rents["treated"])
    levels = (rents["y"] - slopes)[~held].groupby(rents["treated"]).mean()
    found = gs.ols("y ~ x * treated", rents, absorb="tract").predict_held_out(held)
    assert_allclose(found, (slopes + rents["treated"].map(levels))[held])


@pytest.mark.parametrize("effects", [ABSORBED, PANEL], ids=["absorbed", "panel"])
def test_each_regime_has_the_event_study_of_its_own_rows(rents, effects):
    fit = gs.ols("y ~ treated * C(year)", rents, regimes="south", **effects)
    for level, rows in rents.groupby("south"):
        own = gs.ols("y ~ treated * C(year)", rows, **ABSORBED).params
        assert_allclose(fit.params[own.index + f"[south={level}]"], own, atol=1e-10)
    names = [name for name in fit.params.index if name.startswith("treated:")]
    assert_allclose(fit.wald_test("treated:C(year)").statistic, fit.wald_test(names).statistic)


@pytest.mark.parametrize("options", [{"regimes": "south"}, ABSORBED])
def test_a_table_says_that_a_fit_has_an_omitted_term(rents, options):
    table = gs.table(gs.ols("y ~ x * C(year)", rents, **options), omit="C(year)")
    rows = [line.split() for line in str(table).splitlines() if line.startswith("C(year)")]
    assert rows == [["C(year)", "yes"]]


def test_the_periods_of_a_panel_are_not_lagged(rents):
    dummies = rents.assign(**{f"d{year}": rents["treated"] * (rents["year"] == year) for year in YEARS})
    by_hand = gs.sdm("y ~ d2001 + d2002 + d2003", dummies, **PANEL)
    assert_allclose(gs.sdm("y ~ treated * C(year)", rents, **PANEL).params, by_hand.params, atol=1e-6)


@pytest.mark.parametrize(
    ("terms", "absorb", "at"),
    [
        ("x * C(year)", "year", {"year": 2001}),
        ("x:C(year)", "south:year", {"year": 2001}),
        ("x * treated", "tract", {"treated": 1}),
    ],
)
@pytest.mark.parametrize("model", [gs.glm, gs.sar])
def test_counts_cannot_hold_what_is_absorbed(rents, model, terms, absorb, at):
    fit = model(f"sales ~ {terms}", rents, family="poisson", absorb=absorb)
    with raises("absorbed-variable", variable=next(iter(at))):
        fit.marginal_effects("x", at=at)


def test_a_separated_year_leaves_the_others_their_errors(rents):
    frame = rents.assign(sales=rents["sales"].mask((rents["treated"] == 1) & (rents["year"] == 2003), 0))
    fit = gs.glm("sales ~ treated * C(year)", frame, family="poisson", **ABSORBED)
    errors = fit.marginal_effects("treated", by="year")["total_se"]
    assert errors.isna().tolist() == [False, False, False, True]
    assert (errors[[2001, 2002]] > 0).all()


def test_sensitivity_says_that_an_effect_is_relative(rents):
    found = gs.sensitivity("y ~ treated * C(year) + x", rents, models=["ols", "sdm"], w="queen", **PANEL)
    assert list(codes(found.warnings)).count("relative-effect") == 1


def test_spacings_beside_many_dummies_draw_a_warning(rents):
    assert "errors-too-small" in codes(gs.quantreg("y ~ x + C(tract // 2)", rents).warnings)
    assert "errors-too-small" not in codes(gs.quantreg("y ~ x + C(tract // 2)", rents, cov="kernel").warnings)
