"""Effects at chosen values and by group, their curves and charts, against statsmodels and by simulation."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import geospec as gs
from geospec.display import plots
from tests.messages import raises, warns
from tests.test_conformance import TERMS, Case, data, fitted

pytestmark = pytest.mark.filterwarnings("ignore::geospec.GeospecWarning")
DATA = data(False)
OLS = fitted(Case("ols"))


def by_delta_method(peer, quantity):
    """A function of a statsmodels fit's coefficients, and its error from numerical derivatives."""
    b, steps = peer.params.to_numpy(), 1e-5 * np.eye(len(peer.params))
    gradient = np.array([quantity(b + step) - quantity(b - step) for step in steps]) / 2e-5
    return quantity(b), np.sqrt(gradient @ peer.cov_params().to_numpy() @ gradient)


@pytest.mark.parametrize(
    ("response", "family", "peer"),
    [("y", None, smf.ols), ("yes", "binomial", smf.logit), ("count", "poisson", smf.poisson)],
)
def test_effects_and_errors_at_values_and_in_groups_agree_with_statsmodels(response, family, peer):
    formula = f"{response} ~ {TERMS}"
    ours = gs.glm(formula, DATA, family=family, cov="classical") if family else gs.ols(formula, DATA)
    theirs, east = (
        peer(formula, DATA).fit(**{"disp": 0} if family else {}),
        (DATA["half"] == "east").to_numpy(),
    )

    def mean(b, **values):
        rows = DATA.assign(z=1.5, **values)
        X = np.column_stack(
            [
                np.ones(len(rows)),
                rows.kind == "house",
                rows.kind == "shop",
                rows.x,
                rows.x**2,
                rows.z,
                rows.x * rows.z,
            ]
        )
        return theirs.model.predict(b, X)[east].mean()

    slope = by_delta_method(theirs, lambda b: (mean(b, x=DATA.x + 1e-3) - mean(b, x=DATA.x - 1e-3)) / 2e-3)
    jump = by_delta_method(theirs, lambda b: mean(b, kind="shop") - mean(b, kind="flat"))
    found = ours.marginal_effects("x", at={"z": 1.5}, by="half").loc["east"]
    assert_allclose(found[["total", "total_se"]], slope, rtol=1e-4)
    found = ours.marginal_effects("kind", at={"z": 1.5}, by="half").loc["east", "shop"]
    assert_allclose(found[["total", "total_se"]], jump, rtol=1e-4)


def test_a_lag_models_errors_in_a_group_are_those_of_a_dense_delta_method():
    fit, east = fitted(Case("sdm")), (DATA["half"] == "east").to_numpy()
    W, n = fit.sample.weights.sparse.toarray(), len(DATA)

    def effects(b):
        b = pd.Series(b, fit.params.index)
        own, lagged = (
            b[f"{w}x"] + 2 * b[f"{w}I(x ** 2)"] * DATA.x + b[f"{w}x:z"] * DATA.z for w in ("", "W_")
        )
        S = np.linalg.solve(np.eye(n) - b["rho"] * W, np.diag(own) + W * lagged.to_numpy())
        return S.diagonal()[east].mean(), S[east].sum(axis=1).mean()

    found = fit.marginal_effects("x", by="half").loc["east"]
    for at, name in enumerate(["direct", "total"]):
        expected = by_delta_method(fit, lambda b, at=at: effects(b)[at])
        assert_allclose(found[[name, f"{name}_se"]], expected, rtol=1e-4)


@pytest.mark.parametrize("name", ["cpar", "lwr", "multiscale", "semiparametric"])
def test_a_smoothers_errors_are_those_of_its_weights_on_y(name):
    """Its effects are linear in y, so unit vectors give their exact weights."""
    frame = DATA.iloc[:60]
    model = gs.models.registry.MODELS[name].with_options(window=0.9, by=None if name == "lwr" else ["x"])

    def effect(y):
        fit = model.fit_formula("y ~ x + z" if name == "lwr" else "y ~ z", frame.assign(y=y))
        return fit.marginal_effects("z", at={"x": 1.0}, by="half").loc["east"], fit.sigma2

    y = frame["y"].to_numpy()
    found, sigma2 = effect(y)
    weights = np.array([effect(y + unit)[0]["total"] - found["total"] for unit in np.eye(len(y))])
    # A constant coefficient's variance is Robinson's, which leaves out the smoothing of the residuals.
    assert found["total_se"] == pytest.approx(
        np.sqrt(sigma2 * weights @ weights), rel=0.1 if name == "semiparametric" else 1e-3
    )


