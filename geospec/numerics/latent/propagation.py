"""Expectation propagation (Minka 2001; Rasmussen and Williams 2006, section 3.6) on a sparse precision.

Each row's likelihood is replaced by a *site*, exp(shift z - precision z² / 2). The *cavity* is the
distribution of a row's index z under all other sites. A site is right when it moves the mean and variance
of its cavity just as the row's true likelihood would.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from geospec.numerics.latent.prior import Prior, Solver
from geospec.numerics.latent.tilted import Moments

MOST_SWEEPS = 150
Tilt = Callable[[np.ndarray, np.ndarray, np.ndarray], Moments]
"""From the mean and variance of the seen rows' cavities, and a guess at the answer's mean."""


class Sites(NamedTuple):
    """Both are zero for a row whose outcome is not seen."""

    precision: np.ndarray
    shift: np.ndarray


class Posterior:
    """The normal distribution of z = centre + u under some sites."""

    def __init__(self, prior: Prior, centre: np.ndarray, sites: Sites) -> None:
        self.prior, self.centre, self.sites = prior, centre, sites
        self.variance = self.inverse[prior.pattern.diagonal]
        self._pull = sites.shift - sites.precision * centre
        self.deviation = self.factor.solve(self._pull)
        self.mean = centre + self.deviation
        self.score = self._pull - sites.precision * self.deviation  # of the log-likelihood, in the centre
        self.cavity_variance = self.variance / np.maximum(1 - sites.precision * self.variance, 1e-14)
        self.cavity_mean = self.mean - self.cavity_variance * self.score

    @cached_property
    def factor(self) -> Solver:
        return self.prior.pattern.factor(self.prior.rho, self.prior.sigma2, self.sites.precision)

    @cached_property
    def inverse(self) -> np.ndarray:
        """The covariances on the pattern."""
        return self.factor.selected_inverse()

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "factor"}

    def release(self) -> None:
        """Free the factor and the inverse, which are made again if they are needed."""
        for name in ("factor", "inverse"):
            vars(self).pop(name, None)

    def weigh(self, columns: np.ndarray) -> np.ndarray:
        """Omega times some columns. Omega = (K + T^-1)^-1 is minus the Hessian in the centre."""
        T = self.sites.precision[:, None]
        return T * (columns - self.factor.solve(T * columns))

    def loglik(self, moments: Moments) -> float:
        """The approximate log-probability of all outcomes. Its error is of second order in the sites'."""
        # Rasmussen and Williams's equation 3.65, in a form that holds for precisions from zero to very large.
        widening = np.log(self.cavity_variance / self.variance).sum()
        squares = self.score @ (self.cavity_variance * self.score - self.deviation)
        logdets = self.prior.logdet - np.log(self.factor.pivots).sum()
        return float(moments.log_mass.sum() + (logdets + widening + squares) / 2)

    def prior_scores(self) -> tuple[float, float]:
        """The derivatives of that in rho and sigma2, with the centre held."""
        prior, u = self.prior, self.deviation
        in_sigma2 = (u @ self.score - self.sites.precision @ self.variance) / (2 * prior.sigma2)
        if prior.operator is None:
            return 0.0, float(in_sigma2)
        slope = np.array([0, -1, 2 * prior.rho]) / prior.sigma2 @ prior.pattern.terms
        expected = slope @ self.inverse + u @ (prior.pattern.matrix(slope) @ u)
        return float(-prior.operator.traces(prior.rho)[0] - expected / 2), float(in_sigma2)


def propagate(
    prior: Prior, centre: np.ndarray, tilt: Tilt, seen: np.ndarray, sites: Sites, tolerance: float
) -> tuple[Posterior, Moments, bool]:
    """Update all sites at once, until the gradient is right to about ``tolerance`` standard errors."""
    damping, last = 1.0, np.zeros(2 * int(seen.sum()))
    for _ in range(MOST_SWEEPS):
        now = Posterior(prior, centre, sites)
        mean, variance = now.mean[seen], now.variance[seen]
        cavity_mean, cavity_variance = now.cavity_mean[seen], now.cavity_variance[seen]
        moments = tilt(cavity_mean, cavity_variance, mean)
        precision = np.maximum(1 / moments.variance - 1 / cavity_variance, 0)
        # Where u hardly varies any site matches the moments, so gaps count by their effect on the gradient.
        share = np.clip(np.mean(precision * moments.variance), 1e-4, 1)
        gaps = np.concatenate(
            [
                (moments.mean - mean) / np.sqrt(variance * share),
                np.log(moments.variance / variance) / share / 2,
            ]
        )
        if not np.isfinite(gaps).all():
            raise np.linalg.LinAlgError("The index is beyond the range of numbers.")
        if gaps @ gaps < tolerance**2:
            return now, moments, True
        if last.any():  # Aitken's rule: shorten a step that overshoots, and lengthen one that falls short.
            damping = float(np.clip(damping * last @ (last - gaps) / np.sum((last - gaps) ** 2), 0.1, 1.0))
        shift = precision * moments.mean + (moments.mean - cavity_mean) / cavity_variance
        sites, last = Sites(sites.precision.copy(), sites.shift.copy()), gaps
        sites.precision[seen] += damping * (precision - sites.precision[seen])
        sites.shift[seen] += damping * (shift - sites.shift[seen])
        now.release()
    return now, moments, False
