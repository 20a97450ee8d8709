"""The result of a generalized linear model."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from geospec.core.description import Contents, Description
from geospec.core.design import Design
from geospec.core.discrete import Discrete
from geospec.models.glm.diagnostics import Diagnostics
from geospec.models.glm.likelihood_result import RATIOS, LikelihoodResult
from geospec.models.glm.predictor import GLMPredictor
from geospec.numerics.glm import GLMFit
from geospec.numerics.statistic import as_frame


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GLMResult(LikelihoodResult):
    """A fit of counts or successes. It has all that a :class:`Result` has.

    Predictions, residuals and effects are in expected counts, exposure included, or in probabilities.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
        On the scale of the index. A negative binomial's end with ``alpha``, where the variance is
        mean + alpha · mean². A coefficient that separation leaves without an estimate has no error.
    llf, aic, bic, deviance : float
        Rows count by any case weights, scaled to a mean of 1.
    sigma2 : float
        The dispersion: Pearson's statistic over its degrees of freedom, near 1 if the family suits.
    resid_pearson : Series
        The residuals, each over its standard deviation.
    """

    _family: Discrete
    _fit: GLMFit
    _diagnostics: Diagnostics

    @property
    def sigma2(self) -> float:
        return self._diagnostics.dispersion

    @property
    def llf(self) -> float:
        return self._fit.llf

    @property
    def deviance(self) -> float:
        own = self.predictor
        return float(own.shares @ self._family.loss(self.sample.y, own.in_sample("reduced"), own.size))

    @property
    def resid_pearson(self) -> pd.Series:
        return self.sample.series(self._diagnostics.pearson, "pearson_residual")

    def ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each term's rate ratio or odds ratio for one more unit, with its 1 - alpha interval."""
        return self._ratios(self._fit.params, self.bse.to_numpy()[: self.sample.k], alpha)

    def tests(self) -> pd.DataFrame:
        """Moran's test of the Pearson residuals, which allows for overdispersion, and a test of that.

        Both are tests of the fit without any case weights.
        """
        return as_frame(self._diagnostics.tests())

    def to_record(self) -> dict[str, object]:
        ratios = {"ratios": self.ratios()} if self._link in RATIOS else {}
        return super().to_record() | {"deviance": self.deviance} | ratios

    @cached_property
    def predictor(self) -> GLMPredictor:
        shares = np.ones(self.nobs) if self.row_shares is None else self.row_shares
        fitted = self._family, self._fit, self._diagnostics.size, shares, self._cov, self._separated
        return GLMPredictor(self.sample, self._design, self._fit.params, *fitted)

    @property
    def description(self) -> Description:
        return replace(super().description, kinds=("reduced", "loo"))

    def _contents(self) -> Contents:
        facts = {**self._family.facts(), **self._design_facts(), "Method": "maximum likelihood"}
        facts |= {
            "Standard errors": self._covariance.description,
            **self.description.measures,
            "BIC": self.bic,
        }
        facts |= {"Deviance": self.deviance, "Pearson dispersion": self.sigma2}
        facts[self._family.explained_label] = self.pseudo_r2()
        tables = {"": self._estimates()}
        if self.sample.k > self.sample.has_intercept:
            if self._link in RATIOS:
                tables[RATIOS[self._link]] = self.ratios().set_axis(["ratio", "2.5%", "97.5%"], axis=1)
            effects = self.impacts()[["total", "total_se"]].set_axis(["effect", "se"], axis=1)
            tables[f"Mean effects on the {self._family.mean_label}"] = effects
        return Contents(facts, tables)

    def _columns(self) -> pd.DataFrame:
        return super()._columns().assign(pearson_residual=self._diagnostics.pearson)

    @property
    def _cov(self) -> np.ndarray:
        return np.asarray(self._covariance.matrix)

    @property
    def _design(self) -> Design:
        return Design(self.sample.X, self.sample.names)
