"""The smoothers beside their peers, how their cost grows, and what their shortcuts on large data cost.

The simulated map is uniform points with three regressors. The intercept and two slopes vary over it.
Times cover the window search and the fit with standard errors, once the loops are compiled.

The section `peers` needs the packages statspai, fastgwr and mpich (or another MPI). If they are in an
environment of their own, PEERS_PYTHON names its interpreter.
"""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import harness
import numpy as np
from harness import Measure, difference, main, ratio, run, run_command, table

FORMULA = "y ~ a + b + c"
LIKE_MGWR = {"neighbors": "aicc", "kernel": "bisquare"}
SMOOTHERS = {
    "cpar": ("cpar", FORMULA, {}),
    "lwr on location": ("lwr", "y ~ 1", {}),
    "lwr on two variables": ("lwr", "y ~ a + b", {}),
    "semiparametric": ("semiparametric", FORMULA, {}),
    "multiscale": ("cpar", FORMULA, {"multiscale": True}),
}
HOUSES = """suppressMessages(library(sp)); data(house, package = "spData"); d <- house@data
write.csv(data.frame(y = log(d$price), a = log(d$TLA), b = log(d$lotsize), c = d$age,
                     east = house@coords[, 1], north = house@coords[, 2]), commandArgs(TRUE)[1])"""


def load(source, seed=0, variation=1.0):
    """So many simulated rows, or the table at this path."""
    import geopandas as gpd
    import pandas as pd

    if isinstance(source, str):
        data = pd.read_csv(source)
    else:
        rng = np.random.default_rng(seed)
        (u, v), (a, b, c, noise) = rng.random((2, source)), rng.normal(size=(4, source))
        y = 1 + a - b + c + variation * (np.cos(5 * v) + a * np.sin(4 * u) + b * v) + noise
        data = pd.DataFrame({"y": y, "a": a, "b": b, "c": c, "east": 3e4 * u, "north": 3e4 * v})
    return gpd.GeoDataFrame(data, geometry=gpd.points_from_xy(data["east"], data["north"]))


def ours(clock, source, options, rounds=1):
    import geospec as gs

    data = load(source)
    gs.cpar(FORMULA, load(200))
    for _ in range(rounds):
        with clock:
            fit = gs.cpar(FORMULA, data, **options)
            params, bse = fit.params, fit.bse
    return {
        "window": fit.window,
        "aicc": fit.aicc,
        "gcv": fit.gcv,
        "fitted": np.exp(fit.fittedvalues.iloc[:200]),  # so that differences are absolute, not relative
        "params": np.exp(params.iloc[:200]),
        "bse": bse.iloc[:200] / np.sqrt(fit.sigma2),
        "error": fit.interpolation_error
        and fit.interpolation_error / np.sqrt(np.mean(fit.bands()["se"] ** 2)),
    }


def with_mgwr(clock, source, multiscale):
    """With mgwr's defaults, which use every core."""
    from mgwr.gwr import GWR, MGWR
    from mgwr.sel_bw import Sel_BW

    def arrays(data):
        return data[["east", "north"]].to_numpy(), data[["y"]].to_numpy(), data[["a", "b", "c"]].to_numpy()

    GWR(*arrays(load(200)), 50).fit()
    columns = arrays(load(source))
    with clock:
        selector = Sel_BW(*columns, multi=multiscale)
        window = selector.search()
        fit = (MGWR(*columns, selector) if multiscale else GWR(*columns, window)).fit()
        bse = fit.bse
    unit = bse[:200] / np.sqrt(fit.sigma2)
    return {"window": window, "aicc": fit.aicc, "params": np.exp(fit.params[:200]), "bse": unit}


def beside_mgwr(n, multiscale, tolerance):
    own = run(ours, n, {**LIKE_MGWR, "multiscale": multiscale}, 3)
    theirs = run(with_mgwr, n, multiscale, timeout=1200)
    if theirs.failure:
        return n, own, theirs
    window = theirs.answer["window"]
    window = dict(zip(["Intercept", "a", "b", "c"], window, strict=True)) if multiscale else window
    same = run(ours, n, {**LIKE_MGWR, "neighbors": window})
    gaps = (difference(same, theirs, key, tolerance) for key in ("params", "bse"))
    return n, own, theirs, ratio(theirs, own), f"{own.answer['aicc'] - theirs.answer['aicc']:+.2f}", *gaps


