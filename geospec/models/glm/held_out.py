"""A generalized linear model's predictions for rows whose outcomes it has not seen.

The effect of a group that has no other rows is unknown. Such rows are predicted by the model without that
factor. For the places of a panel it has their means of X too (Mundlak 1978).
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from geospec.core.design import Design
from geospec.core.groups import Absorbed
from geospec.errors import GeospecError
from geospec.inputs.sample import Sample
from geospec.models.glm.estimate import GLMData, GLMEstimate, estimate_glm
from geospec.numerics.absorb import AbsorbingLeastSquares
from geospec.numerics.glm import LEAST_WEIGHT
from geospec.numerics.leave_out import absorbed_errors, group_errors, refit_influential, single_errors

_SMALL_MOVE = 0.005  # of the index. One Newton step then errs by about its square.


def held_out(found: GLMEstimate, sample: Sample, rows: np.ndarray) -> np.ndarray:
    """The means of the rows of a mask. A category that occurs only in them counts as the reference."""
    found.family.check_response(sample.take(~rows))
    whole = replace(found.whole, design=found.design.in_seen_regimes(sample, ~rows))
    factors = whole.design.absorbed.factors if whole.design.absorbed else ()
    unseen = np.zeros((sample.n, len(factors)), dtype=bool)
    for at, factor in enumerate(factors):
        unseen[:, at] = factor.take(~rows).sizes[factor.codes] == 0
    index = np.empty(sample.n)
    for lacking in np.unique(unseen[rows], axis=0):
        data = _without(whole, lacking, sample)
        alike = rows & (unseen == lacking).all(axis=1)
        index[alike] = estimate_glm(data.take(~rows), found.family).trend_of(data.design.take(alike))
    return found.family.mean(index[rows], whole.size[rows])


def left_out(found: GLMEstimate, sample: Sample) -> np.ndarray:
    """Each mean without its place's rows: by a Newton step (Pregibon 1981), or a refit if that is long."""
    factors = found.design.absorbed.factors if found.design.absorbed else ()
    if sample.panel and any(of_places := [each.name == sample.panel.keys[0] for each in factors]):
        found = estimate_glm(_without(found.whole, np.array(of_places), sample), found.family)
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
    score, identity = first / root, sparse.eye_array(len(root))
    if isinstance(ols, AbsorbingLeastSquares):
        errors = absorbed_errors(identity, ols.within.F, ols.within, ols.Q, score, sites)
    elif sites is None:
        errors = single_errors(np.ones(len(root)), ols.Q, score)
    else:
        errors = group_errors(identity, ols.Q, score, sites)
    return (score - errors) / root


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


def _without(data: GLMData, lacking: np.ndarray, sample: Sample) -> GLMData:
    """With an intercept in place of the factors of a mask."""
    design = data.design
    if design.absorbed is None or not lacking.any():
        return data
    kept = tuple(each for each, lacks in zip(design.absorbed.factors, lacking, strict=True) if not lacks)
    columns = [np.ones((sample.n, 1)), design.X]
    if (panel := sample.panel) and panel.keys[0] in np.compress(lacking, design.absorbed.names):
        columns.append(panel.means(design.X)[panel.unit, : len(panel.units) // 3])
    X = np.hstack(columns)
    pooled = Design(X, ("",) * X.shape[1], absorbed=Absorbed(kept) if kept else None)
    return replace(data, design=replace(pooled, case_weights=design.case_weights))
