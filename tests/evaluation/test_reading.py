"""What a reader is told beside the scores."""

import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import pytest
import shapely

import geospec as gs
from geospec.evaluation.curves import accumulated_effect
from tests.messages import having

FORMULA = "y ~ x1 + x2"


def spatial(data, rho=0.0, lam=0.0, theta=0.0):
    W, eye = gs.weights(data).sparse.toarray(), np.eye(len(data))
    mean = 1 + 2 * data.x1 - data.x2
    errors = np.linalg.solve(eye - lam * W, data.y - mean)
    return data.assign(y=np.linalg.solve(eye - rho * W, mean + theta * W @ data.x1 + errors))


def test_a_lead_in_prediction_is_not_offered_as_a_spillover(lattice):
    both = gs.compare(FORMULA, spatial(lattice(20), lam=0.8), models=["ols", "sar"])
    assert both.best == "sar"
    assert "SAR is best for" in both.verdict
    assert "A good score of SAR is no evidence of a spillover" in both.verdict
    assert "favour" not in both.verdict


def test_a_lead_in_prediction_is_not_offered_as_varying_slopes(lattice):
    data = lattice(20)
    data["y"] += 3 * np.sin(data.centroid.x / 4000)
    both = gs.compare(FORMULA, data, models=["ols", "cpar"], blocks=0, explain=False)
    assert "A good score of CPAR is no evidence that slopes vary" in both.verdict


def test_a_row_that_decides_a_score_is_named(lattice):
    data = lattice(12).set_axis([f"area {row}" for row in range(144)])
    clean = gs.compare(FORMULA, data, models=["ols", "sar"])
    assert not clean.warnings
    data.loc["area 50", "x1"] = 40.0
    both = gs.compare(FORMULA, data, models=["ols", "sar"], explain=False)
    assert having(both.warnings, "dominant-rows", says="lies in row 'area 50'")
    assert having(both.warnings, "far-predictions", model="ols")
    assert "A few rows decide much of the score" in both.verdict
    errors = (data.y - both.fits["ols"].predict("loo")).drop("area 50")
    assert having(both.warnings, "dominant-rows", says=f"OLS {np.sqrt(np.mean(errors**2)):.4g}")


def test_shared_addresses_do_not_crown_a_spatial_model():
    rng = np.random.default_rng(0)
    points = shapely.points(rng.uniform((4e5, 46e5), (41e4, 461e4), (80, 2)).repeat(5, 0))
    x = rng.normal(size=400)
    y = x + rng.normal(size=80).repeat(5) + rng.normal(size=400)
    data = gpd.GeoDataFrame({"x": x, "y": y}, geometry=points, crs=32616)
    both = gs.compare("y ~ x", data, models=["ols", "sar"])
    assert both.best != "sar"
    assert having(both.warnings, "shared-addresses", count=400, says="at 80 places")


@pytest.mark.parametrize(
    ("truth", "words"),
    [
        ({"lam": 0.7}, "correlated errors (SEM) and no lag of y fits better"),
        ({"theta": 3.0}, "the neighbours' X (SLX) and no lag of y fits better"),
        ({"rho": 0.6}, "no evidence that rho is only misspecification"),
    ],
)
def test_rho_check_weighs_correlated_errors_and_wx(lattice, truth, words):
    data = spatial(lattice(20), **truth)
    check = gs.rho_check(FORMULA, data, windows=[0.3], replications=9)
    assert words in check.verdict
    assert ("no evidence that rho" in check.verdict) == ("rho" in truth)
    for name in ("sem", "sdm", "slx"):
        assert check.alternatives.bic[name] == pytest.approx(getattr(gs, name)(FORMULA, data).bic)


