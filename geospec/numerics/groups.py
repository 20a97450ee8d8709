"""Rows that belong together, and the codes from 0 that say so."""

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np
from scipy import sparse


def distinct_rows(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows, sorted from the last column, and each row's code. Far quicker than ``np.unique``."""
    order = np.lexsort(values.T)
    new = np.append(True, np.diff(values[order], axis=0).any(axis=1))
    codes = np.empty(len(values), dtype=int)
    codes[order] = np.cumsum(new) - 1
    return values[order[new]], codes


def members(codes: np.ndarray) -> sparse.csr_array:
    """A row for each row and a column for each group, with 1 where they meet."""
    return sparse.csr_array((np.ones(len(codes)), (np.arange(len(codes)), codes)))


def by_size(codes: np.ndarray) -> Iterator[np.ndarray]:
    """For each size that groups have, their rows as an array (groups, size)."""
    sizes, order = np.bincount(codes)[codes], np.argsort(codes, kind="stable")
    return (order[sizes[order] == size].reshape(-1, size) for size in np.unique(sizes))


def signed_partitions(dimensions: Sequence[np.ndarray]) -> list[tuple[int, np.ndarray]]:
    """Signs and codes that count once each pair of rows that share a group in any dimension.

    This is the sum of Cameron, Gelbach and Miller (2011). The ``dimensions`` themselves come first.
    """
    return [
        (1 if size % 2 else -1, distinct_rows(np.column_stack(chosen))[1] if size > 1 else chosen[0])
        for size in range(1, len(dimensions) + 1)
        for chosen in combinations(dimensions, size)
    ]
