"""Least squares through one QR factor, which any number of right-hand sides then share."""

from functools import cached_property

import numpy as np
from scipy import linalg

from geospec.numerics.statistic import Values

DEPENDENT = 1e-7
"""A column adds nothing to others if less than this share of its length lies outside their span."""


def inner(a: np.ndarray, b: np.ndarray) -> Values:
    """The inner product of two vectors, or of two matrices column by column."""
    return np.einsum("i...,i...->...", a, b)


def gaussian_llf(rss: Values, n: int) -> Values:
    """The log-likelihood of independent normal errors, with their variance concentrated out."""
    with np.errstate(divide="ignore"):
        return -n / 2 * (np.log(2 * np.pi * rss / n) + 1)


class LeastSquares:
    """The regression of any y on X, which must have full column rank.

    X'X is never formed, so accuracy does not depend on the units of the columns.

    >>> line = LeastSquares(np.array([[1.0, 0.0], [1.0, 1e9], [1.0, 2e9]]))
    >>> line.coefficients(np.array([1.0, 3.0, 5.0])) * [1, 1e9]
    array([1., 2.])
    """

    absorbed = 0
    """How many further columns have been projected out."""

    def __init__(self, X: np.ndarray) -> None:
        self.X = X
        self.n, self.k = X.shape
        self.Q, self.R = linalg.qr(X, mode="economic", check_finite=False)

    @property
    def df_resid(self) -> int:
        return self.n - self.k - self.absorbed

    def coefficients(self, y: np.ndarray) -> np.ndarray:
        return linalg.solve_triangular(self.R, self.Q.T @ y, check_finite=False)

    def residuals(self, y: np.ndarray) -> np.ndarray:
        return y - self.Q @ (self.Q.T @ y)

    @cached_property
    def root(self) -> np.ndarray:
        """The inverse of R, which turns coefficients on Q into coefficients on X."""
        return linalg.solve_triangular(self.R, np.eye(self.k), check_finite=False)

    @cached_property
    def inverse(self) -> np.ndarray:
        """The inverse of X'X."""
        return self.root @ self.root.T

    @cached_property
    def leverage(self) -> np.ndarray:
        return inner(self.Q.T, self.Q.T)

    @cached_property
    def condition_number(self) -> float:
        """That of X with its columns scaled to unit length (Belsley, Kuh and Welsch)."""
        return float(np.linalg.cond(self.R / np.linalg.norm(self.R, axis=0)))

    def beyond(self, Z: np.ndarray, scale: float | None = None) -> np.ndarray:
        """An orthonormal basis of what the columns of Z add to those of X.

        What is left of a column is judged against ``scale``, by default its own length.
        """
        if not Z.shape[1]:
            return Z
        lengths = np.linalg.norm(Z, axis=0) if scale is None else np.array(scale)
        left = self.residuals(self.residuals(Z / np.where(lengths > 0, lengths, 1.0)))
        basis, R, _ = linalg.qr(left, mode="economic", pivoting=True, overwrite_a=True, check_finite=False)
        return basis[:, : np.count_nonzero(np.abs(np.diag(R)) > DEPENDENT)]

    def spans(self, column: np.ndarray) -> bool:
        """Is the column a combination of those of X?"""
        return bool(np.linalg.norm(self.residuals(column)) <= DEPENDENT * np.linalg.norm(column))
