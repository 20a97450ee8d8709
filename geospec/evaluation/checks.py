"""What a report shows beyond the scores. A part that cannot be computed keeps its reason."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from geospec.core.family import Gaussian
from geospec.core.result import Result
from geospec.errors import GeospecError, either, quietly
from geospec.evaluation import panel
from geospec.evaluation.basis import Basis
from geospec.evaluation.comparison import Evaluation
from geospec.evaluation.misspecification import check_rho
from geospec.evaluation.sensitivity import MODELS, WINDOWS, Runs, alternatives, measured, tabulate
from geospec.models.api.diagnosis import diagnose_sample
from geospec.models.local.windows import wide_enough
from geospec.models.registry import plain_model
from geospec.numerics.parallel import run_all
from geospec.numerics.statistic import as_frame
from geospec.specification.diagnose import with_nulls
from geospec.specification.search import search_sample

MOST_ROWS = 10_000  # Past this, the checks that refit dozens of models are shortened.
MOST_ROWS_ITERATED = 1_000  # The same in the other families, whose fits cost far more.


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
    basis, checks = comparison.workings.basis, Checks()
    sample, most = basis.sample, MOST_ROWS if isinstance(basis.family, Gaussian) else MOST_ROWS_ITERATED
    short = sample.n > most and not full
    remedy = f"left out above {most:,} rows, to save time. {either('save(full=True)', '--full')} adds them."
    if short and sample.panel is None:
        checks.omitted["sensitivity"] = f"Other weights and most windows are {remedy}"
    # The quick checks stay here, since their results hold whole fits.
    here: dict[str, Callable[[], Any]] = {"tests": lambda: _tests(basis, comparison.fits)}
    apart: dict[str, Callable[[], Any]] = {}
    obstacle = _obstacle(basis)
    if obstacle:
        checks.omitted["rho_check"] = f"The check of rho is skipped: {obstacle}."
    else:
        brief: dict[str, Any] = {"windows": [0.05], "replications": 0} if short else {}
        apart["rho_check"] = lambda: check_rho(sample, basis.weighted_by, **brief)
        if short:
            checks.omitted["rho_check"] = f"Most windows and the simulation are {remedy}"
    if obstacle or basis.case_weights:
        reason = obstacle or "it takes no case weights"
        checks.omitted["search"] = f"The specification search is skipped: {reason}."
    else:
        here["search"] = lambda: search_sample(sample, "all")
    for name in [*here, *apart] if basis.errors.options else ():
        usual = f"This is computed in the usual way, without {basis.errors}."
        checks.omitted[name] = f"{checks.omitted.get(name, '')} {usual}".lstrip()

    def at_home() -> Any:
        meanwhile()
        return {name: _tried(check) for name, check in here.items()}, _tried(lambda: _own_runs(comparison))

    others = _tried(lambda: _other_runs(comparison, short))
    away = [*apart.values(), *([lambda: others] if isinstance(others, str) else others)]
    tasks: list[Callable[[], Any]] = [at_home, *(partial(_tried, task) for task in away)]
    (found, own), *runs = run_all(tasks, sample.n, "Checking")
    found |= {name: runs.pop(0) for name in apart}
    said = [text for fit in comparison.fits.values() for text in fit.warnings]
    failed = [one for one in (own, *runs) if isinstance(one, str)]
    found["sensitivity"] = failed[0] if failed else _tried(lambda: tabulate(basis, [own, *runs], said))
    for name, part in found.items():
        if isinstance(part, str):
            checks.omitted[name] = f"This could not be computed. {part}"
        else:
            checks.found[name] = part
    return checks


def _tried(compute: Callable[[], Any]) -> Any:
    """The result, or the reason why there is none."""
    try:
        with quietly():
            return compute()
    except GeospecError as error:
        return error.message


def _obstacle(basis: Basis) -> str | None:
    """Why the search and the check of rho do not apply, if they do not."""
    if basis.sample.panel is not None:
        return "it takes no panel"
    if not isinstance(basis.family, Gaussian):
        return "it is built for the mean of a continuous outcome"
    return "it takes no regimes or fixed effects" if basis.groups else None


def _tests(basis: Basis, fits: Mapping[str, Result]) -> Tests:
    """Those of the family's model with nothing spatial. On a panel it has the effects of the first fit."""
    sample, options = basis.sample, dict[str, Any](case_weights=basis.weighted_by, **basis.groups)
    if sample.panel is not None:
        options["effects"] = next(filter(None, (fit.model.panel_effects for fit in fits.values())), "none")
    if not isinstance(basis.family, Gaussian) or (sample.panel is None and any(options.values())):
        model = plain_model(basis.family).with_options(panel=sample.panel and sample.panel.keys, **options)
        return Tests(with_nulls(model.fit(sample).tests()), ())
    tests, warnings = diagnose_sample(sample, draws=0, ml=False, **options)
    return Tests(with_nulls(as_frame(tests)), warnings)


def _own_runs(comparison: Evaluation) -> Runs:
    """The compared fits themselves, which come first in the table of sensitivity."""
    fits = enumerate(comparison.fits.items(), -len(comparison.fits))
    return {place: measured(comparison.workings.basis, label, fit) for place, (label, fit) in fits}


def _other_runs(comparison: Evaluation, short: bool) -> list[Callable[[], Runs]]:
    basis, sample = comparison.workings.basis, comparison.workings.basis.sample
    if sample.panel is not None:
        return panel.other_effects(basis, comparison.fits)
    # The window that GCV chooses is among the compared fits already, if they hold the usual smoother.
    smoothed = any(fit.name in MODELS and fit.description.smoothing for fit in comparison.fits.values())
    windows = WINDOWS[:1] if short else wide_enough(WINDOWS, sample) if smoothed else None
    return alternatives(basis, None, {sample.weights.label: sample} if short else None, windows)
