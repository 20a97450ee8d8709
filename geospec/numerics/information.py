"""The traces in the information matrix, without an inverse.

A model turns y into independent errors with a sparse matrix C, whose derivative in the k-th spatial
parameter is -P_k. With G_k = P_k C^-1 the information needs tr G_k and tr(G_k G_l) + tr(G_k' G_l).
"""

from collections.abc import Callable, Sequence
from itertools import cycle

import numpy as np
from scipy import sparse

from geospec.numerics.factor import Factors, Pencil
from geospec.numerics.logdet import SEED, signs
from geospec.numerics.maximize import derivatives

Solve = Callable[[np.ndarray, bool], np.ndarray]  # C^-1 b, or its transpose's

COLUMNS_UP_TO, EXACT_UP_TO = 400, 10_000  # rows
PRECISION = 3e-4  # of a sampled trace: 0.1% of a standard error is then over six standard deviations
MOST_PRODUCTS = 1e8  # in forming C'C


def exact_information(
    C: sparse.csr_array, P: Sequence[sparse.csr_array], solve: Solve
) -> tuple[np.ndarray, np.ndarray]:
    """The vector tr G_k and the matrix tr(G_k G_l) + tr(G_k' G_l)."""
    by_columns = C.shape[0] <= COLUMNS_UP_TO or has_hub(C)
    return _by_columns(P, solve) if by_columns else _from_determinants(C, P, solve)


def has_hub(C: sparse.csr_array) -> bool:
    """Whether some rows are so long that C'C is nearly dense."""
    return bool((np.diff(C.indptr).astype(float) ** 2).sum() > min(MOST_PRODUCTS, C.shape[0] ** 3 / 100))


def is_crowded(matrices: Sequence[sparse.csr_array]) -> bool:
    """Whether the exact traces would take a solve for every row of a large map, so that probes must serve."""
    return matrices[0].shape[0] > 2000 and has_hub(sum(matrices[1:], matrices[0]))


def sampled_information(
    P: Sequence[sparse.csr_array], solve: Solve, squares: np.ndarray, most: int
) -> np.ndarray | None:
    """The matrix from ``squares``, which is tr(G_k G_l), and seeded probes. None if ``most`` are too few.

    Only the excess over twice ``squares`` is sampled. That is tr(K_k' K_l) / 2 with K = G - G', and small.
    """
    n, generator = P[0].shape[0], np.random.default_rng(SEED)
    width = int(np.clip(100_000 // n, 1, 16))

    def skew(probes: list[np.ndarray]) -> list[np.ndarray]:
        """Each K_k times its own probes, or all times the same. Solves are asked for together."""
        solved = np.hsplit(solve(np.hstack(probes), False), len(probes))
        back = solve(np.hstack([part.T @ own for part, own in zip(P, cycle(probes))]), True)
        return [part @ a - b for part, a, b in zip(P, cycle(solved), np.hsplit(back, len(P)))]

    total, count, needed = np.zeros_like(squares), 0, 1.0
    while count < needed <= most:
        probes, count = signs(generator, n, width), count + width
        draws = skew([probes])
        if count == width:  # z'Mz has a variance below 2 |M|^2, and |Mz|^2 has that norm for its mean
            variances = np.square(skew(draws)).sum(axis=(1, 2)) / 2
        total += np.einsum("kip,lip->kl", draws, draws) / 2
        estimate = 2 * squares + total / count
        needed = (variances / width / (PRECISION * estimate.diagonal()) ** 2).max()
    return estimate if count >= needed else None


def plain_traces(
    C: sparse.csr_array, P: Sequence[sparse.csr_array], solve: Solve
) -> tuple[np.ndarray, np.ndarray]:
    """tr G_k and tr(G_k G_l), from the derivatives of ln|C + sum_k t_k P_k| at t = 0."""
    return _differentiate(Pencil([C, *P], symmetric=False), _steps(P, solve))


def scaled_square(factors: Factors, upper: np.ndarray, scale: np.ndarray, rho: float, size: float) -> float:
    """tr G'G for W = D^-1/2 S D^1/2, from four factors on the pattern of I - rho S itself.

    With M = S (I - rho S)^-1 it is tr(D M D^-1 M), the mixed derivative of -ln|I - rho V S| / rho^2 in
    V = I + sD + tD^-1. ``upper`` holds the values of I and S, and ``size`` bounds the norm of rho M.
    """
    rows, columns = factors.pattern.tocoo().coords
    step = min(5e-4 / size, 0.2)
    a, b = step * scale / scale.max(), step * scale.min() / scale

    def values(corner: tuple[int, int]) -> np.ndarray:
        root = np.sqrt(1 + corner[0] * a + corner[1] * b)
        return upper[0] - rho * upper[1] * root[rows] * root[columns]

    mixed = factors.logdets(values, [(1, 1), (1, -1), (-1, 1), (-1, -1)]) @ [1, -1, -1, 1]
    return float(-mixed / (4 * a[0] * b[0] * rho**2))


def _from_determinants(
    C: sparse.csr_array, P: Sequence[sparse.csr_array], solve: Solve
) -> tuple[np.ndarray, np.ndarray]:
    """Differentiate ln|C'C + sum_k t_k (P_k'C + C'P_k)| / 2 at t = 0: its Hessian is minus the matrix."""
    steps = _steps(P, solve)
    if steps.min() * max(abs(part).sum(axis=1).max() for part in P) > 1e-6:
        pencil = Pencil([C.T @ C, *(C.T @ part + part.T @ C for part in P)], symmetric=True)
        traces, products = _differentiate(pencil, steps)
        if np.isfinite(products).all():
            return traces / 2, products / 2
    return _by_columns(P, solve)  # so near a bound, C'C is too ill-conditioned for differences


def _differentiate(pencil: Pencil, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The gradient and minus the Hessian of the log-determinant in all coefficients but the first."""

    def logdets(points: np.ndarray) -> np.ndarray:
        return pencil.logdets([(1, *(steps * point)) for point in points])

    _, gradient, hessian = derivatives(logdets, np.zeros(len(steps)), 1.0)
    return gradient / steps, -hessian / np.outer(steps, steps)


def _steps(P: Sequence[sparse.csr_array], solve: Solve) -> np.ndarray:
    """Steps that are small against the norm of each G_k, which power iteration gives roughly."""
    squares = []
    for part in P:
        vector = np.random.default_rng(SEED).standard_normal(part.shape[0])
        for _ in range(4):
            vector = solve(part.T @ (part @ solve(vector / np.linalg.norm(vector), False)), True)
        squares.append(np.linalg.norm(vector))
    return 3e-4 / np.sqrt(squares)


def _by_columns(P: Sequence[sparse.csr_array], solve: Solve) -> tuple[np.ndarray, np.ndarray]:
    """Add up G_k + G_k' a few columns at a time."""
    n, traces, products = P[0].shape[0], np.zeros(len(P)), np.zeros((len(P), len(P)))
    for first in range(0, n, 64):
        unit = np.eye(n, min(64, n - first), -first)
        solved = solve(unit, False)
        sums = np.array([part @ solved + solve(part.T @ unit, True) for part in P])
        traces += np.einsum("kip,ip->k", sums, unit) / 2
        products += np.einsum("kip,lip->kl", sums, sums) / 2
    return traces, products
