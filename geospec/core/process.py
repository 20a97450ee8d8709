"""The distribution of y that a fit implies on a map: B (Ay - trend) = e, or its conditional form."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from geospec.inputs.weights.matrix import Weights
from geospec.numerics.factor import Pencil


@dataclass(frozen=True, eq=False)
class Process:
    """A = I - rho W and B = I - sum_k lambda_k M_k. The precision of y is A'B'BA, or B if conditional."""

    n: int
    W: sparse.csr_array | None
    rho: float
    M: tuple[sparse.csr_array, ...]
    lambdas: tuple[float, ...]
    conditional: bool

    @cached_property
    def A(self) -> sparse.csr_array:
        identity = sparse.eye_array(self.n, format="csr")
        return identity if self.W is None else identity - self.rho * self.W

    @cached_property
    def B(self) -> sparse.csr_array:
        return self.filter_errors(sparse.eye_array(self.n, format="csr"))

    def filter_errors(self, values: np.ndarray) -> np.ndarray:
        return sum((-lam * (M @ values) for lam, M in zip(self.lambdas, self.M, strict=True)), values)

    def disturbances(self, y: np.ndarray, trend: np.ndarray) -> np.ndarray:
        return y - trend if self.W is None else y - self.rho * (self.W @ y) - trend

    def innovations(self, y: np.ndarray, trend: np.ndarray) -> np.ndarray:
        return self.filter_errors(self.disturbances(y, trend))

    def leave_one_out(self, y: np.ndarray, trend: np.ndarray) -> np.ndarray:
        """The mean of each y given all the others: y_i - (Q (y - mu))_i / Q_ii for the precision Q."""
        e = self.innovations(y, trend)
        if self.conditional:
            return y - e / self.B.diagonal()
        C = self.B @ self.A
        return y - C.T @ e / C.power(2).sum(axis=0)

    def fill(self, y: np.ndarray, trend: np.ndarray, unknown: np.ndarray) -> np.ndarray:
        """y with the masked rows, which are never read, replaced by their mean given the other rows."""
        filled = np.where(unknown, trend, y)
        if not unknown.any() or (self.W is None and not self.M):
            return filled
        e = self.innovations(filled, trend)
        if self.conditional:
            precision, score = self.B[unknown][:, unknown], e[unknown]
        else:
            columns = self.B @ self.A[:, unknown]
            precision, score = columns.T @ columns, columns.T @ e
        filled[unknown] -= Pencil([precision], symmetric=True).solve([1], score)
        return filled


def inside(value: float, weights: Weights) -> float:
    """Unstandardized weights allow more dependence on a part of the map than on the whole."""
    return value if weights.operator.admits(value) else 0.999 * weights.operator.bounds[int(value > 0)]
