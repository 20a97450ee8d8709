"""The weights on y of an additive fit, and the variances that follow from them (Yu et al. 2020).

Term j has the regressor x_j and the smoother A_j, and its coefficients solve b_j = A_j (y - the sum of the
other x_l b_l). They are B_j y, so the columns of B_j are the solutions for the columns of the identity.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from geospec.numerics import blas
from geospec.numerics.local.tiles import Tiles
from geospec.numerics.threads import on_threads

SINGLE_FROM = 1200  # rows; up to here double precision takes no time to speak of
_GAP = 1e-3  # of a standard error: how well single precision must reproduce the coefficients
_COLUMNS = 128  # of the identity, solved for at a time
_RANK_A_DEGREE, _MORE_RANK = 3, 48  # of the smooth span of a term with so many degrees of freedom
_MOST_RANK = 0.6  # of the rows, for all terms
_MOST_CYCLING = 1.5  # multiplications, in terms × rows³; the inverses take about 2.7
_WHOLE = 5e-4  # the share of a smoother that its smooth span may lose, and still stand for it


class Variances(NamedTuple):
    """For errors of deviation ``noise``. The first two have a column for each term."""

    leverages: np.ndarray
    coefficients: np.ndarray
    fitted: np.ndarray


def variances(
    smoothers: Sequence[Tiles], X: np.ndarray, y: np.ndarray, coefficients: np.ndarray, noise: np.ndarray
) -> Variances:
    """By the cheapest route whose weights reproduce the ``coefficients`` of y."""
    scales = np.sqrt((X**2).mean(axis=0))
    X, found = X / scales, None
    if len(y) > SINGLE_FROM:
        with np.errstate(all="ignore"):
            single = on_threads(lambda j: smoothers[j].scaled(scales[j], np.float32), range(len(scales)))
            arguments = single, X.astype(np.float32), (y / y.std()).astype(np.float32)
            wanted = np.nan_to_num(coefficients) * scales / y.std()
            with blas.single_thread(), suppress(np.linalg.LinAlgError):
                found = _by_cycles(*arguments, wanted, noise)
            if found is None:
                found, reproduced = _by_inverses(*arguments, noise)
                found = found if _is_near(reproduced, wanted, found.coefficients) else None
    if found is None:
        double = [A.scaled(scale, float) for A, scale in zip(smoothers, scales, strict=True)]
        found = _by_inverses(double, X, y, noise)[0]
    return found._replace(coefficients=found.coefficients / scales**2)


def _is_near(reproduced: np.ndarray, wanted: np.ndarray, variances: np.ndarray) -> bool:
    return bool(((reproduced - wanted) ** 2 <= _GAP**2 * variances).all())


class _Cycles:
    """Iterations for the coefficients of many responses, which solve exactly for all that is smooth.

    Backfitting is slow where terms can trade smooth parts, and those lie in the span U_j of a few of A_j's
    columns. With U_j V_j for A_j the equations are few. A cycle takes some fifty times off the error left.
    """

    def __init__(self, smoothers: Sequence[Tiles], X: np.ndarray, ranks: Sequence[int]) -> None:
        self.smoothers, self.x = smoothers, np.ascontiguousarray(X.T)[:, :, None]
        found = on_threads(lambda j: _compress(smoothers[j], self.x[j], ranks[j]), range(len(ranks)))
        self.U, self.V, self.is_whole = zip(*found, strict=True)
        self.ends = np.cumsum([len(V) for V in self.V])
        spans = np.hstack([x * U for x, U in zip(self.x, self.U, strict=True)])
        system = np.vstack(on_threads(lambda V: V @ spans, self.V)).astype(float)
        for end, V in zip(self.ends, self.V, strict=True):
            system[end - len(V) : end, end - len(V) : end] = np.eye(len(V))
        self.inverse = _solve(system, np.eye(len(system))).astype(X.dtype)

    @property
    def cost(self) -> int:
        """The multiplications in a cycle, for each response."""
        rank, n = int(self.ends[-1]), self.x.shape[1]
        terms = zip(self.smoothers, self.V, self.is_whole, strict=True)
        return rank * (2 * n + rank) + sum(2 * V.size if whole else A.cells for A, V, whole in terms)

    def start(self, alone: list[np.ndarray], smooth: np.ndarray) -> np.ndarray:
        """The first coefficients (terms, n, responses), from each A_j y, and the V_j y in one array."""
        b = np.empty((len(alone), *alone[0].shape), smooth.dtype)
        for j, change in enumerate(np.split(self.inverse @ smooth - smooth, self.ends[:-1])):
            np.matmul(self.U[j], change, out=b[j])
            b[j] += alone[j]
        return b

    def cycle(self, alone: list[np.ndarray], b: np.ndarray) -> np.ndarray:
        """The next coefficients. It overwrites the last ones."""
        new = np.empty_like(b)
        for j, others in enumerate(self._others(b)):
            taken = self.U[j] @ (self.V[j] @ others) if self.is_whole[j] else self.smoothers[j] @ others
            np.subtract(alone[j], taken, out=new[j])
        b -= new
        smooth = self.inverse @ np.vstack([V @ one for V, one in zip(self.V, self._others(b), strict=True)])
        for j, change in enumerate(np.split(smooth, self.ends[:-1])):
            new[j] += self.U[j] @ change
        return new

    def _others(self, b: np.ndarray) -> Iterator[np.ndarray]:
        """For each term in turn, the sum of the other x_l b_l."""
        total, others = np.einsum("ji,jic->ic", self.x[:, :, 0], b), np.empty_like(b[0])
        for x, own in zip(self.x, b, strict=True):
            yield np.subtract(total, np.multiply(x, own, out=others), out=others)


def _compress(A: Tiles, x: np.ndarray, rank: int) -> tuple[np.ndarray, np.ndarray, bool]:
    """U and V = U'A (Halko, Martinsson and Tropp 2011), and whether their product is A for all purposes."""
    draws = np.random.default_rng(0).standard_normal((A.n, rank + 4), dtype=x.dtype)
    U = A @ draws
    U, probes = U[:, :rank], U[:, rank:]
    U = _orthonormal(A @ (x * _orthonormal(U)))
    lost = np.linalg.norm(probes - U @ (U.T @ probes))
    return U, np.ascontiguousarray(A.transposed(U).T), bool(lost < _WHOLE * np.linalg.norm(probes))


