"""Tests of a generalized linear model: overdispersion, and dependence between neighbours' residuals."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize, special

from geospec.core.discrete import Discrete, NegativeBinomial, Poisson
from geospec.errors import warn
from geospec.inputs.sample import Sample
from geospec.models.glm.covariance import weighted_design
from geospec.numerics.autocorrelation import QuadraticRatio
from geospec.numerics.glm import GLMFit, fit_glm
from geospec.numerics.statistic import Statistic


@dataclass(frozen=True, eq=False)
class Diagnostics:
    sample: Sample
    family: Discrete
    fit: GLMFit
    weights: np.ndarray | None = None

    @cached_property
    def _unweighted(self) -> "Diagnostics":
        """The tests ask how the rows' own outcomes vary, which case weights cannot change."""
        if self.weights is None:
            return self
        fit = fit_glm(self.family, self.sample.X, self.sample.y, self.size)
        return Diagnostics(self.sample, self.family.at(fit.alpha), fit)

    @cached_property
    def size(self) -> np.ndarray:
        return self.family.size(self.sample)

    @cached_property
    def pearson(self) -> np.ndarray:
        return _pearson(self.family, self.sample.y, self.fit.index, self.size)

    @property
    def dispersion(self) -> float:
        """Pearson's statistic over its degrees of freedom, which is near 1 if the family's variance holds."""
        weighted = self.pearson if self.weights is None else self.weights * self.pearson
        return float(weighted @ self.pearson / (self.sample.n - self.sample.k))

    def tests(self) -> dict[str, Statistic]:
        if self.weights is not None:
            return self._unweighted.tests()
        tests = {"moran": self.moran()} if self.sample.has_weights else {}
        return tests | ({} if self.overdispersion is None else {"overdispersion": self.overdispersion})

    @cached_property
    def overdispersion(self) -> Statistic | None:
        """A one-sided test. A single trial a row has no room for overdispersion."""
        y, n, null = self.sample.y, self.size, "the variance is that of the Poisson or the binomial"
        if not self.family.binary:
            poisson = fit_glm(Poisson(), self.sample.X, y, n) if self.family.free_dispersion else self.fit
            ratio = max(2 * (self._negative_binomial.llf - poisson.llf), 0.0)
            return Statistic(ratio, special.ndtr(-np.sqrt(ratio)), 1, null=null)  # alpha = 0 is a boundary
        if (n == 1).all():
            return None
        # Dean's (1992) score for the beta-binomial, with each row's share scaled to about equal variance.
        p = np.clip(self.family.inverse_link(self.fit.index), 1e-12, 1 - 1e-12)
        e, leverage = y - n * p, weighted_design(self.family, self.sample.X, self.fit.index, n).leverage
        shares = (e * e - (1 - 2 * p) * e) / (n * p * (1 - p)) - 1 + leverage * (1 - 1 / n)
        z = shares[n > 1].sum() / np.sqrt(2 * np.sum(1 - 1 / n))
        return Statistic(z, special.ndtr(-z), null=null)

    def moran(self) -> Statistic:
        """Moran's I of Pearson residuals, with the moments of a weighted regression (Lin and Zhang 2007).

        The fit that is tested allows for overdispersion. Otherwise large places, which have the large
        residuals and lie together, would pass for dependence.
        """
        X, y, size = self.sample.X, self.sample.y, self.size
        if self.family.binary:
            family, weights = self.family, self._williams_weights()
            y, size = y * weights, size * weights
            fit = fit_glm(family, X, y, size, self.fit)
        else:
            fit = self._negative_binomial
            family = NegativeBinomial().at(fit.alpha)
        ratio = QuadraticRatio.moran(self.sample.weights.sparse, weighted_design(family, X, fit.index, size))
        return ratio.test(_pearson(family, y, fit.index, size))

    @cached_property
    def _negative_binomial(self) -> GLMFit:
        if self.family.free_dispersion:
            return self.fit
        return fit_glm(NegativeBinomial(), self.sample.X, self.sample.y, self.size)

    def _williams_weights(self) -> np.ndarray:
        """The weights under which Pearson's statistic equals its degrees of freedom (Williams 1982)."""

        def excess(correlation: float) -> float:
            return float(np.sum(self.pearson**2 / (1 + correlation * (self.size - 1)))) - df

        df = self.sample.n - self.sample.k
        correlation = 0.0 if excess(0) <= 0 else 1.0 if excess(1) >= 0 else optimize.brentq(excess, 0, 1)
        return 1 / (1 + correlation * (self.size - 1))

    def warnings(self, robust: bool) -> tuple[str, ...]:
        """Whether the family's variance misleads."""
        if self.family.free_dispersion:
            message = (
                "The counts vary no more than Poisson counts do, so alpha is 0 and this is the Poisson fit."
            )
            return () if self.fit.alpha else (warn(message),)
        if self.weights is not None and not robust:
            return self._unweighted.warnings(robust)
        if robust or self.dispersion < 1.2 or not self.overdispersion or self.overdispersion.pvalue > 0.01:
            return ()
        law, other = ("binomial", "") if self.family.binary else ("Poisson", "family='negative-binomial' or ")
        message = (
            f"Overdispersion: {self.sample.y_name} has {self.dispersion:,.1f} times the variance that the "
            f"{law} family allows, so standard errors and p-values are too small. Use {other}cov='robust'."
        )
        return (warn(message),)


def _pearson(family: Discrete, y: np.ndarray, index: np.ndarray, size: np.ndarray) -> np.ndarray:
    return family.derivatives(y, index, size, 1)[0] / np.sqrt(
        np.maximum(family.information(index, size), 1e-14)
    )
