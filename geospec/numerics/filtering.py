"""Least squares under spatially autoregressive errors, u = sum of lambda_g W_g u, plus noise.

The equations are those of Florax and Folmer (1992). All but one of the methods take one y or a matrix
with a column for each replication; the lambdas then have a row for each.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import cast

import numpy as np
from scipy import optimize, sparse

from geospec.numerics.absorb import AbsorbingLeastSquares, Within, independent_columns
from geospec.numerics.dependence import lag_basis
from geospec.numerics.least_squares import LeastSquares


class Filtering:
    """What the two-step estimators need of X and of the weights of each order."""

    def __init__(self, ols: LeastSquares, matrices: Sequence[sparse.csr_array]) -> None:
        self.ols, self.matrices = ols, matrices

    def apply(self, lambdas: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Multiply by A = I - sum of lambda_g W_g."""
        return values - sum(lambdas[..., g] * (W @ values) for g, W in enumerate(self.matrices))

    def cochrane_orcutt(self, resid: np.ndarray) -> np.ndarray:
        """The lambdas from a regression of residuals on their lags (equation 13)."""
        return _slopes(resid, [W @ resid for W in self.matrices])

    def durbin(self, y: np.ndarray) -> np.ndarray:
        """The lambdas from an unconstrained regression of y on its lags, X and the lags of X (14)."""
        design = self._durbin_design
        lambdas = _slopes(y, [design.residuals(W @ y) for W in self.matrices])
        return lambdas if len(self.matrices) < design.df_resid else lambdas * np.nan

    def filtered(self, lambdas: np.ndarray) -> LeastSquares:
        """The regression on the filtered X and any filtered dummies, for one set of lambdas."""
        X = self.apply(lambdas, self.ols.X)
        if isinstance(self.ols, AbsorbingLeastSquares):
            return AbsorbingLeastSquares(X, Within(self.apply(lambdas, self.ols.within.F)))
        return LeastSquares(X)

    def disturbances(self, y: np.ndarray, lambdas: np.ndarray) -> np.ndarray:
        """What generalized least squares leaves of one y, before the filter."""
        if not isinstance(self.ols, AbsorbingLeastSquares):
            return y - self.ols.X @ self.coefficients(y, lambdas)
        gls = cast(AbsorbingLeastSquares, self.filtered(lambdas))
        u = y - self.ols.X @ gls.coefficients(self.apply(lambdas, y))
        return u - self.ols.within.F @ gls.within.coefficients(self.apply(lambdas, u))

    def constrained_durbin(self, y: np.ndarray) -> np.ndarray:
        """The lambdas of regression 14 under its constraints, which minimize |A (y - X beta)|². For one y."""
        resid = self.ols.residuals(y)
        if self.ols.absorbed:
            return self._constrained_within(resid)
        columns = np.column_stack([self.ols.Q, resid / np.linalg.norm(resid)])
        # One QR factor of the columns and their lags keeps all their inner products, in a few rows.
        R = np.linalg.qr(np.hstack([columns, *(W @ columns for W in self.matrices)]), mode="r")
        own, *lags = np.hsplit(R, len(self.matrices) + 1)
        sizes = np.array([abs(W).sum() / W.shape[0] for W in self.matrices])
        first_step = self.cochrane_orcutt(resid)
        if not np.isfinite(first_step).all() or len(y) <= self.ols.k + len(lags):
            return first_step * np.nan

        def errors(scaled: np.ndarray) -> np.ndarray:
            filtered = own - np.tensordot(scaled / sizes, lags, 1)
            X, target = filtered[:, :-1], filtered[:, -1]
            return target - X @ np.linalg.lstsq(X, target)[0]

        # The sum of squares can have several troughs, so the lowest point along each axis is a start too.
        lines = (np.outer(np.linspace(-2, 2, 40), axis) for axis in np.eye(len(lags)))
        starts = [min(line, key=lambda point: float(np.linalg.norm(errors(point)))) for line in lines]
        ends = (
            optimize.least_squares(errors, start, "3-point", ftol=None, xtol=1e-11, gtol=1e-11)
            for start in (first_step * sizes, *starts)
        )
        return min(ends, key=lambda end: end.cost).x / sizes

    def _constrained_within(self, resid: np.ndarray) -> np.ndarray:
        """The same beside absorbed effects, where each trial needs a factor of the filtered dummies."""
        if not np.isfinite(start := self.cochrane_orcutt(resid)).all():
            return start

        def errors(lambdas: np.ndarray) -> np.ndarray:
            return self.filtered(lambdas).residuals(self.apply(lambdas, resid)) / np.linalg.norm(resid)

        return optimize.least_squares(errors, start, "3-point", ftol=None, xtol=1e-9, gtol=1e-11).x

    def coefficients(self, y: np.ndarray, lambdas: np.ndarray) -> np.ndarray:
        """Generalized least squares at the given lambdas (11), on the orthonormal basis of X."""
        mix = np.concatenate([np.ones_like(lambdas[..., :1]), -lambdas], axis=-1)  # A = sum of mix_g W_g
        resid = self.ols.residuals(y)
        filtered = self.apply(lambdas, resid)
        left = np.einsum("...g,...h,ghij->...ij", mix, mix, self._gram, optimize=True)
        right = np.einsum("...g,gi...->...i", mix, np.array([block.T @ filtered for block in self._blocks]))
        return self.ols.coefficients(y) + self.ols.root @ _solve(left, right).T

    @cached_property
    def _blocks(self) -> list[np.ndarray]:
        return [self.ols.Q, *(W @ self.ols.Q for W in self.matrices)]

    @cached_property
    def _gram(self) -> np.ndarray:
        return np.array([[a.T @ b for b in self._blocks] for a in self._blocks])

    @cached_property
    def _durbin_design(self) -> LeastSquares:
        # The constant is lagged too: with islands or unstandardized weights its lag is a regressor.
        design = self.ols
        if isinstance(design, AbsorbingLeastSquares):
            F, X = design.within.F, design.X
            F = sparse.hstack([F, *(W @ F for W in self.matrices)], format="csr")
            effects = AbsorbingLeastSquares(X[:, :0], Within(F[:, independent_columns(F)]))
            added = effects.beyond(np.hstack([design.Q, *(W @ design.Q for W in self.matrices)]))
            return AbsorbingLeastSquares(added, effects.within)
        for W in self.matrices:
            added = design.beyond(lag_basis(self.ols, W, range(self.ols.k)))
            design = LeastSquares(np.hstack([design.Q, added]))
        return design


def _slopes(y: np.ndarray, regressors: Sequence[np.ndarray]) -> np.ndarray:
    Z = np.array(regressors)
    return _solve(np.einsum("gi...,hi...->...gh", Z, Z), np.einsum("gi...,i...->...g", Z, y))


def _solve(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve a stack of systems, giving NaN for a singular one."""
    singular = np.linalg.slogdet(np.nan_to_num(left)).sign <= 0
    left = np.where(singular[..., None, None], np.nan, left)
    return np.linalg.solve(left, right[..., None])[..., 0]
