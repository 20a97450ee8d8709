"""Dense weights are factored in little memory, or refused, and their traces need no solve for each row."""

import geopandas as gpd
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import geospec as gs
from geospec.core import multipliers
from geospec.numerics import factor, information, memory, operator
from tests.messages import raises


@pytest.fixture(scope="module")
def W():
    points = gpd.GeoSeries(gpd.points_from_xy(*np.random.default_rng(0).random((2, 600))))
    return gs.weights(points, "knn:40").sparse


def pencil(W):
    return factor.Pencil([sparse.eye_array(W.shape[0]), W], symmetric=False)


def test_the_frugal_factor_is_exact(W, monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: 2e7)
    monkeypatch.setattr(factor, "splu", None)
    A, b = np.eye(600) - 0.9 * W.toarray(), np.arange(600.0)
    assert_allclose(pencil(W).logdet(1, -0.9), np.linalg.slogdet(A)[1], rtol=1e-12)
    assert_allclose(pencil(W).solve([1, -0.9], b, transpose=True), np.linalg.solve(A.T, b))


def test_a_factor_that_cannot_fit_is_refused(W, monkeypatch):
    def exhausted(*_, **__):
        raise MemoryError

    monkeypatch.setattr(factor, "splu", exhausted)
    with raises("out-of-memory"):
        pencil(W).logdet(1, -0.5)
    monkeypatch.setattr(memory, "available", lambda: 1e6)
    with raises("out-of-memory", says="24,000 links.*fewer neighbours"):
        pencil(W)


def test_traces_of_crowded_weights(W, monkeypatch):
    assert information.is_crowded([sparse.csr_array(sparse.kron(sparse.eye_array(10), np.ones((250, 250))))])
    assert not information.is_crowded([W])
    monkeypatch.setattr(operator, "is_crowded", lambda _: True)
    monkeypatch.setattr(operator, "exact_information", None)
    monkeypatch.setattr(information, "PRECISION", 1e-3)
    G = np.linalg.solve(np.eye(600) - 0.5 * W.toarray(), W.toarray())
    assert operator.Operator(W, False).information(0.5) == pytest.approx(np.sum(G * (G + G.T)), rel=4e-3)


def test_probed_direct_effects_of_higher_orders(lattice, monkeypatch):
    data = lattice(12)
    data["y"] = gs.weights(data).operator.solve(0.6, data["y"].to_numpy())
    exact = gs.sdm("y ~ x1", data, order=3).impacts()
    monkeypatch.setattr(multipliers, "PROBED_FROM", 0)
    probed = gs.sdm("y ~ x1", data, order=3).impacts()
    assert not probed.equals(exact)
    assert_allclose(probed, exact, atol=1e-3)
