"""Several models on the same rows, scored in sample, by leave-one-out and by blocks."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from geospec import progress
from geospec.core.result import Result
from geospec.display.tables import Summarized, Summary, summarize
from geospec.errors import GeospecError, warn
from geospec.evaluation import models, scores
from geospec.evaluation.blocks import Blocks, make_blocks
from geospec.evaluation.verdict import judge
from geospec.inputs.sample import Sample

DEFAULT_MODELS = ("ols", "sar", "cpar")
COLUMNS = ["pseudo_r2", "pseudo_r2_structural", "rmse", "loo_rmse", "block_rmse", "residual_moran"]


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation(Summarized):
    """The figures of a comparison, and the verdict that they support."""

    fits: dict[str, Result]
    table: pd.DataFrame
    differences: pd.DataFrame
    best: str | None
    warnings: tuple[str, ...]
    _sentences: list[str]
    _sample: Sample
    _blocks: Blocks | None
    _predicted: dict[str, pd.DataFrame]

    @classmethod
    def _of(cls, sample: Sample, fits: dict[str, Result], blocks: Blocks | None, notes: list[str]) -> Self:
        """Score the fits. Without ``blocks`` there is no block cross-validation."""
        table = pd.DataFrame([scores.in_sample(fit, sample) for fit in fits.values()], index=list(fits))
        with progress.step("Leaving out each row"):
            loo = {label: np.asarray(fit.predict(kind="loo"), dtype=float) for label, fit in fits.items()}
        predicted, pairs = {"loo": pd.DataFrame(loo)}, []
        found: list[str] = []
        if blocks is not None:
            predicted["block"], found = scores.block_predictions(fits, blocks)
        for test, frame in predicted.items():
            errors, gaps = scores.common_errors(sample.y, frame, test)
            table[f"{test}_rmse"] = scores.rmse(errors)
            found += gaps
            if test == "block" and blocks is not None:
                pairs += scores.differences(test, errors, blocks.block)
            else:
                optimism = {label: scores.optimism(fit) for label, fit in fits.items()}
                pairs += scores.differences(test, errors, make_blocks(sample).block, optimism)
        table = table.reindex(columns=COLUMNS).rename_axis("model")
        differences = pd.DataFrame(pairs, columns=scores.DIFFERENCES)
        best, sentences = judge(table, differences)
        every = (*_warnings_of(sample, fits), *notes, *map(warn, found))
        return cls(fits, table, differences, best, every, sentences, sample, blocks, predicted)

    @property
    def verdict(self) -> str:
        """What the scores support, in plain sentences."""
        return " ".join(self._sentences)

    def summary(self) -> Summary:
        """The scores, their differences, the verdict and every warning."""
        tables = {"": self.table}
        if len(self.differences):
            pairs = self.differences.set_index(["test", "model", "against"])
            tables["Differences in RMSE, with 95% intervals that allow for spatial dependence"] = pairs
        return summarize("Comparison of models", self._facts(), tables, self._sentences, self.warnings)

    def to_geodataframe(self) -> pd.DataFrame:
        """Every model's predictions, residuals and local results, on all the caller's rows."""
        return self._sample.on_map(self._columns())

    def _facts(self) -> dict[str, object]:
        facts = dict(self._sample.facts())
        for label, fit in self.fits.items():
            if fit.sample.formula != self._sample.formula:
                facts[f"Formula of {models.display_name(label)}"] = fit.sample.formula
        if self._sample.has_weights:
            facts["Weights"] = self._sample.weights.description
        for label, fit in self.fits.items():
            if models.uses_weights(fit.name) and fit.sample.weights.description != facts["Weights"]:
                facts[f"Weights of {models.display_name(label)}"] = fit.sample.weights.description
            for name, attribute in (("Rho", "rho"), ("Window", "window_text")):
                if (value := getattr(fit, attribute, None)) is not None:
                    facts[f"{name} of {models.display_name(label)}"] = value
        blocks = self._blocks
        facts["Blocks"] = (
            f"{blocks.count:,}, held out in {blocks.folds} folds" if blocks else "not cross-validated"
        )
        return facts

    def _columns(self) -> pd.DataFrame:
        columns: dict[str, Any] = {"observed": self._sample.y}
        for label, fit in self.fits.items():
            own = fit._columns().drop(columns="observed", errors="ignore")
            columns |= {f"{label}_{name}": values.to_numpy() for name, values in own.items()}
            columns |= {f"{label}_{test}": frame[label].to_numpy() for test, frame in self._predicted.items()}
        if self._blocks is not None:
            columns |= {"block": self._blocks.block, "fold": self._blocks.fold}
        return pd.DataFrame(columns, index=self._sample.index)


def fit_all(
    sample: Sample, wanted: Mapping[str, str | Result], smoother_options: Mapping[str, Any], lenient: bool
) -> tuple[dict[str, Result], list[str]]:
    """Fit what is not fitted yet. If ``lenient``, a smoother that fails is left out, with a warning."""
    fits: dict[str, Result] = {}
    notes: list[str] = []
    for label, model in wanted.items():
        if isinstance(model, Result):
            models.check_same_rows(sample, label, model.sample)
            fits[label] = model
            continue
        try:
            with progress.step(f"Fitting {models.display_name(label)}"):
                fits[label] = models.fit(model, sample, **smoother_options)
        except GeospecError as error:
            if not (lenient and models.is_smoother(model)):
                raise
            notes.append(warn(f"{models.display_name(label)} is left out of the comparison: {error}"))
    return fits, notes


def _warnings_of(sample: Sample, fits: Mapping[str, Result]) -> list[str]:
    """Warnings on the data once, and those on one model under its name."""
    shared = dict.fromkeys(
        [*sample.warnings, *(text for fit in fits.values() for text in fit.sample.warnings)]
    )
    own = [(label, text) for label, fit in fits.items() for text in fit.warnings if text not in shared]
    return [*shared, *(f"{models.display_name(label)}: {text}" for label, text in own)]
