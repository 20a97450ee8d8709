"""The compiled loops that sum the weighted cross-products of each target's neighbours, and solve them.

Arrays run along the observations, and loops count in unsigned integers, so that they vectorize.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import uint64

from geospec.numerics.jit import compiled_in_place, compiled_on
from geospec.numerics.local import neighbours
from geospec.numerics.local.neighbours import Scratch
from geospec.numerics.local.space import Kernel, Tree, Windows

UNKNOWN = -2
PIVOT = 1e-10  # a column with less than this share of its variation left is not identified


class Arrays(NamedTuple):
    """The local columns: regressors, then products of offsets from the target, then responses."""

    X: np.ndarray  # (regressors, n)
    coordinates: np.ndarray  # (coordinates, n)
    periods: np.ndarray
    monomials: np.ndarray  # (monomials, 2): the coordinates to multiply; -1 for none
    Y: np.ndarray  # (responses, n)
    intercept: bool  # whether X starts with one: ones, or the roots of case weights by which rows are scaled
    noise: np.ndarray  # (n,) the deviations of the errors; empty if they are all 1


@compiled_in_place
def _gather(design: Arrays, at: np.ndarray, nearest: int, work: Scratch) -> None:
    """Copy the neighbours' columns. With an intercept, centre them on the nearest one's values."""
    local, rows, count = work.local, work.rows, uint64(work.ends[-1])
    regressors, coordinates = len(design.X), design.coordinates
    k = regressors + len(design.monomials)
    for c in range(len(local)):
        work.centre[c] = 0.0
        if c < regressors or c >= k:
            source, s = (design.X, c) if c < k else (design.Y, c - k)
            if design.intercept and c > 0 and nearest >= 0:
                centre = work.centre[c] = source[s, nearest] / design.X[0, nearest]
                for j in range(count):
                    local[c, j] = source[s, rows[j]] - centre * local[0, j]
            else:
                for j in range(count):
                    local[c, j] = source[s, rows[j]]
            continue
        for factor in range(2):
            axis = design.monomials[c - regressors, factor]
            if axis >= 0:
                period, origin, by = design.periods[axis], at[axis], c * factor
                for j in range(count):
                    offset = coordinates[axis, rows[j]] - origin
                    if period > 0:
                        offset -= period * np.floor(offset / period + 0.5)
                    local[c, j] = offset * local[by, j]


@compiled_in_place
def _powers(kernel: Kernel, work: Scratch, count: int, h: float, weights: bool) -> None:
    """Write (d / h) ** power for the first ``count`` neighbours, or else their weights."""
    out, squares, scale = work.found_squares, work.squares, 1 / (h * h)
    c0, c1, c2, c3 = kernel.cubic
    if kernel.power == 0:
        for j in range(uint64(count)):
            x, value = -3.125 / 64 * squares[j] * scale, 1.0  # exp by its series and six squarings vectorizes
            for term in range(14, 0, -1):
                value = 1 + value * x * (1 / term)
            for _ in range(6):
                value *= value
            out[j] = value
        return
    for j in range(uint64(count)):
        v = squares[j] * scale
        if kernel.power != 2:
            v = math.sqrt(v) * (v if kernel.power == 3 else 1.0)
        if weights:
            v = c0 + v * (c1 + v * (c2 + v * c3))
        out[j] = v if v > 0 else 0.0


@compiled_in_place
def _accumulate(work: Scratch, start: int, end: int) -> None:
    """Add these neighbours' cross-products times 1, v, v² and v³ to the sums. Start 0 begins anew."""
    local, v, sums = work.local, work.found_squares, work.sums
    for a in range(uint64(sums.shape[1])):
        for b in range(a, uint64(len(local))):
            s0 = s1 = s2 = s3 = 0.0
            for j in range(uint64(start), uint64(end)):
                product, square = local[a, j] * local[b, j], v[j] * v[j]
                s0 += product
                s1 += product * v[j]
                s2 += product * square
                s3 += product * square * v[j]
            if start > 0:
                s0, s1, s2, s3 = (
                    s0 + sums[0, a, b],
                    s1 + sums[1, a, b],
                    s2 + sums[2, a, b],
                    s3 + sums[3, a, b],
                )
            sums[0, a, b], sums[1, a, b], sums[2, a, b], sums[3, a, b] = s0, s1, s2, s3


