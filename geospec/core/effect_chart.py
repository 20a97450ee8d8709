"""Chooses the chart of a variable's effect: a curve, or points for groups and levels."""

from typing import Any

import numpy as np
import pandas as pd

from geospec.core import effects
from geospec.core.model import Model
from geospec.core.predictor import Predictor
from geospec.display.effects import draw_curve, draw_points


def draw(
    predictor: Predictor,
    model: Model[Any],
    variable: str,
    at: effects.At,
    by: Any,
    degrees: effects.Degrees,
    alpha: float,
    effect: str,
    ax: Any,
) -> Any:
    sample, held = predictor.sample, effects.one_value_each(predictor.sample, at)
    x, mean = effects.numeric_values(sample, variable), model.outcome.mean_label
    label = f"Change in the {mean} of {sample.y_name}" if mean else f"Change in {sample.y_name}"
    label += "" if x is None or np.isin(x, (0, 1)).all() else ", per unit"
    where = "".join(f", {name} = {value}" for name, value in held.items())

    if predictor.absorbed_effects(variable) is None and predictor.is_relative(variable):
        where += ", less that at the reference"

    def title(subject: str, bounds: str) -> str:
        return (
            f"{model.name.upper()}: {effect} effect of {subject}{where}\nwith {100 * (1 - alpha):g}% {bounds}"
        )

    if by is None and x is not None:
        curve = effects.curve(predictor, variable, None, held, degrees, alpha, effect)
        return draw_curve(curve, x, effects.is_skewed(x), title(variable, "pointwise intervals"), label, ax)
    table = effects.mean_table(predictor, variable, held, by, degrees, alpha, effect)
    subject, table = table.columns.name or variable, table.rename(columns={effect: "effect"})
    series = {"": table}
    if by is None and predictor.absorbed_effects(variable) is None:  # The reference stands at zero.
        levels = pd.Index([predictor.changes(variable, {}).reference, *table.index], name=table.index.name)
        series[""] = table.reindex(levels, fill_value=0.0)
    elif by is not None and x is None and not table.columns.name:
        subject = table.index.names[-1]
        series = {str(level): own.droplevel(-1) for level, own in table.groupby(level=-1, sort=False)}
    return draw_points(series, title(subject, "intervals"), label, ax)
