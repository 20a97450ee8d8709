"""Takes the matrix and its ids out of weights that the user made elsewhere."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from geospec.errors import GeospecError, call, keyword, warn
from geospec.inputs.weights.files import SUFFIXES, read_weights
from geospec.inputs.weights.matrix import canonical


@dataclass(frozen=True)
class Supplied:
    """``ids`` is None for a bare matrix. ``id_column`` is the column that a file's header names.

    A GWT file has a line for each link and so cannot name its islands: ``count`` is the number of rows that
    its header claims, or 0 if it claims none. ``links`` holds a one for each of its lines, since GeoDa stores
    distances as the values and ignores them.
    """

    raw: sparse.csr_array
    ids: pd.Index | None
    basis: str
    id_column: str | None = None
    warnings: tuple[str, ...] = ()
    count: int | None = None
    links: sparse.csr_array | None = None


def is_rule(w: object) -> bool:
    """Whether ``w`` asks for weights to be built from the geometry."""
    return w is None or (isinstance(w, str) and not w.lower().endswith(SUFFIXES))


def unpack(w: Any, standardize: bool) -> Supplied:
    if isinstance(w, str | os.PathLike):
        return _from_file(Path(w).expanduser(), standardize)
    if sparse.issparse(w) or isinstance(w, np.ndarray):
        matrix, ids, basis = w, None, "given matrix"
    elif hasattr(w, "unique_ids") and hasattr(w, "adjacency"):
        matrix, ids, basis = *_from_graph(w), "libpysal Graph"
    elif hasattr(w, "id_order") and hasattr(w, "sparse"):
        matrix, basis = w.sparse, "libpysal W"
        ids = None if w.id_order is None else pd.Index(list(w.id_order), tupleize_cols=False)
    else:
        raise GeospecError(
            f"{keyword('w')} cannot be a {type(w).__name__}. Give a rule such as 'queen' or 'knn:6', the "
            f"result of {call('weights')}, a libpysal Graph or W, a SciPy sparse matrix, or the path of a "
            "GAL, GWT, KWT or SWM file."
        ).coded("wrong-type", option="w")
    raw, notes = _checked(matrix, standardize)
    return Supplied(raw, ids, basis, warnings=notes)


def _from_file(path: Path, standardize: bool) -> Supplied:
    matrix, ids, file = read_weights(path)
    raw, notes = _checked(matrix, standardize)
    links = None
    if path.suffix.lower() == ".gwt":
        links = sparse.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), shape=matrix.shape)
        links = canonical(links - sparse.diags_array(links.diagonal()))
    count = None if file.rows else file.count or 0
    return Supplied(raw, ids, f"weights from {path.name}", file.id_column, notes, count, links)


def _from_graph(graph: Any) -> tuple[sparse.csr_array, pd.Index]:
    """Built from the labelled links, so that it rests on no promise about the order of ``Graph.sparse``."""
    links, ids = graph.adjacency, pd.Index(graph.unique_ids)
    row, column = (ids.get_indexer(links.index.levels[side])[links.index.codes[side]] for side in (0, 1))
    if (column < 0).any():
        message = "The Graph has neighbours that are not among its own rows. Build it again."
        raise GeospecError(message, "bad-weights")
    return sparse.csr_array((links.to_numpy(dtype=float), (row, column)), shape=(len(ids),) * 2), ids


def _checked(matrix: Any, standardize: bool) -> tuple[sparse.csr_array, tuple[str, ...]]:
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.dtype.kind not in "biuf":
        message = f"Weights must be a square matrix of numbers, not {matrix.shape} of {matrix.dtype}."
        raise GeospecError(message, "bad-weights")
    raw = canonical(matrix)
    if not np.isfinite(raw.data).all() or (raw.data < 0).any():
        message = "Some weights are negative, infinite or missing. Make them all zero or positive."
        raise GeospecError(message, "bad-weights")
    notes: tuple[str, ...] = ()
    if raw.diagonal().any():
        note = (
            "The weights made rows their own neighbours. The diagonal was set to zero, as the models assume."
        )
        raw, notes = canonical(raw - sparse.diags_array(raw.diagonal())), (warn(note, "own-neighbours"),)
    return _before_standardizing(raw) if standardize else raw, notes


def _before_standardizing(raw: sparse.csr_array) -> sparse.csr_array:
    """The symmetric matrix from which a row-standardized one came, if there is one.

    The standardized weights are the same either way. The symmetric form is faster, and is what CAR needs.
    """
    totals = raw.sum(axis=1)
    mirror = canonical(raw.T)
    same_pattern = np.array_equal(raw.indptr, mirror.indptr) and np.array_equal(raw.indices, mirror.indices)
    if not raw.nnz or not same_pattern or not np.allclose(totals[totals > 0], 1):
        return raw
    counts = np.diff(raw.indptr)
    if np.allclose(raw.data * counts.repeat(counts), 1, rtol=1e-12, atol=0):
        return canonical(raw != 0)
    # Symmetry of diag(d) W asks d_j / d_i = w_ij / w_ji: spread that ratio from one row of each part.
    ratio = sparse.csr_array((raw.data / mirror.data, raw.indices, raw.indptr), shape=raw.shape)
    scale = np.zeros(raw.shape[0])
    front = np.unique(sparse.csgraph.connected_components(raw)[1], return_index=True)[1]
    scale[front] = 1
    while front.size:
        links = ratio[front].tocoo()
        new = scale[links.col] == 0
        scale[links.col[new]] = scale[front[links.row[new]]] * links.data[new]
        front = np.unique(links.col[new])
    scaled = canonical(sparse.diags_array(scale) @ raw)
    symmetric = np.allclose(scaled.data, canonical(scaled.T).data, rtol=1e-10, atol=0)
    return canonical((scaled + scaled.T) / 2) if symmetric else raw
