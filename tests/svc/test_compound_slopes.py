"""What gs.svc says of a variable's slope is its whole slope, through a square or an interaction."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import geospec as gs

pytestmark = pytest.mark.filterwarnings("ignore::geospec.GeospecWarning")
NUMBER = r"(-?\d+(?:\.\d+)?)"


def test_a_varying_slope_includes_the_square():
    fit = gs.svc(
        "log(VALUE) ~ ROOMS + I(ROOMS**2)", gs.datasets.boston(), dependence="error", varying=["ROOMS"]
    )
    own = fit.marginal_effects("ROOMS", average=False)["direct"]
    low, high = map(float, re.search(f"from {NUMBER} to {NUMBER} in nine", fit.verdict).groups())
    assert 0 < low < own.median() < high
    assert_allclose(fit.to_geodataframe()[fit.description.leading_maps()["Slope of ROOMS"]], own, rtol=1e-6)


def test_a_curved_slope_includes_the_interaction(lattice):
    data = lattice(20)
    data = data.assign(
        x2=data["x2"] + 3, y=np.exp(data["x1"]) + 2 * data["x1"] * (data["x2"] + 3) + data["y"] / 10
    )
    fit = gs.svc(
        "y ~ x1 * x2", data, dependence="none", trend=False, varying=False, lagged=False, curves=["x1"]
    )
    said = np.array(re.findall(f"{NUMBER} at {NUMBER}", fit.verdict), dtype=float)
    assert len(said) == 3
    assert_allclose(said[:, 0], fit.effect_curve("x1", said[:, 1])["effect"], rtol=0.01)


@pytest.mark.parametrize("origin", [1e4, 1e5])
def test_errors_do_not_depend_on_the_origin_of_a_term(origin):
    tracts, formula = gs.datasets.boston(), "log(VALUE) ~ ROOMS + log(CRIME)"
    plain, moved = (gs.svc(formula, tracts.assign(ROOMS=tracts.ROOMS + by)) for by in (0, origin))
    assert plain.impacts()["indirect_se"].min() > 0
    assert_allclose(moved.impacts(), plain.impacts(), rtol=1e-3, atol=1e-6)
