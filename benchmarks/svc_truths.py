"""Maps, and the processes that are simulated on them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache

import geopandas as gpd
import numpy as np
import shapely
from scipy.spatial.distance import cdist

import geospec as gs


@cache
def area_map(name: str) -> tuple[gpd.GeoDataFrame, object, np.ndarray]:
    """The areas, their queen weights, and their centroids in units of the map's width."""
    if name == "lattice":
        i, j = np.divmod(np.arange(576), 24)
        areas = gpd.GeoSeries(
            shapely.box(4e5 + j * 1e3, 46e5 + i * 1e3, 401e3 + j * 1e3, 4601e3 + i * 1e3), crs=32616
        )
    elif name == "boston":
        areas = gs.datasets.boston().geometry.to_crs(32619)
    elif name in ("columbus", "georgia"):
        areas = getattr(gs.datasets, name)().geometry
    else:
        areas = gs.datasets.cook_county(sample=True).nsmallest(600, "DCBD").geometry.to_crs(32616)
    frame = gpd.GeoDataFrame(geometry=areas.reset_index(drop=True))
    points = shapely.get_coordinates(frame.centroid)
    points -= np.median(points, axis=0)
    return frame, gs.weights(frame, "queen"), points / np.sqrt(6 * points.var(axis=0).sum())


@cache
def _root(name: str, reach: float, rough: bool) -> np.ndarray:
    d = cdist(area_map(name)[2], area_map(name)[2]) / reach
    return np.linalg.cholesky((np.exp(-d) if rough else np.exp(-(d**2) / 2)) + 1e-8 * np.eye(len(d)))


def standard(values: np.ndarray) -> np.ndarray:
    return (values - values.mean()) / values.std()


@dataclass
class Draw:
    """y = rho Wy + 1 + slope x + z + theta Wx + extra + u, u = lambda Wu + e. A truth changes parts."""

    map: str
    rng: np.random.Generator
    rho: float = 0.0
    lam: float = 0.0
    theta: float = 0.0
    extra: np.ndarray | float = 0.0
    slope: np.ndarray | float = 1.0
    bend: np.ndarray | float = 0.0  # the derivative of ``extra`` in x
    idle: int = 0  # further regressors, which have no effect
    x: np.ndarray = field(init=False)
    e: np.ndarray = field(init=False)

    def __post_init__(self) -> None:
        self.points = area_map(self.map)[2]
        self.x, self.z, self.e = self.regressor(), self.regressor(), self.noise()

    def noise(self) -> np.ndarray:
        return self.rng.normal(size=len(self.points))

    def surface(self, reach: float = 0.2, rough: bool = False) -> np.ndarray:
        return standard(_root(self.map, reach, rough) @ self.noise())

    def regressor(self, smooth: float = 0.5) -> np.ndarray:
        return np.sqrt(smooth) * self.surface(0.15) + np.sqrt(1 - smooth) * self.noise()

    def distance(self) -> np.ndarray:
        return standard(np.linalg.norm(self.points - self.rng.uniform(-0.1, 0.1, 2), axis=1))

    def along(self) -> np.ndarray:
        angle = self.rng.uniform(0, 2 * np.pi)
        return self.points @ [np.cos(angle), np.sin(angle)]

    def set(self, **values: object) -> "Draw":
        vars(self).update(values)
        return self

    def data(self) -> tuple[str, gpd.GeoDataFrame, float]:
        """The formula, the frame, and the true average total effect of x."""
        frame, w, _ = area_map(self.map)
        solve = w.operator.solve
        mean = 1 + self.slope * self.x + self.z + self.theta * (w.sparse @ self.x) + self.extra
        others = {f"v{i}": self.regressor() for i in range(self.idle)}
        frame = frame.assign(y=solve(self.rho, mean + solve(self.lam, self.e)), x=self.x, z=self.z, **others)
        total = solve(self.rho, np.zeros(len(frame)) + self.slope + self.bend + self.theta).mean()
        return " + ".join(["y ~ x + z", *others]), frame, float(total)


def _square(d: Draw) -> Draw:
    x = d.distance()
    return d.set(x=x, extra=0.5 * x**2, bend=x)


def _confounded(d: Draw) -> Draw:
    omitted = d.surface()
    return d.set(x=0.6 * omitted + 0.8 * d.regressor(0.3), extra=omitted)


def _skewed(d: Draw) -> Draw:
    return d.set(x=np.exp(d.x) / 2, e=d.rng.standard_t(4, len(d.x)))


def _fan(d: Draw) -> Draw:
    """McMillen's design: the gradient depends on the direction from the centre."""
    east, north = d.points.T
    x = np.hypot(east, north) / np.hypot(east, north).std()
    return d.set(x=x, slope=-1 + 0.5 * np.sin(np.arctan2(north, east) + d.rng.uniform(0, 2 * np.pi)))


# Each truth names the causes that must be found. "field" is a trend or correlated errors.
Truths = dict[str, tuple[str, Callable[[Draw], Draw]]]

