"""A linear spatial equation, and an estimate of it. Every estimator turns the one into the other."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from geospec.core.covariance import Covariance
from geospec.core.design import Design
from geospec.core.dummies import with_dummies
from geospec.core.groups import Groups
from geospec.core.process import Process
from geospec.inputs.sample import Sample
from geospec.inputs.weights.matrix import Weights
from geospec.numerics.absorb import Within, WithinPrecision, regression_on
from geospec.numerics.least_squares import LeastSquares


@dataclass(frozen=True, eq=False)
class Instruments:
    """The ``outside`` columns, which the user ``names``, stand in for the design's ``endogenous`` ones.

    They and the ``exogenous`` columns of X and WX are pooled: each of the ``regimes`` gets its share of them.
    """

    endogenous: tuple[str, ...]
    names: tuple[str, ...]
    outside: np.ndarray
    exogenous: np.ndarray
    regimes: Groups | None


@dataclass(frozen=True, eq=False)
class Equation:
    """y = rho Wy + X beta + WX theta + u and u = sum_k lambda_k M_k u + e, or the parts that are present.

    The M are ``error_weights``: those of W at ``error_orders``, or a ``second`` matrix of the user's.
    """

    sample: Sample
    design: Design
    lag: bool = False
    error_weights: tuple[Weights, ...] = ()
    error_orders: tuple[int, ...] = ()
    second: bool = False
    conditional: bool = False
    instruments: Instruments | None = None

    @property
    def endogenous(self) -> tuple[str, ...]:
        """The names of the design's columns that are correlated with the error."""
        return () if self.instruments is None else self.instruments.endogenous

    @property
    def spatial_weights(self) -> tuple[Weights, ...]:
        """The weights of rho and of each lambda."""
        return (self.sample.weights, *self.error_weights) if self.lag else self.error_weights


@dataclass(frozen=True, eq=False, kw_only=True)
class LinearFit(Equation):
    """``llf`` is NaN unless a likelihood was maximized. ``facts`` and ``notes`` go into the summary."""

    beta: np.ndarray
    method: str
    sigma2: float
    covariance: Covariance
    rho: float | None = None
    lambdas: tuple[float, ...] = ()
    llf: float = np.nan
    notes: tuple[str, ...] = ()
    facts: Mapping[str, object] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    traces: tuple[np.ndarray, np.ndarray] | None = None  # tr G_k and tr(G_k G_l), if the search found them

    @cached_property
    def theta(self) -> np.ndarray:
        """beta, rho and the lambdas."""
        return np.concatenate([self.beta, [] if self.rho is None else [self.rho], self.lambdas])

    @cached_property
    def cov(self) -> np.ndarray:
        matrix = self.covariance.matrix
        return matrix(self) if callable(matrix) else matrix

    @cached_property
    def process(self) -> Process:
        W = None if self.rho is None else self.sample.weights.sparse
        M = tuple(weights.sparse for weights in self.error_weights)
        return Process(self.sample.n, W, self.rho or 0.0, M, self.lambdas, self.conditional, self.design.root)

    @cached_property
    def within(self) -> Within | None:
        """The generalized least squares of anything whitened on the absorbed effects."""
        absorbed = self.design.absorbed
        if absorbed and self.conditional:
            return WithinPrecision(absorbed.matrix, self.process.B)
        return (
            Within(self.process.whiten(absorbed.matrix)) if absorbed and self.lambdas else self.design.within
        )

    def generalized_least_squares(self) -> LeastSquares:
        return regression_on(self.process.whiten(self.design.X), self.within)

    @cached_property
    def fixed_effects(self) -> list[np.ndarray]:
        """For each absorbed factor, the effect of each level."""
        if self.design.absorbed is None or self.within is None:
            return []
        left = self.process.disturbances(self.sample.y, self.design.X @ self.beta)
        return self.design.absorbed.by_factor(self.within.coefficients(self.process.whiten(left)))

    @cached_property
    def trend(self) -> np.ndarray:
        return self.trend_of(self.design)

    def trend_of(self, design: Design) -> np.ndarray:
        """X beta and the fixed effects, for the same columns and groups on any rows."""
        trend = design.X @ self.beta
        return trend if design.absorbed is None else trend + design.absorbed.total(self.fixed_effects)

    @cached_property
    def reduced(self) -> np.ndarray:
        return self.trend if self.rho is None else self.sample.weights.operator.solve(self.rho, self.trend)

    @cached_property
    def disturbances(self) -> np.ndarray:
        return self.process.disturbances(self.sample.y, self.trend)

    @cached_property
    def innovations(self) -> np.ndarray:
        return self.process.filter_errors(self.disturbances)

    @property
    def weighted_innovations(self) -> np.ndarray:
        """Their variance is sigma2 in every row."""
        return self.design.weighted(self.innovations)

    @cached_property
    def left_out(self) -> np.ndarray:
        """The mean of each y given the rows at all other places."""
        X = with_dummies(self.design) if self.conditional else self.design.X
        return self.process.leave_one_out(self.sample.y, X, sites=self.sample.sites, effects=self.within)
