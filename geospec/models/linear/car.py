"""The conditional autoregressive regression, y ~ N(X beta, sigma2 (I - lambda W)^-1) (Besag 1974)."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import linalg

from geospec.core.covariance import INFORMATION, Covariance, information_form
from geospec.core.dummies import check_effects, effect_warnings, with_dummies
from geospec.errors import GeospecError, keyword
from geospec.inputs.panel.region import PanelRegion
from geospec.inputs.sample import Sample
from geospec.models.linear import likelihood
from geospec.models.linear.estimate import Equation, LinearFit
from geospec.models.linear.information import conditional_covariance
from geospec.numerics.least_squares import LeastSquares, gaussian_llf
from geospec.numerics.maxima import find_maxima


def with_symmetric_weights(sample: Sample) -> Sample:
    """The sample with its weights unstandardized, which is how a conditional model needs them."""
    weights = (sample.region.units if isinstance(sample.region, PanelRegion) else sample).weights
    if not weights.symmetric:
        raise GeospecError(
            f"A CAR model needs symmetric weights, and these ({weights.description}) are asymmetric: its "
            f"conditional means then belong to no joint distribution. Use {keyword('w', 'queen')}, "
            "'distance:2km' or 'knn:6,symmetric=true', or a symmetric matrix."
        ).coded("asymmetric-weights")
    return sample.with_weights(weights.unstandardized()) if weights.standardized else sample


def fit_car(equation: Equation, cov: str | None = None) -> LinearFit:
    """On a panel the fixed effects are integrated out, which frees lambda and the variance of their bias."""
    sample, design = equation.sample, equation.design
    cov, weights = information_form(cov), sample.weights
    if cov == "robust":
        raise GeospecError(
            f"{keyword('cov', 'robust')} does not apply to car: with unequal variances its conditional "
            "means belong to no joint distribution. Use sem, which takes it."
        ).coded("option-not-applicable", option="cov")
    likelihood.check_rows(sample, design, 1)
    check_effects(design, "car")
    ols = LeastSquares(with_dummies(design))
    resid = ols.residuals(sample.y)
    likelihood.check_residual(sample, resid)

    # On an orthonormal basis Q of X in which Q'WQ is diagonal, generalized least squares is a division.
    length = np.linalg.norm(resid)
    lag = weights.sparse @ resid / length
    values, vectors = linalg.eigh(ols.Q.T @ (weights.sparse @ ols.Q))
    cross, own = vectors.T @ (ols.Q.T @ lag), resid @ lag / length

    taken = _lags_of_effects(equation) if sample.panel else np.empty(0)
    count = sample.n - len(taken)

    def fit_term(lam: np.ndarray) -> np.ndarray:
        return -count * np.log(np.maximum(1 - lam * own + lam * (shift(lam) @ cross), 1e-300))

    def shift(lam: np.ndarray) -> np.ndarray:
        return -np.multiply.outer(lam, cross) / (1 - np.multiply.outer(lam, values))

    def kernel(lam: np.ndarray) -> np.ndarray:
        # The determinant enters the likelihood with a half, so this is twice the rest of it.
        return fit_term(lam) - np.log1p(-np.multiply.outer(lam, taken)).sum(axis=-1)

    with likelihood.long_step(sample):
        maxima = find_maxima(kernel, [weights.operator])
    warnings = likelihood.maximum_warnings(maxima, sample, design, (weights,))
    (lam,) = maxima[0].place
    coefficients = ols.coefficients(sample.y) + length * ols.root @ (vectors @ shift(lam))
    return LinearFit(
        **vars(replace(equation, conditional=True)),
        beta=coefficients[: len(design.names)],
        lambdas=(float(lam),),
        method="maximum likelihood (effects integrated out)" if len(taken) else "maximum likelihood",
        sigma2=float(length**2 * np.exp(-fit_term(lam) / count) / count),
        llf=float(gaussian_llf(length**2, count) + maxima[0].height / 2),
        covariance=Covariance(partial(conditional_covariance, form=cov, taken=taken), INFORMATION[cov]),
        warnings=(*warnings, *(() if sample.panel else effect_warnings(design, weights))),
    )


def _lags_of_effects(equation: Equation) -> np.ndarray:
    """The eigenvalues of W within the span of the fixed effects."""
    if (absorbed := equation.design.absorbed) is None:
        return np.empty(0)
    D, W = absorbed.matrix, equation.sample.weights.sparse
    return linalg.eigvalsh((D.T @ W @ D).toarray(), (D.T @ D).toarray())
