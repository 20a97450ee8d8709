"""The result of a linear quantile regression, alone or with a spatial lag of y."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from geospec.core.case_weights import weighted_mean
from geospec.core.covariance import Covariance
from geospec.core.description import Contents, Description
from geospec.core.design import Design, match_term
from geospec.core.family import Quantile
from geospec.core.global_result import GlobalResult
from geospec.core.inference import critical_value
from geospec.core.predictor import EFFECTS, Effect
from geospec.errors import attributed, check_choice, check_level, listed, quietly, warn
from geospec.models.linear.regimes import regime_tests
from geospec.models.panel.effects import WithPanelEffects
from geospec.models.quantile.estimate import QuantileSolution
from geospec.models.quantile.prediction import QuantilePredictor
from geospec.numerics.autocorrelation import QuadraticRatio
from geospec.numerics.statistic import Statistic, as_frame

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
    _covariance: Covariance

    @property
    def quantile(self) -> float:
        return self._estimate.tau

    @property
    def rho(self) -> float | None:
        return self._estimate.rho

    @property
    def sigma2(self) -> float:
        return float(np.cov(self._estimate.fit.resid, ddof=0, aweights=self._design.case_weights))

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
                    warn(attributed(f"At quantile {level:g}", message))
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
        slopes = [name for name in known if name not in self._design.intercept_names(self.sample)] or known
        shown = (
            slopes
            if terms is None
            else [match_term("terms", t, known, known) for t in listed("terms", terms)]
        )
        mean = pd.Series(self._estimate.least_squares, self._names) if show == "params" else None
        label = "Coefficient" if show == "params" else f"{show.capitalize()} impact"
        return plot_across_quantiles(frame.loc[shown], mean, label, self.sample.y_name)

    def tests(self) -> pd.DataFrame:
        """Without a lag, Moran's test of whether neighbours lie on the same side of the quantile.

        With regimes, Chow's tests follow.
        """
        found, tests = self._estimate, {}
        if self.rho is None and self.sample.has_weights:
            tests["moran"] = QuadraticRatio.moran(self.sample.weights.sparse, found.regression).test(
                found.fit.scores
            )
        return as_frame(tests | self._chow_tests())

    def _chow_tests(self) -> dict[str, Statistic]:
        if self._design.regimes is None:
            return {}
        return regime_tests(self.sample, self._design, self._covariance, self._theta, self._cov)

    @cached_property
    def predictor(self) -> QuantilePredictor:
        found = self._estimate
        return QuantilePredictor(self.sample, found.design, found.beta, found.rho, found, self._covariance)

    @property
    def description(self) -> Description:
        base = replace(super().description, kept_parameters=len(self._added), charts=self._charts)
        if self._estimate.has_endogenous_term:
            return replace(base, kinds=tuple(kind for kind in base.kinds if kind != "loo"))
        return base

    def _contents(self) -> Contents:
        family, lagged, facts = Quantile(self.quantile), self.rho is not None, dict[str, object]()
        if lagged:
            facts |= {"Weights": self.sample.weights.description, "Method": "inverse quantile regression"}
        facts |= {
            **self._design_facts(),
            "Standard errors": self._covariance.description,
            **self._estimate.facts,
        }
        fitted = self.predictor.in_sample("structural")
        facts["Mean check loss"] = weighted_mean(family.loss(self.sample.y, fitted), self.row_shares)
        facts[family.explained_label] = self.pseudo_r2("structural")
        tables = {"": self._estimates()} | ({"Impacts": self.impacts()} if lagged else {})
        if chow := self._chow_tests():
            tables["Do the regimes differ?"] = as_frame(chow)
        return Contents(facts, tables, [IMPACTS_NOTE] if lagged else [], abbreviated=lagged)

    def _charts(self) -> dict[str, Any]:
        with quietly():
            last = [name for name in self._names if name not in self._design.intercept_names(self.sample)][
                -6:
            ]
            return {"Effects across quantiles": self.plot_quantiles(last or None)}

    @property
    def _theta(self) -> np.ndarray:
        return self._estimate.theta

    @property
    def _design(self) -> Design:
        return self._estimate.design

    @property
    def _added(self) -> tuple[str, ...]:
        return () if self.rho is None else ("rho",)

    @property
    def _cov(self) -> np.ndarray:
        return self.predictor.cov


class QuantilePanelResult(WithPanelEffects, QuantileResult):
    """The same with ``panel=``."""

    @property
    def _fixed_effects(self) -> list[np.ndarray]:
        return self._estimate.fixed_effects
