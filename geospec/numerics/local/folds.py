"""The errors of a local regression, at many windows, in blocks of the map that it has not seen."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from geospec.numerics.blocks import cut, deal
from geospec.numerics.local.loops import Arrays
from geospec.numerics.local.regression import LocalRegression, Neighbourhoods, in_chunks
from geospec.numerics.local.space import Windows

_BLOCKS, _FOLDS = 25, 5
_LEAST_ROWS = 3  # of a block


class Folds:
    """The observations at ``places``, cut into blocks by where they lie on the ``ground``."""

    def __init__(self, places: Neighbourhoods, ground: np.ndarray) -> None:
        self.places, self.ground = places, ground

    @cached_property
    def block(self) -> np.ndarray:
        return cut(self.ground, max(2, min(_BLOCKS, self.places.n // _LEAST_ROWS)))

    @cached_property
    def fold(self) -> np.ndarray:
        return deal(self.ground, self.block, min(_FOLDS, self.block.max() + 1))[self.block]

    @cached_property
    def turns(self) -> list[tuple[np.ndarray, np.ndarray, Neighbourhoods]]:
        """For each fold: a mask of its rows, the other rows, and their tree."""
        places, fold, turns = self.places, self.fold, []
        for one in np.unique(fold):
            rest = places.order[fold[places.order] != one]
            turns.append((fold == one, rest, places.among(rest)))
        return turns

    def squared_errors(
        self,
        regression: LocalRegression,
        Y: np.ndarray,
        mix: np.ndarray,
        windows: Callable[[int], Windows],
        rows: np.ndarray,
    ) -> np.ndarray:
        """The sums (blocks, windows, responses) of the squared errors of ``rows``, each from the other folds.

        Window w predicts the responses ``Y @ mix[w]``. ``windows`` gives the windows for a number of rows.
        """
        sums = np.zeros((self.block.max() + 1, len(mix), mix.shape[2]))

        def errors(
            inner: LocalRegression, design: Arrays, held: np.ndarray, chunk: slice
        ) -> tuple[np.ndarray, np.ndarray]:
            some = held[chunk]
            targets = inner.unobserved(self.places.coordinates[some], regression.X[some], Y[some])
            resid, leverage = inner.curve(design, windows(inner.places.n), targets)
            resid = resid @ mix
            for w in range(
                len(resid) - 2, -1, -1
            ):  # as in any prediction, a window widens until it can estimate
                lacking = np.isnan(leverage[w])
                resid[w, lacking] = resid[w + 1, lacking]
            return some, resid

        for out, rest, places in self.turns:
            inner = LocalRegression(places, regression.X[rest], regression.intercept, regression.monomials)
            held = rows[out[rows]]
            task = partial(errors, inner, inner.design(Y[rest]), held)
            for some, resid in in_chunks(task, len(held), places.n, len(mix) * Y.shape[1]):
                np.add.at(sums, self.block[some], resid.transpose(1, 0, 2) ** 2)
        return sums
