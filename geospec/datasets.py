"""Example maps. All but Cook County work offline."""

import importlib.util
import os
from pathlib import Path

import geopandas as gpd
import numpy as np
import shapely

from geospec.errors import GeospecError
from geospec.inputs.files.bundled import bundled
from geospec.inputs.files.layers import read_layer
from geospec.inputs.files.request import Request
from geospec.inputs.geometry.places import EARTH_RADIUS, great_circle, on_sphere
from geospec.paths import temporary_folder

__all__ = ["boston", "columbus", "cook_county", "georgia"]

_COOK_URL = (
    "https://raw.githubusercontent.com/cran/McSpatial/d9fd4ad5a7a7672fada363ece053d80320a5b646/inst/maps/"
)
_COOK_SHA256 = {
    "CookCensusTracts.dbf": "9b4a967f101306d30c3bbec9d1d8f6ceebe80f44dce3a35fbd38a1f5dabca2c9",
    "CookCensusTracts.prj": "ecaaa121ca8d2b60897a0d0697b88882dc0d9fe904fa8d03a2148f5fd30891ce",
    "CookCensusTracts.shp": "d1192cc57012f1e4b0451d265a307a6fdeb2605d4b553d9a737525a80f2d52c9",
    "CookCensusTracts.shx": "e0eb269aa69d593ac0cd7ed9e597dc02cfa2cb1f10308844ef3f3063ea97aa9b",
}
_STATE_AND_MADISON = (-87.627800, 41.881998)
_MCMILLEN_RADIUS = 3958  # miles


def boston() -> gpd.GeoDataFrame:
    """The 506 census tracts of the Boston area in 1970, from R's spData (CC0).

    Returns
    -------
    GeoDataFrame
        Polygons in NAD27 longitude and latitude, with ``TRACT``, ``TOWN``, ``POP``, ``VALUE`` (median home
        value in $1,000, capped at 50), ``ROOMS`` (mean per dwelling), ``OLD_SHARE`` (percent of homes built
        before 1940), ``CRIME`` (per head) and ``NOX`` (nitric oxides, parts per 10 million).

    References
    ----------
    Harrison, D. and Rubinfeld, D. L. (1978). Hedonic housing prices and the demand for clean air. *Journal of
    Environmental Economics and Management* 5, 81-102.

    Examples
    --------
    >>> import geospec as gs
    >>> len(gs.datasets.boston())
    506
    """
    return _read(bundled("boston_tracts.gpkg"))


def columbus() -> gpd.GeoDataFrame:
    """Anselin's 49 neighbourhoods of Columbus, Ohio, in 1980, from libpysal.

    Returns
    -------
    GeoDataFrame
        Polygons with no CRS. The usual model explains ``CRIME`` (burglaries and vehicle thefts per 1,000
        households) by ``INC`` (household income) and ``HOVAL`` (housing value), both in $1,000.

    References
    ----------
    Anselin, L. (1988). *Spatial Econometrics: Methods and Models*. Kluwer. Table 12.1.

    Examples
    --------
    >>> import geospec as gs
    >>> len(gs.datasets.columbus())
    49
    """
    return _read(_libpysal_example("columbus/columbus.shp"))


def georgia() -> gpd.GeoDataFrame:
    """The 159 counties of Georgia in 1990, from libpysal.

    Returns
    -------
    GeoDataFrame
        Polygons in UTM zone 16. The usual model explains ``PctBach`` (percent with a bachelor's degree) by
        ``PctRural``, ``PctPov`` (in poverty), ``PctBlack`` and ``PctFB`` (born abroad).

    References
    ----------
    Fotheringham, A. S., Brunsdon, C. and Charlton, M. (2002). *Geographically Weighted Regression*. Wiley.

    Examples
    --------
    >>> import geospec as gs
    >>> len(gs.datasets.georgia())
    159
    """
    return _read(_libpysal_example("georgia/G_utm.shp")).set_crs("EPSG:26916")


