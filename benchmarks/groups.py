"""Regimes, absorbed effects and case weights in the linear models: tests, intervals and cost."""

import re
import warnings

import geopandas as gpd
import numpy as np
import shapely
from harness import main, run, table

FORMULA, REPLICATIONS = "y ~ x1 + x2", 400


def lattice(side, block, seed=0):
    """Squares in districts of ``block`` by ``block``. x1 is smooth over the map, and x2 is not."""
    rng, (row, column) = np.random.default_rng(seed), np.divmod(np.arange(side * side), side)
    columns = {
        "x1": np.sin(9 * row / side) + rng.normal(size=side * side),
        "x2": rng.normal(size=side * side),
        "y": rng.normal(size=side * side),
        "district": side * (row // block) + column // block,
        "year": rng.integers(0, 30, side * side),
        "west": column < side // 3,
        "pop": rng.lognormal(0, 1, side * side),
    }
    cells = shapely.box(*(450_000 + 100 * np.array([column, row, column + 1, row + 1])))
    return gpd.GeoDataFrame(columns, geometry=cells, crs=32616)


def simulated(name, frame, rho=0.0, lam=0.0, noise=None, replications=REPLICATIONS, **options):
    """Fits of a model to new draws of y, with unit slopes."""
    from geospec.core.model import sample_for
    from geospec.models.registry import MODELS

    warnings.simplefilter("ignore")
    model, rng = MODELS[name].with_options(**options), np.random.default_rng(1)
    sample = sample_for([model], FORMULA, frame)
    solve = sample.weights.operator.solve
    for _ in range(replications):
        e = rng.normal(size=sample.n) if noise is None else noise(rng)
        yield model.fit(sample.with_y(solve(rho, sample.X.sum(axis=1) + solve(lam, e))))


def share(values):
    return f"{np.mean(list(values)):.3f}"


def chow(_):
    frame = lattice(16, 4)
    noises = {
        "normal": None,
        "t with 3 df": lambda rng: rng.standard_t(3, len(frame)),
        "twice as wide in the smaller regime": lambda rng: rng.normal(0, 1 + frame.west.to_numpy()),
    }
    models = [
        ("ols", {}, {}),
        ("ols", {}, {"cov": "robust"}),
        ("ols", {"lam": 0.6}, {}),
        ("sem", {"lam": 0.6}, {}),
    ]

    def rows():
        for errors, noise in noises.items():
            for name, truth, options in models:
                fits = list(simulated(name, frame, noise=noise, regimes="west", **truth, **options))
                rejected = np.array([_chow(fit) < 0.05 for fit in fits])
                warned = np.array([bool(fit.warnings) for fit in fits])
                yield errors, truth or "", name, options or "", share(rejected), share(rejected & ~warned)

    table(
        "Chow's test at 5%, where the regimes are alike",
        ["errors", "", "model", "", "rejects", "and no warning"],
        rows(),
    )


def _chow(fit):
    from geospec.models.linear.regimes import chow_tests

    return chow_tests(fit._estimate)["chow"].pvalue


def absorbed(_):
    def tests():
        for block in (2, 5):
            fits = simulated("ols", lattice(20, block), absorb="district")
            rejected = np.mean(
                [fit.tests().pvalue[["moran", "lm_error", "lm_lag"]] < 0.05 for fit in fits], axis=0
            )
            yield block**2, *(f"{each:.3f}" for each in rejected)

    def bias():
        for block in (3, 5, 10):
            for name, parameter, options in (
                ("sar", "rho", {}),
                ("sar", "rho", {"method": "gmm"}),
                ("sem", "lambda", {}),
            ):
                truth = {"rho" if name == "sar" else "lam": 0.5}
                fits = list(
                    simulated(
                        name, lattice(30, block), **truth, replications=100, absorb="district", **options
                    )
                )
                errors = np.array([fit.params[parameter] - 0.5 for fit in fits])
                covered = share(abs(errors) < [1.96 * fit.bse[parameter] for fit in fits])
                said = [
                    float(size)
                    for fit in fits
                    for size in re.findall(r"roughly (\S+)", " ".join(fit.warnings))
                ]
                stated = f"{np.mean(said):.3f}" if said else ""
                yield (
                    block**2,
                    name,
                    options or "",
                    f"{errors.mean():.3f}",
                    covered,
                    len(said) / len(fits),
                    stated,
                )

    table("Tests at 5% with independent errors", ["rows a district", "Moran", "LM error", "LM lag"], tests())
    table(
        "A spatial parameter of 0.5",
        ["rows a district", "model", "", "bias", "covered", "warned", "stated bias"],
        bias(),
    )


def weighted(_):
    frame = lattice(20, 5)
    spread = 1 / np.sqrt(frame["pop"].to_numpy())
    noises = {
        "1 / weight": lambda rng: rng.normal(0, spread),
        "1 + 1 / weight": lambda rng: rng.normal(0, np.hypot(1, spread)),
    }

    def rows():
        for variance, noise in noises.items():
            for name, truth, options in (
                ("sar", {"rho": 0.5}, {}),
                ("sem", {"lam": 0.5}, {}),
                ("sar", {"rho": 0.5}, {"cov": "robust"}),
            ):
                fits = list(
                    simulated(
                        name, frame, noise=noise, replications=200, case_weights="pop", **truth, **options
                    )
                )
                covered = np.mean([abs(fit.params - [1, 1, 1, 0.5]) < 1.96 * fit.bse for fit in fits], axis=0)
                yield (
                    variance,
                    name,
                    options or "",
                    f"{covered[1:3].min():.3f}",
                    f"{covered[3]:.3f}",
                    share(bool(fit.warnings) for fit in fits),
                )

    table(
        "95% intervals under case weights", ["variance", "model", "", "slopes", "spatial", "warned"], rows()
    )


def large_fit(clock, name, options):
    import geospec as gs

    frame = lattice(317, 1)
    row, column = np.divmod(np.arange(len(frame)), 317)
    frame["district"] = 100 * (row * 71 // 317) + column * 71 // 317
    w = gs.weights(frame.set_geometry(frame.centroid), "distance:150m")
    frame["y"] = w.operator.solve(0.5, (frame.x1 + frame.x2 + frame.y).to_numpy())
    with clock:
        fit = getattr(gs, name)(FORMULA, frame, w, **options)
        fit.summary(), fit.tests()


def large(_):
    one, two = {"absorb": "district"}, {"absorb": ["district", "year"]}
    jobs = [
        ("ols", two | {"cov": "HC3"}),
        ("sar", one),
        ("sem", two),
        ("sar", {"case_weights": "pop"}),
        ("sdm", {"regimes": "west"}),
    ]
    measures = ((name, options, run(large_fit, name, options)) for name, options in jobs)
    rows = ((name, options, f"{each.cpu:.1f}", f"{each.megabytes:,.0f}") for name, options, each in measures)
    table(
        "100,489 rows in 5,041 districts: fit, summary and tests", ["model", "options", "CPU s", "MB"], rows
    )


if __name__ == "__main__":
    main(chow, absorbed, weighted, large)
