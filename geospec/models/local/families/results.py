"""The result of a smoother of counts, successes or a quantile."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd

from geospec.core.discrete import Binomial, Counts
from geospec.core.result import EFFECTS, EFFECTS_WITH_ERRORS, Kind
from geospec.errors import GeospecError, counted, warn
from geospec.models.local import effects
from geospec.models.local.families import messages
from geospec.models.local.families.estimate import LossWindow
from geospec.models.local.families.objective import Deviance, Objective
from geospec.models.local.families.search import criteria
from geospec.models.local.results import SmoothResult
from geospec.numerics.statistic import Statistic, as_frame


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LossResult(SmoothResult):
    """What local likelihood and local quantile fits share. The smoother's own estimates are of the index."""

    _estimator: LossWindow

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

    def marginal_effects(self, variable: str, *, average: bool = True) -> pd.Series | pd.DataFrame:
        """The slope of the prediction in a variable. Smoothers have no indirect effect."""
        fit, contrasts = self._estimator, effects._contrasts(self._layout, variable)
        slope = np.where(contrasts != 0, contrasts * fit.estimates.coefficients, 0).sum(axis=1)
        first, second = self._objective.slopes(fit.index, self._objective.size)
        effect = first * slope
        if not average:
            return self.sample.frame(np.c_[effect, np.zeros(self.nobs), effect], list(EFFECTS))
        known, mean, se = np.isfinite(effect), np.nan, np.nan
        if not known.all():
            lost = counted(int((~known).sum()), "row")
            warn(f"The effect of {variable!r} is not identified at {lost}, which the average leaves out.")
        if known.any():
            gradient = first[:, None] * contrasts + (second * slope)[:, None] * fit.fitter.rows
            mean = effect[known].mean()
            se = np.sqrt(fit.contrast_variance(np.where(known[:, None], gradient, 0) / known.sum()))
        return pd.Series([mean, 0.0, mean, se, 0.0, se], list(EFFECTS_WITH_ERRORS), name=variable)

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


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LocalLikelihoodResult(LossResult):
    """A smoother of counts or successes. It is a :class:`SmoothResult` without the tests of least squares.

    Attributes
    ----------
    params, bse, tvalues : DataFrame
        Local coefficients on the scale of the link, a row an observation.
    fittedvalues : Series
        Expected counts, exposure included, or probabilities.
    deviance : float
    aicc : float
        The deviance plus 2 df1 + 2 df1 (df1 + 1) / (n - df1 - 1), as in GWR4 and mgwr.
    cv : float
        The mean deviance with each place left out.
    sigma2 : float
        Pearson's dispersion, which is near 1 if the family describes the variance.
    alpha : float
        The negative binomial's, which is one for the whole map. It is 0 in other families.
    separated : Series of bool
        The rows whose window has no maximum of its likelihood.
    """

    @property
    def _objective(self) -> Deviance:
        return cast(Deviance, self._estimator.objective)

    @property
    def deviance(self) -> float:
        return self.nobs * self._mean_loss(self._estimator.index)

    @property
    def gcv(self) -> float:
        return float(criteria(self.deviance, self.df1, self.nobs)[0])

    @property
    def aicc(self) -> float:
        return float(criteria(self.deviance, self.df1, self.nobs)[1])

    @property
    def alpha(self) -> float:
        return self._objective.alpha

    @property
    def separated(self) -> pd.Series:
        return self.sample.series(self._estimator.failed, "separated")

    def plot_fit(self, term: str | None = None, *, alpha: float = 0.05, ax: Any = None) -> Any:
        """For a smoother over one variable: the rate or a coefficient, with its band. Returns the Axes."""
        from geospec.models.local import plots

        objective, name = self._objective, self.sample.y_name
        family, per = objective.family, [f"per {column}" for column in objective.family.columns]
        label = f"Probability of {name}" if isinstance(family, Binomial) else " ".join([name, *per])
        scale = plots.Scale(label, objective.y / objective.size, family.inverse_link)
        title = f"Window: {self._window_text}"
        return plots.one_variable(self, self._layout, self._single, term, alpha, title, ax, scale)

    def to_record(self) -> dict[str, object]:
        separated = int(self._estimator.failed.sum())
        return super().to_record() | {"deviance": self.deviance, "alpha": self.alpha, "separated": separated}

    def _fit_facts(self) -> dict[str, object]:
        objective = self._objective
        facts: dict[str, object] = {"Standard errors": "robust" if self._layout.robust else "classical"}
        if objective.has_dispersion:
            facts["Alpha"] = f"{self.alpha:.4g} (the variance is mean + alpha · mean²)"
        if isinstance(objective.family, Counts) or objective.size.max() > 1:
            facts["Pearson dispersion"] = self.sigma2
        return facts | {"Deviance": self.deviance, "AICc": self.aicc} | super()._fit_facts()

    def _columns(self) -> pd.DataFrame:
        return super()._columns().assign(separated=self._estimator.failed.astype(float))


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

    def _fit_facts(self) -> dict[str, object]:
        return {"Standard errors": "sandwich, with each window's own densities"} | super()._fit_facts()