def cook_county(*, sample: bool = False) -> gpd.GeoDataFrame:
    """McMillen's 1,343 census tracts of Cook County in 2000, from his R package McSpatial (GPL).

    Reads ``cook_county/`` in the folder that ``GEOSPEC_DATA`` names; otherwise downloads the files once.

    Parameters
    ----------
    sample : bool, default False
        Keep only the 1,313 tracts of McMillen (2012): inhabited, with ``AGE`` known and ``DCBD`` under 30.

    Returns
    -------
    GeoDataFrame
        The shapefile's columns, and McMillen's: ``LONGITUDE`` and ``LATITUDE`` of the centroid, ``DCBD``
        (miles from the centre of Chicago), ``LNDENS`` (log of people per square mile) and ``LNAGE``.

    References
    ----------
    McMillen, D. P. (2012). Perspectives on spatial econometrics: linear smoothing with structured models.
    *Journal of Regional Science* 52, 192-209.

    Examples
    --------
    >>> import geospec as gs
    >>> len(gs.datasets.cook_county(sample=True))  # doctest: +SKIP
    1313
    """
    tracts = _read(_cook_folder() / "CookCensusTracts.shp")
    # His centroid is that of a tract's largest outer ring.
    rings = [
        max(shapely.polygons(shapely.get_exterior_ring(shapely.get_parts(tract))), key=shapely.area)
        for tract in tracts.geometry
    ]
    lonlat = shapely.get_coordinates(shapely.centroid(rings))
    chords = np.linalg.norm(on_sphere(lonlat) - on_sphere(np.array([_STATE_AND_MADISON])), axis=1)
    tracts["LONGITUDE"], tracts["LATITUDE"] = lonlat.T
    tracts["DCBD"] = great_circle(chords) * _MCMILLEN_RADIUS / EARTH_RADIUS
    tracts["LNDENS"] = np.log((tracts["POPULATION"] / tracts["AREA"]).where(tracts["POPULATION"] > 0))
    tracts["LNAGE"] = np.log(tracts["AGE"])
    return tracts.query("POPULATION > 0 and AGE > 0 and DCBD < 30").copy() if sample else tracts


def __dir__() -> list[str]:
    return __all__


def _read(path: Path) -> gpd.GeoDataFrame:
    with temporary_folder() as scratch:
        return read_layer(path, Request(None, "layer", None, None, []), scratch)


def _libpysal_example(name: str) -> Path:
    """Found without importing libpysal, which is slow."""
    spec = importlib.util.find_spec("libpysal")
    if spec is None or spec.origin is None:
        message = "This data set ships with libpysal. Install it: pip install libpysal"
        raise GeospecError(message, "not-installed", package="libpysal")
    return Path(spec.origin).parent / "examples" / name


def _cook_folder() -> Path:
    if root := os.environ.get("GEOSPEC_DATA"):
        folder = Path(root).expanduser() / "cook_county"
        if lacking := [name for name in _COOK_SHA256 if not (folder / name).is_file()]:
            raise GeospecError(
                f"GEOSPEC_DATA is set, but {folder} lacks {', '.join(lacking)}. Copy them there from "
                f"{_COOK_URL}, or unset GEOSPEC_DATA to download them."
            ).coded("no-file", file=str(folder))
        return folder
    import pooch

    store = pooch.create(pooch.os_cache("geospec") / "cook_county", _COOK_URL, registry=_COOK_SHA256)
    try:
        for name in _COOK_SHA256:
            store.fetch(name)
    except (OSError, ValueError) as error:
        cause = "a file did not have its checksum" if type(error) is ValueError else type(error).__name__
        raise GeospecError(
            f"The Cook County tracts could not be downloaded ({cause}). If you are offline, fetch "
            f"{', '.join(_COOK_SHA256)} from {_COOK_URL} elsewhere, put them in a folder named cook_county, "
            "and set GEOSPEC_DATA to the folder that holds it. gs.datasets.boston() needs no network."
        ).coded("download-failed") from error
    return Path(store.abspath)
