"""The equations of an additive fit with given smoothers: their solution, and its weights on y."""

from collections.abc import Callable, Sequence

import numpy as np

from geospec import progress
from geospec.models.local.problem import LocalDesign
from geospec.numerics.local import additive
from geospec.numerics.local.tiles import Tiles

DENSE_CELLS = 5e7
_SWEEPS, _MEMORY = 300, 25
_MOST_HELD_ROWS = 20_000  # each tile is cut from rows of full length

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
    """The one-regressor smoothers at given windows, for one job. Those that fit in memory are held."""

    def __init__(self, problems: Sequence[LocalDesign], sizes: Sequence[float]) -> None:
        self.problems, self.n = problems, problems[0].n
        self.dense = is_small(len(problems), self.n)
        self.x = np.stack([problem.regression.X for problem in problems])
        self.smoothers = [problem.smoother(size) for problem, size in zip(problems, sizes, strict=True)]
        self._places, self._held = problems[0].regression.places, dict[int, Tiles]()

    def resize(self, j: int, size: float) -> None:
        self.smoothers[j] = self.problems[j].smoother(size)
        self._held.pop(j, None)

    def _tiles(self, j: int) -> Tiles:
        if j not in self._held:
            self._held[j] = Tiles.of(self.smoothers[j])
        return self._held[j]

    def _is_held(self, j: int) -> bool:
        """Narrow windows first, while there is room. In more than two dimensions, tiles are mostly zeros."""
        smoother, compact = self.smoothers[j], len(self._places.space.periods) <= 2
        room = self.n * sum(one.neighbours for one in self.smoothers if one.neighbours <= smoother.neighbours)
        return self.dense or (
            compact and self.n <= _MOST_HELD_ROWS and room <= DENSE_CELLS and smoother.grid is None
        )

    def coefficients(self, j: int, Y: np.ndarray) -> np.ndarray:
        """Those of term j alone, for each column of Y. They are 0 where they are not identified."""
        if self._is_held(j):
            return self._places.scatter(self._tiles(j) @ Y[self._places.order])
        return np.nan_to_num(self.smoothers[j].coefficients(Y)[:, 0])

    def smooth(self, j: int, Y: np.ndarray) -> np.ndarray:
        return self.x[j] * self.coefficients(j, Y) if self._is_held(j) else self.smoothers[j].fitted(Y)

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
    ) -> additive.Variances:
        """Each term's leverages, and the variances of its coefficients and of the fit (Yu et al. 2020).

        The errors have the deviations ``noise``, by default 1. The weights must give y its ``coefficients``.
        """
        places, smoothers = self._places, [self._tiles(j) for j in range(len(self.x))]
        arrays = self.x[:, :, 0].T, y, coefficients, np.ones(self.n) if noise is None else noise
        found = additive.variances(smoothers, *(values[places.order] for values in arrays))
        return additive.Variances(*map(places.scatter, found))
