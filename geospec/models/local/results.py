"""The result of every smoother, with its predictions and effects."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, cast

import numpy as np
import pandas as pd

from geospec.core.inference import critical_value
from geospec.core.options import KINDS, Kind
from geospec.core.result import Effect, level_table
from geospec.errors import GeospecError, check_choice, check_flag, check_level, counted, warn
from geospec.models.local import effects, prediction
from geospec.models.local.estimate import SingleWindow
from geospec.models.local.result_summary import SmoothSummary


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SmoothResult(SmoothSummary):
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
        The criteria at that window. ``cv`` is the mean squared leave-one-out error. Rows count by any
        case weights, scaled to a mean of 1.
    interpolation_error : float or None
        The root mean square gap from exact fitted values, if target points were used.
    """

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
            se = np.sqrt(self._estimates.fitted_variance) / self._layout.roots
            found = self.fittedvalues.to_frame().assign(se=se, extrapolated=False)
        else:
            found = prediction.predict(self._layout, self._estimator, new_data, errors=True)
        fitted, margin = found["fitted"].to_numpy(), t * found["se"].to_numpy()
        found = found.assign(lower=fitted - margin, upper=fitted + margin)
        return found[["fitted", "se", "lower", "upper", "extrapolated"]]

    def marginal_effects(self, variable: str, *, average: bool = True) -> pd.Series | pd.DataFrame:
        """The slope of y in a variable at the local coefficients. Smoothers have no indirect effect.

        For a category it returns a row for each level: the mean effect of that level against the reference.
        """
        if check_flag("average", average) and (levels := effects.level_moves(self._layout, variable)):
            return level_table(levels[0], (self._between(variable, *moves) for moves in levels[1]))
        return self._slope(variable, average)

    def _mean_effects(self, variables: Sequence[str]) -> dict[str, pd.Series]:
        if type(self._estimator) is not SingleWindow or not set(variables) <= set(self.sample.variables):
            return super()._mean_effects(variables)
        return effects.mean_slopes(self._layout, self._estimator, variables)

    def _slope(self, variable: str, average: bool) -> pd.Series | pd.DataFrame:
        return effects.marginal_effects(self._layout, self._estimator, variable, average)

    def _between(self, variable: str, before: np.ndarray, after: np.ndarray) -> pd.Series:
        fit = self._estimator
        return effects.mean_effect(fit, variable, effects.combined(fit, after - before), after - before)

    def predict_held_out(self, rows: np.ndarray) -> np.ndarray:
        rows = self._mask(rows)
        return self._held_out(rows)[0]

    def _held_out(self, rows: np.ndarray) -> tuple[np.ndarray, dict[str, object]]:
        return prediction.predict_block(self._layout, self._estimator, np.asarray(rows, dtype=bool))

    def coefficient_table(self, show: Literal["params"] | Effect = "params") -> pd.DataFrame:
        """The median and quartiles of each coefficient. The slopes are the direct and the total impacts."""
        table = super().coefficient_table()
        slopes = table.drop("Intercept", errors="ignore")
        return table if show == "params" else slopes.iloc[:0] if show == "indirect" else slopes
