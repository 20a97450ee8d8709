"""The result of a generalized linear model with a control function."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from geospec.core.description import TERM, Contents, Description, Role
from geospec.core.design import Design
from geospec.core.likelihood import Nesting
from geospec.core.predictor import HeldOut
from geospec.errors import GeospecError, as_given
from geospec.inputs.scenario import fitted_rows
from geospec.models.glm.control import Controls
from geospec.models.glm.estimate import GLMEstimate
from geospec.models.glm.predictor import GLMPredictor
from geospec.models.glm.results import GLMPanelResult, GLMResult
from geospec.models.linear.prediction import no_held_out
from geospec.models.panel.trends import trend_for
from geospec.numerics.statistic import Statistic, as_frame, on_chi2_scale

_NODES = 200  # at which a new row's mean is averaged over the controls


@dataclass(frozen=True, eq=False)
class _WithoutControls:
    """The trend of an estimate at controls of zero."""

    found: GLMEstimate
    design: Design

    @property
    def beta(self) -> np.ndarray:
        return self.found.beta[: len(self.design.names)]

    def trend_of(self, design: Design) -> np.ndarray:
        zeros = [(0, 0), (0, len(self.found.beta) - len(self.beta))]
        return self.found.trend_of(replace(design, X=np.pad(design.X, zeros)))


@dataclass(frozen=True, eq=False)
class ControlPredictor(GLMPredictor):
    """A fitted row keeps its ``offset`` from the controls. A new row gets its mean over all the offsets."""

    offset: np.ndarray

    def in_sample(self, kind: str) -> np.ndarray:
        if kind == "loo":
            raise no_held_out()
        return super().in_sample(kind)

    def held_out(self, rows: np.ndarray) -> HeldOut:
        raise no_held_out()

    def for_new_data(self, new_data: pd.DataFrame, kind: str) -> np.ndarray:
        if kind == "loo":
            raise no_held_out()
        sample, family = self.sample, self.found.family
        size = 1.0 if family.binary else family.size(sample, new_data)
        trend = trend_for(_WithoutControls(self.found, self.design), sample, new_data)
        rows = fitted_rows(new_data, sample.source, sample.rows, sample.region)
        parts = np.array_split(np.sort(self.offset), min(_NODES, sample.n))
        averaged = sum(len(part) * family.mean(trend + part.mean(), size) for part in parts) / sample.n
        return np.where(rows >= 0, family.mean(trend + self.offset[rows], size), averaged)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ControlResult(GLMResult):
    """A :class:`GLMResult` with ``endog=``. ``params`` has a ``control:<term>`` for each endogenous one."""

    _controls: Controls
    _facts: Mapping[str, object]

    def tests(self) -> pd.DataFrame:
        """The strength of the instruments and the need for them, and then the tests of any such fit."""
        return as_frame(self._instrument_tests() | self._diagnostics.tests() | self._design_tests())

    def nesting(self) -> Nesting:
        raise GeospecError(
            f"With {as_given('endog')} the likelihood takes the first stage as known, so the ratio tests "
            "nothing. Use the Wald tests."
        ).coded("no-likelihood", model=self.name)

    @cached_property
    def predictor(self) -> ControlPredictor:
        found, own = self._estimate, self._covariance
        covariance = replace(own, meat=partial(_among, own.meat, found.rows))
        offset = self._controls.offset(found.beta)
        return ControlPredictor(
            self.sample, self._design, found.beta, found, covariance, self._separated, offset
        )

    @property
    def description(self) -> Description:
        base = super().description
        roles = {**base.roles, **dict.fromkeys(self._controls.names, Role(TERM))}
        return replace(base, roles=roles, kinds=("reduced",))

    def _instrument_tests(self) -> dict[str, Statistic]:
        strength, covariance = self._controls.stage.strength(self._covariance), self._covariance
        R = np.eye(len(self._theta))[len(self._design.names) : len(self._estimate.beta)]
        need = covariance.wald(R, self._theta, self._cov, "the instrumented terms are exogenous")
        return {f"first_stage:{name}": test for name, test in strength.items()} | {
            "wu_hausman": on_chi2_scale(need)
        }

    def _contents(self) -> Contents:
        own = super()._contents()
        facts = {**own.facts, "Method": "maximum likelihood with a control function", **self._facts}
        tests = {"Tests of the instruments": as_frame(self._instrument_tests())}
        return own._replace(facts=facts, tables={**own.tables, **tests})

    @property
    def _design(self) -> Design:
        return self._controls.stage.equation.design


class ControlPanelResult(ControlResult, GLMPanelResult):
    """The same with ``panel=``."""


def _among(meat: Callable[[np.ndarray], np.ndarray], rows: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """The meat of all rows, for the scores of those in a mask."""
    every = np.zeros((len(rows), scores.shape[1]))
    every[rows] = scores
    return meat(every)
