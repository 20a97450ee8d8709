"""What ``gs.sar``, ``gs.sem``, ``gs.sdm`` and ``gs.sdem`` do with counts and successes."""

from dataclasses import replace

import numpy as np

from geospec.core.covariance import INFORMATION, Covariance
from geospec.core.design import Design, order_weights
from geospec.core.discrete import Discrete
from geospec.core.dummies import check_effects, effect_warnings
from geospec.core.model import Model
from geospec.core.result import Result
from geospec.errors import GeospecError, call, keyword, quietly
from geospec.inputs.sample import Sample
from geospec.models.glm.separation import separation_of, separation_warnings
from geospec.models.latent.cautions import group_warnings, island_warnings, peak_warnings, spillover_warnings
from geospec.models.latent.estimate import LatentFit, estimate
from geospec.models.latent.outcome import Observed
from geospec.models.latent.results import LatentPanelResult, LatentResult
from geospec.numerics.latent.likelihood import SIGMA2, Dependence


def fit_latent(
    model: Model[Result], sample: Sample, design: Design, family: Discrete, lag: bool
) -> LatentResult:
    order_weights(sample.weights, [1])
    if design.orders(lag=True) != (1,):
        raise GeospecError(
            f"{keyword('order')} above 1 is not built for {model.name} with {family.asked}. "
            f"{call('slx')} has it."
        ).coded("option-not-applicable", option="order")
    check_effects(design, model.name)
    observed, warnings, separated = observe(
        sample, family, design.with_columns(np.arange(len(design.entries)))
    )
    dependence: Dependence = "lag" if lag else "error"
    found = estimate(observed, design, sample.weights.operator, dependence)
    if design.islands:
        warnings += (lost := island_warnings(observed, sample.weights.islands))
        separated = np.append(separated, [bool(lost)] * len(design.islands))
    warnings += effect_warnings(design, sample.weights)
    sigma2_se = 0.0 if lag or observed.binary else found.cov[SIGMA2, SIGMA2] ** 0.5
    warnings += peak_warnings(found.peak, found.converged, sigma2_se, dependence)
    shown = ("rho" if lag else "lambda", *["alpha"] * observed.dispersed)
    result = (LatentPanelResult if sample.panel else LatentResult)(
        model=model,
        sample=sample,
        _warnings=tuple(warnings),
        _theta=found.shown,
        _added=shown,
        _covariance=Covariance(_shown_covariance, INFORMATION["observed"]),
        _separated=separated,
        _estimate=found,
        _design=design,
        _lag=lag,
    )
    if lag and (doubts := spillover_warnings(found.peak, result.pseudo_r2)):
        return replace(result, _warnings=(*warnings, *doubts))
    return result


def _shown_covariance(found: LatentFit) -> np.ndarray:
    return found.shown_cov


def observe(
    sample: Sample, family: Discrete, design: Design | None = None
) -> tuple[Observed, list[str], np.ndarray]:
    """The outcomes, any warning of separation, and the columns that it leaves without an estimate.

    If separation is complete, nothing is left to be dependent.
    """
    found = separation_of(sample, family, design)
    if found.complete:
        with quietly():
            raise GeospecError(separation_warnings(sample, family, found)[0])
    observed = Observed.of(family, sample.y, family.size(sample))
    warnings = list(separation_warnings(sample, family, found))
    if design is not None and design.absorbed is not None:
        warnings += group_warnings(observed, design.absorbed)
    return observed, warnings, found.columns
