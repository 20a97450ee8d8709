"""Windows chosen by blocks of the map."""

import copy
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import geospec as gs
from geospec.numerics.blocks import cut, deal
from tests.local import dense

FORMULA = "y ~ x1 + x2"
DATA = dense.points(200)


@pytest.mark.parametrize("kernel", ["tricube", "gaussian"])
def test_the_block_errors_and_the_choice_match_a_dense_version(kernel):
    shares, X, y = [0.15, 0.25, 0.4, 0.7, np.inf], dense.design(DATA), DATA["y"].to_numpy()
    points = DATA.get_coordinates().to_numpy()
    block, squares = cut(points, 25), np.empty((5, len(y)))
    fold = deal(points, block, 5)[block]
    for out in (fold == one for one in range(5)):
        d = dense.distances(DATA[~out], DATA[out])
        for row, share in enumerate(shares):
            W = dense.weights(d, share, kernel) if share <= 1 else np.ones_like(d)
            squares[row, out] = (y[out] - np.vecdot(X[out], dense.maps(X[~out], W) @ y[~out])) ** 2
    result = gs.cpar(FORMULA, DATA, shares, criterion="block", kernel=kernel)
    assert_allclose(result.curve["block"], squares.mean(axis=1))
    losses = np.array([np.bincount(block, row - squares[squares.sum(axis=1).argmin()]) for row in squares])
    assert result.window == np.array(shares)[losses.mean(axis=1) <= losses.std(axis=1, ddof=1) / 5].max()


@pytest.mark.parametrize("unit", ["window", "neighbors", "bandwidth"])
def test_blocks_reach_the_global_fit_only_where_nothing_varies(unit):
    flat = dense.points(200, variation=0)
    result, ols = gs.cpar(FORMULA, flat, **{unit: "block"}), gs.ols(FORMULA, flat)
    assert result.window == np.inf
    assert_allclose(result.params.iloc[7], ols.params)
    assert_allclose(result.bse.iloc[7], ols.bse)
    assert "the global fit" in result.summary()
    assert "global" in [label.get_text() for label in result.plot_curve().get_xticklabels()]
    varied = gs.cpar(FORMULA, DATA, **{unit: "block"})
    assert varied.cv < 0.6 * gs.ols(FORMULA, DATA).sigma2
    assert gs.cpar(FORMULA, flat, **{unit: result.window}).window == np.inf


def test_the_choice_does_not_depend_on_the_order_of_the_rows():
    one, other = (gs.semiparametric(FORMULA, data, "block").curve for data in (DATA, DATA.iloc[::-1]))
    assert_allclose(one["block"], other["block"])


def test_a_category_found_in_one_block_does_not_stop_the_search():
    data = DATA.assign(corner=(DATA["u"] + DATA["v"] < 0.2) * 1.0)
    assert np.isfinite(gs.cpar("y ~ corner + x1", data, "block").curve["block"]).all()


def test_a_comparison_says_which_windows_its_folds_used():
    assert "criterion block" in gs.compare(FORMULA, DATA, models=["ols", "cpar"]).summary()
    assert "criterion gcv" in gs.compare(FORMULA, DATA, models=["ols", "cpar"], window="gcv").summary()
    fit, rows = gs.cpar(FORMULA, DATA), DATA["u"] < 0.2
    for twin in (copy.deepcopy(fit), pickle.loads(pickle.dumps(fit))):
        assert twin.predictor.held_out(rows)[1]["criterion"] == "block"