def test_curves_are_the_models_own(lattice):
    data = lattice(15).assign(z=lambda frame: np.exp(frame.x1))
    both = gs.compare("y ~ log(z) + x2", spatial(data, rho=0.5), models=["ols", "sar"], blocks=0)
    by_z, by_x2 = both.plot("curves").axes
    ols, sar = (line.get_xydata() for line in by_x2.lines[:2])
    assert np.polyfit(*ols.T, 1)[0] == pytest.approx(both.fits["ols"].params["x2"])
    assert np.polyfit(*sar.T, 1)[0] == pytest.approx(both.fits["sar"].impacts().total["x2"])
    z, height = by_z.lines[0].get_xydata().T
    assert np.diff(height) / np.diff(np.log(z)) == pytest.approx(both.fits["ols"].params["log(z)"], rel=1e-4)
    z, height = by_z.lines[1].get_xydata().T
    total = both.fits["sar"].impacts().total["log(z)"]
    assert np.diff(height) / np.diff(np.log(z)) == pytest.approx(total, rel=1e-4)
    assert len(by_z.collections[0].get_offsets()) == 225
    plt.close("all")


def test_accumulated_effects_recover_a_bend():
    x = np.random.default_rng(0).uniform(-2, 2, 4000)
    edges, heights = accumulated_effect(x, 2 * x, np.mean(x**2))
    assert heights == pytest.approx(edges**2, abs=0.02)


@pytest.mark.parametrize("name", ["ols", "sar", "sem", "car"])
def test_unequal_variances_are_named_where_they_void_an_error(lattice, name):
    data = lattice(20)
    noise = data.y - (1 + 2 * data.x1 - data.x2)
    assert not getattr(gs, name)(FORMULA, data).warnings
    (warning,) = getattr(gs, name)(FORMULA, data.assign(y=data.x1 + noise * data.x1)).warnings
    assert warning.startswith("Unequal variances make the standard errors and p-values of 'x1' too small")


def test_that_warning_is_rare_under_equal_variances_and_absent_with_robust_errors(lattice):
    data, rng = lattice(12), np.random.default_rng(0)
    sample, model = gs.ols(FORMULA, data).sample, gs.ols(FORMULA, data).model
    fits = (model.fit(sample.with_y(rng.standard_t(5, 144))) for _ in range(400))
    assert sum(bool(fit.warnings) for fit in fits) <= 16
    assert not gs.ols(FORMULA, data.assign(y=data.x1 * data.x2 * 3 + data.y), cov="robust").warnings


@pytest.mark.parametrize(
    ("truth", "cause"),
    [({"lam": 0.7}, "correlated_errors"), ({"rho": 0.6}, "lag_y"), ({"theta": 2.0}, "lag_x")],
)
def test_the_verdict_opens_with_the_true_cause(lattice, truth, cause):
    both = gs.compare(FORMULA, spatial(lattice(20), **truth), models=["ols", "sar"], blocks=0)
    found = both.explanation.findings["found"]
    assert list(found[["lag_y", "lag_x", "correlated_errors"]].loc[lambda flags: flags].index) == [cause]
    assert both.verdict.startswith(both.explanation.verdict)
    text = " ".join(both.summary().split())
    assert text.index("What the data show") < text.index("Which model predicts best") < text.index("loo_rmse")


def test_the_explanation_is_scored_beside_the_others_and_changes_none(lattice):
    data = spatial(lattice(10), rho=0.5)
    both, plain = gs.compare(FORMULA, data), gs.compare(FORMULA, data, explain=False)
    assert plain.explanation is None
    assert list(both.fits) == ["ols", "sar", "cpar"]
    assert (both.table.equals(plain.table), both.differences.equals(plain.differences)) == (True, True)
    assert both.best == plain.best
    named = gs.compare(FORMULA, data, models=["ols", "svc"])
    assert named.explanation is named.fits["svc"]
    assert list(named.scores.index) == ["ols", "svc"]
    assert both.scores.loc["svc"].tolist() == pytest.approx(named.table.loc["svc"].tolist())
    assert "svc_block" in both.to_geodataframe()