PEER_HEADER = [
    "rows",
    "geospec",
    "mgwr",
    "times faster",
    "AICc less mgwr's",
    "coefficients differ by",
    "errors",
]


def mgwr(scratch):
    rows = (beside_mgwr(n, False, 1e-6) for n in (2500, 10_000))
    table("CPAR against mgwr (bisquare, AICc; differences are at mgwr's window)", PEER_HEADER, rows)


def multiscale(scratch):
    table("Multiscale against mgwr", PEER_HEADER, (beside_mgwr(n, True, 1e-2) for n in [2500]))


def saved(scratch, n, seed=0):
    """The simulated rows as a file, with the columns in FastGWR's order."""
    path = scratch / f"{n}-{seed}.csv"
    if not path.exists():
        run(save, path, n, seed)
    return path


def save(clock, path, n, seed):
    load(n, seed)[["east", "north", "y", "a", "b", "c"]].to_csv(path, index=False)


def with_statspai(clock, path, multiscale):
    from statspai.spatial.gwr import gwr, gwr_bandwidth, mgwr

    values = np.loadtxt(path, delimiter=",", skiprows=1)
    columns = values[:, :2], values[:, 2], values[:, 3:]
    with clock:
        fit = mgwr(*columns) if multiscale else gwr(*columns, gwr_bandwidth(*columns))
    return {"aicc": fit.aicc}


def with_fastgwr(clock, path, multiscale):
    """On every core, by its own clock, which leaves out the start of MPI."""
    import fastgwr

    mpiexec = shutil.which(
        "mpiexec", path=os.pathsep.join([str(Path(sys.executable).parent), *os.get_exec_path()])
    )
    script = Path(fastgwr.__file__).with_name("fastgwr_mpi.py")
    options = ["-data", path, "-out", f"{path}.out", "-c", "-a", *["-mgwr"] * multiscale]
    printed = subprocess.check_output(
        [mpiexec, "-np", str(os.cpu_count()), sys.executable, script, *options],
        text=True,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
    )
    clock.seconds = float(re.search(r"Elapsed: (\S+)", printed)[1])
    return {} if multiscale else {"aicc": float(re.search(r"AICc: (\S+)", printed)[1])}


def optional(package, job, *arguments):
    python = os.environ.get("PEERS_PYTHON", sys.executable)
    finds = f"from importlib.util import find_spec; exit(not find_spec({package!r}))"
    if subprocess.run([python, "-c", finds], check=False).returncode:
        return Measure(failure="not installed")
    return run_command(
        [python, harness.__file__, __file__, job.__name__, json.dumps(arguments, default=str)], 1200
    )


def beside_peers(scratch, cases):
    def rows():
        for n, multiscale in cases:
            own = run(ours, n, {**LIKE_MGWR, "multiscale": multiscale}, 3)
            for package, job in (("statspai", with_statspai), ("fastgwr", with_fastgwr)):
                theirs = optional(package, job, saved(scratch, n), multiscale)
                gap = own.answer["aicc"] - theirs.answer.get("aicc", np.nan)
                model, gap = "multiscale" if multiscale else "CPAR", "" if np.isnan(gap) else f"{gap:+.2f}"
                yield model, n, own, package, theirs, ratio(theirs, own), gap

    header = ["model", "rows", "geospec", "peer", "its time", "times faster", "AICc less the peer's"]
    table("Against other peers (bisquare, AICc; FastGWR standardizes a multiscale fit)", header, rows())


def peers(scratch):
    beside_peers(scratch, [(2500, False), (2500, True)])


def peers_large(scratch):
    beside_peers(scratch, [(10_000, False)])


def fit_and_predict(clock, rows, new):
    import geospec as gs

    rows, new = load(rows), load(new)
    gs.cpar(FORMULA, load(200))
    with clock:
        fit = gs.cpar(FORMULA, rows, multiscale=True)
        predicted, _ = fit.predict(new), fit.bse
    return {"error": np.sqrt(np.mean((predicted - new["y"]) ** 2))}


