"""The sum of squares of a linear spatial model as a function of rho and the lambdas alone."""

from itertools import combinations_with_replacement

import numpy as np
from scipy import linalg

from geospec.core.design import Design
from geospec.inputs.weights.matrix import Weights
from geospec.numerics.absorb import Within
from geospec.numerics.factor import Pencil


class Concentrated:
    """The regression of (I - sum lambda_k M_k)(y - rho Wy) on the same filter times X.

    One QR factor of all the columns and their lags replaces the n rows by a few, with no loss of accuracy.
    """

    def __init__(
        self, design: Design, y: np.ndarray, lag: Weights | None, errors: tuple[Weights, ...]
    ) -> None:
        columns = _columns(design.X, y, lag)
        columns = design.prepared(np.hstack([columns, *(weights.sparse @ columns for weights in errors)]))
        self._hold(np.asarray(np.linalg.qr(columns, mode="r")), design.X.shape, lag is not None, len(errors))

    def _hold(self, R: np.ndarray, shape: tuple[int, ...], has_lag: bool, orders: int) -> None:
        (self.n, self.k), self.has_lag = shape, has_lag
        self.plain, *self.lagged = np.hsplit(R, orders + 1)
        self._ols_rss = np.square(self.plain[self.k :, -1]).sum()

    def triangle(self, *lambdas: np.ndarray) -> np.ndarray:
        """The triangular factor of the filtered [X, Wy, y], for each lambda."""
        if not lambdas:
            return self.plain
        shift = sum(np.multiply.outer(each, R) for each, R in zip(lambdas, self.lagged, strict=True))
        return np.asarray(np.linalg.qr(self.plain - shift, mode="r"))

    def rss(self, *parameters: np.ndarray) -> np.ndarray:
        def corner(*lambdas: np.ndarray) -> np.ndarray:
            return self.triangle(*lambdas)[..., self.k : self.k + 2, self.k :].copy()

        lambdas = parameters[self.has_lag :]
        if lambdas and self.k > 100:  # one factor at a time, to spare memory
            corner = np.vectorize(corner, signature=f"{','.join(['()'] * len(lambdas))}->(i,j)")
        R = corner(*lambdas)
        if not self.has_lag:
            return R[..., 0, 0] ** 2
        return (R[..., 0, 1] - parameters[0] * R[..., 0, 0]) ** 2 + R[..., 1, 1] ** 2

    def kernel(self, *parameters: np.ndarray) -> np.ndarray:
        """The log-likelihood without its log-determinants, up to a constant free of the units of y."""
        return -self.n / 2 * np.log(self.rss(*parameters) / self._ols_rss + 1e-300)

    def beta(self, *parameters: np.ndarray) -> np.ndarray:
        k, R = self.k, self.triangle(*parameters[self.has_lag :])
        right = R[:k, -1] - parameters[0] * R[:k, k] if self.has_lag else R[:k, -1]
        return linalg.solve_triangular(R[:k, :k], right, check_finite=False)


class ConcentratedWithin(Concentrated):
    """The same beside absorbed effects D. The filter changes their span, so each lambda needs a factor."""

    def __init__(
        self, design: Design, within: Within, y: np.ndarray, lag: Weights | None, errors: tuple[Weights, ...]
    ) -> None:
        columns = design.prepared(_columns(design.X, y, lag))  # what D explains is gone at any lambda
        M = [design.similar(weights.sparse) for weights in errors]
        Q, R = linalg.qr(np.hstack([columns, *(each @ columns for each in M)]), mode="economic")
        self._hold(R, design.X.shape, lag is not None, len(errors))
        F = [within.F, *(each @ within.F for each in M)]
        self._across = np.array([part.T @ Q for part in F])
        self._pairs = np.array(list(combinations_with_replacement(range(len(F)), 2)))
        grams = [F[a].T @ F[b] for a, b in self._pairs]
        grams = [each if a == b else each + each.T for each, (a, b) in zip(grams, self._pairs, strict=True)]
        self._gram = Pencil(grams, symmetric=True)

    def triangle(self, *lambdas: np.ndarray) -> np.ndarray:
        one = np.vectorize(self._triangle, signature=f"{','.join(['()'] * len(lambdas))}->(i,j)")
        return one(*lambdas)

    def _triangle(self, *lambdas: float) -> np.ndarray:
        mix = np.array([1.0, *np.negative(lambdas)])
        across = np.tensordot(mix, self._across, 1)
        # Q'MQ, where M takes out the filtered D.
        left = np.eye(across.shape[1]) - across.T @ self._gram.solve(mix[self._pairs].prod(axis=1), across)
        values, axes = np.linalg.eigh(left)
        filtered = np.tensordot(mix, [self.plain, *self.lagged], 1)
        return np.asarray(np.linalg.qr((axes * np.sqrt(values.clip(0))).T @ filtered, mode="r"))


def concentrate(
    design: Design, y: np.ndarray, lag: Weights | None, errors: tuple[Weights, ...]
) -> Concentrated:
    if design.within is not None and errors:
        return ConcentratedWithin(design, design.within, y, lag, errors)
    return Concentrated(design, y, lag, errors)


def _columns(X: np.ndarray, y: np.ndarray, lag: Weights | None) -> np.ndarray:
    return np.column_stack([X, y] if lag is None else [X, lag.sparse @ y, y])
