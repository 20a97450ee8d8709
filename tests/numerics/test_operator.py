"""Every route through the operator against dense linear algebra."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial import Delaunay, KDTree

from geospec.numerics import factor, information
from geospec.numerics import operator as module
from geospec.numerics.factor import Pencil
from geospec.numerics.maximize import maximize
from geospec.numerics.operator import Operator


def triangulation(n):
    starts, neighbours = Delaunay(np.random.default_rng(1).random((n, 2))).vertex_neighbor_vertices
    return sparse.csr_array((np.ones(len(neighbours)), neighbours, starts))


def nearest(n, k=4):
    points = np.random.default_rng(2).random((n, 2))
    distances, neighbours = (found[:, 1:].ravel() for found in KDTree(points).query(points, k + 1))
    return sparse.csr_array((1 / distances, neighbours, np.arange(n + 1) * k), (n, n))


def rook(rows, columns):
    paths = [sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(n, n)) for n in (rows, columns)]
    return sparse.csr_array(sparse.kronsum(*paths))


def star(n):
    spokes = sparse.coo_array((np.ones(n - 1), (np.zeros(n - 1, int), np.arange(1, n))), (n, n))
    return spokes + spokes.T


def weighted(n):
    upper = sparse.triu(triangulation(n))
    upper.data = np.random.default_rng(3).lognormal(0, 2, upper.nnz)
    return upper + upper.T


MAPS = {
    "contiguity": lambda n: (triangulation(n), True),
    "binary": lambda n: (triangulation(n), False),
    "standardized elsewhere": lambda n: (Operator(triangulation(n), True).W, True),
    "islands and parts": lambda n: (
        sparse.block_diag([triangulation(n - 9), rook(1, 2), rook(2, 2), sparse.csr_array((3, 3))]),
        True,
    ),
    "bipartite": lambda n: (rook(10, n // 10), True),
    "binary lattice": lambda n: (rook(10, n // 10), False),
    "unequal weights": lambda n: (weighted(n), True),
    "hub": lambda n: (triangulation(n).maximum(star(n)), True),
    "own weight": lambda n: (triangulation(n) + sparse.eye_array(n) / 4, True),
    "nearest": lambda n: (nearest(n) != 0, True),
    "nearest, inverse distance": lambda n: (nearest(n), False),
    "nearest with a sink": lambda n: (sparse.diags_array(np.arange(n) % 3 * 1.0) @ nearest(n), True),
}


@cache
def built(kind, n):
    operator = Operator(*MAPS[kind](n))
    return operator, operator.W.toarray()


@pytest.fixture(params=[(kind, n) for kind in MAPS for n in (60, 420)], ids=str)
def case(request):
    return built(*request.param)


def test_bounds_are_the_extreme_real_eigenvalues(case):
    operator, W = case
    values = np.linalg.eigvals(W)
    real = values.real[abs(values.imag) < 1e-9]
    assert operator.dense == (operator.n == 60)
    assert operator.bounds == pytest.approx((1 / real.min(), 1 / real.max()), rel=1e-8)
    assert not operator.admits(operator.bounds[0] * 1.001)
    assert operator.admits(operator.bounds[0] * 0.999)


@pytest.mark.parametrize("share", [-0.97, -0.3, 1e-7, 0.01, 0.6, 0.99, 0.9995])
def test_determinants_solves_and_traces(case, share):
    operator, W = case
    rho = abs(share) * operator.bounds[share > 0]
    inverse = np.linalg.inv(np.eye(len(W)) - rho * W)
    G, exact = W @ inverse, -np.linalg.slogdet(inverse)[1]
    assert operator.logdet(rho) == pytest.approx(exact, abs=1e-9)
    assert operator.logdets(np.array([rho])) == pytest.approx([exact], abs=1e-8)
    assert operator.solve(rho, W[:, :3]) == pytest.approx(inverse @ W[:, :3], rel=1e-7, abs=1e-9)
    assert operator.solve(rho, W[5], True) == pytest.approx(W[5] @ inverse, rel=1e-7, abs=1e-9)
    square = (G * G.T).sum()
    assert operator.traces(rho) == pytest.approx((G.trace(), square), rel=1e-6, abs=1e-8 * np.sqrt(square))
    assert operator.information(rho) == pytest.approx(square + (G * G).sum(), rel=1e-5)


@pytest.mark.parametrize("inverse_from", [0, np.inf])
def test_diagonals_of_the_inverse(case, inverse_from, monkeypatch):
    monkeypatch.setattr(factor, "INVERSE_FROM", inverse_from)
    operator, W = case
    rho = 0.7 * operator.bounds[1]
    inverse = np.linalg.inv(np.eye(len(W)) - rho * W)
    assert operator.diagonal(rho) == pytest.approx((inverse @ W).diagonal(), abs=1e-9)
    other = nearest(len(W))
    assert operator.diagonal(rho, other) == pytest.approx((inverse @ other).diagonal(), abs=1e-9)


@pytest.mark.parametrize("share", [-0.95, 0, 0.003, 0.5, 0.99])
@pytest.mark.parametrize("kind", ["contiguity", "binary", "nearest", "own weight"])
def test_weighted_traces(kind, share):
    operator, W = built(kind, 420)
    rho, weights = abs(share) * operator.bounds[share > 0], np.random.default_rng(0).lognormal(size=420)
    G = np.linalg.solve(np.eye(420) - rho * W, W)
    expected = [G.diagonal() @ weights, (G * G.T).sum(axis=1) @ weights]
    error = 1e-5 if rho else 2e-4  # at zero the slope is taken a little to one side
    assert operator.weighted_trace(rho, weights) == pytest.approx(expected, rel=error, abs=1e-5)


def test_a_rho_beyond_the_bounds_still_solves(case):
    operator, W = case
    rho = 1.0731 * operator.bounds[1]
    solved = operator.solve(rho, np.ones(len(W)))
    assert solved - rho * W @ solved == pytest.approx(1, abs=1e-7)


@pytest.mark.parametrize("n", [30, 500])
def test_weights_without_a_negative_real_eigenvalue_keep_the_usual_range(n):
    chain = sparse.eye_array(n + 1, k=1, format="csr")
    cycle = chain + sparse.eye_array(n + 1, k=-n)
    for raw in (chain, cycle):
        assert Operator(raw, True).bounds == pytest.approx((-1, 1), rel=1e-3)
    assert Operator(cycle, True).logdet(0.9) == pytest.approx(np.log(1 - 0.9 ** (n + 1)), abs=1e-12)


@pytest.mark.parametrize("kind", ["contiguity", "nearest", "unequal weights"])
@pytest.mark.parametrize("rho", [-0.5, 0.7])
def test_sampled_information_is_within_its_stated_error(kind, rho, monkeypatch):
    operator = Operator(*MAPS[kind](3000))
    exact = operator.information(rho)
    monkeypatch.setattr(module, "EXACT_UP_TO", 0)
    monkeypatch.setattr(module, "MOST_PROBES", 1000)
    sampled = operator.information(rho)
    assert sampled != exact
    assert sampled == pytest.approx(exact, rel=2e-3)  # which is 0.1% of a standard error
    assert sampled == operator.information(rho)


def test_the_three_routes_to_joint_information_agree():
    W, M = built("contiguity", 420)[0].W, built("nearest", 420)[0].W
    C = sparse.csr_array(sparse.eye_array(420) - 0.4 * W - 0.3 * M)
    solve = partial(Pencil([C], symmetric=False).solve, [1])
    G = [part @ np.linalg.inv(C.toarray()) for part in (W, M)]
    exact = np.array([[(a * b.T).sum() + (a * b).sum() for a in G] for b in G])
    traces, squares = information.plain_traces(C, [W, M], solve)
    assert traces == pytest.approx([part.trace() for part in G], rel=1e-6)
    assert information.sampled_information([W, M], solve, squares, 9999) == pytest.approx(
        exact, abs=2e-3 * exact.max()
    )
    for route, error in [
        (partial(information._from_determinants, C), 1e-6),
        (information._by_columns, 1e-10),
    ]:
        traces, products = route([W, M], solve)
        assert products == pytest.approx(exact, abs=error * exact.max())
        assert traces == pytest.approx([part.trace() for part in G], abs=error * exact.max())


@pytest.mark.parametrize("backend", [factor.Qdldl, factor.SuperLU])
def test_every_backend_reports_a_matrix_that_is_not_positive_definite(backend):
    swap = sparse.csr_array([[0, 1.0], [1, 0]])
    pattern, (one, link) = factor.align(
        [sparse.eye_array(2), swap if backend is factor.SuperLU else sparse.triu(swap)]
    )
    for first in (1, 2, 0.5):  # libraries answer differently at the first factor and at later ones
        factors = backend(pattern)
        for rho in (first, 0.5, 1, 2, 0.25):
            assert factors.logdet(one - rho * link) == pytest.approx(
                np.log(1 - rho**2) if rho < 1 else -np.inf
            )
        assert factors.solve(one - 0.5 * link, np.array([1.0, 1.0])) == pytest.approx([2, 2])


def test_values_do_not_depend_on_history_threads_or_pickling():
    used, fresh = (Operator(triangulation(500), True) for _ in range(2))
    rhos = np.linspace(-0.5, 0.9, 12)
    with ThreadPoolExecutor(4) as pool:
        threaded = list(pool.map(used.logdet, rhos))
    used.logdets(rhos)
    copy = pickle.loads(pickle.dumps(used))
    assert threaded == [fresh.logdet(rho) for rho in rhos] == [copy.logdet(rho) for rho in rhos]
    assert copy.traces(0.4) == used.traces(0.4) == fresh.traces(0.4)


def test_maximize_follows_a_curved_ridge_and_reports_a_wall():
    def ridge(points):
        x, y = points.T
        return -((1 - x) ** 2) - 10 * (y - x**2) ** 2

    peak, converged = maximize(ridge, np.array([-1.2, 1.0]))
    assert converged
    assert peak == pytest.approx([1, 1], abs=1e-6)
    peak, converged = maximize(lambda points: np.where(points[:, 0] < 2, points[:, 0], -np.inf), np.zeros(1))
    assert not converged
    assert peak == pytest.approx([2], abs=1e-3)
