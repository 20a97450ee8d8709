"""Shapes of any kind as flat arrays of vertices."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely
from matplotlib.path import Path


@dataclass(frozen=True, eq=False)
class Layer:
    """The vertices of all shapes of one dimension, with the ring or line and the shape of each."""

    xy: np.ndarray
    chain: np.ndarray
    owner: np.ndarray

    @cached_property
    def firsts(self) -> np.ndarray:
        return np.flatnonzero(np.diff(self.owner, prepend=-1))

    @cached_property
    def starts(self) -> np.ndarray:
        """The first vertex of each ring, line or point."""
        return np.flatnonzero(np.diff(self.chain, prepend=-1))

    def take(self, rows: np.ndarray) -> "Layer":
        """The shapes that the mask ``rows`` marks."""
        keep = rows[self.owner]
        return self if keep.all() else Layer(self.xy[keep], self.chain[keep], self.owner[keep])

    def repeat(self, values: np.ndarray) -> np.ndarray:
        """A value for each ring, line or point, given to each of its vertices."""
        return np.repeat(values, np.diff(self.starts, append=len(self.xy)))

    @property
    def boxes(self) -> np.ndarray:
        return np.hstack([end.reduceat(self.xy, self.starts) for end in (np.minimum, np.maximum)])

    @cached_property
    def paths(self) -> list[Path]:
        codes = np.where(np.diff(self.chain, prepend=-1), Path.MOVETO, Path.LINETO).astype(Path.code_type)
        cuts = self.firsts[1:]
        return [Path(*pair) for pair in zip(np.split(self.xy, cuts), np.split(codes, cuts), strict=True)]


def split_layers(shapes: np.ndarray) -> dict[int, Layer]:
    """Split shapes into polygons, lines and points, in the order in which they are drawn."""
    owner = np.flatnonzero(~(shapely.is_missing(shapes) | shapely.is_empty(shapes)))
    parts = shapes[owner]
    while (several := shapely.get_type_id(parts) > 3).any():
        pieces, whole = shapely.get_parts(parts[several], return_index=True)
        parts, owner = np.append(parts[~several], pieces), np.append(owner[~several], owner[several][whole])
    order = np.argsort(owner, kind="stable")
    parts, owner = parts[order], owner[order]
    layers, dimensions = {}, shapely.get_dimensions(parts)
    for dimension in (2, 1, 0):
        chains, of = parts[dimensions == dimension], owner[dimensions == dimension]
        if dimension == 2 and (holed := shapely.get_num_interior_rings(chains) > 0).any():
            # Matplotlib leaves a hole only where its ring runs against the outer one.
            rings, polygon = shapely.get_rings(shapely.orient_polygons(chains[holed]), return_index=True)
            chains, of = np.append(chains[~holed], rings), np.append(of[~holed], of[holed][polygon])
            order = np.argsort(of, kind="stable")
            chains, of = chains[order], of[order]
        xy, chain = shapely.get_coordinates(chains, return_index=True)
        finite = ~np.isin(chain, chain[~np.isfinite(xy).all(axis=1)])
        if finite.any():
            layers[dimension] = Layer(xy[finite], chain[finite], of[chain[finite]])
    return layers
