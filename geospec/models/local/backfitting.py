"""The equations of an additive fit with given smoothers: their solution, and its weights on y."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import linalg

from geospec import progress
from geospec.models.local.problem import Problem

DENSE_CELLS = 5e7
_SWEEPS, _MEMORY = 300, 25
_SMALL = 1200  # rows; up to here double precision takes no time to speak of

Step = Callable[[int, np.ndarray], np.ndarray]


def is_small(terms: int, n: int) -> bool:
    """Whether the smoothers may be held as n-by-n matrices."""
    return terms * n**2 <= DENSE_CELLS


def backfit(step: Step, start: np.ndarray, tolerance: float) -> tuple[np.ndarray, bool]:
    """Solve parts[j] = step(j, sum of the other parts) for parts (terms, n, responses).

    Gauss-Seidel sweeps, each followed by Anderson's (1965) mixing of the latest ones.
    """
    parts, results, changes = start, list[np.ndarray](), list[np.ndarray]()
    for _ in range(_SWEEPS):
        new, total = parts.copy(), parts.sum(axis=0)
        for j in range(len(new)):
            others = total - new[j]
            new[j] = step(j, others)
            total = others + new[j]
        result, change = (values.reshape(-1, start.shape[2]).T for values in (new, new - parts))
        if (np.linalg.norm(change, axis=1) <= tolerance * np.linalg.norm(result, axis=1)).all():
            return new, True
        results, changes = [*results[-_MEMORY:], result], [*changes[-_MEMORY:], change]
        if len(results) > 1:
            moves = np.stack(changes[:-1], axis=1) - change[:, None]
            lengths = np.maximum(np.linalg.norm(moves, axis=2, keepdims=True), 1e-300)
            moves /= lengths
            mix = (
                np.linalg.pinv(moves @ moves.mT, 1e-14, hermitian=True)
                @ (moves @ change[:, :, None])
                / lengths
            )
            result = result - sum(mix[:, i] * (old - result) for i, old in enumerate(results[:-1]))
        parts = result.T.reshape(start.shape)
    return new, False


class Terms:
    """The one-regressor smoothers at given windows, for one job. Small ones are held as matrices."""

    def __init__(self, problems: Sequence[Problem], sizes: Sequence[float]) -> None:
        self.problems, self.n = problems, problems[0].n
        self.dense = is_small(len(problems), self.n)
        self.x = np.stack([problem.regression.X for problem in problems])
        self.smoothers = [problem.smoother(size) for problem, size in zip(problems, sizes, strict=True)]
        self._matrices: dict[int, np.ndarray] = {}

    def resize(self, j: int, size: float) -> None:
        self.smoothers[j] = self.problems[j].smoother(size)
        self._matrices.pop(j, None)

    def matrix(self, j: int) -> np.ndarray:
        if j not in self._matrices:
            self._matrices[j] = self.smoothers[j].matrix(np.ones((self.n, 1)))
        return self._matrices[j]

    def smooth(self, j: int, Y: np.ndarray) -> np.ndarray:
        return self.x[j] * (self.matrix(j) @ Y) if self.dense else self.smoothers[j].fitted(Y)

    def parts(
        self, Y: np.ndarray, tolerance: float, start: np.ndarray | None = None
    ) -> tuple[np.ndarray, bool]:
        """Each term's part of the fit to each column of Y."""
        start = np.zeros((len(self.x), *Y.shape)) if start is None else start
        return backfit(lambda j, others: self.smooth(j, Y - others), start, tolerance)

    def partials(self, Y: np.ndarray) -> np.ndarray:
        """Roughly, what each term is fitted to: (terms, n, responses)."""
        width = int(np.clip(2e6 // self.x.size, 1, 32))
        blocks = []
        with progress.step("Backfitting simulated errors", Y.shape[1]) as advance:
            for start in range(0, Y.shape[1], width):
                blocks.append(self.parts(Y[:, start : start + width], 1e-3)[0])
                advance(blocks[-1].shape[2])
        parts = np.concatenate(blocks, axis=2)
        return parts + (Y - parts.sum(axis=0))

    def variances(
        self, y: np.ndarray, coefficients: np.ndarray, noise: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each term's leverages, and the variances of its coefficients and of the fit (Yu et al. 2020).

        The errors have the deviations ``noise``, by default 1. Single precision halves the time. It serves if
        its weights reproduce the ``coefficients`` of y.
        """
        if self.n > _SMALL:
            with np.errstate(all="ignore"):
                leverages, variances, unit, found = self._invert(y / y.std(), noise, np.float32)
                gaps = np.nan_to_num(coefficients) / y.std() - found
            if (gaps**2 <= 1e-6 * variances).all():
                return leverages, variances, unit
        return self._invert(y, noise, np.float64)[:3]

    def _invert(
        self, y: np.ndarray, noise: np.ndarray | None, dtype: Any
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """With A a term's matrix and e the residuals, its coefficients b solve (I - A·diag(x)) b = A e.

        A·x = 1, so that leaves the mean of b free: b = G e + a, where G e has mean 0. These k conditions
        and y = e + the sum of x·b determine e and the k means.
        """
        n, k, diagonal = self.n, len(self.x), np.diag_indices(self.n)
        scales = np.sqrt((self.x**2).mean(axis=(1, 2)))
        X, maps, system = (self.x[:, :, 0].T / scales).astype(dtype), [], np.zeros((n + k, n + k), dtype, "F")
        system[diagonal], system[:n, n:] = 1, X
        for j in range(k):
            A = np.multiply(self.matrix(j), scales[j], dtype=dtype, order="F")
            known = A.any(axis=1).astype(dtype)
            rest = A * -X[:, j]
            rest += known[:, None] / n
            rest[diagonal] += 1 + 1e-8  # picks one solution where parts of the map share no window
            G = _solve(rest, A)
            system[:n, :n] += X[:, [j]] * G
            system[n + j, :n] = G.mean(axis=0)
            maps.append((G, known))
        solved = _solve(system, np.eye(n + k, n, dtype=dtype, order="F"))
        leverages, variances, found = np.empty((3, n, k))
        for j, (G, known) in enumerate(maps):
            weights = G @ solved[:n]
            weights += solved[n + j]
            weights[known == 0] = 0
            leverages[:, j], found[:, j] = X[:, j] * weights[diagonal], weights @ y.astype(dtype)
            if noise is not None:
                weights *= noise
            variances[:, j] = np.vecdot(weights, weights)
        solved[diagonal] -= 1
        if noise is not None:
            solved *= noise
        unit = np.einsum("ij,ij->i", solved[:n], solved[:n], dtype=float)
        return leverages, variances / scales**2, unit, found / scales


def _solve(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve in place. A singular matrix gives values that fail the caller's check, and no warning."""
    return linalg.get_lapack_funcs("gesv", (matrix,))(matrix, right, overwrite_a=True, overwrite_b=True)[2]
