"""The cases on which the likelihood models are checked. Running it stores spatialreg's figures for them."""

import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
from scipy import sparse, spatial

import geospec as gs

FIGURES = Path(__file__).with_suffix(".json")
FORMULA = "y ~ x1 + x2"
COLUMNS = {
    "columbus": {"y": "CRIME", "x1": "INC", "x2": "HOVAL"},
    "georgia": {"y": "PctBach", "x1": "PctPov", "x2": "PctRural"},
    "boston": {"y": "log(VALUE)", "x1": "ROOMS", "x2": "NOX"},
}
CASES = {
    "columbus_queen": ("queen", True),
    "columbus_knn": ("knn:4", True),
    "columbus_binary": ("rook", False),
    "georgia_queen": ("queen", True),
    "georgia_islands": ("band:30000", True),
    "georgia_binary_islands": ("band:32000", False),
    "boston_queen": ("queen", True),
    "boston_knn": ("knn:6", True),
    "boston_islands": ("band:0.03", True),
    "boston_binary": ("queen", False),
    "boston_binary_knn": ("knn:5", False),
}


@cache
def load(case):
    """The frame, its weights, and second weights for the error."""
    name, (rule, standardize) = case.split("_")[0], CASES[case]
    data = getattr(gs.datasets, name)()
    data = data.assign(
        **{column: pd.DataFrame(data).eval(source) for column, source in COLUMNS[name].items()}
    )
    w = gs.weights(data, links(data, rule), standardize=standardize)
    return data, w, gs.weights(data, links(data, "knn:3"))


def links(data, rule):
    """Distance rules use raw coordinates, so that no stored figure depends on how ground is measured."""
    kind, _, size = rule.partition(":")
    if not size:
        return rule
    apart = spatial.distance.squareform(
        spatial.distance.pdist(shapely.get_coordinates(shapely.centroid(data.geometry.array)))
    )
    np.fill_diagonal(apart, np.inf)
    reach = np.sort(apart)[:, [int(size) - 1]] if kind == "knn" else float(size)
    return sparse.csr_array(apart <= reach, dtype=float)


def write(case, folder):
    data, w, second = load(case)
    folder.mkdir()
    data[["y", "x1", "x2"]].to_csv(folder / "data.csv", index=False)
    (folder / "style.txt").write_text("W\n" if w.standardized else "B\n")
    for name, weights in (("w", w), ("second", second)):
        pairs = weights.raw.tocoo()
        table = np.column_stack([pairs.row + 1, pairs.col + 1, pairs.data])
        pd.DataFrame(table, columns=["i", "j", "weight"]).to_csv(folder / f"{name}.csv", index=False)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for case in CASES:
            write(case, Path(scratch, case))
        subprocess.run(["Rscript", FIGURES.with_suffix(".R"), scratch, FIGURES], check=True)
