"""Blocks of columns and their cross-products, after which a likelihood costs nothing in n."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

ROWS_AT_ONCE = 8192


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

    def rows(self, rows: slice) -> np.ndarray:
        return self.basis[rows] if self.multiplier is None else self.basis[rows] * self.multiplier[rows, None]

    def lagged(self, links: sparse.csr_array) -> np.ndarray:
        """Some rows of W times the columns."""
        if self.basis.flags.c_contiguous and self.multiplier is None:
            return links @ self.basis
        used, position = np.unique(links.indices, return_inverse=True)
        values = links.data if self.multiplier is None else links.data * self.multiplier[links.indices]
        return (
            sparse.csr_array((values, position, links.indptr), (links.shape[0], len(used))) @ self.basis[used]
        )

    def summed(self, shares: np.ndarray) -> np.ndarray:
        return (shares if self.multiplier is None else shares * self.multiplier) @ self.basis

    def times(self, coefficients: np.ndarray) -> np.ndarray:
        values = self.basis @ coefficients
        return values if self.multiplier is None else (values.T * self.multiplier).T


class Products:
    """(Ba)' D (Bb) for blocks a and b, where B = I - lambda W and D holds the rows' weights.

    Each is a quadratic in lambda, whose three matrices are computed when first needed. Without W there is
    only the first.
    """

    def __init__(self, n: int, W: sparse.csr_array | None, weights: np.ndarray | None = None) -> None:
        self.n, self.W = n, W
        self.weights = np.ones(n) if weights is None else weights
        self._pairs: dict[tuple[Block, Block], np.ndarray] = {}
        self._kept: dict[Block, np.ndarray] = {}

    def between(self, left: Sequence[Block], right: Sequence[Block], lam: float) -> np.ndarray:
        self.prepare((a, b) for a in left for b in right)
        return np.block([[at(self._pair(a, b), lam) for b in right] for a in left])

    def among(self, blocks: Sequence[Block], powers: int) -> np.ndarray:
        """The first ``powers`` matrices of the quadratic, for all the blocks side by side."""
        self.prepare(combinations_with_replacement(blocks, 2))
        return np.block([[self._pair(a, b)[:powers] for b in blocks] for a in blocks])

    def prepare(self, pairs: Iterable[tuple[Block, Block]]) -> None:
        """Compute those that are not yet known, in one pass over the rows."""
        sums: dict[tuple[Block, Block], np.ndarray] = {}
        for a, b in pairs:
            if not any(pair in known for pair in ((a, b), (b, a)) for known in (self._pairs, sums)):
                sums[a, b] = np.zeros((1 if self.W is None else 3, a.width, b.width))
        if not sums:
            return
        for start in range(0, self.n, ROWS_AT_ONCE):
            columns = self._columns({block for pair in sums for block in pair}, start)
            for (a, b), total in sums.items():
                both = columns[a].T @ columns[b]
                total[0] += both[: a.width, : b.width]
                if self.W is not None:
                    total[1] -= both[: a.width, b.width :] + both[a.width :, : b.width]
                    total[2] += both[a.width :, b.width :]
        self._pairs |= sums

    def _columns(self, blocks: set[Block], start: int) -> dict[Block, np.ndarray]:
        """Some rows of each block beside its lag, times the root of their weights."""
        rows = slice(start, start + ROWS_AT_ONCE)
        columns = self._kept if self.n <= ROWS_AT_ONCE else {}
        if missing := blocks - columns.keys():
            links, root = None if self.W is None else self.W[rows], np.sqrt(self.weights[rows, None])
            for block in missing:
                own = block.rows(rows)
                columns[block] = root * (own if links is None else np.hstack([own, block.lagged(links)]))
        return columns

    def _pair(self, a: Block, b: Block) -> np.ndarray:
        return self._pairs[a, b] if (a, b) in self._pairs else self._pairs[b, a].transpose(0, 2, 1)


def at(quadratic: np.ndarray, lam: float) -> np.ndarray:
    return quadratic[0] + lam * (quadratic[1] + lam * quadratic[2]) if lam else quadratic[0]
