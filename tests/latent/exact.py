"""The latent models' likelihood by simulation on dense matrices. It shares no code with the engine."""

import numpy as np
from scipy import optimize, special, stats


def exact_loglik(kind, model, data, W, parameters, draws):
    """``parameters`` are three coefficients, rho, sigma2 and alpha. The draws are the same at every call."""
    (rho, sigma2, alpha), y = parameters[3:], data["y"].to_numpy()
    A = np.eye(len(y)) - rho * W
    trend = parameters[0] + data[["x1", "x2"]].to_numpy() @ parameters[1:3]
    mean, precision = np.linalg.solve(A, trend) if model == "sar" else trend, A.T @ A / sigma2
    rng = np.random.default_rng(0)
    if kind == "probit":
        return ghk(2 * y - 1, mean, np.linalg.inv(precision), rng.random((len(y), draws)))
    size = data["size"].to_numpy()

    def rowwise(z):
        if kind == "trials":
            return stats.binom.logpmf(y, size, special.expit(z))
        if alpha == 0:
            return stats.poisson.logpmf(y, size * np.exp(z))
        return stats.nbinom.logpmf(y, 1 / alpha, 1 / (1 + alpha * size * np.exp(z)))

    return importance_sampling(rowwise, mean, precision, rng.normal(size=(draws, len(y))))


def ghk(signs, mean, cov, uniforms):
    """The simulator of Geweke, Hajivassiliou and Keane for the chance that z has these signs."""
    L, mean = np.linalg.cholesky(cov * np.outer(signs, signs)), signs * mean
    e, logs = np.zeros_like(uniforms), 0.0
    for i in range(len(mean)):
        chance = special.ndtr((mean[i] + L[i, :i] @ e[:i]) / L[i, i])
        e[i], logs = -special.ndtri(uniforms[i] * chance), logs + np.log(chance)
    return special.logsumexp(logs) - np.log(uniforms.shape[1])


def importance_sampling(rowwise, mean, precision, normals):
    """From a slightly widened normal distribution around the mode."""

    def slope(z):
        return (rowwise(z + 1e-4) - rowwise(z - 1e-4)) / 2e-4

    mode = optimize.root(lambda z: slope(z) - precision @ (z - mean), mean).x
    curvature = precision + np.diag((slope(mode - 1e-3) - slope(mode + 1e-3)) / 2e-3)
    proposal = stats.multivariate_normal(mode, 1.05 * np.linalg.inv(curvature))
    z = mode + normals @ np.linalg.cholesky(proposal.cov).T
    prior = stats.multivariate_normal(mean, np.linalg.inv(precision))
    return special.logsumexp(rowwise(z).sum(axis=1) + prior.logpdf(z) - proposal.logpdf(z)) - np.log(len(z))
