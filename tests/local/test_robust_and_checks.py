"""Robust errors, rows that share a place, and the checks that void a smoother's tests."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.spatial import KDTree

import geospec as gs
from geospec.models.local import backfitting
from tests.local import dense
from tests.messages import codes, warns

FORMULA = "y ~ x1 + x2"
DATA, NEW = dense.points(150), dense.points(6, seed=5)


def unequal(n, seed):
    data = dense.points(n, seed, variation=0)
    noise = np.random.default_rng(1000 + seed).normal(size=n)
    return data.assign(y=data["x1"] + noise * np.sqrt(0.1 + data["x1"] ** 2))


def correlated(n, seed):
    data = dense.points(n, seed, variation=0)
    near = KDTree(data[["u", "v"]]).query(data[["u", "v"]], 7)[1]
    return data.assign(y=data["x1"] + np.random.default_rng(1000 + seed).normal(size=n)[near].sum(axis=1))


def addresses(seed=0, count=40):
    """From 1 to 6 rows at each address, which has an effect of its own."""
    rng = np.random.default_rng(seed)
    site = np.repeat(np.arange(count), rng.integers(1, 7, count))
    data = dense.points(count, seed).iloc[site].reset_index(drop=True)
    x1, x2, noise = rng.normal(size=(3, len(site)))
    return data.assign(site=site, x1=x1, x2=x2, y=x1 + 2 * rng.normal(size=count)[site] + noise)


FAULTS = {
    "correlated": "correlated-residuals",
    "unequal": "unequal-variances",
    "collinear": "local-collinearity",
}


def said(fit, fault):
    return FAULTS[fault] in codes(fit.warnings)


def test_robust_errors_match_a_dense_sandwich():
    X, y, W = dense.design(DATA), DATA["y"].to_numpy(), dense.weights(dense.distances(DATA), 0.3)
    maps, L = dense.maps(X, W), dense.hat(X, W)
    squares = ((y - L @ y) / (1 - np.diag(L))) ** 2
    fit = gs.cpar(FORMULA, DATA, 0.3, cov="robust")
    assert_allclose(fit.bse**2, maps**2 @ squares)
    assert_allclose(fit.bands()["se"] ** 2, L**2 @ squares)
    assert fit.marginal_effects("x1")["total_se"] ** 2 == pytest.approx(
        maps[:, 1].mean(axis=0) ** 2 @ squares
    )
    elsewhere = dense.maps(X, dense.weights(dense.distances(DATA, NEW), 0.3))
    assert_allclose(
        fit.bands(NEW)["se"] ** 2, np.einsum("ik,ikn->in", dense.design(NEW), elsewhere) ** 2 @ squares
    )
    assert_allclose(
        gs.semiparametric(FORMULA, DATA, 0.3, varying=["x1", "x2"], degree=0, cov="robust").bse, fit.bse
    )
    assert fit.sigma2 == gs.cpar(FORMULA, DATA, 0.3).sigma2


def test_the_robust_global_fit_is_ols_with_hc3():
    ols = gs.ols(FORMULA, DATA, cov="HC3")
    fit = gs.cpar(FORMULA, DATA, np.inf, cov="robust")
    assert_allclose(fit.bse.iloc[0], ols.bse)
    assert fit.marginal_effects("x2")["total_se"] == pytest.approx(ols.bse["x2"])
    assert_allclose(gs.lwr(FORMULA, DATA, np.inf, cov="robust").bse["x1"], ols.bse["x1"])


def test_robust_multiscale_errors_match_the_weights_of_each_row(monkeypatch):
    data, windows = unequal(60, 0), {"Intercept": 0.5, "x1": 0.4, "x2": 0.9}
    fit = gs.cpar(FORMULA, data, windows, cov="robust")
    units = [fit.model.fit(fit.sample.with_y(row)).params.to_numpy() for row in np.eye(60)]
    maps = np.stack(units, axis=2)
    leverage = np.einsum("ik,iki->i", dense.design(data), maps)
    squares = (fit.resid.to_numpy() / (1 - leverage)) ** 2
    assert_allclose(fit.bse**2, maps**2 @ squares, rtol=1e-4)
    assert fit.marginal_effects("x1")["total_se"] ** 2 == pytest.approx(
        maps[:, 1].mean(axis=0) ** 2 @ squares, 1e-3
    )
    monkeypatch.setattr(backfitting, "DENSE_CELLS", 0)
    assert_allclose(gs.cpar(FORMULA, data, windows, cov="robust").bse.mean(), fit.bse.mean(), rtol=0.1)


def test_robust_inference_holds_under_unequal_variances_and_keeps_its_power():
    fits = [gs.cpar("y ~ x1", unequal(120, seed), cov="robust") for seed in range(60)]
    assert np.mean([(abs(fit.params["x1"] - 1) < 1.96 * fit.bse["x1"]).mean() for fit in fits]) > 0.88
    assert sum(fit.f_test().pvalue < 0.05 for fit in fits) <= 8
    assert not any(said(fit, "unequal") for fit in fits)
    assert gs.cpar(FORMULA, DATA, cov="robust").f_test().pvalue < 1e-4


@pytest.mark.parametrize("window", [0.3, np.inf])
def test_rows_at_one_place_are_left_out_together(window):
    data = addresses()
    X, y, site = dense.design(data), data["y"].to_numpy(), data["site"].to_numpy()
    W = dense.weights(dense.distances(data), window) if window < 1 else 1.0
    expected = dense.hat(X, W * (site[:, None] != site)) @ y
    fit = gs.cpar(FORMULA, data, window)
    assert_allclose(fit.predict(kind="loo"), expected)
    curve = gs.cpar(FORMULA, data, [window, 0.6]).curve.set_index("window")
    assert curve["cv"][window] == pytest.approx(np.mean((y - expected) ** 2))
    assert "share a place" in fit.summary()


@pytest.mark.parametrize("options", [{}, {"multiscale": True}])
def test_the_effects_of_addresses_do_not_pass_for_a_pattern(options):
    for seed in range(4):
        data = addresses(seed, 60)
        fit = gs.cpar("y ~ x1", data, **options)
        assert np.min(fit.window) > 0.1
        assert fit.cv > 0.85 * gs.ols("y ~ x1", data).sigma2


@pytest.mark.parametrize(
    ("make", "found"),
    [
        (correlated, "correlated"),
        (unequal, "unequal"),
        (dense.points, None),
        (lambda n, seed: dense.points(n, seed, variation=0), None),
    ],
)
def test_each_check_finds_its_fault_and_seldom_another(make, found):
    fits = [gs.cpar(FORMULA, make(300, seed)) for seed in range(15)]
    for word in ("correlated", "unequal", "collinear"):
        count = sum(said(fit, word) for fit in fits)
        assert count >= 13 if word == found else count <= 2, word


@pytest.mark.parametrize(("make", "word"), [(correlated, "correlated"), (unequal, "unequal")])
def test_nothing_claims_what_a_check_has_voided(make, word):
    fit, sound = gs.cpar(FORMULA, make(300, 0)), gs.cpar(FORMULA, dense.points(300))
    assert "significant" in sound.summary()
    assert "significant" not in fit.summary()
    assert "not shown" in fit.summary()
    assert (fit._muted("b_x2"), fit._caution("fitted"), sound._caution("b_x2")) == (None, None, None)
    for ax in (fit.plot("b_x1"), fit.plot(effect="x1"), fit.plot_coefficients().axes[0]):
        assert any(word in text.get_text() for text in ax.texts)
    for call in (fit.significant, fit.f_test):
        with warns(FAULTS[word]):
            call()


def test_a_curve_is_told_of_errors_that_are_correlated_over_the_map():
    fit = gs.lwr("y ~ x1", correlated(300, 0))
    assert any("correlated" in text.get_text() for text in fit.plot_fit().texts)
    assert not said(gs.lwr("y ~ x1", pd.DataFrame(correlated(300, 0)[["y", "x1"]])), "correlated")


def test_local_collinearity_names_its_terms():
    data = dense.points(300)
    data["twin"] = np.where(data["u"] < 0.5, data["x1"] + 0.05 * data["x2"], data["x2"])
    assert gs.cpar("y ~ x1 + twin", data, 0.15)._doubts.collinear == ("x1", "twin")
    shifted = gs.cpar("y ~ I(x1 + 1e6) + x2", data, 0.15)
    assert shifted._doubts.collinear == ("Intercept",)
    assert "collinear" in shifted._caution("b_Intercept")


def test_the_default_semiparametric_window_does_not_follow_single_rows():
    data = correlated(400, 0)
    default, written = (gs.semiparametric(FORMULA, data, **options) for options in ({}, {"window": "gcv"}))
    assert written.df1 > 100
    assert default.window > written.window
    assert "widened" in default.summary()
    fine = data.assign(y=data["x1"] + np.sin(25 * data["u"]) * np.cos(20 * data["v"]) + 0.02 * data["y"])
    assert gs.semiparametric(FORMULA, fine).window < 0.04
