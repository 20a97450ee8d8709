"""The tests and estimates that strategies use. Nothing is computed until it is asked for, and nothing twice.

``Setting`` holds the work that depends on X and W alone. ``Statistics`` holds that on y: the sample's own,
or a matrix with a column for each replication.
"""

import re
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np
from scipy import sparse

from geospec.core.islands import indicators, island_name, island_orders
from geospec.core.likelihood import WithLikelihood
from geospec.errors import GeospecError, quietly
from geospec.inputs.sample import Sample
from geospec.models.api.least_squares_lag import fit_lags_by_least_squares
from geospec.models.registry import MODELS
from geospec.numerics.batch_likelihood import Estimates, LogdetTable, error_estimates, lag_estimates
from geospec.numerics.dependence import Dependence, Scores
from geospec.numerics.filtering import Filtering
from geospec.numerics.least_squares import LeastSquares, gaussian_llf, inner
from geospec.numerics.rank import dependent_columns
from geospec.numerics.statistic import Statistic, f_test, likelihood_ratio
from geospec.specification.candidates import OLS, SAR, Candidate, Hypothesis, Lag, moran


def batches(replications: int, n: int) -> list[int]:
    """The sizes of the batches in which replications on n places are made."""
    size = min(max(1_000_000 // n, 2), 500)
    return [min(size, replications - done) for done in range(0, replications, size)]


class Setting:
    """X and W. ``terms`` maps each term of the formula to its columns, by default as in the sample."""

    def __init__(self, sample: Sample, terms: Mapping[str, tuple[int, ...]] | None = None) -> None:
        self.sample, terms = sample, terms or sample.terms
        self.terms = tuple(term for term in terms if term != "Intercept")
        self.columns = {name: (position,) for position, name in enumerate(sample.names)} | dict(terms)
        self._identified: dict[tuple[Lag, ...], bool] = {}
        self._islands: dict[tuple[tuple[Lag, ...], tuple[int, ...]], tuple[int, ...]] = {}
        self._with_islands: dict[tuple[int, ...], Setting] = {}

    def matrix(self, order: int = 1) -> sparse.csr_array:
        return self.sample.weights.order(order).sparse

    def lagged(self, model: Candidate) -> list[tuple[int, int]]:
        """The order and the column of each lagged regressor, as they stand in the design."""
        return sorted({(lag.order, column) for lag in model.lags for column in self.columns[lag.term]})

    def islands(self, model: Candidate) -> tuple[int, ...]:
        """The orders of contiguity whose islands have their own intercept in the model."""
        if (key := (model.lags, model.y_orders)) not in self._islands:
            weights, orders = self.sample.weights, {*model.y_orders, *(lag.order for lag in model.lags)}
            alone = any(weights.order(order).islands.any() for order in orders)
            self._islands[key] = island_orders(self._lagged_design(model), weights, orders) if alone else ()
        return self._islands[key]

    def with_islands(self, orders: tuple[int, ...]) -> "Setting":
        """The setting in which every model has these intercepts, as the null of a test of a lag needs."""
        if not orders:
            return self
        if orders not in self._with_islands:
            sample = self.sample
            X = np.hstack([sample.X, indicators(sample.weights, orders)])
            wider = sample.with_design(X, [*sample.names, *map(island_name, orders)])
            self._with_islands[orders] = Setting(wider, self.columns)
        return self._with_islands[orders]

    def design(self, model: Candidate) -> np.ndarray:
        return np.hstack([self._lagged_design(model), indicators(self.sample.weights, self.islands(model))])

    def _lagged_design(self, model: Candidate) -> np.ndarray:
        X = self.sample.X
        return np.column_stack([X, *(self.matrix(order) @ X[:, j] for order, j in self.lagged(model))])

    def names(self, model: Candidate) -> list[str]:
        """The names of the model's parameters."""
        names = self.sample.names
        lags = [Lag(order, names[column]).name for order, column in self.lagged(model)]
        return [*self._regressors, *lags, *map(island_name, self.islands(model)), *model.spatial_names]

    @cached_property
    def _regressors(self) -> list[str]:
        """A column that is called "rho" or "W_x" gives way to the model's own parameter."""
        names = self.sample.names
        taken = re.compile(rf"(rho|lambda)\d*|W\d*_({'|'.join(map(re.escape, names))})")
        return [f"`{name}`" if taken.fullmatch(name) else name for name in names]

    def identified(self, model: Candidate) -> bool:
        """Are there rows enough for the model, and is none of its lags collinear with the rest?"""
        if len(self.names(model)) >= self.sample.n:
            return False
        if model.lags not in self._identified:
            self._identified[model.lags] = not (model.lags and len(dependent_columns(self.design(model))))
        return self._identified[model.lags]

    @cached_property
    def lags(self) -> tuple[Lag, ...]:
        """The first-order lags that add something to X: of whole terms, or else of single columns."""
        if self.identified(model := Candidate(tuple(sorted(Lag(1, term) for term in self.terms)))):
            return model.lags
        model = Candidate()
        for column in sorted(column for term in self.terms for column in self.columns[term]):
            larger = model.plus(Lag(1, self.sample.names[column]))
            model = larger if self.identified(larger) else model
        return model.lags

    @cached_property
    def durbin(self) -> Candidate:
        """The lag model that nests the error model. If the rows of W differ in sum, it lags the constant."""
        model = replace(SAR, lags=self.lags)
        if not (self.sample.has_intercept and self.identified(larger := model.plus(Lag(1, "Intercept")))):
            return model
        return larger if len(self.names(larger)) > len(self.names(model)) else model

    @cached_property
    def dependence(self) -> Dependence:
        return Dependence(self.sample.X, self.matrix())

    @cached_property
    def logdets(self) -> LogdetTable:
        return LogdetTable(self.sample.weights.operator)

    def fit(self, model: Candidate, sample: Sample, case_weights: str | None = None) -> WithLikelihood:
        """The full result, for a sample with this X and W. Its warnings are kept on it, and not given."""
        lagged: dict[str, list[int]] = {}
        for order, column in self.lagged(model):
            lagged.setdefault(sample.names[column], []).append(order)
        options: dict[str, object] = {"lagged": lagged or None, "case_weights": case_weights}
        if model.error_orders:
            options |= {"error_order" if lagged else "order": model.error_orders, "method": model.method}
        with quietly(show_steps=True):
            if model.y_orders and model.method == "ols":
                return fit_lags_by_least_squares(
                    model.name, sample, lagged, model.y_orders, model.spatial_names
                )
            return cast(WithLikelihood, MODELS[model.name].with_options(**options).fit(sample))


class Statistics:
    """Tests and estimates for the sample's own y, or for those columns of ``Y`` that ``rows`` picks."""

    def __init__(self, setting: Setting, Y: np.ndarray | None = None) -> None:
        self.setting, self.real = setting, Y is None
        self.Y = setting.sample.y[:, None] if Y is None else Y
        self.n, self.size = self.Y.shape
        self._fits: dict[Candidate, WithLikelihood] = {}
        self._estimates: dict[Candidate, tuple[np.ndarray, Estimates]] = {}
        self._with_islands: dict[tuple[int, ...], Statistics] = {}

    def test(self, hypothesis: Hypothesis, rows: np.ndarray) -> np.ndarray:
        """Three rows: statistics, degrees of freedom and p-values. NaN where the test has no value."""
        if hypothesis.alternative is not None:
            test = self._nested(hypothesis.null, hypothesis.alternative, rows)
        elif hypothesis.null.parts:
            test = self._moran(hypothesis.null, rows)
        else:
            # The LM tests are weighed against each other, so all rest on one regression.
            null = self if hypothesis == moran() else self._beside(SAR, OLS)
            whole: Statistic = getattr(null._scores, hypothesis.name)
            return np.array(np.broadcast_arrays(whole.statistic, whole.df, whole.pvalue))[:, rows]
        return np.array(np.broadcast_arrays(test.statistic, test.df, test.pvalue))

    def estimates(self, model: Candidate, rows: np.ndarray) -> Estimates:
        """The parameters, in the order of ``setting.names(model)``. NaN where the fit failed."""
        if model not in self._estimates:
            values = np.full((self.size, len(self.setting.names(model))), np.nan)
            self._estimates[model] = np.zeros(self.size, bool), Estimates(values, np.full(self.size, np.nan))
        done, (values, llf) = self._estimates[model]
        if len(new := rows[~done[rows]]) and self.setting.identified(model):
            values[new], llf[new] = self._estimate(model, self.Y[:, new])
            done[new] = True
        return Estimates(values[rows], llf[rows])

    def fit(self, model: Candidate) -> WithLikelihood:
        """The full result for the sample's own y."""
        if model not in self._fits:
            self._fits[model] = self.setting.fit(model, self.setting.sample)
        return self._fits[model]

    @cached_property
    def _scores(self) -> Scores:
        return self.setting.dependence.on(self.Y)

    def _beside(self, alternative: Candidate, null: Candidate) -> "Statistics":
        """The statistics in which the null has every intercept for islands that the alternative has."""
        orders = self.setting.islands(alternative)
        if len(orders) <= len(self.setting.islands(null)):
            return self
        if orders not in self._with_islands:
            wider = self.setting.with_islands(orders)
            self._with_islands[orders] = Statistics(wider, None if self.real else self.Y)
        return self._with_islands[orders]

    def _nested(self, null: Candidate, alternative: Candidate, rows: np.ndarray) -> Statistic:
        narrow, wide = (
            self._beside(alternative, null).estimates(null, rows),
            self.estimates(alternative, rows),
        )
        width = wide.values.shape[1]
        df = width - narrow.values.shape[1]
        if alternative.method != "ols":
            return likelihood_ratio(wide.llf, narrow.llf, df)
        # Florax and Folmer (1992), equation 19. The likelihoods give the ratio of the sums of squares.
        return f_test(np.exp(2 * (wide.llf - narrow.llf) / self.n), 1.0, df, self.n - width)

    def _moran(self, model: Candidate, rows: np.ndarray) -> Statistic:
        """Moran's I with exact moments, in which a lag of y counts as one more fixed regressor."""
        ols, Y = LeastSquares(self.setting.design(model)), self.Y[:, rows]
        resid, bases = ols.residuals(Y), ols.Q[None]
        if model.y_orders:
            own = np.linalg.qr(ols.residuals(self._lags_of(Y, model)))[0]
            resid = resid - (own @ (own.mT @ resid.T[..., None]))[..., 0].T
            bases = np.concatenate([np.broadcast_to(bases, (len(rows), *ols.Q.shape)), own], axis=2)
        return self.setting.dependence.moran.test(resid, bases)

    def _lags_of(self, Y: np.ndarray, model: Candidate) -> np.ndarray:
        """The lags of y, as a stack of matrices with one for each replication."""
        return np.stack([(self.setting.matrix(order) @ Y).T for order in model.y_orders], axis=2)

    def _estimate(self, model: Candidate, Y: np.ndarray) -> Estimates:
        setting = self.setting
        if model.method == "ml" and (self.real or model.error_orders not in ((), (1,))):
            return self._one_by_one(model, Y)
        ols = (
            LeastSquares(setting.design(model))
            if model.lags or setting.islands(model)
            else setting.dependence.ols
        )
        if model.method == "ml":
            estimator = error_estimates if model.error_orders else lag_estimates
            return estimator(ols, Y, setting.matrix(), setting.logdets)
        if model.error_orders:
            return self._filtered(model, ols, Y)
        slopes = np.empty((Y.shape[1], 0))
        if model.y_orders:
            lags = self._lags_of(Y, model)
            slopes = (np.linalg.pinv(ols.residuals(lags)) @ ols.residuals(Y).T[..., None])[..., 0]
            Y = Y - np.einsum("rng,rg->nr", lags, slopes)
        resid = ols.residuals(Y)
        return Estimates(
            np.hstack([ols.coefficients(Y).T, slopes]), gaussian_llf(inner(resid, resid), self.n)
        )

    def _filtered(self, model: Candidate, ols: LeastSquares, Y: np.ndarray) -> Estimates:
        filtering = Filtering(ols, [self.setting.matrix(order) for order in model.error_orders])
        durbin = model.method == "durbin"
        lambdas = filtering.durbin(Y) if durbin else filtering.cochrane_orcutt(ols.residuals(Y))
        return Estimates(
            np.hstack([filtering.coefficients(Y, lambdas).T, lambdas]), np.full(Y.shape[1], np.nan)
        )

    def _one_by_one(self, model: Candidate, Y: np.ndarray) -> Estimates:
        """The estimators that users call: for real data, and for models that have no batched form."""
        table = np.full((Y.shape[1], len(self.setting.names(model)) + 1), np.nan)
        for row, y in zip(table, Y.T, strict=True):
            try:
                fit = self.fit(model) if self.real else self.setting.fit(model, self.setting.sample.with_y(y))
                row[:] = [*fit.params, fit.llf]
            except (GeospecError, np.linalg.LinAlgError):
                if self.real:
                    raise
        return Estimates(table[:, :-1], table[:, -1])
