"""The rows that decide a score on their own, and predictions that no observation comes near."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from geospec.core.discrete import Discrete
from geospec.display.tables import in_words
from geospec.errors import Message, counted, joined, keyword, listing
from geospec.evaluation.basis import Basis
from geospec.evaluation.scale import scale_of
from geospec.evaluation.scores import TESTS, mean_losses
from geospec.inputs.sample import Sample
from geospec.models.registry import display_name

# A row stands out with a tenth of the loss, if normal errors would hardly give it so much on so few rows.
LEAST_SHARE, LEAST_MULTIPLE, DOMINANT = 0.1, 15, 0.25
CERTAIN = 1e-8  # A probability or an expected count below this rules an outcome out.
FAR = 0.5  # of the observed range, beyond either end of it


def dominant_rows(losses: pd.DataFrame, weights: np.ndarray | None = None) -> dict[str, pd.Series]:
    """For each model whose loss lies largely in a few rows, their shares of it, by position in the sample."""
    losses = losses if weights is None else losses.mul(weights[losses.index], axis=0)
    shares = losses / losses.sum()
    least = max(LEAST_SHARE, LEAST_MULTIPLE / max(len(losses), 1))
    found = {label: own[own >= least].sort_values(ascending=False) for label, own in shares.items()}
    return {str(label): own for label, own in found.items() if own.sum() >= DOMINANT}


def named_rows(sample: Sample, positions: pd.Index | np.ndarray) -> str:
    return f"row{'s' * (len(positions) > 1)} {listing(sample.index[positions], 5)}"


def dominance_warning(basis: Basis, test: str, losses: pd.DataFrame, found: dict[str, pd.Series]) -> Message:
    """Name the dominant rows that were ``found``, and give the scores without them."""
    family, weights = basis.family, basis.shares
    rows = pd.concat(found.values()).sort_values(ascending=False).index.unique()
    parts = losses if weights is None else losses.mul(weights[losses.index], axis=0)
    shares = ", ".join(f"{parts[m][rows].sum() / parts[m].sum():.0%} of {display_name(m)}'s" for m in found)
    rest = mean_losses(losses.drop(rows), weights).map(family.score)
    without = ", ".join(f"{display_name(str(label))} {in_words(score)}" for label, score in rest.items())
    remedy = "" if isinstance(family, Discrete) else ", or take logs of a skewed variable"
    if family.name == "poisson":
        remedy = f", or use {keyword('family', 'negative-binomial')}, in which large counts weigh less"
    note = (
        f"Much of the error in {TESTS[test]} lies in {named_rows(basis.sample, rows)}: {shares}. "
        f"The {basis.score_label} of the other rows is: {without}. Check the values there{remedy}."
    )
    return Message(note, "dominant-rows", test=test, count=len(rows))


def impossible_outcomes(basis: Basis, test: str, predicted: pd.DataFrame) -> Message | None:
    """The warning, if a model rules out what then happens, as a fixed effect on a group of zeros does."""
    if not isinstance(family := basis.family, Discrete):
        return None
    observed = family.response(basis.sample)[:, None]
    wrong = (predicted < CERTAIN) & (observed > 0)
    if family.binary:
        wrong |= (predicted > 1 - CERTAIN) & (observed < 1)
    if not len(rows := np.flatnonzero(wrong.any(axis=1))):
        return None
    who = joined(map(display_name, wrong.columns[wrong.any()]), "or")
    text = (
        f"In {TESTS[test]}, {who} rules out the outcome of {named_rows(basis.sample, rows)}, as when all "
        "other rows of a group have another. The deviance there is infinite and counts as a large number, "
        "so do not rely on those scores. Use larger groups or fewer terms."
    )
    return Message(text, "impossible-outcomes", test=test, count=len(rows))


def range_warnings(basis: Basis, predicted: dict[str, pd.DataFrame]) -> Iterator[Message]:
    """One for each model that predicts far outside the observed values, in any test."""
    sample, scale = basis.sample, scale_of(basis.family, basis.sample)
    low, high = scale.observed.min(), scale.observed.max()
    drawn = {test: frame.mul(scale.factor, axis=0) for test, frame in predicted.items()}
    what = "rate" if np.ndim(scale.factor) else "value"
    for label, values in pd.concat(drawn).items():
        beyond = np.maximum(values - high, low - values).dropna().sort_values(ascending=False)
        if len(far := beyond[beyond > FAR * (high - low)]):
            rows, (test, _) = far.index.get_level_values(1).unique(), far.index[0]
            note = (
                f"{display_name(str(label))} predicts {counted(len(rows), what)} far outside the observed "
                f"range of {in_words(low)} to {in_words(high)}, at {named_rows(sample, rows)}. "
                f"The farthest is {in_words(values[far.index[0]])}, in {TESTS[test]}."
            )
            yield Message(note, "far-predictions", model=label)