def _orthonormal(columns: np.ndarray) -> np.ndarray:
    exact = columns.astype(float)
    values, vectors = np.linalg.eigh(exact.T @ exact)
    kept = values > 1e-13 * values[-1]
    return (exact @ (vectors[:, kept] / np.sqrt(values[kept]))).astype(columns.dtype)


def _by_cycles(
    smoothers: Sequence[Tiles], X: np.ndarray, y: np.ndarray, wanted: np.ndarray, noise: np.ndarray
) -> Variances | None:
    """With as many cycles as y needs. None if the inverses would be quicker."""
    (n, k), degrees = X.shape, [A.diagonal() @ x for A, x in zip(smoothers, X.T, strict=True)]
    ranks = [int(_RANK_A_DEGREE * degree) + _MORE_RANK for degree in degrees]
    if sum(ranks) > _MOST_RANK * n:
        return None
    cycles = _Cycles(smoothers, X, ranks)
    V, alone = np.vstack(cycles.V), [A @ y[:, None] for A in smoothers]
    b, least = cycles.start(alone, V @ y[:, None]), 0.8 * np.transpose([A.squares() for A in smoothers])
    count = 0
    while not (count and _is_near(b[:, :, 0].T, wanted, least)):
        b, count = cycles.cycle(alone, b), count + 1
        if count * cycles.cost > _MOST_CYCLING * k * n * n:
            return None

    def solve(first: int) -> Variances:
        last = min(first + _COLUMNS, n)
        alone = [A.columns(first, last) for A in smoothers]
        B = cycles.start(alone, V[:, first:last])
        for _ in range(count):
            B = cycles.cycle(alone, B)
        leverages = X[first:last] * np.einsum("jii->ij", B[:, first:last])
        if (noise != 1).any():
            B *= noise[first:last].astype(B.dtype)
        hat = np.einsum("ij,jic->ic", X, B)
        return Variances(leverages, np.einsum("jic,jic->ij", B, B), np.einsum("ic,ic->i", hat, hat))

    leverages, squares, fitted = zip(*on_threads(solve, range(0, n, _COLUMNS)), strict=True)
    return Variances(np.vstack(leverages, dtype=float), np.sum(squares, 0, float), np.sum(fitted, 0, float))


def _by_inverses(
    smoothers: Sequence[Tiles], X: np.ndarray, y: np.ndarray, noise: np.ndarray
) -> tuple[Variances, np.ndarray]:
    """The variances, and the coefficients of y. With e the residuals, b_j solves (I - A·diag(x)) b = A e.

    A·x = 1, so that leaves the mean of b free: b = G e + a, where G e has mean 0. These k conditions
    and y = e + the sum of x·b determine e and the k means.
    """
    (n, k), dtype = X.shape, X.dtype
    diagonal, maps, system = np.diag_indices(n), [], np.zeros((n + k, n + k), dtype, "F")
    system[diagonal], system[:n, n:] = 1, X
    for j, smoother in enumerate(smoothers):
        A = np.asfortranarray(smoother.columns(0, n))
        known = A.any(axis=1).astype(dtype)
        rest = A * -X[:, j]
        rest += known[:, None] / n
        rest[diagonal] += 1 + 1e-8  # picks one solution where parts of the map share no window
        G = _solve(rest, A)
        system[:n, :n] += X[:, [j]] * G
        system[n + j, :n] = G.mean(axis=0)
        maps.append((G, known))
    solved = _solve(system, np.eye(n + k, n, dtype=dtype, order="F"))
    leverages, squares, found = np.empty((3, n, k))
    for j, (G, known) in enumerate(maps):
        weights = G @ solved[:n]
        weights += solved[n + j]
        weights[known == 0] = 0
        leverages[:, j], found[:, j] = X[:, j] * weights[diagonal], weights @ y
        weights *= noise.astype(dtype)
        squares[:, j] = np.vecdot(weights, weights)
    solved[diagonal] -= 1
    solved *= noise.astype(dtype)
    return Variances(leverages, squares, np.einsum("ij,ij->i", solved[:n], solved[:n], dtype=float)), found


def _solve(matrix: np.ndarray, right: np.ndarray) -> Any:
    """Solve in place. A singular matrix gives values that fail the caller's check, and no warning."""
    return linalg.get_lapack_funcs("gesv", (matrix,))(matrix, right, overwrite_a=True, overwrite_b=True)[2]
