"""What is found, and what is said, where the truth is known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import geospec as gs

FORMULA = "y ~ x1 + x2"


def found(fit):
    return set(fit.findings.index[fit.findings["found"]])


@pytest.mark.parametrize(
    ("truth", "expected", "words"),
    [
        ({}, set(), "nothing is found to make neighbours alike"),
        ({"rho": 0.6}, {"lag_y"}, "a spillover from the neighbours' outcomes"),
        ({"lam": 0.7}, {"correlated_errors"}, "Correlated errors explain that better"),
        ({"theta": 1.5}, {"lag_x"}, "through the neighbours' x1"),
        ({"trend": 2}, {"trend"}, "so nothing is left of it"),
        ({"tilt": 0.8}, {"varies:x1"}, "steepest in the east and flattest in the west"),
        ({"bend": 0.5}, {"curve:x1"}, "The effect of x1 is curved"),
        ({"spread": 0.6}, {"unequal_variance"}, "variances are unequal"),
        ({"tilt": 1, "rho": 0.5}, {"varies:x1", "lag_y"}, "The direct part is"),
    ],
)
def test_the_true_cause_is_found(simulate, truth, expected, words):
    fits = [gs.svc(FORMULA, simulate(seed=seed, **truth)) for seed in range(4)]
    assert sum(found(fit) == expected for fit in fits) >= 3
    assert any(words in fit.verdict for fit in fits)
    assert all((fit.rho is not None) == ("lag_y" in found(fit)) for fit in fits)
    for fit in fits:
        assert (fit.findings["pvalue"][list(expected & found(fit))] < 0.025).all()


def test_intervals_cover_a_spillover_too_faint_to_be_found(simulate):
    fits = [
        gs.svc(FORMULA, simulate(12, seed, theta=0.35), curves=False, varying=False, trend=False)
        for seed in range(40)
    ]
    effects = [fit.impacts().loc["x1"] for fit in fits]
    assert sum("lag_x" in found(fit) for fit in fits) < 20
    assert sum(abs(one["total"] - 1.35) < 1.96 * one["total_se"] for one in effects) >= 28


def test_local_slopes_and_their_intervals(simulate):
    data = simulate(20, seed=1, tilt=1)
    fit = gs.svc(FORMULA, data)
    miss = fit.params["x1"] - data["slope"]
    assert np.sqrt(np.mean(miss**2)) < 0.15
    assert (miss.abs() < 1.96 * fit.bse["x1"]).mean() > 0.9
    assert fit.bse["x1"].median() < 0.2
    assert fit.params["x2"].nunique() == 1


def test_a_trend_that_follows_x_is_no_effect_of_x(simulate):
    data = simulate(22)
    omitted = 2 * np.sin(5 * data["east"]) * np.cos(4 * data["north"])
    data = data.assign(x1=data["x1"] + omitted, y=data["y"] + 2 * omitted)
    fit = gs.svc(FORMULA, data)
    assert gs.ols(FORMULA, data).params["x1"] > 1.4
    assert found(fit) == {"trend"}
    assert fit.impacts()["total"]["x1"] == pytest.approx(1, abs=0.12)


def test_a_trend_does_not_absorb_the_gradient_of_a_distance(simulate):
    data = simulate(20, trend=2).assign(d=lambda d: np.hypot(d["east"] - 0.5, d["north"] - 0.5))
    data["y"] -= 4 * data["d"] * (1 + 2 * (data["east"] - 0.5))
    fit = gs.svc("y ~ x1 + x2 + d", data, varying=False, curves=False)
    assert fit.impacts()["total"]["d"] == pytest.approx(gs.ols("y ~ x1 + x2 + d", data).params["d"], abs=0.2)
    assert "cannot separate d from the trend" in fit.verdict
    assert "east (" in fit.verdict.partition("steepest to the")[2].partition(" and ")[0]


def test_lag_and_error_cannot_be_told_apart_without_variables(simulate):
    fit = gs.svc("y ~ 1", simulate(rho=0.8), trend=False)
    assert found(fit) == {"correlated_errors"}
    assert "cannot separate one from correlated errors" in fit.verdict
    assert fit.impacts().empty


def test_forced_parts_are_included_but_found_only_on_evidence(simulate):
    fit = gs.svc(FORMULA, simulate(tilt=1), dependence="lag", varying=["x1", "x2"], curves=False, trend=False)
    assert list(fit.findings.index[fit.findings["included"]]) == ["lag_y", "varies:x1", "varies:x2"]
    assert found(fit) == {"varies:x1"}
    assert fit.findings["pvalue"][["trend", "curve:x1", "correlated_errors"]].isna().all()


def test_units_origins_and_order_change_nothing(simulate):
    data = simulate(rho=0.4, tilt=1, trend=1, bend=0.3, spread=0.3)
    other = data.assign(y=1e6 - 1e3 * data["y"], x1=2000 - data["x1"] / 50).sample(frac=1, random_state=0)
    ours, theirs = gs.svc(FORMULA, data), gs.svc(FORMULA, other)
    assert found(ours) == found(theirs) >= {"varies:x1", "curve:x1"}
    assert_allclose(ours.findings["pvalue"], theirs.findings["pvalue"], atol=1e-4)
    assert_allclose(theirs.params["x1"].sort_index() / 5e4, ours.params["x1"], atol=1e-4)


def test_the_cook_county_gradient(cook):
    fit = gs.svc("LNDENS ~ DCBD + LNAGE", cook)
    effect = fit.impacts().loc["DCBD"]
    assert effect["total"] == pytest.approx(gs.ols("LNDENS ~ DCBD + LNAGE", cook).params["DCBD"], abs=0.01)
    assert effect["total"] + 1.96 * effect["total_se"] < 0
    assert f"A plain SAR finds rho = {gs.sar('LNDENS ~ DCBD + LNAGE', cook).rho:.2f}" in fit.verdict
    assert "the gradient in DCBD is steepest to the" in fit.verdict


def test_effects_on_logarithms_are_given_in_percent(simulate):
    data = simulate(seed=1).assign(price=lambda d: np.exp(d["y"] / 10), size=lambda d: 10 ** d["x2"])
    fit = gs.svc("log(price) ~ x1 + log10(size)", data)
    x1, size = fit.impacts()["total"]
    assert f"One more unit of x1 goes with {100 * np.expm1(x1):.2g}% higher price" in fit.verdict
    assert f"10% more size goes with {-100 * np.expm1(size * np.log10(1.1)):.2g}% lower price" in fit.verdict


def test_the_order_of_questions_changes_no_answer(simulate):
    first, second = (gs.svc(FORMULA, simulate(rho=0.3, tilt=0.5, trend=0.7)) for _ in range(2))
    findings, impacts, verdict = first.findings, first.impacts(), first.verdict
    assert (second.verdict, second.impacts().equals(impacts), second.findings.equals(findings)) == (
        verdict,
        True,
        True,
    )


def test_the_origin_of_y_does_not_matter_under_binary_weights(simulate):
    data, w = simulate(rho=0.5), "queen,standardize=false"
    low, high = (gs.svc(FORMULA, data.assign(y=data["y"] + shift), w) for shift in (0, 100))
    assert high.rho == pytest.approx(low.rho, abs=1e-4)
    assert "lag_y" in found(low) == found(high)


def test_a_gradient_that_depends_on_direction_is_no_trend(simulate):
    data = simulate(20, seed=1)
    east, north = data["east"] - 0.48, data["north"] - 0.47
    data["d"], slope = np.hypot(east, north), -6 + 4 * np.cos(np.arctan2(north, east))
    fit = gs.svc("y ~ x1 + x2 + d", data.assign(y=data["y"] + slope * data["d"]))
    assert found(fit) == {"varies:d"}
    assert np.corrcoef(fit.params["d"], slope)[0, 1] > 0.9
