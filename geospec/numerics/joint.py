"""ln|I - sum_k lambda_k W_k| for several matrices. The series needs each to have the radius 1."""

from collections.abc import Sequence
from functools import cache, partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import bicgstab

from geospec.numerics import blas
from geospec.numerics.factor import Pencil
from geospec.numerics.information import EXACT_UP_TO, Solve
from geospec.numerics.logdet import SEED, signs
from geospec.numerics.maximize import Function, derivatives
from geospec.numerics.threads import on_threads

STEP = 2e-5  # of the differences
_MOST_POWERS, _LAST_TERM = 60, 1e-3
_MOST_SOLVES, _MOST_ITERATIONS = 40, 30
_RESIDUAL = 1e-8  # of a solve, which serves only traces that are sampled
THREADS_FROM = 20_000  # rows
_MOST_DRIFT = 1e-4  # of the second derivatives, between the point of the differences and the one asked for


def joint_logdet(matrices: Sequence[sparse.csr_array]) -> Function:
    """The exact values for rows of lambdas, or minus infinity outside the admissible region."""
    symmetric = all(_is_symmetric(W) for W in matrices)
    pencil = Pencil([sparse.eye_array(matrices[0].shape[0]), *matrices], symmetric=symmetric)
    return lambda points: pencil.logdets([(1, *-point) for point in points])


def _is_symmetric(W: sparse.csr_array) -> bool:
    return np.allclose(W.sum(axis=0), W.sum(axis=1)) and (W != W.T).nnz == 0


class JointSeries:
    """-sum_k tr(M^k) / k for M = sum_k lambda_k W_k. Seeded probes estimate the traces beyond the second."""

    def __init__(self, matrices: Sequence[sparse.csr_array]) -> None:
        n = matrices[0].shape[0]
        self._matrices = matrices
        self._probes = signs(np.random.default_rng(SEED), n, int(np.clip(30_000 // n, 1, 16)))
        self._traces = np.array([W.trace() for W in matrices])
        flipped = [sparse.csr_array(W.T) for W in matrices]
        self._squares = np.array([[W.multiply(other).sum() for other in flipped] for W in matrices])

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Minus infinity where the series is not sure to converge."""
        reach = np.abs(points).sum(axis=1).max()
        if reach >= 1:
            return np.full(len(points), -np.inf)
        powers = min(int(np.log(_LAST_TERM) / np.log(max(reach, 1e-300))) + 1, _MOST_POWERS)

        def beyond(point: np.ndarray) -> float:
            power, total = self._probes, 0.0
            for k in range(1, powers + 1):
                power = np.sum(
                    [W @ power * each for W, each in zip(self._matrices, point, strict=True)], axis=0
                )
                total += np.einsum("ip,ip->", self._probes, power) / k if k > 2 else 0.0
            return total / self._probes.shape[1]

        found = on_threads(beyond, list(points), np.inf if len(self._probes) > THREADS_FROM else 1)
        return -points @ self._traces - np.vecdot(points @ self._squares, points) / 2 - found

    def tilted(self, exact: Function, at: np.ndarray) -> Function:
        """The series, plus the plane that gives it the exact slopes here. That takes few factors."""
        points = at + STEP * np.eye(len(at) + 1, len(at), -1)
        gaps = exact(points) - self(points)
        slopes = (gaps[1:] - gaps[0]) / STEP if np.isfinite(gaps).all() else 0 * at
        return lambda points: self(points) + points @ slopes


class LastDifferences:
    """The exact function, which remembers the last differences that a climb took of it."""

    def __init__(self, exact: Function) -> None:
        self._exact = exact

    def __call__(self, points: np.ndarray) -> np.ndarray:
        self._centre, self._values = points[0], self._exact(points)
        return self._values

    def at(self, point: np.ndarray) -> tuple[float, np.ndarray, np.ndarray] | None:
        """The value, gradient and Hessian, if the point is so near that they need no more factors."""
        value, gradient, hessian = derivatives(lambda _: self._values, self._centre, STEP)
        move = point - self._centre
        if value == -np.inf or 2 * np.abs(move).sum() >= _MOST_DRIFT * (1 - np.abs(point).sum()):
            return None
        return value + (gradient + hessian @ move / 2) @ move, gradient + hessian @ move, hessian


def joint_solve(C: sparse.csr_array) -> Solve:
    """Solves with C. On a large map and away from a bound, iterations for a few cost less than a factor."""
    pencil, left = cache(lambda: Pencil([C], symmetric=False)), _MOST_SOLVES * (C.shape[0] > EXACT_UP_TO)

    def iterate(matrix: sparse.sparray, column: np.ndarray) -> np.ndarray:
        length = np.linalg.norm(column) or 1.0
        found, failed = bicgstab(matrix, column / length, rtol=_RESIDUAL, maxiter=_MOST_ITERATIONS)
        return found * (np.nan if failed else length)

    def solve(right: np.ndarray, transpose: bool) -> np.ndarray:
        nonlocal left
        columns = list(right.reshape(len(right), -1).T)
        if (left := left - len(columns)) >= 0:
            with blas.single_thread():
                solved = np.transpose(on_threads(partial(iterate, C.T if transpose else C), columns))
            if np.isfinite(solved).all():
                return solved.reshape(right.shape)
            left = 0
        return pencil().solve([1], right, transpose)

    return solve
