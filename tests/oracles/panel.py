"""Writes panel.json: python -m tests.oracles.panel. It needs R with plm, spatialreg and jsonlite."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np

import geospec as gs
from tests.panel.truths import long_table, squares

HERE = Path(__file__).parent
TABLES = {"balanced": {"side": 6, "periods": 5}, "unbalanced": {"side": 6, "periods": 5, "missing": 0.15}}

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for name, options in TABLES.items():
            long_table(**options).drop(columns="geometry").to_csv(f"{folder}/{name}.csv", index=False)
        np.savetxt(f"{folder}/w.txt", gs.weights(squares(6)).sparse.toarray())
        subprocess.run(["Rscript", HERE / "panel.R", folder, HERE / "panel.json"], check=True)
