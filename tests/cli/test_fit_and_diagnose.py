import json

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest

import geospec as gs

FORMULA = "y ~ x1 + x2"


@pytest.fixture(scope="module")
def data(lattice):
    frame = lattice(8)
    return frame.assign(x1=frame.x1.mask(frame.index == 5), district=frame.index // 3)


@pytest.fixture
def path(data, tmp_path):
    data.to_file(tmp_path / "map.gpkg")
    return tmp_path / "map.gpkg"


def test_fit_prints_the_summary_and_tests(run, path, data):
    done = run("fit", path, FORMULA)
    assert done.code == 0
    assert f"{gs.sar(FORMULA, data).params['rho']:.4f}" in done.out
    assert all(word in done.out for word in ("Impacts", "lm_residual_error", "Dropped 1 of 64"))


def test_fit_writes_several_models(run, path, data, tmp_path):
    out = tmp_path / "out"
    options = [
        "--model",
        "ols,sdm,mcar",
        "--method",
        "gmm",
        "--cov",
        "robust",
        "--lagged",
        "x2",
        "--common-rho",
    ]
    assert run("fit", path, FORMULA, *options, "-w", "rook", "--out", out).code == 0
    expected = {
        "ols": gs.ols(FORMULA, data, cov="robust"),
        "sdm": gs.sdm(FORMULA, data, "rook", method="gmm", cov="robust", lagged="x2"),
        "mcar": gs.mcar(FORMULA, data, "rook", common_rho=True),
    }
    coefficients = pd.read_csv(out / "coefficients.csv", index_col=[0, 1])
    record, layer = json.loads((out / "results.json").read_text()), gpd.read_file(out / "predictions.gpkg")
    for name, fit in expected.items():
        np.testing.assert_allclose(coefficients.se[name], fit.bse)
        np.testing.assert_allclose(layer[f"{name}_loo"], fit.predict("loo").reindex(data.index))
        assert record["models"][name]["coefficients"]["x1"]["estimate"] == pytest.approx(fit.params["x1"])
    assert (out / "table.tex").read_text().startswith(r"\begin{tabular}{lccc}")


def test_fit_clusters(run, path):
    assert "clustered by district" in run("fit", path, FORMULA, "-m", "ols", "--cluster", "district").out
    assert (
        "ols: errors are clustered" in run("fit", path, FORMULA, "-m", "ols,sar", "--cluster", "district").out
    )


def test_diagnose(run, path, data, tmp_path):
    done = run("diagnose", path, FORMULA, "--draws", 99, "--seed", 3, "--out", tmp_path / "out")
    assert done.code == 0
    assert "rho = 0, allowing for a small lambda" in done.out
    expected = gs.diagnose(FORMULA, data, draws=99, seed=3)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out/tests.csv")[expected.columns], expected)
    assert "hausman" not in run("diagnose", path, FORMULA, "--no-ml").out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", FORMULA, "--model", "sarr"], "Did you mean 'sar'"),
        (["fit", FORMULA, "--cluster", "district"], "--cluster district does not apply to sar"),
        (["fit", FORMULA, "--model", "ols,car", "-w", "knn:3"], "symmetric"),
        (["fit", "y ~ x3"], "x3"),
        (["diagnose", FORMULA, "--draws", "-5"], "draws"),
    ],
)
def test_mistakes_leave_no_output(run, path, tmp_path, arguments, message):
    done = run(arguments[0], path, *arguments[1:], "--out", tmp_path / "out")
    assert (done.code, done.out) == (2, "")
    assert message in done.err
    assert not (tmp_path / "out").exists()
