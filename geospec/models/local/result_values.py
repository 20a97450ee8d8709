"""What a fitted smoother holds: its estimates, criteria and window."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from geospec.core.case_weights import weighted_mean
from geospec.core.local_result import LocalResult
from geospec.inputs.geometry.units import Kilometres, note_kilometres
from geospec.models.local import inference, messages
from geospec.models.local.estimate import Estimates, SingleWindow
from geospec.models.local.multiscale import WindowPerTerm
from geospec.models.local.panel import place_errors
from geospec.models.local.problem import Layout
from geospec.models.local.selection import criteria
from geospec.models.local.validity import Doubts
from geospec.numerics.local.sites import SATURATED


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SmoothValues(LocalResult):
    """The numbers of a :class:`SmoothResult`, on which its tests and its summary build."""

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
        return self.sample.series(self._estimates.fitted / self._layout.roots, "fitted")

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
        return self._estimates.sigma2 * (self._case_weights.unit if self._case_weights else 1)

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
        return weighted_mean((self.sample.y - self._loo) ** 2, self._row_shares)

    @cached_property
    def _loo(self) -> np.ndarray:
        y, leverage = self._estimator.y, self._estimates.leverage
        saturated, problem = leverage > SATURATED, self._estimator.problem
        errors = (y - self._estimates.fitted) / np.where(saturated, 1, 1 - leverage)
        if len(sites := problem.regression.places.sites):
            shared = problem.regression.places.scatter(np.bincount(sites)[sites] > 1)
            moving = self.sample.panel is not None and self._layout.domain.source != "location"
            errors[shared] = (place_errors(self._single) if moving else self._estimator.site_errors())[shared]
            saturated |= np.isnan(errors)
        if saturated.any():
            errors[saturated] = problem.global_loo((y - problem.C @ self._single.beta)[:, None])[saturated, 0]
        return self.sample.y - errors / self._layout.roots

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
