"""Lays a fit's columns out as maps: how many there are, their titles, and which share their classes."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from geospec.core.options import KINDS
from geospec.core.periods import views
from geospec.inputs.sample import Sample

PREDICTIONS = ("observed", "fitted", *KINDS)
RATES = ("observed_rate", "fitted_rate")


def diverges(values: pd.Series) -> bool:
    """Whether a column is coloured outwards from zero."""
    return values.name not in PREDICTIONS and bool(values.min() < 0 < values.max())


def draw(
    sample: Sample,
    chosen: pd.DataFrame,
    *,
    model: str,
    listed: bool,
    period: Any,
    muted_in: Callable[[str], np.ndarray | None],
    caution_for: Callable[[str], str | None],
    ax: Any,
    style: dict[str, Any],
) -> Any:
    """Map each column in each period. One map gives its Axes, unless its column was ``listed``."""
    from geospec.display import maps

    shown = views(sample, period, chosen)
    titled = {view.title(name): (view, name) for view in shown for name in chosen}
    masks = {name: muted_in(name) for name in chosen}
    layers = {title: view.spread(chosen[name]) for title, (view, name) in titled.items()}
    muted = {t: view.spread(masks[name]) for t, (view, name) in titled.items() if masks[name] is not None}
    cautions = {title: caution_for(name) for title, (_, name) in titled.items()}
    signed = [title for title, (_, name) in titled.items() if diverges(chosen[name])]
    shapes = sample.shapes
    if not listed and len(layers) == 1:
        (name,) = layers
        style = {"title": f"{model.upper()}: {name}", "diverging": bool(signed), **style}
        return maps.choropleth(
            shapes, layers[name], ax=ax, muted=muted.get(name), caution=cautions[name], **style
        )
    rates = set(chosen) <= set(RATES)
    observed = shown[0].title("observed_rate" if rates else "observed") if len(shown) == 1 else None
    shared = set(chosen) <= set(PREDICTIONS) or rates or (len(shown) > 1 and chosen.shape[1] == 1)
    style = {"shared": shared, "diverging": signed, **style}
    return maps.panels(shapes, layers, ax=ax, muted=muted, cautions=cautions, observed=observed, **style)
