"""gs.diagnose against spdep, spatialreg, spreg and statsmodels."""

from functools import cache

import numpy as np
import pytest
import spreg
import statsmodels.api as sm

import geospec as gs
from geospec.numerics.dependence import Dependence
from tests.oracles.diagnostics import CASES, case, for_spreg, stored

# Where R follows another convention, which docs/migrating.md gives. These are checked further down.
DIFFERENT = {
    "queen": {"hausman"},
    "asymmetric": {"hausman"},
    "binary": set(),
    "islands": {"hausman", "moran", "moran_i", "lr_common_factor"},
}

pytestmark = pytest.mark.parametrize("name", CASES)


@cache
def diagnosis(name):
    return gs.diagnose(*case(name), draws=0)


def test_agrees_with_spdep_and_spatialreg(name):
    expected = {row: value for row, value in stored()[name]["tests"].items() if row not in DIFFERENT[name]}
    assert diagnosis(name).statistic[list(expected)].to_dict() == pytest.approx(expected, rel=1e-5)


def test_gearys_c_of_a_variable_agrees_with_spdep(name):
    sample = gs.ols(*case(name)).sample
    geary = Dependence(sample.X[:, :1], sample.weights.sparse).on(sample.y).geary
    assert [geary.estimate, geary.statistic] == pytest.approx(stored()[name]["geary_of_y"], rel=1e-8)


def test_breusch_pagan_of_a_lag_model_agrees_with_spatialreg(name):
    found = gs.sar(*case(name)).tests().statistic["breusch_pagan"]
    assert found == pytest.approx(stored()[name]["breusch_pagan_of_lag"], rel=1e-5)


def test_agrees_with_spreg(name):
    y, X, w = for_spreg(name)
    ols = spreg.OLS(y, X, w=w, spat_diag=True, moran=True)
    scores = spreg.LMtests(ols, w)
    expected = {
        "moran": ols.moran_res[1:],
        "lm_error": scores.lme,
        "lm_lag": scores.lml,
        "robust_lm_error": scores.rlme,
        "robust_lm_lag": scores.rlml,
        "lm_sarma": scores.sarma,
        "lm_wx": scores.lmwx,
        "robust_lm_wx": scores.rlmwx,
        "robust_lm_durbin_lag": scores.rlmdurlag,
        "lm_durbin": scores.lmspdurbin,
        "jarque_bera": (ols.jarque_bera["jb"], ols.jarque_bera["pvalue"]),
    }
    found = diagnosis(name)
    np.testing.assert_allclose(
        found.loc[list(expected), ["statistic", "pvalue"]], list(expected.values()), 1e-7
    )
    assert found.statistic["moran_i"] == pytest.approx(ols.moran_res[0])
    assert found.statistic["condition_number"] == pytest.approx(ols.mulColli)


def test_agrees_with_statsmodels(name):
    sample = gs.ols(*case(name)).sample
    y, X = sample.y, sample.X
    narrow, wide = sm.OLS(y, X).fit(), sm.OLS(y, np.hstack([X, sample.weights.sparse @ X[:, 1:]])).fit()
    found = diagnosis(name)[["statistic", "pvalue", "df"]]
    np.testing.assert_allclose(found.loc["f_wx"], wide.compare_f_test(narrow), 1e-7)
    np.testing.assert_allclose(found.loc["breusch_pagan"][:2], sm.stats.het_breuschpagan(narrow.resid, X)[:2])


def test_hausman_agrees_with_dense_algebra(name):
    fit = gs.sem(*case(name))
    X, A = fit.sample.X, np.eye(fit.nobs) - fit.params["lambda"] * fit.sample.weights.sparse.toarray()
    H, inverse = np.linalg.pinv(X), np.linalg.inv(A)
    gap, gls = H @ fit.sample.y - fit.beta, np.linalg.inv(X.T @ A.T @ A @ X)

    def statistic(errors):
        return gap @ np.linalg.solve(H @ errors @ H.T - gls, gap) / fit.sigma2

    assert diagnosis(name).statistic["hausman"] == pytest.approx(statistic(inverse @ inverse.T), rel=1e-6)
    # Leaving out the transpose accounts for the whole difference from spatialreg.
    assert stored()[name]["tests"]["hausman"] == pytest.approx(statistic(inverse @ inverse), rel=1e-5)


def test_the_common_factor_test_compares_nested_models(name):
    error = gs.sem(*case(name))
    durbin = gs.sdm(*case(name), lagged=True if name in ("queen", "asymmetric") else error.sample.names)
    test = gs.lr_test(error, durbin)
    expected = [2 * (durbin.llf - error.llf), len(durbin._estimate.design.lags), test.pvalue]
    np.testing.assert_allclose([test.statistic, test.df], expected[:2])
    for table in (diagnosis(name), error.tests(), durbin.tests()):
        np.testing.assert_allclose(table.loc["lr_common_factor"], expected, 1e-6)
