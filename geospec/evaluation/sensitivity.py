"""How much each variable's effect depends on the model, the weights and the window."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from geospec.core.case_weights import CaseWeights
from geospec.core.discrete import Link
from geospec.core.effects import slope_effects, warn_if_relative
from geospec.core.hac import Cutoff
from geospec.core.model import Model, sample_for
from geospec.core.options import Columns, Effects, panel_keys
from geospec.core.outcome import FamilyName, choose_family
from geospec.core.predictor import EFFECTS, EFFECTS_WITH_ERRORS, Effect
from geospec.core.result import Result
from geospec.display.tables import Summarized, Summary, summarize
from geospec.errors import GeospecError, Message, attributed, check_choice, listed, quietly, warn
from geospec.evaluation.basis import Basis, check_effects
from geospec.evaluation.blocks import has_geometry
from geospec.evaluation.standard_errors import StandardErrors
from geospec.inputs.sample import Missing, Sample
from geospec.inputs.weights.matrix import WeightsLike
from geospec.models.local.windows import wide_enough
from geospec.models.registry import display_name, fitting, named, plain_model, with_required
from geospec.numerics.parallel import run_all

MODELS = ("ols", "sar", "sem", "sdm", "cpar")
WINDOWS = (0.1, 0.25, 0.5)
KEYS = ["model", "weights", "window"]
_POOLED = Message(
    "On sensitivity, the rows of a smoother pool the periods without any effects of places or periods. They "
    "have standard errors only if clustered or HAC: others would count each period as fresh evidence.",
    "pooled-periods",
)


class Run(NamedTuple):
    """What one fit adds to the table. An effect that cannot be computed is given as the reason.

    ``refusal`` is the model's reason for not having the standard errors that were asked for.
    """

    keys: dict[str, Any]
    warnings: tuple[str, ...]
    effects: dict[str, pd.Series | str]
    has_errors: bool
    refusal: Message | None = None


Runs = dict[int, Run | Message]  # by place in the table; a fit that fails is given as a note


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Summarized):
    """``table`` has a row for each variable in each fit, with its average marginal effects."""

    table: pd.DataFrame
    warnings: tuple[str, ...]
    _facts: dict[str, object]

    def summary(self) -> Summary:
        tables = by_variable(self.table)
        return summarize("Sensitivity of marginal effects", self._facts, tables, (), self.warnings)

    def plot(
        self, variables: str | Sequence[str] | None = None, *, effect: Effect = "total", ax: Any = None
    ) -> Any:
        """Draw each fit's ``effect`` ("total", "direct" or "indirect") with its 95% interval.

        There is a panel for each variable, and ``ax`` takes one Axes for each. Returns the Figure.
        """
        from geospec.display import plots

        check_choice("effect", effect, EFFECTS)
        known = self.table["variable"].unique().tolist()
        chosen = [check_choice("variables", name, known) for name in listed("variables", variables or known)]
        order = _labels(self.table).unique().tolist()
        if ax is None:
            size = (3.2 + 2.0 / min(len(chosen), 3), 1.1 + 0.23 * len(order))
            ax = plots.new_grid(len(chosen), size=size, sharey=True)[1]
        for panel, variable in zip(plots.check_axes(ax, len(chosen)), chosen, strict=True):
            plots.new_axes(panel, title=variable, x=f"{effect} effect")
            rows = self.table[self.table["variable"] == variable]
            for number, (_, own) in enumerate(rows.groupby("model", sort=False)):
                places, reach = _labels(own).map(order.index), 1.96 * own[f"{effect}_se"]
                panel.errorbar(own[effect], places, xerr=reach, fmt="o", ms=4.5, color=plots.colour(number))
            panel.locator_params(axis="x", nbins=5)
            plots.label_rows(panel, order)
        return plots.figure_of(panel)


def by_variable(table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """The table of a ``Sensitivity`` in parts, with each row labelled by its fit."""
    groups = table.set_index(_labels(table)).groupby("variable", sort=False)
    return {str(variable): rows[list(EFFECTS_WITH_ERRORS)] for variable, rows in groups}


def sensitivity(
    formula: str,
    data: pd.DataFrame,
    w: WeightsLike | Sequence[WeightsLike] | Mapping[str, WeightsLike] = None,
    *,
    models: Sequence[str] | None = None,
    windows: Sequence[float | str] | None = None,
    variables: str | Sequence[str] | None = None,
    family: FamilyName = "gaussian",
    link: Link | None = None,
    exposure: str | None = None,
    trials: str | None = None,
    quantile: float | None = None,
    case_weights: str | None = None,
    panel: Sequence[str] | None = None,
    effects: Effects | None = None,
    regimes: str | None = None,
    absorb: Columns = None,
    endog: Columns = None,
    instruments: Columns = None,
    cov: str | None = None,
    cluster: Columns = None,
    cutoff: Cutoff = None,
    missing: Missing = "drop",
) -> Sensitivity:
    """Each variable's average marginal effect across models, weights and windows, on the same rows.

    Parameters
    ----------
    formula : str
        The response and the terms, such as ``"log(y) ~ x + C(district) + distance_to(-87.6, 41.9)"``.
    data : GeoDataFrame
        A row for each place. A plain DataFrame serves if ``w`` is an object or a file.
    w : list or dict of weights, optional
        Anything that ``w=`` takes elsewhere, or several. By default the usual weights, and
        4 and 12 nearest neighbours.
    models : list of str, default ["ols", "sar", "sem", "sdm", "cpar"]
        The models to fit.
    windows : list, optional
        The smoothers' windows: shares, or criteria such as "gcv". By default "gcv", 0.1, 0.25 and 0.5.
    variables : str or list of str, optional
        By default, every variable that has a slope. A category gives each level against the reference.
    family, link, exposure, trials, quantile : optional
        The kind of outcome, as for ``gs.compare``. Effects are then on the expected count, the probability or
        the quantile, and the default models are those that can fit it.
    case_weights : str, optional
        The column that weights the rows in every fit, such as the population behind a rate.
    panel, effects : optional
        The columns of the place and the period, and their effects, as for ``gs.compare``.
    regimes, absorb : optional
        Groups that get their own coefficients, or a fixed effect each, in every fit. A default model that
        cannot have them is left out.
    endog, instruments : optional
        As for ``gs.ols``, in every fit. Spatial models are then fitted by GMM, and smoothers are left out.
    cov, cluster, cutoff : optional
        The standard errors, as for ``gs.ols``. A model that has no such errors gets its nearest, and a
        warning. Beside clustered or HAC errors those would look too sure, so its rows then have none.
    missing : {"drop", "raise"}, default "drop"
        What to do with rows that have a missing or infinite value.

    Returns
    -------
    Sensitivity
        With ``table``, ``summary()`` and ``plot()``.

    References
    ----------
    McMillen, D. (2012). Perspectives on spatial econometrics: linear smoothing with structured models.
    *Journal of Regional Science* 52, 192-209.

    LeSage, J. and Pace, R. K. (2009). *Introduction to Spatial Econometrics*. CRC Press.

    Examples
    --------
    >>> import geospec as gs
    >>> found = gs.sensitivity("log(VALUE) ~ ROOMS", gs.datasets.boston(), ["queen", "knn:6"], models=["sar"])
    >>> found.table[["variable", "model", "weights"]]
      variable model weights
    0    ROOMS   sar   queen
    1    ROOMS   sar   knn:6
    """
    specs = listed("w", w.values() if isinstance(w, Mapping) else w if isinstance(w, list | tuple) else [w])
    outcome = choose_family(family, link, exposure, trials, quantile)
    columns = {"case_weights": case_weights, "regimes": regimes, "absorb": absorb, "cluster": cluster}
    columns |= {"endog": endog, "instruments": instruments}
    plain = with_required(plain_model(outcome), panel=panel_keys(panel, effects), **columns)
    sample = sample_for([plain], formula, data, specs[0], missing)
    errors = StandardErrors.asked(cov, cluster, cutoff)
    shares = CaseWeights.of(plain, sample)
    basis = Basis(sample, outcome, shares, absorb, errors, None, regimes, effects, endog, instruments)
    names = None if models is None else listed("models", models)
    if names:  # A model that is asked for must take every option. One of the usual ones is left out.
        check_effects(effects, [basis.suited(named("models", name)) for name in names])
    samples = None
    if w is not None:
        every = [sample, *map(sample.with_weights, specs[1:])]
        given = list(w) if isinstance(w, Mapping) else specs
        labels = [spec if isinstance(spec, str) else f"W{number}" for number, spec in enumerate(given, 1)]
        samples = dict(zip(labels, every, strict=True))
    windows = None if windows is None else listed("windows", windows)
    variables = None if variables is None else listed("variables", variables)
    tasks = alternatives(basis, names, samples, windows, variables, strict=windows is not None)
    found = run_all(tasks, sample.n, "Varying the model")
    if fitted := [run for runs in found for run in runs.values() if isinstance(run, Run)]:
        errors.require(run.refusal for run in fitted)
    return tabulate(basis, found)


def alternatives(
    basis: Basis,
    names: Sequence[str] | None,
    samples: Mapping[str, Sample] | None,
    windows: Any,
    variables: Sequence[str] | None = None,
    strict: bool = False,
) -> list[Callable[[], Runs]]:
    """Tasks that fit every combination. One that fails is noted, but a ``strict`` window raises."""
    sample, family = basis.sample, basis.family
    samples = samples or _usual_weights(sample)
    sizes = ["gcv", *wide_enough(WINDOWS, sample)] if windows is None else windows
    plan: list[tuple[Model[Result], str, Sample]] = []
    usual = [plain_model(family).name, *(name for name in MODELS[1:] if name in fitting(family.name))]
    for name in names or usual:
        model = named("models", name)
        if "window" in model.options:
            plan += [(model.with_options(window=size), "", sample) for size in sizes]
        else:
            plan += [(model, *pair) for pair in (samples if model.needs().weights else {"": sample}).items()]

    def run(model: Model[Result], weights: str, rows: Sample) -> Run | Message:
        try:
            with quietly():
                result, refusal = basis.errors.fit(basis.suited(model), rows)
        except GeospecError as error:
            if strict and "window" in model.options:
                raise
            return left_out(display_name(model.name), error.message)
        return measured(basis, model.name, result, weights, variables)._replace(refusal=refusal)

    def task(places: list[int]) -> Runs:
        return {place: run(*plan[place]) for place in places}

    groups: dict[str | int, list[int]] = {}  # Fits on the same weights share work, and so a task.
    for place, (_, weights, _) in enumerate(plan):
        groups.setdefault(weights or place, []).append(place)
    return [partial(task, places) for places in groups.values()]


def left_out(what: str, reason: str) -> Message:
    text = f"{what} is left out of some rows on sensitivity: {reason}"
    return Message(text, "run-left-out", what=what, reason=reason)


def measured(
    basis: Basis, label: str, result: Result, weights: str = "", variables: Sequence[str] | None = None
) -> Run:
    """A fit's effects. Only those of ``variables`` that were asked for by name must exist."""
    chosen, model = basis.sample.variables if variables is None else variables, result.model
    smoothing, effects = result.description.smoothing, dict[str, pd.Series | str]()
    with quietly():
        if smoothing:
            with suppress(GeospecError):
                effects |= slope_effects(result.predictor, chosen)
        for variable in chosen:
            try:
                if variable not in effects:
                    effects[variable] = result.marginal_effects(variable)
            except GeospecError as error:
                if variables is not None:
                    raise
                effects[variable] = error.message
        found = [name for name, effect in effects.items() if not isinstance(effect, str)]
        relative = [note for name in found for note in warn_if_relative(result.predictor, name)]
    # Errors that count each row as fresh evidence would look surer than the clustered ones beside them.
    has_errors, pooled = basis.errors.held_by(model), result.sample.panel and not model.panel_effects
    if (not has_errors) if basis.errors.correlated else pooled:
        effects = {
            name: one if isinstance(one, str) else one.filter(EFFECTS) for name, one in effects.items()
        }
    weights = weights or (result.sample.weights.label if model.needs().weights else "")
    keys = {"model": label, "weights": weights, "window": smoothing.window if smoothing else np.nan}
    return Run(keys, (*result.warnings, *relative, *([_POOLED] if pooled else [])), effects, has_errors)


