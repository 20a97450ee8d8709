"""Local regressions that minimize another loss than squares, on the windows and grids of least squares."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from geospec.numerics.local.grid import Grid
from geospec.numerics.local.loops import Arrays, Moments
from geospec.numerics.local.regression import LocalRegression, in_chunks
from geospec.numerics.local.smoother import Smoother
from geospec.numerics.local.solutions import Solutions
from geospec.numerics.local.space import Windows
from geospec.numerics.local.steps import CURVATURE, FAILED, INDEX, FitState, Tasks

_NO_SITES = np.zeros(0, np.int64)


class LocalLoss(LocalRegression):
    """The columns and places of ``linear``, fitted to ``response`` by the compiled loop ``solver``.

    Rows with one code in ``sites`` are left out together. ``errors`` asks for variances too.
    """

    least_squares = False

    def __init__(
        self,
        linear: LocalRegression,
        solver: Callable[..., None],
        response: tuple,
        sites: np.ndarray,
        errors: bool,
    ) -> None:
        vars(self).update(vars(linear))
        self.linear, self.solver, self.response, self.errors = linear, solver, response, errors
        self.sites = sites.astype(np.int64)
        self._sites = self.sites[self.places.order]

    def _fits(self, windows: Windows, at: np.ndarray, wanted: np.ndarray, omit: np.ndarray) -> Moments:
        places, design, k, m = self.places, self._design, self.k, wanted.size
        shapes = (m, k, k), (m, k), (m, k + 3), (m,)
        out = Moments(np.zeros((m, k, k + 3)), np.zeros((m, k), bool), *map(np.zeros, shapes))
        points, at = np.array(places.space.embed(at), order="C"), np.array(at, dtype=float, order="C")
        tasks = Tasks(
            points, at, np.ascontiguousarray(wanted), omit, self._sites, self.errors and not len(omit)
        )
        work = self._scratch(design, windows)._replace(sums=np.zeros((4, k, k + 3)))
        self.solver(
            places.tree,
            design,
            places.kernel,
            windows,
            self.response,
            tasks,
            work,
            FitState.empty(places.n, k),
            out,
        )
        return out

    def moments(self, design: Arrays, window: Windows, at: np.ndarray) -> Moments:
        """The fits of every window at each target. They are to the response, whatever ``design`` holds."""
        return self._fits(window, at, np.ones((len(at), len(window.sizes)), bool), _NO_SITES)

    def left_out(self, windows: Windows, rows: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """The index (rows, windows) of observations, each fitted again without its site.

        It is NaN where it is not ``wanted``, or where the rest of the window cannot estimate it.
        """
        places, count = self.places, len(windows.sizes)
        keys = np.c_[np.unique(places.ordered.T, axis=0, return_inverse=True)[1].ravel(), self._sites]
        _, first, group = np.unique(
            keys[np.argsort(places.order)[rows]], axis=0, return_index=True, return_inverse=True
        )
        group, needed = group.ravel(), np.zeros((len(first), count), bool)
        np.logical_or.at(needed, group, wanted)
        padded = np.c_[self.X[rows], np.zeros((len(rows), len(self.monomials)))]

        def refit(chunk: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            targets, asked = rows[first[chunk]], needed[chunk].ravel()
            found = self._fits(windows, places.coordinates[targets], needed[chunk], self.sites[targets])
            solutions = Solutions(Moments(*(part[asked] for part in found)), self.basis)
            members = np.flatnonzero((group >= chunk.start) & (group < chunk.stop))
            member, window = np.nonzero(wanted[members])
            row = members[member]
            which = (np.cumsum(asked) - 1)[(group[row] - chunk.start) * count + window]
            return row, window, solutions.fitted(which, padded[row])[:, INDEX]

        index, pairs = np.full(wanted.shape, np.nan), places.counts(windows).sum()
        for row, window, values in in_chunks(refit, len(first), pairs, count * self.k * (self.k + 3)):
            index[row, window] = values
        return index


class Indices(NamedTuple):
    """The fits (rows, windows) of several windows. H is the curvature of the window's loss."""

    fitted: np.ndarray  # the index
    failed: np.ndarray  # above 0 where the loss has no minimum, or it was not reached
    curvature: np.ndarray  # the mean of the window's rows
    reach: np.ndarray  # x'H⁻¹x: how far the index moves with the row's own score
    influence: np.ndarray  # (rows, windows, regressors) H⁻¹x, if it was asked for


class LossSmoother(Smoother):
    """A ``Smoother`` of a ``LocalLoss``. Several windows share the narrowest one's grid."""

    regression: LocalLoss

    @cached_property
    def grid(self) -> Grid | None:
        linear = Smoother(
            self.regression.linear, self.window.pick([0]), budget=self.budget, at=self.at, rows=self.rows
        )
        return linear.grid

    def indices(self, influence: bool = False) -> Indices:
        count, regressors = len(self.window.sizes), self.regression.X.shape[1] * influence

        def read(solutions: Solutions, which: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, ...]:
            m, which = len(which), (which[:, None] * count + np.arange(count)).ravel()
            centred = solutions.recentre(which, np.repeat(rows, count, axis=0))
            solved = np.einsum("iab,ib->ia", solutions.inverse[which], centred)
            index = np.einsum("ia,ia->i", centred, solutions.centred[which, :, INDEX])
            index[~solutions.estimable(which, centred)] = np.nan
            level, reach = solutions.level[which], np.einsum("ia,ia->i", solved, centred)
            moved = (
                np.einsum("iab,ib->ia", solutions._originals[which, :regressors], solved)
                if influence
                else solved[:, :0]
            )
            fields = index, level[:, FAILED], level[:, CURVATURE], reach
            return *(field.reshape(m, count) for field in fields), moved.reshape(m, count, regressors)

        return Indices(*self._read(None, read))
