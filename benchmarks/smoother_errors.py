"""The coverage of 95% intervals for a smoother's mean slope, with clustered, HAC and robust errors.

Half the variance of x and of the error is shared: within 49 square districts, or fading with distance.

    python benchmarks/smoother_errors.py [draws]
"""

import sys
import warnings

import geopandas as gpd
import numpy as np
from scipy.spatial.distance import cdist

import geospec as gs

ROWS = 600
FITS = {
    "cpar, window 0.2": (gs.cpar, "y", {"window": 0.2}),
    "cpar, searched": (gs.cpar, "y", {}),
    "semiparametric, window 0.2": (gs.semiparametric, "y", {"window": 0.2}),
    "lwr, window 0.5": (gs.lwr, "y", {"window": 0.5}),
    "Poisson cpar, window 0.2": (gs.cpar, "cases", {"window": 0.2, "family": "poisson"}),
    "median cpar, window 0.2": (gs.cpar, "y", {"window": 0.2, "quantile": 0.5}),
}


def main(draws):
    points = np.random.default_rng(0).uniform(0, 10_000, (ROWS, 2))
    district = np.floor(points * 7 / 10_000) @ [7, 1]
    places = gpd.GeoDataFrame({"district": district}, geometry=gpd.points_from_xy(*points.T), crs=32616)
    truths = {
        "districts": (district[:, None] == np.arange(49), {"cluster": "district"}),
        "distance": (np.linalg.cholesky(np.exp(-cdist(points, points) / 800)), {"cov": "hac"}),
    }
    for label, (model, response, options) in FITS.items():
        for truth, (root, errors) in truths.items():
            rng, covered = np.random.default_rng(1), []
            for _ in range(draws):
                x, error = rng.normal(size=(2, root.shape[1])) @ root.T + rng.normal(size=(2, ROWS))
                data = places.assign(x=x, y=error, cases=rng.poisson(np.exp(1 + error / 3)))
                fits = (
                    model(f"{response} ~ x", data, **options, **own) for own in (errors, {"cov": "robust"})
                )
                covered.append([fit.wald_test("x").pvalue > 0.05 for fit in fits])
            own, robust = np.mean(covered, axis=0)
            print(f"{label:28} {truth:10} {own:.1%} (robust {robust:.1%})", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(int(sys.argv[1]) if sys.argv[1:] else 200)
