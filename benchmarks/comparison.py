"""``geospec compare`` from file to report, beside mgwr.

The timed map is a jittered grid of quadrilaterals with three regressors, a spatial lag of 0.5 and one slope
that varies. The time is that of the whole command in a new process, imports included.
"""

import contextlib
import io
import json
import sys
from pathlib import Path

import numpy as np
from harness import main, ratio, run, table

FORMULA = "y ~ x1 + x2 + x3"


def simulated(side, rho, swing, seed=0, bend=0.0):
    """y = rho Wy + 1 + (1 + swing sin(6 east)) x1 - x2 + x3 / 2 + bend east² + e; x3 is east if it bends."""
    import geopandas
    import shapely

    import geospec as gs

    rng, n = np.random.default_rng(seed), side * side
    nodes = np.indices((side + 1, side + 1)).T + rng.uniform(-0.3, 0.3, (side + 1, side + 1, 2))
    corners = np.stack([nodes[:-1, :-1], nodes[1:, :-1], nodes[1:, 1:], nodes[:-1, 1:]], 2).reshape(n, 4, 2)
    x1, x2, x3, noise = rng.normal(size=(4, n))
    east = corners[:, :, 0].mean(axis=1) / side
    x3 = east if bend else x3
    shapes = shapely.polygons(100 * corners + [400_000, 4_600_000])
    data = geopandas.GeoDataFrame({"x1": x1, "x2": x2, "x3": x3}, geometry=shapes, crs=32616)
    y = shock = 1 + (1 + swing * np.sin(6 * east)) * x1 - x2 + x3 / 2 + bend * east**2 + noise
    W = gs.weights(data).sparse
    for _ in range(60):
        y = shock + rho * (W @ y)
    return data.assign(y=y)


def write_map(clock, path, side):
    simulated(side, 0.5, 1).to_file(path)


def map_file(scratch, side):
    path = scratch / f"{side}.gpkg"
    if not path.exists():
        run(write_map, path, side)
    return path


def command(clock, path):
    out = Path(path).with_suffix("")
    with clock, contextlib.suppress(SystemExit), contextlib.redirect_stdout(io.StringIO()):
        from geospec.cli.app import main

        sys.argv[1:] = "compare", path, FORMULA, "--out", str(out)
        main()
    record = json.loads((out / "results.json").read_text())
    return {
        "rho": record["models"]["sar"]["params"]["rho"],
        "size": (out / "report.html").stat().st_size,
    }


def mgwr(clock, path):
    import geopandas
    from mgwr.gwr import GWR
    from mgwr.sel_bw import Sel_BW

    data = geopandas.read_file(path)
    arrays = (
        data.centroid.get_coordinates().to_numpy(),
        data[["y"]].to_numpy(),
        data[["x1", "x2", "x3"]].to_numpy(),
    )
    with clock:
        GWR(*arrays, Sel_BW(*arrays).search()).fit()


def timed(scratch, sides):
    for side in sides:
        ours = run(command, map_file(scratch, side), timeout=3600)
        size = f"{ours.answer['size'] / 1e6:.1f} MB" if ours.answer else ""
        yield side * side, ours, size


def speed(scratch):
    run(command, map_file(scratch, 32))  # compiles the kernels
    rows = list(timed(scratch, [32, 100, 317]))
    table("geospec compare, from file to report", ["polygons", "time, memory", "report"], rows)
    theirs = run(mgwr, map_file(scratch, 100))
    header = ["mgwr's search and fit on 10,000", "over ours on 100,000"]
    table("The yardstick", header, [(theirs, ratio(theirs, rows[2][1]))])


def million(scratch):
    table("A million polygons", ["polygons", "time, memory", "report"], timed(scratch, [1000]))


if __name__ == "__main__":
    main(speed, million)
