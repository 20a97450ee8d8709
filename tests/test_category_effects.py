"""A category's effects are contrasts between its levels in every family: what predictions would show."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import geospec as gs
from tests.local import dense

pytestmark = pytest.mark.filterwarnings("ignore::geospec.GeospecWarning")

DATA = dense.points(200).assign(zone=np.resize(["a", "b", "c"], 200))
DATA["y"] += DATA["zone"].map({"a": 0, "b": 1, "c": -0.5})
DATA["k"] = np.random.default_rng(0).poisson(np.exp(DATA["y"] / 3))
PLAIN = {"trend": False, "varying": False, "curves": False, "lagged": False}
SMOOTHERS = {
    "cpar": lambda terms: gs.cpar(f"y ~ {terms}", DATA, 0.6),
    "semiparametric": lambda terms: gs.semiparametric(f"y ~ {terms}", DATA, 0.6),
    "multiscale": lambda terms: gs.cpar(f"y ~ {terms}", DATA, [0.6, 0.9], multiscale=True),
    "local Poisson": lambda terms: gs.cpar(f"k ~ {terms}", DATA, 0.8, family="poisson"),
}
FITS = {
    "glm": lambda terms: gs.glm(f"k ~ {terms}", DATA, family="poisson"),
    "quantreg": lambda terms: gs.quantreg(f"y ~ {terms}", DATA),
    "quantile lag": lambda terms: gs.sar(f"y ~ {terms}", DATA, quantile=0.5),
    "latent": lambda terms: gs.sar(f"I(y > 2) ~ {terms}", DATA, family="binomial"),
    "svc": lambda terms: gs.svc(f"y ~ {terms}", DATA, dependence="lag"),
    "latent svc": lambda terms: gs.svc(f"k ~ {terms}", DATA, family="poisson", dependence="none", **PLAIN),
}


@pytest.mark.parametrize("name", FITS | SMOOTHERS)
def test_each_level_against_the_reference_through_an_interaction(name):
    fit = (FITS | SMOOTHERS)[name]("zone * x1")
    found = fit.marginal_effects("zone")
    means = {level: fit.predict(DATA.assign(zone=level)).mean() for level in "abc"}
    assert found.index.name == "zone, against a"
    assert_allclose(found["total"], [means["b"] - means["a"], means["c"] - means["a"]], rtol=1e-6)
    assert (found["total_se"] > 0).all()


@pytest.mark.parametrize("name", FITS)
def test_without_an_interaction_they_are_the_impacts_of_the_dummies(name):
    fit = FITS[name]("zone + x1")
    assert_allclose(fit.marginal_effects("zone"), fit.impacts().iloc[:2], atol=1e-12)


@pytest.mark.parametrize(("response", "family"), [("y", "gaussian"), ("k", "poisson")])
def test_a_global_window_gives_the_global_models_contrasts_and_errors(response, family):
    formula = f"{response} ~ zone * x1"
    local, plain = gs.cpar(formula, DATA, np.inf, family=family), gs.glm(formula, DATA, family=family)
    assert_allclose(local.marginal_effects("zone"), plain.marginal_effects("zone"), rtol=1e-4, atol=1e-12)


def test_a_smoother_over_the_dummies_compares_its_fits_at_the_levels():
    ours, theirs = gs.lwr("y ~ zone + x1", DATA, bandwidth=np.inf), gs.ols("y ~ zone + x1", DATA)
    np.testing.assert_allclose(ours.marginal_effects("zone"), theirs.marginal_effects("zone"), atol=1e-7)


def test_sensitivity_gives_each_level():
    found = gs.sensitivity("y ~ zone + x1", DATA, models=["ols", "cpar"], windows=[0.6], variables="zone")
    assert found.table["variable"].tolist() == ["zone[b]", "zone[b]", "zone[c]", "zone[c]"]
