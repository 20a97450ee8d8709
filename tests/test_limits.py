"""A job past a limit is refused before it allocates anything large."""

import os
import subprocess
import sys

import pytest

resource = pytest.importorskip("resource")

PROGRAM = """
import resource
resource.setrlimit(resource.RLIMIT_DATA, (2 * 10**9, 2 * 10**9))
import geopandas, numpy as np, shapely, geospec as gs
rng = np.random.default_rng(0)
n = 60_000
columns = {"y": rng.random(n), "x": rng.random(n), "id": [f"t{i}" for i in range(n)]}
points = shapely.points(rng.random((n, 2)) * 1e4 + [5e5, 4.6e6])
data = geopandas.GeoDataFrame(columns, geometry=points, crs=32616).assign(zone=np.arange(n) % 2000)
for job in [
    lambda: gs.sar("y ~ x", data, w="distance:100km"),
    lambda: gs.sar("y ~ x", data, w="knn:50000"),
    lambda: gs.weights(data, "knn:100", order=12),
    lambda: gs.weights(data.set_geometry(data.geometry.iloc[np.arange(n) % 3].array)),
    lambda: gs.weights(data.set_geometry(data.buffer(9000, resolution=1))),
    lambda: gs.sem("y ~ x", data, order=6),
    lambda: gs.sar("y ~ x", data, w="knn:100"),
    lambda: gs.ols("y ~ id", data),
    lambda: gs.ols("y ~ C(zone)", data),
    lambda: gs.ols("y ~ poly(x, 50000)", data),
    lambda: gs.ols("y ~ " + "*".join(f"I(x + {i})" for i in range(30)), data),
]:
    try:
        job()
    except gs.GeospecError as error:
        print(error)
"""


def test_refusals_fit_in_two_gigabytes():
    env = os.environ | {"OPENBLAS_NUM_THREADS": "2"}  # Each thread's buffers count against the limit.
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM], capture_output=True, text=True, timeout=600, check=False, env=env
    )
    assert done.returncode == 0, done.stderr
    refusals = done.stdout.splitlines()
    assert len(refusals) == 11
    assert all("limit" in refusal for refusal in refusals), refusals
    assert "3,599,940,000 links" in refusals[0]
    assert "60,000 categories" in refusals[7]
