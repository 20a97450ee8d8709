"""The routes for large data, taken on small data by lowering their thresholds."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import geospec as gs
from geospec.models.local import backfitting
from geospec.models.local import problem as model
from geospec.numerics.local import additive, regression, smoother
from tests.local import dense
from tests.messages import raises

FORMULA = "y ~ x1 + x2"
DATA = dense.points(4000)


@pytest.fixture(autouse=True)
def _small_budget(monkeypatch):
    monkeypatch.setattr(model, "EXACT_PAIRS", 1e5)
    monkeypatch.setattr(smoother, "_WIDE", 100)


@pytest.mark.parametrize(
    ("function", "formula", "data", "options"),
    [
        (gs.cpar, FORMULA, DATA, {"window": 0.4}),
        (gs.cpar, FORMULA, DATA.to_crs(4326), {"bandwidth": "5km", "kernel": "bisquare"}),
        (gs.cpar, FORMULA, DATA, {"window": 0.3, "by": "u", "circular": {"u": 1}}),
        (gs.lwr, "y ~ x1", DATA, {"window": 0.2, "degree": 2}),
        (gs.semiparametric, FORMULA, DATA, {"window": 0.4, "varying": "x1"}),
    ],
)
def test_interpolation_is_close_and_reports_its_error(function, formula, data, options):
    rough, exact = (function(formula, data, exact=exact, **options) for exact in (False, True))
    gap = np.sqrt(np.mean((rough.fittedvalues - exact.fittedvalues) ** 2))
    assert exact.interpolation_error is None
    assert 0 < gap < 0.25 * np.sqrt(np.mean(exact.bands()["se"] ** 2))
    assert rough.interpolation_error == pytest.approx(gap, rel=0.4)
    assert "interpolated" in rough.summary()
    assert_allclose(rough.bse, exact.bse, rtol=0.1)
    assert (rough.df1, rough.cv) == pytest.approx((exact.df1, exact.cv), rel=0.02)
    assert_allclose(rough.marginal_effects("x1"), exact.marginal_effects("x1"), rtol=0.01)
    assert_allclose(rough.predict(data), rough.fittedvalues, atol=1e-9)


def test_interpolation_keeps_fitted_values_where_windows_are_singular():
    data = DATA.assign(corner=(DATA["u"] + DATA["v"] < 0.2).astype(float))
    rough, exact = (gs.cpar("y ~ x1 + corner", data, window=0.3, exact=exact) for exact in (False, True))
    assert_allclose(rough.fittedvalues, exact.fittedvalues, atol=0.05)
    assert rough.params["corner"][exact.params["corner"].isna()].isna().all()


def test_a_sampled_curve_finds_a_window_as_good():
    data = dense.points(4000, variation=0.1)
    rough, exact = (gs.cpar(FORMULA, data, exact=exact) for exact in (False, True))
    assert rough.curve["rows"].min() < 4000 == exact.curve["rows"].min()
    assert_allclose(rough.curve[["gcv", "cv"]], exact.curve[["gcv", "cv"]], rtol=0.03)
    assert exact.curve.set_index("window").loc[rough.window, "gcv"] < 1.005 * exact.gcv
    assert gs.cpar(FORMULA, data.iloc[::-1]).curve.equals(rough.curve)


@pytest.mark.parametrize("options", [{"window": [0.3, 0.6]}, {"bandwidth": ["4km", "6km"]}])
def test_a_list_of_wide_windows_is_sampled_at_the_right_level(options):
    data = dense.points(4000, variation=0.1)
    rough, exact = (gs.cpar(FORMULA, data, exact=exact, **options).curve for exact in (False, True))
    assert rough["rows"].max() < 1000
    assert_allclose(rough[["window", "gcv"]], exact[["window", "gcv"]], rtol=0.02)


@pytest.mark.parametrize("formula", [FORMULA, "y ~ I(x1 + 300) + x2", "y ~ x1 + I(x2 * (u > 0.8))"])
def test_single_precision_multiscale_errors_are_used_only_when_good(monkeypatch, formula):
    options = {"window": 0.15, "multiscale": True}
    double = gs.cpar(formula, DATA.iloc[:300], **options)
    monkeypatch.setattr(additive, "SINGLE_FROM", 0)
    single = gs.cpar(formula, DATA.iloc[:300], **options)
    assert_allclose(single.bse, double.bse, rtol=2e-4)
    assert single.aicc == pytest.approx(double.aicc, abs=0.01)


@pytest.mark.parametrize("formula", [FORMULA, "y ~ I(x1 + 3) + I(x1 + x2 / 2)", "y ~ x1 + I(x2 * (u > 0.5))"])
@pytest.mark.parametrize("cov", ["classical", "robust"])
def test_multiscale_errors_by_cycles_are_those_of_the_inverses(monkeypatch, formula, cov):
    options = {"window": 0.3, "multiscale": True, "cov": cov}
    exact = gs.cpar(formula, DATA.iloc[:500], **options)
    monkeypatch.setattr(additive, "SINGLE_FROM", 0)
    monkeypatch.setattr(additive, "_MOST_CYCLING", 20)
    if "u >" not in formula:  # there the edge of the regressor may need double precision
        monkeypatch.setattr(additive, "_by_inverses", None)
    cycled = gs.cpar(formula, DATA.iloc[:500], **options)
    assert_allclose(cycled.bse, exact.bse, rtol=2e-4)
    assert_allclose(cycled.bands()["se"], exact.bands()["se"], rtol=2e-4)
    assert_allclose(cycled.predict("loo"), exact.predict("loo"), atol=1e-4)
    assert cycled.aicc == pytest.approx(exact.aicc, abs=0.01)


def test_a_multiscale_fit_is_the_same_with_nothing_remembered_and_on_any_cores(monkeypatch):
    data = DATA.iloc[:450]
    data = data.set_geometry(data.geometry.iloc[np.arange(450) // 10 * 10 + np.arange(450) % 10 // 2].values)
    monkeypatch.setattr(additive, "SINGLE_FROM", 0)
    monkeypatch.setenv("NUMBA_NUM_THREADS", "3")
    first = gs.cpar(FORMULA, data, multiscale=True)
    monkeypatch.setenv("NUMBA_NUM_THREADS", "1")
    monkeypatch.setattr(regression, "_MOST_REMEMBERED", 0)
    second = gs.cpar(FORMULA, data, multiscale=True)
    assert first.curve.equals(second.curve)
    assert first.bse.equals(second.bse)


def test_the_finer_windows_of_a_search_score_as_they_do_alone(monkeypatch):
    monkeypatch.setattr(model, "EXACT_PAIRS", 1e8)
    curve = gs.semiparametric(FORMULA, DATA.iloc[:600], neighbors="aicc", varying="x1").curve
    listed = gs.semiparametric(
        FORMULA, DATA.iloc[:600], neighbors=list(curve["window"]), criterion="aicc", varying="x1"
    )
    assert (curve["window"].diff() == 1).sum() > 12
    assert_allclose(curve.astype(float), listed.curve.astype(float), rtol=1e-7)


def test_simulated_multiscale_errors_are_near_the_exact_ones(monkeypatch):
    data, windows = DATA.iloc[:600], {"Intercept": 0.2, "x1": 0.1, "x2": 0.9}
    exact = gs.cpar(FORMULA, data, window=windows)
    monkeypatch.setattr(backfitting, "DENSE_CELLS", 0)
    rough = gs.cpar(FORMULA, data, window=windows)
    assert_allclose(rough.params, exact.params, atol=0.01)
    assert_allclose(rough.bse, exact.bse, rtol=0.15)
    assert rough.df1 == pytest.approx(exact.df1, rel=0.03)
    assert "simulated" in rough.summary()


@pytest.mark.parametrize("options", [{}, {"window": 0.5}, {"window": "block"}, {"multiscale": True}])
def test_a_hundred_local_dummies_on_many_rows_are_refused_with_the_way_out(options):
    data = dense.points(20_000).assign(kind=np.arange(20_000) % 100)
    with raises("too-slow", says=r"too many.*gs\.semiparametric"):
        gs.cpar("y ~ x1 + C(kind)", data, **options)
