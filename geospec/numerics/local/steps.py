"""The compiled steps that local likelihood and local quantile regression share.

Both end in the form of a weighted least-squares problem, so that ``Solutions`` reads them: the curvature
of the loss stands for X'WX, and the variance of its gradient for X'W²X.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint64

from geospec.numerics.jit import compiled_in_place, compiled_on
from geospec.numerics.local import loops
from geospec.numerics.local.loops import Moments
from geospec.numerics.local.neighbours import Scratch
from geospec.numerics.local.space import Kernel

# What a fit reports in the place of three responses. The last two are the same for any regressors.
INDEX, FAILED, CURVATURE = range(3)


class Tasks(NamedTuple):
    """The fits to make. Those of target t and window w go to row ``t * windows + w`` of the moments."""

    points: np.ndarray  # (targets, dimensions)
    coordinates: np.ndarray  # (targets, coordinates)
    wanted: np.ndarray  # (targets, windows)
    omit: np.ndarray  # (targets,) the site whose observations are left out; empty to leave out none
    sites: np.ndarray  # (n,)
    errors: bool  # whether the variance of the gradient is needed


class FitState(NamedTuple):
    """One thread's working memory, beside the ``Scratch``. The first seven run along the neighbours."""

    weight: np.ndarray
    y: np.ndarray
    size: np.ndarray  # exposure or trials, or the jitter of a quantile's y
    linear: np.ndarray  # the index x'beta, or the residual of a quantile
    change: np.ndarray  # x'step
    score: np.ndarray
    curvature: np.ndarray
    beta: np.ndarray  # (k,) for the centred columns
    step: np.ndarray
    gradient: np.ndarray
    plain: np.ndarray  # (k,) the unweighted sums of squares
    carried: np.ndarray  # (k,) the last target's beta for uncentred columns
    basis: np.ndarray  # (k,) the neighbours through which a quantile passes
    edges: np.ndarray  # (k, k) row p moves the fit at basis[p] by 1, and at the others not at all

    @classmethod
    def empty(cls, n: int, k: int) -> "FitState":
        return cls(*np.empty((7, n)), *np.zeros((5, k)), np.empty(k, np.int64), np.empty((k, k)))  # type: ignore[call-arg]


@compiled_on(loops)
def open_window(kernel: Kernel, tasks: Tasks, t: int, w: int, work: Scratch, state: FitState) -> int:
    """Weight the neighbours in a window, and return how many of them count."""
    count, weight, local, marks = work.ends[w], state.weight, work.local, work.found_squares
    loops._powers(kernel, work, count, work.h[w], np.bool_(True))  # type: ignore[arg-type]
    for j in range(uint64(count)):
        weight[j], marks[j] = marks[j], 1.0
    if len(tasks.omit):
        for j in range(uint64(count)):
            if tasks.sites[work.rows[j]] == tasks.omit[t]:
                weight[j] = marks[j] = 0.0
    for a in range(len(state.plain)):
        squares = 0.0
        for j in range(uint64(count)):
            squares += marks[j] * local[a, j] * local[a, j]
        state.plain[a] = squares
    held = 0
    for j in range(uint64(count)):
        held += weight[j] > 0
    return held


@compiled_in_place
def total(values: np.ndarray, count: int) -> float:
    result = 0.0
    for j in range(uint64(count)):
        result += values[j]
    return result


@compiled_in_place
def combine(local: np.ndarray, beta: np.ndarray, count: int, out: np.ndarray) -> None:
    """X·beta."""
    for j in range(uint64(count)):
        out[j] = 0.0
    for a in range(len(beta)):
        b = beta[a]
        for j in range(uint64(count)):
            out[j] += b * local[a, j]


@compiled_in_place
def project(local: np.ndarray, values: np.ndarray, count: int, out: np.ndarray) -> None:
    """X'values."""
    for a in range(len(out)):
        result = 0.0
        for j in range(uint64(count)):
            result += values[j] * local[a, j]
        out[a] = result


@compiled_in_place
def cross(local: np.ndarray, values: np.ndarray, count: int, out: np.ndarray, at: int) -> None:
    """X' diag(values) X, into ``out[at]``."""
    for a in range(uint64(out.shape[1])):
        for b in range(a, uint64(out.shape[1])):
            result = 0.0
            for j in range(uint64(count)):
                result += values[j] * local[a, j] * local[b, j]
            out[at, a, b] = out[at, b, a] = result


@compiled_on(loops)
def invert(work: Scratch, state: FitState, count: int, held: int, out: Moments, at: int) -> int:
    """Sweep the cross-products weighted by ``state.curvature``, which holds the kernel. Return the rank."""
    k, rank = len(state.beta), 0
    typical = total(state.curvature, count) / max(total(state.weight, count), 1e-300)
    cross(work.local, state.curvature, count, work.sums, np.int64(1))  # type: ignore[arg-type]
    for a in range(k):
        work.sums[0, a, a] = typical * state.plain[a]
    loops._sweep(work, (0.0, 1.0, 0.0, 0.0), held, out.swept, out.kept, at)
    for a in range(k):
        rank += out.kept[at, a]
    out.centre[at, k + CURVATURE] = typical
    return rank


@compiled_in_place
def report(work: Scratch, state: FitState, w: int, failed: bool, out: Moments, at: int) -> None:
    """Complete the moments after ``invert``, with the X'Wy whose solution is beta."""
    k = len(state.beta)
    for a in range(k):
        product = 0.0
        for b in range(k):
            product += work.sums[1, a, b] * state.beta[b]
        out.swept[at, a, k + INDEX] = product
        out.plain[at, a], out.centre[at, a] = state.plain[a], work.centre[a]
    out.centre[at, k + FAILED] = failed
    out.h[at] = work.h[w] if work.h[w] < np.inf else 0.0


@compiled_in_place
def carry(source: np.ndarray, centre: np.ndarray, sign: float, out: np.ndarray) -> None:
    """Copy coefficients, for centred columns (+1) or back for uncentred ones (-1)."""
    for a in range(len(out)):
        out[a] = source[a]
    for a in range(1, len(out)):
        out[0] += sign * centre[a] * source[a]
