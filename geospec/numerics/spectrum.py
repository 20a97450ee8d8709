"""The ends of the spectrum of a non-negative matrix, which bound a spatial parameter."""

from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs, eigsh

from geospec.numerics.factor import Pencil


def symmetric_scale(W: sparse.csr_array, row_sums: np.ndarray) -> np.ndarray | None:
    """Positive d that makes diag(d) W symmetric, or None.

    It tries the sums that W was divided by, and the sums of a binary matrix standardized elsewhere.
    """
    flipped = sparse.csr_array(W.T)
    if not (np.array_equal(W.indptr, flipped.indptr) and np.array_equal(W.indices, flipped.indices)):
        return None
    counts = np.diff(W.indptr)
    for candidate in (np.ones(len(counts)), row_sums, counts):
        scale = np.where(counts > 0, candidate, candidate.max() or 1.0).astype(float)
        if np.allclose(np.repeat(scale, counts) * W.data, scale[W.indices] * flipped.data, 1e-12, 0):
            return scale
    return None


def lowest_real(eigenvalues: np.ndarray, radius: float) -> float:
    """The most negative real eigenvalue: only a real one can make I - rho W singular.

    Without one, as in a directed cycle, the likelihood has no lower bound and ``-radius`` stands in.
    """
    real = eigenvalues.real[np.abs(eigenvalues.imag) <= 1e-10 * radius]
    lowest = real.min(initial=0.0)
    return float(lowest) if lowest < -1e-6 * radius else -radius


def evident_radius(W: sparse.csr_array) -> float | None:
    """The largest row sum if it is also the largest eigenvalue, as it is for standardized weights."""
    sums = W.sum(axis=1)
    top = float(sums.max())
    if sums.min() >= top * (1 - 1e-13):
        return top
    # The spectrum is the union of those of the strongly connected parts.
    count, part = connected_components(W, connection="strong")
    if count == len(sums):
        return float(W.diagonal().max()) or top  # no cycles: every rho is possible, so keep the usual range
    links = W.tocoo()
    inside = np.bincount(links.row, links.data * (part[links.row] == part[links.col]), len(sums))
    short = np.bincount(part, inside < top * (1 - 1e-13))
    return top if (short == 0).any() else None


def end(S: sparse.csr_array, pencil: Pencil, side: int, *, symmetric: bool) -> float:
    """The largest (side 1) or, if S is symmetric, the smallest (side -1) eigenvalue. ``pencil`` is I and S.

    A shift beyond the end, which positive pivots prove, makes that end the dominant eigenvalue of
    (I - S / shift)^-1. The shift closes in, since on a regular lattice the last eigenvalues crowd together.
    """
    vector, method = _start(S), eigsh if symmetric else eigs
    value = float(S.sum(axis=1).max())
    if symmetric:
        (value,), vector = eigsh(side * S, 1, which="LA", tol=1e-2, v0=vector)
    margin = 2e-3 * abs(value) or 1e-3 * S.max()
    for _ in range(20):
        while pencil.logdet(1, -side / (value + margin)) == -np.inf:
            margin *= 4
        shift = value + margin
        inverse = LinearOperator(S.shape, partial(pencil.solve, (1, -side / shift)), dtype=float)
        (largest,), vector = method(inverse, 1, tol=1e-2, ncv=min(12, S.shape[0]), v0=vector.real.ravel())
        value = shift * (1 - 1 / largest.real)
        margin = (shift - value) / 200
        if min(margin, np.linalg.norm(side * (S @ vector) - value * vector) / 10) < 1e-10 * abs(value):
            break
    return float(side * value)


def smallest_asymmetric(W: sparse.csr_array, radius: float) -> float:
    """The most negative real eigenvalue, or a safe value below it if that lies deep among complex ones."""
    try:
        leftmost = eigs(W, 6, which="SR", ncv=40, tol=1e-10, maxiter=150, v0=_start(W))[0]
    except ArpackNoConvergence:
        return -radius
    if np.abs(leftmost.imag).min() > 1e-10 * radius:
        leftmost = leftmost.real.max(keepdims=True)
    return lowest_real(leftmost, radius)


def _start(matrix: sparse.csr_array) -> np.ndarray:
    return np.random.default_rng(0).random(matrix.shape[0])
