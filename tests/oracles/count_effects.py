"""Rare counts by tract and year, and pyfixest's Poisson fits to them.

``python -m tests.oracles.count_effects`` writes count_effects.json, and needs pyfixest.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd

FILE = Path(__file__).with_suffix(".json")
NONNESTED = {"count_effects": "nonnested"}
CASES = {
    "robust": {"absorb": ["tract"], "cov": "robust"},
    "two factors": {"absorb": ["tract", "year"], "cluster": ["tract"], **NONNESTED},
    "two ways": {"absorb": ["tract", "year"], "cluster": ["tract", "year"], **NONNESTED},
    "crossed": {"absorb": ["tract", "county:year"], "cluster": ["county"], **NONNESTED},
    "weighted": {"absorb": ["tract"], "cluster": ["tract"], "case_weights": "size", **NONNESTED},
}


def counts(tracts=2000, years=25):
    """Most years are missing, and many tracts have no case at all, or one row."""
    rng = np.random.default_rng(0)
    tract, year = np.divmod(np.flatnonzero(rng.random(tracts * years) < 0.2), years)
    effect, n = rng.normal(size=tracts)[tract], len(tract)
    x, z = rng.normal(size=(2, n)) + effect / 2
    y = rng.poisson(np.exp(x / 2 - z / 4 + effect + np.sin(year) / 3 - 1 + rng.normal(0, 0.4, n)))
    columns = {"tract": tract, "county": tract // 50, "year": year, "size": rng.uniform(1, 4, n)}
    return pd.DataFrame(columns | {"x": x, "z": z, "y": y})


if __name__ == "__main__":
    import pyfixest

    found = {}
    for name, options in CASES.items():
        fit = pyfixest.fepois(
            f"y ~ x + z | {' + '.join(options['absorb']).replace(':', '^')}",
            counts(),
            vcov={"CRV1": " + ".join(options["cluster"])} if "cluster" in options else "hetero",
            weights=options.get("case_weights"),
            iwls_tol=1e-13,
            iwls_maxiter=100,
            demeaner=pyfixest.MapDemeaner(fixef_tol=1e-12),
        )
        found[name] = {"params": fit.coef().tolist(), "bse": fit.se().tolist()}
    FILE.write_text(json.dumps({"pyfixest": pyfixest.__version__, "fits": found}, indent=1) + "\n")
