"""The regression that a multivariate field implies for y, with its tests and predictions."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd

from geospec.core.description import Description
from geospec.core.design import order_weights
from geospec.core.predictor import HeldOut
from geospec.core.process import Process, inside
from geospec.inputs.sample import Sample
from geospec.models.linear.estimate import LinearFit
from geospec.models.linear.nesting import same_weights
from geospec.models.linear.prediction import Estimator
from geospec.models.linear.predictor import LinearPredictor
from geospec.models.linear.results import ParametricResult
from geospec.numerics.field import FieldFit, Restrictions, fit_field
from geospec.numerics.least_squares import LeastSquares
from geospec.numerics.rank import dependent_columns
from geospec.numerics.statistic import as_frame, f_test, likelihood_ratio, wald


def variables(sample: Sample) -> np.ndarray:
    """The columns of the field: the terms, then y."""
    return np.column_stack([sample.X[:, 1:], sample.y])


def coefficients(field: FieldFit, rho: float) -> np.ndarray:
    """Those of 1, X, W1 and WX in the mean of y given everything else (Arbia 2005, equation 72)."""
    beta, alpha = -field.P[-1, :-1] / field.P[-1, -1], field.B[-1, :-1] / field.P[-1, -1]
    x_mean, y_mean = field.mean[:-1], field.mean[-1]
    return np.r_[y_mean - beta @ x_mean, beta, -rho * y_mean - alpha @ x_mean, alpha] + 0.0


def covariance(field: FieldFit) -> np.ndarray:
    """That of the coefficients and rho, by the delta method. The means are independent of P and B."""
    rows = np.array([-field.P[-1], field.B[-1]]) / field.P[-1, -1]  # (beta, -1) and (alpha, rho)
    moves = field.slopes[:, :, -1] * [[-1], [1]]
    slopes = (moves - rows * field.slopes[:, :1, -1:, -1]) / field.P[-1, -1]
    constants = -slopes @ field.mean
    by_matrices = np.column_stack([constants[:, 0], slopes[:, 0, :-1], constants[:, 1], slopes[:, 1]])
    by_means = np.zeros((len(field.mean), by_matrices.shape[1]))
    by_means[:, [0, len(field.mean)]] = -rows.T
    return by_matrices.T @ field.cov @ by_matrices + by_means.T @ field.mean_cov @ by_means


class _Conditional(Process):
    """Given X, y has the mean of a lag model and the precision A, in place of A'A."""

    @cached_property
    def B(self) -> Any:
        return self.A


class FieldEstimate(LinearFit):
    @cached_property
    def process(self) -> Process:
        return _Conditional(self.sample.n, self.sample.weights.sparse, self.rho or 0.0, (), (), True)

    @cached_property
    def left_out(self) -> np.ndarray:
        free = self.design.X[:, self.beta != 0]  # A diagonal P fixes the coefficients of X at zero.
        free = np.delete(free, list(dependent_columns(free)), axis=1)
        return self.process.leave_one_out(self.sample.y, free, sites=self.sample.sites)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FieldResult(ParametricResult):
    """A fit of ``mcar``. ``sigma2`` is the variance of y at a place given everything else.

    Deviations from the means add a multiple of W's row sums to the intercept. Predictions include it,
    but it is no parameter of its own, so ``params`` leaves it out.
    """

    _field: FieldFit
    _restrictions: Restrictions

    @property
    def means(self) -> pd.Series:
        """The estimated means of y and of the terms."""
        return pd.Series(np.roll(self._field.mean, 1), self._variable_names, name="mean")

    @property
    def precision(self) -> pd.DataFrame:
        """P, the precision of the variables at one place given all other places."""
        return self._matrix(self._field.P)

    @property
    def interaction(self) -> pd.DataFrame:
        """B, which ties each variable to each at a neighbouring place."""
        return self._matrix(self._field.B)

    @property
    def bse(self) -> pd.Series:
        """The standard errors. A coefficient that is fixed at zero has none."""
        return super().bse.where(lambda errors: errors > 0)

    def tests(self) -> pd.DataFrame:
        """Tests that y does not depend on its neighbours (alpha = rho = 0), and that nothing does (B = 0).

        The F test is only approximate, because Wy is not a fixed regressor: it rejects too often.
        """
        sample, null = self.sample, "alpha = rho = 0"
        Z, tests = variables(sample), {}
        for name, linked, words in (("lr_y_dependence", sample.k - 1, null), ("lr_independence", 0, "B = 0")):
            narrow = replace(self._restrictions, linked=linked)
            llf = fit_field(Z, sample.weights.operator, narrow).llf
            tests[name] = likelihood_ratio(self.llf, llf, len(self._field.cov) - narrow.size, words)
        tests["wald_rho"] = wald(self._estimate.theta[-1:], self._estimate.cov[-1:, -1:], "rho = 0")
        # Equation 88, in its usual form.
        ols = LeastSquares(sample.X)
        resid, lags = ols.residuals(sample.y), ols.beyond(sample.weights.sparse @ (Z - self._field.mean))
        rss, df = resid @ resid, lags.shape[1]
        tests["f_approximate"] = f_test(
            rss, rss - np.sum((resid @ lags) ** 2), df, sample.n - sample.k - df, null
        )
        return as_frame(tests)

    @cached_property
    def predictor(self) -> "FieldPredictor":
        fit, model = self._estimate, cast(Estimator, self.model)
        return FieldPredictor(self.sample, fit.design, fit.beta, fit.rho, fit, model, self._restrictions)

    @property
    def description(self) -> Description:
        base = super().description
        return replace(
            base, footnotes=["the likelihood and AIC are those of y and X together.", *base.footnotes]
        )

    def _obstacle(self, wide: ParametricResult) -> str | None:
        if not isinstance(wide, FieldResult) or not np.array_equal(self.sample.X, wide.sample.X):
            return self._why_not_containing(wide)
        if not same_weights(self.sample.weights, wide.sample.weights):
            return "their weights differ"
        mine, theirs = self._restrictions, wide._restrictions
        crossed = theirs.diagonal > mine.diagonal or theirs.common_rho > mine.common_rho
        return "each has a restriction that the other lacks" if crossed else None

    def _why_not_containing(self, narrow: ParametricResult) -> str | None:
        return "mcar's likelihood is that of y and X together, so both must be mcar with the same terms"

    @property
    def _count(self) -> int:
        return len(self._field.cov) + self.sample.k

    @property
    def _shown(self) -> np.ndarray:
        return np.delete(np.arange(2 * self.sample.k + 1), self.sample.k)

    @property
    def _variable_names(self) -> list[str]:
        return [self.sample.y_name, *self.sample.names[1:]]

    def _matrix(self, values: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(np.roll(values, 1, axis=(0, 1)), self._variable_names, self._variable_names)


@dataclass(frozen=True, eq=False)
class FieldPredictor(LinearPredictor):
    restrictions: Restrictions

    def held_out(self, rows: np.ndarray) -> HeldOut:
        training, k = self.sample.take(~rows), self.sample.k
        order_weights(training.weights, [1])
        kept = np.setdiff1d(np.arange(k), dependent_columns(training.X))
        Z = np.column_stack([training.X[:, kept[1:]], training.y])
        field = fit_field(Z, training.weights.operator, replace(self.restrictions, p=len(kept)))
        rho = inside(field.B[-1, -1] / field.P[-1, -1], self.sample.weights)
        trend = self.fit.design.X[:, np.concatenate([kept, k + kept])] @ coefficients(field, rho)
        return replace(self.fit.process, rho=rho).fill(self.sample.y, trend, rows)[rows], {}
