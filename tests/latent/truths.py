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


CAUSES = {
    "nothing": set(),
    "overdispersion": set(),
    "lag": {"lag_y"},
    "errors": {"correlated_errors"},
    "lag of x": {"lag_x"},
    "trend": {"trend"},
    "varying slope": {"varies:x1"},
    "curve": {"curve:x1"},
}


def draw_cause(cells, weights, kind, cause, seed):
    """One cause at a time, with an x1 that is itself patchy. Also the mean total effect of x1 on the index.

    Overdispersion is by a gamma of shape 1, whose log is far from normal.
    """
    rng, n, W = np.random.default_rng(seed), len(cells), weights.sparse
    A = sparse.csc_array(sparse.eye_array(n) - 0.5 * W)
    xy = shapely.get_coordinates(cells.centroid.array)
    east, north = (xy / xy.max()).T
    x1, x2, size = spsolve(A, rng.normal(size=n)), rng.normal(size=n), rng.integers(3, 20, n)
    e = rng.logistic(size=n) if kind == "logit" else rng.normal(0, 0.4 * (cause != "nothing"), n)
    wave = np.sin(5 * east + rng.uniform(0, 6)) * np.cos(4 * north + rng.uniform(0, 6))
    strength = 2 if kind == "logit" else 1
    trend, slopes = -0.7 + 0.5 * x1 - 0.4 * x2, np.full(n, 0.5)
    if cause == "lag":
        index, slopes = spsolve(A, trend + e), 2 * slopes
    elif cause == "errors":
        index = trend + spsolve(sparse.csc_array(sparse.eye_array(n) - 0.7 * W), e)
    else:
        added, steeper = {
            "overdispersion": (np.log(rng.gamma(1, size=n)) - e * (kind != "logit"), 0),
            "lag of x": (0.5 * (W @ x1), 0.5),
            "trend": (0.8 * wave, 0),
            "varying slope": (0.5 * wave * x1, 0.5 * wave),
            "curve": (-0.2 * x1**2, -0.4 * x1),
        }.get(cause, (0, 0))
        index, slopes = trend + e + strength * added, slopes + strength * steeper
    return cells.assign(y=outcome(rng, kind, index, size), x1=x1, x2=x2, size=size), slopes.mean()
