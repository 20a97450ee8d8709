"""A spatial weights matrix on known rows."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol, TypeAlias, runtime_checkable

import geopandas as gpd
import numpy as np
import pandas as pd
from scipy import sparse as sp
from scipy.sparse.csgraph import connected_components

from geospec.errors import GeospecError, call, check_count, counted, listing, warn
from geospec.inputs.weights.proximity import check_links
from geospec.inputs.weights.rules import Rule
from geospec.numerics.operator import Operator

Matrix: TypeAlias = sp.sparray | sp.spmatrix | np.ndarray


@runtime_checkable
class LibpysalWeights(Protocol):
    """A ``Graph`` or a ``W``. To name those classes would import libpysal, which is slow."""

    @property
    def sparse(self) -> Matrix: ...

    @property
    def neighbors(self) -> Any: ...


@dataclass(frozen=True, eq=False, repr=False)
class Weights:
    """Spatial weights on the rows of a frame, as ``gs.weights`` returns them.

    Pass them as ``w=`` to any model or test. They remember their shapes, so they meet the right rows of a
    frame that was since shuffled or filtered, and all fits share the costly work on the matrix.

    Attributes
    ----------
    sparse : scipy.sparse.csr_array
        Row i holds the weights that row i gives its neighbours.
    index : Index
        The labels of the rows and columns.
    n : int
        The number of rows.
    islands : ndarray of bool
        True for each row that has no neighbour.
    description : str
        The rule or source, and whether rows sum to one.
    warnings : tuple of str
        What was repaired, and the islands and disconnected parts.

    See Also
    --------
    geospec.weights : Builds them.

    References
    ----------
    Anselin, L. (1988). *Spatial Econometrics: Methods and Models*, chapter 3. Kluwer.

    Examples
    --------
    >>> import geospec as gs
    >>> w = gs.weights(gs.datasets.columbus())
    >>> w.n, w.description
    (49, 'queen contiguity, row-standardized')
    """

    raw: sp.csr_array  # before standardizing
    index: pd.Index
    standardized: bool
    basis: str
    notes: tuple[str, ...] = ()
    rule: Rule = field(default_factory=lambda: Rule(None))
    geometry: gpd.GeoSeries | None = None
    with_islands: Weights | None = None  # the weights before ``islands="drop"`` took rows away
    connection_notes: tuple[str, ...] = ()  # on islands and parts, and so true only of these very rows
    added_links: int | None = None  # of contiguity, beyond those that libpysal found

    def __dir__(self) -> list[str]:
        return ["description", "index", "islands", "n", "sparse", "summary", "to_libpysal", "warnings"]

    @classmethod
    def from_sparse(cls, raw: Matrix, standardize: bool = True) -> Weights:
        """Wrap a matrix that is known to be sound, on rows labelled by position."""
        return cls(canonical(raw), pd.RangeIndex(raw.shape[0]), standardize, "given matrix")

    @property
    def n(self) -> int:
        return self.raw.shape[0]

    @property
    def description(self) -> str:
        return f"{self.basis}, {'row-standardized' if self.standardized else 'not standardized'}"

    @property
    def label(self) -> str:
        """The description, without the words for the usual row-standardizing."""
        return self.basis if self.standardized else self.description

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.notes + self.connection_notes

    @cached_property
    def sparse(self) -> sp.csr_array:
        if not self.standardized:
            return self.raw
        totals = self.raw.sum(axis=1).repeat(np.diff(self.raw.indptr))
        return sp.csr_array((self.raw.data / totals, self.raw.indices, self.raw.indptr), shape=self.raw.shape)

    @property
    def islands(self) -> np.ndarray:
        """True for each row that has no neighbour."""
        return np.diff(self.raw.indptr) == 0

    @property
    def island_intercept(self) -> bool:
        """Whether islands get their own intercept beside a lag. Attaching or dropping can leave some."""
        return self.rule.islands == "intercept" or (self.standardized and self.rule.islands != "keep")

    @cached_property
    def symmetric(self) -> bool:
        """Whether the matrix is symmetric before standardizing."""
        return not self.raw.nnz or bool(abs(self.raw - self.raw.T).max() <= 1e-12 * self.raw.data.max())

    @cached_property
    def operator(self) -> Operator:
        """All the costly work that depends on these weights alone, done once for every model."""
        return Operator(self.raw, self.standardized)

    @cached_property
    def _variants(self) -> dict[object, Weights]:
        return {}

    def unstandardized(self) -> Weights:
        if not self.standardized:
            return self
        if "raw" not in self._variants:
            islands = "keep" if self.rule.islands == "intercept" else self.rule.islands
            rule = replace(self.rule, standardize=False, islands=islands)
            self._variants["raw"] = replace(self, standardized=False, rule=rule)
        return self._variants["raw"]

    def order(self, k: int) -> Weights:
        """The neighbours that are exactly ``k`` links away."""
        if check_count("order", k, most=50) == 1:
            return self
        if k not in self._variants:
            raw, basis = higher_order(self.raw, k), f"order {k} of {self.basis}"
            rule = replace(self.rule, order=k) if self.rule.order == 1 else Rule(None)
            alone = connection_warnings(raw, self.index, basis, self.island_intercept, parts=False)
            self._variants[k] = Weights(
                raw, self.index, self.standardized, basis, self.warnings, rule, self.geometry, None, alone
            )
        return self._variants[k]

    def links_of(self, orders: Sequence[int]) -> float:
        """About how many links these orders hold together, told from a hundred rows."""
        rows = sp.eye_array(self.n, format="csr", dtype=np.float32)[:: max(1, self.n // 100)]
        rings = enumerate(_rings(self.raw, rows, max(orders)), 1)
        return sum(ring.nnz for order, ring in rings if order in orders) * self.n / rows.shape[0]

    def subset(self, rows: np.ndarray) -> Weights:
        """The weights among the rows of a mask, or of an array of positions in its order."""
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        if np.array_equal(rows, np.arange(self.n)):
            return self
        geometry = None if self.geometry is None else self.geometry.iloc[rows]
        raw = canonical(self.raw[rows][:, rows])
        return replace(self, raw=raw, index=self.index[rows], geometry=geometry, with_islands=None)

    def summary(self) -> pd.Series:
        """Neighbour counts, islands, connected parts, and the share of rows that Wy smooths over."""
        counts = np.diff(self.raw.indptr)
        facts = {
            "weights": self.description,
            "rows": self.n,
            "links": self.raw.nnz,
            **({} if self.added_links is None else {"links added to libpysal's": self.added_links}),
            "mean neighbours": round(float(counts.mean()), 4),
            "fewest neighbours": int(counts.min()),
            "most neighbours": int(counts.max()),
            "islands": int(self.islands.sum()),
            "parts": int(connected_components(self.raw, directed=False)[0]),
            "symmetric": self.symmetric,
            "equivalent window": float(f"{counts.mean() / self.n:.4g}"),  # McMillen (2012), section 6
        }
        return pd.Series(facts, dtype=object)

    def to_libpysal(self) -> Any:
        """The same weights as a ``libpysal.graph.Graph``, whose ids are the index if that is unique."""
        from libpysal.graph import Graph

        ids = list(self.index.to_flat_index()) if self.index.is_unique else None
        graph = Graph.from_sparse(self.raw.copy(), ids=ids)
        return graph.transform("r") if self.standardized else graph

    def __repr__(self) -> str:
        summary = self.summary()
        pad = max(map(len, summary.index))
        return "\n".join(f"{label:<{pad}}  {value}" for label, value in summary.items())


WeightsLike: TypeAlias = str | os.PathLike[str] | Weights | LibpysalWeights | Matrix | None


def canonical(matrix: Matrix) -> sp.csr_array:
    """A float copy with sorted indices and no stored zeros."""
    matrix = sp.csr_array(matrix, dtype=float, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if matrix.nnz < 2**31:
        matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    return matrix


def higher_order(links: sp.csr_array, order: int, cumulative: bool = False) -> sp.csr_array:
    """Pairs whose shortest path has ``order`` links, or at most that many if ``cumulative``."""
    identity = sp.eye_array(links.shape[0], format="csr", dtype=np.float32)
    deque(_rings(links, identity[:: max(1, links.shape[0] // 100)], order), 0)  # a few rows test the limit
    rings = _rings(links, identity, order)
    return canonical(sum(rings) if cumulative else deque(rings, 1)[0])


def _rings(links: sp.csr_array, start: sp.csr_array, order: int) -> Iterator[sp.csr_array]:
    """The neighbours of each order in turn, for some rows of the identity matrix."""
    n, step = links.shape[0], sp.csr_array(links != 0, dtype=np.float32)
    reached = ring = start
    for _ in range(order):
        ring = sp.csr_array((ring @ step) != 0, dtype=np.float32)
        ring = ring - ring.multiply(reached)
        reached = reached + ring
        count = reached.nnz * n / start.shape[0]
        check_links(count, n, f"Finding neighbours of order {order}", "Use a lower order.")
        yield ring


def connection_warnings(
    raw: sp.csr_array, index: pd.Index, basis: str, intercept: bool, parts: bool = True
) -> tuple[str, ...]:
    """Name the islands and the disconnected parts. Weights without any link are refused."""
    if not raw.nnz:
        raise GeospecError(
            f"No row has a neighbour under {basis}. Use a longer distance, a lower order, "
            f"{call('weights', tolerance='1m')} for polygons with gaps between them, or 'knn:6'."
        ).coded("no-neighbours")
    notes, alone = [], np.diff(raw.indptr) == 0
    if alone.any():
        treatment = "kept with a spatial lag of zero"
        if intercept:
            treatment = "given a separate intercept wherever the neighbours' mean of y or X enters"
        note = (
            f"{counted(int(alone.sum()), 'island')} (no neighbour under {basis}), {treatment}: rows "
            f"{listing(index[alone])}. {call('weights', islands='attach')} changes that, and so does 'drop'."
        )
        notes.append(warn(note, "islands", rows=int(alone.sum())))
    if parts:
        part = connected_components(raw, directed=False)[1]
        _, first, sizes = np.unique(part, return_index=True, return_counts=True)
        largest = np.argsort(-sizes, kind="stable")[: (sizes > 1).sum()]
        if len(largest) > 1:
            note = (
                f"The map falls into {len(largest):,} disconnected parts under {basis}, with no spillover "
                f"between them. Their sizes are {listing(sizes[largest])}, and they hold rows "
                f"{listing(index[first[largest]])}."
            )
            notes.append(warn(note, "disconnected-parts", parts=len(largest)))
    return tuple(notes)