def prediction(scratch):
    files = saved(scratch, 5000), saved(scratch, 1250, seed=1)
    own, script = run(fit_and_predict, *files), Path(__file__).with_suffix(".R")
    fits = {"geospec": own} | {
        label: run_command(["Rscript", script, *files, method])
        for label, method in (("mgcv's gam, by REML", "gam"), ("mgcv's bam, discretized", "bam"))
    }
    rows = (
        (name, one, ratio(one, own), f"{one.answer.get('error', np.nan):.4f}") for name, one in fits.items()
    )
    title = "Four varying coefficients on 5,000 rows, and then 1,250 new places"
    table(title, ["fit", "time", "over geospec's", "RMSE at the new places"], rows)


def any_smoother(clock, name, n):
    import geospec as gs

    function, formula, options = SMOOTHERS[name]
    data = load(n)
    getattr(gs, function)(formula, load(200), **options)
    for _ in range(3 if n < 10_000 else 1):
        with clock:
            _ = getattr(gs, function)(formula, data, **options).bse


def tenfold(scratch):
    def row(name):
        small, middle, large = (run(any_smoother, name, n) for n in (1000, 10_000, 100_000))
        return name, small, middle, ratio(middle, small), large, ratio(large, middle)

    header = ["smoother", "1,000 rows", "10,000", "growth", "100,000", "growth"]
    table("Ten times the rows, with the default search", header, map(row, SMOOTHERS))


def growth(scratch):
    def row(label, source):
        search, narrow = run(ours, source, {}), run(ours, source, {"neighbors": 100})
        error = search.answer.get("error")
        return label, search, f"{search.answer['window']:.2%}", f"{error:.1%}" if error else "exact", narrow

    def rows():
        for n in (1000, 10_000, 100_000, 1_000_000):
            yield row(n, n)
        try:
            subprocess.run(["Rscript", "-e", HOUSES, scratch / "houses.csv"], check=True, capture_output=True)
        except (OSError, subprocess.CalledProcessError):
            yield "25,357 house sales", Measure(failure="needs R and spData")
        else:
            yield row("25,357 house sales", scratch / "houses.csv")

    header = ["rows", "default search and fit", "window", "interpolation error / se", "fit at 100 neighbours"]
    table("Growth of CPAR", header, rows())


def cores(scratch):
    def row(n):
        one, two = (run(ours, n, {}, 3, env={"NUMBA_NUM_THREADS": count}) for count in "12")
        return n, one, two, ratio(one, two), difference(one, two, "fitted", 0)

    table(
        "CPAR on one core and on two",
        ["rows", "one", "two", "times faster", "differ by"],
        map(row, (10_000, 100_000)),
    )


def shortcuts(scratch):
    def rows(n=30_000):
        default, exact = (run(ours, n, {"exact": exact}) for exact in (False, True))
        there = run(ours, n, {"window": default.answer["window"], "exact": True})
        windows = (f"{measure.answer['window']:.2%}" for measure in (default, exact))
        yield n, default, exact, *windows, f"{there.answer['gcv'] / exact.answer['gcv'] - 1:.3%}"

    header = ["rows", "default", "exact=True", "default window", "exact window", "GCV lost"]
    table("Sampled against exact window curves", header, rows())


def rejections(clock, variation, maps):
    import geospec as gs

    fits = (gs.cpar("I(y + b) ~ a + c", load(150, seed, variation)) for seed in range(maps))
    pvalues = [fit.variation_test(draws=19, seed=seed)["pvalue"] for seed, fit in enumerate(fits)]
    return {"rate": np.mean(np.array(pvalues) <= 0.05, axis=0)}


def level(scratch, maps=400):
    cases = {"none": 0, "the intercept and a": 1}
    rows = (
        (name, *(f"{r:.1%}" for r in run(rejections, v, maps).answer["rate"])) for name, v in cases.items()
    )
    title = f"How often variation_test rejects at 5%, in {maps} maps of 150 points"
    table(title, ["what varies", "Intercept", "a", "c"], rows)


if __name__ == "__main__":
    main(mgwr, multiscale, peers, prediction, tenfold, growth, cores, shortcuts, level, slow=[peers_large])
