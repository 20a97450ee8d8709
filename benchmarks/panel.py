"""Panels: speed against spreg, published figures, and how often intervals, tests and warnings are right.

python benchmarks/panel.py [speed] [kinds] [produc] [coverage] [hac] [sizes] [smoothers]
"""

import os
import resource
import subprocess
import warnings
from dataclasses import replace
from pathlib import Path

import harness
import numpy as np

FORMULA, KEYS = "y ~ x + z", ("id", "year")
SPREG = {"sar": "Panel_FE_Lag", "sem": "Panel_FE_Error"}
LIMIT = 900  # seconds on the wall


def places_and_rows(n, periods, missing=0.0, seed=0):
    """Voronoi cells, and the long table of their keys."""
    import geopandas as gpd
    import pandas as pd
    import shapely

    rng = np.random.default_rng(seed)
    points, frame = shapely.multipoints(rng.uniform(0, 1e6, (n, 2))), shapely.box(0, 0, 1e6, 1e6)
    cells = shapely.intersection(shapely.get_parts(shapely.voronoi_polygons(points)), frame)
    places = gpd.GeoDataFrame({"id": np.arange(n)}, geometry=cells, crs=5070)
    rows = pd.DataFrame({"id": np.tile(np.arange(n), periods), "year": np.arange(periods).repeat(n)})
    rows = rows[rng.uniform(size=len(rows)) >= missing]
    return places, rows.merge(places).set_geometry("geometry")


class Truth:
    """Draws y = rho Wy + x - z / 2 + effects + u on one panel, where x and the errors may persist."""

    def __init__(self, n, periods, missing=0.0):
        from geospec.inputs.sample import build_sample

        self.places, rows = places_and_rows(n, periods, missing)
        self.data = rows.assign(
            **dict(zip("xzy", np.random.default_rng(0).normal(size=(3, len(rows))), strict=True))
        )
        self.sample, self.shape = build_sample(FORMULA, self.data, panel=KEYS), (n, periods)
        self.unit, self.period = rows["id"].to_numpy(), rows["year"].to_numpy()

    def _series(self, rng, persistence):
        values = rng.normal(size=self.shape)
        for t in range(1, self.shape[1]):
            values[:, t] = persistence * values[:, t - 1] + np.sqrt(1 - persistence**2) * values[:, t]
        return values[self.unit, self.period]

    def draw(
        self, rng, rho=0.0, lam=0.0, persistence=0.0, unequal=False, shocks=0.0, related=0.0, effects=1.0
    ):
        solve, (n, periods) = self.sample.weights.operator.solve, self.shape
        effect, level = rng.normal(size=(2, n))[:, self.unit]
        x, z, e = (self._series(rng, each) for each in (0.8, 0.0, persistence))
        x = x + level / 2 + related * effect
        e = e * np.exp(0.5 * (x - level / 2) - 0.25) if unequal else e
        trend = x - z / 2 + effects * effect + shocks * rng.normal(size=periods)[self.period]
        y = solve(rho, trend + solve(lam, e))
        return replace(self.sample, y=y, X=np.column_stack([np.ones(len(y)), x, z]))

    def table(self, **truth):
        sample = self.draw(np.random.default_rng(1), **truth)
        return self.data.assign(y=sample.y, x=sample.X[:, 1], z=sample.X[:, 2])


def ours(clock, name, n, periods, effects="unit", missing=0.0):
    """From the long table with its shapes to the estimates and their errors, building W on the way."""
    import geospec as gs

    model, data = (
        getattr(gs, name),
        Truth(n, periods, missing).table(**{"lam" if name == "sem" else "rho": 0.5}),
    )
    with clock:
        fit = model(FORMULA, data, panel=KEYS, effects=effects)
        return {"params": fit.params.to_numpy(), "bse": fit.bse.to_numpy()}


def given_w(clock, name, n, periods):
    """From the long table and a W that is ready, but not yet analysed, as spreg gets them."""
    import geospec as gs

    truth = Truth(n, periods)
    data = truth.table(**{"lam" if name == "sem" else "rho": 0.5}).drop(columns="geometry")
    model, w = getattr(gs, name), gs.weights(truth.places.set_index("id"))
    with clock:
        fit = model(FORMULA, data, w, panel=KEYS)
        return {"params": fit.params.to_numpy(), "bse": fit.bse.to_numpy()}


def theirs(clock, name, n, periods):
    """From sorted arrays and a W that is ready, within 18 GB."""
    resource.setrlimit(resource.RLIMIT_AS, (18 << 30, 18 << 30))
    import spreg

    import geospec as gs

    truth = Truth(n, periods)
    data, w = (
        truth.table(**{"lam" if name == "sem" else "rho": 0.5}),
        gs.weights(truth.places).to_libpysal().to_W(),
    )
    y, X = data[["y"]].to_numpy(), data[["x", "z"]].to_numpy()
    with clock:
        return {"params": getattr(spreg, SPREG[name])(y, X, w).betas.ravel()}


