"""The levels of the smoothers' tests and checks, and CPAR's error in held-out blocks of real maps.

Name the parts to run: ``checks``, ``robust``, ``constancy`` or ``blocks``.
The last needs what svc_data.py needs.
"""

import sys
import tempfile
import warnings
from itertools import islice
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree

import geospec as gs
from geospec.evaluation.blocks import make_blocks

ROWS, MAPS = 400, 100
TRUTHS = {
    "constant slopes": lambda x, u, v, e, lag: x + e,
    "a slope varies": lambda x, u, v, e, lag: x * (1 + np.sin(5 * u)) + e,
    "a slope and the intercept vary": lambda x, u, v, e, lag: (
        x * (1 + np.sin(5 * u)) + 2 * np.cos(4 * v) + e / 2
    ),
    "both vary finely, with little noise": lambda x, u, v, e, lag: (
        x * (1 + np.sin(8 * u) * np.cos(7 * v)) + np.cos(8 * v) + 0.3 * e
    ),
    "correlated errors, lambda 0.4": lambda x, u, v, e, lag: x + lag(e, 0.4),
    "correlated errors, lambda 0.7": lambda x, u, v, e, lag: x + lag(e, 0.7),
    "variance rises with x²": lambda x, u, v, e, lag: x + e * np.sqrt(0.1 + 0.9 * x**2),
    "variance rises eastwards": lambda x, u, v, e, lag: x + e * np.exp(2 * u),
}


def maps(truth):
    """Random points with six neighbours each. x and z are spatially correlated, and z has no effect."""
    for seed in range(MAPS):
        rng = np.random.default_rng(10_000 + seed)
        points = rng.random((ROWS, 2))
        near = KDTree(points).query(points, 7)[1][:, 1:]
        W = sparse.csr_array((np.full(near.size, 1 / 6), near.ravel(), 6 * np.arange(ROWS + 1)))

        def lag(values, strength, W=W):
            return splu(sparse.csc_array(sparse.eye_array(ROWS) - strength * W)).solve(values)

        x, z = (values / values.std() for values in lag(rng.normal(size=(ROWS, 2)), 0.7).T)
        y = TRUTHS[truth](x, *points.T, rng.normal(size=ROWS), lag)
        yield gpd.GeoDataFrame({"x": x, "z": z, "y": y}, geometry=gpd.points_from_xy(*points.T))


def show(rows):
    print(pd.DataFrame(rows).T.round(3).to_string(), end="\n\n", flush=True)


def checks():
    rows = {}
    for truth in TRUTHS:
        found = [gs.cpar("y ~ x + z", data).to_record()["checks"] for data in maps(truth)]
        rows[truth] = pd.DataFrame(found)[["correlated", "unequal"]].mean()
    show(rows)


def robust():
    def measures(fit):
        effect = fit.marginal_effects("x")
        return {
            "local intervals cover": (abs(fit.params["x"] - 1) < 1.96 * fit.bse["x"]).mean(),
            "average effect's covers": abs(effect["total"] - 1) < 1.96 * effect["total_se"],
            "z significant somewhere": fit.significant()["z"].any(),
            "F rejects": fit.f_test().pvalue < 0.05,
        }

    rows = {}
    for truth in ("constant slopes", "variance rises with x²", "variance rises eastwards"):
        for cov in ("classical", "robust"):
            rows[truth, cov] = pd.DataFrame(
                measures(gs.cpar("y ~ x + z", data, cov=cov)) for data in maps(truth)
            ).mean()
    show(rows)


def constancy():
    """One of the truths above, and eight constant slopes under a varying intercept with mgwr's settings."""
    names, rejected = list("abcdefgh"), []
    for seed in range(MAPS // 2):
        rng = np.random.default_rng(seed)
        (u, v), X = rng.uniform(0, 20, (2, 130)), rng.normal(size=(130, 8))
        data = gpd.GeoDataFrame(pd.DataFrame(X, columns=names), geometry=gpd.points_from_xy(u, v))
        data["y"] = np.sin(u / 3) + np.cos(v / 3) + X.sum(axis=1) + 0.7 * rng.normal(size=130)
        fit = gs.cpar("y ~ " + " + ".join(names), data, neighbors="aicc", kernel="bisquare")
        rejected.append(fit.variation_test(draws=19, seed=seed)["pvalue"] <= 0.05)
    some = islice(maps("a slope and the intercept vary"), MAPS // 2)
    pvalues = [gs.cpar("y ~ x + z", data).variation_test(draws=19)["pvalue"] for data in some]
    show({"variation_test rejects": (pd.DataFrame(pvalues) <= 0.05).mean()})
    shares = pd.DataFrame(rejected).mean()
    show({"variation_test rejects": {"the intercept": shares["Intercept"], "a slope": shares[names].mean()}})


def blocks():
    from svc_data import data_sets

    def error(fit):
        fold, y = make_blocks(fit.sample).fold, fit.sample.y
        errors = [y[out] - fit.predict_held_out(out) for out in (fold == one for one in np.unique(fold))]
        return np.sqrt(np.mean(np.concatenate(errors) ** 2))

    with tempfile.TemporaryDirectory() as scratch:
        sets = data_sets(Path(scratch))
    rows = {}
    for name, (formula, data) in sets.items():
        ols = error(gs.ols(formula, data))
        rows[name] = {window: error(gs.cpar(formula, data, window)) / ols for window in ("gcv", "block")}
    show(rows | {"geometric mean": np.exp(np.log(pd.DataFrame(rows)).mean(axis=1)).to_dict()})


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in (checks, robust, constancy, blocks):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
