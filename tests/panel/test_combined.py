"""``sac`` and ``car`` on a panel, against the dense likelihood of the rows that the effects leave."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize
from statsmodels.tools.numdiff import approx_hess

import geospec as gs
from tests.messages import raises
from tests.test_conformance import data

pytestmark = pytest.mark.filterwarnings("ignore::geospec.GeospecWarning")

PANEL = ("place", "year")
KEYS = {"unit": ["place"], "both": ["place", "year"], "time": ["year"]}


def dense(frame, effects, standardized):
    """W, and an orthonormal basis of what the effects leave."""
    W = gs.weights(data(True)[:81], "queen").sparse.toarray()
    W = np.kron(np.eye(3), W if standardized else W > 0)[np.ix_(frame.index, frame.index)]
    return W, linalg.null_space(
        np.hstack([pd.get_dummies(frame[key], dtype=float) for key in KEYS[effects]]).T
    )


def assert_peak(fit, llf):
    theta = np.r_[fit.params, fit.sigma2]
    hessian = approx_hess(theta, llf, 1e-5)
    errors = np.sqrt(np.linalg.inv(-hessian).diagonal())
    assert fit.llf == pytest.approx(llf(theta), abs=1e-6)
    assert np.abs(np.linalg.solve(hessian, optimize.approx_fprime(theta, llf)) / errors).max() < 1e-3
    assert_allclose(fit.bse, errors[:-1], rtol=5e-3)


@pytest.mark.parametrize("effects", KEYS)
def test_sac(effects):
    frame = data(True)
    fit = gs.sac("y ~ x + z", frame, panel=PANEL, effects=effects)
    W, F = dense(frame, effects, True)
    W, y, X, identity = F.T @ W @ F, F.T @ frame["y"], F.T @ frame[["x", "z"]].to_numpy(), np.eye(F.shape[1])

    def llf(theta):
        A, B = identity - theta[2] * W, identity - theta[3] * W
        e = B @ (A @ y - X @ theta[:2])
        return np.linalg.slogdet(A @ B)[1] - (len(e) * np.log(2 * np.pi * theta[4]) + e @ e / theta[4]) / 2

    assert_peak(fit, llf)
    lag = gs.sar("y ~ x + z", frame, panel=PANEL, effects=effects)
    assert fit.tests().loc["lr_lambda", "statistic"] == pytest.approx(2 * (fit.llf - lag.llf))
    assert gs.lr_test(lag, fit).statistic == pytest.approx(2 * (fit.llf - lag.llf))
    assert np.isfinite(fit.predict_held_out((frame["place"] < 9).to_numpy())).all()
    assert "lambda" in str(fit.summary())


@pytest.mark.parametrize(("effects", "gaps"), [("unit", []), ("both", [3, 100, 170]), ("time", [])])
def test_car(effects, gaps):
    frame = data(True).drop(gaps)
    fit = gs.car("y ~ x + z", frame, panel=PANEL, effects=effects, cov="observed")
    W, F = dense(frame, effects, False)
    y, X = F.T @ frame["y"], F.T @ frame[["x", "z"]].to_numpy()

    def llf(theta):
        V, u = theta[3] * F.T @ np.linalg.solve(np.eye(len(W)) - theta[2] * W, F), y - X @ theta[:2]
        return -(np.linalg.slogdet(2 * np.pi * V)[1] + u @ np.linalg.solve(V, u)) / 2

    assert_peak(fit, llf)
    plain = gs.ols("y ~ x + z", frame, panel=PANEL, effects=effects)
    assert fit.tests().loc["lr_lambda", "statistic"] == pytest.approx(2 * (fit.llf - plain.llf))
    assert np.isfinite(fit.predict_held_out((frame["place"] < 9).to_numpy())).all()
    assert "lambda" in str(fit.summary())


def test_refusals():
    frame = data(True)
    for model in gs.sac, gs.car:
        with raises("option-not-applicable", option="effects"):
            model("y ~ x", frame, panel=PANEL, effects="random")
    with raises("option-not-applicable", option="panel"):
        gs.sac("y ~ x", frame.drop(3), panel=PANEL)
    with raises("option-not-applicable", option="error_w"):
        gs.sac("y ~ x", frame, panel=PANEL, error_w="rook")
