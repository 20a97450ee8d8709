"""The trend of a fit of counts, successes or a quantile, at rows that it has not seen.

The effect of a group without fitted rows is unknown. Held-out rows of such a group are predicted by the model
without that factor. For the places of a panel that model has their means of X too (Mundlak 1978).
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import compress
from typing import Any, Protocol

import numpy as np
import pandas as pd

from geospec.core.covariance import Covariance
from geospec.core.design import Design
from geospec.core.grouped_design import absorbed_terms
from geospec.core.groups import Absorbed
from geospec.inputs.sample import Sample
from geospec.models.linear import prediction as of_places
from geospec.models.linear.estimate import LinearFit
from geospec.models.panel import prediction as of_panels
from geospec.models.panel.estimate import PanelEstimate, effects_in


class Trend(Protocol):
    """An estimate of X beta and any fixed effects."""

    @property
    def design(self) -> Design: ...

    @property
    def beta(self) -> np.ndarray: ...

    def trend_of(self, design: Design) -> np.ndarray: ...


def as_linear(found: Trend, sample: Sample) -> LinearFit:
    """The linear fit whose y is exactly this trend, and which therefore has the same effects."""
    sample, design = sample.with_y(found.trend_of(found.design)), replace(found.design, case_weights=None)
    parts: dict[str, Any] = {
        "beta": found.beta,
        "method": "",
        "sigma2": 0.0,
        "covariance": Covariance(np.empty(0), ""),
    }
    if sample.panel is None:
        return LinearFit(sample, design, **parts)
    return PanelEstimate(sample, design, effects=effects_in(design, sample.panel), **parts)


def trend_for(found: Trend, sample: Sample, new_data: pd.DataFrame) -> np.ndarray:
    """That of a scenario or of new rows, with their groups and their neighbours' X."""
    if isinstance(fit := as_linear(found, sample), PanelEstimate):
        return of_panels.for_new_data(fit, new_data, "trend")
    return of_places.for_new_data(fit, new_data, "trend")


def held_out_trend(
    design: Design, sample: Sample, rows: np.ndarray, fit: Callable[[Design], Trend]
) -> np.ndarray:
    """That of the rows of a mask. ``fit`` takes a design of the other rows, whose columns are independent.

    A category that occurs only in the mask counts as the reference.
    """
    trend = np.empty(sample.n)
    for own, alike in held_out_designs(design, sample, rows):
        own = own.with_columns(own.take(~rows).independent_columns())
        trend[alike] = fit(own.take(~rows)).trend_of(own.take(alike))
    return trend[rows]


def held_out_designs(design: Design, sample: Sample, rows: np.ndarray) -> Iterator[tuple[Design, np.ndarray]]:
    """The designs by which the rows of a mask are predicted, each with a mask of the rows it serves."""
    design = design.in_seen_regimes(sample, ~rows)
    design = design.with_typical_lags(sample.weights, ~rows) if design.lags else design
    factors = design.absorbed.factors if design.absorbed else ()
    unseen = np.zeros((sample.n, len(factors)), dtype=bool)
    for at, factor in enumerate(factors):
        unseen[:, at] = factor.take(~rows).sizes[factor.codes] == 0
    for lacking in np.unique(unseen[rows], axis=0):
        yield _without(design, lacking, sample), rows & (unseen == lacking).all(axis=1)


def without_places(design: Design, sample: Sample) -> Design:
    """The design by which a whole place is predicted: itself, unless it has effects of a panel's places."""
    if sample.panel is None or design.absorbed is None or sample.panel.keys[0] not in design.absorbed.names:
        return design
    own = _without(design, np.equal(design.absorbed.names, sample.panel.keys[0]), sample)
    return own.with_columns(own.independent_columns())


def _without(design: Design, lacking: np.ndarray, sample: Sample) -> Design:
    """With an intercept, and the terms that they absorbed, in place of the factors of a mask."""
    if design.absorbed is None or not lacking.any():
        return design
    kept = tuple(each for each, lacks in zip(design.absorbed.factors, lacking, strict=True) if not lacks)
    terms, lost = absorbed_terms(design, sample), compress(design.absorbed.factors, lacking)
    columns = [np.ones((sample.n, 1)), *(factor.constant(terms) for factor in lost), design.X]
    if (panel := sample.panel) and panel.keys[0] in np.compress(lacking, design.absorbed.names):
        columns.append(panel.means(design.X)[panel.unit, : len(panel.units) // 3])
    X, absorbed = np.hstack(columns), Absorbed(kept) if kept else None
    return Design(X, ("",) * X.shape[1], absorbed=absorbed, case_weights=design.case_weights)
