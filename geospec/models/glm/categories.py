"""Categories, whose effect on a count or a probability is a change from the reference, and not a slope."""

import numpy as np

from geospec.inputs.sample import Sample


def dummies_of(sample: Sample, column: int) -> list[int]:
    """All columns of the categorical term that this one is a level of. Empty for any other column."""
    categorical = sample.design.levels if sample.design else {}
    for term, columns in sample.terms.items():
        if column in columns and term in categorical and np.isin(sample.X[:, columns], (0, 1)).all():
            return list(columns)
    return []


def to_levels(X: np.ndarray, column: int, dummies: list[int]) -> list[dict[int, np.ndarray]]:
    """How far each dummy moves if every row is put in the reference category, and if in this column's."""
    reference = {j: -X[:, j] for j in dummies}
    return [reference, reference | {column: 1 - X[:, column]}]
