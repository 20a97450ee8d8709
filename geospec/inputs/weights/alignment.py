"""Matches the rows of supplied weights to the rows of a frame, or refuses to guess."""

from dataclasses import replace

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy import sparse

from geospec.errors import GeospecError, listing, warn
from geospec.inputs.geometry.matching import same_places
from geospec.inputs.geometry.shapes import array_of, dimensions, is_located
from geospec.inputs.values.keys import normal_keys
from geospec.inputs.weights.contiguity import find_contacts
from geospec.inputs.weights.matrix import Weights, WeightsLike, canonical
from geospec.inputs.weights.supplied import Supplied, unpack

_NEAR = 0.7  # neighbours follow the map if their links are under this share of a random pair's distance
_REMEDY = (
    "Build the weights on this frame, or put its rows in the order of the weights (data.loc[ids]) and pass "
    "w.sparse, which is matched by position."
)


def aligned(
    w: WeightsLike, data: pd.DataFrame, geometry: gpd.GeoSeries | None, standardize: bool = True
) -> Weights:
    """The supplied weights, with a row for each row of ``data``."""
    if isinstance(w, Weights):
        w = w if w.index.equals(data.index) else w.with_islands or w
        rows = _match_own(w, data, geometry)
        if np.array_equal(rows, np.arange(w.n)) and w.index.equals(data.index):
            return w
        return replace(w, raw=_among(w.raw, rows), index=data.index, geometry=geometry, with_islands=None)
    supplied = _with_unlisted(unpack(w, standardize), data)
    raw, notes = _among(supplied.raw, _match(supplied, data, geometry)), supplied.warnings
    if geometry is not None and len(data) >= 20 and _spread(raw, _middles(geometry)) > _NEAR + 0.1:
        notes += (
            warn(
                "Neighbours in these weights are hardly nearer each other than any two rows. Unless the "
                "weights are not geographic, their rows are in another order than the data's: build them "
                "on this frame."
            ),
        )
    if supplied.may_be_distances and geometry is not None and _are_distances(raw, geometry):
        notes += (
            warn(
                "The values in this GWT file are distances, so the farthest neighbours weigh most. Use "
                "w='knn:6', 'distance:2km' or 'inverse:2km', or save the neighbours as a GAL file."
            ),
        )
    return Weights(raw, data.index, standardize, supplied.basis, notes, geometry=geometry)


def _among(raw: sparse.csr_array, rows: np.ndarray) -> sparse.csr_array:
    """The matrix on these rows and columns. Position -1 gives a row without neighbours."""
    known = np.flatnonzero(rows >= 0)
    pick = sparse.csr_array((np.ones(len(known)), (known, rows[known])), shape=(len(rows), raw.shape[0]))
    return canonical(pick @ raw @ pick.T)


def _with_unlisted(supplied: Supplied, data: pd.DataFrame) -> Supplied:
    """Add the islands that a GWT file counts but cannot name, if a column or a numbering supplies them."""
    if not supplied.unlisted or supplied.ids is None:
        return supplied
    listed, n = normal_keys(supplied.ids), len(supplied.ids) + supplied.unlisted
    for labels in (*_named_columns(supplied, data), pd.RangeIndex(1, n + 1), data.index):
        ids = listed.append(normal_keys(labels)).unique()
        if len(ids) == n:
            raw = supplied.raw.copy()
            raw.resize((n, n))
            return replace(supplied, raw=raw, ids=ids)
    return supplied


def _match_own(w: Weights, data: pd.DataFrame, geometry: gpd.GeoSeries | None) -> np.ndarray:
    """Our own weights remember their shapes, which settles the match whatever became of the index."""
    if geometry is not None and w.geometry is not None:
        rows, located = same_places(w.geometry, geometry), is_located(geometry)
        if (rows[located] >= 0).all() and located.any():
            return rows
    if w.index.equals(data.index) and (geometry is None or not w.index.is_unique):
        return np.arange(w.n)
    ids = w.index.to_flat_index()
    # Our ids are always labels, but a default index may have been made after the weights.
    by_label = _lookup(ids, data.index) if geometry is None and not _is_default(data.index) else None
    return _match(Supplied(w.raw, ids, w.basis), data, geometry) if by_label is None else by_label


