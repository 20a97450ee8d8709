"""The result of every single-equation parametric model."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, cast

import numpy as np
import pandas as pd

from geospec.core.covariance import Covariance
from geospec.core.global_result import WaldResult
from geospec.core.inference import wald_table
from geospec.core.multipliers import Multipliers
from geospec.core.options import KINDS, Kind
from geospec.core.result import EFFECTS, EFFECTS_WITH_ERRORS, Effect
from geospec.display.tables import Summary, summarize
from geospec.errors import GeospecError, check_choice, check_flag, joined
from geospec.models.linear import nesting, prediction
from geospec.models.linear.diagnostics import fit_tests
from geospec.models.linear.estimate import LinearFit
from geospec.models.linear.fixed_effects import level_effects
from geospec.models.linear.information import NO_ERRORS
from geospec.models.linear.instrument_tests import instrument_tests
from geospec.models.linear.regimes import chow_tests, unit_moves
from geospec.numerics.statistic import as_frame

_RECORDED = ("regimes", "absorb", "endog", "instruments")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ParametricResult(WaldResult):
    """A fit of y = rho Wy + X beta + WX theta + u, u = lambda Wu + e, or of a part of that model.

    The names are those of statsmodels. It has all that a :class:`Result` has.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
        They run ``Intercept``, the terms, ``W_<term>``, ``rho`` and ``lambda``. On a map with islands,
        ``Intercept_islands`` before ``rho`` is what they add to the intercept. With ``regimes=`` each name
        comes once for each regime, as in ``x[SOUTH=1]``. Absorbed effects replace the intercept.
    beta : ndarray
        The coefficients of X and WX, and the islands' intercept.
    rho : float or None
    lambdas : tuple of float
        One for each order of contiguity in the errors.
    sigma2 : float
        The variance of e.
    llf, aic, bic : float
        NaN unless a likelihood was maximized.
    """

    _estimate: LinearFit

    @property
    def params(self) -> pd.Series:
        return self._labelled(self._estimate.theta[self._free], "estimate")

    @property
    def bse(self) -> pd.Series:
        return self._labelled(np.sqrt(self._estimate.cov.diagonal()[self._free]), "se")

    @property
    def beta(self) -> np.ndarray:
        return self._estimate.beta

    @property
    def rho(self) -> float | None:
        return self._estimate.rho

    @property
    def lambdas(self) -> tuple[float, ...]:
        return self._estimate.lambdas

    @property
    def sigma2(self) -> float:
        return self._estimate.sigma2

    @property
    def llf(self) -> float:
        return self._estimate.llf

    @property
    def aic(self) -> float:
        """-2 llf + 2 for each parameter. As in statsmodels, a regression's variance is not counted."""
        return -2 * self.llf + 2 * self._count

    @property
    def bic(self) -> float:
        return float(-2 * self.llf + np.log(self.nobs) * self._count)

    def cov_params(self) -> pd.DataFrame:
        """The covariance of ``params``."""
        return pd.DataFrame(self._estimate.cov[np.ix_(self._free, self._free)], self._names, self._names)

    def predict(self, new_data: pd.DataFrame | Kind | None = None, *, kind: Kind = "reduced") -> pd.Series:
        """Predict y for the sample, for a scenario, or at new places.

        Parameters
        ----------
        new_data : DataFrame, optional
            Rows at the sample's own places change X there, with spillovers. Other rows are joined to
            the map by the rule that made the weights. Rows that cannot be used get NaN.
        kind : {"reduced", "structural", "trend", "loo"}
            ``"trend"`` is X beta + WX theta, and ``"reduced"`` the mean of y given X alone.
            ``"structural"`` adds the neighbours' observed y and errors to the trend. ``"loo"`` is the
            mean of y given the y at every other place, which is the best prediction for a gap or a new
            place. The coefficients too are estimated without the row.

        Examples
        --------
        >>> import geospec as gs
        >>> tracts = gs.datasets.boston()
        >>> fit = gs.sar("log(VALUE) ~ ROOMS", tracts)
        >>> gain = fit.predict(tracts.assign(ROOMS=tracts.ROOMS + 1)) - fit.predict()
        >>> bool(abs(gain.mean() - fit.impacts().total["ROOMS"]) < 1e-9)
        True
        """
        chosen = check_choice("kind", new_data if isinstance(new_data, str) else kind, KINDS)
        if chosen == "loo":
            prediction.check_predictive(self._estimate)
        if new_data is None or isinstance(new_data, str):
            return self.sample.series(prediction.in_sample(self._estimate, chosen), chosen)
        if not isinstance(new_data, pd.DataFrame):
            raise GeospecError(f"new_data must be a DataFrame with the terms' columns, not {type(new_data)}.")
        values = prediction.for_new_data(
            self._estimate, new_data, kind, getattr(self.model, "case_weights", None)
        )
        return pd.Series(values, new_data.index, name=kind)

    def predict_held_out(self, rows: np.ndarray) -> np.ndarray:
        rows = self._mask(rows)
        prediction.check_predictive(self._estimate)
        return prediction.for_block(self._estimate, rows, cast(prediction.Estimator, self.model))

    def impacts(self) -> pd.DataFrame:
        """The mean effect of each column of X on y in the same place, in other places, and in all.

        Examples
        --------
        >>> import geospec as gs
        >>> list(gs.sdm("log(VALUE) ~ ROOMS + NOX", gs.datasets.boston()).impacts().columns)
        ['direct', 'indirect', 'total', 'direct_se', 'indirect_se', 'total_se']
        """
        moves = unit_moves(self._estimate)
        rows = [self._multipliers.average(move, self._estimate.cov) for move in moves.values()]
        return pd.DataFrame(rows, list(moves), list(EFFECTS_WITH_ERRORS), dtype=float)

    def marginal_effects(self, variable: str, *, average: bool = True) -> pd.Series | pd.DataFrame:
        """The effect of a variable through every log, spline and interaction that it enters.

        Returns the means with their standard errors. With ``average=False`` it returns a row for each
        place: the effect on its y of a unit change there (direct), everywhere else (indirect), or both.
        For a category, absorbed or in the formula, it returns a row for each level: the mean effects of
        having that level in place of the reference.

        Examples
        --------
        >>> import geospec as gs
        >>> fit = gs.sar("log(VALUE) ~ ROOMS * log(CRIME)", gs.datasets.boston())
        >>> fit.marginal_effects("ROOMS", average=False).shape
        (506, 3)
        """
        if check_flag("average", average) and (levels := self._level_effects(variable)) is not None:
            return levels
        D = self.sample.derivative(variable)
        if average:
            moves = {column: move for column, move in enumerate(D.T) if move.any()}
            effects = self._multipliers.average(moves, self._estimate.cov)
            return pd.Series(effects, list(EFFECTS_WITH_ERRORS), name=variable)
        return self.sample.frame(self._multipliers.local(D), list(EFFECTS))

    def _level_effects(self, variable: str) -> pd.DataFrame | None:
        fit = self._estimate
        if fit.design.absorbed is not None and variable in fit.design.absorbed.names:
            return level_effects(fit, variable, self._multipliers)
        if (contrasts := self.sample.contrasts(variable)) is None:
            return None
        rows = [self._multipliers.average(moves, fit.cov) for moves in contrasts.moves()]
        return pd.DataFrame(rows, contrasts.index, list(EFFECTS_WITH_ERRORS))

    def coefficient_table(self, show: Literal["params"] | Effect = "params") -> pd.DataFrame:
        table, fit = super().coefficient_table(show), self._estimate
        if (degrees := fit.covariance.degrees) is None:
            return table
        if show != "params":  # An impact has the least among the parameters that it is made of.
            columns = np.array([entry.column for entry in fit.design.entries])
            spatial = degrees[len(fit.beta) :]
            own = (degrees[: len(columns)][np.isin(columns, list(move))] for move in unit_moves(fit).values())
            degrees = np.array([np.concatenate([each, spatial]).min() for each in own])
        return wald_table(table["estimate"], table["se"], degrees)

    def tests(self) -> pd.DataFrame:
        return fit_tests(self._estimate)

    def to_record(self) -> dict[str, object]:
        fit = self._estimate
        record = {name: getattr(self, name) for name in ("params", "bse", "pvalues", "llf", "aic", "bic")}
        record |= {"method": fit.method, "standard_errors": fit.covariance.description}
        named = {option: getattr(self.model, option, None) for option in _RECORDED}
        record |= {option: value for option, value in named.items() if value is not None}
        weights = self.sample.weights.description if self.model.needs().weights else None
        return super().to_record() | record | {"weights": weights, "impacts": self.impacts()}

    def summary(self) -> Summary:
        """The estimates, how they were made, their impacts if they spill over, and every warning."""
        fit, facts = self._estimate, self._sample_facts()
        if fit.spatial_weights or fit.design.lags:
            facts["Weights"] = self.sample.weights.description
        if fit.second:
            facts["Error weights"] = fit.error_weights[0].description
        facts |= self._design_facts()
        facts |= {"Method": fit.method, "Standard errors": fit.covariance.description, **fit.facts}
        if np.isfinite(self.llf):
            facts |= {"Log-likelihood": self.llf, "AIC": self.aic, "BIC": self.bic}
        facts["Error variance"] = self.sigma2
        if fit.spatial_weights:
            facts |= {f"Pseudo-R² ({kind})": self.pseudo_r2(kind) for kind in self._kinds if kind != "trend"}
        else:
            facts["R²" if self.sample.has_intercept and not fit.endogenous else "Pseudo-R²"] = (
                self.pseudo_r2()
            )
        tables = {"": self._estimates()}
        if (fit.lag or fit.design.lags) and self.sample.k > self.sample.has_intercept:
            tables["Impacts"] = self.impacts()
        if fit.endogenous:
            tables["Tests of the instruments"] = as_frame(instrument_tests(fit))
        if chow := chow_tests(fit):
            tables["Do the regimes differ?"] = as_frame(chow)
        warnings = self.warnings + (NO_ERRORS,) * bool(np.isnan(fit.cov).all())
        notes = [*fit.notes, *self._shared_notes()]
        return summarize(f"{self.model.title} ({self.name.upper()})", facts, tables, notes, warnings)

    def _design_facts(self) -> dict[str, str]:
        design, facts = self._estimate.design, {}
        if (regimes := design.regimes) is not None:
            sizes = [
                f"{level} ({size:,} rows)" for level, size in zip(regimes.levels, regimes.sizes, strict=True)
            ]
            facts["Regimes"] = f"{regimes.name}: {', '.join(sizes)}"
        if design.absorbed is not None:
            counts = [f"{each.name} ({len(each.levels):,} levels)" for each in design.absorbed.factors]
            facts["Fixed effects"] = ", ".join(counts)
        return facts

    @property
    def _covariance(self) -> Covariance:
        return self._estimate.covariance

    @property
    def _kinds(self) -> tuple[Kind, ...]:  # type: ignore[override]
        return tuple(kind for kind in KINDS if kind != "loo" or not self._estimate.endogenous)

    @property
    def _kept_parameters(self) -> int:
        return len(self._estimate.spatial_weights)

    def _total_effects(self, variable: str) -> np.ndarray:
        return self._multipliers.total(self.sample.derivative(variable))

    @property
    def _spills_over(self) -> bool:
        return self._estimate.lag or bool(self._estimate.design.lags)

    def _roles(self) -> dict[str, tuple[int, str]]:
        design, terms = (
            self._estimate.design,
            {j: term for term, own in self.sample.terms.items() for j in own},
        )
        roles = dict.fromkeys(design.names, (1, ""))
        for name, (column, order, regime) in zip(design.names, design.entries, strict=False):
            roles[name] = int(order > 0), terms[column] if regime is None else ""
        return roles | {name: (2 + (name != "rho"), "") for name in self._spatial_names}

    def _key_facts(self) -> dict[str, object]:
        return {} if self.rho is None else {"Rho": self.rho}

    def _measures(self) -> dict[str, object]:
        return {"Log-likelihood": self.llf, "AIC": self.aic}

    def _footnotes(self) -> list[str]:
        notes = [f"{what.lower()}: {which}." for what, which in self._design_facts().items()]
        if (given := self._estimate.instruments) and given.endogenous:
            notes.append(f"{joined(given.endogenous)} instrumented by {joined(given.names)}.")
        return notes + super()._footnotes()

    def _obstacle(self, wide: "ParametricResult") -> str | None:
        """Why no restriction turns that fit into this one, if none does."""
        return wide._why_not_containing(self)

    def _why_not_containing(self, narrow: "ParametricResult") -> str | None:
        return nesting.obstacle(narrow._estimate, self._estimate)

    @property
    def _count(self) -> int:
        """How many parameters the likelihood has."""
        return len(self._free) + self._estimate.design.count - len(self.beta)

    @property
    def _free(self) -> np.ndarray:
        """The positions in the estimate's theta that ``params`` shows."""
        return np.arange(len(self._estimate.theta))

    @property
    def _spatial_names(self) -> list[str]:
        errors = [f"lambda{'' if order == 1 else order}" for order in self._estimate.error_orders]
        return ["rho"] * self._estimate.lag + errors

    @cached_property
    def _names(self) -> list[str]:
        design = self._estimate.design
        own = [entry.order == 0 for entry in design.entries] + [False] * len(design.islands)
        added = {name for name, plain in zip(design.names, own, strict=True) if not plain} | {
            *self._spatial_names
        }
        # A term of the user's that is called "rho" or "W_x" gives way to the model's own parameter.
        names = [
            f"`{name}`" if plain and name in added else name
            for name, plain in zip(design.names, own, strict=True)
        ]
        names += self._spatial_names
        return [names[position] for position in self._free]

    @cached_property
    def _multipliers(self) -> Multipliers:
        return Multipliers(self.sample, self._estimate.design, self.beta, self.rho)

    def _labelled(self, values: np.ndarray, name: str) -> pd.Series:
        return pd.Series(values, self._names, name=name, copy=True)
