"""What the models of a comparison, or of a table of sensitivity, have in common."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from geospec.core.case_weights import CaseWeights
from geospec.core.family import Family, Gaussian
from geospec.core.groups import Groups
from geospec.core.model import Model
from geospec.core.options import Columns, Effects, named_columns
from geospec.core.result import Result
from geospec.errors import GeospecError, as_given, counted, joined
from geospec.evaluation.blocks import Blocks
from geospec.evaluation.standard_errors import StandardErrors
from geospec.inputs.sample import Sample
from geospec.models.registry import AnyModel, for_family, with_required


@dataclass(frozen=True, eq=False)
class Basis:
    """The rows, the kind of outcome, and the options that are asked of every model.

    The ``case_weights`` weigh every score too. Without ``blocks`` there is no block cross-validation.
    """

    sample: Sample
    family: Family
    case_weights: CaseWeights | None = None
    absorb: Columns = None
    errors: StandardErrors = field(default_factory=StandardErrors)
    blocks: Blocks | None = None
    regimes: str | None = None
    effects: Effects | None = None
    endog: Columns = None
    instruments: Columns = None

    @property
    def weighted_by(self) -> str | None:
        return self.case_weights.name if self.case_weights else None

    @property
    def shares(self) -> np.ndarray | None:
        """How much each row counts in a score, with a mean of 1. None if there are no case weights."""
        return self.case_weights.relative if self.case_weights else None

    @property
    def score_label(self) -> str:
        """The score, in a sentence."""
        return f"weighted {self.family.label}" if self.case_weights else self.family.label

    @property
    def groups(self) -> dict[str, Columns]:
        """Those of ``regimes`` and ``absorb`` that were given."""
        options = {"regimes": self.regimes, "absorb": self.absorb}
        return {name: value for name, value in options.items() if value is not None}

    @cached_property
    def clusters(self) -> list[Groups]:
        """The groups within which errors may be correlated, for each column that ``cluster`` names."""
        names = named_columns("cluster", self.errors.options.get("cluster"))
        for name in names:
            if missing := int(self.sample.column(name).isna().sum()):
                raise GeospecError(
                    f"{as_given('cluster', str(name))} is missing in {counted(missing, 'row')} that the fits "
                    "use. Drop those rows, and fit the models again."
                ).coded("missing-cluster", column=str(name))
        return [Groups.of(self.sample, "cluster", name) for name in names]

    def suited(self, model: AnyModel) -> AnyModel:
        """The model with the options that change the question. One that lacks any of them is refused."""
        model = with_required(for_family(model, self.family), case_weights=self.weighted_by, **self.groups)
        if self.endog is not None or self.instruments is not None:
            model = with_required(model, endog=self.endog, instruments=self.instruments)
            if "method" in model.options and isinstance(self.family, Gaussian):
                model = model.with_options(method="gmm")
        return model if self.sample.panel is None else for_panel(model, self.sample.panel.keys, self.effects)

    def facts(self) -> dict[str, object]:
        facts = self.sample.facts() | self.family.facts()
        if self.case_weights:
            facts |= self.case_weights.facts()
        if self.regimes is not None:
            facts["Regimes"] = self.regimes
        if self.absorb is not None:
            facts["Fixed effects"] = joined(named_columns("absorb", self.absorb))
        if self.instruments is not None:
            facts["Instruments"] = joined(named_columns("instruments", self.instruments))
        return facts


def for_panel(model: AnyModel, keys: Sequence[str], effects: str | None) -> AnyModel:
    """With the effects, if it takes any, and then with errors that hold when a place's errors persist."""
    model = with_required(model, panel=keys)
    if not model.panel_effects:
        return model
    return model.with_options(effects=effects, cov="robust" if model.can_cluster else None)


def check_effects(effects: str | None, models: Iterable[Model[Result]]) -> None:
    if effects not in (None, "none") and not any(model.panel_effects for model in models):
        text = f"{as_given('effects', effects)} applies to none of the models to be fitted. Leave it out."
        raise GeospecError(text, "option-not-applicable", option="effects")
