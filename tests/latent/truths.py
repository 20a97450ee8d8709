"""Draws from the latent models, written from their definitions."""

import geopandas as gpd
import numpy as np
import shapely
from scipy import sparse, special
from scipy.sparse.linalg import spsolve

import geospec as gs

FORMULA = "y ~ x1 + x2"
SLOPES = np.array([0.6, -0.4])
FAMILIES = {
    "probit": {"family": "binomial", "link": "probit"},
    "logit": {"family": "binomial"},
    "trials": {"family": "binomial", "trials": "size"},
    "probit trials": {"family": "binomial", "link": "probit", "trials": "size"},
    "poisson": {"family": "poisson", "exposure": "size"},
    "negative-binomial": {"family": "negative-binomial", "exposure": "size"},
}


def lattice(rows, columns=None, w="rook"):
    """Square cells, and their weights."""
    east, north = (axis.ravel() * 1000.0 for axis in np.meshgrid(range(columns or rows), range(rows)))
    cells = gpd.GeoDataFrame(geometry=shapely.box(east, north, east + 1000, north + 1000), crs=32631)
    return cells, gs.weights(cells, w)


def outcome(rng, kind, index, size):
    if kind in ("probit", "logit"):
        return (index > 0).astype(int)
    if "trials" in kind:
        return rng.binomial(size, special.ndtr(index) if "probit" in kind else special.expit(index))
    frailty = rng.gamma(1 / 0.15, 0.15, len(index)) if kind == "negative-binomial" else 1
    return rng.poisson(size * np.exp(index) * frailty)


def draw(cells, weights, kind, model, seed, rho=0.5, sigma=0.5):
    """The logit's e is logistic, which the fitted model only approximates."""
    rng, n = np.random.default_rng(seed), len(cells)
    X, size = rng.normal(size=(n, 2)), rng.integers(3, 20, n)
    e = rng.logistic(size=n) if kind == "logit" else rng.normal(0, 1 if kind == "probit" else sigma, n)
    trend = X @ SLOPES - 0.2
    A = sparse.csc_array(sparse.eye_array(n) - rho * weights.sparse)
    index = spsolve(A, trend + e) if model == "sar" else trend + spsolve(A, e)
    return cells.assign(y=outcome(rng, kind, index, size), x1=X[:, 0], x2=X[:, 1], size=size, index=index)
