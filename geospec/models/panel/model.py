"""Takes a linear model's options on a panel: checks them, and hands its equation to the estimators."""

from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from geospec.core.case_weights import CaseWeights
from geospec.core.grouped_design import grouped
from geospec.core.options import WithClusters, WithPanel, named_columns, panel_keys
from geospec.core.sandwich import HAC_OPTIONS, ErrorOptions
from geospec.errors import GeospecError, listing, quietly, warn
from geospec.inputs.sample import Sample
from geospec.models.linear.estimate import Equation
from geospec.models.linear.first_stage import FirstStage
from geospec.models.linear.instruments import instrumented
from geospec.models.linear.ols import fit_ols
from geospec.models.linear.regimes import chow_warnings
from geospec.models.panel.cautions import cautions
from geospec.models.panel.covariance import clustered, with_covariance
from geospec.models.panel.estimate import PanelEstimate, fixed_groups, panel_of
from geospec.models.panel.estimators import estimate_panel, from_least_squares
from geospec.models.panel.held_out import varying
from geospec.models.panel.results import PanelResult

_CLUSTERED = ("robust", "cluster")
_UNBALANCED = "In each period W links the places that have a row in it{}."


@dataclass(frozen=True, eq=False, kw_only=True)
class WithPanelClusters(WithClusters, WithPanel):
    """The fields of a likelihood model, whose likelihood fit can be clustered only on a panel."""

    @property
    def can_cluster(self) -> bool:
        return self.panel is not None


def is_panel(model: Any, sample: Sample) -> bool:
    """Whether the model is to be fitted as a panel. Its options and the sample must agree on that."""
    keys = panel_keys(getattr(model, "panel", None), getattr(model, "effects", None))
    if keys != (sample.panel and sample.panel.keys):
        raise GeospecError(f"{model.name} and its rows differ in panel=. Give it to all models or to none.")
    return keys is not None


def fit_panel(model: Any, sample: Sample) -> PanelResult:
    """``model`` is one of the linear models that have ``WithPanel``."""
    effects = model.effects or "unit"
    _refuse(model, effects)
    equation = _equation(model, sample, effects)
    forms = ("expected", "observed") if equation.spatial_weights else ("classical", "hac")
    if equation.spatial_weights:
        model.refuse_options(*HAC_OPTIONS, beside="panel=")
    errors = _checked_errors(model, forms[:1] if effects == "random" and "hac" in forms else forms)
    if errors.cov == "hac":
        return _result(model, from_least_squares(fit_ols(equation, errors), effects))
    if not errors.cluster:
        return _result(model, estimate_panel(equation, effects, model.cov))
    with quietly() if equation.endogenous else nullcontext():
        fit = estimate_panel(equation, effects)
    fit = with_covariance(fit, clustered(fit, errors.cluster, errors.count_effects))
    if equation.endogenous:  # The instruments' strength is judged with the same errors.
        facts, weak = FirstStage(equation).report(fit.covariance)
        fit = with_covariance(fit, fit.covariance, facts=facts, warnings=weak)
    return _result(model, fit)


def _result(model: Any, fit: PanelEstimate) -> PanelResult:
    sample = fit.sample
    warnings = fit.warnings + fit.covariance.warnings + cautions(fit)
    warnings += chow_warnings(fit, fit.covariance.robust)
    if weights := CaseWeights.of(model, sample):
        warnings += tuple(map(warn, weights.dominance(sample)))
    return PanelResult(model=model, sample=sample, _warnings=warnings, _estimate=_described(fit))


def _refuse(model: Any, effects: str) -> None:
    model.refuse_options("method", "iterate", beside="panel=")
    if "method" in model.options:
        model.refuse_options("endog", "instruments", beside="panel=")
    if effects == "random":
        model.refuse_options("case_weights", "absorb", "endog", "instruments", beside="effects='random'")


def _checked_errors(model: Any, forms: tuple[str, ...]) -> ErrorOptions:
    beside = "effects='random'" if model.effects == "random" else "panel="
    if model.cov is not None and model.cov not in (*forms, *_CLUSTERED):
        raise GeospecError(
            f"cov={model.cov!r} does not apply to {model.name} with {beside}. Choose from "
            f"{listing([*forms, *_CLUSTERED])}: the last two cluster by place, which allows for unequal "
            "variances and for correlation over time."
        )
    if model.cluster is None and model.cov in _CLUSTERED:
        model = replace(model, cluster=model.panel[0])
    return ErrorOptions.of(model, (*forms, *_CLUSTERED))


def _equation(model: Any, sample: Sample, effects: str) -> Equation:
    """With the fixed effects absorbed, which take the place of the intercept."""
    _check_terms(sample, effects)
    equation = model.equation(sample)
    if equation.error_orders not in ((), (1,)):
        raise GeospecError(
            "With panel= the errors take only the first order of contiguity. For one lambda on several, "
            "give weights such as w='queen,order=2,cumulative=true'."
        )
    design = replace(equation.design, case_weights=model.row_weights(sample))
    absorb, own = named_columns("absorb", model.absorb), fixed_groups(panel_of(sample), effects)
    if twice := [name for name in absorb if name in panel_of(sample).keys]:
        raise GeospecError(f"absorb= names {listing(twice)} of the panel. Choose its effects with effects=.")
    equation = replace(equation, design=grouped(design, sample, equation.lag, model.regimes, absorb, own))
    return equation if equation.spatial_weights else instrumented(equation, model.endog, model.instruments)


def _check_terms(sample: Sample, effects: str) -> None:
    """Name what the effects absorb, and what would keep it."""
    panel, first = panel_of(sample), int(sample.has_intercept)
    (unit, time), columns = panel.keys, np.column_stack([sample.X[:, first:], sample.y])
    turned = replace(panel, units=panel.periods, unit=panel.period)
    faults = (
        ("unit", panel, f"change over time within any {unit}", {"unit": "'random'", "both": "'time'"}),
        ("time", turned, f"differ between places within any {time}", {"time": "'none'", "both": "'unit'"}),
    )
    for kind, groups, fault, others in faults:
        gone = np.count_nonzero(varying(groups.changes(columns), columns), axis=0) == 0
        if effects in others and gone.any():
            names = np.array([*sample.names[first:], sample.y_name])[gone].tolist()
            does, it = ("does", "it") if len(names) == 1 else ("do", "them")
            use = "Use" if gone[-1] else f"Remove {it} from the formula, or use"
            raise GeospecError(
                f"{listing(names)} {does} not {fault}, so the {kind} effects absorb {it}. "
                f"{use} effects={others[effects]}."
            )


def _described(fit: PanelEstimate) -> PanelEstimate:
    """With what the summary says of the panel."""
    facts, notes = dict(fit.facts), fit.notes
    if fit.ratio is not None:
        facts["Variance of the effects"] = fit.ratio * fit.sigma2
    if fit.design.absorbed is not None:
        y, predicted = (fit.design.prepared(each) for each in (fit.sample.y, fit.reduced))
        facts["R² within"] = float((y @ predicted) ** 2 / ((y @ y) * (predicted @ predicted) + 1e-300))
    if not fit.panel.balanced and (fit.spatial_weights or fit.design.lags):
        notes += (_UNBALANCED.format(", and is standardized among them" * fit.sample.weights.standardized),)
    return with_covariance(fit, fit.covariance, facts=facts, notes=notes)
