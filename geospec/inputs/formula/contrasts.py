"""How the columns of X change when a category takes each of its levels in place of the reference."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers import FactorValues
from scipy import sparse

from geospec.inputs.formula.derivatives import input_named
from geospec.inputs.formula.encoding import Encoding, encode, factor_values
from geospec.inputs.formula.variables import Values, on_rows


@dataclass(frozen=True, eq=False)
class Contrasts:
    """The levels of the categorical ``factor`` of a formula, through every interaction that it enters."""

    design: Encoding
    values: Values
    n: int
    variable: str
    factor: str

    @property
    def index(self) -> pd.Index:
        """The levels but the reference, which the name gives."""
        return pd.Index(self.levels[1:], name=f"{self.variable}, against {self.levels[0]}")

    def at_reference(self) -> np.ndarray:
        """X with all rows at the reference."""
        return self._at(self.levels[0], self.values, self.n)

    def steps(self) -> Iterator[sparse.csc_array]:
        """For each level of ``index``, how X changes if all rows go there from the reference."""
        factors = [[each.expr for each in term.factors] for term in self.design.parsed.terms]
        crossed = any(self.factor in names and len(names) > 1 for names in factors)
        reference, *others = self.levels
        if crossed:
            before = self.at_reference()
            yield from (sparse.csc_array(self._at(level, self.values, self.n) - before) for level in others)
            return
        # Without an interaction all rows change alike, and one row for each level stands for them.
        count = len(others) + 1
        X = self._at([reference, *others], on_rows(self.values, np.zeros(count, dtype=int)), count)
        for row in X[1:] - X[0]:
            yield sparse.csc_array(sparse.csr_array(row[None])[np.zeros(self.n, dtype=int)])

    @property
    def levels(self) -> list[Any]:
        """In the order of their dummies. The one that has none, or else the first, comes first."""
        state = self.design.spec.encoder_state[self.factor][1]
        levels, coding = list(state["categories"]), state.get("contrasts")
        base = getattr(getattr(coding, "contrasts", None), "base", None)
        return sorted(levels, key=lambda level: level != base) if base in levels else levels

    def _at(self, level: Any, values: Values, n: int) -> np.ndarray:
        factors = factor_values(self.design.parsed, values, self.design.states, n)
        labels = pd.Series(level if isinstance(level, list) else [level] * n).astype("category")
        marks = factors[self.factor].__formulaic_metadata__
        return encode(self.design.spec, factors | {self.factor: FactorValues(labels, metadata=marks)}, n)[0]


def contrasts_of(design: Encoding, variable: str, values: Values, n: int) -> Contrasts | None:
    """None unless the variable enters the formula as one category and in no other way."""
    name = input_named(design, variable).name
    own = [text for text, each in design.parsed.factors.items() if name in [s.name for s in each.inputs]]
    if len(own) != 1 or own[0] not in design.levels:
        return None
    return Contrasts(design, values, n, name, own[0])


def main_effects(design: Encoding | None) -> list[int]:
    """The columns of the terms that are part of an interaction, as ``a`` and ``b`` are in ``a * b``."""
    terms = _factors_by_term(design) if design else []
    return [j for own, columns in terms if any(set() < own < other for other, _ in terms) for j in columns]


def reference_columns(design: Encoding | None, values: Values, n: int) -> list[int]:
    """An interaction's columns for a category's reference level, such as ``a:C(b)`` has without ``a``."""
    found: list[int] = []
    for own, columns in _factors_by_term(design) if design else []:
        if design and len(own) > 1 and (categories := sorted(own & design.levels.keys())):
            used = np.count_nonzero(Contrasts(design, values, n, "", categories[0]).at_reference(), axis=0)
            found += [column for column in columns if used[column]]
    return found


def _factors_by_term(design: Encoding) -> list[tuple[set[str], list[int]]]:
    indices = design.spec.term_indices.items()
    return [({each.expr for each in term.factors if term.degree}, list(columns)) for term, columns in indices]
