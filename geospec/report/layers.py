"""Which maps a comparison shows, with values on all the caller's rows."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from geospec.core.result import spread
from geospec.evaluation.comparison import Evaluation
from geospec.evaluation.models import display_name

MOST_COEFFICIENTS = 6


@dataclass(frozen=True, eq=False)
class Group:
    """Maps that are read together. With a ``label`` they share their classes."""

    values: dict[str, np.ndarray]
    label: str | None = None
    diverging: bool | None = False
    muted: dict[str, np.ndarray] = field(default_factory=dict)
    style: dict[str, Any] = field(default_factory=dict)


def predictions(comparison: Evaluation) -> Group:
    """The observed values and each model's predictions. OLS gives way once there are four maps."""
    sample = comparison._sample
    values: dict[str, Any] = {"Observed": sample.y}
    for label, fit in comparison.fits.items():
        reduced, structural = fit.predict(kind="reduced"), fit.predict(kind="structural")
        if np.allclose(reduced, structural, rtol=0, atol=1e-9 * np.ptp(sample.y), equal_nan=True):
            values[display_name(label)] = reduced
        else:
            values |= {
                f"{display_name(label)} reduced form": reduced,
                f"{display_name(label)} structural": structural,
            }
    if len(values) > 4:
        values.pop("OLS", None)
    everywhere = {title: spread(sample, layer) for title, layer in values.items()}
    return Group(everywhere, sample.y_name, style={"classes": 9})


def residuals(comparison: Evaluation) -> Group:
    sample = comparison._sample
    values = {
        display_name(label): spread(sample, sample.y - np.asarray(fit.predict(kind="structural")))
        for label, fit in comparison.fits.items()
    }
    return Group(values, "Observed minus fitted", diverging=True)


def coefficients(comparison: Evaluation, label: str) -> tuple[Group, int]:
    """A smoother's first local coefficients, slopes before the intercept, and how many there are in all."""
    sample, fit = comparison._sample, comparison.fits[label]
    columns = fit._columns()
    names = sorted(
        (name for name in columns if name.startswith("b_")), key=lambda name: name == "b_Intercept"
    )
    shown = {name.removeprefix("b_"): name for name in names[:MOST_COEFFICIENTS]}
    values = {title: spread(sample, columns[name]) for title, name in shown.items()}
    masks = {title: fit._muted(name) for title, name in shown.items()}
    muted = {title: spread(sample, mask) > 0 for title, mask in masks.items() if mask is not None}
    return Group(values, diverging=None, muted=muted), len(names)
