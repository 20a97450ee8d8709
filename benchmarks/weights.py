"""Building weights, beside libpysal, and the time that it takes to start."""

import subprocess
import sys
from pathlib import Path

from comparison import map_file
from harness import difference, main, ratio, run, table


def fingerprint(matrix):
    links = matrix.tocoo()
    return {"links": [links.nnz, float((links.row * 0.618 * links.col % 1).sum())]}


def ours(clock, path, rule):
    import libpysal  # noqa: F401

    import geospec as gs

    data, build = gs.read(path), gs.weights
    with clock:
        weights = build(data, rule)
    return fingerprint(weights.sparse)


def libpysal(clock, path, rule):
    import geopandas
    from libpysal.graph import Graph

    data = geopandas.read_file(path)
    with clock:
        if rule == "knn:6":
            matrix = Graph.build_knn(data.centroid, 6).sparse
        else:
            matrix = Graph.build_contiguity(data, rook=rule == "rook").sparse
    return fingerprint(matrix)


def building(scratch, side=317, rules=("queen", "rook", "knn:6")):
    def rows():
        for rule in rules:
            mine, theirs = (run(job, map_file(scratch, side), rule) for job in (ours, libpysal))
            difference(mine, theirs, "links", 1e-12)
            yield rule, mine, theirs, ratio(theirs, mine)

    table(f"Weights of {side**2:,} polygons", ["rule", "geospec", "libpysal's default", "ratio"], rows())


def million(scratch):
    building(scratch, 1000, ("queen", "rook"))


def wavy(clock, rule, vertices):
    """Nine squares with wavy borders and gaps of 20 cm."""
    import geopandas
    import libpysal  # noqa: F401
    import numpy as np
    import shapely

    import geospec as gs

    north, east = 100.0 * np.array(np.divmod(np.arange(9), 3)) + [[46e5], [5e5]]
    shapes = shapely.segmentize(shapely.box(east, north, east + 99.8, north + 99.8), 400 / vertices)
    shapes = shapely.transform(shapes, lambda xy: xy + 3 * np.sin(xy[:, ::-1] / 7))
    data, build = geopandas.GeoSeries(shapes, crs=32616), gs.weights
    with clock:
        build(data, rule, tolerance="1m")


def detail(scratch):
    sizes = (5_000, 20_000, 80_000)
    rows = ((rule, *(run(wavy, rule, size) for size in sizes)) for rule in ("queen", "rook", "border"))
    table("Nine polygons with gaps, by vertices of each", ["rule", *(f"{size:,}" for size in sizes)], rows)


def process(clock, *command):
    for _ in range(5):
        with clock:
            subprocess.run(command, check=True, capture_output=True)


def start(scratch):
    commands = {name: [sys.executable, "-c", name] for name in ("import geopandas", "import geospec")}
    commands["geospec --help"] = [Path(sys.executable).with_name("geospec"), "--help"]
    measures = {name: run(process, *command) for name, command in commands.items()}
    rows = (
        (name, f"{m.seconds:.3f} s", ratio(measures["import geopandas"], m)) for name, m in measures.items()
    )
    table("Starting, best of five", ["command", "time", "geopandas over this"], rows)


if __name__ == "__main__":
    main(building, detail, start, slow=[million])
