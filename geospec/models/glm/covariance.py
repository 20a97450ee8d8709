"""The covariance of a generalized linear model's estimates."""

from dataclasses import replace
from typing import Literal, get_args

import numpy as np

from geospec.core.covariance import INFORMATION, Covariance, LeastSquaresCov
from geospec.core.design import build_design
from geospec.core.discrete import Discrete
from geospec.core.sandwich import ErrorOptions, robust_covariance
from geospec.inputs.sample import Sample
from geospec.numerics import counts
from geospec.numerics.glm import GLMFit
from geospec.numerics.least_squares import LeastSquares

GLMCov = Literal[LeastSquaresCov, "expected", "observed"]


def weighted_design(
    family: Discrete, X: np.ndarray, index: np.ndarray, size: np.ndarray, weights: np.ndarray | float = 1.0
) -> LeastSquares:
    """X with each row weighted by the root of its information, which is kept just above zero."""
    return LeastSquares(X * np.sqrt(weights * np.maximum(family.information(index, size), 1e-14))[:, None])


def glm_covariance(
    model: object, sample: Sample, family: Discrete, fit: GLMFit, weights: np.ndarray
) -> Covariance:
    """That of the coefficients, and then of alpha if it is above zero. The defaults are statsmodels'.

    Unequal ``weights`` cannot change the variance of a count, so the information alone understates errors.
    """
    default = "HC3" if np.ptp(weights) > 1e-9 else "classical"
    errors = ErrorOptions.of(model, get_args(GLMCov), robust="HC0", default=default)
    if (cov := errors.cov) == "classical":
        cov = "observed" if family.free_dispersion else "expected"
    y, size, k = sample.y, family.size(sample), sample.k
    design = weighted_design(family, sample.X, fit.index, size, weights)
    # In the coordinates Z the expected information of the coefficients is the identity.
    Z, root = sample.X @ design.root, design.root
    first, second = (weights * each for each in family.derivatives(y, fit.index, size))
    scores = Z * first[:, None]
    information = np.eye(k) if cov == "expected" else (Z.T * np.maximum(-second, 1e-14 * weights)) @ Z
    if fit.alpha:
        mean, alpha = family.mean(fit.index, size), fit.alpha
        below, at, above = (
            weights * counts.dispersion_score(y, mean, alpha * c) for c in (1 - 1e-4, 1, 1 + 1e-4)
        )
        cross = Z.T @ (first * mean / (1 + alpha * mean)) * (cov != "expected")
        information = np.block(
            [[information, cross[:, None]], [cross, (below - above).sum() / (2e-4 * alpha)]]
        )
        scores, root = np.column_stack([scores, at]), np.pad(root, (0, 1))
        root[k, k] = 1
    bread = root @ np.linalg.inv(information)
    if cov in INFORMATION:
        return Covariance(bread @ root.T, INFORMATION[cov])
    pearson = first / np.sqrt(weights * np.maximum(family.information(fit.index, size), 1e-14))
    found = robust_covariance(errors, scores, bread, sample, build_design(sample), design, pearson)
    return replace(found, description=f"robust ({cov})", df=None) if cov.startswith("HC") else found
