"""Which rows of a smoother may have correlated errors: those of a cluster, or those within a cutoff."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from geospec.core.clusters import Clusters
from geospec.core.hac import Hac
from geospec.core.sandwich import ErrorOptions
from geospec.errors import GeospecError, Message, keyword
from geospec.inputs.sample import Sample
from geospec.numerics.groups import distinct_rows, members

Source = list[np.ndarray]
"""A source of error: the sum of a random effect for each group, in each of these partitions of the rows."""

_FEWEST_PATCHES, _FEW_PATCHES = 3, 10


@dataclass(frozen=True, eq=False)
class WithinClusters:
    cov: ClassVar[str] = "cluster"
    label: ClassVar[str] = "clustered"
    clusters: Clusters

    @property
    def description(self) -> str:
        return self.clusters.description

    @property
    def df(self) -> float:
        return min(self.clusters.counts) - 1

    @property
    def sources(self) -> list[Source]:
        return [[each.codes] for each in self.clusters.dimensions]

    def meat(self, scores: np.ndarray) -> np.ndarray:
        return self.clusters.meat(scores)

    def squares(self, scores: np.ndarray) -> np.ndarray:
        """The variance of each column's sum: in several dimensions, no less than in any one."""
        alone = [np.square(members(each.codes).T @ scores).sum(axis=0) for each in self.clusters.dimensions]
        return alone[0] if len(alone) == 1 else np.max([self.meat(scores).diagonal(), *alone], axis=0)

    def cautions(self) -> Iterator[Message]:
        return self.clusters.too_few()


@dataclass(frozen=True, eq=False)
class WithinCutoff:
    cov: ClassVar[str] = "hac"
    label: ClassVar[str] = "HAC"
    hac: Hac

    @property
    def description(self) -> str:
        return self.hac.description

    @cached_property
    def df(self) -> float:
        """Satterthwaite's for a mean: about the number of independent patches that the map holds."""
        pairs, ones = self.hac.pairs, np.ones((len(self.hac.rows), 1))
        squared = replace(pairs, kernel=lambda chords: pairs.kernel(chords) ** 2)
        return len(ones) ** 2 / squared.sum(ones).item()

    @property
    def sources(self) -> list[Source]:
        """Squares of two sizes, each in four shifted grids, and the places themselves if rows share them."""
        pairs = self.hac.pairs
        points, places = pairs.points - pairs.points.min(axis=0), distinct_rows(pairs.points)[1]
        grids = [
            [distinct_rows(np.floor(points / side + shift))[1] for shift in (0.1, 0.35, 0.6, 0.85)]
            for side in (pairs.radius / 3, pairs.radius)
        ]
        return [*grids, [places]] if places.max() + 1 < len(places) else grids

    def meat(self, scores: np.ndarray) -> np.ndarray:
        return self.hac.pairs.sum(scores)

    def squares(self, scores: np.ndarray) -> np.ndarray:
        """The variance of each column's sum. White's stands in for a negative one."""
        found = self.meat(scores).diagonal()
        return np.where(found > 0, found, np.square(scores).sum(axis=0))

    def cautions(self) -> Iterator[Message]:
        yield from self.hac.below_spacing()
        if self.df < _FEW_PATCHES:
            yield self.too_long("are unsteady")

    def too_long(self, consequence: str) -> Message:
        text = (
            f"The cutoff spans so much of the map that the standard errors {consequence}. Give a shorter "
            f"{keyword('cutoff')}."
        )
        return Message(text, "cutoff-too-long")


Correlation = WithinClusters | WithinCutoff


def correlation_of(asked: ErrorOptions, sample: Sample) -> Correlation | None:
    if asked.cluster:
        return WithinClusters(Clusters.of(sample, None, asked.cluster))
    if asked.cov != "hac":
        return None
    found = WithinCutoff(Hac.of(sample, np.ones(sample.n, dtype=bool), asked.cutoff, None, None))
    if found.df < _FEWEST_PATCHES:
        raise GeospecError(found.too_long("would mean nothing"))
    return found
