"""Local quantile regression: each window's linear program, solved exactly by descent along edges.

A solution passes through as many neighbours as it has coefficients. Each step frees one of them, and goes
as far as the weighted check loss falls (Barrodale and Roberts 1973; Koenker and d'Orey 1987).
"""

from typing import NamedTuple

import numpy as np
from numpy import uint64

from geospec.numerics.jit import compiled_in_place, compiled_on
from geospec.numerics.local import loops, neighbours, steps
from geospec.numerics.local.loops import Arrays, Moments
from geospec.numerics.local.neighbours import Scratch
from geospec.numerics.local.space import Kernel, Tree, Windows
from geospec.numerics.local.steps import FitState, Tasks

_FREE, _DROPPED = -1, -2  # in the basis: a coefficient that no row holds yet, and one that is not identified
_POOLED = 3  # rows for each coefficient with which the window's mean density steadies each row's own


class Values(NamedTuple):
    """The response, in the tree's order."""

    y: np.ndarray
    jitter: np.ndarray  # far below any difference that matters; it only breaks ties while descending
    quantile: float
    unit: float  # a typical distance between values
    band: float  # Hall and Sheather's (1988) bandwidth for one row


@compiled_on(neighbours)
def _passing(values: np.ndarray, rows: np.ndarray, weights: np.ndarray, count: int, needed: float) -> int:
    """The place of the least value up to which the rows' weights reach ``needed``, or else the greatest."""
    start, end = np.int64(0), count
    while end - start > 1:
        a, b, c = values[start], values[(start + end) // 2], values[end - 1]
        pivot = max(min(a, b), min(max(a, b), c))
        split = neighbours.partition(values, rows, start, end, pivot)  # type: ignore[arg-type]
        if split == end:
            split = neighbours.partition(values, rows, start, end, np.nextafter(pivot, -np.inf))  # type: ignore[arg-type]
        if split == start:
            break
        below = 0.0
        for j in range(uint64(start), uint64(split)):
            below += weights[rows[j]]
        if below >= needed:
            end = split
        else:
            start, needed = split, needed - below  # type: ignore[assignment]
    return start  # type: ignore[return-value]


@compiled_on(loops, steps)
def _steepest(tau: float, work: Scratch, state: FitState, count: int) -> tuple[int, float, float]:
    """The edge along which the loss falls fastest, its sign, and that rate. Edge -1 marks the minimum."""
    weight, resid, score, basis = state.weight, state.linear, state.score, state.basis
    for j in range(uint64(count)):
        score[j] = weight[j] * (tau if resid[j] > 0 else tau - 1)
    for row in basis:
        if row >= 0:
            score[row] = resid[row] = 0.0
    steps.project(work.local, score, count, state.gradient)
    edge, sign, fastest = -1, 1.0, 1e-11
    for p in range(len(basis)):
        pull = 0.0
        for a in range(len(basis)):
            pull += state.gradient[a] * state.edges[p, a]
        if basis[p] == _FREE:
            return p, 1.0 if pull >= 0 else -1.0, abs(pull)
        if basis[p] >= 0:
            fall = abs(pull) - weight[basis[p]] * (1 - tau if pull > 0 else tau)
            if fall > fastest:
                edge, sign, fastest = p, 1.0 if pull > 0 else -1.0, fall
    return edge, sign, fastest


@compiled_on(neighbours)
def _entering(work: Scratch, state: FitState, count: int, fall: float) -> int:
    """The neighbour at which the loss stops falling along ``state.change``, or -1 if none is in the way."""
    weight, resid, change, rise = state.weight, state.linear, state.change, state.score
    lengths, rows, size = work.found_squares, work.found, 0.0
    for row in state.basis:
        if row >= 0:
            change[row] = 0.0
    for j in range(uint64(count)):
        size += abs(change[j])
    least = 1e-9 * size / count  # a smaller move is rounding, and would make the basis singular
    for j in range(uint64(count)):
        crosses = (abs(change[j]) > least) & ((resid[j] > 0) == (change[j] > 0))
        rise[j] = weight[j] * abs(change[j]) if crosses else 0.0
        lengths[j] = resid[j] / change[j]
    ahead = uint64(0)
    for j in range(uint64(count)):
        lengths[ahead], rows[ahead] = lengths[j], j
        ahead += uint64(rise[j] > 0)
    return np.int64(rows[_passing(lengths, rows, rise, np.int64(ahead), fall)]) if ahead else -1  # type: ignore[arg-type, return-value]


@compiled_in_place
def _exchange(local: np.ndarray, state: FitState, p: int, row: int) -> None:
    """Put a row in place p of the basis."""
    edges, moves, k = state.edges, state.gradient, len(state.basis)
    for q in range(k):
        moves[q] = 0.0
        for a in range(k):
            moves[q] += edges[q, a] * local[a, row]
    for a in range(k):
        edges[p, a] /= moves[p]
    for q in range(k):
        if q != p:
            for a in range(k):
                edges[q, a] -= moves[q] * edges[p, a]
    state.basis[p] = row


@compiled_on(loops, neighbours, steps)
def _descend(tau: float, work: Scratch, state: FitState, count: int) -> bool:
    """Move ``state.beta`` to the minimum, and say whether it was reached."""
    k, resid, change = len(state.beta), state.linear, state.change
    steps.combine(work.local, state.beta, count, resid)
    for j in range(uint64(count)):
        resid[j] = state.y[j] + state.size[j] - resid[j]
    for _ in range(200 + 100 * k):
        p, sign, fall = _steepest(tau, work, state, count)
        if p < 0:
            return True
        row = -1
        for _ in range(2):  # a free edge may be level, and then either way will do
            for a in range(k):
                state.step[a] = sign * state.edges[p, a]
            steps.combine(work.local, state.step, count, change)
            row = _entering(work, state, count, fall)
            if row >= 0 or state.basis[p] != _FREE:
                break
            sign = -sign
        if row < 0:
            return fall < 1e-6 and state.basis[p] != _FREE
        length = resid[row] / change[row]
        for a in range(k):
            state.beta[a] += length * state.step[a]
        for j in range(uint64(count)):
            resid[j] -= length * change[j]
        if state.basis[p] >= 0:
            resid[state.basis[p]] = -sign * max(length, 1e-300)
        _exchange(work.local, state, p, row)
    return False


@compiled_in_place
def _unjitter(local: np.ndarray, state: FitState) -> None:
    """Make the fit pass through the true values of its basis."""
    k = len(state.beta)
    for p in range(k):
        row = state.basis[p]
        if row >= 0:
            gap = state.y[row]
            for a in range(k):
                gap -= state.beta[a] * local[a, row]
            for a in range(k):
                state.beta[a] += gap * state.edges[p, a]


@compiled_on(loops, neighbours, steps)
def _densities(values: Values, work: Scratch, state: FitState, count: int) -> None:
    """Each neighbour's weighted density at the quantile (after Powell 1991), into ``state.curvature``.

    It is one over the width of the band of residuals from quantile - h to quantile + h, for the rows
    inside. The rows that the fit passes through say nothing of the density, and get the window's mean.
    """
    weight, resid, counted, tau = state.weight, state.linear, state.score, values.quantile
    ordered, rows = work.found_squares, work.found
    for j in range(uint64(count)):
        counted[j] = weight[j]
    for row in state.basis:
        if row >= 0:
            counted[row] = 0.0
    mass, squares, spread, others = 1e-300, 1e-300, 0.0, 0
    for j in range(count):
        ordered[others], rows[others] = resid[j], j
        others += counted[j] > 0
        mass, squares, spread = (
            mass + counted[j],
            squares + counted[j] ** 2,
            spread + counted[j] * abs(resid[j]),
        )
    effective = max(mass * mass / squares, 1.0)
    h = values.band / effective ** (1 / 3)
    lower, upper = max(tau - h, tau / 4), min(tau + h, (3 + tau) / 4)
    low = high = 0.0
    if others:
        low = ordered[_passing(ordered, rows, counted, others, lower * mass)]
        high = ordered[_passing(ordered, rows, counted, others, upper * mass)]
    low, high = min(low, 0.0), max(high, 0.0)
    if high - low < 1e-6 * (spread / mass + values.unit):  # ties have no density: the mean residual stands in
        high = (upper - lower) * max(spread / mass, 1e-6 * values.unit)
        low = -high
    inside = 1e-300
    for j in range(uint64(count)):
        inside += counted[j] if low <= resid[j] <= high else 0.0
    mean, pooled = (upper - lower) / (high - low), _POOLED * len(state.beta)
    own = effective * inside / (effective * inside + pooled * mass)
    for j in range(uint64(count)):
        share = (mass / inside if low <= resid[j] <= high else 0.0) if counted[j] > 0 else 1.0
        state.curvature[j] = weight[j] * mean * (own * share + 1 - own)


@compiled_on(loops, neighbours, steps)
def fit(
    tree: Tree,
    design: Arrays,
    kernel: Kernel,
    windows: Windows,
    values: Values,
    tasks: Tasks,
    work: Scratch,
    state: FitState,
    out: Moments,
) -> None:
    """Fit the wanted windows at each target, from narrow to wide. Each keeps the basis of the one before."""
    chord, sizes, k, tau = 1e-3 * tree.extent, len(windows.sizes), len(state.beta), values.quantile
    for t in range(len(tasks.points)):
        chord, nearest = neighbours.surround(tree, kernel, windows, tasks.points[t], chord, work)
        loops._gather(design, tasks.coordinates[t], nearest, work)
        for j in range(uint64(work.ends[-1])):
            state.y[j], state.size[j] = values.y[work.rows[j]], values.jitter[work.rows[j]]
        steps.carry(state.carried, work.centre, 1.0, state.beta)
        warm = False
        for w in range(sizes):
            if not tasks.wanted[t, w]:
                continue
            count, at = work.ends[w], t * sizes + w
            held = steps.open_window(kernel, tasks, t, w, work, state)
            for j in range(uint64(count)):
                state.curvature[j] = state.weight[j]
            whole = steps.invert(work, state, count, held, out, at) == k
            if not (warm and whole):
                for p in range(k):
                    state.basis[p] = _FREE if out.kept[at, p] else _DROPPED
                    state.beta[p] = state.beta[p] if whole else 0.0
                    for a in range(k):
                        state.edges[p, a] = a == p
            # Of several equally good fits, a quantile a hair lower prefers the lowest, wherever it starts.
            reached = _descend(tau * (1 - 1e-9), work, state, count)
            _unjitter(work.local, state)
            warm = whole and reached
            if len(tasks.omit) == 0:
                _densities(values, work, state, count)
                steps.invert(work, state, count, held, out, at)
            if tasks.errors:
                for j in range(uint64(count)):
                    state.change[j] = tau * (1 - tau) * state.weight[j] ** 2
                steps.cross(work.local, state.change, count, out.squared, at)
            steps.report(work, state, w, not reached, out, at)
            if warm:
                steps.carry(state.beta, work.centre, -1.0, state.carried)
