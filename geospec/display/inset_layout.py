"""Finds the far territories that would shrink a map to a corner, and room for each beside the mainland.

Everything here is in drawn units, in which a step east is as long as a step north. A box is
(west, south, east, north).
"""

import math
from itertools import product

import numpy as np
import shapely

CORE = 0.7  # The mainland holds at least this share of the rows.
GAP = 0.08  # What lies nearer than this share of its longer side belongs to it.
LEAST_GAIN = 1.35  # Insets are made only if they enlarge the mainland by this factor.
LEAST_GAIN_OF_POINTS = 1.5  # Points thin out at their edge, so a gap there says less.
LARGEST_TERRITORY = 0.15  # A share of the rows. More than that is a second mainland.
MOST_INSETS = 8
SMALLEST, LARGEST = 0.13, 0.27  # The side of an inset, as a share of the mainland's longer side.
SPACE = 0.012


def bounds(boxes: np.ndarray) -> np.ndarray:
    return np.concatenate([boxes[:, :2].min(axis=0), boxes[:, 2:].max(axis=0)])


def extent(box: np.ndarray) -> np.ndarray:
    return box[..., 2:] - box[..., :2]


def centre(box: np.ndarray) -> np.ndarray:
    return (box[..., :2] + box[..., 2:]) / 2


def territories(boxes: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """For the ``boxes`` of the pieces of the ``rows``: 0 on the mainland, else an inset's number."""
    by_size = np.argsort(-extent(boxes).sum(axis=1), kind="stable")
    largest = by_size[np.unique(rows[by_size], return_index=True)[1]]  # the main piece of each row
    least, first_reach = (LEAST_GAIN, 0.12) if extent(boxes).any() else (LEAST_GAIN_OF_POINTS, 0.3)
    # Too many territories are merged. If they are scattered all round, the nearer ones join the mainland.
    for gap, reach in product(GAP * 2.0 ** np.arange(4), first_reach * 2.0 ** np.arange(6)):
        far = ~_mainland(boxes, largest, gap)
        mainland = bounds(boxes[~far])
        if _gain(bounds(boxes), mainland) < least:
            break
        groups = np.zeros(len(boxes), dtype=int)
        groups[far] = 1 + _clusters(boxes[far], reach * extent(mainland).max())
        if np.bincount(groups[largest])[1:].max(initial=0) > max(LARGEST_TERRITORY * len(largest), 2):
            break
        if groups.max() <= MOST_INSETS:
            sources = np.array([bounds(boxes[groups == group]) for group in range(1, groups.max() + 1)])
            if _distances(sources, mainland).all():
                return groups
    return np.zeros(len(boxes), dtype=int)


def _gain(whole: np.ndarray, mainland: np.ndarray) -> float:
    """A panel is limited by its width or its height, so the gain is in the longer side or in the area."""
    size = extent(mainland)
    growth = extent(whole) / np.maximum(size, 0.3 * size.max()) if size.any() else np.zeros(2)
    return max(extent(whole).max() / (size.max() or np.inf), np.sqrt(growth.prod()))


def _distances(boxes: np.ndarray, box: np.ndarray) -> np.ndarray:
    return np.hypot(*np.maximum(np.maximum(box[:2] - boxes[:, 2:], boxes[:, :2] - box[2:]), 0).T)


def _mainland(boxes: np.ndarray, largest: np.ndarray, gap: float) -> np.ndarray:
    """Start from the central rows, and take in whatever is near until nothing is."""
    centres = centre(boxes[largest])
    distance = np.hypot(*(centres - np.median(centres, axis=0)).T)
    inside = np.zeros(len(boxes), dtype=bool)
    inside[largest[distance <= np.quantile(distance, CORE, method="inverted_cdf")]] = True
    # On a sparse map, such as a coarse grid of points, the ordinary space between rows is no gap.
    spacing = np.sqrt(extent(bounds(boxes[inside])).prod() / inside.sum())
    spacing -= np.median(extent(boxes[inside]).max(axis=1))
    while True:
        box = bounds(boxes[inside])
        near = _distances(boxes, box) <= max(gap * extent(box).max(), 2.5 * spacing)
        if near.sum() == inside.sum():
            return inside
        inside = near


def _clusters(boxes: np.ndarray, reach: float) -> np.ndarray:
    """Number the groups of boxes that steps of about ``reach`` join, from 0."""
    cells, cell_of = np.unique(np.round(boxes * 4 / reach), axis=0, return_inverse=True)
    grown = shapely.box(*(cells + np.array([-2, -2, 2, 2])).T)
    wholes = shapely.STRtree(shapely.get_parts(shapely.union_all(grown)))
    return wholes.query_nearest(shapely.centroid(grown), all_matches=False)[1][cell_of.ravel()]


def magnification(size: np.ndarray, longer: float) -> float:
    """A round factor that makes a territory legible in an inset: 1 where that will do."""
    share = size.max() / longer
    if share == 0 or 0.4 * SMALLEST <= share <= LARGEST:
        return 1.0
    return round_down((LARGEST if share > LARGEST else 0.75 * SMALLEST) / share, (1, 2, 3, 4, 5))


def round_down(value: float, firsts: tuple[int, ...] = (1, 2, 5)) -> float:
    power = 10.0 ** math.floor(math.log10(value))
    return max(first * power for first in firsts if first * power <= value * (1 + 1e-9))


def place(mainland: np.ndarray, sizes: np.ndarray, origins: np.ndarray) -> np.ndarray:
    """A box for each of ``sizes``, clear of the ``mainland``'s vertices, where it enlarges the map least.

    Among such places the largest takes the one towards its true position in ``origins``. The others line up
    beside it.
    """
    frame = np.concatenate([mainland.min(axis=0), mainland.max(axis=0)])
    space = SPACE * extent(frame).max()
    taken = shapely.convex_hull(shapely.linestrings(np.vstack([mainland, mainland[:1]])))
    placed: dict[int, np.ndarray] = {}
    for inset in np.argsort(-sizes.prod(axis=1), kind="stable"):
        size, low, high, others = sizes[inset], frame[:2], frame[2:], np.array([frame, *placed.values()])
        # South-west corners: flush with the frame or an inset, next to one, or anywhere for the first two.
        flush = [others[:, :2], others[:, 2:] - size, others[:, 2:] + space, others[:, :2] - size - space]
        steps = np.vstack([*flush, np.linspace(low - size, high, 0 if len(placed) > 1 else 90)])
        corners = np.stack(np.meshgrid(*steps.T), axis=-1).reshape(-1, 2)
        shapely.prepare(taken)
        corners = corners[~shapely.dwithin(taken, shapely.box(*corners.T, *(corners + size).T), 0.99 * space)]
        grown = np.maximum(corners + size, high) - np.minimum(corners, low)
        target = centre(others[1:]).mean(axis=0) if placed else np.clip(origins[inset], low, high)
        astray = (0.5 if placed else 0.1) * np.hypot(*(corners + size / 2 - target).T)
        corner = corners[np.argmin(grown.sum(axis=1) + grown.max(axis=1) + astray)]
        placed[inset] = np.r_[corner, corner + size]
        frame = bounds(np.array([frame, placed[inset]]))
        taken = shapely.union(taken, shapely.box(*placed[inset]))
    return np.array([placed[inset] for inset in range(len(sizes))])
