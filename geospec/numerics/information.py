"""The traces in the information matrix, without an inverse.

A model turns y into independent errors with a sparse matrix C, whose derivative in the k-th spatial
parameter is -P_k. With G_k = P_k C^-1 the information needs tr G_k and tr(G_k G_l) + tr(G_k' G_l).
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from geospec.numerics.factor import Factors, Pencil
from geospec.numerics.logdet import SEED, signs
from geospec.numerics.maximize import derivatives

Solve = Callable[[np.ndarray, bool], np.ndarray]  # C^-1 b, or its transpose's

EXACT_UP_TO = 10_000
PRECISION = 3e-4  # of a sampled trace: 0.1% of a standard error is then over six standard deviations
MOST_PRODUCTS = 1e8  # in forming C'C; beyond this a hub with many neighbours has made it dense


def information(
    C: sparse.csr_array, P: Sequence[sparse.csr_array], solve: Solve
) -> tuple[np.ndarray, np.ndarray]:
    """The vector tr G_k and the matrix tr(G_k G_l) + tr(G_k' G_l); exact up to ``EXACT_UP_TO`` rows."""
    n = C.shape[0]
    if n > EXACT_UP_TO:
        return _sampled(P, solve)
    if n > 400 and (np.diff(C.indptr).astype(float) ** 2).sum() < min(MOST_PRODUCTS, n**3 / 100):
        return _from_determinants(C, P, solve)
    return _by_columns(P, solve)


def sampled_asymmetry(W: sparse.csr_array, solve: Solve, square: float) -> float:
    """tr G'G - tr GG, which is half the sum of squares of G - G' and so needs few probes.

    ``square`` is tr GG. Probes are added until the whole information is known to ``PRECISION``.
    """
    n = W.shape[0]
    generator, draws = np.random.default_rng(SEED), np.empty((0, n))
    total, spread, count = 0.0, 0.0, 0
    while count < n:
        probes = signs(generator, n, max(2, min(32, 200_000 // n)))
        draws = W @ solve(probes, False) - solve(W.T @ probes, True)
        # z'Mz has variance below 2 |M|^2, and |M|^2 is the mean of |Mz|^2: here M = (G - G')'(G - G') / 2.
        if count == 0:
            again = W @ solve(draws, False) - solve(W.T @ draws, True)
            spread = np.vdot(again, again) / 2 / probes.shape[1]
        total, count = total + np.vdot(draws, draws) / 2, count + probes.shape[1]
        if np.sqrt(spread / count) <= PRECISION * (2 * square + total / count):
            return float(total / count)
    return float(_by_columns([W], solve)[1][0, 0] - 2 * square)


def scaled_square(factors: Factors, upper: np.ndarray, scale: np.ndarray, rho: float, size: float) -> float:
    """tr G'G for W = D^-1/2 S D^1/2, from four factors on the pattern of I - rho S itself.

    With M = S (I - rho S)^-1 it is tr(D M D^-1 M), the mixed derivative of -ln|I - rho V S| / rho^2 in
    V = I + sD + tD^-1. ``upper`` holds the values of I and S, and ``size`` bounds the norm of rho M.
    """
    rows, columns = factors.pattern.tocoo().coords
    step = min(5e-4 / size, 0.2)
    a, b = step * scale / scale.max(), step * scale.min() / scale
    mixed = 0.0
    for s, t in ((1, 1), (1, -1), (-1, 1), (-1, -1)):
        root = np.sqrt(1 + s * a + t * b)
        mixed += s * t * factors.logdet(upper[0] - rho * upper[1] * root[rows] * root[columns])
    return float(-mixed / (4 * a[0] * b[0] * rho**2))


def _from_determinants(
    C: sparse.csr_array, P: Sequence[sparse.csr_array], solve: Solve
) -> tuple[np.ndarray, np.ndarray]:
    """Differentiate ln|C'C + sum_k t_k (P_k'C + C'P_k)| / 2 at t = 0: its Hessian is minus the matrix."""
    steps = np.array([3e-4 / _norm(part, solve) for part in P])
    pencil = Pencil([C.T @ C, *(C.T @ part + part.T @ C for part in P)], symmetric=True)

    def half_logdets(points: np.ndarray) -> np.ndarray:
        return np.array([pencil.logdet(1, *(steps * point)) / 2 for point in points])

    value, gradient, hessian = derivatives(half_logdets, np.zeros(len(P)), 1.0)
    if value == -np.inf or steps.min() * max(abs(part).sum(axis=1).max() for part in P) < 1e-6:
        return _by_columns(P, solve)  # so near a bound, C'C is too ill-conditioned for differences
    return gradient / steps, -hessian / np.outer(steps, steps)


def _norm(P: sparse.csr_array, solve: Solve) -> float:
    """The largest singular value of P C^-1, roughly, by power iteration."""
    vector = np.random.default_rng(SEED).standard_normal(P.shape[0])
    for _ in range(4):
        vector = solve(P.T @ (P @ solve(vector / np.linalg.norm(vector), False)), True)
    return float(np.sqrt(np.linalg.norm(vector)))


def _forms(P: Sequence[sparse.csr_array], solve: Solve, probes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each probe z, the values z'G_k z and z'(G_k + G_k')(G_l + G_l')z / 2."""
    solved = solve(probes, False)
    sums = np.array([part @ solved + solve(part.T @ probes, True) for part in P])
    return np.einsum("kip,ip->pk", sums, probes) / 2, np.einsum("kip,lip->pkl", sums, sums) / 2


def _by_columns(P: Sequence[sparse.csr_array], solve: Solve) -> tuple[np.ndarray, np.ndarray]:
    n = P[0].shape[0]
    blocks = [_forms(P, solve, np.eye(n, min(128, n - first), -first)) for first in range(0, n, 128)]
    traces, products = (np.concatenate(part).sum(axis=0) for part in zip(*blocks, strict=True))
    return traces, products


def _sampled(P: Sequence[sparse.csr_array], solve: Solve) -> tuple[np.ndarray, np.ndarray]:
    n = P[0].shape[0]
    generator, blocks = np.random.default_rng(SEED), []
    while True:
        blocks.append(_forms(P, solve, signs(generator, n, 8)))
        traces, products = (np.concatenate(part) for part in zip(*blocks, strict=True))
        own = np.einsum("pkk->pk", products)
        needed = (own.var(axis=0, ddof=1) / (PRECISION * own.mean(axis=0)) ** 2).max()
        if len(own) >= max(needed, 16):
            return traces.mean(axis=0), products.mean(axis=0)
        if needed > 2 * n:
            return _by_columns(P, solve)
