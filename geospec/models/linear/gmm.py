"""Generalized moments: spatial two-stage least squares, the error estimator, and the two combined.

With equal variances these are the estimators of Kelejian and Prucha (1998, 1999). With unequal variances
they are those of Kelejian and Prucha (2010) and of Arraiz, Drukker, Kelejian and Prucha (2010).
"""

from dataclasses import dataclass, field

import numpy as np

from geospec.core.covariance import Covariance, is_robust
from geospec.core.design import Design
from geospec.errors import GeospecError, warn
from geospec.inputs.sample import Sample
from geospec.inputs.weights.matrix import Weights
from geospec.models.linear.estimate import Equation, Estimate
from geospec.numerics.dependence import lag_basis
from geospec.numerics.least_squares import DEPENDENT, LeastSquares
from geospec.numerics.moments import ErrorMoments, TwoStage
from geospec.numerics.statistic import f_test

WEAK_INSTRUMENTS = 10.0  # the first-stage F of Staiger and Stock's rule of thumb
EDGE = 0.999


@dataclass(frozen=True)
class _Estimates:
    coefficients: np.ndarray
    covariance: np.ndarray
    innovations: np.ndarray
    lambdas: tuple[float, ...] = ()
    warnings: list[str] = field(default_factory=list)


def fit_gmm(equation: Equation, cov: str | None = None) -> Estimate:
    sample, design, lag, error_weights = (
        equation.sample,
        equation.design,
        equation.lag,
        equation.error_weights,
    )
    robust = is_robust(cov)
    if len(error_weights) > 1:
        raise GeospecError("method='gmm' takes one order of contiguity for the errors. Use method='ml'.")
    y, Z, H, facts, warnings = design.prepared(sample.y), design.prepared(design.X), None, {}, []
    if lag:
        Z = np.column_stack([Z, design.prepared(sample.weights.sparse @ sample.y)])
        H, strength = _instruments(sample, design, Z[:, -1], error_weights)
        facts = {"Instruments": f"{H.shape[1] - len(design.names)} lags of X, first-stage F {strength:.1f}"}
        if strength < WEAK_INSTRUMENTS:
            message = (
                f"The lags of X predict Wy weakly (first-stage F = {strength:.1f}), so rho is unreliable."
            )
            warnings.append(warn(f"{message} Use method='ml'."))

    if error_weights:
        found = _with_error(y, Z, H, design, error_weights[0], robust)
    else:
        found = _lag_only(y, Z, H, robust)
    spent = sample.n / (sample.n - design.count + len(design.names))  # on the absorbed effects
    rho = float(found.coefficients[-1]) if lag else None
    if rho is not None and not sample.weights.operator.admits(rho):
        warnings.append(
            warn(
                f"{_outside('rho', rho, sample.weights)}. Impacts and reduced-form predictions "
                "then mean nothing. Use method='ml', which keeps rho in range."
            )
        )
    methods = ["spatial two-stage least squares"] * lag + ["Kelejian-Prucha moments"] * bool(error_weights)
    return Estimate(
        **vars(equation),
        beta=found.coefficients[: len(design.names)],
        rho=rho,
        lambdas=found.lambdas,
        method=f"GMM ({' with '.join(methods)})",
        sigma2=spent * float(np.mean(found.innovations**2)),
        covariance=Covariance(
            spent * found.covariance, "heteroskedasticity-robust" if robust else "classical", robust
        ),
        facts=facts,
        warnings=(*warnings, *found.warnings),
    )


