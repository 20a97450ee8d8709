"""Local likelihood against GWR4, mgwr and statsmodels, and local quantiles against linear programs."""

import os
from pathlib import Path

import geopandas as gpd
import libpysal
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from mgwr.gwr import GWR
from numpy.testing import assert_allclose
from scipy import optimize
from spglm.family import Binomial, Poisson

import geospec as gs
from tests.local import dense
from tests.local.outcomes import OPTIONS, outcomes

TOKYO = Path(libpysal.__file__).parent / "examples" / "tokyo"
PEERS = {
    "poisson": lambda fit: sm.families.Poisson(),
    "negative-binomial": lambda fit: sm.families.NegativeBinomial(alpha=fit.alpha),
    "logit": lambda fit: sm.families.Binomial(),
    "probit": lambda fit: sm.families.Binomial(sm.families.links.Probit()),
}


def located(frame, x, y):
    return gpd.GeoDataFrame(frame, geometry=gpd.points_from_xy(frame[x], frame[y]), crs=32616)


def test_tokyo_agrees_with_gwr4():
    data = located(pd.read_csv(TOKYO / "Tokyomortality.csv"), "X_CENTROID", "Y_CENTROID")
    formula = "db2564 ~ OCC_TEC + OWNH + POP65 + UNEMP"
    fit = gs.cpar(formula, data, family="poisson", exposure="eb2564", neighbors=100, kernel="bisquare")
    assert_allclose([fit.aicc, fit.deviance], [367.1103, 311.2453], atol=1e-4)
    theirs = pd.read_csv(TOKYO / "tokyo_BS_NN_OFF_listwise.csv", skipinitialspace=True)
    for ours, key in (fit.params, "est"), (fit.bse, "se"):
        assert_allclose(ours, theirs[[f"{key}_{name}" for name in ours]], atol=2e-5)
    assert_allclose(fit.fittedvalues, theirs["yhat"], rtol=1e-5)


def test_clearwater_agrees_with_gwr4():
    if not os.environ.get("GEOSPEC_DATA"):
        pytest.skip("set GEOSPEC_DATA to a folder that holds public/")
    data = located(pd.read_csv(Path(os.environ["GEOSPEC_DATA"]) / "public" / "landslides.csv"), "X", "Y")
    formula = "Landslid ~ Elev + Slope + SinAspct + CosAspct + AbsSouth + DistStrm"
    fit = gs.cpar(formula, data, family="binomial", neighbors="aicc", kernel="bisquare")
    assert fit.window == 158
    assert fit.aicc == pytest.approx(277.6266, abs=2e-4)


@pytest.mark.parametrize("kind", ["poisson", "logit"])
def test_agrees_with_mgwr_run_to_convergence(kind):
    data = outcomes(150)
    y, family, offset = (
        ("count", Poisson(), data[["pop"]].to_numpy()) if kind == "poisson" else ("yes", Binomial(), None)
    )
    arrays = data.get_coordinates().to_numpy(), data[[y]].to_numpy(float), data[["x1", "x2"]].to_numpy()
    theirs = GWR(*arrays, 90, family=family, offset=offset, n_jobs=1).fit(tol=1e-12, max_iter=50)
    fit = gs.cpar(f"{y} ~ x1 + x2", data, neighbors=90, kernel="bisquare", **OPTIONS[kind][1])
    assert_allclose(fit.params, theirs.params, atol=1e-7)
    assert_allclose(fit.bse, theirs.bse, rtol=1e-6)
    assert_allclose([fit.df1, fit.aicc], [theirs.tr_S, theirs.aicc], rtol=1e-7)


def weighted_glm(kind, fit, data, X, weights):
    if kind in ("logit", "probit"):
        y, more = np.c_[data["wins"], data["games"] - data["wins"]], {}
    else:
        y, more = data[OPTIONS[kind][0]], {"exposure": data["pop"]}
    return np.asarray(
        sm.GLM(y, X, PEERS[kind](fit), var_weights=weights + 1e-300, **more).fit(tol=1e-13).params
    )


