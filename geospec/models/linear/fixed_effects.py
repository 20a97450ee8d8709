"""Fixed effects: the contrasts between absorbed levels, and what many of them do to a likelihood."""

import numpy as np
import pandas as pd
from scipy import sparse

from geospec.core.multipliers import OWN, Multipliers
from geospec.core.predictor import EFFECTS_WITH_ERRORS
from geospec.errors import advice, call, warn
from geospec.models.linear.estimate import LinearFit
from geospec.models.linear.information import autoregressive_covariance, expected_slopes, whitening
from geospec.numerics.logdet import SEED, signs

_NOTICED = 0.5  # a bias of so many standard errors takes a 95% interval's coverage to 92%
_MANY = 10  # dummies of a category in the formula, from which they count as fixed effects


def level_effects(fit: LinearFit, name: str, multipliers: Multipliers) -> pd.DataFrame:
    """The impacts of each level of an absorbed factor against its first, as if it stood in the formula.

    Levels that no chain of shared rows links to the first are NaN. So are the standard errors if the fit's
    are robust: they would rest on the few rows of each level.
    """
    absorbed, within = fit.design.absorbed, fit.within
    assert absorbed is not None
    assert within is not None
    at = absorbed.names.index(name)
    levels, start = absorbed.factors[at].levels, sum(len(each.levels) for each in absorbed.factors[:at])
    every = sparse.eye_array(absorbed.every_level.shape[1], format="csr")
    others = start + np.arange(1, len(levels))
    contrast = every[others] - every[np.full_like(others, start)]
    free = sparse.csr_array(contrast[:, absorbed.free])

    # A contrast is identified if a random way of changing the effects, but no fitted value, leaves it alone.
    change = np.random.default_rng(SEED).standard_normal(every.shape[0])
    change[absorbed.free] -= within.coefficients(fit.process.whiten(absorbed.every_level @ change))
    gaps = np.where(
        np.abs(contrast @ change) < 1e-6, fit.fixed_effects[at][1:] - fit.fixed_effects[at][0], np.nan
    )

    known = len(fit.beta) + fit.lag
    moved = np.hstack([fit.process.whiten(fit.design.X), expected_slopes(fit)])[:, :known]
    shared, own = free @ within.coefficients(moved), fit.sigma2 * within.paired(free, free)
    effects, errors = [], []
    for value, slope in multipliers.loadings([OWN], np.ones(fit.sample.n))[0]:
        gradients = -value * shared
        gradients[:, -1] += slope * gaps
        variances = value**2 * own + np.einsum("li,ij,lj->l", gradients, fit.cov[:known, :known], gradients)
        effects.append(value * gaps + 0.0)
        errors.append(np.sqrt(variances) * (np.nan if fit.covariance.robust else 1.0))
    index = levels[1:].rename(f"{name}, against {levels[0]}")
    return pd.DataFrame(np.transpose(effects + errors), index, list(EFFECTS_WITH_ERRORS))


def incidental_warnings(fit: LinearFit) -> tuple[str, ...]:
    """Say how far the effects bias rho or lambda (Neyman and Scott 1948), if that matters.

    At the truth the score of a spatial parameter has the mean tr(MG) n / (n - count) - tr G, with M the
    projection off X and the effects. Times the covariance, that is the bias to first order.
    """
    n, count, by_moments = fit.sample.n, _effects_in(fit), np.isnan(fit.llf)
    if not count or not fit.spatial_weights or fit.conditional or np.isnan(fit.cov).any():
        return ()
    if by_moments and not fit.lambdas:
        return ()
    _, P, solve = whitening(fit)
    share = fit.design.count / n
    probes = signs(np.random.default_rng(SEED), n, int(np.clip(400_000 // n, 4, 64)))
    inside = probes - fit.generalized_least_squares().residuals(probes)
    solved = solve(np.hstack([inside, probes]), False)
    scores = []
    for part in P:
        along, anywhere = np.hsplit(np.hstack([inside, probes]) * (part @ solved), 2)
        scores.append((share * anywhere.sum() - along.sum()) / probes.shape[1] / (1 - share))
    k, sandwiched = len(fit.beta), fit.covariance.robust and not by_moments
    inverse_information = autoregressive_covariance(fit, "observed") if sandwiched else fit.cov
    bias, errors = inverse_information[k:, k:] @ scores, np.sqrt(fit.cov.diagonal()[k:])
    if by_moments:  # Instruments keep rho free of it, and lambda's moments act much like its score.
        operator = fit.error_weights[0].operator
        bias = np.append(np.zeros(len(bias) - 1), scores[-1] / operator.information(fit.lambdas[0]))
    worst = int(np.argmax(np.abs(bias) / errors))
    faults = []
    if abs(bias[worst]) > _NOTICED * errors[worst]:
        faults.append(
            f"{'lower' if bias[worst] < 0 else 'raise'} {'rho' if fit.lag and not worst else 'lambda'} by "
            f"roughly {abs(bias[worst]):.2g} or more ({abs(bias[worst]) / errors[worst]:.1f} standard errors)"
        )
    if share > 0.1 and not (fit.covariance.robust or by_moments):
        faults.append(f"make the standard errors about {1 - np.sqrt(1 - share):.0%} too small")
    if not faults:
        return ()
    remedy = f"Use {advice('{}', method='gmm') or 'GMM'}, which is free of this"
    if fit.lambdas:
        remedy = f"Use {call('ols', cluster=...)}"
    message = (
        f"With {n / count:.3g} rows to each of {count:,} fixed effects, the effects {' and '.join(faults)}. "
        f"{remedy}, or use larger "
        f"groups.{advice(' For places that are seen several times, use {}.', panel=...)}"
    )
    return (warn(message, "incidental-parameters", effects=count),)


def _effects_in(fit: LinearFit) -> int:
    """How many fixed effects there are, absorbed or as the dummies of a large category."""
    encoding, absorbed = fit.sample.design, fit.design.count - len(fit.beta)
    sizes = [len(levels) for levels in encoding.levels.values()] if encoding else []
    return absorbed + sum(size for size in sizes if size >= _MANY)
