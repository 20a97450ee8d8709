"""``gs.svc`` for counts and successes."""

import os
import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import geospec as gs
from tests.latent.test_models import with_islands
from tests.latent.truths import CAUSES, FAMILIES, FORMULA, draw, draw_cause, lattice
from tests.messages import raises, warns

MAP, SMALL = lattice(20, w="queen"), lattice(10)
PLAIN = {"trend": False, "lagged": False, "varying": False, "curves": False}
FORCED = PLAIN | {"trend": True, "lagged": ["x2"], "varying": ["x1"], "curves": ["x2"]}


def found(fit):
    return set(fit.findings.query("found").index) - {"overdispersion"}


@pytest.mark.parametrize("cause", CAUSES)
def test_each_cause_of_counts_is_found_alone(cause):
    data, effect = draw_cause(*MAP, "poisson", cause, 1)
    fit = gs.svc(FORMULA, data, MAP[1], **FAMILIES["poisson"])
    if cause == "errors" and found(fit) == {"trend"}:
        assert "cannot separate a trend from correlated errors" in fit.verdict
    else:
        assert found(fit) == CAUSES[cause]
    assert fit.findings.loc["overdispersion", "found"] == (cause != "nothing")
    assert ("vary more than chance" in fit.verdict) == (cause != "nothing")
    _, _, total, _, _, se = fit.predictor.effects.average(next(iter(fit.predictor.impact_changes())))
    assert abs(total - effect) < 3 * se


@pytest.mark.parametrize(("dependence", "model"), [("lag", "sar"), ("error", "sem")])
@pytest.mark.parametrize("kind", ["probit", "logit", "trials", "poisson"])
def test_without_further_parts_it_is_sar_or_sem(kind, dependence, model):
    data = draw(*MAP, kind, model, 1)
    ours = gs.svc(FORMULA, data, MAP[1], dependence=dependence, **PLAIN, **FAMILIES[kind])
    plain, table = getattr(gs, model)(FORMULA, data, MAP[1], **FAMILIES[kind]), ours.coefficient_table()
    assert_allclose(table["estimate"], plain.params, atol=2e-3)
    assert_allclose(table["se"], plain.bse, rtol=0.2)
    assert_allclose(ours.impacts().iloc[:, :3], plain.impacts().iloc[:, :3], rtol=0.01)
    assert_allclose(ours.impacts(), plain.impacts(), rtol=0.2)
    for how in ours.description.kinds:
        assert_allclose(ours.predict(how), plain.predict(how), rtol=0.02)


@pytest.mark.parametrize("kind", ["logit", "negative-binomial"])
def test_effects_scenarios_and_new_places(kind):
    data = with_islands(draw(*SMALL, kind, "sar", 2), 2)
    fit = gs.svc(FORMULA, data.drop(55), dependence="lag", **FORCED, **FAMILIES[kind])
    rows = fit.sample.data
    gain = (fit.predict(rows.assign(x2=rows["x2"] + 1e-5)) - fit.predict()) * 1e5
    assert_allclose(gain, fit.marginal_effects("x2", average=False)["total"], rtol=0.01, atol=1e-4)
    assert_allclose(gain.mean(), fit.impacts().total["x2"], rtol=0.01)
    for how in fit.description.kinds:
        assert_allclose(fit.predict(rows, kind=how), fit.predict(how), equal_nan=False)
        assert fit.predict(data.loc[[55]], kind=how).item() > 0
    assert pickle.loads(pickle.dumps(fit)).verdict == fit.verdict


def test_a_lag_that_passes_for_a_trend_is_named_as_its_rival():
    cells, weights = lattice(24, w="queen")
    data = draw_cause(cells, weights, "logit", "lag", 6)[0]
    fit = gs.svc(FORMULA, data, weights, family="binomial", lagged=False, varying=False, curves=False)
    assert found(fit) == {"trend"}
    assert "leave the cause open" in fit.verdict
    assert "cannot separate a trend from a spillover" in fit.verdict


