"""The result of ``gs.sar``, ``gs.sem``, ``gs.sdm`` and ``gs.sdem`` for counts and successes."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from geospec.core.description import Contents, Description
from geospec.core.design import Design
from geospec.core.multipliers import delta_errors
from geospec.errors import check_choice
from geospec.models.glm.likelihood_result import RATIOS, LikelihoodResult
from geospec.models.latent.estimate import LatentFit
from geospec.models.latent.outcome import Observed
from geospec.models.latent.predictor import LatentPredictor
from geospec.models.panel.effects import WithPanelEffects
from geospec.numerics.latent.likelihood import RHO, SIGMA2
from geospec.numerics.statistic import as_frame, likelihood_ratio, wald

METHOD = "maximum likelihood by expectation propagation"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LatentResult(LikelihoodResult):
    """A fit of counts or successes whose index is z = rho Wz + X beta + e, or X beta + u, u = lambda Wu + e.

    It has all that a :class:`Result` has. Predictions and effects are expected counts or probabilities.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
        ``Intercept``, the terms, ``W_<term>``, ``rho`` or ``lambda``, and the negative binomial's ``alpha``.
        The coefficients are on the scale of the index.
    beta : ndarray
    rho : float or None
    lambdas : tuple of float
    sigma2 : float
        The variance of e. For a single trial a row it is that of the standard normal or logistic.
    alpha : float
        The negative binomial's dispersion, and 0 in other families.
    fittedvalues : Series
        The smoothed counts or probabilities.
    llf, aic, bic : float
        By expectation propagation. They compare with those of ``gs.glm``.
    """

    _estimate: LatentFit
    _design: Design
    _lag: bool

    @property
    def beta(self) -> np.ndarray:
        return self._estimate.beta

    @property
    def rho(self) -> float | None:
        return self._spatial if self._lag else None

    @property
    def lambdas(self) -> tuple[float, ...]:
        return () if self._lag else (self._spatial,)

    @property
    def sigma2(self) -> float:
        return self._outcomes.variance_of_e(self._estimate.peak)

    @property
    def alpha(self) -> float:
        return float(self._theta[-1]) if self._outcomes.dispersed else 0.0

    @property
    def llf(self) -> float:
        return self._estimate.peak.value

    def ratios(self, alpha: float = 0.05, *, effect: Literal["total", "direct"] = "total") -> pd.DataFrame:
        """The rate ratio or odds ratio of one more unit of each term, with a 1 - alpha interval.

        With a lag of z or of X, the ``"total"`` is that of one more unit everywhere, and the
        ``"direct"`` that of one more in the same place only. Both are geometric means over the rows.
        """
        entries, cov, regimes = self._design.entries, self._estimate.cov, self._design.regimes
        reach, in_rho = self.predictor.index_effects(check_choice("effect", effect, ["total", "direct"]))
        columns, own = (
            np.array([each.column for each in entries]),
            [at for at in self._slopes if not entries[at].order],
        )
        gradients, logs = np.zeros((len(own), len(cov))), np.zeros(len(own))
        for row, at in enumerate(own):
            used = np.flatnonzero(columns == columns[at])
            rows = slice(None) if regimes is None else regimes.codes == entries[at].regime
            gradients[row, used] = reach[:, used][rows].mean(axis=0)
            gradients[row, RHO] = in_rho[:, used][rows].mean(axis=0) @ self.beta[used]
            logs[row] = gradients[row, used] @ self.beta[used]
        separated = (gradients[:, : len(self.beta)] != 0) @ self._separated
        return self._ratios(logs, np.where(separated, np.nan, delta_errors(gradients, cov)), own, alpha)

    def tests(self) -> pd.DataFrame:
        """The Wald and likelihood-ratio tests of rho or lambda. Without them, the model keeps its e."""
        at = len(self.beta)
        name, variance = self._names[at], self._cov[at : at + 1, at : at + 1]
        return as_frame(
            {
                f"wald_{name}": wald(np.array([self._spatial]), variance, f"{name} = 0"),
                f"lr_{name}": likelihood_ratio(self.llf, self._estimate.null_llf, 1, f"{name} = 0"),
            }
            | self._design_tests()
        )

    def to_record(self) -> dict[str, object]:
        return super().to_record() | {"method": METHOD, "weights": self.sample.weights.description}

    @cached_property
    def predictor(self) -> LatentPredictor:
        return LatentPredictor(self.sample, self._design, self.beta, self._estimate, self._separated)

    @property
    def description(self) -> Description:
        return replace(super().description, kept_parameters=len(self._further))

    def _contents(self) -> Contents:
        outcomes, errors = self._outcomes, np.sqrt(self._estimate.cov.diagonal())
        facts: dict[str, object] = {"Weights": self.sample.weights.description, **self._design_facts()}
        facts |= {
            "Method": METHOD,
            "Standard errors": self._covariance.description,
            **self.description.measures,
            "BIC": self.bic,
        }
        if not outcomes.binary:
            facts["Latent variance"] = f"{self.sigma2:.4g}" + f" (se {errors[SIGMA2]:.2g})" * bool(
                errors[SIGMA2]
            )
        tables = {"": self._estimates()}
        if self.sample.k > self.sample.has_intercept:
            if title := RATIOS.get(self._link):
                if self.description.spills_over:
                    tables[f"{title}, in the same place"] = self.ratios(effect="direct")
                    title += ", with spillovers"
                tables[title] = self.ratios()
            tables[f"Impacts on the {outcomes.mean_name}"] = self.impacts()
        trend = "X beta + WX theta" if self._design.lags else "X beta"
        index = f"z = rho Wz + {trend} + e" if self._lag else f"z = {trend} + u, where u = lambda Wu + e"
        notes = [f"The latent index is {index}. {outcomes.description}"]
        return Contents(facts, tables | {"Tests": self.tests()}, notes)

    @property
    def _outcomes(self) -> Observed:
        return self._estimate.observed

    @property
    def _spatial(self) -> float:
        return float(self._theta[len(self.beta)])

    @property
    def _cov(self) -> np.ndarray:
        return self._estimate.shown_cov

    @property
    def _further(self) -> frozenset[str]:
        return super()._further if self._outcomes.binary else super()._further | {"latent variance"}


class LatentPanelResult(WithPanelEffects, LatentResult):
    """The same with ``panel=``. The effects are on the scale of the index."""

    @property
    def _fixed_effects(self) -> list[np.ndarray]:
        return self.predictor.fixed_effects
