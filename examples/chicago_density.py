"""Population density in Cook County: Tables 1 and 2 and Figures 1 to 5 of McMillen (2012).

python chicago_density.py [FOLDER]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import geospec as gs

SPLINE = "spline(DCBD, knots=1)"


def main(folder: str = "chicago") -> None:
    out = Path(folder)
    out.mkdir(parents=True, exist_ok=True)
    tracts = gs.datasets.cook_county(sample=True).sort_values("DCBD")
    w = gs.weights(tracts, "queen")

    # Table 1: rho falls as the functional form gets richer.
    fits = {"OLS spline": gs.ols(f"LNDENS ~ {SPLINE}", tracts)}
    for name, terms in {"linear": "DCBD", "spline": SPLINE, "spline, age": f"{SPLINE} + log(AGE)"}.items():
        fits[f"SAR {name}"] = gs.sar(f"LNDENS ~ {terms}", tracts, w, cov="mcmillen")
    print(gs.table(fits))
    structural = (
        f"{name} {fit.pseudo_r2('structural'):.4f}" for name, fit in fits.items() if fit.name == "sar"
    )
    print("Structural pseudo-R²:", "; ".join(structural), end="\n\n")

    # Table 2: with local regression's predictions as the regressor, rho falls with the window.
    smooths, rows = {}, {}
    for window in (0.05, 0.10, 0.15, 0.20, 0.25, 0.30):
        smooths[window] = smooth = gs.cpar(
            "LNDENS ~ DCBD + log(AGE)", tracts, window=window, distance="mahalanobis"
        )
        sar = gs.sar("LNDENS ~ cpar", tracts.assign(cpar=smooth.fittedvalues), w, cov="mcmillen")
        rows[window] = {"GCV": smooth.gcv, "rho": sar.params["rho"], "z": sar.tvalues["rho"]}
    print(pd.DataFrame(rows).T.rename_axis(columns="window").round(3))

    # Figures 1 and 2: density and the age of houses against distance.
    gradients = [
        ("Log density", tracts.LNDENS, dict(list(fits.items())[:3])),
        ("Log of house age", np.log(tracts.AGE), {"OLS spline": gs.ols(f"log(AGE) ~ {SPLINE}", tracts)}),
    ]
    for number, (label, observed, curves) in enumerate(gradients, 1):
        figure, ax = plt.subplots(layout="constrained")
        ax.scatter(tracts.DCBD, observed, s=4, color="silver")
        for name, fit in curves.items():
            ax.plot(tracts.DCBD, fit.predict(), label=name)
        ax.set(xlabel="Miles from the centre", ylabel=label)
        ax.legend()
        figure.savefig(out / f"figure-{number}.png", dpi=200)

    # Figures 3 to 5: three predictions on the same classes.
    maps = [
        ("SAR, reduced form", fits["SAR spline, age"], "reduced"),
        ("SAR, structural", fits["SAR spline, age"], "structural"),
        ("CPAR, 5% window", smooths[0.05], "fitted"),
    ]
    for number, (title, fit, column) in enumerate(maps, 3):
        ax = fit.plot(column, title=title, label="Log density", classes=[8, 8.4, 8.8, 9.2, 9.6, 10])
        ax.figure.savefig(out / f"figure-{number}.png", dpi=200)
    plt.close("all")


if __name__ == "__main__":
    main(*sys.argv[1:])
