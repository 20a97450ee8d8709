"""The likelihood of a panel as a function of rho or lambda, and of the random effects' variance."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from geospec.inputs.panel.region import RepeatedWeights
from geospec.inputs.weights.matrix import Weights
from geospec.models.linear.concentrated import Concentrated
from geospec.numerics.least_squares import gaussian_llf
from geospec.numerics.maxima import Maximum, find_maxima
from geospec.numerics.maximize import derivatives
from geospec.numerics.operator import Operator


def one_period(weights: Weights) -> tuple[Operator, int]:
    """The smallest operator that holds all of W, and how many copies of it W has."""
    if isinstance(weights, RepeatedWeights):
        return weights.one_period.operator, weights.grid.shape[1]
    return weights.operator, 1


@dataclass(frozen=True, eq=False)
class Profile:
    """-count / 2 ln(rss) + copies ln|I - sW| + rest, at a point whose first entry is the spatial s.

    ``count`` is the number of rows that the fixed effects leave. Without an ``operator`` there is no s.
    With ``spatial`` at 2, the point is rho and lambda, and each has its determinant.
    """

    problem: Concentrated
    count: int
    operator: Operator | None
    copies: float
    rest: Callable[..., np.ndarray | float]
    spatial: int = 1

    def kernel(self, *point: np.ndarray) -> np.ndarray:
        """All but the determinant, up to a constant."""
        return self.count / self.problem.n * self.problem.kernel(*point) + self.rest(*point)

    def heights(self, points: np.ndarray) -> np.ndarray:
        """For points as rows."""
        return np.array([self.kernel(*point) for point in points]) + self._determinants(points)

    def _determinants(self, points: np.ndarray) -> np.ndarray:
        if self.operator is None:
            return np.zeros(len(points))
        return self.copies * np.sum([self.operator.logdets(s) for s in points.T[: self.spatial]], axis=0)

    def llf(self, point: np.ndarray) -> float:
        determinant = self._determinants(point[None])[0]
        return float(gaussian_llf(self.problem.rss(*point), self.count) + self.rest(*point) + determinant)

    def maxima(self) -> list[Maximum]:
        """Of a profile in the spatial parameters alone, the highest first."""
        assert self.operator is not None
        found = find_maxima(lambda *s: self.kernel(*s) / self.copies, [self.operator] * self.spatial)
        return [each._replace(height=each.height * self.copies) for each in found]

    def maximum(self) -> Maximum:
        return self.maxima()[0]

    def curvature(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Minus the Hessian, and the slopes of beta in the point's entries as columns."""
        steps = np.full(len(point), 1e-3)
        if self.operator is not None:
            for at, s in enumerate(point[: self.spatial]):
                steps[at] *= min(abs(s - bound) for bound in self.operator.interval(s))
        hessian = derivatives(lambda at: self.heights(point + steps * at), np.zeros(len(point)), 1.0)[2]
        slopes = [
            self.problem.beta(*point + move) - self.problem.beta(*point - move) for move in np.diag(steps)
        ]
        return -hessian / np.outer(steps, steps), np.transpose(slopes) / (2 * steps)
