"""Sums over pairs of places, weighted by distance and a block at a time, and how far they fall short.

With a coefficient's error f'e, Conley's variance is the sum of K_ij f_i e_i f_j e_j. It is too small on
average for two reasons: the kernel discounts correlated pairs, and residuals sum to zero against the terms.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse, special
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from geospec.numerics.absorb import AbsorbingLeastSquares
from geospec.numerics.least_squares import LeastSquares, inner
from geospec.numerics.rank import independent_rows
from geospec.numerics.statistic import ratio

_ROWS, _COLUMNS = 128, 1024  # a block of pairs that stays in the cache
_CELLS = 10_000_000  # of the products of every coefficient's influence with every term
_PAIRS, _ANCHORS = 2_000_000, 300  # a correlogram takes so many pairs, and those of at least so many rows
_BANDS, _GROWTH = 48, 1.4  # its bands of distance, each this much wider than the last


class Shortfall(NamedTuple):
    """For each coefficient: the share of its variance that the sum keeps, and the sum's own precision."""

    after_fit: np.ndarray
    after_kernel: np.ndarray
    satterthwaite: np.ndarray

    @property
    def kept(self) -> np.ndarray:
        """Both losses are shares of the true variance, so they add, until little is left."""
        return (
            np.maximum(self.after_fit + self.after_kernel - 1, self.after_fit * self.after_kernel / 2) + 1e-12
        )

    @property
    def degrees(self) -> np.ndarray:
        """Those of the Student's t whose 95% interval allows for all three (Kiefer and Vogelsang 2005).

        Correlated errors lower the sum's mean, and at worst leave its variance as it is.
        """
        satterthwaite = np.maximum(self.satterthwaite * (self.kept / (self.after_fit + 1e-12)) ** 2, 1)
        critical = special.stdtrit(satterthwaite, 0.975) / np.sqrt(self.kept)
        grid = np.geomspace(1e8, 1, 2000)
        return 1 / np.interp(critical, special.stdtrit(grid, 0.975), 1 / grid)


