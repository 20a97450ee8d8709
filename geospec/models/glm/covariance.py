"""The covariance of a generalized linear model's estimates."""

from typing import Literal, get_args

import numpy as np
from scipy import sparse

from geospec.core.covariance import (
    INFORMATION,
    Covariance,
    LeastSquaresCov,
    check_covariance,
    cluster_codes,
    cluster_warnings,
    inflation,
    leverage_warnings,
)
from geospec.core.discrete import Discrete
from geospec.core.hac import Hac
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
    sample: Sample,
    family: Discrete,
    fit: GLMFit,
    cov: str | None,
    cluster: str | None,
    weights: np.ndarray,
    hac: Hac | None = None,
) -> Covariance:
    """That of the coefficients, and then of alpha if it is above zero. The defaults are statsmodels'.

    Unequal ``weights`` cannot change the variance of a count, so the information alone understates errors.
    """
    default = "HC3" if np.ptp(weights) > 1e-9 else "classical"
    cov = check_covariance(cov, cluster, get_args(GLMCov), robust="HC0", default=default)
    if cov == "classical":
        cov = "observed" if family.free_dispersion else "expected"
    y, size, (n, k) = sample.y, family.size(sample), sample.X.shape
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
    if hac is not None:
        pearson = first / np.sqrt(weights * np.maximum(family.information(fit.index, size), 1e-14))
        return hac.covariance(design, pearson, sample, sample.names, scores @ bread.T)
    if cluster is None:
        influence = (scores.T * inflation(design, cov)).T @ bread.T
        warnings = leverage_warnings(design, sample)
        return Covariance(influence.T @ influence, f"robust ({cov})", True, warnings=warnings)
    groups = cluster_codes(sample, cluster)
    count = int(groups.max()) + 1
    influence = sparse.csr_array((np.ones(n), (groups, np.arange(n)))) @ scores @ bread.T
    matrix = count / (count - 1) * (n - 1) / max(n - len(root), 1) * influence.T @ influence
    description = f"clustered by {cluster} ({count:,} clusters)"
    return Covariance(
        matrix, description, True, count - 1, cluster_warnings(LeastSquares(Z), groups, cluster)
    )
