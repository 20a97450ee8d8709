"""Tests of a generalized linear model: overdispersion, and dependence between neighbours' residuals."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import optimize, special

from geospec.core.discrete import NegativeBinomial, Poisson
from geospec.errors import advice, keyword, warn
from geospec.inputs.sample import Sample
from geospec.models.glm.estimate import GLMEstimate, estimate_glm
from geospec.numerics.autocorrelation import QuadraticRatio
from geospec.numerics.glm import GLMFit
from geospec.numerics.statistic import Statistic

_NULL = "the variance is that of the Poisson or the binomial"


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """They rest on the rows that inform the estimate."""

    sample: Sample
    found: GLMEstimate

    @cached_property
    def _unweighted(self) -> "Diagnostics":
        """The tests ask how the rows' own outcomes vary, which case weights cannot change."""
        whole = self.found.whole
        if whole.design.case_weights is None:
            return self
        plain = replace(whole, design=replace(whole.design, case_weights=None))
        return Diagnostics(self.sample, estimate_glm(plain, self.found.family))

    def tests(self) -> dict[str, Statistic]:
        own = self._unweighted
        tests = {"moran": own.moran()} if self.sample.has_weights else {}
        return tests | ({} if own.overdispersion is None else {"overdispersion": own.overdispersion})

    @cached_property
    def overdispersion(self) -> Statistic | None:
        """A one-sided test. A single trial a row has no room for overdispersion."""
        family, fit, data = self.found.family, self.found.fit, self.found.informative
        y, n, absorbing = data.y, data.size, data.design.absorbed is not None
        if not family.binary:
            poisson = data.fit(Poisson()) if family.free_dispersion else fit
            if not absorbing:
                ratio = max(2 * (self._negative_binomial.llf - poisson.llf), 0.0)
                return Statistic(ratio, special.ndtr(-np.sqrt(ratio)), 1, null=_NULL)  # 0 is a boundary
            # Many effects draw the estimate of alpha to 0. Dean and Lawless's (1989) score allows for them.
            mean = family.mean(poisson.index, n)
            free = 1 - data.regression(mean).leverage
            z = np.sum((y - mean) ** 2 - free * y) / np.sqrt(2 * free @ mean**2)
            return Statistic(z, special.ndtr(-z), null=_NULL)
        if (n == 1).all():
            return None
        # Dean's (1992) score for the beta-binomial, with each row's share scaled to about equal variance.
        p = np.clip(family.inverse_link(fit.index), 1e-12, 1 - 1e-12)
        e, leverage = y - n * p, self.found.regression.leverage
        shares = (e * e - (1 - 2 * p) * e) / (n * p * (1 - p)) - 1 + leverage * (1 - 1 / n)
        z = shares[n > 1].sum() / np.sqrt(2 * np.sum((1 - 1 / n) * (1 - leverage if absorbing else 1)))
        return Statistic(z, special.ndtr(-z), null=_NULL)

    def moran(self) -> Statistic:
        """Moran's I of Pearson residuals, with the moments of a weighted regression (Lin and Zhang 2007).

        The fit that is tested allows for overdispersion. Otherwise large places, which have the large
        residuals and lie together, would pass for dependence.
        """
        data, rows = self.found.informative, self.found.rows
        if (family := self.found.family).binary:
            weights = self._williams_weights()
            data = replace(data, y=data.y * weights, size=data.size * weights)
            fit = data.fit(family, self.found.fit)
        else:
            fit = self._negative_binomial
            family = NegativeBinomial().at(fit.alpha)
        W = self.sample.weights.sparse
        ols = data.regression(family.information(fit.index, data.size))
        return QuadraticRatio.moran(W[rows][:, rows], ols).test(data.pearson(family, fit.index))

    @cached_property
    def _negative_binomial(self) -> GLMFit:
        if self.found.family.free_dispersion:
            return self.found.fit
        return self.found.informative.fit(NegativeBinomial())

    def _williams_weights(self) -> np.ndarray:
        """The weights under which Pearson's statistic equals its degrees of freedom (Williams 1982)."""
        squares, size = self.found.pearson[self.found.rows] ** 2, self.found.informative.size

        def excess(correlation: float) -> float:
            return float(np.sum(squares / (1 + correlation * (size - 1)))) - self.found.regression.df_resid

        correlation = 0.0 if excess(0) <= 0 else 1.0 if excess(1) >= 0 else optimize.brentq(excess, 0, 1)
        return 1 / (1 + correlation * (size - 1))

    def warnings(self, robust: bool) -> tuple[str, ...]:
        """Whether the family's variance misleads."""
        found, own = self.found, self._unweighted if not robust else self
        if found.family.free_dispersion:
            cause = "The counts vary no more than Poisson counts do, so alpha is 0"
            if found.design.absorbed:  # The effects may have taken up what is beyond that.
                cause = "Beside the fixed effects alpha is estimated as 0,"
            return (
                ()
                if found.fit.alpha
                else (warn(f"{cause} and this is the Poisson fit.", "no-overdispersion"),)
            )
        dispersion = own.found.dispersion
        if robust or dispersion < 1.2 or not own.overdispersion or own.overdispersion.pvalue > 0.01:
            return ()
        plain = found.family.binary or found.design.absorbed
        other = "" if plain else f"{keyword('family', 'negative-binomial')} or "
        message = (
            f"Overdispersion: {self.sample.y_name} has {dispersion:,.1f} times the variance that the "
            f"{'binomial' if found.family.binary else 'Poisson'} family allows, so standard errors and "
            "p-values are too small."
        )
        remedy = advice(f" Use {other}{{}}.", cov="robust")
        return (warn(message + remedy, "overdispersed", dispersion=dispersion),)