def test_the_slope_of_a_smoother_follows_a_known_curve():
    x = np.random.default_rng(0).uniform(0, 6, 2000)
    frame = pd.DataFrame({"x": x, "y": np.sin(x) + np.random.default_rng(1).normal(0, 0.002, 2000)})
    for fit in (gs.lwr("y ~ x", frame, 0.1, degree=2), gs.ols("y ~ bs(x, df=10)", frame)):
        curve = fit.effect_curve("x")
        assert list(curve) == ["effect", "lower", "upper"]
        assert_allclose(curve["effect"], np.cos(curve.index), atol=0.05)


@pytest.mark.parametrize(
    "term", ["bs(x, df=6)", "cr(x, df=5, constraints='center')", "poly(x, 3)", "sqrt(x)"]
)
def test_slopes_reach_the_ends_of_a_terms_range(term):
    fit = gs.ols(f"y ~ {term} * z", DATA)
    inward = 1e-7 * np.sign(1.5 - DATA["x"])
    expected = (fit.predict(DATA.assign(x=DATA["x"] + inward)) - fit.predict()) / inward
    assert_allclose(fit.marginal_effects("x", average=False)["total"], expected, atol=1e-3)


def test_interpolated_windows_serve_a_curve():
    x, z, noise = np.random.default_rng(0).normal(size=(3, 12_000))
    fit = gs.lwr("y ~ x + z", pd.DataFrame({"x": x, "z": z, "y": 2 * x + z + noise / 100}), 0.5)
    with (
        np.errstate(all="raise", under="ignore"),
        warnings.catch_warnings(action="error", category=RuntimeWarning),
    ):
        assert_allclose(fit.effect_curve("x", [0.3])["effect"], 2, atol=0.01)


def test_a_locally_constant_fit_has_no_rows_in_a_table_of_impacts():
    assert gs.lwr("y ~ x", DATA, 0.5, degree=0).coefficient_table("total").empty


def test_the_rows_run_by_value_group_and_level():
    table = OLS.marginal_effects("kind", at={"z": [0, 1], "x": 2}, by=["half", "year"])
    assert table.index.names == ["z", "half", "year", "kind, against flat"]
    assert_allclose(table["total"].xs("shop", level=-1), OLS.params["C(kind)[T.shop]"])
    assert list(OLS.marginal_effects("x").index) == list(OLS.impacts().columns)
    classes = OLS.marginal_effects("x", by=pd.qcut(DATA["x"], 3))
    assert len(classes) == 3
    assert classes["total"].is_monotonic_decreasing


def test_groups_follow_the_rows_that_were_fitted():
    frame = DATA.assign(y=DATA["y"].mask(DATA.index % 7 == 0), side=DATA["half"].mask(DATA.index % 5 == 0))
    fit = gs.ols("y ~ x * z", frame.set_index("district").iloc[::-1])
    own, used = fit.marginal_effects("x", average=False)["total"], frame.iloc[::-1].dropna(subset="y")
    with warns("no-groups"):
        found = fit.marginal_effects("x", by="side")
    assert_allclose(found["total"], own.groupby(used["side"].to_numpy()).mean())
    assert_allclose(fit.marginal_effects("x", by="district")["total"], own.groupby(level=0).mean())


@pytest.mark.parametrize(
    ("code", "options"),
    [
        ("no-variable", {"at": {"half": "east"}}),
        ("unseen-category", {"at": {"kind": "barn"}}),
        ("bad-value", {"at": {"z": "high"}}),
        ("bad-value", {"at": {"z": np.nan}}),
        ("bad-value", {"at": ("z", 1)}),
        ("bad-value", {"by": 3}),
        ("no-column", {"by": "nothing"}),
        ("no-groups", {"by": "z"}),
        ("conflicting-options", {"by": "half", "average": False}),
    ],
)
def test_refusals(code, options):
    with raises(code):
        OLS.marginal_effects("x", **options)


def test_values_beyond_the_data_or_a_terms_domain():
    with warns("extrapolation", variable="z"):
        OLS.marginal_effects("x", at={"z": 50})
    with raises("bad-value", option="at"):
        gs.ols("y ~ log(x) * z", DATA).marginal_effects("z", at={"x": -1})
    with raises("no-slope"):
        OLS.effect_curve("kind")


def test_a_geometry_term_is_named_as_in_marginal_effects():
    fit = gs.ols("log(VALUE) ~ ROOMS * log(distance_to(-71.06, 42.36))", gs.datasets.boston())
    b, curve = fit.params.to_numpy(), fit.effect_curve("distance_to", [2, 10], at={"ROOMS": 6})
    assert_allclose(curve["effect"], (b[2] + 6 * b[3]) / curve.index, rtol=1e-6)


