"""The bias and the coverage of 95% intervals under fixed effects, clusters and HAC errors, outside OLS.

python benchmarks/options.py [counts|filtered|moments|quantiles] [replications]
"""

import sys
import warnings

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy import special

import geospec as gs
from geospec.core.model import sample_for
from geospec.models.registry import MODELS

rng = np.random.default_rng(0)
PANEL = ("place", "year")


def lattice(side, periods=1):
    """Cells of 1 km in districts of 3 by 3. x is alike within a district."""
    row, column = np.divmod(np.arange(side * side), side)
    cells = gpd.GeoSeries(shapely.box(column, row, column + 1, row + 1), crs=32616).scale(1e3, 1e3, origin=(0, 0))
    columns = {"place": range(side * side), "district": row // 3 * side + column // 3}
    one = gpd.GeoDataFrame(columns, geometry=cells.translate(450_000, 4_600_000))
    frame = pd.concat([one.assign(year=year) for year in range(periods)], ignore_index=True)
    x = shared(frame.district * periods + frame.year) + rng.normal(size=len(frame))
    return frame.assign(x=x, y=rng.poisson(3, len(frame)))


def shared(groups):
    return rng.normal(size=groups.max() + 1)[groups]


def study(title, frame, draw, truth, fits, replications):
    """``draw`` gives y for a sample, and ``fits`` the name and options of each model."""
    models = {label: MODELS[name].with_options(**options) for label, (name, options) in fits.items()}
    sample, rows = sample_for(list(models.values()), "y ~ x", frame, "rook"), []
    for _ in range(replications):
        drawn = sample.with_y(draw(sample))
        for label, model in models.items():
            fit = model.fit(drawn)
            for term, (lower, upper) in fit.conf_int().dropna().iterrows():
                if term in truth:
                    rows.append((label, term, fit.params[term] - truth[term], lower < truth[term] < upper))
    table = pd.DataFrame(rows, columns=["fit", "term", "bias", "covered"]).groupby(["fit", "term"], sort=False)
    print(f"\n{title}\n{table.mean().round(3).to_string()}", flush=True)


def spread(sample, rho, values):
    return sample.weights.operator.solve(rho, values)


def filtered(replications):
    """Innovations, or the errors themselves, are correlated within districts."""
    frame = lattice(21)
    x, district = frame.x.to_numpy(), frame.district.to_numpy()
    kinds = {"own": {}, "cluster": {"cluster": "district"}, "hac": {"cov": "hac"}}

    def e():
        return 0.7 * shared(district) + rng.normal(size=len(x))

    fits = {f"sem {how} {kind}": ("sem", {"method": how, **kinds[kind]}) for how in ("ml", "gmm") for kind in kinds}
    study("Filtered", frame, lambda sample: x + spread(sample, 0.4, e()), {"x": 1}, fits, replications)
    study("Districts alone", frame, lambda sample: x + e(), {"x": 1}, fits, replications)
    fits = {"sar ml": ("sar", {})} | {f"sac gmm {kind}": ("sac", {"method": "gmm", **kinds[kind]}) for kind in kinds}
    truth = {"x": 1, "rho": 0.3}
    study("Lag", frame, lambda sample: spread(sample, 0.3, x + e()), truth, fits, replications)


def moments(replications):
    """Three periods, with effects of places and years."""
    frame = lattice(12, 3)
    trend = frame.x.to_numpy() + shared(frame.place) + shared(frame.year)
    for name, rho, lam in (("sar", 0.3, 0.0), ("sem", 0.0, 0.4), ("sac", 0.3, 0.4)):
        options = {"method": "gmm", "panel": PANEL, "effects": "both"}
        fits = {"classical": (name, options), "by place": (name, options | {"cov": "robust"})}

        def draw(sample, rho=rho, lam=lam):
            return spread(sample, rho, trend + spread(sample, lam, rng.normal(size=sample.n)))

        study(name, frame, draw, {"x": 1, "rho": rho, "lambda": lam}, fits, replications)


if __name__ == "__main__":
    warnings.simplefilter("ignore", gs.GeospecWarning)
    globals()[sys.argv[1]](int(sys.argv[2]) if len(sys.argv) > 2 else 400)
