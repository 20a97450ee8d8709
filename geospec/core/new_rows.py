"""A design for new data: on its rows alone, or on the map that they change or join."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from geospec.core.design import Design
from geospec.core.groups import Groups
from geospec.inputs.sample import Sample
from geospec.inputs.scenario import Scenario


@dataclass(frozen=True, eq=False)
class NewRows:
    """``design`` is the fitted one, on the ``sample``."""

    sample: Sample
    design: Design
    data: pd.DataFrame

    @cached_property
    def usable(self) -> np.ndarray:
        """The rows that have a regime and all absorbed groups."""
        return np.all(
            [np.ones(len(self.data), dtype=bool), *(new.codes >= 0 for new in self._groups)], axis=0
        )

    def alone(self) -> Design:
        """For a design without lags. No row is an island."""
        design = self.design.with_groups(self._groups)
        X = design.arranged(self.sample.design_matrix(self.data))
        return replace(design, X=np.pad(X, [(0, 0), (0, len(design.islands))]))

    @cached_property
    def scenario(self) -> Scenario:
        return self.sample.scenario(self.data, self.usable)

    def on_map(self, changed: bool) -> Design:
        """With the new data's X and groups at new places and, if ``changed``, at the sample's too."""
        scenario, n = self.scenario, self.sample.n
        rows, groups = scenario.rows >= (0 if changed else n), []
        for own, new in zip(self.design.groups, self._groups, strict=True):
            groups.append(replace(own, codes=np.resize(own.codes, scenario.weights.n)))
            groups[-1].codes[scenario.rows[rows]] = new.codes[rows]
        design, X = (
            self.design.with_groups(groups),
            scenario.X if changed else np.vstack([self.sample.X, scenario.X[n:]]),
        )
        return replace(design, X=design.on(X, scenario.weights))

    @cached_property
    def _groups(self) -> list[Groups]:
        return [own.in_new_data(self.sample, self.data) for own in self.design.groups]
