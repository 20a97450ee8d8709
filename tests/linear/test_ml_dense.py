"""The likelihood models against the dense normal density, and against known parameters."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve
from statsmodels.tools.numdiff import approx_hess3

import geospec as gs
from geospec.numerics import factor, information, operator
from tests.linear.dense_model import MODELS, loglikelihood, moments, slopes, spatial_data, weights_of

FORMULA = "y ~ x1 + x2"
CASES = [
    (model, kind)
    for model in MODELS
    for kind in ("queen", "binary", "nearest", "islands")
    if (model, kind) != ("car", "nearest")
]


def fitted(model, data, w, **more):
    name, options = MODELS[model]
    return getattr(gs, name)(FORMULA, data, w, **options, **more)


def expected_covariance(fit):
    values = np.append(fit.params, fit.sigma2)
    precision = np.linalg.inv(moments(fit)[1])
    mean = slopes(lambda v: moments(fit, v[:-1], v[-1])[0], values)
    spread = precision @ slopes(lambda v: moments(fit, v[:-1], v[-1])[1], values)
    return np.linalg.inv(mean @ precision @ mean.T + np.einsum("aij,bji->ab", spread, spread) / 2)[:-1, :-1]


def assert_same_covariance(fit, expected, error):
    scale = np.outer(fit.bse, fit.bse)
    assert fit.cov_params().to_numpy() / scale == pytest.approx(expected / scale, abs=error)


@pytest.mark.parametrize(("model", "kind"), CASES)
def test_likelihood_peak_and_covariances(lattice, model, kind):
    data = spatial_data(lattice(8))
    w = weights_of(data, kind)
    fit = fitted(model, data, w)
    values = np.append(fit.params, fit.sigma2)
    assert fit.llf == pytest.approx(loglikelihood(fit, values), abs=1e-8)
    gradient = slopes(lambda v: loglikelihood(fit, v), values)
    assert gradient[:-1] * fit.bse.to_numpy() == pytest.approx(0, abs=1e-5)
    assert gradient[-1] == pytest.approx(0, abs=1e-5)
    assert_same_covariance(fit, expected_covariance(fit), 1e-6)
    steps = 2e-4 * np.append(fit.bse, fit.sigma2)
    hessian = -approx_hess3(values, lambda v: loglikelihood(fit, v), steps)
    assert_same_covariance(fitted(model, data, w, cov="observed"), np.linalg.inv(hessian)[:-1, :-1], 5e-4)
    assert_same_covariance(fitted(model, data, w, cov="mcmillen"), np.linalg.inv(hessian[:-1, :-1]), 5e-4)


@pytest.mark.parametrize(("model", "kind"), CASES)
def test_sparse_route_equals_the_spectrum(lattice, model, kind, monkeypatch):
    data = spatial_data(lattice(12))
    with monkeypatch.context() as large:
        for module, name in (
            (operator, "DENSE_UP_TO"),
            (operator, "FULL_UP_TO"),
            (information, "COLUMNS_UP_TO"),
        ):
            large.setattr(module, name, 0)
        large.setattr(information, "has_hub", lambda _: False)
        large.setattr(factor, "FRONTS_FROM", 0 if kind in ("binary", "islands") else np.inf)
        ours = fitted(model, data, weights_of(data, kind))
        found = ours.params, ours.bse, ours.impacts()
        assert not ours.sample.weights.operator.dense
    dense = fitted(model, data, weights_of(data, kind))
    assert ours.llf == pytest.approx(dense.llf, abs=1e-7)
    for a, b, error in zip(
        found, (dense.params, dense.bse, dense.impacts()), (1e-7, 1e-5, 1e-5), strict=True
    ):
        assert a.to_numpy() == pytest.approx(b.to_numpy(), rel=error, abs=1e-7)


@pytest.mark.parametrize("side", [10, 22])
@pytest.mark.parametrize("kind", ["queen", "nearest"])
@pytest.mark.parametrize("rho", [-1.5, -0.92, 0.999])
def test_estimates_reach_the_whole_admissible_range(lattice, side, kind, rho):
    data = lattice(side)
    w = weights_of(data, kind)
    A = sparse.csc_array(sparse.eye_array(len(data)) - rho * w.sparse)
    fit = gs.sar(FORMULA, data.assign(y=spsolve(A, data.y.to_numpy() + 8 * data.x1.to_numpy())), w)
    assert abs(fit.params["rho"] - rho) < 4 * fit.bse["rho"]
    gradient = slopes(lambda v: loglikelihood(fit, v), np.append(fit.params, fit.sigma2))
    assert gradient[-2] * fit.bse["rho"] == pytest.approx(0, abs=1e-4)
    assert not fit._warnings


@pytest.mark.parametrize(("side", "seed"), [(9, 0), (9, 1), (9, 2), (9, 3), (21, 0), (21, 1)])
def test_sac_returns_the_higher_of_two_peaks(lattice, side, seed):
    data = lattice(side, seed)
    W = gs.weights(data, "queen").sparse.toarray()
    A, B = (np.eye(len(W)) - value * W for value in (0.8, -1.2))
    noise = np.random.default_rng(seed + 50).normal(size=len(W))
    y = np.linalg.solve(A, 0.1 * data.x1 + np.linalg.solve(B, noise))
    fit = gs.sac("y ~ x1", data.assign(y=y))

    def height(rho, lam):
        X, left = fit.sample.X, y - rho * W @ y
        rss = np.linalg.lstsq(X - lam * W @ X, left - lam * W @ left)[1][0]
        return np.log((1 - rho * values) * (1 - lam * values)).sum() - len(y) / 2 * (
            np.log(2 * np.pi * rss / len(y)) + 1
        )

    values = np.linalg.eigvals(W).real
    grid = np.linspace(1 / values.min(), 1, 22)[1:-1]
    assert fit.llf >= max(
        height(*fit.params.iloc[:1:-1]), *(height(rho, lam) for rho in grid for lam in grid)
    )
    assert fit.llf == pytest.approx(height(*fit.params.iloc[2:]))


@pytest.mark.parametrize("model", MODELS)
def test_units_and_row_order_do_not_matter(lattice, model):
    data = spatial_data(lattice(9))
    base = fitted(model, data, "queen")
    moved = data.assign(y=data.y * 1e9 + 1e13, x1=data.x1 * 1e-6, x2=data.x2 * 1e12).sample(
        frac=1, random_state=0
    )
    fit = fitted(model, moved, "queen")
    assert fit.tvalues.to_numpy()[1:] == pytest.approx(base.tvalues.to_numpy()[1:], rel=1e-5)
    assert fit.llf == pytest.approx(base.llf - len(data) * np.log(1e9))
    assert (fit.resid.sort_index() / 1e9).to_numpy() == pytest.approx(base.resid.to_numpy(), abs=1e-6)


def test_a_cubic_in_metres_equals_a_centred_one(lattice):
    data = spatial_data(lattice(12))
    data = data.assign(east=data.centroid.x, centred=(data.centroid.x - 455_000) / 1000)
    raw, neat = (gs.sac(f"y ~ x1 + {x} + I({x}**2) + I({x}**3)", data) for x in ("east", "centred"))
    assert raw.tvalues.iloc[-3:].to_numpy() == pytest.approx(neat.tvalues.iloc[-3:].to_numpy(), rel=1e-6)


def test_a_fit_pickles_before_and_after_its_covariance(lattice):
    fit = gs.sac(FORMULA, spatial_data(lattice(21)))
    early = pickle.loads(pickle.dumps(fit))
    assert str(fit) == str(early) == str(pickle.loads(pickle.dumps(fit)))


@pytest.fixture(scope="module")
def strip():
    """100,000 places on a band ten wide, whose factors are cheap."""
    paths = [sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(n, n)) for n in (10, 10_000)]
    frame = pd.DataFrame(np.random.default_rng(5).normal(size=(100_000, 3)), columns=["x1", "x2", "e"])
    return frame, gs.weights(frame, sparse.csr_array(sparse.kronsum(*paths)))


@pytest.mark.parametrize(
    ("name", "options", "truth"),
    [
        ("slx", {}, {"W_x1": 0.5}),
        ("sar", {}, {"rho": 0.6}),
        ("sem", {}, {"lambda": -0.4}),
        ("sem", {"order": 2}, {"lambda": 0.4, "lambda2": 0.2}),
        ("sdm", {}, {"rho": 0.6, "W_x1": 0.5}),
        ("sdem", {}, {"lambda": 0.6, "W_x1": 0.5}),
        ("sac", {}, {"rho": 0.3, "lambda": 0.2}),
        ("car", {}, {}),
    ],
)
def test_100_000_rows_recover_their_parameters_in_little_memory(strip, name, options, truth):
    frame, w = strip
    W, u = w.sparse, frame.e.to_numpy()
    M = truth.get("lambda", 0) * W + (truth["lambda2"] * w.order(2).sparse if options else 0)
    for _ in range(30):
        u = frame.e.to_numpy() + M @ u
    trend = 1 + 2 * frame.x1 - frame.x2 + truth.get("W_x1", 0) * (W @ frame.x1)
    y = w.operator.solve(truth.get("rho", 0), trend.to_numpy() + u)
    tracemalloc.start()
    fit = getattr(gs, name)(FORMULA, frame.assign(y=y), w, **options)
    text, peak = str(fit), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    expected = pd.Series({"Intercept": 1, "x1": 2, "x2": -1, **truth}).reindex(fit.params.index, fill_value=0)
    assert ((fit.params - expected).abs() < 4 * fit.bse).all()
    assert peak < 1e9
    assert ("seed 0" in text) == (name not in ("slx", "car"))


def test_many_fixed_effects(lattice):
    fit = gs.sac("y ~ x1 + C(zone)", spatial_data(lattice(18)).assign(zone=np.arange(324) % 107))
    assert fit.llf == pytest.approx(loglikelihood(fit, np.append(fit.params, fit.sigma2)))
