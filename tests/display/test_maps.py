import itertools

import geopandas
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
import shapely

from geospec.display import canvas, maps, plots
from geospec.display.canvas import Canvas
from geospec.display.classes import ABOVE, BELOW, GREY, classify
from tests.messages import raises


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def squares(west=0.0, south=0.0, size=1.0, crs=None):
    corners = [(west + size * i, south + size * j) for i in range(4) for j in range(4)]
    return geopandas.GeoSeries([shapely.box(x, y, x + size, y + size) for x, y in corners], crs=crs)


def colour_at(ax, x, y):
    if ax.figure.stale:
        ax.figure.canvas.draw()
    image = np.asarray(ax.figure.canvas.buffer_rgba())
    column, row = ax.transData.transform((x, y))
    return image[len(image) - 1 - int(row), int(column), :3] / 255


@pytest.mark.parametrize("most_vectors", [0, 100])
@pytest.mark.parametrize("kind", ["polygons", "points"])
def test_each_shape_has_the_colour_of_its_value(monkeypatch, most_vectors, kind):
    monkeypatch.setattr(canvas, "MOST_VECTORS", most_vectors)
    shapes = squares() if kind == "polygons" else squares().centroid
    values = np.arange(16.0)
    values[6] = np.nan
    ax = maps.choropleth(shapes, values, muted=np.arange(16) == 9)
    colours = classify(values).colours
    pale = classify(values).palette[len(colours) + classify(values).codes(values)[9]]
    assert pale.min() > 0.78
    for row, expected in {0: colours[0], 15: colours[-1], 6: GREY, 9: pale}.items():
        assert colour_at(ax, *shapes[row].centroid.coords[0]) == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("most_vectors", [0, 100])
def test_holes_stay_open_and_missing_shapes_keep_their_place(monkeypatch, most_vectors):
    monkeypatch.setattr(canvas, "MOST_VECTORS", most_vectors)
    ring = shapely.Polygon(shapely.box(0, 0, 3, 3).exterior, [shapely.box(1, 1, 2, 2).exterior])
    mixed = shapely.GeometryCollection([shapely.box(4, 0, 5, 3), shapely.LineString([(6, 0), (6, 3)])])
    values = np.array([5.0, 0, 5, 10])
    ax = maps.choropleth(geopandas.GeoSeries([None, ring, shapely.Polygon(), mixed]), values)
    assert colour_at(ax, 1.5, 1.5) == pytest.approx([1, 1, 1])
    assert colour_at(ax, 0.5, 0.5) == pytest.approx(classify(values).colours[0], abs=0.01)
    assert colour_at(ax, 4.5, 0.5) == pytest.approx(classify(values).colours[-1], abs=0.01)


def test_the_grid_agrees_with_point_in_polygon():
    points = shapely.multipoints(np.random.default_rng(0).random((60, 2)))
    cells = shapely.get_parts(shapely.voronoi_polygons(points))
    cells = shapely.intersection(cells, shapely.Point(0.5, 0.5).buffer(0.8))
    drawn = Canvas(geopandas.GeoSeries(cells))
    grid = drawn.grid(200)
    rows, columns = np.indices(grid.shape)
    x = drawn.low[0] + (columns + 0.5) / grid.shape[1] * (drawn.high - drawn.low)[0]
    y = drawn.high[1] - (rows + 0.5) / grid.shape[0] * (drawn.high - drawn.low)[1]
    for position, cell in enumerate(cells):
        assert np.array_equal(grid == position, shapely.contains_xy(cell, x, y))


def test_a_polygon_smaller_than_a_pixel_is_on_the_grid():
    shapes = geopandas.GeoSeries([shapely.box(0, 0, 100, 100), shapely.box(50, 50, 50.001, 50.001)])
    assert (Canvas(shapes).grid(100) == 1).sum() == 1


