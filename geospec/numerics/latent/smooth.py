"""A latent index whose trend has smooth parts with variances of their own.

Near a point, the outcomes act on the mean of the index like Gaussian data of known precision Omega. So each
round solves the Gaussian mixed model on cross-products under Omega, and then moves rho, sigma2 and alpha by
one Newton step (after Breslow and Clayton 1993). Here u is integrated out by expectation propagation, and
only the smooth parts, which many rows share, by Laplace's method.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from geospec.numerics.latent.likelihood import (
    COLUMNS_AT_ONCE,
    RHO,
    Point,
    bfgs,
    inverse_root,
    newton_step,
    trial,
)
from geospec.numerics.logdet import SEED, signs
from geospec.numerics.mixed.likelihood import Likelihood, MixedFit, MixedModel
from geospec.numerics.mixed.products import Block, Products

MOST_ROUNDS = 30
PROBES, EXACT_UP_TO = 16, 3000  # rows, beyond which a trace in the gradient is estimated
RIDGE = 1e-6  # on coefficients without a prior, which keeps them finite under separation
MANY = 10**9


@dataclass(frozen=True, eq=False)
class _KnownScale(MixedModel):
    """A variance that is known to be 1 is one that very many further residuals have shown to be so."""

    @property
    def df(self) -> int:
        return MANY


class _Working(Products):
    """The cross-products of the trend's columns and the working response, with coefficients in ``unit``."""

    def __init__(self, point: Point, responses: Block, unit: float) -> None:
        super().__init__(len(point.index), None)
        self.point, self.responses, self.unit = point, responses, unit
        centre = point.stretch * point.index
        pull = point.posterior.weigh(centre[:, None])[:, 0]
        self.at_point = float(centre @ (point.posterior.score + pull / 2))
        self._right = unit * point.back((point.posterior.score + pull)[:, None])[:, 0]

    def prepare(self, pairs: Iterable[tuple[Block, Block]]) -> None:
        partners: dict[Block, list[Block]] = defaultdict(list)
        for a, b in pairs:
            if (a, b) in self._pairs or (b, a) in self._pairs:
                continue
            if a is b is self.responses:
                self._pairs[a, a] = np.diag([MANY + 2 * self.at_point, 0.0])[None]
            elif b is self.responses:
                self._pairs[a, b] = np.outer(a.summed(self._right), [1.0, 0.0])[None]
            else:
                partners[a].append(b)
                self._pairs[a, b] = np.empty((1, a.width, b.width))
        for a, others in partners.items():
            for start in range(0, a.width, COLUMNS_AT_ONCE):
                some = slice(start, start + COLUMNS_AT_ONCE)
                columns = replace(a, basis=a.basis[:, some]).rows(slice(None))
                weighed = self.unit**2 * self.point.weigh_trend(columns).T
                for b in others:
                    self._pairs[a, b][0, some] = b.summed(weighed)
            if a in others and a.spectrum is None:
                self._pairs[a, a][0] += RIDGE * self.unit**2 * np.eye(a.width)


