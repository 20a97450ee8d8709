"""Generalized moments: spatial two-stage least squares, the error estimator, and the two combined.

With equal variances these are the estimators of Kelejian and Prucha (1998, 1999). With unequal variances
they are those of Kelejian and Prucha (2010) and of Arraiz, Drukker, Kelejian and Prucha (2010).
"""

from dataclasses import dataclass, field, replace

import numpy as np

from geospec.core.clusters import informative_rows
from geospec.core.covariance import Covariance
from geospec.core.design import Design
from geospec.core.sandwich import ErrorOptions
from geospec.errors import GeospecError, keyword, warn
from geospec.inputs.weights.matrix import Weights
from geospec.models.linear.correlated import CORRELATED, with_correlated_errors
from geospec.models.linear.estimate import Equation, LinearFit
from geospec.models.linear.first_stage import FirstStage
from geospec.numerics.absorb import Within, regression_on
from geospec.numerics.moments import ErrorMoments, TwoStage
from geospec.numerics.sandwich import uncorrelated

GMM_COV = ("classical", "robust", "cluster", "hac")
EDGE = 0.999


@dataclass(frozen=True)
class _Estimates:
    coefficients: np.ndarray
    covariance: np.ndarray
    innovations: np.ndarray
    lambdas: tuple[float, ...] = ()
    warnings: list[str] = field(default_factory=list)


def fit_gmm(equation: Equation, errors: ErrorOptions) -> LinearFit:
    sample, design, lag = equation.sample, equation.design, equation.lag
    error_weights, robust = equation.error_weights, errors.cov != "classical"
    if len(error_weights) > 1:
        raise GeospecError(
            f"{keyword('method', 'gmm')} takes one order of contiguity for the errors. Use "
            f"{keyword('method', 'ml')}."
        ).coded("option-not-applicable", option="order")
    stage = FirstStage(equation) if lag or equation.endogenous else None
    y, (Z, H) = design.prepared(sample.y), (stage.Z, stage.H) if stage else (design.prepared(design.X), None)
    if error_weights:
        found = _with_error(y, Z, H, design, error_weights[0], robust)
    else:
        found = _lag_only(y, Z, H, robust)
    left, rows = sample.n - design.count + len(design.names), np.count_nonzero(informative_rows(design))
    spent, kind = (rows / left, "heteroskedasticity-robust") if robust else (sample.n / left, "classical")
    warnings = []
    rho = float(found.coefficients[-1]) if lag else None
    if rho is not None and not sample.weights.operator.admits(rho):
        remedy = (
            "Check the instruments."
            if equation.endogenous
            else f"Use {keyword('method', 'ml')}, which keeps rho in range."
        )
        note = (
            f"{_outside('rho', rho, sample.weights)}. Impacts and reduced-form predictions "
            f"then mean nothing. {remedy}"
        )
        warnings.append(warn(note, "outside-range", parameter="rho"))
    methods = [f"{'spatial ' * lag}two-stage least squares"] * bool(stage)
    methods += ["Kelejian-Prucha moments"] * bool(error_weights)
    fit = LinearFit(
        **vars(equation),
        beta=found.coefficients[: len(design.names)],
        rho=rho,
        lambdas=found.lambdas,
        method=f"GMM ({' with '.join(methods)})",
        sigma2=float(np.sum(found.innovations**2) / left),
        covariance=Covariance(spent * found.covariance, kind, robust),
    )
    if errors.cov in CORRELATED:
        fit = with_correlated_errors(fit, errors)
    facts, weak = stage.report(fit.covariance) if stage else ({}, ())
    return replace(fit, facts=facts, warnings=(*weak, *warnings, *found.warnings))


def _lag_only(y: np.ndarray, Z: np.ndarray, H: np.ndarray | None, robust: bool) -> _Estimates:
    fit = TwoStage(y, Z, H)
    e = y - Z @ fit.coefficients
    scores = fit.influence * (e[:, None] if robust else np.sqrt(np.mean(e**2)))
    return _Estimates(fit.coefficients, uncorrelated(scores), e)


