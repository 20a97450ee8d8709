"""What a report shows beyond the scores. A part that cannot be computed keeps its reason."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd

from geospec import progress
from geospec.core.family import Family, Gaussian
from geospec.errors import GeospecError, quietly
from geospec.evaluation.comparison import Evaluation
from geospec.evaluation.misspecification import check_rho
from geospec.evaluation.sensitivity import MODELS, WINDOWS, Sensitivity, alternatives, tabulate
from geospec.inputs.sample import Sample
from geospec.models.local.models import CPAR
from geospec.models.local.windows import wide_enough
from geospec.models.registry import plain_model
from geospec.specification.diagnose import diagnose_sample, with_nulls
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

    def add(self, name: str, doing: str, compute: Callable[[], Any]) -> None:
        try:
            with progress.step(doing), quietly():
                self.found[name] = compute()
        except GeospecError as error:
            self.omitted[name] = f"This could not be computed. {error}"


def gather(comparison: Evaluation, full: bool) -> Checks:
    sample, checks = comparison._sample, Checks()
    most = MOST_ROWS if isinstance(comparison._family, Gaussian) else MOST_ROWS_ITERATED
    short = sample.n > most and not full
    if short:
        remedy = f"left out above {most:,} rows, to save time. --full, or save(full=True), adds them."
        checks.omitted["rho_check"] = f"Most windows and the simulation are {remedy}"
        checks.omitted["sensitivity"] = f"Other weights and most windows are {remedy}"
    if isinstance(family := comparison._family, Gaussian):
        checks.add("tests", "Testing for dependence", lambda: _tests(sample))
        checks.add("search", "Searching for a specification", lambda: search_sample(sample, "all"))
        brief: dict[str, Any] = {"windows": [0.05], "replications": 0} if short else {}
        checks.add("rho_check", "Checking rho", lambda: check_rho(sample, CPAR(), **brief))
    else:
        checks.add("tests", "Testing for dependence", lambda: _family_tests(sample, family))
        reason = "is skipped, because it is built for the mean of a continuous outcome."
        checks.omitted["search"] = f"The specification search {reason}"
        checks.omitted["rho_check"] = f"The check of rho {reason}"
    checks.add("sensitivity", "Checking sensitivity", lambda: _sensitivity(comparison, short))
    return checks


def _tests(sample: Sample) -> Tests:
    tests, warnings = diagnose_sample(sample, draws=0, ml=False)
    return Tests(with_nulls(tests), warnings)


def _family_tests(sample: Sample, family: Family) -> Tests:
    """Those of the family's model with nothing spatial."""
    table = plain_model(family).fit(sample).tests()
    return Tests(table.assign(null=table.index.map(_NULLS)), ())


def _sensitivity(comparison: Evaluation, short: bool) -> Sensitivity:
    """The compared fits themselves, and then the usual alternatives."""
    notes: list[str] = []
    fits = comparison.fits.items()
    runs = [
        (label, fit.sample.weights.label if fit.model.needs().weights else "", fit) for label, fit in fits
    ]
    sample = comparison._sample
    smoothed = any(fit.name in MODELS and "window" in fit.model.options for _, fit in fits)
    windows = WINDOWS[:1] if short else wide_enough(WINDOWS, sample) if smoothed else None
    weights = {sample.weights.label: sample} if short else None
    runs += alternatives(sample, comparison._family, None, weights, windows, notes)
    said = [text for fit in comparison.fits.values() for text in fit.warnings]
    return tabulate(sample, runs, None, notes, said)
