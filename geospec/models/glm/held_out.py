"""A generalized linear model's predictions for rows whose outcomes it has not seen."""

from dataclasses import replace

import numpy as np

from geospec.core.design import Design
from geospec.errors import GeospecError
from geospec.inputs.sample import Sample
from geospec.models.glm.estimate import GLMData, GLMEstimate, estimate_glm
from geospec.models.panel.trends import held_out_trend, without_places
from geospec.numerics.absorb import LEAST_WEIGHT
from geospec.numerics.leave_out import refit_influential, regression_errors

_SMALL_MOVE = 0.005  # of the index. One Newton step then errs by about its square.


def held_out(found: GLMEstimate, sample: Sample, rows: np.ndarray) -> np.ndarray:
    """The means of the rows of a mask, from a fit to the others."""
    family, y, size = found.family, found.whole.y, found.whole.size
    family.check_response(sample.take(~rows))

    def fit(design: Design) -> GLMEstimate:
        return estimate_glm(GLMData(design, y[~rows], size[~rows]), family)

    return family.mean(held_out_trend(found.design, sample, rows, fit), size[rows])


def left_out(found: GLMEstimate, sample: Sample) -> np.ndarray:
    """Each mean without its place's rows: by a Newton step (Pregibon 1981), or a refit if that is long."""
    if (design := without_places(found.design, sample)) is not found.design:
        found = estimate_glm(replace(found.whole, design=design), found.family)
    whole, family, sites = found.whole, found.family, sample.sites
    move = np.zeros(sample.n)
    move[found.rows] = _newton_moves(found, None if sites is None else sites[found.rows])
    rates = family.inverse_link(found.index + move)
    if whole.design.absorbed is not None:
        # A group's effect follows the sum of its other outcomes, so the step is better taken on their scale.
        linear = family.inverse_link(found.index) + family.slopes(found.index)[0] * move
        rates = np.where((linear > 0) & (linear < (1 if family.binary else np.inf)), linear, rates)
        decided, known = _decided_by_groups(whole, family.binary, sites)
        rates[decided], move[decided] = known[decided], 0

    def refit(rows: np.ndarray) -> np.ndarray:
        near = replace(found.fit, index=found.index[~rows])
        try:
            return family.inverse_link(
                estimate_glm(whole.take(~rows), family, near).trend_of(whole.design.take(rows))
            )
        except GeospecError:  # The other rows are all settled.
            return rates[rows]

    influence = np.abs(move) * (np.abs(move) > _SMALL_MOVE)
    return family.from_rate(refit_influential(rates, influence, sites, refit), whole.size)


def _newton_moves(found: GLMEstimate, sites: np.ndarray | None) -> np.ndarray:
    used = found.informative
    first, second = (
        used.shares * each for each in found.family.derivatives(used.y, found.fit.index, used.size)
    )
    weights = found.weights if used.design.absorbed else -second
    ols, root = used.regression(weights), np.sqrt(np.maximum(weights, LEAST_WEIGHT))
    return (first / root - regression_errors(ols, first / root, sites)) / root


def _decided_by_groups(
    data: GLMData, binary: bool, sites: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The rows whose group has the rate 0 or 1 at all other places, and that rate: NaN if there are none."""
    observed, n = data.y / data.size, len(data.y)
    rates, alone = np.full(n, np.nan), np.zeros(n, dtype=bool)
    for factor in data.design.absorbed.factors if data.design.absorbed else ():
        cells = np.arange(n) if sites is None else np.unique(factor.codes * n + sites, return_inverse=True)[1]
        others, above, below = (
            np.bincount(factor.codes, kind)[factor.codes] - np.bincount(cells, kind)[cells]
            for kind in (np.ones(n), observed > 0, observed < (1 if binary else np.inf))
        )
        rates = np.where(above == 0, 0.0, np.where(below == 0, 1.0, rates))
        alone |= others == 0
    return ~np.isnan(rates), np.where(alone, np.nan, rates)
