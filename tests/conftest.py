import os
from pathlib import Path
from types import SimpleNamespace

import geopandas as gpd
import numpy as np
import pytest
import shapely

import geospec as gs


def pytest_configure(config):
    """With a worker on every core, more threads of BLAS only slow each other down."""
    if config.getoption("numprocesses", None):
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(scope="session", autouse=True)
def _small_poster():
    """Encoding maps.png is a quarter of a small report's time. The demo's test sees it at full size."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("geospec.report.page.POSTER_DPI", 40)
        yield


@pytest.fixture(scope="session", autouse=True)
def _every_warning_has_a_code():
    """Reading the source cannot tell whether a sentence that is handed on to ``warn`` has one."""
    plain = gs.GeospecWarning.__init__

    def checked(warning, *arguments, **data):
        plain(warning, *arguments, **data)
        assert warning.code, warning

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(gs.GeospecWarning, "__init__", checked)
        yield


@pytest.fixture
def no_pictures(monkeypatch):
    """For tests that read only a report's words and figures."""
    monkeypatch.setattr("geospec.report.page.run_all", lambda tasks, *rest: [b""] * len(tasks))


@pytest.fixture(scope="session")
def boston():
    return gs.datasets.boston()


@pytest.fixture(scope="session")
def columbus():
    return gs.datasets.columbus()


@pytest.fixture(scope="session")
def georgia():
    return gs.datasets.georgia()


@pytest.fixture(scope="session")
def cook_folder():
    if not os.environ.get("GEOSPEC_DATA"):
        pytest.skip("set GEOSPEC_DATA to a folder that holds cook_county/")
    return Path(os.environ["GEOSPEC_DATA"]).resolve() / "cook_county"


@pytest.fixture(scope="session")
def cook(cook_folder):
    return gs.datasets.cook_county(sample=True)


@pytest.fixture(scope="session")
def lattice():
    def build(side, seed=0):
        """Squares of 1 km in UTM zone 16, with y = 1 + 2 x1 - x2 + noise."""
        row, column = np.divmod(np.arange(side * side), side)
        east, north = 450_000 + 1000.0 * column, 4_600_000 + 1000.0 * row
        x1, x2, noise = np.random.default_rng(seed).normal(size=(3, side * side))
        columns = {"x1": x1, "x2": x2, "y": 1 + 2 * x1 - x2 + noise}
        return gpd.GeoDataFrame(
            columns, geometry=shapely.box(east, north, east + 1000, north + 1000), crs=32616
        )

    return build


@pytest.fixture
def run(capsys):
    def invoke(*arguments):
        """Run the geospec command in this process."""
        from geospec.cli.app import main

        capsys.readouterr()
        with pytest.raises(SystemExit) as stopped:
            main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return SimpleNamespace(code=stopped.value.code or 0, out=out, err=err)

    return invoke