def speed(folder, counts=(1000, 3000)):
    def row(name, n):
        whole, own, peer = (harness.run(job, name, n, 30, timeout=LIMIT) for job in (ours, given_w, theirs))
        harness.difference(whole, own, "params", 1e-6)
        return (
            name,
            n,
            whole,
            own,
            peer,
            harness.ratio(peer, own),
            harness.difference(own, peer, "params", 1e-5),
        )

    header = ["model", "places", "from shapes", "given W", "spreg, given W", "times faster", "difference"]
    harness.table("Unit effects, 30 periods", header, (row(name, n) for name in SPREG for n in counts))


def kinds(folder):
    def rows():
        for effects, missing in (("both", 0.0), ("random", 0.0), ("unit", 0.05), ("both", 0.05)):
            found = [harness.run(ours, name, 3000, 30, effects, missing) for name in SPREG]
            yield effects, f"{missing:.0%}", *found

    harness.table("3,000 places by 30 periods", ["effects", "rows missing", *SPREG], rows())


def produc(folder):
    """Munnell's states, from R's plm, with usaww.txt from GEOSPEC_DATA."""
    import pandas as pd

    import geospec as gs

    script = f"data(Produc, package = 'plm'); write.csv(Produc, '{folder}/produc.csv')"
    subprocess.run(["Rscript", "-e", script], check=True)
    data, w = (
        pd.read_csv(folder / "produc.csv"),
        np.loadtxt(Path(os.environ["GEOSPEC_DATA"], "public/usaww.txt")),
    )
    formula, keys = "log(gsp) ~ log(pcap) + log(pc) + log(emp) + unemp", ("state", "year")
    lag, error = gs.sar(formula, data, w, panel=keys), gs.sem(formula, data, w, panel=keys, effects="random")
    rows = [
        ("lag, unit effects: rho", f"{lag.rho:.7f}", "0.2746887"),
        ("error, random effects: lambda", f"{error.lambdas[0]:.6f}", "0.538876"),
        ("error, random effects: intercept", f"{error.params['Intercept']:.4f}", "2.3868"),
    ]
    harness.table(
        "US state production", ["figure", "geospec", "spreg and spatialreg, or a dense likelihood"], rows
    )


def _shares(trial, replications):
    return np.nanmean([trial(np.random.default_rng(seed)) for seed in range(replications)], axis=0)


def coverage(folder, replications=200):
    from scipy import stats

    from geospec.models.panel.covariance import Rows, clustered
    from geospec.models.registry import MODELS

    def row(name, effects, n, periods, missing, errors, truth):
        panel, model = Truth(n, periods, missing), MODELS[name].with_options(panel=KEYS, effects=effects)
        spatial = {"ols": {}, "sar": {"rho": 0.5}, "sem": {"lam": 0.5}}[name]

        def trial(rng):
            result = model.fit(panel.draw(rng, **spatial, **truth))
            fit, at = result._estimate, [list(result.params.index).index("x"), -1]
            miss = fit.theta[at] - [1, 0.5 if spatial else np.nan]
            robust = clustered(Rows(fit), fit.cov, "id", fit.panel.unit)
            covered = [
                np.where(
                    np.isnan(miss), np.nan, abs(miss) < stats.t.ppf(0.975, df) * np.sqrt(cov.diagonal()[at])
                )
                for cov, df in ((fit.cov, result.df_resid or 1e9), (robust.matrix, robust.df))
            ]
            warned = [
                any(text in said for said in result.warnings) for text in ("Give cluster", "share shocks")
            ]
            return [miss[1], *covered[0], *covered[1], *warned]

        bias, *shares = _shares(trial, replications)
        size = f"{n} × {periods}" + f", {missing:.0%} missing" * bool(missing)
        return (
            name,
            effects,
            size,
            errors,
            *(
                "" if np.isnan(v) else f"{v:{form}}"
                for v, form in zip([bias, *shares], ["+.3f", *[".0%"] * 6], strict=True)
            ),
        )

    lasting, shocks = {"persistence": 0.8}, {"shocks": 1.0}
    cases = [
        ("ols", "unit", 50, 15, 0.0, "persistent", lasting),
        ("sar", "unit", 50, 15, 0.0, "independent", {}),
        ("sar", "unit", 50, 15, 0.0, "persistent", lasting),
        ("sem", "unit", 50, 15, 0.0, "persistent", lasting),
        ("sar", "unit", 100, 3, 0.0, "unequal", {"unequal": True}),
        ("sem", "unit", 100, 3, 0.0, "unequal", {"unequal": True}),
        ("sar", "unit", 50, 15, 0.0, "common shocks", {"shocks": 0.5}),
        ("sar", "both", 25, 15, 0.0, "common shocks", shocks),
        ("sem", "both", 25, 15, 0.0, "common shocks", shocks),
        ("sar", "both", 50, 5, 0.2, "common shocks", shocks),
        ("sem", "both", 50, 5, 0.2, "common shocks", shocks),
        ("sar", "random", 50, 8, 0.0, "persistent", lasting),
        ("sem", "random", 50, 8, 0.0, "independent", {}),
        ("sem", "random", 50, 8, 0.0, "persistent", lasting),
    ]
    header = [
        "model",
        "effects",
        "panel",
        "errors",
        "bias of rho or lambda",
        "default: x",
        "spatial",
        "clustered: x",
        "spatial",
    ]
    header += ["told to cluster", "told of shocks"]
    harness.table(
        f"Coverage of 95% intervals in {replications} draws", header, (row(*case) for case in cases)
    )


