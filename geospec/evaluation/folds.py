"""Block cross-validation: a task for each fold, and the predictions that the tasks add up to."""

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from geospec.core.model import ExplainingModel
from geospec.core.result import Result
from geospec.errors import GeospecError, Message, counted, quietly
from geospec.evaluation.blocks import Blocks
from geospec.inputs.sample import Sample
from geospec.models.registry import display_name

Choices = dict[str, dict[str, list[object]]]  # by model and option, what the fit in each fold chose
Fold = dict[str, tuple[np.ndarray, dict[str, object]] | str]  # by model: predictions and choices, or why not


class Unfitted(NamedTuple):
    """The combined model, whose folds can run while it is being fitted to all rows."""

    model: ExplainingModel[Result]
    sample: Sample


def fold_tasks(fits: Mapping[str, Result | Unfitted], blocks: Blocks) -> list[Callable[[], Fold]]:
    return [partial(_fold, fits, blocks.fold == fold) for fold in range(blocks.folds)]


def block_predictions(
    folds: Sequence[Fold], labels: Collection[str], blocks: Blocks
) -> tuple[pd.DataFrame, list[str], Choices]:
    """Each fold as predicted from the others. A fold that cannot be predicted is NaN, with the reason."""
    choices: Choices = {}
    predicted = {label: np.full(len(blocks.fold), np.nan) for label in labels}
    reasons: dict[str, list[str]] = {}
    for number, fold in enumerate(folds):
        for label in labels:
            if isinstance(found := fold[label], str):
                reasons.setdefault(label, []).append(found)
                continue
            predicted[label][blocks.fold == number], chosen = found
            for name, value in chosen.items():
                choices.setdefault(label, {}).setdefault(name, []).append(value)
    notes: list[str] = [
        Message(
            f"{display_name(label)} could not be refitted in {counted(len(failures), 'fold')}: {failures[0]}",
            "fold-failed",
            model=label,
        )
        for label, failures in reasons.items()
    ]
    return pd.DataFrame(predicted), notes, choices


def _fold(fits: Mapping[str, Result | Unfitted], held_out: np.ndarray) -> Fold:
    found: Fold = {}
    with ExitStack() as shared, quietly():
        for label, fit in fits.items():
            shared.enter_context(fit.sample.region.sharing(~held_out))
            try:
                found[label] = _predicted(fit, held_out)
            except GeospecError as error:
                found[label] = str(error)
    return found


def _predicted(fit: Result | Unfitted, held_out: np.ndarray) -> tuple[np.ndarray, dict[str, object]]:
    if (~held_out).sum() <= fit.sample.k:
        raise GeospecError("Too few rows would be left. Use more folds or fewer terms.", "too-few-rows")
    sample = _blind(fit.sample, held_out)
    if isinstance(fit, Unfitted):
        return fit.model.predict_held_out(sample, held_out), {}
    return (fit if sample is fit.sample else fit.model.fit(sample)).predictor.held_out(held_out)


def _blind(sample: Sample, held_out: np.ndarray) -> Sample:
    """The sample with any count of knots or Fourier terms chosen again, without the held-out y."""
    if sample.design is None or not sample.design.chosen:
        return sample
    rest = sample.take(~held_out).with_formula(sample.formula)
    return replace(sample, X=rest.design_matrix(sample.data), names=rest.names, design=rest.design)
