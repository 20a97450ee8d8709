"""The full result for the model that a search has chosen."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import NoReturn

import numpy as np

from geospec.core.design import build_design
from geospec.errors import GeospecError, warn
from geospec.inputs.sample import Sample
from geospec.models.linear import api
from geospec.models.linear.results import ParametricResult
from geospec.specification.candidates import Candidate

_INCONSISTENT = (
    "SVE1 fits the lag of y by least squares, as Florax and Folmer prescribe. That is inconsistent, and its "
    "standard errors are not valid. For estimates to report, use SVE2 or gs.{name}."
)


def fit_model(model: Candidate, sample: Sample, lagged: Mapping[str, list[int]]) -> ParametricResult:
    """``lagged`` gives the orders at which each column of X is lagged."""
    if model.y_orders and model.method == "ols":
        return _lag_by_least_squares(model, sample, lagged)
    options: dict[str, object] = {"lagged": lagged} if lagged else {}
    if model.error_orders:
        options |= {"error_order" if lagged else "order": list(model.error_orders), "method": model.method}
    return api.fit(model.name, sample, **options)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LeastSquaresLag(ParametricResult):
    """A model with a lag of y, fitted as if that lag were exogenous."""

    def _refit(self, sample: Sample) -> NoReturn:
        raise GeospecError(f"SVE1's least-squares fit of a lag of y cannot be repeated. Use gs.{self.name}.")

    def _predict_block(self, held_out: np.ndarray) -> NoReturn:
        self._refit(self.sample)


def _lag_by_least_squares(
    model: Candidate, sample: Sample, lagged: Mapping[str, list[int]]
) -> ParametricResult:
    design = build_design(sample, lagged)
    lags = [sample.weights.order(order).sparse @ sample.y for order in model.y_orders]
    names = (*design.names, *model.spatial_names)
    ols = api.fit("ols", sample.with_design(np.column_stack([design.X, *lags]), names))
    messages = [_INCONSISTENT.format(name=model.name)]
    if model.y_orders == (1,):
        rho = float(ols.beta[-1])
        ols = replace(ols, name=model.name, sample=sample, design=design, beta=ols.beta[:-1], rho=rho)
        if not sample.weights.operator.admits(rho):
            messages.append(f"rho = {rho:.4f} is outside its admissible range, so the impacts mean nothing.")
    else:
        messages.append(
            "The lags of y reach beyond the first order, so the fit holds them as ordinary regressors: its "
            "predictions use the observed y, and its impacts leave out all spillovers."
        )
    ols = replace(ols, llf=np.nan, own_warnings=(*ols.own_warnings, *map(warn, messages)))
    return LeastSquaresLag(**{field.name: getattr(ols, field.name) for field in fields(ols)})
