"""The covariance of a generalized linear model's estimates, and the variance of what follows from them."""

from dataclasses import replace
from typing import Literal, get_args

import numpy as np

from geospec.core.covariance import INFORMATION, Covariance, LeastSquaresCov
from geospec.core.multipliers import delta_errors
from geospec.core.sandwich import ErrorOptions, robust_covariance
from geospec.inputs.sample import Sample
from geospec.models.glm.control import Controls
from geospec.models.glm.estimate import GLMEstimate
from geospec.numerics import counts
from geospec.numerics.absorb import LEAST_WEIGHT, AbsorbingLeastSquares, weighted_residuals, weighted_within
from geospec.numerics.least_squares import inner

GLMCov = Literal[LeastSquaresCov, "expected", "observed"]
_SANDWICHES = [cov for cov in get_args(LeastSquaresCov) if cov != "classical"]


def glm_covariance(model: object, sample: Sample, found: GLMEstimate) -> Covariance:
    """That of the coefficients and of any alpha, from the informative rows. The defaults are statsmodels'.

    Unequal case weights cannot change the variance of a count, so the information alone understates errors.
    """
    data, family, design = found.informative, found.family, found.informative.design
    robust, weighted = ("HC1", "HC1") if design.absorbed else ("HC0", "HC3")
    errors = ErrorOptions.of(
        model, get_args(GLMCov), robust, weighted if np.ptp(data.shares) > 1e-9 else "classical"
    )
    if (cov := errors.cov) == "classical":
        cov = "observed" if family.free_dispersion else "expected"
    scores, information = _scores_and_information(found, expected=cov == "expected")
    root = np.eye(len(information))
    root[: found.regression.k, : found.regression.k] = found.regression.root
    bread = root @ np.linalg.inv(information)
    if cov in INFORMATION:
        covariance = Covariance(bread @ root.T, INFORMATION[cov])
    else:
        rows, resid = found.rows, (found.pearson * np.sqrt(found.whole.shares))[found.rows]
        used = sample if rows.all() else sample.take(rows)
        covariance = robust_covariance(errors, scores, bread, used, design, found.regression, resid)
    if cov.startswith("HC"):
        covariance = replace(covariance, description=f"robust ({cov})", df=None)
    on_boundary = family.free_dispersion and not found.fit.alpha  # There alpha has no standard error.
    return covariance.padded(1) if on_boundary else covariance


def two_step_covariance(model: object, sample: Sample, found: GLMEstimate, controls: Controls) -> Covariance:
    """The same beside estimated controls. Every row counts, since all of them inform the first stage."""
    errors = ErrorOptions.of(model, _SANDWICHES, "HC1", "HC1")
    rows, ols = found.rows, found.regression
    own, information = _scores_and_information(found, expected=False)
    root = np.eye(len(information))
    root[: ols.k, : ols.k] = ols.root
    scores, in_index, weights = (np.zeros((sample.n, *shape)) for shape in (own.shape[1:], (ols.k,), ()))
    scores[rows], weights[rows] = own, found.weights
    in_index[rows] = ols.Q * np.sqrt(found.weights)[:, None]
    scores[:, : ols.k] += controls.influence(in_index, found.beta)
    bread, resid = root @ np.linalg.inv(information), found.pearson * np.sqrt(found.whole.shares)
    whole = found.whole.regression(weights)
    covariance = robust_covariance(errors, scores, bread, sample, found.design, whole, resid)
    if errors.cov.startswith("HC"):
        covariance = replace(covariance, description=f"robust ({errors.cov})", df=None)
    covariance = replace(covariance, description=f"{covariance.description}, allowing for the first stage")
    return covariance.padded(1) if found.family.free_dispersion and not found.fit.alpha else covariance


def _scores_and_information(found: GLMEstimate, expected: bool) -> tuple[np.ndarray, np.ndarray]:
    """With the effects concentrated out, in coordinates where the coefficients' expected information is I."""
    data, family, index, alpha = found.informative, found.family, found.fit.index, found.fit.alpha
    first, second = (data.shares * each for each in family.derivatives(data.y, index, data.size))
    weights = np.maximum(found.weights if expected else -second, LEAST_WEIGHT)
    mean = family.mean(index, data.size)
    across = np.zeros(len(mean)) if expected else first * mean / (1 + alpha * mean)  # index and alpha
    Z, follows = data.design.X @ found.regression.root, np.zeros(len(mean))
    if data.design.absorbed:
        F = data.design.absorbed.matrix
        Z, follows = weighted_residuals(Z, F, weights), F @ weighted_within(F, weights).solve(F.T @ across)
    scores, information = Z * first[:, None], (Z.T * weights) @ Z
    if not alpha:
        return scores, information
    below, at, above = (
        data.shares * counts.dispersion_score(data.y, mean, alpha * c) for c in (1 - 1e-4, 1, 1 + 1e-4)
    )
    own, cross = (below - above).sum() / (2e-4 * alpha) - follows @ across, Z.T @ across
    return np.column_stack([scores, at - follows * first]), np.block(
        [[information, cross[:, None]], [cross, own]]
    )


def statistic_errors(
    found: GLMEstimate, covariance: Covariance, in_beta: np.ndarray, in_index: np.ndarray
) -> np.ndarray:
    """Standard errors by the delta method, from a row of derivatives for each statistic.

    ``in_index`` are those in each row's fitted index, and ``in_beta`` those in beta with the index held.
    """
    ols, data, rows = found.regression, found.informative, found.rows
    cov = np.asarray(covariance.matrix)[: ols.k, : ols.k]
    if not isinstance(ols, AbsorbingLeastSquares) or data.design.absorbed is None:
        return delta_errors(in_beta + in_index @ data.design.X, cov)
    # The effects follow beta. Beside that, each row's score moves a statistic by its ``reach``.
    F = data.design.absorbed.matrix
    reach = F @ ols.within.solve(F.T @ in_index[:, rows].T)
    gradients = in_beta + (in_index[:, rows] - reach.T * found.weights) @ data.design.X
    alone = ~rows & ~found.settled.certain
    own = in_index[:, alone] ** 2 @ (1 / found.family.information(found.index, found.whole.size)[alone])
    if covariance.robust:
        resid = (found.pearson * np.sqrt(found.whole.shares))[rows, None]
        by_effects = reach * np.sqrt(found.weights)[:, None] * resid
        by_beta = ols.Q @ (ols.root.T @ gradients.T) * resid
        own = own * found.dispersion + _added_variance(covariance, by_effects, by_beta, ols.within.leverage)
    else:
        own = own + found.weights @ reach**2
    return np.sqrt((delta_errors(gradients, cov) ** 2 + own).clip(0))


def _added_variance(
    covariance: Covariance, by_effects: np.ndarray, by_beta: np.ndarray, leverage: np.ndarray
) -> np.ndarray:
    """What the effects' part of each row's influence adds to the variance of the coefficients' part.

    A group's scores sum to zero, which hides that part from clusters that hold whole groups. The rows then
    stand in for the clusters.
    """
    inflated = by_effects / np.maximum(1 - leverage, 1e-6)[:, None]
    by_rows = inner(inflated, by_effects), inner(inflated, by_beta)
    count, meat = by_beta.shape[1], covariance.meat(np.hstack([by_effects, by_beta]))
    by_meat = meat.diagonal()[:count], meat.diagonal(count)
    own, shared = np.where(by_meat[0] > by_rows[0], by_meat, by_rows)
    return own + 2 * shared