def hac(folder, replications=200):
    """x and the errors both persist, and both are correlated between neighbours."""
    from geospec.models.registry import MODELS

    panel = Truth(200, 6)

    def trial(rng):
        sample = panel.draw(rng, lam=0.7, persistence=0.8)
        x = sample.weights.operator.solve(0.7, sample.X[:, 1])
        sample = replace(sample, y=sample.y + x - sample.X[:, 1], X=np.c_[sample.X[:, 0], x, sample.X[:, 2]])
        models = (MODELS["ols"].with_options(panel=KEYS, cov=cov) for cov in ("classical", "robust", "hac"))
        return [np.prod(model.fit(sample).conf_int().loc["x"] - 1) < 0 for model in models]

    shares = [f"{share:.0%}" for share in _shares(trial, replications)]
    title = f"Coverage of ols with unit effects in {replications} draws of 200 places by 6 periods"
    harness.table(title, ["classical", "clustered by place", "HAC"], [shares])


def sizes(folder, replications=200):
    from geospec.models.registry import MODELS

    names = ["lm_error", "lm_lag", "clustered_lm_error", "clustered_lm_lag", "clustered_robust_lm_error"]
    names += [
        "clustered_robust_lm_lag",
        "hausman",
        "hausman_contrast",
        "clustered_hausman",
        "serial_correlation",
    ]

    def row(name, effects, missing, label, truth):
        panel, model = Truth(50, 8, missing), MODELS[name].with_options(panel=KEYS, effects=effects)

        def trial(rng):
            pvalues = model.fit(panel.draw(rng, **truth)).tests().pvalue.reindex(names)
            return (pvalues < 0.05).where(pvalues.notna()).astype(float)

        shares = _shares(trial, replications)
        return name, effects, label, *("" if np.isnan(share) else f"{share:.0%}" for share in shares)

    cases = [
        ("ols", "unit", 0.0, "independent errors", {}),
        ("ols", "both", 0.2, "the same, 20% missing", {"shocks": 1.0}),
        ("ols", "unit", 0.0, "persistent errors", {"persistence": 0.8}),
        ("ols", "unit", 0.0, "effects related to x", {"related": 0.4}),
        ("sar", "unit", 0.0, "rho = 0.5", {"rho": 0.5}),
    ]
    title = f"Rejections at 5% in {replications} draws of 50 places by 8 periods"
    harness.table(title, ["model", "effects", "truth", *names], (row(*case) for case in cases))


def smoothers(folder, replications=30):
    """Constant slopes throughout. The verdict is that of gs.compare without blocks."""
    import geospec as gs

    panel = Truth(100, 5)

    def row(label, truth):
        def trial(rng):
            sample = panel.draw(rng, **truth)
            data = panel.data.assign(y=sample.y, x=sample.X[:, 1], z=sample.X[:, 2])
            both = gs.compare(FORMULA, data, panel=KEYS, blocks=0)
            voided = any("persist from period" in text for text in both.fits["cpar"].warnings)
            return [voided, both.best == "sar", both.best == "cpar"]

        return label, *(f"{share:.0%}" for share in _shares(trial, replications))

    cases = [
        ("no effects", {"effects": 0.0}),
        ("effects related to x", {"related": 0.5}),
        ("effects, rho = 0.5", {"rho": 0.5}),
    ]
    header = ["truth", "CPAR's tests are voided", "SAR is called best", "CPAR is called best"]
    harness.table(
        f"{replications} comparisons of 100 places by 5 periods", header, (row(*case) for case in cases)
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    harness.main(speed, kinds, produc, coverage, hac, sizes, smoothers)
