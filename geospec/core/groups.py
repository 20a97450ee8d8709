"""Groups of rows that a column names: regimes, and the levels of fixed effects that are absorbed."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from geospec.errors import GeospecError, as_given, listing
from geospec.inputs.formula.parsing import Labels
from geospec.inputs.sample import Sample
from geospec.numerics.absorb import dummies, independent_columns
from geospec.numerics.rank import dependent_columns, varying


@dataclass(frozen=True, eq=False)
class Groups:
    """Row i is in the group ``levels[codes[i]]`` of the column ``name``."""

    name: str
    levels: pd.Index
    codes: np.ndarray

    @classmethod
    def of(cls, sample: Sample, option: str, name: str) -> "Groups":
        if (panel := sample.panel) and name in panel.keys and option == "cluster":
            codes, levels = (
                (panel.unit, panel.units) if name == panel.keys[0] else (panel.period, panel.periods)
            )
        else:
            codes, levels = pd.factorize(sample.column(Labels(name)), sort=True)
        if len(levels) < 2:
            message = f"{as_given(option, name)} puts every row in one group. Name a column that varies."
            raise GeospecError(message, "one-group", column=str(name))
        return cls(name, pd.Index(levels.tolist()), codes)

    @property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.codes, minlength=len(self.levels))

    def count_among(self, rows: np.ndarray) -> int:
        """How many groups these rows fall in."""
        return int(np.count_nonzero(np.bincount(self.codes[rows])))

    def holds(self, other: "Groups") -> bool:
        """Whether each of the other's groups lies within one of these."""
        last = np.empty(len(other.levels), dtype=int)
        last[other.codes] = self.codes
        return bool(np.array_equal(last[other.codes], self.codes))

    def constant(self, columns: np.ndarray) -> np.ndarray:
        """Those of the columns that are constant within each group."""
        one = np.empty((len(self.levels), columns.shape[1]))
        one[self.codes] = columns
        return columns[:, ~varying(columns - one[self.codes], columns).any(axis=0)]

    def take(self, rows: np.ndarray) -> "Groups":
        return replace(self, codes=self.codes[rows])

    def in_new_data(self, sample: Sample, new_data: pd.DataFrame) -> "Groups":
        """The groups of other rows, with -1 where the label is missing."""
        labels = sample.column(Labels(self.name), new_data)
        codes = self.levels.get_indexer(labels)
        if (unmatched := (codes < 0) & labels.notna().to_numpy()).any():  # 7 may have been read as "7"
            codes[unmatched] = self.levels.astype(str).get_indexer(labels[unmatched].astype(str))
        if len(unseen := labels[(codes < 0) & labels.notna().to_numpy()].unique()):
            raise GeospecError(
                f"{self.name} has groups that the fitted data did not: {listing(unseen)}. Leave those rows "
                "out, or fit on data that includes them."
            ).coded("unseen-level", column=str(self.name))
        return replace(self, codes=codes)


@dataclass(frozen=True, eq=False)
class Absorbed:
    """A fixed effect for each level of each of the ``factors``."""

    factors: tuple[Groups, ...]

    @property
    def names(self) -> list[str]:
        return [factor.name for factor in self.factors]

    @property
    def in_words(self) -> str:
        return ", ".join(f"{each.name} ({len(each.levels):,} levels)" for each in self.factors)

    @cached_property
    def every_level(self) -> sparse.csr_array:
        return dummies([each.codes for each in self.factors], [len(each.levels) for each in self.factors])

    @cached_property
    def free(self) -> np.ndarray:
        """The columns of ``every_level`` that are estimated. The effects of the others are set to zero."""
        if len(self.factors) != 2:
            return independent_columns(self.every_level)
        # Two factors lose one level in each set of levels that shared rows connect.
        parts = connected_components(self.every_level.T @ self.every_level, directed=False)[1]
        return np.flatnonzero(pd.Index(parts).duplicated(keep="last"))

    @cached_property
    def matrix(self) -> sparse.csr_array:
        return self.every_level[:, self.free]

    @cached_property
    def informative(self) -> np.ndarray:
        """False for rows that are alone in a group, or are left alone by such rows (Correia 2015)."""
        kept = np.ones(len(self.factors[0].codes), dtype=bool)
        while True:
            alone = np.any([np.bincount(each.codes, kept)[each.codes] == 1 for each in self.factors], axis=0)
            if not (alone & kept).any():
                return kept
            kept &= ~alone

    def take(self, rows: np.ndarray) -> "Absorbed":
        return Absorbed(tuple(factor.take(rows) for factor in self.factors))

    def by_factor(self, effects: np.ndarray) -> list[np.ndarray]:
        """Each level's effect, from those of the ``free`` columns. A level without rows gets the mean."""
        every = np.zeros(self.every_level.shape[1])
        every[self.free] = effects
        parts = np.split(every, np.cumsum([len(factor.levels) for factor in self.factors])[:-1])
        return [
            np.where(factor.sizes > 0, part, part[factor.codes].mean())
            for factor, part in zip(self.factors, parts, strict=True)
        ]

    def beyond_mean(self, effects: list[np.ndarray], terms: np.ndarray, seen: np.ndarray) -> np.ndarray:
        """What absorbed ``terms`` add to the mean effect, for a group without rows in the mask ``seen``."""
        added = np.zeros(len(seen))
        for factor, own in zip(self.factors, effects, strict=True):
            X = factor.constant(terms)
            X = varying(X - X[seen].mean(axis=0), X)
            X = X[:, np.delete(np.arange(X.shape[1]), dependent_columns(X[seen]))]
            unseen = factor.take(seen).sizes[factor.codes] == 0
            added[unseen] += X[unseen] @ np.linalg.lstsq(X[seen], own[factor.codes[seen]])[0]
        return added

    def total(self, effects: list[np.ndarray]) -> np.ndarray:
        """The sum of each row's effects."""
        return np.sum([own[factor.codes] for factor, own in zip(self.factors, effects, strict=True)], axis=0)


def refuse_absorbed(absorbed: Absorbed | None, sample: Sample, variable: str) -> None:
    """For a fit that has no contrasts between the levels of an absorbed factor."""
    if absorbed is not None and variable in absorbed.names:
        own = sample.panel is not None and variable in sample.panel.keys
        raise GeospecError(
            f"This fit gives no contrasts between the fixed effects of {variable!r}. "
            f"{'Read unit_effects and time_effects, or write' if own else 'Write'} C({variable}) in the "
            "formula in their place."
        ).coded("absorbed-variable", variable=variable)
