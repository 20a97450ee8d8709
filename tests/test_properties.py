"""Seeded properties: results ignore how the map is turned or measured, and bad input raises one error."""

from collections import Counter

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

import geospec as gs
from tests.models import MODELS, SMOOTHERS, assert_same, fit


def seeded(examples):
    return settings(
        max_examples=examples,
        derandomize=True,
        deadline=None,
        database=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )


def random_map(seed, n=40):
    rng = np.random.default_rng(seed)
    sites = shapely.multipoints(rng.uniform(0, 10_000, (n, 2)))
    cells = shapely.intersection(
        shapely.get_parts(shapely.voronoi_polygons(sites)), shapely.box(0, 0, 1e4, 1e4)
    )
    x1, x2, noise = rng.normal(size=(3, n))
    y = x1 - x2 + noise + shapely.get_x(shapely.centroid(cells)) / 5000
    data = gpd.GeoDataFrame({"y": y, "x1": x1, "x2": x2}, geometry=cells, crs=32616)
    return data.set_geometry(data.translate(500_000, 4_600_000))


@pytest.mark.parametrize("model", MODELS)
@seeded(4)
@given(
    seed=st.integers(0, 999),
    angle=st.floats(1, 359),
    shift=st.floats(-1e5, 1e5),
    w=st.sampled_from(["queen", "rook", "knn:4,symmetric=true", "distance:3km"]),
)
def test_order_units_translation_and_rotation(model, seed, angle, shift, w):
    data, order = random_map(seed), np.random.default_rng(seed).permutation(40)
    moved = data.rotate(angle, origin=(500_000, 4_600_000)).translate(shift, -shift)
    moved = data.set_geometry(moved).to_crs("+proj=utm +zone=16 +datum=WGS84 +units=ft").iloc[order]
    options = {} if model in SMOOTHERS else {"w": w}
    formula = "y ~ x1 + area()"
    turned, expected = fit(model, formula, moved, **options), fit(model, formula, data, **options)
    assert_same(
        turned, expected, order, 1e-5, terms=["Intercept", "x1", "area()"] if model in SMOOTHERS else None
    )


CELLS = st.sampled_from(
    [
        0,
        1,
        -1.5,
        1e300,
        1e-300,
        np.nan,
        np.inf,
        None,
        pd.NA,
        True,
        "",
        "n/a",
        "a",
        "1,5",
        "2",
        b"x",
        (1, 2),
        [1],
        pd.Timestamp(0),
        1j,
    ]
)
SHAPES = st.sampled_from(
    [
        None,
        shapely.Point(),
        shapely.Point(5e5, 4.6e6),
        shapely.Point(np.inf, 0),
        shapely.LineString([(5e5, 4.6e6), (5.1e5, 4.61e6)]),
        shapely.Polygon([(0, 0), (1, 1), (1, 0), (0, 1)]),
        shapely.Polygon([(0, 0), (1, 1), (2, 2)]),
        shapely.GeometryCollection([shapely.Point(0, 0), shapely.box(0, 0, 1e7, 1e7)]),
    ]
)
WORDS = [
    "y",
    "x1",
    "x2",
    "x3",
    "`x1`",
    "1",
    "0",
    "2.5",
    "'a'",
    ".",
    "geometry",
    "area()",
    "distance_to(-87, 41.6)",
]
CALLS = [
    "log",
    "sqrt",
    "I",
    "C",
    "spline",
    "fourier",
    "poly",
    "scale",
    "bs",
    "np.exp",
    "area",
    "angle_to",
    "sum",
    "Q",
    "f",
    "",
]
TERMS = st.recursive(
    st.sampled_from(WORDS),
    lambda inner: (
        st.builds("{}({})".format, st.sampled_from(CALLS), inner)
        | st.builds(
            "{}{}{}".format,
            inner,
            st.sampled_from(["+", "-", "*", ":", "/", "**", "^", "|", ",", ">", "~", " ", "(", "`"]),
            inner,
        )
    ),
    max_leaves=4,
)
BASE = random_map(0, 24)


