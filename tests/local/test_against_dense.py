import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import geospec as gs
from geospec.inputs.sample import build_sample
from geospec.models.local.models import CPAR
from tests.local import dense

FORMULA = "y ~ x1 + x2"
DATA = dense.points(150)
X, Y, D = dense.design(DATA), DATA["y"].to_numpy(), dense.distances(DATA)


@pytest.mark.parametrize("kernel", dense.KERNELS)
def test_cpar_and_its_whole_curve(kernel):
    fit = gs.cpar(FORMULA, DATA, window=[0.08, 0.13, 0.3, 0.77, 1.0], kernel=kernel)
    for row in fit.curve.to_dict("records"):
        expected = dense.criteria(dense.hat(X, dense.weights(D, row["window"], kernel)), Y)
        for name in ("gcv", "cv", "aicc", "df1"):
            assert row[name] == pytest.approx(expected[name], rel=1e-8)
    W = dense.weights(D, fit.window, kernel)
    maps, expected = dense.maps(X, W), dense.criteria(dense.hat(X, W), Y)
    assert {name: getattr(fit, name) for name in expected} == pytest.approx(expected, rel=1e-9)
    assert_allclose(fit.params, maps @ Y, atol=1e-9)
    assert_allclose(fit.bse, np.sqrt(fit.sigma2 * (maps**2).sum(axis=2)), rtol=1e-9)


def test_leave_one_out_is_the_fit_without_the_row():
    W = dense.weights(D, 0.2) * (1 - np.eye(len(Y)))
    assert_allclose(gs.cpar(FORMULA, DATA, window=0.2).predict("loo"), dense.hat(X, W) @ Y, atol=1e-9)


def test_fixed_bandwidth_in_any_unit_and_without_an_intercept():
    expected = dense.maps(X[:, 1:], dense.KERNELS["tricube"](D / 4000)) @ Y
    for bandwidth in (4000, "4km"):
        fit = gs.cpar("y ~ 0 + x1 + x2", DATA, bandwidth=bandwidth)
        assert_allclose(fit.params, expected, atol=1e-9)
        assert fit.window == pytest.approx(4)


@pytest.mark.parametrize("distance", ["mahalanobis", "standardized", "euclidean"])
def test_distances_between_columns(distance):
    data = pd.DataFrame(DATA.drop(columns="geometry")).assign(v=lambda d: 3 * d.v + 2 * d.u)
    Z = data[["u", "v"]].to_numpy()
    cov = {"mahalanobis": np.cov(Z.T), "standardized": np.diag(Z.var(axis=0)), "euclidean": np.eye(2)}[
        distance
    ]
    gap = Z[:, None] - Z
    d = np.sqrt((gap @ np.linalg.inv(cov) * gap).sum(axis=2))
    fit = gs.cpar(FORMULA, data, window=0.3, by=["u", "v"], distance=distance)
    assert_allclose(fit.params, dense.maps(X, dense.weights(d, 0.3)) @ Y, atol=1e-9)


def test_an_angle_wraps_round():
    data = DATA.assign(degrees=360 * DATA["u"])
    gap = (data["degrees"].to_numpy() - data[["degrees"]].to_numpy() + 180) % 360 - 180
    W, turn = dense.weights(np.abs(gap), 0.3), {"degrees": 360}
    fit = gs.cpar(FORMULA, data, window=0.3, by="degrees", circular=turn)
    assert_allclose(fit.params, dense.maps(X, W) @ Y, atol=1e-9)
    curve = gs.lwr("y ~ degrees", data, window=0.3, circular=turn)
    assert_allclose(curve.params, dense.maps(np.stack([np.ones_like(gap), gap], axis=2), W) @ Y, atol=1e-9)


def test_great_circles_over_the_whole_globe():
    lon, lat = np.radians(360 * DATA[["u"]].to_numpy() - 180), np.radians(160 * DATA[["v"]].to_numpy() - 80)
    half = np.sin((lat - lat.T) / 2) ** 2 + np.cos(lat) * np.cos(lat.T) * np.sin((lon - lon.T) / 2) ** 2
    data = DATA.assign(lon=np.degrees(lon), lat=np.degrees(lat))
    fit = gs.cpar(FORMULA, data, window=0.6, by=["lon", "lat"], distance="geographic")
    assert_allclose(fit.params, dense.maps(X, dense.weights(np.arcsin(np.sqrt(half)), 0.6)) @ Y, atol=1e-9)


@pytest.mark.parametrize("degree", [0, 1, 2])
def test_lwr_on_location(degree):
    xy = DATA.get_coordinates().to_numpy() / 1000
    east, north = (xy - xy[:, None]).transpose(2, 0, 1)
    columns = [np.ones_like(east), east, north, east**2, east * north, north**2][: (1, 3, 6)[degree]]
    maps = dense.maps(np.stack(columns, axis=2), dense.weights(D, 0.3))
    fit = gs.lwr("y ~ 1", DATA, window=[0.3, 0.3001], degree=degree)
    assert fit.curve["gcv"][0] == pytest.approx(dense.criteria(maps[:, 0], Y)["gcv"])
    fit = gs.lwr("y ~ 1", DATA, window=0.3, degree=degree)
    assert_allclose(fit.params, maps @ Y, atol=1e-8)
    assert_allclose(fit.bse, np.sqrt(fit.sigma2 * (maps**2).sum(axis=2)), rtol=1e-7)


