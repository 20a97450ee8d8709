"""Reads ``endog=`` and ``instruments=``: which columns are endogenous, and what stands in for them."""

from dataclasses import replace

import numpy as np
import pandas as pd

from geospec.core.design import Design, match_term, with_lags
from geospec.core.options import Columns
from geospec.errors import GeospecError, as_given, counted, keyword, listed, listing
from geospec.inputs.formula.encoding import MOST_CELLS, MOST_COLUMNS, factor_value
from geospec.inputs.formula.expressions import Expression
from geospec.inputs.formula.parsing import crossed_factors, parse_variable
from geospec.inputs.formula.variables import column_names, is_numeric, read_inputs, table_of
from geospec.inputs.geometry.shapes import geometry_of
from geospec.inputs.sample import Sample
from geospec.models.linear.estimate import Equation, Instruments
from geospec.numerics.absorb import regression_on
from geospec.numerics.rank import dependent_columns


def instrumented(equation: Equation, endog: Columns = None, instruments: Columns = None) -> Equation:
    """The equation, whose design must be complete, with its instruments.

    The lag of an endogenous column is endogenous, and the same lags of the instruments stand in for it.
    """
    sample, design = equation.sample, equation.design
    if endog is None and instruments is not None:
        raise GeospecError(
            f"{keyword('instruments')} needs {keyword('endog')}, the variables or terms that they stand in "
            "for."
        ).coded("option-needed", option="endog")
    if endog is None and not (equation.lag and design.regimes):
        return equation
    columns, variables = _endogenous_columns(sample, listed("endog", endog, empty=endog is None))
    names = tuple(dict.fromkeys(listed("instruments", instruments, empty=True)))
    blocks = {name: _instrument(sample, name, variables) for name in names}
    sources = [*range(sample.k), *(column for column, _ in design.lags)]
    exogenous = with_lags(sample.X, sample.weights, design.lags) if design.lags else sample.X
    exogenous = exogenous[:, ~np.isin(sources, columns)]
    outside = _independent(design, exogenous, blocks)
    if outside.shape[1] < len(columns):
        raise GeospecError(
            f"There are too few instruments: {counted(outside.shape[1], 'column')} for "
            f"{counted(len(columns), 'endogenous column')} ({listing(sample.names[at] for at in columns)}). "
            f"Each needs one in {keyword('instruments')}. Every term that holds an endogenous variable is "
            "endogenous, and can have an instrument of the same form, such as 'q:x' for z:x or 'I(q**2)' "
            "for I(z**2)."
        ).coded("too-few-instruments", instruments=outside.shape[1], needed=len(columns))
    orders = sorted({order for column, order in design.lags if column in columns})
    outside = np.hstack([outside, *(sample.weights.order(order).sparse @ outside for order in orders)])
    own = [name for name, entry in zip(design.names, design.entries, strict=False) if entry.column in columns]
    return replace(equation, instruments=Instruments(tuple(own), names, outside, exogenous, design.regimes))


def refuse_instruments(equation: Equation, method: str) -> None:
    if equation.endogenous:
        raise GeospecError(
            f"{keyword('endog')} does not go with {as_given('method', method)}, which takes every term as "
            f"exogenous. Use {keyword('method', 'gmm')}."
        ).coded("option-not-applicable", option="endog")


def _endogenous_columns(sample: Sample, endog: list[str]) -> tuple[list[int], set[str]]:
    """The columns of X that hold a named variable or term, and the variables that are thereby endogenous."""
    factors = {term: {term} for term in sample.terms}
    reads = {term: {term} for term in sample.terms}
    if sample.design is not None:
        known = sample.design.parsed.factors
        for term, parts in zip(sample.terms, sample.design.spec.term_indices, strict=True):
            factors[term] = {factor.expr for factor in parts.factors if factor.expr in known}
            reads[term] = {source.name for name in factors[term] for source in known[name].inputs}
    terms = [term for term in sample.terms if term != "Intercept"]
    every = set().union(*(reads[term] for term in terms))
    variables, crossed = set[str](), []
    for name in endog:
        found = match_term("endog", name, [*sorted(every), *terms], terms)
        if found in every or len(reads[found]) == 1:  # If log(z) is endogenous, so is z.
            variables |= {found} if found in every else reads[found]
        else:
            crossed.append(factors[found])
    chosen = [term for term in terms if reads[term] & variables or any(c <= factors[term] for c in crossed)]
    return sorted(column for term in chosen for column in sample.terms[term]), variables


