"""The likelihood, its derivatives, the effects and leave-one-out, against n-by-n matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import geospec as gs
from geospec.numerics.mixed import products
from geospec.numerics.mixed.likelihood import Likelihood, MixedFit, MixedModel
from geospec.numerics.mixed.products import Block, Products

FORMULA = "y ~ x1 + x2"
EVERYTHING = {"trend": True, "varying": ["x1"], "curves": ["x1"], "lagged": ["x2"], "reweight": True}
NO_FIELDS = {"trend": False, "varying": False, "curves": False}


@pytest.fixture(scope="module")
def data(simulate):
    return simulate(10, rho=0.4, tilt=1, trend=2, bend=0.4, spread=0.3)


def small_model(data, dependence, restricted):
    rng, n, operator = np.random.default_rng(0), len(data), gs.weights(data).operator
    y, X = data["y"].to_numpy(), np.linalg.qr(np.column_stack([np.ones(n), data[["x1", "x2"]]]))[0] * n**0.5
    basis, spectrum = rng.normal(size=(n, 9)), np.column_stack([np.ones(6), np.linspace(1, -1, 6)])
    blocks = [
        Block(basis[:, 1:7], X[:, 1], spectrum, (0.5,)),
        Block(basis[:, 7:], spectrum=np.ones((2, 1))),
        Block(rng.normal(size=(n, 1))),
    ]
    crossed = Products(n, operator.W, rng.uniform(0.5, 2, n))
    problem = MixedModel(crossed, Block(np.column_stack([y, operator.W @ y])), Block(X), operator, restricted)
    return Likelihood(problem, blocks, dependence)


def dense_parts(fit):
    """A, the plain columns, and the covariance of Ay over sigma²."""
    model, crossed, whole = fit.model, fit.model.problem.products, slice(None)
    A, B = (np.eye(crossed.n) - value * crossed.W.toarray() for value in (fit.rho, fit.lam))
    V = np.linalg.inv(B.T @ (crossed.weights[:, None] * B))
    for block in model.smooth:
        V += (block.rows(whole) * np.exp(block.spectrum @ fit.thetas[block])) @ block.rows(whole).T
    return A, np.hstack([block.rows(whole) for block in model.blocks if block.spectrum is None]), V


def dense_likelihood(fit):
    A, X, V = dense_parts(fit)
    y, P = A @ fit.model.problem.responses.basis[:, 0], np.linalg.inv(V)
    e = y - X @ np.linalg.solve(X.T @ P @ X, X.T @ P @ y)
    density = stats.multivariate_normal.logpdf(e, cov=V * (e @ P @ e) / len(y)) + np.linalg.slogdet(A)[1]
    prior = sum(np.sum((theta[1:] - block.shape) ** 2) for block, theta in fit.thetas.items()) / 2
    return density - prior - np.log(fit.model.problem.products.weights).sum() / 2


@pytest.mark.parametrize("dependence", ["none", "lag", "error", "both"])
def test_the_peak_is_that_of_a_dense_normal_density(data, dependence, monkeypatch):
    monkeypatch.setattr(products, "ROWS_AT_ONCE", 37)
    monkeypatch.setattr(products, "KEPT_UP_TO", 0 if dependence in ("lag", "both") else 10_000)
    model = small_model(data, dependence, restricted=False)
    fit = model.maximize({block: np.array([-2.0, *block.shape]) for block in model.smooth}, tolerance=1e-9)
    assert fit.value == pytest.approx(dense_likelihood(fit), abs=1e-8)
    crossed = model.products()
    bounds = [(None, 5)] * 3 + [(-0.95, 0.95)] * (len(fit.parameters) - 3)
    peak = optimize.minimize(
        lambda p: -dense_likelihood(MixedFit(model, p, crossed)), fit.parameters, bounds=bounds
    )
    assert -peak.fun < fit.value + 1e-5


def test_the_restricted_likelihood_integrates_beta_out(data):
    model = small_model(data, "error", restricted=True)

    def gap(parameters):
        fit = MixedFit(model, np.array(parameters), model.products())
        (_, X, V), y = dense_parts(fit), data["y"].to_numpy()
        P = np.linalg.inv(V)
        e = y - X @ np.linalg.solve(X.T @ P @ X, X.T @ P @ y)
        determinants = np.linalg.slogdet(V)[1] + np.linalg.slogdet(X[:, :3].T @ P @ X[:, :3])[1]
        return fit.value + (determinants + 97 * np.log(e @ P @ e) + (parameters[1] - 0.5) ** 2) / 2

    assert gap([-2, 0.3, -1, 0.4]) == pytest.approx(gap([0, 1, -3, -0.2]), abs=1e-8)


@pytest.mark.parametrize("restricted", [False, True])
def test_derivatives_are_exact(data, restricted):
    model, at = small_model(data, "both", restricted), np.array([-2, 0.3, -1, 0.4, 0.2])

    def fit(parameters):
        estimate = MixedFit(model, parameters, model.products())
        estimate.differentiate(model.products())
        return estimate

    pairs = [(fit(at + step), fit(at - step)) for step in 1e-5 * np.eye(5)]
    for name, derivative in [("value", "gradient"), ("gradient", "hessian"), ("coefficients", "_drift")]:
        by_differences = np.array([(getattr(up, name) - getattr(down, name)) / 2e-5 for up, down in pairs])
        assert_allclose(getattr(fit(at), derivative), by_differences.T, atol=1e-5)


def test_gain_and_loss_are_changes_in_the_likelihood(data):
    wide = small_model(data, "error", restricted=True)
    block = wide.smooth[0]
    wide, narrow = (Likelihood(wide.problem, wide.smooth[first:], "error") for first in (0, 1))
    without = MixedFit(narrow, np.array([-1, 0.3]), narrow.products())
    gain, theta = without.gain(block)
    with_it = MixedFit(wide, np.append(theta, [-1, 0.3]), wide.products())
    assert_allclose([gain, with_it.loss(block)], 2 * (with_it.value - without.value), atol=1e-7)


@pytest.mark.parametrize(
    ("peer", "dependence", "lagged"),
    [
        ("ols", "none", False),
        ("sar", "lag", False),
        ("sem", "error", False),
        ("sdm", "lag", True),
        ("sdem", "error", True),
    ],
)
def test_without_fields_it_is_the_parametric_model(boston, peer, dependence, lagged):
    formula = "log(VALUE) ~ ROOMS + log(CRIME)"
    ours = gs.svc(formula, boston, dependence=dependence, lagged=lagged, **NO_FIELDS)
    theirs = getattr(gs, peer)(formula, boston)
    assert_allclose(ours.coefficient_table()["estimate"][theirs.params.index], theirs.params, rtol=1e-5)
    assert_allclose(ours.impacts().iloc[:, :3], theirs.impacts().iloc[:, :3], rtol=1e-5, atol=1e-9)
    assert_allclose(
        ours.marginal_effects("CRIME")[:3], theirs.marginal_effects("CRIME")[:3], rtol=1e-5, atol=1e-9
    )
    for kind in ("reduced", "structural", "trend", "loo"):
        assert_allclose(ours.predict(kind), theirs.predict(kind), rtol=1e-5)


@pytest.mark.parametrize(("peer", "dependence"), [("sar", "lag"), ("sem", "error")])
def test_without_fields_the_errors_are_those_of_the_observed_information(simulate, peer, dependence):
    data = simulate(rho=0.4)
    ours = gs.svc(FORMULA, data, dependence=dependence, lagged=False, **NO_FIELDS)
    theirs = getattr(gs, peer)(FORMULA, data, cov="observed")
    assert_allclose(ours.coefficient_table()["se"], theirs.bse, rtol=1e-4)
    assert_allclose(ours.impacts(), theirs.impacts(), rtol=1e-4, atol=1e-9)


@pytest.mark.parametrize("dependence", ["lag", "error"])
@pytest.mark.parametrize("repeated", [False, True])
def test_leave_one_out_is_the_conditional_mean_with_beta_refitted(data, dependence, repeated):
    site = np.arange(100) // (1 + repeated) * (1 + repeated)
    points = data.set_geometry(data.centroid.iloc[site].array)
    fit = gs.svc(FORMULA, points, "knn:5", dependence=dependence, **EVERYTHING)
    estimate = fit._posterior.fit
    estimate.model.problem.products.W = fit.sample.weights.sparse
    A, X, V = dense_parts(estimate)
    X, V, y = np.linalg.solve(A, X), np.linalg.solve(A, np.linalg.solve(A, V).T), data["y"].to_numpy()
    for row in (0, 41, 99):
        rest = site != site[row]
        P = np.linalg.inv(V[rest][:, rest])
        beta = np.linalg.solve(X[rest].T @ P @ X[rest], X[rest].T @ P @ y[rest])
        expected = X[row] @ beta + V[row, rest] @ P @ (y - X @ beta)[rest]
        assert fit.predict("loo").iloc[row] == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("side", [10, 21])
def test_effects_are_the_changes_in_predictions(simulate, side):
    data = simulate(side, rho=0.4, tilt=1, trend=2, bend=0.4).assign(d=lambda d: np.hypot(d.east, d.north))
    fit = gs.svc("y ~ x1 + x2 + d", data, dependence="lag", **EVERYTHING)
    for name in ("x1", "x2", "d"):
        local = fit.marginal_effects(name, average=False)
        change = fit.predict(data.assign(**{name: data[name] + 1e-6})) - fit.predict()
        assert_allclose(local["total"], change / 1e-6, atol=1e-4)
        change = fit.predict(data.iloc[[7]].assign(**{name: data[name][7] + 1e-6})) - fit.predict()[7]
        assert local["direct"][7] == pytest.approx(change[7] / 1e-6, abs=1e-4)
        assert_allclose(fit.impacts().loc[name][:3], local.mean(), atol=1e-6)


def test_local_coefficients_add_up_to_the_trend(data):
    data = data.assign(d=np.hypot(data.east, data.north))
    fit = gs.svc("y ~ x1 + x2 + d", data, dependence="error", **EVERYTHING)
    table, lag = fit.coefficient_table(), gs.weights(data).sparse @ data["x2"].to_numpy()
    assert_allclose(
        (fit.params * fit.sample.X).sum(axis=1) + table["estimate"]["W_x2"] * lag, fit.predict("trend")
    )
    assert_allclose(table["estimate"][:4], fit.params.mean())
