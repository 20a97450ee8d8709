"""The result of every single-equation parametric model."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from geospec.core.design import Design, check_orders
from geospec.core.multipliers import Multipliers
from geospec.core.process import Process
from geospec.core.result import EFFECTS, EFFECTS_WITH_ERRORS, Result
from geospec.display.tables import Summary, summarize
from geospec.errors import GeospecError, check_choice, check_flag, check_level
from geospec.inputs.sample import Sample
from geospec.inputs.weights.matrix import Weights
from geospec.models.linear import prediction

TITLES = {
    "ols": "Linear regression",
    "slx": "Spatial lag of X model",
    "sar": "Spatial autoregressive model",
    "sem": "Spatial error model",
    "sdm": "Spatial Durbin model",
    "sdem": "Spatial Durbin error model",
    "sac": "Spatial autoregressive combined model",
    "car": "Conditional autoregressive model",
    "mcar": "Multivariate conditional autoregressive model",
}
NO_ERRORS = (
    "There are no standard errors: the likelihood is flat or not at a peak in its spatial parameters. "
    "Fit a model with fewer of them, or use other weights."
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ParametricResult(Result):
    """A fit of y = rho Wy + X beta + WX theta + u, u = lambda Wu + e, or of a part of that model.

    The names are those of statsmodels. ``params`` runs ``Intercept``, the terms, ``W_<term>``, ``rho``
    and ``lambda``. ``sigma2`` is the variance of e, and ``llf`` is NaN unless a likelihood was maximized.
    """

    design: Design
    beta: np.ndarray
    method: str
    sigma2: float
    covariance: np.ndarray | Callable[["ParametricResult"], np.ndarray]
    cov_type: str
    rho: float | None = None
    lambdas: tuple[float, ...] = ()
    error_weights: tuple[Weights, ...] = ()
    llf: float = np.nan
    df_resid: float | None = None
    notes: tuple[str, ...] = ()
    facts: Mapping[str, object] = field(default_factory=dict)
    options: Mapping[str, Any] = field(default_factory=dict)

    @property
    def params(self) -> pd.Series:
        return self._labelled(self._theta, "estimate")

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return self._labelled(np.sqrt(self._cov.diagonal()), "se")

    @property
    def tvalues(self) -> pd.Series:
        return (self.params / self.bse).rename("z" if self.df_resid is None else "t")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided, from Student's t for least squares and otherwise from the normal distribution."""
        below = -np.abs(self.tvalues.to_numpy())
        tail = special.ndtr(below) if self.df_resid is None else special.stdtr(self.df_resid, below)
        return self._labelled(2 * tail, "pvalue")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The 1 - alpha confidence intervals, in the columns 0 (lower) and 1 (upper)."""
        share = 1 - check_level("alpha", alpha) / 2
        width = special.ndtri(share) if self.df_resid is None else special.stdtrit(self.df_resid, share)
        return pd.DataFrame({0: self.params - width * self.bse, 1: self.params + width * self.bse})

    def cov_params(self) -> pd.DataFrame:
        return pd.DataFrame(self._cov.copy(), list(self._names), list(self._names))

    @property
    def aic(self) -> float:
        """-2 llf + 2 len(params). As in statsmodels, the variance is not counted."""
        return -2 * self.llf + 2 * len(self._theta)

    @property
    def bic(self) -> float:
        return float(-2 * self.llf + np.log(self.nobs) * len(self._theta))

    @property
    def resid(self) -> pd.Series:
        """The estimated e: y less the structural prediction."""
        return self.sample.series(self._innovations.copy(), "residual")

    @property
    def fittedvalues(self) -> pd.Series:
        """The structural prediction."""
        return self.predict(kind="structural").rename("fitted")

    def predict(self, new_data: pd.DataFrame | str | None = None, *, kind: str = "reduced") -> pd.Series:
        """Predict y for the sample, for a scenario, or at new places.

        Parameters
        ----------
        new_data : DataFrame, optional
            Rows at the sample's own places change X there, with spillovers. Other rows are joined to
            the map by the rule that made the weights. Rows that cannot be used get NaN.
        kind : {"reduced", "structural", "trend", "loo"}
            ``"trend"`` is X beta + WX theta, and ``"reduced"`` the mean of y given X alone.
            ``"structural"`` adds the neighbours' observed y and errors to the trend. ``"loo"`` is the
            mean of y given every other y, which is the best prediction for a gap or a new place.

        Examples
        --------
        >>> import geospec as gs
        >>> tracts = gs.datasets.boston()
        >>> fit = gs.sar("log(VALUE) ~ ROOMS", tracts)
        >>> gain = fit.predict(tracts.assign(ROOMS=tracts.ROOMS + 1)) - fit.predict()
        >>> bool(abs(gain.mean() - fit.impacts().total["ROOMS"]) < 1e-9)
        True
        """
        kind = check_choice("kind", new_data if isinstance(new_data, str) else kind, prediction.KINDS)
        if new_data is None or isinstance(new_data, str):
            return self.sample.series(prediction.in_sample(self, kind).copy(), kind)
        if not isinstance(new_data, pd.DataFrame):
            raise GeospecError(f"new_data must be a DataFrame with the terms' columns, not {type(new_data)}.")
        return pd.Series(prediction.for_new_data(self, new_data, kind), new_data.index, name=kind)

    def impacts(self) -> pd.DataFrame:
        """The mean effect of each column of X on y in the same place, in other places, and in all.

        Examples
        --------
        >>> import geospec as gs
        >>> list(gs.sdm("log(VALUE) ~ ROOMS + NOX", gs.datasets.boston()).impacts().columns)
        ['direct', 'indirect', 'total', 'direct_se', 'indirect_se', 'total_se']
        """
        first, unit = int(self.sample.has_intercept), np.ones(self.nobs)
        rows = [self._multipliers.average({column: unit}) for column in range(first, self.sample.k)]
        return pd.DataFrame(rows, list(self.sample.names[first:]), list(EFFECTS_WITH_ERRORS), dtype=float)

    def marginal_effects(self, variable: str, *, average: bool = True) -> pd.Series | pd.DataFrame:
        """The effect of a variable through every log, spline and interaction that it enters.

        Returns the means with their standard errors. With ``average=False`` it returns a row for each
        place: the effect on its y of a unit change there (direct), everywhere else (indirect), or both.

        Examples
        --------
        >>> import geospec as gs
        >>> fit = gs.sar("log(VALUE) ~ ROOMS * log(CRIME)", gs.datasets.boston())
        >>> fit.marginal_effects("ROOMS", average=False).shape
        (506, 3)
        """
        D = self.sample.derivative(variable)
        if check_flag("average", average):
            moves = {column: move for column, move in enumerate(D.T) if move.any()}
            return pd.Series(self._multipliers.average(moves), list(EFFECTS_WITH_ERRORS), name=variable)
        return self.sample.frame(self._multipliers.local(D), list(EFFECTS))

    def tests(self) -> pd.DataFrame:
        """The specification tests that apply to this fit, with columns statistic, df and pvalue."""
        from geospec.models.linear.diagnostics import fit_tests

        return fit_tests(self)

    def summary(self) -> Summary:
        """The estimates, how they were made, their impacts if they spill over, and every warning."""
        facts = {**self.sample.facts()}
        if self._spatial_weights or self.design.lags:
            facts["Weights"] = self.sample.weights.description
        if self.options.get("error_w") is not None:
            facts["Error weights"] = self.error_weights[0].description
        facts |= {"Method": self.method, "Standard errors": self.cov_type, **self.facts}
        if np.isfinite(self.llf):
            facts |= {"Log-likelihood": self.llf, "AIC": self.aic, "BIC": self.bic}
        facts["Error variance"] = self.sigma2
        if self._spatial_weights:
            facts |= {
                f"Pseudo-R² ({kind})": self.pseudo_r2(kind) for kind in ("reduced", "structural", "loo")
            }
        else:
            facts["R²" if self.sample.has_intercept else "Pseudo-R²"] = self.pseudo_r2()
        interval = self.conf_int().set_axis(["2.5%", "97.5%"], axis=1)
        pvalues = self.pvalues.map(lambda p: "<0.0001" if p < 1e-4 else "" if np.isnan(p) else f"{p:.4f}")
        tables = {"": pd.concat([self.params, self.bse, self.tvalues, pvalues, interval], axis=1)}
        if (self.rho is not None or self.design.lags) and self.sample.k > self.sample.has_intercept:
            tables["Impacts"] = self.impacts()
        warnings = self.warnings + (NO_ERRORS,) * bool(np.isnan(self._cov).all())
        return summarize(f"{TITLES[self.name]} ({self.name.upper()})", facts, tables, self.notes, warnings)

    def _columns(self) -> pd.DataFrame:
        columns = {"observed": self.sample.y, "fitted": self.sample.y - self._innovations}
        columns["residual"] = self._innovations
        columns |= {kind: prediction.in_sample(self, kind) for kind in prediction.KINDS}
        return self.sample.frame(np.column_stack(list(columns.values())), list(columns))

    def _refit(self, sample: Sample) -> "ParametricResult":
        from geospec.models.linear.models import fit

        options = dict(self.options)
        if options.get("error_w") is not None and np.array_equal(sample.rows, self.sample.rows):
            options["error_w"] = self.error_weights[0]
        return fit(self.name, sample, **options)

    def _predict_block(self, held_out: np.ndarray) -> np.ndarray:
        return prediction.for_block(self, held_out)

    def _labelled(self, values: np.ndarray, name: str) -> pd.Series:
        return pd.Series(values, list(self._names), name=name, copy=True)

    @cached_property
    def _names(self) -> tuple[str, ...]:
        errors = [f"lambda{'' if order == 1 else order}" for order in self._error_orders]
        spatial = ["rho"] * (self.rho is not None) + errors
        added = [*self.design.names[self.sample.k :], *spatial]
        # A term of the user's that is called "rho" or "W_x" gives way to the model's own parameter.
        terms = [f"`{name}`" if name in added else name for name in self.design.names[: self.sample.k]]
        return (*terms, *added)

    @property
    def _error_orders(self) -> tuple[int, ...]:
        given = self.options.get("order" if self.name == "sem" else "error_order", len(self.lambdas))
        return check_orders("order", given) if self.lambdas else ()

    @property
    def _spatial_weights(self) -> tuple[Weights, ...]:
        """The weights of rho and of each lambda."""
        return self.error_weights if self.rho is None else (self.sample.weights, *self.error_weights)

    @cached_property
    def _theta(self) -> np.ndarray:
        return np.concatenate([self.beta, [] if self.rho is None else [self.rho], self.lambdas])

    @cached_property
    def _cov(self) -> np.ndarray:
        return self.covariance(self) if callable(self.covariance) else self.covariance

    @cached_property
    def _process(self) -> Process:
        W = None if self.rho is None else self.sample.weights.sparse
        M = tuple(weights.sparse for weights in self.error_weights)
        return Process(self.nobs, W, self.rho or 0.0, M, self.lambdas, conditional=self.name == "car")

    @cached_property
    def _multipliers(self) -> Multipliers:
        return Multipliers(self)

    @cached_property
    def _trend(self) -> np.ndarray:
        return self.design.X @ self.beta

    @cached_property
    def _reduced(self) -> np.ndarray:
        return self._trend if self.rho is None else self.sample.weights.operator.solve(self.rho, self._trend)

    @cached_property
    def _disturbances(self) -> np.ndarray:
        return self._process.disturbances(self.sample.y, self._trend)

    @cached_property
    def _innovations(self) -> np.ndarray:
        return self._process.filter_errors(self._disturbances)
