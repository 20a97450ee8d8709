"""Several models on the same rows, scored in sample, by leave-one-out and by blocks."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from geospec import progress
from geospec.core.case_weights import alike
from geospec.core.discrete import Counts
from geospec.core.family import Gaussian
from geospec.core.model import ExplainingModel, Model
from geospec.core.result import Result, check_same_rows
from geospec.display.tables import Summarized, Summary, summarize
from geospec.errors import GeospecError, Message, as_given, attributed, call, counted, joined, keyword, warn
from geospec.evaluation import folds, groups, outliers, panel, scores, verdict
from geospec.evaluation.basis import Basis
from geospec.evaluation.blocks import make_blocks
from geospec.models.registry import EXPLAINER, display_name, with_required
from geospec.numerics.parallel import run_all


class Trials(NamedTuple):
    """``fits`` include the explanation, and are ``predicted`` out of sample in each test."""

    fits: dict[str, Result]
    explanation: Result | None
    predicted: dict[str, pd.DataFrame]
    choices: folds.Choices


class Workings(NamedTuple):
    """What the figures, the record and the report read of a comparison, beside its public members."""

    basis: Basis
    trials: Trials
    facts: dict[str, object]
    findings: list[str]  # the verdict's sentences on what the data show
    ranking: list[str]  # and those on which model predicts best


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation(Summarized):
    """The figures of a comparison, and the verdict that they support."""

    fits: dict[str, Result]
    explanation: Result | None
    scores: pd.DataFrame
    differences: pd.DataFrame
    best: str | None
    warnings: tuple[str, ...]
    workings: Workings

    def __dir__(self) -> list[str]:
        return [name for name in super().__dir__() if name not in ("workings", "of")]

    @classmethod
    def of(cls, basis: Basis, fits: dict[str, Result], explain: bool, notes: list[str]) -> Self:
        """Explain and score the fits. ``notes`` are the warnings that have been given so far."""
        obstacle = _why_no_explanation(basis) if explain else None
        explainer = _explainer(basis) if explain and obstacle is None else None
        trials, found = _try_out(basis, fits, explainer)
        table, paired, doubts = _scored(basis, trials, list(fits), found)
        found += [*outliers.range_warnings(basis, trials.predicted), *_cautions(basis, fits)]
        warnings = (*_warnings_of(basis, trials.fits), *notes, *map(warn, found))

        ranked = paired["model"].isin(list(fits)) & paired["against"].isin(list(fits))
        differences = paired[ranked].reset_index(drop=True)
        best, (headline, *details) = verdict.judge(table.loc[list(fits)], differences, basis)
        rivals = {label: fit for label, fit in fits.items() if fit is not trials.explanation}
        ranking = [headline, *verdict.doubts(doubts), *verdict.caveats(rivals, differences), *details]
        for label in trials.fits.keys() - fits:
            ranking += verdict.beside(label, table, paired[~ranked], basis.family)
        ranking += [*panel.caveats(basis, fits), *groups.caveats(basis, fits), *filter(None, [obstacle])]

        findings = [] if trials.explanation is None else list(trials.explanation.description.findings())
        if trials.explanation is not None and not basis.errors.held_by(trials.explanation.model):
            findings.append(f"These intervals are the combined model's own: it does not take {basis.errors}.")
        workings = Workings(basis, trials, _facts(basis, fits, trials.choices), findings, ranking)
        return cls(fits, trials.explanation, table, differences, best, warnings, workings)

    @cached_property
    def table(self) -> pd.DataFrame:
        return self.scores.loc[list(self.fits)]

    @property
    def verdict(self) -> str:
        """What the data show, and then which model predicts best, in plain sentences."""
        return " ".join([*self.workings.findings, *self.workings.ranking])

    def summary(self) -> Summary:
        """The verdict, the scores, their differences and every warning."""
        basis, _, facts, findings, ranking = self.workings
        tables = {"": self.scores}
        if len(self.differences):
            caption = f"Differences in {basis.score_label}, with 95% intervals that allow for dependence"
            tables[caption] = self.differences.set_index(["test", "model", "against"])
        lead = ({"What the data show": findings} if findings else {}) | {"Which model predicts best": ranking}
        return summarize("Comparison of models", facts, tables, (), self.warnings, lead)

    def to_geodataframe(self) -> pd.DataFrame:
        """Every model's predictions, residuals and local results, on all the caller's rows."""
        basis, trials = self.workings.basis, self.workings.trials
        columns = side_by_side(trials.fits)
        for test, frame in trials.predicted.items():
            columns |= {f"{label}_{test}": frame[label].to_numpy() for label in frame}
        if basis.blocks is not None:
            columns |= {"block": basis.blocks.block, "fold": basis.blocks.fold}
        return basis.sample.on_map(pd.DataFrame(columns))


def side_by_side(fits: Mapping[str, Result]) -> dict[str, np.ndarray]:
    """The observed values, and each fit's columns under its label."""
    columns: dict[str, np.ndarray] = {}
    for label, fit in fits.items():
        own = fit.description.columns()
        for name in own.columns.intersection(["observed", "observed_rate"]):
            columns.setdefault(name, own.pop(name).to_numpy())
        columns |= {f"{label}_{name}": values.to_numpy() for name, values in own.items()}
    return columns


