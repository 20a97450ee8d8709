import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import geospec as gs
from tests.messages import codes, having, raises, warns
from tests.oracles.diagnostics import CASES, case, clusters, stored


def assert_same(fit, peer):
    for name in ("params", "bse", "pvalues", "llf", "aic", "bic"):
        np.testing.assert_allclose(getattr(fit, name), getattr(peer, name), 1e-7, err_msg=name)
    np.testing.assert_allclose(fit.conf_int(), peer.conf_int(), 1e-7)
    assert fit.sigma2 == pytest.approx(peer.scale)


@pytest.mark.parametrize("name", ["queen", "asymmetric", "binary"])
@pytest.mark.parametrize("cov", ["classical", "robust", "HC0", "HC1", "HC2", "HC3"])
def test_standard_errors(name, cov):
    fit = gs.ols(*case(name), cov=cov)
    kind = {"classical": "nonrobust", "robust": "HC1"}.get(cov, cov)
    assert_same(fit, sm.OLS(fit.sample.y, fit.sample.X).fit(cov_type=kind, use_t=True))


@pytest.mark.parametrize("name", CASES)
def test_clustered_errors(name):
    formula, data, _ = case(name)
    groups = clusters(len(data))
    fit = gs.ols(formula, data.assign(group=[f"g{group}" for group in groups]), cluster="group")
    peer = sm.OLS(fit.sample.y, fit.sample.X).fit(cov_type="cluster", cov_kwds={"groups": groups}, use_t=True)
    assert_same(fit, peer)
    np.testing.assert_allclose(fit.bse, stored()[name]["clustered_se"], 1e-8)


def test_hundreds_of_districts_equal_the_within_estimator():
    rng = np.random.default_rng(0)
    district = np.arange(3000) % 300
    data = pd.DataFrame({"district": district, "x": rng.normal(size=3000) + district / 100})
    data["y"] = 2 * data.x + np.sin(district) + rng.normal(size=3000)
    with warns("cluster-dummies", column="district"):
        fit = gs.ols("y ~ x + C(district)", data, cluster="district")
    within = data[["x", "y"]] - data.groupby("district").transform("mean")
    peer = sm.OLS(within.y, within.x).fit(cov_type="cluster", cov_kwds={"groups": district})
    assert fit.params["x"] == pytest.approx(peer.params["x"])
    assert fit.bse["x"] == pytest.approx(peer.bse["x"] * np.sqrt(2999 / (3000 - 301)))


@pytest.mark.parametrize("cov", ["classical", "HC3"])
def test_a_cubic_in_metres_and_extreme_scales(lattice, cov):
    data = lattice(20)
    data = data.assign(
        m=data.centroid.y, km=data.centroid.y / 1000 - 4610, tiny=data.x1 / 1e6, huge=data.x2 * 1e12
    )
    raw = gs.ols("y ~ tiny + huge + m + I(m**2) + I(m**3)", data, cov=cov)
    tame = gs.ols("y ~ x1 + x2 + km + I(km**2) + I(km**3)", data, cov=cov)
    np.testing.assert_allclose(raw.tvalues.iloc[[1, 2, 5]], tame.tvalues.iloc[[1, 2, 5]], 1e-5)
    np.testing.assert_allclose(raw.fittedvalues, tame.fittedvalues, atol=1e-5)


def test_warnings_stay_on_the_result(boston):
    alone = gs.ols("log(VALUE) ~ ROOMS + C(TOWN)", boston, cov="HC3")
    assert np.isfinite(alone.bse).all()
    assert "rows-fitted-exactly" in codes(alone.warnings)
    two = gs.ols("VALUE ~ NOX", boston.eval("big = ROOMS > 6"), cluster="big")
    assert having(two.warnings, "few-clusters", count=2)
    assert "exact-fit" in codes(gs.ols("I(2 * ROOMS) ~ size", boston.eval("size = ROOMS")).warnings)


@pytest.mark.parametrize(
    ("options", "code"),
    [
        ({"cov": "hc3"}, "bad-value: cov"),
        ({"cov": "cluster"}, "option-needed: cluster"),
        ({"cov": "HC3", "cluster": "TOWN"}, "option-not-applicable: cluster"),
        ({"cluster": "one"}, "one-group: one"),
        ({"cluster": "town"}, "no-column: town"),
    ],
)
def test_bad_options(boston, options, code):
    with raises(code):
        gs.ols("VALUE ~ ROOMS", boston.assign(one=1), **options)
