"""The design matrix of a formula, with all that is needed to build it again on other rows."""

import math
import re
from collections import Counter
from dataclasses import dataclass
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.materializers import FactorValues
from formulaic.parser.types import Factor

from geospec.errors import GeospecError, Message, call, listing, warn
from geospec.inputs.formula.expressions import COORDINATES, Expression, Input, States
from geospec.inputs.formula.parsing import Parsed
from geospec.inputs.formula.response import response_values
from geospec.inputs.formula.transforms import MOST_CHOSEN
from geospec.inputs.formula.variables import Values, is_numeric, plain, table_of
from geospec.numerics.rank import check_rank, dependent_columns, is_constant

MOST_COLUMNS = 2_500
MOST_CELLS = 100_000_000


@dataclass(frozen=True, eq=False)
class Encoding:
    """``states`` holds knots and centres, ``levels`` the categories, and ``spec`` formulaic's encoding."""

    parsed: Parsed
    states: States
    levels: dict[str, list[Any]]
    spec: formulaic.ModelSpec
    warnings: tuple[str, ...]
    binary: bool = False

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.spec.column_names)

    @property
    def terms(self) -> dict[str, tuple[int, ...]]:
        return {
            ":".join(factor.expr for factor in term.factors) if term.degree else "Intercept": tuple(columns)
            for term, columns in self.spec.term_indices.items()
        }

    @property
    def chosen(self) -> dict[str, int]:
        """The number of knots or Fourier terms that GCV chose for each term that asked for it."""
        return {
            key.split(" in ")[-1]: state["chosen"] for key, state in self.states.items() if "chosen" in state
        }

    @property
    def origins(self) -> dict[str, str]:
        """The unit and the origin of each east() and north(), in words."""
        said = {}
        for source in self.inputs:
            if source.measure in COORDINATES:
                given = dict(zip(("lon", "lat", "unit"), source.args, strict=False)) | dict(source.keywords)
                unit = "map units" if given.get("unit") == "map" else given.get("unit", "km")
                said[source.name] = f"{unit} {source.measure} of ({given['lon']:.12g}, {given['lat']:.12g})"
        return said

    @property
    def inputs(self) -> list[Input]:
        return list(dict.fromkeys(s for factor in self.parsed.factors.values() for s in factor.inputs))

    def matrix(self, values: Values, n: int) -> np.ndarray:
        """X for other rows, all of them usable."""
        factors = factor_values(self.parsed, values, self.states, n)
        for name, value in factors.items():
            if _is_categorical(value) != (name in self.levels):
                was = "categories" if name in self.levels else "numbers"
                message = f"{name} held {was} in the fitted data, but does not in the new data. Convert it."
                raise GeospecError(message, "changed-type", term=name)
            if name in self.levels and (unseen := set(plain(value).unique()) - set(self.levels[name])):
                raise GeospecError(
                    f"{name} has categories that the fitted data did not: "
                    f"{listing(sorted(unseen, key=str))}. Leave those rows out, or fit on data that "
                    "includes them."
                ).coded("new-categories", term=name, categories=sorted(unseen, key=str))
        return encode(self.spec, factors, n)[0]


def checked_design(
    parsed: Parsed, values: Values, n: int, binary: bool = False
) -> tuple[np.ndarray, np.ndarray, Encoding]:
    """y, X and their design, on rows that are all usable. Refuses what no model could fit."""
    y, X, design = _fit_design(parsed, values, n, binary)
    if not (np.abs(y).max() < 1e150 and np.abs(X).max() < 1e150):
        message = f"Values in {parsed.text!r} are too large to compute with. Rescale the variables."
        raise GeospecError(message, "values-too-large")
    if len(set(design.names)) < X.shape[1]:
        message = f"Two terms of {parsed.text!r} have the same name. Rename one of the columns."
        raise GeospecError(message, "same-name")
    check_rank(X, design.names)
    if is_constant(y):
        raise GeospecError(
            f"The response {parsed.response.text!r} is constant ({y[0]:,.10g} in every usable row), "
            f"so there is {'one class only and ' * binary}nothing to explain. Choose another response."
        ).coded("constant-response", response=parsed.response.text)
    return y, X, design


