"""Clustered and HAC errors of smoothers: their weights on y, their coverage, and what is withheld."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import geospec as gs
from tests.local import dense
from tests.messages import codes, raises

pytestmark = pytest.mark.filterwarnings("ignore::geospec.GeospecWarning")
FORMULA = "y ~ x1 + x2"


def districts(seed=0, n=400):
    """Half the variance of x1 and of the error belongs to 36 square districts. Firms lie everywhere."""
    data, rng = dense.points(n, seed), np.random.default_rng([seed, 1])
    district = (6 * data.u).astype(int) * 6 + (6 * data.v).astype(int)
    x1, error = rng.normal(size=(2, 36))[:, district] + rng.normal(size=(2, n))
    counts = rng.poisson(np.exp(1 + 0.2 * x1 + 0.3 * error))
    more = {"district": district, "firm": rng.integers(0, 30, n), "people": rng.uniform(1, 4, n)}
    return data.assign(x1=x1, y=x1 - data.x2 + error, cases=counts, **more)


@pytest.mark.parametrize(
    ("formula", "options", "plain"),
    [
        (FORMULA, {"cluster": "district"}, gs.ols),
        (FORMULA, {"cluster": ["district", "firm"]}, gs.ols),
        (FORMULA, {"cluster": "district", "case_weights": "people"}, gs.ols),
        ("cases ~ x1 + x2", {"cluster": "district", "family": "poisson"}, gs.glm),
    ],
)
def test_a_global_window_has_about_the_errors_of_the_global_model(formula, options, plain):
    """The two differ in their corrections for small samples."""
    data = districts()
    ours = gs.cpar(formula, data, np.inf, **options).wald_test("x1 = 1")
    theirs = plain(formula, data, **options).wald_test("x1 = 1")
    assert ours.estimate == pytest.approx(theirs.estimate, rel=1e-5)
    assert ours.se == pytest.approx(theirs.se, rel=0.1)
    assert ours.df_resid == min(data[name].nunique() for name in np.atleast_1d(options["cluster"])) - 1


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (gs.cpar, {"window": 0.2}),
        (gs.cpar, {"window": {"Intercept": 0.2, "x1": 0.5, "x2": 0.8}}),
        (gs.lwr, {"window": 0.5}),
        (gs.semiparametric, {"window": 0.2}),
        (gs.semiparametric, {"window": 0.2, "varying": "x1"}),
    ],
)
def test_the_influence_of_each_row_gives_the_estimate(model, options):
    data = districts(n=200)
    fit = model(FORMULA, data, cluster="district", **options)
    contrasts = fit._scales[:, None] * (fit.params.columns == "x1") / len(data)
    assert_allclose(fit._estimator.influence(contrasts) @ data.y, fit.params["x1"].mean(), rtol=1e-4)
    assert fit.wald_test("x1").se == pytest.approx(fit.marginal_effects("x1")["total_se"])


def test_intervals_cover_where_robust_ones_do_not():
    clustered, hac, robust = [], [], []
    kinds = ({"cluster": "district"}, {"cov": "hac"}, {"cov": "robust"})
    for seed in range(60):
        data = districts(seed)
        for found, options in zip((clustered, hac, robust), kinds, strict=True):
            test = gs.cpar(FORMULA, data, 0.3, **options).wald_test("x1 = 1")
            found.append(test.pvalue > 0.05)
    assert min(np.mean(clustered), np.mean(hac)) > 0.86 > np.mean(robust)


def test_constant_coefficients_have_one_error_everywhere():
    data = districts()
    fit = gs.semiparametric(FORMULA, data, 0.3, cluster="district")
    row = fit.beta.loc["x1"]
    same = [
        fit.bse["x1"].iloc[0],
        fit.marginal_effects("x1")["total_se"],
        fit.beta_by_window([0.3])["x1_se"].item(),
        fit.coefficient_table().loc["x1", "se"],
    ]
    assert_allclose(same, row["cluster_se"])
    assert row["pvalue"] == pytest.approx(2 * stats.t.sf(abs(row["t"]), 35))
    shuffled = data.sample(frac=1, random_state=0).assign(district=lambda own: -own.district)
    assert_allclose(gs.semiparametric(FORMULA, shuffled, 0.3, cluster="district").beta, fit.beta)


@pytest.mark.parametrize(
    ("formula", "options"),
    [(FORMULA, {}), (FORMULA, {"quantile": 0.5}), ("cases ~ x1", {"family": "poisson"})],
)
@pytest.mark.usefixtures("no_pictures")
def test_local_errors_are_withheld(formula, options):
    fit = gs.cpar(formula, districts(), 0.4, cluster="district", **options)
    assert fit.bse.isna().all(axis=None)
    for method in (fit.bands, fit.significant, fit.critical_t, *([] if options else [fit.f_test])):
        with raises("no-local-errors"):
            method()
    assert fit.tests().empty
    assert "clustered by district (36 clusters)" in str(fit.summary())
    assert fit.to_record()["cov"] == "cluster"
    assert fit.marginal_effects("x1")["total_se"] > 0
    fit.plot_coefficients()


def test_hac_errors_of_a_global_window_are_a_little_above_those_of_ols():
    """Those of OLS leave their shortfall to the degrees of freedom."""
    data, options = districts(), {"cov": "hac", "cutoff": "2km"}
    ours, theirs = gs.cpar(FORMULA, data, np.inf, **options), gs.ols(FORMULA, data, **options)
    assert 1 < ours.wald_test("x1").se / theirs.bse["x1"] < 1.35
    K = np.maximum(1 - dense.distances(data) / 2000, 0)
    assert ours.wald_test("x1").df_resid == pytest.approx(len(K) ** 2 / (K**2).sum(), rel=0.01)
    assert ours.bse.isna().all(axis=None)


def test_cutoffs_that_do_not_suit():
    data = districts()
    with raises("cutoff-too-long"):
        gs.cpar(FORMULA, data, 0.5, cov="hac", cutoff="100km")
    with raises("option-needed", option="cov"):
        gs.cpar(FORMULA, data, 0.5, cutoff="1km")
    with raises("option-not-applicable", option="cluster"):
        gs.cpar(FORMULA, data, 0.5, cov="hac", cluster="district")
    short = gs.semiparametric(FORMULA, data, 0.5, cov="hac", cutoff="1m")
    assert "cutoff-below-spacing" in codes(short.warnings)
    assert_allclose(short.beta["hac_se"], short.beta["robust_se"], rtol=0.1)


def test_the_dummy_of_a_cluster_has_no_error():
    errors = gs.semiparametric("y ~ x1 + C(firm)", districts(), np.inf, degree=0, cluster="firm").beta
    assert errors["cluster_se"].dropna().index.tolist() == ["x1"]


def test_few_clusters_and_one():
    data = districts().assign(one=1)
    assert "few-clusters" in codes(gs.cpar(FORMULA, data.eval("few = firm % 5"), 0.5, cluster="few").warnings)
    with raises("one-group"):
        gs.cpar(FORMULA, data, 0.5, cluster="one")


@pytest.mark.usefixtures("no_pictures")
def test_the_command(run, tmp_path):
    districts().to_file(path := tmp_path / "districts.gpkg")
    flags = ["--model", "semiparametric", "--window", "0.3", "--cluster", "district", "--draws", "19"]
    run("smooth", path, FORMULA, *flags, "--out", tmp_path / "out")
    assert "cluster_se" in (tmp_path / "out" / "summary.txt").read_text(encoding="utf-8")
