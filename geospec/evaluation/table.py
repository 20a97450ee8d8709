"""Several fits in one table, as papers print them."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from geospec.core.case_weights import alike
from geospec.core.design import match_term
from geospec.core.predictor import EFFECTS, Effect
from geospec.core.result import Result
from geospec.errors import GeospecError, check_choice, check_flag, joined, listed, listing
from geospec.evaluation.scores import score
from geospec.evaluation.table_layout import QUANTITIES, Table


def table(
    *fits: Result | Sequence[Result] | Mapping[str, Result],
    show: Literal["params"] | Effect = "params",
    omit: str | Sequence[str] = (),
    stars: bool = True,
) -> Table:
    """Set fits side by side: a column each, with standard errors and measures of fit.

    Parameters
    ----------
    *fits : Result
        Fitted models, or a list of them, or a dict whose keys head the columns. A coefficient that
        varies over the map appears as its median and quartiles.
    show : {"params", "direct", "indirect", "total"}
        The coefficients, or an impact. Only impacts can be compared between models with and without rho.
    omit : str or list of str
        Terms to leave out, such as ``"C(district)"``. A row says which fits have them.
    stars : bool
        Mark p-values below 0.05, 0.01 and 0.001.

    Returns
    -------
    Table
        It prints as text, and has ``as_text()``, ``as_html()``, ``as_latex()`` and ``to_frame()``.

    References
    ----------
    LeSage, J. and Pace, R. K. (2009). *Introduction to Spatial Econometrics*. CRC Press.

    Examples
    --------
    >>> import geospec as gs
    >>> data = gs.datasets.columbus()
    >>> both = gs.table(gs.ols("CRIME ~ INC + HOVAL", data), gs.sar("CRIME ~ INC + HOVAL", data))
    >>> both.to_frame().loc["INC"].round(3)
                ols    sar
    quantity
    estimate -1.597 -1.049
    se        0.334  0.307
    pvalue    0.000  0.001
    """
    labelled = _labelled(fits)
    check_choice("show", show, ("params", *EFFECTS))
    omitted = _omitted(labelled, omit)
    hidden = {name for fit in labelled.values() for term in omitted for name in _names_of(fit, term)}
    columns = {
        label: fit.coefficient_table(show).reindex(columns=list(QUANTITIES))
        for label, fit in labelled.items()
    }
    columns = {label: frame[~frame.index.isin(hidden)] for label, frame in columns.items()}
    measures = {
        label: {term: "yes" if term in fit.sample.terms else "no" for term in omitted} | _measures(fit)
        for label, fit in labelled.items()
    }
    stars = check_flag("stars", stars)
    notes = _notes(labelled, columns, show, stars)
    return Table(columns, measures, _order(labelled, columns), notes, stars, show == "params")


def _labelled(given: tuple[Any, ...]) -> dict[str, Result]:
    fits = given[0] if len(given) == 1 and isinstance(given[0], Mapping | list | tuple) else given
    values = list(fits.values() if isinstance(fits, Mapping) else fits)
    strangers = [type(fit).__name__ for fit in values if not isinstance(fit, Result)]
    if strangers or not values:
        raise GeospecError(
            "table takes fitted models, a list of them or a dict of them, "
            f"and was given {listing(strangers) or 'none'}."
        ).coded("not-a-fit")
    labels = [str(key) for key in fits] if isinstance(fits, Mapping) else [fit.name for fit in values]
    repeats = Counter(labels)
    return {
        label if repeats[label] == 1 else f"{label} ({position})": fit
        for position, (label, fit) in enumerate(zip(labels, values, strict=True), start=1)
    }


def _measures(fit: Result) -> dict[str, object]:
    family = fit.model.outcome
    loo = {}
    if "loo" in fit.description.kinds:
        loo[f"Leave-one-out {family.label}"] = score(fit, fit.predict(kind="loo"), fit.row_shares)
    return {
        **family.facts(),
        "Observations": fit.nobs,
        family.explained_label: fit.pseudo_r2(),
        **loo,
        **fit.description.measures,
    }


def _omitted(fits: Mapping[str, Result], omit: Any) -> list[str]:
    known = list(dict.fromkeys(term for fit in fits.values() for term in fit.sample.terms))
    return [match_term("omit", term, known, known) for term in listed("omit", omit, empty=True)]


def _names_of(fit: Result, term: str) -> list[str]:
    """The coefficients of a term and of its lags."""
    return [name for name, (_, own) in fit.description.roles.items() if own == term]


def _order(fits: Mapping[str, Result], columns: Mapping[str, pd.DataFrame]) -> list[str]:
    """The terms first, then their lags, then rho and the lambdas."""
    roles = {name: rank for fit in fits.values() for name, (rank, _) in fit.description.roles.items()}
    names = dict.fromkeys(name for frame in columns.values() for name in frame.index)
    return sorted(names, key=lambda name: -1 if name == "Intercept" else roles.get(name, 0))


def _on_compounds(fits: Mapping[str, Result]) -> list[str]:
    """What a row of impacts means where a variable has a square, a spline or an interaction."""
    names = dict.fromkeys(name for fit in fits.values() for name in fit.sample.compound_variables)
    whole = [label for label, fit in fits.items() if fit.description.impacts_by_variable]
    if not names or len(whole) == len(fits):
        return []
    note = f"A row moves one column alone, so none is the whole effect of {joined(names, 'or')}"
    return [f"{note}, except under {joined(whole)}. Do not compare those across." if whole else f"{note}."]


def _notes(
    fits: Mapping[str, Result], columns: Mapping[str, pd.DataFrame], show: str, stars: bool
) -> list[str]:
    notes = (
        []
        if show == "params"
        else [f"{show.capitalize()} impacts, as means over the rows.", *_on_compounds(fits)]
    )
    notes.append("Standard errors in parentheses." + " * p < 0.05, ** p < 0.01, *** p < 0.001." * stars)
    if show == "params" and any(frame["lower_quartile"].notna().any() for frame in columns.values()):
        notes.append("Local coefficients: the median, with quartiles in brackets.")
    first = next(iter(fits.values())).sample
    if any(
        fit.nobs != first.n or not np.allclose(np.sort(fit.sample.y), np.sort(first.y), 1e-9, 0)
        for fit in fits.values()
    ):
        notes.append("The fits differ in their rows or their y, so their measures of fit cannot be compared.")
    elif len({fit.model.outcome.yardstick for fit in fits.values()}) > 1:
        notes.append("The fits differ in their family or quantile, so their losses cannot be compared.")
    elif not alike(fit.case_weights for fit in fits.values()):
        notes.append("The fits differ in their case weights, so their measures of fit cannot be compared.")
    if len({fit.model.panel_effects for fit in fits.values()} - {None}) > 1:
        notes.append("The fits differ in their effects, so their likelihoods and R² cannot be compared.")
    if any(fit.sample.panel for fit in fits.values()):
        notes.append("In a panel, leave-one-out leaves out whole places.")
    weighted = {label: fit.case_weights.name for label, fit in fits.items() if fit.case_weights}
    for name in dict.fromkeys(weighted.values()):
        who = ", ".join(label for label in weighted if weighted[label] == name)
        notes.append(f"{who}: estimates and measures of fit are weighted by {name}.")
    notes += dict.fromkeys(note for fit in fits.values() for note in fit.description.shared_notes)
    return notes + [f"{label}: {note}" for label, fit in fits.items() for note in fit.description.footnotes]