class SmoothFit:
    """One round at a point. It stands in for the Gaussian ``MixedFit``, on the scale of the index.

    The ``gradient`` and ``information`` are in four parameters: rho as it acts on the mean, rho as it acts
    on the covariance, sigma2 and alpha. A lag ties the first two, and errors have only the second.
    """

    sigma2 = 1.0
    converged = False

    def __init__(
        self,
        point: Point,
        base: MixedModel,
        blocks: Sequence[Block],
        thetas: Mapping[Block, np.ndarray],
        unit: float,
        tolerance: float,
    ) -> None:
        self.point, self.unit, dependence = point, unit, point.problem.dependence
        self._working = _Working(point, base.responses, unit)
        problem = _KnownScale(self._working, base.responses, base.fixed, base.operator, base.restricted)
        self.model = Likelihood(problem, blocks, dependence)
        self.inner: MixedFit = Likelihood(problem, blocks, "none").maximize(thetas, tolerance=tolerance)
        inner, self.rho, self.lam = self.inner, point.rho * self.model.lag, point.rho * self.model.error
        self.coefficients, self.scale, self.root, self.thetas = (
            inner.coefficients,
            inner.scale,
            inner.root,
            inner.thetas,
        )
        self.edf, self.loss, self.of = inner.edf, inner.loss, inner.of
        self.value = point.value + inner.value + MANY * (np.log(2 * np.pi) + 1) / 2
        taken = np.zeros(3)  # by X from the determinant of a lag, in a restricted likelihood
        if point.problem.linked is not None:
            taken = base.jacobian(self.rho, lag=True) - base.jacobian(self.rho, lag=False)
        self._ties = np.vstack([[self.model.lag, 0, 0], np.eye(3)]) * point.problem.free[RHO:]

        self.index = point.spread(self.trend(self.coefficients))
        self.move = point.stretch * (self.index - point.index)
        pull = point.posterior.weigh(self.move[:, None])[:, 0]
        self.distance = float(self.move @ pull)
        self._differentiate(point.posterior.score - pull)
        self.value += taken[0]
        self.gradient[0] += taken[1]

    def trend(self, coefficients: np.ndarray) -> np.ndarray:
        parts = [block.times(coefficients[at]) for block, at in self.model.columns.items()]
        return self.unit * sum(parts[1:], parts[0])

    def summed(self, values: np.ndarray) -> np.ndarray:
        """The transpose of that, for each row of some values."""
        return self.unit * np.hstack([block.summed(values) for block in self.model.blocks])

    def _differentiate(self, score: np.ndarray) -> None:
        """At the new coefficients, which leave this score."""
        point, prior, old = self.point, self.point.prior, self.point.posterior.score
        in_mean, zeros = point.stretch * point.spread(prior.pattern.W @ self.index), np.zeros(len(score))
        D = np.column_stack([in_mean, point.centre_in_covariance, zeros, zeros])
        K = np.column_stack([zeros, *prior.changes(score), score])
        held = point.gradient[RHO:] - [old @ point.centre_in_rho, 0, 0]
        held -= old @ np.column_stack([*prior.changes(old), old]) / 2
        self.gradient = np.r_[0, held] + score @ (D + K / 2) + self._slopes_of_determinant()
        weighed = point.posterior.weigh(np.hstack([D, K]))
        in_trend = point.back(weighed)
        across = self.summed(in_trend.T) @ self.root
        whole = np.hstack([D, K]).T @ weighed - across @ across.T
        self.information = whole[:4, :4] + whole[4:, 4:] / 2
        self.information[-1, -1] *= 1.05
        self.drift = -self.root @ (across[:4] + across[4:]).T  # how the coefficients follow
        self._with_rho = in_trend[:, 0].copy(), across[0]

    def _slopes_of_determinant(self) -> np.ndarray:
        """Those of what it costs to integrate coefficients out, with the sites held."""
        point, prior, slopes = self.point, self.point.prior, np.zeros(4)
        R = self.root[:, : self.model.integrated]
        if len(point.index) > EXACT_UP_TO and R.shape[1] > PROBES:
            R = R @ signs(np.random.default_rng(SEED), R.shape[1], PROBES) / np.sqrt(PROBES)
        if R.size and point.problem.free[RHO:].any():
            V = point.spread(self.trend(R))
            Z = point.posterior.weigh(point.stretch[:, None] * V)
            back = prior.spread(Z, transpose=True)
            slopes[2:] = np.vdot(back, back) / 2, np.vdot(Z, Z) / 2
            if prior.operator is not None:
                slopes[0] = -np.vdot(point.back(Z), prior.pattern.W @ V)
                slopes[1] = prior.sigma2 * np.vdot(back, prior.pattern.W @ prior.spread(back))
        return slopes

    def tied(self) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and information in the model's own rho, sigma2 and alpha."""
        return self._ties.T @ self.gradient, self._ties.T @ self.information @ self._ties

    def advanced(self, step: np.ndarray) -> Point | None:
        """The next point. The move is cut until the likelihood is not far below what was expected."""
        point, moved = self.point, self.coefficients + self.drift @ self._ties @ step
        expected = point.posterior.score @ self.move - self.distance / 2
        floor = point.value + min(2 * expected, 0) - 5 - abs(step @ (self.tied()[0] - point.gradient[RHO:]))
        before, after = point.problem.X[:, 0], self.trend(moved)
        point.posterior.release()
        for share in 3.0 ** -np.arange(6):
            problem = point.problem.with_trend(before + share * (after - before))
            there = trial(problem, point.parameters + np.r_[0, share * step], point.posterior.sites, 0.05)
            if there is not None and there.value > floor:
                return there
        return None

    def gain(self, block: Block) -> tuple[float, np.ndarray]:
        """Twice the rise in likelihood from one more block, and its theta. Rho gives way to a lag of X."""
        gain, theta = self.inner.gain(block)
        if self.model.lag and block.spectrum is None and gain > 0:
            explained = self._working.between([block], self.model.blocks, 0.0)[0] @ self.root
            own = self._working.between([block], [block], 0.0)[0, 0] - explained @ explained
            shared = self.unit * block.summed(self._with_rho[0])[0] - explained @ self._with_rho[1]
            gain /= max(1 - shared**2 / own / self.tied()[1][0, 0], 1e-3)
        return gain, theta

    def with_both(self) -> "SmoothFit":
        """The model with a lag and errors too, by one Newton step that unties the two roles of rho.

        Its errors' lambda is the rho of the covariance less that of the mean, which is right to first order.
        """
        both, operator = copy(self), self.point.problem.operator
        assert operator is not None
        both.model = Likelihood(
            self.model.problem, self.model.smooth + self.model.blocks[len(self.model.smooth) + 1 :], "both"
        )
        both._ties = np.diag(np.r_[True, self._inside | [True, False, False]].astype(float))
        both.information = (
            self.information + np.diag([4.0, 4.0, 0, 0]) * operator.radius**2
        )  # Both are bounded.
        root = inverse_root(both.information[np.ix_(used := both._ties.any(axis=0), used)])
        step = np.zeros(4)
        step[used] = root @ (root.T @ self.gradient[used])
        both.value += step @ self.gradient / 2
        step /= max(1.0, 1.1 * abs(step[0]) / (1 / operator.radius - np.sign(step[0]) * self.rho))
        both.rho, both.lam = self.rho + step[0], self.point.rho + step[1] - self.rho - step[0]
        both.coefficients, both._spread = self.coefficients + self.drift @ step, np.zeros((4, len(root)))
        both._spread[used] = root
        return both

    @property
    def _inside(self) -> np.ndarray:
        return self.point.problem.free[RHO:] & (self.point.at_bound == 0)

    @cached_property
    def _spread(self) -> np.ndarray:
        """R, for which RR' is the covariance of the four parameters."""
        ties = self._ties[:, self._inside]
        if not ties.size:
            return ties
        # Rho is bounded, even where the data say nothing of it.
        bounded = np.diag([0, self.point.problem.bounds(0.0)[1, 0] ** -2 if ties[1].any() else 0, 0, 0])
        return ties @ inverse_root(ties.T @ (self.information + bounded) @ ties)

    @property
    def last_spread(self) -> np.ndarray:
        """Its rows for the model's own rho, sigma2 and alpha."""
        return self._spread[1:]

    @property
    def parameters(self) -> np.ndarray:
        return np.concatenate(
            [self.inner.parameters, self.point.parameters[RHO:][self.point.problem.free[RHO:]]]
        )

    @property
    def parameter_spread(self) -> np.ndarray:
        """R, for which RR' is the covariance of the thetas, and then of alpha, sigma2 and rho."""
        return linalg.block_diag(self.inner.parameter_spread, self._spread[:0:-1])

    @property
    def from_parameters(self) -> np.ndarray:
        """R, for which RR' is what not knowing the parameters adds for the coefficients, and then rho."""
        return np.hstack([self.inner.from_parameters, np.vstack([self.drift, np.eye(4)[0]]) @ self._spread])