def _with_error(
    y: np.ndarray, Z: np.ndarray, H: np.ndarray | None, design: Design, weights: Weights, robust: bool
) -> _Estimates:
    M, operator = design.similar(weights.sparse), weights.operator
    moments, My, MZ = ErrorMoments(M, robust), M @ y, M @ Z

    def estimate(u: np.ndarray, weight: np.ndarray) -> tuple[float, float]:
        """lambda within its range, and where the moments put it."""
        free = moments.estimate(u, weight, operator.admits)
        return (free if operator.admits(free) else EDGE * operator.bounds[int(free > 0)]), free

    def regression(lam: float) -> tuple[TwoStage, np.ndarray]:
        """That of the filtered equation, and its residuals before the filter."""
        if design.within is None:
            found = TwoStage(y - lam * My, Z - lam * MZ, H)
            return found, y - Z @ found.coefficients
        F = design.within.F
        effects = Within(F - lam * (M @ F))
        own = None if H is None else regression_on(H, effects).Q
        found = TwoStage(effects.residuals(y - lam * My), effects.residuals(Z - lam * MZ), own)
        u = y - Z @ found.coefficients
        return found, u - F @ effects.coefficients(u - lam * (M @ u))

    def feedback(e: np.ndarray, lam: float, influence: np.ndarray) -> np.ndarray:
        # With exogenous regressors, estimating the coefficients does not disturb the moments.
        return np.zeros((len(e), 2)) if H is None else moments.feedback(e, Z - lam * MZ, influence)

    first = TwoStage(y, Z, H)
    u = y - Z @ first.coefficients
    _check_identified(moments, u, y)
    weight = np.eye(2)
    lam, free = estimate(u, weight)
    filtered, better = regression(lam)
    coefficients, e = filtered.coefficients, better - lam * (M @ better)

    if robust:
        # lambda is estimated again from the better residuals, with efficient weights.
        u = better
        lam, free = estimate(u, _inverse(moments.variance(e, feedback(e, lam, filtered.influence))))
        filtered, e = regression(lam)[0], u - lam * (M @ u)
        linear = feedback(e, lam, filtered.influence)
        variance = moments.variance(e, linear)
        weight = _inverse(variance)
    else:
        # lambda rests on the first fit, whose errors are u = (I - lambda·M)⁻¹e.
        linear = feedback(e, lam, first.influence)
        if H is not None:
            linear = design.unweighted(operator.solve(lam, design.weighted(linear), transpose=True))
        variance = moments.variance(e, linear)

    # To first order, the error of lambda is this mixture of the two moments.
    slope = moments.polynomials(u) @ [0, 1, 2 * lam]
    mixture = -weight @ slope / (slope @ weight @ slope)
    F = filtered.influence
    cross = moments.covariance(e, linear, F) @ mixture
    covariance = np.block(
        [[(F.T * moments.variances(e)) @ F, cross[:, None]], [cross, mixture @ variance @ mixture]]
    )
    if lam == free:
        return _Estimates(coefficients, covariance, e, (lam,))
    covariance[-1] = covariance[:, -1] = np.nan
    message = f"{_outside('lambda', free, weights)}. It is held at the boundary and has no standard error."
    return _Estimates(
        coefficients, covariance, e, (lam,), [warn(message, "outside-range", parameter="lambda")]
    )


def _check_identified(moments: ErrorMoments, u: np.ndarray, y: np.ndarray) -> None:
    if u @ u <= 1e-24 * (y @ y) or not moments.polynomials(u)[:, 1:].any():
        raise GeospecError(
            "lambda is not identified: the terms fit y exactly wherever a row has neighbours. "
            "Check the formula and the weights."
        ).coded("not-identified", parameter="lambda")


def _inverse(variance: np.ndarray) -> np.ndarray:
    """Invert the covariance of the moments, of which the first is void if no places share a neighbour."""
    scale = np.sqrt(np.diag(variance))
    scale = np.outer(*[np.where(scale > 0, scale, scale.max())] * 2)
    return np.linalg.inv(variance / scale + 1e-12 * np.eye(2)) / scale


def _outside(parameter: str, value: float, weights: Weights) -> str:
    low, high = weights.operator.bounds
    return f"The estimate {parameter} = {value:.4g} lies outside its admissible range ({low:.4g}, {high:.4g})"
