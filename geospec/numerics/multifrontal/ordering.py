"""An order of elimination by approximate minimum degree (Amestoy, Davis and Duff 1996).

SciPy and qdldl give such an order only with a factor, which on a large map takes several times as long.
An eliminated row becomes an *element*: it stands for the links that it leaves among its neighbours.
Rows that have come to have the same links are merged, and eliminated together.
"""

from typing import NamedTuple

import numpy as np
from numba import int64
from scipy import sparse

from geospec.numerics.jit import compiled_in_place

_ROW, _ELEMENT, _GONE = 0, 1, 2
_HASHES = 4096
_NODE = np.dtype(
    [
        ("start", np.int64),  # of its links in the pool: a row's rows and elements, or an element's rows
        ("length", np.int32),
        ("kind", np.int32),
        ("weight", np.int32),  # how many rows it stands for; 0 once it is merged
        ("degree", np.int32),  # how many rows it reaches: a bound for a row, and exact for an element
        ("parent", np.int32),  # what it was merged into or absorbed by
        ("pivot", np.int32),  # the last pivot that reached it
        ("outside", np.int32),  # of an element, its rows that the pivot does not reach; of a row, its hash
        ("ahead", np.int32),  # the neighbours in the list of rows of one degree, or of one hash
        ("behind", np.int32),
        ("mark", np.int32),
    ],
    align=True,
)


class Elimination(NamedTuple):
    """The steps in order. Each eliminates ``own`` rows, links ``rest`` others, and hands them to a parent."""

    own: np.ndarray
    rest: np.ndarray
    parent: np.ndarray  # a later step, or -1
    step: np.ndarray  # (rows,) the step that eliminates each row


def eliminate(links: sparse.csc_array) -> Elimination:
    """``links`` is a symmetric pattern with no diagonal."""
    n = links.shape[0]
    nodes = np.zeros(n, _NODE)
    nodes["start"], nodes["weight"] = links.indptr[:-1], 1
    nodes["length"] = nodes["degree"] = np.diff(links.indptr)
    nodes["parent"] = nodes["pivot"] = -1
    pool = links.indices.astype(np.int32)
    by_degree, by_hash, pivots = (np.full(size, -1, np.int32) for size in (n, _HASHES, n))
    state = np.array([len(pool), 0, n, 0])
    while state[2]:
        pool = np.concatenate([pool, np.empty(len(pool) + 2 * n, np.int32)])
        _eliminate(nodes, pool, by_degree, by_hash, pivots, state)
    pivots = pivots[: state[1]]
    owner = np.where(nodes["weight"] > 0, np.arange(n), nodes["parent"])
    while not np.array_equal(further := owner[owner], owner):
        owner = further
    step = np.full(n + 1, -1)
    step[pivots] = np.arange(len(pivots))
    steps = nodes[pivots]
    return Elimination(steps["weight"], steps["degree"], step[steps["parent"]], step[owner])


@compiled_in_place
def _eliminate(
    nodes: np.ndarray,
    pool: np.ndarray,
    by_degree: np.ndarray,
    by_hash: np.ndarray,
    pivots: np.ndarray,
    state: np.ndarray,
) -> None:
    """Go on until no row is left or the pool is full. ``state`` holds the four counts that must last."""
    used, steps, left, marks = state[0], state[1], state[2], state[3]
    if steps == 0:
        for i in range(len(nodes)):
            _enlist(nodes, by_degree, i)
    least = 0
    while left > 0 and used + left <= len(pool):
        while by_degree[least] < 0:
            least += 1
        p = pivots[steps] = int64(by_degree[least])
        _gather(nodes, pool, by_degree, p, used)
        _prune(nodes, pool, by_hash, p)
        marks = _merge_twins(nodes, pool, by_hash, p, marks)
        pivot = nodes[p]
        steps, left = steps + 1, left - pivot["weight"]
        for at in range(used, used + pivot["length"]):
            i = int64(pool[at])
            row = nodes[i]
            if row["kind"] == _ROW:
                bound = row["degree"] + pivot["degree"]
                row["degree"] = (bound if bound < left else left) - row["weight"]
                least = row["degree"] if row["degree"] < least else least
                _enlist(nodes, by_degree, i)
                pool[used] = i
                used += 1
        pivot["length"] = used - pivot["start"]
    state[0], state[1], state[2], state[3] = used, steps, left, marks


@compiled_in_place
def _enlist(nodes: np.ndarray, by_degree: np.ndarray, i: int) -> None:
    row = nodes[i]
    row["ahead"], row["behind"] = by_degree[row["degree"]], -1
    if row["ahead"] >= 0:
        nodes[row["ahead"]]["behind"] = i
    by_degree[row["degree"]] = i


