import multiprocessing
import pickle
from concurrent.futures import ThreadPoolExecutor

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose

import geospec as gs
from tests.local import dense
from tests.messages import raises, warns

FORMULA = "y ~ x1 + x2"
DATA = dense.points(200)


def stacked(addresses):
    """The data with many rows at each of a few addresses."""
    return DATA.set_geometry(DATA.geometry.array[np.arange(200) % addresses])


@pytest.mark.parametrize("kernel", ["tricube", "uniform", "gaussian"])
def test_a_dummy_that_is_constant_in_some_windows(kernel):
    data = DATA.assign(east=(DATA["u"] > 0.6).astype(float))
    X, W = dense.design(data, ["x1", "east"]), dense.weights(dense.distances(data), 0.1, kernel)
    with warns("unidentified-windows"):
        fit = gs.cpar("y ~ x1 + east", data, window=0.1, kernel=kernel)
    assert_allclose(fit.fittedvalues, dense.hat(X, W) @ data["y"], atol=1e-6)
    no_east, no_west = (W @ side < 1e-16 for side in (X[:, 2], 1 - X[:, 2]))
    both = np.minimum(W @ X[:, 2], W @ (1 - X[:, 2])) > 1e-6
    assert fit.params["east"][no_east | no_west].isna().all()
    assert fit.params["Intercept"][no_west].isna().all()
    assert fit.params["Intercept"][no_east].notna().all()
    assert_allclose(fit.params[both], (dense.maps(X, W) @ data["y"].to_numpy())[both], atol=1e-6)
    assert fit.params["x1"].notna().all()
    assert fit.bse.isna().equals(fit.params.isna())
    assert np.isfinite(gs.cpar("y ~ x1 + east", data, kernel=kernel).curve[["gcv", "cv"]]).all(axis=None)


def test_multiscale_on_islands_with_a_column_that_is_zero_on_one():
    data = DATA.set_geometry(
        [shapely.Point(p.x + 1e5 * (i % 2), p.y) for i, p in enumerate(DATA.geometry)], crs=DATA.crs
    )
    data["x2"] *= np.arange(200) % 2
    both = gs.cpar(FORMULA, data, neighbors=40, multiscale=True)
    for half, formula in ((slice(0, None, 2), "y ~ x1"), (slice(1, None, 2), FORMULA)):
        alone = gs.cpar(formula, data.iloc[half], neighbors=40, multiscale=True)
        assert_allclose(both.params.iloc[half].dropna(axis=1), alone.params, atol=1e-6)
        assert_allclose(
            both.bse.iloc[half].dropna(axis=1) / both.sigma2**0.5, alone.bse / alone.sigma2**0.5, rtol=1e-4
        )


def test_a_search_keeps_to_windows_that_identify_beta():
    island = np.arange(200) % 4 == 0
    data = DATA.set_geometry(shapely.points(DATA.get_coordinates() + 3e4 * island[:, None]), crs=DATA.crs)
    data = data.assign(island=island * 1.0, y=data["y"] + 3 * np.sin(9 * data["v"]))
    fit = gs.semiparametric("y ~ x2 + island", data)
    assert fit.window >= 0.25
    assert fit.beta.notna().all(axis=None)
    assert fit.beta_by_window([0.1, 0.9])["x2"].isna().tolist() == [True, False]


def test_a_category_of_one_row_does_not_stop_the_search():
    data = DATA.assign(alone=np.arange(200) == 3)
    fit = gs.cpar("y ~ x1 + x2 + alone", data)
    assert fit.predict("loo").isna().tolist() == data["alone"].tolist()
    assert fit.window < 0.5
    assert np.isfinite(fit.predict_held_out(np.arange(200) < 30)).all()


def test_nearly_empty_windows():
    fit = gs.cpar(FORMULA, DATA, bandwidth=700)
    W = dense.KERNELS["tricube"](dense.distances(DATA) / 700)
    assert_allclose(fit.fittedvalues, dense.hat(dense.design(DATA), W) @ DATA["y"], atol=1e-4)
    assert fit.params[(W > 0).sum(axis=1) < 3].isna().all(axis=None)
    assert fit.predict("loo").notna().all()
    assert gs.cpar(FORMULA, DATA, bandwidth=[700, 5000]).curve["cv"][0] == pytest.approx(fit.cv, rel=1e-3)
    with warns("exact-fit"):
        assert "Warning" in gs.cpar(FORMULA, DATA, bandwidth=1).summary()