def fit_all(
    basis: Basis, wanted: Mapping[str, Model[Result] | Result], lenient: bool
) -> tuple[dict[str, Result], list[str]]:
    """Fit what is not fitted yet. If ``lenient``, a demanding model that fails is left out."""
    fits: dict[str, Result] = {}
    notes: list[str] = []
    refusals = {}
    for label, model in wanted.items():
        if isinstance(model, Result):
            check_same_rows(basis.sample, model.sample, label)
            fits[label] = model
            continue
        try:
            with progress.step(f"Fitting {display_name(label)}"):
                grouped = with_required(model, **basis.groups)
                fits[label], refusals[label] = basis.errors.fit(grouped, basis.sample)
        except GeospecError as error:
            if not (lenient and _may_fail(model)):
                raise
            text = f"{display_name(label)} is left out of the comparison: {error}"
            notes.append(warn(text, "model-left-out", model=label))
    if basis.errors.options.keys() != {"cluster"}:  # Clusters act on the differences in any case.
        basis.errors.require(refusals.values())
    if lacking := {name: refusals.get(name) for name in fits if not basis.errors.held_by(fits[name].model)}:
        notes.append(warn(basis.errors.caution(lacking, "The summary of each fit says which errors it has.")))
    return fits, notes


def _may_fail(model: Model[Result]) -> bool:
    """A smoother needs places and rows enough, and a lag outside the Gaussian family needs more still."""
    needs = model.needs()
    return needs.location or (needs.weights and not isinstance(model.outcome, Gaussian))


def _why_no_explanation(basis: Basis) -> str | None:
    """The sentence for the verdict, if the combined model cannot answer the question that is asked."""
    opening = "There is no account of why neighbours are alike, since the combined model takes no"
    if basis.family.name not in EXPLAINER.families:
        return None
    if basis.sample.panel is not None:
        return f"{opening} panel. For that, compare one period, or the places' means."
    for option in (option for option in basis.groups if option not in EXPLAINER.options):
        return f"{opening} {as_given(option)}. For that, write the groups in the formula, as in C(SOUTH) * x."
    return None


def _explainer(basis: Basis) -> ExplainingModel[Result] | None:
    """The combined model with every part left to the data."""
    return basis.suited(EXPLAINER) if basis.family.name in EXPLAINER.families else None


def _try_out(
    basis: Basis, fits: dict[str, Result], explainer: ExplainingModel[Result] | None
) -> tuple[Trials, list[str]]:
    """Fit the explanation unless it is among the fits, and predict by every model out of sample."""
    sample, blocks = basis.sample, basis.blocks
    known = [fit for fit in fits.values() if fit.sample is sample and fit.model.same_as(explainer)]
    labels = (EXPLAINER.name, "explanation", *(f"explanation_{number}" for number in range(2, len(fits) + 1)))
    label = next(label for label in labels if label not in fits)
    unfitted = {label: folds.Unfitted(explainer, sample)} if explainer and not known else {}

    def on_all_rows() -> tuple[Trials, list[str]]:
        every, explanation, notes = dict(fits), next(iter(known), None), list[str]()
        if unfitted:
            try:
                with progress.step("Looking for the causes"):
                    every[label] = explanation = basis.errors.fit(unfitted[label].model, sample)[0]
            except GeospecError as error:
                text = f"The verdict says only which model predicts best, since {call('svc')} failed: {error}"
                notes.append(Message(text, "no-explanation"))
        with progress.step("Leaving out each row"):
            loo = pd.DataFrame({name: fit.predict(kind="loo").to_numpy() for name, fit in every.items()})
        return Trials(every, explanation, {"loo": loo}, {}), notes

    if blocks is None:
        return on_all_rows()
    tasks: list[Callable[[], Any]] = [on_all_rows, *folds.fold_tasks({**fits, **unfitted}, blocks)]
    (trials, notes), *each = run_all(tasks, sample.n, "Cross-validating by blocks")
    trials.predicted["block"], failures, choices = folds.block_predictions(each, trials.fits, blocks)
    return trials._replace(choices=choices), notes + failures