@st.composite
def bad_frames(draw):
    data = BASE.iloc[: draw(st.sampled_from([24, 24, 24, 6, 4, 1, 0]))].copy()
    rows = st.sampled_from([slice(0, 1), slice(0, None, 2), slice(1, None), slice(None)])
    for name in draw(st.lists(st.sampled_from(["y", "x1", "x2", "geometry"]), max_size=2)):
        cells, bad = np.array(list(data[name]), dtype=object), draw(SHAPES if name == "geometry" else CELLS)
        for row in range(len(data))[draw(rows)]:
            cells[row] = bad
        data[name] = (
            gpd.GeoSeries(cells, crs=BASE.crs)
            if name == "geometry"
            else pd.Series(cells, dtype=object).infer_objects()
        )
    changes = [
        lambda data: data,
        lambda data: data.set_crs(None, allow_override=True),
        lambda data: data.set_crs(4326, allow_override=True),
        lambda data: pd.DataFrame(data.drop(columns="geometry")),
        lambda data: data.rename(columns={"x2": "x1"}),
        lambda data: data.rename(columns={"x2": 7}),
        lambda data: data.set_axis([None] * len(data)),
    ]
    return draw(st.sampled_from(changes))(data)


def fitted_or_refused(model, formula, data):
    """A sound fit, or None after a GeospecError. Any other error fails the test."""
    try:
        result = fit(model, formula, data)
    except gs.GeospecError:
        return None
    assert np.isfinite(result.fittedvalues).all()
    assert formula in result.summary()
    return result


def complete_rows(data):
    """The number of complete rows, if the frame is BASE with at most a few gaps, and otherwise None."""
    if list(data.columns) != list(BASE.columns) or len(data) != len(BASE) or data.crs != BASE.crs:
        return None
    gaps = data.isna().to_numpy().any(axis=1)
    same = data[~gaps].astype(str).to_numpy().tolist() == BASE[~gaps].astype(str).to_numpy().tolist()
    return int((~gaps).sum()) if same and gaps.sum() <= 1 else None


def test_bad_frames_are_refused_and_good_ones_fitted():
    outcomes = Counter()

    @seeded(400)
    @given(
        model=st.sampled_from(MODELS),
        data=bad_frames(),
        formula=st.sampled_from(["y ~ x1 + x2", "log(y) ~ C(x1)", "y ~ x1 + area()"]),
    )
    def attempt(model, data, formula):
        result = fitted_or_refused(model, formula, data)
        outcomes["refused" if result is None else "fitted"] += 1
        if len(data) < 2 or data["y"].isna().all():
            assert result is None
        elif formula == "y ~ x1 + x2" and (rows := complete_rows(data)):
            outcomes["must fit"] += 1
            assert result is not None
            assert result.nobs == rows

    attempt()
    assert min(outcomes["fitted"], outcomes["refused"]) >= 25, outcomes
    assert outcomes["must fit"] >= 3, outcomes


SOUND_TERMS = {
    "x1": BASE["x1"],
    "`x2`": BASE["x2"],
    "np.exp(x1)": np.exp(BASE["x1"]),
    "I(x2**2)": BASE["x2"] ** 2,
    "x1:x2": BASE["x1"] * BASE["x2"],
}


def test_bad_formulas_are_refused_and_good_ones_fitted():
    outcomes = Counter()
    sound = st.lists(st.sampled_from(list(SOUND_TERMS)), min_size=1, max_size=2, unique=True).map(" + ".join)

    @seeded(500)
    @given(
        model=st.sampled_from(MODELS),
        formula=st.builds("{} ~ {}".format, st.just("y") | TERMS, TERMS | sound) | st.text(max_size=8),
    )
    def attempt(model, formula):
        result = fitted_or_refused(model, formula, BASE)
        outcomes["refused" if result is None else "fitted"] += 1
        response, _, terms = formula.partition(" ~ ")
        if "~" not in formula or response == "x3" or terms == "x3":
            assert result is None
        elif response == "y" and set(terms.split(" + ")) <= set(SOUND_TERMS):
            outcomes["must fit"] += 1
            X = np.column_stack([np.ones(len(BASE)), *(SOUND_TERMS[term] for term in terms.split(" + "))])
            expected = X @ np.linalg.lstsq(X, BASE["y"])[0]
            assert result is not None
            np.testing.assert_allclose(gs.ols(formula, BASE).fittedvalues, expected, atol=1e-10)

    attempt()
    assert min(outcomes["fitted"], outcomes["refused"]) >= 25, outcomes
    assert outcomes["must fit"] >= 10, outcomes
