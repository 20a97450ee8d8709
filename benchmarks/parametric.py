"""The likelihood models beside spreg and R's spatialreg, and how their cost grows.

The simulated map is the Delaunay neighbours of uniform points, with three regressors and a spatial parameter
of 0.5. Times include the standard errors and all work on W, but not building the weights.
Each is the best of three fits, or a single fit at a million rows and in the section `models`.
The sections `models` and `million` take minutes more, and run only when they are named.
"""

from pathlib import Path

import numpy as np
from harness import Measure, difference, main, ratio, run, run_command, table

R_SCRIPT = Path(__file__).with_suffix(".R")
VARIANTS = {
    "sem, 2 orders": ("sem", {"order": 2}),
    "sar, GMM": ("sar", {"method": "gmm"}),
    "sem, GMM": ("sem", {"method": "gmm"}),
}


def simulate(clock, folder, n, nearest, error):
    from scipy import sparse, spatial

    rng = np.random.default_rng(0)
    points = rng.random((n, 2))
    if nearest:
        starts, neighbours = np.arange(n + 1) * 6, spatial.KDTree(points).query(points, 7)[1][:, 1:].ravel()
    else:
        starts, neighbours = spatial.Delaunay(points).vertex_neighbor_vertices
    W = sparse.csr_array(
        (1 / np.diff(starts).repeat(np.diff(starts)), neighbours, starts), (n, n)
    ).sorted_indices()
    X, noise = rng.normal(size=(n, 3)), rng.normal(size=n)
    trend = 1 + X @ [1.0, -1.0, 0.5]
    spread = shock = noise if error else trend + noise
    for _ in range(50):
        spread = shock + 0.5 * (W @ spread)
    np.column_stack([trend * error + spread, X]).tofile(Path(folder, "values.bin"))
    W.indptr.astype(np.int32).tofile(Path(folder, "starts.bin"))
    W.indices.astype(np.int32).tofile(Path(folder, "neighbours.bin"))


def simulated(scratch, n, model, nearest=False):
    error = model.startswith(("sem", "sdem", "car"))
    folder = scratch / f"{n}-{nearest}-{error}"
    if not folder.exists():
        folder.mkdir()
        run(simulate, folder, n, nearest, error)
    return folder


def load(folder):
    """The columns y and X, and the binary links."""
    from scipy import sparse

    starts, neighbours = (
        np.fromfile(Path(folder, f"{name}.bin"), np.int32) for name in ("starts", "neighbours")
    )
    n = len(starts) - 1
    links = sparse.csr_array((np.ones(len(neighbours)), neighbours, starts), (n, n))
    return np.fromfile(Path(folder, "values.bin")).reshape(n, -1), links


def ours(clock, folder, model, rounds=3):
    import pandas as pd

    import geospec as gs

    values, links = load(folder)
    data = pd.DataFrame(values).add_prefix("v")
    name, options = VARIANTS.get(model, (model, {}))
    formula = f"v0 ~ {' + '.join(data.columns[1:])}"
    estimator = getattr(gs, name)  # imports stay outside the clock
    for _ in range(rounds):
        w = gs.weights(data, links)  # a new object, which has cached nothing
        with clock:
            fit = estimator(formula, data, w, **options)
            answer = {"params": fit.params, "bse": fit.bse, "llf": fit.llf}
        del fit
    return answer


def exact_errors(clock, folder, model):
    from geospec.numerics import information

    information.EXACT_UP_TO = np.inf
    return ours(clock, folder, model, 1)


def exact_peak(clock, folder, model):
    """How far the estimate lies from the peak of a likelihood that uses no interpolation."""
    import pandas as pd

    import geospec as gs

    values, links = load(folder)
    data = pd.DataFrame(values).add_prefix("v")
    fit = getattr(gs, model)(f"v0 ~ {' + '.join(data.columns[1:])}", data, links)
    operator, X, y = fit.sample.weights.operator, fit.sample.X, fit.sample.y

    def llf(rho):
        filtered = X if model == "sar" else X - rho * (operator.W @ X)
        return operator.logdet(rho) - len(y) / 2 * np.log(
            np.linalg.lstsq(filtered, y - rho * (operator.W @ y))[1][0]
        )

    below, here, above = (llf(fit.params.iloc[-1] + step) for step in (-2e-5, 0, 2e-5))
    return {"gap": abs(1e-5 * (above - below) / (above + below - 2 * here))}


