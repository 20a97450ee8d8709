"""Moran's I and Geary's C of regression residuals. Each is a ratio e'Ae / e'e with a sparse A."""

from functools import cached_property

import numpy as np
from scipy import sparse

from geospec import progress
from geospec.numerics.absorb import AbsorbingLeastSquares
from geospec.numerics.least_squares import LeastSquares, inner
from geospec.numerics.statistic import Statistic, Values, ratio

NULL = "the errors are not spatially correlated"
_BATCH_CELLS = 2_000_000


class QuadraticRatio:
    """The statistic e'Ae / e'e of the residuals e of a regression, for a symmetric A."""

    def __init__(self, A: sparse.csr_array, ols: LeastSquares) -> None:
        self.A, self.ols = A, ols

    @classmethod
    def moran(cls, W: sparse.csr_array, ols: LeastSquares) -> "QuadraticRatio":
        return cls((W + W.T) * ratio(ols.n, 2 * W.sum()), ols)

    @classmethod
    def geary(cls, W: sparse.csr_array, ols: LeastSquares) -> "QuadraticRatio":
        both = W + W.T
        laplacian = sparse.csr_array(sparse.diags_array(both.sum(axis=1)) - both)
        return cls(laplacian * ratio(ols.n - 1, 2 * W.sum()), ols)

    def value(self, resid: np.ndarray) -> Values:
        return ratio(inner(resid, self.A @ resid), inner(resid, resid) if self.A.nnz else 0.0 * resid[0])

    @cached_property
    def moments(self) -> tuple[float, float]:
        """The exact mean and standard deviation under independent normal errors (Cliff and Ord)."""
        return self._moments(self.ols.Q)

    def _moments(self, Q: np.ndarray) -> tuple[Values, Values]:
        def dot(a: np.ndarray, b: np.ndarray) -> Values:
            return np.einsum("...ij,...ij->...", a, b)

        rows = np.moveaxis(Q, -2, 0)
        AQ = np.moveaxis((self.A @ rows.reshape(len(rows), -1)).reshape(rows.shape), 0, -2)
        QAQ = Q.mT @ AQ
        df, size = self.ols.n - self.ols.absorbed - np.rint(dot(Q, Q)), self.A.data @ self.A.data
        once, twice, both = dot(Q, AQ), dot(AQ, AQ), dot(QAQ, QAQ)  # tr PA, tr PAA and tr PAPA, with P = QQ'
        if isinstance(self.ols, AbsorbingLeastSquares):
            own, across = self.ols.within.traces(self.A), AQ - self.ols.within.residuals(AQ)
            once, twice, both = once + own[0], twice + own[1], both + own[2] + 2 * dot(across, across)
        trace = self.A.trace() - once  # tr MA, with M = I - P
        spread = size - 2 * twice + both - trace**2 / df  # tr MAMA - (tr MA)² / df
        # The ratio is a constant if, for one, every place neighbours every other.
        spread = np.where(spread > 1e-12 * size, spread, np.nan)
        return trace / df, np.sqrt(2 * spread / (df * (df + 2)))

    def test(self, resid: np.ndarray, bases: np.ndarray | None = None) -> Statistic:
        """The z test. Replications with regressors of their own give orthonormal ``bases`` (R, n, k)."""
        value, (mean, deviation) = self.value(resid), self.moments if bases is None else self._moments(bases)
        return Statistic.normal((value - mean) / deviation, NULL, value)

    def resample(self, resid: np.ndarray, draws: int, rng: np.random.Generator, replace: bool) -> Statistic:
        """A two-sided test by bootstrap (``replace``) or permutation of one vector of residuals.

        Each draw is regressed on X again (Freedman and Lane), since residuals are correlated even
        when errors are not. Draws are dealt out by rank, so the order of the rows does not matter.
        """
        n, observed = len(resid), self.value(resid)
        if np.isnan(observed + self.moments[1]):
            return Statistic(observed, estimate=observed, null=NULL)
        order = np.argsort(resid, kind="stable")
        pool, rank = resid[order] - resid.mean(), np.argsort(order)
        batch, values = max(_BATCH_CELLS // n, 1), []
        with progress.step("Resampling the residuals", draws) as advance:
            for done in range(0, draws, batch):
                shape = (min(batch, draws - done), n)
                drawn = (
                    rng.choice(pool, shape) if replace else rng.permuted(np.broadcast_to(pool, shape), axis=1)
                )
                values.append(self.value(self.ols.residuals(drawn.T[rank])))
                advance(shape[0])
        simulated = np.concatenate(values)
        tail = draws - max(np.sum(simulated < observed - 1e-12), np.sum(simulated > observed + 1e-12))
        return Statistic(observed, min(2 * (tail + 1) / (draws + 1), 1.0), estimate=observed, null=NULL)


def moran_i(values: np.ndarray, W: sparse.csr_array) -> Values:
    """Moran's I of a variable about its mean. NaN if it is constant or W has no links.

    >>> path = sparse.csr_array(np.eye(4, k=1) + np.eye(4, k=-1))
    >>> float(moran_i(np.array([1.0, -1.0, 1.0, -1.0]), path))
    -1.0
    """
    centred = _centred(values)
    return ratio(len(centred) * inner(centred, W @ centred), W.sum() * inner(centred, centred))


def moran(values: np.ndarray, W: sparse.csr_array) -> Statistic:
    """Test Moran's I of a variable. For a model's residuals this is an approximation."""
    return QuadraticRatio.moran(W, LeastSquares(np.ones((len(values), 1)))).test(_centred(values))


def _centred(values: np.ndarray) -> np.ndarray:
    values = np.asarray(values, dtype=float)
    shifted = values - values[0]  # leaves a constant exactly zero
    return shifted - shifted.mean(axis=0)
