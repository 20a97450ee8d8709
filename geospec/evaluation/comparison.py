"""Several models on the same rows, scored in sample, by leave-one-out and by blocks."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from geospec import progress
from geospec.core.family import Family
from geospec.core.model import Model
from geospec.core.result import Result, check_same_rows
from geospec.display.tables import Summarized, Summary, summarize
from geospec.errors import GeospecError, warn
from geospec.evaluation import scores
from geospec.evaluation.blocks import Blocks, make_blocks
from geospec.evaluation.verdict import judge
from geospec.inputs.sample import Sample
from geospec.models.registry import display_name

DEFAULT_MODELS = ("ols", "sar", "cpar")


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation(Summarized):
    """The figures of a comparison, and the verdict that they support."""

    fits: dict[str, Result]
    table: pd.DataFrame
    differences: pd.DataFrame
    best: str | None
    warnings: tuple[str, ...]
    _sentences: list[str]
    _family: Family
    _sample: Sample
    _blocks: Blocks | None
    _predicted: dict[str, pd.DataFrame]

    @classmethod
    def _of(cls, sample: Sample, fits: dict[str, Result], blocks: Blocks | None, notes: list[str]) -> Self:
        """Score the fits. Without ``blocks`` there is no block cross-validation."""
        family, *others = {fit.model.family for fit in fits.values()}
        if others:
            raise GeospecError("The models are for different kinds of outcome, so no score suits them all.")
        table = pd.DataFrame([scores.in_sample(fit, sample) for fit in fits.values()], index=list(fits))
        with progress.step("Leaving out each row"):
            loo = {label: np.asarray(fit.predict(kind="loo"), dtype=float) for label, fit in fits.items()}
        predicted, pairs = {"loo": pd.DataFrame(loo)}, []
        found: list[str] = []
        if blocks is not None:
            predicted["block"], found = scores.block_predictions(fits, blocks)
        for test, frame in predicted.items():
            losses, gaps = scores.common_losses(family, sample.y, frame, test)
            table[f"{test}_{family.measure}"] = losses.mean().map(family.score)
            found += gaps
            if test == "block" and blocks is not None:
                pairs += scores.differences(family, test, losses, blocks.block, {})
            else:
                optimism = {label: scores.optimism(fit) for label, fit in fits.items()}
                pairs += scores.differences(family, test, losses, make_blocks(sample).block, optimism)
        measures = [prefix + family.measure for prefix in ("", "loo_", "block_")]
        columns = ["pseudo_r2", "pseudo_r2_structural", *measures, "residual_moran"]
        table = table.reindex(columns=columns).rename_axis("model")
        differences = pd.DataFrame(pairs, columns=scores.DIFFERENCES)
        best, sentences = judge(table, differences, family)
        every = (*_warnings_of(sample, fits), *notes, *map(warn, found))
        return cls(fits, table, differences, best, every, sentences, family, sample, blocks, predicted)

    @property
    def verdict(self) -> str:
        """What the scores support, in plain sentences."""
        return " ".join(self._sentences)

    def summary(self) -> Summary:
        """The scores, their differences, the verdict and every warning."""
        tables = {"": self.table}
        if len(self.differences):
            pairs = self.differences.set_index(["test", "model", "against"])
            tables[f"Differences in {self._family.label}, with 95% intervals that allow for dependence"] = (
                pairs
            )
        return summarize("Comparison of models", self._facts(), tables, self._sentences, self.warnings)

    def to_geodataframe(self) -> pd.DataFrame:
        """Every model's predictions, residuals and local results, on all the caller's rows."""
        return self._sample.on_map(self._columns())

    def _facts(self) -> dict[str, object]:
        facts = dict(self._sample.facts())
        for label, fit in self.fits.items():
            if fit.sample.formula != self._sample.formula:
                facts[f"Formula of {display_name(label)}"] = fit.sample.formula
        if self._sample.has_weights:
            facts["Weights"] = self._sample.weights.description
        for label, fit in self.fits.items():
            if fit.model.needs().weights and fit.sample.weights.description != facts["Weights"]:
                facts[f"Weights of {display_name(label)}"] = fit.sample.weights.description
            facts |= {f"{name} of {display_name(label)}": fact for name, fact in fit._key_facts().items()}
        blocks = self._blocks
        facts["Blocks"] = (
            f"{blocks.count:,}, held out in {blocks.folds} folds" if blocks else "not cross-validated"
        )
        return facts

    def _columns(self) -> pd.DataFrame:
        columns = side_by_side(self.fits)
        for test, frame in self._predicted.items():
            columns |= {f"{label}_{test}": frame[label].to_numpy() for label in self.fits}
        if self._blocks is not None:
            columns |= {"block": self._blocks.block, "fold": self._blocks.fold}
        return pd.DataFrame(columns, index=self._sample.index)


def side_by_side(fits: Mapping[str, Result]) -> dict[str, np.ndarray]:
    """The observed values, and each fit's columns under its label."""
    columns = {"observed": next(iter(fits.values())).sample.y}
    for label, fit in fits.items():
        own = fit._columns().drop(columns="observed")
        columns |= {f"{label}_{name}": values.to_numpy() for name, values in own.items()}
    return columns


def fit_all(
    sample: Sample, wanted: Mapping[str, Model[Result] | Result], lenient: bool
) -> tuple[dict[str, Result], list[str]]:
    """Fit what is not fitted yet. If ``lenient``, a model of location that fails is left out."""
    fits: dict[str, Result] = {}
    notes: list[str] = []
    for label, model in wanted.items():
        if isinstance(model, Result):
            check_same_rows(sample, model.sample, label)
            fits[label] = model
            continue
        try:
            with progress.step(f"Fitting {display_name(label)}"):
                model.family.check_response(sample.y)
                fits[label] = model.fit(sample)
        except GeospecError as error:
            if not (lenient and model.needs().location):
                raise
            notes.append(warn(f"{display_name(label)} is left out of the comparison: {error}"))
    return fits, notes


def _warnings_of(sample: Sample, fits: Mapping[str, Result]) -> list[str]:
    """Warnings on the data once, and those on one model under its name."""
    shared = dict.fromkeys(
        [*sample.warnings, *(text for fit in fits.values() for text in fit.sample.warnings)]
    )
    own = [(label, text) for label, fit in fits.items() for text in fit.warnings if text not in shared]
    return [*shared, *(f"{display_name(label)}: {text}" for label, text in own)]
