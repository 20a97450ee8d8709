"""What the results of smoothers of counts, successes and quantiles share."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from geospec.core.discrete import Counts
from geospec.core.inference import critical_value
from geospec.core.options import Kind
from geospec.core.result import EFFECTS
from geospec.errors import GeospecError, check_level
from geospec.models.local import effects
from geospec.models.local.families import messages
from geospec.models.local.families.estimate import LossWindow
from geospec.models.local.families.objective import Objective
from geospec.models.local.results import SmoothResult
from geospec.numerics.statistic import Statistic, as_frame


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LossResult(SmoothResult):
    """What local likelihood and local quantile fits share. The smoother's own estimates are of the index."""

    _estimator: LossWindow
    _tests_constancy = False

    @property
    def _objective(self) -> Objective:
        return self._estimator.objective

    def _mean(self, index: np.ndarray, new_data: pd.DataFrame | None = None) -> np.ndarray:
        return self._objective.mean(index, self._size(new_data))

    def _size(self, new_data: pd.DataFrame | None) -> np.ndarray:
        """The exposure of the sample's rows or of new ones, where the prediction depends on it."""
        family = self._objective.family
        return family.size(self.sample, new_data) if isinstance(family, Counts) else np.ones(1)

    def _mean_loss(self, index: np.ndarray) -> float:
        return float(pd.Series(self._objective.loss(index.reshape(-1, 1))[:, 0]).mean())

    @property
    def _even_resid(self) -> np.ndarray:
        return self._estimator.standardized

    @property
    def fittedvalues(self) -> pd.Series:
        return self.sample.series(self._mean(self._estimator.index), "fitted")

    @property
    def _loo(self) -> np.ndarray:  # type: ignore[override]
        return self._mean(self._estimator.scan.left_out[:, 0])

    @property
    def cv(self) -> float:
        return self._mean_loss(self._estimator.scan.left_out)

    @cached_property
    def local_r2(self) -> pd.Series:
        """The share of the loss in each row's window that the fit removes, from that of one overall level."""
        baseline = self._estimator.task.global_scan(np.ones((self.nobs, 1))).fitted
        losses = self._objective.loss(np.c_[self._estimator.index, baseline])
        left, whole = self._estimator.smoother.averaging().fitted(losses).T
        return self.sample.series(1 - left / np.where(whole > 1e-12 * whole.max(), whole, np.nan), "local_r2")

    def critical_t(self, alpha: float = 0.05) -> pd.Series:
        """The t that keeps the chance of any false finding on one coefficient's map near ``alpha``.

        It is stricter than mgwr's: five tests for each effective estimate after the first, and degrees of
        freedom that allow for the noise in robust errors and in a quantile's.
        """
        fit, linear = self._estimator, self._estimator.problem.regression
        tests, rows = max(self.df1 / linear.k, 1), self.nobs * min(linear.k / max(self.df2, 1e-9), 1)
        df = min(max(self._objective.error_freedom(fit.index, linear.X, rows), 3), self.df_resid)
        value = critical_value(check_level("alpha", alpha) / (5 * tests - 4), df)
        return pd.Series(value, self._layout.names, name="critical_t")

    def significant(self, alpha: float = 0.05) -> pd.DataFrame:
        """Where each local coefficient differs from zero, corrected for multiple testing."""
        return super().significant(alpha) & ~self._estimator.failed[:, None]

    def variation_test(self, *, draws: int = 199, seed: int = 0) -> pd.DataFrame:
        """Not available: the bootstrap needs a least-squares fit with one coefficient held constant."""
        raise self._least_squares_only("variation_test")

    def f_test(self) -> Statistic:
        """Not available: it compares sums of squares."""
        raise self._least_squares_only("f_test")

    def _least_squares_only(self, name: str) -> GeospecError:
        return GeospecError(
            f"{name} serves only least-squares smoothers. To see whether varying coefficients help, "
            f"compare this fit's predictions with those of {self._objective.global_function} in gs.compare."
        )

    def tests(self) -> pd.DataFrame:
        return as_frame({})

    def predict(self, new_data: pd.DataFrame | Kind | None = None, *, kind: Kind = "reduced") -> pd.Series:
        """The fit, the fit with each place left out (``kind="loo"``), or predictions for ``new_data``.

        They are expected counts, exposure included, or probabilities, or quantiles.
        """
        found = super().predict(new_data, kind=kind)
        if new_data is None or isinstance(new_data, str):
            return found
        return pd.Series(self._mean(found.to_numpy(), new_data), found.index, name=found.name)

    def bands(self, new_data: pd.DataFrame | None = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """Pointwise confidence bands for the fit: ``fitted``, ``se``, ``lower``, ``upper``, ``extrapolated``.

        They are built for the index and carried through the link. They show variance, not bias.
        """
        found = super().bands(new_data, alpha=alpha)
        index = self._estimator.index if new_data is None else found["fitted"].to_numpy()
        margin = (found["upper"] - found["fitted"]).to_numpy()
        ends = {"fitted": index, "lower": index - margin, "upper": index + margin}
        slope = self._objective.slopes(index, self._size(new_data))[0]
        columns = {name: self._mean(values, new_data) for name, values in ends.items()}
        return found.assign(se=found["se"].to_numpy() * slope, **columns)

    def _slope(self, variable: str, average: bool) -> pd.Series | pd.DataFrame:
        fit, contrasts = self._estimator, effects.effect_contrasts(self._layout, variable)
        slope = effects.combined(fit, contrasts)
        first, second = self._objective.slopes(fit.index, self._objective.size)
        effect = first * slope
        if not average:
            return self.sample.frame(np.c_[effect, np.zeros(self.nobs), effect], list(EFFECTS))
        gradient = first[:, None] * contrasts + (second * slope)[:, None] * fit.fitter.rows
        return effects.mean_effect(fit, variable, effect, gradient)

    def _between(self, variable: str, before: np.ndarray, after: np.ndarray) -> pd.Series:
        fit, objective, effect, gradient = self._estimator, self._objective, np.zeros(self.nobs), 0 * after
        for sign, move in ((-1, before), (1, after)):
            index = fit.index + effects.combined(fit, move)
            effect += sign * objective.mean(index, objective.size)
            gradient += sign * objective.slopes(index, objective.size)[0][:, None] * (fit.fitter.rows + move)
        return effects.mean_effect(fit, variable, effect, gradient)

    def _held_out(self, rows: np.ndarray) -> tuple[np.ndarray, dict[str, object]]:
        index, chosen = super()._held_out(rows)
        return self._objective.mean(index, self._objective.size[np.asarray(rows, dtype=bool)]), chosen

    @property
    def _notes(self) -> list[str]:
        return [*super()._notes, *messages.notes(self._estimator)]

    def _fit_facts(self) -> dict[str, object]:
        family, fit = self.model.outcome, self._estimator
        curved = self._layout.domain.source == "design" and self._layout.degree > 0
        linear = fit.problem.regression
        straight = (
            fit.task.global_scan(np.c_[linear.X, linear.places.coordinates]) if curved else fit.task.constant
        )
        plain = self._mean_loss(straight.left_out)
        return {
            "Effective parameters": self.df1,
            family.explained_label: f"{family.explained(self.sample, self.fittedvalues.to_numpy()):.1%}",
            f"Leave-one-out {family.label}": f"{self.cv:,.5g} (the global fit's is {plain:,.5g})",
        }

    def plot_curve(self, *, ax: Any = None) -> Any:
        """Draw the criterion against the window, and mark the one chosen. Returns the Axes."""
        from geospec.models.local import plots

        title, loss = f"Window: {self._window_text}", self.model.outcome.label
        return plots.criterion_curve(self._layout, self.curve, self.window, title, ax, loss)
