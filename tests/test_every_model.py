"""Real inputs give every model the result of the clean input, or a clear reason."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from libpysal.graph import Graph
from numpy.testing import assert_allclose

import geospec as gs
from tests.messages import codes, having, raises, warns
from tests.models import MODELS, SMOOTHERS, WITH_WEIGHTS, assert_same, fit

FORMULA = "y ~ x1 + x2"
every_model = pytest.mark.parametrize("model", MODELS)
every_spatial_model = pytest.mark.parametrize("model", WITH_WEIGHTS)


@pytest.fixture(scope="module")
def clean(boston):
    tracts = boston[gs.distance_to(boston, -71.2, 42.42) < 11].to_crs(32619).reset_index(drop=True)
    columns = {"y": np.log(tracts["VALUE"]), "x1": tracts["ROOMS"], "x2": tracts["OLD_SHARE"].round()}
    return gpd.GeoDataFrame(columns, geometry=tracts.geometry)


@every_model
def test_column_types(clean, model):
    expected = fit(model, FORMULA, clean)
    for types in (
        {"y": str, "x1": object, "x2": str},
        {"x1": "Float64", "x2": "Int64"},
        {"x1": "double[pyarrow]", "x2": "int32[pyarrow]"},
        {"x2": "float32"},
    ):
        assert_same(fit(model, FORMULA, clean.astype(types)), expected, tolerance=1e-9)


@every_model
def test_unusable_rows_are_dropped_and_counted(clean, model):
    dirty = clean.assign(x1=clean["x1"].astype(str), z=np.exp(clean["x2"] / 100))
    dirty.loc[3, "x1"], dirty.loc[10, "y"], dirty.loc[20, "z"] = "n/a", np.nan, 0
    dirty.loc[[30, 31], "geometry"] = [None, shapely.Polygon()]
    formula = "y ~ x1 + I(100 * log(z))"
    with warns("dropped-rows", rows=5):
        result = fit(model, formula, dirty)
    assert_same(result, fit(model, FORMULA, clean.drop([3, 10, 20, 30, 31])))
    assert "2 where the geometry is null or empty" in " ".join(result.summary().split())
    assert result.to_geodataframe()["fitted"].isna().sum() == 5
    with raises("unusable-rows", rows=5):
        fit(model, formula, dirty, missing="raise")


@every_model
def test_row_order_and_index(clean, model):
    expected, order = fit(model, FORMULA, clean), np.random.default_rng(0).permutation(len(clean))
    for index in (
        order,
        [f"t{i}" for i in order],
        order % 3,
        pd.MultiIndex.from_arrays([order % 3, order // 3]),
    ):
        data = clean.iloc[order].set_axis(index)
        result = fit(model, FORMULA, data)
        assert_same(result, expected, order)
        for output in (result.resid, result.predict(), result.predict(data), result.to_geodataframe()):
            assert output.index.equals(data.index)


@every_model
def test_crs(clean, model):
    formula = "y ~ distance_to(-71.0589, 42.3601) + log(area())"
    expected = fit(model, formula, clean)
    for crs in (4326, 2249, 3857):
        assert_allclose(
            fit(model, formula, clean.to_crs(crs)).fittedvalues, expected.fittedvalues, rtol=0.002
        )


@every_model
def test_map_across_the_antimeridian(clean, model):
    degrees = clean.to_crs(4326)
    moved = degrees.transform(lambda xy: np.column_stack([(xy[:, 0] + 431.2) % 360 - 180, xy[:, 1]]))
    across = fit(model, "y ~ distance_to(179.9, 42.4) + area()", degrees.set_geometry(moved))
    assert_same(across, fit(model, "y ~ distance_to(-71.3, 42.4) + area()", degrees), tolerance=1e-5)


@every_model
def test_awkward_polygons(clean, model):
    shapes = shapely.force_3d(np.asarray(clean.geometry.array), 9)
    shapes[0] = shapely.MultiPolygon([shapes[0]])
    ring = shapely.get_coordinates(shapes[1])
    shapes[1] = shapely.Polygon([*ring, shapes[1].representative_point().coords[0], ring[0]])  # a spike
    result = fit(model, FORMULA, clean.set_geometry(gpd.GeoSeries(shapes, crs=clean.crs)))
    assert_same(result, fit(model, FORMULA, clean))
    assert having(result.warnings, "repaired-polygons", rows=1)


@every_model
def test_many_points_at_one_address(clean, model):
    points = clean.set_geometry(clean.centroid.iloc[np.maximum(np.arange(len(clean)), 24)].array)
    options = {"w": "knn:6,symmetric=true"} if "car" in model else {}
    order = np.random.default_rng(1).permutation(len(clean))
    assert_same(
        fit(model, FORMULA, points.iloc[order], **options), fit(model, FORMULA, points, **options), order
    )


@every_model
def test_scales(clean, model):
    scaled = clean.assign(y=clean["y"] * 1e6, x1=clean["x1"] * 1e-6, x2=clean["x2"] * 1e12)
    assert_allclose(
        fit(model, FORMULA, scaled).fittedvalues / 1e6, fit(model, FORMULA, clean).fittedvalues, rtol=1e-6
    )


@pytest.mark.parametrize("model", [model for model in MODELS if model != "lwr"])
def test_cubic_in_metres(clean, model):
    data = clean.assign(d=gs.distance_to(clean, -71.0589, 42.3601))
    km, metres = (fit(model, "y ~ d + I(d**2) + I(d**3)", data.assign(d=data["d"] * k)) for k in (1, 1000))
    assert_allclose(metres.fittedvalues, km.fittedvalues, rtol=1e-5)


@every_model
def test_refusals_name_the_columns(clean, model):
    stray = clean["x1"].astype(str).mask(clean.index == 4, "about 6")
    for formula, data, code in [
        (FORMULA, clean.assign(x2=3), "constant-term: x2"),
        (FORMULA, clean.assign(x2=2 * clean["x1"] + 1), "collinear: x2"),
        (FORMULA, clean.assign(y=1), "constant-response"),
        (FORMULA, clean.head(3), "too-few-rows"),
        (FORMULA, clean.assign(x1=stray), "stray-text: x1"),
        ("y ~ X1", clean, "no-column: X1"),
        ("y ~ id", clean.assign(id=[f"t{i}" for i in clean.index]), "too-many-categories: id"),
    ]:
        with raises(code):
            fit(model, formula, data)


@every_model
def test_no_data_codes(clean, model):
    coded = clean.assign(x2=clean["x2"].mask(clean.index < 2, -9999))
    with warns("no-data-code", column="x2", says="'x2' holds -9999 in 2 rows"):
        fit(model, FORMULA, coded)
    assert_same(fit(model, FORMULA, gs.read(coded, na=-9999)), fit(model, FORMULA, clean.iloc[2:]))


@every_spatial_model
def test_supplied_weights_with_dropped_rows_and_no_geometry(clean, model):
    labelled = clean.set_axis([f"t{i}" for i in clean.index])
    graph = Graph.build_contiguity(labelled.sample(frac=1, random_state=0), rook=False)
    table = pd.DataFrame(labelled.drop(columns="geometry")).assign(y=labelled["y"].mask(clean.index == 7))
    fields = {"trend": False, "varying": False} if model == "svc" else {}  # They need the geometry.
    assert_same(fit(model, FORMULA, table, w=graph), fit(model, FORMULA, clean.drop(7), **fields))


@every_spatial_model
def test_islands_and_parts(clean, model):
    far = clean.geometry.translate(50_000).where(clean.centroid.x > clean.centroid.x.median(), clean.geometry)
    far[0] = shapely.box(300_000, 4_600_000, 300_100, 4_600_100)
    result = fit(model, FORMULA, clean.set_geometry(far))
    assert all(
        np.isfinite(part.to_numpy()).all() for part in (result.params, result.bse.iloc[:3], result.impacts())
    )
    assert having(result.warnings, "islands", says="rows 0")
    assert "disconnected-parts" in codes(result.warnings)


@pytest.mark.parametrize("model", ["slx", "sdm", "sdem"])
def test_wx_collinear_with_x(clean, model):
    with raises("collinear", term="W_x1"):
        fit(model, FORMULA, clean.assign(x2=gs.weights(clean).sparse @ clean["x1"].to_numpy()))


@pytest.mark.parametrize("model", [model for model in MODELS if model not in (*SMOOTHERS, "mcar")])
def test_no_intercept_and_categories(clean, model):
    data = clean.assign(kind=np.resize(list("abc"), len(clean)))
    assert list(fit(model, "y ~ 0 + x1 + x2", data).impacts().index) == ["x1", "x2"]
    assert list(fit(model, "y ~ x1 + kind", data).impacts().index) == ["x1", "kind[T.b]", "kind[T.c]"]


@every_model
def test_the_callers_frame_and_weights_are_not_changed(clean, model):
    data, graph = clean.astype({"x1": str}), Graph.build_contiguity(clean, rook=False)
    w = graph.to_W()
    before = data.copy(deep=True), w.sparse.copy()
    result = fit(model, FORMULA, data, **({} if model in SMOOTHERS else {"w": w}))
    predicted = result.predict()
    pd.testing.assert_frame_equal(data, before[0])
    assert w.transform == "O"
    assert (w.sparse != before[1]).nnz == 0
    data["x1"] = "0"
    assert_allclose(result.predict(), predicted)
