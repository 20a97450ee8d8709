"""Casetti's expansion: coefficients that drift with east() and north()."""

import pickle

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import geospec as gs
from tests.messages import codes, raises

EXPANDED = "log(VALUE) ~ ROOMS * (east() + north())"


def offsets(data, arguments=""):
    fit = gs.ols(f"y ~ east({arguments}) + north({arguments})", data.assign(y=np.sin(np.arange(len(data)))))
    return fit.sample.X[:, 1:]


def projected(data, lon, lat):
    """Km in PROJ's azimuthal equidistant projection of the ellipsoid."""
    xy = shapely.get_coordinates(shapely.centroid(data.to_crs(4326).geometry.array))
    return np.column_stack(pyproj.Proj(proj="aeqd", lon_0=lon, lat_0=lat, ellps="WGS84")(*xy.T)) / 1000


@pytest.mark.parametrize("crs", [4326, 2249, 3857, 5070])
def test_they_are_ground_measures_in_any_crs(boston, crs):
    data = boston.to_crs(4326).to_crs(crs)
    found = offsets(data, "-71.0589, 42.3601")
    assert_allclose(found, projected(data, -71.0589, 42.3601), rtol=0.004, atol=0.005)
    assert_allclose(np.hypot(*found.T), gs.distance_to(data, -71.0589, 42.3601))
    assert_allclose(offsets(data, "-71.0589, 42.3601, 'mi'") * 1.609344, found)
    assert_allclose(offsets(data), found - found.mean(axis=0), atol=0.03)


@pytest.mark.parametrize("crs", [4326, 3857, 3460])
def test_across_180_degrees(crs):
    lon, lat = np.random.default_rng(0).uniform((-1, -18), (1, -16), (30, 2)).T
    data = gpd.GeoDataFrame(geometry=gpd.points_from_xy(lon % 360 - 180, lat), crs=4326)
    expected = projected(data, 180 + lon.mean(), lat.mean())
    assert_allclose(offsets(data.to_crs(crs)), expected, rtol=0.006, atol=0.2)


def test_the_expansion_is_least_squares_on_the_products(boston):
    fit = gs.ols(EXPANDED, boston)
    lon, lat = fit.sample.design.inputs[1].args
    assert f"km east of ({lon}, {lat})" in fit.summary()
    assert f"km north of ({lon}, {lat})" in fit.summary()
    e, n = offsets(boston, f"{lon}, {lat}").T
    peer = smf.ols("np.log(VALUE) ~ ROOMS * (e + n)", pd.DataFrame(boston).assign(e=e, n=n)).fit()
    assert_allclose(fit.params, peer.params)
    slopes = peer.params["ROOMS"] + peer.params["ROOMS:e"] * e + peer.params["ROOMS:n"] * n
    assert_allclose(fit.marginal_effects("ROOMS", average=False)["total"], slopes, atol=1e-7)


def test_the_origin_stays_for_new_rows_and_in_folds(boston):
    fit = pickle.loads(pickle.dumps(gs.ols(EXPANDED, boston)))
    west = fit.sample.column("east()").to_numpy() < -5
    assert_allclose(fit.predict(boston[west].to_crs(3857)), fit.predict()[west], atol=1e-4)
    fold = fit.sample.take(west)
    assert_allclose(fold.with_formula(EXPANDED).X, fit.sample.X[west])
    assert_allclose(fold.with_formula("VALUE ~ east()").X[:, 1], fit.sample.X[west, 2])
    assert_allclose(fold.column("east()", boston), fit.sample.X[:, 2])
    assert_allclose(gs.ols(EXPANDED, boston[::-1]).params, fit.params)


def test_map_units(lattice):
    assert_allclose(offsets(lattice(3), "unit='map'")[[0, 5]], [[-1000, -1000], [1000, 0]])
    assert "map units east of (451500, 4601500)" in gs.ols("y ~ east(unit='map')", lattice(3)).summary()


def test_mistakes(boston, columbus):
    for formula, data, code in [
        ("CRIME ~ east()", columbus, "no-crs"),
        ("CRIME ~ north()", pd.DataFrame(boston.drop(columns="geometry")), "no-geometry"),
        ("CRIME ~ east(-71)", boston, "bad-term"),
        ("CRIME ~ east(ROOMS)", boston, "bad-term"),
        ("CRIME ~ east(42.36, -71.06)", boston, "swapped-coordinates"),
        ("CRIME ~ east(unit='furlong')", boston, "bad-value: unit"),
    ]:
        with raises(code):
            gs.ols(formula, data)
    world = gpd.GeoDataFrame(geometry=gpd.points_from_xy(np.arange(-150, 160, 30), np.arange(11)), crs=4326)
    assert "far-side-of-globe" in codes(gs.ols("y ~ east()", world.assign(y=range(11))).warnings)
