"""Errors in and out of sample, and the uncertainty of their differences."""

from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from geospec.core.case_weights import weighted_mean
from geospec.core.discrete import Discrete
from geospec.core.family import Family, Gaussian
from geospec.core.inference import critical_value, pvalue
from geospec.core.result import Result
from geospec.errors import Message, counted
from geospec.evaluation.basis import Basis
from geospec.models.registry import display_name
from geospec.numerics.autocorrelation import moran_i
from geospec.numerics.groups import signed_partitions

LEVEL = 0.95
CONVERGENCE = 1e-5  # Two iterative fits of one model leave losses closer than this share of their mean.
TESTS = {"loo": "leave-one-out", "block": "block cross-validation"}
DIFFERENCES = ["test", "model", "against", "difference", "se", "lower", "upper", "pvalue"]


def common_losses(
    basis: Basis, predicted: pd.DataFrame, test: str, ranked: list[str]
) -> tuple[pd.DataFrame, list[str]]:
    """Losses on the rows that every ``ranked`` model predicts. One that misses most rows is left unscored.

    Any other model is scored only if it predicts all those rows, so that it changes no other score.
    """
    known = np.isfinite(predicted[ranked])
    scored = known.columns[known.mean() >= 0.5]
    common = known[scored].all(axis=1)
    notes: list[str] = []
    for label in known.columns.difference(scored):
        text = f"{display_name(label)} predicts under half of the rows in {TESTS[test]}"
        notes.append(
            Message(f"{text}, so it has no score there.", "model-not-scored", model=label, test=test)
        )
    if count := int((~common).sum()):
        culprits = " or ".join(display_name(label) for label in scored if not known[label].all())
        text = f"The scores of {TESTS[test]} leave out {counted(count, 'row')} that {culprits} cannot predict"
        notes.append(Message(f"{text} from the other rows.", "rows-not-scored", count=count, test=test))
    complete = predicted.columns[np.isfinite(predicted[common]).all()]
    chosen = [label for label in complete if label in scored or label not in ranked] if common.any() else []
    losses = {label: basis.family.losses(basis.sample, predicted[label].to_numpy()) for label in chosen}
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


def in_sample(basis: Basis, fit: Result) -> dict[str, float]:
    sample, shares = basis.sample, basis.shares
    residuals = fit.model.outcome.residuals(fit.sample, fit.fittedvalues.to_numpy())
    if shares is not None and not isinstance(fit.model.outcome, Discrete):
        residuals = residuals * np.sqrt(shares)
    complete = sample.has_weights and np.isfinite(residuals).all()
    return {
        "pseudo_r2": fit.model.outcome.explained(fit.sample, fit.predict(kind="reduced").to_numpy(), shares),
        "pseudo_r2_structural": fit.model.outcome.explained(
            fit.sample, fit.predict(kind="structural").to_numpy(), shares
        ),
        fit.model.outcome.measure: score(fit, fit.fittedvalues, shares),
        "residual_moran": float(moran_i(residuals, sample.weights.sparse)) if complete else np.nan,
    }


def optimism(fit: Result) -> float:
    """The share by which leave-one-out flatters a model's score.

    Keeping p parameters of the full sample lowers the mean loss by about 2p/n (Akaike), and so its root
    by p/n.
    """
    return (1 if isinstance(fit.model.outcome, Gaussian) else 2) * fit.description.kept_parameters / fit.nobs


def differences(
    family: Family,
    test: str,
    losses: pd.DataFrame,
    groupings: Sequence[np.ndarray],
    optimism: Mapping[str, float],
    weights: np.ndarray | None = None,
) -> list[tuple[object, ...]]:
    """Each pair's difference in score, the lower first, with an interval clustered on the ``groupings``.

    Errors may be dependent in any way inside a group, and t has one degree of freedom fewer than there are
    groups (Bester, Conley and Hansen 2011).
    """
    if losses.empty:
        return []
    mean = mean_losses(losses, weights).sort_values(kind="stable")
    score, groupings = mean.map(family.score), [codes[losses.index] for codes in groupings]
    counts = np.ones(len(losses)) if weights is None else weights[losses.index] / weights[losses.index].mean()
    degrees = min(_effective_groups(codes, counts) for codes in groupings) - 1
    rows: list[tuple[object, ...]] = []
    for model, against in combinations(score.index, 2):
        difference, gap = score[model] - score[against], mean[model] - mean[against]
        if (losses[model] - losses[against]).abs().mean() <= CONVERGENCE * mean[model] and degrees > 0:
            rows.append((test, model, against, 0.0, 0.0, 0.0, 0.0, 1.0))  # one model under two names
            continue
        shares = (losses[model] - losses[against]).to_numpy() * (difference / gap if difference else 1.0)
        se = _error_of_mean(shares - difference, counts, groupings) if degrees > 0 else np.nan
        mine, theirs = (score[one] * (optimism.get(one, 0) + 1e-9) for one in (model, against))
        reach, lead = critical_value(1 - LEVEL, degrees) * se, max(-difference - mine, 0.0)
        interval = (difference - theirs - reach, difference + mine + reach)
        chance = pvalue(lead / se, degrees) if se != 0 else float(lead == 0)
        rows.append((test, model, against, difference, se, *interval, chance))
    return rows


def _effective_groups(codes: np.ndarray, counts: np.ndarray) -> float:
    """Groups whose rows differ in weight are worth fewer of equal weight."""
    sizes = np.bincount(codes)
    groups = np.count_nonzero(sizes)
    worth = np.sum(sizes**2.0) / np.sum(np.bincount(codes, counts) ** 2)
    return float(min(max(groups * worth, 2), groups))


def _error_of_mean(centred: np.ndarray, counts: np.ndarray, groupings: Sequence[np.ndarray]) -> float:
    """Clustered on all the groupings. That can be small by chance, so it is at least that on any one."""
    terms = []
    for sign, codes in signed_partitions(groupings):
        groups, sums = _effective_groups(codes, counts), np.bincount(codes, counts * centred)
        terms.append(sign * groups / (groups - 1) * (sums @ sums))
    return float(np.sqrt(max(sum(terms), *terms[: len(groupings)])) / len(centred))
