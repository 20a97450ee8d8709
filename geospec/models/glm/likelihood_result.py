"""What the global fits of counts and successes share: a likelihood, ratios, and effects on the response."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import cast

import numpy as np
import pandas as pd

from geospec.core.discrete import Discrete
from geospec.core.global_result import GlobalResult
from geospec.core.inference import critical_value
from geospec.core.result import EFFECTS_WITH_ERRORS, level_table
from geospec.errors import GeospecError, check_level
from geospec.models.glm.categories import States, difference, dummies_of, through_levels, to_levels

RATIOS = {"log": "Rate ratios", "logit": "Odds ratios"}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LikelihoodResult(GlobalResult):
    """``_separated`` marks the columns of X whose coefficients have no finite estimate."""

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

    def impacts(self) -> pd.DataFrame:
        """The mean effect of each column of X on the expected count or probability: own, others' and all.

        That of a category is the change from the reference category.

        Examples
        --------
        >>> import geospec as gs
        >>> fit = gs.sar("I(VALUE > 25) ~ ROOMS", gs.datasets.boston(), family="binomial")
        >>> list(fit.impacts().columns)
        ['direct', 'indirect', 'total', 'direct_se', 'indirect_se', 'total_se']
        """
        sample, rows = self.sample, []
        for j in range(sample.has_intercept, sample.k):
            unit, dummies = np.broadcast_to(np.eye(sample.k)[j], sample.X.shape), dummies_of(sample, j)
            effects = self._change(to_levels(sample.X, j, dummies)) if dummies else self._slope(unit)
            rows.append(self._unless_separated(effects, [j]))
        names = list(sample.names[sample.has_intercept :])
        return pd.DataFrame(rows, names, list(EFFECTS_WITH_ERRORS), dtype=float)

    def to_record(self) -> dict[str, object]:
        record = {name: getattr(self, name) for name in ("llf", "aic", "bic")}
        return super().to_record() | record

    @abstractmethod
    def _slope(self, D: np.ndarray) -> np.ndarray:
        """The three mean effects and their errors, if the columns of X move by D."""

    @abstractmethod
    def _change(self, states: States) -> np.ndarray:
        """The same, if every row moves from the reference category to another."""

    def _mean_effects(self, variable: str) -> pd.Series | pd.DataFrame:
        if contrasts := self.sample.contrasts(variable):
            levels = through_levels(self.sample.X, contrasts)
            rows = (self._unless_separated(self._change(one), list(difference(one))) for one in levels)
            return level_table(contrasts, rows)
        D = self.sample.derivative(variable)
        effects = self._unless_separated(self._slope(D), np.flatnonzero(D.any(axis=0)).tolist())
        return pd.Series(effects, list(EFFECTS_WITH_ERRORS), name=variable)

    def _unless_separated(self, effects: np.ndarray, moved: list[int]) -> np.ndarray:
        if not self._separated[moved].any():
            return effects
        return np.concatenate([effects[:3], np.where(effects[3:] == 0, 0.0, np.nan)])

    def _ratios(self, logs: np.ndarray, errors: np.ndarray, alpha: float) -> pd.DataFrame:
        """From the log of the ratio of each column of X, and its standard error."""
        if self._link not in RATIOS:
            raise GeospecError("A probit has no odds ratios. Read impacts(), or use link='logit'.")
        first, k = int(self.sample.has_intercept), self.sample.k
        degrees = self.df_resid if self._covariance.degrees is None else self._degrees[:k]
        reach = critical_value(check_level("alpha", alpha), degrees) * errors
        reach = np.where(self._separated[:k], np.nan, reach)
        with np.errstate(over="ignore"):
            ratios = np.exp([logs, logs - reach, logs + reach]).T
        return pd.DataFrame(ratios, self._names[:k], ["ratio", "lower", "upper"]).iloc[first:]

    @property
    def _link(self) -> str:
        return str(cast(Discrete, self.model.outcome).options.get("link", "log"))

    def _measures(self) -> dict[str, object]:
        return {"Log-likelihood": self.llf, "AIC": self.aic}

    # What a likelihood-ratio test asks.

    @property
    def _regressors(self) -> np.ndarray:
        return self.sample.X

    @property
    def _further(self) -> frozenset[str]:
        """The parameters beside the coefficients: any of alpha, rho, lambda and the latent variance."""
        return frozenset(["alpha"] * cast(Discrete, self.model.outcome).free_dispersion)

    @property
    def _count(self) -> int:
        return self._regressors.shape[1] + len(self._further)
