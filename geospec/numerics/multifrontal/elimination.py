"""The factor A = V'D⁻¹U of each front in turn, and solves with it. No rows are exchanged.

U and V are upper triangles with the diagonal D. They are the two *sides*: V is to A' what U is to A, so one
loop serves both, and a symmetric matrix has only one side.
"""

import ctypes
from typing import Any, NamedTuple

import numpy as np
from numba.extending import get_cython_function_address
from numpy import uint64

from geospec.numerics.jit import compiled_in_place
from geospec.numerics.multifrontal.analysis import Fronts

_GEMM = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 13)(
    get_cython_function_address("scipy.linalg.cython_blas", "dgemm")
)
_OWN, _REST = 16, 48  # rows of a front that are brought up to date together
# Products of at most so many multiplications stay on the calling thread in OpenBLAS. Its own threads
# would compete with the other factors.
_TILE, _DEEP = 64**3, 128


class _Work(NamedTuple):
    front: np.ndarray  # (sides × widest²,)
    waiting: np.ndarray  # the packed triangles that fronts have left for their parents
    left_by: np.ndarray  # those fronts
    multipliers: np.ndarray
    sizes: np.ndarray  # these three are arguments of BLAS, which takes each by its address
    scalars: np.ndarray
    letters: np.ndarray


def factor(fronts: Fronts, values: np.ndarray, sides: int, kept: np.ndarray | None = None) -> np.ndarray:
    """The pivots D. The sides are written to ``kept``, if given, which is (sides, entries of a side)."""
    work = _Work(
        np.empty(sides * fronts.widest**2),
        np.empty(sides * fronts.waiting),
        np.empty(len(fronts.children), np.int64),
        np.empty(_REST * _DEEP),
        np.empty(5, np.intc),
        np.array([-1.0, 1.0]),
        np.array(list(b"NT"), np.uint8),
    )
    pivots = np.empty(len(fronts.order))
    _factor(
        fronts, values[fronts.entries], np.empty((sides, 0)) if kept is None else kept, pivots, work, _GEMM
    )
    return pivots


def solve(fronts: Fronts, kept: np.ndarray, right: np.ndarray, transpose: bool) -> np.ndarray:
    """Solve for each column of ``right``."""
    x, solution = np.ascontiguousarray(right[fronts.order].T), np.empty_like(right)
    V, U = (kept[0], kept[-1]) if transpose else (kept[-1], kept[0])
    _solve(fronts, V, U, x, np.empty(fronts.widest))
    solution[fronts.order] = x.T
    return solution


