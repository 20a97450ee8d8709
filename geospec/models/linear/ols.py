"""Ordinary least squares."""

from geospec.core.covariance import least_squares_covariance
from geospec.errors import warn
from geospec.models.linear.estimate import Equation, Estimate
from geospec.numerics.least_squares import gaussian_llf


def fit_ols(equation: Equation, cov: str | None = None, cluster: str | None = None) -> Estimate:
    sample, design = equation.sample, equation.design
    ols, y = design.least_squares(), design.weighted(sample.y)
    resid, warnings = ols.residuals(y), []
    if (rss := resid @ resid) <= 1e-24 * (y @ y):
        message = f"The terms fit {sample.y_name!r} exactly, so standard errors and tests mean nothing."
        warnings.append(warn(f"{message} Is it computed from them?"))
    return Estimate(
        **vars(equation),
        beta=ols.coefficients(design.prepared(sample.y)),
        method="ordinary least squares",
        sigma2=float(rss / ols.df_resid),
        llf=float(gaussian_llf(rss, ols.n)) + design.log_jacobian,
        covariance=least_squares_covariance(ols, resid, sample, cov, cluster),
        warnings=tuple(warnings),
    )
