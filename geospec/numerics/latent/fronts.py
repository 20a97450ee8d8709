"""Factors, solves and selected inverses of positive definite matrices on one pattern, by dense blocks.

Expectation propagation needs the diagonal of an inverse at every sweep. The multifrontal method (Liu 1992)
gives it at the speed of BLAS: each front eliminates some rows, and hands the rest on to its parent.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from geospec.numerics.factor import minimum_degree_order
from geospec.numerics.jit import compiled

# What a front costs beside its arithmetic, in multiplications: for the calls, and for each cell.
PER_FRONT, PER_CELL = 400_000.0, 40.0


@dataclass(eq=False)
class _Front:
    """It eliminates ``own``, which leaves a dense block among ``rest``.

    That block lies at ``in_parent``. The pattern's ``entries`` lie at the flat positions ``cells``.
    """

    own: slice
    rest: np.ndarray
    entries: np.ndarray
    cells: np.ndarray
    children: list[int]
    in_parent: np.ndarray = field(init=False)


class Fronts:
    """The analysis of a symmetric pattern with a full diagonal. Values follow the order of its entries."""

    def __init__(self, pattern: sparse.csc_array) -> None:
        self.order, starts, parents = _arrange(pattern)
        numbered = sparse.csc_array((np.arange(pattern.nnz), pattern.indices, pattern.indptr), pattern.shape)
        moved = numbered[self.order][:, self.order]
        self.mirror = sparse.csc_array(numbered.T).sorted_indices().data
        self.fronts: list[_Front] = []
        children: list[list[int]] = [[] for _ in parents]
        for number, (start, end) in enumerate(zip(starts[:-1].tolist(), starts[1:].tolist(), strict=True)):
            span = slice(moved.indptr[start], moved.indptr[end])
            rows = moved.indices[span]
            columns = np.repeat(np.arange(end - start), np.diff(moved.indptr[start : end + 1]))
            below = [self.fronts[child] for child in children[number]]
            reached = np.unique(np.concatenate([rows, *(child.rest for child in below)]))
            whole, kept = reached[reached >= start], rows >= start
            for child in below:
                child.in_parent = np.searchsorted(whole, child.rest)
            cells = np.searchsorted(whole, rows[kept]) * len(whole) + columns[kept]
            entries = moved.data[span][kept]
            self.fronts.append(
                _Front(slice(start, end), whole[end - start :], entries, cells, children[number])
            )
            if parents[number] >= 0:
                children[parents[number]].append(number)

    def factor(self, values: np.ndarray) -> "Factor":
        return Factor(self, values)


class Factor:
    """For each front, the inverse of its own block, and the regression G of its other rows on those."""

    def __init__(self, analysis: Fronts, values: np.ndarray) -> None:
        self._analysis, self.logdet = analysis, 0.0
        self._blocks: list[tuple[np.ndarray, np.ndarray]] = []
        left: dict[int, np.ndarray] = {}
        for number, front in enumerate(analysis.fronts):
            p = front.own.stop - front.own.start
            block = np.zeros((p + len(front.rest),) * 2)
            block.ravel()[front.cells] = values[front.entries]
            for child in front.children:
                _add(block, analysis.fronts[child].in_parent, left.pop(child))
            root, failed = lapack.dpotrf(block[:p, :p], lower=True)
            if failed:
                raise np.linalg.LinAlgError("The matrix is not positive definite.")
            self.logdet += 2 * float(np.log(root.diagonal()).sum())
            inverse_root = lapack.dtrtri(root, lower=True, overwrite_c=True)[0]
            half = block[p:, :p] @ inverse_root.T
            left[number] = block[p:, p:] - half @ half.T
            self._blocks.append((inverse_root.T @ inverse_root, half @ inverse_root))

    def solve(self, right: np.ndarray) -> np.ndarray:
        """The inverse times a vector, or times the columns of a matrix."""
        order, steps = self._analysis.order, list(zip(self._analysis.fronts, self._blocks, strict=True))
        x = np.asarray(right[order], dtype=float)
        for front, (_, G) in steps:
            x[front.rest] -= G @ x[front.own]
        for front, (inverse, G) in reversed(steps):
            x[front.own] = inverse @ x[front.own] - G.T @ x[front.rest]
        return x[np.argsort(order)]

    def selected_inverse(self) -> np.ndarray:
        """The entries of the inverse on the pattern (Takahashi, Fagan and Chin 1973)."""
        fronts, mirror = self._analysis.fronts, self._analysis.mirror
        values, known = np.empty(len(mirror)), dict[int, np.ndarray]()
        for number in reversed(range(len(fronts))):
            front, (inverse, G) = fronts[number], self._blocks[number]
            p, among_rest = len(inverse), known.pop(number, np.zeros((0, 0)))
            block, across = np.empty((p + len(G),) * 2), -(among_rest @ G)
            block[p:, p:], block[p:, :p], block[:p, p:] = among_rest, across, across.T
            block[:p, :p] = inverse - G.T @ across
            values[front.entries] = values[mirror[front.entries]] = block.ravel()[front.cells]
            for child in front.children:
                known[child] = _take(block, fronts[child].in_parent)
        return values


def _arrange(pattern: sparse.csc_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """An order of the rows, where each front starts in it, and each front's parent. Children come first."""
    order = minimum_degree_order(pattern)
    moved = pattern[order][:, order]
    parent, top = _merged_tree(moved.indptr.astype(np.int64), moved.indices.astype(np.int64))
    tops, front = np.unique(top, return_inverse=True)
    above = np.where(parent[tops] < 0, len(tops), front[parent[tops]])
    # Depth first, so that few blocks wait for their parents at a time.
    tree = sparse.csr_matrix((np.ones(len(tops)), (above, np.arange(len(tops)))), (len(tops) + 1,) * 2)
    visits = sparse.csgraph.depth_first_order(tree, len(tops), return_predecessors=False)[:0:-1]
    rank = np.append(np.argsort(visits), -1)
    starts = np.concatenate([[0], np.bincount(rank[front]).cumsum()])
    return order[np.argsort(rank[front], kind="stable")], starts, rank[above[visits]]


