"""Coverage of HAC and robust intervals, the size of the tests of instruments, and memory at 100,000 rows."""

import warnings
from functools import cache

import numpy as np
from harness import main, run, table

warnings.simplefilter("ignore")


@cache
def world(name):
    """A map, its weights, and the distances between its places as shares of its width."""
    import geopandas
    import shapely
    from scipy.spatial.distance import cdist

    import geospec as gs

    if name == "Boston":
        frame = gs.datasets.boston()[["geometry"]].to_crs(26986)
    elif name.startswith("grid"):
        side = int(name[5:])
        row, column = np.divmod(np.arange(side * side), side)
        east, north = 450_000 + 1000.0 * column, 4_600_000 + 1000.0 * row
        frame = geopandas.GeoDataFrame(
            geometry=shapely.box(east, north, east + 1000, north + 1000), crs=32616
        )
    else:
        frame = points(int(name[7:]))
    xy = frame.centroid.get_coordinates().to_numpy()
    return frame, gs.weights(frame), cdist(xy, xy) / np.sqrt(6 * xy.var(axis=0).sum())


def points(n, crs=32616):
    import geopandas

    xy = np.random.default_rng(0).uniform(0, 1e5, (2, n)) + np.array([[4.5e5], [4.6e6]])
    return geopandas.GeoDataFrame(geometry=geopandas.points_from_xy(*xy), crs=32616).to_crs(crs)


@cache
def mixer(name, process):
    """The matrix that turns independent draws into a process whose variances are one on average."""
    _, w, distances = world(name)
    kind, _, value = process.partition(" ")
    if kind == "SAR":
        root = np.linalg.inv(np.eye(w.n) - float(value) * w.sparse.toarray())
    elif kind == "exponential":
        root = np.linalg.cholesky(np.exp(-distances / float(value)))
    else:
        root = 1.0 * (distances <= float(value or 0))
    return root / np.sqrt(np.mean(root**2) * w.n)


def draw(name, process, rng, count):
    root = mixer(name, process)
    return (root @ rng.normal(size=(len(root), count))).T


def covers(fit, truth, names):
    low, high = fit.conf_int().loc[names].to_numpy().T
    return (low < truth) & (truth < high)


def shares(outcomes):
    return [f"{share:.1%}" for share in np.mean(outcomes, axis=0)]


def hac(scratch):
    import geospec as gs

    def case(name, terms, errors, count):
        frame, rng, outcomes = world(name)[0], np.random.default_rng(1), []
        base = gs.ols("y ~ a + b", frame.assign(**dict(zip("yab", draw(name, terms, rng, 3), strict=True))))
        plain, model = base.model.with_options(cov="robust"), base.model.with_options(cov="hac")
        for _ in range(count):
            X = np.column_stack([np.ones(len(frame)), *draw(name, terms, rng, 2)])
            u = draw(name, errors, rng, 1)[0] * np.exp(X[:, 1] / 4)
            sample = base.sample.with_y(u).with_design(X, base.sample.names)
            fit = model.fit(sample)
            covered, warned = covers(fit, 0, ["a", "b"]), any("too long" in note for note in fit.warnings)
            usual = covers(plain.fit(sample), 0, ["a", "b"]).mean(), (abs(fit.tvalues[1:]) < 1.96).mean()
            outcomes.append([*usual, covered.mean(), warned, (covered | warned).mean()])
        return name, terms, errors, count, *shares(outcomes)

    smooth, short, long = "SAR 0.8", "exponential 0.05", "exponential 0.1"
    small = [(smooth, "independent"), (smooth, "SAR 0.5"), (smooth, smooth), ("disc 0.1",) * 2, (long, long)]
    cases = [("grid 20", *pair, 500) for pair in [*small, ("exponential 0.3",) * 2]]
    cases += [("Boston", *pair, 400) for pair in [(smooth, smooth), (short, short), (long, long)]]
    cases += [("points 1500", *pair, 200) for pair in [(smooth, smooth), (long, long)]]
    header = [
        "map",
        "terms",
        "errors",
        "draws",
        "robust",
        "HAC, ±1.96 se",
        "HAC",
        "warned",
        "covered or warned",
    ]
    table("95% intervals for two slopes, with the default cutoff", header, (case(*one) for one in cases))


