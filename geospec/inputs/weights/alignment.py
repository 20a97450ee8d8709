"""Matches the rows of supplied weights to the rows of a frame, or refuses to guess."""

from dataclasses import replace

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy import sparse

from geospec.errors import GeospecError, either, keyword, listing, warn
from geospec.inputs.geometry.matching import repeat_warnings, same_places
from geospec.inputs.geometry.places import centroids
from geospec.inputs.geometry.shapes import array_of, dimensions, is_located
from geospec.inputs.values.keys import normal_keys
from geospec.inputs.weights.contiguity import contiguity
from geospec.inputs.weights.matrix import Weights, WeightsLike, canonical
from geospec.inputs.weights.supplied import Supplied, unpack

_NEAR = 0.7  # neighbours follow the map if their links are under this share of a random pair's distance


def _remedy() -> str:
    return either(
        "Build the weights on this frame, or put its rows in the order of the weights (data.loc[ids]) and "
        "pass w.sparse, which is matched by position.",
        "Use weights whose ids are the values of one of the columns, or a rule such as "
        f"{keyword('w', 'queen')}.",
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
    rows, notes = _match(supplied, data, geometry), supplied.warnings
    raw = _among(supplied.raw, rows)
    if (by_header := _by_header(supplied, data)) is not None and not np.array_equal(rows, by_header):
        note = (
            f"The header of the {supplied.basis} names the id column {supplied.id_column!r}, but read so "
            "their links do not follow the map. The ids were matched in the way that does."
        )
        notes += (warn(note, "weights-ids-rematched"),)
    if supplied.links is not None:
        raw, notes = _without_distances(raw, _among(supplied.links, rows), geometry, notes)
    if geometry is not None and len(data) >= 20 and _spread(raw, _middles(geometry)) > _NEAR + 0.1:
        note = (
            "Neighbours in these weights are hardly nearer each other than any two rows. Unless the "
            "weights are not geographic, their rows are in another order than the data's: build them "
            "on this frame."
        )
        notes += (warn(note, "weights-not-geographic"),)
    if geometry is not None and is_located(geometry).all():
        notes += repeat_warnings(geometry, raw)
    return Weights(raw, data.index, standardize, supplied.basis, notes, geometry=geometry)


def _among(raw: sparse.csr_array, rows: np.ndarray) -> sparse.csr_array:
    """The matrix on these rows and columns. Position -1 gives a row without neighbours."""
    known = np.flatnonzero(rows >= 0)
    pick = sparse.csr_array((np.ones(len(known)), (known, rows[known])), shape=(len(rows), raw.shape[0]))
    return canonical(pick @ raw @ pick.T)


def _with_unlisted(supplied: Supplied, data: pd.DataFrame) -> Supplied:
    """Add the islands that a GWT file cannot name, if a column or a numbering supplies them."""
    if supplied.count is None or supplied.ids is None:
        return supplied
    listed, named = normal_keys(supplied.ids), _named_columns(supplied, data)
    n = supplied.count or max(len(data), len(listed) + len(data) // 2 * bool(named))
    if not len(listed) < n <= len(listed) + len(data):
        return supplied
    columns = [column for _, column in data.items() if column.dtype.name != "geometry"]
    for at, labels in enumerate([*named, pd.RangeIndex(1, n + 1), data.index, pd.RangeIndex(n), *columns]):
        keys = normal_keys(labels)
        ids = listed.append(keys).unique()
        if keys.is_unique and (len(ids) == n or (len(ids) < n and at < len(named))):
            raw, links = (_padded(part, len(ids)) for part in (supplied.raw, supplied.links))
            return replace(supplied, raw=raw, links=links, ids=ids)
    return supplied


def _padded(matrix: sparse.csr_array | None, n: int) -> sparse.csr_array | None:
    if matrix is not None:
        matrix = matrix.copy()
        matrix.resize((n, n))
    return matrix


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
        ).coded("weights-size", rows=n, places=len(data))
    if ids is None:
        return np.arange(n)
    if (named := _by_header(supplied, data)) is not None:
        # spdep names a column in the header and writes positions all the same, so the map has the last word.
        others = [_lookup(ids, pd.RangeIndex(start, start + n)) for start in (0, 1) if n == len(data)]
        readings = _distinct([named, *(rows for rows in others if rows is not None), *_readings(ids, data)])
        if geometry is None:
            return named
        readings = _distinct(readings + _id_columns(ids, data))
        spreads = [_spread(supplied.raw[rows][:, rows], _middles(geometry)) for rows in readings]
        return readings[int(np.argmin(spreads))] if min(spreads) < min(_NEAR, 0.999 * spreads[0]) else named

    by_index = _distinct(_readings(ids, data))
    by_column = _distinct(_id_columns(ids, data)) if geometry is not None or not by_index else []
    in_order = [np.arange(n)] if n == len(data) else []
    if in_order and (from_one := _lookup(ids, pd.RangeIndex(1, n + 1))) is not None:
        in_order.append(from_one)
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
            f"({listing(data.index, 4)}) nor any of its columns. {_remedy()}"
        ).coded("weights-ids-unmatched")
    raise GeospecError(
        f"The ids of the weights ({listing(ids, 4)}; {n:,} in all) could be labels or positions of the "
        f"data's {len(data):,} rows, and nothing tells which. {_remedy()}"
    ).coded("weights-order-ambiguous")


def _by_header(supplied: Supplied, data: pd.DataFrame) -> np.ndarray | None:
    named = _named_columns(supplied, data)
    return _lookup(supplied.ids, named[0]) if named and supplied.ids is not None else None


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


def follows_the_map(readings: list[sparse.csr_array], geometry: gpd.GeoSeries) -> int | None:
    """Which of several orderings of one matrix has the shortest links, if they are short."""
    spreads = [_spread(raw, _middles(geometry)) for raw in readings]
    return int(np.argmin(spreads)) if min(spreads) < _NEAR else None


def _is_contiguity(raw: sparse.csr_array, geometry: gpd.GeoSeries) -> bool:
    """Whether every link joins two polygons that touch."""
    if not is_located(geometry).all() or (dimensions(geometry) < 2).any():
        return False
    return bool(raw.multiply(contiguity(geometry, "queen", quiet=True)[0]).count_nonzero() == raw.nnz)


def _without_distances(
    raw: sparse.csr_array, links: sparse.csr_array, geometry: gpd.GeoSeries | None, notes: tuple[str, ...]
) -> tuple[sparse.csr_array, tuple[str, ...]]:
    """The bare links of a GWT file whose values are their lengths, which is how GeoDa writes it."""
    totals = raw.sum(axis=1)
    if raw.nnz <= 2 or np.ptp(raw.data) == 0 or np.allclose(totals[totals > 0], 1, atol=1e-3):
        return raw, notes
    if geometry is None:
        note = (
            "The values in this GWT file were used as weights. GeoDa stores distances there, and without "
            "geometry that cannot be told: if they are distances, give the map, or save a GAL file."
        )
        return raw, (*notes, warn(note, "gwt-values-as-weights"))
    lengths = _lengths(raw, centroids(geometry))
    known = np.isfinite(lengths)
    if (
        known.sum() <= 2
        or not np.ptp(lengths[known])
        or np.corrcoef(lengths[known], raw.data[known])[0, 1] < 0.8
    ):
        return raw, notes
    note = (
        "The values in this GWT file are distances, so every neighbour was given the same weight, as GeoDa "
        f"does. For weights that fall with distance, use {keyword('w', 'inverse:2km')} or 'kernel:2km'."
    )
    return links, (*notes, warn(note, "gwt-distances"))
