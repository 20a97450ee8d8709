"""Models of either family, fitted by name on one sample or taken as the user fitted them."""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from geospec import progress
from geospec.core.result import Result
from geospec.errors import GeospecError, GeospecWarning, check_choice
from geospec.inputs.sample import Sample
from geospec.models.field.model import fit_mcar
from geospec.models.linear import api as parametric
from geospec.models.local import api as smoothing

NAMES = (*parametric.MODELS, "mcar", *smoothing.MODELS)


def is_smoother(name: str) -> bool:
    return name in smoothing.MODELS


def uses_weights(name: str) -> bool:
    return name != "ols" and not is_smoother(name)


def fit(name: str, sample: Sample, **smoother_options: Any) -> Result:
    if is_smoother(name):
        return smoothing.fit(name, sample, **smoother_options)
    return fit_mcar(sample) if name == "mcar" else parametric.fit(name, sample)


def wide_enough(windows: Iterable[float], sample: Sample) -> list[float]:
    """The windows that hold at least four rows for each coefficient."""
    return [window for window in windows if window * sample.n >= 4 * sample.k]


@contextmanager
def quietly() -> Iterator[None]:
    """Silence the warnings and progress of fits that the user never sees."""
    with warnings.catch_warnings(action="ignore", category=GeospecWarning), progress.reporting(None):
        yield


def listed(option: str, value: Any) -> list[Any]:
    """An option that takes one value or several, as a list."""
    values = list(value) if isinstance(value, list | tuple | range | np.ndarray) else [value]
    if not values:
        raise GeospecError(f"{option}= is empty. Give at least one, or leave the option out.")
    return values


def labelled(models: Any) -> dict[str, str | Result]:
    """Names and fitted results by label. A model that occurs again is numbered, as in ``sar_2``."""
    given = listed("models", list(models.values()) if isinstance(models, Mapping) else models)
    for model in given:
        if isinstance(model, str):
            check_choice("models", model, NAMES)
        elif not isinstance(model, Result):
            raise GeospecError(
                f"models= holds a {type(model).__name__}. Give names such as 'sar', or fitted geospec models."
            )
    if isinstance(models, Mapping):
        return dict(zip(map(str, models), given, strict=True))
    names = [model if isinstance(model, str) else model.name for model in given]
    copies = [names[: position + 1].count(name) for position, name in enumerate(names)]
    labels = [name if copy == 1 else f"{name}_{copy}" for name, copy in zip(names, copies, strict=True)]
    return dict(zip(labels, given, strict=True))


def display_name(label: str) -> str:
    """A label as it stands in a sentence.

    >>> display_name("sar_2"), display_name("semiparametric"), display_name("my model")
    ('SAR_2', 'Semiparametric', 'my model')
    """
    name = label.rstrip("_0123456789")
    if name not in NAMES:
        return label
    return label.upper() if len(name) <= 4 else label.capitalize()


def check_same_rows(sample: Sample, label: str, other: Sample) -> None:
    """Scores on different rows, or of different responses, say nothing about the models."""
    if other.n != sample.n:
        raise GeospecError(
            f"{label!r} was fitted to {other.n:,} rows, but the comparison has {sample.n:,}. Models are "
            "compared on the same rows: drop the rows that any of them cannot use, and fit them again."
        )
    if not other.index.equals(sample.index):
        raise GeospecError(
            f"{label!r} was not fitted to the same rows in the same order. Fit all models to one frame."
        )
    if not np.allclose(other.y, sample.y, rtol=0, atol=1e-9 * np.ptp(sample.y)):
        raise GeospecError(
            f"{label!r} explains other values ({other.y_name}) than the comparison ({sample.y_name}), so "
            "their errors cannot be compared. Fit all models to the same response."
        )
