"""Fixed effects of counts and successes: the groups that settle their own rows, and each group's effect."""

from dataclasses import dataclass

import numpy as np

from geospec.core.discrete import Discrete
from geospec.core.groups import Absorbed

FAR = 1e3
"""An index that stands for infinity. Every link maps it to a rate of exactly 0, or a probability of 1."""


@dataclass(frozen=True, eq=False)
class Settled:
    """The rows that their group's effect fits exactly, so that they say nothing of any coefficient.

    They are alone in the group, or all its outcomes are zeros, or all are successes. Taking them out may
    settle groups of another factor. Each of the ``steps`` has a factor's position and the rows that it took.
    """

    steps: tuple[tuple[int, np.ndarray], ...]
    exact_index: np.ndarray

    @classmethod
    def of(cls, absorbed: Absorbed | None, family: Discrete, y: np.ndarray, size: np.ndarray) -> "Settled":
        if absorbed is None:
            return cls((), np.zeros(len(y)))
        with np.errstate(divide="ignore"):
            exact_index = family.to_index(y / size).clip(-FAR, FAR)
        steps, left, count = list[tuple[int, np.ndarray]](), np.ones(len(y), dtype=bool), -1
        while len(steps) > count:
            count = len(steps)
            for at, factor in enumerate(absorbed.factors):
                rows, above, below = (
                    np.bincount(factor.codes, left & kind)[factor.codes]
                    for kind in (left, exact_index > -FAR, exact_index < FAR)
                )
                if (taken := left & ((rows == 1) | (above == 0) | (below == 0))).any():
                    steps.append((at, np.flatnonzero(taken)))
                    left &= ~taken
        return cls(tuple(steps), exact_index)

    @property
    def rows(self) -> np.ndarray:
        mask = np.zeros(len(self.exact_index), dtype=bool)
        for _, rows in self.steps:
            mask[rows] = True
        return mask

    @property
    def certain(self) -> np.ndarray:
        """The settled rows whose effect is infinite."""
        return self.rows & (np.abs(self.exact_index) == FAR)

    def completed(self, effects: list[np.ndarray], absorbed: Absorbed, trend: np.ndarray) -> list[np.ndarray]:
        """The other groups' ``effects``, with those that fit the settled rows beside a ``trend``."""
        effects = [own.copy() for own in effects]
        for at, rows in reversed(self.steps):
            codes, exact = absorbed.factors[at].codes[rows], self.exact_index[rows]
            needed = effects[at][codes] + exact - trend[rows] - absorbed.take(rows).total(effects)
            order = np.argsort(needed * np.sign(exact))  # The row that needs the farthest effect comes last.
            effects[at][codes[order]] = needed[order]
        return effects

    def with_infinities(self, effects: list[np.ndarray], absorbed: Absorbed | None) -> list[np.ndarray]:
        """The ``completed`` effects as the user sees them."""
        effects, factors = [own.copy() for own in effects], absorbed.factors if absorbed else ()
        for at, rows in self.steps:
            rows = rows[np.abs(self.exact_index[rows]) == FAR]
            effects[at][factors[at].codes[rows]] = self.exact_index[rows] * np.inf
        return effects
