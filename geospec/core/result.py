"""What every fitted model offers, whichever family it belongs to."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from geospec.display.tables import Summarized
from geospec.errors import GeospecError, check_choice
from geospec.inputs.sample import Sample

EFFECTS = ("direct", "indirect", "total")
EFFECTS_WITH_ERRORS = (*EFFECTS, *(f"{effect}_se" for effect in EFFECTS))
PREDICTIONS = ("observed", "fitted", "reduced", "structural", "trend", "loo")


def spread(sample: Sample, values: Any) -> np.ndarray:
    """Put a value for each row of the sample on all the caller's rows, with NaN where dropped."""
    everywhere = np.full(len(sample.source), np.nan)
    everywhere[sample.rows] = np.asarray(values, dtype=float)
    return everywhere


def _diverges(values: pd.Series) -> bool:
    return values.name not in PREDICTIONS and bool(values.min() < 0 < values.max())


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Summarized):
    """A fitted model. ``name`` is that of the function that fits it, such as ``"sar"``."""

    name: str
    sample: Sample
    own_warnings: tuple[str, ...] = ()

    @property
    def nobs(self) -> int:
        return self.sample.n

    @property
    def warnings(self) -> tuple[str, ...]:
        """Every warning about the data, the weights and this fit."""
        return tuple(dict.fromkeys(self.sample.warnings + self.own_warnings))

    @abstractmethod
    def predict(self, new_data: pd.DataFrame | str | None = None, *, kind: str = "reduced") -> Any:
        """Predictions for the sample, or for the rows of ``new_data``."""

    @abstractmethod
    def marginal_effects(self, variable: str, *, average: bool = True) -> Any:
        """The direct, indirect and total effect of a variable, averaged or for each observation."""

    @abstractmethod
    def _columns(self) -> pd.DataFrame:
        """What is worth mapping, a row for each row of the sample."""

    @abstractmethod
    def _refit(self, sample: Sample) -> "Result":
        """The same model on another sample. Whatever was chosen from the data is chosen again."""

    @abstractmethod
    def _predict_block(self, held_out: np.ndarray) -> np.ndarray:
        """Refit on the same columns of X without the masked rows, and predict those without their y."""

    def pseudo_r2(self, kind: str = "reduced") -> float:
        """The squared correlation of y with the predictions of this kind."""
        predicted = np.asarray(self.predict(kind=kind), dtype=float)
        known = np.isfinite(predicted)
        if known.sum() < 2:
            return float("nan")
        if np.ptp(predicted[known]) <= 1e-12 * np.ptp(self.sample.y):
            return 0.0
        return float(np.corrcoef(self.sample.y[known], predicted[known])[0, 1] ** 2)

    def to_geodataframe(self) -> pd.DataFrame:
        """The results beside the geometry, on all the caller's rows. Dropped rows are NaN."""
        return self.sample.on_map(self._columns())

    def plot(
        self,
        column: str | Sequence[str] | None = None,
        *,
        effect: str | None = None,
        ax: Any = None,
        **style: Any,
    ) -> Any:
        """Map the predictions, the residuals, a local coefficient or a variable's effect.

        Parameters
        ----------
        column : str or list of str, default "fitted"
            Columns of ``to_geodataframe()``. Predictions in one list share their classes.
        effect : str, optional
            A variable whose total marginal effect at each place is mapped instead.
        ax : matplotlib Axes, or one for each column, optional
        **style
            ``title``, ``label``, ``legend``, ``diverging``, ``classes`` (a count, or the breaks),
            ``cmap``, and ``scheme`` ("rounded", "quantiles", "equal" or "natural").

        Returns
        -------
        The Axes of one map, or the Figure of several.

        Examples
        --------
        >>> import geospec as gs
        >>> fit = gs.sar("log(VALUE) ~ ROOMS", gs.datasets.boston())
        >>> fit.plot("residual").get_title()
        'SAR: residual'
        """
        from geospec.display import maps

        maps.check_style(style)
        chosen = self._chosen(column, effect)
        layers = {name: spread(self.sample, chosen[name]) for name in chosen}
        masks = {name: self._muted(name) for name in chosen}
        muted = {name: spread(self.sample, mask) for name, mask in masks.items() if mask is not None}
        signed = [name for name in chosen if _diverges(chosen[name])]
        if isinstance(column, str | None):
            (name,) = layers
            style = {"title": f"{self.name.upper()}: {name}", "diverging": bool(signed), **style}
            return maps.choropleth(self.sample.source, layers[name], ax=ax, muted=muted.get(name), **style)
        style = {"shared": set(chosen) <= set(PREDICTIONS), "diverging": signed, **style}
        return maps.panels(self.sample.source, layers, ax=ax, muted=muted, **style)

    def explore(self, column: str | None = None, *, effect: str | None = None, **options: Any) -> Any:
        """An interactive folium map of what ``plot`` draws. ``options`` go to GeoPandas' ``explore``."""
        from geospec.display.interactive import explore

        if not isinstance(column, str | None):
            raise GeospecError(f"column={column!r} cannot be used: explore() colours the map by one column.")
        chosen = self._chosen(column, effect).iloc[:, 0]
        name = str(chosen.name)
        frame = self.sample.on_map(self._columns().assign(**{name: chosen.to_numpy()}))
        return explore(frame, name, **{"diverging": _diverges(chosen), **options})

    def export(self, path: str | Path, *, overwrite: bool = False) -> Path:
        """Write ``to_geodataframe()`` as .gpkg, .parquet, .csv, .shp or .geojson.

        The data's identifying columns go with it. A shapefile's names are cut to ten letters and
        kept distinct. A file that exists is replaced only with ``overwrite=True``.
        """
        from geospec.display.export import export, keyed

        return export(keyed(self.to_geodataframe(), self.sample.source), path, overwrite=overwrite)

    def _muted(self, column: str) -> np.ndarray | None:
        """The rows to draw pale on a map of this column."""
        return None

    def _chosen(self, column: Any, effect: str | None) -> pd.DataFrame:
        if effect is not None:
            if column is not None:
                raise GeospecError("Give column= or effect=, not both.")
            return self.marginal_effects(effect, average=False)["total"].to_frame(f"effect of {effect}")
        known = self._columns()
        names = column if isinstance(column, list | tuple) and column else [column]
        names = [check_choice("column", "fitted" if name is None else name, known) for name in names]
        return known[list(dict.fromkeys(names))]
