"""Where each fixed effect has a column inside the estimator, the fit is that with dummies in the formula."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import geospec as gs
from geospec.core import dummies
from tests.messages import codes, raises
from tests.test_conformance import data

pytestmark = pytest.mark.filterwarnings("ignore::geospec.GeospecWarning")

COUNTS = {"family": "poisson", "exposure": "people"}
PANEL = {"panel": ("place", "year")}
PARTS = {"dependence": "lag", "trend": False, "lagged": ["x"], "varying": ["z"], "curves": False}
FITS = [
    ("car", "y", {}),
    ("car", "y", {"cov": "observed", "lagged": ["x"]}),
    ("car", "y", {"cluster": "district"}),
    ("sar", "count", COUNTS),
    ("sdem", "count", COUNTS | {"lagged": ["x"]}),
    ("sem", "yes", {"family": "binomial"}),
    ("svc", "y", PARTS),
    ("svc", "y", {"trend": True}),
    ("svc", "count", COUNTS | PARTS),
]


@pytest.mark.parametrize(("name", "response", "options"), FITS)
def test_absorbed_groups_are_dummies(name, response, options):
    frame = data(False).assign(strip=lambda frame: frame["place"] // 39)
    model, formula = getattr(gs, name), f"{response} ~ x + z"
    fit = model(formula, frame, absorb=["strip", "kind"], **options)
    plain = model(f"{formula} + C(strip) + C(kind)", frame, **options)

    def same(read):
        assert_allclose(read(fit), read(plain), rtol=2e-3, atol=1e-5)

    table = fit.coefficient_table().drop("Intercept", errors="ignore")
    assert not any("strip" in term for term in table.index)
    same(lambda own: own.coefficient_table().loc[table.index, ["estimate", "se"]])
    same(lambda own: own.marginal_effects("x"))
    moved, rows = frame.assign(x=frame["x"] + 1, kind="shop"), frame["place"].between(50, 60).to_numpy()
    for kind in fit.description.kinds:
        same(lambda own, kind=kind: own.predict(kind))
        same(lambda own, kind=kind: own.predict(moved, kind=kind))
    same(lambda own: own.predict_held_out(rows))
    assert np.isfinite(fit.predict_held_out((frame["strip"] == 1).to_numpy())).all()
    assert "strip (5 levels)" in str(fit.summary())
    if name == "car" and not options:
        same(lambda own: own.marginal_effects("kind"))


def test_svc_frees_lambda_of_the_bias_that_car_and_sem_warn_of():
    frame, rng = data(False), np.random.default_rng(0)
    spread = np.linalg.inv(np.eye(len(frame)) - 0.5 * gs.weights(frame, "queen").sparse.toarray())
    frame = frame.assign(block=frame["place"] // 13 // 4 * 9 + frame["place"] % 13 // 4)
    parts, found = {"trend": False, "lagged": False, "varying": False, "curves": False}, []
    for _ in range(40):
        drawn = frame.assign(y=frame["x"] + spread @ rng.normal(size=len(frame)))
        fits = (
            gs.svc("y ~ x", drawn, absorb="block", dependence="error", **parts),
            gs.sem("y ~ x", drawn, absorb="block"),
        )
        found.append([fit.coefficient_table().loc["lambda", "estimate"] for fit in fits])
    assert np.mean(found, axis=0)[1] < 0.5 - 0.1
    assert np.mean(found, axis=0)[0] == pytest.approx(0.5, abs=0.1)
    for fit in gs.car("y ~ x", frame, absorb="block"), gs.sem("count ~ x", frame, absorb="block", **COUNTS):
        assert "incidental-parameters" in codes(fit.warnings)
    assert "incidental-parameters" not in codes(gs.car("y ~ x", frame, absorb="kind").warnings)


@pytest.mark.parametrize("name", ["sar", "sem"])
def test_a_latent_panel_is_a_long_map_with_dummies(name):
    frame, model = data(True), getattr(gs, name)
    W = np.kron(np.eye(3), gs.weights(frame[:81], "queen").sparse.toarray())
    fit = model("count ~ x + z", frame, effects="both", **PANEL, **COUNTS)
    plain = model("count ~ x + z + C(place) + C(year)", frame.drop(columns="geometry"), W, **COUNTS)
    assert_allclose(fit.params, plain.params[fit.params.index], rtol=2e-3)
    assert_allclose(fit.bse, plain.bse[fit.params.index], rtol=5e-3)
    assert_allclose(fit.predict(frame.assign(x=1.0)), plain.predict(frame.assign(x=1.0)), rtol=2e-3)
    assert_allclose(np.diff(fit.time_effects)[0], plain.params["C(year)[T.2001]"], rtol=2e-3)
    assert "incidental-parameters" in codes(fit.warnings)
    assert np.isfinite(fit.predict("loo")).all()
    assert np.isfinite(fit.predict_held_out((frame["place"] < 9).to_numpy())).all()


@pytest.mark.parametrize(("name", "response", "options"), [FITS[0], FITS[3], FITS[7]])
def test_refusals(name, response, options, monkeypatch):
    frame, model = data(False), getattr(gs, name)
    with raises("absorbed-term"):
        model(f"{response} ~ x + C(half)", frame, absorb="half", **options)
    monkeypatch.setattr(dummies, "MOST_EFFECTS", 10)
    with raises("too-many-effects", limit=10):
        model(f"{response} ~ x", frame, absorb="district", **options)
