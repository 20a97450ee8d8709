"""Categories, whose effect on a count or a probability is a change from the reference, and not a slope."""

from collections.abc import Iterator

import numpy as np

from geospec.inputs.formula.contrasts import Contrasts
from geospec.inputs.sample import Sample

States = list[dict[int, np.ndarray]]
"""How far some columns of X move if every row is put in the reference category, and if in another."""


def dummies_of(sample: Sample, column: int) -> list[int]:
    """All columns of the categorical term that this one is a level of. Empty for any other column."""
    categorical = sample.design.levels if sample.design else {}
    for term, columns in sample.terms.items():
        if column in columns and term in categorical and np.isin(sample.X[:, columns], (0, 1)).all():
            return list(columns)
    return []


def to_levels(X: np.ndarray, column: int, dummies: list[int]) -> States:
    """Those of one dummy, with any interactions held."""
    reference = {j: -X[:, j] for j in dummies}
    return [reference, reference | {column: 1 - X[:, column]}]


def through_levels(X: np.ndarray, contrasts: Contrasts) -> Iterator[States]:
    """Those of each level of a category, through every term that it enters."""
    for before, after in contrasts.pairs():
        moved = np.flatnonzero(((before != X) | (after != X)).any(axis=0)).tolist()
        yield [{j: state[:, j] - X[:, j] for j in moved} for state in (before, after)]


def difference(states: States) -> dict[int, np.ndarray]:
    """The move from the reference to the other category."""
    before, after = states
    return {j: move for j in after if (move := after[j] - before[j]).any()}