@pytest.mark.parametrize("kind", PEERS)
@pytest.mark.parametrize(("smoother", "kernel"), [("cpar", "tricube"), ("lwr", "gaussian")])
def test_each_window_is_a_weighted_glm_also_without_its_place(kind, smoother, kernel):
    data = outcomes(120)
    data.loc[1:2, "geometry"] = data.geometry[0]
    y, options = OPTIONS[kind]
    if options["family"] == "binomial":
        y, options = "wins", options | {"trials": "games"}
    formula = f"{y} ~ x1 + x2" if smoother == "cpar" else f"{y} ~ x1"
    fit = getattr(gs, smoother)(formula, data, 0.5, kernel=kernel, **options)
    d = (
        dense.distances(data)
        if smoother == "cpar"
        else np.abs(np.subtract.outer(*[data["x1"].to_numpy()] * 2))
    )
    W, loo = dense.weights(d, 0.5, kernel), fit.predict("loo")
    for row in 0, 2, 50:
        X = dense.design(data) if smoother == "cpar" else np.c_[np.ones(120), data["x1"] - data["x1"][row]]
        assert_allclose(fit.params.iloc[row], weighted_glm(kind, fit, data, X, W[row]), atol=1e-6)
        elsewhere = dense.distances(data)[row] > 0
        index = X[row] @ weighted_glm(kind, fit, data, X, W[row] * elsewhere)
        size = 1 if y == "wins" else data["pop"][row]
        assert loo[row] == pytest.approx(PEERS[kind](fit).link.inverse(index) * size, rel=1e-6)


def test_the_global_window_gives_the_glm_and_its_average_effect():
    data = outcomes(200)
    fit = gs.cpar("yes ~ x1 + x2", data, np.inf, family="binomial")
    theirs = sm.Logit(data["yes"], dense.design(data)).fit(disp=0, tol=1e-12)
    assert_allclose(fit.params.iloc[7], theirs.params, rtol=1e-7)
    assert_allclose(fit.bse.iloc[7], theirs.bse, rtol=1e-6)
    effects = theirs.get_margeff()
    assert_allclose(
        fit.impacts()[["total", "total_se"]], np.c_[effects.margeff, effects.margeff_se], rtol=1e-6
    )


def test_robust_errors_are_the_sandwich_with_left_out_scores():
    data = outcomes(120)
    fit = gs.cpar("spread ~ x1 + x2", data, 0.5, family="poisson", exposure="pop", cov="robust")
    X, w = dense.design(data), dense.weights(dense.distances(data), 0.5)[9]
    mean = data["pop"].to_numpy() * np.exp(X @ fit.params.iloc[9].to_numpy())
    bread = np.linalg.inv(X.T * (w * mean) @ X)
    scores = w * (data["spread"].to_numpy() - mean) / (1 - w * mean * ((X @ bread) * X).sum(axis=1))
    assert_allclose(fit.bse.iloc[9], np.sqrt(np.diag(bread @ (X.T * scores**2 @ X) @ bread)), rtol=1e-6)


def linear_program(X, y, weights, tau):
    (n, k), identity = X.shape, np.eye(len(X))
    costs = np.r_[np.zeros(k), tau * weights, (1 - tau) * weights]
    bounds = [(None, None)] * k + [(0, None)] * (2 * n)
    return optimize.linprog(costs, A_eq=np.c_[X, identity, -identity], b_eq=y, bounds=bounds)


@pytest.mark.parametrize("tau", [0.1, 0.5, 0.75])
def test_each_quantile_window_solves_its_linear_program_also_without_its_place(tau):
    data = outcomes(120)
    data.loc[1:2, "geometry"] = data.geometry[0]
    fit, d, X = gs.cpar("y ~ x1 + x2", data, 0.5, quantile=tau), dense.distances(data), dense.design(data)
    W, loo = dense.weights(d, 0.5), fit.predict("loo")
    for row in 0, 2, 50, 99:
        assert_allclose(fit.params.iloc[row], linear_program(X, data["y"], W[row], tau).x[:3], atol=1e-8)
        assert loo[row] == pytest.approx(
            X[row] @ linear_program(X, data["y"], W[row] * (d[row] > 0), tau).x[:3]
        )


@pytest.mark.parametrize("kernel", ["uniform", "bisquare"])
def test_ties_and_dummies_reach_the_least_check_loss(kernel):
    data = outcomes(120).assign(x1=lambda d: d["x1"].round(), x2=lambda d: 1.0 * (d["x2"] > 0))
    fit = gs.cpar("count ~ x1 + x2", data, 0.4, quantile=0.5, kernel=kernel)
    X, W = dense.design(data), dense.weights(dense.distances(data), 0.4, kernel)
    for row in range(0, 120, 8):
        ours = W[row] @ np.abs(data["count"] - X @ fit.params.iloc[row]) / 2
        assert ours == pytest.approx(linear_program(X, data["count"], W[row], 0.5).fun, rel=1e-7)
