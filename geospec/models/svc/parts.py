"""The parts that a model can have, and their columns on the fitted rows and on others."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.spatial import KDTree

from geospec.core.groups import Absorbed
from geospec.inputs.changes import Span
from geospec.numerics.mixed.bases import CurveBasis, FieldBasis, widened
from geospec.numerics.mixed.likelihood import Likelihood, MixedModel
from geospec.numerics.mixed.products import Block, Products
from geospec.numerics.operator import Operator
from geospec.numerics.rank import dependent_columns

PartKind = Literal["trend", "shared", "islands", "lagged", "varies", "curve"]

LARGE = 3000  # rows, beyond which fields have more functions
BROAD = 30  # a column is positional if this many functions explain this share of it
POSITIONAL = 0.97


class Part(NamedTuple):
    """``column`` is the column of X that the part belongs to, if any.

    ``"shared"`` is a piece of the trend that follows the column's own broad pattern (Mundlak 1978). It leaves
    the column's effect to be estimated from the differences between nearby places.
    """

    kind: PartKind
    column: int = -1


TREND, ISLANDS = Part("trend"), Part("islands")


@dataclass(frozen=True, eq=False)
class Map:
    """X, the places, the weights and any absorbed groups: all that the mean of y depends on.

    In a scenario, ``before`` is each place's X before the change.
    """

    X: np.ndarray
    points: np.ndarray | None
    W: sparse.csr_array | None
    before: np.ndarray | None = None
    absorbed: Absorbed | None = None

    @property
    def islands(self) -> np.ndarray:
        return np.zeros(len(self.X), dtype=bool) if self.W is None else np.diff(self.W.indptr) == 0


class Columns:
    """The block of each part, in standard units.

    The more ``slopes`` may vary, the fewer functions each has. ``sources`` are the variables of each column.
    ``islands`` keep a lag of zero, or have an intercept, or have it through the lag of the constant.
    The ``fixed`` block holds X and any ``absorbed`` effects, which beside an intercept have a mean of zero.
    """

    def __init__(
        self,
        X: np.ndarray,
        points: np.ndarray | None,
        operator: Operator | None,
        slopes: int,
        sources: list[frozenset[str]],
        islands: Literal["zero", "intercept", "row sums"],
        absorbed: Absorbed | None = None,
    ) -> None:
        self.n, self.operator, self.sources = len(X), operator, sources
        self.map = Map(X, points, None if operator is None else operator.W, absorbed=absorbed)
        # In a fold of a cross-validation, a category can be absent. It then counts as the reference level.
        every, k = X, X.shape[1]
        if absorbed is not None:
            self._group_shares = absorbed.matrix.mean(axis=0) * (np.ptp(X[:, 0]) == 0)
            every = np.hstack([X, absorbed.matrix.toarray() - self._group_shares])
        used = np.setdiff1d(np.arange(every.shape[1]), dependent_columns(every))
        self.usable = used[used < k]
        orthonormal, triangle = linalg.qr(every[:, used], mode="economic", check_finite=False)
        self.fixed = Block(np.ascontiguousarray(orthonormal) * np.sqrt(self.n))
        to_every = np.zeros((every.shape[1], len(triangle)))
        to_every[used] = linalg.solve_triangular(triangle, np.eye(len(triangle))) * np.sqrt(self.n)
        self.to_beta, self._to_effects = to_every[:k], to_every[k:]
        level = self.fixed.basis.mean(axis=0)
        self.has_constant = bool(abs(level @ level - 1) < 1e-9)
        self._largest_sum = 1.0 if operator is None else operator.W.sum(axis=1).max()
        self.islands = islands if self.has_constant else "zero"
        self.centres = X.mean(axis=0) * self.has_constant
        self.spreads = np.sqrt(np.mean((X - self.centres) ** 2, axis=0))
        self.spreads[self.spreads == 0] = 1
        self._slope_size = int(np.clip(320 // max(slopes, 1), 40, 80) * (1.5 if self.n > LARGE else 1))
        self._blocks: dict[Part, Block] = {}
        self._curves: dict[int, CurveBasis] = {}
        self._patterns: dict[int, np.ndarray | None] = {}

    def __getitem__(self, part: Part) -> Block:
        if part not in self._blocks:
            self._blocks[part] = self._block(part)
        return self._blocks[part]

    def _block(self, part: Part) -> Block:
        if part.kind in ("islands", "lagged"):
            return Block(self._plain(part, self.map)[:, None])
        if part.kind == "curve":
            return self._curve(part.column).block(self.standard(part.column))
        basis, values = self.field
        if part.kind == "shared":
            return Block(self.values(part, np.ones(1), self.map, values)[:, None])
        multiplier = (
            None
            if part == TREND
            else (self.standard(part.column) - self._pivot(part.column)) * self._sample_support
        )
        return basis.block(values, self._span(part), multiplier)

    @cached_property
    def field(self) -> tuple[FieldBasis, np.ndarray]:
        assert self.map.points is not None
        return FieldBasis.on(self.map.points, min(max(self.n // 3, 3), 200 if self.n > LARGE else 120))

    def fields_at(self, points: np.ndarray, new: np.ndarray | None = None) -> np.ndarray:
        """The field's functions at any places. Those that ``new`` does not mark are the fitted ones."""
        basis, own = self.field
        if points is self.map.points:
            return own
        if new is None:
            return basis.at(points)
        values = np.empty((len(points), own.shape[1]))
        values[new], values[~new] = basis.at(points[new]), own
        return values

    def broadest(self, count: int) -> np.ndarray:
        """The first functions of the field, on the fitted rows."""
        return self.field[1][:, self.field[0].span(count)]

    def standard(self, column: int, X: np.ndarray | None = None) -> np.ndarray:
        return ((self.map.X if X is None else X)[:, column] - self.centres[column]) / self.spreads[column]

    def fixed_values(self, coefficients: np.ndarray, where: Map) -> np.ndarray:
        """X beta and the groups' effects on any map. A group without fitted rows has the mean effect."""
        values, own = where.X @ (self.to_beta @ coefficients), self.map.absorbed
        if own is None:
            return values
        assert where.absorbed is not None
        effects = self._to_effects @ coefficients
        return values + where.absorbed.total(own.by_factor(effects)) - self._group_shares @ effects

    def group_loadings(self, rows: slice) -> np.ndarray | float:
        """Those of the fitted rows' absorbed effects on the ``fixed`` block."""
        if self.map.absorbed is None:
            return 0.0
        return self.map.absorbed.matrix[rows] @ self._to_effects - self._group_shares @ self._to_effects

    def values(self, part: Part, coefficients: np.ndarray, where: Map, fields: np.ndarray) -> np.ndarray:
        """What a part adds to the mean on any map, where the field's functions have the values ``fields``."""
        if part.kind in ("islands", "lagged"):
            return self._plain(part, where) * coefficients[0]
        if part.kind == "curve":
            return self._curve(part.column).at(self.standard(part.column, where.X)) @ coefficients
        if part.kind == "shared":
            return fields[:, self._span(TREND)] @ self.pattern(part.column) * coefficients[0]
        surface = fields[:, self._span(part)] @ coefficients
        if part == TREND:
            return surface
        surface *= self._sample_support if where.points is self.map.points else self._support(where.points)
        x = self.standard(part.column, where.X).clip(*widened(self.standard(part.column)))
        return surface * (x - self._pivot(part.column))

    def slopes(self, part: Part, rows: slice = slice(None), span: Span = None) -> np.ndarray:
        """What each coefficient of a varying slope or a curve adds to its column's standard slope, by row.

        A curve's slope is that at the fitted x, or its mean over a ``span``.
        """
        if part.kind == "varies":
            values, support = self[part].basis[rows], self._sample_support[rows, None]
            return values if support.min() == 1 else values * support
        curve, x = self._curve(part.column), self.standard(part.column, self.map.X[rows])
        if span is None:
            return curve.slopes(x)
        start, end = (x + move / self.spreads[part.column] for move in span)
        slopes, far = curve.slopes(start), np.abs(end - start) > 1e-8
        slopes[far] = (curve.at(end[far]) - curve.at(start[far])) / (end - start)[far, None]
        return slopes

    @cached_property
    def positional(self) -> list[int]:
        """The columns that are themselves broad, smooth surfaces, as a distance to a centre is."""
        if self.map.points is None:
            return []
        broad = self.field[1][:, self.field[0].span(BROAD, tilted=True)]
        if 2 * broad.shape[1] > min(
            self.n, len(self.field[0].knots)
        ):  # few places: any column could be matched
            return []
        broad, X = linalg.orth(broad), self.map.X - self.map.X.mean(axis=0)
        squares = np.einsum("ij,ij->j", X, X)
        left = (squares - np.square(broad.T @ X).sum(axis=0)) * self.n / (self.n - broad.shape[1])
        smooth = {self.sources[j] for j in np.flatnonzero(left < (1 - POSITIONAL) * squares)}
        return [int(j) for j in self.usable if self.sources[j] in smooth and len(np.unique(X[:, j])) > 2]

    @cached_property
    def sole_spatial_columns(self) -> list[int]:
        """Those that are their variable's only such column. A spline in a distance only describes the map."""
        sources = [self.sources[j] for j in self.positional]
        return [j for j in self.positional if sum(bool(self.sources[j] & one) for one in sources) == 1]

    def is_new(self, part: Part) -> bool:
        """Whether the one column of a part is no combination of those of X."""
        column, Q = self[part].basis[:, 0], self.fixed.basis
        return bool(
            np.linalg.norm(column - Q @ (column @ Q) / self.n)
            > 1e-6 * np.linalg.norm(column - column.mean())
            > 0
        )

    def pattern(self, column: int) -> np.ndarray | None:
        """The coefficients of the field that fits a column of X, or None if the column shows no pattern."""
        if column not in self._patterns:
            self._patterns[column], trend = None, self[TREND]
            response = Block(np.column_stack([self.standard(column), np.zeros(self.n)]))
            problem = MixedModel(self._unweighted, response, Block(np.ones((self.n, 1))), None)
            gain, start = Likelihood(problem, [], "none").maximize({}).gain(trend)
            if gain > 20:
                fit = Likelihood(problem, [trend], "none").maximize({trend: start})
                if fit.sigma2 > 1 - POSITIONAL:  # or nearby places would not differ
                    self._patterns[column] = fit.of(trend)
        return self._patterns[column]

    def _pivot(self, column: int) -> float:
        """The standard x about which a varying slope turns: its mean, or a distance's value at its centre.

        Gradients in all directions meet at the centre, and without that a trend could stand for any of them.
        """
        if column not in self.sole_spatial_columns or not self.has_constant or self.map.points is None:
            return 0.0
        x, away = self.standard(column), np.linalg.norm(self.map.points - self.field[0].centre, axis=1)
        (near, tip), (far, _) = sorted((away[x == end].mean(), end) for end in (x.min(), x.max()))
        return float(tip) if near < far / 2 else 0.0

    def _support(self, points: np.ndarray | None) -> np.ndarray:
        """1 on the map, and 0 at a place with under four rows near it, whose slope is the average."""
        basis, known = self.field[0], self.map.points
        assert known is not None
        tree = KDTree((known - basis.centre) @ basis.axes, balanced_tree=False)
        return np.clip((5 - tree.query((points - basis.centre) @ basis.axes, [4])[0][:, 0]) / 2, 0, 1)

    @cached_property
    def _sample_support(self) -> np.ndarray:
        return self._support(self.map.points)

    @cached_property
    def _unweighted(self) -> Products:
        return Products(self.n, None)

    def _span(self, part: Part) -> slice:
        return (
            self.field[0].span(self.n) if part == TREND else self.field[0].span(self._slope_size, tilted=True)
        )

    def _curve(self, column: int) -> CurveBasis:
        if column not in self._curves:
            self._curves[column] = CurveBasis.on(self.standard(column))
        return self._curves[column]

    def _plain(self, part: Part, where: Map) -> np.ndarray:
        if part.kind == "islands" and self.islands != "row sums":
            return where.islands.astype(float)
        assert where.W is not None
        if part.kind == "islands":  # For standardized weights this too is 1 on islands and 0 elsewhere.
            return np.round(1 - where.W.sum(axis=1) / self._largest_sum, 12)
        return where.W @ where.X[:, part.column] / self.spreads[part.column]