DEVELOPED_ON: Truths = {
    "nothing": ("", lambda d: d),
    "rho 0.5": ("lag_y", lambda d: d.set(rho=0.5)),
    "lambda 0.6": ("field", lambda d: d.set(lam=0.6)),
    "theta 1": ("lag_x", lambda d: d.set(theta=1.0)),
    "smooth field": ("field", lambda d: d.set(extra=d.surface())),
    "short-range field": ("field", lambda d: d.set(extra=d.surface(0.05, rough=True))),
    "square of distance": ("curve:x", _square),
    "slope 1 ± 1": ("varies:x", lambda d: d.set(slope=1 + d.surface() / 2)),
    "that slope, rho 0.5": ("varies:x lag_y", lambda d: d.set(slope=1 + d.surface() / 2, rho=0.5)),
    "t errors, 3 df": ("", lambda d: d.set(e=d.rng.standard_t(3, len(d.x)))),
    "variance rises with x": ("unequal_variance", lambda d: d.set(e=d.e * np.exp(d.x / 2))),
    "variance over the map": ("unequal_variance", lambda d: d.set(e=d.e * np.exp(d.surface() / 2))),
    "slope steps at a border": ("varies:x", lambda d: d.set(slope=1 + np.sign(d.along()) / 2)),
    "short-range slope": ("varies:x", lambda d: d.set(slope=1 + d.surface(0.1, rough=True) / 2)),
    "rho 0.5, theta 1": ("lag_y lag_x", lambda d: d.set(rho=0.5, theta=1.0)),
    "rho 0.5, smooth field": ("lag_y field", lambda d: d.set(rho=0.5, extra=d.surface())),
    "white x, lambda 0.7": ("field", lambda d: d.set(x=d.noise(), z=d.noise(), lam=0.7)),
    "smooth x, lambda 0.6": ("field", lambda d: d.set(x=d.regressor(0.9), z=d.regressor(0.9), lam=0.6)),
    "x moves with the field": ("field", _confounded),
    "distance, smooth field": ("field", lambda d: d.set(x=d.distance(), extra=d.surface())),
    "gradient by direction": ("varies:x", _fan),
    "skewed x, t errors": ("", _skewed),
    "faint: theta 0.2": ("", lambda d: d.set(theta=0.2)),
    "faint: rho 0.1": ("", lambda d: d.set(rho=0.1)),
    "faint: theta 0.4, lambda 0.6": ("", lambda d: d.set(theta=0.4, lam=0.6)),
    "slope tilts, 0 to 2": ("varies:x", lambda d: d.set(slope=1 + 2 * d.along())),
    "six regressors, lambda 0.6": ("field", lambda d: d.set(idle=4, lam=0.6)),
}


def _ridge(d: Draw) -> Draw:
    return d.set(slope=0.5 + 1.5 * np.exp(-((d.along() / 0.15) ** 2)))


def _districts(d: Draw) -> np.ndarray:
    """A level for each of twelve districts."""
    seats = d.points[d.rng.choice(len(d.points), 12, replace=False)]
    return standard(d.rng.normal(size=12)[cdist(d.points, seats).argmin(axis=1)])


def _wave(d: Draw) -> Draw:
    east, north = d.points.T * 2 * np.pi + d.rng.uniform(0, 2 * np.pi, (2, 1))
    return d.set(slope=1 + np.sin(east) * np.cos(north))


def _autoregressive(d: Draw) -> Draw:
    return d.set(x=standard(area_map(d.map)[1].operator.solve(0.8, d.noise())), lam=0.6)


# These played no part in the design of the model.
FRESH: Truths = {
    "rho 0.3": ("lag_y", lambda d: d.set(rho=0.3)),
    "rho 0.8": ("lag_y", lambda d: d.set(rho=0.8)),
    "rho 0.5, uneven variance": ("lag_y", lambda d: d.set(rho=0.5, e=d.e * np.exp(d.z / 2))),
    "lambda 0.9": ("field", lambda d: d.set(lam=0.9)),
    "autoregressive x, lambda 0.6": ("field", _autoregressive),
    "theta -0.8, smooth field": ("lag_x field", lambda d: d.set(theta=-0.8, extra=d.surface())),
    "levels by district": ("field", lambda d: d.set(extra=_districts(d))),
    "slope by district": ("varies:x", lambda d: d.set(slope=1 + _districts(d) / 2)),
    "slope with a ridge": ("varies:x", _ridge),
    "slope in waves": ("varies:x", _wave),
    "that slope, lambda 0.6": ("varies:x field", lambda d: _wave(d).set(lam=0.6)),
    "effect that levels off": (
        "curve:x",
        lambda d: d.set(extra=2 * np.tanh(d.x), bend=2 / np.cosh(d.x) ** 2),
    ),
    "log-normal errors": ("", lambda d: d.set(e=np.exp(d.e) - np.exp(0.5))),
}
