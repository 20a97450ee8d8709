"""From a smoother's options to its result, for any family but the Gaussian."""

from collections.abc import Iterable
from dataclasses import replace

from geospec.core.discrete import Discrete
from geospec.core.family import Quantile
from geospec.core.model import Model
from geospec.core.result import Result
from geospec.errors import GeospecError, call, warn
from geospec.models.glm.separation import check_separation
from geospec.models.local import messages as common
from geospec.models.local import validity
from geospec.models.local.families import messages
from geospec.models.local.families.estimate import LossWindow
from geospec.models.local.families.likelihood_result import LocalLikelihoodResult
from geospec.models.local.families.objective import objective_of
from geospec.models.local.families.quantile_result import LocalQuantileResult
from geospec.models.local.families.results import LossResult
from geospec.models.local.panel import persist
from geospec.models.local.problem import Layout
from geospec.models.local.windows import Unwritten


def _criterion(layout: Layout, options: Iterable[object], quantile: bool) -> str:
    """The left-out loss, unless the user wrote another. It alone holds whatever the variance of y."""
    written = {one for one in options if isinstance(one, str) and not isinstance(one, Unwritten)}
    criterion = layout.rule.criterion if layout.rule.criterion in written else "cv"
    if quantile and criterion in ("gcv", "aicc"):
        raise GeospecError(
            f"The criterion {criterion!r} needs a likelihood, which a quantile has not. Give 'cv', which is "
            "the check loss with each place left out, or 'block'."
        ).coded("option-not-applicable", option="criterion")
    return criterion


def _doubts(layout: Layout, fit: LossWindow) -> validity.Doubts:
    resid = fit.objective.ranks(fit.index)
    correlated = len(resid) >= 30 and resid.std() > 1e-6 and validity.are_correlated(fit, resid)
    if (panel := layout.domain.sample.panel) is not None:
        correlated = correlated or persist(panel, resid)
    found = validity.Doubts(bool(correlated), False, *validity.collinear_terms(layout, fit))
    has_svc = panel is None and isinstance(fit.objective.family, Discrete)
    found = found._replace(withheld=layout.correlation is not None)
    return found._replace(misfit=messages.misfit(layout, fit), has_svc=has_svc, in_panel=panel is not None)


def fit_family(model: Model[Result], layout: Layout, window_options: Iterable[object]) -> LossResult:
    sample, family = layout.domain.sample, model.outcome
    if layout.rule.by_term is not None:
        message = f"{call(model.name)} takes one window for all coefficients."
        raise GeospecError(message, "option-not-applicable", option="window")
    quantile = isinstance(family, Quantile)
    rule = replace(layout.rule, criterion=_criterion(layout, window_options, quantile))
    layout = replace(layout, rule=rule, robust=layout.robust or quantile)
    fit = LossWindow.searched(layout.problem(), objective_of(family, sample, layout.robust), layout.robust)
    doubts = _doubts(layout, fit)
    warnings: tuple[str, ...] = tuple(
        map(warn, [*messages.cautions(layout, fit), *common.cautions(layout, fit, doubts)])
    )
    if isinstance(family, Discrete) and fit.failed.any():  # the whole sample may be to blame
        warnings += check_separation(sample, family)
    result = LocalQuantileResult if quantile else LocalLikelihoodResult
    return result(
        model=model, sample=sample, _warnings=warnings, _layout=layout, _estimator=fit, _doubts=doubts
    )
