"""Local likelihood beside mgwr, every family on large data, and how often intervals and warnings are right.

The simulated map is uniform points with three regressors. The intercept and two slopes vary over it.
Times are CPU seconds for the window search and the fit with standard errors, once the loops are compiled.
"""

import warnings

import numpy as np
from harness import main, run, table

LIKE_MGWR = {"neighbors": "aicc", "kernel": "bisquare"}
TERMS = {"cpar": "a + b + c", "lwr": "a + u"}
MODELS = {
    "Poisson": ("count", {"family": "poisson", "exposure": "pop"}),
    "logit": ("yes", {"family": "binomial"}),
    "probit": ("yes", {"family": "binomial", "link": "probit"}),
    "negative binomial": ("spread", {"family": "negative-binomial", "exposure": "pop"}),
    "median": ("y", {"quantile": 0.5}),
    "quantile 0.9": ("y", {"quantile": 0.9}),
}
MISFITS = {
    "Poisson, overdispersed": ("spread", MODELS["Poisson"][1]),
    "the same, robust": ("spread", MODELS["Poisson"][1] | {"cov": "robust"}),
    "median, unequal variances": ("uneven", {"quantile": 0.5}),
}


def outcomes(data, index, rng):
    """``spread`` has alpha 0.5."""
    from scipy import special

    n, mean = len(data), data["pop"] * np.exp(index)
    return data.assign(
        count=rng.poisson(mean),
        yes=rng.binomial(1, special.expit(index)),
        y=index + rng.normal(size=n),
        spread=rng.poisson(mean * rng.gamma(2, 0.5, n)),
        uneven=index + np.exp(0.5 * data["a"]) * rng.standard_t(4, n),
    )


def places(n, rng):
    import geopandas as gpd

    xy, X, pop = rng.uniform(0, 1, (n, 2)), rng.normal(size=(n, 3)), rng.uniform(1, 5, n)
    columns = {"u": xy[:, 0], "v": xy[:, 1], "a": X[:, 0], "b": X[:, 1], "c": X[:, 2], "pop": pop}
    return gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy(*(1e4 * xy).T), crs=32616)


def load(n):
    rng = np.random.default_rng(0)
    d = places(n, rng)
    varying = 0.5 * np.sin(4 * d["u"]) + (d["v"] - 0.2) * d["a"] + 0.4 * np.cos(5 * d["u"]) * d["b"]
    return outcomes(d, varying + 0.3 * d["c"], rng)


def ours(clock, n, name, more, model="cpar"):
    import geospec as gs

    (y, options), data = MODELS[name], load(n)
    smooth, formula = getattr(gs, model), f"{y} ~ {TERMS[model]}"
    smooth(formula, load(200), **options)
    with clock:
        fit = smooth(formula, data, **options, **more)
        cv = fit.cv if not more else None
    return {"window": fit.window, "aicc": fit.aicc, "cv": cv}


def with_mgwr(clock, n, name):
    from mgwr.gwr import GWR
    from mgwr.sel_bw import Sel_BW
    from spglm.family import Binomial, Poisson

    data = load(n)
    arrays = (
        data.get_coordinates().to_numpy(),
        data[[MODELS[name][0]]].to_numpy(float),
        data[[*"abc"]].to_numpy(),
    )
    options = (
        {"family": Poisson(), "offset": data[["pop"]].to_numpy()}
        if name == "Poisson"
        else {"family": Binomial()}
    )
    with clock:
        window = Sel_BW(*arrays, **options, n_jobs=1).search()
        fit = GWR(*arrays, window, **options, n_jobs=1).fit()
    return {"window": window, "aicc": fit.aicc}


def speed(folder):
    def rows():
        for name in MODELS:
            mine = run(ours, 5000, name, LIKE_MGWR if name in ("Poisson", "logit") else {})
            yield name, f"{mine.cpu:.1f}", f"{mine.answer['window']:g}", f"{mine.answer['aicc']:.1f}"

    table("5,000 rows", ["model", "CPU s", "window", "AICc"], rows())


def peer(folder):
    def rows():
        for name in "Poisson", "logit":
            both = run(ours, 5000, name, LIKE_MGWR), run(with_mgwr, 5000, name, timeout=3000)
            cells = [
                f"{one.cpu:.1f} s; {one.answer['window']:g} neighbours; AICc {one.answer['aicc']:.1f}"
                for one in both
            ]
            yield name, *cells, f"{both[1].cpu / both[0].cpu:.0f}×"

    table("Beside mgwr, 5,000 rows", ["model", "geospec", "mgwr", "ratio"], rows())


def _large(model):
    def rows():
        for name in MODELS:
            if name != "median":
                mine = run(ours, 100_000, name, {}, model, timeout=6000)
                yield name, f"{mine.cpu:.0f}", f"{mine.megabytes:,.0f}", mine.answer.get("window")

    table(f"gs.{model} on 100,000 rows, with leave-one-out", ["model", "CPU s", "MB", "window"], rows())


def large(folder):
    _large("cpar")


def large_lwr(folder):
    _large("lwr")


def _trial(name, seed, window):
    """The slope of a is 0.5 everywhere and that of b is 0, on 400 points."""
    from scipy import special

    import geospec as gs

    (y, options), rng = (MODELS | MISFITS)[name], np.random.default_rng(seed)
    data = places(400, rng)
    index = 0.5 * data["a"]
    data = outcomes(data, index, rng)
    if name == "probit":
        data["yes"] = rng.binomial(1, special.ndtr(index))
    fit = gs.cpar(f"{y} ~ a + b", data, window, **options)
    family, bands, effect = fit.model.outcome, fit.bands(), fit.marginal_effects("a")
    if "quantile" in options:
        truth, slope = index + special.ndtri(options["quantile"]), 0.5
    else:
        size = family.size(fit.sample)
        truth, slope = family.mean(index, size), 0.5 * family.from_rate(family.slopes(index)[0], size).mean()
    return (
        (np.abs(fit.params["a"] - 0.5) < 1.96 * fit.bse["a"]).mean(),
        ((bands["lower"] < truth) & (truth < bands["upper"])).mean(),
        abs(effect["total"] - slope) < 1.96 * effect["total_se"],
        fit.significant()["b"].any(),
        any("overdispersed" in text or "are correlated" in text for text in fit.warnings),
    )


def level(folder, maps=100):
    warnings.simplefilter("ignore")
    header = ["model", "local slope covered", "fit covered", "average effect covered", "false map", "warned"]

    def rows(window):
        for name in MODELS | MISFITS:
            shares = np.mean([_trial(name, seed, window) for seed in range(1000, 1000 + maps)], axis=0)
            yield name, *(f"{share:.1%}" for share in shares)

    table(f"95% intervals and 5% tests at a window of 0.3, in {maps} maps", header, rows(0.3))


if __name__ == "__main__":
    main(speed, level, slow=(peer, large, large_lwr))
