"""Errors in and out of sample, and the uncertainty of their differences."""

from collections.abc import Mapping
from itertools import combinations

import numpy as np
import pandas as pd

from geospec.core.case_weights import weighted_mean
from geospec.core.discrete import Discrete
from geospec.core.family import Family, Gaussian
from geospec.core.inference import critical_value, pvalue
from geospec.core.result import Result
from geospec.errors import counted
from geospec.inputs.sample import Sample
from geospec.models.registry import display_name
from geospec.numerics.autocorrelation import moran_i

LEVEL = 0.95
CONVERGENCE = 1e-5  # Two iterative fits of one model leave losses closer than this share of their mean.
TESTS = {"loo": "leave-one-out", "block": "block cross-validation"}
DIFFERENCES = ["test", "model", "against", "difference", "se", "lower", "upper", "pvalue"]


def common_losses(
    family: Family, sample: Sample, predicted: pd.DataFrame, test: str, ranked: list[str]
) -> tuple[pd.DataFrame, list[str]]:
    """Losses on the rows that every ``ranked`` model predicts. One that misses most rows is left unscored.

    Any other model is scored only if it predicts all those rows, so that it changes no other score.
    """
    known = np.isfinite(predicted[ranked])
    scored = known.columns[known.mean() >= 0.5]
    common = known[scored].all(axis=1)
    notes = [
        f"{display_name(label)} predicts under half of the rows in {TESTS[test]}, so it has no score there."
        for label in known.columns.difference(scored)
    ]
    if not common.all():
        culprits = " or ".join(display_name(label) for label in scored if not known[label].all())
        notes.append(
            f"The scores of {TESTS[test]} leave out {counted(int((~common).sum()), 'row')} "
            f"that {culprits} cannot predict from the other rows."
        )
    complete = predicted.columns[np.isfinite(predicted[common]).all()]
    chosen = [label for label in complete if label in scored or label not in ranked] if common.any() else []
    losses = {label: family.losses(sample, predicted[label].to_numpy()) for label in chosen}
    return pd.DataFrame(losses, predicted.index)[common], notes


def mean_losses(losses: pd.DataFrame, shares: np.ndarray | None) -> pd.Series:
    """Each model's mean loss. ``shares`` are the case weights of all the sample's rows, if it has any."""
    if shares is None or losses.empty:
        return losses.mean()
    return shares[losses.index] @ losses / shares[losses.index].sum()


def score(fit: Result, predicted: pd.Series, shares: np.ndarray | None) -> float:
    """The family's score of one fit's predictions, on the rows that it predicts."""
    family = fit.model.outcome
    return float(family.score(weighted_mean(family.losses(fit.sample, predicted.to_numpy()), shares)))


def in_sample(fit: Result, sample: Sample, shares: np.ndarray | None) -> dict[str, float]:
    residuals = fit.model.outcome.residuals(fit.sample, fit.fittedvalues.to_numpy())
    if shares is not None and not isinstance(fit.model.outcome, Discrete):
        residuals = residuals * np.sqrt(shares)
    complete = sample.has_weights and np.isfinite(residuals).all()
    return {
        "pseudo_r2": fit._explained("reduced", shares),
        "pseudo_r2_structural": fit._explained("structural", shares),
        fit.model.outcome.measure: score(fit, fit.fittedvalues, shares),
        "residual_moran": float(moran_i(residuals, sample.weights.sparse)) if complete else np.nan,
    }


def optimism(fit: Result) -> float:
    """The share by which leave-one-out flatters a model's score.

    Keeping p parameters of the full sample lowers the mean loss by about 2p/n (Akaike), and so its root
    by p/n.
    """
    return (1 if isinstance(fit.model.outcome, Gaussian) else 2) * fit._kept_parameters / fit.nobs


def differences(
    family: Family,
    test: str,
    losses: pd.DataFrame,
    block: np.ndarray,
    optimism: Mapping[str, float],
    weights: np.ndarray | None = None,
) -> list[tuple[object, ...]]:
    """Each pair's difference in score, the lower first, with an interval clustered on blocks."""
    mean = mean_losses(losses, weights).sort_values(kind="stable")
    score, cluster = mean.map(family.score), np.unique(block[losses.index], return_inverse=True)[1]
    groups, counts = cluster.max(initial=0) + 1, np.ones(len(losses))
    if weights is not None and len(losses):  # Blocks of unequal weight are worth fewer of equal weight.
        counts = weights[losses.index] / weights[losses.index].mean()
        worth = np.sum(np.bincount(cluster) ** 2.0) / np.sum(np.bincount(cluster, counts) ** 2)
        groups = min(max(groups * worth, 2), groups)
    rows: list[tuple[object, ...]] = []
    for model, against in combinations(score.index, 2):
        difference, gap = score[model] - score[against], mean[model] - mean[against]
        if (losses[model] - losses[against]).abs().mean() <= CONVERGENCE * mean[model] and groups > 1:
            rows.append((test, model, against, 0.0, 0.0, 0.0, 0.0, 1.0))  # one model under two names
            continue
        # Each row's share of that difference. Errors may be dependent in any way inside a block, and t has
        # one degree of freedom fewer than there are blocks (Bester, Conley and Hansen 2011).
        shares = (losses[model] - losses[against]) * (difference / gap if difference else 1.0)
        sums = np.bincount(cluster, counts * (shares - difference))
        se = np.sqrt(groups / (groups - 1) * (sums @ sums)) / len(losses) if groups > 1 else np.nan
        mine, theirs = (score[one] * (optimism.get(one, 0) + 1e-9) for one in (model, against))
        reach, lead = critical_value(1 - LEVEL, groups - 1) * se, max(-difference - mine, 0.0)
        interval = (difference - theirs - reach, difference + mine + reach)
        chance = pvalue(lead / se, groups - 1) if se != 0 else float(lead == 0)
        rows.append((test, model, against, difference, se, *interval, chance))
    return rows