def with_spreg(clock, folder, model):
    import spreg
    from libpysal.graph import Graph

    values, links = load(folder)
    w = Graph.from_sparse(links).to_W()
    w.transform = "r"
    with clock:
        fit = (spreg.ML_Lag if model == "sar" else spreg.ML_Error)(
            values[:, :1], values[:, 1:], w, method="LU"
        )
    return {"params": fit.betas.ravel(), "bse": fit.std_err, "llf": fit.logll}


def beside_spatialreg(label, folder, model):
    own, theirs = run(ours, folder, model), run_command(["Rscript", R_SCRIPT, "fit", folder, model])
    return model, label, own, theirs, ratio(theirs, own), difference(own, theirs, "params", 1e-4)


def spatialreg(scratch):
    def rows():
        for n in (10_000, 100_000):
            for model in ("sar", "sem"):
                yield beside_spatialreg(f"{n:,}", simulated(scratch, n, model), model)
        yield beside_spatialreg("10,000, 6 nearest", simulated(scratch, 10_000, "sar", nearest=True), "sar")
        if not run_command(["Rscript", R_SCRIPT, "houses", scratch]).failure:
            for model in ("sar", "sem"):
                yield beside_spatialreg("25,357 house sales", scratch, model)

    header = ["model", "rows", "geospec", "spatialreg", "times faster", "estimates differ by"]
    table("Against spatialreg (method Matrix, or LU for nearest neighbours)", header, rows())


def spreg(scratch):
    def row(model):
        folder = simulated(scratch, 10_000, model)
        own, theirs = run(ours, folder, model), run(with_spreg, folder, model)
        gaps = (difference(own, theirs, key, 1e-4) for key in ("params", "bse"))
        return model, own, theirs, ratio(theirs, own), *gaps

    header = ["model", "geospec", "spreg", "times faster", "estimates differ by", "standard errors"]
    table("Against spreg (method LU) on 10,000 rows", header, map(row, ("sar", "sem")))


def growth(scratch):
    def rows():
        last = Measure()
        for n in (1000, 10_000, 100_000, 1_000_000):
            folder, rounds = simulated(scratch, n, "sar"), 3 if n < 1_000_000 else 1
            measure = run(ours, folder, "sar", rounds)
            yield n, measure, ratio(measure, last)
            last = measure

    table("Growth of SAR", ["rows", "geospec", "growth"], rows())


def orders(scratch):
    folder = simulated(scratch, 100_000, "sem")
    one, two = (run(ours, folder, model) for model in ("sem", "sem, 2 orders"))
    table("SEM on 100,000 rows", ["one order", "two orders", "times as long"], [(one, two, ratio(two, one))])


def million(scratch):
    measure = run(ours, simulated(scratch, 1_000_000, "sar", nearest=True), "sar", 1)
    table("SAR on 1,000,000 rows", ["weights", "geospec"], [("6 nearest", measure)])


def models(scratch):
    def row(model, nearest):
        measure = run(ours, simulated(scratch, 100_000, model, nearest), model, 1)
        return model, "6 nearest" if nearest else "contiguity", measure

    cases = [(model, False) for model in ("slx", "sdm", "sdem", "sac", "car", *VARIANTS)] + [("sar", True)]
    table("Other models on 100,000 rows", ["model", "weights", "geospec"], (row(*case) for case in cases))


def accuracy(scratch):
    def row(model, nearest):
        folder = simulated(scratch, 12_000, model, nearest)
        sampled, exact = run(ours, folder, model, 1), run(exact_errors, folder, model)
        return model, "6 nearest" if nearest else "contiguity", difference(sampled, exact, "bse", 1e-3)

    rows = (row(model, nearest) for nearest in (False, True) for model in ("sem", "sac"))
    table("Sampled against exact standard errors on 12,000 rows", ["model", "weights", "differ by"], rows)
    gaps = (
        (model, run(exact_peak, simulated(scratch, 100_000, model), model).answer["gap"])
        for model in ("sar", "sem")
    )
    table(
        "Distance from the exact peak on 100,000 rows",
        ["model", "gap"],
        ((model, f"{gap:.0e}") for model, gap in gaps),
    )


if __name__ == "__main__":
    main(spatialreg, spreg, growth, orders, accuracy, slow=[models, million])