@dataclass(frozen=True, eq=False)
class Pairs:
    """The ``kernel`` takes straight-line distances between ``points``, and is zero beyond the ``radius``.

    With ``periods``, the weight also falls in a straight line with the lag, and is zero beyond ``lags``.
    """

    points: np.ndarray
    radius: float
    kernel: Callable[[np.ndarray], np.ndarray]
    periods: np.ndarray | None = None
    lags: int = 0

    def sum(self, scores: np.ndarray) -> np.ndarray:
        """S'KS."""
        half = np.zeros((scores.shape[1],) * 2)
        for rows, columns, K, times in self._blocks():
            half += times / 2 * scores[rows].T @ (K @ scores[columns])
        return half + half.T

    def shortfall(
        self, F: np.ndarray, Q: np.ndarray, resid: np.ndarray, dummies: sparse.csr_array | None = None
    ) -> Shortfall:
        """For the errors F'e of a regression on an orthonormal Q and on absorbed ``dummies``.

        The first and last part are for independent errors, as in Bell and McCaffrey (2002): with f on the
        diagonal of B = fKf and M the projection off Q, they are tr MB and its square over tr MBMB. Several
        absorbed factors are taken to be orthogonal. The last trace leaves them out, and for many terms all
        of Q but f, which errs towards fewer degrees of freedom.
        """
        (n, k), F, D = F.shape, F / np.linalg.norm(F, axis=0), None
        if dummies is not None:
            D = sparse.csr_array(dummies / np.sqrt(dummies.power(2).sum(axis=0) + 1e-300))
        terms = Q[:, None, :] if n * Q.shape[1] ** 2 <= _CELLS else F[:, :, None]
        moved = (F[:, :, None] * terms).reshape(n, -1)
        squares, smoothed, (fitted, spread) = F**2, np.zeros_like(moved), np.zeros((2, k))
        for rows, columns, K, times in self._blocks():
            hat = Q[rows] @ Q[columns].T
            if D is not None:
                hat += (D[rows] @ D[columns].T).toarray()
            fitted += times * inner(F[rows], (hat * K) @ F[columns])
            spread += times * inner(squares[rows], (K * K) @ squares[columns])
            smoothed[rows] += K @ moved[columns]
            if times == 2:
                smoothed[columns] += K.T @ moved[rows]
        moved, smoothed = (each.reshape(n, k, -1).transpose(1, 0, 2) for each in (moved, smoothed))
        spread += np.square(moved.mT @ smoothed).sum(axis=(1, 2))
        spread -= 2 * np.einsum("ij,jil,jil->j", squares, smoothed, smoothed)
        left = np.clip(1 - fitted, 0, 1)
        return Shortfall(left, self._after_kernel(F, resid), left**2 / np.maximum(spread, 1e-12))

    def _after_kernel(self, F: np.ndarray, resid: np.ndarray) -> np.ndarray:
        """The share that the kernel keeps, if the errors have the residuals' correlogram.

        Correlation may go by distance, or by neighbours and so reach farther where places are sparse. There
        is a correlogram for each, and the worse counts. With ``periods`` each class of lags has its own.
        """
        size = _BANDS if self.periods is None else _BANDS * (1 + int(_lag_class(np.ptp(self.periods))))
        counts, products = np.zeros((2, 2, size))
        for rows, _, both in self._anchors():
            pairs = np.outer(resid[rows], resid).ravel()
            counts += [np.bincount(bands.ravel(), minlength=size) for bands in both]
            products += [np.bincount(bands.ravel(), pairs, size) for bands in both]
        seen = np.nan_to_num(ratio(products, counts * np.mean(resid**2)))
        each = map(_correlogram, seen.reshape(-1, _BANDS), counts.reshape(-1, _BANDS))
        correlograms, (kept, total) = np.reshape(list(each), (2, size)), np.zeros((2, 2, F.shape[1]))
        for rows, distances, both in self._anchors():
            K = self._weights(rows, slice(None), distances)
            for at, bands in enumerate(both):
                correlations = correlograms[at][bands]
                kept[at] += inner(F[rows], (K * correlations) @ F)
                total[at] += inner(F[rows], correlations @ F)
        return np.nan_to_num(ratio(kept, total), nan=1.0).min(axis=0).clip(0, 1)

    def _anchors(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Rows from all over the map, their distance to every row, and its band: 0 for their own.

        The first bands are of the distance itself, and the second of its ratio to the spacing at its ends.
        """
        n, local = len(self.points), np.log(self._spacing) / 2
        chosen = np.concatenate(self._leaves)[:: max(n // max(_PAIRS // n, _ANCHORS), 1)]
        for rows in np.array_split(chosen, min(len(chosen), 1 + len(chosen) * n // (_ROWS * _COLUMNS))):
            distances = cdist(self.points[rows], self.points)
            logs = np.log(distances + 1e-300)
            steps = np.array([logs - np.log(self.radius), logs - local[rows, None] - local]) / np.log(_GROWTH)
            bands = np.clip(steps + _BANDS / 2 + 1e-6, 1, _BANDS - 1).astype(np.intp)
            bands[:, np.arange(len(rows)), rows] = 0
            if self.periods is not None:
                bands += _BANDS * _lag_class(np.abs(self.periods[rows, None] - self.periods))
            yield rows, distances, bands

    def _weights(self, rows: np.ndarray, columns: np.ndarray | slice, distances: np.ndarray) -> np.ndarray:
        if self.periods is None:
            return self.kernel(distances)
        lags = np.abs(self.periods[rows, None] - self.periods[columns])
        return self.kernel(distances) * np.maximum(1 - lags / (self.lags + 1), 0)  # Newey and West (1987)

    @cached_property
    def _spacing(self) -> np.ndarray:
        """Each row's distance to the eighth nearest of the other places."""
        places, place = np.unique(self.points, axis=0, return_inverse=True)
        return KDTree(places).query(places, [min(9, len(places))])[0][place.ravel(), 0]

    def _blocks(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, int]]:
        """Rows, columns and their kernel weights, and how many ``times`` the block stands in K."""
        leaves = self._leaves
        low, high = (
            np.array([end(self.points[rows], axis=0) for rows in leaves]) for end in (np.min, np.max)
        )
        for at, rows in enumerate(leaves):
            here = self.points[rows]
            yield rows, rows, self._weights(rows, rows, cdist(here, here)), 1
            gaps = np.maximum(low[at + 1 :] - high[at], low[at] - high[at + 1 :]).clip(0)
            near = at + 1 + np.flatnonzero(np.linalg.norm(gaps, axis=1) <= self.radius * (1 + 1e-8))
            for first in range(0, len(near), _COLUMNS // _ROWS):
                columns = np.concatenate([leaves[each] for each in near[first : first + _COLUMNS // _ROWS]])
                yield rows, columns, self._weights(rows, columns, cdist(here, self.points[columns])), 2

    @cached_property
    def _leaves(self) -> list[np.ndarray]:
        """Compact groups of rows, whatever their order."""

        def split(rows: np.ndarray) -> list[np.ndarray]:
            if len(rows) <= _ROWS:
                return [rows]
            own = self.points[rows]
            rows = rows[np.argsort(own[:, np.ptp(own, axis=0).argmax()], kind="stable")]
            return split(rows[: len(rows) // 2]) + split(rows[len(rows) // 2 :])

        return split(np.lexsort(self.points.T))


@dataclass(frozen=True, eq=False)
class Freedom:
    """The degrees of freedom of combinations of a regression's coefficients, by ``pairs`` of ``rows``."""

    pairs: Pairs
    rows: np.ndarray
    ols: LeastSquares
    resid: np.ndarray

    def meat(self, scores: np.ndarray) -> np.ndarray:
        return self.pairs.sum(scores[self.rows])

    def shortfall(self, combinations: np.ndarray) -> Shortfall:
        """That of each of these combinations of the columns of Q."""
        Q, ols = self.ols.Q[self.rows], self.ols
        dummies = ols.within.F[self.rows] if isinstance(ols, AbsorbingLeastSquares) else None
        return self.pairs.shortfall(Q @ combinations, Q, self.resid[self.rows], dummies)

    def jointly(self, R: np.ndarray) -> float:
        """The least along the principal axes of the restrictions, which are the same however R is written."""
        basis = np.linalg.qr(self.ols.root.T @ R[independent_rows(R)].T)[0]
        axes = np.linalg.eigh(self.meat(self.ols.Q @ basis))[1] if basis.shape[1] > 1 else np.eye(1)
        return float(min(self.shortfall(basis @ axes).degrees.min(), self.ols.df_resid))


def _lag_class(lags: np.ndarray) -> np.ndarray:
    """Lags of 0, 1, 2 to 3, 4 to 7 and so on."""
    return np.frexp(lags)[1]


def _correlogram(seen: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The correlation in each band up to the first zero, from that ``seen`` in ``counts`` pairs of residuals.

    Taking the mean out of errors lowers every correlation by their mean correlation, which is put back.
    """
    mean = 0.0
    for _ in range(3):
        correlations = (mean + (1 - mean) * seen).clip(0, 1) * (counts > 0)
        correlations[0] = 1
        correlations *= np.cumprod((correlations > 0) | (counts < 20))
        mean = correlations @ counts / max(counts.sum(), 1)
    return correlations
