"""Which place and which period each row of a panel belongs to."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from geospec.errors import GeospecError, as_given, keyword

PanelKeys = tuple[str, str]


def check_keys(panel: object) -> PanelKeys:
    """The two names in ``panel=``.

    >>> check_keys(["STATE", "YEAR"])
    ('STATE', 'YEAR')
    """
    names = tuple(panel) if isinstance(panel, list | tuple) else ()
    if len(names) != 2 or not all(isinstance(name, str) and name for name in names) or names[0] == names[1]:
        shown = f"{as_given('panel', panel if isinstance(panel, str | tuple | list) else ...)} cannot be used"
        raise GeospecError(
            f"{shown}: name two columns, that of the place and then that of the period, as in "
            f"{keyword('panel', ('STATE', 'YEAR'))}."
        ).coded("bad-value", option="panel")
    return names[0], names[1]


@dataclass(frozen=True, eq=False)
class Panel:
    """Row r is of the place ``units[unit[r]]`` in ``periods[period[r]]``. Both are sorted, and named."""

    units: pd.Index
    periods: pd.Index
    unit: np.ndarray
    period: np.ndarray

    @property
    def keys(self) -> PanelKeys:
        return str(self.units.name), str(self.periods.name)

    @property
    def balanced(self) -> bool:
        return len(self.unit) == len(self.units) * len(self.periods)

    @cached_property
    def lengths(self) -> np.ndarray:
        """How many periods each place has."""
        return np.bincount(self.unit)

    @cached_property
    def by_period(self) -> list[np.ndarray]:
        """The rows of each period, in the order of the places."""
        return np.split(np.lexsort((self.unit, self.period)), np.cumsum(np.bincount(self.period))[:-1])

    @cached_property
    def steps(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows whose place was also seen in the period before, and those earlier rows."""
        order = np.lexsort((self.period, self.unit))
        follows = (np.diff(self.unit[order]) == 0) & (np.diff(self.period[order]) == 1)
        return order[1:][follows], order[:-1][follows]

    @property
    def span(self) -> str:
        return f"{period_label(self.periods[0])} to {period_label(self.periods[-1])}"

    def take(self, rows: np.ndarray) -> Panel:
        """These rows, with only the places and periods that occur in them."""
        units, unit = np.unique(self.unit[rows], return_inverse=True)
        periods, period = np.unique(self.period[rows], return_inverse=True)
        return Panel(self.units[units], self.periods[periods], unit, period)

    def means(self, values: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """Each place's mean over its periods, of a vector or of each column."""
        weights = np.ones(len(self.unit)) if weights is None else weights
        shares = weights / np.bincount(self.unit, weights)[self.unit]
        return sparse.csr_array((shares, (self.unit, np.arange(len(shares))))) @ values

    def changes(self, values: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """Each row's distance from the mean of its place."""
        return values - self.means(values, weights)[self.unit]

    def facts(self) -> dict[str, object]:
        unit, time = self.keys
        size = f"{len(self.units):,} places ({unit}) in {len(self.periods):,} periods ({time}, {self.span})"
        gaps = f", unbalanced: {self.lengths.min():,} to {self.lengths.max():,} each"
        return {"Panel": size + gaps * (not self.balanced)}


def period_label(period: object) -> str:
    """A date goes without its midnight.

    >>> period_label(pd.Timestamp("2020-03-01")), period_label(1970)
    ('2020-03-01', '1970')
    """
    return str(period).removesuffix(" 00:00:00")
