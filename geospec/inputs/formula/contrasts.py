"""How the columns of X change when a category takes each of its levels in place of the reference."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers import FactorValues

from geospec.inputs.formula.derivatives import input_named, sloped_variables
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
        reference, *others = self._levels
        return pd.Index(others, name=f"{self.variable}, against {reference}")

    def pairs(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each level of ``index``: X with all rows at the reference, and X with all at that level."""
        reference, *others = self._levels
        before = self._at(reference, self.values, self.n)
        for level in others:
            yield before, self._at(level, self.values, self.n)

    def moves(self) -> Iterator[dict[int, np.ndarray]]:
        """For each level of ``index``, the change in those columns of X that change."""
        factors = [[each.expr for each in term.factors] for term in self.design.parsed.terms]
        crossed = any(self.factor in names and len(names) > 1 for names in factors)
        # Without an interaction all rows change alike, and one stands for them.
        small = self if crossed else Contrasts(self.design, self._first_row, 1, self.variable, self.factor)
        for before, after in small.pairs():
            changes = (after - before).T
            yield {at: np.resize(changes[at], self.n) for at in np.flatnonzero(changes.any(axis=1)).tolist()}

    @property
    def _first_row(self) -> Values:
        return on_rows(self.values, np.zeros(1, dtype=int))

    @property
    def _levels(self) -> list[Any]:
        """In the order of their dummies. The one that has none, or else the first, comes first."""
        state = self.design.spec.encoder_state[self.factor][1]
        levels, coding = list(state["categories"]), state.get("contrasts")
        base = getattr(getattr(coding, "contrasts", None), "base", None)
        return sorted(levels, key=lambda level: level != base) if base in levels else levels

    def _at(self, level: Any, values: Values, n: int) -> np.ndarray:
        factors = factor_values(self.design.parsed, values, self.design.states, n)
        labels = pd.Series([level] * n).astype("category")
        marks = factors[self.factor].__formulaic_metadata__
        return encode(self.design.spec, factors | {self.factor: FactorValues(labels, metadata=marks)}, n)[0]


def contrasts_of(design: Encoding, variable: str, values: Values, n: int) -> Contrasts | None:
    """None unless the variable enters the formula as one category and in no other way."""
    name = input_named(design, variable).name
    own = [text for text, each in design.parsed.factors.items() if name in [s.name for s in each.inputs]]
    if name in sloped_variables(design, values) or len(own) != 1 or own[0] not in design.levels:
        return None
    return Contrasts(design, values, n, name, own[0])
