"""The chart of effects across quantiles."""

import pandas as pd
from matplotlib.figure import Figure

from geospec.display.plots import FAINT, INK, colour, new_grid, plain, wrapped


def plot_across_quantiles(frame: pd.DataFrame, mean: pd.Series | None, label: str, response: str) -> Figure:
    """A panel for each term of a frame of estimate, lower and upper, indexed by term and quantile."""
    terms = frame.index.unique("term")
    figure, axes = new_grid(len(terms))
    for ax, term in zip(axes, terms, strict=True):
        own = frame.loc[term]
        ax.fill_between(
            own.index, own["lower"], own["upper"], color=colour(0), alpha=0.18, lw=0, label="95% interval"
        )
        ax.plot(own.index, own["estimate"], "o-", color=colour(0), ms=4, label="At each quantile")
        if "lower_quartile" in own:
            for column, name in ("lower_quartile", "Quartiles over the map"), ("upper_quartile", None):
                ax.plot(own.index, own[column], ":", color=colour(1), lw=1.4, label=name)
        if mean is not None:
            ax.axhline(mean[term], color=colour(1), ls="--", lw=1.2, label="For the mean")
        if own["lower"].min() < 0 < own["upper"].max():
            ax.axhline(0, color=FAINT, lw=0.8)
        ax.set_xlim(0, 1)
        ax.set_title(wrapped(term, 40), fontsize=11, color=INK)
        ax.set_xlabel(plain(f"Quantile of {response}"), fontsize=10, color=INK)
        ax.set_ylabel(label, fontsize=10, color=INK)
    handles, labels = axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=3, frameon=False, fontsize=8)
    return figure
