"""The Cochrane-Orcutt and Durbin estimators of the error model (Florax and Folmer 1992, section 3)."""

import numpy as np

from geospec.core.covariance import is_robust
from geospec.core.sandwich import ErrorOptions, least_squares_covariance
from geospec.errors import GeospecError, keyword, listing, warn
from geospec.inputs.weights.matrix import Weights
from geospec.models.linear.estimate import Equation, LinearFit
from geospec.models.linear.likelihood import check_residual
from geospec.numerics.filtering import Filtering
from geospec.numerics.least_squares import DEPENDENT

MAX_ITERATIONS = 500
INCONSISTENT = (
    "Least squares estimates lambda inconsistently, usually too far from zero, so it has no standard error, "
    "and those of the coefficients take it as known. Use maximum likelihood or GMM for inference."
)


def fit_egls(equation: Equation, method: str, iterate: bool = False, cov: str | None = None) -> LinearFit:
    sample, error_weights, robust = equation.sample, equation.error_weights, is_robust(cov)
    design = equation.design
    y = design.weighted(sample.y)
    filtering = Filtering(
        design.least_squares(), [design.similar(weights.sparse) for weights in error_weights]
    )
    check_residual(sample, filtering.ols.residuals(y), design)
    if method == "durbin":
        lambdas, title = filtering.durbin(y), "Durbin"
    elif method == "constrained-durbin":
        lambdas, title = filtering.constrained_durbin(y), "constrained Durbin"
    else:
        lambdas, title = filtering.cochrane_orcutt(filtering.ols.residuals(y)), "one-step Cochrane-Orcutt"
    if not np.isfinite(lambdas).all():
        raise GeospecError(
            f"The {title} regression cannot identify lambda: there are too few rows or links for so many "
            f"terms and lags. Use fewer terms or orders, or {keyword('method', 'ml')}."
        ).coded("not-identified", parameter="lambda")
    warnings = []
    if iterate:
        lambdas, converged = _iterate(filtering, y, lambdas)
        title = "iterated Cochrane-Orcutt"
        if not converged:
            note = f"Cochrane-Orcutt did not converge in {MAX_ITERATIONS} iterations."
            warnings.append(warn(note, "not-converged"))
    if not _stationary(lambdas, error_weights):
        message = f"lambda = {listing(np.round(lambdas, 4).tolist())} lies outside its admissible range"
        message += f", so the fitted errors are not stationary. Use {keyword('method', 'ml')}."
        warnings.append(warn(message, "outside-range", parameter="lambda"))

    # Equations 11 and 12: least squares on the filtered variables.
    gls, filtered = filtering.filtered(lambdas), filtering.apply(lambdas, y)
    if (np.abs(gls.R.diagonal() / filtering.ols.R.diagonal()) < DEPENDENT).any():
        raise GeospecError(
            f"The {title} estimate of lambda is at the edge of its range, where the filter wipes out a "
            f"term, so the coefficients are not identified. Use {keyword('method', 'ml')}."
        ).coded("not-identified", parameter="lambda")
    resid = gls.residuals(filtered)
    covariance = least_squares_covariance(
        ErrorOptions("HC1" if robust else "classical"), sample, design, gls, resid
    )
    return LinearFit(
        **vars(equation),
        beta=gls.coefficients(filtered),
        lambdas=tuple(lambdas.tolist()),
        method=f"estimated generalized least squares ({title})",
        sigma2=float(resid @ resid / gls.df_resid),
        covariance=covariance.padded(len(lambdas)),
        notes=(INCONSISTENT,),
        warnings=tuple(warnings),
    )


def _iterate(filtering: Filtering, y: np.ndarray, lambdas: np.ndarray) -> tuple[np.ndarray, bool]:
    for _ in range(MAX_ITERATIONS):
        updated = filtering.cochrane_orcutt(filtering.disturbances(y, lambdas))
        if not np.isfinite(updated).all():
            break
        if np.abs(updated - lambdas).max() <= 1e-9 * np.abs(updated).max():
            return updated, True
        lambdas = updated
    return lambdas, False


def _stationary(lambdas: np.ndarray, error_weights: tuple[Weights, ...]) -> bool:
    """The conditions of equation 9, with each lambda measured against its own upper bound."""
    pairs = [(value, weights.operator) for value, weights in zip(lambdas, error_weights, strict=True)]
    if not all(operator.admits(value) for value, operator in pairs):
        return False
    return len(pairs) == 1 or sum(value * operator.radius for value, operator in pairs) < 1
