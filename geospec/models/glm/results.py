"""The result of a generalized linear model."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from geospec.core.discrete import Discrete
from geospec.core.result import EFFECTS
from geospec.display.tables import Summary, summarize
from geospec.errors import check_flag
from geospec.models.glm.categories import States
from geospec.models.glm.diagnostics import Diagnostics
from geospec.models.glm.likelihood_result import RATIOS, LikelihoodResult
from geospec.numerics.glm import GLMFit, fit_glm
from geospec.numerics.leave_out import group_errors, refit_influential, single_errors
from geospec.numerics.rank import dependent_columns
from geospec.numerics.statistic import as_frame

_SMALL_MOVE = 0.005  # of the index. One Newton step then errs by about its square.


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GLMResult(LikelihoodResult):
    """A fit of counts or successes. It has all that a :class:`Result` has.

    Predictions, residuals and effects are in expected counts, exposure included, or in probabilities.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
        On the scale of the index. A negative binomial's end with ``alpha``, where the variance is
        mean + alpha · mean². A coefficient that separation leaves without an estimate has no error.
    llf, aic, bic, deviance : float
        Rows count by any case weights, scaled to a mean of 1.
    sigma2 : float
        The dispersion: Pearson's statistic over its degrees of freedom, near 1 if the family suits.
    resid_pearson : Series
        The residuals, each over its standard deviation.
    """

    _family: Discrete
    _fit: GLMFit
    _diagnostics: Diagnostics

    _kinds = ("reduced", "loo")  # type: ignore[assignment]

    @property
    def sigma2(self) -> float:
        return self._diagnostics.dispersion

    @property
    def llf(self) -> float:
        return self._fit.llf

    @property
    def deviance(self) -> float:
        return float(self._shares @ self._family.loss(self.sample.y, self._in_sample("reduced"), self._size))

    @property
    def resid_pearson(self) -> pd.Series:
        return self.sample.series(self._diagnostics.pearson, "pearson_residual")

    def ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each term's rate ratio or odds ratio for one more unit, with its 1 - alpha interval."""
        return self._ratios(self._fit.params, self.bse.to_numpy()[: self.sample.k], alpha)

    def marginal_effects(self, variable: str, *, average: bool = True) -> pd.Series | pd.DataFrame:
        """The effect of a variable on the expected count or the probability, through every term it enters.

        Returns the mean over the rows with its standard error, or with ``average=False`` each row's.
        For a category it returns a row for each level: the mean effects of that level against the reference.
        """
        if check_flag("average", average):
            return self._mean_effects(variable)
        effect = self._slopes(self._fit.index)[0] * (self.sample.derivative(variable) @ self._fit.params)
        return self.sample.frame(np.outer(effect, [1, 0, 1]), list(EFFECTS))

    def tests(self) -> pd.DataFrame:
        """Moran's test of the Pearson residuals, which allows for overdispersion, and a test of that.

        Both are tests of the fit without any case weights.
        """
        return as_frame(self._diagnostics.tests())

    def predict_held_out(self, rows: np.ndarray) -> np.ndarray:
        """A category that occurs only in these rows counts as the reference."""
        rows = self._mask(rows)
        X, y, size = self.sample.X, self.sample.y[~rows], self._size
        self.model.outcome.check_response(self.sample.take(~rows))
        X = np.delete(X, dependent_columns(X[~rows]), axis=1)
        fit = fit_glm(self._family, X[~rows], y, size[~rows], weights=self._shares[~rows])
        return self._family.mean(X[rows] @ fit.params, size[rows])

    def to_record(self) -> dict[str, object]:
        ratios = {"ratios": self.ratios()} if self._link in RATIOS else {}
        return super().to_record() | {"deviance": self.deviance} | ratios

    def summary(self) -> Summary:
        """The estimates, as ratios too, the mean effects on the response, and every warning."""
        facts = {**self._sample_facts(), **self._family.facts(), "Method": "maximum likelihood"}
        facts |= {"Standard errors": self._covariance.description, **self._measures(), "BIC": self.bic}
        facts |= {"Deviance": self.deviance, "Pearson dispersion": self.sigma2}
        facts[self._family.explained_label] = self.pseudo_r2()
        tables = {"": self._estimates()}
        if self.sample.k > self.sample.has_intercept:
            if self._link in RATIOS:
                tables[RATIOS[self._link]] = self.ratios().set_axis(["ratio", "2.5%", "97.5%"], axis=1)
            effects = self.impacts()[["total", "total_se"]].set_axis(["effect", "se"], axis=1)
            tables[f"Mean effects on the {self._family.mean_label}"] = effects
        return summarize(f"{self.model.title} (GLM)", facts, tables, self._shared_notes(), self.warnings)

    def _columns(self) -> pd.DataFrame:
        return super()._columns().assign(pearson_residual=self._diagnostics.pearson)

    @property
    def _size(self) -> np.ndarray:
        return self._diagnostics.size

    @property
    def _shares(self) -> np.ndarray:
        return np.ones(self.nobs) if self._row_shares is None else self._row_shares

    def _in_sample(self, kind: str) -> np.ndarray:
        return self._family.mean(self._left_out if kind == "loo" else self._fit.index, self._size)

    def _for_new_data(self, new_data: pd.DataFrame, kind: str) -> np.ndarray:
        size = 1.0 if self._family.binary else self._family.size(self.sample, new_data)
        return self._family.mean(self.sample.design_matrix(new_data) @ self._fit.params, size)

    @cached_property
    def _left_out(self) -> np.ndarray:
        """Each index without its place's rows: a Newton step (Pregibon 1981), or a refit if that is long."""
        X, y, size, index, sites = (
            self.sample.X,
            self.sample.y,
            self._size,
            self._fit.index,
            self.sample.sites,
        )
        first, second = self._family.derivatives(y, index, size)
        root = np.sqrt(self._shares * np.maximum(-second, 1e-14))
        H, score = np.linalg.qr(X * root[:, None])[0], self._shares * first / root
        if sites is None:
            errors = single_errors(np.ones(len(y)), H, score)
        else:
            errors = group_errors(sparse.eye_array(len(y)), H, score, sites)
        move = (score - errors) / root

        def refit(rows: np.ndarray) -> np.ndarray:
            return (
                X[rows]
                @ fit_glm(
                    self._family, X[~rows], y[~rows], size[~rows], self._fit, self._shares[~rows]
                ).params
            )

        return refit_influential(index + move, np.abs(move) * (np.abs(move) > _SMALL_MOVE), sites, refit)

    def _slopes(self, index: np.ndarray) -> list[np.ndarray]:
        return [self._family.from_rate(slope, self._size) for slope in self._family.slopes(index)]

    def _slope(self, D: np.ndarray) -> np.ndarray:
        (first, second), move = self._slopes(self._fit.index), D @ self._fit.params
        return self._with_error(first @ move, first @ D + (second * move) @ self.sample.X)

    def _change(self, states: States) -> np.ndarray:
        total, gradient = 0.0, np.zeros(self.sample.k)
        for sign, moves in zip((-1, 1), states, strict=True):
            X = self.sample.X.copy()
            X[:, list(moves)] += np.column_stack(list(moves.values()))
            total += sign * self._family.mean(X @ self._fit.params, self._size).sum()
            gradient += sign * self._slopes(X @ self._fit.params)[0] @ X
        return self._with_error(total, gradient)

    def _with_error(self, total: float, gradient: np.ndarray) -> np.ndarray:
        """From the sum over the rows, by the delta method. Nothing spills over."""
        se = np.sqrt(max(gradient @ self._cov[: self.sample.k, : self.sample.k] @ gradient, 0))
        return np.array([total, 0.0, total, se, 0.0, se]) / self.nobs
