"""What the smoothers of counts, successes and quantiles promise, and what they refuse."""

import pickle
from itertools import cycle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import geospec as gs
from geospec.models.local import problem
from geospec.models.local.families import estimate, search
from tests.local.outcomes import OPTIONS, outcomes
from tests.messages import having, raises


def fitted(kind, data, *arguments, terms="x1 + x2", smoother=gs.cpar, **more):
    y, options = OPTIONS[kind]
    return smoother(f"{y} ~ {terms}", data, *arguments, **options | more)


def warned(fit, code, **details):
    return having(fit.warnings, code, **details)


@pytest.fixture(scope="module")
def data():
    return outcomes(250)


@pytest.mark.parametrize("kind", OPTIONS)
def test_a_full_result(kind, data):
    fit = fitted(kind, data)
    curve = fit.curve.set_index("window")
    assert fit.window == curve.loc[curve["admissible"], "cv"].idxmin()
    assert curve.loc[fit.window, "cv"] == pytest.approx(
        fit.cv, rel=0.02 if fit.model.family[0] == "n" else 1e-4
    )
    assert_allclose(fit.predict(data.to_crs(4326)), fit.fittedvalues, rtol=1e-5, atol=1e-6)
    bands = fit.bands()
    assert ((bands["lower"] < bands["fitted"]) & (bands["fitted"] < bands["upper"])).all()
    assert_allclose(fit.bands(data[:9]).astype(float), bands[:9].astype(float), rtol=1e-6)
    assert kind == "quantile" or bands["lower"].min() > 0
    assert fit.to_geodataframe().drop(columns="geometry").notna().all(axis=None)
    assert f"Leave-one-out {fit.model.outcome.label}" in fit.summary()
    assert fit.plot_curve().get_ylabel().lower() == fit.model.outcome.label
    assert abs(fit.moran(draws=49).statistic) < 3.5
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict("loo"), fit.predict("loo"))


@pytest.mark.parametrize("kind", OPTIONS)
def test_effects_are_slopes_of_the_prediction(kind, data):
    fit = fitted(kind, data, 0.6, terms="x1 + I(x1**2) + x2")
    up, down = (fit.predict(data.assign(x1=data["x1"] + step)) for step in (1e-5, -1e-5))
    assert_allclose(
        fit.marginal_effects("x1", average=False)["total"], (up - down) / 2e-5, atol=1e-5, rtol=1e-5
    )


@pytest.mark.parametrize("kind", OPTIONS)
def test_the_order_of_rows_and_the_units_do_not_matter(kind, data):
    fit, other = fitted(kind, data), data.sample(frac=1, random_state=0)
    moved = fitted(kind, other.assign(x1=1e6 * other["x1"] + 1e8, pop=other["pop"] * 1e5))
    assert moved.window == fit.window
    assert_allclose(
        moved.predict("loo").sort_index(), fit.predict("loo"), rtol=2e-3 if kind[0] == "n" else 1e-6
    )


@pytest.mark.parametrize("kind", OPTIONS)
def test_a_held_out_block_is_never_read_and_gets_its_own_window(kind, data):
    held, y = (data["u"] < 0.25).to_numpy(), OPTIONS[kind][0]
    predicted, chosen = fitted(kind, data).predictor.held_out(held)
    assert chosen["criterion"] == "block"
    assert np.isfinite(predicted).all()
    assert_allclose(fitted(kind, data.assign(**{y: data[y].mask(held, 1)})).predict_held_out(held), predicted)


def test_a_held_out_block_at_a_given_window_is_a_plain_refit(data):
    held = (data["u"] < 0.25).to_numpy()
    expected = fitted("poisson", data[~held], 0.5).predict(data[held])
    assert_allclose(fitted("poisson", data, 0.5).predict_held_out(held), expected, rtol=1e-8)


def test_copies_of_a_row_do_not_narrow_the_window():
    data = outcomes(80, variation=0)
    assert fitted("poisson", pd.concat([data] * 4, ignore_index=True)).window > 0.5


def test_windows_of_zeros_predict_a_little_and_are_counted(data):
    empty = data.assign(count=data["count"].where(data["u"] > 0.5, 0))
    fit = fitted("poisson", empty, 0.1, terms="1")
    assert warned(fit, "local-separation", rows=fit.separated.sum())
    assert fit.separated[data["u"] < 0.2].all()
    assert not fit.separated[data["u"] > 0.6].any()
    assert fit.fittedvalues[fit.separated].between(1e-4, 0.3).all()
    assert not fit.significant()[fit.separated].any(axis=None)


