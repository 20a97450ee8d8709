"""McMillen's tracts: the values of his R package, and Table 2 of his 2012 paper."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import geospec as gs

FORMULA = "LNDENS ~ DCBD + log(AGE)"
PLACE = ["LONGITUDE", "LATITUDE"]
DISTANCES = {"Latlong": "geographic", "Mahal": "mahalanobis", "Euclid": "standardized"}
KERNELS = {
    "tcub": "tricube",
    "rect": "uniform",
    "tria": "triangular",
    "epan": "epanechnikov",
    "bisq": "bisquare",
    "trwt": "triweight",
    "gauss": "gaussian",
}


@pytest.fixture(scope="module")
def reference(cook, cook_folder):
    if not (cook_folder / "smoother_values.json").exists():
        pytest.skip("McSpatial's values are not beside the tracts")
    values = json.loads((cook_folder / "smoother_values.json").read_text())
    data = cook.set_index(cook["SP_ID"].astype(str))
    centroids = pd.read_csv(cook_folder / "centroids.csv", dtype={"SP_ID": str}).set_index("SP_ID")
    return values, data.assign(**centroids.loc[data.index]), values["rows_SP_ID"]


def test_cpar(reference):
    values, data, rows = reference
    assert len(values["cpar"]) == 10
    for case in values["cpar"]:
        options = {"distance": DISTANCES[case["distance"]], "kernel": KERNELS[case["kernel"]]}
        fit = gs.cpar(FORMULA, data, window=case["window"], by=PLACE, **options)
        assert_allclose(fit.params.loc[rows], case["coefficients"], rtol=0, atol=1e-8)
        assert_allclose(fit.bse.loc[rows] / np.sqrt(fit.sigma2), case["se_over_sigma"], rtol=0, atol=1e-8)


def test_lwr(reference):
    values, data, rows = reference
    for case in values["lwr"]:
        fit = gs.lwr(case["formula"], data, window=case["window"])
        assert_allclose(
            fit.bands().loc[rows, ["fitted", "se"]].T, [case["fitted"], case["fitted_se"]], rtol=1e-8
        )
        assert_allclose(fit.params.loc[rows].iloc[:, 1], case["slope1"], rtol=1e-8)
        assert_allclose(fit.bse.loc[rows].iloc[:, 1], case["slope1_se"], rtol=1e-8)
        for name in ("df1", "df2", "sigma2", "cv", "gcv"):
            assert getattr(fit, name) == pytest.approx(case[name], rel=1e-8)


def test_semiparametric(reference):
    values, data, _ = reference
    case = values["semiparametric"]
    fit = gs.semiparametric("LNDENS ~ log(AGE) + DCBD", data, window=case["window"], by=PLACE)
    assert_allclose(fit.beta[["estimate", "se"]].T, [case["coefficients"], case["se"]], rtol=1e-8)
    for name in ("df1", "df2", "sigma2", "gcv"):
        assert getattr(fit, name) == pytest.approx(case[name], rel=1e-8)


def test_table_2(cook):
    """The paper interpolates between target points, so exact fits are close to it and not equal."""
    published = {0.05: (0.563, 0.014), 0.1: (0.616, 0.199), 0.15: (0.638, 0.254)}
    published |= {0.2: (0.648, 0.285), 0.25: (0.653, 0.304), 0.3: (0.659, 0.319)}
    w = gs.weights(cook, "queen")
    for window, (gcv, rho) in published.items():
        fit = gs.cpar(FORMULA, cook, window=window, distance="mahalanobis")
        assert fit.gcv == pytest.approx(gcv, abs=0.01)
        lag = gs.sar("LNDENS ~ smooth", cook.assign(smooth=fit.fittedvalues), w=w)
        assert lag.params["rho"] == pytest.approx(rho, abs=0.03)


def test_the_guard_keeps_gcv_from_its_overfitting_minimum(cook):
    fit = gs.cpar(FORMULA, cook)
    curve = fit.curve
    assert curve.loc[curve["gcv"].idxmin(), "cv"] > 1.2 * curve["cv"].min()
    assert fit.cv <= 1.02 * curve["cv"].min()
    assert "The guard decided" in fit.summary()
