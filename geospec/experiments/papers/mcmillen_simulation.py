"""McMillen's section 7: a density gradient that turns with the direction from the centre of Chicago."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from geospec.experiments.measures import average
from geospec.experiments.regressors import Regressors
from geospec.experiments.reproduction import Entry
from geospec.experiments.runner import Draws, Runner
from geospec.inputs.sample import build_sample
from geospec.models.local.models import CPAR
from geospec.numerics.least_squares import LeastSquares
from geospec.specification.candidates import SAR
from geospec.specification.statistics import Statistics

SHARES = (0.0, 0.25, 0.5, 0.75, 1.0)
WINDOWS = (0.10, 0.25, 0.50, 0.75)
# This constant was fitted to Table 4's SAR rows, and has no known meaning. Only the sensitivity run uses it.
THETA_SHIFT = 0.67
Fitted = tuple[str, np.ndarray | None, np.ndarray | None]


@dataclass(frozen=True, eq=False)
class City:
    """y = 20 - (1 - p) DCBD + p DCBD THETA + u. ``columns`` has DCBD, THETA, LONGITUDE and LATITUDE."""

    regressors: Regressors
    columns: dict[str, np.ndarray]
    p: float

    @property
    def slope(self) -> np.ndarray:
        return -(1 - self.p) + self.p * self.columns["THETA"]

    @property
    def mean(self) -> np.ndarray:
        return 20 + self.slope * self.columns["DCBD"]

    def replicate(self, rng: np.random.Generator, count: int) -> Draws:
        """Each replication's rho, and its root mean squared errors under the keys "<table> <row>"."""
        sigma = np.sqrt(self.columns["DCBD"].var(ddof=1) / 3)
        Y = self.mean[:, None] + sigma * rng.standard_normal((count, self.regressors.n)).T
        estimates = Statistics(self.regressors.setting(), Y).estimates(SAR, np.arange(count)).values
        draws = {"3 mean rho": estimates[:, 2]}
        for row, fitted, slopes in self._fits(Y, estimates):
            for table, values, truth in ((3, fitted, self.mean), (4, slopes, self.slope)):
                if values is not None:
                    draws[f"{table} {row}"] = np.sqrt(((values - truth[:, None]) ** 2).mean(axis=0))
        return draws

    def _fits(self, Y: np.ndarray, estimates: np.ndarray) -> Iterable[Fitted]:
        return (*self._least_squares(Y), *self._lag(Y, estimates), *self._local(Y))

    def _least_squares(self, Y: np.ndarray) -> Iterator[Fitted]:
        X, theta = self.regressors.X, self.columns["THETA"][:, None]
        full = np.hstack([X, X * theta])
        b = LeastSquares(full).coefficients(Y)
        yield "OLS DCBD and THETA", full @ b, b[1] + theta * b[3]
        b = LeastSquares(X).coefficients(Y)
        yield "OLS DCBD only", X @ b, b[1]

    def _lag(self, Y: np.ndarray, estimates: np.ndarray) -> Iterator[Fitted]:
        weights, (_, slope, rho) = self.regressors.setting().sample.weights, estimates.T
        trend = self.regressors.X @ estimates[:, :2].T
        yield "SAR structural", trend + rho * (weights.sparse @ Y), None
        yield "SAR coefficient", None, slope
        # The marginal effect in a tract is its direct effect. The diagonal of (I - rho W)^-1 is that of the
        # symmetric matrix to which W is similar, and one spectrum of this small map serves every rho.
        roots, vectors = np.linalg.eigh(weights.sparse.multiply(weights.sparse.T).sqrt().toarray())
        reduced = np.column_stack(
            [weights.operator.solve(r, column) for r, column in zip(rho, trend.T, strict=True)]
        )
        yield "SAR reduced", reduced, slope * (vectors**2 @ (1 / (1 - np.outer(roots, rho))))

    def _local(self, Y: np.ndarray) -> Iterator[Fitted]:
        sample = build_sample("y ~ DCBD", pd.DataFrame(self.columns).assign(y=Y[:, 0]), weights=False)
        places = {"location": (["LONGITUDE", "LATITUDE"], "geographic"), "THETA": (["THETA"], "standardized")}
        for name, (by, distance) in places.items():
            for window in WINDOWS:
                fitted, coefficients = CPAR(window, by=by).with_options(distance=distance).fit_many(sample, Y)
                yield f"CPAR {name} window={window:.2f}", fitted, coefficients[:, 1]


class LagCity(City):
    """The same design with the lag model alone."""

    def _fits(self, Y: np.ndarray, estimates: np.ndarray) -> Iterable[Fitted]:
        return self._lag(Y, estimates)


def run(tracts: pd.DataFrame, runner: Runner) -> tuple[list[Entry], list[Entry], dict[str, np.ndarray], int]:
    """The cells of Tables 3 and 4, SAR's cells with THETA shifted, Figures 6 and 7, and the failed fits."""
    sample = build_sample("LONGITUDE ~ DCBD", tracts)  # y is drawn later, also where nobody lives.
    angle = sample.column("angle_to(-87.6278, 41.881998)").to_numpy()
    columns = {name: tracts[name].to_numpy(float) for name in ("DCBD", "LONGITUDE", "LATITUDE")}
    columns["THETA"] = -np.arcsin(np.abs(np.cos(angle))) / (np.pi / 2)
    regressors, shifted = Regressors.of(sample), columns | {"THETA": columns["THETA"] - THETA_SHIFT}
    cities = [City(regressors, columns, p) for p in SHARES]
    others = [LagCity(regressors, shifted, p) for p in SHARES[1:]]
    runs = runner.run([*cities, *others])
    entries = list(_entries(cities, runs[: len(cities)]))
    altered = [entry for entry in _entries(others, runs[len(cities) :]) if entry.row.startswith("SAR")]
    failed = sum(int(np.isnan(values).sum()) for draws in runs for values in draws.values())
    surfaces = {f"The simulated city, p = {city.p:g}": city.mean for city in (cities[0], cities[-1])}
    return entries, altered, surfaces, failed


def _entries(cities: Iterable[City], runs: Iterable[Draws]) -> Iterator[Entry]:
    for city, draws in zip(cities, runs, strict=True):
        column, rho = f"p={city.p:g}", draws["3 mean rho"]
        yield from (Entry(int(key[0]), key[2:], column, *map(float, average(v))) for key, v in draws.items())
        spread = float(np.nanstd(rho, ddof=1))
        yield Entry(3, "sd rho", column, spread, spread / np.sqrt(2 * (len(rho) - 1)))
