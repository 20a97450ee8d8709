"""Local least squares on one set of observations: the compiled loops, run in chunks on threads."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import TypeVar

import numpy as np

from geospec.numerics.local import loops
from geospec.numerics.local.neighbours import BUCKETS, Scratch
from geospec.numerics.local.solutions import Solutions, conditioning_basis, rebased
from geospec.numerics.local.space import Kernel, Space, Windows, build_tree
from geospec.numerics.threads import as_they_come

Part = TypeVar("Part")

_CHUNK_PAIRS = 2_000_000  # pairs of target and neighbour in one task
_CHUNK_VALUES = 1_000_000  # numbers that one task returns
_MOST_REMEMBERED = 1.25e7  # pairs of target and neighbour, at 12 bytes each
_NO_MONOMIALS = np.zeros((0, 2), dtype=np.int64)


def in_chunks(task: Callable[[slice], Part], count: int, pairs: float, values: int) -> Iterator[Part]:
    """Run ``task`` over slices of ``count`` targets, each costing ``pairs`` and returning ``values``.

    The slices do not depend on the number of threads, so neither does any result.
    """
    size = max(1, int(min(_CHUNK_PAIRS / (pairs + 100), _CHUNK_VALUES / values)))
    chunks = [slice(start, min(start + size, count)) for start in range(0, count, size)] or [slice(0, 0)]
    return as_they_come(task, chunks)


def _key(windows: Windows) -> tuple:
    return windows.sizes.tobytes(), windows.adaptive, windows.stretch


class Neighbourhoods:
    """The observations' places in a tree. ``order`` lists them with near ones together.

    Rows with one code in ``sites`` are left out together. It is kept in the tree's order, or empty.
    """

    _found: dict[bytes, loops.Surroundings] | None = None

    def __init__(
        self,
        space: Space,
        coordinates: np.ndarray,
        kernel: Kernel,
        ties: np.ndarray,
        sites: np.ndarray | None = None,
    ) -> None:
        self.space, self.coordinates, self.kernel = space, coordinates, kernel
        self.n = len(coordinates)
        self.tree, self.order = build_tree(space.embed(coordinates), space.radius, ties)
        self.ordered = self.columns(coordinates)
        self.sites = np.zeros(0, np.int64) if sites is None else sites[self.order].astype(np.int64)

    @contextmanager
    def remembering(self, windows: Windows) -> Iterator[None]:
        """On small data, let the searches over these windows in this block share their sorted neighbours."""
        self._remembered, self._found = _key(windows), {} if self.n**2 <= _MOST_REMEMBERED else None
        try:
            yield
        finally:
            self._found = None

    def recall(self, windows: Windows, rows: np.ndarray) -> loops.Surroundings | None:
        """The memory of these windows round the observations at ``rows``, if one is kept."""
        if self._found is None or _key(windows) != self._remembered:
            return None
        if (key := rows.tobytes()) not in self._found:
            self._found[key] = self.surroundings(len(rows), len(windows.sizes), lasting=True)
        return self._found[key]

    def surroundings(self, targets: int, windows: int, lasting: bool) -> loops.Surroundings:
        rows, squares = (np.empty((targets, self.n), kind) for kind in (np.uint32, float))
        h, ends = (np.empty((targets, windows), kind) for kind in (float, np.int64))
        return loops.Surroundings(lasting, np.full(targets, loops.UNKNOWN), rows, squares, h, ends)

    def among(self, rows: np.ndarray) -> "Neighbourhoods":
        """Those of some rows alone, with the same distance. Ties keep the order of ``rows``."""
        return Neighbourhoods(self.space, self.coordinates[rows], self.kernel, np.arange(len(rows))[:, None])

    def columns(self, values: np.ndarray) -> np.ndarray:
        """An (n, c) array as the loops want it."""
        return np.ascontiguousarray(values[self.order].T, dtype=float)

    def scatter(self, values: np.ndarray) -> np.ndarray:
        """Deal rows out in the tree's order, so that random draws do not depend on the order of the data."""
        dealt = np.empty_like(values)
        dealt[self.order] = values
        return dealt

    def signs(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self.scatter(rng.integers(0, 2, (self.n, count)) * 2.0 - 1)

    def spaced(self, count: int) -> np.ndarray:
        """The places in ``order`` of about ``count`` observations, one from each part of the map."""
        if count >= self.n:
            return np.arange(self.n)
        edges = np.linspace(0, self.n, count + 1).astype(np.int64)
        return np.random.default_rng(0).integers(edges[:-1], edges[1:])

    @cached_property
    def profile(self) -> np.ndarray:
        """The sorted distances (probes, others) from a few observations to many."""
        points = self.tree.points
        offsets = points[:, self.spaced(24), None] - points[:, None, self.spaced(50_000)]
        return np.sort(self.space.arc(np.sqrt((offsets**2).sum(axis=0))), axis=1)

    def counts(self, windows: Windows) -> np.ndarray:
        """About how many observations each window reads."""
        if windows.adaptive:
            return np.minimum((windows.sizes + 1) * self.kernel.reach ** len(self.space.periods), self.n)
        inside = [np.searchsorted(row, windows.sizes * self.kernel.reach) for row in self.profile]
        return np.maximum(np.mean(inside, axis=0) * self.n / self.profile.shape[1], 1)


class LocalRegression:
    """Weighted least squares of responses on X and on monomials in the offsets from each target.

    With ``intercept``, the first column of X is 1, or the roots of the case weights by which all the rows
    have been multiplied. Monomials need one.
    """

    least_squares = True  # False in a subclass whose ``moments`` are those of another loss

    def __init__(
        self, places: Neighbourhoods, X: np.ndarray, intercept: bool, monomials: np.ndarray = _NO_MONOMIALS
    ) -> None:
        self.places, self.X, self.intercept, self.monomials = places, X, bool(intercept), monomials
        self.k = X.shape[1] + len(monomials)
        periods, none = places.space.periods.astype(float), np.zeros((0, places.n))
        self.basis = conditioning_basis(X[places.order], self.intercept, self.k)
        self._design = loops.Arrays(
            places.columns(rebased(X, self.basis)),
            places.ordered,
            periods,
            monomials,
            none,
            self.intercept,
            np.zeros(0),
        )

    def design(self, Y: np.ndarray | None = None, noise: np.ndarray | None = None) -> loops.Arrays:
        design = self._design if Y is None else self._design._replace(Y=self.places.columns(Y))
        return design if noise is None else design._replace(noise=noise[self.places.order])

    def _scratch(self, design: loops.Arrays, windows: Windows) -> Scratch:
        n, columns, count = self.places.n, self.k + len(design.Y), len(windows.sizes)
        return Scratch(
            found=np.empty(n, dtype=np.uint32),
            found_squares=np.empty(n),
            rows=np.empty(n, dtype=np.uint32),
            squares=np.empty(n),
            starts=np.empty(BUCKETS + 2, dtype=np.int64),
            h=np.empty(count),
            ends=np.empty(count, dtype=np.int64),
            local=np.empty((columns, n)),
            centre=np.empty(columns),
            sums=np.empty((4, self.k, columns)),
        )

    def _run(
        self,
        design: loops.Arrays,
        window: Windows,
        at: np.ndarray,
        contrasts: np.ndarray,
        spread: np.ndarray,
        solve: bool = True,
    ) -> loops.Moments:
        m, k, columns = len(at) * solve, self.k, self.k + len(design.Y)
        shapes = (m, k, k), (m, k), (m, columns), (m,)
        out = loops.Moments(np.empty((m, k, columns)), np.empty((m, k), bool), *map(np.empty, shapes))
        points, at = np.array(self.places.space.embed(at), order="C"), np.array(at, dtype=float, order="C")
        tree, kernel, work = self.places.tree, self.places.kernel, self._scratch(design, window)
        loops.moments(tree, design, kernel, window, points, at, work, out, contrasts, spread)
        return out

    def moments(self, design: loops.Arrays, window: Windows, at: np.ndarray) -> loops.Moments:
        """The sums of one window at the coordinates ``at``, on the calling thread."""
        return self._run(design, window, at, np.zeros((0, 0, 0)), np.zeros((0, 0, 0)))

    def solve(self, design: loops.Arrays, window: Windows, at: np.ndarray) -> tuple[Solutions, np.ndarray]:
        """Solve once for each run of equal coordinates, and say which solution serves each row."""
        new = np.ones(len(at), dtype=bool)
        new[1:] = (at[1:] != at[:-1]).any(axis=1)
        return Solutions(self.moments(design, window, at[new]), self.basis), np.cumsum(new) - 1

    def spread(self, window: Windows, at: np.ndarray, rows: np.ndarray, *, summed: bool) -> np.ndarray:
        """The weights on y, in tree order, of ``rows[i]`` times the coefficients at ``at[i]``.

        Several rows for each target, as (m, c, k), give several weights.
        """
        sets = rows if rows.ndim == 3 else rows[:, None]
        out = np.zeros((1 if summed else len(at), sets.shape[1], self.places.n))
        if self.least_squares:  # the loop solves as it goes
            contrasts = rebased(sets.reshape(-1, self.k), self.basis).reshape(sets.shape)
        else:
            solutions, which = self.solve(self._design, window, at)
            centred = np.stack([solutions.recentre(which, one) for one in sets.swapaxes(0, 1)], axis=1)
            contrasts = centred @ solutions.inverse[which].mT
        self._run(self._design, window, at, np.array(contrasts, float, order="C"), out, self.least_squares)
        return out if rows.ndim == 3 else out[:, 0]

    def weighted_regressor(self, window: Windows, at: np.ndarray) -> np.ndarray:
        """For a regression on one column: the kernel's weights at each of ``at`` times it, in tree order."""
        out = np.zeros((len(at), self.places.n))
        self._run(self._design, window, at, np.ones((len(at), 1, 1)), out[:, None], solve=False)
        return out

    def observed(self, design: loops.Arrays, rows: np.ndarray, apart: bool = False) -> loops.Targets:
        """The observations at these places in the tree's order. ``apart`` leaves each one's site out."""
        places = self.places
        points, at = (
            np.array(values[:, rows].T, order="C") for values in (places.tree.points, places.ordered)
        )
        X, Y = (np.array(values[:, rows], order="C") for values in (design.X, design.Y))
        return loops.Targets(points, at, X, Y, places.sites[rows if apart else slice(0)], apart)

    def unobserved(self, at: np.ndarray, X: np.ndarray, Y: np.ndarray) -> loops.Targets:
        """Other rows, with these coordinates, regressors and responses."""
        arrays = self.places.space.embed(at), at, rebased(X, self.basis).T, Y.T
        points, at, X, Y = (np.array(values, dtype=float, order="C") for values in arrays)
        return loops.Targets(points, at, X, Y, self.places.sites[:0], True)

    def curve(
        self,
        design: loops.Arrays,
        windows: Windows,
        targets: loops.Targets,
        found: loops.Surroundings | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The targets' residuals (windows, targets, responses) and leverages."""
        places, count, responses, m = self.places, len(windows.sizes), len(design.Y), len(targets.points)
        swept, kept = np.empty((count, self.k, self.k + responses)), np.empty((count, self.k), dtype=bool)
        resid, leverage = np.empty((count, m, responses)), np.empty((count, m))
        work = self._scratch(design, windows)
        loops.curve(
            places.tree,
            design,
            places.kernel,
            windows,
            targets,
            places.sites,
            work,
            found or places.surroundings(1, count, lasting=False),
            swept,
            kept,
            resid,
            leverage,
        )
        return resid, leverage
