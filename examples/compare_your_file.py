"""SAR against local regression on your own file.

    python compare_your_file.py tracts.shp "log(POP / area()) ~ distance_to(-87.63, 41.88)" results

With no arguments it runs on the Boston tracts.
"""

import sys

import geospec as gs

BOSTON = "log(VALUE) ~ ROOMS + log(CRIME)"


def main(path: str | None = None, formula: str = BOSTON, folder: str = "comparison") -> None:
    data = gs.read(path) if path else gs.datasets.boston()

    # The spatial error model is worth adding: it often predicts as well as SAR, and has no spillovers.
    both = gs.compare(formula, data, models=["ols", "sar", "sem", "cpar"])
    print(both)

    # The two families answer differently: one effect with spillovers, or an effect for each place.
    print("\nSAR's impacts", both.fits["sar"].impacts(), sep="\n")
    print("\nCPAR's local coefficients", both.fits["cpar"].params.describe(), sep="\n")

    print(f"\nOpen {both.save(folder) / 'report.html'}")


if __name__ == "__main__":
    main(*sys.argv[1:])
