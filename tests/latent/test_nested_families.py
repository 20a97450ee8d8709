"""``gs.lr_test`` between fits of counts or successes."""

import pytest
from numpy.testing import assert_allclose
from scipy import stats

import geospec as gs
from tests.latent.truths import FAMILIES, FORMULA, draw, lattice
from tests.messages import raises, warns

CELLS, W = lattice(10)
YES, COUNTS = (draw(CELLS, W, kind, "sar", 1) for kind in ("probit", "poisson"))
PROBIT, POISSON, NEGATIVE = (FAMILIES[kind] for kind in ("probit", "poisson", "negative-binomial"))


def test_the_plain_probit_is_the_null_of_the_lag_models_own_test():
    lag = gs.sar(FORMULA, YES, W, **PROBIT)
    test, own = gs.lr_test(lag, gs.glm(FORMULA, YES, **PROBIT)), lag.tests().loc["lr_rho"]
    assert_allclose([test.statistic, test.df, test.pvalue], own[["statistic", "df", "pvalue"]], rtol=1e-3)
    assert gs.lr_test(gs.sar("y ~ 1", YES, W, **PROBIT), lag).df == 2


def test_a_variance_is_tested_on_its_boundary():
    poisson, negative = (gs.glm(FORMULA, COUNTS, W, **options) for options in (POISSON, NEGATIVE))
    assert_allclose(gs.lr_test(poisson, negative).pvalue, poisson.tests().loc["overdispersion", "pvalue"])
    with warns("lr-tests-variance-too"):
        test = gs.lr_test(poisson, gs.sar(FORMULA, COUNTS, W, **POISSON))
    assert_allclose(test.pvalue, stats.chi2.sf(test.statistic, [1, 2]).mean())


@pytest.mark.parametrize(
    ("narrow", "code"),
    [
        (lambda: gs.glm(FORMULA, COUNTS, **NEGATIVE), "not-nested"),
        (lambda: gs.glm(FORMULA, COUNTS, family="poisson"), "not-nested"),
        (lambda: gs.glm("y ~ size", COUNTS, **POISSON), "not-nested"),
        (lambda: gs.sem("y ~ x1", COUNTS, W, **POISSON), "not-nested"),
        (lambda: gs.sar("y ~ x1", COUNTS, "queen", **POISSON), "not-nested"),
        (lambda: gs.ols("y ~ x1", COUNTS), "not-nested"),
    ],
)
def test_fits_that_are_not_nested_are_refused(narrow, code):
    with raises(code):
        gs.lr_test(narrow(), gs.sar(FORMULA, COUNTS, W, **POISSON))


def test_links_must_agree():
    with raises("not-nested"):
        gs.lr_test(gs.glm("y ~ x1", YES, family="binomial"), gs.glm(FORMULA, YES, **PROBIT))
