"""Instrumental variables, and the moment conditions of Kelejian and Prucha for autoregressive errors."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.polynomial import Polynomial
from scipy import sparse

from geospec.numerics.least_squares import LeastSquares


class TwoStage:
    """The regression of y on Z with orthonormal instruments H, or by least squares if there are none."""

    def __init__(self, y: np.ndarray, Z: np.ndarray, H: np.ndarray | None) -> None:
        self.H = H
        self.second = LeastSquares(Z if H is None else H.T @ Z)
        self.coefficients = self.second.coefficients(y if H is None else H.T @ y)

    @cached_property
    def influence(self) -> np.ndarray:
        """The matrix F for which the error of the coefficients is F' times the errors of the model."""
        influence = self.second.Q @ self.second.root.T
        return influence if self.H is None else self.H @ influence


class ErrorMoments:
    """Two quadratic forms e'Ae of the innovations e = u - lambda·Mu whose expectation is zero.

    The forms are those of M'M and M. For equal variances the first has its mean diagonal removed, and
    is scaled so that the estimate is that of the three conditions of 1999 with sigma² concentrated out.
    For unequal variances its whole diagonal is removed (2010).
    """

    def __init__(self, M: sparse.csr_array, robust: bool) -> None:
        self.M, self.robust = M, robust
        square = sparse.csr_array(M.T @ M)
        diagonal = square.diagonal()
        removed = diagonal if robust else np.full_like(diagonal, diagonal.mean())
        scale = 1.0 if robust else 1 / np.hypot(1, diagonal.mean())
        self.forms = (sparse.csr_array(square - sparse.diags_array(removed)) * scale, (M + M.T) / 2)

    def polynomials(self, u: np.ndarray) -> np.ndarray:
        """A row for each form, holding its coefficients of 1, lambda and lambda²."""
        pair = np.column_stack([u, self.M @ u])
        products = [pair.T @ (A @ pair) for A in self.forms]
        return np.array([[p[0, 0], -2 * p[0, 1], p[1, 1]] for p in products])

    def estimate(self, u: np.ndarray, weight: np.ndarray, admits: Callable[[float], bool]) -> float:
        """Minimize the weighted squares of the forms, a quartic in lambda, exactly.

        An admissible minimum is preferred. If there is none, the one nearest to zero is returned.
        """
        whitened = np.linalg.cholesky(weight).T @ self.polynomials(u)
        first, second = map(Polynomial, whitened / np.abs(whitened).max())
        loss = first**2 + second**2
        roots = loss.deriv().roots()
        real = roots.real[np.abs(roots.imag) <= 1e-9 * np.abs(roots)]
        minima = sorted((float(root) for root in real if loss.deriv(2)(root) >= 0), key=loss)
        return next(filter(admits, minima), min(minima, key=abs, default=np.nan))

    def feedback(self, e: np.ndarray, Z: np.ndarray, influence: np.ndarray) -> np.ndarray:
        """Vectors a such that estimating the coefficients adds a'e to each form. Z is filtered."""
        return influence @ (-2 * Z.T @ np.column_stack([A @ e for A in self.forms]))

    def variance(self, e: np.ndarray, linear: np.ndarray) -> np.ndarray:
        """The covariance of the two sums e'Ae + a'e, where ``linear`` holds the vectors a."""
        first, second = self.forms
        s = self.variances(e)
        a, b, c = (
            2 * s @ (A.multiply(B) @ s) for A, B in ((first, first), (first, second), (second, second))
        )
        diagonals = self._diagonals
        skew = np.mean(e**3) * linear.T @ diagonals
        kurtosis = (np.mean(e**4) - 3 * np.mean(e**2) ** 2) * diagonals.T @ diagonals
        return np.array([[a, b], [b, c]]) + (linear.T * s) @ linear + skew + skew.T + kurtosis

    def covariance(self, e: np.ndarray, linear: np.ndarray, influence: np.ndarray) -> np.ndarray:
        """The covariance of F'e with the two sums."""
        return influence.T @ (self.variances(e)[:, None] * linear + np.mean(e**3) * self._diagonals)

    def variances(self, e: np.ndarray) -> np.ndarray:
        return e**2 if self.robust else np.full_like(e, np.mean(e**2))

    @cached_property
    def _diagonals(self) -> np.ndarray:
        return np.column_stack([A.diagonal() for A in self.forms])