@pytest.mark.parametrize("kernel", ["tricube", "uniform", "gaussian"])
def test_an_address_that_fills_the_window_is_fitted_alone(kernel):
    data = stacked(5)
    fit = gs.cpar(FORMULA, data, neighbors=20, kernel=kernel)
    assert_allclose(fit.params.iloc[0], gs.ols(FORMULA, data.iloc[::5]).params)
    beside = data.iloc[:1].set_geometry(data.geometry.iloc[:1].translate(1, 1))
    assert_allclose(fit.predict(beside), fit.fittedvalues.iloc[:1], atol=1e-6)


@pytest.mark.parametrize("kernel", ["tricube", "uniform"])
@pytest.mark.parametrize("layout", ["stacked", "lattice"])
def test_ties_row_order_and_labels_do_not_matter(layout, kernel, lattice):
    data = stacked(23) if layout == "stacked" else lattice(12)
    data = data.assign(y=data["y"] + data.centroid.x / 2000 * data["x1"])
    order = np.random.default_rng(0).permutation(len(data))
    shuffled = data.iloc[order].set_axis(pd.Index(["same"] * len(data)))
    first, second = (gs.cpar(FORMULA, frame, kernel=kernel) for frame in (data, shuffled))
    assert_allclose(first._columns().iloc[order], second._columns(), rtol=1e-7)
    assert_allclose(first.variation_test(draws=19), second.variation_test(draws=19))
    assert second.params.index.equals(shuffled.index)
    assert "same" in second.bands(shuffled).index
    assert "Window" in second.summary()


def test_units_rotation_and_the_date_line_do_not_matter():
    fit = gs.cpar(FORMULA, DATA)
    rescaled = DATA.assign(x1=1e12 * (DATA["x1"] + 1e3), x2=1e-6 * DATA["x2"], y=DATA["y"] + 1e6)
    moved = gs.cpar(FORMULA, rescaled.set_geometry(DATA.rotate(33, origin=(455_000, 4_605_000))))
    assert_allclose(moved.tvalues.iloc[:, 1:], fit.tvalues.iloc[:, 1:], atol=1e-6)
    fits = [
        gs.lwr(
            "y ~ 1",
            DATA.set_geometry(gpd.points_from_xy((DATA.u + west + 180) % 360 - 180, DATA.v, crs=4326)),
        )
        for west in (10, 179.5)
    ]
    assert_allclose(fits[0].params, fits[1].params, atol=1e-8)


def test_a_cubic_in_metres():
    data = DATA.assign(m=DATA.geometry.x)
    raw, tame = (gs.cpar(f"y ~ {x} + I({x}**2) + I({x}**3)", data, window=0.2) for x in ("m", "u"))
    assert_allclose(raw.fittedvalues, tame.fittedvalues, atol=1e-4)
    assert raw.params.notna().all(axis=None)
    assert_allclose(raw.tvalues.iloc[:, 3], tame.tvalues.iloc[:, 3], atol=1e-3)


def test_a_tight_cluster_far_from_the_rest():
    xy = DATA.get_coordinates().to_numpy().copy()
    xy[:100] = xy[0] + (xy[:100] - xy[0]) * 1e-6 + 3e4
    data = DATA.set_geometry(shapely.points(xy), crs=DATA.crs)
    d, X = dense.distances(data), dense.design(data)
    for row in gs.cpar(FORMULA, data, window=[0.05, 0.3, 0.9]).curve.itertuples():
        expected = dense.criteria(dense.hat(X, dense.weights(d, row.window)), data["y"].to_numpy())
        assert row.gcv == pytest.approx(expected["gcv"], rel=1e-5)


def test_new_rows_that_are_missing_far_away_or_unlike_their_window():
    data = DATA.assign(east=(DATA["u"] > 0.6).astype(float))
    new = data[(data["u"] - 0.2).abs().add((data["v"] - 0.5).abs()) < 0.25].iloc[:5].copy()
    new.iloc[1, new.columns.get_loc("x1")], new.iloc[2, new.columns.get_loc("east")] = np.nan, 1
    new.geometry = [*new.geometry.iloc[:3], shapely.Point(500_000, 4_600_000), None]
    fit = gs.cpar("y ~ x1 + east", data, bandwidth="2km")
    with warns("window-widened", rows=2):
        bands = fit.bands(new)
    assert (
        bands["fitted"].notna().tolist() == bands["se"].notna().tolist() == [True, False, True, True, False]
    )
    assert bands["extrapolated"].tolist() == [False, False, True, True, False]
    assert fit.predict(new.iloc[[1, 4]]).isna().all()