@compiled_in_place
def _sweep(work: Scratch, cubic: tuple, count: int, swept: np.ndarray, kept: np.ndarray, at: int) -> None:
    """Weight the sums by ``cubic`` into ``swept[at]``, and sweep each identified column (Goodnight 1979).

    Among kept columns that leaves minus the inverse of X'WX. A column not kept holds its regression on
    the kept ones. The columns after the k-th stay X'WY.
    """
    sums, k, rank, i = work.sums, uint64(swept.shape[1]), 0, uint64(at)
    c0, c1, c2, c3 = cubic
    for a in range(k):
        for b in range(a, uint64(swept.shape[2])):
            swept[i, a, b] = c0 * sums[0, a, b] + c1 * sums[1, a, b] + c2 * sums[2, a, b] + c3 * sums[3, a, b]
        for b in range(a):
            swept[i, a, b] = swept[i, b, a]
    for p in range(k):
        rounding = 1e-26 * count * work.centre[p] * work.centre[p]
        kept[i, p] = rank < count and swept[i, p, p] > PIVOT * sums[0, p, p] + rounding
        if kept[i, p]:
            rank, inverse = rank + 1, 1 / swept[i, p, p]
            for a in range(k):
                if a != p:
                    factor = swept[i, a, p] * inverse
                    for b in range(k):
                        swept[i, a, b] -= factor * swept[i, p, b]
                    swept[i, a, p] = factor
            for b in range(k):
                swept[i, p, b] = swept[i, b, p]
            swept[i, p, p] = -inverse


class Moments(NamedTuple):
    """What :func:`moments` finds, a row a target."""

    swept: np.ndarray  # (targets, k, columns): see _sweep
    kept: np.ndarray  # (targets, k)
    squared: np.ndarray  # (targets, k, k): X'W²X, with each row times its noise
    plain: np.ndarray  # (targets, k): the diagonal of X'X over the window
    centre: np.ndarray  # (targets, columns)
    h: np.ndarray


@compiled_in_place
def _spread(work: Scratch, out: Moments, t: int, contrasts: np.ndarray, spread: np.ndarray) -> None:
    count, total, k = uint64(work.ends[0]), work.squares, contrasts.shape[2]
    for c in range(contrasts.shape[1]):
        for a in range(k):
            share = 0.0 if len(out.h) else contrasts[t, c, a]
            for b in range(k if len(out.h) and out.kept[t, a] else 0):
                if out.kept[t, b]:
                    share -= out.swept[t, a, b] * (contrasts[t, c, b] - contrasts[t, c, 0] * work.centre[b])
            for j in range(count):
                total[j] = share * work.local[a, j] + (total[j] if a else 0.0)
        row = min(t, len(spread) - 1)
        for j in range(count):
            spread[row, c, work.rows[j]] += total[j] * work.found_squares[j]


@compiled_on(neighbours)
def moments(
    tree: Tree,
    design: Arrays,
    kernel: Kernel,
    window: Windows,
    points: np.ndarray,
    coordinates: np.ndarray,
    work: Scratch,
    out: Moments,
    contrasts: np.ndarray,
    spread: np.ndarray,
) -> None:
    """The weighted least-squares problem of one window at each target.

    Given ``contrasts`` (targets, c, k), add w·x'contrast for each neighbour to the target's c rows of
    ``spread``, or to its only ones. They are first multiplied by the inverse of X'WX, if ``out`` has room to
    solve in.
    """
    k, chord = out.kept.shape[1], 1e-3 * tree.extent
    for t in range(len(points)):
        chord, nearest = neighbours.surround(tree, kernel, window, points[t], chord, work)
        _gather(design, coordinates[t], nearest, work)
        count = work.ends[0]
        _powers(kernel, work, count, work.h[0], np.bool_(True))  # type: ignore[arg-type]
        if len(out.h):
            _accumulate(work, np.int64(0), count)  # type: ignore[arg-type]
            _sweep(work, (0.0, 1.0, 0.0, 0.0), count, out.swept, out.kept, t)
        if len(contrasts):
            _spread(work, out, t, contrasts, spread)
            continue
        out.h[t] = work.h[0] if work.h[0] < np.inf else 0.0
        for c in range(len(work.centre)):
            out.centre[t, c] = work.centre[c]
        if len(design.noise):
            for j in range(uint64(count)):
                work.found_squares[j] *= design.noise[work.rows[j]]
            _accumulate(work, np.int64(0), count)  # type: ignore[arg-type]
        for a in range(k):
            out.plain[t, a] = work.sums[0, a, a]
            for b in range(a, k):
                out.squared[t, a, b] = out.squared[t, b, a] = work.sums[2, a, b]


@compiled_in_place
def _all_windows(kernel: Kernel, work: Scratch, swept: np.ndarray, kept: np.ndarray) -> None:
    """Solve every window. A polynomial kernel needs one pass, by running sums in order of distance."""
    h, ends, start, gaussian = work.h, work.ends, np.int64(0), kernel.power == 0
    c0, c1, c2, c3 = kernel.cubic
    if not gaussian:
        _powers(kernel, work, ends[-1], h[-1], gaussian)
    for w in range(len(h)):
        ratio = h[-1] / h[w] if h[w] < np.inf else 0.0
        v = ratio * (ratio if kernel.power > 1 else 1.0) * (ratio if kernel.power > 2 else 1.0)
        if gaussian:
            v, start = 1.0, np.int64(0)
            _powers(kernel, work, ends[w], h[w], gaussian)
        _accumulate(work, start, ends[w])  # type: ignore[arg-type]
        _sweep(work, (c0, c1 * v, c2 * v * v, c3 * v * v * v), ends[w], swept, kept, w)
        start = ends[w]


