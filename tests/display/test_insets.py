import itertools

import geopandas
import matplotlib.pyplot as plt
import numpy as np
import pytest
import shapely

from geospec.display import canvas, maps
from geospec.display.canvas import Canvas
from geospec.display.classes import classify
from tests.display.test_maps import colour_at

EUROPE = [shapely.box(3 * i - 5, 2 * j + 38, 3 * i - 2, 2 * j + 40) for i in range(10) for j in range(10)]
OVERSEAS = [shapely.box(-54, 2, -52, 5), shapely.box(55.2, -21.4, 55.8, -20.9), shapely.box(-62, 16, -61, 17)]
STATES = [shapely.box(8 * i - 124, 4 * j + 25, 8 * i - 116, 4 * j + 29) for i in range(7) for j in range(6)]
ALASKA = shapely.MultiPolygon([shapely.box(-178, 55, -131, 71), shapely.box(173, 52, 179, 53)])
HAWAII = shapely.box(-160, 19, -155, 22)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize("most_vectors", [0, 1000])
@pytest.mark.parametrize("points", [False, True])
@pytest.mark.parametrize(
    ("mainland", "far", "crs"),
    [
        (EUROPE, OVERSEAS, 4326),
        (EUROPE, OVERSEAS, 3035),
        (STATES, [ALASKA, HAWAII], 4326),
        (STATES, [ALASKA, HAWAII], 5070),
    ],
)
def test_the_mainland_fills_the_map_in_place_and_every_territory_shows(
    monkeypatch, mainland, far, crs, points, most_vectors
):
    monkeypatch.setattr(canvas, "MOST_VECTORS", most_vectors)
    shapes = geopandas.GeoSeries([*mainland, *far], crs=4326).to_crs(crs)
    inner, values = shapes.representative_point(), np.arange(len(shapes)) % 7.0
    drawn = Canvas(inner if points else shapes)
    ax, classes = maps.choropleth(drawn, values), classify(values)
    west, south, east, north = (inner if points else shapes)[: len(mainland)].total_bounds
    assert (east - west) * (north - south) > 0.45 * np.prod(drawn.high - drawn.low)

    true = inner.get_coordinates().to_numpy()
    places = drawn.locate(true)
    assert np.array_equal(places[: len(mainland)], true[: len(mainland)])
    for row in range(len(mainland) - 1, len(shapes)):
        assert colour_at(ax, *places[row]) == pytest.approx(
            classes.colours[classes.codes(values)[row]], abs=0.01
        )
    boxes = [shapely.box(*inset.box) for inset in drawn.insets]
    assert len(boxes) == len(far)
    land = (inner if points else shapes)[: len(mainland)].union_all()
    assert not any(a.intersects(b) for a, b in itertools.combinations([land, *boxes], 2))


def test_an_inset_states_its_true_position_and_scale():
    drawn = Canvas(geopandas.GeoSeries([*STATES, ALASKA, HAWAII], crs=4326))
    ax = maps.choropleth(drawn, np.arange(44))
    alaska = max(drawn.insets, key=lambda inset: inset.source[3])
    assert {"20°N 158°W", f"× {alaska.magnification:g}"} <= {text.get_text() for text in ax.texts}
    south, north = drawn.locate(np.array([[-150.0, 60], [-150, 61]]))
    assert north[1] - south[1] == pytest.approx(alaska.magnification, rel=0.01)


def test_the_far_part_of_one_row_moves_and_an_overlay_keeps_the_view():
    shapes = geopandas.GeoSeries([shapely.union(EUROPE[0], OVERSEAS[0]), *EUROPE[1:]], crs=4326)
    ax = maps.choropleth(shapes, np.arange(100))
    view = ax.get_xlim()
    shapes.boundary.plot(ax=ax)
    assert ax.get_xlim() == view
    assert view[0] > -15
    assert maps.choropleth(shapes, np.arange(100), insets=False).get_xlim()[0] < -54


@pytest.mark.parametrize("seed", range(4))
def test_maps_without_a_far_minority_have_no_inset(seed):
    rng = np.random.default_rng(seed)
    cloud = rng.normal(size=(200, 2))
    two_cities, world = np.vstack([cloud, cloud[:90] + 40]), rng.uniform([-180, -60], [180, 70], (200, 2))
    for xy in (cloud, two_cities, world, cloud[:1], np.zeros((9, 2))):
        assert not Canvas(geopandas.GeoSeries(shapely.points(xy), crs=4326)).insets
