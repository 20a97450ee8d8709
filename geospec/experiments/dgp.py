"""The data-generating process (DGP) of a simulation."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from geospec.core.islands import typical_lag
from geospec.errors import GeospecError, as_given
from geospec.inputs.weights.matrix import Weights
from geospec.specification.candidates import Candidate, Lag
from geospec.specification.statistics import Setting


@dataclass(frozen=True, eq=False)
class DGP:
    """y = rho Wy + X beta + WX theta + (I - lam W)^-1 u, where u is white noise or a CAR field.

    ``beta`` has a row for each place if the coefficients vary. ``drift`` only records by how much.
    Where islands have their own intercept, it is that of a place with typical neighbours.
    """

    beta: np.ndarray
    theta: np.ndarray
    sigma2: float
    rho: float = 0.0
    lam: float = 0.0
    car: float = 0.0
    drift: float = 0.0

    def draw(self, setting: Setting, rng: np.random.Generator, count: int) -> np.ndarray:
        """A column for each replication."""
        X, weights = setting.sample.X, setting.sample.weights
        u = np.sqrt(self.sigma2) * rng.standard_normal((count, len(X))).T
        if self.car:
            u = car_field(weights.raw, self.car, u)
        if self.lam:
            u = weights.operator.solve(self.lam, u)
        y = (self._trend(setting) + self._island_intercept(setting) * weights.islands)[:, None] + u
        return np.ascontiguousarray(weights.operator.solve(self.rho, y) if self.rho else y)

    def _trend(self, setting: Setting) -> np.ndarray:
        X, weights = setting.sample.X, setting.sample.weights
        return (X * self.beta).sum(axis=1) + weights.sparse @ (X @ self.theta)

    def _island_intercept(self, setting: Setting) -> float:
        X, weights = setting.sample.X, setting.sample.weights
        if not setting.islands(self.model(setting)):
            return 0.0
        mean = weights.operator.solve(self.rho, self._trend(setting))
        return typical_lag(weights, self.rho * mean + X @ self.theta)

    def check(self, weights: Weights) -> None:
        if self.car and not weights.symmetric:
            message = "A CAR field needs symmetric weights, such as 'queen' or 'distance:2km'."
            raise GeospecError(message, "asymmetric-weights")
        spatial = [("rho", self.rho, weights), ("lam", self.lam, weights)]
        if self.car:
            spatial.append(("car", self.car, weights.unstandardized()))
        for option, value, used in spatial:
            if value and not used.operator.admits(value):
                low, high = used.operator.bounds
                raise GeospecError(
                    f"{as_given(option, value)} is outside the range that these weights allow. Give a value "
                    f"strictly between {low:.4g} and {high:.4g}."
                ).coded("bad-value", option=option, value=value)

    def model(self, setting: Setting) -> Candidate:
        """The true model, as far as a search can express it."""
        names = setting.sample.names
        model = Candidate(tuple(sorted(Lag(1, names[column]) for column in np.flatnonzero(self.theta))))
        return replace(model, y_orders=(1,) if self.rho else (), error_orders=(1,) if self.lam else ())

    def name(self, setting: Setting) -> str:
        """The name of the function that fits the true model."""
        if self.beta.ndim > 1:
            return "cpar"
        return "car" if self.car else "sac" if self.rho and self.lam else self.model(setting).name

    def is_found(self, model: Candidate, setting: Setting) -> bool:
        """Has the model exactly the true terms, whatever its estimator?"""
        same_terms = setting.names(model) == setting.names(self.model(setting))
        return same_terms and model.name == self.name(setting) and model.error_orders in ((), (1,))

    def truth(self, setting: Setting) -> dict[str, float]:
        """The parameters that are not absent. A coefficient that varies is taken at its mean."""
        beta = np.atleast_2d(self.beta).mean(axis=0)
        islands = [self._island_intercept(setting)] * len(setting.islands(self.model(setting)))
        values = [*beta, *self.theta[self.theta != 0], *islands, *filter(None, (self.rho, self.lam))]
        return dict(zip(setting.names(self.model(setting)), map(float, values), strict=True))


def car_field(W: sparse.csr_array, strength: float, noise: np.ndarray) -> np.ndarray:
    """Turn columns of white noise into draws with precision Q = I - strength W.

    With Q = LDL', the vector L sqrt(D) e has covariance Q, so Q^-1 times it has covariance Q^-1.
    """
    precision = sparse.csc_array(sparse.eye_array(len(noise)) - strength * W)
    factor = splu(precision, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    return factor.solve((factor.L @ (np.sqrt(factor.U.diagonal())[:, None] * noise))[factor.perm_r])
