"""Several models on the same rows, scored in sample, by leave-one-out and by blocks."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self, cast

import numpy as np
import pandas as pd

from geospec import progress
from geospec.core.case_weights import CaseWeights, alike
from geospec.core.discrete import Counts
from geospec.core.family import Family, Gaussian
from geospec.core.model import Model
from geospec.core.result import Result, check_same_rows
from geospec.display.tables import Summarized, Summary, summarize
from geospec.errors import GeospecError, counted, warn
from geospec.evaluation import folds, outliers, panel, scores, verdict
from geospec.evaluation.blocks import Blocks, make_blocks
from geospec.inputs.sample import Sample
from geospec.models.api.svc import SVC
from geospec.models.registry import display_name, for_family, plain_model
from geospec.models.svc.results import SVCResult
from geospec.numerics.parallel import run_all


def default_models(family: Family) -> list[str]:
    return [plain_model(family).name, "sar", "cpar"]


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation(Summarized):
    """The figures of a comparison, and the verdict that they support."""

    fits: dict[str, Result]
    explanation: SVCResult | None
    scores: pd.DataFrame
    differences: pd.DataFrame
    best: str | None
    warnings: tuple[str, ...]
    _sentences: list[str]
    _every_fit: dict[str, Result]  # the explanation too
    _family: Family
    _sample: Sample
    _blocks: Blocks | None
    _predicted: dict[str, pd.DataFrame]
    _choices: folds.Choices
    _case_weights: CaseWeights | None = None  # by which all the fits are scored

    @classmethod
    def _of(
        cls,
        sample: Sample,
        fits: dict[str, Result],
        explain: bool,
        blocks: Blocks | None,
        notes: list[str],
        weights: CaseWeights | None = None,
    ) -> Self:
        """Explain and score the fits. Without ``blocks`` there is no block cross-validation."""
        family = common_family(sample, fits)
        tried = _try_out(sample, fits, _explainer(sample, fits, family, weights) if explain else None, blocks)
        table, paired, found, doubts = _scored(
            sample, family, tried, list(fits), blocks, weights.relative if weights else None
        )
        found += [*outliers.range_warnings(sample, family, tried.predicted), *_shared_places(sample)]
        found += _without_exposure(family, sample)
        if weights is not None and not any(fit._case_weights for fit in fits.values()):
            found += weights.dominance(sample)
        warnings = (*_warnings_of(sample, tried.every), *notes, *map(warn, [*tried.notes, *found]))
        ranked = paired["model"].isin(list(fits)) & paired["against"].isin(list(fits))
        differences = paired[ranked].reset_index(drop=True)
        best, sentences = _worded(
            family, tried, list(fits), table, differences, paired[~ranked], doubts, weights
        )
        if sample.panel is not None:
            sentences += panel.caveats(fits) + [panel.NO_EXPLANATION] * explain
        figures = (table, differences, best, warnings, sentences, tried.every, family, sample, blocks)
        return cls(fits, tried.explanation, *figures, tried.predicted, tried.choices, weights)

    @cached_property
    def table(self) -> pd.DataFrame:
        return self.scores.loc[list(self.fits)]

    @property
    def verdict(self) -> str:
        """What the data show, and then which model predicts best, in plain sentences."""
        return " ".join(sentence for part in self._lead().values() for sentence in part)

    def summary(self) -> Summary:
        """The verdict, the scores, their differences and every warning."""
        tables = {"": self.scores}
        if len(self.differences):
            caption = f"Differences in {self._label}, with 95% intervals that allow for dependence"
            tables[caption] = self.differences.set_index(["test", "model", "against"])
        return summarize("Comparison of models", self._facts(), tables, (), self.warnings, self._lead())

    @property
    def _label(self) -> str:
        """The score, in a sentence."""
        return f"{'weighted ' * bool(self._case_weights)}{self._family.label}"

    @property
    def _weighted_by(self) -> str | None:
        return self._case_weights.name if self._case_weights else None

    def _lead(self) -> dict[str, list[str]]:
        opening = {} if self.explanation is None else {"What the data show": self.explanation._sentences}
        return opening | {"Which model predicts best": self._sentences}

    def to_geodataframe(self) -> pd.DataFrame:
        """Every model's predictions, residuals and local results, on all the caller's rows."""
        return self._sample.on_map(self._columns())

    def _facts(self) -> dict[str, object]:
        facts = self._sample.facts() | self._family.facts()
        if self._case_weights:
            facts |= self._case_weights.facts() | {"Scores": f"weighted by {self._weighted_by}"}
        for label, fit in self.fits.items():
            if not alike([own := fit._case_weights, self._case_weights]):
                facts[f"Case weights of {display_name(label)}"] = own.name if own else "none"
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
        for label, chosen in self._choices.items():
            facts[f"Folds of {display_name(label)}"] = "; ".join(
                f"{name} {', '.join(map(str, values if len(set(values)) > 1 else values[:1]))}"
                for name, values in chosen.items()
            )
        return facts

    def _columns(self) -> pd.DataFrame:
        columns = side_by_side(self._every_fit)
        for test, frame in self._predicted.items():
            columns |= {f"{label}_{test}": frame[label].to_numpy() for label in frame}
        if self._blocks is not None:
            columns |= {"block": self._blocks.block, "fold": self._blocks.fold}
        return pd.DataFrame(columns, index=self._sample.index)


def side_by_side(fits: Mapping[str, Result]) -> dict[str, np.ndarray]:
    """The observed values, and each fit's columns under its label."""
    columns: dict[str, np.ndarray] = {}
    for label, fit in fits.items():
        own = fit._columns()
        for name in own.columns.intersection(["observed", "observed_rate"]):
            columns.setdefault(name, own.pop(name).to_numpy())
        columns |= {f"{label}_{name}": values.to_numpy() for name, values in own.items()}
    return columns


