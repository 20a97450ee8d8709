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
FITS = {
    "glm": lambda terms: gs.glm(f"k ~ {terms}", DATA, family="poisson"),
    "quantreg": lambda terms: gs.quantreg(f"y ~ {terms}", DATA),
    "quantile lag": lambda terms: gs.sar(f"y ~ {terms}", DATA, quantile=0.5),
    "latent": lambda terms: gs.sar(f"I(y > 2) ~ {terms}", DATA, family="binomial"),
    "svc": lambda terms: gs.svc(f"y ~ {terms}", DATA, dependence="lag"),
    "latent svc": lambda terms: gs.svc(f"k ~ {terms}", DATA, family="poisson", dependence="none", **PLAIN),
}


@pytest.mark.parametrize("name", FITS)
def test_each_level_against_the_reference_through_an_interaction(name):
    fit = FITS[name]("zone * x1")
    found = fit.marginal_effects("zone")
    means = {level: fit.predict(DATA.assign(zone=level)).mean() for level in "abc"}
    assert found.index.name == "zone, against a"
    assert_allclose(found["total"], [means["b"] - means["a"], means["c"] - means["a"]], rtol=1e-6)
    assert (found["total_se"] > 0).all()


@pytest.mark.parametrize("name", FITS)
def test_without_an_interaction_they_are_the_impacts_of_the_dummies(name):
    fit = FITS[name]("zone + x1")
    assert_allclose(fit.marginal_effects("zone"), fit.impacts().iloc[:2], atol=1e-12)
