"""The size of the tests of gs.glm, the coverage of intervals, and the cost of the fits at 100,000 rows.

python benchmarks/families.py [tests|quantiles|lag|time] [replications]
"""

import sys
import warnings

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from harness import run
from scipy import special

import geospec as gs
from geospec.inputs.sample import build_sample
from geospec.models.registry import MODELS

rng = np.random.default_rng(0)


def lattice(side):
    """x1 is smooth over the map, x2 is not, and large places lie together."""
    row, column = np.divmod(np.arange(side * side), side)
    x1 = np.sin(5 * row / side) + rng.normal(size=side * side) / 2
    size = np.ceil(np.exp(5 * column / side + rng.normal(size=side * side) / 2))
    cells = shapely.box(column, row, column + 1, row + 1)
    columns = {"y": x1**2, "x1": x1, "x2": rng.uniform(0, 2, side * side), "n": size}
    return gpd.GeoDataFrame(columns, geometry=cells, crs=32616).set_geometry(
        gpd.GeoSeries(cells, crs=32616).translate(450_000, 4_600_000)
    )


def tests(replications):
    count, trials = {"family": "poisson", "exposure": "n"}, {"family": "binomial", "trials": "n"}
    truths = {
        "Poisson": (count, lambda i, n: rng.poisson(n * np.exp(i - 1))),
        "rare Poisson": (count, lambda i, n: rng.poisson(n * np.exp(i - 4.5))),
        "overdispersed": (count, lambda i, n: rng.poisson(n * np.exp(i - 1 + rng.normal(0, 0.7, len(i))))),
        "extra zeros": (count, lambda i, n: rng.poisson(n * np.exp(i - 1)) * (rng.random(len(i)) < 0.7)),
        "logit": ({"family": "binomial"}, lambda i, n: rng.binomial(1, special.expit(i))),
        "rare logit": ({"family": "binomial"}, lambda i, n: rng.binomial(1, special.expit(i - 2.5))),
        "trials": (trials, lambda i, n: rng.binomial(n, special.expit(i - 1))),
        "overdispersed trials": (trials, lambda i, n: rng.binomial(n, special.expit(rng.normal(i - 1, 0.7)))),
    }
    sample = build_sample("y ~ x1 + x2", lattice(15), also=["n"])
    for name, (options, draw) in truths.items():
        model, rows = MODELS["glm"].with_options(**options), []
        for replication in range(replications + replications // 5):
            null = replication < replications
            field = 0 if null else sample.weights.operator.solve(0.8, rng.normal(0, 0.5, sample.n))
            y = draw(0.5 * sample.X[:, 1] + field, sample.column("n").to_numpy(int))
            fit = model.fit(sample.with_y(y.astype(float)))
            rejects = (fit.tests()["pvalue"] < 0.05).to_dict()
            rows.append(rejects | {"warned": bool(fit.warnings)} if null else {"power": rejects["moran"]})
        yield name, pd.DataFrame(rows, dtype=float).mean()


def errors(x2, tau):
    """Each law's draws, and the slope of its quantile in x2."""
    return {
        "normal": (rng.normal(size=len(x2)), 0),
        "t(3)": (rng.standard_t(3, len(x2)), 0),
        "skewed": (rng.exponential(size=len(x2)), 0),
        "unequal": (rng.normal(size=len(x2)) * (0.5 + x2), special.ndtri(tau)),
    }


def coverage(name, rho, sides, replications):
    for side in sides:
        sample = build_sample("y ~ x1 + x2", lattice(side))
        for tau in (0.5, 0.9):
            model, rows = MODELS[name].with_options(quantile=tau), {}
            for _ in range(replications):
                for law, (e, slope) in errors(sample.X[:, 2], tau).items():
                    y = sample.weights.operator.solve(rho, sample.X @ [1, 1, 2] + e)
                    fit = model.fit(sample.with_y(y))
                    error = (fit.params - pd.Series({"x1": 1, "x2": 2 + slope, "rho": rho})).dropna()
                    t = special.stdtrit(fit.df_resid, 0.975)
                    found = (error.abs() < t * fit.bse[error.index]).to_dict()
                    if rho:
                        total = fit.impacts().loc["x2"]
                        found["total"] = abs(total["total"] - (2 + slope) / (1 - rho)) < t * total["total_se"]
                        found["bias of rho"] = error["rho"]
                    rows.setdefault(law, []).append(found)
            for law, found in rows.items():
                yield f"{sample.n} rows, {tau}, {law}", pd.DataFrame(found, dtype=float).mean()


LARGE = {
    "poisson": ("glm", "cases", {"family": "poisson", "exposure": "n"}),
    "negative binomial": ("glm", "cases", {"family": "negative-binomial", "exposure": "n"}),
    "logit": ("glm", "I(y > 1)", {"family": "binomial"}),
    "probit": ("glm", "I(y > 1)", {"family": "binomial", "link": "probit"}),
    "quantreg": ("quantreg", "y", {"quantile": 0.9}),
    "quantile lag": ("sar", "y", {"quantile": 0.9}),
}


def whole_fit(clock, label):
    data, (model, y, options) = lattice(317), LARGE[label]
    data["y"] = data.x1 + data.x2 + rng.standard_t(3, len(data))
    data["cases"] = rng.poisson(data.n * np.exp(data.x1 / 2 - 2) * rng.gamma(2, 0.5, len(data)))
    w = gs.weights(data) if model == "sar" else None
    with clock:
        fit = getattr(gs, model)(f"{y} ~ x1 + x2", data, w, **options)
        fit.summary(), fit.to_geodataframe()


def seconds(_):
    for label in LARGE:
        found = run(whole_fit, label)
        yield label, {"CPU seconds": found.cpu, "MB": found.megabytes}


if __name__ == "__main__":
    warnings.simplefilter("ignore", gs.GeospecWarning)
    parts = {
        "tests": tests,
        "quantiles": lambda count: coverage("quantreg", 0, (15, 32), count),
        "lag": lambda count: coverage("sar", 0.5, (15, 32), count),
        "time": seconds,
    }
    for part in sys.argv[1:2] or parts:
        found = dict(parts[part](int(sys.argv[2]) if sys.argv[2:] else 300))
        print(pd.DataFrame(found).T.round(3).to_string(), end="\n\n")
