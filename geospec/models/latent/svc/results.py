"""The result of ``gs.svc`` for counts and successes."""

from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np

from geospec.core.design import Design
from geospec.core.discrete import Discrete
from geospec.core.dummies import effect_warnings
from geospec.core.model import Model
from geospec.core.result import Result
from geospec.inputs.sample import Sample
from geospec.models.latent.cautions import island_warnings, peak_warnings
from geospec.models.latent.model import observe
from geospec.models.latent.outcome import Observed
from geospec.models.latent.svc.predictor import LatentSVCPredictor
from geospec.models.latent.svc.search import fit_parts
from geospec.models.latent.svc.verdict import LatentEvidence, LatentVerdict
from geospec.models.svc.menu import Request
from geospec.models.svc.parts import ISLANDS
from geospec.models.svc.results import SVCResult
from geospec.numerics.latent.smooth import SmoothFit


def fit_latent_svc(
    model: Model[Result], sample: Sample, family: Discrete, request: Request, design: Design
) -> "LatentSVCResult":
    observed, warnings, _ = observe(sample, family, design)
    fitted = fit_parts(sample, observed, request)
    fit = cast(SmoothFit, fitted.posterior.fit)
    if ISLANDS in fitted.posterior.parts and sample.weights.islands.any():
        warnings += island_warnings(observed, sample.weights.islands)
    warnings += effect_warnings(design, None if fit.model.problem.restricted else sample.weights)
    warnings += peak_warnings(fit.point, fit.converged, float(np.linalg.norm(fit.last_spread[1])))
    return LatentSVCResult(
        model=model,
        sample=sample,
        _warnings=tuple(warnings),
        _fitted=fitted,
        _request=request,
        _outcomes=observed,
    )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LatentSVCResult(SVCResult):
    """A fit of ``gs.svc`` to counts or successes. It has all that an :class:`SVCResult` has.

    ``params`` are on the scale of the latent index, and ``sigma2`` is the variance of its e. Predictions and
    effects are expected counts or probabilities, and the fitted values are smoothed. The verdict gives
    ratios of rates or of odds. ``findings`` has a row ``overdispersion``.
    """

    _outcomes: Observed

    @property
    def sigma2(self) -> float:
        return self._outcomes.variance_of_e(self._fit.point)

    @cached_property
    def predictor(self) -> LatentSVCPredictor:
        return LatentSVCPredictor(self.sample, self._fitted, self._request, self._outcomes)

    @property
    def _fit(self) -> SmoothFit:
        return cast(SmoothFit, self._posterior.fit)

    @cached_property
    def _evidence(self) -> LatentEvidence:
        return LatentEvidence(self._fitted)

    @cached_property
    def _sentences(self) -> list[str]:
        own = self.predictor
        return LatentVerdict(self.sample, self._evidence, own.effects, own.rates, own.mean_effect).sentences()

    def _noise_facts(self) -> dict[str, object]:
        outcomes = self._outcomes
        facts: dict[str, object] = {} if outcomes.binary else {"Latent variance": self.sigma2}
        facts |= {"Dispersion": self._fit.point.alpha} if outcomes.dispersed else {}
        return facts | {"Impacts": f"on the {outcomes.mean_name}"}
