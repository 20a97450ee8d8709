"""Impacts and marginal effects against finite changes in the dense mean of y."""

import numpy as np
import pytest

import geospec as gs
from geospec.numerics import operator
from tests.linear.dense_model import moments, slopes, spatial_data, weights_of


def dense_effects(fit, D, theta):
    """A row for each place: direct, indirect and total. The mean is linear in X, so a unit step is exact."""
    base = moments(fit, theta)[0]
    moved = [moments(fit, theta, X=fit.sample.X + D * place[:, None])[0] for place in np.eye(fit.nobs)]
    effects = np.transpose(moved - base)
    return np.column_stack([effects.diagonal(), effects.sum(1) - effects.diagonal(), effects.sum(1)])


def dense_average(fit, D):
    theta = fit.params.to_numpy()
    gradient = slopes(lambda values: dense_effects(fit, D, values).mean(0), theta)
    errors = np.sqrt(np.diag(gradient.T @ fit.cov_params().to_numpy() @ gradient))
    return np.append(dense_effects(fit, D, theta).mean(0), errors)


@pytest.mark.parametrize("route", ["spectrum", "sparse"])
@pytest.mark.parametrize("kind", ["binary", "nearest", "islands"])
@pytest.mark.parametrize(("name", "options"), [("sar", {}), ("sdm", {"order": 2}), ("sdem", {})])
def test_effects_and_their_errors(lattice, name, options, kind, route, monkeypatch):
    if route == "sparse":
        monkeypatch.setattr(operator, "DENSE_UP_TO", 0)
        monkeypatch.setattr(operator, "FULL_UP_TO", 0)
    data = spatial_data(lattice(6)).assign(z=lambda frame: np.exp(frame.x1))
    fit = getattr(gs, name)("y ~ log(z) + x2 + log(z):x2", data, weights_of(data, kind), **options)
    unit = np.tile([0, 0, 1, 0], (36, 1))
    assert fit.impacts().loc["x2"].to_numpy() == pytest.approx(dense_average(fit, unit), rel=1e-5, abs=1e-7)
    D = np.column_stack([0 * data.z, 1 / data.z, 0 * data.z, data.x2 / data.z])
    assert fit.marginal_effects("z").to_numpy() == pytest.approx(dense_average(fit, D), rel=1e-5, abs=1e-7)
    local = fit.marginal_effects("z", average=False)
    assert list(local) == ["direct", "indirect", "total"]
    assert local.to_numpy() == pytest.approx(dense_effects(fit, D, fit.params.to_numpy()), rel=1e-5, abs=1e-7)


@pytest.mark.parametrize(
    ("name", "options"), [("ols", {}), ("sem", {}), ("sem", {"method": "gmm"}), ("car", {})]
)
def test_without_a_lag_the_impact_is_the_coefficient(columbus, name, options):
    fit = getattr(gs, name)("CRIME ~ INC + HOVAL", columbus, **options)
    row = [fit.params["INC"], 0, fit.params["INC"], fit.bse["INC"], 0, fit.bse["INC"]]
    assert list(fit.impacts().index) == ["INC", "HOVAL"]
    assert list(fit.impacts().loc["INC"]) == pytest.approx(row) == list(fit.marginal_effects("INC"))


def test_categories_without_an_intercept_are_the_same_model(lattice):
    data = spatial_data(lattice(8)).assign(kind=np.random.default_rng(0).choice(list("abc"), 64))
    usual, bare = (gs.sdm(f"y ~ {start} + C(kind) + x1", data) for start in "10")
    assert bare.llf == pytest.approx(usual.llf)
    assert list(bare.impacts().index) == list(bare.params.index[:4])
    assert len(usual.impacts()) == 3
    assert list(bare.impacts().loc["x1"]) == pytest.approx(list(usual.impacts().loc["x1"]), rel=1e-6)


def test_the_effect_of_a_cubic_in_metres_has_the_error_of_a_centred_one(lattice):
    data = spatial_data(lattice(12))
    data = data.assign(east=data.centroid.x, centred=data.centroid.x - 455_000)
    raw, neat = (
        gs.sar(f"y ~ x1 + {x} + I({x}**2) + I({x}**3)", data).marginal_effects(x) for x in ("east", "centred")
    )
    assert list(raw) == pytest.approx(list(neat), rel=1e-3)
