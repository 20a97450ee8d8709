import pytest
from scipy import stats

import geospec as gs
from tests.messages import raises

FORMULA = "CRIME ~ INC + HOVAL"


@pytest.mark.parametrize(
    ("narrow", "wide", "options", "df"),
    [
        ("ols", "sar", {}, 1),
        ("ols", "car", {}, 1),
        ("slx", "sdm", {}, 1),
        ("sar", "sdm", {}, 2),
        ("sem", "sdm", {}, 2),
        ("sem", "sdem", {}, 2),
        ("sem", "sem", {"order": 2}, 1),
        ("sem", "sac", {}, 1),
        ("sar", "sac", {"error_w": "knn:4"}, 1),
    ],
)
def test_nested_fits_in_either_order(columbus, narrow, wide, options, df):
    small, large = getattr(gs, narrow)(FORMULA, columbus), getattr(gs, wide)(FORMULA, columbus, **options)
    expected = 2 * (large.llf - small.llf)
    for test in (gs.lr_test(small, large), gs.lr_test(large, small)):
        assert (test.statistic, test.df, test.pvalue) == pytest.approx(
            (expected, df, stats.chi2.sf(expected, df))
        )


def test_nesting_goes_by_the_columns_and_not_by_their_names(columbus):
    assert gs.lr_test(gs.sar("CRIME ~ I(INC + HOVAL)", columbus), gs.sar(FORMULA, columbus)).df == 1


def test_restrictions_of_the_field(columbus):
    free, diagonal = gs.mcar(FORMULA, columbus), gs.mcar(FORMULA, columbus, diagonal=True)
    assert gs.lr_test(diagonal, free).df == 3
    assert gs.lr_test(gs.mcar(FORMULA, columbus, common_rho=True), free).df == 2
    with raises("not-nested"):
        gs.lr_test(diagonal, gs.mcar(FORMULA, columbus, common_rho=True))


@pytest.mark.parametrize(
    ("pair", "code"),
    [
        (lambda d: (gs.sar(FORMULA, d), gs.sem(FORMULA, d)), "not-nested"),
        (lambda d: (gs.sar(FORMULA, d), gs.sdem(FORMULA, d)), "not-nested"),
        (lambda d: (gs.sar(FORMULA, d, "rook"), gs.sdm(FORMULA, d)), "not-nested"),
        (lambda d: (gs.slx(FORMULA, d, "knn:4"), gs.sdm(FORMULA, d)), "not-nested"),
        (lambda d: (gs.sem(FORMULA, d), gs.sac(FORMULA, d, error_w="knn:4")), "not-nested"),
        (lambda d: (gs.sem(FORMULA, d), gs.sdm(FORMULA, d, lagged=["INC"])), "not-nested"),
        (lambda d: (gs.car(FORMULA, d), gs.sdem(FORMULA, d)), "not-nested"),
        (lambda d: (gs.ols("CRIME ~ OPEN", d), gs.sar(FORMULA, d)), "not-nested"),
        (lambda d: (gs.ols(FORMULA, d), gs.mcar(FORMULA, d)), "not-nested"),
        (lambda d: (gs.ols(FORMULA, d.iloc[1:]), gs.sar(FORMULA, d)), "different-rows"),
        (lambda d: (gs.ols("log(CRIME) ~ INC", d), gs.sar(FORMULA, d)), "different-response"),
        (lambda d: (gs.ols(FORMULA, d), gs.sar(FORMULA, d, method="gmm")), "no-likelihood: sar"),
        (lambda d: (gs.ols(FORMULA, d), "sar"), "wrong-type"),
    ],
)
def test_refusals(columbus, pair, code):
    with raises(code):
        gs.lr_test(*pair(columbus))
