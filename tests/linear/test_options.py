"""Options, names, refusals and warnings of the parametric functions."""

import numpy as np
import pytest
from scipy import sparse

import geospec as gs
from geospec.numerics import maximize
from tests.linear.dense_model import spatial_data
from tests.messages import codes, raises, warns

FORMULA = "y ~ x1 + x2"


@pytest.fixture(scope="module")
def data(lattice):
    return spatial_data(lattice(8))


@pytest.mark.parametrize(
    ("name", "options", "added"),
    [
        ("slx", {"lagged": "x2"}, ["W_x2"]),
        ("slx", {"order": [2]}, ["W2_x1", "W2_x2"]),
        ("sdm", {"lagged": {"x1": 2, "x2": [3]}}, ["W_x1", "W2_x1", "W3_x2", "rho"]),
        ("sdm", {"lagged": ["Intercept"], "w": "queen,standardize=False"}, ["W_Intercept", "rho"]),
        ("sem", {"order": [1, 3]}, ["lambda", "lambda3"]),
        ("sem", {"order": [2], "method": "gmm"}, ["lambda2"]),
        ("sac", {"lagged": ["x1"]}, ["W_x1", "rho", "lambda"]),
        ("car", {"lagged": True}, ["W_x1", "W_x2", "lambda"]),
    ],
)
def test_parameter_names(data, name, options, added):
    fit = getattr(gs, name)(FORMULA, data, **options)
    assert list(fit.params.index) == ["Intercept", "x1", "x2", *added] == list(fit.cov_params())


def test_a_column_named_like_a_parameter_does_not_hide_it(data):
    fit = gs.sdm("y ~ rho + x1 + W_x1", data.assign(rho=data.x2, W_x1=data.x2**2), lagged="x1")
    assert list(fit.params.index) == ["Intercept", "`rho`", "x1", "`W_x1`", "W_x1", "rho"]


@pytest.mark.parametrize(
    ("name", "options", "code"),
    [
        ("sar", {"method": "durbin"}, "bad-value: method"),
        ("car", {"cov": "robust"}, "option-not-applicable: cov"),
        ("sar", {"cov": "observd"}, "bad-value: cov"),
        ("sem", {"iterate": True}, "option-not-applicable: iterate"),
        ("sem", {"order": 0}, "bad-value: order"),
        ("sem", {"order": []}, "bad-value: order"),
        ("sem", {"order": "two"}, "bad-value: order"),
        ("sem", {"order": [9]}, "no-neighbours"),
        ("sdm", {"lagged": ["x3"]}, "no-term: lagged"),
        ("sdm", {"lagged": 3}, "bad-value: lagged"),
        ("sdm", {"lagged": []}, "nothing-to-lag"),
        ("sac", {"order": 2}, "nothing-to-lag"),
        ("slx", {"lagged": ["Intercept"]}, "constant-term: W_Intercept"),
        ("car", {"w": "knn:4"}, "asymmetric-weights"),
    ],
)
def test_bad_options(data, name, options, code):
    with raises(code):
        getattr(gs, name)(FORMULA, data, **options)


def test_bad_arguments_to_a_result(data):
    fit = gs.sar(FORMULA, data)
    for call in (
        lambda: fit.predict(kind="best"),
        lambda: fit.predict(np.ones((3, 3))),
        lambda: fit.conf_int(95),
        lambda: fit.marginal_effects("x9"),
        lambda: fit.marginal_effects("x1", average="no"),
    ):
        with pytest.raises(gs.GeospecError):
            call()


def test_models_that_are_not_identified(data):
    W = gs.weights(data).sparse
    frame = data.assign(lag_y=W @ data.y, lag_x=W @ data.x1, exact=2 * data.x1)
    for name, formula, code in [
        ("sac", "y ~ 1", "not-identified: lambda"),
        ("sar", "y ~ lag_y", "not-identified: rho"),
        ("sdm", "y ~ x1 + lag_x", "collinear: W_x1"),
        ("sem", "exact ~ x1", "exact-fit"),
        ("car", "exact ~ x1", "exact-fit"),
    ]:
        with raises(code):
            getattr(gs, name)(formula, frame)
    with raises("too-few-rows"):
        gs.sac(FORMULA, data.iloc[:5])


@pytest.mark.parametrize("side", [8, 24])
@pytest.mark.parametrize("name", ["sar", "sem", "sac", "car"])
def test_group_weights_with_group_effects_are_not_identified(lattice, name, side):
    data = lattice(side).assign(group=np.arange(side**2) // side)
    everyone = sparse.block_diag([1 - np.eye(side)] * side, format="csr")
    with pytest.raises(gs.GeospecError) as error:
        getattr(gs, name)("y ~ x1 + C(group)", data, everyone)
    assert error.value.code in ("not-identified", "unbounded-likelihood")


def test_an_estimate_on_the_boundary_warns(data):
    with warns("on-boundary"):
        fit = gs.sem("y ~ 0 + x1", data.assign(y=data.y + 1e5))
    assert "on the boundary" in " ".join(str(fit).split())


def test_a_search_that_does_not_converge_warns(data, monkeypatch):
    monkeypatch.setattr(maximize, "MOST_ITERATIONS", 1)
    assert "not-converged" in codes(gs.sar(FORMULA, data).warnings)


def test_a_rival_peak_warns(lattice):
    data = lattice(12)
    y = gs.weights(data).operator.solve(0.8, np.random.default_rng(9).normal(size=144))
    assert "second-peak" in codes(gs.sac("y ~ x1", data.assign(y=y)).warnings)


def test_results_cannot_be_changed_through_their_frames(data):
    fit = gs.sar(FORMULA, data)
    before = str(fit)
    for view in (fit.params, fit.bse, fit.resid, fit.predict(), fit.cov_params(), fit.impacts()):
        view.iloc[0] = 0
    assert str(fit) == before
