"""The result of a smoother of counts or successes."""

from dataclasses import dataclass
from typing import Any, cast

import pandas as pd

from geospec.core.discrete import Binomial, Counts
from geospec.models.local.families.objective import Deviance
from geospec.models.local.families.results import LossResult
from geospec.models.local.families.search import criteria


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LocalLikelihoodResult(LossResult):
    """A smoother of counts or successes. It is a :class:`SmoothResult` without the tests of least squares.

    Attributes
    ----------
    params, bse, tvalues : DataFrame
        Local coefficients on the scale of the link, a row an observation.
    fittedvalues : Series
        Expected counts, exposure included, or probabilities.
    deviance : float
    aicc : float
        The deviance plus 2 df1 + 2 df1 (df1 + 1) / (n - df1 - 1), as in GWR4 and mgwr.
    cv : float
        The mean deviance with each place left out.
    sigma2 : float
        Pearson's dispersion, which is near 1 if the family describes the variance.
    alpha : float
        The negative binomial's, which is one for the whole map. It is 0 in other families.
    separated : Series of bool
        The rows whose window has no maximum of its likelihood.
    """

    @property
    def _objective(self) -> Deviance:
        return cast(Deviance, self._estimator.objective)

    @property
    def deviance(self) -> float:
        return self.nobs * self._mean_loss(self._estimator.index)

    @property
    def gcv(self) -> float:
        return float(criteria(self.deviance, self.df1, self.nobs)[0])

    @property
    def aicc(self) -> float:
        return float(criteria(self.deviance, self.df1, self.nobs)[1])

    @property
    def alpha(self) -> float:
        return self._objective.alpha

    @property
    def separated(self) -> pd.Series:
        return self.sample.series(self._estimator.failed, "separated")

    def plot_fit(self, term: str | None = None, *, alpha: float = 0.05, ax: Any = None) -> Any:
        """For a smoother over one variable: the rate or a coefficient, with its band. Returns the Axes."""
        from geospec.models.local import plots

        objective, name = self._objective, self.sample.y_name
        family, per = objective.family, [f"per {column}" for column in objective.family.columns]
        label = f"Probability of {name}" if isinstance(family, Binomial) else " ".join([name, *per])
        scale = plots.Scale(label, objective.y / objective.size, family.inverse_link)
        title = f"Window: {self._window_text}"
        return plots.one_variable(self, self._layout, self.predictor.single, term, alpha, title, ax, scale)

    def to_record(self) -> dict[str, object]:
        separated = int(self._estimator.failed.sum())
        return super().to_record() | {"deviance": self.deviance, "alpha": self.alpha, "separated": separated}

    def _fit_facts(self) -> dict[str, object]:
        objective = self._objective
        facts: dict[str, object] = {"Standard errors": self._errors_text("robust")}
        if objective.has_dispersion:
            facts["Alpha"] = f"{self.alpha:.4g} (the variance is mean + alpha · mean²)"
        if isinstance(objective.family, Counts) or objective.size.max() > 1:
            facts["Pearson dispersion"] = self.sigma2
        return facts | {"Deviance": self.deviance, "AICc": self.aicc} | super()._fit_facts()

    def _columns(self) -> pd.DataFrame:
        return super()._columns().assign(separated=self._estimator.failed.astype(float))
