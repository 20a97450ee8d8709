"""Multiscale CPAR: a window for each coefficient, by backfitting (Fotheringham, Yang and Kang 2017)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from geospec import progress
from geospec.models.local.backfitting import Terms, backfit, is_small
from geospec.models.local.estimate import (
    Estimates,
    Prediction,
    SingleWindow,
    Targets,
    error_deviations,
    error_variance,
    fit_anywhere,
)
from geospec.models.local.problem import LocalDesign
from geospec.models.local.selection import Curve, choose, near_the_best
from geospec.models.local.windows import WindowRule
from geospec.numerics.local.regression import LocalRegression
from geospec.numerics.local.smoother import Smoother

PROBES = 64
_ROUNDS = 20
_SCORED_ROWS, _FLOORS = 1500, 5  # for whole fits that are scored in blocks


def _block_errors(
    problem: LocalDesign, terms: list[LocalDesign], trials: np.ndarray, y: np.ndarray
) -> np.ndarray:
    """The squared errors (blocks, trials) of whole fits, with these windows, in blocks they never saw."""
    places, folds = problem.regression.places, problem.folds
    rows, errors = places.order[places.spaced(_SCORED_ROWS)], np.zeros((folds.block.max() + 1, len(trials)))
    for one in np.unique(folds.fold[rows]):
        rest, held = rows[folds.fold[rows] != one], rows[folds.fold[rows] == one]
        fewer, at = places.among(rest), places.coordinates[held]
        inner = [
            replace(term, regression=LocalRegression(fewer, term.regression.X[rest], False), C=term.C[rest])
            for term in terms
        ]
        for trial, sizes in enumerate(problem.rule.among(trials, len(rest), problem.n)):
            fit, resid = Terms(inner, sizes), y[held]
            for term, smoother, partial in zip(terms, fit.smoothers, fit.partials(y[rest]), strict=True):
                part = fit_anywhere(smoother.elsewhere(at, term.regression.X[held]), partial)[0].fitted
                resid = resid - np.nan_to_num(part)
            np.add.at(errors[:, trial], folds.block[held], resid[:, 0] ** 2)
    return errors


def _widened(
    problem: LocalDesign, terms: list[LocalDesign], sizes: list[float], y: np.ndarray
) -> list[float]:
    """Raise the windows that blocks chose to the floor at which the whole fit predicts blocks best.

    Each was chosen with the other terms held, and those had seen the blocks, which favours narrow windows.
    """
    free = [term.rule.criterion == "block" and not term.rule.fixed for term in terms]
    if not any(free) or (least := np.min(sizes, where=free, initial=np.inf)) == np.inf:
        return sizes
    ladders = [term.candidates() for term in terms]
    floors = np.unique(np.concatenate([ladder for ladder, one in zip(ladders, free, strict=True) if one]))
    floors = floors[floors >= least]
    floors = floors[np.unique(np.linspace(0, len(floors) - 1, _FLOORS).round().astype(int))]
    raised = [ladder[np.searchsorted(ladder, floors).clip(max=len(ladder) - 1)] for ladder in ladders]
    trials = np.where(free, np.maximum(sizes, np.transpose(raised)), sizes)
    errors = _block_errors(problem, terms, trials, y)[:, :, None]
    return trials[near_the_best(errors, errors.sum(axis=0).argmin(axis=0))[:, 0]][-1].tolist()


@dataclass(eq=False)
class WindowPerTerm:
    """``start`` is the single-window fit that the search began from."""

    problem: LocalDesign
    y: np.ndarray
    start: SingleWindow
    terms: list[LocalDesign]
    sizes: list[float]
    curves: list[Curve | None]
    partials: np.ndarray  # (terms, n): y less the other terms' parts
    converged: bool
    settled: bool
    held: Terms | None  # the matrices of the search, until the standard errors have used them
    robust: bool = False
    _noise: np.ndarray | None = None  # once a robust fit is estimated, each error's deviation over sigma

    @classmethod
    def chosen(
        cls,
        problem: LocalDesign,
        y: np.ndarray,
        rules: Sequence[WindowRule],
        robust: bool = False,
        brief: bool = False,
    ) -> "WindowPerTerm":
        """Backfit, choose each term's window on its partial residuals, and repeat until none changes."""
        places, X, n = problem.regression.places, problem.regression.X, problem.n
        budget = np.inf if is_small(X.shape[1], n) else problem.budget / 4
        terms = [
            replace(problem, regression=LocalRegression(places, X[:, [j]], False), rule=rule, budget=budget)
            for j, rule in enumerate(rules)
        ]
        given = [rule.sizes[0] if rule.fixed and rule.sizes else None for rule in rules]
        # A constant taken from y goes wholly to the intercept, and would blunt the test of convergence.
        centred = y[:, None] - problem.level(y) * problem.roots
        searched = next((term for term in terms if not term.rule.fixed), terms[0])
        with (
            places.remembering(searched.rule.windows(searched.candidates(), n)),
            progress.step("Choosing a window for each coefficient") as advance,
        ):
            start = (
                SingleWindow(problem, y, min(filter(None, given)))
                if all(given)
                else SingleWindow.chosen(problem, y, brief=True)
            )
            sizes, curves = [size or start.size for size in given], list[Curve | None]([None] * len(terms))
            smoothers, seen = Terms(terms, sizes), list[list[float]]()
            parts = np.nan_to_num(start.smoother.coefficients(centred)).transpose(1, 0, 2) * smoothers.x
            while not all(given) and sizes not in seen[1:] and len(seen) < _ROUNDS:
                if seen:
                    parts, _ = smoothers.parts(centred, 1e-4, parts)
                seen.append(list(sizes))
                for j, term in enumerate(terms):
                    partial = centred - parts.sum(axis=0) + parts[j]
                    size, curves[j] = choose(term, partial[:, 0], brief=brief)
                    if size != sizes[j]:
                        sizes[j] = size
                        smoothers.resize(j, size)
                    parts[j] = smoothers.smooth(j, partial)
                advance(1)
            settled = not seen or sizes == seen[-1]
            for j, size in enumerate(_widened(problem, terms, sizes, centred)):
                if size != sizes[j]:
                    sizes[j] = size
                    smoothers.resize(j, size)
            parts, converged = smoothers.parts(centred, 1e-10 if smoothers.dense else 1e-7, parts)
        partials = (parts + (centred - parts.sum(axis=0)))[:, :, 0]
        partials[0] += y - centred[:, 0]
        return cls(
            problem,
            y,
            start,
            terms,
            sizes,
            curves,
            partials,
            converged,
            settled,
            smoothers,
            robust,
        )

    @property
    def smoother(self) -> Smoother:
        return self.start.smoother

    @property
    def simulated(self) -> bool:
        """Whether variances and degrees of freedom come from simulated errors."""
        return not is_small(len(self.terms), self.problem.n)

    @cached_property
    def smoothers(self) -> list[Smoother]:
        return Terms(self.terms, self.sizes).smoothers

    @cached_property
    def _probes(self) -> tuple[np.ndarray, np.ndarray]:
        """Random errors (n, probes), and what each term is fitted to when they are y."""
        signs = self.problem.regression.places.signs(
            PROBES * (1 if self.simulated else 8), np.random.default_rng(0)
        )
        signs = signs if self._noise is None else signs * self._noise[:, None]
        return signs, (self.held or Terms(self.terms, self.sizes)).partials(signs)

    def _simulated_variances(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Leverages and variances from random signs, as corrections to each term's exact ones alone."""
        (signs, partials), X = self._probes, self.problem.regression.X
        leverages, variances = np.empty((2, *X.shape))
        fitted, terms = np.zeros_like(signs), self.held or Terms(self.terms, self.sizes)
        for j, smoother in enumerate(self.smoothers):
            exact = smoother.fit(signs[:, :0], self._noise)
            alone, joint = (terms.coefficients(j, Y) for Y in (signs, partials[j]))
            leverages[:, j] = exact.leverage + X[:, j] * (signs * (joint - alone)).mean(axis=1)
            with np.errstate(invalid="ignore"):
                variances[:, j] = exact.variances[:, 0] * (joint**2).sum(axis=1) / (alone**2).sum(axis=1)
            fitted += X[:, [j]] * joint
        return leverages, variances, (fitted**2).mean(axis=1)

    def _variances(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        with progress.step("Standard errors of the multiscale fit"):
            if self.held is None or not self.held.dense:
                return self._simulated_variances()
            level = self.problem.level(self.y)
            centred = coefficients - level * np.eye(len(self.terms))[0]
            return self.held.variances(self.y - level * self.problem.roots[:, 0], centred, self._noise)

    @cached_property
    def estimates(self) -> Estimates:
        pairs = zip(self.smoothers, self.partials, strict=True)
        coefficients = np.column_stack([smoother.coefficients(y[:, None])[:, 0, 0] for smoother, y in pairs])
        fitted = np.nansum(coefficients * self.problem.regression.X, axis=1)
        leverages, variances, unit = self._variances(coefficients)
        df1, df2 = float(leverages.sum()), float(unit.sum())
        sigma2 = error_variance(self.y - fitted, df1, df2)
        if self.robust and sigma2 > 0:
            self._noise = error_deviations(self.y - fitted, leverages.sum(axis=1), sigma2) / np.sqrt(sigma2)
            vars(self).pop("_probes", None)
            _, variances, unit = self._variances(coefficients)
        self.held = None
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
        return self.estimates.sigma2 * (self._elsewhere(self._probes[1], at, rows, False).values ** 2).mean(
            axis=1
        )

    def coefficients_at(self, at: np.ndarray, rows: np.ndarray) -> np.ndarray:
        each = zip(self._moved((at, rows)), self.partials, strict=True)
        return np.hstack([smoother.coefficients(partial[:, None])[:, :, 0] for smoother, partial in each])

    def _moved(self, targets: Targets) -> list[Smoother]:
        if targets is None:
            return self.smoothers
        return [one.elsewhere(targets[0], targets[1][:, [j]]) for j, one in enumerate(self.smoothers)]

    def influence(self, contrasts: np.ndarray, targets: Targets = None) -> np.ndarray:
        """The weights on y solve the transposed backfitting equations."""
        X = self.problem.regression.X
        own = [one.transposed(contrasts[:, :, [j]]).T for j, one in enumerate(self._moved(targets))]

        def step(j: int, others: np.ndarray) -> np.ndarray:
            return own[j] - self.smoothers[j].transposed((X[:, [j]] * others)[:, :, None]).T

        return backfit(step, np.zeros((*X.T.shape, contrasts.shape[1])), 1e-6)[0].sum(axis=0).T

    @property
    def even_resid(self) -> np.ndarray:
        return self.y - self.estimates.fitted

    def contrast_covariance(self, contrasts: np.ndarray, targets: Targets = None) -> np.ndarray:
        weights = self.influence(contrasts, targets)
        weights = weights if self._noise is None else weights * self._noise
        return self.estimates.sigma2 * weights @ weights.T

    def site_errors(self) -> np.ndarray:
        """To first order: each term forgets the site, with the others held."""
        resid = self.y - self.estimates.fitted
        return resid + sum(smoother.site_errors(resid) - resid for smoother in self.smoothers)

    def residuals(self, Y: np.ndarray) -> np.ndarray:
        terms = Terms(self.terms, self.sizes)
        first = terms.partials(Y)[0]
        return first - terms.smooth(0, first)
