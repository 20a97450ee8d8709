"""Panels with a known process, on a lattice of squares."""

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

import geospec as gs

FORMULA, KEYS = "y ~ x + z", ("id", "year")


def squares(side):
    row, column = np.divmod(np.arange(side * side), side)
    east, north = 450_000 + 1000.0 * column, 4_600_000 + 1000.0 * row
    shapes = shapely.box(east, north, east + 1000, north + 1000)
    names = [f"p{at:04d}" for at in range(side * side)]
    return gpd.GeoDataFrame({"id": names, "district": row // 2}, geometry=shapes, crs=32616)


def long_table(side=5, periods=4, seed=0, rho=0.4, lam=0.0, missing=0.0, shocks=1.0):
    """y = rho Wy + x - z / 2 + effects + u, in a shuffled table. x is related to the places' effects."""
    rng, places = np.random.default_rng(seed), squares(side)
    n, W = len(places), gs.weights(places).sparse.toarray()
    effect = rng.normal(size=(n, 1))
    x, z, e = rng.normal(size=(3, n, periods))
    x += effect / 2
    u = np.linalg.solve(np.eye(n) - lam * W, e)
    y = np.linalg.solve(np.eye(n) - rho * W, 3 + x - z / 2 + effect + shocks * rng.normal(size=periods) + u)
    columns = {"y": y, "x": x, "z": z, "size": rng.uniform(1, 4, (n, periods))}
    table = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    table = table.assign(
        id=places["id"].repeat(periods).to_numpy(), year=np.tile(2000 + np.arange(periods), n)
    )
    return places.merge(table, on="id").sample(frac=1 - missing, random_state=seed).reset_index(drop=True)