@compiled
def _merged_tree(starts: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's parent in the elimination tree, and the last row of its front.

    A front joins its parent's if the two cost less as one. Parts of the map that are not linked join too.
    """
    n = len(starts) - 1
    parent, seen, below = np.full(n, -1), np.arange(n), np.zeros(n)
    for j in range(n):
        for i in rows[starts[j] : starts[j + 1]]:
            while i < j and seen[i] != j:
                if parent[i] < 0:
                    parent[i] = j
                below[i] += 1
                seen[i] = j
                i = parent[i]
    parent[: n - 1][parent[: n - 1] < 0] = n - 1
    top, size = np.arange(n), np.ones(n)
    for i in range(n - 1):
        j = parent[i]
        if _cost(size[i] + size[j], below[j]) < _cost(size[i], below[i]) + _cost(size[j], below[j]):
            top[i] = j
            size[j] += size[i]
    for i in range(n - 1, -1, -1):
        top[i] = top[top[i]]
    return parent, top


@compiled
def _cost(own: float, rest: float) -> float:
    return PER_FRONT + PER_CELL * (own + rest) ** 2 + own * (2 * own**2 + 3 * own * rest + 1.5 * rest**2)


@compiled
def _add(block: np.ndarray, at: np.ndarray, part: np.ndarray) -> None:
    for i in range(len(at)):
        for j in range(len(at)):
            block[at[i], at[j]] += part[i, j]


@compiled
def _take(block: np.ndarray, at: np.ndarray) -> np.ndarray:
    part = np.empty((len(at), len(at)))
    for i in range(len(at)):
        for j in range(len(at)):
            part[i, j] = block[at[i], at[j]]
    return part
