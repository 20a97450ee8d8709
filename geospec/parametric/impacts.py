"""Direct, indirect and total effects (LeSage and Pace 2009), with standard errors by the delta method.

If each column of X moves by D, the mean of y moves by A^-1 sum_o W_o diag(D beta_o): o runs over the
orders of contiguity, with W_0 = I. The diagonal of that matrix is direct, and its row sums are total.
"""

from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from geospec.parametric.design import of_order

if TYPE_CHECKING:
    from geospec.parametric.results import ParametricResult

EFFECTS = ("direct", "indirect", "total")
COLUMNS = (*EFFECTS, *(f"{effect}_se" for effect in EFFECTS))


class Multipliers:
    """The diagonal and the column sums of A^-1 W_o, each as a row of values and a row of slopes in rho."""

    def __init__(self, fit: "ParametricResult") -> None:
        self.fit, self.n, self.rho = fit, fit.nobs, fit.rho
        pairs = np.array([(column, 0) for column in range(fit.sample.k)] + list(fit.design.lags))
        self.columns, self.orders = pairs.T
        self._diagonals: dict[tuple[int, float], np.ndarray] = {}
        self._sums = np.array([np.ones(self.n), np.zeros(self.n)])
        if self.rho is not None:
            self.operator = fit.sample.weights.operator
            self._sums[0] = self.operator.solve(self.rho, self._sums[0], transpose=True)
            self._sums[1] = self.operator.solve(self.rho, self.operator.W.T @ self._sums[0], transpose=True)

    def of_terms(self, columns: list[int]) -> np.ndarray:
        """A row of effects and standard errors for a unit change in each of these columns of X."""
        means = {order: self._means(order) for order in set(self.orders.tolist())}
        loadings = np.array([means[order] for order in self.orders])
        rows = [self._with_errors(loadings * (self.columns == column)[:, None, None]) for column in columns]
        return np.reshape(rows, (len(columns), len(COLUMNS)))

    def average(self, D: np.ndarray) -> np.ndarray:
        """The mean effects and their standard errors when the columns of X move by D."""
        loadings = np.zeros((len(self.orders), 2, 2))
        for order in set(self.orders[D.any(axis=0)[self.columns]].tolist()):
            moves = D[:, self.columns[self.orders == order]]
            if (moves == moves[0]).all():
                loadings[self.orders == order] = np.multiply.outer(moves[0], self._means(order))
            else:
                weights = np.array([self._diagonal_and_slope(order), self._sums @ self._matrix(order)])
                loadings[self.orders == order] = np.einsum("eri,ij->jer", weights, moves) / self.n
        return self._with_errors(loadings)

    def local(self, D: np.ndarray) -> np.ndarray:
        """The effects on each observation of a change at that place (direct), and at every place (total)."""
        direct, total = np.zeros(self.n), np.zeros(self.n)
        for order in sorted(set(self.orders.tolist())):
            own = self.orders == order
            slopes = D[:, self.columns[own]] @ self.fit.beta[own]
            direct += self._diagonal(order, self.rho or 0.0) * slopes
            total += self._matrix(order) @ slopes
        if self.rho is not None:
            total = self.operator.solve(self.rho, total)
        return np.column_stack([direct, total - direct, total])

    def _with_errors(self, loadings: np.ndarray) -> np.ndarray:
        """``loadings`` has a row a coefficient, then direct or total, then value or slope in rho."""
        direct, total = loadings.transpose(1, 2, 0)
        values, slopes = np.stack([direct, total - direct, total], axis=1)
        gradients = values if self.rho is None else np.column_stack([values, slopes @ self.fit.beta])
        used = np.flatnonzero(gradients.any(axis=0))
        gradients, covariance = gradients[:, used], self.fit._cov[np.ix_(used, used)]
        variances = np.einsum("ei,ij,ej->e", gradients, covariance, gradients)
        return np.concatenate([values @ self.fit.beta, np.sqrt(variances.clip(0))])

    def _means(self, order: int) -> np.ndarray:
        """The mean diagonal entry and the mean row sum, with their slopes."""
        if self.rho is not None and order <= 1 and self.operator.admits(self.rho):
            trace, square = np.array(self.operator.traces(self.rho)) / self.n
            direct = [trace, square] if order else [1 + self.rho * trace, trace + self.rho * square]
        else:
            direct = list(self._diagonal_and_slope(order).mean(axis=1))
        return np.array([direct, (self._sums @ self._matrix(order)).mean(axis=1)])

    def _diagonal_and_slope(self, order: int) -> np.ndarray:
        if self.rho is None:
            return np.array([self._diagonal(order, 0.0), np.zeros(self.n)])
        step = 2e-4 * min(abs(self.rho - bound) for bound in self.operator.interval(self.rho))
        below, here, above = (self._diagonal(order, self.rho + move) for move in (-step, 0, step))
        return np.array([here, (above - below) / (2 * step)])

    def _diagonal(self, order: int, rho: float) -> np.ndarray:
        if rho == 0:
            return self._matrix(order).diagonal()
        if order == 0:
            return 1 + rho * self._diagonal(1, rho)  # A^-1 = I + rho A^-1 W
        if (order, rho) not in self._diagonals:
            self._diagonals[order, rho] = self.operator.diagonal(rho, self._matrix(order))
        return self._diagonals[order, rho]

    def _matrix(self, order: int) -> sparse.csr_array:
        if order == 0:
            return sparse.eye_array(self.n, format="csr")
        return of_order(self.fit.sample.weights, order).sparse
