"""What the global fits of counts and successes share: a likelihood, ratios, and effects on the response."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import pandas as pd

from geospec.core.covariance import Covariance
from geospec.core.description import Description
from geospec.core.discrete import Discrete
from geospec.core.global_result import GlobalResult
from geospec.core.inference import critical_value
from geospec.errors import GeospecError, check_level, keyword
from geospec.models.linear.regimes import regime_tests
from geospec.numerics.statistic import Statistic, on_chi2_scale

RATIOS = {"log": "Rate ratios", "logit": "Odds ratios"}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LikelihoodResult(GlobalResult):
    """``_separated`` marks the columns of X whose coefficients have no finite estimate."""

    _theta: np.ndarray
    _added: tuple[str, ...]
    _covariance: Covariance
    _separated: np.ndarray

    @property
    def bse(self) -> pd.Series:
        return super().bse.mask(np.pad(self._separated, (0, len(self._theta) - len(self._separated))))

    @property
    @abstractmethod
    def llf(self) -> float: ...

    @property
    def aic(self) -> float:
        """-2 llf + 2 for each parameter, with the variances that are estimated."""
        return -2 * self.llf + 2 * self._count

    @property
    def bic(self) -> float:
        return float(-2 * self.llf + np.log(self.nobs) * self._count)

    def to_record(self) -> dict[str, object]:
        record = {name: getattr(self, name) for name in ("llf", "aic", "bic")}
        return super().to_record() | record

    @property
    def description(self) -> Description:
        return replace(super().description, measures={"Log-likelihood": self.llf, "AIC": self.aic})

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
            raise GeospecError(
                f"A probit has no odds ratios. Read impacts(), or use {keyword('link', 'logit')}.",
                "no-ratios",
            )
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

    # What a likelihood-ratio test asks.

    @property
    def _regressors(self) -> np.ndarray:
        return self._design.X

    @property
    def _further(self) -> frozenset[str]:
        """The parameters beside the coefficients: any of alpha, rho, lambda and the latent variance."""
        return frozenset(["alpha"] * cast(Discrete, self.model.outcome).free_dispersion)

    @property
    def _count(self) -> int:
        return self._design.count + len(self._further)
