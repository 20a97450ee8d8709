"""Make boston_tracts.gpkg: python data/make_boston.py PATH/TO/spData/shapes/boston_tracts.shp"""

import sys
from pathlib import Path

import geopandas as gpd

COLUMNS = {
    "poltract": "TRACT",
    "TOWN": "TOWN",
    "POP": "POP",
    "CMEDV": "VALUE",
    "RM": "ROOMS",
    "AGE": "OLD_SHARE",
    "CRIM": "CRIME",
    "NOX": "NOX",
    "geometry": "geometry",
}

tracts = gpd.read_file(sys.argv[1])[list(COLUMNS)].rename(columns=COLUMNS)
tracts.to_file(Path(__file__).with_name("boston_tracts.gpkg"), SPATIAL_INDEX="NO")
