"""The cases on which the tests, GMM and robust errors are checked against peers.

``python -m tests.oracles.diagnostics`` hands each case to diagnostics.R and rewrites diagnostics.json.
"""

import json
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from libpysal.weights import WSP
from scipy import sparse

import geospec as gs

HERE = Path(__file__).parent
COLUMBUS = "CRIME ~ INC + HOVAL"
BOSTON = "log(VALUE) ~ ROOMS + log(CRIME) + NOX"
GEORGIA = "PctBach ~ PctRural + PctPov + PctFB"
CASES = {
    "queen": ("columbus", COLUMBUS, "queen", True),
    "asymmetric": ("boston", BOSTON, "knn:5", True),
    "binary": ("georgia", GEORGIA, "queen", False),
    "islands": ("georgia", GEORGIA, "distance:30km,islands=keep", True),
}


@cache
def case(name):
    """The formula, the data and the weights."""
    dataset, formula, rule, standardize = CASES[name]
    data = getattr(gs.datasets, dataset)()
    return formula, data, gs.weights(data, rule, standardize=standardize)


def for_spreg(name):
    """y, X without its constant, and W."""
    sample = gs.ols(*case(name)).sample
    w = WSP(sparse.csr_matrix(sample.weights.sparse, copy=True)).to_W(silence_warnings=True)
    return sample.y[:, None], sample.X[:, 1:], w


def clusters(n):
    return np.arange(n) % 24


@cache
def stored():
    return json.loads((HERE / "diagnostics.json").read_text())


def main():
    with tempfile.TemporaryDirectory() as folder:
        for name in CASES:
            sample = gs.ols(*case(name)).sample
            table = pd.DataFrame(sample.X[:, 1:]).add_prefix("x").assign(y=sample.y, group=clusters(sample.n))
            table.to_csv(Path(folder, f"{name}.csv"), index=False)
            np.savetxt(Path(folder, f"{name}.weights"), sample.weights.raw.toarray())
        styles = [f"{name}:{'W' if CASES[name][-1] else 'B'}" for name in CASES]
        subprocess.run(
            ["Rscript", HERE / "diagnostics.R", folder, HERE / "diagnostics.json", *styles], check=True
        )


if __name__ == "__main__":
    main()
