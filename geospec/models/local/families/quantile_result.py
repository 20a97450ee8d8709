"""The result of a smoother of a quantile."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd

from geospec.core.inference import critical_value
from geospec.errors import GeospecError, attributed, check_choice, check_level, listed, quietly, warn
from geospec.models.local.families.results import LossResult
from geospec.models.quantile.results import DECILES


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LocalQuantileResult(LossResult):
    """A smoother of a quantile. It is a :class:`SmoothResult` without the tests of least squares.

    Attributes
    ----------
    cv : float
        The mean check loss with each place left out.
    gcv, aicc : float
        NaN, since a quantile has no likelihood.
    sigma2 : float
        The variance of the residuals.
    """

    @property
    def sigma2(self) -> float:
        return float(self.resid.var())

    @property
    def gcv(self) -> float:
        return np.nan

    @property
    def aicc(self) -> float:
        return np.nan

    def across_quantiles(self, quantiles: Sequence[float] = DECILES, *, alpha: float = 0.05) -> pd.DataFrame:
        """Fit again at each quantile, with a new search if there was one, and give each variable's effect.

        Parameters
        ----------
        quantiles : list of float, default the deciles
        alpha : float, default 0.05
            One less the level of the intervals.

        Returns
        -------
        DataFrame
            By variable and quantile: the average effect as ``estimate``, with ``se``, ``lower`` and
            ``upper``; the ``lower_quartile`` and ``upper_quartile`` of the local effects; and ``window``.

        Examples
        --------
        >>> import geospec as gs
        >>> fit = gs.cpar("log(VALUE) ~ ROOMS", gs.datasets.boston(), 0.3, quantile=0.5)
        >>> fit.across_quantiles([0.25, 0.75]).index.tolist()
        [('ROOMS', 0.25), ('ROOMS', 0.75)]
        """
        levels = sorted({check_level("quantiles", level) for level in listed("quantiles", quantiles)})
        z, rows = critical_value(check_level("alpha", alpha), self._test_df), {}
        if not (variables := self.sample.variables):
            text = "The formula has no numeric variable, so there is no effect to follow. Add one."
            raise GeospecError(text, "no-effect")
        raised: dict[str, list[float]] = {}
        for level in levels:
            with quietly():
                fit = cast(LossResult, self.model.with_options(quantile=level).fit(self.sample))
            for message in fit._warnings:
                raised.setdefault(message, []).append(level)
            for name in variables:
                mean, se = fit.marginal_effects(name)[["total", "total_se"]]
                quartiles = fit.marginal_effects(name, average=False)["total"].quantile([0.25, 0.75])
                rows[name, level] = [mean, se, mean - z * se, mean + z * se, *quartiles, fit.window]
        for message, where in raised.items():
            if message not in self._warnings:
                warn(attributed(f"At quantile {', '.join(f'{level:g}' for level in where)}", message))
        index = pd.MultiIndex.from_product([variables, levels], names=["term", "quantile"])
        columns = ["estimate", "se", "lower", "upper", "lower_quartile", "upper_quartile", "window"]
        return pd.DataFrame([rows[key] for key in index], index, columns)

    def plot_quantiles(
        self, terms: str | Sequence[str] | None = None, quantiles: Sequence[float] = DECILES
    ) -> Any:
        """Draw each variable's average effect and quartiles across quantiles. Returns the Figure."""
        from geospec.display.quantiles import plot_across_quantiles

        known = list(self.sample.variables)
        shown = (
            known
            if terms is None
            else [check_choice("terms", term, known) for term in listed("terms", terms)]
        )
        frame = self.across_quantiles(quantiles).loc[shown]
        return plot_across_quantiles(frame, None, "Average effect", self.sample.y_name)

    def _fit_facts(self) -> dict[str, object]:
        return {
            "Standard errors": self._errors_text("sandwich, with each window's own densities")
        } | super()._fit_facts()
