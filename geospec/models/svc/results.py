"""The result of ``gs.svc``."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from geospec.core.inference import critical_value
from geospec.core.local_result import LocalResult
from geospec.core.multipliers import Multipliers
from geospec.core.options import Kind
from geospec.core.result import EFFECTS, EFFECTS_WITH_ERRORS, Effect, level_table, predicted
from geospec.display.tables import Summary, summarize
from geospec.errors import check_flag, check_level, quietly
from geospec.inputs.sample import Sample
from geospec.models.svc import prediction, surfaces
from geospec.models.svc.coefficients import Coefficients
from geospec.models.svc.effects import Effects
from geospec.models.svc.estimate import Fitted
from geospec.models.svc.findings import Evidence
from geospec.models.svc.menu import Request, fit_request
from geospec.models.svc.parts import Part
from geospec.models.svc.posterior import Posterior
from geospec.models.svc.verdict import Verdict
from geospec.models.svc.wording import short_names


def predict_block(sample: Sample, request: Request, rows: np.ndarray) -> np.ndarray:
    weights = request.case_weights
    with quietly():
        trained = fit_request(
            sample.take(~rows), replace(request, case_weights=weights and weights.take(~rows))
        )
    return prediction.for_block(
        trained.posterior, sample, rows, trained.roots(weights.given) if weights else None
    )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SVCResult(LocalResult):
    """A fit of ``gs.svc``: what the data show, and the effects that follow.

    Attributes
    ----------
    verdict : str
        The effects, where they differ, and why neighbours are alike, in plain sentences.
    findings : DataFrame
        A row for each possible cause. ``found`` says whether the data show it, ``included`` whether the model
        has it, and ``pvalue`` tests it beside the other parts, allowing for the number of terms tried.
    params, bse, tvalues : DataFrame
        Each row's coefficients. For a curved term that is its slope there, and the intercept holds the trend.
    rho : float or None
        The coefficient of Wy, or None if the model has none.
    sigma2 : float
        The variance of the errors, or its geometric mean if it is unequal. Under case weights, that of a
        row of weight 1.
    """

    _fitted: Fitted
    _request: Request

    @property
    def findings(self) -> pd.DataFrame:
        return self._findings.copy()

    @property
    def verdict(self) -> str:
        return " ".join(self._sentences)

    @property
    def rho(self) -> float | None:
        return self._posterior.fit.rho if self._posterior.fit.model.lag else None

    @property
    def sigma2(self) -> float:
        typical = np.exp(np.log(self._case_weights.given).mean()) if self._case_weights else 1.0
        return float(self._posterior.fit.sigma2 * self._posterior.response.unit**2 * typical)

    @property
    def params(self) -> pd.DataFrame:
        return self.sample.frame(self._coefficients.values, self.sample.names)

    @property
    def bse(self) -> pd.DataFrame:
        return self.sample.frame(self._coefficients.errors, self.sample.names)

    def significant(self, alpha: float = 0.05) -> pd.DataFrame:
        """Where each local coefficient differs from zero, judged place by place."""
        return self.tvalues.abs() > critical_value(check_level("alpha", alpha), None)

    def predict(self, new_data: pd.DataFrame | Kind | None = None, *, kind: Kind = "reduced") -> pd.Series:
        """Predict y for the sample, for a scenario, or at new places.

        Parameters
        ----------
        new_data : DataFrame, optional
            Rows at the sample's own places change X there, with spillovers. Other rows are joined to the map
            by the rule that made the weights. Rows that cannot be used get NaN.
        kind : {"reduced", "structural", "trend", "loo"}
            ``"trend"`` is every part but Wy and the errors, and ``"reduced"`` the mean of y given X and the
            place. ``"structural"`` adds the neighbours' observed y or errors to the trend. ``"loo"`` is the
            mean of y given the y at all other places, which is the best prediction for a gap or a new place.

        Examples
        --------
        >>> import geospec as gs
        >>> tracts = gs.datasets.boston()
        >>> fit = gs.svc("log(VALUE) ~ ROOMS", tracts, curves=False)
        >>> gain = fit.predict(tracts.assign(ROOMS=tracts.ROOMS + 0.1)) - fit.predict()
        >>> bool(abs(gain.mean() - 0.1 * fit.impacts().total["ROOMS"]) < 1e-9)
        True
        """
        return predicted(self.sample, new_data, kind, self._in_sample, self._for_new_data)

    def predict_held_out(self, rows: np.ndarray) -> np.ndarray:
        """Choose and fit again without the rows of this mask, and predict them. Their y is never read."""
        rows = self._mask(rows)
        return predict_block(self.sample, self._request, rows)

    def impacts(self) -> pd.DataFrame:
        """The mean effect of each column of X on y in the same place, in other places, and in all.

        The standard errors allow for the smoothing and for the choice of parts.

        Examples
        --------
        >>> import geospec as gs
        >>> list(gs.svc("CRIME ~ INC", gs.datasets.columbus()).impacts().columns)
        ['direct', 'indirect', 'total', 'direct_se', 'indirect_se', 'total_se']
        """
        return self._impacts.copy()

    def marginal_effects(self, variable: str, *, average: bool = True) -> pd.Series | pd.DataFrame:
        """The effect of a variable through every log, curve and interaction that it enters.

        Returns the means with their standard errors. With ``average=False`` it returns a row for each place:
        the effect on its y of a unit change there (direct), everywhere else (indirect), or both.
        For a category it returns a row for each level: the mean effects of that level against the reference.

        Examples
        --------
        >>> import geospec as gs
        >>> gs.svc("CRIME ~ log(INC)", gs.datasets.columbus()).marginal_effects("INC", average=False).shape
        (49, 3)
        """
        if check_flag("average", average) and (contrasts := self.sample.contrasts(variable)):
            return level_table(contrasts, map(self._effects.average, contrasts.moves()))
        D = self.sample.derivative(variable)
        if average:
            moves = {column: move for column, move in enumerate(D.T) if move.any()}
            return pd.Series(self._effects.average(moves), list(EFFECTS_WITH_ERRORS), name=variable)
        own, lags = self._multipliers
        return self.sample.frame(own.local(D * self._coefficients.values) + lags.local(D), list(EFFECTS))

    def coefficient_table(self, show: Literal["params"] | Effect = "params") -> pd.DataFrame:
        """Each coefficient's mean, with quartiles if it varies, and then WX and rho or lambda."""
        return self._coefficients.table() if show == "params" else super().coefficient_table(show)

    def plot_coefficients(self, *, ax: Any = None, **style: Any) -> Any:
        """Map each slope that differs from place to place, and the trend. Returns the Figure.

        If nothing differs, it maps every coefficient.
        """
        model, names = self._posterior, self.sample.names
        curved = [f"b_{name}" for column, name in enumerate(names) if model.bends(column)]
        shown = list(dict.fromkeys([*self._leading_maps().values(), *curved]))
        return self.plot(shown or [f"b_{name}" for name in names], ax=ax, **style)

    def to_record(self) -> dict[str, object]:
        record = {"verdict": self.verdict, "findings": self.findings, "rho": self.rho}
        record |= {"weights": self.sample.weights.description, "impacts": self.impacts()}
        return super().to_record() | record | {"coefficients": self.coefficient_table()}

    def summary(self) -> Summary:
        """The verdict, the findings, the coefficients and impacts, and every warning."""
        facts = self._sample_facts() | {"Weights": self.sample.weights.description}
        facts |= self._noise_facts() | self._measures()
        tested = self._findings[self._findings["pvalue"].notna()]
        tables = {"Findings": tested, "Coefficients, averaged over the rows": self.coefficient_table()}
        if self.sample.k > self.sample.has_intercept:
            tables["Impacts"] = self.impacts()
        return summarize(
            f"{self.model.title} (SVC)",
            facts,
            tables,
            (),
            self.warnings,
            lead={"What the data show": self._sentences},
        )

    def _noise_facts(self) -> dict[str, object]:
        return {"Error variance": self.sigma2}

    @property
    def _posterior(self) -> Posterior:
        return self._fitted.posterior

    @cached_property
    def _evidence(self) -> Evidence:
        return Evidence(self._fitted)

    @cached_property
    def _effects(self) -> Effects:
        return Effects(self._fitted)

    @cached_property
    def _multipliers(self) -> tuple[Multipliers, Multipliers]:
        """Those of the local slopes, which come with the moves of X, and those of WX."""
        model, k = self._posterior, self.sample.k
        lags = tuple((column, 1) for column in model.lagged)
        thetas = np.append(np.zeros(k), [model.theta(column) @ model.coefficients for column in model.lagged])
        return Multipliers(self.sample, (), np.ones(k), self.rho), Multipliers(
            self.sample, lags, thetas, self.rho if lags else None
        )

    def _total_effects(self, variable: str) -> np.ndarray:
        D, (own, lags) = self.sample.derivative(variable), self._multipliers
        return own.total(D * self._coefficients.values) + lags.total(D)

    @property
    def _spills_over(self) -> bool:
        return self.rho is not None or bool(self._posterior.lagged)

    @cached_property
    def _findings(self) -> pd.DataFrame:
        return self._evidence.table(self.sample)

    @cached_property
    def _sentences(self) -> list[str]:
        return Verdict(self.sample, self._evidence, self._effects).sentences()

    @cached_property
    def _impacts(self) -> pd.DataFrame:
        first, unit = int(self.sample.has_intercept), np.ones(self.nobs)
        rows = [self._effects.average({column: unit}) for column in range(first, self.sample.k)]
        return pd.DataFrame(rows, list(self.sample.names[first:]), list(EFFECTS_WITH_ERRORS), dtype=float)

    @cached_property
    def _coefficients(self) -> Coefficients:
        return Coefficients(self._fitted, self.sample)

    @cached_property
    def _left_out(self) -> np.ndarray:
        return prediction.left_out(self._posterior, self.sample)

    def _for_new_data(self, new_data: pd.DataFrame, kind: str) -> np.ndarray:
        return prediction.for_new_data(self._fitted, self.sample, new_data, kind)

    def _in_sample(self, kind: str) -> np.ndarray:
        process, y = prediction.process_on(self._posterior, self.sample.weights), self.sample.y
        if kind == "structural":
            return y - process.innovations(y, self._posterior.trend)
        if kind == "reduced":
            return prediction.reduced(process, self.sample.weights, self._posterior.trend)
        return self._left_out if kind == "loo" else self._posterior.trend

    @property
    def _local_terms(self) -> list[str]:
        model, names = self._posterior, self.sample.names
        trend = [names[0]] * (self.sample.has_intercept and bool(model.trends))
        return trend + [name for column, name in enumerate(names) if Part("varies", column) in model.parts]

    @cached_property
    def _surfaces(self) -> dict[str, np.ndarray]:
        """The trend, and the gradient by direction of each distance that has one."""
        model = self._posterior
        found = {
            f"gradient_{self.sample.names[column]}": surfaces.gradient_by_direction(
                model, column, self.sample.places
            )
            for column in (model.columns.sole_spatial_columns if model.has_fields else ())
        }
        found = {name: values for name, values in found.items() if pd.Series(values).nunique() > 1}
        return found | ({"trend_surface": surfaces.trend_surface(model)} if model.trends else {})

    def _columns(self) -> pd.DataFrame:
        return super()._columns().assign(**self._surfaces)

    def _leading_maps(self) -> dict[str, str]:
        gradients, slopes = {}, {}
        for name, short in zip(self.sample.names, short_names(self.sample), strict=True):
            if f"gradient_{name}" in self._surfaces:
                gradients[f"Gradient in {short}, by direction"] = f"gradient_{name}"
            if name in self._local_terms and name != "Intercept":
                slopes[f"Slope of {short}"] = f"b_{name}"
        return gradients | slopes | ({"Trend": "trend_surface"} if self._posterior.trends else {})

    def _muted(self, column: str) -> np.ndarray | None:
        """None: the findings test whether a slope varies, and its estimates are already shrunk."""
        return None

    @property
    def _kept_parameters(self) -> int:
        return len(self._posterior.fit.parameters)

    def _roles(self) -> dict[str, tuple[int, str]]:
        roles, names = super()._roles(), self.sample.names
        lags = {f"W_{names[column]}": (1, roles[names[column]][1]) for column in self._posterior.lagged}
        return (
            {f"`{name}`": role for name, role in roles.items()}
            | roles
            | lags
            | {"rho": (2, ""), "lambda": (3, "")}
        )

    def _key_facts(self) -> dict[str, object]:
        return {} if self.rho is None else {"Rho": self.rho}

    def _measures(self) -> dict[str, object]:
        fit = self._posterior.fit
        return {
            "Effective parameters": float(
                sum(map(fit.edf, fit.model.blocks)) + fit.model.lag + fit.model.error
            )
        }

    def _footnotes(self) -> list[str]:
        return ["a coefficient that varies is given by its mean."] * bool(
            self._local_terms
        ) + super()._footnotes()
