"""Lags of y fitted by least squares, as one strategy of search prescribes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np

from geospec.core.design import build_design
from geospec.errors import GeospecError, call, warn
from geospec.inputs.sample import Sample
from geospec.models.api.linear import LinearModel
from geospec.models.linear.estimate import Equation
from geospec.models.linear.ols import fit_ols
from geospec.models.linear.results import ParametricResult

_INCONSISTENT = (
    "SVE1 fits the lag of y by least squares, as Florax and Folmer prescribe. That is inconsistent, and its "
    "standard errors are not valid. For estimates to report, use SVE2 or {refit}."
)


@dataclass(frozen=True, eq=False, kw_only=True)
class LagByLeastSquares(LinearModel):
    """Stands for a model with a lag of y that was fitted as if that lag were exogenous."""

    title = "Spatial lag model, by least squares"
    stands_for: str

    @property
    def name(self) -> str:
        return self.stands_for

    def equation(self, *_: object, **__: object) -> NoReturn:
        message = f"SVE1's least-squares fit of a lag of y cannot be repeated. Use {call(self.name)}."
        raise GeospecError(message, "cannot-refit")

    estimate = equation


def fit_lags_by_least_squares(
    name: str, sample: Sample, lagged: Mapping[str, list[int]], orders: tuple[int, ...], rhos: Sequence[str]
) -> ParametricResult:
    """Stands for the model of this ``name``, with a parameter in ``rhos`` for each of the ``orders`` of y."""
    design = build_design(sample, lagged, y_orders=orders)
    lags = [sample.weights.order(order).sparse @ sample.y for order in orders]
    widened = sample.with_design(np.column_stack([design.X, *lags]), (*design.names, *rhos))
    ols = fit_ols(Equation(widened, build_design(widened)))
    messages = [warn(_INCONSISTENT.format(refit=call(name)), "inconsistent-estimator")]
    if orders == (1,):
        rho = float(ols.beta[-1])
        ols = replace(ols, sample=sample, design=design, beta=ols.beta[:-1], lag=True, rho=rho)
        if not sample.weights.operator.admits(rho):
            note = f"rho = {rho:.4f} is outside its admissible range, so the impacts mean nothing."
            messages.append(warn(note, "outside-range", parameter="rho"))
    else:
        note = (
            "The lags of y reach beyond the first order, so the fit holds them as ordinary regressors: "
            "its predictions use the observed y, and its impacts leave out all spillovers."
        )
        messages.append(warn(note, "higher-order-lags"))
    ols = replace(ols, llf=np.nan, warnings=(*ols.warnings, *messages))
    return LagByLeastSquares(stands_for=name if ols.lag else "ols").result(ols)