def _scored(
    basis: Basis, trials: Trials, ranked: list[str], found: list[str]
) -> tuple[pd.DataFrame, pd.DataFrame, list[str]]:
    """The scores, their differences, and the tests that a few rows decide. Warnings go to ``found``."""
    family, pairs, doubts = basis.family, [], []
    table = pd.DataFrame([scores.in_sample(basis, fit) for fit in trials.fits.values()], list(trials.fits))
    for test, frame in trials.predicted.items():
        losses, gaps = scores.common_losses(basis, frame, test, ranked)
        table[f"{test}_{family.measure}"] = scores.mean_losses(losses, basis.shares).map(family.score)
        found += gaps
        if dominant := outliers.dominant_rows(losses, basis.shares):
            found.append(outliers.dominance_warning(basis, test, losses, dominant))
        if impossible := outliers.impossible_outcomes(basis, test, frame[ranked]):
            found.append(impossible)
        if impossible or dominant.keys() & ranked:
            doubts.append(test)
        if test == "block" and basis.blocks is not None:
            blocks, optimism = basis.blocks, {}
        else:
            blocks = make_blocks(basis.sample)
            optimism = {label: scores.optimism(fit) for label, fit in trials.fits.items()}
        groupings = [blocks.block, *(one.codes for one in basis.clusters)]
        pairs += scores.differences(family, test, losses, groupings, optimism, basis.shares)
    measures = [prefix + family.measure for prefix in ("", "loo_", "block_")]
    table = table.reindex(columns=["pseudo_r2", "pseudo_r2_structural", *measures, "residual_moran"])
    return table.rename_axis("model"), pd.DataFrame(pairs, columns=scores.DIFFERENCES), doubts


def _facts(basis: Basis, fits: Mapping[str, Result], choices: folds.Choices) -> dict[str, object]:
    """What all the fits share, and then where each departs from it."""
    sample, blocks, facts = basis.sample, basis.blocks, basis.facts()
    facts |= basis.errors.facts(label for label, fit in fits.items() if not basis.errors.held_by(fit.model))
    if basis.case_weights:
        facts["Scores"] = f"weighted by {basis.weighted_by}"
    if sample.has_weights:
        facts["Weights"] = sample.weights.description
    for label, fit in fits.items():
        own: dict[str, object] = {}
        if not alike([fit.case_weights, basis.case_weights]):
            own["Case weights"] = fit.model.option("case_weights") or "none"
        if fit.sample.formula != sample.formula:
            own["Formula"] = fit.sample.formula
        if fit.model.option("regimes") != basis.regimes:
            own["Regimes"] = fit.model.option("regimes") or "none"
        if fit.model.option("absorb") != basis.absorb:
            own["Fixed effects"] = joined(groups.absorbed_by(fit) or ["none"])
        if fit.model.needs().weights and fit.sample.weights.description != sample.weights.description:
            own["Weights"] = fit.sample.weights.description
        own |= fit.description.key_facts
        facts |= {f"{name} of {display_name(label)}": fact for name, fact in own.items()}
    facts["Blocks"] = (
        f"{blocks.count:,}, held out in {blocks.folds} folds" if blocks else "not cross-validated"
    )
    for label, chosen in choices.items():
        facts[f"Folds of {display_name(label)}"] = "; ".join(
            f"{name} {', '.join(map(str, values if len(set(values)) > 1 else values[:1]))}"
            for name, values in chosen.items()
        )
    return facts


def _warnings_of(basis: Basis, fits: Mapping[str, Result]) -> list[str]:
    """Warnings on the data once, and each other one once, under the names of its models."""
    on_data = (fit.sample.warnings + fit.model.outcome.cautions(fit.sample) for fit in fits.values())
    shared = dict.fromkeys([*basis.sample.warnings, *(text for texts in on_data for text in texts)])
    owners: dict[str, list[str]] = {}
    for label, fit in fits.items():
        for text in fit.warnings:
            owners.setdefault(text, []).append(display_name(label))
    return [
        *shared,
        *(attributed(", ".join(who), text) for text, who in owners.items() if text not in shared),
    ]


def _cautions(basis: Basis, fits: Mapping[str, Result]) -> Iterator[str]:
    """What the reader of the scores and maps must know about the data."""
    sample = basis.sample
    if sample.sites is not None and sample.panel is None:
        sizes = np.bincount(sample.sites)
        if (rows := int(sizes[sizes > 1].sum())) >= 0.05 * sample.n:
            note = (
                f"{rows:,} rows share an address with others, at {counted(int((sizes > 1).sum()), 'place')}. "
                "Those at one place are left out together when scored. What they have in common can pass for "
                "spatial dependence."
            )
            yield Message(note, "shared-addresses", count=rows)
    if isinstance(basis.family, Counts) and not basis.family.columns:
        yield Message(
            f"No exposure is given, so the models and maps are of {sample.y_name} itself, which is higher in "
            f"larger places. To compare rates, name the population or the expected count in "
            f"{keyword('exposure')}.",
            "no-exposure",
        )
    if basis.case_weights and not any(fit.model.option("case_weights") for fit in fits.values()):
        yield from basis.case_weights.dominance(sample)