@pytest.mark.parametrize("kind", ["probit", "poisson"])
def test_categories_have_the_effects_that_sar_gives_them(kind):
    data = draw(*MAP, kind, "sar", 1).assign(zone=lambda d: np.digitize(d["x1"], [-0.5, 0.5]))
    ours = gs.svc("y ~ C(zone) + x2", data, dependence="lag", **PLAIN, **FAMILIES[kind]).impacts()
    plain = gs.sar("y ~ C(zone) + x2", data, **FAMILIES[kind]).impacts()
    assert_allclose(ours.iloc[:, :3], plain.iloc[:, :3], rtol=0.01)
    assert_allclose(ours, plain, rtol=0.2)


def test_held_out_outcomes_are_never_read():
    fit, rows = gs.svc(FORMULA, draw(*SMALL, "poisson", "sem", 1), **FAMILIES["poisson"]), np.arange(100) < 20
    other = fit.model.fit(fit.sample.with_y(np.where(rows, 0.0, fit.sample.y)))
    assert np.array_equal(fit.predict_held_out(rows), other.predict_held_out(rows))


def test_a_trend_is_less_sure_far_from_the_seen_rows():
    data = draw_cause(*MAP, "logit", "trend", 1)[0]
    options, rows = {"family": "binomial", "dependence": "none", **PLAIN, "trend": True}, np.arange(400) < 120
    held_out = gs.svc(FORMULA, data, MAP[1], **options).predict_held_out(rows)
    certain = gs.svc(FORMULA, data[~rows], **options).predict(data[rows])
    shrunk = special.ndtri(held_out) / special.ndtri(certain.to_numpy())
    assert 0.5 < np.median(shrunk[:20]) < np.median(shrunk[100:]) < 1


@pytest.mark.parametrize(
    ("kind", "words"), [("poisson", "rate ratio"), ("trials", "odds ratio"), ("probit", "points higher")]
)
def test_the_verdict_speaks_in_the_familys_terms(kind, words):
    data = draw(*SMALL, kind, "sem", 1, rho=0).eval("x1 = 1e4 * x1")
    fit = gs.svc(FORMULA, data, dependence="none", **PLAIN, **FAMILIES[kind])
    assert fit.verdict.startswith("A rise of 1,000 in x1 goes with")
    assert words in fit.verdict
    assert ("Read them as leads" in fit.verdict) == (kind in ("logit", "probit"))
    if kind != "probit":
        assert f"ratio {np.exp(1000 * fit.params['x1'].iloc[0]):.3f}," in fit.verdict


@pytest.mark.parametrize("model", ["sar", "svc"])
def test_counts_in_the_billions_keep_their_digits(model):
    data = draw(*lattice(9), "poisson", "sem", 1).eval("y = 1e9 * y")
    fit = getattr(gs, model)(
        FORMULA, data, **FAMILIES["negative-binomial"], **PLAIN if model == "svc" else {}
    )
    assert "converge" not in fit.summary()
    assert np.isfinite(fit.impacts()).all(axis=None)


def test_separation_is_named():
    data = draw(*SMALL, "logit", "sem", 1)
    with warns("separation"):
        fit = gs.svc(
            f"{FORMULA} + flag", data.assign(flag=data["y"] * (data.index % 9 == 0)), family="binomial"
        )
    assert "flag has no finite effect" in fit.verdict
    with raises("complete-separation"):
        gs.svc(FORMULA, data.assign(y=data["x1"] > 0), family="binomial")
    with raises("option-not-applicable", option="reweight"):
        gs.svc(FORMULA, data, family="binomial", reweight=True)


@pytest.mark.skipif("GEOSPEC_DATA" not in os.environ, reason="needs the public data")
def test_lip_cancer():
    districts = gs.read(Path(os.environ["GEOSPEC_DATA"]) / "public" / "scotlip.shp")
    fit = gs.svc("CANCER ~ AFF", districts, family="poisson", exposure="CEXP")
    assert "in the same place (rate ratio 1.04" in fit.verdict
    assert "the data leave the cause open" in fit.verdict
    assert "cannot separate one from correlated errors" in fit.verdict
    assert_allclose(fit.fittedvalues.sum(), districts["CANCER"].sum(), rtol=1e-3)
