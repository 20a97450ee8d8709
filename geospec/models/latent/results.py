"""The result of ``gs.sar`` and ``gs.sem`` for counts and successes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from geospec.core.design import Design
from geospec.core.inference import critical_value, pvalue
from geospec.core.result import EFFECTS, EFFECTS_WITH_ERRORS, KINDS, Kind, Result
from geospec.display.tables import Summary, summarize
from geospec.errors import GeospecError, check_choice, check_flag, check_level
from geospec.inputs.weights.matrix import Weights
from geospec.models.latent.cautions import one_sided
from geospec.models.latent.effects import Responses
from geospec.models.latent.estimate import Estimate, estimate
from geospec.models.latent.outcome import Observed
from geospec.models.latent.prediction import Normal, Rates
from geospec.numerics.latent.leave_out import cavities
from geospec.numerics.latent.likelihood import ALPHA, RHO, SIGMA2
from geospec.numerics.least_squares import LeastSquares
from geospec.numerics.statistic import as_frame, likelihood_ratio, wald

METHOD, ERRORS = "maximum likelihood by expectation propagation", "observed information"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LatentResult(Result):
    """A fit of counts or successes whose index is z = rho Wz + X beta + e, or X beta + u, u = lambda Wu + e.

    It has all that a :class:`Result` has. Predictions and effects are expected counts or probabilities.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
        ``Intercept``, the terms, and ``rho`` or ``lambda``. The coefficients are on the scale of the index.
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

    _estimate: Estimate
    _design: Design
    _lag: bool

    @property
    def params(self) -> pd.Series:
        return pd.Series([*self.beta, self._spatial], self._names, name="estimate")

    @property
    def bse(self) -> pd.Series:
        return pd.Series(np.sqrt(np.diag(self.cov_params())), self._names, name="se")

    @property
    def tvalues(self) -> pd.Series:
        return super().tvalues.rename("z")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided, from the normal distribution."""
        return pvalue(self.tvalues, None).rename("pvalue")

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
        return self._estimate.peak.alpha * (self._estimate.peak.at_bound[ALPHA] >= 0)

    @property
    def llf(self) -> float:
        return self._estimate.peak.value

    @property
    def aic(self) -> float:
        """-2 llf + 2 for each parameter, with the variances that are estimated."""
        return -2 * self.llf + 2 * self._count

    @property
    def bic(self) -> float:
        return float(-2 * self.llf + np.log(self.nobs) * self._count)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The 1 - alpha confidence intervals, in the columns 0 (lower) and 1 (upper)."""
        reach = critical_value(check_level("alpha", alpha), None) * self.bse
        return pd.DataFrame({0: self.params - reach, 1: self.params + reach})

    def cov_params(self) -> pd.DataFrame:
        """The covariance of ``params``, from the observed information."""
        cov = self._estimate.cov[:SIGMA2, :SIGMA2].copy()
        if self._estimate.held[RHO]:
            cov[-1] = cov[:, -1] = np.nan
        return pd.DataFrame(cov, self._names, self._names)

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
        name = check_choice("kind", new_data if isinstance(new_data, str) else kind, KINDS)
        sample, outcomes, left_out = self.sample, self._outcomes, self._left_out if name == "loo" else None
        if new_data is None or isinstance(new_data, str):
            rates = self._rates.of(name, self._design.X @ self.beta, sample.weights, left_out)
            return sample.series(outcomes.family.from_rate(rates, outcomes.size), name)
        if not isinstance(new_data, pd.DataFrame):
            raise GeospecError(f"new_data must be a DataFrame with the terms' columns, not {type(new_data)}.")
        scenario, grown = sample.scenario(new_data), self._rates
        if scenario.weights.n > sample.n:
            before = np.vstack([sample.X, scenario.X[sample.n :]])
            grown = grown.on(scenario.weights, self._trend(before, scenario.weights))
        rates = grown.of(name, self._trend(scenario.X, scenario.weights), scenario.weights, left_out)
        rates = np.where(scenario.rows >= 0, rates[scenario.rows], np.nan)
        return pd.Series(outcomes.for_new_rows(rates, sample, new_data), new_data.index, name=name)

    def predict_held_out(self, rows: np.ndarray) -> np.ndarray:
        """Fit again on the whole map with the outcomes of this mask unseen, and predict them."""
        seen, weights, X = self._outcomes.without(rows), self.sample.weights, self._design.X
        if one_sided(seen, seen.seen):
            raise GeospecError("The rows that are not held out have one class only, or only counts of zero.")
        trained = estimate(seen, X, weights.operator, "lag" if self._lag else "error", 1e-4)
        rates, trend = Rates(seen, trained.peak), X @ trained.beta
        if self._design.islands and one_sided(seen, weights.islands):
            trend += weights.islands * (rates.typical_lag(weights) - trained.beta[-1])
        return seen.family.from_rate(rates.of("loo", trend, weights), self._outcomes.size)[rows]

    def impacts(self) -> pd.DataFrame:
        """The mean effect of each column of X on the expected count or probability: own, others' and all.

        Examples
        --------
        >>> import geospec as gs
        >>> fit = gs.sar("I(VALUE > 25) ~ ROOMS", gs.datasets.boston(), family="binomial")
        >>> list(fit.impacts().columns)
        ['direct', 'indirect', 'total', 'direct_se', 'indirect_se', 'total_se']
        """
        first, k = int(self.sample.has_intercept), self.sample.k
        rows = [self._average(np.broadcast_to(unit, (self.nobs, k))) for unit in np.eye(k)[first:]]
        return pd.DataFrame(rows, list(self.sample.names[first:]), list(EFFECTS_WITH_ERRORS), dtype=float)

    def marginal_effects(self, variable: str, *, average: bool = True) -> pd.Series | pd.DataFrame:
        """The effect of a variable on the expected count or probability, through every term that it enters.

        Returns the means with their standard errors. With ``average=False`` it returns a row for each
        place: the effect there of a unit change there (direct), everywhere else (indirect), or both.

        Examples
        --------
        >>> import geospec as gs
        >>> fit = gs.sem("I(VALUE > 25) ~ log(ROOMS)", gs.datasets.boston(), family="binomial")
        >>> fit.marginal_effects("ROOMS", average=False).shape
        (506, 3)
        """
        D = self.sample.derivative(variable)
        if check_flag("average", average):
            return pd.Series(self._average(D), list(EFFECTS_WITH_ERRORS), name=variable)
        effects = self._responses.local(D @ self.beta[: self.sample.k], np.zeros(self.nobs))
        return self.sample.frame(effects, list(EFFECTS))

    def tests(self) -> pd.DataFrame:
        """The Wald and likelihood-ratio tests of rho or lambda. Without them, the model keeps its e."""
        name, variance = self._names[-1], self.cov_params().to_numpy()[-1:, -1:]
        return as_frame(
            {
                f"wald_{name}": wald(np.array([self._spatial]), variance, f"{name} = 0"),
                f"lr_{name}": likelihood_ratio(self.llf, self._estimate.null_llf, 1, f"{name} = 0"),
            }
        )

    def to_record(self) -> dict[str, object]:
        record = {name: getattr(self, name) for name in ("params", "bse", "pvalues", "llf", "aic", "bic")}
        record |= {"method": METHOD, "standard_errors": ERRORS, "weights": self.sample.weights.description}
        dispersion = {"alpha": self.alpha} if self._outcomes.dispersed else {}
        return super().to_record() | record | dispersion | {"impacts": self.impacts()}

    def summary(self) -> Summary:
        """The estimates, how they were made, their impacts, the tests, and every warning."""
        outcomes, errors = self._outcomes, np.sqrt(self._estimate.cov.diagonal())
        facts = self.sample.facts() | outcomes.family.facts() | {"Weights": self.sample.weights.description}
        facts |= {"Method": METHOD, "Standard errors": ERRORS, **self._measures(), "BIC": self.bic}
        for label, value, at in (("Latent variance", self.sigma2, SIGMA2), ("Dispersion", self.alpha, ALPHA)):
            if self._estimate.peak.problem.free[at]:
                facts[label] = f"{value:.4g}" + f" (se {errors[at]:.2g})" * bool(errors[at])
        interval = self.conf_int().set_axis(["2.5%", "97.5%"], axis=1)
        tables = {"": pd.concat([self.params, self.bse, self.tvalues, self.pvalues, interval], axis=1)}
        if self.sample.k > self.sample.has_intercept:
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
        peak = self._estimate.peak
        return peak.rho if peak.problem.free[RHO] else np.nan

    @property
    def _count(self) -> int:
        return len(self._names) + int(self._estimate.peak.problem.free[SIGMA2:].sum())

    @cached_property
    def _names(self) -> list[str]:
        added = [*self._design.names[self.sample.k :], "rho" if self._lag else "lambda"]
        return [f"`{name}`" if name in added else name for name in self.sample.names] + added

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

    def _average(self, D: np.ndarray) -> np.ndarray:
        """The mean effects and their errors, if the columns of X move by D."""
        k = self.sample.k
        effect = self._responses.average(D @ self.beta[:k], np.zeros(self.nobs))
        gradients = np.hstack([effect.in_trend @ self._design.X, effect.in_last])
        gradients[:, :k] += effect.in_own @ D
        return effect.with_errors(np.einsum("ei,ij,ej->e", gradients, self._estimate.cov, gradients))

    @property
    def _kept_parameters(self) -> int:
        return self._count - len(self.beta)

    @property
    def _spills_over(self) -> bool:
        return self._lag

    def _roles(self) -> dict[str, tuple[int, str]]:
        roles = super()._roles()
        roles |= {f"`{name}`": role for name, role in roles.items()}
        return (
            roles
            | dict.fromkeys(self._names[self.sample.k : -1], (1, ""))
            | {self._names[-1]: (3 - self._lag, "")}
        )

    def _key_facts(self) -> dict[str, object]:
        return {"Rho": self.rho} if self._lag else {}

    def _measures(self) -> dict[str, object]:
        return {"Log-likelihood": self.llf, "AIC": self.aic}
