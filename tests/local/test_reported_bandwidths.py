"""A bandwidth that a fit reports gives the same fit when it is passed back."""

import pickle

import pytest
from numpy.testing import assert_allclose

import geospec as gs
from tests.messages import warns

FORMULA = "y ~ x1"


@pytest.fixture(scope="module")
def cells(lattice):
    return lattice(8).assign(y=lambda d: d["y"] + d["x1"] * d.index / 8)


@pytest.mark.parametrize("crs", [32616, 3435, 3857, 4326, None])
def test_one_bandwidth(cells, crs):
    data = cells.to_crs(crs) if crs else cells.set_crs(None, allow_override=True)
    first = gs.cpar(FORMULA, data, bandwidth="aicc")
    in_words = first._window_text.removeprefix("a bandwidth of ")
    for reported in (pickle.loads(pickle.dumps(first.window)), [first.window], in_words):
        assert_allclose(gs.cpar(FORMULA, data, bandwidth=reported).params, first.params)
    assert gs.cpar(FORMULA, data, bandwidth=first.curve["window"], criterion="aicc").window == first.window


def test_a_bandwidth_for_each_term(cells):
    first = gs.cpar(FORMULA, cells, bandwidth={"Intercept": "6km", "x1": "3km"})
    for reported in (first.window, 1000 * first.window):
        assert_allclose(gs.cpar(FORMULA, cells, bandwidth=reported).params, first.params)


def test_a_bare_number_is_in_the_maps_unit(cells):
    fit = gs.cpar(FORMULA, cells, bandwidth=3000)
    assert fit.window == 3
    assert gs.cpar(FORMULA, cells, bandwidth=1000 * fit.window).window == 3
    with warns("short-bandwidth", says="metre.*'3km'"):
        gs.cpar(FORMULA, cells, bandwidth=float(fit.window))
