"""The covariance of maximum-likelihood estimates, from the expected or the observed information."""

import numpy as np
from scipy import linalg

from geospec.errors import GeospecError
from geospec.numerics.factor import Pencil
from geospec.numerics.information import information
from geospec.numerics.least_squares import LeastSquares
from geospec.numerics.maximize import derivatives
from geospec.parametric.peaks import joint_logdet
from geospec.parametric.results import ParametricResult

FORMS = {
    "expected": "expected information",
    "observed": "observed information",
    "mcmillen": "observed information with the variance held fixed (McMillen)",
}


def autoregressive_covariance(fit: ParametricResult, form: str) -> np.ndarray:
    """The information is J'J / sigma2 plus terms in the spatial parameters, where -J = de / dtheta."""
    sigma, process = np.sqrt(fit.sigma2), fit._process
    BX, k = process.filter_errors(fit.design.X) / sigma, len(fit.beta)
    if form == "expected":
        # Only the mean of Wy moves with X. The rest of it, and the lags of u, enter through the traces.
        J = np.zeros((fit.nobs, len(fit._theta) - k))
        if process.W is not None:
            J[:, 0] = process.filter_errors(process.W @ fit._reduced) / sigma
        traces, curvature = _expected_traces(fit)
        cross = np.zeros((k, len(traces)))
    else:
        J, cross, curvature = _observed_terms(fit)
        traces = J.T @ fit._innovations / sigma
    if form != "mcmillen":
        curvature = curvature - 2 * np.outer(traces, traces) / fit.nobs  # sigma2 is estimated too

    R = np.linalg.qr(np.hstack([BX, J]), mode="r")
    root = linalg.solve_triangular(R[:k, :k], np.eye(k))
    shared, extra = R[:k, k:], root.T @ cross
    left = R[k:, k:].T @ R[k:, k:] + curvature - shared.T @ extra - extra.T @ (shared + extra)
    return _partitioned_inverse(root, shared + extra, left)


def conditional_covariance(fit: ParametricResult, form: str) -> np.ndarray:
    (lam,), (weights,) = fit.lambdas, fit.error_weights
    ols, u = LeastSquares(fit.design.X), fit._disturbances
    trace, square = weights.operator.traces(lam)
    factor = linalg.cholesky(ols.Q.T @ fit._process.filter_errors(ols.Q) / fit.sigma2)
    root = linalg.solve_triangular(factor, np.eye(ols.k))
    shared = root.T @ (ols.Q.T @ (weights.sparse @ u))[:, None] / fit.sigma2 * (form != "expected")
    left = (square - (form != "mcmillen") * trace**2 / fit.nobs) / 2 - shared.T @ shared
    return _partitioned_inverse(ols.root @ root, shared, left)


def _partitioned_inverse(root: np.ndarray, shared: np.ndarray, left: np.ndarray) -> np.ndarray:
    """Invert [[R'R, R'S], [S'R, S'S + left]] given R^-1 and S, never squaring the condition of X."""
    try:
        spatial = linalg.cho_solve(linalg.cho_factor(left), np.eye(len(left)))
    except ValueError:
        raise GeospecError(
            "The likelihood is flat or not at a peak in its spatial parameters, so they are not identified "
            "and have no standard errors. Fit a model with fewer of them, or use other weights."
        ) from None
    link = -root @ shared
    return np.block([[root @ root.T + link @ spatial @ link.T, link @ spatial], [spatial @ link.T, spatial]])


def _expected_traces(fit: ParametricResult) -> tuple[np.ndarray, np.ndarray]:
    """tr G_k and tr(G_k G_l) + tr(G_k' G_l), for e = Cy - ... and G_k = -(dC / dtheta_k) C^-1."""
    values, process = fit._theta[len(fit.beta) :], fit._process
    operators = [weights.operator for weights in fit._spatial_weights]
    if len(values) == 1:
        (operator,), (value,) = operators, values
        return np.array(operator.traces(value)[:1]), np.array([[operator.information(value)]])
    if process.W is None:
        pencil = Pencil([process.B], symmetric=False)
        return information(process.B, process.M, lambda right, flip: pencil.solve([1], right, flip))

    def solve(right: np.ndarray, transpose: bool) -> np.ndarray:
        for i in (0, 1) if transpose else (1, 0):
            right = operators[i].solve(values[i], right, transpose)
        return right

    return information(process.B @ process.A, [process.B @ process.W, process.M[0] @ process.A], solve)


def _observed_terms(fit: ParametricResult) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The spatial columns of J over sigma, and what the Hessian holds beside J'J: across and within."""
    process, e, y = fit._process, fit._innovations / fit.sigma2, fit.sample.y
    values = fit._theta[len(fit.beta) :]
    columns = [M @ fit._disturbances for M in process.M]
    cross = [fit.design.X.T @ (M.T @ e) for M in process.M]
    if len(process.M) > 1:
        radius = max(weights.operator.radius for weights in fit.error_weights)
        curvature = -derivatives(joint_logdet(process.M), values, 1e-4 / radius)[2]
    else:
        pairs = zip(fit._spatial_weights, values, strict=True)
        curvature = np.diag([weights.operator.traces(value)[1] for weights, value in pairs])
    if process.W is not None:
        columns.insert(0, process.filter_errors(process.W @ y))
        cross.insert(0, np.zeros(len(fit.beta)))
        curvature[0, 1:] = curvature[1:, 0] = [e @ (M @ (process.W @ y)) for M in process.M]
    return np.column_stack(columns) / np.sqrt(fit.sigma2), np.column_stack(cross), curvature