@pytest.mark.parametrize("crs", [4326, 3857, 32616, 3435])
def test_the_scale_bar_is_true_on_the_ground(crs):
    drawn = Canvas(squares(-88, 41.6, 0.15, 4326).to_crs(crs))
    length, label = drawn.scale
    ends = shapely.points([drawn.centre, drawn.centre + np.array([length, 0])])
    a, b = geopandas.GeoSeries(ends, crs=crs).to_crs(32616)
    assert label == "10 km"
    assert a.distance(b) == pytest.approx(10_000, rel=0.005)


def test_degrees_are_drawn_at_their_ground_aspect_also_across_180():
    shapes = geopandas.GeoSeries([shapely.box(178, 59, 180, 61), shapely.box(-180, 59, -178, 61)], crs=4326)
    ax = maps.choropleth(shapes, [1, 2])
    assert ax.get_aspect() == pytest.approx(2)
    assert 177 < ax.get_xlim()[0] < ax.get_xlim()[1] < 183


def test_panels_share_their_classes_and_one_legend():
    figure = maps.panels(squares(), {"a": np.arange(16.0), "b": np.arange(16.0)[::-1] + 8})
    a, b = (ax.collections[0].get_facecolors() for ax in figure.axes[:2])
    assert len(figure.axes) == 3
    assert np.array_equal(a[8:], b[::-1][:8])


@pytest.mark.parametrize("count", [4, 7])
@pytest.mark.parametrize("scheme", ["rounded", "quantiles", "equal", "natural"])
@pytest.mark.parametrize("scale", [1e-9, 1, 1e12])
def test_diverging_classes_mirror_about_zero(count, scheme, scale):
    values = scale * np.random.default_rng(1).normal(1, 1, 200)
    classes = classify(values, diverging=True, classes=count, scheme=scheme)
    assert np.array_equal(classes.edges, -classes.edges[::-1])
    assert len(set(classes.labels)) == count + 1


@pytest.mark.parametrize("values", [[0.0] * 9 + [1], [0.0] + [1] * 9, [0.0] * 5 + [1] * 5, [-1.0] + [0] * 30])
@pytest.mark.parametrize("diverging", [False, True])
def test_two_values_get_two_colours(values, diverging):
    values = np.array(values)
    assert len(set(classify(values, diverging=diverging).codes(values))) == 2


def test_given_breaks_colour_any_data_alike():
    narrow, wide = (classify(np.array(values), classes=[1, 2.5, 4]) for values in ([2.0, 3], [-9.0, 9]))
    assert np.array_equal(narrow.palette, wide.palette)
    assert narrow.codes(np.array([0, 1, 2, 3, 9])).tolist() == [0, 0, 1, 2, 3]


@pytest.mark.parametrize("suffix", ["png", "svg", "pdf"])
def test_saving_labels_with_dollars_leaves_no_trace(tmp_path, suffix):
    before = dict(matplotlib.rcParams)
    ax = maps.choropleth(squares(), np.full(16, np.nan), title=r"$\oops{$ 5%", label="$a_$")
    plots.save(ax, tmp_path / f"map.{suffix}")
    assert (tmp_path / f"map.{suffix}").stat().st_size > 1000
    assert not plt.get_fignums()
    assert {**matplotlib.rcParams, "backend": None} == {**before, "backend": None}


@pytest.mark.parametrize(
    ("options", "code"),
    [
        ({"cmap": "virdis"}, "bad-value: cmap"),
        ({"classes": 1}, "bad-value: classes"),
        ({"classes": [2, 1]}, "bad-value: classes"),
        ({"scheme": "x"}, "bad-value: scheme"),
        ({"ax": 3}, "bad-value: ax"),
    ],
)
def test_bad_options_are_named(options, code):
    with raises(code):
        maps.choropleth(squares(), np.arange(16), **options)


@pytest.mark.parametrize("most_vectors", [0, 100])
@pytest.mark.parametrize("kind", ["polygons", "points"])
def test_dropped_rows_lie_under_used_ones(monkeypatch, most_vectors, kind):
    monkeypatch.setattr(canvas, "MOST_VECTORS", most_vectors)
    shapes = squares() if kind == "polygons" else squares().centroid
    values = np.r_[np.full(16, np.nan), np.arange(16.0), np.full(16, np.nan)]
    ax = maps.choropleth(geopandas.GeoSeries([*shapes] * 3), values)
    assert colour_at(ax, 3.5, 3.5) == pytest.approx(classify(values).colours[-1], abs=0.01)


