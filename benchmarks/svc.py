"""gs.svc: how often it finds the truth, how well it predicts real data, and its time and memory.

SVC_MAPS and SVC_SEED set the simulations' size and seed, and SVC_ONLY is a pattern for the truths' names.
"""

import json
import os
import re
import warnings
import zlib
from pathlib import Path

import numpy as np
from harness import main, ratio, run, run_command, table

MAPS = int(os.environ.get("SVC_MAPS", 60))  # for each truth, a third on each of the three maps
SEED = int(os.environ.get("SVC_SEED", 2027))
CLAIMS = {"lag_y": "Wy", "lag_x": "WX", "varies": "slope", "curve": "curve"}
HEADER = ["truth", "found", *CLAIMS.values(), "any", "covered", "error over CPAR's", "local coverage"]
HERE = Path(__file__).parent


def one_map(name, causes, make, number, maps):
    from svc_truths import Draw, area_map

    import geospec as gs

    where = maps[number % len(maps)]
    draw = make(Draw(where, np.random.default_rng([SEED, zlib.crc32(name.encode()), number])))
    formula, frame, total = draw.data()
    fit = gs.svc(formula, frame, area_map(where)[1])
    found = set(fit.findings.index[fit.findings["found"]])
    found |= {"field"} if found & {"trend", "correlated_errors"} else set()
    effect, real = fit.marginal_effects("x"), {*causes, "lag_y" * bool(draw.rho), "lag_x" * bool(draw.theta)}
    scores = {claim: any(cause.startswith(claim) for cause in found - real) for claim in CLAIMS}
    scores["found"] = found >= set(causes) if causes else np.nan
    scores["any"] = any(scores[claim] for claim in CLAIMS)
    scores["covered"] = abs(effect["total"] - total) < 1.96 * effect["total_se"]
    if "varies:x" in causes:
        misses = [model.params["x"].to_numpy() - draw.slope for model in (fit, gs.cpar(formula, frame))]
        scores["ours"], scores["cpar"] = (np.sqrt(np.mean(miss**2)) for miss in misses)
        scores["local"] = np.mean(np.abs(misses[0]) < 1.96 * fit.bse["x"])
    return scores


def truth_rows(truths, maps=("lattice", "boston", "cook")):
    import pandas as pd

    for name, (causes, make) in truths.items():
        if re.search(os.environ.get("SVC_ONLY", ""), name):
            mean = pd.DataFrame([one_map(name, causes.split(), make, i, maps) for i in range(MAPS)]).mean()
            shares = [
                *mean[["found", *CLAIMS, "any", "covered"]],
                mean.get("ours", np.nan) / mean.get("cpar", 1),
            ]
            yield [
                name,
                *("" if np.isnan(one) else f"{one:.2f}" for one in [*shares, mean.get("local", np.nan)]),
            ]


def truths(scratch):
    from svc_truths import DEVELOPED_ON, FRESH

    table(f"Truths that the model was developed on, {MAPS} new maps each", HEADER, truth_rows(DEVELOPED_ON))
    table(f"Other truths, {MAPS} maps each", HEADER, truth_rows(FRESH))


def small(scratch):
    from svc_truths import DEVELOPED_ON, FRESH

    names = ["nothing", "rho 0.5", "lambda 0.6", "smooth field", "variance rises with x", "log-normal errors"]
    chosen = {name: (DEVELOPED_ON | FRESH)[name] for name in names}
    for where, rows in [("columbus", 49), ("georgia", 159)]:
        table(f"On {rows} areas, {MAPS} maps each", HEADER, truth_rows(chosen, [where]))


