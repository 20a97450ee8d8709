"""What dirty air costs Boston's home owners, with standard errors that allow for space.

    python boston_hac.py tracts.gpkg

With no argument it reads the copy of the tracts that comes with geospec.
"""

import sys

import geospec as gs

FORMULA = "log(VALUE) ~ NOX + ROOMS + log(CRIME) + OLD_SHARE"


def main(path: str | None = None) -> None:
    tracts = gs.read(path) if path else gs.datasets.boston()

    # Neighbouring tracts share much that the formula leaves out, so they are not 506 separate witnesses.
    fits = {
        "robust": gs.ols(FORMULA, tracts, cov="robust"),
        "HAC 3 km": gs.ols(FORMULA, tracts, cov="hac", cutoff="3km"),
        "HAC": gs.ols(FORMULA, tracts, cov="hac"),
        "HAC in towns": gs.ols(FORMULA, tracts, cov="hac", absorb="TOWN"),
        "SAR, HAC": gs.sar(FORMULA, tracts, method="gmm", cov="hac"),
    }
    print(fits["HAC"].summary(), end="\n\n")
    print(gs.table(fits).as_text())

    # These patches are why the robust errors are too small.
    fits["HAC"].plot("residual").figure.savefig("residuals.png")


if __name__ == "__main__":
    main(*sys.argv[1:])
