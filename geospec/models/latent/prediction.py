"""Rates and probabilities of each kind, on the fitted map and on one that is changed or has grown."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from geospec.core.islands import typical_lag
from geospec.core.process import inside
from geospec.inputs.scenario import Scenario
from geospec.inputs.weights.matrix import Weights
from geospec.models.latent.outcome import Observed
from geospec.numerics.latent.likelihood import LatentModel, Point
from geospec.numerics.latent.propagation import Sites

Normal = tuple[np.ndarray, np.ndarray]  # means and variances


@dataclass(frozen=True, eq=False)
class Rates:
    """The index under one trend, given the outcomes that are seen. A changed trend keeps each row's u."""

    observed: Observed
    point: Point
    places: np.ndarray | None = None

    def on(self, weights: Weights, trend: np.ndarray) -> "Rates":
        """The same parameters and outcomes on a map whose first rows are the fitted ones."""
        point, observed = self.point, self.observed.among(weights.n)
        sites = Sites(*(np.pad(part, (0, weights.n - len(part))) for part in point.posterior.sites))
        problem = LatentModel(observed, trend[:, None], weights.operator, point.problem.dependence)
        rho = inside(point.rho, weights) if point.rho else 0.0
        parameters = np.array([1.0, rho, point.sigma2, point.alpha])
        return Rates(observed, Point(problem, parameters, sites, 1e-4), self.places)

    def in_scenario(
        self, kind: str, scenario: Scenario, before: np.ndarray, after: np.ndarray, left_out: Normal | None
    ) -> np.ndarray:
        """For each row of the new data, given the trends on its map with the fitted X and with the new."""
        grown = self.on(scenario.weights, before) if len(before) > len(self.point.index) else self
        rates = grown.of(kind, after, scenario.weights, left_out)
        return np.where(scenario.rows >= 0, rates[scenario.rows], np.nan)

    def of(
        self, kind: str, trend: np.ndarray, weights: Weights, left_out: Normal | None = None
    ) -> np.ndarray:
        """``left_out`` has the cavities of the first rows. Those of unseen rows serve as they are."""
        point, observed, posterior = self.point, self.observed, self.point.posterior
        if kind == "trend":
            lacking = weights.islands & weights.island_intercept
            return self.given_x(trend + self.typical_lag(weights) * ~lacking)
        index = point.spread(trend)
        if kind == "reduced":
            return self.given_x(index)
        change = index - point.index
        if observed.logistic:
            change = observed.centre(index, point.prior.variances) - posterior.centre
        mean, variance = posterior.cavity_mean.copy(), posterior.cavity_variance.copy()
        if left_out is not None:
            mean[: len(left_out[0])], variance[: len(left_out[0])] = left_out
        if observed.family.binary:
            rates = observed.probability(mean + change, variance)
        else:
            rates = observed.family.inverse_link(self._log_mean(mean, variance) + change)
        if kind == "structural":
            rates[observed.seen] = self._smoothed(change[observed.seen])
        return rates

    def given_x(self, index: np.ndarray, widening: float = 0.0) -> np.ndarray:
        """The rate or probability at a mean of the index, whose variance may be widened."""
        observed = self.observed
        if not observed.family.binary:
            return observed.family.inverse_link(index + self._smearing)
        variance = self.point.prior.variances + widening
        return observed.probability(observed.centre(index, variance), variance)

    @cached_property
    def _smearing(self) -> float:
        """The log of the mean of exp(u) on this map, at which the counts add up (after Duan 1983).

        The normal distribution's own mean can be thousands of times that, for a tail that no row is in.
        """
        observed = self.observed
        return float(
            np.log(observed.y.sum()) - special.logsumexp(self.point.index[observed.seen], b=observed.size)
        )

    def _log_mean(self, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """That of exp(z), without the tail in which u or z is higher than at any other place."""
        posterior, deviation = self.point.posterior, np.sqrt(variance)
        by_u = posterior.centre + self._highest_elsewhere(posterior.deviation)
        ceiling = np.minimum(by_u, self._highest_elsewhere(posterior.mean))
        t = np.maximum((ceiling - mean) / deviation, 1)  # A row's X or its neighbours may call for more.
        return mean + variance / 2 + special.log_ndtr(t - deviation) - special.log_ndtr(t)

    def _highest_elsewhere(self, means: np.ndarray) -> np.ndarray:
        """For each row, the most that a value with these posterior means could be at another place."""
        reach = np.where(self.observed.seen, means + 3 * np.sqrt(self.point.posterior.variance), -np.inf)
        highest = np.arange(len(reach)) == reach.argmax()
        if self.places is not None:
            highest[: len(self.places)] = self.places == self.places[reach.argmax()]
        return np.where(highest, reach[~highest].max(initial=means.min()), reach.max())

    def _smoothed(self, change: np.ndarray) -> np.ndarray:
        """The mean rate given all outcomes. One trial would be its own mean, so it gets a fresh e."""
        observed, posterior, seen = self.observed, self.point.posterior, self.observed.seen
        if observed.binary:
            lag, variance = self._neighbours
            return observed.probability((posterior.centre + lag)[seen] + change, 1 + variance[seen])
        cavity, alpha = (posterior.cavity_mean[seen], posterior.cavity_variance[seen]), self.point.alpha

        def rate(index: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
            mean = observed.family.mean(index, observed.size[rows])
            gamma = (1 + alpha * observed.y[rows]) / (1 + alpha * mean)  # its mean, given the count
            return observed.family.inverse_link(index + change[rows]) * gamma

        return observed.rule(alpha, *cavity, posterior.mean[seen]).average(rate)

    @cached_property
    def _neighbours(self) -> Normal:
        """The mean and variance of rho Wu."""
        pattern, posterior = self.point.problem.pattern, self.point.posterior
        links = self.point.rho * pattern.W
        return links @ posterior.deviation, (links @ pattern.matrix(posterior.inverse)).multiply(links).sum(
            axis=1
        )

    def typical_lag(self, weights: Weights) -> float:
        """What rho Wz adds to the trend of a typical row, which serves an island without an intercept."""
        point = self.point
        return point.rho * typical_lag(weights, point.index) if point.problem.dependence == "lag" else 0.0
