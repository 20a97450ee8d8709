"""A fitted model written out as a dense multivariate normal, to check the sparse code against."""

import numpy as np
from scipy import sparse, stats

import geospec as gs

MODELS = {
    "sar": ("sar", {}),
    "sem": ("sem", {}),
    "sem of two orders": ("sem", {"order": 2}),
    "sdm of two orders": ("sdm", {"order": 2}),
    "sdem": ("sdem", {"lagged": ["x1"], "error_order": [1, 3]}),
    "sac": ("sac", {}),
    "sac with WX and a second W": ("sac", {"lagged": True, "error_w": "knn:3"}),
    "car": ("car", {}),
}


def spatial_data(frame, seed=0):
    """The lattice with a y that has lag and error dependence, on squares that are a little out of line."""
    W = gs.weights(frame, "rook").sparse.toarray()
    spread = np.linalg.inv(np.eye(len(W)) - 0.35 * W)
    noise = np.random.default_rng(seed + 100).normal(size=len(W))
    return frame.assign(y=spread @ (1 + 2 * frame.x1 - frame.x2 + spread @ noise))


def weights_of(frame, kind):
    if kind == "islands":
        alone = sparse.diags_array(np.arange(len(frame)) % 17 > 0, dtype=float)
        return gs.weights(frame, alone @ gs.weights(frame, "queen").raw @ alone)
    return gs.weights(frame, "knn:5" if kind == "nearest" else "queen", standardize=kind != "binary")


def moments(fit, theta=None, sigma2=None, X=None):
    """The mean and the covariance of y. ``X`` stands in for the columns before they are lagged."""
    theta = fit.params.to_numpy() if theta is None else theta
    X, weights, identity = fit.sample.X if X is None else X, fit.sample.weights, np.eye(fit.nobs)
    Z = np.column_stack(
        [X, *(weights.order(order).sparse @ X[:, column] for column, order in fit._estimate.design.lags)]
    )
    beta, spatial = theta[: Z.shape[1]], list(theta[Z.shape[1] :])
    A = identity if fit.rho is None else identity - spatial.pop(0) * weights.sparse.toarray()
    B = identity - sum(
        lam * M.sparse.toarray() for lam, M in zip(spatial, fit._estimate.error_weights, strict=True)
    )
    case_weights = fit.model.row_weights(fit.sample)
    scaled = (B @ A).T * (1.0 if case_weights is None else case_weights)
    precision = B if fit.name == "car" else scaled @ (B @ A)
    return np.linalg.solve(A, Z @ beta), (sigma2 or fit.sigma2) * np.linalg.inv(precision)


def loglikelihood(fit, values):
    """``values`` holds the parameters and then the variance."""
    mean, covariance = moments(fit, values[:-1], values[-1])
    factor = stats.Covariance.from_cholesky(np.linalg.cholesky(covariance))
    return stats.multivariate_normal.logpdf(fit.sample.y, mean, factor)


def conditional_mean(mean, covariance, y, unknown):
    gain = np.linalg.solve(covariance[~unknown][:, ~unknown], covariance[~unknown][:, unknown])
    return mean[unknown] + (y - mean)[~unknown] @ gain


def slopes(f, x, step=1e-6):
    """The derivative of f in each entry of x, along the first axis."""
    return np.array([(f(x + move) - f(x - move)) / (2 * step) for move in step * np.eye(len(x))])
