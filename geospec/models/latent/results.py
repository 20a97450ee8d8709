"""The result of ``gs.sar`` and ``gs.sem`` for counts and successes."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from geospec.core.design import Design
from geospec.core.options import Kind
from geospec.core.result import EFFECTS
from geospec.display.tables import Summary, summarize
from geospec.errors import check_choice, check_flag
from geospec.inputs.weights.matrix import Weights
from geospec.models.glm.categories import States
from geospec.models.glm.likelihood_result import RATIOS, LikelihoodResult
from geospec.models.latent.cautions import check_both_classes, one_sided
from geospec.models.latent.effects import Average, Responses
from geospec.models.latent.estimate import LatentFit, estimate
from geospec.models.latent.outcome import Observed
from geospec.models.latent.prediction import Normal, Rates
from geospec.numerics.latent.leave_out import cavities
from geospec.numerics.latent.likelihood import RHO, SIGMA2
from geospec.numerics.least_squares import LeastSquares
from geospec.numerics.statistic import as_frame, likelihood_ratio, wald

METHOD = "maximum likelihood by expectation propagation"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LatentResult(LikelihoodResult):
    """A fit of counts or successes whose index is z = rho Wz + X beta + e, or X beta + u, u = lambda Wu + e.

    It has all that a :class:`Result` has. Predictions and effects are expected counts or probabilities.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
        ``Intercept``, the terms, ``rho`` or ``lambda``, and the negative binomial's ``alpha``. The
        coefficients are on the scale of the index.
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

        With a lag, the ``"total"`` is that of one more unit everywhere, spillovers included, and the
        ``"direct"`` that of one more in the same place only. Both are geometric means over the rows.
        """
        peak, k, cov = self._estimate.peak, self.sample.k, self._estimate.cov
        if check_choice("effect", effect, ["total", "direct"]) == "direct" and self._lag:
            reach, in_rho = peak.prior.diagonals[1], peak.prior.diagonal_slopes[1]
        else:
            reach = peak.spread(np.ones(self.nobs))
            in_rho = peak.spread(self.sample.weights.sparse @ reach) * self._lag
        if self._outcomes.logistic:
            deviation = np.sqrt(peak.prior.variances)
            in_rho = (in_rho - reach * peak.prior.diagonal_slopes[0] / (2 * deviation**2)) / deviation
            reach = reach / deviation
        gradients = reach.mean() * np.eye(len(cov))[:k]
        gradients[:, RHO] = in_rho.mean() * self.beta[:k]
        errors = np.sqrt(np.einsum("ei,ij,ej->e", gradients, cov, gradients))
        return self._ratios(reach.mean() * self.beta[:k], errors, alpha)

    def predict(self, new_data: pd.DataFrame | Kind | None = None, *, kind: Kind = "reduced") -> pd.Series:
        """Expected counts or probabilities for the sample, for a scenario, or at new places.

        Parameters
        ----------
        new_data : DataFrame, optional
            Rows at the sample's own places change X there, with spillovers. Other rows are joined to
            the map by the rule that made the weights. Rows that cannot be used get NaN.
        kind : {"reduced", "structural", "trend", "loo"}
            ``"reduced"`` is the mean given X alone, and ``"trend"`` the same with a typical rho Wz.
            ``"structural"`` is the smoothed value, given all outcomes. ``"loo"`` is the mean given the
            outcomes at every other place, which is the best prediction for a gap or a new place.

        Examples
        --------
        >>> import geospec as gs
        >>> tracts = gs.datasets.boston()
        >>> fit = gs.sar("I(VALUE > 25) ~ ROOMS", tracts, family="binomial", link="probit")
        >>> gain = fit.predict(tracts.assign(ROOMS=tracts.ROOMS + 0.001)) - fit.predict()
        >>> bool(abs(1000 * gain.mean() - fit.impacts().total["ROOMS"]) < 1e-3)
        True
        """
        return super().predict(new_data, kind=kind)

    def _in_sample(self, kind: str) -> np.ndarray:
        left_out = self._left_out if kind == "loo" else None
        rates = self._rates.of(kind, self._design.X @ self.beta, self.sample.weights, left_out)
        return self._outcomes.family.from_rate(rates, self._outcomes.size)

    def _for_new_data(self, new_data: pd.DataFrame, kind: str) -> np.ndarray:
        sample, scenario = self.sample, self.sample.scenario(new_data)
        before = np.vstack([sample.X, scenario.X[sample.n :]])
        trends = self._trend(before, scenario.weights), self._trend(scenario.X, scenario.weights)
        rates = self._rates.in_scenario(kind, scenario, *trends, self._left_out if kind == "loo" else None)
        return self._outcomes.for_new_rows(rates, sample, new_data)

    def predict_held_out(self, rows: np.ndarray) -> np.ndarray:
        """Fit again on the whole map with the outcomes of this mask unseen, and predict them."""
        rows = self._mask(rows)
        seen, weights, X = self._outcomes.without(rows), self.sample.weights, self._design.X
        check_both_classes(seen)
        trained = estimate(seen, X, weights.operator, "lag" if self._lag else "error", 1e-4)
        rates, trend = Rates(seen, trained.peak), X @ trained.beta
        if self._design.islands and one_sided(seen, weights.islands):
            trend += weights.islands * (rates.typical_lag(weights) - trained.beta[-1])
            rates = rates.on(weights, trend)
        return seen.family.from_rate(rates.of("loo", trend, weights), self._outcomes.size)[rows]

    def marginal_effects(self, variable: str, *, average: bool = True) -> pd.Series | pd.DataFrame:
        """The effect of a variable on the expected count or probability, through every term that it enters.

        Returns the means with their standard errors. With ``average=False`` it returns a row for each
        place: the effect there of a unit change there (direct), everywhere else (indirect), or both.
        For a category it returns a row for each level: the mean effects of that level against the reference.

        Examples
        --------
        >>> import geospec as gs
        >>> fit = gs.sem("I(VALUE > 25) ~ log(ROOMS)", gs.datasets.boston(), family="binomial")
        >>> fit.marginal_effects("ROOMS", average=False).shape
        (506, 3)
        """
        if check_flag("average", average):
            return self._mean_effects(variable)
        own = self.sample.derivative(variable) @ self.beta[: self.sample.k]
        return self.sample.frame(self._responses.local(own, np.zeros(self.nobs)), list(EFFECTS))

    def tests(self) -> pd.DataFrame:
        """The Wald and likelihood-ratio tests of rho or lambda. Without them, the model keeps its e."""
        at = len(self.beta)
        name, variance = self._names[at], self._cov[at : at + 1, at : at + 1]
        return as_frame(
            {
                f"wald_{name}": wald(np.array([self._spatial]), variance, f"{name} = 0"),
                f"lr_{name}": likelihood_ratio(self.llf, self._estimate.null_llf, 1, f"{name} = 0"),
            }
        )

    def to_record(self) -> dict[str, object]:
        return super().to_record() | {"method": METHOD, "weights": self.sample.weights.description}

    def summary(self) -> Summary:
        """The estimates, how they were made, their impacts, the tests, and every warning."""
        outcomes, errors = self._outcomes, np.sqrt(self._estimate.cov.diagonal())
        facts = self.sample.facts() | outcomes.family.facts() | {"Weights": self.sample.weights.description}
        facts |= {
            "Method": METHOD,
            "Standard errors": self._covariance.description,
            **self._measures(),
            "BIC": self.bic,
        }
        if not outcomes.binary:
            facts["Latent variance"] = f"{self.sigma2:.4g}" + f" (se {errors[SIGMA2]:.2g})" * bool(
                errors[SIGMA2]
            )
        tables = {"": self._estimates()}
        if self.sample.k > self.sample.has_intercept:
            if title := RATIOS.get(self._link):
                if self._lag:
                    tables[f"{title}, in the same place"] = self.ratios(effect="direct")
                tables[title + ", with spillovers" * self._lag] = self.ratios()
            tables[f"Impacts on the {outcomes.mean_name}"] = self.impacts()
        index = "z = rho Wz + X beta + e" if self._lag else "z = X beta + u, where u = lambda Wu + e"
        notes = [f"The latent index is {index}. {outcomes.description}"]
        title = f"{self.model.title} ({self.name.upper()})"
        return summarize(title, facts, tables | {"Tests": self.tests()}, notes, self.warnings)

    @property
    def _outcomes(self) -> Observed:
        return self._estimate.observed

    @property
    def _spatial(self) -> float:
        return float(self._theta[len(self.beta)])

    @property
    def _regressors(self) -> np.ndarray:
        return self._design.X

    @property
    def _further(self) -> frozenset[str]:
        latent = ["rho" if self._lag else "lambda", *["latent variance"] * (not self._outcomes.binary)]
        return super()._further | set(latent)

    @cached_property
    def _rates(self) -> Rates:
        return Rates(self._outcomes, self._estimate.peak, self.sample.sites)

    @cached_property
    def _responses(self) -> Responses:
        return Responses(self._rates, self.sample.weights.sparse)

    @cached_property
    def _left_out(self) -> Normal:
        """An only island takes its intercept with it, and is given a typical lag."""
        peak, weights = self._estimate.peak, self.sample.weights
        F = peak.loadings(peak.problem.X)
        mean, variance = cavities(peak.posterior, F, np.zeros(F.shape[1]), self.sample.sites)
        if self._design.islands:
            lost = weights.islands & (np.isnan(mean) | one_sided(self._outcomes, weights.islands))
            index = self.sample.X[lost] @ self.beta[:-1] + self._rates.typical_lag(weights)
            mean[lost] = self._outcomes.centre(index, variance[lost])
        return mean, variance

    def _trend(self, X: np.ndarray, weights: Weights) -> np.ndarray:
        """Islands get a typical lag if the fitted map had none."""
        trend, own = self._design.on(X, weights) @ self.beta, self.sample.weights
        unmet = weights.island_intercept and weights.islands.any() and not own.islands.any()
        if unmet and LeastSquares(self.sample.X).spans(np.ones(self.nobs)):
            trend += weights.islands * self._rates.typical_lag(own)
        return trend

    def _slope(self, D: np.ndarray) -> np.ndarray:
        effect = self._responses.average(D @ self.beta[: self.sample.k], np.zeros(self.nobs))
        return self._with_errors(effect, effect.in_own @ D)

    def _change(self, states: States) -> np.ndarray:
        levels, in_beta = [], np.zeros((3, self.sample.k))
        for sign, moves in zip((-1, 1), states, strict=True):
            D = np.column_stack(list(moves.values()))
            levels.append(self._responses.after(D @ self.beta[list(moves)], np.zeros(self.nobs)))
            in_beta[:, list(moves)] += sign * levels[-1].in_own @ D
        return self._with_errors(levels[1].less(levels[0]), in_beta)

    def _with_errors(self, effect: Average, in_beta: np.ndarray) -> np.ndarray:
        """``in_beta`` are the derivatives through the move itself, beside those through the trend."""
        gradients = np.hstack([effect.in_trend @ self._design.X, effect.in_last])
        gradients[:, : self.sample.k] += in_beta
        return effect.with_errors(np.einsum("ei,ij,ej->e", gradients, self._estimate.cov, gradients))

    @property
    def _kept_parameters(self) -> int:
        return self._count - len(self.beta)

    @property
    def _spills_over(self) -> bool:
        return self._lag

    def _roles(self) -> dict[str, tuple[int, str]]:
        islands = dict.fromkeys(self._design.names[self.sample.k :], (1, ""))
        return super()._roles() | islands | ({} if self._lag else {"lambda": (3, "")})

    def _key_facts(self) -> dict[str, object]:
        return {"Rho": self.rho} if self._lag else {}