@compiled_in_place
def _factor(
    fronts: Fronts, values: np.ndarray, kept: np.ndarray, pivots: np.ndarray, work: _Work, gemm: Any
) -> None:
    front, waiting, sides, top, count = work.front, work.waiting, len(kept), 0, 0
    for f in range(len(fronts.children)):
        own, size = fronts.first[f + 1] - fronts.first[f], fronts.row_starts[f + 1] - fronts.row_starts[f]
        for side in range(sides):
            for i in range(size):  # the products reach a little below the diagonal
                row = uint64((side * size + i) * size)
                for j in range(uint64(i - _REST if i > _REST else 0), uint64(size)):
                    front[row + j] = 0.0
        for entry in range(fronts.entry_starts[f], fronts.entry_starts[f + 1]):
            front[uint64(fronts.cells[entry])] = values[entry]
        for i in range(own):
            front[((sides - 1) * size + i) * size + i] = front[i * size + i]
        for _ in range(fronts.children[f]):
            count -= 1
            child = work.left_by[count]
            start = fronts.row_starts[child] + fronts.first[child + 1] - fronts.first[child]
            places = fronts.in_parent[start : fronts.row_starts[child + 1]]
            top -= sides * (len(places) * (len(places) + 1) // 2)
            _add(front, sides, size, places, waiting[top:])
        _eliminate(work, sides, own, size, gemm)
        for side in range(sides):
            if kept.shape[1]:
                _pack(front[side * size * size :], size, 0, own, kept[side, fronts.factor_starts[f] :])
            top += _pack(front[side * size * size :], size, own, size, waiting[top:])
        for i in range(own):
            pivots[fronts.first[f] + i] = front[i * size + i]
        work.left_by[count] = f
        count += 1


@compiled_in_place
def _add(front: np.ndarray, sides: int, size: int, places: np.ndarray, packed: np.ndarray) -> None:
    """Add the triangles that a child left among these ``places``."""
    at = 0
    for side in range(sides):
        for i in range(len(places)):
            row = uint64((side * size + places[i]) * size)
            for j in range(uint64(len(places) - i)):
                front[row + uint64(places[uint64(i) + j])] += packed[uint64(at) + j]
            at += len(places) - i


@compiled_in_place
def _pack(square: np.ndarray, size: int, start: int, end: int, packed: np.ndarray) -> int:
    """Copy some rows from the diagonal on, and return how many cells they have."""
    at = 0
    for i in range(start, end):
        for j in range(uint64(size - i)):
            packed[uint64(at) + j] = square[uint64(i * size + i) + j]
        at += size - i
    return at


@compiled_in_place
def _eliminate(work: _Work, sides: int, own: int, size: int, gemm: Any) -> None:
    """From each row i of U take the sum of V[k, i] / D[k] times row k, over the ``own`` rows k before it."""
    front, multipliers, sizes = work.front, work.multipliers, work.sizes
    n, one, letter = sizes.ctypes.data, work.scalars.ctypes.data, work.letters.ctypes.data
    cells, factors, start = front.ctypes.data, multipliers.ctypes.data, 0
    while start < size:
        end, last = (start + _OWN, own) if start < own else (start + _REST, size)
        end, done = end if end < last else last, start if start < own else own
        for side in range(sides):
            U, V, rows = side * size * size, (sides - 1 - side) * size * size, end - start
            for k0 in range(0, done, _DEEP):
                deep = _DEEP if k0 + _DEEP < done else done - k0
                for k in range(deep):
                    row, inverse = uint64(V + (k0 + k) * size + start), 1 / front[(k0 + k) * (size + 1)]
                    for i in range(uint64(rows)):
                        multipliers[uint64(k * rows) + i] = front[row + i] * inverse
                wide = _TILE // (rows * deep) // 8 * 8
                for j in range(start, size, wide):
                    sizes[0], sizes[1], sizes[2] = wide if j + wide < size else size - j, rows, deep
                    sizes[3] = size
                    above, here = cells + 8 * (U + k0 * size + j), cells + 8 * (U + start * size + j)
                    gemm(
                        letter,
                        letter + 1,
                        n,
                        n + 4,
                        n + 8,
                        one,
                        above,
                        n + 12,
                        factors,
                        n + 4,
                        one + 8,
                        here,
                        n + 12,
                    )
        for k in range(start, end if start < own else start):
            inverse = 1 / front[k * (size + 1)]
            for side in range(sides):
                U, V = side * size * size, (sides - 1 - side) * size * size
                for i in range(k + 1, end):
                    multiplier = front[V + k * size + i] * inverse
                    source, target = uint64(U + k * size + i), uint64(U + i * size + i)
                    for j in range(uint64(size - i)):
                        front[target + j] -= multiplier * front[source + j]
        start = end


@compiled_in_place
def _solve(fronts: Fronts, V: np.ndarray, U: np.ndarray, x: np.ndarray, part: np.ndarray) -> None:
    """Up the tree with V' and D, then down it with U, for each row of x."""
    count = len(fronts.children)
    for turn in range(2 * count):
        f = turn if turn < count else 2 * count - 1 - turn
        own, start = fronts.first[f + 1] - fronts.first[f], uint64(fronts.row_starts[f])
        size = fronts.row_starts[f + 1] - fronts.row_starts[f]
        for column in range(len(x)):
            for j in range(uint64(size)):
                part[j] = x[column, uint64(fronts.rows[start + j])]
            if turn < count:
                at = fronts.factor_starts[f]
                for i in range(own):
                    multiplier = part[i] / V[at]
                    for j in range(uint64(size - i - 1)):
                        part[uint64(i + 1) + j] -= multiplier * V[uint64(at + 1) + j]
                    at += size - i
            else:
                at = fronts.factor_starts[f + 1]
                for i in range(own - 1, -1, -1):
                    at, total = at - (size - i), 0.0
                    for j in range(uint64(size - i - 1)):
                        total += U[uint64(at + 1) + j] * part[uint64(i + 1) + j]
                    part[i] = (part[i] - total) / U[at]
            for j in range(uint64(size if turn < count else own)):
                x[column, uint64(fronts.rows[start + j])] = part[j]
