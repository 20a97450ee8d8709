"""Counts, successes and a continuous response on one map, for the smoothers of other families."""

import numpy as np
from scipy import special

from tests.local import dense

OPTIONS = {
    "poisson": ("count", {"family": "poisson", "exposure": "pop"}),
    "negative-binomial": ("spread", {"family": "negative-binomial", "exposure": "pop"}),
    "logit": ("yes", {"family": "binomial"}),
    "probit": ("yes", {"family": "binomial", "link": "probit"}),
    "quantile": ("y", {"quantile": 0.75}),
}


def outcomes(n, seed=0, variation=1.0):
    """The intercept and the slope of x1 vary, and x2 has the slope -0.3. ``spread`` has alpha 0.5."""
    data, rng = dense.points(n, seed, variation), np.random.default_rng(seed + 1000)
    index = 0.3 * (data["x1"] - data["x2"]) + variation * (
        data["v"] + 0.5 * data["x1"] * np.sin(5 * data["u"])
    )
    pop, games = rng.uniform(1, 8, n), rng.integers(1, 9, n)
    mean, chance = pop * np.exp(index), special.expit(index)
    counts = {"count": rng.poisson(mean), "spread": rng.poisson(mean * rng.gamma(2, 0.5, n))}
    successes = {"yes": rng.binomial(1, chance), "wins": rng.binomial(games, chance)}
    return data.assign(truth=index, pop=pop, games=games, **counts, **successes)
