"""The result of every single-equation parametric model."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd

from geospec.core.covariance import Covariance
from geospec.core.description import Contents, Description
from geospec.core.design import Design
from geospec.core.likelihood import Nesting, WithLikelihood
from geospec.core.options import KINDS
from geospec.errors import GeospecError, as_given, call, joined
from geospec.models.linear.diagnostics import fit_tests
from geospec.models.linear.estimate import LinearFit
from geospec.models.linear.information import NO_ERRORS
from geospec.models.linear.instrument_tests import instrument_tests
from geospec.models.linear.nesting import obstacle
from geospec.models.linear.prediction import Estimator
from geospec.models.linear.predictor import LinearPredictor
from geospec.models.linear.regimes import chow_tests
from geospec.numerics.statistic import as_frame


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ParametricResult(WithLikelihood):
    """A fit of y = rho Wy + X beta + WX theta + u, u = lambda Wu + e, or of a part of that model.

    The names are those of statsmodels. It has all that a :class:`Result` has.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
        They run ``Intercept``, the terms, ``W_<term>``, ``rho`` and ``lambda``. On a map with islands,
        ``Intercept_islands`` before ``rho`` is what they add to the intercept. With ``regimes=`` each name
        comes once for each regime, as in ``x[SOUTH=1]``. Absorbed effects replace the intercept.
    beta : ndarray
        The coefficients of X and WX, and the islands' intercept.
    rho : float or None
    lambdas : tuple of float
        One for each order of contiguity in the errors.
    sigma2 : float
        The variance of e.
    llf, aic, bic : float
        NaN unless a likelihood was maximized.
    """

    _estimate: LinearFit

    @property
    def beta(self) -> np.ndarray:
        return self._estimate.beta

    @property
    def rho(self) -> float | None:
        return self._estimate.rho

    @property
    def lambdas(self) -> tuple[float, ...]:
        return self._estimate.lambdas

    @property
    def sigma2(self) -> float:
        return self._estimate.sigma2

    @property
    def llf(self) -> float:
        return self._estimate.llf

    def tests(self) -> pd.DataFrame:
        return fit_tests(self._estimate)

    def to_record(self) -> dict[str, object]:
        weights = self.sample.weights.description if self.model.needs().weights else None
        return super().to_record() | {"method": self._estimate.method, "weights": weights}

    @cached_property
    def predictor(self) -> LinearPredictor:
        return LinearPredictor.of(self._estimate, cast(Estimator, self.model))

    @property
    def description(self) -> Description:
        fit, base, notes = self._estimate, super().description, []
        if (given := fit.instruments) and given.endogenous:
            notes.append(f"{joined(given.endogenous)} instrumented by {joined(given.names)}.")
        return replace(
            base,
            kinds=tuple(kind for kind in KINDS if kind != "loo" or not fit.endogenous),
            kept_parameters=len(fit.spatial_weights),
            footnotes=[*notes, *base.footnotes],
        )

    def nesting(self) -> Nesting:
        if np.isfinite(self.llf):
            return super().nesting()
        remedy = f"Fit it with {call(self.name, method='ml')}."
        if self._estimate.endogenous:
            remedy = f"With {as_given('endog')}, use the Wald tests."
        message = f"The {self.name} fit by {self._estimate.method} has no likelihood. {remedy}"
        raise GeospecError(message, "no-likelihood", model=self.name)

    def _contents(self) -> Contents:
        fit, facts = self._estimate, dict[str, object]()
        if fit.spatial_weights or fit.design.lags:
            facts["Weights"] = self.sample.weights.description
        if fit.second:
            facts["Error weights"] = fit.error_weights[0].description
        facts |= self._design_facts()
        facts |= {"Method": fit.method, "Standard errors": fit.covariance.description, **fit.facts}
        if np.isfinite(self.llf):
            facts |= {"Log-likelihood": self.llf, "AIC": self.aic, "BIC": self.bic}
        facts["Error variance"] = self.sigma2
        if fit.spatial_weights:
            kinds = [kind for kind in self.description.kinds if kind != "trend"]
            facts |= {f"Pseudo-R² ({kind})": self.pseudo_r2(kind) for kind in kinds}
        else:
            facts["R²" if self.sample.has_intercept and not fit.endogenous else "Pseudo-R²"] = (
                self.pseudo_r2()
            )
        tables = {"": self._estimates()}
        if (fit.lag or fit.design.lags) and self.sample.k > self.sample.has_intercept:
            tables["Impacts"] = self.impacts()
        if fit.endogenous:
            tables["Tests of the instruments"] = as_frame(instrument_tests(fit))
        if chow := chow_tests(fit):
            tables["Do the regimes differ?"] = as_frame(chow)
        return Contents(facts, tables, fit.notes, warnings=(NO_ERRORS,) if np.isnan(fit.cov).all() else ())

    @property
    def _theta(self) -> np.ndarray:
        return self._estimate.theta

    @property
    def _design(self) -> Design:
        return self._estimate.design

    @property
    def _added(self) -> tuple[str, ...]:
        errors = tuple(f"lambda{'' if order == 1 else order}" for order in self._estimate.error_orders)
        return ("rho", *errors) if self._estimate.lag else errors

    @property
    def _cov(self) -> np.ndarray:
        return self._estimate.cov

    @property
    def _covariance(self) -> Covariance:
        return self._estimate.covariance

    def _obstacle(self, wide: "ParametricResult") -> str | None:
        return wide._why_not_containing(self)

    def _why_not_containing(self, narrow: "ParametricResult") -> str | None:
        return obstacle(narrow._estimate, self._estimate)
