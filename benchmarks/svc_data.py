"""Real data for block cross-validation, and the peers' scores on it. Run this file to score the peers again.

It needs R with sf, sp, spData and mgcv, and GEOSPEC_DATA. The peers' scores also need GPBoost.
"""

import json
import os
import subprocess
import tempfile
import warnings
from pathlib import Path

import geopandas as gpd
import libpysal
import numpy as np
import pandas as pd

import geospec as gs
from geospec.evaluation.blocks import make_blocks
from geospec.inputs.sample import build_sample

SCRIPT = Path(__file__).with_name("svc.R")
SCORES = Path(__file__).with_name("svc_peers.json")


def data_sets(folder):
    """Each name, with its formula and its frame."""
    if not (folder / "meuse.gpkg").exists():
        subprocess.run(["Rscript", SCRIPT, "export", folder], check=True)

    def from_r(name):
        return gpd.read_file(folder / f"{name}.gpkg")

    def example(name):
        return gpd.read_file(Path(libpysal.__file__).parent / "examples" / name)

    public = Path(os.environ["GEOSPEC_DATA"]) / "public"
    tokyo = example("tokyo/Tokyomortality.csv").apply(pd.to_numeric)
    tokyo = gpd.GeoDataFrame(tokyo, geometry=gpd.points_from_xy(tokyo.X_CENTROID, tokyo.Y_CENTROID))
    return {
        "Cook County density": ("LNDENS ~ DCBD + LNAGE", gs.datasets.cook_county(sample=True)),
        "Boston home values": ("log(VALUE) ~ ROOMS + log(CRIME) + NOX + OLD_SHARE", gs.datasets.boston()),
        "Columbus crime": ("CRIME ~ INC + HOVAL", gs.datasets.columbus()),
        "Georgia degrees": ("PctBach ~ PctRural + PctPov + PctBlack + PctFB", gs.datasets.georgia()),
        "Baltimore prices": ("log(PRICE) ~ NROOM + NBATH + AGE + LOTSZ + SQFT", example("baltim/baltim.shp")),
        "US turnout, 1980": ("pc_turnout ~ pc_college + pc_homeownership + pc_income", from_r("elect80")),
        "Berlin rentals": (
            "log(price) ~ accommodat + bathrooms + review_sco",
            example("berlin/prenzlauer.zip"),
        ),
        "Meuse zinc": ("log(zinc) ~ dist + elev", from_r("meuse")),
        # Those below played no part in the design of the model.
        "Lucas County prices, 1998": ("log(price) ~ age + log(TLA) + log(lotsize) + baths", from_r("house")),
        "Athens flats": ("log(prpsqm) ~ size + age + dist_metro", from_r("athens")),
        "New York leukaemia": ("Z ~ PEXPOSURE + PCTAGE65P + PCTOWNHOME", from_r("new_york")),
        "World life expectancy": ("lifeExp ~ log(gdpPercap)", from_r("world")),
        "North Carolina infant deaths": (
            "SIDR74 ~ NWR74",
            example("sids2/sids2.shp").set_crs(4267, allow_override=True),
        ),
        "St Louis homicides": ("HR8893 ~ RDAC90 + PE87", example("stl/stl_hom.shp").set_crs(4269)),
        "Tokyo mortality": ("log(db2564 / eb2564) ~ OCC_TEC + OWNH + POP65 + UNEMP", tokyo),
        "Colombia growth": (
            "log(TP2004 / TP1995) ~ log(TP1995) + I(RP1995 / TP1995)",
            gpd.read_file(public / "colmunic.shp"),
        ),
    }


def peers(sample, fold, folder):
    """Block RMSE of kriging with a Matérn 3/2 covariance, and of mgcv with a trend, and with curves too."""
    import gpboost

    places = sample.places
    points = (places.cartesian - places.cartesian.mean(axis=0)) / places.cartesian.std(axis=0).max()
    X = np.column_stack(
        [sample.X[:, 0], (sample.X - sample.X.mean(axis=0))[:, 1:] / sample.X[:, 1:].std(axis=0)]
    )
    errors = np.empty(sample.n)
    for out in (fold == one for one in np.unique(fold)):
        approximation = "vecchia" if sample.n > 1500 else "none"
        model = gpboost.GPModel(
            gp_coords=points[~out], cov_function="matern", cov_fct_shape=1.5, gp_approx=approximation
        )
        model.fit(y=sample.y[~out], X=X[~out])
        errors[out] = sample.y[out] - model.predict(gp_coords_pred=points[out], X_pred=X[out])["mu"]
    east, north = places.xy.T
    if places.spherical:
        east = east * np.cos(np.radians(north.mean()))
    rows = pd.DataFrame(X[:, 1:]).add_prefix("x").assign(y=sample.y, east=east, north=north, fold=fold)
    rows.to_csv(folder / "rows.csv", index=False)
    printed = subprocess.run(
        ["Rscript", SCRIPT, "predict", folder / "rows.csv"], check=True, capture_output=True
    )
    mgcv = json.loads(printed.stdout)
    return {
        "kriging": float(np.sqrt(np.mean(errors**2))),
        "mgcv": mgcv["trend"],
        "mgcv, curves": mgcv["curves"],
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    scores = {}
    with tempfile.TemporaryDirectory() as scratch:
        for name, (formula, frame) in data_sets(Path(scratch)).items():
            sample = build_sample(formula, frame)
            scores[name] = peers(sample, make_blocks(sample).fold, Path(scratch))
            print(name, scores[name], flush=True)
            SCORES.write_text(json.dumps(scores, indent=1) + "\n")