def gradient(scratch):
    """What handing the slope of the trend back costs if the model is true, and gains if it is not."""
    from svc_truths import Draw, area_map

    import geospec as gs

    def misses(crater, number):
        draw = Draw("cook", np.random.default_rng([SEED, number]))
        x = draw.distance()
        dip = -crater * np.exp(-(((x - x.min()) / 0.7) ** 2))
        formula, frame, _ = draw.set(x=x, slope=-1.0, extra=draw.surface() + dip).data()
        fit = gs.svc(formula, frame, area_map("cook")[1], curves=False, varying=False)
        reported = fit.impacts()["total"]["x"]
        both = np.array([reported, reported - fit._posterior.trend_slopes[1] @ fit._posterior.coefficients])
        return *(both + 1), *(both + 1 - np.polyfit(x, draw.extra, 1)[0])

    def row(name, crater):
        errors = np.sqrt(np.mean(np.square([misses(crater, number) for number in range(MAPS // 2)]), axis=0))
        return [name, *(f"{one:.2f}" for one in errors)]

    header = [
        "truth",
        "slope: reported",
        "slope: unrestricted",
        "gradient: reported",
        "gradient: unrestricted",
    ]
    table(
        "RMSE of the effect of a distance",
        header,
        (row(*one) for one in [("a cone", 0), ("with a crater", 2)]),
    )


def blocks(scratch):
    from svc_data import SCORES, data_sets

    import geospec as gs
    from geospec.evaluation.blocks import make_blocks

    def score(fit, fold):
        errors = [fit.sample.y[fold == one] - fit.predict_held_out(fold == one) for one in np.unique(fold)]
        return np.sqrt(np.mean(np.concatenate(errors) ** 2))

    def rows():
        ratios, peers = [], json.loads(SCORES.read_text())
        for name, (formula, frame) in data_sets(scratch).items():
            fits = [model(formula, frame) for model in (gs.ols, gs.svc, gs.sar)]
            ols, *others = (score(fit, make_blocks(fits[0].sample).fold) for fit in fits)
            ratios.append(np.array([*others, *peers[name].values()]) / ols)
            yield [name, fits[0].nobs, *(f"{value:.3f}" for value in ratios[-1])]
        for label, some in [("the first eight", ratios[:8]), ("the others", ratios[8:]), ("all", ratios)]:
            yield [
                f"geometric mean of {label}",
                "",
                *(f"{value:.3f}" for value in np.exp(np.log(some).mean(0))),
            ]

    table(
        "Block RMSE over that of OLS",
        ["data", "rows", "SVC", "SAR", "kriging", "mgcv", "mgcv, curves"],
        rows(),
    )


def points(n):
    """Two slopes and an intercept that vary over random points."""
    import geopandas

    rng = np.random.default_rng(0)
    (east, north), (x1, x2, noise) = rng.uniform(size=(2, n)), rng.normal(size=(3, n))
    slope = 1 + np.sin(6 * east) * np.cos(4 * north)
    y = np.cos(5 * east + 3 * north) + slope * x1 + (north - east) * x2 + noise
    columns = {"y": y, "x1": x1, "x2": x2, "east": east, "north": north, "slope": slope}
    places = geopandas.points_from_xy(4e5 + 3e4 * east, 46e5 + 3e4 * north)
    return geopandas.GeoDataFrame(columns, geometry=places, crs=32616)


def fixed_parts(clock, n, path):
    import geospec as gs

    data = points(n)
    data.drop(columns="geometry").to_csv(path, index=False)
    for _ in range(2):
        with clock:
            fit = gs.svc(
                "y ~ x1 + x2", data, dependence="none", trend=True, lagged=False, varying=True, curves=False
            )
            slopes, _ = fit.params["x1"], fit.bse
    return {"error": np.sqrt(np.mean((slopes - data["slope"]) ** 2))}


def speed(scratch):
    ours = run(fixed_parts, 5000, scratch / "rows.csv")
    theirs = run_command(["Rscript", HERE / "svc.R", "time", scratch / "rows.csv"], timeout=1800)
    rows = [
        [name, one, f"{one.cpu:.3g} s", f"{one.answer['error']:.3f}"]
        for name, one in [("SVC", ours), ("mgcv", theirs)]
    ]
    table(
        f"A trend and two varying slopes on 5,000 rows: {ratio(theirs, ours)}",
        ["", "time", "CPU", "error"],
        rows,
    )


def default_fit(clock, side):
    """Points on a lattice with queen weights, a lag, a trend and a varying slope."""
    import geopandas
    from scipy import sparse

    import geospec as gs

    n, line = side * side, sparse.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(side, side))
    links = sparse.csr_array(sparse.kron(line, line) - sparse.eye_array(n))
    (north, east), (x1, x2, noise) = (
        np.divmod(np.arange(n), side),
        np.random.default_rng(0).normal(size=(3, n)),
    )
    y = shock = np.cos(5 * north / side) + (1 + np.sin(6 * east / side)) * x1 - x2 + noise
    for _ in range(30):
        y = shock + 0.5 * (links @ y) / np.diff(links.indptr)
    places = geopandas.points_from_xy(4e5 + 50.0 * east, 46e5 + 50.0 * north)
    data = geopandas.GeoDataFrame({"y": y, "x1": x1, "x2": x2}, geometry=places, crs=32616)
    gs.svc("y ~ x1", data.head(60))  # imports are not timed
    with clock:
        fit = gs.svc("y ~ x1 + x2", data, links)
        assert fit.verdict
    return {"found": ", ".join(fit.findings.index[fit.findings["found"]])}


def default_rows(sides):
    for side in sides:
        measure = run(default_fit, side, timeout=3600)
        yield [side * side, measure, f"{measure.cpu:.3g} s", measure.answer.get("found", "")]


def sizes(scratch):
    table("The default fit and its verdict", ["rows", "time", "CPU", "found"], default_rows([36, 100, 316]))


def million(scratch):
    table("The default fit and its verdict", ["rows", "time", "CPU", "found"], default_rows([1000]))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(blocks, speed, sizes, slow=(truths, small, gradient, million))
