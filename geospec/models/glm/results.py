"""The result of a generalized linear model."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from geospec.core.discrete import Discrete
from geospec.core.global_result import GlobalResult
from geospec.core.result import EFFECTS, EFFECTS_WITH_ERRORS
from geospec.display.tables import Summary, summarize
from geospec.errors import GeospecError, check_flag
from geospec.models.glm.diagnostics import Diagnostics
from geospec.numerics.glm import GLMFit, fit_glm
from geospec.numerics.leave_out import group_errors, refit_influential, single_errors
from geospec.numerics.rank import dependent_columns
from geospec.numerics.statistic import as_frame

_RATIOS = {"log": "Rate ratios", "logit": "Odds ratios"}
_SMALL_MOVE = 0.005  # of the index. One Newton step then errs by about its square.


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GLMResult(GlobalResult):
    """A fit of counts or successes. It has all that a :class:`Result` has.

    Predictions, residuals and effects are in expected counts, exposure included, or in probabilities.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
        On the scale of the index. A negative binomial's end with ``alpha``, where the variance is
        mean + alpha · mean². A coefficient that separation leaves without an estimate has no error.
    llf, aic, bic, deviance : float
    sigma2 : float
        The dispersion: Pearson's statistic over its degrees of freedom, near 1 if the family suits.
    resid_pearson : Series
        The residuals, each over its standard deviation.
    """

    _family: Discrete
    _fit: GLMFit
    _diagnostics: Diagnostics
    _separated: np.ndarray

    _kinds = ("reduced", "loo")  # type: ignore[assignment]

    @property
    def bse(self) -> pd.Series:
        return super().bse.mask(np.pad(self._separated, (0, len(self._added))))

    @property
    def sigma2(self) -> float:
        return self._diagnostics.dispersion

    @property
    def llf(self) -> float:
        return self._fit.llf

    @property
    def aic(self) -> float:
        return -2 * self.llf + 2 * len(self._theta)

    @property
    def bic(self) -> float:
        return float(-2 * self.llf + np.log(self.nobs) * len(self._theta))

    @property
    def deviance(self) -> float:
        return float(self._family.loss(self.sample.y, self._in_sample("reduced"), self._size).sum())

    @property
    def resid_pearson(self) -> pd.Series:
        return self.sample.series(self._diagnostics.pearson, "pearson_residual")

    def ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each term's rate ratio or odds ratio for one more unit, with its 1 - alpha interval."""
        if self._link not in _RATIOS:
            raise GeospecError("A probit has no odds ratios. Read impacts(), or use link='logit'.")
        logs = pd.concat([self.params, self.conf_int(alpha)], axis=1, keys=range(2))
        logs = logs.set_axis(["ratio", "lower", "upper"], axis=1).iloc[
            int(self.sample.has_intercept) : self.sample.k
        ]
        with np.errstate(over="ignore"):
            return np.exp(logs)

    def impacts(self) -> pd.DataFrame:
        """The mean effect of each column of X on the expected count or the probability.

        That of a category is the change from the reference category. Nothing spills over.
        """
        sample, rows = self.sample, {}
        categories = sample.design.levels if sample.design else {}
        for term, columns in sample.terms.items():
            dummies = term in categories and (sample.X[:, columns] ** 2 == sample.X[:, columns]).all()
            for j in columns:
                unit = np.broadcast_to(np.eye(sample.k)[j], sample.X.shape)
                rows[j] = self._change(j, list(columns)) if dummies else self._slope(unit)
        shown = range(sample.has_intercept, sample.k)
        names = [sample.names[j] for j in shown]
        return pd.DataFrame([rows[j] for j in shown], names, list(EFFECTS_WITH_ERRORS), dtype=float)

    def marginal_effects(self, variable: str, *, average: bool = True) -> pd.Series | pd.DataFrame:
        """The effect of a variable on the expected count or the probability, through every term it enters.

        Returns the mean over the rows with its standard error, or with ``average=False`` each row's.
        """
        D = self.sample.derivative(variable)
        if check_flag("average", average):
            return pd.Series(self._slope(D), list(EFFECTS_WITH_ERRORS), name=variable)
        effect = self._slopes(self._fit.index)[0] * (D @ self._fit.params)
        return self.sample.frame(np.outer(effect, [1, 0, 1]), list(EFFECTS))

    def tests(self) -> pd.DataFrame:
        """Moran's test of the Pearson residuals, which allows for overdispersion, and a test of that."""
        return as_frame(self._diagnostics.tests())

    def predict_held_out(self, rows: np.ndarray) -> np.ndarray:
        """A category that occurs only in these rows counts as the reference."""
        X, y, size = self.sample.X, self.sample.y[~rows], self._size
        self.model.outcome.check_response(self.sample.take(~rows))
        X = np.delete(X, dependent_columns(X[~rows]), axis=1)
        return self._family.mean(X[rows] @ fit_glm(self._family, X[~rows], y, size[~rows]).params, size[rows])

    def to_record(self) -> dict[str, object]:
        record = {name: getattr(self, name) for name in ("llf", "aic", "bic", "deviance")}
        return super().to_record() | record | ({"ratios": self.ratios()} if self._link in _RATIOS else {})

    def summary(self) -> Summary:
        """The estimates, as ratios too, the mean effects on the response, and every warning."""
        facts = {**self.sample.facts(), **self._family.facts(), "Method": "maximum likelihood"}
        facts |= {"Standard errors": self._covariance.description, **self._measures(), "BIC": self.bic}
        facts |= {"Deviance": self.deviance, "Pearson dispersion": self.sigma2}
        facts[self._family.explained_label] = self.pseudo_r2()
        tables = {"": self._estimates()}
        if self.sample.k > self.sample.has_intercept:
            if self._link in _RATIOS:
                tables[_RATIOS[self._link]] = self.ratios().set_axis(["ratio", "2.5%", "97.5%"], axis=1)
            effects = self.impacts()[["total", "total_se"]].set_axis(["effect", "se"], axis=1)
            tables[f"Mean effects on the {self._family.mean_label}"] = effects
        return summarize(f"{self.model.title} (GLM)", facts, tables, (), self.warnings)

    def _measures(self) -> dict[str, object]:
        return {"Log-likelihood": self.llf, "AIC": self.aic}

    def _columns(self) -> pd.DataFrame:
        return super()._columns().assign(pearson_residual=self._diagnostics.pearson)

    @property
    def _size(self) -> np.ndarray:
        return self._diagnostics.size

    @property
    def _link(self) -> str:
        return str(self._family.options.get("link", "log"))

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
        root = np.sqrt(np.maximum(-second, 1e-14))
        H, score = np.linalg.qr(X * root[:, None])[0], first / root
        if sites is None:
            errors = single_errors(np.ones(len(y)), H, score)
        else:
            errors = group_errors(sparse.eye_array(len(y)), H, score, sites)
        move = (score - errors) / root

        def refit(rows: np.ndarray) -> np.ndarray:
            return X[rows] @ fit_glm(self._family, X[~rows], y[~rows], size[~rows], self._fit).params

        return refit_influential(index + move, np.abs(move) * (np.abs(move) > _SMALL_MOVE), sites, refit)

    def _slopes(self, index: np.ndarray) -> list[np.ndarray]:
        return [self._family.from_rate(slope, self._size) for slope in self._family.slopes(index)]

    def _slope(self, D: np.ndarray) -> list[float]:
        """The mean effect when X moves by D."""
        (first, second), move = self._slopes(self._fit.index), D @ self._fit.params
        gradient = (first @ D + (second * move) @ self.sample.X) / self.nobs
        return self._with_error(first @ move / self.nobs, gradient, np.flatnonzero(D.any(axis=0)))

    def _change(self, column: int, dummies: list[int]) -> list[float]:
        """The mean effect of moving every row from the reference category to another."""
        X, effect, gradient = self.sample.X.copy(), 0.0, np.zeros(self.sample.k)
        X[:, dummies] = 0
        for value, sign in ((0, -1), (1, 1)):
            X[:, column] = value
            effect += sign * self._family.mean(X @ self._fit.params, self._size).mean()
            gradient += sign * self._slopes(X @ self._fit.params)[0] @ X / self.nobs
        return self._with_error(effect, gradient, np.arange(self.sample.k) == column)

    def _with_error(self, effect: float, gradient: np.ndarray, moved: np.ndarray) -> list[float]:
        """By the delta method."""
        variance = gradient @ self._cov[: self.sample.k, : self.sample.k] @ gradient
        se = np.nan if self._separated[moved].any() else np.sqrt(max(variance, 0))
        return [effect, 0.0, effect, se, 0.0, se]
