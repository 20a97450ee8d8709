"""What ``gs.glm`` and ``gs.slx`` do with counts and successes."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from geospec.core.case_weights import CaseWeights
from geospec.core.discrete import Discrete
from geospec.core.model import Model
from geospec.core.result import Result
from geospec.errors import GeospecError, listing, warn
from geospec.models.glm import cautions
from geospec.models.glm.control import Controls
from geospec.models.glm.control_result import ControlPanelResult, ControlResult
from geospec.models.glm.covariance import glm_covariance, two_step_covariance
from geospec.models.glm.diagnostics import Diagnostics
from geospec.models.glm.estimate import GLMData, estimate_glm
from geospec.models.glm.results import GLMPanelResult, GLMResult
from geospec.models.glm.separation import find_separation, separation_warnings
from geospec.models.linear.estimate import Equation
from geospec.models.linear.first_stage import FirstStage
from geospec.models.panel.model import clustered_by_place

NOT_CONVERGED = "The likelihood did not reach its maximum. Look for extreme values, and simplify the formula."


def fit_discrete(model: Model[Result], equation: Equation, family: Discrete) -> GLMResult:
    sample, controls = equation.sample, Controls(FirstStage(equation)) if equation.endogenous else None
    weights = CaseWeights.of(model, sample)
    design = controls.added_to(equation.design) if controls else equation.design
    design = replace(design, case_weights=weights.relative if weights else None)
    found = estimate_glm(GLMData(design, sample.y, family.size(sample)), family)
    if lost := np.delete(design.names, found.columns).tolist():
        raise GeospecError(
            f"{listing(lost)} cannot be estimated: beside the other terms, nothing is left of it within the "
            "groups whose outcomes vary. Remove it from the formula, or absorb less.",
            "absorbed-term",
            terms=lost,
        )
    if found.regression.df_resid < 1:
        raise GeospecError(
            f"Only {found.rows.sum():,} rows lie in groups whose outcomes vary, which is too few for their "
            "effects and the terms. Use fewer terms, or larger groups.",
            "too-few-rows",
            rows=int(found.rows.sum()),
        )
    asked = model.with_options(cov="robust") if controls and model.option("cov") is None else model
    asked = clustered_by_place(asked) if sample.panel else asked
    if controls:
        covariance = two_step_covariance(asked, sample, found, controls)
    else:
        covariance = glm_covariance(asked, sample, found)
    separation = find_separation(found)
    warnings = separation_warnings(sample, family, separation)
    doubts: list[str] = list(cautions.on_settled_rows(found))
    if not warnings:
        warnings = () if found.fit.converged else (warn(NOT_CONVERGED, "not-converged"),)
        doubts += cautions.on_short_groups(found, covariance.robust)
    if weights is not None and not weights.equal:
        doubts += cautions.on_weights(weights, sample, family, covariance.robust)
    warnings += tuple(map(warn, doubts)) + covariance.warnings
    diagnostics = Diagnostics(sample, found)
    misfit = diagnostics.warnings(covariance.robust)
    if sample.panel and not (covariance.robust or misfit or separation.columns.any()):
        misfit = tuple(map(warn, cautions.on_persistence(model, sample, found, covariance)))
    result: Callable[..., GLMResult] = GLMPanelResult if sample.panel else GLMResult
    if controls:
        facts, weak = controls.report(covariance)
        result = partial(
            ControlPanelResult if sample.panel else ControlResult, _controls=controls, _facts=facts
        )
        warnings += weak
    return result(
        model=model,
        sample=sample,
        _warnings=warnings + misfit,
        _theta=np.append(found.beta, found.fit.alpha) if family.free_dispersion else found.beta,
        _added=(*(controls.names if controls else ()), *(["alpha"] if family.free_dispersion else [])),
        _covariance=covariance,
        _estimate=found,
        _diagnostics=diagnostics,
        _separated=separation.columns,
    )
