"""``gs.sar`` and ``gs.sem`` for counts and successes, as an analyst meets them."""

import os
import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import shapely
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special

import geospec as gs
from tests.latent.truths import FAMILIES, FORMULA, SLOPES, draw, lattice
from tests.messages import raises, warns

CELLS, W = lattice(12)
LARGE = lattice(25, 40)
every_family = pytest.mark.parametrize("kind", FAMILIES)
some_families = pytest.mark.parametrize("kind", ["logit", "trials", "poisson"])
both = pytest.mark.parametrize("model", ["sar", "sem"])


def fit(kind, model, data=None, formula=FORMULA, w="rook"):
    data = draw(CELLS, W, kind, model, 1, sigma=0.7) if data is None else data
    return getattr(gs, model)(formula, data, w, **FAMILIES[kind])


def with_islands(data, count):
    shapes = data.geometry.copy()
    shapes[:count] = [shapely.box(-5000, 3000 * i, -4000, 3000 * i + 1000) for i in range(count)]
    return data.set_geometry(shapes)


@both
@every_family
def test_the_truth_is_recovered(kind, model):
    data = draw(*LARGE, kind, model, 5)
    found = fit(kind, model, data, w=LARGE[1])
    assert (abs(found.params[:4] - [-0.2, *SLOPES, 0.5]) < 3.5 * found.bse[:4]).all()
    assert found.tests()["pvalue"].max() < 1e-4
    assert not found.warnings
    loss = {
        how: found.model.outcome.losses(found.sample, found.predict(how)).mean()
        for how in found.description.kinds
    }
    assert loss["structural"] < loss["loo"] < loss["reduced"]


@pytest.mark.parametrize(("kind", "peer"), [("probit", sm.Probit), ("logit", sm.Logit)])
def test_the_likelihood_ratio_is_against_the_plain_model(kind, peer):
    found = fit(kind, "sar")
    plain = peer(found.sample.y, found.sample.X).fit(disp=0)
    assert_allclose(found.tests().loc["lr_rho", "statistic"], 2 * (found.llf - plain.llf), atol=1e-3)


@pytest.mark.parametrize(("kind", "link"), [("probit", special.ndtr), ("logit", special.expit)])
def test_probabilities_and_effects_follow_the_dense_formulas(kind, link):
    found = fit(kind, "sar")
    inverse = np.linalg.inv(np.eye(144) - found.rho * W.sparse.toarray())
    mean, deviation = inverse @ found.sample.X @ found.beta, np.linalg.norm(inverse, axis=1)
    assert_allclose(found.predict(), link(mean / deviation))
    slope = (link((mean + 1e-5) / deviation) - link((mean - 1e-5) / deviation)) / 2e-5
    S, effects = slope[:, None] * inverse * found.beta[1], found.marginal_effects("x1", average=False)
    assert_allclose(effects[["direct", "total"]].T, [S.diagonal(), S.sum(axis=1)], rtol=1e-6)
    assert_allclose(found.impacts().loc["x1"].iloc[:3], effects.mean())


@some_families
def test_the_effect_of_a_category_is_the_change_from_the_reference(kind):
    data = draw(CELLS, W, kind, "sar", 1).assign(zone=lambda d: np.digitize(d["x1"], [-0.5, 0.5]))
    found = fit(kind, "sar", data, "y ~ C(zone) + x2")
    effects, rates = found.impacts().iloc[1], found.predictor.rates
    before, after = (found.predict(data.assign(zone=zone)) for zone in (0, 2))
    assert_allclose(effects["total"], (after - before).mean())
    own = np.linalg.inv(np.eye(144) - found.rho * W.sparse.toarray()).diagonal()
    reference = rates.point.index - own * (found.sample.X[:, 1:3] @ found.beta[1:3])
    change = rates.given_x(reference + own * found.beta[2]) - rates.given_x(reference)
    assert_allclose(effects["direct"], np.mean(change * (data["size"] if kind == "poisson" else 1)))


def test_direct_ratios_leave_out_the_spillover():
    found = fit("poisson", "sar")
    own = np.linalg.inv(np.eye(144) - found.rho * W.sparse.toarray()).diagonal().mean()
    assert_allclose(found.ratios(effect="direct")["ratio"], np.exp(own * found.beta[1:]))
    assert_allclose(found.ratios()["ratio"], np.exp(found.beta[1:] / (1 - found.rho)))


