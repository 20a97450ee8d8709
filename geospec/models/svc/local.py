"""Coefficients for each row, their errors, and where on the map they are high and low."""

from collections.abc import Callable

import numpy as np

from geospec.inputs.geometry.places import Places
from geospec.models.svc.parts import TREND, Part
from geospec.models.svc.posterior import Posterior
from geospec.numerics.mixed.products import ROWS_AT_ONCE

COMPASS = ("east", "north-east", "north", "north-west", "west", "south-west", "south", "south-east", "middle")


def intercepts(model: Posterior, mean: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """What is left of the mean beside WX and the local slopes of every column but the first."""
    columns, b = model.columns, model.coefficients
    lags = sum(columns[part].times(b[model.where(part)]) for part in model.parts if part.kind == "lagged")
    return mean - lags - np.einsum("ij,ij->i", columns.map.X[:, 1:], slopes)


def mean_intercept(model: Posterior) -> np.ndarray:
    """The loadings of the average intercept."""
    columns, shares = model.columns, np.full(model.columns.n, 1 / model.columns.n)
    loadings = np.zeros(len(model.coefficients))
    loadings[model.where()] = columns.centres @ columns.to_beta
    for part in model.parts:
        if part.kind != "lagged":
            loadings[model.where(part)] = columns[part].summed(shares)
    return loadings - sum(model.summed_slope(j, x * shares) for j, x in enumerate(columns.map.X.T) if j)


def intercept_errors(model: Posterior, of_average: float) -> np.ndarray:
    columns = model.columns

    def loadings(rows: slice) -> np.ndarray:
        L = -columns.map.X[rows] @ model.handed_back
        L[:, model.where()] = columns.to_beta[0]
        for part in model.parts:
            if part.kind != "lagged":
                L[:, model.where(part)] += columns[part].rows(rows)
            if part.kind in ("varies", "curve"):
                x = columns.map.X[rows, part.column, None]
                L[:, model.where(part)] -= columns.slopes(part, rows) * x / columns.spreads[part.column]
        return L

    further = max(of_average**2 - float(model.error(mean_intercept(model))) ** 2, 0.0)
    return np.sqrt(_variances(model, loadings) + further + _too_fine(model, TREND))


def intercept_varies(model: Posterior) -> bool:
    return any(part.kind != "lagged" for part in model.parts)


def slope_errors(model: Posterior, column: int, of_average: float) -> np.ndarray:
    """The errors of a column's local slopes, given that of their average with the rivals allowed for."""
    columns, spread = model.columns, model.columns.spreads[column]
    average = model.summed_slope(column, np.full(columns.n, 1 / columns.n))

    def loadings(rows: slice) -> np.ndarray:
        L = np.tile(average, (len(columns.map.X[rows]), 1))
        for part in model.bends(column):
            L[:, model.where(part)] = columns.slopes(part, rows) / spread
        return L

    further = max(of_average**2 - float(model.error(average)) ** 2, 0.0)
    return np.sqrt(
        _variances(model, loadings) + further + _too_fine(model, Part("varies", column)) / spread**2
    )


def _too_fine(model: Posterior, part: Part) -> float:
    """The variance of a field at scales finer than its basis, if its spectrum goes on as 1 / rank²."""
    if part not in model.parts:
        return 0.0
    block, fit = model.columns[part], model.fit
    last = slice(-max(block.width // 8, 1), None)
    least = fit.scale[model.where(part)][3:].min(initial=fit.scale[model.where(part)][-1])
    return float(
        least**2 * np.mean(block.basis[:, last] ** 2) * block.width * fit.sigma2 * model.response.unit**2
    )


def _variances(model: Posterior, loadings: Callable[[slice], np.ndarray]) -> np.ndarray:
    variances, covariance = np.empty(model.columns.n), model.spread[:-1] @ model.spread[:-1].T
    for start in range(0, len(variances), ROWS_AT_ONCE):
        rows = slice(start, start + ROWS_AT_ONCE)
        L = loadings(rows)
        used = np.flatnonzero(L.any(axis=0))
        variances[rows] = np.einsum("ij,ij->i", L[:, used] @ covariance[np.ix_(used, used)], L[:, used])
    return variances.clip(0)


def trend_surface(model: Posterior) -> np.ndarray:
    """The trend at the mean of X, centred on zero, without what it hands back to positional columns."""
    columns, b = model.columns, model.coefficients
    surface = np.sum([columns[part].times(b[model.where(part)]) for part in model.trends], axis=0)
    surface -= (columns.map.X - columns.centres) @ (model.handed_back @ b)
    return surface - surface.mean()


def gradient_by_direction(model: Posterior, column: int, places: Places) -> np.ndarray:
    """For each row, the gradient in its direction from the centre. NaN where that has too few rows."""
    values = np.full(model.columns.n, np.nan)
    for rows in sectors(model.columns.map.X[:, column], places).values():
        values[rows] = gradient(model, column, rows) @ model.coefficients
    return values


def east_and_north(places: Places) -> np.ndarray:
    return places.xy * [np.cos(np.radians(np.median(places.xy[:, 1]))), 1] if places.spherical else places.xy


def bearings(offsets: np.ndarray) -> np.ndarray:
    """The position in ``COMPASS`` of each offset's direction."""
    return np.round(np.arctan2(offsets[:, 1], offsets[:, 0]) * 4 / np.pi + 1e-6).astype(int) % 8


def regions(places: Places) -> np.ndarray:
    """The position in ``COMPASS`` of each place. The ninth that is nearest the median is the middle."""
    offsets = east_and_north(places) - np.median(east_and_north(places), axis=0)
    distances = np.hypot(*offsets.T)
    return np.where(distances <= np.quantile(distances, 1 / 9), 8, bearings(offsets))


def gradient(model: Posterior, column: int, inside: np.ndarray) -> np.ndarray:
    """The loadings of the fitted surface's straight-line slope on a positional column, among some rows.

    The surface is the column's own terms and the trend, with spillovers. Other columns are held still.
    """
    columns, x = model.columns, model.columns.map.X[:, column]
    contrast = np.where(inside, x - x[inside].mean(), 0.0) / (inside.sum() * x[inside].var())
    if columns.operator is not None:
        contrast = columns.operator.solve(model.fit.rho, contrast, transpose=True)
    others = [j for j in columns.positional if j != column]
    loadings = -(contrast @ columns.map.X[:, others]) @ model.handed_back[others]
    loadings[model.where()] = (contrast @ x) * columns.to_beta[column]
    for part in model.parts:
        if part in model.trends or part.column == column:
            loadings[model.where(part)] += columns[part].summed(contrast)
    return loadings


def sectors(x: np.ndarray, places: Places) -> dict[str, np.ndarray]:
    """If x is like a distance from some place, the rows in each direction from there that has enough."""
    xy = east_and_north(places)

    def likeness(offsets: np.ndarray) -> float:
        return abs(np.corrcoef(np.hypot(*offsets.T), x)[0, 1])

    offsets = max((xy - xy[x == end].mean(axis=0) for end in (x.min(), x.max())), key=likeness)
    plane = offsets @ np.linalg.lstsq(offsets - offsets.mean(axis=0), x - x.mean())[0]
    if likeness(offsets) < max(0.85, plane.std() / x.std()):
        return {}
    bearing = bearings(offsets)
    found = {name: bearing == number for number, name in enumerate(COMPASS[:8])}
    return {
        name: rows
        for name, rows in found.items()
        if rows.sum() >= max(15, len(x) / 25) and x[rows].std() > x.std() / 3
    }
