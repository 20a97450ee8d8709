"""The choice of parts by the latent likelihood.

Every candidate has the noise e in its index. So counts that merely vary more than chance would make them
are explained without any spatial part.
"""

from dataclasses import replace
from typing import cast

import numpy as np

from geospec.core.design import Design
from geospec.core.islands import typical_lag
from geospec.errors import GeospecError, keyword
from geospec.inputs.sample import Sample
from geospec.models.glm.separation import separation_of
from geospec.models.latent.estimate import spatial_start, without_dependence
from geospec.models.latent.outcome import Observed
from geospec.models.svc.estimate import Fitted
from geospec.models.svc.menu import Request, offer
from geospec.models.svc.parts import ISLANDS, Columns
from geospec.models.svc.posterior import Posterior, Response
from geospec.models.svc.search import Choice, Menu, Search
from geospec.models.svc.variance import Variances
from geospec.numerics.latent.likelihood import RHO, SIGMA2, Dependence, Point
from geospec.numerics.latent.smooth import SmoothFit, maximize_smooth
from geospec.numerics.mixed.likelihood import MixedFit, MixedModel
from geospec.numerics.mixed.products import Block, Products


class LatentSearch(Search):
    """Each fit starts from the index of the most similar one so far."""

    def __init__(self, columns: Columns, observed: Observed, menu: Menu, restricted: bool) -> None:
        working = Block(np.zeros((columns.n, 2)))
        super().__init__(
            columns,
            MixedModel(Products(columns.n, None), working, columns.fixed, columns.operator, restricted),
            menu,
        )
        self.plain = without_dependence(observed, columns.fixed.basis, columns.operator, 1e-3)
        posterior = self.plain.posterior
        precisions = posterior.sites.precision * (1 - posterior.sites.precision * posterior.variance)
        self.unit = float(max(precisions.mean(), 1e-4) ** -0.5)  # the typical error of a row's index

    def fit(self, choice: Choice) -> MixedFit:
        if choice not in self.fits:
            self.fits[choice] = cast(MixedFit, self._estimate(choice))
        return self.fits[choice]

    def smooth(self, choice: Choice) -> SmoothFit:
        """The same fit, under its own type."""
        return cast(SmoothFit, self.fit(choice))

    def _estimate(self, choice: Choice) -> SmoothFit:
        if choice.dependence == "both":
            known = [one for one in (choice.under("lag"), choice.under("error")) if one in self.fits]
            return self.smooth(max(known, key=self.score)).with_both()
        blocks = [self.columns[part] for part in sorted(choice.parts)]
        thetas = {block: self._start(block) for block in blocks if block.spectrum is not None}
        return maximize_smooth(self._point(choice), self.problem, blocks, thetas, self.unit)

    def _point(self, choice: Choice) -> Point:
        def distance(other: Choice) -> tuple[int, float]:
            differences = len(other.parts ^ choice.parts) + 2 * (other.dependence != choice.dependence)
            return differences, -self.fits[other].value

        earlier = [other for other in self.fits if other.dependence != "both"]
        for other in earlier:  # Only one factor need be kept at a time.
            self.smooth(other).point.posterior.release()
        near = self.smooth(min(earlier, key=distance)).point if earlier else self.plain
        last, dependence = near.parameters[RHO:].copy(), cast(Dependence, choice.dependence)
        if dependence == "none":
            last[RHO] = 0
            last[SIGMA2] = near.sigma2 if near.problem.outcome.binary else near.prior.typical_variance
        elif near.problem.dependence == "none" or near.at_bound[SIGMA2]:
            last = np.r_[0.0, spatial_start(near)[SIGMA2:]]
        elif near.problem.dependence != dependence:
            last[RHO] = 0.9 * max(last[RHO], 0)
        trend = near.index
        if dependence == "lag" and self.columns.map.W is not None:
            trend = trend - last[RHO] * (self.columns.map.W @ trend)
        problem = replace(near.problem.with_trend(trend), dependence=dependence)
        return Point(problem, np.r_[1.0, last], near.posterior.sites, 0.1)

    def polished(self, choice: Choice) -> SmoothFit:
        found = self.smooth(choice)
        blocks = [self.columns[part] for part in sorted(choice.parts)]
        # Smooth parts and fixed effects need the restricted likelihood. Otherwise the fit is SAR's or SEM's.
        restricted = bool(found.thetas) or self.columns.map.absorbed is not None
        base, tolerance = (
            (self.problem, 1e-3) if restricted else (replace(self.problem, restricted=False), 1e-6)
        )
        start = found.point.moved(np.zeros(4), 0.01)
        return maximize_smooth(start, base, blocks, found.thetas, self.unit, tolerance)


def fit_parts(sample: Sample, observed: Observed, request: Request) -> Fitted:
    """Offer every part that the sample can carry, choose among them, and fit."""
    columns, menu, _ = offer(sample.with_y(observed.rough_index), request)
    try:
        # A coefficient without a finite estimate cannot be integrated out.
        design = Design(columns.fixed.basis, ("",) * columns.fixed.basis.shape[1])
        separated = separation_of(sample, observed.family, design).rows.any()
        search = LatentSearch(columns, observed, menu, restricted=not separated)
        best = search.run(search.first())
        choice = final = max(best.values(), key=search.score)
        if choice.dependence != "lag" and not any(part.kind == "lagged" for part in choice.parts):
            final = Choice(choice.dependence, choice.parts - {ISLANDS})
        fit = search.polished(final)
    except np.linalg.LinAlgError as error:
        raise GeospecError(
            "The parts of the model separate the outcomes, or repeat each other. Use fewer terms, or name "
            f"fewer in {keyword('lagged')}, {keyword('varying')} and {keyword('curves')}."
        ).coded("not-identified") from error
    removed, ones = np.zeros((columns.fixed.width, 2)), np.ones(sample.n)
    response = Response(
        search.problem.responses, removed, search.unit, typical_lag(sample.weights, fit.index)
    )
    posterior = Posterior(columns, response, cast(MixedFit, fit), final.parts)
    return Fitted(posterior, search, choice, best, Variances(np.nan, ones, ones), weighted=False)
