"""gs.glm against statsmodels and against refits, and what it says of data that do not suit it."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special

import geospec as gs
from tests.messages import codes, raises, warns

TERMS = "x1 + x2 + kind"
CASES = {
    "poisson": ("count", {"family": "poisson", "exposure": "n"}),
    "negative-binomial": ("count", {"family": "negative-binomial", "exposure": "n"}),
    "logit": ("yes", {"family": "binomial"}),
    "probit": ("yes", {"family": "binomial", "link": "probit"}),
    "trials": ("successes", {"family": "binomial", "trials": "n"}),
}
every_case = pytest.mark.parametrize("case", CASES)


@pytest.fixture(scope="module")
def data(lattice):
    data, rng = lattice(11), np.random.default_rng(5)
    index, n = 0.6 * data.x1 - 0.4 * data.x2 - 0.5, rng.integers(1, 40, len(data))
    return data.assign(
        n=n,
        kind=rng.choice(list("abc"), len(data)),
        district=np.arange(len(data)) // 4,
        count=rng.poisson(n * np.exp(index) * rng.gamma(3, 1 / 3, len(data))),
        plain=rng.poisson(n * np.exp(index)),
        yes=rng.binomial(1, special.expit(index)),
        successes=rng.binomial(n, special.expit(index)),
    )


def ours(case, data, terms=TERMS, **options):
    return gs.glm(f"{CASES[case][0]} ~ {terms}", data, **CASES[case][1], **options)


def theirs(case, data, **options):
    if case == "negative-binomial":
        model = smf.negativebinomial(f"count ~ {TERMS}", data, exposure=data.n)
        return model.fit(model.fit(disp=0).params, method="newton", tol=1e-12, disp=0, **options)
    if case == "poisson":
        model = smf.glm(f"count ~ {TERMS}", data, family=sm.families.Poisson(), exposure=data.n)
    else:
        link = sm.families.links.Probit() if case == "probit" else sm.families.links.Logit()
        response = "successes + I(n - successes)" if case == "trials" else "yes"
        model = smf.glm(f"{response} ~ {TERMS}", data, family=sm.families.Binomial(link))
    return model.fit(tol=1e-13, **options)


@every_case
def test_agrees_with_statsmodels(case, data):
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": data.district}}
    for mine, other in [
        ({}, {}),
        ({"cov": "robust"}, {"cov_type": "HC0"}),
        ({"cluster": "district"}, clustered),
    ]:
        fit, peer = ours(case, data, **mine), theirs(case, data, **other)
        assert_allclose(fit.params[peer.params.index], peer.params, rtol=1e-6)
        assert_allclose(fit.bse[peer.params.index], peer.bse, rtol=1e-5)
    assert_allclose([fit.llf, fit.aic], [peer.llf, peer.aic])
    assert_allclose(fit.predict(), peer.predict(), rtol=1e-6)
    assert_allclose(fit.predict(data.iloc[:9]), peer.predict()[:9], rtol=1e-6)
    if case != "negative-binomial":
        assert_allclose(
            [fit.deviance, fit.sigma2], [peer.deviance, peer.pearson_chi2 / peer.df_resid], rtol=1e-6
        )


def test_effects_agree_with_statsmodels(data):
    fit, peer = ours("probit", data, cov="observed"), smf.probit(f"yes ~ {TERMS}", data).fit(disp=0)
    expected = peer.get_margeff().summary_frame().iloc[:, :2]
    assert_allclose(
        fit.impacts().loc[["x1", "x2"], ["total", "total_se"]], expected.loc[["x1", "x2"]], rtol=1e-5
    )
    assert_allclose(ours("logit", data).ratios()["ratio"], np.exp(ours("logit", data).params[1:]))
    with raises("no-ratios"):
        fit.ratios()


@every_case
def test_effects_are_changes_in_the_predictions(case, data):
    fit = ours(case, data, "x1 * x2 + I(x1**2) + kind")
    change = (fit.predict(data.assign(x1=data.x1 + 1e-6)) - fit.predict()) / 1e-6
    assert_allclose(fit.marginal_effects("x1", average=False)["total"], change, rtol=1e-4, atol=1e-5)
    assert fit.marginal_effects("x1")["total"] == pytest.approx(change.mean(), rel=1e-4)
    move = fit.predict(data.assign(kind="c")) - fit.predict(data.assign(kind="a"))
    assert fit.impacts()["total"]["kind[T.c]"] == pytest.approx(move.mean())


@every_case
@pytest.mark.parametrize("shared", [1, 3])
def test_leave_one_out_is_a_refit_without_the_place(case, data, shared):
    place = np.arange(60) // shared
    points = data.iloc[:60].set_geometry(data.centroid.iloc[place].array)
    left_out = ours(case, points).predict("loo")
    for one in range(0, place.max(), 7):
        expected = ours(case, points[place != one]).predict(points[place == one])
        assert_allclose(left_out[place == one], expected, rtol=2e-3 if case == "negative-binomial" else 2e-4)
    assert_allclose(ours(case, points).predict_held_out(place == one), expected, rtol=1e-6)


def test_overdispersion_is_named_only_where_it_misleads(data):
    with warns("overdispersed"):
        assert ours("poisson", data).tests()["pvalue"]["overdispersion"] < 1e-6
    lumpy = data.assign(successes=np.where(data.yes, data.n, data.successes))
    assert "overdispersed" in codes(ours("trials", lumpy).warnings)
    plain = data.assign(count=data.plain)
    for fit in (
        ours("poisson", data, cov="robust"),
        ours("poisson", plain),
        ours("trials", data),
        ours("logit", data),
    ):
        assert fit.warnings == ()


def test_a_negative_binomial_without_overdispersion_is_the_poisson(data):
    even = data.assign(count=(data.n * np.exp(data.x1 / 2)).round())
    fit = ours("negative-binomial", even)
    assert fit.params["alpha"] == 0
    assert "alpha is 0" in fit.summary()
    assert_allclose(fit.bse[:-1], ours("poisson", even).bse)


@pytest.mark.parametrize("case", ["logit", "probit"])
def test_complete_separation_is_named(case, data):
    with warns("complete-separation"):
        fit = ours(case, data.assign(yes=data.x2 > 0.3))
    assert fit.bse.isna().all()
    assert np.isfinite(fit.predict("loo")).all()
    assert "separation" in fit.summary()


@every_case
@pytest.mark.parametrize("cov", [None, "robust"])
def test_a_category_without_cases_is_named(case, data, cov):
    response = CASES[case][0]
    empty = data.assign(**{response: data[response].mask(data.kind == "c", 0)})
    with warns("separation"):
        fit = ours(case, empty, cov=cov)
    rest = ours(case, data[data.kind != "c"], cov=cov)
    assert_allclose(fit.params[rest.params.index], rest.params, rtol=1e-5)
    assert_allclose(fit.bse[rest.params.index], rest.bse, rtol=1e-4)
    assert fit.bse.isna().sum() == 1


def test_a_strong_effect_is_not_separation(data):
    steep = data.assign(yes=(data.x1 > 0) ^ (data.x1.abs() < 0.1))
    assert ours("probit", steep, "x1").warnings == ()


def test_units_and_huge_counts_do_not_matter(data):
    fit = ours("poisson", data, cov="robust")
    scaled = data.assign(x1=data.x1 * 1e-8, x2=data.x2 * 1e9, count=data["count"] * 10**8, n=data.n * 1e-5)
    assert_allclose(ours("poisson", scaled, cov="robust").tvalues[1:], fit.tvalues[1:], rtol=1e-6)


def test_the_test_of_dependence_has_its_size_and_power(lattice):
    data, rng = lattice(12), np.random.default_rng(1)
    w, east = gs.weights(data), data.centroid.x.to_numpy() / 1000 - 450
    data["n"] = np.exp(np.abs(east - 6))  # Large places lie together.

    def rejects(field):
        counts = rng.poisson(data.n * np.exp(0.3 * data.x1 + field) * rng.gamma(4, 1 / 4, len(data)))
        fit = gs.glm("y ~ x1", data.assign(y=counts), w, family="poisson", exposure="n")
        return fit.tests()["pvalue"]["moran"] < 0.05

    assert sum(rejects(0) for _ in range(60)) <= 7
    assert sum(rejects(np.sin(east)) for _ in range(10)) >= 9


def test_the_gaussian_family_is_least_squares(data):
    assert_allclose(gs.glm("y ~ x1", data, cov="robust").bse, gs.ols("y ~ x1", data, cov="robust").bse)


@pytest.mark.parametrize("model", ["ols", "sar", "cpar", "mcar", "svc"])
def test_a_linear_model_of_counts_or_of_yes_and_no_names_the_family(model, data):
    for response, family, code in [
        ("yes", "binomial", "binary-as-continuous"),
        ("count", "poisson", "count-as-continuous"),
    ]:
        with warns(code, says=f"family='{family}'"):
            assert code in codes(getattr(gs, model)(f"{response} ~ x1", data).warnings)


def test_ordinary_whole_numbers_draw_no_warning(data):
    rng, n = np.random.default_rng(0), len(data)
    prices = rng.lognormal(12, 1, n).round()
    years, ages, scores = rng.integers(1900, 2020, n), np.arange(n) % 90, np.arange(n) % 11
    for y in (prices, prices * data.yes, years, ages, scores, rng.integers(1, 9, n)):
        assert gs.ols("y ~ x1", data.assign(y=y), cov="robust").warnings == ()


def test_a_comparison_warns_once(data):
    with pytest.warns(gs.GeospecWarning) as caught:
        both = gs.compare("yes ~ x1", data, blocks=0)
    for messages in (both.warnings, caught):
        assert codes(messages).count("binary-as-continuous") == 1


def test_tables_and_the_command(data, run, tmp_path):
    text = gs.table(ours("poisson", data), ours("negative-binomial", data)).as_text()
    assert all(words in text for words in ("alpha", "Deviance explained", "cannot be compared"))
    data.assign(yes=np.where(data.yes, "yes", "no")).to_file(path := tmp_path / "map.gpkg")
    flags = ["--family", "poisson", "--exposure", "n"]
    done = run("fit", path, f"count ~ {TERMS}", "-m", "glm", *flags, "--out", tmp_path / "out")
    assert "Rate ratios" in done.out
    saved = pd.read_csv(tmp_path / "out" / "coefficients.csv")
    assert_allclose(saved["estimate"], ours("poisson", data).params)
    assert_allclose(gs.read(tmp_path / "out" / "predictions.gpkg")["observed_rate"], data["count"] / data.n)
    assert "Odds ratios" in run("fit", path, "yes ~ x1", "-m", "glm", "--family", "binomial").out
    assert "does not apply to 'sac'" in run("fit", path, "count ~ x1", "-m", "glm,sac", *flags).err
    assert "--exposure n belongs to --family poisson" in run("fit", path, "count ~ x1", "--exposure", "n").err
