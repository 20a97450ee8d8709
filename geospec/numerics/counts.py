"""The negative binomial with variance mean + alpha mean², which is the Poisson at alpha = 0."""

import numpy as np
from scipy import optimize, special

LEAST_SPREAD, MOST_ALPHA = 1e-6, 1e4


def loglik(y: np.ndarray, log_mean: np.ndarray, alpha: float) -> np.ndarray:
    if alpha == 0:
        return y * log_mean - special.gammaln(y + 1) - np.exp(log_mean)
    # In the log odds of alpha · mean, no large terms that depend on the mean cancel, however large y is.
    odds, constant = log_mean + np.log(alpha), _log_rising(y, 1 / alpha) - special.gammaln(y + 1)
    rest = (y + 1 / alpha) * np.log1p(np.exp(-np.abs(odds)))
    return (constant - y * np.log(alpha)) + (y * np.minimum(odds, 0) - np.maximum(odds, 0) / alpha - rest)


def _log_rising(y: np.ndarray, r: float) -> np.ndarray:
    """log Γ(y + r) - log Γ(r) - y log r. For large r those terms cancel, and Stirling's series serves."""
    if r < 1e3:
        return special.gammaln(y + r) - special.gammaln(r) - y * np.log(r)
    return (y + r - 0.5) * np.log1p(y / r) - y - y / (12 * r * (y + r))


def deviance(y: np.ndarray, mean: np.ndarray, alpha: float) -> np.ndarray:
    if alpha == 0:
        return 2 * special.kl_div(y, mean)
    rest = (y + 1 / alpha) * (np.log1p(alpha * y) - np.log1p(alpha * mean))
    return np.maximum(2 * (special.rel_entr(y, mean) - rest), 0.0)


def dispersion_score(y: np.ndarray, mean: np.ndarray, alpha: float) -> np.ndarray:
    """The derivative of each row's log-likelihood in alpha."""
    if alpha == 0:
        return ((y - mean) ** 2 - y) / 2
    r = 1 / alpha
    if r < 1e3:
        rising = special.digamma(y + r) - special.digamma(r)
    else:
        rising = np.log1p(y / r) + y / (2 * r * (y + r)) + y * (y + 2 * r) / (12 * (r * (y + r)) ** 2)
    return r * r * (np.log1p(alpha * mean) - rising) + r * (y - mean) / (1 + alpha * mean)


def dispersion(
    y: np.ndarray, mean: np.ndarray, near: float = 0.0, weights: np.ndarray | float = 1.0
) -> float:
    """The alpha of greatest likelihood at given means, or 0 if the counts vary no more than Poisson's.

    If a maximum lies ``near`` a guess, no other is looked for.
    """
    grid = np.linspace(np.log(LEAST_SPREAD / max(mean.mean(), 1.0)), np.log(MOST_ALPHA), 12)

    def score(log_alpha: float) -> float:
        return float(np.sum(weights * dispersion_score(y, mean, np.exp(log_alpha))))

    if near and score(low := np.log(near) - 0.3) > 0 > score(high := np.log(near) + 0.3):
        return float(np.exp(optimize.brentq(score, low, high, xtol=1e-10)))
    # One large count that is fitted closely can make 0 a local maximum, so every descent is looked at.
    rises = np.array([score(point) > 0 for point in grid])
    peaks = [optimize.brentq(score, *grid[at : at + 2]) for at in np.flatnonzero(rises[:-1] & ~rises[1:])]
    candidates = [0.0, *np.exp(peaks), *[MOST_ALPHA] * int(rises[-1])]
    log_mean = np.log(np.maximum(mean, 1e-300))
    return float(max(candidates, key=lambda alpha: np.sum(weights * loglik(y, log_mean, alpha))))


def null_dispersion(y: np.ndarray, exposure: np.ndarray) -> float:
    """The alpha of greatest likelihood when every row has the same rate."""
    alpha, mean = 0.0, exposure * y.sum() / exposure.sum()
    for _ in range(100):
        previous, alpha = alpha, dispersion(y, mean, alpha)
        if abs(alpha - previous) <= 1e-7 * alpha:
            break
        for _ in range(20):
            weight = 1 / (1 + alpha * mean)
            mean = mean * (weight @ y) / (weight @ mean)
    return alpha
