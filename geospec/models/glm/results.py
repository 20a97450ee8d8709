"""The result of a generalized linear model."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from geospec.core.description import Contents, Description
from geospec.core.design import Design
from geospec.models.glm.diagnostics import Diagnostics
from geospec.models.glm.estimate import GLMEstimate
from geospec.models.glm.likelihood_result import RATIOS, LikelihoodResult
from geospec.models.glm.predictor import GLMPredictor
from geospec.models.panel.effects import WithPanelEffects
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

    _estimate: GLMEstimate
    _diagnostics: Diagnostics

    @property
    def sigma2(self) -> float:
        return self._estimate.dispersion

    @property
    def llf(self) -> float:
        return self._estimate.llf

    @property
    def deviance(self) -> float:
        data, family = self._estimate.whole, self._estimate.family
        return float(data.shares @ family.loss(data.y, self.predictor.in_sample("reduced"), data.size))

    @property
    def resid_pearson(self) -> pd.Series:
        return self.sample.series(self._estimate.pearson, "pearson_residual")

    def ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each term's rate ratio or odds ratio for one more unit, with its 1 - alpha interval."""
        return self._ratios(self._theta[self._slopes], self.bse.to_numpy()[self._slopes], self._slopes, alpha)

    def tests(self) -> pd.DataFrame:
        """Moran's test of the Pearson residuals, which allows for overdispersion, and a test of that.

        Both are tests of the fit without any case weights. Wald tests of any WX and regimes follow.
        """
        return as_frame(self._diagnostics.tests() | self._design_tests())

    def to_record(self) -> dict[str, object]:
        ratios = {"ratios": self.ratios()} if self._link in RATIOS else {}
        return super().to_record() | {"deviance": self.deviance} | ratios

    @cached_property
    def predictor(self) -> GLMPredictor:
        found = self._estimate
        return GLMPredictor(self.sample, found.design, found.beta, found, self._covariance, self._separated)

    @property
    def description(self) -> Description:
        return replace(super().description, kinds=("reduced", "loo"))

    def _contents(self) -> Contents:
        family, design = self._estimate.family, self._design
        facts = family.facts() | ({"Weights": self.sample.weights.description} if design.lags else {})
        facts |= self._design_facts()
        if not self._estimate.rows.all():
            facts["Informative rows"] = f"{self._estimate.rows.sum():,}"
        facts |= {"Method": "maximum likelihood", "Standard errors": self._covariance.description}
        facts |= {"Log-likelihood": self.llf, "AIC": self.aic, "BIC": self.bic, "Deviance": self.deviance}
        facts |= {"Pearson dispersion": self.sigma2, family.explained_label: self.pseudo_r2()}
        tables = {"": self._estimates()}
        if self._slopes and self._link in RATIOS:
            tables[RATIOS[self._link]] = self.ratios().set_axis(["ratio", "2.5%", "97.5%"], axis=1)
        if design.lags:
            tables[f"Impacts on the {family.mean_label}"] = self.impacts()
        elif self._slopes:
            effects = self.impacts()[["total", "total_se"]].set_axis(["effect", "se"], axis=1)
            tables[f"Mean effects on the {family.mean_label}"] = effects
        if design.regimes:
            tables["Do the regimes differ?"] = as_frame(self._design_tests()).filter(like="chow", axis=0)
        return Contents(facts, tables)

    def _columns(self) -> pd.DataFrame:
        return super()._columns().assign(pearson_residual=self._estimate.pearson)

    @property
    def _cov(self) -> np.ndarray:
        return np.asarray(self._covariance.matrix)

    @property
    def _design(self) -> Design:
        return self._estimate.design


class GLMPanelResult(WithPanelEffects, GLMResult):
    """The same with ``panel=``. The effects are on the scale of the index, and may be infinite."""

    @property
    def _fixed_effects(self) -> list[np.ndarray]:
        found = self._estimate
        return found.settled.with_infinities(found.fixed_effects, found.design.absorbed)
