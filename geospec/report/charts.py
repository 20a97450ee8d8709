"""The chart of a comparison's differences."""

from typing import Any

import numpy as np

from geospec.display import plots
from geospec.errors import GeospecError
from geospec.evaluation.comparison import Evaluation
from geospec.evaluation.models import display_name
from geospec.evaluation.scores import TESTS


def plot_differences(comparison: Evaluation, ax: Any = None) -> Any:
    """How far each model's RMSE lies above that of the test's leader, with 95% intervals."""
    pairs = comparison.differences
    if pairs.empty:
        raise GeospecError("There are no differences to draw. Compare at least two models.")
    pairs = pairs[pairs["model"] == pairs.groupby("test")["model"].transform("first")]
    ax = plots.new_axes(ax, (5.6, 1.3 + 0.32 * len(pairs)), x="Difference in RMSE, with 95% interval")
    for number, (test, rows) in enumerate(pairs.reset_index().groupby("test", sort=False)):
        reach = np.array([rows["upper"] - rows["difference"], rows["difference"] - rows["lower"]])
        style = {"fmt": plots.MARKERS[number], "color": plots.colour(number), "label": TESTS[str(test)]}
        ax.errorbar(-rows["difference"], rows.index, xerr=reach, **style)
    labels = [f"{display_name(pair.against)} − {display_name(pair.model)}" for pair in pairs.itertuples()]
    ax.axvline(0, color=plots.INK, linewidth=0.8)
    ax.set_yticks(range(len(pairs)), map(plots.plain, labels))
    ax.set_ylim(len(pairs) - 0.4, -0.6)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False, fontsize=9)
    return ax
