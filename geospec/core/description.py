"""What a fit tells the tables, comparisons, maps and reports that are made of it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from geospec.core.options import KINDS, Kind


class Role(NamedTuple):
    """A coefficient's ``rank`` in a table of several fits, and the ``term`` that it belongs to."""

    rank: int
    term: str = ""


TERM, LAG, RHO, LAMBDA, DISPERSION = range(5)


class Smoothing(NamedTuple):
    """What a smoother adds to its description."""

    dimensions: int  # of the space that it smooths over
    window: float  # NaN if each coefficient has its own
    spread: Callable[[], pd.DataFrame]  # of each local coefficient over the rows
    tests_constancy: bool  # whether it has a ``variation_test``
    has_constants: bool  # whether it has ``beta_by_window``


@dataclass(frozen=True, eq=False, kw_only=True)
class Description:
    """All that code above the models may know of a fit, beside its public members and its predictor.

    Attributes
    ----------
    kinds
        The kinds of prediction that differ, and so get a column.
    kept_parameters
        How many parameters leave-one-out keeps from the full sample.
    spills_over
        Whether a change in one place moves y in others.
    impacts_by_variable
        Whether a row of the impacts is a variable through all its terms, and not a column of X.
    local_terms
        The columns of ``params`` that vary from place to place.
    slopes_vary_over_map
        Whether a term of the formula is among them, and varies with location.
    sample_facts, key_facts, measures
        The first lines of a summary, what a comparison says of the fit beside its scores, and the
        family's own measures of fit for the foot of a table.
    shared_notes, footnotes
        Notes that a table gives once for all its fits, and those on this fit's column.
    columns
        Gives what is worth mapping, a row for each row of the sample.
    leading_maps
        Gives the columns that show best what varies over the map, by title.
    muted, caution
        Give the rows to draw pale on the map of a column, and what its reader must know.
    charts
        Gives the charts that go with the summary, by title, or why one is missing.
    findings
        Gives the sentences in which an explanation says what the data show.
    """

    roles: Mapping[str, Role]
    sample_facts: Mapping[str, object]
    columns: Callable[[], pd.DataFrame]
    kinds: tuple[Kind, ...] = KINDS
    kept_parameters: int = 0
    spills_over: bool = False
    impacts_by_variable: bool = False
    local_terms: Sequence[str] = ()
    slopes_vary_over_map: bool = False
    key_facts: Mapping[str, object] = field(default_factory=dict)
    measures: Mapping[str, object] = field(default_factory=dict)
    shared_notes: Sequence[str] = ()
    footnotes: Sequence[str] = ()
    leading_maps: Callable[[], Mapping[str, str]] = dict
    muted: Callable[[str], np.ndarray | None] = lambda column: None
    caution: Callable[[str], str | None] = lambda column: None
    charts: Callable[[], Mapping[str, Any]] = dict
    findings: Callable[[], Sequence[str]] = tuple
    smoothing: Smoothing | None = None


class Contents(NamedTuple):
    """A family's part of a summary. The facts follow those of the sample and of the outcome."""

    facts: Mapping[str, object]
    tables: Mapping[str, pd.DataFrame]
    notes: Sequence[str] = ()
    abbreviated: bool = True  # whether the title ends with the model's short name
    lead: Mapping[str, Sequence[str]] | None = None
    warnings: tuple[str, ...] = ()
