"""The fitted surfaces, and the points of the compass at which they are high and low."""

import numpy as np

from geospec.inputs.changes import Moves, Path, by_column, changes_of
from geospec.inputs.geometry.places import Places
from geospec.inputs.sample import Sample
from geospec.models.svc.posterior import Posterior
from geospec.models.svc.variance import ranks

COMPASS = ("east", "north-east", "north", "north-west", "west", "south-west", "south", "south-east", "middle")


def trend_surface(model: Posterior) -> np.ndarray:
    """The trend at the mean of X, centred on zero, without what it hands back to positional columns."""
    columns, b = model.columns, model.coefficients
    surface = np.sum([columns[part].times(b[model.where(part)]) for part in model.trends], axis=0)
    surface -= (columns.map.X - columns.centres) @ (model.trend_slopes @ b)
    return surface - surface.mean()


def other_terms(sample: Sample, column: int, row: int | None = None) -> Path:
    """How the other columns move with one more unit of this one, since they share its variable.

    With a ``row``, all rows have that row's value of the variable.
    """
    shared = [name for name in sample.compound_variables if name in sample.sources[column]]
    if not shared or (shared[0] not in sample.variables and row is not None):
        return Path(Moves(sample.X.shape))
    at = {} if row is None else {shared[0]: sample.variable(shared[0])[row]}
    step = next(iter(changes_of(sample, shared[0], at).each)).step.toarray()
    ratios = np.divide(step, step[:, [column]], out=np.zeros_like(step), where=step[:, [column]] != 0)
    ratios[:, column] = 0
    return Path(Moves(ratios))


def gradient_by_direction(model: Posterior, column: int, sample: Sample) -> np.ndarray:
    """For each row, the gradient in its direction from the centre. NaN where that has too few rows."""
    values = np.full(model.columns.n, np.nan)
    for rows in sectors(model.columns.map.X[:, column], sample.places).values():
        values[rows] = gradient(model, column, rows, sample) @ model.coefficients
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


def gradient(model: Posterior, column: int, inside: np.ndarray, sample: Sample) -> np.ndarray:
    """The loadings of the fitted surface's straight-line slope on a positional column, among some rows.

    The surface is the column's own terms and the trend, with spillovers. Other variables are held still.
    """
    columns, x = model.columns, model.columns.map.X[:, column]
    contrast = np.where(inside, x - x[inside].mean(), 0.0) / (inside.sum() * x[inside].var())
    if columns.operator is not None:
        contrast = columns.operator.solve(model.fit.rho, contrast, transpose=True)
    others = [j for j in columns.positional if j != column]
    loadings = -(contrast @ columns.map.X[:, others]) @ model.trend_slopes[others]
    loadings[model.where()] = (contrast @ x) * columns.to_beta[column]
    for part in model.parts:
        if part in model.trends or part.column == column:
            loadings[model.where(part)] += columns[part].summed(contrast)
    for other, move in by_column(other_terms(sample, column).moves):
        loadings += (contrast @ x) * model.summed_slope(other, move * inside / inside.sum())
    return loadings


def sectors(x: np.ndarray, places: Places) -> dict[str, np.ndarray]:
    """If x is like a distance from some place, the rows in each direction from there that has enough."""
    xy = east_and_north(places)

    def likeness(values: np.ndarray) -> float:
        return abs(np.corrcoef(ranks(values), ranks(x))[0, 1]) if np.ptp(values) else np.nan

    centred = [xy - xy[x == end].mean(axis=0) for end in (x.min(), x.max())]
    offsets = max(centred, key=lambda offsets: likeness(np.hypot(*offsets.T)))
    plane = offsets @ np.linalg.lstsq(offsets - offsets.mean(axis=0), x - x.mean())[0]
    if not likeness(np.hypot(*offsets.T)) > max(0.97, likeness(plane)):
        return {}
    bearing = bearings(offsets)
    found = {name: bearing == number for number, name in enumerate(COMPASS[:8])}
    return {
        name: rows
        for name, rows in found.items()
        if rows.sum() >= max(15, len(x) / 25) and x[rows].std() > x.std() / 3
    }
