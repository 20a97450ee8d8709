import numpy as np
import pytest
import spreg
from scipy import optimize

import geospec as gs
from geospec.inputs.sample import build_sample
from geospec.models.registry import MODELS
from tests.messages import codes, having, raises, warns
from tests.oracles.diagnostics import CASES, case, for_spreg, stored

LAGS = {"w_lags": 2}
PEERS = [
    ("sar", "classical", spreg.GM_Lag, LAGS),
    ("sar", "robust", spreg.GM_Lag, LAGS | {"robust": "white"}),
    ("sdm", "classical", spreg.GM_Lag, LAGS | {"slx_lags": 1}),
    ("sdm", "robust", spreg.GM_Lag, LAGS | {"slx_lags": 1, "robust": "white"}),
    ("sem", "classical", spreg.GM_Error, {}),
    ("sem", "robust", spreg.GM_Error_Het, {}),
    ("sdem", "classical", spreg.GM_Error, {"slx_lags": 1}),
    ("sdem", "robust", spreg.GM_Error_Het, {"slx_lags": 1}),
    ("sac", "classical", spreg.GM_Combo, LAGS),
    ("sac", "robust", spreg.GM_Combo_Het, LAGS),
]


@pytest.fixture
def converged_spreg(monkeypatch):
    """spreg's optimizer stops up to 0.2% short of its minimum. Finish its work on its own objective."""
    rough = optimize.fmin_l_bfgs_b

    def polished(loss, *arguments, **options):
        start, tight = rough(loss, *arguments, **options)[0], {"xatol": 1e-10, "fatol": np.inf}
        return [optimize.minimize(lambda x: np.sum(loss(x)), start, method="Nelder-Mead", options=tight).x]

    monkeypatch.setattr(optimize, "fmin_l_bfgs_b", polished)


@pytest.mark.usefixtures("converged_spreg")
@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(("model", "cov", "peer", "options"), PEERS)
def test_agrees_with_spreg(name, model, cov, peer, options):
    y, X, w = for_spreg(name)
    fit, expected = getattr(gs, model)(*case(name), method="gmm", cov=cov), peer(y, X, w=w, **options)
    np.testing.assert_allclose(fit.params, expected.betas.ravel(), 1e-5)
    size, scale = len(expected.vm), np.sqrt(np.outer(*[np.diag(expected.vm)] * 2))
    np.testing.assert_allclose(fit.cov_params().iloc[:size, :size] / scale, expected.vm / scale, atol=1e-5)


@pytest.mark.parametrize("name", CASES)
def test_agrees_with_spatialreg(name):
    # spatialreg takes other instruments where the row sums of W vary.
    models = {"binary": ["sem"], "islands": ["sem", "sar"]}.get(name, ["sem", "sar", "sac"])
    for model in models:
        np.testing.assert_allclose(
            getattr(gs, model)(*case(name), method="gmm").params, stored()[name][model], 1e-6
        )
    if "sar" in models:
        robust = gs.sar(*case(name), method="gmm", cov="robust")
        np.testing.assert_allclose(robust.bse, stored()[name]["sar_robust_se"], 1e-8)


@pytest.mark.parametrize(
    ("model", "cov", "error_w"),
    [
        ("sem", "classical", None),
        ("sac", "classical", None),
        ("sac", "classical", "rook"),
        ("sac", "robust", "rook"),
    ],
)
def test_recovers_parameters_with_honest_standard_errors(lattice, model, cov, error_w):
    """No peer gives the classical standard error of lambda, or robust errors with a second matrix."""
    sample, rng = build_sample("y ~ x1 + x2", lattice(20)), np.random.default_rng(0)
    options = {"error_w": sample.with_weights(error_w).weights} if error_w else {}
    rho, scale = 0.3 * (model == "sac"), np.abs(sample.X[:, 1:2]) + 0.2 if cov == "robust" else 1.0
    noise = scale * (rng.gamma(4, 0.5, size=(sample.n, 150)) - 2)
    errors = options.get("error_w", sample.weights).operator.solve(0.4, noise)
    Y = sample.weights.operator.solve(rho, (sample.X @ [1, 2, -1])[:, None] + errors)
    fits = [MODELS[model].with_options(method="gmm", cov=cov, **options).fit(sample.with_y(y)) for y in Y.T]
    estimates = np.array([fit.params for fit in fits])
    bias = estimates.mean(axis=0) - [1, 2, -1, *[rho] * (model == "sac"), 0.4]
    assert (np.abs(bias) < estimates.std(axis=0) / 2).all()
    np.testing.assert_allclose(np.mean([fit.bse for fit in fits], axis=0), estimates.std(axis=0), 0.2)


@pytest.mark.parametrize("cov", ["classical", "robust"])
def test_units_and_row_order_change_nothing(columbus, cov):
    changed = (
        columbus.iloc[::-1].eval("INC = INC * 1e12").eval("HOVAL = HOVAL / 1e6").eval("CRIME = CRIME * 1e9")
    )
    plain, scaled = (
        gs.sac("CRIME ~ INC + HOVAL", data, method="gmm", cov=cov) for data in (columbus, changed)
    )
    np.testing.assert_allclose(scaled.tvalues, plain.tvalues, 1e-7)


def test_warns_when_rho_leaves_its_range(lattice):
    data = lattice(10)
    A = np.eye(100) - 1.3 * gs.weights(data).sparse.toarray()
    with warns("outside-range", parameter="rho", says="rho = 1.3.*outside its admissible range"):
        fit = gs.sar("y ~ x1", data.assign(y=np.linalg.solve(A, data.x1 + 0.001 * data.x2)), method="gmm")
    assert "outside" in fit.summary()


def test_lambda_is_held_at_the_boundary(lattice):
    data = lattice(10)
    data["y"] = np.linalg.solve(np.eye(100) - 1.2 * gs.weights(data).sparse.toarray(), data.x2)
    fit = gs.sem("y ~ 1", data, method="gmm")
    assert 0.99 < fit.params["lambda"] < 1
    assert np.isnan(fit.bse["lambda"])
    assert having(fit.warnings, "outside-range", parameter="lambda")


def test_weak_instruments_are_reported(lattice):
    assert "weak-lag-instruments" in codes(gs.sar("x1 ~ x2", lattice(10), method="gmm").warnings)


def test_refusals(columbus):
    with raises("not-identified", parameter="rho"):
        gs.sar("CRIME ~ 1", columbus, method="gmm")
    with raises("option-not-applicable", option="order"):
        gs.sem("CRIME ~ INC", columbus, method="gmm", order=2)
    with raises("not-identified", parameter="lambda"):
        gs.sem("twice ~ INC", columbus.eval("twice = 2 * INC"), method="gmm")
    with raises("bad-value", option="cov"):
        gs.sar("CRIME ~ INC", columbus, method="gmm", cov="observed")
