"""What a comparison draws: its maps, with values on all the caller's rows, and the chart of differences."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from geospec.core.discrete import Discrete
from geospec.core.family import Quantile
from geospec.core.periods import one_view
from geospec.core.result import Result, spread
from geospec.display import plots
from geospec.errors import GeospecError
from geospec.evaluation.comparison import Evaluation
from geospec.evaluation.scale import scale_of
from geospec.evaluation.scores import TESTS
from geospec.models.registry import display_name

MOST_COEFFICIENTS = 6
STANDARD_BREAKS = (-4, -2, -1, 1, 2, 4)  # for residuals in standard deviations


@dataclass(frozen=True, eq=False)
class Group:
    """Maps that are read together. With a ``label`` they share their classes."""

    values: dict[str, np.ndarray]
    label: str | None = None
    diverging: bool | None = False
    muted: dict[str, np.ndarray] = field(default_factory=dict)
    style: dict[str, Any] = field(default_factory=dict)
    cautions: dict[str, str | None] = field(default_factory=dict)


def predictions(comparison: Evaluation, period: object = None) -> Group:
    """The observed values and the predictions. A model that ignores space gives way past four maps."""
    sample, family = comparison.workings.basis.sample, comparison.workings.basis.family
    scale = scale_of(family, sample)
    kinds = (
        ("from the terms alone", "smoothed")
        if isinstance(family, Discrete)
        else ("reduced form", "structural")
    )
    values: dict[str, Any] = {"Observed": scale.observed}
    for label, fit in comparison.fits.items():
        reduced, structural = (fit.predict(kind=kind) * scale.factor for kind in ("reduced", "structural"))
        if np.allclose(reduced, structural, rtol=0, atol=1e-9 * np.ptp(scale.observed), equal_nan=True):
            values[display_name(label)] = reduced
        else:
            values |= {
                f"{display_name(label)} {kinds[0]}": reduced,
                f"{display_name(label)} {kinds[1]}": structural,
            }
    if len(values) > 4:
        needs = {display_name(label): fit.model.needs() for label, fit in comparison.fits.items()}
        plain = [title for title, own in needs.items() if not (own.weights or own.location)]
        values = {title: layer for title, layer in values.items() if title not in plain[:1]}
    view = one_view(sample, period)
    everywhere = {view.title(title): view.spread(layer) for title, layer in values.items()}
    return Group(everywhere, scale.label, style={"classes": 9, "observed": view.title("Observed")})


def residuals(comparison: Evaluation, period: object = None) -> Group:
    sample, family = comparison.workings.basis.sample, comparison.workings.basis.family
    view = one_view(sample, period)
    values = {
        view.title(display_name(label)): view.spread(family.residuals(sample, fit.fittedvalues.to_numpy()))
        for label, fit in comparison.fits.items()
    }
    style: dict[str, Any] = {"classes": STANDARD_BREAKS} if isinstance(family, Discrete) else {}
    style |= {"classes": 8} if isinstance(family, Quantile) else {}  # Zero is a break: the side matters most.
    return Group(values, family.residual_label, diverging=True, style=style)


def coefficients(fit: Result) -> Group:
    """The first of the maps that show what varies from place to place."""
    own = fit.description
    shown, columns = dict(list(own.leading_maps().items())[:MOST_COEFFICIENTS]), own.columns()
    masks = {title: own.muted(column) for title, column in shown.items()}
    muted = {title: spread(fit.sample, mask) > 0 for title, mask in masks.items() if mask is not None}
    values = {title: spread(fit.sample, columns[column]) for title, column in shown.items()}
    cautions = {title: own.caution(column) for title, column in shown.items()}
    return Group(values, diverging=None, muted=muted, cautions=cautions)


def plot_differences(comparison: Evaluation, ax: Any = None) -> Any:
    """How far each model's score lies above that of the test's leader, with 95% intervals."""
    pairs, measure = comparison.differences, comparison.workings.basis.score_label
    if pairs.empty:
        raise GeospecError("There are no differences to draw. Compare at least two models.", "no-differences")
    pairs = pairs[pairs["model"] == pairs.groupby("test")["model"].transform("first")]
    ax = plots.new_axes(ax, (5.6, 1.3 + 0.32 * len(pairs)), x=f"Difference in {measure}, with 95% interval")
    for number, (test, rows) in enumerate(pairs.reset_index().groupby("test", sort=False)):
        reach = np.array([rows["upper"] - rows["difference"], rows["difference"] - rows["lower"]])
        style = {"fmt": plots.MARKERS[number], "color": plots.colour(number), "label": TESTS[str(test)]}
        ax.errorbar(-rows["difference"], rows.index, xerr=reach, **style)
    labels = [f"{display_name(pair.against)} − {display_name(pair.model)}" for pair in pairs.itertuples()]
    return plots.legend_above(plots.label_rows(ax, labels))
