"""Standard errors and fixed effects that are asked of all the models of a comparison."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import geospec as gs
from geospec.core.discrete import Poisson
from geospec.core.family import Gaussian
from geospec.evaluation import scores
from tests.messages import codes, raises
from tests.panel import truths

FORMULA = "y ~ x1 + x2"
QUICK = {"explain": False, "folds": 2}


@pytest.fixture(scope="module")
def data(lattice):
    """The effect of each kind, which has no place of its own, is related to x1."""
    frame, rng = lattice(10), np.random.default_rng(3)
    kind, effect = rng.integers(0, 20, 100), rng.normal(size=20)
    frame["x1"] += effect[kind]
    return frame.assign(kind=kind, y=frame.y + 3 * effect[kind], strip=np.arange(100) // 10, one=1)


def only(warnings, code):
    (found,) = [text for text, own in zip(warnings, codes(warnings), strict=True) if own == code]
    return found.data


@pytest.mark.parametrize(
    "errors", [{"cov": "robust"}, {"cov": "HC3"}, {"cluster": "kind"}, {"cov": "hac", "cutoff": "3km"}]
)
def test_errors_reach_the_models_and_change_no_score(data, errors):
    plain, both = (gs.compare(FORMULA, data, window=0.8, **QUICK, **own) for own in ({}, errors))
    pd.testing.assert_frame_equal(both.table, plain.table)
    pd.testing.assert_series_equal(both.fits["ols"].bse, gs.ols(FORMULA, data, **errors).bse)
    nearest = {"cov": "robust"} if errors == {"cov": "HC3"} else errors
    pd.testing.assert_frame_equal(
        both.fits["cpar"].impacts(), gs.cpar(FORMULA, data, 0.8, **nearest).impacts()
    )
    if errors == {"cov": "robust"}:
        assert "own-standard-errors" not in codes(both.warnings)
    else:
        assert ("cpar" in only(both.warnings, "own-standard-errors")["models"]) == (nearest != errors)
    assert both.differences.equals(plain.differences) == ("cluster" not in errors)


def test_differences_are_clustered_on_blocks_and_clusters():
    rng = np.random.default_rng(0)
    block, kind = np.arange(600) // 30, rng.integers(0, 15, 600)
    gap = rng.normal(size=600) + rng.normal(size=20)[block] + rng.normal(size=15)[kind]
    losses = pd.DataFrame({"a": 50 + gap, "b": 52.0})
    (row,) = scores.differences(Poisson(), "loo", losses, [block, kind], {})
    peer = sm.OLS(gap, np.ones(600)).fit(cov_type="cluster", cov_kwds={"groups": np.c_[block, kind]})
    assert row[scores.DIFFERENCES.index("se")] == pytest.approx(peer.bse[0])


def test_differences_hold_their_level_when_losses_are_alike_within_clusters():
    rng, rejected = np.random.default_rng(0), []
    block, kind = np.arange(500) // 20, rng.integers(0, 25, 500)
    for _ in range(300):
        losses = pd.DataFrame((rng.normal(size=(500, 2)) + 1.5 * rng.normal(size=(25, 2))[kind]) ** 2)
        tests = (scores.differences(Gaussian(), "loo", losses, own, {}) for own in ([block, kind], [block]))
        rejected.append([rows[0][-1] < 0.05 for rows in tests])
    ours, blocks_alone = np.mean(rejected, axis=0)
    assert 0.02 < ours < 0.09
    assert blocks_alone > 0.3


def test_fixed_effects_go_to_every_model_or_it_is_left_out(data):
    both = gs.compare(FORMULA, data, absorb="kind", folds=2)
    for name, fit in both.fits.items():
        pd.testing.assert_series_equal(fit.params, getattr(gs, name)(FORMULA, data, absorb="kind").params)
    assert list(both.scores.index) == ["ols", "sar", "svc"]
    assert both.explanation.params.equals(gs.svc(FORMULA, data, absorb="kind").params)
    assert only(both.warnings, "model-left-out") == {"model": "cpar"}
    assert "There is a fixed effect for each kind in every model." in both.verdict
    with raises("option-not-applicable", option="absorb"):
        gs.compare(FORMULA, data, models=["ols", "cpar"], absorb="kind")


def test_a_group_that_is_held_out_whole_gets_the_mean_effect(data):
    both = gs.compare(FORMULA, data, models=["ols"], absorb="strip", blocks="strip", **QUICK)
    assert "100 of the 100 rows belong to groups of strip that are held out whole" in both.verdict
    frame = both.to_geodataframe()
    out = (frame["fold"] == 0).to_numpy()
    slopes = gs.ols(FORMULA, data[~out], absorb="strip").params
    trend = data[["x1", "x2"]] @ slopes
    np.testing.assert_allclose(frame["ols_block"][out], trend[out] + (data.y - trend)[~out].mean())


def test_a_score_that_rests_on_ruled_out_outcomes_is_doubted(data):
    """The only case of its kind cannot be predicted from the zeros beside it."""
    cases = np.random.default_rng(0).poisson(8, 100) * (data["strip"] > 0)
    frame = data.assign(cases=cases.mask(data.index == 3, 2))
    options = {"family": "poisson", "models": ["glm", "slx"], "blocks": 0, "explain": False}
    both = gs.compare("cases ~ x1", frame, absorb="strip", **options)
    assert only(both.warnings, "impossible-outcomes") == {"test": "loo", "count": 1}
    assert "impossible-outcomes" not in codes(gs.compare("cases ~ x1", frame, **options).warnings)


def test_fitted_results_keep_their_options_and_the_output_says_so(data):
    models = {"within": "ols", "pooled": gs.ols(FORMULA, data)}
    both = gs.compare(FORMULA, data, models=models, absorb="kind", cluster="kind", **QUICK)
    assert both.table.loo_rmse["within"] < both.table.loo_rmse["pooled"]
    assert "a fixed effect for each kind in within only" in both.verdict
    assert both.workings.facts["Fixed effects of pooled"] == "none"
    assert only(both.warnings, "own-standard-errors") == {"models": ["pooled"]}

    alone = gs.compare(both.fits, cluster="kind", **QUICK)
    pd.testing.assert_frame_equal(alone.differences, both.differences)
    for option, value in {"absorb": "kind", "cov": "robust"}.items():
        with raises("option-not-applicable", option=option):
            gs.compare(both.fits, **{option: value})
    gaps = data.assign(kind=data.kind.mask(data.index < 2))
    with raises("missing-cluster", column="kind"):
        gs.compare([gs.ols(FORMULA, gaps), gs.sar(FORMULA, gaps)], cluster="kind", **QUICK)


@pytest.mark.parametrize("function", [gs.compare, gs.sensitivity])
@pytest.mark.parametrize(
    "options",
    [
        {"cov": "robsut"},
        {"cov": "hac", "cluster": "kind"},
        {"cutoff": "2km"},
        {"cluster": "one"},
        {"cluster": "nowhere"},
        {"absorb": "x1"},
    ],
    ids=str,
)
def test_what_no_model_takes_is_refused_as_by_a_single_fit(data, function, options):
    with pytest.raises(gs.GeospecError) as single:
        gs.ols(FORMULA, data, **options)
    with pytest.raises(gs.GeospecError) as several:
        function(FORMULA, data, models=["ols", "sar"], **options)
    assert several.value.code == single.value.code


def test_two_clusters_and_crossed_groups_are_handed_on(data):
    frame = data.assign(west=np.arange(100) % 10 < 5)
    options = {"absorb": "strip:west", "cluster": ["kind", "strip"]}
    both = gs.compare(FORMULA, frame, models=["ols", "slx"], **options, **QUICK)
    pd.testing.assert_series_equal(both.fits["slx"].bse, gs.slx(FORMULA, frame, **options).bse)
    assert "a fixed effect for each strip:west in every model" in both.verdict
    assert "within each kind and each strip too" in both.verdict
    found = gs.sensitivity(FORMULA, frame, models=["ols"], **options)
    np.testing.assert_allclose(found.table["total_se"], both.fits["ols"].bse)


def test_rows_without_a_group_are_dropped_for_all_models(data):
    gaps = data.assign(kind=data.kind.mask(data.index < 3))
    both = gs.compare(FORMULA, gaps, models=["lwr", "car"], window=0.9, cluster="kind", **QUICK)
    assert [fit.nobs for fit in both.fits.values()] == [97, 97]


def test_sensitivity_shows_only_the_errors_that_were_asked_for(data):
    found = gs.sensitivity(
        FORMULA, data, "queen", models=["ols", "sar", "cpar"], windows=[0.8], cluster="kind"
    )
    rows = found.table.set_index(["variable", "model"]).loc["x1"]
    assert rows["total_se"]["ols"] == pytest.approx(gs.ols(FORMULA, data, cluster="kind").bse["x1"])
    local = gs.cpar(FORMULA, data, 0.8, cluster="kind").marginal_effects("x1")
    assert rows["total_se"]["cpar"] == pytest.approx(local["total_se"])
    assert np.isnan(rows["total_se"]["sar"])
    assert np.isfinite(rows["total"]["sar"])
    assert only(found.warnings, "own-standard-errors") == {"models": ["sar"]}
    found.plot()
    with raises("option-not-applicable", option="cluster"):
        gs.sensitivity(FORMULA, data, models=["sar"], cluster="kind")


def test_sensitivity_with_instruments(data):
    frame = data.assign(q=data.x2 + np.random.default_rng(0).normal(size=len(data)))
    options = {"endog": "x2", "instruments": "q"}
    found = gs.sensitivity(FORMULA, frame, "queen", **options)
    rows = found.table.set_index(["variable", "model"]).loc["x2"]
    assert list(rows.index) == ["ols", "sar", "sem", "sdm"]
    for name, row in rows.iterrows():
        method = {} if name == "ols" else {"method": "gmm"}
        own = getattr(gs, name)(FORMULA, frame, **options, **method).marginal_effects("x2")
        np.testing.assert_allclose(row[["total", "total_se"]].astype(float), own[["total", "total_se"]])
    with raises("option-not-applicable"):
        gs.sensitivity(FORMULA, frame, models=["cpar"], **options)


def test_sensitivity_with_fixed_effects(data):
    options = {"absorb": "kind", "cov": "robust"}
    found = gs.sensitivity(FORMULA, data, "queen", **options)
    rows = found.table.set_index(["variable", "model"]).loc["x1"]
    assert list(rows.index) == ["ols", "sar", "sem", "sdm"]
    for name, row in rows.iterrows():
        own = getattr(gs, name)(FORMULA, data, **options).marginal_effects("x1")
        np.testing.assert_allclose(row[["total", "total_se"]].astype(float), own[["total", "total_se"]])
    assert only(found.warnings, "run-left-out")["what"] == "CPAR"
    with raises("option-not-applicable", option="absorb"):
        gs.sensitivity(FORMULA, data, models=["ols", "cpar"], absorb="kind")


@pytest.mark.usefixtures("no_pictures")
def test_regimes_go_to_every_model(data, tmp_path):
    frame = data.assign(west=np.arange(100) % 10 < 5)
    both = gs.compare(FORMULA, frame, regimes="west", folds=2)
    alone = gs.sar(FORMULA, frame, regimes="west")
    pd.testing.assert_series_equal(both.fits["sar"].params, alone.params)
    assert (list(both.scores.index), both.workings.facts["Regimes"]) == (["ols", "sar"], "west")
    record = json.loads((both.save(tmp_path) / "results.json").read_text())
    assert ("chow" in record["tests"], record["search"]) == (True, None)
    found = gs.sensitivity(FORMULA, frame, "queen", models=["sar"], regimes="west", variables="x1")
    assert found.table["total"].item() == pytest.approx(alone.marginal_effects("x1")["total"])


def test_sensitivity_on_a_panel():
    data, options = truths.long_table(6, 3), {"panel": truths.KEYS, "effects": "both"}
    found = gs.sensitivity(truths.FORMULA, data, windows=[0.8], variables="x", **options)
    rows = found.table.set_index(["model", "weights"])
    alone = gs.sar(truths.FORMULA, data, "knn:4", cluster="id", **options).marginal_effects("x")
    np.testing.assert_allclose(rows.loc[("sar", "4 nearest neighbours"), alone.index].astype(float), alone)
    assert rows.loc["cpar", "total_se"].isna().all()
    assert "pooled-periods" in codes(found.warnings)
    with raises("option-not-applicable", option="effects"):
        gs.sensitivity(truths.FORMULA, data, models=["cpar"], **options)


def test_a_panels_errors_are_clustered_by_place_unless_others_are_asked_for():
    data = truths.long_table(6, 3)
    for asked, same in [({}, {"cluster": "id"}), ({"cluster": "district"},) * 2]:
        both = gs.compare(truths.FORMULA, data, models=["ols", "sar"], panel=truths.KEYS, blocks=0, **asked)
        alone = gs.sar(truths.FORMULA, data, panel=truths.KEYS, **same)
        pd.testing.assert_series_equal(both.fits["sar"].bse, alone.bse)


@pytest.mark.usefixtures("no_pictures")
def test_the_command_and_its_report(data, run, tmp_path):
    data.to_file(tmp_path / "map.gpkg")
    flags = ("--absorb", "kind", "--cluster", "strip", "--folds", "2", "--out", tmp_path / "out")
    done = run("compare", tmp_path / "map.gpkg", FORMULA, *flags)
    assert done.code == 0
    record = json.loads((tmp_path / "out" / "results.json").read_text())
    assert record["options"] == {
        "regimes": None,
        "absorb": ["kind"],
        "cov": None,
        "cluster": "strip",
        "cutoff": None,
    }
    alone = gs.ols(FORMULA, data, "queen", absorb="kind", cluster="strip")
    assert record["models"]["ols"]["bse"] == pytest.approx(alone.bse.to_dict())
    assert record["tests"]["lm_lag"]["statistic"] == pytest.approx(alone.tests()["statistic"]["lm_lag"])
    assert (record["search"], record["rho_check"]) == (None, None)
    assert set(record["omitted"]) == {"search", "rho_check", "tests"}
    rows = {(row["model"], row["variable"]): row for row in record["sensitivity"]}
    assert rows["ols", "x1"]["total_se"] == pytest.approx(alone.bse["x1"])
    assert {model for model, _ in rows} == {"ols", "sar", "sem", "sdm"}