def fit_all(
    sample: Sample, wanted: Mapping[str, Model[Result] | Result], lenient: bool
) -> tuple[dict[str, Result], list[str]]:
    """Fit what is not fitted yet. If ``lenient``, a demanding model that fails is left out."""
    fits: dict[str, Result] = {}
    notes: list[str] = []
    for label, model in wanted.items():
        if isinstance(model, Result):
            check_same_rows(sample, model.sample, label)
            fits[label] = model
            continue
        try:
            with progress.step(f"Fitting {display_name(label)}"):
                fits[label] = model.fit(sample)
        except GeospecError as error:
            if not (lenient and _may_fail(model)):
                raise
            notes.append(warn(f"{display_name(label)} is left out of the comparison: {error}"))
    return fits, notes


def _may_fail(model: Model[Result]) -> bool:
    """A smoother needs places and rows enough, and a lag outside the Gaussian family needs more still."""
    needs = model.needs()
    return needs.location or (needs.weights and not isinstance(model.outcome, Gaussian))


def common_family(sample: Sample, fits: Mapping[str, Result]) -> Family:
    """The family by which all the fits are scored: that of the one whose sample this is, or of the first."""
    families = [fit.model.outcome for fit in sorted(fits.values(), key=lambda fit: fit.sample is not sample)]
    if len({family.yardstick for family in families}) > 1:
        raise GeospecError(
            "The models are for different kinds of outcome, so no score suits them all. Give them the same "
            "family= or quantile=, or set them side by side with gs.table."
        )
    return families[0]


def _explainer(
    sample: Sample, fits: Mapping[str, Result], family: Family, weights: CaseWeights | None
) -> SVC | SVCResult | None:
    """The combined model with every part left to the data, or its fit if that is among the others."""
    if family.name not in SVC.families or sample.panel is not None:
        return None
    model = cast(SVC, for_family(SVC(case_weights=weights.name if weights else None), family))
    for fit in fits.values():
        if isinstance(fit, SVCResult) and fit.sample is sample and vars(fit.model) == vars(model):
            return fit
    return model


class _Trials(NamedTuple):
    explanation: SVCResult | None
    every: dict[str, Result]
    predicted: dict[str, pd.DataFrame]  # by test
    choices: folds.Choices
    notes: list[str]


def _try_out(
    sample: Sample, fits: dict[str, Result], explainer: SVC | SVCResult | None, blocks: Blocks | None
) -> _Trials:
    """Fit the explanation, and predict by every model out of sample."""
    label = "explanation" if SVC().name in fits else SVC().name
    unfitted = {label: folds.Unfitted(explainer, sample)} if isinstance(explainer, SVC) else {}

    def on_all_rows() -> _Trials:
        explanation, every, notes = None, dict(fits), []
        if not isinstance(explainer, SVC):
            explanation = explainer
        else:
            try:
                with progress.step("Looking for the causes"):
                    every[label] = explanation = explainer.fit(sample)
            except GeospecError as error:
                notes.append(f"The verdict says only which model predicts best, since gs.svc failed: {error}")
        with progress.step("Leaving out each row"):
            loo = pd.DataFrame({name: fit.predict(kind="loo").to_numpy() for name, fit in every.items()})
        return _Trials(explanation, every, {"loo": loo}, {}, notes)

    if blocks is None:
        return on_all_rows()
    tasks: list[Callable[[], Any]] = [on_all_rows, *folds.fold_tasks({**fits, **unfitted}, blocks)]
    tried, *each = run_all(tasks, sample.n, "Cross-validating by blocks")
    tried.predicted["block"], failures, choices = folds.block_predictions(each, tried.every, blocks)
    return cast(_Trials, tried._replace(choices=choices, notes=tried.notes + failures))


