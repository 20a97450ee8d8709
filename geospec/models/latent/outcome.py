"""How each family is tied to the latent index z.

A count, or a number of successes in several trials, is drawn at the index, and the variance of e shows in
how much more they vary than chance would make them. A single trial cannot show that. It is the sign of z.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd
from scipy import special

from geospec.core.discrete import Discrete
from geospec.inputs.sample import Sample
from geospec.numerics import counts
from geospec.numerics.latent.likelihood import Point, vanished
from geospec.numerics.latent.propagation import Sites
from geospec.numerics.latent.tilted import Moments, Rule, beyond_zero, logistic_threshold


@dataclass(frozen=True, eq=False)
class Observed:
    """``y`` and ``size`` are those of the ``seen`` rows alone, so that no other y can be read."""

    family: Discrete
    y: np.ndarray
    size: np.ndarray
    seen: np.ndarray
    binary: bool

    @classmethod
    def of(cls, family: Discrete, y: np.ndarray, size: np.ndarray) -> "Observed":
        return cls(family, y, size, np.ones(len(y), dtype=bool), family.binary and bool((size == 1).all()))

    def without(self, rows: np.ndarray) -> "Observed":
        kept = ~rows[self.seen]
        return replace(self, y=self.y[kept], size=self.size[kept], seen=self.seen & ~rows)

    def among(self, n: int) -> "Observed":
        """The same on a map that has grown to n rows."""
        return replace(self, seen=np.pad(self.seen, (0, n - len(self.seen))))

    @property
    def link(self) -> str:
        return str(getattr(self.family, "link"))  # noqa: B009

    @property
    def logistic(self) -> bool:
        return self.binary and self.link == "logit"

    @property
    def dispersed(self) -> bool:
        return self.family.free_dispersion

    @cached_property
    def rough_index(self) -> np.ndarray:
        return self.family.start(self.y, self.size)

    @cached_property
    def typical_precision(self) -> float:
        return float(self.family.information(self.rough_index, self.size).mean())

    def first_sites(self) -> Sites:
        sites = Sites(np.zeros(len(self.seen)), np.zeros(len(self.seen)))
        sites.precision[self.seen] = self.family.information(self.rough_index, self.size)
        sites.shift[self.seen] = sites.precision[self.seen] * self.rough_index
        return sites

    def tilt(self, alpha: float, mean: np.ndarray, variance: np.ndarray, near: np.ndarray) -> Moments:
        if self.binary:
            return beyond_zero(2 * self.y - 1, mean, variance)

        def score(index: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
            return counts.dispersion_score(self.y[rows], self.family.mean(index, self.size[rows]), alpha)

        return self.rule(alpha, mean, variance, near).moments(score if self.dispersed else None)

    def rule(self, alpha: float, mean: np.ndarray, variance: np.ndarray, near: np.ndarray) -> Rule:
        family = self.family.at(alpha)

        def loglik(index: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
            return family.loglik(self.y[rows], index, self.size[rows])

        return Rule(loglik, partial(family.derivatives, self.y, size=self.size), mean, variance, near)

    def centre(self, index: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """The mean of the normal variable behind a row whose index has this mean and variance."""
        if not self.logistic:
            return index
        return np.sqrt(variance) * logistic_threshold(index / np.sqrt(variance))[0]

    def probability(self, centre: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """That of a success, if that normal variable has this mean and variance."""
        if self.binary or self.link == "probit":
            return special.ndtr(centre / np.sqrt(variance + (not self.binary)))
        deviation = np.sqrt(variance)
        nodes = np.linspace(-7, 7, 1 + 20 * int(np.clip(np.ceil(np.nanmax(deviation, initial=0)), 1, 20)))
        weights = special.softmax(-(nodes**2) / 2)
        return np.sum(
            [w * special.expit(centre + deviation * t) for t, w in zip(nodes, weights, strict=True)], 0
        )

    def for_new_rows(self, rates: np.ndarray, sample: Sample, new_data: pd.DataFrame) -> np.ndarray:
        """Counts need the new rows' exposure. Probabilities need no trials."""
        return rates if self.family.binary else rates * self.family.size(sample, new_data)

    def variance_of_e(self, point: Point) -> float:
        return np.pi**2 / 3 if self.logistic else 0.0 if vanished(point) else point.sigma2

    @property
    def mean_name(self) -> str:
        return "probability" if self.family.binary else "expected count"

    @property
    def description(self) -> str:
        if self.binary:
            errors = "logistic" if self.logistic else "normal"
            return f"The outcome is 1 where z > 0, and e is standard {errors}."
        what = f"{self.link} of the probability" if self.family.binary else "log of the rate"
        return f"It is the {what}, and e is normal with the latent variance."