@compiled_in_place
def _delist(nodes: np.ndarray, by_degree: np.ndarray, i: int) -> None:
    row = nodes[i]
    if row["ahead"] >= 0:
        nodes[row["ahead"]]["behind"] = row["behind"]
    if row["behind"] >= 0:
        nodes[row["behind"]]["ahead"] = row["ahead"]
    else:
        by_degree[row["degree"]] = row["ahead"]


@compiled_in_place
def _gather(nodes: np.ndarray, pool: np.ndarray, by_degree: np.ndarray, p: int, start: int) -> None:
    """Make row p an element of all the rows it reaches, listed from ``start``. It absorbs its elements."""
    _delist(nodes, by_degree, p)
    pivot, end = nodes[p], start
    pivot["kind"], pivot["degree"] = _ELEMENT, 0
    for link in range(pivot["start"], pivot["start"] + pivot["length"]):
        linked, first, count = nodes[pool[link]], link, 1
        if linked["kind"] == _ELEMENT:
            linked["kind"], linked["parent"], first, count = _GONE, p, linked["start"], linked["length"]
        for at in range(first, first + count):
            i = int64(pool[at])
            row = nodes[i]
            if row["kind"] == _ROW and row["pivot"] != p:
                _delist(nodes, by_degree, i)
                row["pivot"], pool[end] = p, i
                pivot["degree"] += row["weight"]
                end += 1
    pivot["start"], pivot["length"] = start, end - start


@compiled_in_place
def _prune(nodes: np.ndarray, pool: np.ndarray, by_hash: np.ndarray, p: int) -> None:
    """From each row of element p, drop the links that p now stands for, and count what the others reach."""
    pivot = nodes[p]
    for at in range(pivot["start"], pivot["start"] + pivot["length"]):
        row = nodes[pool[at]]
        for link in range(row["start"], row["start"] + row["length"]):
            linked = nodes[pool[link]]
            if linked["kind"] == _ELEMENT:
                before = linked["outside"] if linked["pivot"] == p else linked["degree"]
                linked["pivot"], linked["outside"] = p, before - row["weight"]
    for at in range(pivot["start"], pivot["start"] + pivot["length"]):
        row = nodes[pool[at]]
        end, reach, total = row["start"], 0, 0
        for link in range(row["start"], row["start"] + row["length"]):
            j = pool[link]
            linked = nodes[j]
            if j == p or linked["kind"] == _GONE or (linked["kind"] == _ROW and linked["pivot"] == p):
                continue
            more = linked["weight"] if linked["kind"] == _ROW else linked["outside"]
            if more == 0:
                linked["kind"], linked["parent"] = _GONE, p
            else:
                pool[end] = j
                end, reach, total = end + 1, reach + more, total + j
        if reach == 0:  # nothing but the pivot's rows: it goes with the pivot at no cost
            pivot["weight"] += row["weight"]
            pivot["degree"] -= row["weight"]
            row["kind"], row["parent"], row["weight"] = _GONE, p, 0
            continue
        pool[end], row["length"] = p, end + 1 - row["start"]
        row["degree"] = reach if reach < row["degree"] else row["degree"]
        row["outside"] = total % _HASHES
        row["ahead"], by_hash[row["outside"]] = by_hash[row["outside"]], pool[at]


@compiled_in_place
def _merge_twins(nodes: np.ndarray, pool: np.ndarray, by_hash: np.ndarray, p: int, marks: int) -> int:
    """Merge the rows of element p that have the same links. Returns the last mark used."""
    pivot = nodes[p]
    for at in range(pivot["start"], pivot["start"] + pivot["length"]):
        if nodes[pool[at]]["kind"] != _ROW:
            continue
        key = nodes[pool[at]]["outside"]
        i, by_hash[key] = by_hash[key], -1
        while i >= 0:
            row = nodes[i]
            j = row["ahead"] if row["kind"] == _ROW else -1
            if j >= 0:
                marks += 1
                for link in range(row["start"], row["start"] + row["length"]):
                    nodes[pool[link]]["mark"] = marks
            while j >= 0:
                twin = nodes[j]
                same = twin["kind"] == _ROW and twin["length"] == row["length"]
                for link in range(twin["start"], twin["start"] + twin["length"] * same):
                    same = same and nodes[pool[link]]["mark"] == marks
                if same:
                    row["weight"] += twin["weight"]
                    twin["kind"], twin["parent"], twin["weight"] = _GONE, i, 0
                j = twin["ahead"]
            i = row["ahead"]
    return marks
