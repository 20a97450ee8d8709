"""The standard errors that are asked of several models at once, of which some may have no such errors."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Self

from geospec.core.model import Model
from geospec.core.options import Columns
from geospec.core.result import Result
from geospec.errors import GeospecError, Message, as_given, joined
from geospec.inputs.sample import Sample
from geospec.models.registry import display_name, with_required


@dataclass(frozen=True)
class StandardErrors:
    """``options`` are those of ``cov``, ``cluster`` and ``cutoff`` that were given. They move no estimate."""

    options: Mapping[str, object] = field(default_factory=dict)

    @classmethod
    def asked(cls, cov: str | None, cluster: Columns, cutoff: object) -> Self:
        options = {"cov": cov, "cluster": cluster, "cutoff": cutoff}
        return cls({name: value for name, value in options.items() if value is not None})

    def __str__(self) -> str:
        return " with ".join(as_given(name, value) for name, value in self.options.items())

    @property
    def correlated(self) -> bool:
        """Whether they allow for correlation between rows."""
        return "cluster" in self.options or self.options.get("cov") == "hac"

    def held_by(self, model: Model[Result]) -> bool:
        return all(model.option(name) == value for name, value in self.options.items())

    def fit(self, model: Model[Result], sample: Sample) -> tuple[Result, Message | None]:
        """Fit with these errors. If the model refuses them, fit with its nearest, and give its reason too."""
        try:
            return with_required(model, **self.options).fit(sample), None
        except GeospecError as error:
            if not self.options:
                raise
            refusal = error.message
        if self.correlated or self.options.get("cov") in ("HC0", "HC1", "HC2", "HC3"):
            with suppress(GeospecError):
                return model.with_options(cov="robust").fit(sample), refusal
        return model.fit(sample), refusal

    def require(self, refusals: Iterable[Message | None]) -> None:
        """Raise the reason of the first model, unless one of those that were fitted took these errors."""
        if self.options and all(reasons := list(refusals)):
            raise GeospecError(next(filter(None, reasons), no_model_to_fit(next(iter(self.options)))))

    def facts(self, lacking: Iterable[str]) -> dict[str, object]:
        """``lacking`` are the labels of the fits that have other errors."""
        others = [display_name(label) for label in lacking]
        text = f"{self}, except in {joined(others)}" if others else str(self)
        return {"Standard errors": text} if self.options else {}

    def caution(self, lacking: Mapping[str, Message | None], consequence: str) -> Message:
        """``lacking`` gives each model's refusal. The first that does more than list owners is quoted."""
        reasons = [one for one in lacking.values() if one and "owners" not in one.data]
        text = f"{self} is not applied to {joined(map(display_name, lacking))}. {consequence}"
        return Message(" ".join([text, *reasons[:1]]), "own-standard-errors", models=list(lacking))


def no_model_to_fit(option: str) -> Message:
    text = f"{as_given(option)} has no effect, because the models are fitted already. Give it to each fit."
    return Message(text, "option-not-applicable", option=option)