@both
@some_families
@pytest.mark.parametrize("formula", ["y ~ x1 * x2", "y ~ C(zone) + x2"])
def test_errors_of_effects_are_those_of_the_delta_method(kind, model, formula):
    def read(one):
        return (one.impacts().iloc[0] if "zone" in formula else one.marginal_effects("x1")).to_numpy()

    data = draw(CELLS, W, kind, model, 1, sigma=0.7).assign(zone=lambda d: np.digitize(d["x1"], [-0.5, 0.5]))
    found = fit(kind, model, data, formula)
    estimate, effects = found._estimate, read(found)
    to_peak, slopes = np.eye(7), np.zeros((7, 3))
    to_peak[:4, :4] = np.linalg.inv(estimate.to_beta)
    for j in np.flatnonzero(~estimate.held):
        moved = replace(
            found, _estimate=replace(estimate, peak=estimate.peak.moved(1e-4 * to_peak[:, j], 0.1))
        )
        slopes[j] = (read(moved)[:3] - effects[:3]) / 1e-4
    of_total = effects[:3] ** 2 / found.sample.y.sum() * (kind == "poisson")
    assert_allclose(effects[3:], np.sqrt(np.diag(slopes.T @ estimate.cov @ slopes) + of_total), rtol=0.01)


@both
@pytest.mark.parametrize("kind", ["poisson", "negative-binomial"])
def test_smoothed_rates_beat_raw_ones_and_counts_add_up(kind, model):
    data = draw(CELLS, W, kind, model, 1, sigma=0.4)
    found = fit(kind, model, data)
    assert_allclose([found.fittedvalues.sum(), found.predict().sum()], data["y"].sum(), rtol=2e-3)
    errors = found.to_geodataframe()[["fitted_rate", "observed_rate"]].sub(np.exp(data["index"]), axis=0)
    assert (errors**2).mean().is_monotonic_increasing


@both
@some_families
def test_held_out_outcomes_are_never_read(kind, model):
    found, rows = fit(kind, model), np.arange(144) < 30
    other = found.model.fit(found.sample.with_y(np.where(rows, 0.0, found.sample.y)))
    assert np.array_equal(found.predict_held_out(rows), other.predict_held_out(rows))


@both
@some_families
def test_leave_one_out_is_close_to_a_refit(kind, model):
    found = fit(kind, model)
    refits = [found.predict_held_out(np.arange(144) == row)[0] for row in (0, 50, 100)]
    assert_allclose(found.predict("loo")[[0, 50, 100]], refits, rtol=0.05)


def test_rows_at_one_address_are_left_out_together():
    data = draw(CELLS, W, "poisson", "sem", 1, sigma=0.7)
    twice = pd.concat([data, data[:20]], ignore_index=True)
    found = fit("poisson", "sem", twice.set_geometry(twice.centroid), w="knn:4")
    assert_allclose(
        found.predict("loo")[[3, 147]], found.predict_held_out(found.sample.sites == 3), rtol=0.05
    )


@both
@some_families
def test_scenarios_and_new_places(kind, model):
    data = draw(CELLS, W, kind, model, 1, sigma=0.7)
    whole, gaps = fit(kind, model, data), np.isin(np.arange(144), [30, 77, 100])
    for how in whole.description.kinds:
        assert_allclose(whole.predict(data[::-1], kind=how)[::-1], whole.predict(how))
    gain = whole.predict(data.assign(x1=data["x1"] + 1e-4)) - whole.predict()
    assert_allclose(gain * 1e4, whole.marginal_effects("x1", average=False)["total"], rtol=1e-3)
    assert (whole.predict(data.assign(x1=data["x1"] + 1), kind="structural") > whole.fittedvalues).all()
    rest = fit(kind, model, data[~gaps])
    assert_allclose(
        rest.predict(data[gaps].drop(columns="y"), kind="loo"), whole.predict_held_out(gaps), rtol=0.15
    )


