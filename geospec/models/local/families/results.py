"""What the results of smoothers of counts, successes and quantiles share."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from geospec.core.inference import critical_value
from geospec.errors import GeospecError, call, check_level
from geospec.models.local.families import messages
from geospec.models.local.families.estimate import LossWindow
from geospec.models.local.families.objective import Objective
from geospec.models.local.families.predictor import LossPredictor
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

    @cached_property
    def predictor(self) -> LossPredictor:
        return LossPredictor(self.sample, self._layout, self._estimator)

    def _mean_loss(self, index: np.ndarray) -> float:
        return float(pd.Series(self._objective.loss(index.reshape(-1, 1))[:, 0]).mean())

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
        self._refuse_local("critical_t")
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
            f"{name} serves only least-squares smoothers. To see whether varying coefficients help, compare "
            f"this fit's predictions with those of {call(self._objective.global_function)} in "
            f"{call('compare')}."
        ).coded("least-squares-only")

    def tests(self) -> pd.DataFrame:
        return as_frame({})

    def bands(self, new_data: pd.DataFrame | None = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """Pointwise confidence bands for the fit: ``fitted``, ``se``, ``lower``, ``upper``, ``extrapolated``.

        They are built for the index and carried through the link. They show variance, not bias.
        """
        found = super().bands(new_data, alpha=alpha)
        index = self._estimator.index if new_data is None else found["fitted"].to_numpy()
        margin = (found["upper"] - found["fitted"]).to_numpy()
        ends = {"fitted": index, "lower": index - margin, "upper": index + margin}
        size = self.predictor.size(new_data)
        slope = self._objective.slopes(index, size)[0]
        columns = {name: self._objective.mean(values, size) for name, values in ends.items()}
        return found.assign(se=found["se"].to_numpy() * slope, **columns)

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
