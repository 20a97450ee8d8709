"""The result of every smoother."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, cast

import numpy as np
import pandas as pd

from geospec.core.inference import critical_value, pvalue
from geospec.core.local_result import LocalResult
from geospec.core.result import KINDS, Effect, Kind
from geospec.display.tables import Summary, summarize
from geospec.errors import GeospecError, check_choice, check_count, check_level, counted, warn
from geospec.inputs.geometry.units import Kilometres, note_kilometres
from geospec.inputs.weights.matrix import WeightsLike
from geospec.models.local import effects, inference, messages, prediction
from geospec.models.local.estimate import Estimates, SingleWindow
from geospec.models.local.multiscale import WindowPerTerm
from geospec.models.local.problem import Layout
from geospec.models.local.selection import criteria
from geospec.models.local.validity import Doubts
from geospec.models.local.windows import CRITERIA, Sizes
from geospec.numerics.local.sites import SATURATED
from geospec.numerics.statistic import Statistic, as_frame


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SmoothResult(LocalResult):
    """A fitted local regression. It has all that a :class:`Result` has.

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
    gcv, cv, aicc : float
        The criteria at that window. ``cv`` is the mean squared leave-one-out error.
    interpolation_error : float or None
        The root mean square gap from exact fitted values, if target points were used.
    """

    _layout: Layout
    _estimator: SingleWindow | WindowPerTerm
    _doubts: Doubts
    _kinds = ("loo",)
    _kept_parameters = 1
    _tests_constancy = True

    @cached_property
    def interpolation_error(self) -> float | None:
        return messages.interpolation_error(self._estimator)

    @property
    def _notes(self) -> list[str]:
        """How the window was decided, and what was approximated."""
        return list(messages.notes(self._layout, self._estimator, self.interpolation_error))

    @property
    def _estimates(self) -> Estimates:
        return self._estimator.estimates

    @cached_property
    def _scales(self) -> np.ndarray:
        problem = self._estimator.problem
        return np.c_[self._layout.scales(problem.regression.places.coordinates), np.ones_like(problem.C)]

    @property
    def params(self) -> pd.DataFrame:
        return self.sample.frame(self._estimates.coefficients * self._scales, self._layout.names)

    @property
    def bse(self) -> pd.DataFrame:
        return self.sample.frame(np.sqrt(self._estimates.variances) * self._scales, self._layout.names)

    @property
    def fittedvalues(self) -> pd.Series:
        return self.sample.series(self._estimates.fitted.copy(), "fitted")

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

    @cached_property
    def _loo(self) -> np.ndarray:
        y, leverage = self.sample.y, self._estimates.leverage
        saturated, problem = leverage > SATURATED, self._estimator.problem
        errors = (y - self._estimates.fitted) / np.where(saturated, 1, 1 - leverage)
        if len(sites := problem.regression.places.sites):
            shared = problem.regression.places.scatter(np.bincount(sites)[sites] > 1)
            errors[shared] = self._estimator.site_errors()[shared]
            saturated |= np.isnan(errors)
        if saturated.any():
            errors[saturated] = problem.global_loo((y - problem.C @ self._single.beta)[:, None])[saturated, 0]
        return y - errors

    @property
    def _left_out(self) -> np.ndarray:
        """``_loo`` keeps beta, as the criterion of the window does. This leaves it out, to first order."""
        if not self._layout.constant:
            return self._loo
        free = 1 - self._single.beta_leverage
        return self.sample.y - (self.sample.y - self._loo) / np.where(free > 1 - SATURATED, free, np.nan)

    @property
    def window(self) -> float | pd.Series:
        if isinstance(self._estimator, WindowPerTerm):
            sizes = pd.Series(self._estimator.sizes, self._layout.names, name="window")
            return note_kilometres(sizes, sizes) if self._in_km else sizes
        return Kilometres(self._single.size) if self._in_km else self._single.size

    @property
    def _in_km(self) -> bool:
        return self._layout.rule.unit == "bandwidth" and self._layout.domain.unit == "km"

    @property
    def _window_text(self) -> str:
        """The window in words."""
        if isinstance(self._estimator, WindowPerTerm):
            return "one for each coefficient"
        return self._layout.rule.describe(self.window, self.nobs, self._layout.domain)

    @property
    def _single(self) -> SingleWindow:
        estimator: Any = self._estimator
        return estimator.start if isinstance(estimator, WindowPerTerm) else estimator

    @property
    def curve(self) -> pd.DataFrame:
        curve = self._curve()
        return note_kilometres(curve, curve["window"]) if self._in_km else curve

    def _curve(self) -> pd.DataFrame:
        def frame(curve: Any, size: float, criterion: str) -> pd.DataFrame:
            if curve is not None:
                return curve.frame(criterion)
            row = {"window": size, "gcv": self.gcv, "cv": self.cv, "aicc": self.aicc, "df1": self.df1}
            return pd.DataFrame([{**row, "admissible": True, "rows": self.nobs}])

        if not isinstance(fit := self._estimator, WindowPerTerm):
            return frame(self._single.curve, self.window, self._layout.rule.criterion)
        terms = zip(self._layout.names, fit.curves, fit.sizes, fit.terms, strict=True)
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
        That rule is lenient, and robust errors rest on one window's rows, so theirs is stricter: three
        tests for each further estimate, and as many degrees of freedom as there are rows to an estimate.
        """
        alpha, tests = check_level("alpha", alpha), np.maximum(self._estimates.tests, 1)
        if self._layout.robust:
            df = np.minimum(self.nobs / tests, self.df_resid)
            values = [
                critical_value(alpha / (3 * count - 2), own) for count, own in zip(tests, df, strict=True)
            ]
            return pd.Series(values, self._layout.names, name="critical_t")
        return pd.Series(critical_value(alpha / tests, self.df_resid), self._layout.names, name="critical_t")

    def significant(self, alpha: float = 0.05) -> pd.DataFrame:
        """Where each local coefficient differs from zero, corrected for multiple testing."""
        self._repeat(self._doubts)
        return self.tvalues.abs() > self.critical_t(alpha)

    def f_test(self) -> Statistic:
        """The approximate F test against OLS.

        The classical test takes the window as given. With ``cov="robust"`` it is a wild bootstrap, which
        also allows for the search up to 3,000 rows, and tests the single window of a multiscale fit.
        """
        self._repeat(self._doubts)
        return self._f_test

    @staticmethod
    def _repeat(doubts: Doubts) -> None:
        for message in messages.void_tests(doubts):
            warn(message)

    @cached_property
    def _f_test(self) -> Statistic:
        problem = self._estimator.problem
        slopes = self._layout.domain.source == "design" and self._layout.degree > 0
        variables = problem.regression.places.coordinates[:, : None if slopes else 0]
        X = np.c_[problem.regression.X, problem.C, variables]
        return (
            inference.robust_f(self._single, X)
            if self._layout.robust
            else inference.f_against_ols(self._estimator, X)
        )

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
        self._repeat(self._doubts._replace(unequal=False))
        names, rng = self._layout.regressor_names, np.random.default_rng(seed)
        rows = [inference.variation_test(self._single, j, draws, rng) for j in range(len(names))]
        return pd.DataFrame(rows, index=names, columns=["statistic", "pvalue"])

    def moran(self, w: WeightsLike = None, *, draws: int = 199, seed: int = 0) -> Statistic:
        """Test the residuals for spatial correlation. ``estimate`` is Moran's I, and ``statistic`` its z."""
        draws, seed = check_count("draws", draws, 19, 100_000), check_count("seed", seed, 0)
        weights = (self.sample if w is None else self.sample.with_weights(w)).weights
        rng = np.random.default_rng(seed)
        return inference.residual_moran(self._estimator, self._even_resid, weights.sparse, draws, rng)

    @property
    def _even_resid(self) -> np.ndarray:
        """Residuals that have one variance if the model holds."""
        return self.sample.y - self._estimates.fitted

    def predict(self, new_data: pd.DataFrame | Kind | None = None, *, kind: Kind = "reduced") -> pd.Series:
        """The fit, the fit with each place left out (``kind="loo"``), or predictions for ``new_data``."""
        if isinstance(new_data, str):
            return self.predict(kind=cast(Kind, new_data))
        check_choice("kind", kind, KINDS)
        if new_data is None:
            return self.sample.series(self._left_out.copy(), "loo") if kind == "loo" else self.fittedvalues
        if kind == "loo":
            raise GeospecError("kind='loo' applies to the sample's own rows. Leave out new_data or kind.")
        found = prediction.predict(self._layout, self._estimator, new_data)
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
        t = critical_value(check_level("alpha", alpha), self.df_resid)
        if new_data is None:
            se = np.sqrt(self._estimates.fitted_variance)
            found = self.fittedvalues.to_frame().assign(se=se, extrapolated=False)
        else:
            found = prediction.predict(self._layout, self._estimator, new_data, errors=True)
        fitted, margin = found["fitted"].to_numpy(), t * found["se"].to_numpy()
        found = found.assign(lower=fitted - margin, upper=fitted + margin)
        return found[["fitted", "se", "lower", "upper", "extrapolated"]]

    def marginal_effects(self, variable: str, *, average: bool = True) -> pd.Series | pd.DataFrame:
        """The slope of y in a variable at the local coefficients. Smoothers have no indirect effect."""
        return effects.marginal_effects(self._layout, self._estimator, variable, average)

    def predict_held_out(self, rows: np.ndarray) -> np.ndarray:
        return self._held_out(rows)[0]

    def _held_out(self, rows: np.ndarray) -> tuple[np.ndarray, dict[str, object]]:
        return prediction.predict_block(self._layout, self._estimator, np.asarray(rows, dtype=bool))

    def coefficient_table(self, show: Literal["params"] | Effect = "params") -> pd.DataFrame:
        """The median and quartiles of each coefficient. The slopes are the direct and the total impacts."""
        table = super().coefficient_table()
        slopes = table.drop("Intercept", errors="ignore")
        return table if show == "params" else slopes.iloc[:0] if show == "indirect" else slopes

    def tests(self) -> pd.DataFrame:
        return as_frame({"f_ols": self.f_test()})

    def to_record(self) -> dict[str, object]:
        names = ("window", "gcv", "cv", "aicc", "df1", "df2", "curve", "interpolation_error")
        record: dict[str, object] = {
            "window_unit": self._layout.rule.unit,
            "kernel": self._layout.kernel,
            "notes": self._notes,
        }
        record |= {"bandwidth_unit": self._layout.domain.unit} if record["window_unit"] == "bandwidth" else {}
        record["checks"] = self._doubts._asdict()
        record["cov"] = "robust" if self._layout.robust else "classical"
        return super().to_record() | {name: getattr(self, name) for name in names} | record

    def summary(self) -> Summary:
        layout, void = self._layout, self._doubts.void
        rules = layout.term_rules if isinstance(self._estimator, WindowPerTerm) else [layout.rule]
        searches = sorted({CRITERIA[rule.criterion] for rule in rules if not rule.fixed})
        searches += [CRITERIA["block"]] * (self._single.overruled is not None)
        facts = {
            **self.sample.facts(),
            **self.model.outcome.facts(),
            "Smoothed over": str(layout.domain),
            "Kernel": layout.kernel
            + (f", local polynomial of degree {layout.degree}" if layout.degree else ""),
            "Window": self._window_text + (f", chosen by {' and '.join(searches)}" if searches else ""),
            **self._fit_facts(),
        }
        key = (
            "'significant' is the share of rows that differ from zero at 5%, corrected for multiple testing."
        )
        return summarize(
            self.model.title, facts, self._tables(), ([] if void else [key]) + self._notes, self.warnings
        )

    def _fit_facts(self) -> dict[str, object]:
        layout, void = self._layout, self._doubts.void
        facts: dict[str, object] = {
            "Standard errors": "robust to unequal variances" if layout.robust else "classical",
            "Degrees of freedom": f"df1 {self.df1:,.2f}, df2 {self.df2:,.2f}",
            "Sigma²": self.sigma2,
            "GCV": self.gcv,
            "Leave-one-out MSE": self.cv,
            "AICc": self.aicc,
            "Pseudo-R²": self.pseudo_r2(),
        }
        if void:
            facts["F against OLS"] = "not shown, because it does not hold here (see the warnings)"
        elif np.isfinite((test := self._f_test).statistic):
            degrees = f"{test.df:,.1f} and {test.df_resid:,.1f} df"
            p = "< 0.0001" if test.pvalue < 1e-4 else f"= {test.pvalue:.4f}"
            basis = "by a wild bootstrap" if layout.robust else "taking the window as given"
            facts["F against OLS"] = f"{test.statistic:.2f} on {degrees}, p {p} ({basis})"
        return facts

    def plot_curve(self, *, ax: Any = None) -> Any:
        """Draw the criteria against the window, and mark the one chosen. Returns the Axes."""
        from geospec.models.local import plots

        return plots.criterion_curve(
            self._layout, self.curve, self.window, f"Window: {self._window_text}", ax
        )

    def plot_fit(self, term: str | None = None, *, alpha: float = 0.05, ax: Any = None) -> Any:
        """For a smoother over one variable: the fit or a coefficient, with its band. Returns the Axes."""
        from geospec.models.local import plots

        return plots.one_variable(
            self, self._layout, self._single, term, alpha, f"Window: {self._window_text}", ax
        )

    def _muted(self, column: str) -> np.ndarray | None:
        return None if self._doubts.void else super()._muted(column)

    def _caution(self, column: str) -> str | None:
        terms = {f"{key}_{name}": name for key in ("b", "se", "t") for name in self._layout.names}
        terms |= {f"effect of {name}": name for name in self.sample.variables}
        return messages.caption(self._doubts, terms[column]) if column in terms else None

    @property
    def _local_terms(self) -> list[str]:
        return self._layout.names[: self._estimator.problem.regression.k]

    def _key_facts(self) -> dict[str, object]:
        return {"Window": self._window_text}

    def _measures(self) -> dict[str, object]:
        return {"Effective parameters": self.df1}

    def _figures(self) -> dict[str, Any]:
        given = "The window was given, so there is no curve to choose it from."
        return {"Choice of window": self.plot_curve() if self.curve["window"].nunique() > 1 else given}

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"Local coefficients": self._spread().drop(columns=["significant"] * self._doubts.void)}

    def _spread(self) -> pd.DataFrame:
        """The spread of each local coefficient over the rows."""
        local = self.params[self._local_terms]
        table = local.describe().T[["mean", "std", "min", "50%", "max"]].rename(columns={"50%": "median"})
        table["significant"] = np.nan if self._doubts.void else self.significant().mean()
        if local.isna().any(axis=None):
            table["not identified"] = local.isna().sum()
        if isinstance(self._estimator, WindowPerTerm):
            table.insert(0, self._layout.rule.unit, self.window)
            table.insert(1, "df1", self._estimates.tests)
        return table

    def _columns(self) -> pd.DataFrame:
        more = {local.name: local.to_numpy() for local in (self.local_r2, self.condition_numbers)}
        return super()._columns().assign(**more)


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
            {**columns, "pvalue": pvalue(t, self.df_resid)},
            index=self._layout.constant_names,
        )

    def beta_by_window(self, windows: Sizes | None = None) -> pd.DataFrame:
        """Beta and its standard errors at other windows, in the unit of ``window``: a row a window.

        Examples
        --------
        >>> import geospec as gs
        >>> fit = gs.semiparametric("log(VALUE) ~ ROOMS", gs.datasets.boston(), window=0.2)
        >>> fit.beta_by_window([0.1, 0.5]).columns.tolist()
        ['ROOMS', 'ROOMS_se', 'df1']
        """
        return effects.beta_by_window(self._layout, self._single, windows)

    def to_record(self) -> dict[str, object]:
        return super().to_record() | {"beta": self.beta}

    def _tables(self) -> dict[str, pd.DataFrame]:
        caption = f"Constant coefficients ({'robust' if self._layout.robust else 'classical'} tests)"
        return ({caption: self.beta} if self._layout.constant else {}) | super()._tables()
