"""The one kind of plot that simulations need: a measure against a parameter, a line a procedure."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from geospec.display import plots


def curves(ax: Axes, frame: pd.DataFrame, x: str, y: str, error: str, by: str, legend: bool = True) -> Axes:
    """Draw lines if ``x`` is a number, and else groups of points. Bars span two errors each way."""
    numeric, cases = pd.api.types.is_numeric_dtype(frame[x]), list(frame[x].unique())
    groups = frame.groupby(by, sort=False)
    for position, (name, rows) in enumerate(groups):
        rows = rows.sort_values(x) if numeric else rows
        offset = 0.7 * ((position + 0.5) / len(groups) - 0.5)
        ax.errorbar(
            rows[x] if numeric else rows[x].map(cases.index).to_numpy(float) + offset,
            rows[y],
            2 * rows[error].fillna(0),
            label=plots.plain(name),
            color=plots.colour(position),
            marker=plots.MARKERS[position % len(plots.MARKERS)],
            markersize=4.5,
            markerfacecolor="none" if numeric else None,
            linestyle=("-" if position < len(plots.PALETTE) else "--") if numeric else "",
            linewidth=1.2,
            elinewidth=0.7,
        )
    if numeric:
        ax.locator_params(axis="x", nbins=6)
    else:
        ax.set_xticks(range(len(cases)), [plots.plain(case).replace(" ", "\n") for case in cases])
        ax.set_xticks(np.arange(len(cases) + 1) - 0.5, minor=True)
        ax.tick_params(which="minor", length=0)
        ax.grid(False, axis="x")
        ax.grid(True, "minor", "x", color=plots.FAINT, linewidth=0.4)
    if legend:
        ax.legend(frameon=False, fontsize=9, loc="upper left", bbox_to_anchor=(1, 1))
    return ax
