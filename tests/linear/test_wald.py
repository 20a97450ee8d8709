"""Joint tests with a fit's own covariance and degrees of freedom."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import geospec as gs
from tests.messages import codes, raises, warns


@pytest.fixture(scope="module")
def data(boston):
    order = np.arange(len(boston))
    return boston.assign(old=1 * (boston.OLD_SHARE > 75), ten=order * 10 // 506, forty=order * 40 // 506)


def wald(fit, R, values=0.0):
    found = fit._estimate
    return found.covariance.wald(np.array(R, dtype=float), found.theta, found.cov, "it is so", values)


@pytest.mark.parametrize("cov", ["nonrobust", "HC1", "cluster"])
def test_agrees_with_statsmodels(data, cov):
    formula, R, values = "VALUE ~ ROOMS + NOX + CRIME", [[0, 1, 0, 1], [0, 0, 1, 0]], [7.5, -10]
    options = {"nonrobust": {}, "HC1": {"cov": "HC1"}, "cluster": {"cluster": "forty"}}[cov]
    theirs = smf.ols(formula, data).fit(
        cov_type=cov, use_t=True, cov_kwds={"groups": data.forty} if cov == "cluster" else None
    )
    fit = gs.ols(formula, data, **options)
    ours, joint = wald(fit, R, values), theirs.f_test((R, values))
    np.testing.assert_allclose([ours.statistic, ours.pvalue], [joint.fvalue, joint.pvalue], rtol=1e-8)
    ours, one = wald(fit, R[:1], 7.5), theirs.t_test((R[:1], [7.5]))
    expected = [np.squeeze(each) for each in (one.effect, one.sd, one.pvalue)]
    np.testing.assert_allclose([ours.estimate, ours.se, ours.pvalue], expected, rtol=1e-8)


@pytest.mark.parametrize(
    "options", [{}, {"cov": "robust"}, {"cluster": "ten"}, {"cluster": ["forty", "CHAS_RAD"]}, {"cov": "hac"}]
)
def test_chow_is_the_test_of_an_interaction_whatever_the_origin_and_unit(data, options):
    data = data.assign(CHAS_RAD=np.arange(len(data)) % 25)
    chow, moved = (
        gs.ols("log(VALUE) ~ ROOMS + NOX", rows, regimes="old", **options).tests()
        for rows in (data, data.assign(NOX=1e4 * data.NOX + 1e6))
    )
    same = gs.ols("log(VALUE) ~ (ROOMS + NOX) * old", data, **options)
    assert chow.pvalue["chow:NOX"] == pytest.approx(same.pvalues["NOX:old"], rel=1e-6)
    assert chow.pvalue["chow"] == pytest.approx(wald(same, np.eye(6)[3:]).pvalue, rel=1e-6)
    np.testing.assert_allclose(chow.loc[["chow", "chow:NOX"]], moved.loc[["chow", "chow:NOX"]], rtol=1e-6)


def test_with_few_clusters_the_test_is_hotellings():
    """For the means of equal clusters, that test is exact."""
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"y": rng.normal(size=32), "group": np.arange(32) // 4, "kind": np.arange(32) % 4})
    fit, cells = gs.ols("y ~ 0 + C(kind)", rows, cluster="group"), rows.y.to_numpy().reshape(8, 4)
    square = 8 * cells.mean(axis=0) @ np.linalg.solve(np.cov(cells.T), cells.mean(axis=0)) * 28 / 31
    with warns("few-clusters-to-test", restrictions=4):
        test = wald(fit, np.eye(4))
    assert test.pvalue == pytest.approx(stats.f.sf(square * 4 / (4 * 7), 4, 4))


def test_too_many_restrictions_for_the_clusters_give_no_test(data):
    fit = gs.ols(
        "log(VALUE) ~ ROOMS + NOX + CRIME", data.assign(four=data.ten % 4), regimes="old", cluster="four"
    )
    with warns("too-few-clusters-to-test", restrictions=4):
        tests = fit.tests().pvalue
    assert np.isnan(tests["chow"])
    assert 0 < tests["chow:NOX"] < 1


def test_a_regime_within_one_cluster_gives_no_test(data):
    fit = gs.ols("log(VALUE) ~ ROOMS", data.assign(first=data.ten == 0), regimes="first", cluster="ten")
    assert "one-cluster-decides" in codes(fit.warnings)
    assert fit.tests().pvalue.filter(like="chow").isna().all()


def test_repeated_and_contradictory_restrictions(data):
    fit = gs.sar("log(VALUE) ~ ROOMS + NOX", data)
    twice = wald(fit, [[0, 1, 0, 0], [0, 0, 1, 0], [0, 1, 1, 0]], [1, 2, 3])
    assert (twice.df, np.isnan(twice.df_resid)) == (2, True)
    assert twice.statistic == pytest.approx(wald(fit, np.eye(4)[1:3], [1, 2]).statistic)
    for R, values in (([[0, 1, 0, 0], [0, 2, 0, 0]], [1, 1]), ([[0, 0, 0, 0]], 0)):
        with raises("bad-hypothesis"):
            wald(fit, R, values)
