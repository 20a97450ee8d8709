"""The map under a panel: one row for each place, from which those of the long table follow."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, cast

import geopandas as gpd
import numpy as np
import pandas as pd
from scipy import sparse

from geospec.errors import GeospecError, counted, warn
from geospec.inputs.geometry.places import Places
from geospec.inputs.panel.alignment import on_places
from geospec.inputs.panel.layout import Panel
from geospec.inputs.panel.table import LongTable
from geospec.inputs.region import Region
from geospec.inputs.weights.api import rows_kept, settle_islands, weights_on
from geospec.inputs.weights.matrix import Weights, WeightsLike, canonical
from geospec.inputs.weights.supplied import is_rule

if TYPE_CHECKING:
    from geospec.numerics.operator import Operator


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RepeatedWeights(Weights):
    """Those of a balanced panel. All the work on them is done on the weights of ``one_period``."""

    one_period: Weights
    grid: np.ndarray

    @cached_property
    def operator(self) -> Operator:
        from geospec.numerics.repeated import RepeatedOperator

        return cast("Operator", RepeatedOperator(self.one_period.operator, self.grid, self.sparse))


def within_periods(weights: Weights, panel: Panel, index: pd.Index) -> Weights:
    """Link the rows of each period as ``weights`` link their places, and standardize among those present."""
    units = [panel.unit[rows] for rows in panel.by_period]
    blocks = [weights.raw if len(own) == weights.n else weights.raw[own][:, own] for own in units]
    links, rows = sparse.block_diag(blocks, "coo"), np.concatenate(panel.by_period)
    raw = canonical(sparse.coo_array((links.data, (rows[links.row], rows[links.col])), links.shape))
    rule = weights.rule
    if weights.standardized and rule.kind is None and not panel.balanced:
        rule = replace(rule, islands="intercept")  # The user never chose a lag of zero for a gap in the data.
    parts = raw, index, weights.standardized, weights.basis, weights.warnings, rule
    if panel.balanced:
        return RepeatedWeights(*parts, one_period=weights, grid=np.column_stack(panel.by_period))
    return Weights(*parts)


@dataclass(frozen=True, eq=False, kw_only=True)
class PanelRegion(Region):
    """``units`` is the region of the panel's places, and ``index`` labels the rows."""

    table: LongTable
    panel: Panel
    units: Region
    index: pd.Index

    @property
    def has_weights(self) -> bool:
        return self.units.has_weights

    @cached_property
    def weights(self) -> Weights:
        return within_periods(self.units.weights, self.panel, self.index)

    @cached_property
    def places(self) -> Places:
        return self.units.places.take(self.panel.unit)

    @cached_property
    def sites(self) -> np.ndarray:
        return self.panel.unit

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.units.warnings

    def take(self, rows: np.ndarray) -> Region:
        if shared := self._shared_cuts.get(rows.tobytes()):
            return shared
        kept = np.unique(self.panel.unit[rows])
        return PanelRegion(
            None if self.geometry is None else self.geometry.iloc[rows],
            table=self.table,
            panel=self.panel.take(rows),
            units=self.units if len(kept) == len(self.panel.units) else self.units.take(kept),
            index=self.index[rows],
        )

    def under(self, w: WeightsLike) -> PanelRegion:
        """The same rows with other weights on the places."""
        weights = _weights_of(w, self.table, self.table.cells.units.get_indexer(self.panel.units))
        if weights.n != len(self.panel.units):
            raise GeospecError(
                f"islands='drop' under {weights.basis} would change the rows. Use 'intercept' or 'attach'."
            ).coded("islands-change-rows")
        return replace(self, units=self.units.with_weights(weights))


def panel_region(
    table: LongTable, geometry: gpd.GeoSeries | None, rows: np.ndarray, w: WeightsLike, weights: bool
) -> tuple[PanelRegion, np.ndarray]:
    """The region of these rows of the table, and those of them that are left if islands are dropped."""
    present = np.unique(table.cells.unit[rows])
    matrix = _weights_of(w, table, present) if weights else None
    if matrix is not None and matrix.n < len(present):
        present = present[rows_kept(matrix)]
        rows = rows[np.isin(table.cells.unit[rows], present)]
    panel, (unit, time) = table.cells.take(rows), table.cells.keys
    if len(panel.units) < 2 or panel.lengths.max() < 2:
        raise GeospecError(
            f"The usable rows hold {counted(len(panel.units), 'value')} of {unit}, with at most "
            f"{counted(int(panel.lengths.max()), 'value')} of {time} each. A panel needs two of both: check "
            "the rows that were dropped."
        ).coded("panel-too-small")
    for note in matrix.warnings if matrix is not None and isinstance(w, Weights) else ():
        warn(note)
    units = Region(None if table.shapes is None else table.shapes.iloc[present], matrix)
    shapes = None if geometry is None else geometry.iloc[rows]
    return PanelRegion(shapes, table=table, panel=panel, units=units, index=table.source.index[rows]), rows


def _weights_of(w: WeightsLike, table: LongTable, present: np.ndarray) -> Weights:
    if is_rule(w):
        return weights_on(w, pd.DataFrame(index=table.cells.units), table.shapes, present)[0]
    return settle_islands(on_places(w, table).subset(present))
