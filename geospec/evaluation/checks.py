"""What a report shows beyond the scores. A part that cannot be computed keeps its reason."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from geospec.core.family import Family, Gaussian
from geospec.core.options import Effects
from geospec.errors import GeospecError, quietly
from geospec.evaluation import panel
from geospec.evaluation.comparison import Evaluation
from geospec.evaluation.misspecification import check_rho
from geospec.evaluation.sensitivity import MODELS, WINDOWS, Runs, alternatives, measured, tabulate
from geospec.inputs.sample import Sample
from geospec.models.api.linear import OLS
from geospec.models.linear.diagnostics import score_tests
from geospec.models.local.models import CPAR
from geospec.models.local.windows import wide_enough
from geospec.models.registry import plain_model
from geospec.numerics.dependence import Dependence
from geospec.numerics.parallel import run_all
from geospec.specification.diagnose import diagnose_sample, with_nulls
from geospec.specification.panel import diagnose_panel
from geospec.specification.search import search_sample

MOST_ROWS = 10_000  # Past this, the checks that refit dozens of models are shortened.
MOST_ROWS_ITERATED = 1_000  # The same in the other families, whose fits cost far more.

_NULLS = {
    "moran": "neighbours' residuals are not correlated",
    "overdispersion": "the variance is that of the Poisson or the binomial",
}


class Tests(NamedTuple):
    table: pd.DataFrame
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class Checks:
    """``omitted`` says, by part, what is missing from ``found`` and why."""

    found: dict[str, Any] = field(default_factory=dict)
    omitted: dict[str, str] = field(default_factory=dict)


def gather(comparison: Evaluation, full: bool, meanwhile: Callable[[], object] = list) -> Checks:
    """Run the checks side by side, and on the calling thread whatever is to be done ``meanwhile``."""
    sample, family, checks = comparison._sample, comparison._family, Checks()
    most = MOST_ROWS if isinstance(family, Gaussian) else MOST_ROWS_ITERATED
    weighted_by = comparison._weighted_by
    short = sample.n > most and not full
    if short:
        remedy = f"left out above {most:,} rows, to save time. --full, or save(full=True), adds them."
        checks.omitted["rho_check"] = f"Most windows and the simulation are {remedy}"
        checks.omitted["sensitivity"] = f"Other weights and most windows are {remedy}"
    here: dict[str, Callable[[], Any]]  # the quick checks, whose results hold whole fits
    apart: dict[str, Callable[[], Any]] = {}
    if sample.panel is not None:
        here = {"tests": lambda: _panel_tests(sample, panel.effects_of(comparison.fits), weighted_by)}
        checks.omitted["search"] = "The specification search is skipped: it takes no panel."
        checks.omitted["rho_check"] = "The check of rho is skipped: it takes no panel."
        checks.omitted.pop("sensitivity", None)
    elif isinstance(family, Gaussian):
        here = {"tests": lambda: _tests(sample), "search": lambda: search_sample(sample, "all")}
        brief: dict[str, Any] = {"windows": [0.05], "replications": 0} if short else {}
        apart["rho_check"] = lambda: check_rho(sample, CPAR(case_weights=weighted_by), **brief)
        if weighted_by:
            here = {"tests": lambda: _weighted_tests(sample, weighted_by)}
            checks.omitted["search"] = "The specification search is skipped: it takes no case weights."
    else:
        here = {"tests": lambda: _family_tests(sample, family, weighted_by)}
        reason = "is skipped, because it is built for the mean of a continuous outcome."
        checks.omitted["search"] = f"The specification search {reason}"
        checks.omitted["rho_check"] = f"The check of rho {reason}"

    found: dict[str, Any] = {}

    def at_home() -> Any:
        meanwhile()
        found.update({name: _tried(check) for name, check in here.items()})
        return _tried(lambda: _own_runs(comparison))

    others = _tried(lambda: _other_runs(comparison, short))
    away = [*apart.values(), *([lambda: others] if isinstance(others, _Failure) else others)]
    tasks: list[Callable[[], Any]] = [at_home, *(partial(_tried, task) for task in away)]
    runs = run_all(tasks, sample.n, "Checking")
    found |= {name: runs.pop(1) for name in apart}
    said = [text for fit in comparison.fits.values() for text in fit.warnings]
    failed = [one for one in runs if isinstance(one, _Failure)]
    found["sensitivity"] = (
        failed[0] if failed else _tried(lambda: tabulate(sample, runs, said, comparison._case_weights))
    )
    for name, part in found.items():
        if isinstance(part, _Failure):
            checks.omitted[name] = f"This could not be computed. {part.reason}"
        else:
            checks.found[name] = part
    return checks


class _Failure(NamedTuple):
    reason: str


def _tried(compute: Callable[[], Any]) -> Any:
    try:
        with quietly():
            return compute()
    except GeospecError as error:
        return _Failure(str(error))


def _tests(sample: Sample) -> Tests:
    tests, warnings = diagnose_sample(sample, draws=0, ml=False)
    return Tests(with_nulls(tests), warnings)


def _panel_tests(sample: Sample, effects: Effects | None, case_weights: str | None) -> Tests:
    tests, warnings = diagnose_panel(sample, effects, False, case_weights)
    return Tests(with_nulls(tests), warnings)


def _weighted_tests(sample: Sample, case_weights: str) -> Tests:
    design = OLS(case_weights=case_weights).whole_equation(sample).design
    ols = design.least_squares()
    scores = Dependence(ols, sample.weights.sparse).on(design.weighted(sample.y))
    tests = {"moran": scores.moran} | score_tests(sample, design)
    return Tests(with_nulls(tests), ())


def _family_tests(sample: Sample, family: Family, case_weights: str | None) -> Tests:
    """Those of the family's model with nothing spatial."""
    table = plain_model(family).with_options(case_weights=case_weights).fit(sample).tests()
    return Tests(table.assign(null=table.index.map(_NULLS)), ())


def _own_runs(comparison: Evaluation) -> Runs:
    """The compared fits themselves, which come first in the table of sensitivity."""
    runs: Runs = {}
    for place, (label, fit) in enumerate(comparison.fits.items(), -len(comparison.fits)):
        weights = fit.sample.weights.label if fit.model.needs().weights else ""
        runs[place] = panel.without_intervals(measured(label, weights, fit, comparison._sample), fit)
    return runs


def _other_runs(comparison: Evaluation, short: bool) -> list[Callable[[], Runs]]:
    sample = comparison._sample
    if sample.panel is not None:
        return panel.other_effects(sample, comparison.fits)
    smoothed = any(fit.name in MODELS and "window" in fit.model.options for fit in comparison.fits.values())
    windows = WINDOWS[:1] if short else wide_enough(WINDOWS, sample) if smoothed else None
    weights = {sample.weights.label: sample} if short else None
    return alternatives(
        sample, comparison._family, None, weights, windows, case_weights=comparison._weighted_by
    )
