"""Multiscale CPAR: a window for each coefficient, by backfitting (Fotheringham, Yang and Kang 2017)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from geospec import progress
from geospec.numerics.local.regression import LocalRegression
from geospec.numerics.local.smoother import Smoother
from geospec.smoothing.estimate import Estimates, Prediction, SingleWindow, error_variance, fit_anywhere
from geospec.smoothing.model import Problem
from geospec.smoothing.selection import Curve, choose
from geospec.smoothing.windows import WindowRule

PROBES = 64
_DENSE_CELLS = 5e7  # terms times n²: up to here the smoothers are held as matrices
_SWEEPS, _MEMORY, _ROUNDS = 300, 25, 20

Step = Callable[[int, np.ndarray], np.ndarray]


def backfit(step: Step, start: np.ndarray, tolerance: float) -> tuple[np.ndarray, bool]:
    """Solve parts[j] = step(j, sum of the other parts) for parts (terms, n, responses).

    Gauss-Seidel sweeps, each followed by Anderson's (1965) mixing of the latest ones.
    """
    parts, results, changes = start, list[np.ndarray](), list[np.ndarray]()
    for _ in range(_SWEEPS):
        new, total = parts.copy(), parts.sum(axis=0)
        for j in range(len(new)):
            others = total - new[j]
            new[j] = step(j, others)
            total = others + new[j]
        result, change = (values.reshape(-1, start.shape[2]).T for values in (new, new - parts))
        if (np.linalg.norm(change, axis=1) <= tolerance * np.linalg.norm(result, axis=1)).all():
            return new, True
        results, changes = [*results[-_MEMORY:], result], [*changes[-_MEMORY:], change]
        if len(results) > 1:
            moves = np.stack(changes[:-1], axis=1) - change[:, None]
            lengths = np.maximum(np.linalg.norm(moves, axis=2, keepdims=True), 1e-300)
            moves /= lengths
            mix = (
                np.linalg.pinv(moves @ moves.mT, 1e-14, hermitian=True)
                @ (moves @ change[:, :, None])
                / lengths
            )
            result = result - sum(mix[:, i] * (old - result) for i, old in enumerate(results[:-1]))
        parts = result.T.reshape(start.shape)
    return new, False


class _Terms:
    """The one-regressor smoothers at given windows, for one job. Small ones are held as matrices."""

    def __init__(self, problems: Sequence[Problem], sizes: Sequence[float]) -> None:
        self.problems, self.n = problems, problems[0].n
        self.dense = len(problems) * self.n**2 <= _DENSE_CELLS
        self.x = np.stack([problem.regression.X for problem in problems])
        self.smoothers = [problem.smoother(size) for problem, size in zip(problems, sizes, strict=True)]
        self._matrices: dict[int, np.ndarray] = {}

    def resize(self, j: int, size: float) -> None:
        self.smoothers[j] = self.problems[j].smoother(size)
        self._matrices.pop(j, None)

    def matrix(self, j: int) -> np.ndarray:
        if j not in self._matrices:
            self._matrices[j] = self.smoothers[j].matrix(np.ones((self.n, 1)))
        return self._matrices[j]

    def smooth(self, j: int, Y: np.ndarray) -> np.ndarray:
        return self.x[j] * (self.matrix(j) @ Y) if self.dense else self.smoothers[j].fitted(Y)

    def parts(
        self, Y: np.ndarray, tolerance: float, start: np.ndarray | None = None
    ) -> tuple[np.ndarray, bool]:
        """Each term's part of the fit to each column of Y."""
        start = np.zeros((len(self.x), *Y.shape)) if start is None else start
        return backfit(lambda j, others: self.smooth(j, Y - others), start, tolerance)

    def partials(self, Y: np.ndarray) -> np.ndarray:
        """Roughly, what each term is fitted to: (terms, n, responses)."""
        width = int(np.clip(2e6 // self.x.size, 1, 32))
        blocks = []
        with progress.step("Backfitting simulated errors", Y.shape[1]) as advance:
            for start in range(0, Y.shape[1], width):
                blocks.append(self.parts(Y[:, start : start + width], 1e-3)[0])
                advance(blocks[-1].shape[2])
        parts = np.concatenate(blocks, axis=2)
        return parts + (Y - parts.sum(axis=0))


@dataclass(eq=False)
class Multiscale:
    """``start`` is the single-window fit that the search began from."""

    problem: Problem
    y: np.ndarray
    start: SingleWindow
    terms: list[Problem]
    sizes: list[float]
    curves: list[Curve | None]
    partials: np.ndarray  # (terms, n): y less the other terms' parts
    converged: bool
    settled: bool

    @classmethod
    def chosen(cls, problem: Problem, y: np.ndarray, rules: Sequence[WindowRule]) -> "Multiscale":
        """Backfit, choose each term's window on its partial residuals, and repeat until none changes."""
        places, X, n = problem.regression.places, problem.regression.X, problem.n
        budget = problem.budget / 4 if X.shape[1] * n**2 > _DENSE_CELLS else np.inf
        terms = [
            replace(problem, regression=LocalRegression(places, X[:, [j]], False), rule=rule, budget=budget)
            for j, rule in enumerate(rules)
        ]
        given = [rule.sizes[0] if rule.fixed and rule.sizes else None for rule in rules]
        start = (
            SingleWindow(problem, y, min(filter(None, given)))
            if all(given)
            else SingleWindow.chosen(problem, y)
        )
        sizes, curves = [size or start.size for size in given], list[Curve | None]([None] * len(terms))
        # A constant taken from y goes wholly to the intercept, and would blunt the test of convergence.
        centred = (y - y.mean() * problem.regression.intercept)[:, None]
        smoothers, parts, seen = _Terms(terms, sizes), None, list[list[float]]()
        with progress.step("Choosing a window for each coefficient") as advance:
            while not all(given) and sizes not in seen and len(seen) < _ROUNDS:
                seen.append(list(sizes))
                parts, _ = smoothers.parts(centred, 1e-4, parts)
                for j, term in enumerate(terms):
                    partial = centred - parts.sum(axis=0) + parts[j]
                    size, curves[j] = choose(term, partial[:, 0])
                    if size != sizes[j]:
                        sizes[j] = size
                        smoothers.resize(j, size)
                    parts[j] = smoothers.smooth(j, partial)
                advance(1)
            parts, converged = smoothers.parts(centred, 1e-10 if smoothers.dense else 1e-7, parts)
        partials = (parts + (centred - parts.sum(axis=0)))[:, :, 0]
        partials[0] += y - centred[:, 0]
        return cls(
            problem, y, start, terms, sizes, curves, partials, converged, not seen or sizes == seen[-1]
        )

    @property
    def smoother(self) -> Smoother:
        return self.start.smoother

    @property
    def simulated(self) -> bool:
        """Whether variances and degrees of freedom come from simulated errors."""
        return not _Terms(self.terms, self.sizes).dense

    @cached_property
    def smoothers(self) -> list[Smoother]:
        return _Terms(self.terms, self.sizes).smoothers

    @cached_property
    def _noise(self) -> tuple[np.ndarray, np.ndarray]:
        """Random signs (n, probes), and what each term is fitted to when they are y."""
        signs = self.problem.regression.places.signs(
            PROBES * (1 if self.simulated else 8), np.random.default_rng(0)
        )
        return signs, _Terms(self.terms, self.sizes).partials(signs)

    def _exact_variances(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each term's leverages, and the unit variances of its coefficients and of the fit (Yu et al. 2020).

        With A the matrix of a term's smoother, its coefficients are b = (I - A·diag(x))⁻¹ A e for the
        residuals e, and y = e + the sum of x·b. The inverse is a limit, as A·x = 1: hence the 1e-8.
        """
        terms, n = _Terms(self.terms, self.sizes), self.problem.n
        maps, system, diagonal = [], np.eye(n), np.diag_indices(n)
        for smoother, x in zip(terms.smoothers, terms.x, strict=True):
            A = smoother.matrix(np.ones((n, 1)))
            rest = A * -x.T
            rest[diagonal] += 1 + 1e-8
            maps.append(np.linalg.solve(rest, A))
            system += x * maps[-1]
        to_resid = linalg.lu_solve(linalg.lu_factor(system, overwrite_a=True), np.eye(n), overwrite_b=True)
        leverages, variances = np.empty((2, n, len(maps)))
        for j, x in enumerate(terms.x):
            weights = maps.pop(0) @ to_resid
            leverages[:, j], variances[:, j] = (
                x[:, 0] * weights[diagonal],
                np.einsum("ij,ij->i", weights, weights),
            )
        to_resid[diagonal] -= 1
        return leverages, variances, np.einsum("ij,ij->i", to_resid, to_resid)

    def _simulated_variances(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The same from random signs, as corrections to what each term would have alone, which is exact."""
        (signs, partials), X = self._noise, self.problem.regression.X
        leverages, variances = np.empty((2, *X.shape))
        fitted = np.zeros_like(signs)
        for j, smoother in enumerate(self.smoothers):
            exact = smoother.fit(signs[:, :0])
            alone, joint = (np.nan_to_num(smoother.coefficients(Y)[:, 0]) for Y in (signs, partials[j]))
            leverages[:, j] = exact.leverage + X[:, j] * (signs * (joint - alone)).mean(axis=1)
            with np.errstate(invalid="ignore"):
                variances[:, j] = exact.variances[:, 0] * (joint**2).sum(axis=1) / (alone**2).sum(axis=1)
            fitted += X[:, [j]] * joint
        return leverages, variances, (fitted**2).mean(axis=1)

    @cached_property
    def estimates(self) -> Estimates:
        pairs = zip(self.smoothers, self.partials, strict=True)
        coefficients = np.column_stack([smoother.coefficients(y[:, None])[:, 0, 0] for smoother, y in pairs])
        fitted = np.nansum(coefficients * self.problem.regression.X, axis=1)
        with progress.step("Standard errors of the multiscale fit"):
            leverages, variances, unit = (
                self._simulated_variances() if self.simulated else self._exact_variances()
            )
        df1, df2 = float(leverages.sum()), float(unit.sum())
        sigma2 = error_variance(self.y - fitted, df1, df2)
        variances = np.where(np.isnan(coefficients), np.nan, sigma2 * variances)
        leverage, tests = leverages.sum(axis=1), leverages.sum(axis=0)
        return Estimates(fitted, sigma2 * unit, coefficients, variances, leverage, df1, df2, sigma2, tests)

    def _elsewhere(self, partials: np.ndarray, at: np.ndarray, rows: np.ndarray, exact: bool) -> Prediction:
        values, leverage, widened = (
            np.zeros((len(at), partials.shape[2])),
            np.zeros(len(at)),
            np.zeros(len(at), bool),
        )
        for j, smoother in enumerate(self.smoothers):
            fit, grew = fit_anywhere(smoother.elsewhere(at, rows[:, [j]], exact), partials[j])
            values, leverage, widened = (
                values + fit.fitted,
                np.maximum(leverage, fit.leverage),
                widened | grew,
            )
        return Prediction(values, leverage, widened)

    def predict(self, at: np.ndarray, rows: np.ndarray, C: np.ndarray, *, exact: bool = False) -> Prediction:
        found = self._elsewhere(self.partials[:, :, None], at, rows, exact)
        return found._replace(values=found.values[:, 0])

    def variance(self, at: np.ndarray, rows: np.ndarray, C: np.ndarray) -> np.ndarray:
        return self.estimates.sigma2 * (self._elsewhere(self._noise[1], at, rows, False).values ** 2).mean(
            axis=1
        )

    def contrast_variance(self, contrasts: np.ndarray) -> float:
        """The weights on y solve the transposed backfitting equations."""
        X = self.problem.regression.X

        def step(j: int, others: np.ndarray) -> np.ndarray:
            return self.smoothers[j].transposed(contrasts[:, [j]] - X[:, [j]] * others)[:, None]

        weights = backfit(step, np.zeros((*X.T.shape, 1)), 1e-6)[0].sum(axis=0)
        return float(self.estimates.sigma2 * (weights**2).sum())

    def residuals(self, Y: np.ndarray) -> np.ndarray:
        terms = _Terms(self.terms, self.sizes)
        first = terms.partials(Y)[0]
        return first - terms.smooth(0, first)