def hac_elsewhere(scratch, name="grid 20", count=300):
    import geospec as gs

    (frame, w, _), rng, outcomes = world(name), np.random.default_rng(2), []
    order = np.arange(w.n)
    frame = frame.assign(half=order < w.n / 2, town=order // 80 * 5 + order % 20 // 4)
    for _ in range(count):
        x, q, p, u, v = draw(name, "SAR 0.7", rng, 5)
        z, cases = q + p + (u + v) / 2, rng.poisson(np.exp(1 + (x + u) / 2))
        data = frame.assign(x=x, q=q, p=p, z=z, y=x + u, lagged=w.operator.solve(0.4, 2 * x + u), cases=cases)
        iv = gs.ols("y ~ x + z", data, w, endog="z", instruments=["q", "p"], cov="hac")
        regimes = gs.ols("y ~ x", data, w, regimes="half", cov="hac")
        outcomes.append(
            [
                *covers(iv, 0, ["z"]),
                *covers(gs.sar("lagged ~ x", data, w, method="gmm", cov="hac"), [2, 0.4], ["x", "rho"]),
                *covers(gs.glm("cases ~ x", data, w, family="poisson", cov="hac"), 0.5, ["x"]),
                *covers(gs.ols("y ~ x", data, w, absorb="town", cov="hac"), 1, ["x"]),
                regimes.tests().pvalue["chow"] > 0.05,
                iv.tests().pvalue["hansen_j"] > 0.05,
            ]
        )
    header = ["2SLS", "sar, slope", "sar, rho", "Poisson", "absorbed", "Chow accepts", "Hansen accepts"]
    table(f"HAC in other models: {name}, SAR 0.7 terms and errors, {count} draws", header, [shares(outcomes)])


def robust(scratch, name="Boston", count=200):
    import geospec as gs

    frame, w, distances = world(name)
    frame = frame.assign(town=distances[:, ::6].argmin(axis=1))
    links = np.diff(w.sparse.indptr)
    spreads = {
        "equal": lambda x: 1.0,
        "rise with x": lambda x: np.exp(x / 2),
        "a region": lambda x: np.where(distances[0] < np.quantile(distances[0], 0.2), 3.0, 1.0),
        "with neighbours": lambda x: links / links.mean(),
    }

    def case(model, variances, **options):
        rng, outcomes = np.random.default_rng(3), []
        rho, lam = 0.5 * (model in ("sar", "sdm", "sac")), 0.4 * (model in ("sem", "sdem", "sac"))
        names, truth = ["x", "rho" if rho else "lambda"], [1, rho or lam]
        for _ in range(count):
            x, e = draw(name, "SAR 0.5", rng, 1)[0], (rng.gamma(4, size=w.n) - 4) / 2
            y = w.operator.solve(rho, x + w.operator.solve(lam, spreads[variances](x) * e))
            data = frame.assign(x=x, y=y)
            fit = getattr(gs, model)("y ~ x", data, w, cov="robust", **options)
            plain = fit.model.for_prediction().fit(fit.sample)
            risk = any("at risk" in note or "fixed effects" in note for note in fit.warnings)
            outcomes.append([*covers(plain, truth, names), *covers(fit, truth, names), risk])
        return model + ", absorbed" * bool(options), variances, *shares(outcomes)

    def rows():
        yield from (case("sar", variances) for variances in spreads)
        yield from (case(model, "rise with x") for model in ("sem", "sdm", "sac"))
        yield case("sdem", "a region")
        yield case("sar", "rise with x", absorb="town")

    header = [
        "model",
        "variances",
        "slope",
        "rho or lambda",
        "robust slope",
        "robust rho or lambda",
        "warned",
    ]
    table(f"95% intervals of likelihood fits: {name}, skewed errors, {count} draws", header, rows())


def at_risk(scratch, count=100):
    """Lin and Lee's design: everyone in a group is a neighbour, and the variance moves with its size."""
    import re

    import pandas as pd
    from scipy import sparse

    import geospec as gs

    sizes = np.random.default_rng(0).integers(3, 21, 40)
    frame = pd.DataFrame(index=range(sizes.sum()))
    w = gs.weights(frame, sparse.block_diag([1 - np.eye(size) for size in sizes], "csr"))

    def case(power):
        rng, found = np.random.default_rng(4), []
        spread = (np.repeat(sizes, sizes) / 10) ** (power / 2)
        for x, e in rng.normal(size=(count, 2, w.n)):
            fit = gs.sar(
                "y ~ x", frame.assign(x=x, y=w.operator.solve(0.3, x / 2 + spread * e)), w, cov="robust"
            )
            said = re.search(r"(lowers|raises) it by roughly ([\d.]+)", " ".join(fit.warnings))
            told = float(said[2]) * (1 if said[1] == "raises" else -1) if said else np.nan
            found.append([fit.rho - 0.3, told, *covers(fit, 0.3, ["rho"]), bool(said)])
        bias, told = (pd.Series(each).mean() for each in np.transpose(found)[:2])
        return power, f"{bias:.3f}", f"{told:.3f}", *shares(found)[2:]

    header = ["variance: size to the power", "bias of rho", "as the warning says", "covered", "warned"]
    table(f"Groups of 3 to 20 neighbours, {w.n} rows, {count} draws", header, map(case, (0, 2, -1, -2)))


def instruments(scratch, name="grid 20", count=250):
    import geospec as gs

    frame, w, _ = world(name)
    frame = frame.assign(town=np.arange(w.n) // 5)

    def case(model, cov, **options):
        rng, outcomes = np.random.default_rng(5), []
        rho, lam = 0.4 * (model in ("sar", "sac")), 0.5 * (model in ("sem", "sac"))
        method = {} if model == "ols" else {"method": "gmm"}
        for x, q, p, v, e in rng.normal(size=(count, 5, w.n)):
            u = w.operator.solve(lam, e * (np.exp(q / 3) if cov == "robust" else 1))
            data = frame.assign(x=x, q=q, p=p, y=w.operator.solve(rho, x + u))
            fits = [
                getattr(gs, model)(
                    "y ~ x + z",
                    data.assign(z=z),
                    w,
                    endog="z",
                    instruments=["q", "p"],
                    cov=cov,
                    **method,
                    **options,
                )
                for z in (0.4 * (q + p) + v + u / 2, 0.4 * (q + p) + v)
            ]
            tests, null = (fit.tests().pvalue for fit in fits)
            agree, left = tests.get("sargan", tests.get("hansen_j")), tests.get("anselin_kelejian", np.nan)
            rejects = np.array([agree, left, null["wu_hausman"], tests["wu_hausman"]]) < 0.05
            outcomes.append([*covers(fits[0], 0, ["z"]), *rejects])
        cells = shares(outcomes)
        return model + ", absorbed" * bool(options), cov, *cells[:2], "" if lam else cells[2], *cells[3:]

    def rows():
        yield from (case(*one) for one in [("ols", "robust"), ("sar", "classical"), ("sem", "classical")])
        yield case("sac", "robust")
        yield case("sar", "classical", absorb="town")

    header = ["model", "cov", "covered", "Sargan or J", "Anselin-Kelejian", "Wu-Hausman", "its power"]
    table(f"Instruments: coverage, and rejections of true nulls at 5%; {name}, {count} draws", header, rows())


def large(clock, model, crs, options):
    import geospec as gs

    data, rng = points(100_000, crs), np.random.default_rng(0)
    columns = dict(zip("yabcd", rng.normal(size=(5, len(data))), strict=True))
    data = data.assign(**columns, town=(data.geometry.x.rank() - 1) // 20)
    w = gs.weights(data, "knn:6,symmetric=true") if model == "sar" else None
    with clock:
        fit = getattr(gs, model)("y ~ a + b + c + d", data, w, **options)
    return {"errors": fit.to_record()["standard_errors"]}


def measured(cases):
    for model, crs, options in cases:
        found = run(large, model, crs, options)
        absorbed = ", 5,000 absorbed effects" * ("absorb" in options)
        yield (
            model + absorbed,
            str(crs),
            found.answer.get("errors"),
            f"{found.cpu:.1f} s",
            f"{found.megabytes:,.0f} MB",
        )


def memory(scratch):
    cases = [("ols", 32616, {"cov": "hac"}), ("ols", 4326, {"cov": "hac", "absorb": "town"})]
    cases += [("sar", 32616, {"cov": "robust"}), ("sar", 32616, {"cov": "robust", "absorb": "town"})]
    table("100,000 points in a square of 100 km", ["model", "EPSG", "errors", "CPU", "peak"], measured(cases))


def every_pair(scratch):
    cases = [("ols", 32616, {"cov": "hac", "cutoff": "150km"})]
    table(
        "The same with all pairs in the cutoff", ["model", "EPSG", "errors", "CPU", "peak"], measured(cases)
    )


if __name__ == "__main__":
    main(memory, hac, hac_elsewhere, robust, at_risk, instruments, slow=(every_pair,))