def _fit_design(
    parsed: Parsed, values: Values, n: int, binary: bool
) -> tuple[np.ndarray, np.ndarray, Encoding]:
    states: States = {}
    response = table_of(parsed.response.evaluate(values, states), parsed.response, n)
    y, notes = response_values(response, parsed.response.text, binary)
    factors = factor_values(parsed, values, states, n, counting=True)
    levels = {name: list(plain(value).unique()) for name, value in factors.items() if _is_categorical(value)}
    _check_size(parsed, factors, levels, n)
    terms = formulaic.SimpleFormula(list(parsed.terms), _ordering="none")
    X, spec = encode(terms, factors, n)

    def gcv(state: dict[str, Any], count: int) -> float:
        state["chosen"] = count
        tried = factor_values(parsed, values, states, n)
        if not _fits(_columns(parsed, _widths(parsed, tried, levels, n)), n):
            return math.inf
        trial = encode(terms, tried, n)[0]
        if trial.shape[1] > n / 2 or dependent_columns(trial):
            return math.inf
        basis = np.linalg.qr(trial / np.abs(trial).max(axis=0))[0]
        return float(n * np.sum((y - basis @ (basis.T @ y)) ** 2) / (n - trial.shape[1]) ** 2)

    choosing = [state for state in states.values() if "chosen" in state]
    for state in choosing * min(len(choosing), 2):  # with several, a second round lets each answer the others
        state["chosen"] = int(np.argmin([gcv(state, count) for count in range(MOST_CHOSEN + 1)]))
    if choosing:
        X, spec = encode(terms, factor_values(parsed, values, states, n), n)
    notes += [warn(note) for name, found in levels.items() for note in _spelling_notes(name, found)]
    if any(state["chosen"] == MOST_CHOSEN for state in choosing):
        message = f"GCV chose {MOST_CHOSEN} knots or terms, the most that it tries. Try more by number."
        notes.append(warn(message, "most-knots"))
    return y, X, Encoding(parsed, states, levels, spec, tuple(notes), binary)


def factor_values(
    parsed: Parsed, values: Values, states: States, n: int, *, counting: bool = False
) -> dict[str, Any]:
    """With ``counting``, stops as soon as the factors alone are past the limits."""
    factors: dict[str, Any] = {}
    columns = 0
    for name, factor in parsed.factors.items():
        value = factors[name] = factor_value(factor, values, states, n)
        columns += table_of(value, factor, n).shape[1] if counting else 0
        if not _fits(columns, n):
            raise _too_large(f"at least {columns:,}", n, "Use fewer terms or knots.")
    return factors


def factor_value(expression: Expression, values: Values, states: States, n: int) -> Any:
    result = expression.evaluate(values, states)
    table = table_of(result, expression, n)
    marked = isinstance(result, FactorValues)
    if table.shape[1] == 1 and (_is_categorical(result) or not is_numeric(table)):
        try:
            labels = table.iloc[:, 0].astype("category").cat.remove_unused_categories()
        except TypeError as error:
            message = f"The term {expression.text} gives neither numbers nor labels. Check it."
            raise GeospecError(message, "bad-term", term=expression.text) from error
        if marked:
            return FactorValues(labels, metadata=result.__formulaic_metadata__)
        return FactorValues(labels, kind=Factor.Kind.CATEGORICAL, spans_intercept=True)
    if marked and not _is_categorical(result):
        return result
    if marked or not is_numeric(table):
        message = f"The term {expression.text} gives several columns of categories. Check it."
        raise GeospecError(message, "bad-term", term=expression.text)
    return table.astype(float) if np.ndim(result) == 2 else table.iloc[:, 0].astype(float)