def test_slopes_on_the_sphere_are_per_kilometre():
    data = DATA.assign(y=DATA.geometry.x / 1000 * 2 - DATA.geometry.y / 1000).to_crs(4326)
    assert_allclose(gs.lwr("y ~ 1", data, window=0.3).params[["east", "north"]].mean(), [2, -1], atol=0.03)


def test_semiparametric_with_a_varying_part():
    L, C = dense.hat(X[:, :2], W := dense.weights(D, 0.25)), X[:, 2]
    left = C - L @ C
    beta = left @ (Y - L @ Y) / (left @ left)
    resid = Y - L @ Y - left * beta
    fit = gs.semiparametric(FORMULA, DATA, window=0.25, varying="x1", degree=0, cov="robust")
    assert_allclose(
        fit.params, np.c_[dense.maps(X[:, :2], W) @ (Y - C * beta), np.full(150, beta)], atol=1e-9
    )
    assert_allclose(fit.resid, resid, atol=1e-9)
    robust = np.sqrt(left**2 @ resid**2 * 150 / fit.df_resid) / (left @ left)
    assert fit.beta.loc["x2", "robust_se"] == pytest.approx(robust) == fit.bse["x2"].iloc[0]
    assert fit.beta_by_window([0.25, 0.5]).loc[0.25].tolist() == pytest.approx([beta, robust, fit.df1])
    curve = gs.semiparametric(FORMULA, DATA, window=[0.25, 0.5], varying="x1", degree=0).curve
    assert curve.loc[0, ["gcv", "cv", "aicc"]].tolist() == pytest.approx([fit.gcv, fit.cv, fit.aicc])


def test_prediction_and_bands_at_new_places():
    new = dense.points(40, seed=5)
    fit = gs.cpar(FORMULA, DATA, window=0.3)
    rows = np.einsum(
        "ik,ikn->in", dense.design(new), dense.maps(X, dense.weights(dense.distances(DATA, new), 0.3))
    )
    assert_allclose(fit.predict(new.to_crs(4326)), rows @ Y, atol=1e-6)
    assert_allclose(fit.bands(new)["se"], np.sqrt(fit.sigma2 * (rows**2).sum(axis=1)))


def test_average_effect_through_a_transformation():
    fit = gs.cpar("y ~ x1 + I(x1**2)", DATA, window=0.4)
    x = X[:, 1]
    maps = dense.maps(np.c_[X[:, :2], x**2], dense.weights(D, 0.4))
    slopes = maps[:, 1] + 2 * x[:, None] * maps[:, 2]
    assert_allclose(fit.marginal_effects("x1", average=False)["total"], slopes @ Y, atol=1e-6)
    expected = [slopes.mean(axis=0) @ Y, 0, np.sqrt(fit.sigma2) * np.linalg.norm(slopes.mean(axis=0))]
    assert_allclose(fit.marginal_effects("x1")[["total", "indirect", "total_se"]], expected, rtol=1e-6)


def test_multiscale_solves_the_backfitting_equations():
    shares, n = {"Intercept": 0.3, "x1": 0.15, "x2": 0.9}, len(Y)
    A = [dense.maps(X[:, [j]], dense.weights(D, share))[:, 0] for j, share in enumerate(shares.values())]
    system = np.block([[np.eye(n) if i == j else A[i] * X[:, j] for j in range(3)] for i in range(3)])
    maps = np.linalg.solve(system, np.vstack(A)).reshape(3, n, n).transpose(1, 0, 2)
    fit, expected = gs.cpar(FORMULA, DATA, window=shares), dense.criteria(np.einsum("ik,ikn->in", X, maps), Y)
    assert_allclose(fit.params, maps @ Y, atol=1e-7)
    assert_allclose(fit.bse, np.sqrt(fit.sigma2 * (maps**2).sum(axis=2)), rtol=1e-5)
    assert {name: getattr(fit, name) for name in expected} == pytest.approx(expected, rel=1e-5)
    se = np.sqrt(fit.sigma2) * np.linalg.norm(maps[:, 1].mean(axis=0))
    assert fit.marginal_effects("x1")["total_se"] == pytest.approx(se, rel=1e-4)
    assert_allclose(fit.predict(DATA), fit.fittedvalues, atol=1e-9)


def test_many_responses_at_once():
    many = np.random.default_rng(1).normal(size=(150, 70))
    fitted, coefficients = CPAR(0.2).fit_many(build_sample(FORMULA, DATA, weights=False), many)
    assert_allclose(coefficients, dense.maps(X, dense.weights(D, 0.2)) @ many, atol=1e-9)
    assert_allclose(fitted, dense.hat(X, dense.weights(D, 0.2)) @ many, atol=1e-9)


def test_semiparametric_leaves_beta_out_too(columbus):
    formula, options = "CRIME ~ INC + HOVAL + OPEN + PLUMB", {"bandwidth": 15.0}
    fit, y = gs.semiparametric(formula, columbus, **options), columbus["CRIME"].to_numpy()
    refits = [
        gs.semiparametric(formula, columbus.drop(row), **options).predict(columbus.loc[[row]]).iloc[0]
        for row in columbus.index
    ]
    exact = np.mean((y - refits) ** 2)
    assert np.mean((y - fit.predict("loo")) ** 2) == pytest.approx(exact, rel=0.05)
    assert fit.cv < 0.8 * exact