def _scored(
    sample: Sample,
    family: Family,
    tried: _Trials,
    ranked: list[str],
    blocks: Blocks | None,
    shares: np.ndarray | None,
) -> tuple[pd.DataFrame, pd.DataFrame, list[str], list[str]]:
    """The scores, their differences, the warnings on them, and the tests that a few rows decide."""
    every, pairs, found, doubts = tried.every, [], [], []
    table = pd.DataFrame([scores.in_sample(fit, sample, shares) for fit in every.values()], index=list(every))
    for test, frame in tried.predicted.items():
        losses, gaps = scores.common_losses(family, sample, frame, test, ranked)
        table[f"{test}_{family.measure}"] = scores.mean_losses(losses, shares).map(family.score)
        found += gaps
        if dominant := outliers.dominant_rows(losses, shares):
            found.append(outliers.dominance_warning(sample, family, test, losses, dominant, shares))
            doubts += [test] * any(label in ranked for label in dominant)
        if test == "block" and blocks is not None:
            pairs += scores.differences(family, test, losses, blocks.block, {}, shares)
        else:
            optimism = {label: scores.optimism(fit) for label, fit in every.items()}
            pairs += scores.differences(family, test, losses, make_blocks(sample).block, optimism, shares)
    measures = [prefix + family.measure for prefix in ("", "loo_", "block_")]
    table = table.reindex(columns=["pseudo_r2", "pseudo_r2_structural", *measures, "residual_moran"])
    return table.rename_axis("model"), pd.DataFrame(pairs, columns=scores.DIFFERENCES), found, doubts


def _worded(
    family: Family,
    tried: _Trials,
    ranked: list[str],
    table: pd.DataFrame,
    differences: pd.DataFrame,
    aside: pd.DataFrame,
    doubts: list[str],
    weights: CaseWeights | None,
) -> tuple[str | None, list[str]]:
    """The favoured model and the verdict. ``aside`` are the differences from an unranked explanation."""
    best, (headline, *details) = verdict.judge(
        table.loc[ranked], differences, family, weights.name if weights else None
    )
    rivals = {label: fit for label, fit in tried.every.items() if fit is not tried.explanation}
    sentences = [headline, *verdict.caveats(rivals, differences), *details]
    for label in tried.every.keys() - ranked:
        sentences += verdict.beside(label, table, aside, family)
    if doubts:
        tests = " and ".join(scores.TESTS[test] for test in doubts)
        sentences.insert(1, f"A few rows decide much of the score in {tests}; the warnings name them.")
    return best, sentences


def _warnings_of(sample: Sample, fits: Mapping[str, Result]) -> list[str]:
    """Warnings on the data once, and each other one once, under the names of its models."""
    on_data = (fit.sample.warnings + fit.model.outcome.cautions(fit.sample) for fit in fits.values())
    shared = dict.fromkeys([*sample.warnings, *(text for texts in on_data for text in texts)])
    owners: dict[str, list[str]] = {}
    for label, fit in fits.items():
        for text in fit.warnings:
            owners.setdefault(text, []).append(display_name(label))
    return [*shared, *(f"{', '.join(who)}: {text}" for text, who in owners.items() if text not in shared)]


def _without_exposure(family: Family, sample: Sample) -> list[str]:
    if not isinstance(family, Counts) or family.columns:
        return []
    return [
        f"No exposure is given, so the models and maps are of {sample.y_name} itself, which is higher in "
        "larger places. To compare rates, name the population or the expected count in exposure=."
    ]


def _shared_places(sample: Sample) -> list[str]:
    if sample.sites is None or sample.panel is not None:
        return []
    sizes = np.bincount(sample.sites)
    if (rows := int(sizes[sizes > 1].sum())) < 0.05 * sample.n:
        return []
    return [
        f"{rows:,} rows share an address with others, at {counted(int((sizes > 1).sum()), 'place')}. "
        "Those at one place are left out together when scored. What they have in common can pass for "
        "spatial dependence."
    ]
