import numpy as np
import pytest

import geospec as gs


@pytest.fixture(scope="session")
def simulate(lattice):
    def build(side=16, seed=0, rho=0.0, lam=0.0, theta=0.0, tilt=0.0, trend=0.0, bend=0.0, spread=0.0):
        """y = rho Wy + slope x1 - x2 + ..., where the slope rises eastwards from 1 - tilt to 1 + tilt."""
        data = lattice(side, seed)
        w, x, e = (
            gs.weights(data),
            data["x1"].to_numpy(),
            (data["y"] - 1 - 2 * data["x1"] + data["x2"]).to_numpy(),
        )
        north, east = np.array(np.divmod(np.arange(side * side), side)) / (side - 1)
        slope = 1 + tilt * (2 * east - 1)
        mean = slope * x - data["x2"].to_numpy() + theta * (w.sparse @ x) + bend * x**2
        mean += trend * np.sin(4 * east) * np.cos(4 * north)
        y = w.operator.solve(rho, mean + w.operator.solve(lam, e * np.exp(spread * x)))
        return data.assign(y=y, slope=slope, east=east, north=north)

    return build
