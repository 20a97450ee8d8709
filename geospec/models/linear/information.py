"""The covariance of maximum-likelihood estimates, from the expected or the observed information."""

from functools import partial

import numpy as np
from scipy import linalg, sparse

from geospec.core.dummies import with_dummies
from geospec.errors import warn
from geospec.models.linear.estimate import LinearFit
from geospec.numerics.information import (
    EXACT_UP_TO,
    Solve,
    exact_information,
    has_hub,
    is_crowded,
    plain_traces,
    sampled_information,
)
from geospec.numerics.joint import joint_logdet, joint_solve
from geospec.numerics.least_squares import LeastSquares
from geospec.numerics.maximize import derivatives
from geospec.numerics.operator import MOST_PROBES, Operator

NO_ERRORS = (
    "There are no standard errors: the likelihood is flat or not at a peak in its spatial parameters. "
    "Fit a model with fewer of them, or use other weights."
)


def autoregressive_covariance(fit: LinearFit, form: str) -> np.ndarray:
    """The information is J'J / sigma2 plus terms in the spatial parameters, where -J = de / dtheta."""
    sigma, process = np.sqrt(fit.sigma2), fit.process
    BX, k = process.whiten(fit.design.X) / sigma, len(fit.beta)
    if form == "expected":
        # Only the mean of Wy moves with X. The rest of it, and the lags of u, enter through the traces.
        J = expected_slopes(fit) / sigma
        traces, curvature = expected_traces(fit)
        cross = np.zeros((k, len(traces)))
    else:
        J, cross, curvature = _observed_terms(fit)
        traces = J.T @ fit.weighted_innovations / sigma
    if form != "mcmillen":
        curvature = curvature - 2 * np.outer(traces, traces) / fit.sample.n  # sigma2 is estimated too
    if (within := fit.within) and (absorbed := fit.design.absorbed):
        # The Schur complement of the fixed effects.
        own = _observed_cross(fit, absorbed.matrix) * sigma * (form != "expected")
        shared = within.coefficients(J).T @ own
        cross = cross - within.coefficients(BX).T @ own
        curvature = curvature - shared - shared.T - own.T @ within.solve(own)
        BX, J = within.residuals(BX), within.residuals(J)

    R = np.asarray(np.linalg.qr(np.hstack([BX, J]), mode="r"))
    root = linalg.solve_triangular(R[:k, :k], np.eye(k))
    shared, extra = R[:k, k:], root.T @ cross
    left = R[k:, k:].T @ R[k:, k:] + curvature - shared.T @ extra - extra.T @ (shared + extra)
    return _partitioned_inverse(root, shared + extra, left)


def expected_slopes(fit: LinearFit) -> np.ndarray:
    """The mean of -de / dtheta for each spatial parameter, with e the weighted innovations."""
    J = np.zeros((fit.sample.n, len(fit.theta) - len(fit.beta)))
    if fit.process.W is not None:
        J[:, 0] = fit.process.whiten(fit.process.W @ fit.reduced)
    return J


def conditional_covariance(fit: LinearFit, form: str, taken: np.ndarray) -> np.ndarray:
    """``taken`` are the eigenvalues of W within the span of any effects that are integrated out."""
    (lam,), (weights,) = fit.lambdas, fit.error_weights
    ols, u = LeastSquares(with_dummies(fit.design)), fit.disturbances
    lost = taken / (1 - lam * taken)
    trace, square = np.subtract(weights.operator.traces(lam), [lost.sum(), lost @ lost])
    factor = linalg.cholesky(ols.Q.T @ fit.process.filter_errors(ols.Q) / fit.sigma2)
    root = linalg.solve_triangular(factor, np.eye(ols.k))
    shared = root.T @ (ols.Q.T @ (weights.sparse @ u))[:, None] / fit.sigma2 * (form != "expected")
    left = (square - (form != "mcmillen") * trace**2 / (fit.sample.n - len(taken))) / 2 - shared.T @ shared
    return _partitioned_inverse(ols.root[: len(fit.beta)] @ root, shared, left)


def _partitioned_inverse(root: np.ndarray, shared: np.ndarray, left: np.ndarray) -> np.ndarray:
    """Invert [[R'R, R'S], [S'R, S'S + left]] given R^-1 and S, never squaring the condition of X."""
    try:
        spatial = linalg.cho_solve(linalg.cho_factor(left), np.eye(len(left)))
    except ValueError:
        warn(NO_ERRORS, "no-standard-errors")
        spatial = np.full_like(left, np.nan)
    link = -root @ shared
    return np.block([[root @ root.T + link @ spatial @ link.T, link @ spatial], [spatial @ link.T, spatial]])