@pytest.mark.parametrize("kind", ["logit", "probit"])
def test_complete_separation_is_named_and_predictions_stay_inside(kind, data):
    split = data.assign(yes=1 * (data["x1"] > 0))
    fit = fitted(kind, split, [0.2, 0.5, 1.0])
    assert warned(fit, "local-separation", rows=250)
    assert warned(fit, "complete-separation")
    assert ((fit.fittedvalues > 0.5) == split["yes"]).mean() > 0.95
    assert np.isfinite(fit.params).all(axis=None)
    assert fit.cv < 0.5


def test_a_category_of_zeros_is_separation_but_an_absent_one_is_not_identified(data):
    group = (data["u"] < 0.2) & (data["x2"] > 0)
    fit = fitted(
        "poisson", data.assign(g=1.0 * group, count=data["count"].mask(group, 0)), 0.2, terms="x1 + g"
    )
    assert fit.separated[group].all()
    assert fit.params["g"][data["u"] > 0.7].isna().all()
    assert not fit.separated[data["u"] > 0.7].any()
    assert np.isfinite(fit.predict("loo")).all()


def test_overdispersion_voids_the_maps_and_the_remedies_work():
    data = outcomes(400, variation=0)
    data["spread"] = np.random.default_rng(0).negative_binomial(1, 1 / (1 + 20 * data["pop"]))
    arguments = {"formula": "spread ~ x1", "data": data, "exposure": "pop"}
    fit = gs.cpar(**arguments, family="poisson")
    assert fit.window > 0.3
    assert "family='negative-binomial', or cov='robust'" in warned(fit, "overdispersed")[0]
    assert "significant" not in fit.summary()
    assert "overdispersed" in fit._caution("b_x1")
    assert warned(gs.cpar(**arguments, family="poisson", window="aicc"), "aicc-overdispersed")
    for remedy in {"family": "poisson", "cov": "robust"}, {"family": "negative-binomial"}:
        mended = gs.cpar(**arguments, **remedy)
        assert not warned(mended, "overdispersed")
        assert not mended.significant()["x1"].any()
    assert mended.alpha == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("kind", ["negative-binomial", "logit", "quantile"])
def test_correlated_residuals_void_the_maps(kind):
    data, rng = outcomes(600, variation=0), np.random.default_rng(0)
    patches = 2 * rng.normal(size=(12, 12))[(12 * data["u"]).astype(int), (12 * data["v"]).astype(int)]
    noisy = patches + rng.logistic(size=600)
    patchy = data.assign(y=noisy, yes=1 * (noisy > 0), spread=rng.poisson(data["pop"] * np.exp(patches)))
    (warning,) = warned(fitted(kind, patchy, 0.3), "correlated-residuals")
    assert ("gs.svc" in warning) == (kind != "quantile")
    assert not warned(fitted(kind, data, 0.3), "correlated-residuals")


@pytest.mark.parametrize("windows", [(0.05, 0.5), (0.5, 0.05)])
def test_if_alpha_and_the_window_go_round_the_likelier_pair_is_kept(windows, data, monkeypatch):
    turns, choose, changes = cycle(windows), estimate.choose, estimate._change
    monkeypatch.setattr(estimate, "choose", lambda task, brief: (next(turns), choose(task, brief)[1]))
    monkeypatch.setattr(estimate, "_change", lambda *pair: max(changes(*pair), 0.2))
    monkeypatch.setattr(estimate, "_MOST_UPDATES", 3)
    fit = fitted("negative-binomial", data, [0.05, 0.5])
    assert fit.window == 0.5
    assert "did not settle" in fit.summary()


def test_losing_windows_are_scored_on_a_sample_and_the_choice_stays(monkeypatch):
    data, windows = outcomes(2000), [0.008, 0.015, 0.3, 0.6]
    whole = fitted("logit", data, windows)
    monkeypatch.setattr(search, "_RACED_ABOVE", 500)
    raced = fitted("logit", data, windows)
    assert raced.curve["rows"].tolist() == [500, 500, 2000, 2000]
    assert raced.window == whole.window


@pytest.mark.parametrize("kind", ["poisson", "negative-binomial"])
def test_one_far_regressor_is_named_and_leaves_alpha_alone(kind, data):
    fit = fitted(kind, data.assign(x1=data["x1"].mask(data.index == 3, 1e5)), [0.4, 0.8])
    assert warned(fit, "decisive-row", says="Row 3 ")
    assert fit.alpha < 1


