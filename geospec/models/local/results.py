"""The result of every smoother."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from geospec.core.result import Result
from geospec.display.tables import Summary
from geospec.errors import GeospecError, check_choice, check_count, check_level, counted, warn
from geospec.inputs.sample import Sample
from geospec.models.local import effects, inference, prediction
from geospec.models.local.estimate import Estimates, Estimator, SingleWindow
from geospec.models.local.multiscale import Multiscale
from geospec.models.local.problem import SATURATED, Layout
from geospec.models.local.selection import criteria
from geospec.numerics.statistic import Statistic


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SmoothResult(Result):
    """A fitted smoother.

    Attributes
    ----------
    params, bse, tvalues : DataFrame
        Local coefficients, a row an observation. NaN where the window does not identify one.
    window
        The share, count or distance used. A multiscale fit has a Series, by coefficient.
    curve : DataFrame
        The criteria of each candidate window.
    df1, df2 : float
        The traces of L and L'L, where L maps y to the fitted values.
    notes : tuple of str
        How the window was decided, and what was approximated.
    interpolation_error : float or None
        The root mean square gap from exact fitted values, if target points were used.
    """

    notes: tuple[str, ...]
    interpolation_error: float | None
    _model: Layout
    _estimator: Estimator
    _options: Mapping[str, Any]

    @property
    def _estimates(self) -> Estimates:
        return self._estimator.estimates

    @cached_property
    def _scales(self) -> np.ndarray:
        problem = self._estimator.problem
        return np.c_[self._model.scales(problem.regression.places.coordinates), np.ones_like(problem.C)]

    @property
    def params(self) -> pd.DataFrame:
        return self.sample.frame(self._estimates.coefficients * self._scales, self._model.names)

    @property
    def bse(self) -> pd.DataFrame:
        return self.sample.frame(np.sqrt(self._estimates.variances) * self._scales, self._model.names)

    @property
    def tvalues(self) -> pd.DataFrame:
        with np.errstate(divide="ignore", invalid="ignore"):
            values = self._estimates.coefficients / np.sqrt(self._estimates.variances)
        return self.sample.frame(values, self._model.names)

    @property
    def fittedvalues(self) -> pd.Series:
        return self.sample.series(self._estimates.fitted.copy(), "fitted")

    @property
    def resid(self) -> pd.Series:
        return self.sample.series(self.sample.y - self._estimates.fitted, "residual")

    @property
    def df1(self) -> float:
        return self._estimates.df1

    @property
    def df2(self) -> float:
        return self._estimates.df2

    @property
    def df_resid(self) -> float:
        return self.nobs - 2 * self.df1 + self.df2

    @property
    def sigma2(self) -> float:
        return self._estimates.sigma2

    @property
    def gcv(self) -> float:
        return float(criteria((self.resid**2).sum(), self.df1, self.nobs)[0])

    @property
    def aicc(self) -> float:
        return float(criteria((self.resid**2).sum(), self.df1, self.nobs)[1])

    @property
    def cv(self) -> float:
        return float(pd.Series((self.sample.y - self._loo) ** 2).mean())

    @property
    def _loo(self) -> np.ndarray:
        y, leverage = self.sample.y, self._estimates.leverage
        saturated, problem = leverage > SATURATED, self._estimator.problem
        errors = (y - self._estimates.fitted) / np.where(saturated, 1, 1 - leverage)
        if saturated.any():
            errors[saturated] = problem.global_loo((y - problem.C @ self._single.beta)[:, None])[saturated, 0]
        return y - errors

    @property
    def window(self) -> Any:
        if isinstance(self._estimator, Multiscale):
            return pd.Series(self._estimator.sizes, self._model.names, name="window")
        return self._single.size

    @property
    def window_text(self) -> str:
        """The window in words."""
        if isinstance(self._estimator, Multiscale):
            return "one for each coefficient"
        return self._model.rule.describe(self.window, self.nobs, self._model.domain)

    @property
    def _single(self) -> SingleWindow:
        estimator: Any = self._estimator
        return estimator.start if isinstance(estimator, Multiscale) else estimator

    @property
    def curve(self) -> pd.DataFrame:
        def frame(curve: Any, size: float, criterion: str) -> pd.DataFrame:
            if curve is not None:
                return curve.frame(criterion)
            row = {"window": size, "gcv": self.gcv, "cv": self.cv, "aicc": self.aicc, "df1": self.df1}
            return pd.DataFrame([{**row, "admissible": True, "rows": self.nobs}])

        if not isinstance(fit := self._estimator, Multiscale):
            return frame(self._single.curve, self.window, self._model.rule.criterion)
        terms = zip(self._model.names, fit.curves, fit.sizes, fit.terms, strict=True)
        frames = [
            frame(curve, size, term.rule.criterion).assign(term=name) for name, curve, size, term in terms
        ]
        return pd.concat(frames, ignore_index=True)

    @cached_property
    def local_r2(self) -> pd.Series:
        """The share of the variance of y that the fit explains within each row's window."""
        return self.sample.series(inference.local_r2(self._estimator), "local_r2")

    @cached_property
    def condition_numbers(self) -> pd.Series:
        """Of each window's weighted regressors. Above about 30, coefficients are hard to tell apart."""
        return self.sample.series(self._estimator.smoother.condition_numbers(), "condition_number")

    def critical_t(self, alpha: float = 0.05) -> pd.Series:
        """The t that keeps the chance of any false finding on one coefficient's map near ``alpha``.

        The level is divided by the effective number of estimates (da Silva and Fotheringham 2016).
        """
        level = check_level("alpha", alpha) / np.maximum(self._estimates.tests, 1)
        return pd.Series(special.stdtrit(self.df_resid, 1 - level / 2), self._model.names, name="critical_t")

    def significant(self, alpha: float = 0.05) -> pd.DataFrame:
        """Where each local coefficient differs from zero, corrected for multiple testing."""
        return self.tvalues.abs() > self.critical_t(alpha)

    def f_test(self) -> Statistic:
        """The approximate F test against OLS. It takes the window as given."""
        problem = self._estimator.problem
        slopes = self._model.domain.source == "design" and self._model.degree > 0
        variables = problem.regression.places.coordinates[:, : None if slopes else 0]
        return inference.f_against_ols(self._estimator, np.c_[problem.regression.X, problem.C, variables])

    def variation_test(self, *, draws: int = 199, seed: int = 0) -> pd.DataFrame:
        """Test, for each local coefficient, that it is the same everywhere.

        A bootstrap that chooses the window again in each draw. For a multiscale fit, it tests the
        single-window model that the search started from.

        Examples
        --------
        >>> import geospec as gs
        >>> fit = gs.cpar("log(VALUE) ~ ROOMS", gs.datasets.boston())
        >>> fit.variation_test(draws=19).index.tolist()
        ['Intercept', 'ROOMS']
        """
        draws, seed = check_count("draws", draws, 19, 100_000), check_count("seed", seed, 0)
        names, rng = self._model.regressor_names, np.random.default_rng(seed)
        rows = [inference.variation_test(self._single, j, draws, rng) for j in range(len(names))]
        return pd.DataFrame(rows, index=names, columns=["statistic", "pvalue"])

    def moran(self, w: Any = None, *, draws: int = 199, seed: int = 0) -> Statistic:
        """Test the residuals for spatial correlation. ``estimate`` is Moran's I, and ``statistic`` its z."""
        draws, seed = check_count("draws", draws, 19, 100_000), check_count("seed", seed, 0)
        weights = (self.sample if w is None else self.sample.with_weights(w)).weights
        return inference.residual_moran(self._estimator, weights.sparse, draws, np.random.default_rng(seed))

    def predict(self, new_data: pd.DataFrame | str | None = None, *, kind: str = "reduced") -> pd.Series:
        """The fit, the fit with each row left out (``kind="loo"``), or predictions for ``new_data``."""
        if isinstance(new_data, str):
            return self.predict(kind=new_data)
        check_choice("kind", kind, ("reduced", "structural", "trend", "loo"))
        if new_data is None:
            return self.sample.series(self._loo, "loo") if kind == "loo" else self.fittedvalues
        if kind == "loo":
            raise GeospecError("kind='loo' applies to the sample's own rows. Leave out new_data or kind.")
        found = prediction.predict(self._model, self._estimator, new_data)
        if count := int(found["extrapolated"].sum()):
            warn(
                f"The prediction is an extrapolation for {counted(count, 'row')}. bands(new_data) flags them."
            )
        return found["fitted"]

    def bands(self, new_data: pd.DataFrame | None = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """Pointwise confidence bands for the fit: ``fitted``, ``se``, ``lower``, ``upper``, ``extrapolated``.

        They show the variance of the smoother, not its bias.

        Examples
        --------
        >>> import geospec as gs
        >>> import pandas as pd
        >>> fit = gs.lwr("log(VALUE) ~ ROOMS", gs.datasets.boston(), window=0.5)
        >>> fit.bands(pd.DataFrame({"ROOMS": [6, 12]}))["extrapolated"].tolist()
        [False, True]
        """
        t = special.stdtrit(self.df_resid, 1 - check_level("alpha", alpha) / 2)
        if new_data is None:
            se = np.sqrt(self._estimates.fitted_variance)
            found = self.fittedvalues.to_frame().assign(se=se, extrapolated=False)
        else:
            found = prediction.predict(self._model, self._estimator, new_data, errors=True)
        fitted, margin = found["fitted"].to_numpy(), t * found["se"].to_numpy()
        found = found.assign(lower=fitted - margin, upper=fitted + margin)
        return found[["fitted", "se", "lower", "upper", "extrapolated"]]

    def marginal_effects(self, variable: str, *, average: bool = True) -> Any:
        """The slope of y in a variable at the local coefficients. Smoothers have no indirect effect."""
        return effects.marginal_effects(self._model, self._estimator, variable, average)

    def summary(self) -> Summary:
        from geospec.models.local.summary import summarize_smoother

        return summarize_smoother(self)

    def plot_curve(self, *, ax: Any = None) -> Any:
        """Draw the criteria against the window, and mark the one chosen. Returns the Axes."""
        from geospec.models.local import plots

        return plots.criterion_curve(self, ax)

    def plot_fit(self, term: str | None = None, *, alpha: float = 0.05, ax: Any = None) -> Any:
        """For a smoother over one variable: the fit or a coefficient, with its band. Returns the Axes."""
        from geospec.models.local import plots

        return plots.one_variable(self, term, alpha, ax)

    def plot_coefficients(self, *, ax: Any = None, **style: Any) -> Any:
        """Map each local coefficient, pale where it is not significant. Returns the Figure."""
        local = self._model.names[: self._estimator.problem.regression.k]
        return self.plot([f"b_{name}" for name in local], ax=ax, **style)

    def _muted(self, column: str) -> np.ndarray | None:
        return ~self.significant()[column[2:]].to_numpy() if column[:2] in ("b_", "t_") else None

    def _coefficient_table(self) -> pd.DataFrame:
        from geospec.models.local.summary import coefficient_table

        return coefficient_table(self)

    def _columns(self) -> pd.DataFrame:
        y, fitted = self.sample.y, self._estimates.fitted
        columns = {"observed": y, "fitted": fitted, "residual": y - fitted, "loo": self._loo}
        for prefix, frame in (("b", self.params), ("se", self.bse), ("t", self.tvalues)):
            columns |= {f"{prefix}_{name}": frame[name].to_numpy() for name in frame}
        columns |= {local.name: local.to_numpy() for local in (self.local_r2, self.condition_numbers)}
        return pd.DataFrame(columns, index=self.sample.index)

    def _refit(self, sample: Sample) -> "SmoothResult":
        from geospec.models.local.api import fit

        return fit(self.name, sample, **self._options)

    def _predict_block(self, held_out: np.ndarray) -> np.ndarray:
        return prediction.predict_block(self._model, self._estimator, np.asarray(held_out, dtype=bool))


class SemiparametricResult(SmoothResult):
    """A smoother with some constant coefficients. In ``params`` and ``bse`` their columns are constant."""

    @property
    def beta(self) -> pd.DataFrame:
        """The constant coefficients, with classical and robust standard errors. Tests follow ``cov=``."""
        fit = self._single
        se, robust = (np.sqrt(np.diag(fit.beta_covariance(kind))) for kind in (False, True))
        t = fit.beta / (robust if fit.robust else se)
        columns = {"estimate": fit.beta, "se": se, "robust_se": robust, "t": t}
        return pd.DataFrame(
            {**columns, "pvalue": 2 * special.stdtr(self.df_resid, -np.abs(t))},
            index=self._model.constant_names,
        )

    def beta_by_window(self, windows: Any = None) -> pd.DataFrame:
        """Beta and its standard errors at other windows, in the unit of ``window``: a row a window.

        Examples
        --------
        >>> import geospec as gs
        >>> fit = gs.semiparametric("log(VALUE) ~ ROOMS", gs.datasets.boston(), window=0.2)
        >>> fit.beta_by_window([0.1, 0.5]).columns.tolist()
        ['ROOMS', 'ROOMS_se', 'df1']
        """
        return effects.beta_by_window(self._model, self._single, windows)
