"""Ordinary and two-stage least squares."""

from dataclasses import replace

from geospec.core.sandwich import CLASSICAL, ErrorOptions, least_squares_covariance
from geospec.errors import warn
from geospec.models.linear.estimate import Equation, LinearFit
from geospec.models.linear.first_stage import FirstStage
from geospec.numerics.least_squares import gaussian_llf

TWO_STAGE = "two-stage least squares"


def fit_ols(equation: Equation, errors: ErrorOptions = CLASSICAL) -> LinearFit:
    sample, design = equation.sample, equation.design
    stage = FirstStage(equation) if equation.endogenous else None
    ols, y = stage.second_stage() if stage else design.least_squares(), design.weighted(sample.y)
    beta, warnings = ols.coefficients(design.prepared(sample.y)), []
    resid = design.prepared(sample.y) - stage.Z @ beta if stage else ols.residuals(y)
    if (rss := resid @ resid) <= 1e-24 * (y @ y):
        message = f"The terms fit {sample.y_name!r} exactly, so standard errors and tests mean nothing."
        warnings.append(warn(f"{message} Is it computed from them?", "exact-fit"))
    covariance = least_squares_covariance(errors, sample, design, ols, resid)
    found = LinearFit(
        **vars(equation),
        beta=beta,
        method=TWO_STAGE if stage else "ordinary least squares",
        sigma2=float(rss / ols.df_resid),
        covariance=covariance,
        warnings=tuple(warnings),
    )
    if stage is None:
        return replace(found, llf=float(gaussian_llf(rss, ols.n)) + design.log_jacobian)
    facts, weak = stage.report(covariance)
    return replace(found, facts=facts, warnings=found.warnings + weak)
