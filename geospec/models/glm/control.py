"""Endogenous terms of counts and successes, by a control function (Rivers and Vuong 1988; Wooldridge 2015).

What the instruments leave of each endogenous column joins the regressors, and stands for the part of the
error that the column shares.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from geospec.core.covariance import Covariance
from geospec.core.design import Design
from geospec.errors import listing, warn
from geospec.models.linear.first_stage import FirstStage
from geospec.numerics.absorb import regression_on

FEW_VALUES = 5


@dataclass(frozen=True, eq=False)
class Controls:
    """The residuals of a first stage."""

    stage: FirstStage

    @cached_property
    def values(self) -> np.ndarray:
        stage = self.stage
        return stage.equation.design.unweighted(stage.left - stage.projected(stage.left))

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(f"control:{name}" for name in self.stage.names)

    def added_to(self, design: Design) -> Design:
        plain = design.with_columns(np.arange(len(design.names)))
        return replace(plain, X=np.hstack([design.X, self.values]), names=(*design.names, *self.names))

    def offset(self, beta: np.ndarray) -> np.ndarray:
        """What the controls, whose coefficients end ``beta``, add to each row's index."""
        return self.values @ beta[-len(self.names) :]

    def influence(self, in_index: np.ndarray, beta: np.ndarray) -> np.ndarray:
        """What each row adds to the summed scores through the first stage (Murphy and Topel 1985).

        ``in_index`` is how each row's scores fall as its index rises.
        """
        design = self.stage.equation.design
        scaled = design.unweighted(in_index)
        predicted = scaled - regression_on(self.stage.H, design.within).residuals(scaled)
        return design.weighted(predicted) * self.offset(beta)[:, None]

    def report(self, covariance: Covariance) -> tuple[dict[str, object], tuple[str, ...]]:
        """The lines of the summary, and the warnings."""
        facts, warnings = self.stage.report(covariance)
        columns = self.stage.equation.design.X[:, self.stage.positions].T
        if few := [name for name, x in zip(self.stage.names, columns, strict=True) if len({*x}) < FEW_VALUES]:
            note = (
                f"A control function is built for continuous terms, and there are fewer than {FEW_VALUES} "
                f"values of {listing(few)}. The estimates are then only an approximation, and may be biased. "
                "Compare with the same instruments in least squares."
            )
            warnings += (warn(note, "discrete-endogenous", terms=few),)
        return facts, warnings
