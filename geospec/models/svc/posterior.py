"""One fitted model in the units of the data: its coefficients, slopes and effects, with their errors."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from geospec.errors import GeospecError
from geospec.inputs.changes import Path, Span
from geospec.models.svc.parts import ISLANDS, Columns, Map, Part
from geospec.numerics.mixed.likelihood import MixedFit
from geospec.numerics.mixed.products import ROWS_AT_ONCE, Block


@dataclass(frozen=True, eq=False)
class Response:
    """y and Wy, less their least squares on X and in a common ``unit``, so that no digits are lost."""

    block: Block
    removed: np.ndarray
    unit: float
    mean_lag: float

    @classmethod
    def of(cls, y: np.ndarray, columns: Columns) -> "Response":
        W, Q = columns.map.W, columns.fixed.basis
        both = np.column_stack([y, np.zeros(len(y)) if W is None else W @ y])
        removed = Q.T @ both / len(y)
        rest = both - Q @ removed
        unit = float(np.sqrt(np.mean(rest[:, 0] ** 2)))
        if unit <= 1e-13 * np.abs(y).max():
            raise GeospecError(
                "The terms explain the response exactly, so nothing is left for neighbours or the map to "
                "explain. Remove the term that repeats the response."
            ).coded("exact-fit")
        return cls(Block(rest / unit), removed, unit, float(both[:, 1].mean()))


@dataclass(frozen=True, eq=False)
class Posterior:
    """Every quantity here is a linear function of ``coefficients``, given by a row of loadings."""

    columns: Columns
    response: Response
    fit: MixedFit
    parts: frozenset[Part]
    robust: bool = False

    def where(self, part: Part | None = None) -> slice:
        """The position of a part's coefficients, or of those of X."""
        return self.fit.model.columns[self.columns.fixed if part is None else self.columns[part]]

    @cached_property
    def coefficients(self) -> np.ndarray:
        values = self.response.unit * self.fit.coefficients
        values[self.where()] += self.response.removed @ [1.0, -self.fit.rho]
        return values

    @cached_property
    def spread(self) -> np.ndarray:
        """R, for which RR' is the covariance of the coefficients and then rho."""
        fit = self.fit
        root = fit.root @ self._meat() if self.robust else fit.root * np.sqrt(fit.sigma2)
        R = np.hstack([np.vstack([root, np.zeros(len(root))]), fit.from_parameters])
        R[:-1] *= self.response.unit
        R[self.where()] -= np.outer(self.response.removed[:, 1], R[-1])
        return R

    def _meat(self) -> np.ndarray:
        """The root of the middle of a sandwich, with each row's own squared residual for its variance."""
        fit, products = self.fit, self.fit.model.problem.products
        squares, meat = fit.residuals() ** 2 * products.weights, fit.sigma2 * np.eye(len(fit.root))
        for start in range(0, products.n, ROWS_AT_ONCE):
            rows = slice(start, start + ROWS_AT_ONCE)
            Z = fit.whitened(rows)
            free = 1 - np.einsum("ij,ij->i", Z, Z)
            excess = np.where(free > 1e-6, squares[rows] / free.clip(1e-6) - fit.sigma2, 0.0)
            meat += (Z.T * excess) @ Z
        values, vectors = np.linalg.eigh(meat)
        return vectors * np.sqrt(values.clip(0))

    @cached_property
    def trend_slopes(self) -> np.ndarray:
        """A row for each column of X. For a positional one, the loadings of the trend's slope on it.

        A trend can take up any share of such a column's effect, and the split would rest on the column's fine
        detail, such as the tip of a cone of distances. So the reported trend is orthogonal to those columns.
        """
        columns, loadings = self.columns, np.zeros((len(self.columns.to_beta), len(self.coefficients)))
        if self.trends and columns.positional:
            X = np.column_stack([columns.standard(column) for column in columns.positional])
            slopes = np.linalg.pinv(X - X.mean(axis=0)) / columns.spreads[columns.positional, None]
            for part in self.trends:
                loadings[columns.positional, self.where(part)] = slopes @ columns[part].basis
        return loadings

    @cached_property
    def confounded(self) -> np.ndarray:
        """The rows of ``trend_slopes`` that may be the trend's doing, which intervals must allow for."""
        lone = np.isin(
            np.arange(len(self.trend_slopes)), self.columns.sole_spatial_columns if self.trends else []
        )
        return self.trend_slopes * lone[:, None]

    @property
    def trends(self) -> list[Part]:
        return sorted(part for part in self.parts if part.kind in ("trend", "shared"))

    @property
    def lagged(self) -> list[int]:
        return sorted(part.column for part in self.parts if part.kind == "lagged")

    @property
    def has_fields(self) -> bool:
        return any(part.kind in ("trend", "shared", "varies") for part in self.parts)

    def bends(self, column: int) -> list[Part]:
        """The parts by which a column's slope differs from row to row."""
        return [part for part in (Part("varies", column), Part("curve", column)) if part in self.parts]

    def theta(self, column: int) -> np.ndarray:
        """The loadings of the coefficient on the lag of a column."""
        loadings = np.zeros(len(self.coefficients))
        if column in self.lagged:
            loadings[self.where(Part("lagged", column))] = 1 / self.columns.spreads[column]
        return loadings

    @property
    def typical_lags(self) -> float:
        """What the lags of y and X add, on average, to a row that has neighbours."""
        b, lagged = self.coefficients, [part for part in self.parts if part.kind == "lagged"]
        lags = sum(self.columns[part].times(b[self.where(part)]).mean() for part in lagged)
        return float(lags + self.fit.rho * self.response.mean_lag)

    def mean(self, where: Map, new: np.ndarray | None = None) -> np.ndarray:
        """X beta + WX theta + the trend, the varying slopes and the curves, on any map.

        If the map is the fitted one with rows put in between, ``new`` may mark those.
        """
        columns, b, fields = self.columns, self.coefficients, np.zeros((len(where.X), 0))
        if where.points is not None and self.has_fields:
            fields = columns.fields_at(where.points, new)
        mean = columns.fixed_values(b[self.where()], where)
        for part in sorted(self.parts):
            mean += columns.values(part, b[self.where(part)], where, fields)
        if where.before is not None:
            mean += (where.X - where.before) @ (self.trend_slopes @ b)
        if columns.islands != "zero" and ISLANDS not in self.parts:  # New islands get the average lags.
            mean[where.islands] += self.typical_lags
        return mean

    @cached_property
    def trend(self) -> np.ndarray:
        """The mean part on the fitted rows."""
        return self.mean(self.columns.map)

    def summed_slope(self, column: int, shares: np.ndarray, span: Span = None) -> np.ndarray:
        """The loadings of the sum of a column's local slopes times ``shares``."""
        loadings = shares.sum() * self.trend_slopes[column]
        loadings[self.where()] = shares.sum() * self.columns.to_beta[column]
        for part in self.bends(column):
            loadings[self.where(part)] = (
                shares @ self.columns.slopes(part, span=span) / self.columns.spreads[column]
            )
        return loadings

    def slopes(self, column: int, span: Span = None) -> np.ndarray:
        """A column's slope in each row."""
        b, columns = self.coefficients, self.columns
        slopes = np.full(columns.n, columns.to_beta[column] @ b[self.where()] + self.trend_slopes[column] @ b)
        for part in self.bends(column):
            slopes += columns.slopes(part, span=span) @ b[self.where(part)] / columns.spreads[column]
        return slopes

    def trend_changes(self, path: Path) -> tuple[np.ndarray, np.ndarray]:
        """What the moves of a row's X add to its own trend, and through W to its neighbours'."""
        own, lagged = np.zeros((2, self.columns.n))
        for column, move, span in path.by_column():
            own += move * self.slopes(column, span)
            lagged += move * (self.theta(column) @ self.coefficients)
        return own, lagged

    def error(self, loadings: np.ndarray, with_rho: np.ndarray | float = 0.0) -> np.ndarray:
        """The standard errors of linear functions of the coefficients and rho."""
        return np.linalg.norm(
            loadings @ self.spread[:-1] + np.multiply.outer(with_rho, self.spread[-1]), axis=-1
        )