def _instrument(sample: Sample, name: str, endogenous: set[str]) -> np.ndarray:
    """The columns of an instrument, which is written like a term. A category has one for every level."""
    columns, geometry = column_names(sample.source), geometry_of(sample.source)
    factors = [parse_variable(text, columns, geometry) for text in crossed_factors(name)]
    reads = {source.name for factor in factors for source in factor.inputs}
    response = {source.name for source in sample.design.parsed.response.inputs} if sample.design else set()
    if made_of := reads & endogenous or (response if response <= reads else set()):
        raise GeospecError(
            f"The instrument {name!r} is made of {listing(sorted(made_of))}, which is endogenous. An "
            "instrument must be unrelated to the error: name another."
        ).coded("endogenous-instrument", instrument=name)
    product = np.ones((sample.n, 1))
    for factor in factors:
        values = _factor_columns(sample, factor, product.shape[1])
        product = (product[:, :, None] * values[:, None, :]).reshape(sample.n, -1)
    return product


def _factor_columns(sample: Sample, factor: Expression, crossed_with: int) -> np.ndarray:
    values = read_inputs([factor], sample.data, sample.region.geometry, fitting=False)[0]
    value = factor_value(factor, values, {}, sample.n)
    table = table_of(value, factor, sample.n)
    if is_numeric(table):
        return table.to_numpy(dtype=float)
    codes, levels = pd.factorize(table.iloc[:, 0], sort=True)
    width = len(levels) * crossed_with
    if width > min(MOST_COLUMNS, MOST_CELLS // sample.n, 0.8 * sample.n):
        raise GeospecError(
            f"The instrument {factor.text!r} has {len(levels):,} categories in {sample.n:,} rows, like an "
            "identifier. Group the rows into fewer."
        ).coded("too-many-categories", term=factor.text, categories=len(levels))
    return (codes[:, None] == np.arange(len(levels))[::-1]).astype(float)  # The first is the one to spare.


def _independent(design: Design, exogenous: np.ndarray, blocks: dict[str, np.ndarray]) -> np.ndarray:
    """The instruments' columns without those that others explain. Each instrument must add something."""
    every, k = np.hstack([exogenous, *blocks.values()]), exogenous.shape[1]
    owners = np.repeat(np.arange(len(blocks)), [block.shape[1] for block in blocks.values()])
    kept = np.delete(np.arange(every.shape[1]), dependent_columns(every))
    kept = kept[kept >= k]
    effects = regression_on(np.empty((len(every), 0)), design.within)
    for at, name in enumerate(blocks):
        own = every[:, kept[owners[kept - k] == at]]
        if not own.shape[1]:
            raise GeospecError(
                f"The instrument {name!r} adds nothing: it is constant, a term of the formula, or collinear "
                "with the terms and the other instruments. The exogenous terms are instruments already, so "
                f"{keyword('instruments')} takes only variables from outside the formula."
            ).coded("redundant-instrument", instrument=name)
        if design.absorbed and not effects.beyond(design.weighted(own - own.mean(axis=0))).shape[1]:
            raise GeospecError(
                f"The fixed effects absorb the instrument {name!r}: nothing is left of it within the groups. "
                "Name one that varies within them, or absorb less."
            ).coded("absorbed-instrument", instrument=name)
    return every[:, kept]
