"""Bases for a smooth field over the map, and for a smooth curve in one variable."""

import heapq
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline
from scipy.spatial.distance import cdist

from geospec.numerics.mixed.products import Block

MOST_SITES = 20_000  # from which the knots are chosen
CURVE_KNOTS = 10
_CACHED = 50_000  # distances at once, which stay in the processor's cache
REACH = 0.5  # of the kernel, in median distances from the middle of the map


@dataclass(frozen=True, eq=False)
class FieldBasis:
    """The coordinates, and then the leading eigenfunctions of a Matérn kernel on knots, broadest first.

    They depend neither on the order of the rows nor on the unit, origin or rotation of the coordinates, and
    they level off away from the map.
    """

    centre: np.ndarray
    axes: np.ndarray
    extent: np.ndarray
    knots: np.ndarray
    loadings: np.ndarray
    eigenvalues: np.ndarray
    means: np.ndarray

    @classmethod
    def on(cls, points: np.ndarray, size: int) -> "tuple[FieldBasis, np.ndarray]":
        """At most ``size`` eigenfunctions, and the basis at the points, over which it is centred."""
        centre, axes = _frame(points)
        scaled = (points - centre) @ axes
        knots = _knots(scaled, max(2 * size, 240))
        kernel = _matern(cdist(knots, knots))
        kernel -= kernel.mean(axis=0)
        values, vectors = np.linalg.eigh(kernel - kernel.mean(axis=1, keepdims=True))
        values, vectors = values[::-1], vectors[:, ::-1]
        size = _whole(values, min(size, int((values > 1e-9 * values[0]).sum())))
        loadings = vectors[:, :size] / values[:size] * np.sqrt(len(knots))
        # A tilt stops short of a few remote places, whose values it would otherwise carry to extremes.
        low, high = np.quantile(scaled, [0.03, 0.97], axis=0)
        fences = np.array([low, high]) + np.outer([-0.5, 0.5], high - low)
        extent = fences.clip(scaled.min(axis=0), scaled.max(axis=0)).clip(-6 / REACH, 6 / REACH)
        basis = cls(centre, axes, extent, knots, loadings, values[:size], np.zeros(len(centre) + size))
        columns = basis.at(points)
        basis.means[:] = columns.mean(axis=0)
        columns -= basis.means
        return basis, columns

    def at(self, points: np.ndarray) -> np.ndarray:
        columns = np.empty((len(points), len(self.means)))
        flat, step = len(self.centre), max(_CACHED // len(self.knots), 1)
        scaled = (points - self.centre) @ self.axes
        columns[:, :flat] = scaled.clip(*self.extent) * REACH * np.sqrt(2) - self.means[:flat]
        for start in range(0, len(points), step):
            rows = slice(start, start + step)
            columns[rows, flat:] = (
                _matern(cdist(scaled[rows], self.knots)) @ self.loadings - self.means[flat:]
            )
        return columns

    def span(self, size: int, tilted: bool = False) -> slice:
        """The leading eigenfunctions among the columns, and if ``tilted`` the coordinates too."""
        size = _whole(self.eigenvalues, min(size, len(self.eigenvalues)))
        return slice(0 if tilted else len(self.centre), len(self.centre) + size)

    def block(self, columns: np.ndarray, span: slice, multiplier: np.ndarray | None = None) -> Block:
        """A field whose log variances are a quadratic in log frequency.

        Its slope is the field's roughness, and its bend the range. A tilt has its own variance.
        """
        eigenvalues, flat = self.eigenvalues[: span.stop - len(self.centre)], len(self.centre) - span.start
        rank = (eigenvalues >= eigenvalues[:, None] * (1 - 1e-6)).sum(axis=1)
        fineness = np.append(np.full(flat, np.log(2)), np.log(rank.clip(2))) - 2.5
        spectrum = [
            np.ones(len(fineness)),
            -fineness,
            -0.6 * fineness**2,
            3.0 * (np.arange(len(fineness)) < flat),
        ]
        shape = (1.7, 0.3, -0.3)[: 3 if flat else 2]
        return Block(columns[:, span], multiplier, np.column_stack(spectrum[: 1 + len(shape)]), shape)


def _frame(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The middle of the map, which far islands hardly move, and its principal axes in units of the reach."""
    centre = points.mean(axis=0)
    for _ in range(6):  # Weiszfeld's steps towards the median
        distances = np.linalg.norm(points - centre, axis=1)
        centre = np.average(points, axis=0, weights=1 / (distances + distances.mean() / 4))
    offsets = points - centre
    spreads, axes = np.linalg.eigh(offsets.T @ offsets)
    spreads, axes = spreads[::-1], axes[:, ::-1]
    if spreads[1] > (1 - 1e-6) * spreads[0]:
        axes = np.eye(len(centre))
    along = offsets @ axes
    skew = (along**3).sum(axis=0)
    lopsided = np.abs(skew) > 1e-6 * (np.abs(along) ** 3).sum(axis=0)
    axes = axes * np.where(np.where(lopsided, skew, np.sqrt([2, 3, 7][: len(centre)]) @ axes) < 0, -1, 1)
    distances = np.linalg.norm(offsets, axis=1)
    return centre, axes / (REACH * max(np.median(distances), distances.mean() / 20))


def _matern(distances: np.ndarray) -> np.ndarray:
    """The correlation of smoothness 3/2, in the place of the distances."""
    distances *= -np.sqrt(3)
    decay = np.exp(distances)
    return np.multiply(np.subtract(1, distances, out=distances), decay, out=distances)


def _whole(eigenvalues: np.ndarray, size: int) -> int:
    """Cut between distinct eigenvalues: on a symmetric map, a part of a tied set would be arbitrary."""
    while 1 < size < len(eigenvalues) and eigenvalues[size] > (1 - 1e-6) * eigenvalues[size - 1]:
        size -= 1
    return size


def _knots(points: np.ndarray, count: int) -> np.ndarray:
    """The centres of cells, made by halving again and again the cell whose places are most spread out."""
    rounded = np.round(points, 5)
    order = np.lexsort(rounded.T)
    sites = points[order[np.append(True, np.diff(rounded[order], axis=0).any(axis=1))]]
    if len(sites) <= count:
        return sites
    if len(sites) > MOST_SITES:
        sites = sites[np.random.default_rng(0).choice(len(sites), MOST_SITES, replace=False)]
    cells, made = [(0.0, 0, sites - sites.mean(axis=0), sites.mean(axis=0))], 0
    while len(cells) < count:
        _, _, offsets, centre = heapq.heappop(cells)
        squares = np.einsum("ij,ij->j", offsets, offsets)
        along = offsets[:, np.argmax(squares >= (1 - 1e-4) * squares.max())]
        beyond = along > 1e-4 * along.max()
        for half in (offsets[beyond], offsets[~beyond]):
            shift, made = half.sum(axis=0) / len(half), made + 1
            half -= shift
            heapq.heappush(
                cells, (-np.round(37.3 * np.log(np.vdot(half, half) + 1e-99)), made, half, centre + shift)
            )
    return np.array([centre for *_, centre in cells])


@dataclass(frozen=True, eq=False)
class CurveBasis:
    """Natural cubic splines less their straight lines. Each bends at one quantile of x.

    Equal variances on them make the slope a random walk in the rank of x, which suits a skewed x as well as
    an even one. Beyond ``limits`` they are flat, so that a fit goes on along its overall straight line.
    """

    splines: BSpline
    line: np.ndarray
    limits: tuple[float, float]

    @classmethod
    def on(cls, x: np.ndarray) -> "CurveBasis":
        """For an x in standard units with at least four distinct values."""
        distinct = np.unique(x)
        edge = max(0.01, min(3 / len(distinct), 0.1))
        knots = np.quantile(distinct, np.linspace(edge, 1 - edge, min(CURVE_KNOTS, len(distinct) - 1)))
        limits = widened(x)
        # Second derivatives are triangles of unit area, which vanish beyond the outer knots.
        grid = np.concatenate([[limits[0]] * 2, knots, [limits[1]] * 2])
        heights = np.eye(len(knots) + 2)[:, 2:-2] * 2 / (knots[2:] - knots[:-2])
        splines = BSpline(grid, heights, 1).antiderivative(2)
        return cls(splines, np.linalg.lstsq(np.column_stack([np.ones(len(x)), x]), splines(x))[0], limits)

    def at(self, x: np.ndarray) -> np.ndarray:
        inside = x.clip(*self.limits)
        return self.splines(inside) - self.line[0] - inside[:, None] * self.line[1]

    def slopes(self, x: np.ndarray) -> np.ndarray:
        inside = x.clip(*self.limits)
        return (self.splines(inside, 1) - self.line[1]) * (inside == x)[:, None]

    def block(self, x: np.ndarray) -> Block:
        return Block(self.at(x), spectrum=np.ones((self.line.shape[1], 1)))


def widened(x: np.ndarray) -> tuple[float, float]:
    """The range of an x in standard units, and a little more."""
    return float(x.min() - 0.25), float(x.max() + 0.25)
