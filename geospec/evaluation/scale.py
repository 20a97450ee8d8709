"""The scale on which rows can be compared in a picture: rates and not counts, shares and not successes."""

from dataclasses import dataclass

import numpy as np

from geospec.core.discrete import Counts, Discrete
from geospec.core.family import Family
from geospec.inputs.sample import Sample

_UNITS = (1, 1_000, 100_000, 1_000_000)


@dataclass(frozen=True, eq=False)
class Scale:
    """A prediction times ``factor`` is what is drawn, and a rate times ``unit``."""

    observed: np.ndarray
    label: str
    factor: np.ndarray | float = 1.0
    unit: float = 1.0


def scale_of(family: Family, sample: Sample) -> Scale:
    y, name = family.response(sample), sample.y_name
    if not isinstance(family, Discrete) or not (family.columns or family.binary):
        return Scale(y, name)
    if not family.columns:
        return Scale(y, f"Probability of {name}")
    size, column = family.size(sample), family.columns[0]
    if not isinstance(family, Counts):
        return Scale(y, f"{name} as a share of {column}")
    unit = next((unit for unit in _UNITS if unit * y.sum() / size.sum() >= 0.2), _UNITS[-1])
    label = f"{name} / {column}" if unit == 1 else f"{name} per {unit:,} of {column}"
    return Scale(y * unit / size, label, unit / size, unit)
