"""Predictions, awkward data, options and the command."""

import json

import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose

import geospec as gs
from tests.messages import raises

FORMULA = "y ~ x1 + x2"


def works(fit):
    assert np.isfinite(
        fit.to_geodataframe().drop(columns=["geometry", "loo"], errors="ignore").to_numpy()
    ).all()
    assert np.isfinite(fit.impacts().to_numpy()).all()
    assert "nan" not in fit.verdict
    assert fit.sample.formula in fit.summary()
    return fit


@pytest.mark.parametrize("truth", [{"rho": 0.5, "tilt": 1}, {"lam": 0.6, "trend": 2, "theta": 3}])
def test_held_out_rows_are_predicted_without_their_y(simulate, truth):
    data = simulate(**truth)
    out = ((data["east"] > 0.6) & (data["north"].between(0.3, 0.7))).to_numpy()
    predicted = gs.svc(FORMULA, data).predict_held_out(out)
    assert_allclose(gs.svc(FORMULA, data.assign(y=data["y"] + 50 * out)).predict_held_out(out), predicted)
    assert_allclose(gs.svc(FORMULA, data[~out]).predict(data[out], kind="loo"), predicted, atol=1e-8)
    assert np.std(data["y"][out] - predicted) < np.std(
        data["y"][out] - gs.ols(FORMULA, data).predict_held_out(out)
    )


def test_a_category_that_is_only_in_the_held_out_rows(simulate):
    data = simulate(tilt=1).assign(
        kind=lambda d: np.where(d["east"] > 0.9, "a", np.where(d["north"] > 0.5, "b", "c"))
    )
    assert np.isfinite(gs.svc("y ~ x1 + kind", data).predict_held_out((data["kind"] == "a").to_numpy())).all()


def test_nothing_runs_wild_far_from_the_data(simulate):
    data = simulate(tilt=1, trend=2, bend=0.5)
    fit, rows = gs.svc(FORMULA, data), data.head(5)
    far = fit.predict(rows.set_geometry(rows.translate(300_000, 200_000)))
    assert far.between(data["y"].min(), data["y"].max()).all()
    steps = [fit.predict(rows.assign(x1=x), kind="trend") for x in (100, 101)]
    assert_allclose(steps[1] - steps[0], 1, atol=0.4)


def test_islands_do_not_pin_rho(simulate):
    data = simulate(rho=0.6)
    far = data.head(6).set_geometry(
        [shapely.box(9e5, 47e5 + 9e3 * i, 901e3, 4701e3 + 9e3 * i) for i in range(6)], crs=data.crs
    )
    both = pd.concat([data, far], ignore_index=True)
    fit, raised = works(gs.svc(FORMULA, both)), gs.svc(FORMULA, both.assign(y=both["y"] + 1000))
    assert fit.rho == pytest.approx(0.6, abs=0.12)
    assert raised.rho == pytest.approx(fit.rho, abs=1e-5)
    alone = gs.svc(FORMULA, data.assign(y=data["y"] + 1000)).predict(far.set_axis(range(900, 906)))
    assert alone.between(990, 1010).all()


def test_many_terms_are_not_all_freed(simulate):
    rng = np.random.default_rng(9)
    extra = {f"v{i}": rng.normal(size=400) for i in range(14)}
    data = simulate(20, seed=1, tilt=1).assign(
        **extra, district=lambda d: (d["east"] * 5).round() * 10 + (d["north"] * 5).round()
    )
    fit = works(gs.svc(f"y ~ x1 + spline(x2, 2) + v0:v1 + C(district) + {' + '.join(extra)}", data))
    tested = fit.findings["pvalue"].dropna().index
    assert tested.str.startswith("varies").sum() == 8
    assert not tested.str.contains("district|spline|v0:v1").any()
    assert list(fit.findings.index[fit.findings["found"]]) == ["varies:x1"]
    assert len(fit._sentences) < 12


