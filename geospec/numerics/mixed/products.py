"""Blocks of columns and their cross-products, after which a likelihood costs nothing in n."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy import sparse

from geospec.numerics.parallel import run_all

ROWS_AT_ONCE = 2048
KEPT_UP_TO = 12_000  # rows, whose columns are kept between passes
SHARES = 6  # of more rows than that, which are summed side by side
NARROW = 16  # columns; such blocks are multiplied together, since a pass over the others costs more


@dataclass(frozen=True, eq=False)
class Block:
    """The columns ``multiplier * basis``. Many blocks can share one basis without a copy of it.

    With a ``spectrum`` the coefficients are independent and normal, and the log of their variances over
    that of the errors is ``spectrum @ theta``. The first column of a spectrum is constant, so theta[0] is
    the block's size. The rest of theta is its shape, which has a normal prior of mean ``shape`` and unit
    variance.
    """

    basis: np.ndarray
    multiplier: np.ndarray | None = None
    spectrum: np.ndarray | None = None
    shape: tuple[float, ...] = ()

    @property
    def width(self) -> int:
        return self.basis.shape[1]

    def rows(
        self, rows: slice, factor: np.ndarray | float = 1.0, out: np.ndarray | None = None
    ) -> np.ndarray:
        """Some rows of the columns, each times a ``factor``."""
        factor = factor if self.multiplier is None else factor * self.multiplier[rows, None]
        return np.multiply(self.basis[rows], factor, out=out)

    def lagged(self, links: sparse.csr_array, used: np.ndarray) -> np.ndarray:
        """``links`` times the ``used`` rows of the columns."""
        if self.multiplier is not None:
            values = links.data * self.multiplier[used][links.indices]
            links = sparse.csr_array((values, links.indices, links.indptr), links.shape)
        return links @ self.basis[used]

    def summed(self, shares: np.ndarray) -> np.ndarray:
        return (shares if self.multiplier is None else shares * self.multiplier) @ self.basis

    def times(self, coefficients: np.ndarray) -> np.ndarray:
        values = self.basis @ coefficients
        return values if self.multiplier is None else (values.T * self.multiplier).T


Group = tuple[Block, ...]


class Products:
    """(Ba)' D (Bb) for blocks a and b, where B = I - lambda W and D holds the rows' weights.

    Each is a quadratic in lambda, whose three matrices are computed when first needed. Without W there is
    only the first.
    """

    def __init__(self, n: int, W: sparse.csr_array | None, weights: np.ndarray | None = None) -> None:
        self.n, self.W = n, W
        self.weights = np.ones(n) if weights is None else weights
        self._pairs: dict[tuple[Block, Block], np.ndarray] = {}
        self._kept: dict[int, dict[Block, np.ndarray]] = {}

    def between(self, left: Sequence[Block], right: Sequence[Block], lam: float) -> np.ndarray:
        self.prepare((a, b) for a in left for b in right)
        return np.block([[at(self._pair(a, b), lam) for b in right] for a in left])

    def among(self, blocks: Sequence[Block], powers: int) -> np.ndarray:
        """The first ``powers`` matrices of the quadratic, for all the blocks side by side."""
        self.prepare(combinations_with_replacement(blocks, 2))
        return np.block([[self._pair(a, b)[:powers] for b in blocks] for a in blocks])

    def prepare(self, pairs: Iterable[tuple[Block, Block]]) -> None:
        """Compute those that are not yet known, in one pass over the rows."""
        wanted: dict[tuple[Block, Block], None] = {}
        for a, b in pairs:
            if not any(pair in known for pair in ((a, b), (b, a)) for known in (self._pairs, wanted)):
                wanted[(a, b) if a.width >= b.width else (b, a)] = None
        if not wanted:
            return
        blocks = list(dict.fromkeys(block for pair in wanted for block in pair))
        narrow = tuple(block for block in blocks if block.width <= NARROW)
        groups = {block: narrow if block in narrow else (block,) for block in blocks}
        products = list(dict.fromkeys((groups[a], groups[b]) for a, b in wanted))
        starts, count = range(0, self.n, ROWS_AT_ONCE), 1 if self.n <= KEPT_UP_TO else SHARES
        tasks = [partial(self._summed, products, blocks, starts[first::count]) for first in range(count)]
        shares = run_all(tasks, KEPT_UP_TO) if count > 1 else [tasks[0]()]
        sums: dict[tuple[Group, Group], Any] = {
            pair: sum(share[i] for share in shares) for i, pair in enumerate(products)
        }
        for total in sums.values() if self.W is not None else ():
            total[1] -= total[0] + total[2]  # from the quadratic's value at lambda = 1
        for a, b in wanted:
            self._pairs[a, b] = sums[groups[a], groups[b]][:, _place(a, groups[a]), _place(b, groups[b])]

    def _summed(self, products: list[tuple[Group, Group]], blocks: list[Block], starts: range) -> list[Any]:
        sums: list[Any] = [0.0] * len(products)
        for start in starts:
            own = self._columns(blocks, start)
            groups = {group for pair in products for group in pair}
            columns = {group: _side_by_side([own[block] for block in group]) for group in groups}
            for i, (left, right) in enumerate(products):
                sums[i] += columns[left].mT @ columns[right]
        return sums

    def filtered(self, blocks: Sequence[Block], start: int, lam: float) -> np.ndarray:
        """The columns times B and the root of D, on the rows from ``start``."""
        columns = self._columns(blocks, start)
        return np.hstack([columns[b][0] - lam * columns[b][2] if lam else columns[b][0] for b in blocks])

    def forget_columns(self) -> None:
        """Free the memory that made further passes quicker."""
        self._kept = {}

    def _columns(self, blocks: Sequence[Block], start: int) -> dict[Block, np.ndarray]:
        """Some rows of each block, times the root of their weights: plain, less their lag, and lagged."""
        rows = slice(start, start + ROWS_AT_ONCE)
        columns = self._kept.setdefault(start, {}) if self.n <= KEPT_UP_TO else {}
        if missing := [block for block in blocks if block not in columns]:
            root = np.sqrt(self.weights[rows, None])
            links = None if self.W is None else _compact(self.W[rows], root)
            for block in missing:
                own = np.empty((1 if links is None else 3, len(root), block.width))
                block.rows(rows, root, own[0])
                if links is not None:
                    own[2] = block.lagged(*links)
                    np.subtract(own[0], own[2], out=own[1])
                columns[block] = own
        return columns

    def _pair(self, a: Block, b: Block) -> np.ndarray:
        return self._pairs[a, b] if (a, b) in self._pairs else self._pairs[b, a].transpose(0, 2, 1)


def _compact(links: sparse.csr_array, factor: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
    """Each row times its factor, on only the columns that are used, and which those are."""
    used, position = np.unique(links.indices, return_inverse=True)
    values = links.data * np.repeat(factor, np.diff(links.indptr))
    return sparse.csr_array((values, position, links.indptr), (len(factor), len(used))), used


def _side_by_side(parts: list[np.ndarray]) -> np.ndarray:
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)


def _place(block: Block, group: Group) -> slice:
    start = sum(other.width for other in group[: group.index(block)])
    return slice(start, start + block.width)


def at(quadratic: np.ndarray, lam: float) -> np.ndarray:
    return quadratic[0] + lam * (quadratic[1] + lam * quadratic[2]) if lam else quadratic[0]
