"""Regimes against spreg and separate fits, and the effects of a category against changed data."""

import numpy as np
import pytest
import spreg
import statsmodels.formula.api as smf
from scipy import stats

import geospec as gs
from tests.linear import dense_model as dense
from tests.messages import codes, having, raises

FORMULA = "y ~ x1 + x2"


@pytest.fixture(scope="module")
def data(lattice):
    frame, rng = dense.spatial_data(lattice(10)), np.random.default_rng(3)
    side = np.where(np.arange(100) % 10 < 4, "west", "east")
    return frame.assign(
        y=frame.y + (side == "west") * frame.x1,
        side=side,
        kind=rng.choice(list("abc"), 100),
        band=np.arange(100) // 25,
    )


@pytest.mark.parametrize(
    ("name", "peer", "options"),
    [
        ("ols", spreg.OLS_Regimes, {"regime_err_sep": False}),
        ("slx", spreg.OLS_Regimes, {"regime_err_sep": False, "slx_lags": 1}),
        ("sar", spreg.ML_Lag_Regimes, {}),
        ("sdm", spreg.ML_Lag_Regimes, {"slx_lags": 1, "spat_impacts": None}),
    ],
)
def test_estimates_and_chow_tests_are_those_of_spreg(data, name, peer, options):
    fit = getattr(gs, name)(FORMULA, data, regimes="side")
    w = gs.weights(data).to_libpysal()
    theirs = peer(
        data[["y"]].to_numpy(),
        data[["x1", "x2"]].to_numpy(),
        list(data.side),
        w=w,
        **options,
    )
    np.testing.assert_allclose(
        [fit.params, fit.bse], [theirs.betas.ravel(), theirs.std_err], rtol=1e-5, atol=1e-6
    )
    chow = fit.tests().filter(like="chow", axis=0)
    statistic, pvalue = np.transpose([theirs.chow.joint, *theirs.chow.regi])
    if fit.df_resid is not None:  # spreg refers least squares to chi-squared too
        pvalue = stats.f.sf(statistic / chow.df, chow.df, fit.df_resid)
    np.testing.assert_allclose([chow.statistic, chow.pvalue], [statistic, pvalue], rtol=1e-4)
    assert list(chow.index[:3]) == ["chow", "chow:Intercept", "chow:x1"]


def test_the_error_model_is_that_of_the_interactions(data):
    """spreg's ML_Error_Regimes gives a neighbour across the border this side's coefficients, and differs."""
    fit, same = gs.sem(FORMULA, data, regimes="side"), gs.sem("y ~ 0 + side + side:x1 + side:x2", data)
    order = [0, 2, 4, 1, 3, 5, 6]
    np.testing.assert_allclose([fit.params, fit.bse], [same.params.iloc[order], same.bse.iloc[order]], 1e-6)


def test_each_regime_has_the_coefficients_of_its_own_fit(data):
    fit = gs.ols("y ~ x1 + kind", data, regimes="side")
    west = smf.ols("y ~ x1 + kind", data[data.side == "west"]).fit().params
    np.testing.assert_allclose(fit.params[[f"{name}[side=west]" for name in west.index]], west)
    assert fit.tests().df["chow:kind"] == 2
    assert "chow:x1" in fit.summary()