def maximize_smooth(
    start: Point,
    base: MixedModel,
    blocks: Sequence[Block],
    thetas: Mapping[Block, np.ndarray],
    unit: float,
    tolerance: float = 0.02,
) -> SmoothFit:
    """Take rounds until one promises less than ``tolerance``. ``base`` has the columns of X."""
    fit = SmoothFit(start, base, blocks, thetas, unit, tolerance)
    gradient, information = fit.tied()
    for round_ in range(MOST_ROUNDS):
        step = newton_step(fit.point, np.r_[0, gradient], linalg.block_diag(1, information))[1:]
        gain = max(step @ gradient - step @ information @ step / 2, 0.0)
        fit.converged = gain < 0.05 and fit.distance < 0.5
        if gain < tolerance and fit.distance < 10 * tolerance:
            fit.value += gain
            break
        if round_ == MOST_ROUNDS - 1 or (there := fit.advanced(step)) is None:
            break
        near, step = gain < 2 and round_ > 0, (there.parameters - fit.point.parameters)[RHO:]
        fit = SmoothFit(there, base, blocks, fit.thetas, unit, tolerance)
        before, (gradient, fresh) = gradient, fit.tied()
        information = bfgs(information, step, before - gradient) if near and gain > tolerance / 10 else fresh
    return fit
