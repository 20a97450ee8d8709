import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import geospec as gs
from geospec.models.registry import MODELS
from tests.local import dense
from tests.messages import codes, raises, warns
from tests.models import SMOOTHERS

FORMULA = "y ~ x1 + x2"
DATA = dense.points(250)


@pytest.mark.parametrize("unit", ["window", "neighbors", "bandwidth"])
@pytest.mark.parametrize("criterion", ["gcv", "cv", "aicc"])
def test_the_choice_is_the_best_admissible_on_the_curve(unit, criterion):
    result = gs.cpar(FORMULA, DATA, **{unit: criterion})
    curve = result.curve
    if criterion == "gcv":
        curve = curve[curve["cv"] <= 1.02 * curve["cv"].min()]
    assert result.window == curve.loc[curve[criterion].idxmin(), "window"]
    assert getattr(result, criterion) == pytest.approx(curve[criterion].min())
    assert "window-at-edge" not in codes(result.warnings)


@pytest.mark.parametrize(("windows", "edge"), [([0.6, 0.8, 1], "narrowest"), ([0.04, 0.05], "widest")])
def test_a_choice_at_the_edge_is_reported(windows, edge):
    with warns("window-at-edge"):
        assert edge in gs.cpar(FORMULA, DATA, window=windows).summary()


def test_multiscale_finds_each_coefficients_scale():
    result = gs.cpar(FORMULA, DATA, multiscale=True)
    assert result.window["x1"] < 0.25
    assert result.window["x2"] > 0.5
    assert result.cv < gs.cpar(FORMULA, DATA).cv
    assert gs.cpar(FORMULA, DATA, window={"x2": 0.33}).window["x2"] == 0.33
    assert_allclose(gs.cpar(FORMULA, DATA, window=result.window).params, result.params, atol=1e-7)
    with warns("far-origin"):
        gs.cpar("y ~ I(x1 + 10)", DATA, multiscale=True)
    assert not gs.cpar("y ~ center(x1 + 10)", DATA, multiscale=True).warnings


@pytest.mark.parametrize("name", SMOOTHERS)
@pytest.mark.parametrize(("written", "used"), [(None, "block"), ("gcv", "gcv")])
def test_a_block_is_predicted_as_by_a_fit_that_never_saw_it(name, written, used):
    sample, block = gs.ols(FORMULA, DATA).sample, (DATA["u"] < 0.2).to_numpy()
    result = MODELS[name].with_options(window=written).fit(sample)
    expected = MODELS[name].with_options(window=used).fit(sample.take(~block)).predict(DATA[block])
    assert_allclose(result.predict_held_out(block), expected, atol=1e-8)
    poisoned = result.model.fit(sample.with_y(np.where(block, 50.0, sample.y)))
    assert_allclose(poisoned.predict_held_out(block), expected, atol=1e-8)


def test_the_variation_test_tells_the_terms_apart():
    pvalues = gs.cpar(FORMULA, DATA).variation_test(draws=99)["pvalue"]
    assert pvalues["Intercept"] == pvalues["x1"] == 0.01
    assert pvalues["x2"] > 0.05


def test_the_tests_hold_their_levels_when_nothing_varies():
    pvalues = []
    for seed in range(100):
        result = gs.cpar("y ~ x1", dense.points(60, seed, variation=0))
        fixed = gs.cpar("y ~ x1", result.sample.source, window=0.4)
        varies = result.variation_test(draws=19, seed=seed)["pvalue"]
        pvalues.append([*varies, fixed.f_test().pvalue, fixed.moran(draws=49, seed=seed).pvalue])
    rejections = (np.array(pvalues) <= 0.1).sum(axis=0)
    assert (rejections <= stats.binom.ppf(0.999, 100, 0.1)).all()
    assert (rejections >= 2).all()


def test_the_f_test_and_moran_find_what_is_there():
    assert gs.cpar(FORMULA, DATA, window=0.3).f_test().pvalue < 1e-6
    too_smooth = gs.cpar(FORMULA, DATA.assign(y=DATA["y"] + 2 * np.sin(20 * DATA["v"])), window=1.0)
    assert too_smooth.moran("knn:4").pvalue < 1e-6


def test_corrected_t_values_rarely_find_a_null_coefficient():
    plain = corrected = 0
    for seed in range(40):
        result = gs.cpar("I(y + x2) ~ x1 + x2", dense.points(200, seed, variation=0), window=0.2)
        plain += (result.tvalues["x2"].abs() > 1.97).any()
        corrected += result.significant()["x2"].any()
    assert corrected <= 10 < 25 <= plain


def test_effects_of_what_is_smoothed_over():
    data = DATA.assign(y=DATA["x1"] + 3 * DATA["u"] + 0.01 * DATA["y"])
    result = gs.semiparametric("y ~ x1", data, by="u", window=0.5)
    assert result.marginal_effects("u")["total"] == pytest.approx(3, abs=0.05)
    assert result.marginal_effects("x1")["total_se"] == pytest.approx(result.beta.loc["x1", "se"])
    logged = gs.lwr("y ~ log(u + 1)", data, window=0.5)
    assert_allclose(
        logged.marginal_effects("u", average=False)["total"], logged.params.iloc[:, 1] / (data["u"] + 1)
    )
    with raises("no-slope"):
        gs.lwr("y ~ u", data, degree=0).marginal_effects("u")
