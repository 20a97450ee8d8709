"""Standard errors for correlation within groups, in one dimension or in several."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from geospec.core.covariance import Covariance
from geospec.core.design import Design
from geospec.core.groups import Groups
from geospec.errors import GeospecError, Message, as_given, joined, listing, warn
from geospec.inputs.sample import Sample
from geospec.numerics.groups import signed_partitions
from geospec.numerics.least_squares import LeastSquares
from geospec.numerics.sandwich import sandwich, semidefinite_sandwich, within_groups

FEW_CLUSTERS = 20


def informative_rows(design: Design) -> np.ndarray:
    """Which rows count in standard errors: all but those that an absorbed effect has to itself."""
    return np.ones(len(design.X), dtype=bool) if design.absorbed is None else design.absorbed.informative


@dataclass(frozen=True, eq=False)
class Clusters:
    """Two rows may be correlated if they share a group in any of the ``dimensions``.

    Only the ``informative`` rows count: the absorbed effects fit the others exactly. ``periods`` is the
    column of a panel's.
    """

    dimensions: tuple[Groups, ...]
    informative: np.ndarray
    periods: str | None

    @classmethod
    def of(cls, sample: Sample, design: Design | None, names: Sequence[str]) -> Self:
        dimensions = tuple(Groups.of(sample, "cluster", name) for name in names)
        rows = np.ones(sample.n, dtype=bool) if design is None else informative_rows(design)
        found = cls(dimensions, rows, sample.panel.keys[1] if sample.panel else None)
        if min(found.counts) < 2:
            name = str(names[found.counts.index(min(found.counts))])
            raise GeospecError(
                f"{as_given('cluster', name)} leaves one cluster, apart from rows that are alone in their "
                "absorbed group. Name smaller clusters."
            ).coded("one-group", column=name)
        return found

    @cached_property
    def counts(self) -> list[int]:
        return [each.count_among(self.informative) for each in self.dimensions]

    @property
    def description(self) -> str:
        pairs = zip(self.dimensions, self.counts, strict=True)
        return "clustered by " + " and ".join(f"{each.name} ({count:,} clusters)" for each, count in pairs)

    @cached_property
    def partitions(self) -> list[tuple[int, np.ndarray]]:
        return signed_partitions([each.codes for each in self.dimensions])

    def meat(self, scores: np.ndarray) -> np.ndarray:
        return np.sum([sign * within_groups(scores, codes) for sign, codes in self.partitions], axis=0)

    def nest(self, factor: Groups) -> bool:
        """Whether each level of the factor lies within one cluster, in some dimension."""
        return any(each.holds(factor) for each in self.dimensions)

    def spent(self, design: Design, parameters: int, counting: str | None) -> tuple[int, str]:
        """How many parameters and absorbed effects count against the rows, and that in words.

        "nonnested" counts one intercept, and the further levels of factors that cross the clusters, as in
        fixest. The default is "all" or, on a panel, plm's rule: those factors alone, without the periods.
        """
        every = parameters + design.count - len(design.names) - int(np.sum(~self.informative))
        factors = design.absorbed.factors if design.absorbed else ()
        across = [each for each in factors if not self.nest(each)]
        if counting is None and self.periods is not None:
            levels = [each.count_among(self.informative) for each in across if each.name != self.periods]
            kinds = "nested or time" if len(levels) < len(across) else "nested"
            words = f", not counting {kinds} effects" if len(levels) < len(factors) else ""
            return min(parameters + sum(levels), every + (parameters == len(design.names))), words
        if len(across) == len(factors):
            return every, ""
        if counting != "nonnested":
            return every, ", counting nested effects"
        levels = [each.count_among(self.informative) - 1 for each in across]
        return min(parameters + 1 + sum(levels), every), ", not counting nested effects"

    def factor(self, spent: int) -> float:
        """The usual correction for small samples, with the least count of clusters."""
        count, n = min(self.counts), int(np.count_nonzero(self.informative))
        return count / (count - 1) * (n - 1) / max(n - spent, 1)

    def covariance(
        self, scores: np.ndarray, bread: np.ndarray, design: Design, spent: tuple[int, str] = (1, "")
    ) -> Covariance:
        """Without ``spent``, the correction is for the count of clusters alone."""
        if len(self.dimensions) == 1 or not np.isfinite(bread).all():
            matrix, mended = sandwich(scores, bread, self.meat), False
        else:
            matrix, mended = semidefinite_sandwich(scores, bread, self.meat, stand_in=0.0)
        void = np.flatnonzero(matrix.diagonal() < 1e-14 * sandwich(scores, bread).diagonal())
        warnings = tuple(self._warnings(design, mended, void))
        if not matrix.any() and mended:
            matrix = matrix * np.nan
        return Covariance(
            self.factor(spent[0]) * matrix,
            self.description + spent[1],
            robust=True,
            df=min(self.counts) - 1,
            warnings=warnings,
            meat=self.meat,
            clustered=True,
            void=tuple(void.tolist()),
        )

    def too_few(self) -> Iterator[Message]:
        for each, count in zip(self.dimensions, self.counts, strict=True):
            if count < FEW_CLUSTERS:
                name = str(each.name)
                note = (
                    f"{name!r} has only {count} clusters. With fewer than {FEW_CLUSTERS}, clustered standard "
                    "errors tend to be too small."
                )
                yield Message(note, "few-clusters", column=name, count=count)

    def _warnings(self, design: Design, mended: bool, void: np.ndarray) -> Iterator[str]:
        yield from map(warn, self.too_few())
        names = [str(each.name) for each in self.dimensions]
        for each, name, count in zip(self.dimensions, names, self.counts, strict=True):
            arbitrary = np.sin(each.codes + 1.0)  # a value for each cluster
            dummies = count <= len(design.names) and not design.absorbed and not len(void)
            if dummies and LeastSquares(design.X).spans(arbitrary):
                note = (
                    f"Each cluster of {name!r} has a fixed effect. The clustered standard errors of those "
                    "effects and of the intercept mean nothing; those of the other terms are valid."
                )
                yield warn(note, "cluster-dummies", column=name)
        if mended:
            yield warn(
                f"Clustering by {joined(names)} gave some combinations of the estimates a negative variance, "
                "which is set to zero. That happens with few clusters, or with a dummy for each. Where "
                "clustering by one of them alone gives a larger standard error, trust that.",
                "negative-variance",
            )
        elif terms := [design.names[at] for at in void if at < len(design.names)]:
            note = (
                f"The clustered standard errors of {listing(terms)} are zero but for rounding, and mean "
                "nothing. That happens to a coefficient that rests on one cluster. Name smaller clusters."
            )
            yield warn(note, "one-cluster-decides", terms=terms)
