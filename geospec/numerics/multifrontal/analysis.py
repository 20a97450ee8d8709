"""From a pattern to its fronts: the dense blocks in which the multifrontal method (Liu 1992) eliminates."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from geospec.numerics.jit import compiled_in_place
from geospec.numerics.multifrontal.ordering import eliminate

# What a front costs beside its arithmetic, in multiplications: for the calls, and for each cell.
_PER_FRONT, _PER_CELL = 4000.0, 20.0


class Fronts(NamedTuple):
    """Front f eliminates the rows from ``first[f]``, and leaves a block among its other rows to its parent.

    Each follows its children. Arrays of starts end with the total. Rows are numbered as in ``order``.
    """

    order: np.ndarray
    first: np.ndarray
    child_starts: np.ndarray
    children: np.ndarray
    row_starts: np.ndarray
    rows: np.ndarray  # its own rows and then the others, ascending
    in_parent: np.ndarray  # beside ``rows``: the place of each of the others among the parent's rows
    entry_starts: np.ndarray
    entries: np.ndarray  # the pattern's entries that each front starts from
    cells: np.ndarray  # their flat places in its upper triangle, or, beyond that, in that of its transpose
    factor_starts: np.ndarray  # of its own rows of the factor, each from the diagonal on
    widest: int
    waiting: int  # the most cells that wait for their parents at one time


def analyse(pattern: sparse.csc_array, symmetric: bool) -> Fronts:
    """The pattern has a full diagonal. A symmetric matrix need give only its upper triangle."""
    n = pattern.shape[0]
    rows, columns = pattern.indices, np.repeat(np.arange(n, dtype=np.int32), np.diff(pattern.indptr))
    links = sparse.csc_array((rows != columns, pattern.indices, pattern.indptr), pattern.shape)
    *steps, step = eliminate(links + links.T)  # the sum drops the diagonal, which is false
    own, rest, parent = (np.array(values, np.int64) for values in steps)
    number, kept = np.empty_like(own), np.empty(len(own), bool)
    _arrange(own, rest, parent, kept, np.zeros_like(own), number)
    by_number = np.flatnonzero(kept)[np.argsort(number[kept])]
    own, rest, parent = own[by_number], rest[by_number], np.append(number, -1)[parent[by_number]]

    order, place = _grouped(number[step], len(own))[1], np.empty(n, np.int32)
    place[order] = np.arange(n)
    rows, columns, front = place[rows], place[columns], np.repeat(np.arange(len(own)), own)
    starts, entries = _grouped(np.maximum(rows, columns), n)
    earlier, lower = np.minimum(rows, columns)[entries], (rows > columns)[entries] & (not symmetric)
    size, first = own + rest, _starts(own)
    row_starts, cells = _starts(size), np.empty(pattern.nnz, np.int64)
    found, in_parent = np.empty((2, row_starts[-1]), np.int32)
    ends = row_starts[:-1].copy()
    _place(starts, earlier, lower, front, first, parent, row_starts, ends, found, in_parent, cells)
    entry_starts, by_front = _grouped(front[earlier], len(own))

    child_starts, children = _grouped(parent + 1, len(own) + 1)  # the roots come first
    left = rest * (rest + 1) // 2
    taken = np.bincount(parent + 1, left, len(own) + 1)[1:]
    return Fronts(
        order,
        first,
        child_starts[1:],
        children,
        row_starts,
        found,
        in_parent,
        entry_starts,
        entries[by_front],
        cells[by_front],
        _starts(own * (own + 1) // 2 + own * rest),
        int(size.max()),
        int(np.cumsum(left - taken).max()),
    )


def _starts(counts: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(counts)])


def _grouped(keys: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Where each key starts in a stable sort of the keys, and that sort. This takes linear time."""
    by_key = sparse.csr_array((np.ones(len(keys), bool), keys, np.arange(len(keys) + 1)), (len(keys), count))
    moved = by_key.tocsc()
    return moved.indptr.astype(np.int64), moved.indices.astype(np.int64)


@compiled_in_place
def _cost(own: int, rest: int) -> float:
    return (
        _PER_FRONT + _PER_CELL * (own + rest) * (2 * own + rest) + own * (own * own / 3 + (own + rest) * rest)
    )


@compiled_in_place
def _arrange(
    own: np.ndarray,
    rest: np.ndarray,
    parent: np.ndarray,
    kept: np.ndarray,
    below: np.ndarray,
    number: np.ndarray,
) -> None:
    """Join each step to its parent if the two cost less as one, and number those ``kept`` depth first."""
    for s in range(len(own)):
        up = parent[s]
        kept[s] = up < 0 or _cost(own[s] + own[up], rest[up]) >= _cost(own[s], rest[s]) + _cost(
            own[up], rest[up]
        )
        below[s] += kept[s]
        if up >= 0:
            own[up] += 0 if kept[s] else own[s]
            below[up] += below[s]
    roots = 0
    for s in range(len(own) - 1, -1, -1):  # ``below`` becomes the next free number in each subtree
        up, count = parent[s], below[s]
        if up < 0:
            below[s], roots = roots, roots + count
        else:
            below[s] = below[up]
            below[up] += count
        number[s] = below[s] + count - 1 if kept[s] else number[up]


@compiled_in_place
def _place(
    starts: np.ndarray,
    earlier: np.ndarray,
    lower: np.ndarray,
    front: np.ndarray,
    first: np.ndarray,
    parent: np.ndarray,
    row_starts: np.ndarray,
    ends: np.ndarray,
    rows: np.ndarray,
    in_parent: np.ndarray,
    cells: np.ndarray,
) -> None:
    """Row j belongs to every front on the way up to its own from that of an ``earlier`` row linked to it."""
    for j in range(len(front)):
        rows[ends[front[j]]] = j
        ends[front[j]] += 1
        for entry in range(starts[j], starts[j + 1]):
            f = home = front[earlier[entry]]
            new = rows[ends[f] - 1] != j
            while new:
                up = parent[f]
                new = ends[up] == row_starts[up] or rows[ends[up] - 1] != j
                rows[ends[f]], in_parent[ends[f]] = j, ends[up] - row_starts[up] - (not new)
                ends[f] += 1
                f = up
            size, column = row_starts[home + 1] - row_starts[home], ends[home] - 1 - row_starts[home]
            cells[entry] = (lower[entry] * size + earlier[entry] - first[home]) * size + column
