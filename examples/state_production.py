"""Does public capital raise a state's output? Munnell's panel of 48 states, 1970 to 1986.

    Rscript -e "data(Produc, package = 'plm'); write.csv(Produc, 'produc.csv', row.names = FALSE)"
    python state_production.py produc.csv

The map comes with libpysal. The table is not ours to ship, so with no argument the same steps run on
homicide in the counties around St. Louis, which libpysal has too.
"""

import sys

import libpysal
import pandas as pd

import geospec as gs


def production(path: str) -> tuple[str, pd.DataFrame, tuple[str, str]]:
    table, panel = gs.read(path), ("state", "year")
    table["state"] = table["state"].replace("TENNESSE", "TENNESSEE").str.replace("_", " ").str.title()
    states = libpysal.examples.get_path("us48.shp")
    data = gs.read(states, crs="EPSG:4326", join=table, on="STATE_NAME=state", panel=panel)
    return "log(gsp) ~ log(pcap) + log(pc) + log(emp) + unemp", data, panel


def homicide() -> tuple[str, pd.DataFrame, tuple[str, str]]:
    wide = gs.read(libpysal.examples.get_path("stl_hom.shp"), crs="EPSG:4326")
    years = {1980: ("HR7984", "RDAC80"), 1985: ("HR8488", "RDAC85"), 1990: ("HR8893", "RDAC90")}
    data = pd.concat(wide.assign(year=year, rate=wide[y], poverty=wide[x]) for year, (y, x) in years.items())
    return "log1p(rate) ~ poverty", data, ("FIPS", "year")


def main(path: str | None = None) -> None:
    formula, data, panel = production(path) if path else homicide()

    # Do the places differ, does a place's error persist, and are neighbours alike?
    print(gs.diagnose(formula, data, panel=panel, effects="both", ml=False).round(4), end="\n\n")

    options = {"panel": panel, "cluster": panel[0]}
    fits = {
        "pooled": gs.ols(formula, data, effects="none", **options),
        "two-way": gs.ols(formula, data, effects="both", **options),
        "lag": gs.sar(formula, data, effects="both", **options),
        "error": gs.sem(formula, data, effects="both", **options),
        "Durbin": gs.sdm(formula, data, effects="both", **options),
    }
    print(gs.table(fits).as_text(), end="\n\n")
    print(gs.table(fits, show="total").as_text())

    years = fits["error"].time_effects.index
    fits["error"].plot("residual", period=years[[0, len(years) // 2, -1]]).savefig("residuals.png")


if __name__ == "__main__":
    main(*sys.argv[1:])
