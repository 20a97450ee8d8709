"""The bias and the coverage of 95% intervals under fixed effects, clusters and HAC errors, outside OLS.

python benchmarks/options.py [counts|durbin|filtered|moments|quantiles] [replications]
"""

import sys
import warnings
from functools import partial
from itertools import product

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy import special

import geospec as gs
from geospec.core.discrete import Binomial, NegativeBinomial, Poisson
from geospec.core.model import sample_for
from geospec.models.registry import MODELS

rng = np.random.default_rng(0)
PANEL = ("place", "year")


def lattice(side, periods=1):
    """Cells of 1 km in districts of 3 by 3. x is alike within a district."""
    row, column = np.divmod(np.arange(side * side), side)
    cells = gpd.GeoSeries(shapely.box(column, row, column + 1, row + 1), crs=32616).scale(
        1e3, 1e3, origin=(0, 0)
    )
    columns = {"place": range(side * side), "district": row // 3 * side + column // 3}
    one = gpd.GeoDataFrame(columns, geometry=cells.translate(450_000, 4_600_000))
    frame = pd.concat([one.assign(year=year) for year in range(periods)], ignore_index=True)
    x = shared(frame.district * periods + frame.year) + rng.normal(size=len(frame))
    return frame.assign(x=x, y=rng.poisson(3, len(frame)))


def shared(groups):
    return rng.normal(size=groups.max() + 1)[groups]


def study(title, frame, draw, truth, fits, replications):
    """``draw`` gives y for a sample, and ``fits`` the name and options of each model.

    ``truth`` has coefficients, and may have the mean "effect" of x, or None for a test of a true null.
    """
    models = {label: MODELS[name].with_options(**options) for label, (name, options) in fits.items()}
    sample, rows = sample_for(list(models.values()), "y ~ x", frame, "rook"), []
    for _ in range(replications):
        drawn = sample.with_y(draw(sample))
        for label, model in models.items():
            fit = model.fit(drawn)
            found = pd.concat([fit.params, fit.conf_int()], axis=1)
            if "effect" in truth:
                effect, se = fit.marginal_effects("x")[["total", "total_se"]]
                found.loc["effect"] = effect, effect - 1.96 * se, effect + 1.96 * se
            for term, (estimate, lower, upper) in found[found.index.isin(truth)].iterrows():
                covered = np.nan if np.isnan(lower) else float(lower < truth[term] < upper)
                rows.append((label, term, truth[term], estimate, covered))
            if tested := [name for name, value in truth.items() if value is None and label == "classical"]:
                pvalues = fit.tests().pvalue
                rows += [(label, name, np.nan, np.nan, float(pvalues[name] > 0.05)) for name in tested]
    table = pd.DataFrame(rows, columns=["fit", "term", "truth", "mean", "covered"])
    print(f"\n{title}\n{table.groupby(['fit', 'term'], sort=False).mean().round(3).to_string()}", flush=True)


def spread(sample, rho, values):
    return sample.weights.operator.solve(rho, values)


def filtered(replications):
    """Innovations, or the errors themselves, are correlated within districts."""
    frame = lattice(21)
    x, district = frame.x.to_numpy(), frame.district.to_numpy()
    kinds = {"own": {}, "cluster": {"cluster": "district"}, "hac": {"cov": "hac"}}

    def e():
        return 0.7 * shared(district) + rng.normal(size=len(x))

    fits = {
        f"sem {how} {kind}": ("sem", {"method": how, **kinds[kind]})
        for how in ("ml", "gmm")
        for kind in kinds
    }
    study("Filtered", frame, lambda sample: x + spread(sample, 0.4, e()), {"x": 1}, fits, replications)
    study("Districts alone", frame, lambda sample: x + e(), {"x": 1}, fits, replications)
    fits = {"sar ml": ("sar", {})} | {
        f"sac gmm {kind}": ("sac", {"method": "gmm", **kinds[kind]}) for kind in kinds
    }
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


def counts(replications):
    """225 places, each with an effect that is related to x."""
    cases = {
        "Poisson": ("poisson", Poisson(), {"moran": None, "overdispersion": None}),
        "Poisson, overdispersed": ("poisson", NegativeBinomial().at(0.5), {"moran": None}),
        "Negative binomial": ("negative-binomial", NegativeBinomial().at(0.5), {"alpha": 0.5}),
        "Logit": ("binomial", Binomial(), {"moran": None}),
    }
    for (title, (name, family, more)), periods in product(cases.items(), (3, 10)):
        frame = lattice(15, periods).assign(y=rng.integers(2, size=225 * periods))
        effects = 0.7 * shared(frame.place)
        frame["x"] += effects
        index = frame.x.to_numpy() / 2 + effects
        truth = {"x": 0.5, "effect": family.slopes(index)[0].mean() / 2, **more}
        options = {"family": name, "panel": PANEL}
        fits = {"classical": ("glm", options), "by place": ("glm", options | {"cov": "robust"})}
        draw = partial(lambda family, index, _: family.draw(rng, index), family, index)
        study(f"{title}, {periods} periods", frame, draw, truth, fits, replications)


def durbin(replications):
    """Counts on 225 places."""
    frame = lattice(15)
    x = frame.x.to_numpy()
    for name, rho, lam in (("sdm", 0.4, 0.0), ("sdem", 0.0, 0.4)):

        def draw(sample, rho=rho, lam=lam):
            u = spread(sample, lam, rng.normal(0, 0.5, len(x)))
            return rng.poisson(np.exp(spread(sample, rho, 1 + 0.3 * x + 0.2 * sample.weights.sparse @ x + u)))

        truth = {"x": 0.3, "W_x": 0.2, "rho": rho, "lambda": lam}
        study(name, frame, draw, truth, {"poisson": (name, {"family": "poisson"})}, replications)


def quantiles(replications):
    """Correlation within districts; an endogenous x; and fixed effects under a spread that grows with x."""
    frame = lattice(21)
    x, district = frame.x.to_numpy(), frame.district.to_numpy()
    kinds = {"own": {}, "cluster": {"cluster": "district"}, "hac": {"cov": "hac"}}
    for name, rho in (("quantreg", 0.0), ("sar", 0.3)):

        def draw(sample, rho=rho):
            return spread(sample, rho, x + 0.7 * shared(district) + rng.normal(size=len(x)))

        fits = {kind: (name, {"quantile": 0.5, **options}) for kind, options in kinds.items()}
        study(name, frame, draw, {"x": 1, "rho": rho}, fits, replications)

    def endogenous(sample):
        e = rng.normal(size=len(x))
        sample.X[:, 1] = x + 0.7 * e + 0.7 * rng.normal(size=len(x))
        return sample.X[:, 1] + e

    fits = {"plain": ("quantreg", {}), "instrument": ("quantreg", {"endog": "x", "instruments": "q"})}
    study(
        "Endogenous",
        frame.assign(q=x, x=x + rng.normal(size=len(x))),
        endogenous,
        {"x": 1},
        fits,
        replications,
    )
    for periods, tau in product((4, 25), (0.5, 0.8)):
        frame = lattice(12, periods).assign(x=rng.uniform(0, 2, 144 * periods))
        x, effects, options = frame.x.to_numpy(), shared(frame.place), {"quantile": tau, "panel": PANEL}

        def draw(_, x=x, effects=effects):
            return x + effects + (1 + x / 2) * rng.normal(size=len(x))

        fits = {"own": ("quantreg", options), "by place": ("quantreg", options | {"cov": "robust"})}
        study(
            f"Quantile {tau}, {periods} periods",
            frame,
            draw,
            {"x": 1 + special.ndtri(tau) / 2},
            fits,
            replications,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", gs.GeospecWarning)
    globals()[sys.argv[1]](int(sys.argv[2]) if len(sys.argv) > 2 else 400)
