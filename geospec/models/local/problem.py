"""One model for all the smoothers: y = C·beta + X·b(z) + a local polynomial in z + u.

CPAR has only X, and LWR only the polynomial. The semiparametric model has C, the polynomial and perhaps X.

Under case weights, a ``LocalDesign`` and its estimators work on rows multiplied by the roots of the weights,
whose errors have one variance. Coefficients are the same for such rows, and new rows need no weight.
"""

import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from geospec.core.case_weights import CaseWeights
from geospec.models.local.correlation import Correlation
from geospec.models.local.domain import Domain
from geospec.models.local.windows import WindowRule
from geospec.numerics.least_squares import LeastSquares
from geospec.numerics.local.folds import Folds
from geospec.numerics.local.regression import LocalRegression, Neighbourhoods
from geospec.numerics.local.sites import SATURATED, site_errors
from geospec.numerics.local.smoother import EXACT_PAIRS, Smoother
from geospec.numerics.local.space import KERNELS


@dataclass(frozen=True, eq=False)
class Layout:
    """``varying`` and ``constant`` are columns of the sample's X. ``intercept`` puts a local one first."""

    domain: Domain
    rule: WindowRule
    kernel: str
    intercept: bool
    varying: tuple[int, ...]
    constant: tuple[int, ...] = ()
    degree: int = 0
    exact: bool = False
    robust: bool = False
    case_weights: CaseWeights | None = None
    correlation: Correlation | None = None

    @property
    def cov(self) -> str:
        return self.correlation.cov if self.correlation else "robust" if self.robust else "classical"

    @cached_property
    def roots(self) -> np.ndarray:
        return np.ones(self.domain.sample.n) if self.case_weights is None else self.case_weights.roots

    @property
    def y(self) -> np.ndarray:
        """The response as estimators take it."""
        return self.domain.sample.y * self.roots

    @cached_property
    def monomials(self) -> np.ndarray:
        axes = range(len(self.domain.names))
        linear = [(axis, -1) for axis in axes if self.degree > 0]
        square = list(itertools.combinations_with_replacement(axes, 2)) if self.degree > 1 else []
        return np.array(linear + square, dtype=np.int64).reshape(-1, 2)

    @cached_property
    def regressor_names(self) -> list[str]:
        return ["Intercept"] * self.intercept + [self.domain.sample.names[j] for j in self.varying]

    @cached_property
    def constant_names(self) -> list[str]:
        return [self.domain.sample.names[j] for j in self.constant]

    @cached_property
    def names(self) -> list[str]:
        """Of the local coefficients, and then the constant ones."""
        taken = self.regressor_names + self.constant_names
        axes = [f"slope({name})" if name in taken else name for name in self.domain.names]
        terms = [
            axes[a] if b < 0 else f"{axes[a]}^2" if a == b else f"{axes[a]}*{axes[b]}"
            for a, b in self.monomials
        ]
        return (
            self.regressor_names + [f"local({t})" if t in taken else t for t in terms] + self.constant_names
        )

    @property
    def term_rules(self) -> list[WindowRule]:
        """The rule for each coefficient of a multiscale fit."""
        return [(self.rule.by_term or {}).get(name, self.rule) for name in self.names]

    def regressors(self, X: np.ndarray) -> np.ndarray:
        return np.c_[np.ones((len(X), int(self.intercept))), X[:, self.varying]]

    def scales(self, coordinates: np.ndarray) -> np.ndarray:
        """What each local coefficient is multiplied by to be reported."""
        axes = np.c_[self.domain.slope_scales(coordinates), np.ones(len(coordinates))]
        return np.c_[np.ones((len(axes), len(self.regressor_names))), axes[:, self.monomials].prod(axis=2)]

    def problem(self, rows: np.ndarray | slice = slice(None)) -> "LocalDesign":
        """The model on these rows of the sample."""
        sample = self.domain.sample
        everywhere = self.domain.coordinates()
        X, y, coordinates, sites = (
            sample.X[rows],
            sample.y[rows],
            everywhere[rows],
            self.domain.sites(everywhere),
        )
        places = Neighbourhoods(
            self.domain.space(coordinates),
            coordinates,
            KERNELS[self.kernel],
            np.c_[X, y],
            None if sites is None else sites[rows],
        )
        roots = self.roots[rows, None]
        regression = LocalRegression(places, self.regressors(X) * roots, self.intercept, self.monomials)
        ground = self.domain.ground()
        if ground is None or not np.ptp(ground[rows], axis=0).any():
            ground = places.space.embed(everywhere)
        folds = Folds(places, ground[rows])
        budget = math.inf if self.exact else EXACT_PAIRS
        return LocalDesign(regression, X[:, self.constant] * roots, self.rule, budget, folds, roots)


@dataclass(frozen=True, eq=False)
class LocalDesign:
    """A model on given rows, ready for any y. ``budget`` bounds the work that is done exactly."""

    regression: LocalRegression
    C: np.ndarray
    rule: WindowRule
    budget: float
    folds: Folds
    roots: np.ndarray  # (n, 1) what each row has been multiplied by

    @property
    def n(self) -> int:
        return len(self.C)

    def level(self, y: np.ndarray) -> float:
        """The mean of y, if the intercept can take it."""
        roots = self.roots[:, 0]
        return float(roots @ y / (roots @ roots)) * self.regression.intercept

    def smoother(self, size: float) -> Smoother:
        return Smoother(self.regression, self.rule.windows(size, self.n), budget=self.budget)

    def candidates(self) -> np.ndarray:
        return self.rule.candidates(self.regression.places, self.regression.k)

    @cached_property
    def orthonormal(self) -> np.ndarray:
        """A basis of what C adds to the local regressors, which the smoother reproduces anyway."""
        order = self.regression.places.order
        basis = np.linalg.qr(np.c_[self.regression.X, self.C][order])[0] if self.C.shape[1] else self.C
        return self.regression.places.scatter(basis[:, self.regression.X.shape[1] :])

    @cached_property
    def _global(self) -> LeastSquares:
        return LeastSquares(self.regression.X)

    def global_loo(self, Y: np.ndarray) -> np.ndarray:
        """Leave-one-out residuals of OLS on the local regressors. They stand in for a saturated window's."""
        places, leverage, Q = self.regression.places, self._global.leverage, self._global.Q
        if len(places.sites):
            return site_errors(self._global.residuals(Y), Q, Q, places.scatter(places.sites))
        return self._global.residuals(Y) / np.where(leverage > SATURATED, np.nan, 1 - leverage)[:, None]

    def holding(self, j: int) -> "LocalDesign":
        """The same with local coefficient j constant. The polynomial goes with the intercept."""
        old = self.regression
        intercept = old.intercept and j > 0
        monomials = old.monomials if intercept else old.monomials[:0]
        regression = LocalRegression(old.places, np.delete(old.X, j, axis=1), intercept, monomials)
        return replace(self, regression=regression, C=np.c_[self.C, old.X[:, j]])
