import geopandas as gpd
import numpy as np
import pyproj
import pytest
import shapely
from numpy.testing import assert_allclose

import geospec as gs
from tests.messages import codes, raises, warns

CENTRE = (-71.0589, 42.3601)
GEOD = pyproj.Geod(ellps="WGS84")


@pytest.mark.parametrize("crs", [4326, 4267, 2249, 3857, 32619, 5070, 4807])
def test_ground_measures_agree_with_geodesics_in_any_crs(boston, crs):
    degrees = boston.to_crs(4326)
    centroids = shapely.get_coordinates(shapely.centroid(degrees.geometry.array))
    azimuth, _, metres = GEOD.inv(*np.tile(CENTRE, (506, 1)).T, *centroids.T)
    areas = [abs(GEOD.geometry_area_perimeter(shape)[0]) for shape in degrees.geometry]
    data = degrees.to_crs(crs)
    assert_allclose(gs.distance_to(data, *CENTRE, unit="m"), metres, rtol=0.004, atol=2)
    assert_allclose(gs.area(data, unit="m"), areas, rtol=0.002)
    assert_allclose(np.exp(1j * gs.angle_to(data, *CENTRE)), np.exp(1j * np.radians(90 - azimuth)), atol=0.01)


def test_units(lattice):
    data = lattice(2)
    assert_allclose(gs.area(data), 1)
    assert_allclose(gs.area(data, "miles"), 1 / 1.609344**2)
    assert_allclose(gs.distance_to(data, 450_500, 4_600_500, "map"), [0, 1000, 1000, 1000 * 2**0.5])
    assert_allclose(gs.angle_to(data, 451_000, 4_601_000, unit="map") / np.pi, [-0.75, -0.25, 0.75, 0.25])
    with raises("bad-value", option="unit"):
        gs.area(data, "furlong")


def test_a_shape_across_the_antimeridian():
    split = shapely.MultiPolygon([shapely.box(179.5, -17, 180, -16), shapely.box(-180, -17, -179.5, -16)])
    data = gpd.GeoDataFrame(geometry=[split, shapely.box(-179.5, -17, -178.5, -16)], crs=4326)
    assert_allclose(*gs.area(data))
    assert_allclose(gs.distance_to(data, 180, -16.5), [0, 106.6], atol=0.1)


def test_no_crs(columbus):
    for measure in (gs.area, lambda data: gs.distance_to(data, 8, 12)):
        with raises("no-crs"):
            measure(columbus)
    with warns("no-crs"):
        gs.weights(columbus, "knn:3")
    with raises("no-crs"):
        gs.weights(columbus, "distance:1km")


def test_misplaced_centre(boston):
    with raises("swapped-coordinates"):
        gs.distance_to(boston, *CENTRE[::-1])
    with raises("bad-centre", says="swapped"):
        gs.distance_to(boston, 37.77, -122.42)
    with raises("bad-centre"):
        gs.distance_to(boston, 330_000, 4_690_000)
    fit = gs.ols("VALUE ~ distance_to(71.0589, 42.3601)", boston)
    assert "far-centre" in codes(fit.warnings)


def test_coordinates_that_do_not_fit_the_crs(boston, lattice):
    swapped = boston.set_geometry(boston.transform(lambda xy: xy[:, ::-1]))
    with warns("swapped-coordinates"):
        gs.weights(swapped, "knn:4")
    with raises("wrong-crs"):
        gs.area(lattice(3).set_crs(4326, allow_override=True))
    with warns("wrong-crs"):
        gs.weights(boston.set_crs(32619, allow_override=True), "knn:4")


def test_area_of_points_is_refused(lattice):
    with raises("no-polygons"):
        gs.area(lattice(3).centroid)
