"""Takes a linear model's options on a panel: checks them, and hands its equation to the estimators."""

from dataclasses import replace
from typing import Any

import numpy as np

from geospec.core.case_weights import CaseWeights
from geospec.core.family import Gaussian
from geospec.core.grouped_design import grouped
from geospec.core.options import named_columns, panel_keys
from geospec.core.sandwich import ErrorOptions
from geospec.errors import GeospecError, as_given, call, keyword, listing, warn
from geospec.inputs.formula.contrasts import main_effects
from geospec.inputs.sample import Sample
from geospec.models.linear.correlated import correlated_lag, with_correlated_errors
from geospec.models.linear.estimate import Equation
from geospec.models.linear.instruments import instrumented, refuse_instruments
from geospec.models.linear.ols import fit_ols
from geospec.models.linear.regimes import chow_warnings
from geospec.models.panel.cautions import cautions
from geospec.models.panel.covariance import clustered, with_covariance
from geospec.models.panel.estimate import PanelEstimate, fixed_groups, panel_of
from geospec.models.panel.estimators import as_panel, estimate_panel, from_least_squares
from geospec.models.panel.results import PanelResult
from geospec.numerics.rank import varying

_CLUSTERED = ("robust", "cluster")
_UNBALANCED = "In each period W links the places that have a row in it{}."


def is_panel(model: Any, sample: Sample) -> bool:
    """Whether the model is to be fitted as a panel. Its options and the sample must agree on that."""
    keys = panel_keys(getattr(model, "panel", None), getattr(model, "effects", None))
    if keys != (sample.panel and sample.panel.keys):
        message = f"{model.name} and its rows differ in {keyword('panel')}. Give it to all models or to none."
        raise GeospecError(message, "different-panels")
    return keys is not None


def fit_panel(model: Any, sample: Sample) -> PanelResult:
    """``model`` is one of the linear models that have ``WithPanel``."""
    effects, method = model.panel_effects, getattr(model, "method", "ml")
    equation, own = panel_equation(model, sample), clustered_by_place(model)
    if effects == "random":
        if not _takes_random(model):
            model.refuse_options("effects", beside=keyword("panel"), remedy="Use fixed effects.")
        refused = ("method", "case_weights", "absorb", "endog", "instruments")
        model.refuse_options(*refused, beside=keyword("effects", effects))
    if equation.conditional:
        return _result(model, as_panel(own.estimate(equation), effects))
    if method != "ml":  # Beside the effects these estimators are those of a cross-section.
        return _result(model, from_least_squares(own.estimate(equation), effects))
    if equation.spatial_weights:
        _check_likelihood(model, equation)
    forms = ("expected", "observed") if equation.spatial_weights else ("classical",)
    errors = _checked_errors(own, forms if effects == "random" else (*forms, "hac"))
    if not equation.spatial_weights and effects != "random":
        return _result(model, from_least_squares(fit_ols(equation, errors), effects))
    if errors.cov == "hac":
        if equation.lag:
            raise correlated_lag(model)
        return _result(model, with_correlated_errors(estimate_panel(equation, effects, "none"), errors))
    if not errors.cluster:
        return _result(model, estimate_panel(equation, effects, model.cov))
    fit = estimate_panel(equation, effects)
    return _result(model, with_covariance(fit, clustered(fit, errors.cluster, errors.count_effects)))


def _takes_random(model: Any) -> bool:
    """Whether random effects are built for the model's kind of dependence."""
    return model.name not in ("sac", "car")


def clustered_by_place(model: Any) -> Any:
    """The model with the clusters that "robust" means on a panel."""
    return (
        replace(model, cluster=model.panel[0]) if model.cluster is None and model.cov in _CLUSTERED else model
    )


def _result(model: Any, fit: PanelEstimate) -> PanelResult:
    sample = fit.sample
    warnings = fit.warnings + fit.covariance.warnings + cautions(fit)
    warnings += chow_warnings(fit, fit.covariance.robust)
    if weights := CaseWeights.of(model, sample):
        warnings += tuple(map(warn, weights.dominance(sample)))
    return PanelResult(model=model, sample=sample, _warnings=warnings, _estimate=_described(fit))


def _check_likelihood(model: Any, equation: Equation) -> None:
    refuse_instruments(equation, "ml")
    model.refuse_options("iterate", beside=keyword("method", "ml"))
    if equation.second and equation.error_weights[0] is not equation.sample.weights:
        raise GeospecError(
            f"On a panel, {keyword('error_w')} is not built for maximum likelihood. Use "
            f"{call(model.name, method='gmm')}."
        ).coded("option-not-applicable", option="error_w")


def _checked_errors(model: Any, forms: tuple[str, ...]) -> ErrorOptions:
    beside = keyword("effects", "random") if model.effects == "random" else keyword("panel")
    if model.cov is not None and model.cov not in (*forms, *_CLUSTERED):
        raise GeospecError(
            f"{as_given('cov', model.cov)} does not apply to {model.name} with {beside}. Choose from "
            f"{listing([*forms, *_CLUSTERED])}: the last two cluster by place, which allows for unequal "
            "variances and for correlation over time."
        ).coded("option-not-applicable", option="cov")
    return ErrorOptions.of(model, (*forms, *_CLUSTERED))


def panel_equation(model: Any, sample: Sample) -> Equation:
    """With the fixed effects absorbed, which take the place of the intercept."""
    panel, effects = panel_of(sample), model.panel_effects
    by_likelihood = isinstance(model.outcome, Gaussian) and getattr(model, "method", "ml") == "ml"
    _check_terms(sample, effects, by_likelihood and _takes_random(model))
    equation = model.equation(sample)
    if equation.error_orders not in ((), (1,)):
        raise GeospecError(
            f"With {keyword('panel')} the errors take only the first order of contiguity. For one lambda on "
            f"several, give weights such as {keyword('w', 'queen,order=2,cumulative=true')}."
        ).coded("option-not-applicable", option="order")
    design = replace(equation.design, case_weights=model.row_weights(sample))
    absorb = tuple(name for name in named_columns("absorb", model.absorb) if name not in panel.keys)
    design = grouped(
        design, equation.sample, equation.lag, model.regimes, absorb, fixed_groups(panel, effects)
    )
    return instrumented(replace(equation, design=design), model.option("endog"), model.option("instruments"))


def _check_terms(sample: Sample, effects: str, random: bool) -> None:
    """Name what the effects absorb, and what would keep it: ``random`` effects, if they are offered."""
    panel, first = panel_of(sample), int(sample.has_intercept)
    (unit, time), columns = panel.keys, np.column_stack([sample.X[:, first:], sample.y])
    turned = replace(panel, units=panel.periods, unit=panel.period)
    instead = "random" if random else "none"
    faults = (
        ("unit", panel, f"change over time within any {unit}", {"unit": instead, "both": "time"}),
        ("time", turned, f"differ between places within any {time}", {"time": "none", "both": "unit"}),
    )
    for kind, groups, fault, others in faults:
        gone = np.count_nonzero(varying(groups.changes(columns), columns), axis=0) == 0
        gone[np.array(main_effects(sample.design), dtype=int) - first] = False
        if effects in others and gone.any():
            names = np.array([*sample.names[first:], sample.y_name])[gone].tolist()
            does, it = ("does", "it") if len(names) == 1 else ("do", "them")
            use = "Use" if gone[-1] else f"Remove {it} from the formula, or use"
            raise GeospecError(
                f"{listing(names)} {does} not {fault}, so the {kind} effects absorb {it}. "
                f"{use} {keyword('effects', others[effects])}."
            ).coded("absorbed-term", terms=names)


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
