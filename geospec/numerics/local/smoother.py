"""A local regression at one window: a linear map from responses to estimates at any places."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from geospec import progress
from geospec.numerics.local.grid import MOST_DIMENSIONS, Grid, build_grid
from geospec.numerics.local.loops import Arrays, Moments
from geospec.numerics.local.regression import LocalRegression, in_chunks
from geospec.numerics.local.sites import site_errors
from geospec.numerics.local.solutions import LocalFit, Solutions, rebased
from geospec.numerics.local.space import Windows

EXACT_PAIRS = 1e8
_WIDE = 500  # neighbours; in smaller windows the grid would be as dense as the data
_MOST_LEVERAGE = 0.1
_MOST_VALUES = 5e7  # in the cross-products of all targets, which are held at once
_RESPONSES = 32  # smoothed in one pass

Reader = Callable[[Solutions, np.ndarray, np.ndarray], tuple[np.ndarray, ...]]


class Smoother:
    """Estimates at the coordinates ``at`` for the regressors ``rows``: by default, the observations.

    Past ``budget`` pairs of place and neighbour, wide windows are fitted at target points and interpolated.
    A row that the targets round it cannot estimate, or that has high leverage, is still fitted directly.
    """

    def __init__(
        self,
        regression: LocalRegression,
        window: Windows,
        *,
        budget: float = EXACT_PAIRS,
        at: np.ndarray | None = None,
        rows: np.ndarray | None = None,
    ) -> None:
        places = regression.places
        self.regression, self.window, self.budget = regression, window, budget
        self.at = places.coordinates if at is None else at
        self.order = places.order if at is None else _nearby_order(at)
        rows = regression.X if rows is None else rows
        self.rows = np.c_[rows, np.zeros((len(rows), regression.k - rows.shape[1]))]
        self.neighbours = float(places.counts(window)[0])
        self.uniform = bool(np.isinf(window.sizes[0])) and not len(regression.monomials)
        if self.uniform:  # one solution serves every place
            self.at, self.neighbours = np.tile(places.coordinates[places.order[0]], (len(self.at), 1)), 1.0

    def elsewhere(self, at: np.ndarray, rows: np.ndarray, exact: bool = False) -> "Smoother":
        return Smoother(
            self.regression, self.window, budget=np.inf if exact else self.budget, at=at, rows=rows
        )

    def averaging(self, roots: np.ndarray | float = 1.0) -> "Smoother":
        """Weighted means at the observations, in the same windows, of rows multiplied by ``roots``."""
        places = self.regression.places
        mean = Smoother(LocalRegression(places, np.full(places.n, roots)[:, None], True), self.window)
        mean.grid = self.grid
        return mean

    def _moments(self, design: Arrays, at: np.ndarray) -> Moments:
        regression = self.regression
        parts = in_chunks(
            lambda c: regression.moments(design, self.window, at[c]), len(at), self.neighbours, 1
        )
        return Moments(*map(np.concatenate, zip(*parts, strict=True)))

    def bandwidths(self, at: np.ndarray) -> np.ndarray:
        if not self.window.adaptive:
            return np.full(len(at), self.window.sizes[0])
        return self._moments(self.regression.design(), at).h

    @cached_property
    def grid(self) -> Grid | None:
        cheap = len(self.at) * self.neighbours <= self.budget or self.neighbours < _WIDE
        if cheap or self.at.shape[1] > MOST_DIMENSIONS:
            return None
        grid = build_grid(self.regression.places.space, self.at, self.bandwidths)
        if not 0 < len(grid.targets) * self.regression.k**2 <= _MOST_VALUES:
            return None
        solutions = Solutions(self._moments(self.regression.design(), grid.targets), self.regression.basis)

        def safe(chunk: slice) -> np.ndarray:
            corners, rows = grid.corners[chunk].T, self.rows[chunk]
            return np.all([solutions.leverage(which, rows) <= _MOST_LEVERAGE for which in corners], axis=0)

        grid.corners[~np.concatenate(list(in_chunks(safe, len(self.at), 0, self.regression.k**2)))] = -1
        return grid

    def _split(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows that are fitted, and those that are interpolated."""
        if self.grid is None:
            return self.order, self.order[:0]
        covered = self.grid.corners[self.order, 0] >= 0
        return self.order[~covered], self.order[covered]

    def _read(
        self, Y: np.ndarray | None, reader: Reader, noise: np.ndarray | None = None
    ) -> list[np.ndarray]:
        """Whatever ``reader`` takes from the solutions, at every row."""
        regression, grid, design = self.regression, self.grid, self.regression.design(Y, noise)
        (direct, covered), values = self._split(), regression.k * (regression.k + len(design.Y))

        def fit(chunk: slice) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
            rows = direct[chunk]
            return rows, reader(*regression.solve(design, self.window, self.at[rows]), self.rows[rows])

        jobs = [in_chunks(fit, len(direct), self.neighbours, values)]
        if grid is not None:
            solutions = Solutions(self._moments(design, grid.targets), regression.basis)

            def blend(chunk: slice) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
                rows = covered[chunk]
                shares = grid.shares[rows].T
                corners = [reader(solutions, which, self.rows[rows]) for which in grid.corners[rows].T]
                fields = zip(*corners, strict=True)
                return rows, tuple(np.einsum("ci,ci...->i...", shares, np.array(field)) for field in fields)

            jobs.append(in_chunks(blend, len(covered), 0, values))
        out: list[np.ndarray] = []
        with progress.step("Fitting local regressions", len(self.at)) as advance:
            for rows, fields in (part for job in jobs for part in job):
                out = out or [np.empty((len(self.at), *field.shape[1:])) for field in fields]
                for whole, field in zip(out, fields, strict=True):
                    whole[rows] = field
                advance(len(rows))
        return out

    def _each_block(self, Y: np.ndarray, reader: Reader) -> list[np.ndarray]:
        blocks = [self._read(Y[:, j : j + _RESPONSES], reader) for j in range(0, Y.shape[1], _RESPONSES)]
        return [np.concatenate(field, axis=-1) for field in zip(*blocks, strict=True)]

    def fit(self, Y: np.ndarray, noise: np.ndarray | None = None) -> LocalFit:
        """Everything about the fit to each column of Y. ``noise`` is the deviation of each row's error."""
        return LocalFit(*self._read(Y, Solutions.at, noise))

    def site_errors(self, resid: np.ndarray) -> np.ndarray:
        """The errors with each row's whole site left out, from the residuals. NaN where none is left."""
        places = self.regression.places
        influence = self._read(None, lambda solutions, which, rows: (solutions.influence(which, rows),))[0]
        rows = rebased(self.rows, self.regression.basis)
        return site_errors(resid[:, None], influence, rows, places.scatter(places.sites))[:, 0]

    def fitted(self, Y: np.ndarray) -> np.ndarray:
        """The fitted values (m, responses) alone."""
        return self._each_block(Y, lambda solutions, which, rows: (solutions.fitted(which, rows),))[0]

    def coefficients(self, Y: np.ndarray) -> np.ndarray:
        """The coefficients (m, k, responses) alone."""
        return self.fitted_and_coefficients(Y)[1]

    def fitted_and_coefficients(self, Y: np.ndarray) -> list[np.ndarray]:
        return self._each_block(Y, lambda at, which, rows: (at.fitted(which, rows), at.coefficients[which]))

    def condition_numbers(self) -> np.ndarray:
        values = self._read(None, lambda solutions, which, _: (solutions.condition_numbers[which],))[0]
        return np.where(np.isnan(values), np.inf, values)

    def transposed(self, contrasts: np.ndarray) -> np.ndarray:
        """The weights on y of the sum over rows of ``contrasts[i]`` times the coefficients there.

        Several sets of contrasts, as (m, c, k), give (c, n) in the time of one.
        """
        if contrasts.ndim == 2:
            return self.transposed(contrasts[:, None])[0]
        places, (direct, covered) = self.regression.places, self._split()
        at, rows = self.at[direct], contrasts[direct]
        if self.uniform:
            at, rows = at[:1], rows.sum(axis=0, keepdims=True)
        if (grid := self.grid) is not None:
            pooled = np.zeros((len(grid.targets), *contrasts.shape[1:]))
            np.add.at(
                pooled, grid.corners[covered], grid.shares[covered, :, None, None] * contrasts[covered, None]
            )
            at, rows = np.r_[at, grid.targets], np.r_[rows, pooled]
        weights = np.zeros((contrasts.shape[1], places.n))
        for part in in_chunks(
            lambda c: self.regression.spread(self.window, at[c], rows[c], summed=True),
            len(at),
            self.neighbours,
            1,
        ):
            weights += part[0]
        return places.scatter(weights.T).T


def _nearby_order(at: np.ndarray) -> np.ndarray:
    """An order in which successive rows tend to be close, and equal ones are together."""
    strips = np.unique(at[:, 0], return_inverse=True)[1] // max(1, int(np.sqrt(len(at))))
    return np.lexsort((*at.T, strips))