@pytest.mark.parametrize("islands", [1, 3])
def test_the_unit_of_exposure_changes_nothing_with_islands(islands):
    data = with_islands(draw(CELLS, W, "poisson", "sar", 1), islands)
    one, other = (fit("poisson", "sar", data.assign(size=data["size"] * unit)) for unit in (1, 1e5))
    assert list(one.params.index[-2:]) == ["Intercept_islands", "rho"]
    assert_allclose(one.rho, other.rho, atol=1e-3)
    for how in one.description.kinds:
        assert_allclose(one.predict(how), other.predict(how), rtol=1e-2, equal_nan=False)
    rows = np.arange(144) < 20
    assert_allclose(one.predict_held_out(rows), other.predict_held_out(rows), rtol=2e-2)


def test_a_fit_can_be_saved_and_shown(tmp_path):
    found = fit("negative-binomial", "sar")
    assert_allclose(pickle.loads(pickle.dumps(found)).predict("loo"), found.predict("loo"))
    assert "Impacts on the expected count" in found.summary()
    assert found.to_record()["exposure"] == "size"
    assert "rho" in str(gs.table([found, fit("negative-binomial", "sem", found.sample.data)]))
    assert found.plot().get_title() == "SAR: fitted_rate"
    assert_allclose(gs.read(found.export(tmp_path / "fit.gpkg"))["fitted"], found.fittedvalues)


@both
def test_separation_and_one_class_are_named(model):
    data = draw(CELLS, W, "probit", model, 1)
    with raises("complete-separation"):
        fit("probit", model, data.assign(y=data["x1"] > 0))
    with raises("constant-response"):
        fit("probit", model, data.assign(y=1))
    with warns("separation"):
        found = fit("logit", model, data.assign(flag=data["y"] * (data.index < 20)), f"{FORMULA} + flag")
    assert found.bse.drop("flag").max() < 1
    assert np.isnan([found.bse["flag"], found.ratios().upper["flag"], found.impacts().total_se["flag"]]).all()


@both
@pytest.mark.parametrize("y", [np.arange(144) < 72, np.indices((12, 12)).sum(axis=0).ravel() % 2])
def test_separation_by_place_is_named(model, y):
    with warns("on-boundary"):
        fit("probit", model, draw(CELLS, W, "probit", model, 1).assign(y=y))


def test_an_island_of_one_class_is_named():
    with warns("island-separation"):
        found = fit("probit", "sar", with_islands(draw(CELLS, W, "probit", "sar", 1), 1))
    assert 0.01 < found.predict("loo")[0] < 0.99


@both
def test_a_latent_variance_of_zero_is_named(model):
    data = draw(CELLS, W, "poisson", model, 1, rho=0)
    data["y"] = np.round(data["size"] * np.exp(data["x1"] / 2))
    with warns("no-latent-variance"):
        found = fit("poisson", model, data)
    plain = sm.GLM(data["y"], found.sample.X, sm.families.Poisson(), exposure=data["size"]).fit()
    assert found.sigma2 == 0
    assert np.isnan(found.params.iloc[-1]) == (model == "sem")
    assert_allclose(found.beta, plain.params, atol=0.01)
    assert_allclose(found.bse["x1"], plain.bse["x1"], rtol=0.02)
    assert np.isfinite([*found.predict("loo"), *found.impacts().to_numpy().ravel()]).all()


def test_options_of_the_linear_model_are_refused():
    data = draw(CELLS, W, "probit", "sar", 1)
    with raises("option-not-applicable", option="method"):
        gs.sar(FORMULA, data, family="binomial", method="gmm")
    with raises("option-not-applicable", option="order", says="order=2 does not apply"):
        gs.sem(FORMULA, data, family="binomial", order=2)


@pytest.mark.skipif("GEOSPEC_DATA" not in os.environ, reason="needs the public data")
def test_very_skewed_counts_get_predictions_of_their_own_size():
    towns = gs.read(Path(os.environ["GEOSPEC_DATA"]) / "public" / "colmunic.shp").query("TP1998 > 0")
    found = gs.sem("MALARI98 ~ RP1998", towns, family="poisson", exposure="TP1998")
    assert 0.5 < found.predict("loo").mean() / towns["MALARI98"].mean() < 3
    assert_allclose(found.impacts().total, found.params["RP1998"] * towns["MALARI98"].mean())
    with warns("large-spillovers"):
        gs.sar("MALARI98 ~ RP1998", towns, found.sample.weights, family="poisson", exposure="TP1998")
