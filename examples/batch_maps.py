"""A batch of maps: for each of several responses, a page of predictions and a page of local effects.

python batch_maps.py [FOLDER]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt

import geospec as gs

RESPONSES = {"density": "log(POP / area())", "value": "log(VALUE)", "crime": "log(CRIME)"}
DISTANCE = "distance_to(-71.0589, 42.3601)"


def main(folder: str = "maps") -> None:
    out = Path(folder)
    out.mkdir(parents=True, exist_ok=True)
    tracts = gs.datasets.boston()
    for name, response in RESPONSES.items():
        # The maps need no block cross-validation.
        both = gs.compare(f"{response} ~ {DISTANCE}", tracts, blocks=0)
        both.plot().savefig(out / f"{name}-predictions.png", dpi=200)

        # Any map can go on your own axes, and be saved as PNG, SVG or PDF.
        figure, (left, right) = plt.subplots(1, 2, figsize=(10, 5.5), layout="constrained")
        both.fits["sar"].plot("residual", ax=left)
        both.fits["cpar"].plot(effect=DISTANCE, ax=right, title=f"Change in {response} for one more km")
        figure.savefig(out / f"{name}-effects.pdf")
        plt.close("all")
        print(f"{name}: {both.verdict}\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
