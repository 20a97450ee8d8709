"""The result of every smoother."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from geospec.core import effects
from geospec.core.case_weights import weighted_mean
from geospec.core.covariance import Covariance
from geospec.core.description import Contents, Description, Smoothing
from geospec.core.inference import critical_value, wald_table
from geospec.core.local_result import LocalResult
from geospec.core.predictor import EFFECTS
from geospec.errors import GeospecError, check_count, check_level, warn
from geospec.inputs.changes import Change, column_changes
from geospec.inputs.geometry.units import Kilometres, note_kilometres
from geospec.inputs.weights.matrix import WeightsLike
from geospec.models.local import inference, messages, prediction
from geospec.models.local.estimate import Estimates, SingleWindow
from geospec.models.local.multiscale import WindowPerTerm
from geospec.models.local.predictor import SmoothPredictor
from geospec.models.local.problem import Layout
from geospec.models.local.selection import criteria
from geospec.models.local.validity import Doubts
from geospec.models.local.windows import CRITERIA
from geospec.numerics.statistic import Statistic, as_frame


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SmoothResult(LocalResult):
    """A fitted local regression. It has all that a :class:`Result` has.

    Attributes
    ----------
    params, bse, tvalues : DataFrame
        Local coefficients, a row an observation. NaN where the window does not identify one.
        With clustered or HAC errors, only constant coefficients have a ``bse``.
    window
        The share, count or distance used. A multiscale fit has a Series, by coefficient.
    curve : DataFrame
        The criteria of each candidate window.
    df1, df2 : float
        The traces of L and L'L, where L maps y to the fitted values.
    gcv, cv, aicc : float
        The criteria at that window. ``cv`` is the mean squared leave-one-out error. Rows count by any
        case weights, scaled to a mean of 1.
    interpolation_error : float or None
        The root mean square gap from exact fitted values, if target points were used.
    """

    _layout: Layout
    _estimator: SingleWindow | WindowPerTerm
    _doubts: Doubts
    _tests_constancy = True
    _has_constants = False

    @cached_property
    def interpolation_error(self) -> float | None:
        return messages.interpolation_error(self._estimator)

    @property
    def _notes(self) -> list[str]:
        """How the window was decided, and what was approximated."""
        notes = list(messages.notes(self._layout, self._estimator, self.interpolation_error))
        return [*notes, messages.WITHHELD] if self._layout.correlation else notes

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
        errors = np.sqrt(self._estimates.variances) * self._scales
        if (correlated := self.predictor.correlated) is not None:
            errors[:] = np.r_[np.full(len(self._local_terms), np.nan), correlated.constant_errors]
        return self.sample.frame(errors, self._layout.names)

    @property
    def _test_df(self) -> float:
        correlation = self._layout.correlation
        return self.df_resid if correlation is None else min(correlation.df, self.df_resid)

    def _degrees_of(self, change: Change) -> float:
        return self._test_df

    def _as_covariance(self, matrix: np.ndarray) -> Covariance:
        return Covariance(matrix, "", df=self._test_df, clustered=self._layout.cov == "cluster")

    def _errors_text(self, robust: str) -> str:
        if self._layout.correlation is not None:
            return self._layout.correlation.description
        return robust if self._layout.robust else "classical"

    def _refuse_local(self, name: str) -> None:
        if (correlation := self._layout.correlation) is not None:
            raise GeospecError(
                f"{name} has no {correlation.label} form, because {messages.FEW_IN_A_WINDOW}. Test average "
                "effects with marginal_effects or wald_test."
            ).coded("no-local-errors")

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
        return self._estimates.sigma2 * (self.case_weights.unit if self.case_weights else 1)

    @property
    def gcv(self) -> float:
        return float(self._criteria[0])

    @property
    def aicc(self) -> float:
        return float(self._criteria[1])

    @property
    def _criteria(self) -> tuple[np.ndarray, np.ndarray]:
        return criteria(((self.resid * self._layout.roots) ** 2).sum(), self.df1, self._estimator.problem)

    @property
    def cv(self) -> float:
        return weighted_mean((self.sample.y - self.predictor.left_out) ** 2, self.row_shares)

    @property
    def window(self) -> float | pd.Series:
        if isinstance(self._estimator, WindowPerTerm):
            sizes = pd.Series(self._estimator.sizes, self._layout.names, name="window")
            return note_kilometres(sizes, sizes) if self._in_km else sizes
        return Kilometres(self.predictor.single.size) if self._in_km else self.predictor.single.size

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
            return frame(self.predictor.single.curve, self.window, self._layout.rule.criterion)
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
        self._refuse_local("bands")
        t = critical_value(check_level("alpha", alpha), self.df_resid)
        if new_data is None:
            se = np.sqrt(self._estimates.fitted_variance) / self._layout.roots
            found = self.fittedvalues.to_frame().assign(se=se, extrapolated=False)
        else:
            found = prediction.predict(self._layout, self._estimator, new_data, errors=True)
        fitted, margin = found["fitted"].to_numpy(), t * found["se"].to_numpy()
        found = found.assign(lower=fitted - margin, upper=fitted + margin)
        return found[["fitted", "se", "lower", "upper", "extrapolated"]]

    def critical_t(self, alpha: float = 0.05) -> pd.Series:
        """The t that keeps the chance of any false finding on one coefficient's map near ``alpha``.

        The level is divided by the effective number of estimates (da Silva and Fotheringham 2016).
        That rule is lenient, and robust errors rest on one window's rows, so theirs is stricter: three
        tests for each further estimate, and as many degrees of freedom as there are rows to an estimate.
        """
        self._refuse_local("critical_t")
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
        self._refuse_local("significant")
        self._repeat(self._doubts)
        return self.tvalues.abs() > self.critical_t(alpha)

    def f_test(self) -> Statistic:
        """The approximate F test against OLS.

        The classical test takes the window as given. With ``cov="robust"`` it is a wild bootstrap, which
        also allows for the search up to 3,000 rows, and tests the single window of a multiscale fit.
        """
        self._refuse_local("f_test")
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
        variables = problem.regression.places.coordinates[:, : None if slopes else 0] * problem.roots
        X = np.c_[problem.regression.X, problem.C, variables]
        return (
            inference.robust_f(self.predictor.single, X)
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
        self._refuse_local("variation_test")
        self._repeat(self._doubts._replace(unequal=False, misfit=""))
        names, rng = self._layout.regressor_names, np.random.default_rng(seed)
        rows = [inference.variation_test(self.predictor.single, j, draws, rng) for j in range(len(names))]
        return pd.DataFrame(rows, index=names, columns=["statistic", "pvalue"])

    def moran(self, w: WeightsLike = None, *, draws: int = 199, seed: int = 0) -> Statistic:
        """Test the residuals for spatial correlation. ``estimate`` is Moran's I, and ``statistic`` its z."""
        draws, seed = check_count("draws", draws, 19, 100_000), check_count("seed", seed, 0)
        weights = (self.sample if w is None else self.sample.with_weights(w)).weights
        rng = np.random.default_rng(seed)
        return inference.residual_moran(
            self._estimator, self._estimator.even_resid, weights.sparse, draws, rng
        )

    def tests(self) -> pd.DataFrame:
        return as_frame({} if self._layout.correlation else {"f_ols": self.f_test()})

    def to_record(self) -> dict[str, object]:
        names = ("window", "gcv", "cv", "aicc", "df1", "df2", "curve", "interpolation_error")
        record: dict[str, object] = {
            "window_unit": self._layout.rule.unit,
            "kernel": self._layout.kernel,
            "notes": self._notes,
        }
        record |= {"bandwidth_unit": self._layout.domain.unit} if record["window_unit"] == "bandwidth" else {}
        record["checks"] = self._doubts.checks
        record["cov"] = (
            self._layout.cov if self._layout.correlation else "robust" if self._layout.robust else "classical"
        )
        return super().to_record() | {name: getattr(self, name) for name in names} | record

    @cached_property
    def predictor(self) -> SmoothPredictor:
        return SmoothPredictor(self.sample, self._layout, self._estimator)

    @property
    def description(self) -> Description:
        return replace(
            super().description,
            kinds=("loo",),
            kept_parameters=1,
            impacts_by_variable=True,
            local_terms=self._local_terms,
            slopes_vary_over_map=self._layout.domain.source == "location" and bool(self._layout.varying),
            smoothing=Smoothing(
                len(self._layout.domain.names),
                np.nan if isinstance(self._estimator, WindowPerTerm) else float(self.window),
                self._spread,
                self._tests_constancy and self._layout.correlation is None,
                self._has_constants,
            ),
            key_facts={"Window": self._window_text},
            measures={"Effective parameters": self.df1},
            leading_maps=self._leading_maps,
            muted=self._muted,
            caution=self._caution,
            charts=self._charts,
        )

    def _prediction_name(self, kind: str) -> str:
        return kind if kind == "loo" else "fitted"

    def _coefficient_table(self) -> pd.DataFrame:
        local = self.params
        constant = local.min() == local.max()
        lower, upper = (local.quantile(share).mask(constant) for share in (0.25, 0.75))
        table = wald_table(local.median(), self.bse.median().where(constant), self._test_df)
        return table.assign(lower_quartile=lower, upper_quartile=upper)

    def _impact_table(self, effect: str) -> pd.DataFrame:
        """With quartiles, and with the rows that other models have for a logarithm or a category."""
        sample, predictor = self.sample, self.predictor
        sources, taken = sample.sources, {*sample.compound_variables}
        alone = [one for one in column_changes(sample) if not sources[one.columns[0]] & taken]
        alone = [one for one in alone if one.name not in sample.variables]
        changes = [one for one in (*predictor.impact_changes(), *alone) if predictor.has_effect(one)]
        table = effects.tested(effects.rows_of(predictor, changes, self._degrees_of), effect)
        local = pd.DataFrame(
            {one.name: predictor.local_effects(one)[:, EFFECTS.index(effect)] for one in changes}
        )
        local = local.loc[:, local.min() < local.max()]
        return table.assign(lower_quartile=local.quantile(0.25), upper_quartile=local.quantile(0.75))

    def _mean_combinations(self, R: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The means are over the rows whose windows identify all the coefficients in question."""
        used, local = R.any(axis=0), self.params.to_numpy()
        if not (known := np.isfinite(local[:, used]).all(axis=1)).any():
            return np.full(len(R), np.nan), np.full((len(R), len(R)), np.nan)
        contrasts = (self._scales * known[:, None] / known.sum())[:, None] * R
        return R[:, used] @ local[known][:, used].mean(axis=0), self.predictor.covariance(contrasts)

    def _contents(self) -> Contents:
        layout, void = self._layout, self._doubts.void
        rules = layout.term_rules if isinstance(self._estimator, WindowPerTerm) else [layout.rule]
        searches = sorted({CRITERIA[rule.criterion] for rule in rules if not rule.fixed})
        searches += [CRITERIA["block"]] * (self.predictor.single.overruled is not None)
        facts = {
            "Smoothed over": str(layout.domain),
            "Kernel": layout.kernel
            + (f", local polynomial of degree {layout.degree}" if layout.degree else ""),
            "Window": self._window_text + (f", chosen by {' and '.join(searches)}" if searches else ""),
            **self._fit_facts(),
        }
        key = (
            "'significant' is the share of rows that differ from zero at 5%, corrected for multiple testing."
        )
        return Contents(facts, self._tables(), ([] if void else [key]) + self._notes, abbreviated=False)

    def _fit_facts(self) -> dict[str, object]:
        layout, void = self._layout, self._doubts.void
        facts: dict[str, object] = {
            "Standard errors": self._errors_text("robust to unequal variances"),
            "Degrees of freedom": f"df1 {self.df1:,.2f}, df2 {self.df2:,.2f}",
            "Sigma²": self.sigma2,
            "GCV": self.gcv,
            "Leave-one-out MSE": self.cv,
            "AICc": self.aicc,
            "Pseudo-R²": self.pseudo_r2(),
        }
        if layout.correlation is not None:
            return facts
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
            self, self._layout, self.predictor.single, term, alpha, f"Window: {self._window_text}", ax
        )

    def _muted(self, column: str) -> np.ndarray | None:
        term = {f"{key}_{name}": name for key in "bt" for name in self._layout.names}.get(column)
        return None if term is None or self._doubts.void else ~self.significant()[term].to_numpy()

    def _caution(self, column: str) -> str | None:
        terms = {f"{key}_{name}": name for key in ("b", "se", "t") for name in self._layout.names}
        terms |= {f"effect of {name}": name for name in self.sample.variables}
        return messages.caption(self._doubts, terms[column]) if column in terms else None

    @property
    def _local_terms(self) -> list[str]:
        return self._layout.names[: self._estimator.problem.regression.k]

    def _leading_maps(self) -> dict[str, str]:
        return {term: f"b_{term}" for term in sorted(self._local_terms, key=lambda term: term == "Intercept")}

    def _charts(self) -> dict[str, Any]:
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
