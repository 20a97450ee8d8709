"""A generalized linear model fitted to a design, which may have lags, regimes and absorbed effects."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from geospec.core.design import Design
from geospec.core.discrete import Discrete
from geospec.errors import GeospecError
from geospec.models.glm.fixed_effects import Settled
from geospec.numerics.absorb import LEAST_WEIGHT, AbsorbingLeastSquares, Within, weighted_within
from geospec.numerics.glm import GLMFit, fit_glm
from geospec.numerics.least_squares import LeastSquares


@dataclass(frozen=True, eq=False)
class GLMData:
    """The outcomes of a design's rows. Its case weights, with a mean of 1, count in the likelihood."""

    design: Design
    y: np.ndarray
    size: np.ndarray

    @property
    def shares(self) -> np.ndarray:
        return np.ones(len(self.y)) if self.design.case_weights is None else self.design.case_weights

    def take(self, rows: np.ndarray) -> "GLMData":
        return GLMData(self.design.take(rows), self.y[rows], self.size[rows])

    def fit(self, family: Discrete, near: GLMFit | None = None) -> GLMFit:
        """The design must have full rank, and no row that its group settles."""
        dummies = self.design.absorbed.matrix if self.design.absorbed else None
        return fit_glm(family, self.design.X, self.y, self.size, near, self.shares, dummies)

    def pearson(self, family: Discrete, index: np.ndarray) -> np.ndarray:
        """The residuals, each over its standard deviation."""
        information = np.maximum(family.information(index, self.size), LEAST_WEIGHT)
        return family.derivatives(self.y, index, self.size, 1)[0] / np.sqrt(information)

    def regression(self, weights: np.ndarray) -> LeastSquares:
        """The design with each row multiplied by the root of a weight, which is kept just above zero."""
        X = self.design.X * np.sqrt(np.maximum(weights, LEAST_WEIGHT))[:, None]
        if self.design.absorbed is None:
            return LeastSquares(X)
        return AbsorbingLeastSquares(X, weighted_within(self.design.absorbed.matrix, weights))


@dataclass(frozen=True, eq=False)
class GLMEstimate:
    """``fit`` is that of the ``informative`` part of the ``whole``: the rows not settled, and ``columns``.

    The other columns add nothing on those rows, and have the coefficient 0. ``family`` has the fitted alpha.
    """

    whole: GLMData
    settled: Settled
    columns: np.ndarray
    informative: GLMData
    family: Discrete
    fit: GLMFit

    @property
    def design(self) -> Design:
        return self.whole.design

    @cached_property
    def rows(self) -> np.ndarray:
        """The mask of the informative rows."""
        return ~self.settled.rows

    @cached_property
    def beta(self) -> np.ndarray:
        beta = np.zeros(self.design.X.shape[1])
        beta[self.columns] = self.fit.params
        return beta

    @cached_property
    def fixed_effects(self) -> list[np.ndarray]:
        """For each absorbed factor, the effect of each level."""
        every, used = self.design.absorbed, self.informative.design.absorbed
        if every is None or used is None:
            return []
        trend = self.design.X @ self.beta
        effects = used.by_factor(Within(used.matrix).coefficients(self.fit.index - trend[self.rows]))
        return self.settled.completed(effects, every, trend)

    def trend_of(self, design: Design) -> np.ndarray:
        """The index, for the same columns and groups on any rows."""
        trend = design.X @ self.beta
        return trend if design.absorbed is None else trend + design.absorbed.total(self.fixed_effects)

    @cached_property
    def index(self) -> np.ndarray:
        index = self.settled.exact_index.copy()
        index[self.rows] = self.fit.index
        return index

    @property
    def llf(self) -> float:
        whole = self.whole
        return float(whole.shares @ self.family.loglik(whole.y, self.index, whole.size))

    @cached_property
    def weights(self) -> np.ndarray:
        """The information that each informative row has about its index."""
        return self.informative.shares * self.family.information(self.fit.index, self.informative.size)

    @cached_property
    def regression(self) -> LeastSquares:
        """The last step of Fisher scoring."""
        return self.informative.regression(self.weights)

    @cached_property
    def pearson(self) -> np.ndarray:
        return self.whole.pearson(self.family, self.index) * self.rows

    @property
    def dispersion(self) -> float:
        """Pearson's statistic over its degrees of freedom, which is near 1 if the family's variance holds."""
        return float(self.whole.shares @ self.pearson**2 / self.regression.df_resid)


def estimate_glm(whole: GLMData, family: Discrete, near: GLMFit | None = None) -> GLMEstimate:
    """``near`` has an index for every row, from which to start."""
    settled = Settled.of(whole.design.absorbed, family, whole.y, whole.size)
    if not (rows := ~settled.rows).any():
        raise GeospecError(
            "The fixed effects leave nothing to estimate: no group has several rows with something other "
            f"than {'one outcome' if family.binary else 'zeros'}. Name larger groups."
        ).coded("all-rows-settled")
    used = whole if rows.all() else whole.take(rows)
    columns = used.design.independent_columns()
    used = replace(used, design=used.design.with_columns(columns))
    fit = used.fit(family, near and replace(near, index=near.index[rows]))
    return GLMEstimate(whole, settled, columns, used, family.at(fit.alpha), fit)
