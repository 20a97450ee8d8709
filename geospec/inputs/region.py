"""The map under a sample: its shapes, and the places and weights made from them when first needed."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import geopandas as gpd
import numpy as np

from geospec.errors import GeospecError, counted, listing
from geospec.inputs.geometry.places import Places
from geospec.inputs.geometry.shapes import is_located, require_geometry
from geospec.inputs.geometry.sites import site_codes
from geospec.inputs.weights.api import from_text, need_map
from geospec.inputs.weights.matrix import Weights


@dataclass(frozen=True, eq=False)
class Region:
    """Samples that differ only in y or X share one region, and so share the work on W.

    ``whole`` holds supplied weights on all the caller's rows, from which dropped rows can be predicted.
    """

    geometry: gpd.GeoSeries | None
    given: Weights | None = None
    whole: Weights | None = None
    cut_from: tuple[Region, np.ndarray] | None = None

    @property
    def has_weights(self) -> bool:
        if self.cut_from:
            return self.cut_from[0].has_weights
        return self.given is not None or (self.geometry is not None and bool(is_located(self.geometry).all()))

    @cached_property
    def weights(self) -> Weights:
        if self.given is not None:
            return self.given
        if self.cut_from:
            return self.cut_from[0].weights.subset(self.cut_from[1])
        return from_text(None, _located(need_map(self.geometry)))

    @cached_property
    def places(self) -> Places:
        if self.cut_from:
            return self.cut_from[0].places.take(self.cut_from[1])
        return Places.of(_located(require_geometry(self.geometry, "A model of location")))

    @cached_property
    def sites(self) -> np.ndarray | None:
        return None if self.geometry is None else site_codes(self.geometry)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Those of the weights and places that have been made so far."""
        made = [self.given or vars(self).get("weights"), vars(self).get("places")]
        return tuple(note for part in made if part is not None for note in part.warnings)

    @cached_property
    def _shared_cuts(self) -> dict[bytes, Region]:
        return {}

    @contextmanager
    def sharing(self, mask: np.ndarray) -> Iterator[None]:
        """Inside this block, all who take these rows get one region, and so share the work on its W."""
        rows = np.flatnonzero(mask)
        self._shared_cuts[rows.tobytes()] = self.take(rows)
        try:
            yield
        finally:
            self._shared_cuts.pop(rows.tobytes(), None)

    def take(self, rows: np.ndarray) -> Region:
        if shared := self._shared_cuts.get(rows.tobytes()):
            return shared
        geometry = None if self.geometry is None else self.geometry.iloc[rows]
        return Region(geometry, whole=self.whole, cut_from=(self, rows))

    def with_weights(self, weights: Weights, whole: Weights | None = None) -> Region:
        region = replace(self, given=weights, whole=whole)
        if "places" in vars(self):
            vars(region)["places"] = self.places
        return region


def _located(geometry: gpd.GeoSeries) -> gpd.GeoSeries:
    lacking = ~is_located(geometry)
    if lacking.any():
        raise GeospecError(
            f"The sample has {counted(int(lacking.sum()), 'row')} without geometry: "
            f"{listing(geometry.index[lacking])}. Drop them from the data and fit again."
        ).coded("no-geometry", rows=int(lacking.sum()))
    return geometry
