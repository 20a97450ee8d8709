"""Maximum likelihood for a latent lag or latent errors, from the same model without dependence."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from geospec.core.design import Design
from geospec.core.dummies import with_dummies
from geospec.models.latent.outcome import Observed
from geospec.numerics.latent.likelihood import (
    ALPHA,
    RHO,
    SIGMA2,
    Dependence,
    LatentModel,
    Point,
    covariance,
    maximize,
    vanished,
)
from geospec.numerics.operator import Operator
from geospec.numerics.rank import dependent_columns


@dataclass(frozen=True, eq=False)
class LatentFit:
    """The ``peak`` is on orthonormal columns, whose coefficients ``to_beta`` turns into those of X.

    The last ``effects`` of them are fixed effects. ``null_llf`` is the log-likelihood without dependence.
    """

    observed: Observed
    peak: Point
    to_beta: np.ndarray
    null_llf: float
    converged: bool
    effects: int = 0

    @property
    def beta(self) -> np.ndarray:
        return self.to_beta[: len(self.to_beta) - self.effects] @ self.peak.beta

    @property
    def free_effects(self) -> np.ndarray:
        return self.to_beta[len(self.to_beta) - self.effects :] @ self.peak.beta

    @property
    def held(self) -> np.ndarray:
        """The parameters that the model lacks, or that have no error because they lie on a bound."""
        held = ~self.peak.problem.free
        held[RHO:] |= self.peak.at_bound != 0
        held[SIGMA2] |= vanished(self.peak)
        return held

    @property
    def shown(self) -> np.ndarray:
        """Beta, rho and any alpha, as ``params`` has them. Errors without a variance have no rho."""
        peak = self.peak
        last = [peak.rho if peak.problem.free[RHO] else np.nan, peak.alpha * (peak.at_bound[ALPHA] >= 0)]
        return np.r_[self.beta, last[: 1 + self.observed.dispersed]]

    @property
    def shown_cov(self) -> np.ndarray:
        at = [*range(len(self.beta)), RHO, ALPHA][: len(self.shown)]
        known = np.where(np.r_[np.zeros(len(self.beta), dtype=bool), self.held[RHO:]][at], np.nan, 1.0)
        return self.cov[np.ix_(at, at)] * np.outer(known, known)

    @cached_property
    def cov(self) -> np.ndarray:
        """That of beta, rho, sigma2 and alpha."""
        at = np.r_[: len(self.beta), RHO:0]
        return self.whole_cov[np.ix_(at, at)]

    @cached_property
    def whole_cov(self) -> np.ndarray:
        """The same with the fixed effects after beta."""
        to_all = linalg.block_diag(self.to_beta, np.eye(3))
        return to_all @ covariance(self.peak, self.held) @ to_all.T


def estimate(
    observed: Observed, design: Design, operator: Operator, dependence: Dependence, tolerance: float = 1e-7
) -> LatentFit:
    """A column that the seen rows cannot tell from the others gets the coefficient 0."""
    X = with_dummies(design)
    usable = np.setdiff1d(np.arange(X.shape[1]), dependent_columns(X[observed.seen]))
    triangle = np.linalg.qr(X[observed.seen][:, usable], mode="r") / np.sqrt(len(observed.y))
    to_beta = np.zeros((X.shape[1], len(usable)))
    to_beta[usable] = linalg.solve_triangular(triangle, np.eye(len(usable)))
    null = without_dependence(observed, X @ to_beta, operator, 100 * tolerance)
    problem = null.problem
    start = spatial_start(null)
    peak, converged = maximize(
        replace(problem, dependence=dependence), start, null.posterior.sites, tolerance
    )
    if dependence == "error" and (vanished(peak) or peak.value < null.value - 1e-3):
        peak, converged = maximize(problem, null.parameters, null.posterior.sites, tolerance)
    return LatentFit(observed, peak, to_beta, null.value, converged, X.shape[1] - design.X.shape[1])


def without_dependence(
    observed: Observed, X: np.ndarray, operator: Operator | None, tolerance: float
) -> Point:
    problem = LatentModel(observed, X, operator, "none")
    return maximize(problem, _first_guess(observed, X), observed.first_sites(), tolerance)[0]


def _first_guess(observed: Observed, X: np.ndarray) -> np.ndarray:
    """Least squares on a rough index."""
    index, X = observed.rough_index, X[observed.seen]
    beta = np.linalg.lstsq(X, index, rcond=None)[0]
    spread = min(float(np.mean((index - X @ beta) ** 2)), 4.0) / (1 + observed.dispersed)
    spread = max(spread, 0.01 / max(observed.typical_precision, 1.0))
    return np.r_[beta, 0.0, 1.0 if observed.binary else spread, spread * observed.dispersed]


def spatial_start(null: Point) -> np.ndarray:
    """Rho has no effect without a variance to act on, so some is given back."""
    start, outcome = null.parameters.copy(), null.problem.outcome
    if not outcome.binary:
        start[SIGMA2] = max(
            null.sigma2, (null.sigma2 + null.alpha) / 2, 0.05 / max(outcome.typical_precision, 1)
        )
    if outcome.dispersed:
        start[-1] = max(null.sigma2 + null.alpha - start[SIGMA2], start[SIGMA2] / 20)
    return start
