from pathlib import Path

import geopandas as gpd
import libpysal
import numpy as np
import pytest
from mgwr.gwr import GWR, MGWR
from mgwr.sel_bw import Sel_BW
from numpy.testing import assert_allclose

import geospec as gs


def standardized(geometry, y, X):
    columns = np.c_[y, X].astype(float)
    columns = (columns - columns.mean(axis=0)) / columns.std(axis=0)
    return gpd.GeoDataFrame(columns, columns=["y", "a", "b", "c"], geometry=geometry)


@pytest.fixture(scope="module")
def maps(georgia):
    path = Path(libpysal.__file__).parent / "examples" / "berlin" / "prenzlauer.zip"
    berlin = gpd.read_file(path)
    return {
        "georgia": standardized(
            gpd.points_from_xy(georgia["X"], georgia["Y"]),
            georgia["PctBach"],
            georgia[["PctFB", "PctBlack", "PctRural"]],
        ),
        "berlin": standardized(
            gpd.points_from_xy(berlin["X"], berlin["Y"]),
            np.log(berlin["price"]),
            berlin[["review_sco", "accommodat", "bathrooms"]],
        ),
    }


def arrays(data):
    return data.get_coordinates().to_numpy(), data[["y"]].to_numpy(), data[["a", "b", "c"]].to_numpy()


@pytest.mark.parametrize(
    ("place", "ours", "theirs"),
    [
        ("georgia", {"neighbors": 117}, {"bw": 117}),
        ("georgia", {"bandwidth": 2.1e5}, {"bw": 2.1e5, "fixed": True}),
        (
            "georgia",
            {"bandwidth": 2.5e5, "kernel": "gaussian"},
            {"bw": 1e5, "fixed": True, "kernel": "gaussian"},
        ),
        ("berlin", {"neighbors": 192}, {"bw": 192}),
    ],
)
def test_gwr(maps, place, ours, theirs):
    data, new = maps[place].iloc[20:], maps[place].iloc[:20]
    fit = gs.cpar("y ~ a + b + c", data, **{"kernel": "bisquare", **ours})
    model = GWR(*arrays(data), sigma2_v1=False, n_jobs=1, **theirs)
    peer = model.fit()
    assert_allclose(fit.params, peer.params, atol=1e-8)
    assert_allclose(fit.bse, peer.bse, rtol=1e-7)
    assert (fit.aicc, fit.df1, fit.df2) == pytest.approx((peer.aicc, peer.tr_S, peer.tr_STS))
    assert_allclose(fit.local_r2, peer.localR2[:, 0], atol=1e-8)
    if place == "georgia":
        assert_allclose(fit.condition_numbers, peer.local_collinearity()[2][:, 0], rtol=1e-7)
    coordinates, _, X = arrays(new)
    predicted = model.predict(coordinates, X, peer.scale, peer.resid_response).predictions
    assert_allclose(fit.predict(new), predicted[:, 0], atol=1e-8)


@pytest.mark.parametrize("place", ["georgia", "berlin"])
def test_the_search_is_no_worse_than_golden_section(maps, place):
    data = maps[place].iloc[:700]
    peer = GWR(*arrays(data), Sel_BW(*arrays(data), n_jobs=1).search(), n_jobs=1).fit()
    fit = gs.cpar("y ~ a + b + c", data, neighbors="aicc", kernel="bisquare")
    assert fit.aicc <= peer.aicc + 1e-9
    assert fit.aicc == pytest.approx(fit.curve["aicc"].min())


def test_multiscale(maps):
    data, counts = maps["georgia"], [92, 101, 136, 158]
    selector = Sel_BW(*arrays(data), multi=True, n_jobs=1)
    selector.search(multi_bw_min=counts, multi_bw_max=counts, init_multi=117, tol_multi=1e-9)
    peer = MGWR(*arrays(data), selector, n_jobs=1).fit()
    windows = dict(zip(["Intercept", "a", "b", "c"], counts, strict=True))
    fit = gs.cpar("y ~ a + b + c", data, neighbors=windows, kernel="bisquare")
    assert_allclose(fit.params, peer.params, atol=1e-6)
    assert_allclose(fit.bse / np.sqrt(fit.sigma2), peer.bse / np.sqrt(peer.sigma2), rtol=1e-5)
    assert fit.aicc == pytest.approx(peer.aicc, abs=1e-4)
    assert_allclose(fit.critical_t(), peer.critical_tval(), rtol=2e-3)