def test_a_slope_of_zero_is_seldom_found_and_intervals_cover():
    fits = [fitted("poisson", outcomes(200, seed, 0), 0.4, terms="x1 + x2 + u") for seed in range(30)]
    assert sum(fit.significant()["u"].any() for fit in fits) <= 4
    covered = [(np.abs(fit.params["x2"] + 0.3) < 1.96 * fit.bse["x2"]).mean() for fit in fits]
    assert 0.92 < np.mean(covered) < 0.98


def test_thin_tails_and_ties_are_named(data):
    assert warned(fitted("quantile", data, 0.1, quantile=0.95), "few-rows-beyond")
    assert warned(gs.cpar("yes ~ x1", data, 0.5, quantile=0.2), "many-ties")


@pytest.mark.parametrize("kind", ["poisson", "quantile"])
def test_the_shortcuts_for_large_data_change_little(kind, monkeypatch):
    data, windows = outcomes(2400), [0.3, 0.6]
    data.loc[1:600:2, "geometry"] = data.geometry[0:600:2].to_numpy()
    exact = fitted(kind, data, windows, terms="x1", exact=True)
    monkeypatch.setattr(problem, "EXACT_PAIRS", 1e6)
    quick = fitted(kind, data, windows, terms="x1")
    assert exact.interpolation_error is None
    assert quick.interpolation_error > 0
    assert_allclose(quick.curve["cv"], exact.curve["cv"], rtol=0.01)
    gaps = (quick.predict("loo") - exact.predict("loo")) / exact.bands()["se"]
    assert gaps.std() < 0.3
    optimism = [fit.cv - fit._mean_loss(fit._estimator.index) for fit in (quick, exact)]
    assert optimism[0] == pytest.approx(optimism[1], rel=0.25)


def test_a_curve_of_probabilities_is_drawn_on_their_scale(data):
    fit = fitted("logit", data, 0.8, terms="x1", smoother=gs.lwr)
    ax = fit.plot_fit()
    assert ax.get_ylabel() == "Probability of yes"
    assert_allclose(ax.lines[0].get_ydata(), fit.fittedvalues.to_numpy()[np.argsort(data["x1"])])


@pytest.mark.parametrize(
    ("kind", "options", "code"),
    [
        ("poisson", {"multiscale": True}, "option-not-applicable: family"),
        ("quantile", {"window": {"x1": 0.5}}, "option-not-applicable: family"),
        ("logit", {"smoother": gs.semiparametric}, "option-not-applicable: family"),
        ("quantile", {"window": "aicc"}, "option-not-applicable: criterion"),
        ("poisson", {"exposure": "x1"}, "impossible-counts"),
    ],
)
def test_refusals(kind, options, code, data):
    with raises(code):
        fitted(kind, data, **options)


@pytest.mark.parametrize("name", ["f_test", "variation_test"])
def test_tests_of_least_squares_are_refused(name, data):
    with raises("least-squares-only", says=r"gs\.glm in gs\.compare"):
        getattr(fitted("poisson", data, 0.5), name)()


def test_effects_across_quantiles_follow_a_spread_that_grows():
    data = outcomes(500, variation=0)
    data["y"] = (1 + 3 * data["u"]) * np.random.default_rng(0).normal(size=500)
    fit = gs.cpar("y ~ u + x1", data, 0.9, quantile=0.5)
    table = fit.across_quantiles([0.9, 0.1, 0.5])
    assert table.loc[("u", 0.5), "estimate"] == fit.impacts().loc["u", "total"]
    truth = np.array([-1, 0, 1]) * 3 * 1.2816
    assert (np.abs(table.loc["u", "estimate"] - truth) < 3 * table.loc["u", "se"]).all()
    assert [ax.get_title() for ax in fit.plot_quantiles("u", [0.2, 0.8]).axes] == ["u"]


@pytest.mark.parametrize("kind", ["poisson", "probit", "quantile"])
def test_the_command_takes_the_family(kind, data, run, tmp_path):
    data.to_file(tmp_path / "map.gpkg")
    y, options = OPTIONS[kind]
    flags = [text for name, value in options.items() for text in (f"--{name}", value)]
    command = "smooth", tmp_path / "map.gpkg", f"{y} ~ x1 + x2", "--window", 0.6, *flags
    done = run(*command, "--draws", 19, "--out", tmp_path / "out")
    assert done.code == 0, done.err
    assert "Moran's I" in done.out
    assert_allclose(
        gs.read(tmp_path / "out" / "predictions.gpkg")["fitted"], fitted(kind, data, 0.6).fittedvalues
    )
    refused = run(*command, "--model", "semiparametric")
    assert refused.code != 0
    assert "cpar" in refused.err
