"""The factor A = V'D⁻¹U of each front in turn, with its solves and selected inverse.

No rows are exchanged. U and V are upper triangles with the diagonal D. They are the two *sides*: V is to A'
what U is to A, so one loop serves both, and a symmetric matrix has only one side.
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
_MANY = 16  # columns, from which a solve is quicker along the rows


class _Work(NamedTuple):
    front: np.ndarray  # (sides × widest²,)
    waiting: np.ndarray  # the packed triangles that fronts have left for their parents
    multipliers: np.ndarray
    sizes: np.ndarray  # these three are arguments of BLAS, which takes each by its address
    scalars: np.ndarray
    letters: np.ndarray


def _work(fronts: Fronts, sides: int) -> _Work:
    return _Work(
        np.empty(sides * fronts.widest**2),
        np.empty(sides * fronts.waiting),
        np.empty(max(_REST * _DEEP, _OWN * fronts.widest)),
        np.empty(5, np.intc),
        np.array([-1.0, 1.0]),
        np.array(list(b"NT"), np.uint8),
    )


class Factor:
    """The factor of the matrix with these ``values`` on the pattern. Unless ``kept``, only its pivots."""

    def __init__(self, fronts: Fronts, values: np.ndarray, sides: int = 1, kept: bool = True) -> None:
        self._fronts, self.pivots = fronts, np.empty(len(fronts.order))
        self._sides = np.empty((sides, fronts.factor_starts[-1] if kept else 0))
        _factor(fronts, values[fronts.entries], self._sides, self.pivots, _work(fronts, sides), _GEMM)

    def solve(self, right: np.ndarray, transpose: bool = False) -> np.ndarray:
        """The inverse times a vector, or times the columns of a matrix."""
        order, solution = self._fronts.order, np.empty(right.shape)
        V, U = (self._sides[0], self._sides[-1]) if transpose else (self._sides[-1], self._sides[0])
        if right.size >= _MANY * len(order):
            x = np.ascontiguousarray(right[order], dtype=float)
            _solve_many(self._fronts, V, U, x, np.empty(x.shape[1]))
        else:
            x = np.asfortranarray(right[order], dtype=float)
            _solve(self._fronts, V, U, np.atleast_2d(x.T), np.empty(self._fronts.widest))
        solution[order] = x
        return solution

    def selected_inverse(self) -> np.ndarray:
        """The entries on the pattern of the inverse of a symmetric matrix."""
        values = np.empty(len(self._fronts.entries))
        _invert(self._fronts, self._sides[0], values, _work(self._fronts, 1), _GEMM)
        return values


@compiled_in_place
def _factor(
    fronts: Fronts, values: np.ndarray, kept: np.ndarray, pivots: np.ndarray, work: _Work, gemm: Any
) -> None:
    front, waiting, sides, top = work.front, work.waiting, len(kept), 0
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
        for at in range(fronts.child_starts[f + 1] - 1, fronts.child_starts[f] - 1, -1):
            places = fronts.in_parent[_rest(fronts, fronts.children[at])]
            top -= sides * (len(places) * (len(places) + 1) // 2)
            _add(front, sides, size, places, waiting[top:])
        _eliminate(work, sides, own, size, gemm)
        for side in range(sides):
            if kept.shape[1]:
                _pack(front[side * size * size :], size, 0, own, kept[side, fronts.factor_starts[f] :])
            top += _pack(front[side * size * size :], size, own, size, waiting[top:])
        for i in range(own):
            pivots[fronts.first[f] + i] = front[i * size + i]


@compiled_in_place
def _rest(fronts: Fronts, f: int) -> slice:
    """Where the rows that front f leaves to its parent are listed."""
    return slice(fronts.row_starts[f] + fronts.first[f + 1] - fronts.first[f], fronts.row_starts[f + 1])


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
    front, multipliers, start = work.front, work.multipliers, 0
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
                above, here = U + k0 * size + start, U + start * size + start
                _subtract(work, 0, rows, deep, above, here, size - start, size, gemm)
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
def _subtract(
    work: _Work, first: int, rows: int, deep: int, source: int, target: int, length: int, size: int, gemm: Any
) -> None:
    """From ``rows`` rows of the front, starting at the cell ``target``, take sums of ``deep`` others.

    Their multipliers start at ``first``, and those of one source row lie together.
    """
    n, one, letter = work.sizes.ctypes.data, work.scalars.ctypes.data, work.letters.ctypes.data
    cells, factors = work.front.ctypes.data, work.multipliers.ctypes.data + 8 * first
    wide, sizes = _TILE // (rows * deep) // 8 * 8, work.sizes
    for j in range(0, length, wide):
        sizes[0], sizes[1], sizes[2], sizes[3] = wide if j + wide < length else length - j, rows, deep, size
        above, here = cells + 8 * (source + j), cells + 8 * (target + j)
        gemm(letter, letter + 1, n, n + 4, n + 8, one, above, n + 12, factors, n + 4, one + 8, here, n + 12)


@compiled_in_place
def _invert(fronts: Fronts, U: np.ndarray, values: np.ndarray, work: _Work, gemm: Any) -> None:
    """Down the tree, each front completes the inverse among its rows, and hands its children their parts."""
    Z, waiting, top = work.front, work.waiting, 0
    for f in range(len(fronts.children) - 1, -1, -1):
        own, size = fronts.first[f + 1] - fronts.first[f], fronts.row_starts[f + 1] - fronts.row_starts[f]
        for i in range(size - 1, own - 1, -1):
            top -= size - i
            for j in range(uint64(size - i)):
                Z[uint64(i * size + i) + j] = waiting[uint64(top) + j]
            _mirror(Z, size, i)
        for end in range(own, 0, -_OWN):
            _invert_rows(work, U[fronts.factor_starts[f] :], end - _OWN if end > _OWN else 0, end, size, gemm)
        for entry in range(fronts.entry_starts[f], fronts.entry_starts[f + 1]):
            values[uint64(fronts.entries[entry])] = Z[uint64(fronts.cells[entry])]
        for at in range(fronts.child_starts[f], fronts.child_starts[f + 1]):
            places = fronts.in_parent[_rest(fronts, fronts.children[at])]
            for i in range(len(places)):
                row = uint64(places[i] * size)
                for j in range(uint64(len(places) - i)):
                    waiting[uint64(top) + j] = Z[row + uint64(places[uint64(i) + j])]
                top += len(places) - i


@compiled_in_place
def _invert_rows(work: _Work, U: np.ndarray, start: int, end: int, size: int, gemm: Any) -> None:
    """Z[i, j] = ((i == j) - sum of U[i, k] Z[k, j] over k > i) / D[i] (Takahashi, Fagan and Chin 1973)."""
    Z, rows = work.front, end - start
    for i in range(start, end):
        row = i * size - i * (i + 1) // 2  # U[row + k] is U[i, k]
        for k in range(uint64(size - end)):
            work.multipliers[k * uint64(rows) + uint64(i - start)] = U[uint64(row + end) + k]
            Z[uint64(i * size + end) + k] = 0.0
    for k in range(end, size, _DEEP):
        deep = _DEEP if k + _DEEP < size else size - k
        below, here = k * size + end, start * size + end
        _subtract(work, (k - end) * rows, rows, deep, below, here, size - end, size, gemm)
    for i in range(end - 1, start - 1, -1):
        row, target = i * size - i * (i + 1) // 2, uint64(i * size + end)
        inverse = 1 / U[row + i]
        for k in range(i + 1, end):
            multiplier, source = U[row + k], uint64(k * size + end)
            for j in range(uint64(size - end)):
                Z[target + j] -= multiplier * Z[source + j]
        for j in range(uint64(size - end)):
            Z[target + j] *= inverse
        for j in range(end - 1, i - 1, -1):  # the diagonal comes last, since it needs the rest of its row
            total = 1.0 if j == i else 0.0
            for k in range(uint64(size - i - 1)):
                total -= U[uint64(row + i + 1) + k] * Z[uint64(j * size + i + 1) + k]
            Z[i * size + j] = total * inverse
        _mirror(Z, size, i)


@compiled_in_place
def _mirror(square: np.ndarray, size: int, i: int) -> None:
    """Copy row i, from the diagonal on, to column i."""
    for j in range(uint64(i + 1), uint64(size)):
        square[j * uint64(size) + uint64(i)] = square[uint64(i * size) + j]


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


@compiled_in_place
def _solve_many(fronts: Fronts, V: np.ndarray, U: np.ndarray, x: np.ndarray, part: np.ndarray) -> None:
    """Up the tree with V' and D, then down it with U, for all columns of x together."""
    count, columns, at = len(fronts.children), uint64(len(part)), 0
    for f in range(count):
        start, end = fronts.row_starts[f], fronts.row_starts[f + 1]
        for i in range(start, start + fronts.first[f + 1] - fronts.first[f]):
            for c in range(columns):
                part[c] = x[fronts.rows[i], c] / V[at]
            for j in range(1, end - i):
                row, multiplier = uint64(fronts.rows[i + j]), V[at + j]
                for c in range(columns):
                    x[row, c] -= multiplier * part[c]
            at += end - i
    for f in range(count - 1, -1, -1):
        start, end = fronts.row_starts[f], fronts.row_starts[f + 1]
        for i in range(start + fronts.first[f + 1] - fronts.first[f] - 1, start - 1, -1):
            at -= end - i
            for c in range(columns):
                part[c] = x[fronts.rows[i], c]
            for j in range(1, end - i):
                row, multiplier = uint64(fronts.rows[i + j]), U[at + j]
                for c in range(columns):
                    part[c] -= multiplier * x[row, c]
            for c in range(columns):
                x[fronts.rows[i], c] = part[c] / U[at]
