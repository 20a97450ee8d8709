"""The likelihood of outcomes whose index is z = rho Wz + X beta + e, or X beta + u with u = rho Wu + e.

The parameters are beta, and then rho, the variance of e and the outcome's dispersion alpha. Where the sites
are right, the gradient is that of a Gaussian model with the sites held (Seeger 2005).
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Literal, Protocol

import numpy as np
from scipy import linalg, optimize

from geospec.numerics.latent.prior import Pattern, Prior, pattern_of, unlinked
from geospec.numerics.latent.propagation import Sites, propagate
from geospec.numerics.latent.tilted import Moments, logistic_threshold
from geospec.numerics.operator import Operator

Dependence = Literal["none", "lag", "error"]
RHO, SIGMA2, ALPHA = -3, -2, -1
MOST_STEPS = 80
COLUMNS_AT_ONCE = 64  # in a solve, which holds several copies of them
EDGE = 0.999  # how near rho may come to a bound
LEAST = 1e-5  # variance, beside that which the outcome leaves in a typical row's index
LEAST_BESIDE_ALPHA = 1e-8  # with gamma noise, even a very large count does not fix its index
MOST_VARIANCE = 100.0
CANCELS = 1e-3  # the variance below which a difference of precisions loses too many digits
VANISHED = 1e-3  # the mean share of a row's own outcome in its smoothed index


class Outcome(Protocol):
    """What is seen of the index in the ``seen`` rows.

    If it is ``binary``, only the sign is, and e has variance 1. If it is also ``logistic``, each row's
    probability is logistic in its standardized mean. ``typical_precision`` is what a row tells of its index.
    """

    @property
    def seen(self) -> np.ndarray: ...

    @property
    def binary(self) -> bool: ...

    @property
    def logistic(self) -> bool: ...

    @property
    def dispersed(self) -> bool: ...

    @property
    def typical_precision(self) -> float: ...

    def tilt(self, alpha: float, mean: np.ndarray, variance: np.ndarray, near: np.ndarray) -> Moments: ...


@dataclass(frozen=True, eq=False)
class LatentModel:
    outcome: Outcome
    X: np.ndarray
    operator: Operator | None
    dependence: Dependence

    @cached_property
    def pattern(self) -> Pattern:
        return unlinked(len(self.X)) if self.linked is None else pattern_of(self.linked)

    @property
    def linked(self) -> Operator | None:
        return None if self.dependence == "none" else self.operator

    @property
    def free(self) -> np.ndarray:
        """Which of the parameters the model has."""
        last = [self.linked is not None, not self.outcome.binary, self.outcome.dispersed]
        return np.array([True] * self.X.shape[1] + last)

    def with_trend(self, trend: np.ndarray) -> "LatentModel":
        """The problem whose one column is a whole trend, to be given the coefficient 1."""
        return replace(self, X=trend[:, None])

    def bounds(self, rho: float) -> np.ndarray:
        """The lowest and the highest rho, sigma2 and alpha."""
        interval = (0.0, 0.0) if self.linked is None else self.linked.interval(rho)
        least = LEAST / max(self.outcome.typical_precision, 1.0)
        of_e = max(least, LEAST_BESIDE_ALPHA * self.outcome.dispersed)
        return np.array([np.multiply(EDGE, interval), (of_e, MOST_VARIANCE), (least, MOST_VARIANCE)]).T


class Point:
    """The likelihood and its derivatives at some parameters."""

    def __init__(self, problem: LatentModel, parameters: np.ndarray, sites: Sites, tolerance: float) -> None:
        self.problem, self.parameters, outcome = problem, parameters, problem.outcome
        self.beta, (self.rho, self.sigma2, self.alpha) = parameters[:RHO], parameters[RHO:].tolist()
        self.prior = Prior(problem.pattern, problem.linked, self.rho, self.sigma2)
        self.index = self.spread(problem.X @ self.beta)  # the mean of z
        centre, self.stretch = self.index, np.ones(len(self.index))
        self.centre_in_covariance = np.zeros(len(centre))  # its slope in rho, with the index held
        if outcome.logistic:
            deviation = np.sqrt(self.prior.variances)
            t = self.index / deviation
            g, self.stretch = logistic_threshold(t)
            centre = deviation * g
            self.centre_in_covariance = (
                (g - t * self.stretch) * self.prior.diagonal_slopes[0] / (2 * deviation)
            )
        self.centre_in_rho = self.centre_in_covariance
        if problem.dependence == "lag":
            self.centre_in_rho = (
                self.centre_in_rho + self.loadings(problem.pattern.W @ self.index[:, None])[:, 0]
            )
        tilt = partial(outcome.tilt, self.alpha)
        self.posterior, moments, self.settled = propagate(
            self.prior, centre, tilt, outcome.seen, sites, tolerance
        )
        self.value = self.posterior.loglik(moments)
        score, (in_rho, in_sigma2) = self.posterior.score, self.posterior.prior_scores()
        in_beta = self.spread(self.stretch * score, transpose=True) @ problem.X
        last = [in_rho + score @ self.centre_in_rho, in_sigma2, np.sum(moments.score)]
        self.gradient = np.concatenate([in_beta, last]) * problem.free

    def spread(self, trend: np.ndarray, transpose: bool = False) -> np.ndarray:
        """The mean of z that a trend gives."""
        return self.prior.spread(trend, transpose) if self.problem.dependence == "lag" else trend

    def loadings(self, columns: np.ndarray) -> np.ndarray:
        """How the centre moves with the coefficients of some columns."""
        return self.stretch[:, None] * self.spread(columns)

    def back(self, values: np.ndarray) -> np.ndarray:
        """The transpose of that: from derivatives in the centre to derivatives in the trend."""
        return self.spread(self.stretch[:, None] * values, transpose=True)

    def weigh_trend(self, columns: np.ndarray) -> np.ndarray:
        """Minus the Hessian in the trend, times some columns."""
        problem, W = self.problem, self.problem.pattern.W
        if problem.dependence != "lag" or problem.outcome.logistic or self.sigma2 < CANCELS:
            return self.back(self.posterior.weigh(self.loadings(columns)))
        # With Q = A'A / sigma2, Omega is Q - Q (Q + T)^-1 Q, whose outer A' and A undo the two spreads.
        solved = self.posterior.factor.solve(columns - self.rho * (W.T @ columns)) / self.sigma2
        return (columns - solved + self.rho * (W @ solved)) / self.sigma2

    @cached_property
    def information(self) -> np.ndarray:
        """The average information (Gilmour, Thompson and Cullis 1995), as if the sites were the data."""
        score, zeros = self.posterior.score, np.zeros((len(self.index), 2))
        of_covariance = np.column_stack([*self.prior.changes(score), score])
        F = np.column_stack([self.loadings(self.problem.X), self.centre_in_rho, zeros])
        matrix = F.T @ self.posterior.weigh(F)
        matrix[RHO:, RHO:] += of_covariance.T @ self.posterior.weigh(of_covariance) / 2
        matrix[ALPHA, ALPHA] *= 1.05  # Gamma and normal noise are alike, but not the same.
        return (matrix + matrix.T) / 2

    def moved(self, step: np.ndarray, tolerance: float) -> "Point":
        self.posterior.release()
        return Point(self.problem, self.parameters + step, self.posterior.sites, tolerance)

    @property
    def at_bound(self) -> np.ndarray:
        """Which of rho, sigma2 and alpha have run to their lowest (-1) or highest (1) value."""
        (low, high), last = self.problem.bounds(self.rho), self.parameters[RHO:]
        lowest = last <= low * np.array([0.9999, 30, 30])
        return ((last >= 0.9999 * high).astype(int) - lowest) * self.problem.free[RHO:]


def vanished(point: Point) -> bool:
    """Whether the variance of e is too small to move any row's index."""
    posterior = point.posterior
    return bool(
        point.problem.free[SIGMA2] and np.mean(posterior.sites.precision * posterior.variance) < VANISHED
    )


