"""Local likelihood (Tibshirani and Hastie 1987): Newton's method on each window's weighted likelihood."""

import math
from typing import NamedTuple

import numpy as np
from numpy import uint64

from geospec.numerics.jit import compiled_in_place, compiled_on
from geospec.numerics.local import loops, neighbours, steps
from geospec.numerics.local.loops import Arrays, Moments
from geospec.numerics.local.neighbours import Scratch
from geospec.numerics.local.space import Kernel, Tree, Windows
from geospec.numerics.local.steps import FitState, Tasks

LOG, LOGIT, PROBIT = range(3)
LINKS = {"log": LOG, "logit": LOGIT, "probit": PROBIT}
PRIOR = 0.5  # the information that a window with no maximum borrows: that of half an event
_MOST_STEPS = 100


class Events(NamedTuple):
    """Counts or successes, in the tree's order."""

    y: np.ndarray
    size: np.ndarray  # exposure or trials
    link: int
    alpha: float  # a count's variance is mean + alpha mean²
    rate: float  # of all rows together
    start: float  # its index
    robust: bool
    tolerance: float  # the last step may move an index so far; the error left is near its square


@compiled_in_place
def _exp(x: float) -> float:
    """A power of 2 times a series. Unlike ``math.exp``, it vectorizes."""
    x = x if x < 80 else 80.0
    x = x if x > -80 else -80.0
    power = np.floor(x * (1 / math.log(2)) + 0.5)
    r = x - power * math.log(2)
    tail = 1 / 720 + r * (
        1 / 5040 + r * (1 / 40320 + r * (1 / 362880 + r * (1 / 3628800 + r * (1 / 39916800))))
    )
    series = 1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120 + r * tail)))))
    return series * np.int64(np.int64(np.int32(power) + 1023) << 52).view(np.float64)


@compiled_in_place
def _longest(state: FitState, count: int) -> float:
    """The greatest change in the index of a row that counts. Compared as integers, which vectorizes."""
    weight, change, bits = state.weight, state.change, np.int64(0)
    for j in range(uint64(count)):
        bits = max(bits, np.float64(abs(change[j]) * (weight[j] > 0)).view(np.int64))
    return np.int64(bits).view(np.float64)


@compiled_in_place
def _derivatives(events: Events, state: FitState, count: int, borrowed: float, expected: bool) -> None:
    """Each neighbour's weighted score and curvature, with ``borrowed`` times its size at the overall rate."""
    weight, y, size, index = state.weight, state.y, state.size, state.linear
    score, curvature, alpha = state.score, state.curvature, events.alpha
    extra, grown, seen = borrowed * events.rate, 1 + borrowed, 0.0 if expected else 1.0
    if events.link == LOG:
        for j in range(uint64(count)):
            events_j, mean = y[j] + extra * size[j], grown * size[j] * _exp(index[j])
            q = 1 / (1 + alpha * mean)
            score[j] = weight[j] * (events_j - mean) * q
            curvature[j] = weight[j] * mean * q * (1 + seen * alpha * (events_j - mean) * q)
    elif events.link == LOGIT:
        for j in range(uint64(count)):
            events_j, trials, odds = y[j] + extra * size[j], grown * size[j], _exp(index[j])
            q = 1 / (1 + odds)
            score[j] = weight[j] * (events_j - (trials - events_j) * odds) * q
            curvature[j] = weight[j] * trials * odds * q * q
    else:
        for j in range(uint64(count)):
            events_j, trials, z = y[j] + extra * size[j], grown * size[j], min(max(index[j], -30.0), 30.0)
            tail, density = (
                math.erfc(abs(z) / math.sqrt(2)) / 2,
                math.exp(-z * z / 2) / math.sqrt(2 * math.pi),
            )
            up, down = density / (tail if z < 0 else 1 - tail), density / (1 - tail if z < 0 else tail)
            observed = events_j * up * (up + z) + (trials - events_j) * down * (down - z)
            score[j] = weight[j] * (events_j * up - (trials - events_j) * down)
            curvature[j] = weight[j] * (trials * up * down if expected else observed)


@compiled_in_place
def _advance(state: FitState, count: int, length: float) -> None:
    index, change = state.linear, state.change
    for a in range(len(state.beta)):
        state.beta[a] += length * state.step[a]
    for j in range(uint64(count)):
        index[j] += length * change[j]


