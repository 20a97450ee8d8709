import json

import numpy as np
import pandas as pd
import pytest

import geospec as gs
from geospec.experiments import design, regressors
from geospec.experiments.dgp import DGP, car_field
from geospec.specification.statistics import Setting
from tests.messages import raises, warns


def test_draws_solve_the_model_equation():
    setting = Setting(design.simulated_sample(None, None, "knn:3", 5))
    X, W = setting.sample.X, setting.matrix().toarray()
    process = DGP(np.array([1.0, 2, 3]), np.array([0, -1.0, 0.5]), 4.0, rho=0.4, lam=-0.3)
    Y = process.draw(setting, np.random.default_rng(0), 3)
    disturbances = Y - 0.4 * W @ Y - (X @ process.beta + W @ X @ process.theta)[:, None]
    expected = 2 * np.random.default_rng(0).standard_normal((3, 25)).T
    np.testing.assert_allclose(disturbances + 0.3 * W @ disturbances, expected, atol=1e-10)


@pytest.mark.parametrize("strength", [0.16, -0.3])
def test_a_car_field_has_the_right_covariance(columbus, strength):
    W = gs.weights(columbus).raw
    root = car_field(W, strength, np.eye(49))
    np.testing.assert_allclose(root @ root.T, np.linalg.inv(np.eye(49) - strength * W.toarray()), atol=1e-10)


def test_bias_and_error_of_ols_match_their_formulas():
    run = gs.simulate(lattice=6, rho=0.5, beta=[1, 2, -1], sigma2=3, strategies=[], replications=4000)
    sample = design.simulated_sample(None, None, lattice=6)
    carry = np.linalg.pinv(sample.X) @ np.linalg.inv(np.eye(36) - 0.5 * sample.weights.sparse.toarray())
    bias = carry @ sample.X @ [1, 2, -1] - [1, 2, -1]
    variance = 3 * (carry**2).sum(axis=1)
    found = run.accuracy.set_index("parameter")
    ours = found.loc[["Intercept", "x1", "x2"]]
    assert (abs(ours.bias - bias) < 4 * ours.bias_mc_error).all()
    assert (abs(ours.mse - bias**2 - variance) < 4 * ours.mse_mc_error).all()
    np.testing.assert_allclose(ours.bias_mc_error, np.sqrt(variance / 4000), rtol=0.05)
    np.testing.assert_allclose(ours.mape, ours.mae / [1, 2, 1])
    assert found.mse["(slopes)"] == pytest.approx(ours.mse.iloc[1:].mean())
    assert found.loc["rho", ["truth", "bias", "mape"]].tolist() == [0.5, -0.5, 1]
    assert np.isnan(found.mape["lambda"])


def test_sizes_are_nominal_and_each_combination_is_a_case():
    run = gs.simulate(lattice=12, rho=[0, 0.4], theta=[0, 1], estimators=["ols", "sdm"], replications=1500)
    assert run.recovery["true_model"].unique().tolist() == ["ols", "sar", "slx", "sdm"]
    np.testing.assert_allclose(run.rejections.query("case == 'ols'")["rate"], 0.05, atol=0.02)
    np.testing.assert_allclose(run.choices.groupby(["case", "strategy"])["share"].sum(), 1)
    found = run.recovery.set_index(["true_model", "strategy"])["probability"]
    assert found["sdm", "classic"] == 0
    assert found["sdm", "sve2"] > 0.9
    right = run.accuracy.query("true_model == 'sdm' and procedure == 'sdm' and parameter != 'Intercept'")
    assert right["bias"].abs().max() < 0.06


def test_the_true_model_is_found_only_with_exactly_its_lags():
    run = gs.simulate(lattice=10, theta={"x1": 1}, strategies=["sve1", "koley-bera"], replications=200)
    assert run.recovery["probability"].tolist() == [pytest.approx(0.95, abs=0.05), 0]
    assert run.choices.query("selected == 'slx'")["strategy"].tolist() == ["sve1", "koley-bera"]