def newton_step(point: Point, gradient: np.ndarray, information: np.ndarray) -> np.ndarray:
    """The peak of the quadratic, with rho well short of its bounds and no variance cut by more than 20."""
    problem, last = point.problem, point.parameters[RHO:]
    (low, high), free = problem.bounds(point.rho), problem.free
    least, most = np.full(len(free), -np.inf), np.full(len(free), np.inf)
    ends = low[0] / EDGE - last[0], high[0] / EDGE - last[0]
    least[RHO:] = np.maximum(low - last, [max(0.7 * ends[0], -0.4 * high[0]), *(-0.95 * last[1:])])
    most[RHO:] = np.minimum(high - last, [min(0.7 * ends[1], 0.4 * high[0]), *(4 * last[1:] + 0.1)])
    scale = np.sqrt(information.diagonal()[free].clip(1e-12))
    values, axes = linalg.eigh(information[np.ix_(free, free)] / np.outer(scale, scale))
    root = np.sqrt(np.abs(values) + 1e-11)
    box = least[free] * scale, most[free] * scale
    solved = optimize.lsq_linear(root[:, None] * axes.T, gradient[free] / scale @ axes / root, box, "bvls")
    step = np.zeros(len(free))
    step[free] = solved.x / scale
    return step


def maximize(
    problem: LatentModel, start: np.ndarray, sites: Sites, tolerance: float = 1e-7
) -> tuple[Point, bool]:
    """Climb until a step promises less than ``tolerance``. Near the peak, BFGS corrects the information."""
    here = Point(problem, start, sites, 0.3)
    information, slack, accuracy = here.information, 1e-6 * len(problem.X), 0.3
    for _ in range(MOST_STEPS):
        step = newton_step(here, here.gradient, information)
        gain = max(step @ here.gradient - step @ information @ step / 2, 0.0)
        wanted = 0.03 * np.sqrt(max(gain, tolerance))
        if accuracy > 30 * wanted:  # The gradient is too rough to tell.
            here, accuracy = here.moved(0 * step, wanted), wanted
            continue
        if gain < tolerance:
            return here, here.settled
        here.posterior.release()
        for _ in range(12):
            there = trial(problem, here.parameters + step, here.posterior.sites, wanted)
            if there is not None and there.value > here.value - slack - accuracy**2:
                break
            step = step / 3
        else:
            return here, gain < 1e-3
        information = (
            there.information if gain > 2 else bfgs(information, step, here.gradient - there.gradient)
        )
        here, accuracy = there, wanted
    return here, False


