"""What the models of a comparison, or of a table of sensitivity, have in common."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from geospec.core.case_weights import CaseWeights
from geospec.core.family import Family
from geospec.core.groups import Groups
from geospec.core.options import Columns, named_columns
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
        return with_required(
            for_family(model, self.family), case_weights=self.weighted_by, absorb=self.absorb
        )

    def facts(self) -> dict[str, object]:
        facts = self.sample.facts() | self.family.facts()
        if self.case_weights:
            facts |= self.case_weights.facts()
        if self.absorb is not None:
            facts["Fixed effects"] = joined(named_columns("absorb", self.absorb))
        return facts