def _is_categorical(value: Any) -> bool:
    return isinstance(value, FactorValues) and value.__formulaic_metadata__.kind is Factor.Kind.CATEGORICAL


def encode(spec: Any, factors: dict[str, Any], n: int) -> tuple[np.ndarray, formulaic.ModelSpec]:
    options = {} if isinstance(spec, formulaic.ModelSpec) else {"na_action": "ignore", "output": "numpy"}
    try:
        with np.errstate(all="ignore"):
            matrix = spec.get_model_matrix(pd.DataFrame(index=pd.RangeIndex(n)), context=factors, **options)
        return np.array(matrix.__wrapped__, dtype=float, order="C"), matrix.model_spec
    except Exception as error:
        message = f"The terms {listing(factors)} cannot be encoded ({error}). Check the formula."
        raise GeospecError(message, "bad-formula") from error


def _check_size(parsed: Parsed, factors: dict[str, Any], levels: dict[str, list[Any]], n: int) -> None:
    for name, found in levels.items():
        if len(found) == 1:
            message = f"{name} is constant ({found[0]!r} in every usable row). Remove it from the formula."
            raise GeospecError(message, "constant-term", term=name)
        if len(found) > min(MOST_COLUMNS, max(0.8 * n, 10)):
            raise GeospecError(
                f"{name} has {len(found):,} categories in {n:,} rows, like an identifier; the limit is "
                f"{min(MOST_COLUMNS, int(0.8 * n)):,}. Remove it, or group the rows into larger districts."
            ).coded("too-many-categories", term=name, categories=len(found))
    widths = _widths(parsed, factors, levels, n)
    if not _fits(columns := _columns(parsed, widths), n):
        widest = max(widths, key=lambda name: widths[name], default="")
        remedy = f"Use fewer {'categories' if widest in levels else 'columns'} of {widest}, or fewer terms."
        raise _too_large(f"about {columns:,}", n, remedy)


def _widths(parsed: Parsed, factors: dict[str, Any], levels: dict[str, list[Any]], n: int) -> dict[str, int]:
    return {
        name: len(levels[name]) if name in levels else table_of(value, parsed.factors[name], n).shape[1]
        for name, value in factors.items()
    }


def _columns(parsed: Parsed, widths: dict[str, int]) -> int:
    return sum(math.prod(widths.get(factor.expr, 1) for factor in term.factors) for term in parsed.terms)


def _fits(columns: int, n: int) -> bool:
    return columns <= MOST_COLUMNS and columns * n <= MOST_CELLS


def _too_large(columns: str, n: int, remedy: str) -> GeospecError:
    return GeospecError(
        f"The formula makes {columns} columns of {n:,} rows, and the limits are {MOST_COLUMNS:,} columns and "
        f"{MOST_CELLS:,} cells. {remedy}"
    ).coded("formula-too-large")


def _spelling_notes(name: str, levels: list[Any]) -> list[str]:
    if blank := [level for level in levels if str(level).lower() in ("na", "n/a", "nan", "#n/a", "null")]:
        remedy = f"If it means missing, use {call('read', na=blank)}."
        return [Message(f"{name} has a category {blank[0]!r}. {remedy}", "no-data-category", term=name)]
    # Signs and digits tell real categories apart, such as A+ and A-, so only case, spaces and full stops go.
    spelling = {str(level): re.sub(r"\s|\.(?!\d)", "", str(level)).casefold() for level in levels}
    counts = Counter(spelling.values())
    if alike := sorted(
        (level for level in spelling if counts[spelling[level]] > 1), key=spelling.__getitem__
    ):
        note = (
            f"{name} has categories that look like one, but each gets a dummy: {listing(alike)}. Check them."
        )
        return [Message(note, "similar-categories", term=name, categories=alike)]
    return []
