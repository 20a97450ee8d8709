import numpy as np
import pandas as pd
import pytest

import geospec as gs
from tests.messages import codes, raises, warns

FORMULA = "CRIME ~ INC + HOVAL"


def test_the_table_and_its_seed(columbus):
    table = gs.diagnose(FORMULA, columbus)
    assert list(table.columns) == ["statistic", "df", "pvalue"]
    assert table.statistic.notna().all()
    assert table.pvalue.drop("condition_number").between(0, 1).all()
    pd.testing.assert_frame_equal(table, gs.diagnose(FORMULA, columbus))
    other = gs.diagnose(FORMULA, columbus, seed=1, ml=False)
    assert set(other.index[other.pvalue != table.pvalue[other.index]]) - {"condition_number"} <= {
        "moran_permutation",
        "moran_bootstrap",
    }
    assert "hausman" not in other.index
    assert "moran_bootstrap" not in gs.diagnose(FORMULA, columbus, draws=0, ml=False).index


def test_row_order_and_units_change_nothing(columbus):
    changed = columbus.sample(frac=1, random_state=0).eval("INC = INC * 1e12").eval("HOVAL = HOVAL * 1e-6")
    changed["CRIME"] = changed.CRIME * 1e5 + 1e7
    pd.testing.assert_frame_equal(gs.diagnose(FORMULA, changed), gs.diagnose(FORMULA, columbus), rtol=1e-5)


def test_a_cubic_in_metres(lattice):
    data = lattice(14)
    data["north"] = data.centroid.y + 300 * data.x2
    data["km"] = (data.north - data.north.mean()) / 1000
    metres, kilometres = (
        gs.diagnose(f"y ~ x1 + {v} + I({v}**2) + I({v}**3)", data, draws=0).drop("condition_number")
        for v in ("north", "km")
    )
    pd.testing.assert_frame_equal(metres, kilometres, rtol=1e-3, atol=1e-4)


def test_tests_that_are_not_defined_are_empty_and_named(columbus):
    with warns("undefined-tests"):
        table = gs.diagnose("CRIME ~ 1", columbus)
    assert table.statistic[["robust_lm_error", "robust_lm_lag", "lm_wx", "lr_common_factor"]].isna().all()
    assert table.statistic["lm_lag"] == pytest.approx(table.statistic["lm_error"])
    assert "undefined-tests" in codes(table.attrs["warnings"])


def test_degrees_of_freedom_count_only_independent_lags(columbus):
    data = columbus.assign(W_INC=gs.weights(columbus).sparse @ columbus.INC)
    assert gs.diagnose("CRIME ~ INC + W_INC", data, draws=0).df[["lm_wx", "lr_common_factor"]].tolist() == [
        1,
        1,
    ]


def test_a_full_set_of_dummies_stands_for_the_intercept(columbus):
    tables = [
        gs.diagnose(f"CRIME ~ {start} + C(CP) + INC", columbus).drop("condition_number") for start in "01"
    ]
    pd.testing.assert_frame_equal(*tables, rtol=1e-5)


def test_a_model_that_cannot_be_fitted_leaves_the_other_tests(columbus):
    with warns("tests-left-out"):
        table = gs.diagnose(
            "CRIME ~ INC + lag", columbus.assign(lag=gs.weights(columbus).sparse @ columbus.CRIME)
        )
    assert "lr_rho" not in table.index
    assert np.isfinite(table.statistic["jarque_bera"])


@pytest.mark.parametrize("option", [{"draws": -1}, {"draws": 2.5}, {"seed": "a"}, {"ml": "no"}])
def test_bad_options(columbus, option):
    with raises("bad-value", option=next(iter(option))):
        gs.diagnose(FORMULA, columbus, **option)


def test_an_exact_fit_is_refused(columbus):
    with raises("exact-fit"):
        gs.diagnose("twice ~ INC", columbus.assign(twice=2 * columbus.INC + 1))


def test_tests_on_fits_are_those_of_diagnose(columbus):
    table = gs.diagnose(FORMULA, columbus)
    rows = {
        gs.ols: ["moran", "lm_lag", "f_wx", "jarque_bera"],
        gs.sar: ["wald_rho", "lr_rho", "lm_residual_error"],
        gs.sem: ["wald_lambda", "lr_lambda", "hausman"],
    }
    for model, names in rows.items():
        np.testing.assert_allclose(model(FORMULA, columbus).tests().loc[names], table.loc[names])


def test_tests_suit_the_estimator(columbus):
    assumptions = ["breusch_pagan", "jarque_bera", "condition_number"]
    assert list(gs.ols(FORMULA, pd.DataFrame(columbus.drop(columns="geometry"))).tests().index) == assumptions
    assert list(gs.sem(FORMULA, columbus, method="durbin").tests().index) == assumptions
    moments = gs.sac(FORMULA, columbus, method="gmm", cov="robust")
    assert list(moments.tests().index) == ["wald_rho", "wald_lambda", *assumptions]
    assert moments.tests().pvalue["wald_rho"] == pytest.approx(moments.pvalues["rho"])
    assert gs.sem(FORMULA, columbus, order=2).tests().df[["wald_lambda", "lr_lambda"]].tolist() == [2, 2]
    both, lag = gs.sac(FORMULA, columbus), gs.sar(FORMULA, columbus)
    assert both.tests().statistic["lr_lambda"] == pytest.approx(2 * (both.llf - lag.llf))


def test_the_sparse_route_agrees_with_the_dense(monkeypatch, georgia):
    formula = "PctBach ~ PctRural + PctFB"
    dense = gs.diagnose(formula, georgia, w="knn:4", draws=0)
    monkeypatch.setattr("geospec.numerics.operator.DENSE_UP_TO", 10)
    pd.testing.assert_frame_equal(gs.diagnose(formula, georgia, w="knn:4", draws=0), dense, rtol=1e-4)


def test_a_yes_or_no_response_is_named(lattice):
    with warns("binary-as-continuous"):
        gs.diagnose("I(1 * (y > 1)) ~ x1", lattice(8), draws=0, ml=False)
