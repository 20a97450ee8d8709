"""Several fits in one table, as papers print them."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from geospec.core.result import Result
from geospec.errors import GeospecError, check_choice, check_flag, listing, suggestion
from geospec.evaluation.table_layout import QUANTITIES, Table
from geospec.models.linear.results import ParametricResult


def table(
    *fits: Result | Sequence[Result] | Mapping[str, Result],
    show: str = "params",
    omit: str | Sequence[str] = (),
    stars: bool = True,
) -> Table:
    """Set fits side by side: a column each, with standard errors and measures of fit.

    Parameters
    ----------
    *fits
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
    check_choice("show", show, ("params", "direct", "indirect", "total"))
    omitted = _omitted(labelled, omit)
    hidden = {name for fit in labelled.values() for term in omitted for name in _names_of(fit, term)}
    columns = {label: _estimates(fit, show) for label, fit in labelled.items()}
    columns = {label: frame[~frame.index.isin(hidden)] for label, frame in columns.items()}
    measures = {
        label: {term: "yes" if _names_of(fit, term) else "no" for term in omitted} | _measures(fit)
        for label, fit in labelled.items()
    }
    stars = check_flag("stars", stars)
    return Table(columns, measures, _order(labelled, columns), _notes(labelled, columns, show, stars), stars)


def _labelled(given: tuple[Any, ...]) -> dict[str, Result]:
    fits = given[0] if len(given) == 1 and isinstance(given[0], Mapping | list | tuple) else given
    values = list(fits.values() if isinstance(fits, Mapping) else fits)
    strangers = [type(fit).__name__ for fit in values if not isinstance(fit, Result)]
    if strangers or not values:
        raise GeospecError(
            "table takes fitted models, a list of them or a dict of them, "
            f"and was given {listing(strangers) or 'none'}."
        )
    labels = [str(key) for key in fits] if isinstance(fits, Mapping) else [fit.name for fit in values]
    repeats = Counter(labels)
    return {
        label if repeats[label] == 1 else f"{label} ({position})": fit
        for position, (label, fit) in enumerate(zip(labels, values, strict=True), start=1)
    }


def _estimates(fit: Any, show: str) -> pd.DataFrame:
    """A row for each coefficient, with a column for each of QUANTITIES."""
    if not isinstance(fit, ParametricResult):
        local = fit.params if show == "params" else fit.params.drop(columns="Intercept", errors="ignore")
        frame = _local_estimates(fit, local)
        return frame.iloc[:0] if show == "indirect" else frame
    if show == "params":
        parts = {"estimate": fit.params, "se": fit.bse, "pvalue": fit.pvalues}
    else:
        impacts = fit.impacts()
        estimate, se = impacts[show], impacts[f"{show}_se"].where(lambda values: values > 0)
        below = -(estimate / se).abs()
        tail = special.ndtr(below) if fit.df_resid is None else special.stdtr(fit.df_resid, below)
        parts = {"estimate": estimate, "se": se, "pvalue": 2 * tail}
    return pd.DataFrame(parts).reindex(columns=list(QUANTITIES))


def _local_estimates(fit: Any, local: pd.DataFrame) -> pd.DataFrame:
    """Medians and quartiles, but an estimate and its error for a coefficient that is held constant."""
    constant = local.min() == local.max()
    se = fit.bse[local.columns].median().where(constant)
    lower, upper = (local.quantile(share).mask(constant) for share in (0.25, 0.75))
    parts = (local.median(), se, 2 * special.ndtr(-(local.median() / se).abs()), lower, upper)
    return pd.DataFrame(dict(zip(QUANTITIES, parts, strict=True)))


def _measures(fit: Any) -> dict[str, Any]:
    measures = {"Observations": fit.nobs, "Pseudo-R²": fit.pseudo_r2()}
    measures["Leave-one-out RMSE"] = np.sqrt(np.nanmean((fit.sample.y - np.asarray(fit.predict("loo"))) ** 2))
    if isinstance(fit, ParametricResult):
        return measures | {"Log-likelihood": fit.llf, "AIC": fit.aic}
    return measures | {"Effective parameters": fit.df1}


def _omitted(fits: Mapping[str, Result], omit: Any) -> list[str]:
    terms = list(omit) if isinstance(omit, list | tuple) else [omit]
    known = list(dict.fromkeys(term for fit in fits.values() for term in fit.sample.terms))
    for term in terms:
        if not isinstance(term, str) or term not in known:
            raise GeospecError(
                f"omit= names {term!r}, which no fit has.{suggestion(term, known)} "
                f"The terms are {listing(known, 20)}."
            )
    return terms


def _names_of(fit: Result, term: str) -> list[str]:
    """The coefficients of a term and of its lags."""
    columns = fit.sample.terms.get(term, ())
    names = [fit.sample.names[column] for column in columns]
    if isinstance(fit, ParametricResult):
        lagged = zip(fit.design.names[fit.sample.k :], fit.design.lags, strict=True)
        names += [name for name, (column, _) in lagged if column in columns]
    return names


def _order(fits: Mapping[str, Result], columns: Mapping[str, pd.DataFrame]) -> list[str]:
    """The terms first, then their lags, then rho and the lambdas."""
    rank: dict[str, int] = {}
    for label, fit in fits.items():
        for position, name in enumerate(columns[label].index):
            spatial = isinstance(fit, ParametricResult) and position >= len(columns[label]) - len(fit.lambdas)
            plain = name in fit.sample.names or not isinstance(fit, ParametricResult)
            rank.setdefault(
                name, -1 if name == "Intercept" else 0 if plain else 3 if spatial else 1 + (name == "rho")
            )
    return sorted(rank, key=rank.__getitem__)


def _notes(fits: Mapping[str, Any], columns: Mapping[str, pd.DataFrame], show: str, stars: bool) -> list[str]:
    notes = [] if show == "params" else [f"{show.capitalize()} impacts."]
    notes.append("Standard errors in parentheses." + " * p < 0.05, ** p < 0.01, *** p < 0.001." * stars)
    if any(frame["lower_quartile"].notna().any() for frame in columns.values()):
        notes.append("Local coefficients: the median, with quartiles in brackets.")
    first = next(iter(fits.values())).sample
    if any(
        fit.nobs != first.n or not np.allclose(np.sort(fit.sample.y), np.sort(first.y), 1e-9, 0)
        for fit in fits.values()
    ):
        notes.append("The fits differ in their rows or their y, so their measures of fit cannot be compared.")
    for label, fit in fits.items():
        if getattr(fit, "cov_type", "").startswith(("heteroskedasticity", "clustered")):
            notes.append(f"{label}: errors are {fit.cov_type}.")
        if fit.name == "mcar":
            notes.append(f"{label}: the likelihood and AIC are those of y and X together.")
        if fit.own_warnings:
            notes.append(f"{label}: see the warnings in its summary.")
    return notes
