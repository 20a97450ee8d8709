"""The factors of large matrices, and the search over several lambdas, against dense arithmetic."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, spatial

import geospec as gs
from geospec.models.linear import information
from geospec.numerics import factor, joint, parallel
from geospec.numerics.factor import Pencil, minimum_degree_order
from geospec.numerics.maxima import find_joint_maximum
from geospec.numerics.multifrontal import analysis, elimination
from geospec.numerics.operator import Operator
from tests.messages import raises


def triangles(n):
    starts, neighbours = spatial.Delaunay(np.random.default_rng(0).random((n, 2))).vertex_neighbor_vertices
    return sparse.csr_array((np.ones(len(neighbours)), neighbours, starts), (n, n))


def scattered(n, density):
    return sparse.random_array((n, n), density=density, random_state=np.random.default_rng(n), format="csr")


PATTERNS = {
    "map": lambda: triangles(400),
    "two steps": lambda: triangles(300) @ triangles(300),
    "parts and islands": lambda: sparse.block_diag([triangles(60), sparse.csr_array((9, 9)), triangles(40)]),
    "groups": lambda: sparse.kron(sparse.eye_array(5), np.ones((20, 20))),
    "chain": lambda: sparse.eye_array(100, k=1),
    "star": lambda: sparse.csr_array((np.ones(80), (np.zeros(80, int), np.arange(80))), (80, 80)),
    "no links": lambda: sparse.csr_array((5, 5)),
    "one row": lambda: sparse.csr_array((1, 1)),
    "thin network": lambda: scattered(300, 0.004),
    "network with one wide front": lambda: scattered(450, 0.03),
}


@pytest.fixture
def fronts(monkeypatch):
    monkeypatch.setattr(factor, "FRONTS_FROM", 0)


@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize("name", PATTERNS)
def test_determinants_and_solves_are_the_dense_ones(fronts, name, symmetric):
    rng, W = np.random.default_rng(0), sparse.csr_array(PATTERNS[name]())
    W.data = rng.uniform(-1, 1, W.nnz)
    W = W + W.T if symmetric else W
    W, n = W / max(abs(W).sum(axis=1).max(), 1), W.shape[0]
    pencil, right = Pencil([sparse.eye_array(n), W], symmetric=symmetric), rng.normal(size=(n, 6))
    assert isinstance(pencil.factors, factor.Multifrontal)
    A, B = (np.eye(n) - rho * W.toarray() for rho in (0.9, -0.4))
    found = pencil.logdets([(1, -0.9), (1, 0.4)])
    assert_allclose(found, np.linalg.slogdet([A, B])[1], atol=1e-12)
    assert found[0] == pencil.logdet(1, -0.9)
    assert_allclose(A @ pencil.solve((1, -0.9), right), right, atol=1e-12)
    assert_allclose(B.T @ pencil.solve((1, 0.4), right[:, 0], transpose=True), right[:, 0], atol=1e-12)


@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize("name", PATTERNS)
def test_wide_solves_and_selected_inverses_are_the_dense_ones(name, symmetric):
    rng, W = np.random.default_rng(0), sparse.csr_array(PATTERNS[name]())
    W.data = rng.uniform(-1, 1, W.nnz)
    A = sparse.eye_array(W.shape[0]) - 0.9 * W / max(abs(W).sum(axis=1).max(), 1)
    A = sparse.csc_array(A.T @ A if symmetric else A).sorted_indices()
    found = elimination.Factor(analysis.analyse(A, symmetric), A.data, 1 if symmetric else 2)
    inverse, right = np.linalg.inv(A.toarray()), rng.normal(size=(A.shape[0], 21))
    assert_allclose(found.solve(right), inverse @ right, atol=1e-10)
    assert_allclose(found.solve(right, transpose=True), inverse.T @ right, atol=1e-10)
    if symmetric:
        assert_allclose(found.selected_inverse(), inverse[A.tocoo().coords], atol=1e-10)


def test_negative_pivots_and_the_number_of_cores(fronts, monkeypatch):
    W = triangles(300)
    pencil, cases = Pencil([sparse.eye_array(300), W], symmetric=True), [(1, -0.1), (1, -0.21), (1, np.nan)]
    expected = [np.linalg.slogdet(np.eye(300) + case[1] * W.toarray())[1] for case in cases[:2]]
    found = pencil.logdets(cases, positive=False)
    assert_allclose(found, [*expected, -np.inf])
    assert_allclose(pencil.logdets(cases), [expected[0], -np.inf, -np.inf])
    for count in (1, 3):
        monkeypatch.setattr(parallel, "thread_count", lambda count=count: count)
        assert_array_equal(pencil.logdets(cases, positive=False), found)


def test_the_order_leaves_as_little_fill_as_superlus():
    A = sparse.csc_array(sparse.eye_array(600) - triangles(600) / 20)
    ours, theirs = (
        np.count_nonzero(np.linalg.cholesky(A[order][:, order].toarray()))
        for order in (analysis.analyse(A, False).order, minimum_degree_order(A))
    )
    assert ours < 1.3 * theirs  # joining fronts adds some


def test_a_network_whose_factor_cannot_fit_is_refused(fronts, monkeypatch):
    monkeypatch.setattr(factor.memory, "available", lambda: 1e6)
    with raises("out-of-memory"):
        Pencil([sparse.eye_array(450), scattered(450, 0.03)], symmetric=False)


def test_a_hub_is_left_to_the_other_factors(fronts):
    star = sparse.csr_array((np.ones(900), (np.zeros(900, int), np.arange(900))), (900, 900))
    assert isinstance(Pencil([sparse.eye_array(900), star], symmetric=False).factors, factor.SuperLU)


@pytest.fixture(scope="module")
def orders():
    first = triangles(450)
    second = sparse.csr_array(((first @ first).toarray() > 0) * (1 - first.toarray() - np.eye(450)))
    return [Operator(first, True), Operator(second, False)]


@pytest.mark.parametrize("lambdas", [(0.4, 0.2), (0.95, -0.4)])
def test_the_joint_peak_and_its_traces(orders, lambdas, monkeypatch):
    monkeypatch.setattr(joint, "_MOST_DRIFT", 1e-3)  # on so small a map the series starts further off
    matrices, n = [each.W.toarray() for each in orders], 450

    def filter_at(place):
        return np.eye(n) - np.tensordot(place, matrices, 1)

    truth = np.array(lambdas) / [each.radius for each in orders]
    u = np.linalg.solve(filter_at(truth), np.random.default_rng(1).normal(size=n))
    lags = np.array([M @ u for M in matrices])

    def kernel(*place):
        return -n / 2 * np.log(((u - np.transpose(place) @ lags) ** 2).sum(axis=-1))

    (peak,) = find_joint_maximum(kernel, orders)
    A = filter_at(peak.place)
    G, e = [np.linalg.solve(A, M) for M in matrices], A @ u
    assert peak.converged
    assert_allclose(n * lags @ e / (e @ e), [each.trace() for each in G], rtol=1e-6)
    assert peak.height == pytest.approx(kernel(*peak.place) + np.linalg.slogdet(A)[1], abs=1e-9)
    if sum(np.abs(lambdas)) < 1:
        assert_allclose(peak.traces[0], [each.trace() for each in G], rtol=1e-6)
        assert_allclose(peak.traces[1], [[np.vdot(a, b.T) for a in G] for b in G], rtol=1e-3)
    else:
        assert peak.traces is None


@pytest.mark.parametrize("rho", [0.5, 0.9999])
def test_iterative_solves_give_way_to_a_factor(orders, rho, monkeypatch):
    monkeypatch.setattr(joint, "EXACT_UP_TO", 0)
    C, right = orders[0].filter(rho), np.random.default_rng(0).normal(size=(450, 2))
    solve = joint.joint_solve(C)
    assert_allclose(C @ solve(right, False), right, atol=1e-6)
    assert_allclose(C.T @ solve(right[:, 0], True), right[:, 0], atol=1e-6)


def test_the_shortcuts_of_two_orders_on_a_large_map_keep_the_standard_errors(lattice, monkeypatch):
    data = lattice(24)
    exact = gs.sem("y ~ x1", data, order=2).bse
    for module in (joint, information):
        monkeypatch.setattr(module, "EXACT_UP_TO", 0)
    monkeypatch.setattr(joint, "_MOST_DRIFT", 1e-3)
    monkeypatch.setattr(information, "plain_traces", None)
    monkeypatch.setattr(information, "exact_information", None)
    monkeypatch.setattr("geospec.numerics.information.PRECISION", 2e-3)
    assert_allclose(gs.sem("y ~ x1", data, order=2).bse, exact, rtol=3e-3)
