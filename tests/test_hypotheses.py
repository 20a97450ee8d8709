"""``wald_test`` against statsmodels, and the ways in which a hypothesis may be written."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import geospec as gs
from tests.messages import raises
from tests.test_conformance import TERMS, Case, data, fitted

pytestmark = pytest.mark.filterwarnings("ignore::geospec.GeospecWarning")
DATA = data(False)
OLS = fitted(Case("ols"))
CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": DATA["district"]}}


@pytest.mark.parametrize(
    "hypothesis", ["x + x:z = 0", "2 * x - z / 4 = 0.5", "z = x:z, C(kind)[T.shop] = 0.1"]
)
@pytest.mark.parametrize(
    ("response", "options", "peer"),
    [
        ("y", {}, lambda formula: smf.ols(formula, DATA).fit()),
        ("y", {"cov": "HC3"}, lambda formula: smf.ols(formula, DATA).fit(cov_type="HC3", use_t=True)),
        ("y", {"cluster": "district"}, lambda formula: smf.ols(formula, DATA).fit(**CLUSTERED, use_t=True)),
        (
            "yes",
            {"family": "binomial", "cov": "classical"},
            lambda formula: smf.logit(formula, DATA).fit(disp=0),
        ),
    ],
)
def test_against_statsmodels(hypothesis, response, options, peer):
    formula = f"{response} ~ {TERMS}"
    ours = (gs.glm if "family" in options else gs.ols)(formula, DATA, **options).wald_test(hypothesis)
    theirs = peer(formula)
    joint = theirs.wald_test(hypothesis, scalar=True)
    assert_allclose([ours.statistic, ours.pvalue], [joint.statistic, joint.pvalue], rtol=1e-5)
    if ours.df == 1:
        single = theirs.t_test(hypothesis)
        assert_allclose([ours.estimate, ours.se], [single.effect.item(), single.sd.item()], rtol=1e-5)


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("z:x + I(x**2)", "x:z + I(x ** 2) = 0"),
        ("`x:z` == -1e-1", "10 * x:z + 1 = 0"),
        ("(x - z) / 2 = 0", "x = z"),
        ("x = z = 0", ["x = 0", "z = 0"]),
        (["x", "z", "x + z"], "x, z"),
        ("C(kind)", "C(kind)[T.house] = 0, C(kind)[T.shop] = 0"),
    ],
)
def test_spellings(written, meant):
    ours, theirs = OLS.wald_test(written), OLS.wald_test(meant)
    assert_allclose([ours.statistic, ours.df], [theirs.statistic, theirs.df])


def test_names_with_an_equals_sign_and_the_models_own_parameters():
    fit = gs.sdm("y ~ x + z", DATA, regimes="half")
    assert fit.wald_test("x[half=east] = x[half=west]").pvalue == pytest.approx(
        fit.tests()["pvalue"]["chow:x"]
    )
    assert fit.wald_test("rho").pvalue == pytest.approx(fit.pvalues["rho"])
    for dependence, name in ("lag", "rho"), ("error", "lambda"):
        fit = gs.svc("y ~ x + z", DATA, dependence=dependence, lagged=["x"])
        for own in (name, "W_x"):
            assert fit.wald_test(own).se == pytest.approx(fit.coefficient_table()["se"][own])


def test_a_smoother_with_one_window_for_all_rows_gives_the_test_of_ols():
    fit = gs.cpar(f"y ~ {TERMS}", DATA, bandwidth=np.inf)
    for hypothesis in ("x + x:z = 1", "C(kind)"):
        assert fit.wald_test(hypothesis).pvalue == pytest.approx(OLS.wald_test(hypothesis).pvalue, rel=1e-6)


@pytest.mark.parametrize(
    "hypothesis", ["x * z = 0", "x > 0", "x = ", "x / 0", "1 = 1", "x = 0, x = 1", "C(kind) + x", "x z", 3]
)
def test_what_is_no_linear_hypothesis_is_refused(hypothesis):
    with raises("bad-hypothesis"):
        OLS.wald_test(hypothesis)


@pytest.mark.parametrize("name", ["w", "log(x)", "C(kind)[T.barn]", "xz", "__import__('os')"])
def test_an_unknown_name_is_refused(name):
    with pytest.raises(gs.GeospecError) as caught:
        OLS.wald_test(f"{name} = 0")
    assert caught.value.code in ("no-coefficient", "bad-hypothesis")
