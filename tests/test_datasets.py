import functools
import hashlib
import http.server
import threading

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import geospec as gs
from tests.messages import raises


def test_offline_maps(boston, columbus, georgia):
    assert (len(boston), len(columbus), len(georgia)) == (506, 49, 159)
    assert not {"B", "BB"} & set(boston.columns)
    assert boston["POP"].min() > 0
    assert gs.distance_to(georgia, -84.39, 33.75).min() < 20  # Atlanta


def test_cook_county_has_mcmillens_columns(cook, cook_folder):
    his, ours = pd.read_csv(cook_folder / "centroids.csv"), gs.datasets.cook_county()
    assert_allclose(
        ours[["LONGITUDE", "LATITUDE", "DCBD"]], his[["LONGITUDE", "LATITUDE", "DCBD"]], atol=1e-7
    )
    assert (len(ours), len(cook)) == (1343, 1313)
    for name, digest in gs.datasets._COOK_SHA256.items():
        assert hashlib.sha256((cook_folder / name).read_bytes()).hexdigest() == digest


def test_folder_without_the_files(monkeypatch, tmp_path):
    monkeypatch.setenv("GEOSPEC_DATA", str(tmp_path))
    with raises("no-file"):
        gs.datasets.cook_county()


@pytest.fixture
def served(monkeypatch, tmp_path, lattice):
    """A loopback server with a small stand-in for the tracts."""
    folder = tmp_path / "served"
    folder.mkdir()
    lattice(3).assign(POPULATION=10, AREA=1.0, AGE=50.0).to_crs(4326).to_file(folder / "CookCensusTracts.shp")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=folder)
    server = http.server.HTTPServer(("127.0.0.1", 0), handler)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    sums = {
        name: hashlib.sha256((folder / name).read_bytes()).hexdigest() for name in gs.datasets._COOK_SHA256
    }
    monkeypatch.delenv("GEOSPEC_DATA", raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr("pooch.os_cache", lambda name: tmp_path / "cache")
    monkeypatch.setattr(gs.datasets, "_COOK_URL", f"http://127.0.0.1:{server.server_port}/")
    monkeypatch.setattr(gs.datasets, "_COOK_SHA256", sums)

    def stop():
        server.shutdown()
        server.server_close()

    yield stop
    stop()


def test_download_is_cached(served):
    assert len(gs.datasets.cook_county()) == 9
    served()
    assert len(gs.datasets.cook_county()) == 9


def test_offline_says_what_to_do(served):
    served()
    with raises("download-failed"):
        gs.datasets.cook_county()


def test_altered_download_is_refused(served, tmp_path):
    (tmp_path / "served" / "CookCensusTracts.prj").write_text("altered")
    with raises("download-failed"):
        gs.datasets.cook_county()
