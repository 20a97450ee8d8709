"""The variance of quadratic forms e'Ae in independent errors of unequal variances, with no dense A.

Off the diagonal, two forms have the covariance sum_ij s_i s_j (A + A')_ij (B + B')_ij / 2, where s holds the
variances (Kelejian and Prucha 2010). The diagonals add a term for each row, which is left to the caller.
"""

from collections.abc import Callable

import numpy as np

from geospec.numerics.logdet import SEED, signs

Doubled = Callable[[np.ndarray], np.ndarray]  # A + A' of each form times the columns of a matrix, stacked

BY_COLUMNS_UP_TO = 2_000
PRECISION = 0.004  # the relative standard error of a sampled variance
_WIDTH, _FEWEST, _MOST = 8, 16, 512  # probes at a time, and in all


def exact_parts(doubled: Doubled, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The diagonals, a row for each form, and the covariance of what lies off them."""
    n, diagonals, covariance = len(variances), [], np.zeros((1, 1))
    for first in range(0, n, 64):
        own = np.arange(first, min(first + 64, n))
        columns = doubled(np.eye(n, len(own), -first))
        diagonals.append(columns[:, own, own - first] / 2)
        columns[:, own, own - first] = 0
        columns *= np.sqrt(np.outer(variances, variances[own]))
        covariance = covariance + np.einsum("kip,lip->kl", columns, columns) / 2
    return np.hstack(diagonals), covariance


def sampled_covariance(doubled: Doubled, variances: np.ndarray, diagonals: np.ndarray) -> np.ndarray:
    """The same covariance from seeded probes (Hutchinson 1990)."""
    generator, roots = np.random.default_rng(SEED), np.sqrt(variances)[:, None]
    draws: list[np.ndarray] = []
    while len(draws) < _MOST:
        probes = roots * signs(generator, len(roots), _WIDTH)
        moved = roots * (doubled(probes) - 2 * diagonals[:, :, None] * probes)
        draws += list(np.einsum("kip,lip->pkl", moved, moved) / 2)
        own = np.diagonal(draws, axis1=1, axis2=2)
        if len(own) >= _FEWEST and (own.std(axis=0) <= PRECISION * own.mean(axis=0) * len(own) ** 0.5).all():
            break
    return np.mean(draws, axis=0)


def sampled_diagonals(doubled: Doubled, n: int, count: int = 64) -> np.ndarray:
    """The diagonals from seeded probes, for forms that have little off them."""
    generator = np.random.default_rng(SEED + 1)
    batches = (signs(generator, n, _WIDTH) for _ in range(count // _WIDTH))
    return np.sum([np.einsum("kip,ip->ki", doubled(probes), probes) for probes in batches], 0) / (2 * count)