def _match(supplied: Supplied, data: pd.DataFrame, geometry: gpd.GeoSeries | None) -> np.ndarray:
    """For each row of ``data``, its row in the supplied matrix."""
    n, ids = supplied.raw.shape[0], supplied.ids
    if n < len(data) or (ids is None and n != len(data)):
        raise GeospecError(
            f"The weights have {n:,} rows and the data has {len(data):,}. Build the weights on these same "
            "rows; rows with missing values may stay in, since they are dropped from both."
        )
    if ids is None:
        return np.arange(n)
    named = _named_columns(supplied, data)
    if named and (rows := _lookup(ids, named[0])) is not None:
        return rows

    by_index = _distinct(_readings(ids, data))
    by_column = _distinct(_id_columns(ids, data)) if geometry is not None or not by_index else []
    in_order = [np.arange(n)] if n == len(data) else []
    readings = _distinct(by_index + by_column + in_order)
    renumbered = n > len(data) and _is_default(data.index)
    if geometry is not None and readings:
        xy = _middles(geometry)
        spreads = [_spread(supplied.raw[rows][:, rows], xy) for rows in readings]
        best = readings[int(np.argmin(spreads))]
        doubtful = renumbered and bool(by_index) and best is by_index[0]
        if min(spreads) < _NEAR and not (
            doubtful and not _is_contiguity(supplied.raw[best][:, best], geometry)
        ):
            return best
    certain = by_index or by_column
    if len(certain) == 1 and not (renumbered and by_index):
        return certain[0]
    if not certain:
        raise GeospecError(
            f"The ids of the weights ({listing(ids, 4)}) match neither the data's index "
            f"({listing(data.index, 4)}) nor any of its columns. {_REMEDY}"
        )
    raise GeospecError(
        f"The ids of the weights ({listing(ids, 4)}; {n:,} in all) could be labels or positions of the "
        f"data's {len(data):,} rows, and nothing tells which. {_REMEDY}"
    )


def _named_columns(supplied: Supplied, data: pd.DataFrame) -> list[pd.Series]:
    """The columns with the name that the file's header gives, in any letter case."""
    return [column for name, column in data.items() if str(name).lower() == str(supplied.id_column).lower()]


def _readings(ids: pd.Index, data: pd.DataFrame) -> list[np.ndarray]:
    """The matches that take the ids as index labels, and as positions counted from 0 or 1."""
    found = [_lookup(ids, data.index)]
    in_same_order = found[0] is not None and np.array_equal(found[0], np.arange(len(ids)))
    if len(ids) == len(data) and not in_same_order:
        found.append(_lookup(ids, pd.RangeIndex(len(data))))
        if found[0] is None:
            found.append(_lookup(ids, pd.RangeIndex(1, len(data) + 1)) if _is_default(data.index) else None)
    return [rows for rows in found if rows is not None]


def _is_default(index: pd.Index) -> bool:
    return index.equals(pd.RangeIndex(len(index)))


def _id_columns(ids: pd.Index, data: pd.DataFrame) -> list[np.ndarray]:
    known = normal_keys(ids)
    columns = (data.iloc[:, at] for at, dtype in enumerate(data.dtypes) if dtype.name != "geometry")
    likely = (column for column in columns if normal_keys(column.head(20)).isin(known).all())
    return [rows for column in likely if (rows := _lookup(ids, column)) is not None]


def _lookup(ids: pd.Index, labels: pd.Index | pd.Series) -> np.ndarray | None:
    """The position of each label among the ids, if each has one of its own."""
    wanted = labels.to_flat_index() if isinstance(labels, pd.Index) else pd.Index(labels)
    if not ids.is_unique or not wanted.is_unique:
        return None
    rows = ids.get_indexer(wanted)
    if (rows < 0).any() and (known := normal_keys(ids)).is_unique:
        rows = known.get_indexer(normal_keys(wanted))
    return rows if (rows >= 0).all() and len(np.unique(rows)) == len(rows) else None


def _distinct(readings: list[np.ndarray]) -> list[np.ndarray]:
    return [
        rows for at, rows in enumerate(readings) if not any(np.array_equal(rows, r) for r in readings[:at])
    ]


def _middles(geometry: gpd.GeoSeries) -> np.ndarray:
    """Centres of the bounding boxes, which serve here and cost far less than centroids."""
    return shapely.bounds(array_of(geometry)).reshape(-1, 2, 2).mean(axis=1)


def _lengths(raw: sparse.csr_array, xy: np.ndarray) -> np.ndarray:
    return np.hypot(*(axis.repeat(np.diff(raw.indptr)) - axis[raw.indices] for axis in xy.T.copy()))


def _spread(raw: sparse.csr_array, xy: np.ndarray) -> float:
    """The weighted root mean square length of the links, over that of all pairs."""
    lengths = _lengths(raw, xy)
    known = np.isfinite(lengths)
    if not known.any() or (everywhere := 2 * np.nanvar(xy, axis=0).sum()) == 0:
        return np.inf
    return float(np.sqrt(np.average(lengths[known] ** 2, weights=raw.data[known]) / everywhere))


def _is_contiguity(raw: sparse.csr_array, geometry: gpd.GeoSeries) -> bool:
    """Whether every link joins two polygons that touch."""
    if not is_located(geometry).all() or (dimensions(geometry) < 2).any():
        return False
    contacts = find_contacts(geometry)
    links = sparse.triu(raw + raw.T).tocoo()
    n = len(geometry)
    return bool(np.isin(links.row.astype(np.int64) * n + links.col, contacts.left * n + contacts.right).all())


def _are_distances(raw: sparse.csr_array, geometry: gpd.GeoSeries) -> bool:
    lengths = _lengths(raw, _middles(geometry))
    varied = raw.nnz > 2 and np.ptp(raw.data) > 0 and np.ptp(lengths) > 0
    return bool(varied and np.corrcoef(lengths, raw.data)[0, 1] > 0.8)