@pytest.mark.parametrize("name", ["ols", "slx", "sar", "sdm"])
def test_the_effects_are_those_of_changing_one_place_at_a_time(data, name):
    fit, west = getattr(gs, name)(FORMULA, data, regimes="side"), (data.side == "west").to_numpy()
    W, params = fit.sample.weights.sparse.toarray(), fit.params
    own, lag = (
        np.array([params.get(f"{term}[side={side}]", 0) for side in data.side]) for term in ("x1", "W_x1")
    )
    S = np.linalg.solve(np.eye(100) - (fit.rho or 0) * W, np.diag(own) + lag[:, None] * W)
    impacts, local = fit.impacts().loc["x1[side=west]"], fit.marginal_effects("x1", average=False)
    np.testing.assert_allclose(
        [impacts.direct, impacts.total], [S.diagonal()[west].mean(), S.sum(axis=0)[west].mean()], 1e-6
    )
    np.testing.assert_allclose([local.direct, local.total], [S.diagonal(), S.sum(axis=1)], 1e-6)
    np.testing.assert_allclose(
        fit.marginal_effects("x1")[["direct", "total"]], local[["direct", "total"]].mean(), 1e-6
    )
    np.testing.assert_allclose(fit.predict(data.assign(x1=data.x1 + 1)) - fit.predict(), local.total, 1e-6)


@pytest.mark.parametrize(("absorb", "written"), [("band", "side + C(band)"), ("side", "side")])
def test_absorbed_effects_replace_the_intercepts_that_they_explain(data, absorb, written):
    fit = gs.sar(FORMULA, data, regimes="side", absorb=absorb)
    same = gs.sar(f"y ~ {written} + side:x1 + side:x2", data)
    assert fit.llf == pytest.approx(same.llf)
    assert gs.lr_test(gs.sar(FORMULA, data, absorb=absorb), fit).df == fit.tests().df["chow"]
    if absorb == "band":
        assert fit.params["Intercept[side=west]"] == pytest.approx(same.params["side[T.west]"], rel=1e-5)


def test_what_passes_for_a_difference_of_regimes_is_named(lattice):
    frame = lattice(16).assign(west=np.arange(256) % 16 < 6)
    assert not gs.ols(FORMULA, frame, regimes="west").warnings
    correlated = dense.spatial_data(frame)
    assert "correlated-residuals" in codes(gs.ols(FORMULA, correlated, regimes="west").warnings)
    uneven = frame.assign(y=frame.y + frame.west * np.random.default_rng(5).normal(0, 2, 256))
    assert having(gs.sem(FORMULA, uneven, regimes="west").warnings, "unequal-variances", says="regimes")
    assert not gs.ols(FORMULA, uneven, regimes="west", cov="robust").warnings


def test_a_regime_that_is_held_out_borrows_the_coefficients_of_another(data):
    out = (data.side == "west").to_numpy()
    predicted = gs.ols(FORMULA, data, regimes="side").predict_held_out(out)
    np.testing.assert_allclose(predicted, gs.ols(FORMULA, data[~out]).predict(data[out]))


@pytest.mark.parametrize(
    ("formula", "regimes", "code"),
    [
        (FORMULA, "x1", "small-regimes: x1"),
        ("y ~ x1 + side", "side", "constant-in-regime: side[T.west]"),
        (FORMULA, "I(x1 > 99)", "one-group: I(x1 > 99)"),
        (FORMULA, ["side", "kind"], "wrong-type: regimes"),
    ],
)
def test_regimes_that_cannot_be_estimated_are_named(data, formula, regimes, code):
    with raises(code):
        gs.sar(formula, data, regimes=regimes)


@pytest.mark.parametrize(
    ("terms", "reference"),
    [
        ("x1 + kind", "a"),
        ("x1 * C(kind)", "a"),
        ("x1 + C(kind, Treatment('b'))", "b"),
        ("0 + kind + center(x1)", "a"),
    ],
)
def test_a_category_has_the_effects_of_changing_its_level(data, terms, reference):
    fit = gs.sdm(f"y ~ {terms}", data)
    effects = fit.marginal_effects("kind")
    assert effects.index.name == f"kind, against {reference}"
    before = fit.predict(data.assign(kind=reference))
    changes = {
        level: (fit.predict(data.assign(kind=level)) - before).mean() for level in "abc" if level != reference
    }
    assert effects.total.to_dict() == pytest.approx(changes)
    if terms == "x1 + kind":
        np.testing.assert_allclose(effects, fit.impacts().loc[["kind[T.b]", "kind[T.c]"]])
