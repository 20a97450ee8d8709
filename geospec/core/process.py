"""The distribution of y that a fit implies on a map: B (Ay - trend) = e, or its conditional form."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from geospec.inputs.weights.matrix import Weights
from geospec.numerics.absorb import Within
from geospec.numerics.factor import Pencil
from geospec.numerics.leave_out import absorbed_errors, group_errors, single_errors


@dataclass(frozen=True, eq=False)
class Process:
    """A = I - rho W and B = I - sum_k lambda_k M_k. The precision of y is A'B'BA, or B if conditional.

    ``root`` holds the square roots of case weights, which then stand between B' and B.
    """

    n: int
    W: sparse.csr_array | None
    rho: float
    M: tuple[sparse.csr_array, ...]
    lambdas: tuple[float, ...]
    conditional: bool
    root: np.ndarray | None = None

    @cached_property
    def A(self) -> sparse.csr_array:
        identity = sparse.eye_array(self.n, format="csr")
        return identity if self.W is None else identity - self.rho * self.W

    @cached_property
    def B(self) -> sparse.csr_array:
        return self.filter_errors(sparse.eye_array(self.n, format="csr"))

    def filter_errors(self, values: np.ndarray) -> np.ndarray:
        return sum((-lam * (M @ values) for lam, M in zip(self.lambdas, self.M, strict=True)), values)

    def whiten(self, values: np.ndarray) -> np.ndarray:
        """Turn errors into independent ones of one variance."""
        return self._weighted(self.filter_errors(values))

    def _weighted(self, values: Any) -> Any:
        return values if self.root is None else sparse.diags_array(self.root, format="csr") @ values

    def disturbances(self, y: np.ndarray, trend: np.ndarray) -> np.ndarray:
        return y - trend if self.W is None else y - self.rho * (self.W @ y) - trend

    def innovations(self, y: np.ndarray, trend: np.ndarray) -> np.ndarray:
        return self.filter_errors(self.disturbances(y, trend))

    def leave_one_out(
        self,
        y: np.ndarray,
        F: np.ndarray,
        sites: np.ndarray | None = None,
        effects: Within | None = None,
    ) -> np.ndarray:
        """The mean of each y given the rows at other ``sites``, with the trend F b estimated without it too.

        Only the spatial parameters are kept. ``effects`` is the regression on whitened dummies that belong
        to the trend too.
        """
        if self.conditional:
            mean = F if self.W is None else Pencil([self.A], symmetric=True).solve([1], F)
            basis = np.linalg.qr(mean)[0]
            H = linalg.solve_triangular(
                np.linalg.cholesky(basis.T @ (self.B @ basis)), (self.B @ basis).T, lower=True
            ).T
            rest = y - basis @ (basis.T @ y)
            score, diagonal = self.B @ rest - H @ (H.T @ rest), self.B.diagonal()
        else:
            C = self._weighted(self.B @ self.A)
            F, e = self.whiten(F), C @ y
            if effects is not None:
                F, e = effects.residuals(F), effects.residuals(e)
            basis = linalg.qr(F, mode="economic")[0]
            H, score, diagonal = C.T @ basis, C.T @ (e - basis @ (basis.T @ e)), C.power(2).sum(axis=0)
            if effects is not None:
                return y - absorbed_errors(
                    C.T @ C, sparse.csr_array(C.T @ effects.F), effects, H, score, sites
                )
        if sites is None:
            return y - single_errors(diagonal, H, score)
        return y - group_errors(self.B if self.conditional else C.T @ C, H, score, sites)

    def fill(self, y: np.ndarray, trend: np.ndarray, unknown: np.ndarray) -> np.ndarray:
        """y with the masked rows, which are never read, replaced by their mean given the other rows."""
        filled = np.where(unknown, trend, y)
        if not unknown.any() or (self.W is None and not self.M):
            return filled
        e = self.innovations(filled, trend)
        if self.conditional:
            precision, score = self.B[unknown][:, unknown], e[unknown]
        else:
            columns = self._weighted(self.B @ self.A[:, unknown])
            precision, score = columns.T @ columns, columns.T @ self._weighted(e)
        filled[unknown] -= Pencil([precision], symmetric=True).solve([1], score)
        return filled


def inside(value: float, weights: Weights) -> float:
    """Unstandardized weights allow more dependence on a part of the map than on the whole."""
    return value if weights.operator.admits(value) else 0.999 * weights.operator.bounds[int(value > 0)]