@compiled_on(loops, steps)
def _maximize(
    events: Events,
    work: Scratch,
    state: FitState,
    count: int,
    held: int,
    borrowed: float,
    rank: int,
    out: Moments,
    at: int,
) -> bool:
    """Climb from ``state.beta``, and say whether a maximum of at least this rank was reached.

    A step that moves no index by more than 1 is sure to gain. A longer one is halved until it is that
    short or ends uphill. Under separation the steps stay long while the gain vanishes.
    """
    k, stalled, change = len(state.beta), 0, state.change
    steps.combine(work.local, state.beta, count, state.linear)
    _derivatives(events, state, count, borrowed, np.bool_(False))  # type: ignore[arg-type]
    for _ in range(_MOST_STEPS):
        found = steps.invert(work, state, count, held, out, at)
        if found < rank:
            return False
        rank, gain = found, 0.0
        steps.project(work.local, state.score, count, state.gradient)
        for a in range(k):
            state.step[a] = 0.0
            for b in range(k):
                if out.kept[at, a] and out.kept[at, b]:
                    state.step[a] -= out.swept[at, a, b] * state.gradient[b]
            gain += state.step[a] * state.gradient[a]
        steps.combine(work.local, state.step, count, change)
        longest = _longest(state, count)
        if longest <= events.tolerance:
            _advance(state, count, 1.0)
            return gain < np.inf
        stalled = stalled + 1 if gain < 1e-8 else 0
        if stalled == 4 or not gain < np.inf:
            return longest < 0.01 and gain < np.inf
        length = 1.0 if gain < 1 else min(1.0, 30 / longest)
        _advance(state, count, length)
        while True:
            _derivatives(events, state, count, borrowed, np.bool_(False))  # type: ignore[arg-type]
            if not length * longest > 1:
                break
            slope = 0.0
            for j in range(uint64(count)):
                slope += state.score[j] * change[j]
            if slope >= 0:
                break
            length /= 2
            _advance(state, count, -length)
    return False


@compiled_on(loops, steps)
def _solve(
    events: Events,
    intercept: bool,
    work: Scratch,
    state: FitState,
    count: int,
    held: int,
    warm: bool,
    out: Moments,
    at: int,
) -> float:
    """Fit one window, and return what it had to borrow: 0 unless its likelihood has no maximum.

    It then adds to each neighbour a share of its size at the overall rate (after Clogg and others 1991).
    """
    k, borrowed = len(state.beta), 0.0
    if warm and _maximize(events, work, state, count, held, borrowed, k, out, at):
        return borrowed
    exposed = 0.0
    for j in range(uint64(count)):
        exposed += state.weight[j] * state.size[j]
    information = exposed * events.rate * (1 if events.link == LOG else 1 - events.rate)
    for attempt in range(5):
        borrowed = 0.0 if attempt == 0 else PRIOR / max(information, 1e-6) * 30.0 ** (attempt - 1)
        for a in range(k):
            state.beta[a] = events.start if a == 0 and intercept else 0.0
        if _maximize(events, work, state, count, held, borrowed, np.int64(0), out, at):  # type: ignore[arg-type]
            break
    return borrowed


@compiled_on(loops, steps)
def _spread(events: Events, work: Scratch, state: FitState, count: int, out: Moments, at: int) -> None:
    """The variance of the gradient: the model's, or each squared score as if its row were left out (HC3)."""
    local, values, leverage, k = work.local, state.change, state.linear, len(state.beta)
    if not events.robust:
        for j in range(uint64(count)):
            values[j] = state.weight[j] * state.curvature[j]
    else:
        for j in range(uint64(count)):
            leverage[j] = 0.0
        for a in range(k):
            for b in range(k):
                entry = -out.swept[at, a, b] if out.kept[at, a] and out.kept[at, b] else 0.0
                for j in range(uint64(count)):
                    leverage[j] += entry * local[a, j] * local[b, j]
        for j in range(uint64(count)):
            left = 1 - leverage[j] * state.curvature[j]
            values[j] = (state.score[j] / left) ** 2 if left > 1e-4 else state.weight[j] * state.curvature[j]
    steps.cross(local, values, count, out.squared, at)


@compiled_on(loops, neighbours, steps)
def fit(
    tree: Tree,
    design: Arrays,
    kernel: Kernel,
    windows: Windows,
    events: Events,
    tasks: Tasks,
    work: Scratch,
    state: FitState,
    out: Moments,
) -> None:
    """Fit the wanted windows at each target, from wide to narrow. Each starts from the one before."""
    chord, sizes, carried = 1e-3 * tree.extent, len(windows.sizes), False
    for t in range(len(tasks.points)):
        chord, nearest = neighbours.surround(tree, kernel, windows, tasks.points[t], chord, work)
        loops._gather(design, tasks.coordinates[t], nearest, work)
        for j in range(uint64(work.ends[-1])):
            state.y[j], state.size[j] = events.y[work.rows[j]], events.size[work.rows[j]]
        steps.carry(state.carried, work.centre, 1.0, state.beta)
        warm, first = carried, True
        for w in range(sizes - 1, -1, -1):
            if not tasks.wanted[t, w]:
                continue
            count, at = work.ends[w], t * sizes + w
            held = steps.open_window(kernel, tasks, t, w, work, state)
            borrowed = _solve(events, design.intercept, work, state, count, held, warm, out, at)
            warm = borrowed == 0
            if first:
                steps.carry(state.beta, work.centre, -1.0, state.carried)
                carried, first = warm, False
            if tasks.errors or events.link == PROBIT or events.alpha > 0:
                _derivatives(events, state, count, borrowed, np.bool_(True))  # type: ignore[arg-type]
                steps.invert(work, state, count, held, out, at)
            if tasks.errors:
                _spread(events, work, state, count, out, at)
            steps.report(work, state, w, borrowed > 0, out, at)