def test_panels_of_world_points_have_frames_that_stand_apart():
    xy = np.random.default_rng(0).uniform([-179, -55], [179, 70], (300, 2))
    figure = maps.panels(
        geopandas.GeoSeries(shapely.points(xy), crs=4326), dict(zip("ab", xy.T, strict=True))
    )
    figure.canvas.draw()
    left, right = (ax.patches[0].get_window_extent() for ax in figure.axes[:2])
    assert right.x0 - left.x1 > 0.02 * left.width
    assert {"0°", "60°W", "30°N"} <= {text.get_text() for text in figure.axes[0].texts}


def test_classes_come_from_the_outcome_and_not_from_flat_predictions():
    y, flat = np.random.default_rng(0).normal(size=(2, 400))
    classes = classify(np.r_[y, np.tile(flat / 100, 5)], observed=y)
    assert np.array_equal(classes.edges, classify(y).edges)


@pytest.mark.parametrize("scheme", ["rounded", "quantiles", "equal", "natural"])
@pytest.mark.parametrize(
    ("outcome", "impossible", "colour"),
    [
        (np.random.default_rng(0).poisson(np.exp(np.linspace(-3, 4, 200))), -0.001, BELOW),
        (np.arange(50) % 2, -0.2, BELOW),
        (np.arange(50) % 2, 1.001, ABOVE),
        (np.arange(101), 104, ABOVE),
        (-np.arange(50), 0.5, ABOVE),
    ],
)
def test_no_observed_value_has_the_colour_of_an_impossible_prediction(outcome, impossible, colour, scheme):
    values = np.r_[outcome, -1e-15, impossible]
    classes = classify(values, observed=outcome.astype(float), scheme=scheme)
    *others, last = classes.codes(values)
    assert last not in others
    assert tuple(classes.colours[last]) == colour
    assert len(set(classes.labels)) == len(classes.colours) + 1


def test_a_break_at_zero_parts_zero_from_negative_values():
    values = np.array([-1.0, 0, 3])
    assert classify(values, classes=[0, 2]).codes(values).tolist() == [0, 1, 2]
    assert classify(values[1:], classes=[0, 2]).codes(values[1:]).tolist() == [0, 2]


@pytest.mark.parametrize("scale", [1e-6, 1, 1e4, 1e7, 1e11])
@pytest.mark.parametrize("scheme", ["rounded", "quantiles"])
def test_labels_are_the_breaks_in_plain_numbers(scale, scheme):
    classes = classify(scale * np.random.default_rng(0).lognormal(size=300), scheme=scheme)
    plain = [
        text.replace(",", "").replace(" billion", "e9").replace(" trillion", "e12") for text in classes.labels
    ]
    assert not any("e" in text or text.endswith(".") for text in classes.labels)
    assert list(map(float, plain[1:-1])) == pytest.approx(classes.cuts, rel=1e-12)


@pytest.mark.parametrize(("width", "count"), [(2.0, 7), (3.5, 9), (4.0, 20), (9.0, 9)])
@pytest.mark.parametrize("scale", [1e-5, 1, 1e7])
def test_legend_labels_never_touch(width, count, scale):
    figure, ax = plt.subplots(figsize=(12, 4), layout="constrained")
    maps.choropleth(squares(), scale * np.linspace(-3.3, 7.1, 16), ax=ax, classes=count)
    figure.set_figwidth(width)
    figure.canvas.draw()
    boxes = []
    for label in filter(lambda label: label.get_text(), figure.axes[1].get_xticklabels()):
        boxes.append((label.get_text().count("\n"), label.get_window_extent().padded(1)))
    assert len(boxes) >= 3
    assert not any(a[0] == b[0] and a[1].overlaps(b[1]) for a, b in itertools.combinations(boxes, 2))
