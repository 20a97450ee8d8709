"""No peer has these estimators, so they are checked against the equations in dense form."""

import numpy as np
import pytest
import statsmodels.api as sm

import geospec as gs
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


def test_the_durbin_error_model_filters_its_lags_too(columbus):
    fit = gs.sdem("CRIME ~ INC", columbus, method="durbin")
    by_hand = gs.sem("CRIME ~ INC + L", columbus.assign(L=fit._estimate.design.X[:, -1]), method="durbin")
    np.testing.assert_allclose(fit.params, by_hand.params)


def test_warnings(lattice, monkeypatch):
    data = lattice(12)
    trend = data.assign(y=np.sin(data.centroid.x / 1000) + np.sin(data.centroid.y / 1000))
    assert "outside its admissible range" in gs.sem("y ~ x1", trend, method="durbin").warnings[-1]
    monkeypatch.setattr("geospec.models.linear.egls.MAX_ITERATIONS", 1)
    assert "did not converge" in gs.sem("y ~ x1", data, method="cochrane-orcutt", iterate=True).warnings[0]


def test_refusals(lattice):
    with pytest.raises(gs.GeospecError, match="cannot identify lambda"):
        gs.sem("y ~ x1 + x2", lattice(3), method="durbin", order=2)
    with pytest.raises(gs.GeospecError, match="exactly"):
        gs.sem("twice ~ x1", lattice(4).eval("twice = 2 * x1"), method="durbin")
