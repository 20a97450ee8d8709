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


def building(scratch):
    def rows():
        for rule in ("queen", "rook", "knn:6"):
            mine, theirs = (run(job, map_file(scratch, 317), rule) for job in (ours, libpysal))
            difference(mine, theirs, "links", 1e-12)
            yield rule, mine, theirs, ratio(theirs, mine)

    table("Weights of 100,489 polygons", ["rule", "geospec", "libpysal", "ratio"], rows())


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
    main(building, start)
