"""The result of ``gs.svc``."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from geospec.core.description import LAG, LAMBDA, RHO, Contents, Description, Role
from geospec.core.inference import critical_value
from geospec.core.local_result import LocalResult
from geospec.errors import check_level
from geospec.models.svc import surfaces
from geospec.models.svc.coefficients import Coefficients
from geospec.models.svc.estimate import Fitted
from geospec.models.svc.findings import Evidence
from geospec.models.svc.menu import Request
from geospec.models.svc.parts import Part
from geospec.models.svc.posterior import Posterior
from geospec.models.svc.predictor import SVCPredictor
from geospec.models.svc.verdict import Verdict
from geospec.models.svc.wording import short_names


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
        Each row's coefficients. For a curved term that is its slope there, and the intercept holds the trend
        and any fixed effects.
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
        typical = np.exp(np.log(self.case_weights.given).mean()) if self.case_weights else 1.0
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

    def plot_coefficients(self, *, ax: Any = None, **style: Any) -> Any:
        """Map each slope that differs from place to place, and the trend. Returns the Figure.

        If nothing differs, it maps every coefficient.
        """
        model, names = self._posterior, self.sample.names
        curved = [self._slope_column(name) for column, name in enumerate(names) if model.bends(column)]
        shown = list(dict.fromkeys([*self._leading_maps().values(), *curved]))
        return self.plot(shown or [f"b_{name}" for name in names], ax=ax, **style)

    def to_record(self) -> dict[str, object]:
        record = {"verdict": self.verdict, "findings": self.findings, "rho": self.rho}
        record |= {"weights": self.sample.weights.description, "impacts": self.impacts()}
        record |= {"absorb": self.model.option("absorb")} if self._request.absorbed else {}
        return super().to_record() | record | {"coefficients": self.coefficient_table()}

    @cached_property
    def predictor(self) -> SVCPredictor:
        return SVCPredictor(self.sample, self._fitted, self._request)

    @property
    def description(self) -> Description:
        """No map is muted: the findings test whether a slope varies, and its estimates are already shrunk."""
        base, model, names = super().description, self._posterior, self.sample.names
        roles = {f"`{name}`": role for name, role in base.roles.items()} | dict(base.roles)
        roles |= {f"W_{names[column]}": Role(LAG, roles[names[column]].term) for column in model.lagged}
        fit, varying = (
            model.fit,
            ["a coefficient that varies is given by its mean."] if self._local_terms else [],
        )
        return replace(
            base,
            roles=roles | {"rho": Role(RHO), "lambda": Role(LAMBDA)},
            kept_parameters=len(fit.parameters),
            spills_over=self.rho is not None or bool(model.lagged),
            local_terms=self._local_terms,
            key_facts={} if self.rho is None else {"Rho": self.rho},
            measures={
                "Effective parameters": float(
                    sum(map(fit.edf, fit.model.blocks)) + fit.model.lag + fit.model.error
                )
            },
            footnotes=[
                *varying,
                *(f"fixed effects: {own}." for own in self._group_facts.values()),
                *base.footnotes,
            ],
            leading_maps=self._leading_maps,
            slopes_vary_over_map=any(term != "Intercept" for term in self._local_terms),
            findings=lambda: self._sentences,
        )

    def _contents(self) -> Contents:
        facts = {
            "Weights": self.sample.weights.description,
            **self._group_facts,
            **self._noise_facts(),
            **self.description.measures,
        }
        tested = self._findings[self._findings["pvalue"].notna()]
        tables = {"Findings": tested, "Coefficients, averaged over the rows": self.coefficient_table()}
        if self.sample.k > self.sample.has_intercept:
            tables["Impacts"] = self.impacts()
        return Contents(facts, tables, lead={"What the data show": self._sentences})

    def _coefficient_table(self) -> pd.DataFrame:
        return self._coefficients.table()

    def _mean_combinations(self, R: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._coefficients.combinations(R)

    @property
    def _group_facts(self) -> dict[str, str]:
        return {"Fixed effects": own.in_words} if (own := self._request.absorbed) else {}

    def _noise_facts(self) -> dict[str, object]:
        return {"Error variance": self.sigma2}

    @property
    def _posterior(self) -> Posterior:
        return self._fitted.posterior

    @cached_property
    def _evidence(self) -> Evidence:
        return Evidence(self._fitted)

    @cached_property
    def _findings(self) -> pd.DataFrame:
        return self._evidence.table(self.sample)

    @cached_property
    def _sentences(self) -> list[str]:
        return Verdict(self.sample, self._evidence, self.predictor.effects).sentences()

    @cached_property
    def _coefficients(self) -> Coefficients:
        return Coefficients(self._fitted, self.sample)

    @property
    def _local_terms(self) -> list[str]:
        model, names = self._posterior, self.sample.names
        trend = [names[0]] * (self.sample.has_intercept and bool(model.trends))
        return trend + [name for column, name in enumerate(names) if Part("varies", column) in model.parts]

    @cached_property
    def _surfaces(self) -> dict[str, np.ndarray]:
        """The trend, each distance's gradient by direction, and the slopes made of several terms."""
        model = self._posterior
        found = {
            f"gradient_{self.sample.names[column]}": surfaces.gradient_by_direction(
                model, column, self.sample
            )
            for column in (model.columns.sole_spatial_columns if model.has_fields else ())
        }
        found = {name: values for name, values in found.items() if pd.Series(values).nunique() > 1}
        for column, name in enumerate(self.sample.names):
            if model.bends(column) and (others := surfaces.other_terms(self.sample, column)).moves.nnz:
                found[f"slope_{name}"] = model.slopes(column) + model.trend_changes(others)[0]
        return found | ({"trend_surface": surfaces.trend_surface(model)} if model.trends else {})

    def _columns(self) -> pd.DataFrame:
        return super()._columns().assign(**self._surfaces)

    def _slope_column(self, name: str) -> str:
        return f"slope_{name}" if f"slope_{name}" in self._surfaces else f"b_{name}"

    def _leading_maps(self) -> dict[str, str]:
        gradients, slopes = {}, {}
        for name, short in zip(self.sample.names, short_names(self.sample), strict=True):
            if f"gradient_{name}" in self._surfaces:
                gradients[f"Gradient in {short}, by direction"] = f"gradient_{name}"
            if name in self._local_terms and name != "Intercept":
                slopes[f"Slope of {short}"] = self._slope_column(name)
        return gradients | slopes | ({"Trend": "trend_surface"} if self._posterior.trends else {})
