"""Maximum-likelihood point estimates of the lag and error models for many y at once.

Each y is reduced to a few cross-products and ln|I - rho W| is read from a table, so the search for the
maximum costs nothing in n. Every y is a column of ``Y``; results have a row for each.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.interpolate import make_interp_spline

from geospec.numerics.least_squares import LeastSquares, gaussian_llf, inner
from geospec.numerics.operator import Operator

_NODES = np.linspace(-6.0, 6.0, 97)
_GOLDEN = (np.sqrt(5) - 1) / 2


class Estimates(NamedTuple):
    """``values`` holds the coefficients and then the spatial parameters."""

    values: np.ndarray
    llf: np.ndarray


class LogdetTable:
    """ln|I - rho W| to about 1e-9 n, as a spline in t, where rho runs over its interval as tanh(t).

    In t the function is smooth up to both ends, at which it falls along straight lines.
    """

    def __init__(self, operator: Operator) -> None:
        self.n, (self.low, self.high) = operator.n, operator.bounds
        self.exact = np.array([operator.logdet(rho) for rho in self.rho(_NODES)])
        self.spline = make_interp_spline(_NODES, self.exact, k=7)

    def rho(self, t: np.ndarray) -> np.ndarray:
        return self.low + (self.high - self.low) * (1 + np.tanh(t)) / 2

    def maximize(self, rss: Callable[[np.ndarray], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The best rho of each replication, and its likelihood. ``rss`` broadcasts rho against them.

        The best node brackets the global maximum, and golden sections close in on it.
        """

        def llf(t: np.ndarray) -> np.ndarray:
            return gaussian_llf(rss(self.rho(t)), self.n) + self.spline(t)

        with np.errstate(invalid="ignore"):
            best = np.clip(llf(_NODES[:, None]).argmax(axis=0), 1, len(_NODES) - 2)
            # The bracket runs from `behind` through t to `ahead`, in either direction.
            behind, ahead = _NODES[best - 1], _NODES[best + 1]
            t = ahead + _GOLDEN * (behind - ahead)
            height = llf(t)
            for _ in range(30):
                probe = behind + _GOLDEN * (ahead - behind)
                higher = (probed := llf(probe)) > height
                behind, ahead = np.where(higher, t, probe), np.where(higher, ahead, behind)
                t, height = np.where(higher, probe, t), np.where(higher, probed, height)
        return np.where(np.isfinite(height), self.rho(t), np.nan), height


def lag_estimates(ols: LeastSquares, Y: np.ndarray, W: sparse.csr_array, table: LogdetTable) -> Estimates:
    """y = rho Wy + X beta + e, whose residuals are those of y less rho times those of Wy (Ord 1975)."""
    WY = W @ Y
    e, lag = ols.residuals(Y), ols.residuals(WY)
    ee, el, ll = inner(e, e), inner(e, lag), inner(lag, lag)
    rho, llf = table.maximize(lambda rho: ee - rho * (2 * el - rho * ll))
    return Estimates(np.column_stack([ols.coefficients(Y - rho * WY).T, rho]), llf)


def error_estimates(ols: LeastSquares, Y: np.ndarray, W: sparse.csr_array, table: LogdetTable) -> Estimates:
    """y = X beta + u with u = lambda Wu + e: least squares of Ae on AQ, where A = I - lambda W."""
    e, Q = ols.residuals(Y), ols.Q
    We, WQ = W @ e, W @ Q
    # Each cross-product is a quadratic in lambda. Q'e is zero.
    ee = inner(e, e), 2 * inner(e, We), inner(We, We)
    Qe = 0.0, We.T @ Q + e.T @ WQ, We.T @ WQ
    QQ = np.eye(ols.k), Q.T @ WQ + WQ.T @ Q, WQ.T @ WQ

    def at(terms: tuple, lam: np.ndarray) -> np.ndarray:
        return terms[0] - lam * (terms[1] - lam * terms[2])

    def regress(lam: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        right, left = at(Qe, lam[..., None]), at(QQ, lam[..., None, None])
        shared = lam.ndim > 1  # on the grid, one matrix serves every replication
        shift = (
            np.linalg.solve(left[:, 0], right.mT).mT
            if shared
            else np.linalg.solve(left, right[..., None])[..., 0]
        )
        return shift, at(ee, lam) - np.einsum("...i,...i->...", shift, right)

    lam, llf = table.maximize(lambda lam: regress(lam)[1])
    beta = ols.coefficients(Y).T + regress(lam)[0] @ ols.root.T
    return Estimates(np.column_stack([beta, lam]), llf)
