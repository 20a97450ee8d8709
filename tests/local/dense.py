"""Local regression written out plainly, with n-by-n matrices, to check the kernel against."""

import geopandas as gpd
import numpy as np

KERNELS = {
    "tricube": lambda u: np.clip(1 - u**3, 0, None) ** 3,
    "bisquare": lambda u: np.clip(1 - u**2, 0, None) ** 2,
    "epanechnikov": lambda u: np.clip(1 - u**2, 0, None),
    "triangular": lambda u: np.clip(1 - u, 0, None),
    "triweight": lambda u: np.clip(1 - u**2, 0, None) ** 3,
    "uniform": lambda u: 1.0 * (u <= 1),
    "gaussian": lambda u: np.exp(-((2.5 * u) ** 2) / 2),
}


def points(n, seed=0, variation=1.0):
    """Points on 10 km by 10 km, where the intercept and the slope of x1 vary and that of x2 does not."""
    rng = np.random.default_rng(seed)
    (u, v), (x1, x2, noise) = rng.random((2, n)), rng.normal(size=(3, n))
    y = 1 + x1 - x2 + variation * (2 * v + x1 * np.sin(5 * u)) + 0.5 * noise
    geometry = gpd.points_from_xy(450_000 + 10_000 * u, 4_600_000 + 10_000 * v)
    return gpd.GeoDataFrame({"y": y, "x1": x1, "x2": x2, "u": u, "v": v}, geometry=geometry, crs=32616)


def design(data, columns=("x1", "x2")):
    return np.c_[np.ones(len(data)), data[list(columns)]]


def distances(data, to=None):
    a, b = data.get_coordinates().to_numpy(), (data if to is None else to).get_coordinates().to_numpy()
    return np.linalg.norm(b[:, None] - a, axis=2)


def weights(d, share, kernel="tricube"):
    return KERNELS[kernel](d / np.quantile(d, share, axis=1, keepdims=True))


def maps(X, W):
    """The (targets, k, n) weights of each local coefficient on y. X may differ by target."""
    root = np.sqrt(W)
    return np.linalg.pinv(root[:, :, None] * X, 1e-9) * root[:, None]


def hat(X, W):
    return np.einsum("ik,ikn->in", X, maps(X, W))


def criteria(L, y):
    n, e, df1, df2 = len(y), y - L @ y, np.trace(L), (L**2).sum()
    return {
        "df1": df1,
        "df2": df2,
        "sigma2": e @ e / (n - 2 * df1 + df2),
        "gcv": n * (e @ e) / (n - df1) ** 2,
        "cv": np.mean((e / (1 - np.diag(L))) ** 2),
        "aicc": n * np.log(2 * np.pi * (e @ e) / n) + n * (n + df1) / (n - df1 - 2),
    }
