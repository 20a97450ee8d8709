"""Quantile regression against R's quantreg and a linear program, and the lag model against a grid."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import geospec as gs
from geospec.core.family import Quantile
from geospec.numerics.quantile import fit_quantile
from tests.messages import raises, warns

QUANTREG = json.loads((Path(__file__).parents[1] / "oracles" / "quantreg.json").read_text())
FORMULA = "y ~ x1 + x2"


def simplex(X, y, tau):
    return -optimize.linprog(-y, A_eq=X.T, b_eq=(1 - tau) * X.sum(axis=0), bounds=(0, 1)).eqlin.marginals


@pytest.fixture(scope="module")
def lagged(lattice):
    data = lattice(15)
    W = gs.weights(data).sparse.toarray()
    return data.assign(y=np.linalg.solve(np.eye(len(W)) - 0.5 * W, data.y)), W


@pytest.mark.parametrize("tau", QUANTREG)
@pytest.mark.parametrize("cov", ["robust", "kernel"])
def test_agrees_with_r(columbus, tau, cov):
    fit = gs.quantreg("CRIME ~ INC + HOVAL", columbus, quantile=float(tau), cov=cov)
    assert_allclose(fit.params, QUANTREG[tau]["params"], rtol=1e-7)
    assert_allclose(fit.bse, QUANTREG[tau][cov], rtol=1e-5)


@pytest.mark.parametrize("seed", range(12))
def test_reaches_the_least_check_loss(seed):
    rng = np.random.default_rng(seed)
    X, tau = np.c_[np.ones(80), rng.normal(size=(80, 2)), rng.random(80) < 0.3], rng.uniform(0.02, 0.98)
    y = X.sum(axis=1) + rng.standard_cauchy(80)
    X, y = (X.round(), y.round()) if seed % 2 else (X, y)
    fit, loss = fit_quantile(X, y, tau), Quantile(tau).loss
    assert fit.converged
    assert loss(y, X @ fit.params).sum() == pytest.approx(loss(y, X @ simplex(X, y, tau)).sum(), rel=1e-8)


@pytest.mark.parametrize("shared", [1, 3])
def test_leave_one_out_is_a_refit_without_the_place(lattice, shared):
    place, data = np.arange(64) // shared, lattice(8)
    points = data.set_geometry(data.centroid.iloc[place].array)
    left_out = gs.quantreg(FORMULA, points, quantile=0.7).predict("loo")
    for one in range(0, place.max(), 5):
        expected = gs.quantreg(FORMULA, points[place != one], quantile=0.7).predict(points[place == one])
        assert_allclose(left_out[place == one], expected, atol=1e-6)


def test_clusters_widen_the_errors_of_repeated_rows(lattice):
    data = lattice(14).assign(unit=np.arange(196))
    repeated = gs.quantreg(FORMULA, data.loc[data.index.repeat(4)], cluster="unit")
    assert_allclose(repeated.bse, gs.quantreg(FORMULA, data).bse, rtol=0.35)


def test_ties_and_thin_tails_are_named(lattice):
    data = lattice(10)
    with warns("many-ties"):
        assert "ties" in gs.quantreg(FORMULA, data.assign(y=data.y > 3)).summary()
    with warns("few-rows-beyond", says="about 1 row of 100"):
        gs.quantreg(FORMULA, data, quantile=0.99)
    with warns("exact-fit"):
        assert gs.quantreg(FORMULA, data.assign(y=2 * data.x1)).bse.isna().all()
    assert np.isfinite(gs.quantreg("y ~ x1 + alone", data.assign(alone=data.index == 3)).bse).all()


def test_the_lag_model_leaves_the_instrument_no_part(lagged):
    (data, W), tau = lagged, 0.75
    fit = gs.sar(FORMULA, data, quantile=tau)
    X, y = np.c_[np.ones(len(W)), data.x1, data.x2], data.y.to_numpy()
    H = np.c_[X, W @ X[:, 1:], W @ W @ X[:, 1:]]
    both = np.c_[X, H @ np.linalg.lstsq(H, W @ y)[0]]
    assert_allclose(simplex(both, y - fit.rho * W @ y, tau), [*fit.params[:3], 0], atol=1e-6)
    assert abs(fit.rho - 0.5) < 2 * fit.bse["rho"] < 0.3
    multiplier = np.linalg.inv(np.eye(len(W)) - fit.rho * W)
    expected = fit.params["x1"] * np.array([multiplier.trace(), multiplier.sum()]) / len(W)
    assert_allclose(fit.impacts().loc["x1", ["direct", "total"]], expected)
    for kind in ("reduced", "structural", "loo"):
        change = fit.predict(data.assign(x1=data.x1 + 1), kind=kind) - fit.predict(kind)
        assert_allclose(change, expected[1])
        assert np.mean(y <= fit.predict(kind)) == pytest.approx(tau, abs=0.03)


def test_the_lag_model_never_reads_held_out_rows(lagged):
    data, rows = lagged[0], np.arange(225) < 45
    fits = (gs.sar(FORMULA, data.assign(y=data.y + shift * rows), quantile=0.75) for shift in (0, 3))
    predicted, again = (fit.predict_held_out(rows) for fit in fits)
    assert_allclose(predicted, again)
    assert_allclose(
        gs.sar(FORMULA, data[~rows], quantile=0.75).predict(data[rows], kind="loo"), predicted, atol=1e-6
    )


def test_the_lag_model_refuses_what_it_cannot_do(lagged):
    for formula, options, code in [
        ("y ~ 1", {}, "not-identified: rho"),
        (FORMULA, {"cov": "observed"}, "bad-value: cov"),
    ]:
        with raises(code):
            gs.sar(formula, lagged[0], quantile=0.5, **options)


def test_effects_across_quantiles(lagged):
    fit = gs.sar(FORMULA, lagged[0], quantile=0.5)
    frame = fit.across_quantiles([0.25, 0.5])
    assert_allclose(frame.xs(0.5, level="quantile")[["lower", "upper"]], fit.conf_int())
    axes = fit.plot_quantiles(quantiles=[0.25, 0.5]).axes
    assert [ax.get_title() for ax in axes] == ["x1", "x2", "rho"]
    assert_allclose(axes[2].lines[0].get_ydata(), frame.loc["rho", "estimate"])
    assert axes[2].lines[1].get_ydata()[0] == pytest.approx(gs.sar(FORMULA, lagged[0], method="gmm").rho)


def test_the_command(lagged, run, tmp_path):
    lagged[0].to_file(path := tmp_path / "map.gpkg")
    done = run("fit", path, FORMULA, "-m", "quantreg,sar", "--quantile", "0.9", "--out", tmp_path / "out")
    assert "Leave-one-out check loss" in done.out
    models = json.loads((tmp_path / "out" / "results.json").read_text())["models"]
    assert [model["quantile"] for model in models.values()] == [0.9, 0.9]
