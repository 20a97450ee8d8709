"""Clustered and HAC errors of a spatial fit, from the regression that it amounts to once it is filtered."""

from dataclasses import replace
from typing import Any, TypeVar

from geospec.core.covariance import Covariance
from geospec.core.sandwich import ErrorOptions, least_squares_covariance
from geospec.errors import GeospecError, as_given, call
from geospec.models.linear.estimate import LinearFit
from geospec.models.linear.first_stage import FirstStage
from geospec.numerics.absorb import regression_on

Fit = TypeVar("Fit", bound=LinearFit)
CORRELATED = ("cluster", "hac")
_ONLY_A_FILTER = (
    "These standard errors allow for correlation that lambda leaves. Lambda then takes up a part of that, "
    "and is only a filter that sharpens the other estimates, so it has no standard error."
)


def correlated_covariance(fit: LinearFit, errors: ErrorOptions) -> Covariance:
    """The coefficients are consistent at any lambda, so its error is no part of theirs (as in a GEE).

    Any lag of y must have been instrumented.
    """
    if fit.conditional:  # The conditional residuals are orthogonal to X itself.
        X, within = fit.design.X, fit.within
        X = X if within is None else X - within.F @ within.coefficients(fit.process.whiten(X))
        H = regression_on(X, None).Q
        ols = regression_on(H @ (H.T @ fit.process.whiten(X)), None)
        ols.absorbed = 0 if within is None else within.count
    elif fit.lag or fit.endogenous:
        stage = FirstStage(fit)
        H = regression_on(stage.H, fit.within).Q
        ols = regression_on(H @ (H.T @ fit.process.whiten(fit.design.unweighted(stage.Z))), fit.within)
    else:
        ols = fit.generalized_least_squares()
    found = least_squares_covariance(errors, fit.sample, fit.design, ols, fit.weighted_innovations)
    return found.padded(len(fit.lambdas))


def with_correlated_errors(fit: Fit, errors: ErrorOptions) -> Fit:
    notes = (*fit.notes, _ONLY_A_FILTER) if fit.lambdas else fit.notes
    return replace(fit, covariance=correlated_covariance(fit, errors), notes=notes)


def correlated_lag(model: Any) -> GeospecError:
    """The refusal of such errors for a likelihood with a lag of y."""
    option = "cov" if model.cluster is None else "cluster"
    return GeospecError(
        f"{as_given(option, getattr(model, option))} does not apply to {model.name} by maximum likelihood: "
        "correlation between neighbours' errors biases rho itself, which no standard error can mend. Use "
        f"{call(model.name, method='gmm')}, which is free of that."
    ).coded("option-not-applicable", option=option)
