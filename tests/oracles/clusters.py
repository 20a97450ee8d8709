"""Sales of parcels in tracts and years, and pyfixest's errors for them.

``python -m tests.oracles.clusters`` writes clusters.json, and needs pyfixest.
"""

import json
from pathlib import Path

import geopandas as gpd
import numpy as np

FILE = Path(__file__).with_suffix(".json")
NONNESTED = {"count_effects": "nonnested"}
CASES = {
    "two ways": {"cluster": ["tract", "year"]},
    "two ways, weighted": {"cluster": ["tract", "year"], "case_weights": "size"},
    "two ways, instruments": {"cluster": ["tract", "year"], "endog": "z", "instruments": "q"},
    "two ways, both nested": {"cluster": ["tract", "year"], "absorb": ["tract", "year"], **NONNESTED},
    "two ways, all counted": {"cluster": ["tract", "year"], "absorb": ["tract", "year"]},
    "one nested": {"cluster": ["tract"], "absorb": ["tract", "year"], **NONNESTED},
    "crossed": {"cluster": ["tract"], "absorb": ["tract:year"]},
    "crossed, nested": {"cluster": ["tract"], "absorb": ["tract:year", "style"], **NONNESTED},
    "crossed clusters": {"cluster": ["tract:year"], "absorb": ["style"]},
    "singletons, robust": {"cov": "robust", "absorb": ["parcel"]},
    "singletons, clustered": {"cluster": ["parcel"], "absorb": ["parcel"]},
    "singletons, nested": {"cluster": ["parcel"], "absorb": ["parcel", "year"], **NONNESTED},
}


def sales(n=1500):
    """x and the errors have parts that a tract shares, and parts that a year shares."""
    rng = np.random.default_rng(0)
    parcel, year = rng.integers(1200, size=n), rng.integers(24, size=n)
    tract, xy = parcel // 30, rng.uniform(4e5, 5e5, (2, 1200))
    x, q, u, v = (
        rng.normal(size=(4, 40))[:, tract] + rng.normal(size=(4, 24))[:, year] + rng.normal(size=(4, n))
    )
    columns = {"parcel": parcel, "tract": tract, "year": 2000 + year, "style": rng.integers(3, size=n)}
    columns |= {"x": x, "q": q, "z": q + v, "y": x + u, "size": rng.uniform(1, 4, n)}
    columns["count"] = rng.poisson(np.exp(x / 4 + u / 4))
    return gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy(*xy[:, parcel]), crs=32633)


def by_pyfixest(data, options):
    import pyfixest

    formula = "y ~ x" if "endog" in options else "y ~ x + z"
    if "absorb" in options:
        formula += " | " + " + ".join(options["absorb"]).replace(":", "^")
    if "endog" in options:
        formula += " | z ~ q"
    vcov = {"CRV1": "+".join(options["cluster"]).replace(":", "_")} if "cluster" in options else "hetero"
    fit = pyfixest.feols(
        formula,
        data.drop(columns="geometry").assign(tract_year=data.tract * 10_000 + data.year),
        vcov=vcov,
        weights=options.get("case_weights"),
        ssc=pyfixest.ssc(k_fixef=options.get("count_effects", "full")),
        fixef_rm="singleton",
        fixef_tol=1e-12,
    )
    return [part[["x", "z"]].tolist() for part in (fit.coef(), fit.se(), fit.pvalue())]


if __name__ == "__main__":
    found = {name: by_pyfixest(sales(), options) for name, options in CASES.items()}
    FILE.write_text(json.dumps(found, indent=1) + "\n")
