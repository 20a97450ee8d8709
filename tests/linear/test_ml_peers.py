"""The likelihood models against spatialreg, spreg and McMillen's Table 1."""

import json

import numpy as np
import pytest

import geospec as gs
from tests.oracles.spatialreg_ml import CASES, FIGURES, FORMULA, load

SPATIALREG = json.loads(FIGURES.read_text())


@pytest.mark.parametrize(("case", "model"), [(case, model) for case in CASES for model in SPATIALREG[case]])
def test_agrees_with_spatialreg(case, model):
    data, w, second = load(case)
    assert w.islands.any() == case.endswith("islands")
    fit = (
        gs.sac(FORMULA, data, w, error_w=second)
        if model == "sac_second"
        else getattr(gs, model)(FORMULA, data, w)
    )
    theirs = SPATIALREG[case][model]
    assert fit.params.to_numpy() == pytest.approx(theirs["params"], rel=1e-5, abs=1e-6)
    assert fit.bse.to_numpy()[: len(theirs["bse"])] == pytest.approx(theirs["bse"], rel=1e-5)
    assert fit.llf == pytest.approx(theirs["llf"], abs=1e-6)
    assert fit.fittedvalues.to_numpy()[:5] == pytest.approx(theirs["fitted"], rel=1e-5)
    for effect, values in theirs.get("impacts", {}).items():
        assert fit.impacts()[effect].to_numpy() == pytest.approx(values, rel=1e-5)


@pytest.mark.parametrize("case", ["columbus_queen", "columbus_knn", "georgia_queen", "boston_queen"])
@pytest.mark.parametrize("model", ["sar", "sem", "sdm", "sdem"])
@pytest.mark.filterwarnings("ignore")
def test_agrees_with_the_full_method_of_spreg(case, model):
    spreg = pytest.importorskip("spreg")
    data, w, _ = load(case)
    estimator = spreg.ML_Lag if model in ("sar", "sdm") else spreg.ML_Error
    arrays = data[["y"]].to_numpy(), data[["x1", "x2"]].to_numpy(), w.to_libpysal().to_W()
    theirs = estimator(*arrays, method="full", epsilon=1e-10, slx_lags=int(model in ("sdm", "sdem")))
    fit = getattr(gs, model)(FORMULA, data, w)
    assert fit.params.to_numpy() == pytest.approx(theirs.betas.ravel(), rel=1e-5, abs=1e-5)
    assert fit.bse.to_numpy() == pytest.approx(theirs.std_err, rel=1e-5)
    assert fit.llf == pytest.approx(theirs.logll, abs=1e-5)
    if model == "sar":
        assert fit.aic == pytest.approx(theirs.aic, abs=1e-5)
        assert fit.pseudo_r2("reduced") == pytest.approx(theirs.pr2_e, abs=1e-5)
        assert fit.pseudo_r2("structural") == pytest.approx(theirs.pr2, abs=1e-5)


# McMillen (2012), Table 1: estimates, standard errors, and the reduced-form and structural R².
TABLE_1 = {
    "DCBD": ([4.8648, -0.0384, 0.5132], [0.3041, 0.0041, 0.0305], [0.2657, 0.4129]),
    "spline(DCBD, knots=1)": (
        [4.9194, 0.2530, -0.0308, 0.0009, -0.0013, 0.4333],
        [0.3239, 0.0560, 0.0060, 0.0002, 0.0004, 0.0343],
        [0.3317, 0.4185],
    ),
    "spline(DCBD, knots=1) + log(AGE)": (
        [3.7074, 0.1814, -0.0222, 0.0006, -0.0009, 0.3334, 0.4218],
        [0.4173, 0.0578, 0.0063, 0.0002, 0.0004, 0.0736, 0.0344],
        [0.3477, 0.4263],
    ),
}


@pytest.mark.parametrize("terms", TABLE_1)
def test_reproduces_table_1_of_mcmillen(cook, terms):
    estimates, errors, fits = TABLE_1[terms]
    fit = gs.sar(f"LNDENS ~ {terms}", cook, cov="mcmillen")
    assert round(fit.params["rho"], 4) == estimates[-1]
    assert [round(fit.pseudo_r2(kind), 4) for kind in ("reduced", "structural")] == fits
    assert fit.bse.to_numpy() == pytest.approx(errors, abs=1e-4)
    # One coefficient differs from the printed figure by 0.0006, and two by 0.0001.
    assert fit.params.to_numpy() == pytest.approx(estimates, abs=7e-4)


def test_the_three_covariance_forms_and_the_leave_one_out_error_on_cook_county(cook):
    assert list(gs.sar("LNDENS ~ DCBD", cook).bse.round(4)) == [0.3512, 0.0042, 0.0350]
    assert list(gs.sar("LNDENS ~ DCBD", cook, cov="observed").bse.round(4)) == [0.3083, 0.0041, 0.0309]
    fit = gs.sar("LNDENS ~ DCBD + log(AGE)", cook)
    assert round(np.mean((cook.LNDENS - fit.predict("loo")) ** 2), 3) == 0.599