class Targets(NamedTuple):
    """The rows to be predicted, which need not be observations."""

    points: np.ndarray  # (targets, dimensions)
    coordinates: np.ndarray  # (targets, coordinates)
    X: np.ndarray  # (regressors, targets)
    Y: np.ndarray  # (responses, targets)
    sites: np.ndarray  # (targets,) the site whose observations are left out; empty to leave out none
    new: bool  # whether they are absent from their own windows


class Surroundings(NamedTuple):
    """What ``surround`` found, a row a target, for later regressions at the same targets and windows."""

    lasting: bool  # if not, one row serves all targets in turn
    nearest: np.ndarray  # (targets,) UNKNOWN until it is found
    rows: np.ndarray  # these four are as in Scratch
    squares: np.ndarray
    h: np.ndarray
    ends: np.ndarray


@compiled_on(neighbours)
def _with_surroundings(work: Scratch, found: Surroundings, i: int) -> Scratch:
    rows, squares, h, ends = found.rows[i], found.squares[i], found.h[i], found.ends[i]
    return Scratch(
        work.found,
        work.found_squares,
        rows,
        squares,
        work.starts,
        h,
        ends,
        work.local,
        work.centre,
        work.sums,
    )


@compiled_in_place
def _leave_out(work: Scratch, sites: np.ndarray, site: int) -> None:
    """Blank the gathered rows of this site."""
    for j in range(work.ends[-1]):
        if sites[work.rows[j]] == site:
            for c in range(len(work.local)):
                work.local[c, j] = 0.0


@compiled_in_place
def _estimable(swept: np.ndarray, kept: np.ndarray, X: np.ndarray, t: int, centre: np.ndarray) -> bool:
    """Whether row t repeats each dependence that the window found among its columns."""
    for c in range(len(kept)):
        if not kept[c]:
            unseen = X[c, t] - centre[c] * X[0, t] if c < len(X) else 0.0
            size = abs(unseen)
            for a in range(len(X)):
                term = swept[a, c] * (X[a, t] - centre[a] * X[0, t]) if kept[a] else 0.0
                unseen, size = unseen - term, size + abs(term)
            if abs(unseen) > 1e-4 * size + 1e-9 * (abs(centre[c]) + 1e-3):
                return False
    return True


@compiled_on(neighbours)
def curve(
    tree: Tree,
    design: Arrays,
    kernel: Kernel,
    windows: Windows,
    targets: Targets,
    sites: np.ndarray,
    shared: Scratch,
    found: Surroundings,
    swept: np.ndarray,
    kept: np.ndarray,
    resid: np.ndarray,
    leverage: np.ndarray,
) -> None:
    """The residuals (windows, targets, responses) and leverages (windows, targets).

    A leverage is NaN where the window cannot estimate a new target.
    """
    k, chord, centre = kept.shape[1], 1e-3 * tree.extent, shared.centre
    points, X, apart = targets.points, targets.X, len(targets.sites) > 0
    for t in range(len(points)):
        moved = t == 0 or (apart and targets.sites[t] != targets.sites[t - 1])
        for axis in range(points.shape[1]):
            moved = moved or points[t, axis] != points[t - 1, axis]
        if moved:
            i = t * found.lasting
            work = _with_surroundings(shared, found, i)
            if found.nearest[i] == UNKNOWN or not found.lasting:
                chord, found.nearest[i] = neighbours.surround(tree, kernel, windows, points[t], chord, work)
            _gather(design, targets.coordinates[t], found.nearest[i], work)
            if apart:
                _leave_out(work, sites, targets.sites[t])
            _all_windows(kernel, work, swept, kept)
        one = X[0, t] if len(X) else 0.0
        for w in range(len(swept)):
            for r in range(len(design.Y)):
                resid[w, t, r] = targets.Y[r, t] - centre[k + r] * one
            own, whole = 0.0, True
            for a in range(k):
                solved, whole = 0.0, whole and kept[w, a]  # entry a of (X'WX)⁻¹ x
                for b in range(len(X)):
                    if kept[w, a] and kept[w, b]:
                        solved -= swept[w, a, b] * (X[b, t] - centre[b] * one)
                if a < len(X):
                    own += solved * (X[a, t] - centre[a] * one)
                for r in range(len(design.Y)):
                    resid[w, t, r] -= solved * swept[w, a, k + r]
            leverage[w, t] = own
            if not whole and targets.new and not _estimable(swept[w], kept[w], X, t, centre):
                leverage[w, t] = np.nan