def test_varying_coefficients_on_my_own_map():
    data = regressors.lattice(9, 0).assign(slope=lambda frame: 1 + (frame.index % 9 - 4) / 8)
    options = {"strategies": "classic", "replications": 100}
    by_column = gs.simulate("~ x1", data, beta={"x1": "slope"}, **options)
    by_drift = gs.simulate("x1", data, drift=0.5, **options)
    np.testing.assert_allclose(by_column.accuracy["mse"], by_drift.accuracy["mse"], rtol=1e-5)
    assert by_column.recovery[["true_model", "probability"]].to_numpy().tolist() == [["cpar", 0]]
    assert by_column.rejections["rate"][0] == 1
    assert list(data.columns) == ["x1", "x2", "geometry", "slope"]


def test_failed_replications_are_counted(columbus):
    with warns("failed-replications", count=30):
        run = gs.simulate("CRIME ~ 1", columbus, strategies=["robust", "moran"], replications=30)
    assert run.recovery["failed"].tolist() == [30, 0]
    assert run.failures[["procedure", "count"]].to_numpy().tolist() == [["robust", 30]]
    assert run.accuracy.query("procedure == 'robust'")["mse"].isna().all()
    assert run.choices["selected"][0] == "failed"
    assert "robust_lm_lag test has no value" in run.summary()


def test_reliability_takes_each_fitted_model_for_the_truth(columbus):
    formula = "CRIME ~ INC + HOVAL"
    run = gs.reliability(formula, columbus, replications=400)
    ols = run.accuracy.query("procedure == 'ols'").set_index(["true_model", "parameter"])
    for name in ("ols", "sar", "sem", "slx", "sdm"):
        params = getattr(gs, name)(formula, columbus).params
        np.testing.assert_allclose(ols.loc[name].truth[params.index], params)
    t = (ols.bias / ols.bias_mc_error).xs("INC", level="parameter")
    assert abs(t["sem"]) < 4 < abs(t["sar"])
    stronger = gs.reliability(formula, columbus, strengths=[0.2, 0.8], strategies="classic", replications=200)
    found = stronger.recovery.set_index("case")["probability"]
    assert found["sar rho=0.2"] < 0.4 < 0.8 < found["sar rho=0.8"]


def test_cases_that_print_alike_stay_apart():
    run = gs.simulate(lattice=4, rho=[0.30001, 0.30002], strategies="moran", replications=5)
    assert "sar rho=0.3 (2)" in run.summary()


def test_plots_and_files(tmp_path):
    run = gs.simulate(lattice=5, lam=[0, 0.5], strategies=["classic", "hendry"], replications=50)
    ax = run.plot()
    assert ax.get_xlabel() == "lambda"
    assert list(ax.containers[1][0].get_ydata()) == list(run.recovery["probability"][1::2])
    assert run.plot("mae", parameter="x2", ax=ax) is ax
    run.save(tmp_path)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "recovery.csv"), run.recovery, check_dtype=False)
    assert "bias.png" in json.loads((tmp_path / "results.json").read_text())["files"]
    with raises("bad-value", option="parameter"):
        run.plot("bias", parameter="x3")


@pytest.mark.parametrize(
    ("options", "code"),
    [
        ({"lattice": None}, "option-needed: lattice"),
        ({"lattice": 2}, "bad-value: lattice"),
        ({"rho": 1}, "bad-value: rho"),
        ({"rho": "strong"}, "bad-value: rho"),
        ({"rho": [0.1, [0.2]]}, "bad-value: rho"),
        ({"lam": []}, "bad-value: lam"),
        ({"lam": np.nan}, "bad-value: lam"),
        ({"car": 0.5}, "bad-value: car"),
        ({"car": 0.1, "w": "knn:3"}, "asymmetric-weights"),
        ({"beta": [1, 2]}, "bad-value: beta"),
        ({"beta": {"x3": 1}}, "bad-value: beta"),
        ({"theta": {"x3": 1}}, "bad-value: theta"),
        ({"sigma2": 0}, "bad-value: sigma2"),
        ({"estimators": "gwr"}, "bad-value: estimators"),
        ({"estimators": [], "strategies": []}, "option-needed: strategies"),
        ({"replications": 1}, "bad-value: replications"),
        ({"replications": 10**6, "rho": np.linspace(0, 0.9, 50)}, "simulation-too-large"),
        ({"seed": -1}, "bad-value: seed"),
        ({"workers": 0}, "bad-value: workers"),
        ({"checkpoint": 3}, "bad-value: checkpoint"),
        ({"scheduler": 8786}, "bad-value: scheduler"),
    ],
)
def test_bad_options(options, code):
    with raises(code):
        gs.simulate(**{"lattice": 5, "replications": 10, **options})
