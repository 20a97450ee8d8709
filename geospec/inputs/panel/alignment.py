"""Matches supplied weights to the places of a panel.

A long table's rows have no order to rely on, so weights without ids need more care than in a cross-section.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from geospec.errors import GeospecError, listing, quietly, warn
from geospec.inputs.geometry.shapes import geometry_of
from geospec.inputs.panel.table import LongTable
from geospec.inputs.values.keys import normal_keys
from geospec.inputs.weights.alignment import aligned, follows_the_map
from geospec.inputs.weights.matrix import Weights, WeightsLike, canonical
from geospec.inputs.weights.supplied import unpack

_REMEDY = (
    "Give the matrix its ids, as pandas.DataFrame(matrix, index=names, columns=names), or use a weights file "
    "whose ids are the values of {unit}."
)


def on_places(w: WeightsLike | pd.DataFrame, table: LongTable) -> Weights:
    """The weights with a row for each place of the table, in sorted order."""
    places, (unit, _) = table.places, table.cells.keys
    geometry, w = geometry_of(places), _labelled(w) if isinstance(w, pd.DataFrame) else w
    if isinstance(w, Weights):
        count, ids, by_shape = w.n, w.index, geometry is not None and w.geometry is not None
    else:
        with quietly():
            supplied = unpack(w, True)
        count, ids, by_shape = supplied.count or supplied.raw.shape[0], supplied.ids, False
        count = max(count, len(places)) if supplied.count == 0 else count
    if count == len(table.source) or count < len(places) or (ids is None and count > len(places)):
        raise GeospecError(
            f"The weights have {count:,} rows, and the panel has {len(places):,} places ({unit}) in "
            f"{len(table.source):,} rows. Give weights with one row for each place."
        ).coded("weights-size", rows=count, places=len(places))
    if by_shape or not (ids is None or _are_positions(ids, count, places)):
        return aligned(w, places, geometry)
    if count > len(places):
        raise GeospecError(
            f"The weights number {count:,} places, and the panel has {len(places):,}, so nothing tells which "
            f"are which. {_REMEDY.format(unit=unit)}"
        ).coded("weights-without-ids")
    whole = aligned(w, pd.DataFrame(index=pd.RangeIndex(count) + _first_id(ids)), None)
    rows, how = _order_of_matrix(whole.raw, table)
    note = (
        f"The weights do not name their places, so their rows were taken to be the values of {unit} {how}: "
        f"{listing(places.index[np.argsort(rows)], 4)}. If they are in another order, every spatial result "
        f"is wrong. {_REMEDY.format(unit=unit)}"
    )
    raw, notes = canonical(whole.raw[rows][:, rows]), (*whole.notes, warn(note, "weights-order-assumed"))
    return replace(whole, raw=raw, index=places.index, geometry=geometry, notes=notes, with_islands=None)


def _labelled(frame: pd.DataFrame) -> Weights:
    """A square frame, whose columns are put in the order of its rows."""
    rows, columns = normal_keys(frame.index), normal_keys(frame.columns)
    if not (rows.is_unique and columns.is_unique and len(rows) == len(columns) and rows.isin(columns).all()):
        message = "A table of weights needs the same names of places as its index and its columns."
        raise GeospecError(message, "bad-weights")
    supplied = unpack(frame.to_numpy()[:, columns.get_indexer(rows)], True)
    return Weights(supplied.raw, frame.index, True, supplied.basis, supplied.warnings)


def _first_id(ids: pd.Index | None) -> int:
    return int(ids is not None and "0" not in normal_keys(ids))


def _are_positions(ids: pd.Index, count: int, places: pd.DataFrame) -> bool:
    """Whether the ids only count the rows, and no key of the places does the same."""
    known, counting = normal_keys(ids), normal_keys(pd.RangeIndex(count) + _first_id(ids))
    if not known.isin(counting).all():
        return False
    keys = [places.index, *(column for _, column in places.items() if column.dtype.name != "geometry")]
    return not any(normal_keys(key).isin(counting).all() for key in keys)


def _order_of_matrix(raw: sparse.csr_array, table: LongTable) -> tuple[np.ndarray, str]:
    """Each place's row in a matrix without ids, and that order in words.

    Sorted order is the custom of R's panel packages. Its rival is the order in which the table lists them.
    """
    unit, geometry = table.cells.keys[0], geometry_of(table.places)
    listed = pd.unique(table.cells.unit[table.cells.unit >= 0])
    orders = {"in sorted order": np.arange(len(listed)), "in the table's order": np.argsort(listed)}
    if geometry is not None and len(listed) >= 20:
        if (best := follows_the_map([raw[rows][:, rows] for rows in orders.values()], geometry)) is not None:
            how = list(orders)[best]
            return orders[how], f"{how}, in which neighbours lie near each other"
        raise GeospecError(
            f"The weights do not name their places, and their links follow the map neither with {unit} "
            f"sorted nor in the table's order. {_REMEDY.format(unit=unit)}"
        ).coded("weights-without-ids")
    if (np.diff(listed) < 0).any() and _is_arranged(table, np.argsort(listed)):
        raise GeospecError(
            f"The weights do not name their places, so their rows could follow {unit} in the table's order "
            f"({listing(table.cells.units[listed], 3)}) or in sorted order "
            f"({listing(table.cells.units, 3)}). {_REMEDY.format(unit=unit)}"
        ).coded("weights-order-ambiguous")
    return orders["in sorted order"], "in sorted order"


def _is_arranged(table: LongTable, rank: np.ndarray) -> bool:
    """Whether the periods list the places in much the same order, as a shuffled table's do not."""
    cells = table.cells
    rows = np.flatnonzero(table.keyed)
    rows = rows[np.argsort(cells.period[rows], kind="stable")]
    rising = np.diff(rank[cells.unit[rows]])[np.diff(cells.period[rows]) == 0] > 0
    return bool(len(rising) and rising.mean() > 0.9)