def _instruments(
    sample: Sample, design: Design, Wy: np.ndarray, error_weights: tuple[Weights, ...]
) -> tuple[np.ndarray, float]:
    """An orthonormal basis of X, WX and W²X, and the F statistic of the lags in explaining Wy."""
    W, exogenous = design.similar(sample.weights.sparse), design.least_squares()
    H = np.hstack([exogenous.Q, lag_basis(exogenous, W, design.varying, powers=2)])
    for M in (
        design.similar(each.sparse) for each in error_weights if (each.sparse != sample.weights.sparse).nnz
    ):
        H = np.hstack([H, LeastSquares(H).beyond(M @ H)])  # the filter by a second matrix needs its lags
    left = exogenous.residuals(Wy)
    explained, (n, width) = np.sum((H.T @ left) ** 2), H.shape
    if explained <= DEPENDENT**2 * (left @ left) or left @ left <= 1e-24 * (Wy @ Wy):
        raise GeospecError(
            "rho is not identified by method='gmm': the lags of X add nothing to X, so Wy has no instrument. "
            "Add a term that varies between neighbours, or use method='ml'."
        )
    if width + exogenous.absorbed >= n:
        raise GeospecError(f"{n} rows are too few for X and its lags as instruments. Use method='ml'.")
    first_stage = f_test(
        left @ left, left @ left - explained, width - exogenous.k, n - width - exogenous.absorbed
    )
    return H, float(first_stage.statistic)


def _lag_only(y: np.ndarray, Z: np.ndarray, H: np.ndarray | None, robust: bool) -> _Estimates:
    fit = TwoStage(y, Z, H)
    e = y - Z @ fit.coefficients
    scaled = fit.influence * (e[:, None] if robust else np.sqrt(np.mean(e**2)))
    return _Estimates(fit.coefficients, scaled.T @ scaled, e)


def _with_error(
    y: np.ndarray, Z: np.ndarray, H: np.ndarray | None, design: Design, weights: Weights, robust: bool
) -> _Estimates:
    M, operator = design.similar(weights.sparse), weights.operator
    moments, My, MZ = ErrorMoments(M, robust), M @ y, M @ Z

    def estimate(u: np.ndarray, weight: np.ndarray) -> tuple[float, float]:
        """lambda within its range, and where the moments put it."""
        free = moments.estimate(u, weight, operator.admits)
        return (free if operator.admits(free) else EDGE * operator.bounds[int(free > 0)]), free

    def feedback(e: np.ndarray, lam: float, influence: np.ndarray) -> np.ndarray:
        # With exogenous regressors, estimating the coefficients does not disturb the moments.
        return np.zeros((len(e), 2)) if H is None else moments.feedback(e, Z - lam * MZ, influence)

    first = TwoStage(y, Z, H)
    u = y - Z @ first.coefficients
    _check_identified(moments, u, y)
    weight = np.eye(2)
    lam, free = estimate(u, weight)
    filtered = TwoStage(y - lam * My, Z - lam * MZ, H)
    coefficients = filtered.coefficients
    e = (y - lam * My) - (Z - lam * MZ) @ coefficients

    if robust:
        # lambda is estimated again from the better residuals, with efficient weights.
        u = y - Z @ coefficients
        lam, free = estimate(u, _inverse(moments.variance(e, feedback(e, lam, filtered.influence))))
        filtered, e = TwoStage(y - lam * My, Z - lam * MZ, H), u - lam * (M @ u)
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
    return _Estimates(coefficients, covariance, e, (lam,), [warn(message)])


def _check_identified(moments: ErrorMoments, u: np.ndarray, y: np.ndarray) -> None:
    if u @ u <= 1e-24 * (y @ y) or not moments.polynomials(u)[:, 1:].any():
        raise GeospecError(
            "lambda is not identified: the terms fit y exactly wherever a row has neighbours. "
            "Check the formula and the weights."
        )


def _inverse(variance: np.ndarray) -> np.ndarray:
    """Invert the covariance of the moments, of which the first is void if no places share a neighbour."""
    scale = np.sqrt(np.diag(variance))
    scale = np.outer(*[np.where(scale > 0, scale, scale.max())] * 2)
    return np.linalg.inv(variance / scale + 1e-12 * np.eye(2)) / scale


def _outside(parameter: str, value: float, weights: Weights) -> str:
    low, high = weights.operator.bounds
    return f"The estimate {parameter} = {value:.4g} lies outside its admissible range ({low:.4g}, {high:.4g})"