@pytest.mark.parametrize(
    ("function", "options", "code"),
    [
        ("cpar", {"window": 30}, "bad-value: window"),
        ("cpar", {"window": 0}, "bad-value: window"),
        ("cpar", {"window": True}, "bad-value: window"),
        ("cpar", {"window": [0.1, np.nan]}, "bad-value: window"),
        ("cpar", {"window": []}, "bad-value: window"),
        ("cpar", {"window": "GCV"}, "bad-value: window"),
        ("cpar", {"window": {"X1": 0.2}}, "no-term: window"),
        ("cpar", {"window": 0.2, "neighbors": 30}, "conflicting-options"),
        ("cpar", {"neighbors": 201}, "bad-value: neighbors"),
        ("cpar", {"bandwidth": -1}, "bad-value: bandwidth"),
        ("cpar", {"bandwidth": "2 parsecs"}, "bad-value: unit"),
        ("cpar", {"bandwidth": "2km", "by": "u"}, "bad-value: bandwidth"),
        ("cpar", {"bandwidth": [1, 2]}, "windows-too-narrow"),
        ("cpar", {"kernel": "tricubic"}, "bad-value: kernel"),
        ("cpar", {"criterion": "bic"}, "bad-value: criterion"),
        ("cpar", {"by": "nothing"}, "no-column: nothing"),
        ("cpar", {"by": 3}, "wrong-type: by"),
        ("cpar", {"by": "label"}, "not-numeric: label"),
        ("cpar", {"by": ["u", "I(2 * u)"]}, "collinear: I(2 * u)"),
        ("cpar", {"by": "u", "distance": "geographic"}, "option-not-applicable: distance"),
        ("cpar", {"by": "u", "circular": "v"}, "no-column: circular"),
        ("cpar", {"by": "u", "circular": {"u": 0}}, "bad-value: circular"),
        ("cpar", {"circular": "u"}, "option-needed: by"),
        ("cpar", {"exact": "yes"}, "bad-value: exact"),
        ("lwr", {"degree": 3}, "bad-value: degree"),
        ("lwr", {"by": "u"}, "option-not-applicable: by"),
        ("lwr", {"window": {"x1": 0.2}}, "option-not-applicable: window"),
        ("semiparametric", {"varying": "x3"}, "no-term: varying"),
        ("semiparametric", {"by": "x1"}, "not-identified"),
        ("semiparametric", {"cov": "HC3"}, "bad-value: cov"),
    ],
)
def test_bad_options_are_named(function, options, code):
    with raises(code):
        getattr(gs, function)(FORMULA, DATA.assign(label=["a", "b"] * 100), **options)


def test_too_many_local_coefficients_are_refused():
    data = dense.points(1000).assign(block=np.arange(1000) // 4)
    with raises("too-many-terms", terms=251, says="251 local.*gs.semiparametric"):
        gs.cpar("y ~ x1 + C(block)", data)


def test_data_with_nowhere_to_smooth():
    with raises("one-place"):
        gs.cpar(FORMULA, stacked(1))
    with raises("no-geometry"):
        gs.cpar(FORMULA, pd.DataFrame(DATA.drop(columns="geometry")))


def gcv_of_many_chunks(_=None):
    return gs.cpar(FORMULA, dense.points(2000)).gcv


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork here")
def test_threads_and_forks_give_the_same_numbers():
    expected, context = gcv_of_many_chunks(), multiprocessing.get_context("fork")
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(gcv_of_many_chunks, range(2))) == [expected] * 2
    queue = context.Queue()
    child = context.Process(target=lambda: queue.put(gcv_of_many_chunks()), daemon=True)
    child.start()
    assert queue.get(timeout=120) == expected
    child.join()


def test_a_result_can_be_sent_to_a_worker():
    fit = gs.cpar(FORMULA, DATA)
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict(DATA), fit.fittedvalues)
