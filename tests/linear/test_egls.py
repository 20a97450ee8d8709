"""No peer has these estimators, so they are checked against the equations in dense form."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize

import geospec as gs
from tests.messages import codes, raises
from tests.oracles.diagnostics import CASES, case


def regress(y, columns):
    Z = np.column_stack(columns)
    lengths = np.linalg.norm(Z, axis=0)
    return np.linalg.lstsq(Z / lengths, y, rcond=1e-10)[0] / lengths


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(("order", "cov"), [(1, "classical"), (2, "robust")])
@pytest.mark.parametrize("method", ["cochrane-orcutt", "durbin"])
def test_agrees_with_dense_algebra(name, method, order, cov):
    fit = gs.sem(*case(name), method=method, order=order, cov=cov)
    y, X = fit.sample.y, fit.sample.X
    matrices = [fit.sample.weights.order(g + 1).sparse.toarray() for g in range(order)]
    if method == "durbin":
        lambdas = regress(y, [*(W @ y for W in matrices), X, *(W @ X for W in matrices)])[:order]
    else:
        e = y - X @ regress(y, [X])
        lambdas = regress(e, [W @ e for W in matrices])
    A = np.eye(len(y)) - np.tensordot(lambdas, matrices, 1)
    gls = sm.OLS(A @ y, A @ X).fit(cov_type="HC1" if cov == "robust" else "nonrobust")
    np.testing.assert_allclose(fit.params, [*gls.params, *lambdas], 1e-7)
    np.testing.assert_allclose(fit.bse, [*gls.bse, *[np.nan] * order], 1e-7)
    assert fit.sigma2 == pytest.approx(gls.scale)
    assert "inconsistently" in fit.summary()


@pytest.mark.parametrize("name", CASES)
def test_iteration_ends_at_a_fixed_point(name):
    fit = gs.sem(*case(name), method="cochrane-orcutt", iterate=True)
    u = fit.sample.y - fit.sample.X @ fit.beta
    assert fit.params["lambda"] == pytest.approx(regress(u, [fit.sample.weights.sparse @ u])[0], rel=1e-7)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("order", [1, 2])
def test_constrained_durbin_is_nonlinear_least_squares_on_equation_14(name, order):
    fit = gs.sem(*case(name), method="constrained-durbin", order=order)
    y, X = fit.sample.y, fit.sample.X
    matrices = [fit.sample.weights.order(g + 1).sparse.toarray() for g in range(order)]
    lags = [(W @ y, W @ X) for W in matrices]

    def errors(theta):
        beta, lambdas = theta[:-order], theta[-order:]
        return y - X @ beta - sum(one * (Wy - WX @ beta) for one, (Wy, WX) in zip(lambdas, lags, strict=True))

    tight = {"x_scale": "jac", "jac": "cs", "ftol": None, "xtol": 1e-13, "gtol": 1e-13}
    starts = [[*regress(y, [X]), *[value] * order] for value in (-1.5, 0, 0.6, 1.5)]
    best = min((optimize.least_squares(errors, start, **tight) for start in starts), key=lambda end: end.cost)
    np.testing.assert_allclose(fit.params, best.x, 1e-5, 1e-7)
    assert fit.sigma2 == pytest.approx(2 * best.cost / (len(y) - X.shape[1]))
    assert "constrained Durbin" in fit.summary()


def test_constrained_durbin_takes_the_lowest_trough(lattice):
    """With few rows and a smooth x, iterated Cochrane-Orcutt can stop in a higher one."""
    gains = []
    for seed in range(8):
        data = lattice(4, seed)
        W = gs.weights(data, "rook").sparse.toarray()
        data["y"] = 3 * W @ data.x1 - data.x1 + 0.3 * data.x2
        fit = gs.sem("y ~ x1", data, "rook", method="constrained-durbin")
        y, X = fit.sample.y, fit.sample.X
        filters = (np.eye(16) - value * W for value in np.linspace(-3, 3, 200))
        assert 14 * fit.sigma2 <= min(np.linalg.lstsq(A @ X, A @ y)[1][0] for A in filters) + 1e-9
        iterated = gs.sem("y ~ x1", data, "rook", method="cochrane-orcutt", iterate=True)
        gains.append(iterated.sigma2 / fit.sigma2)
    assert max(gains) > 1.05


def test_the_durbin_error_model_filters_its_lags_too(columbus):
    fit = gs.sdem("CRIME ~ INC", columbus, method="durbin")
    by_hand = gs.sem("CRIME ~ INC + L", columbus.assign(L=fit._estimate.design.X[:, -1]), method="durbin")
    np.testing.assert_allclose(fit.params, by_hand.params)


def test_warnings(lattice, monkeypatch):
    data = lattice(12)
    trend = data.assign(y=np.sin(data.centroid.x / 1000) + np.sin(data.centroid.y / 1000))
    assert "outside-range" in codes(gs.sem("y ~ x1", trend, method="durbin").warnings)
    monkeypatch.setattr("geospec.models.linear.egls.MAX_ITERATIONS", 1)
    assert "not-converged" in codes(gs.sem("y ~ x1", data, method="cochrane-orcutt", iterate=True).warnings)


def test_refusals(lattice):
    with raises("not-identified", parameter="lambda"):
        gs.sem("y ~ x1 + x2", lattice(3), method="durbin", order=2)
    with raises("not-identified", parameter="lambda"):
        gs.sem("y ~ x1 + x2", lattice(2), "rook", method="constrained-durbin")
    with raises("exact-fit"):
        gs.sem("twice ~ x1", lattice(4).eval("twice = 2 * x1"), method="durbin")