def _usual_weights(sample: Sample) -> dict[str, Sample]:
    places = sample.n if sample.panel is None else len(sample.panel.units)
    counts = [count for count in (4, 12) if has_geometry(sample) and 3 * count <= places]
    with quietly():
        every = [sample, *(sample.with_weights(f"knn:{count}") for count in counts)]
    return {rows.weights.label: rows for rows in every}


def tabulate(basis: Basis, found: Iterable[Runs], said: Iterable[str] = ()) -> Sensitivity:
    """The effects of each run. Each warning is kept once, unless it is ``said`` already."""
    sample, lacking = basis.sample, {}
    rows, notes, kept, seen = [], [], list(sample.warnings), {*sample.warnings, *said}
    for _, run in sorted(pair for runs in found for pair in runs.items()):
        if isinstance(run, str):
            notes.append(run)
            continue
        if not run.has_errors:
            lacking[run.keys["model"]] = run.refusal
        kept += [attributed(_label(**run.keys), text) for text in run.warnings if text not in seen]
        seen.update(run.warnings)
        for variable, effect in run.effects.items():
            if isinstance(effect, str):
                notes.append(left_out(variable, effect))
            elif isinstance(effect, pd.DataFrame):
                levels = effect.iterrows()
                rows += [{"variable": f"{variable}[{level}]", **run.keys, **own} for level, own in levels]
            else:
                rows.append({"variable": variable, **run.keys, **effect})
    if not rows:
        nothing = Message("There is no marginal effect: add a numeric variable.", "no-effect")
        raise GeospecError(notes[0].data["reason"] if sample.variables and notes else nothing)
    if lacking:
        kind = "left out, as they would look too sure" if basis.errors.correlated else "the models' nearest"
        notes.append(basis.errors.caution(lacking, f"In those rows on sensitivity the errors are {kind}."))
    table = (
        pd.DataFrame(rows)
        .reindex(columns=["variable", *KEYS, *EFFECTS_WITH_ERRORS])
        .drop_duplicates(["variable", *KEYS])
    )
    table = table.sort_values(["variable", "model"], key=lambda names: pd.factorize(names)[0])
    every = dict.fromkeys([*kept, *map(warn, dict.fromkeys(notes))])
    return Sensitivity(
        table.reset_index(drop=True), tuple(every), basis.facts() | basis.errors.facts(lacking)
    )


def _label(model: Any, weights: Any, window: Any) -> str:
    return ", ".join(
        filter(None, [display_name(model), weights, f"window {window:.3g}" if window > 0 else ""])
    )


def _labels(table: pd.DataFrame) -> pd.Series:
    return pd.Series([_label(*keys) for keys in table[KEYS].itertuples(index=False)], table.index)
