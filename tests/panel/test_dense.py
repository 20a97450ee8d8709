"""The estimators against their definitions, written with dense matrices."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, linalg, optimize
from statsmodels.tools.numdiff import approx_hess

import geospec as gs
from tests.messages import raises
from tests.panel.truths import FORMULA, KEYS, long_table, squares


class Dense:
    def __init__(self, data, effects, w=None, weighted=False, absorb=None):
        self.y, self.X = data.y.to_numpy(), data[["x", "z"]].to_numpy()
        places, weights = data["id"].str[1:].astype(int), gs.weights(squares(5), w)
        W = weights.sparse.toarray()[np.ix_(places, places)] * np.equal.outer(*[data.year.to_numpy()] * 2)
        self.W = W / W.sum(axis=1, keepdims=True) if weights.standardized else W
        keys = {"unit": ["id"], "time": ["year"], "both": ["id", "year"], "random": ["id"]}[effects]
        D = np.hstack([pd.get_dummies(data[key]).to_numpy(float) for key in [*keys, *filter(None, [absorb])]])
        self.D = D if effects == "random" else linalg.orth(D)
        self.root = np.sqrt(data["size"].to_numpy()) if weighted else np.ones(len(data))
        self.I, self.count = np.eye(len(data)), len(data) - self.D.shape[1]

    def regression(self, y, filter_):
        F = self.root[:, None] * filter_
        columns = F @ np.hstack([self.X, self.D])
        found = np.linalg.lstsq(columns, F @ y)[0]
        return found[:2], F @ y - columns @ found

    def lag_score(self, rho):
        e, F = self.regression(self.y - rho * self.W @ self.y, self.I)[1], self.root[:, None] * self.D
        G = self.root[:, None] * (self.W @ np.linalg.inv(self.I - rho * self.W)) / self.root
        return self.count * (self.root * (self.W @ self.y)) @ e / (e @ e) - np.trace(
            G - F @ np.linalg.pinv(F) @ G
        )

    def restricted(self, lam):
        B = self.I - lam * self.W
        e, F = self.regression(self.y, B)[1], self.root[:, None] * B @ self.D
        return -self.count / 2 * np.log(e @ e) + np.linalg.slogdet(B)[1] - np.linalg.slogdet(F.T @ F)[1] / 2


CASES = [
    ("unit", 0.12, {}),
    ("time", 0.12, {}),
    ("both", 0.0, {}),
    ("both", 0.12, {}),
    ("both", 0.0, {"w": "rook,standardize=false"}),
    ("both", 0.12, {"w": "knn:8"}),
    ("both", 0.0, {"case_weights": "size"}),
    ("unit", 0.0, {"absorb": "era"}),
]


def case(effects, missing, options, **truth):
    data = long_table(missing=missing, **truth)
    data["era"] = data.district.astype(str) + data.year.astype(str)
    return data, Dense(data, effects, options.get("w"), "case_weights" in options, options.get("absorb"))


@pytest.mark.parametrize(("effects", "missing", "options"), CASES)
def test_the_lag_model_solves_the_recentred_score(effects, missing, options):
    data, dense = case(effects, missing, options, shocks=0.3)
    fit = gs.sar(FORMULA, data, panel=KEYS, effects=effects, cov="observed", **options)
    rho = optimize.brentq(dense.lag_score, fit.rho - 0.02, fit.rho + 0.02)
    beta, e = dense.regression(dense.y - rho * dense.W @ dense.y, dense.I)
    np.testing.assert_allclose([*fit.params, fit.sigma2], [*beta, rho, e @ e / dense.count], rtol=1e-5)
    np.testing.assert_allclose(fit.resid * dense.root, e, atol=1e-5)
    slope = (dense.lag_score(rho + 1e-5) - dense.lag_score(rho - 1e-5)) / 2e-5
    assert fit.bse["rho"] == pytest.approx((-slope) ** -0.5, rel=1e-4)
    area = integrate.fixed_quad(np.vectorize(dense.lag_score), 0, rho, n=8)[0]
    assert fit.tests().statistic["lr_rho"] == pytest.approx(2 * area, rel=1e-4)
    S = np.linalg.inv(dense.I - rho * dense.W) * beta[0]
    np.testing.assert_allclose(
        fit.impacts().loc["x", ["direct", "total"]], np.array([S.trace(), S.sum()]) / len(S), 1e-5
    )


@pytest.mark.parametrize(("effects", "missing", "options"), CASES)
def test_the_error_model_maximizes_the_restricted_likelihood(effects, missing, options):
    data, dense = case(effects, missing, options, rho=0, lam=0.5, shocks=0.3)
    fit = gs.sem(FORMULA, data, panel=KEYS, effects=effects, cov="observed", **options)
    (near,) = fit.lambdas
    lam = optimize.minimize_scalar(
        lambda at: -dense.restricted(at), (near - 0.01, near, near + 0.01), tol=1e-10
    ).x
    beta, e = dense.regression(dense.y, dense.I - lam * dense.W)
    np.testing.assert_allclose([*fit.params, fit.sigma2], [*beta, lam, e @ e / dense.count], rtol=1e-5)
    np.testing.assert_allclose(fit.resid * dense.root, e, atol=1e-5)
    curvature = approx_hess(np.array([lam]), lambda at: dense.restricted(at[0]), 1e-4)[0, 0]
    assert fit.bse["lambda"] == pytest.approx((-curvature) ** -0.5, rel=1e-4)
    assert fit.tests().statistic["lr_lambda"] == pytest.approx(
        2 * (dense.restricted(lam) - dense.restricted(0))
    )


@pytest.mark.parametrize("effects", ["time", "both"])
@pytest.mark.parametrize("lag", [True, False])
def test_lee_and_yus_transformation_and_its_information(effects, lag):
    data, dense = case(effects, 0.0, {}, lam=0.2)
    fit = (gs.sar if lag else gs.sem)(FORMULA, data, panel=KEYS, effects=effects)
    F = linalg.null_space(dense.D.T)
    W, X, y, (*beta, s), n = F.T @ dense.W @ F, F.T @ dense.X, F.T @ dense.y, fit.params, dense.count
    A = np.eye(n) - s * W
    G, X = W @ np.linalg.inv(A), X if lag else A @ X
    assert fit.sigma2 == pytest.approx(np.square(A @ y - X @ beta).mean())
    assert fit.llf == pytest.approx(np.linalg.slogdet(A)[1] - n / 2 * (np.log(2 * np.pi * fit.sigma2) + 1))
    J = np.column_stack([X, G @ X @ beta * lag])
    information = J.T @ J / fit.sigma2
    information[2, 2] += np.trace(G @ G + G.T @ G) - 2 * G.trace() ** 2 / n
    np.testing.assert_allclose(fit.cov_params(), np.linalg.inv(information), rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("missing", [0.0, 0.12])
@pytest.mark.parametrize("lag", [True, False])
def test_random_effects_maximize_the_whole_likelihood(lag, missing):
    data, dense = case("random", missing, {}, rho=0.4 * lag, lam=0.4 * (not lag), shocks=0)
    fit = (gs.sar if lag else gs.sem)(FORMULA, data, panel=KEYS, effects="random")

    def parts(at):
        A = dense.I - at[3] * dense.W
        errors = dense.I if lag else np.linalg.inv(A.T @ A)
        u = (A @ dense.y if lag else dense.y) - at[0] - dense.X @ at[1:3]
        return A, u, at[4] * errors + at[5] * dense.D @ dense.D.T

    def llf(at):
        A, u, omega = parts(at)
        spread = np.linalg.slogdet(2 * np.pi * omega)[1] + u @ np.linalg.solve(omega, u)
        return lag * np.linalg.slogdet(A)[1] - spread / 2

    at = np.array([*fit.params, fit.sigma2, fit.sigma2_unit])
    assert fit.llf == pytest.approx(llf(at))
    cov = np.linalg.inv(-approx_hess(at, llf, 1e-4))
    gradient = [(llf(at + step) - llf(at - step)) / 2e-5 for step in 1e-5 * np.eye(6)]
    np.testing.assert_allclose(cov @ gradient, 0, atol=1e-6)  # Newton's step to the peak
    np.testing.assert_allclose(fit.cov_params(), cov[:4, :4], rtol=1e-3, atol=1e-7)
    _, u, omega = parts(at)
    np.testing.assert_allclose(fit.unit_effects, at[5] * dense.D.T @ np.linalg.solve(omega, u), atol=1e-8)


@pytest.mark.parametrize("name", ["slx", "sar", "sem"])
def test_pooling_is_a_cross_section_with_w_within_periods(name):
    data, dense = case("unit", 0.12, {})
    pooled = getattr(gs, name)(FORMULA, data, panel=KEYS, effects="none")
    plain = getattr(gs, name)(FORMULA, pd.DataFrame(data.drop(columns="geometry")), dense.W)
    np.testing.assert_allclose(pooled.coefficient_table(), plain.coefficient_table(), rtol=1e-5)
    assert pooled.llf == pytest.approx(plain.llf)


def test_a_held_out_place_gets_mundlaks_prediction():
    data = long_table()
    means = data.groupby("id")[["x", "z"]].transform("mean").add_prefix("mean_")
    own, wide = (data["id"] == "p0007").to_numpy(), data.join(means)
    expected = gs.ols("y ~ x + z + mean_x + mean_z + C(year)", wide[~own]).predict(wide[own])
    fit = gs.ols(FORMULA, data, panel=KEYS, effects="both")
    np.testing.assert_allclose(fit.predict("loo")[own], expected)
    np.testing.assert_allclose(fit.predict_held_out(own), expected)


@pytest.mark.parametrize("name", ["ols", "slx"])
def test_instruments_are_those_with_dummies(name):
    data, dense = case("both", 0.12, {})
    data["q"] = data.x + np.sin(np.arange(len(data)))
    model, dummies = getattr(gs, name), "y ~ x + z + C(id) + C(year)"
    options = {"endog": "x", "instruments": "q"} | ({"lagged": ["x", "z"]} if name == "slx" else {})
    fit, plain = (
        model(FORMULA, data, panel=KEYS, effects="both", **options),
        model(dummies, data, dense.W, **options),
    )
    np.testing.assert_allclose(fit.coefficient_table(), plain.coefficient_table().loc[fit.params.index])
    fit = model(FORMULA, data, panel=KEYS, effects="both", cov="robust", **options)
    plain = model(dummies, data, dense.W, cluster="id", **options)
    spent = np.sqrt((len(data) - len(plain.params)) / (len(data) - len(fit.params)))  # dummies count there
    np.testing.assert_allclose(fit.bse, plain.bse[fit.params.index] * spent)
    assert "first_stage:x" in fit.tests().index
    assert "clustered by id" in gs.table(fit).as_text()
    with raises("no-held-out"):
        fit.predict("loo")


def test_hac_errors_link_all_periods_of_nearby_places():
    data, dense = case("unit", 0.12, {})
    fit = gs.ols(FORMULA, data, panel=KEYS, cov="hac", cutoff="2km")
    xy = data.centroid.get_coordinates().to_numpy()
    kernel = (1 - np.linalg.norm(xy[:, None] - xy, axis=2) / 2000).clip(0)
    influence = np.linalg.pinv(dense.X - dense.D @ (dense.D.T @ dense.X)) * fit.resid.to_numpy()
    np.testing.assert_allclose(fit.cov_params(), influence @ kernel @ influence.T, rtol=1e-6)
