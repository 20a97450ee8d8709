"""Moves far territories into boxes beside the mainland, which keeps its coordinates."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from geospec.display.ground import WORLD, Ground
from geospec.display.inset_layout import SMALLEST, bounds, centre, extent, magnification, place, territories
from geospec.display.vertices import Layer

PADDING = np.array([0.02, 0.055])  # Room for an inset's notes, as a share of the mainland's longer side.


class Inset(NamedTuple):
    """A far territory: its true bounds, the box where it is drawn, and the stretch of x and y."""

    source: np.ndarray
    box: np.ndarray
    stretch: np.ndarray
    magnification: float

    def move(self, xy: np.ndarray) -> np.ndarray:
        return (xy - centre(self.source)) * self.stretch + centre(self.box)


def move_far_territories(layers: Sequence[Layer], ground: Ground) -> tuple[np.ndarray, list[Inset]]:
    """Change the vertices of the ``layers``, and return the mainland's bounds and the insets."""
    boxes = np.vstack([layer.boxes for layer in layers])
    rows = np.concatenate([layer.owner[layer.starts] for layer in layers])
    groups = territories(boxes * np.tile([1, ground.aspect(np.median(boxes[:, 1]))], 2), rows)
    mainland, *sources = (bounds(boxes[groups == group]) for group in range(groups.max() + 1))
    drawn = np.array([1, ground.aspect(centre(mainland)[1])])
    longer = (extent(mainland) * drawn).max()
    metres = ground.metres(centre(mainland), longer / 1000)
    if not sources or longer * (metres or 0) > WORLD:
        return bounds(boxes), []

    def stretch(source: np.ndarray) -> np.ndarray:
        """To the mainland's scale on the ground, which the projection may not give so far away."""
        own = ground.metres(centre(source), longer / 1000)
        return np.array([1, ground.aspect(centre(source)[1])]) * (own / metres if own and metres else 1)

    stretches = np.array([stretch(source) for source in sources])
    sizes = extent(np.array(sources)) * stretches
    factors = np.array([magnification(size, longer) for size in sizes])
    sizes = np.maximum(sizes * factors[:, None] + PADDING * longer, SMALLEST * longer)

    by_chain = np.split(groups, np.cumsum([len(layer.starts) for layer in layers])[:-1])
    by_vertex = {layer: layer.repeat(own) for layer, own in zip(layers, by_chain, strict=True)}
    vertices = np.vstack([layer.xy[own == 0] for layer, own in by_vertex.items()])
    placed = place(vertices * drawn, sizes, centre(np.array(sources)) * drawn) / np.tile(drawn, 2)
    insets = list(map(Inset, sources, placed, stretches * factors[:, None] / drawn, factors))
    for layer, own in by_vertex.items():
        for group, inset in enumerate(insets, 1):
            layer.xy[own == group] = inset.move(layer.xy[own == group])
    return mainland, insets