def test_points_over_the_world():
    rng = np.random.default_rng(0)
    lon, lat, x, e = rng.uniform(-180, 180, 300), rng.uniform(-60, 70, 300), *rng.normal(size=(2, 300))
    y = x * (2 + lat / 50) + 3 * np.cos(np.radians(lon)) + e
    fit = works(
        gs.svc("y ~ x", gpd.GeoDataFrame({"y": y, "x": x}, geometry=gpd.points_from_xy(lon, lat), crs=4326))
    )
    assert fit.findings["found"][["trend", "varies:x"]].all()
    assert "steepest in the north" in fit.verdict


def test_wild_outliers_make_no_finding(simulate):
    data = simulate(seed=1)
    data.loc[[3, 90], "x1"], data.loc[[3, 90], "y"] = [40, 300], [41, 299]
    data.loc[[50, 200], "y"] += 40
    assert not works(gs.svc(FORMULA, data)).findings["found"].drop("unequal_variance").any()


def test_few_rows_few_places_and_no_geometry(simulate):
    data = simulate(rho=0.5)
    assert "too few rows" in works(gs.svc(FORMULA, data.head(12))).verdict
    works(gs.svc(FORMULA, data.set_geometry(data.centroid.iloc[np.arange(256) % 4].array), "knn:5"))
    table = pd.DataFrame(data.drop(columns="geometry"))
    fit = works(gs.svc(FORMULA, table, gs.weights(data).sparse))
    assert fit.findings["found"]["lag_y"]
    assert "Without geometry" in fit.verdict
    with raises("too-few-places"):
        gs.svc(FORMULA, table, gs.weights(data).sparse, trend=True)


@pytest.mark.parametrize(
    "formula", ["y ~ 0 + x1", "y ~ x1 * x2", "y ~ x1 + I(x1**2) + I(x2 > 0)", "y ~ east + north + x1"]
)
def test_formulas(simulate, formula):
    fit = works(gs.svc(formula, simulate(rho=0.3, tilt=1, trend=1)))
    assert "One more unit of x1" in fit.verdict


@pytest.mark.parametrize(
    ("options", "code"),
    [
        ({"dependence": "lags"}, "bad-value: dependence"),
        ({"trend": "yes"}, "bad-value: trend"),
        ({"varying": ["x3"]}, "no-term"),
        ({"varying": ["Intercept"]}, "few-values: varying"),
        ({"curves": 3}, "no-term"),
        ({"lagged": "X1"}, "no-term: lagged"),
    ],
)
def test_bad_options(simulate, options, code):
    with raises(code):
        gs.svc(FORMULA, simulate(6), **options)


def test_maps_and_the_command(simulate, run, tmp_path):
    data = simulate(tilt=1, trend=2)
    figure = gs.svc(FORMULA, data).plot_coefficients()
    assert [ax.get_title() for ax in figure.axes if ax.get_title()] == ["b_x1", "trend_surface"]
    plt.close(figure)
    data.to_file(tmp_path / "map.gpkg")
    flags = ["--dependence", "lag", "--no-trend", "--varying", "x1", "--curves", "none", "--lagged", "none"]
    done = run("fit", tmp_path / "map.gpkg", FORMULA, "--model", "svc", *flags, "--out", tmp_path / "out")
    assert done.code == 0, done.err
    record = json.loads((tmp_path / "out" / "results.json").read_text())["models"]["svc"]
    expected = gs.svc(
        FORMULA, data, dependence="lag", trend=False, varying=["x1"], curves=False, lagged=False
    )
    assert (record["rho"], record["verdict"]) == (pytest.approx(expected.rho), expected.verdict)


def test_a_lone_far_place_has_the_average_slope(simulate):
    data = simulate(tilt=1)
    data.loc[0, ["x1", "y", "geometry"]] = 3, 30, shapely.box(9e5, 47e5, 901e3, 4701e3)
    fit = gs.svc(FORMULA, data, "knn:4", varying=["x1"], curves=False)
    assert fit.params["x1"][0] == pytest.approx(fit.params["x1"].mean(), abs=0.02)
    assert_allclose(fit.predict(data.copy()), fit.predict())
