"""What a family supplies so that ``Result`` can predict, find effects and test hypotheses."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, TypeVar, get_args

import numpy as np
import pandas as pd

from geospec.core.groups import Absorbed
from geospec.errors import GeospecError, as_given, either
from geospec.inputs.changes import Change, Changes, changes_of, column_changes, slope_of
from geospec.inputs.formula.parsing import crossed_factors
from geospec.inputs.sample import Sample

Effect = Literal["direct", "indirect", "total"]
EFFECTS = get_args(Effect)
EFFECTS_WITH_ERRORS = (*EFFECTS, *(f"{effect}_se" for effect in EFFECTS))
FROM_DIRECT_AND_TOTAL = np.array([[1.0, 0.0], [-1.0, 1.0], [0.0, 1.0]])

HeldOut = tuple[np.ndarray, dict[str, object]]
Move = TypeVar("Move", bound=Any)


@dataclass(frozen=True, eq=False)
class Predictor(ABC):
    """The mean or quantile of y under one fit, and how it responds to a change in X.

    All figures are on the scale of the response.
    """

    sample: Sample

    @abstractmethod
    def in_sample(self, kind: str) -> np.ndarray:
        """The prediction for each fitted row."""

    @abstractmethod
    def for_new_data(self, new_data: pd.DataFrame, kind: str) -> np.ndarray:
        """The prediction for each row of a scenario or of new places, and NaN for one that is unusable."""

    @abstractmethod
    def held_out(self, rows: np.ndarray) -> HeldOut:
        """Predict the rows of a mask from a fit to the others, and say what that fit chose for itself."""

    @abstractmethod
    def local_effects(self, change: Change) -> np.ndarray:
        """The direct, indirect and total effect of a slope on each row."""

    @abstractmethod
    def mean_effect(self, change: Change) -> np.ndarray:
        """The means of the three effects, and then their standard errors."""

    def mean_effects(self, changes: Iterable[Change]) -> Iterable[np.ndarray]:
        """``mean_effect`` for each of several changes, which some families find in one pass."""
        return map(self.mean_effect, changes)

    def changes(self, variable: str, at: Mapping[str, Any]) -> Changes:
        """The changes whose effects are those of a variable."""
        return changes_of(self.sample, variable, at)

    def slope(self, variable: str, at: Mapping[str, Any]) -> Change:
        """A small rise in a variable."""
        return slope_of(self.sample, variable, at)

    def impact_changes(self) -> Iterable[Change]:
        """The change behind each row of ``impacts()``."""
        return column_changes(self.sample)

    def absorbed_effects(self, variable: str) -> pd.DataFrame | None:
        """The effects of a variable's levels, if it is absorbed and so has no column in X."""
        return None

    def is_relative(self, variable: str) -> bool:
        """Whether fixed effects absorb part of a variable's effect, so that only differences are known."""
        return False

    @property
    def absorbed(self) -> Absorbed | None:
        return None

    def check_held(self, change: Change) -> None:
        """Under a link, every effect depends on the fixed effects, which ``at=`` cannot move."""
        names = self.absorbed.names if self.absorbed else []
        groups = {*names, *(part for name in names for part in crossed_factors(name))}
        for name in change.at:
            if name in groups or (name != change.name and self.is_relative(name)):
                raise GeospecError(
                    f"{as_given('at')} cannot hold {name}. The fixed effects absorb its own effect, on which "
                    "every effect on a count or a probability depends. For the effect in each of its groups, "
                    f"give {either(f'by={name!r}', '--effect-by')}."
                ).coded("absorbed-variable", variable=name)

    def own_slopes(self, variable: str) -> np.ndarray:
        """For each row, the total effect that the map would show if all rows had its slopes."""
        return self.local_effects(self.slope(variable, {}))[:, 2]


def without_spillover(effect: float, se: float) -> np.ndarray:
    """The three mean effects and their errors, where a change moves y in its own place alone."""
    return np.array([effect, 0.0, effect, se, 0.0, se])


def unless_separated(effects: np.ndarray, separated: np.ndarray) -> np.ndarray:
    """An effect has no standard error if a coefficient behind it has no finite estimate."""
    if separated.any():
        effects[3:][effects[3:] != 0] = np.nan
    return effects


def through_link(
    index: np.ndarray,
    step: Move,
    start: Move | None,
    on_index: Callable[[Move], np.ndarray],
    link: Callable[[np.ndarray], Iterable[np.ndarray]],
) -> tuple[np.ndarray, np.ndarray, list[tuple[np.ndarray, Move]]]:
    """Each row's effect where the mean is a function of an index, with its derivatives for the delta method.

    ``link`` gives the mean and its first two derivatives, and ``on_index`` what a move adds to the index.
    Returns the effects, their derivatives in the index, and for each move those in what it adds.
    """
    if start is None:
        (_, first, second), added = link(index), on_index(step)
        return first * added, second * added, [(first, step)]
    end = start + step
    (before, from_slope, _), (after, to_slope, _) = (link(index + on_index(move)) for move in (start, end))
    return after - before, to_slope - from_slope, [(-from_slope, start), (to_slope, end)]
