"""What every model is: a frozen object whose fields are its options."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar, cast

import numpy as np
import pandas as pd

from geospec.core.family import Family
from geospec.core.options import COLUMN_OPTIONS, Effects, named_columns, panel_keys
from geospec.core.outcome import OUTCOME_OPTIONS, choose_family
from geospec.errors import GeospecError, as_given, keyword, listing, suggestion, warn
from geospec.inputs.case_weights import checked_weights
from geospec.inputs.sample import Missing, Sample, build_sample
from geospec.inputs.weights.matrix import WeightsLike

Fitted = TypeVar("Fitted", covariant=True)


class Needs(NamedTuple):
    """What a model reads beside y and X: weights, each row's location, and further named columns."""

    weights: bool = False
    location: bool = False
    columns: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False, kw_only=True)
class Model(ABC, Generic[Fitted]):
    """A model with its options set, ready for any sample. A subclass gives ``title`` and ``fit``."""

    title: ClassVar[str]
    families: ClassVar[tuple[str, ...]] = ("gaussian",)
    """The names of the families that it can fit, with "quantile" for quantiles."""

    def __post_init__(self) -> None:
        for option, value in vars(self).items():  # The caller may go on to change a list.
            if isinstance(value, list | dict | set | pd.Series):
                object.__setattr__(self, option, deepcopy(value))

    @property
    def name(self) -> str:
        """That of the function that fits it, and of its row in the registry."""
        return type(self).__name__.lower()

    @property
    def outcome(self) -> Family:
        """The family that the options name."""
        given = {option: getattr(self, option) for option in OUTCOME_OPTIONS if option in self.options}
        family = choose_family(**given)
        if family.name not in self.families:
            message = f"{self.name} cannot fit the {family.name} family. It fits {listing(self.families)}."
            raise GeospecError(message, "option-not-applicable", option="family", model=self.name)
        return family

    @property
    def options(self) -> list[str]:
        return [field.name for field in fields(self)]

    def option(self, name: str) -> Any:
        """The value of an option, or None if the model has no such option."""
        return getattr(self, name) if name in self.options else None

    def same_as(self, other: object) -> bool:
        """Whether that is this model, with the same options."""
        return type(other) is type(self) and vars(other) == vars(self)

    @property
    def panel_effects(self) -> Effects | None:
        """Those of ``effects=`` and of a panel's keys in ``absorb=``. None without a panel, or if pooled."""
        if (keys := self.option("panel")) is None:
            return None
        effects, absorb = self.option("effects") or "unit", named_columns("absorb", self.option("absorb"))
        unit, time = (
            effects in ("unit", "both") or keys[0] in absorb,
            effects in ("time", "both") or keys[1] in absorb,
        )
        if effects == "random" or not (unit or time):
            return cast(Effects, effects)
        return "both" if unit and time else "unit" if unit else "time"

    @property
    def can_cluster(self) -> bool:
        """Whether its estimator has clustered errors."""
        return "cluster" in self.options

    @property
    def columns(self) -> tuple[str, ...]:
        """The further columns that the options name."""
        named = [named_columns(option, getattr(self, option, None)) for option in COLUMN_OPTIONS]
        return sum(named, self.outcome.columns)

    def needs(self) -> Needs:
        return Needs(columns=self.columns)

    def row_weights(self, sample: Sample) -> np.ndarray | None:
        """The case weights of the sample's rows, in the user's units, if the options name any."""
        name = getattr(self, "case_weights", None)
        return None if name is None else checked_weights(sample.column(name))

    @abstractmethod
    def fit(self, sample: Sample) -> Fitted:
        """Estimate the model. Whatever the options leave to the data is chosen from this sample."""

    def with_options(self, **options: object) -> Self:
        """The same model with other options, as a command's flags give them. None leaves one as it is."""
        given = {option: value for option, value in options.items() if value is not None}
        for option in given.keys() - self.options:
            raise GeospecError(
                f"{self.name} has no option {option!r}.{suggestion(option, self.options)} "
                f"Its options are {listing(self.options, 20)}."
            ).coded("unknown-option", option=option)
        return replace(self, **given)

    def refuse_options(self, *options: str, beside: str | None = None, remedy: str = "Leave it out.") -> None:
        """Refuse those of these options that are set, since they mean nothing for this model's family.

        ``beside`` is the option that rules them out, if it is not the family.
        """
        for field in fields(self):
            value = getattr(self, field.name)
            if field.name in options and not (np.ndim(value) == 0 and value == field.default):
                raise GeospecError(
                    f"{as_given(field.name, value)} does not apply to {self.name} with "
                    f"{beside or self.outcome.asked}. {remedy}"
                ).coded("option-not-applicable", option=field.name, model=self.name)

    @classmethod
    def fit_call(cls, arguments: Mapping[str, Any]) -> Fitted:
        """Fit the model to the arguments of its public function, whose keywords are its options."""
        options = dict(arguments)
        inputs = [options.pop(name) for name in ("formula", "data", "w", "missing")]
        return cls(**options).fit_formula(*inputs)

    def fit_formula(
        self, formula: str, data: pd.DataFrame, w: WeightsLike = None, missing: Missing = "drop"
    ) -> Fitted:
        """Build the sample that this model needs, and fit it."""
        weights, location, _ = self.needs()
        located = location and getattr(data, "active_geometry_name", None) is not None
        return self.fit(sample_for([self], formula, data, w, missing, weights=weights, located=located))


class ExplainingModel(Model[Fitted]):
    """A model that contains others, and whose fit says in words which of their parts the data show."""

    @abstractmethod
    def predict_held_out(self, sample: Sample, rows: np.ndarray) -> np.ndarray:
        """What its fit to the sample would predict for these rows, without waiting for that fit."""


def sample_for(
    models: Sequence[Model[object]],
    formula: str,
    data: pd.DataFrame,
    w: WeightsLike = None,
    missing: Missing = "drop",
    *,
    weights: bool = True,
    located: bool = False,
) -> Sample:
    """The rows that all these models can use, with the columns that they need."""
    panels = {panel_keys(getattr(model, "panel", None), getattr(model, "effects", None)) for model in models}
    if len(panels) > 1:
        message = f"Models that share their rows need the same {keyword('panel')}. Give it to all or to none."
        raise GeospecError(message, "different-panels")
    sample = build_sample(
        formula,
        data,
        w=w,
        weights=weights,
        missing=missing,
        also=[column for model in models for column in model.needs().columns],
        case_weights={name for model in models if (name := getattr(model, "case_weights", None))},
        located=located,
        binary=all(model.outcome.binary for model in models),
        panel=panels.pop(),
    )
    check_outcome(models, sample)
    return sample


def check_outcome(models: Iterable[Model[object]], sample: Sample) -> None:
    """Refuse a response that one of the models cannot take, and warn once if another family suits it."""
    for family in dict.fromkeys(model.outcome for model in models):
        family.check_response(sample)
        for caution in family.cautions(sample):
            warn(caution)