def expected_traces(fit: LinearFit) -> tuple[np.ndarray, np.ndarray]:
    """tr G_k and tr(G_k G_l) + tr(G_k' G_l), for e = Cy - ... and G_k = -(dC / dtheta_k) C^-1."""
    values = fit.theta[len(fit.beta) :]
    operators = [weights.operator for weights in fit.spatial_weights]
    if len(values) == 1 and fit.design.root is None:
        (operator,), (value,) = operators, values
        return np.array(operator.traces(value)[:1]), np.array([[operator.information(value)]])
    C, P, solve = whitening(fit)
    one_matrix = len(values) == 2 and operators[0] is operators[1]
    if fit.sample.n <= EXACT_UP_TO and not is_crowded([weights.sparse for weights in fit.spatial_weights]):
        plain = one_matrix and fit.design.root is None
        shortcut = _one_matrix_information(operators[0], *values) if plain else None
        return shortcut or exact_information(C, P, solve)
    most = fit.sample.n // 10
    if len(values) == 1:
        trace, square = operators[0].traces(values[0])
        traces, squares = np.array([trace]), np.array([[square]])
        most = most if is_crowded([operators[0].W]) else MOST_PROBES
    elif one_matrix:
        traces, squares = _commuting_traces(operators[0], *values)
    else:
        traces, squares = fit.traces or plain_traces(C, P, solve)
    sampled = sampled_information(P, solve, squares, most=most)
    return exact_information(C, P, solve) if sampled is None else (traces, sampled)


def whitening(fit: LinearFit) -> tuple[sparse.csr_array, list[sparse.csr_array], Solve]:
    """C, which turns the weighted y into e; each P_k = -dC / dtheta_k; and how to solve with C."""
    values, process, design = fit.theta[len(fit.beta) :], fit.process, fit.design
    operators = [weights.operator for weights in fit.spatial_weights]
    plain: Solve = partial(_solve_each, operators, values)
    if process.W is None:
        C, P = process.B, list(process.M)
        plain = plain if len(P) == 1 else joint_solve(C)
    else:
        C, P = process.B @ process.A, [process.B @ process.W, *(M @ process.A for M in process.M)]

    def solve(right: np.ndarray, flip: bool) -> np.ndarray:
        first, last = (design.weighted, design.unweighted) if flip else (design.unweighted, design.weighted)
        return last(plain(first(right), flip))

    return design.similar(C), [design.similar(part) for part in P], solve


def _solve_each(operators: list[Operator], values: np.ndarray, right: np.ndarray, flip: bool) -> np.ndarray:
    for i in range(len(values))[:: 1 if flip else -1]:
        right = operators[i].solve(values[i], right, flip)
    return right


def _one_matrix_information(
    operator: Operator, rho: float, lam: float
) -> tuple[np.ndarray, np.ndarray] | None:
    """With one W, tr G(lambda)'G(rho) = tr (B'A)^-1 W'W, which needs a much sparser factor than C'C."""
    if operator.dense or has_hub(operator.W):
        return None

    def solve(right: np.ndarray, flip: bool) -> np.ndarray:
        first, second = (rho, lam) if flip else (lam, rho)
        return operator.solve(second, operator.solve(first, right, True))

    traces, squares = _commuting_traces(operator, rho, lam)
    product = operator.filter(lam).T @ operator.filter(rho)
    cross = squares[0, 1] + plain_traces(product, [operator.W.T @ operator.W], solve)[0][0]
    matrix = np.array([[operator.information(rho), cross], [cross, operator.information(lam)]])
    return (traces, matrix) if np.isfinite(cross) else None


def _commuting_traces(operator: Operator, rho: float, lam: float) -> tuple[np.ndarray, np.ndarray]:
    """With one W, G(rho) - G(lambda) = (rho - lambda) G(rho) G(lambda)."""
    traces, squares = np.transpose([operator.traces(rho), operator.traces(lam)])
    apart = abs(rho - lam) > 3e-3 * (1 / operator.radius - max(rho, lam))
    cross = (traces[0] - traces[1]) / (rho - lam) if apart else squares.mean()
    return traces, np.array([[squares[0], cross], [cross, squares[1]]])


def _observed_terms(fit: LinearFit) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The spatial columns of J over sigma, and what the Hessian holds beside J'J: across and within."""
    process, e, y = fit.process, _error_score(fit), fit.sample.y
    values = fit.theta[len(fit.beta) :]
    columns = [M @ fit.disturbances for M in process.M]
    if len(process.M) > 1:
        radius = max(weights.operator.radius for weights in fit.error_weights)
        curvature = -derivatives(joint_logdet(process.M), values, 1e-4 / radius)[2]
    else:
        pairs = zip(fit.spatial_weights, values, strict=True)
        curvature = np.diag([weights.operator.traces(value)[1] for weights, value in pairs])
    if process.W is not None:
        columns.insert(0, process.filter_errors(process.W @ y))
        curvature[0, 1:] = curvature[1:, 0] = [e @ (M @ (process.W @ y)) for M in process.M]
    J = fit.design.weighted(np.column_stack(columns)) / np.sqrt(fit.sigma2)
    return J, _observed_cross(fit, fit.design.X), curvature


def _observed_cross(fit: LinearFit, X: np.ndarray | sparse.csr_array) -> np.ndarray:
    """What the Hessian holds beside J'J, between the coefficients of X and the spatial parameters."""
    e = _error_score(fit)
    return np.column_stack([*[np.zeros(X.shape[1])] * fit.lag, *(X.T @ (M.T @ e) for M in fit.process.M)])


def _error_score(fit: LinearFit) -> np.ndarray:
    return fit.design.weighted(fit.weighted_innovations) / fit.sigma2
