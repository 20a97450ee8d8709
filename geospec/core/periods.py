"""Puts a value for each row of a sample on the shapes of a map, which for a panel shows one period."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from geospec.errors import GeospecError, as_given, bad_value, keyword, listed, listing
from geospec.inputs.panel.layout import Panel, period_label
from geospec.inputs.sample import Sample

MOST_MAPS = 36


class View(NamedTuple):
    """What a map shows of a sample. Of a panel it is the mean of some ``rows`` at each place."""

    sample: Sample
    label: str = ""
    rows: np.ndarray | slice = slice(None)

    def title(self, name: str) -> str:
        return f"{name}, {self.label}" if self.label else name

    def spread(self, values: Any) -> np.ndarray:
        """The values on all of ``sample.shapes``, with NaN where there is none."""
        sample, panel, values = self.sample, self.sample.panel, np.asarray(values, dtype=float)
        everywhere = np.full(len(sample.shapes), np.nan)
        if panel is None:
            everywhere[sample.rows] = values
        else:
            means = pd.Series(values[self.rows]).groupby(panel.unit[self.rows]).mean()
            everywhere[sample.shapes.index.get_indexer(panel.units[means.index])] = means
        return everywhere

    def frame(self, columns: pd.DataFrame) -> pd.DataFrame:
        """Several columns, beside the geometry."""
        if self.sample.panel is None:
            return self.sample.on_map(columns)
        shapes = self.sample.shapes
        return shapes.select_dtypes("geometry").assign(
            **{name: self.spread(columns[name]) for name in columns}
        )


def views(sample: Sample, period: object = None, values: Any = None) -> list[View]:
    """A view for each period asked for. By default a panel shows the latest of its fullest periods.

    ``values`` that never change over time need no period, and are shown for every place.
    """
    if (panel := sample.panel) is None:
        if period is not None:
            raise GeospecError(
                f"{as_given('period', period)} applies only to a fit with {keyword('panel')}. Leave it out."
            ).coded("option-not-applicable", option="period")
        return [View(sample)]
    if period is None and values is not None and _are_lasting(panel, np.asarray(values, dtype=float)):
        return [View(sample)]
    labels = list(map(period_label, panel.periods))
    if period is None:
        sizes = np.bincount(panel.period)
        period = labels[np.flatnonzero(sizes >= 0.9 * sizes.max())[-1]]
    wanted = labels if isinstance(period, str) and period == "all" else listed("period", period)
    if len(wanted) > MOST_MAPS:
        raise GeospecError(
            f"{len(wanted):,} periods are too many maps. List at most {MOST_MAPS} in {keyword('period')}."
        ).coded("too-many-maps", limit=MOST_MAPS)
    return [_view(sample, panel, labels, one) for one in wanted]


def one_view(sample: Sample, period: object = None) -> View:
    view, *more = views(sample, period)
    if more:
        raise bad_value("period", period, "give one period here, or 'mean'")
    return view


def _are_lasting(panel: Panel, values: np.ndarray) -> bool:
    first = np.unique(panel.unit, return_index=True)[1]
    return np.allclose(values, values[first][panel.unit], rtol=1e-6, atol=0, equal_nan=True)


def _view(sample: Sample, panel: Panel, labels: list[str], period: object) -> View:
    text = period_label(period)
    text = text if text in labels else text.removesuffix(".0")
    if text in labels:
        return View(sample, text, panel.by_period[labels.index(text)])
    if text == "mean":
        return View(sample, f"mean of {panel.span}")
    raise GeospecError(
        f"{as_given('period', period)} is not a {panel.keys[1]} of the fit. Choose from "
        f"{listing(labels, 40)}, or give 'all' or 'mean'."
    ).coded("bad-value", option="period", value=period)