@pytest.fixture(scope="module")
def events():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame([(i, t) for i in range(40) for t in range(2000, 2006)], columns=["tract", "year"])
    frame["treated"] = (frame["tract"] < 15) * 1
    index = rng.normal(size=40)[frame["tract"]] + 0.3 * frame["treated"] * (frame["year"] - 2002).clip(0)
    return frame.assign(y=index + rng.normal(0, 0.3, 240), count=rng.poisson(np.exp(2 + index)))


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("treated * C(year, Treatment(2002))", {"absorb": ["tract", "year"]}),
        ("treated:C(year, Treatment(2002))", {"absorb": ["tract", "year"]}),
        ("treated * C(year, Treatment(2002))", {"absorb": "tract"}),
        ("treated * C(year, Treatment(2002))", {"panel": ("tract", "year"), "effects": "both"}),
    ],
)
def test_an_event_study_beside_fixed_effects(events, terms, options):
    years = [2000, 2001, 2003, 2004, 2005]
    frame = events.assign(**{f"d{year}": events["treated"] * (events["year"] == year) for year in years})
    peer = smf.ols(f"y ~ {' + '.join(f'd{year}' for year in years)} + C(tract) + C(year)", frame).fit()
    fit = gs.ols(f"y ~ {terms}", events, **options)
    with warns("relative-effect", variable="treated"):
        table = fit.marginal_effects("treated", by="year")
    assert not table.loc[2002].any()
    assert_allclose(table.loc[years, "total"], peer.params.iloc[-5:], atol=1e-8)
    assert_allclose(table.loc[years, ["lower", "upper"]], peer.conf_int().iloc[-5:], atol=1e-8)
    assert "treated" not in fit.impacts().index
    assert_allclose(fit.predict(events), peer.fittedvalues, atol=1e-8)
    with plots.offscreen():
        line = fit.plot_effect("treated", by="year").lines[0]
    assert_allclose(np.transpose(line.get_data()), table["total"].reset_index())


def test_the_effects_of_an_absorbed_variable_are_not_given_without_its_interactions(events):
    with raises("absorbed-variable"):
        gs.ols("y ~ treated * C(year)", events, absorb="year").marginal_effects("year")


def test_a_yes_or_no_variable_can_be_held_by_its_text(events):
    fit = gs.ols("y ~ treated * post", events.assign(post=events["year"] > 2002))
    found = fit.marginal_effects("treated", at={"post": ["False", "true"]})["total"]
    assert_allclose(found, fit.params[["treated", "treated:post"]].cumsum())


def test_charts_draw_the_tables():
    with plots.offscreen():
        assert_allclose(OLS.plot_effect("x").lines[0].get_ydata(), OLS.effect_curve("x")["effect"])
        ax = OLS.plot_effect("kind")
        assert [label.get_text() for label in ax.get_xticklabels()] == ["flat", "house", "shop"]
        assert_allclose(ax.lines[0].get_ydata(), [0, *OLS.marginal_effects("kind")["total"]])
        ax = OLS.plot_effect("kind", by="half")
        assert (ax.get_xlabel(), [text.get_text() for text in ax.get_legend().texts]) == (
            "half",
            ["house", "shop"],
        )


@pytest.mark.parametrize(
    "case",
    [Case("sar"), Case("sar", "poisson"), Case("quantreg", "quantile"), Case("svc"), Case("cpar")],
    ids=str,
)
def test_a_fit_that_has_given_effects_can_be_pickled(case):
    before = fitted(case).marginal_effects("x", by="half")
    assert_allclose(pickle.loads(pickle.dumps(fitted(case))).marginal_effects("x", by="half"), before)


def test_the_commands_give_the_same_figures(run, tmp_path):
    DATA.to_file(path := tmp_path / "map.gpkg")
    asked = [
        "--effect-of",
        "x",
        "--effect-of",
        "kind",
        "--at",
        "z=1",
        "--effect-by",
        "half",
        "--wald-test",
        "x = z",
    ]
    for command, name in (["fit", "-m", "ols"], "ols"), (["smooth", "--window", "0.9"], "cpar"):
        done = run(command[0], path, f"y ~ {TERMS}", *command[1:], *asked, "--out", tmp_path / name)
        assert done.code == 0, done.err
        fit, saved = fitted(Case(name)), pd.read_csv(tmp_path / name / "effects.csv").query("variable == 'x'")
        expected = fit.marginal_effects("x", at={"z": 1}, by="half")
        assert_allclose(saved.set_index("half")[list(expected)], expected)
        assert pd.read_csv(tmp_path / name / "wald_tests.csv")["pvalue"][0] == pytest.approx(
            fit.wald_test("x = z").pvalue
        )
        assert (tmp_path / name / "effects.png").stat().st_size
    assert run("fit", path, "y ~ x", "--at", "x=1").code == 2
