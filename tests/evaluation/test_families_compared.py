"""Comparisons of counts, successes and quantiles: their scores, maps, report and command."""

import json
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import geospec as gs
from geospec.core.discrete import NegativeBinomial
from geospec.evaluation import figures
from tests.messages import raises, warns

POISSON = {"family": "poisson", "exposure": "people"}


@pytest.fixture(scope="module")
def data(lattice):
    data, rng = lattice(9), np.random.default_rng(2)
    index, people = 0.5 * data.x1 + np.sin(np.arange(81) // 9 / 2) / 2, rng.integers(200, 9000, 81)
    return data.assign(
        people=people,
        cases=rng.poisson(people * np.exp(index - 6)),
        tried=(tried := rng.integers(1, 12, 81)),
        won=rng.binomial(tried, special.expit(index)),
        answer=np.where(rng.random(81) < special.expit(2 * index), "yes", "no"),
    )


@pytest.fixture(scope="module")
def counts(data):
    return gs.compare("cases ~ x1", data, **POISSON)


def test_counts_are_scored_by_their_deviance(data, counts):
    assert list(counts.table.index) == ["glm", "sar", "cpar"]
    frame, y = counts.to_geodataframe(), data.cases
    for model in counts.table.index:
        for test in ("loo", "block"):
            gap = stats.poisson.logpmf(y, y) - stats.poisson.logpmf(y, frame[f"{model}_{test}"])
            assert counts.table[f"{test}_loss"][model] == pytest.approx(2 * gap.mean())
    null = gs.glm("cases ~ 1", data, **POISSON).deviance
    assert counts.table["pseudo_r2"]["glm"] == pytest.approx(1 - counts.fits["glm"].deviance / null)
    assert "mean deviance" in counts.verdict


def test_maps_and_curves_show_rates(data, counts):
    group = figures.predictions(counts)
    assert group.label == "cases per 1,000 of people"
    assert_allclose(group.values["Observed"], 1000 * data.cases / data.people)
    assert_allclose(group.values["SAR smoothed"], 1000 * counts.fits["sar"].fittedvalues / data.people)
    x, curve = counts.plot("curves").axes[0].lines[0].get_data()
    assert_allclose(
        curve, counts.fits["glm"].predict(data.iloc[: len(x)].assign(x1=x, people=1000)), rtol=1e-5
    )
    x, curve = counts.plot("curves").axes[0].lines[1].get_data()
    direct = counts.fits["sar"].ratios(effect="direct")["ratio"]["x1"]
    assert np.polyfit(x, np.log(curve), 1)[0] == pytest.approx(np.log(direct), rel=0.01)


def test_trials_reach_the_loss_and_both_links_compare(data):
    fits = [
        gs.glm("won ~ x1", data, family="binomial", trials="tried", link=link) for link in ("logit", "probit")
    ]
    both, y, n = gs.compare(fits, explain=False), data.won, data.tried
    gap = stats.binom.logpmf(y, n, y / n) - stats.binom.logpmf(y, n, fits[1].predict("loo"))
    assert both.table["loo_loss"]["glm_2"] == pytest.approx(2 * gap.mean())
    assert_allclose(figures.predictions(both).values["Observed"], y / n)


def test_negative_binomials_are_scored_at_one_dispersion(data):
    options = POISSON | {"family": "negative-binomial"}
    null, full = (gs.glm(formula, data, **options) for formula in ("cases ~ 1", "cases ~ x1"))
    both = gs.compare({"null": null, "full": full}, explain=False, blocks=0)
    expected = NegativeBinomial(alpha=null.params["alpha"]).loss(data.cases, full.predict("loo")).mean()
    assert both.table["loo_loss"]["full"] == pytest.approx(expected, rel=1e-5)


def test_a_quantile_is_scored_by_the_check_loss(data):
    both = gs.compare("y ~ x1 + x2", data, quantile=0.8)
    assert (list(both.table.index), both.explanation) == (["quantreg", "sar", "cpar"], None)
    errors = data.y - both.fits["quantreg"].predict("loo")
    assert both.table["loo_loss"]["quantreg"] == pytest.approx(np.maximum(0.8 * errors, -0.2 * errors).mean())


def test_named_models_take_the_family_of_fitted_ones(data, counts):
    both = gs.compare("cases ~ x1", data, models=[counts.fits["sar"], "glm"], explain=False, blocks=0)
    assert_allclose(both.table["loo_loss"], counts.table["loo_loss"][["sar", "glm"]])


def test_what_does_not_suit_is_named(data, counts):
    for options, code in [
        ({"models": ["ols", "sar"], **POISSON}, "option-not-applicable: family"),
        ({"models": ["sem"], "quantile": 0.5}, "option-not-applicable: family"),
        ({"models": [counts.fits["glm"]], "quantile": 0.5}, "different-families"),
        ({"exposure": "people"}, "option-not-applicable: exposure"),
        ({"family": "binomial"}, "impossible-counts"),
    ]:
        with raises(code):
            gs.compare("cases ~ x1", data, **options)
    with warns("no-exposure"):
        gs.compare("cases ~ x1", data, models=["glm"], family="poisson", explain=False, blocks=0)


def test_sensitivity_takes_a_family(data, counts):
    found = gs.sensitivity("cases ~ x1", data, "queen", models=["glm"], **POISSON)
    assert found.table["total"][0] == pytest.approx(counts.fits["glm"].impacts()["total"]["x1"])


@pytest.mark.parametrize(
    ("formula", "flags", "words"),
    [
        ("cases ~ x1", ["--family", "poisson", "--exposure", "people"], "per 1,000 of people"),
        (
            "answer ~ x1",
            ["--family", "binomial", "--link", "probit", "--no-explain"],
            "Probability of answer",
        ),
        ("y ~ x1 + x2", ["--quantile", "0.8"], "Effects across quantiles"),
    ],
)
def test_the_command_words_its_report_for_the_family(data, run, tmp_path, formula, flags, words):
    data.to_file(tmp_path / "map.gpkg")
    done = run("compare", tmp_path / "map.gpkg", formula, *flags, "--folds", 2, "--out", tmp_path / "out")
    assert done.code == 0, done.err
    page = re.sub(
        r"(?s)<script.*</script>|data:image[^\"]*", "", (tmp_path / "out/report.html").read_text("utf-8")
    )
    assert words in page
    assert "specification search is skipped" in page
    assert not re.findall(r".{0,40}(?:RMSE|\bOLS\b|least squares).{0,40}", page + done.out)
    record = json.loads((tmp_path / "out/results.json").read_text())
    assert record["outcome"]["score"] in ("mean deviance", "check loss")
    assert (record["search"], record["rho_check"]) == (None, None)
    assert record["tests"]["moran"]["pvalue"] < 1
