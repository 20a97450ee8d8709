"""The links of a weights matrix, drawn on the map."""

from typing import Any

import numpy as np
import shapely
from matplotlib.axes import Axes
from scipy import sparse

from geospec.display import plots
from geospec.display.canvas import Canvas

MOST_LINKS = 200_000  # more lines than this fill every pixel


def neighbour_graph(shapes: Any, links: sparse.csr_array, title: str) -> Axes:
    """A line for each pair of neighbours, and a ring around each row that has none."""
    canvas = Canvas(shapes)
    ax = plots.new_figure((8.0, float(np.clip(8 * canvas.ratio, 3, 10)) + 0.6)).add_subplot()
    canvas.draw(ax, np.full((canvas.n, 3), 0.94))
    inner = shapely.point_on_surface if canvas.insets else shapely.centroid  # a centroid may be far at sea
    xy = canvas.locate(shapely.bounds(inner(np.asarray(shapes.array)))[:, :2])
    pairs = sparse.triu(links + links.T).tocoo()
    shown = np.random.default_rng(0).permutation(pairs.nnz)[:MOST_LINKS]
    ends = np.stack([xy[pairs.row[shown]], xy[pairs.col[shown]], np.full((len(shown), 2), np.nan)], axis=1)
    width = float(np.clip(25 / np.sqrt(len(shown)), 0.1, 1.0))
    for part in np.array_split(ends, len(shown) // 5000 + 1):  # Matplotlib cannot fill one very long path
        ax.plot(*part.reshape(-1, 2).T, color=plots.colour(0), linewidth=width)
    islands = xy[np.diff(links.indptr) == 0]
    if len(islands):
        ax.plot(
            *islands.T, "o", color=plots.colour(1), fillstyle="none", label=f"No neighbour ({len(islands):,})"
        )
        ax.legend(frameon=False, loc="lower right")
    sampled = f" ({len(shown):,} of {pairs.nnz:,} links, at random)" if len(shown) < pairs.nnz else ""
    ax.set_title(plots.plain(title[0].upper() + title[1:] + sampled), loc="left")
    return ax
