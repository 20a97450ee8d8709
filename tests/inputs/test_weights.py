"""Weights built from a map, against libpysal and against maps whose neighbours are known."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from libpysal.graph import Graph
from numpy.testing import assert_allclose, assert_array_equal

import geospec as gs
from tests.messages import codes, having, raises, warns


def dense(data, w, **options):
    return gs.weights(data, w, standardize=False, **options).sparse.toarray()


def frame(*shapes):
    return gpd.GeoDataFrame(geometry=list(shapes))


@pytest.mark.parametrize("name", ["columbus", "georgia", "boston"])
@pytest.mark.parametrize("kind", ["queen", "rook"])
def test_contiguity_is_libpysals(request, name, kind):
    data = request.getfixturevalue(name)
    assert_array_equal(dense(data, kind), Graph.build_contiguity(data, rook=kind == "rook").sparse.toarray())


def test_other_rules_are_libpysals(georgia):
    points = georgia.centroid
    queen = Graph.build_contiguity(georgia, rook=False)
    band = Graph.build_distance_band(points, 60_000)
    inverse = Graph.build_distance_band(points, 60_000, binary=False, alpha=-2)
    kernel = Graph.build_kernel(points, kernel="triangular", bandwidth=60_000)
    border = Graph.build_contiguity(georgia, by_perimeter=True)
    for ours, theirs in [
        (gs.weights(georgia, "knn:5"), Graph.build_knn(points, 5)),
        (gs.weights(georgia, "distance:60km"), band),
        (gs.weights(georgia, "distance:60000"), band),
        (gs.weights(georgia, "inverse:60km", power=2), inverse),
        (gs.weights(georgia, "kernel:60km"), kernel),
        (gs.weights(georgia, "border"), border),
        (gs.weights(georgia, order=3), queen.higher_order(3)),
        (gs.weights(georgia, "queen,order=2,cumulative=true"), queen.higher_order(2, lower_order=True)),
    ]:
        assert_allclose(ours.sparse.toarray(), theirs.transform("r").sparse.toarray(), atol=1e-6)
        assert_allclose(ours.to_libpysal().sparse.toarray(), ours.sparse.toarray())


def test_border_lengths_in_degrees(boston):
    assert_allclose(dense(boston, "border"), dense(boston.to_crs(2249), "border"), rtol=0.005)


def test_mcmillens_weights(cook):
    summary = gs.weights(cook).summary()
    assert (summary["fewest neighbours"], summary["most neighbours"]) == (2, 14)
    assert summary["mean neighbours"] == pytest.approx(6.644, abs=5e-4)
    assert summary["equivalent window"] == pytest.approx(0.00506, abs=5e-6)


@pytest.mark.parametrize("angle", [0, 31.7])
@pytest.mark.parametrize("kind", ["queen", "rook"])
def test_edge_without_a_shared_vertex(kind, angle):
    wall = frame(shapely.box(0, 0, 3, 1), shapely.box(1, 1, 2, 2), shapely.box(0.5, 2, 2.7, 3))
    assert_array_equal(dense(wall.rotate(angle, origin=(7, 3)), kind), [[0, 1, 0], [1, 0, 1], [0, 1, 0]])


@pytest.mark.parametrize("kind", ["queen", "rook"])
def test_overlaps_and_gaps(lattice, kind):
    clean = lattice(4)
    assert_array_equal(dense(clean.buffer(0.5, join_style="mitre"), kind), dense(clean, kind))
    shrunk = clean.buffer(-0.5)
    with (
        warns("hairline-gaps", says="tolerance='1.6m'"),
        raises("no-neighbours"),
    ):
        gs.weights(shrunk, kind)
    for tolerance in ("1.6m", 5):
        assert_array_equal(dense(shrunk, kind, tolerance=tolerance), dense(clean, kind))
    assert_array_equal(dense(shrunk.to_crs(4326), kind, tolerance="2m"), dense(clean, kind))


def test_a_clean_map_has_no_gap_warning():
    points = shapely.multipoints(np.random.default_rng(0).random((2000, 2)))
    cells = shapely.clip_by_rect(shapely.get_parts(shapely.voronoi_polygons(points)), 0, 0, 1, 1)
    assert gs.weights(frame(*cells)).warnings == ()


def test_polygons_that_meet_at_two_points():
    arch = shapely.Polygon([(0, 1), (1, 1.5), (2, 1), (2, 2), (0, 2)])
    data = frame(shapely.box(0, 0, 2, 1), arch, shapely.box(0, -1, 2, 0))
    assert dense(data, "queen")[0, 1] == 1
    assert dense(data, "rook")[0, 1] == 0


def test_a_repeated_corner_is_no_edge():
    low, high = [(0, 0), (1, 0), (1, 1), (1, 1), (0, 1)], [(1, 1), (1, 1), (2, 1), (2, 2), (1, 2)]
    data = frame(shapely.Polygon(low), shapely.Polygon(high), shapely.box(1, 0, 2, 1))
    assert_array_equal(dense(data, "rook"), [[0, 0, 1], [0, 0, 1], [1, 1, 0]])


def test_tied_neighbours_share_the_last_places():
    data = frame(*shapely.points([(0, 0)] * 4 + [(1, 0), (5, 0)]))
    w = dense(data, "knn:2")
    assert_allclose(w[0], [0, 2 / 3, 2 / 3, 2 / 3, 0, 0])
    assert_allclose(w[5], [0.25, 0.25, 0.25, 0.25, 1, 0])
    for rule in ("inverse:knn:2", "kernel:knn:2"):
        assert_allclose(gs.weights(data, rule).sparse.sum(axis=1), 1)


def test_island_policies(lattice):
    data = lattice(4).set_axis(list("abcdefghijklmnop"))
    data.loc["p", "geometry"] = shapely.box(460_000, 4_603_000, 461_000, 4_604_000)
    assert having(gs.weights(data).warnings, "islands", rows=1, says="'p'")
    assert list(np.flatnonzero(dense(data, "queen", islands="attach")[15])) == [11]
    with raises("islands"):
        gs.weights(data, islands="raise")
    dropped = gs.weights(data, islands="drop")
    assert dropped.n == 15
    for w in (dropped, "queen,islands=drop"):
        fit = gs.sar("y ~ x1", data, w=w)
        assert list(fit.resid.index) == list("abcdefghijklmno")
        assert_allclose(fit.params, gs.sar("y ~ x1", data.drop("p")).params)
        assert codes(fit.warnings).count("islands-dropped") == 1


def test_parts_and_second_order_islands_are_named(lattice):
    data = lattice(5).drop([2, 7, 12, 17, 22])
    assert having(gs.weights(data).warnings, "disconnected-parts", parts=2)
    assert having(gs.weights(lattice(3), order=2).warnings, "islands", rows=1, says=r"rows 4\.")


@pytest.mark.parametrize(
    ("w", "options", "code"),
    [
        ("quen", {}, "bad-value: w"),
        ("knn:0", {}, "bad-value: knn"),
        ("knn:99", {}, "too-few-rows"),
        ("distance:far", {}, "bad-distance"),
        ("distance:1m", {}, "no-neighbours"),
        ("distance:99km", {}, "all-neighbours"),
        ("queen,islnds=drop", {}, "bad-value: The weights option"),
        ("knn:3", {"tolerance": 1}, "option-not-applicable: tolerance"),
        ("queen", {"standardize": "no"}, "bad-value: standardize"),
        (3, {}, "wrong-type: w"),
        ("absent.gal", {}, "no-file"),
    ],
)
def test_bad_rules(lattice, w, options, code):
    with raises(code):
        gs.weights(lattice(4), w, **options)


def test_contiguity_of_points_is_refused(lattice):
    with raises("no-polygons"):
        gs.weights(lattice(3).centroid, "queen")


def test_links_beyond_libpysals_are_counted(lattice):
    clean, added = lattice(4), "links added to libpysal's"
    assert gs.weights(clean, "rook").summary()[added] == 0
    with warns("links-added", links=48):
        assert gs.weights(clean.buffer(0.5, join_style="mitre"), "rook").summary()[added] == 48
    assert gs.weights(clean.buffer(-0.5), tolerance="2m").summary()[added] == 84


@pytest.mark.parametrize("kind", ["queen", "rook", "border"])
@pytest.mark.parametrize(("grown", "tolerance"), [(0, None), (1, None), (-1, "4m")])
def test_detailed_borders(lattice, kind, grown, tolerance):
    clean = lattice(3)
    detailed = (clean.buffer(grown, join_style="mitre") if grown else clean.geometry).segmentize(4)
    detailed = detailed.transform(lambda xy: xy + 3 * np.sin(xy[:, ::-1] / 70))
    assert_allclose(dense(detailed, kind, tolerance=tolerance), dense(clean, kind), rtol=0.02)
    assert not shapely.is_prepared(detailed.values).any()


@pytest.mark.parametrize("kind", ["queen", "rook", "border"])
def test_stacked_shapes(lattice, kind):
    one = lattice(3)
    with warns("repeated-places", rows=18, says=r"18 of 18 rows repeat the same shape.*rows 0, 9.*query="):
        both = dense(pd.concat([one, one], ignore_index=True), kind)
    own = np.eye(9) * (2 if kind == "border" else 1)
    assert_allclose(both, np.kron(np.ones((2, 2)), dense(one, kind)) + np.kron(1 - np.eye(2), own))


def test_repeats_are_named_in_every_model_of_the_map(lattice):
    def warned(fit):
        return "repeated-places" in codes(fit.warnings)

    cells = lattice(6)
    points = cells.set_geometry(cells.centroid)
    redrawn = cells.set_geometry(cells.translate(0.3).reverse())
    for years in ([cells, redrawn], [cells, cells[:2]], [points, points[:20]]):
        stacked = pd.concat(years, ignore_index=True)
        assert warned(gs.sar("y ~ x1", stacked))
        assert warned(gs.cpar("y ~ x1", stacked, window=0.8))
    assert not warned(gs.sar("y ~ x1", pd.concat([points, points[:6]], ignore_index=True)))
    stacked = pd.concat([cells, cells], ignore_index=True)
    assert warned(gs.sar("y ~ x1", stacked, w=Graph.build_contiguity(stacked)))
    assert not warned(gs.sar("y ~ x1", stacked, w=np.kron(np.eye(2), dense(cells, "queen"))))
    rings = shapely.buffer(shapely.Point(0, 0), np.sqrt(np.arange(6)))
    assert gs.weights(frame(*shapely.difference(rings[1:], rings[:-1]))).warnings == ()


def test_delaunay(georgia):
    expected = Graph.build_triangulation(georgia.centroid, "delaunay").sparse.toarray()
    assert_array_equal(dense(georgia, "delaunay"), expected)
    twice = dense(pd.concat([georgia, georgia[:1]], ignore_index=True), "delaunay")
    assert_array_equal(twice[-1], [1, *expected[0, 1:], 0])
    with raises("too-few-rows"):
        gs.weights(frame(*shapely.points(np.arange(5), np.arange(5))), "delaunay")


def test_delaunay_in_degrees_is_on_the_sphere():
    lon, lat = np.random.default_rng(0).uniform((150, 55), (210, 80), (60, 2)).T
    points = gpd.GeoSeries(shapely.points((lon + 180) % 360 - 180, lat), crs=4326)
    polar = Graph.build_triangulation(points.to_crs("+proj=stere +lat_0=68 +lon_0=180"), "delaunay")
    assert (dense(points, "delaunay") != polar.sparse.toarray()).sum() <= 4  # hulls differ by their centre


@pytest.mark.parametrize("crs", [None, 32616, 2263, 4326])
def test_a_reported_band_gives_the_same_weights(georgia, crs):
    data = georgia.set_crs(None, allow_override=True) if crs is None else georgia.to_crs(crs)
    for part in (data[start::5] for start in range(5)):
        first = gs.weights(part, "distance")
        band = first.description.removeprefix("neighbours within ").split(",")[0]
        assert (gs.weights(part, f"distance:{band}").sparse != first.sparse).nnz == 0