def bfgs(information: np.ndarray, step: np.ndarray, fall: np.ndarray) -> np.ndarray:
    """The information, corrected by the gradient's fall along a step. Powell's damping keeps it definite."""
    expected = information @ step
    curvature, found = expected @ step, fall @ step
    if not curvature > 0:
        return information
    if found < 0.2 * curvature:
        fall = expected + (fall - expected) * 0.8 * curvature / (curvature - found)
    return information + np.outer(fall, fall) / (fall @ step) - np.outer(expected, expected) / curvature


def trial(problem: LatentModel, parameters: np.ndarray, sites: Sites, tolerance: float) -> Point | None:
    """The point, unless it is too wild to be computed."""
    try:
        with np.errstate(all="ignore"):
            return Point(problem, parameters, sites, tolerance)
    except np.linalg.LinAlgError:
        return None


def covariance(peak: Point, held: np.ndarray) -> np.ndarray:
    """The inverse of the observed information, given the ``held`` parameters.

    The block of beta is that of the sites. The rest comes from differences of the gradient, each along the
    ridge on which beta follows one parameter, so that no small difference of large terms is needed.
    """
    k, rough = len(peak.beta), peak.information
    axes, used = np.eye(k + 3), np.flatnonzero(~held)
    root = inverse_root(rough[:k, :k])
    axes[:k, k:] = -root @ (root.T @ rough[:k, k:])
    rough = axes.T @ rough @ axes
    observed, peak = rough.copy(), peak.moved(np.zeros(k + 3), 1e-5)
    room = [np.abs(peak.problem.bounds(peak.rho)[:, 0] / EDGE - peak.rho).min(), 1.0, 1.0]
    for j in used[used >= k]:
        step = min(0.01 / np.sqrt(max(rough[j, j], 1e-12)), 0.01 * room[j - k])
        observed[:, j] = axes.T @ (peak.gradient - peak.moved(step * axes[:, j], 1e-5).gradient) / step
    observed[k:, :k] = observed[:k, k:].T
    observed, rough = ((matrix + matrix.T)[np.ix_(used, used)] / 2 for matrix in (observed, rough))
    scale = np.sqrt(rough.diagonal().clip(1e-300))
    definite = np.linalg.eigvalsh(observed / np.outer(scale, scale))[0] > -1e-9
    root = axes[:, used] @ inverse_root(observed if definite else rough)
    return root @ root.T


def inverse_root(information: np.ndarray) -> np.ndarray:
    """R, for which RR' is the inverse. A direction without curvature gets a very large variance."""
    scale = np.sqrt(information.diagonal().clip(1e-300))
    values, axes = linalg.eigh(information / np.outer(scale, scale))
    return axes / np.sqrt(values.clip(1e-13)) / scale[:, None]
