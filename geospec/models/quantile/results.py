"""The result of a linear quantile regression, alone or with a spatial lag of y."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from geospec.core.case_weights import CaseWeights, weighted_mean
from geospec.core.design import build_design, match_term
from geospec.core.family import Quantile
from geospec.core.global_result import GlobalResult
from geospec.core.inference import critical_value
from geospec.core.multipliers import Multipliers
from geospec.core.process import inside
from geospec.core.result import EFFECTS, EFFECTS_WITH_ERRORS, Effect, level_table
from geospec.display.tables import Summary, summarize
from geospec.errors import check_choice, check_flag, check_level, listed, quietly, warn
from geospec.models.quantile.estimate import QuantileSolution, estimate_with_lag
from geospec.models.quantile.prediction import LagPredictor, left_out_trend
from geospec.numerics.autocorrelation import QuadraticRatio
from geospec.numerics.least_squares import LeastSquares
from geospec.numerics.quantile import fit_quantile
from geospec.numerics.rank import dependent_columns
from geospec.numerics.statistic import as_frame

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DECILES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
Show = Literal["params"] | Effect
IMPACTS_NOTE = (
    "The impacts pass a change on through the map with this quantile's rho and slopes at every place."
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class QuantileResult(GlobalResult):
    """A fit of one quantile of y. It has all that a :class:`Result` has.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
        With a lag of y they end with ``rho``.
    quantile : float
    rho : float or None
    sigma2 : float
        The variance of the residuals, under any case weights.
    """

    _estimate: QuantileSolution

    @property
    def quantile(self) -> float:
        return self._estimate.tau

    @property
    def rho(self) -> float | None:
        return self._estimate.rho

    @property
    def sigma2(self) -> float:
        return float(np.cov(self._estimate.fit.resid, ddof=0, aweights=self._estimate.weights))

    def impacts(self) -> pd.DataFrame:
        """The mean effect of each column of X on the quantile in the same place, in others, and in all."""
        first, unit = int(self.sample.has_intercept), np.ones(self.nobs)
        rows = [self._multipliers.average({j: unit}, self._cov) for j in range(first, self.sample.k)]
        return pd.DataFrame(rows, list(self.sample.names[first:]), list(EFFECTS_WITH_ERRORS), dtype=float)

    def marginal_effects(self, variable: str, *, average: bool = True) -> pd.Series | pd.DataFrame:
        """The effect of a variable on the quantile, through every term that it enters.

        For a category it returns a row for each level: the mean effects of that level against the reference.
        """
        if check_flag("average", average) and (contrasts := self.sample.contrasts(variable)):
            return level_table(
                contrasts, (self._multipliers.average(one, self._cov) for one in contrasts.moves())
            )
        D = self.sample.derivative(variable)
        if not average:
            return self.sample.frame(self._multipliers.local(D), list(EFFECTS))
        moves = {column: move for column, move in enumerate(D.T) if move.any()}
        return pd.Series(
            self._multipliers.average(moves, self._cov), list(EFFECTS_WITH_ERRORS), name=variable
        )

    def across_quantiles(
        self, quantiles: Sequence[float] = DECILES, *, show: Show = "params", alpha: float = 0.05
    ) -> pd.DataFrame:
        """Fit again at each quantile: a row for each term and quantile, with its 1 - alpha interval.

        ``show`` is ``"params"``, or the ``"direct"``, ``"indirect"`` or ``"total"`` impact.
        """
        check_choice("show", show, ("params", *EFFECTS))
        levels = sorted({check_level("quantiles", level) for level in listed("quantiles", quantiles)})
        with quietly():
            fits = {level: self.model.with_options(quantile=level).fit(self.sample) for level in levels}
        for level, fit in fits.items():
            for message in fit._warnings:
                if message not in self._warnings:
                    warn(f"At quantile {level:g}: {message}")
        frame = pd.concat(
            {q: fit.coefficient_table(show) for q, fit in fits.items()}, names=["quantile", "term"]
        )
        critical = {q: critical_value(check_level("alpha", alpha), fit.df_resid) for q, fit in fits.items()}
        reach = frame["se"] * frame.index.get_level_values("quantile").map(critical)
        frame = frame.assign(lower=frame["estimate"] - reach, upper=frame["estimate"] + reach).swaplevel()
        return frame.loc[list(frame.index.unique("term"))]

    def plot_quantiles(
        self,
        terms: str | Sequence[str] | None = None,
        quantiles: Sequence[float] = DECILES,
        *,
        show: Show = "params",
    ) -> Any:
        """Draw each coefficient, or impact, across quantiles, with 95% intervals.

        A dashed line marks the coefficient for the mean, by least squares or its two-stage form.

        Examples
        --------
        >>> import geospec as gs
        >>> fit = gs.quantreg("log(VALUE) ~ ROOMS + NOX", gs.datasets.boston())
        >>> [ax.get_title() for ax in fit.plot_quantiles().axes]
        ['ROOMS', 'NOX']
        """
        from geospec.display.quantiles import plot_across_quantiles

        frame = self.across_quantiles(quantiles, show=show)
        known = list(frame.index.unique("term"))
        slopes = [name for name in known if not name.startswith("Intercept")] or known
        shown = (
            slopes
            if terms is None
            else [match_term("terms", t, known, known) for t in listed("terms", terms)]
        )
        mean = pd.Series(self._estimate.least_squares, self._names) if show == "params" else None
        label = "Coefficient" if show == "params" else f"{show.capitalize()} impact"
        return plot_across_quantiles(frame.loc[shown], mean, label, self.sample.y_name)

    def tests(self) -> pd.DataFrame:
        """Without a lag, Moran's test of whether neighbours lie on the same side of the quantile."""
        if self.rho is not None or not self.sample.has_weights:
            return super().tests()
        design = LeastSquares(self.sample.X * self._estimate.shares[:, None])
        ratio = QuadraticRatio.moran(self.sample.weights.sparse, design)
        return as_frame({"moran": ratio.test(self._estimate.fit.scores)})

    def predict_held_out(self, rows: np.ndarray) -> np.ndarray:
        """A category that occurs only in these rows counts as the reference."""
        rows = self._mask(rows)
        sample, training = self.sample, self.sample.take(~rows)
        kept = np.delete(np.arange(sample.k), dependent_columns(training.X))
        X = sample.X[:, kept]
        if self.rho is None:
            return (
                X[rows]
                @ fit_quantile(
                    X[~rows], training.y, self.quantile, self._estimate.weights_without(rows)
                ).params
            )
        with quietly():
            training = training.with_design(X[~rows], [sample.names[j] for j in kept])
            design = build_design(training, y_orders=(1,))
            found = estimate_with_lag(training, self.quantile, design, CaseWeights.of(self.model, training))
        predictor = LagPredictor(training, found, inside(found.rho or 0.0, sample.weights))
        trend = found.design.on(X, sample.weights) @ found.fit.params
        return predictor.given(sample.y, rows, trend, sample.weights)[rows]

    def summary(self) -> Summary:
        """The estimates, how they were made, their impacts if they spill over, and every warning."""
        family, lagged = Quantile(self.quantile), self.rho is not None
        facts = self._sample_facts() | family.facts()
        if lagged:
            facts |= {"Weights": self.sample.weights.description, "Method": "inverse quantile regression"}
        facts |= {"Standard errors": self._covariance.description, **self._estimate.facts}
        fitted = self._in_sample("structural")
        facts["Mean check loss"] = weighted_mean(family.loss(self.sample.y, fitted), self._row_shares)
        facts[family.explained_label] = self.pseudo_r2("structural")
        tables = {"": self._estimates()} | ({"Impacts": self.impacts()} if lagged else {})
        title = f"{self.model.title} ({self.name.upper()})" if lagged else self.model.title
        return summarize(title, facts, tables, (IMPACTS_NOTE,) * lagged, self.warnings)

    def _in_sample(self, kind: str) -> np.ndarray:
        found = self._estimate
        if kind == "loo":
            return self._left_out
        if self.rho is None or kind == "trend":
            return found.design.X @ found.fit.params
        if kind == "reduced":
            return self._predictor.reduced(self._predictor.trend, self.sample.weights)
        return self.sample.y - found.fit.resid

    def _for_new_data(self, new_data: pd.DataFrame, kind: str) -> np.ndarray:
        """Changed places keep their errors. New places take the lag of the observed y."""
        sample, design, beta = self.sample, self._estimate.design, self._estimate.fit.params
        if self.rho is None or (kind == "trend" and not design.islands):
            return sample.design_matrix(new_data) @ beta
        scenario = sample.scenario(new_data)
        weights, predictor = scenario.weights, self._predictor
        predictor = replace(predictor, rho=inside(self.rho, weights))
        values = trend = design.on(scenario.X, weights) @ beta
        if kind == "reduced":
            values = predictor.reduced(trend, weights)
        elif kind != "trend":
            before = design.on(np.vstack([sample.X, scenario.X[sample.n :]]), weights) @ beta
            new = np.arange(weights.n) >= sample.n
            values = predictor.given(np.resize(sample.y, weights.n), new, before, weights)
            values[~new] = self._left_out if kind == "loo" else values[~new]
            values += weights.operator.solve(predictor.rho, trend - before)
        return np.where(scenario.rows >= 0, values[scenario.rows], np.nan)

    @cached_property
    def _left_out(self) -> np.ndarray:
        trend = left_out_trend(self._estimate, self.sample.sites)
        return trend if self.rho is None else trend + self._predictor.left_out_lag()

    @cached_property
    def _predictor(self) -> LagPredictor:
        return LagPredictor(self.sample, self._estimate, self.rho or 0.0)

    @cached_property
    def _multipliers(self) -> Multipliers:
        return Multipliers(self.sample, (), self._estimate.fit.params, self.rho)

    @property
    def _kept_parameters(self) -> int:
        return int(self.rho is not None)

    @property
    def _spills_over(self) -> bool:
        return self.rho is not None

    def _total_effects(self, variable: str) -> np.ndarray:
        return self._multipliers.total(self.sample.derivative(variable))

    def _key_facts(self) -> dict[str, object]:
        return {} if self.rho is None else {"Rho": self.rho}

    def _figures(self) -> "dict[str, Figure | str]":  # type: ignore[override]
        with quietly():
            return {
                "Effects across quantiles": self.plot_quantiles(
                    self._names[self.sample.has_intercept :][-6:] or None
                )
            }
