"""What the global fits of counts and successes share: a likelihood, ratios, and effects on the response."""

from dataclasses import dataclass
from typing import cast

import numpy as np
import pandas as pd

from geospec.core.covariance import Covariance
from geospec.core.discrete import Discrete
from geospec.core.inference import critical_value
from geospec.core.likelihood import Nesting, WithLikelihood
from geospec.errors import GeospecError, as_given, check_level, keyword
from geospec.models.linear.nesting import contains, same_weights
from geospec.models.linear.regimes import regime_tests
from geospec.numerics.statistic import Statistic, on_chi2_scale

RATIOS = {"log": "Rate ratios", "logit": "Odds ratios"}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LikelihoodResult(WithLikelihood):
    """``_separated`` marks the columns of X whose coefficients have no finite estimate."""

    _theta: np.ndarray
    _added: tuple[str, ...]
    _covariance: Covariance
    _separated: np.ndarray

    @property
    def bse(self) -> pd.Series:
        return super().bse.mask(np.pad(self._separated, (0, len(self._theta) - len(self._separated))))

    def nesting(self) -> Nesting:
        if (weights := self.case_weights) and not weights.equal:
            raise GeospecError(
                f"With {as_given('case_weights', weights.name)} the {self.name} fit has no true likelihood, "
                "so the ratio tests nothing. Read the p-values of the added terms."
            ).coded("no-likelihood", model=self.name)
        return super().nesting()

    def _design_tests(self) -> dict[str, Statistic]:
        """The Wald tests of WX and of the regimes."""
        design, covariance = self._design, self._covariance
        cov = np.where(self.bse.isna(), np.nan, self._cov)
        tests = regime_tests(self.sample, design, covariance, self._theta, cov)
        if not (lags := [at for at, entry in enumerate(design.entries) if entry.order]):
            return tests
        wx = covariance.wald(np.eye(len(cov))[lags], self._theta, cov, "WX has no effect")
        return {"wald_wx": on_chi2_scale(wx)} | tests

    def _ratios(
        self, logs: np.ndarray, errors: np.ndarray, positions: list[int], alpha: float
    ) -> pd.DataFrame:
        """From the log of the ratio of each coefficient in ``positions``, and its standard error."""
        if self._link not in RATIOS:
            message = f"A probit has no odds ratios. Read impacts(), or use {keyword('link', 'logit')}."
            raise GeospecError(message, "no-ratios")
        degrees = self.df_resid if self._covariance.degrees is None else self._degrees[positions]
        reach = critical_value(check_level("alpha", alpha), degrees) * errors
        with np.errstate(over="ignore"):
            ratios = np.exp([logs, logs - reach, logs + reach]).T
        return pd.DataFrame(ratios, [self._names[at] for at in positions], ["ratio", "lower", "upper"])

    @property
    def _slopes(self) -> list[int]:
        """The positions of the coefficients that are no intercepts."""
        first = int(self.sample.has_intercept)
        return [at for at, entry in enumerate(self._design.entries) if entry.column >= first]

    @property
    def _link(self) -> str:
        return str(cast(Discrete, self.model.outcome).options.get("link", "log"))

    def _obstacle(self, wide: "LikelihoodResult") -> str | None:
        one, other = (cast(Discrete, fit.model.outcome) for fit in (self, wide))
        if self._link != wide._link:
            return f"one has the {self._link} link and the other the {wide._link}"
        if not np.allclose(one.size(self.sample), other.size(wide.sample), rtol=1e-12, atol=0):
            return f"they differ in {as_given(one.size_option)}"
        if not contains(wide._design, self._design):
            return "it has a regressor that the other lacks"
        if lacking := sorted(self._further - wide._further):
            return f"the other has no {' or '.join(lacking)}"
        if self._further & {"rho", "lambda"} and not same_weights(self.sample.weights, wide.sample.weights):
            return "they have different weights"
        return None
