"""``gs.compare``: the scores of ``evaluation``, with their maps and their report."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from geospec.core.result import Result
from geospec.display.output import check_folder, write_folder
from geospec.errors import GeospecError, check_choice, check_count
from geospec.evaluation.blocks import has_geometry, make_blocks
from geospec.evaluation.comparison import DEFAULT_MODELS, Evaluation, fit_all
from geospec.evaluation.models import is_smoother, labelled, uses_weights
from geospec.inputs.sample import Sample, build_sample
from geospec.report import layers

FILES = ("report.html", "maps.png", "predictions.gpkg")


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Evaluation):
    """Models compared on the same rows.

    Attributes
    ----------
    table : DataFrame
        A row for each model, with its scores in and out of sample.
    differences : DataFrame
        A row for each pair of models in each test: the difference in RMSE, and its 95% interval.
    verdict : str
    best : str or None
        The model that the verdict favours, if it favours one.
    fits : dict
        The fitted results, by the labels of ``table``.
    warnings : tuple of str
    """

    def plot(self, kind: str = "predictions", *, ax: Any = None, **style: Any) -> Any:
        """Draw the "predictions" beside the observed values, the "residuals", or the "differences" in RMSE.

        Maps share their classes and take the ``style`` of a result's ``plot``; ``ax`` takes one Axes
        for each. Returns the Figure.
        """
        from geospec.display import maps, plots
        from geospec.report.charts import plot_differences

        check_choice("kind", kind, ["predictions", "residuals", "differences"])
        if kind == "differences":
            return plots.figure_of(plot_differences(self, ax))
        maps.check_style(style, [*maps.STYLE, "columns"])
        group = layers.predictions(self) if kind == "predictions" else layers.residuals(self)
        style = {"label": group.label, "diverging": group.diverging, **group.style, **style}
        return maps.panels(self._sample.source, group.values, ax=ax, **style)

    def export(self, path: str | Path, *, overwrite: bool = False) -> Path:
        """Write ``to_geodataframe()`` as .gpkg, .parquet, .csv, .shp or .geojson."""
        from geospec.display.export import export, keyed

        return export(keyed(self.to_geodataframe(), self._sample.source), path, overwrite=overwrite)

    def save(self, directory: str | Path, *, full: bool = False) -> Path:
        """Write report.html, maps.png, predictions.gpkg and results.json, and return the folder.

        Earlier results there are replaced, and no other file is. On large data the report shortens
        its slowest checks, and says so, unless ``full`` is true.
        """
        return self._save(directory, full=full)

    def _save(
        self,
        directory: str | Path,
        *,
        full: bool = False,
        origin: Mapping[str, Any] | None = None,
        protect: Sequence[Path] = (),
    ) -> Path:
        from geospec.display import maps, plots
        from geospec.display.canvas import Canvas
        from geospec.display.export import keyed, write_layer
        from geospec.progress import step
        from geospec.report.page import render
        from geospec.report.parts import gather
        from geospec.report.record import record_of

        if not has_geometry(self._sample):
            raise GeospecError(
                "The data have no geometry, so there are no maps to save. Compare on a GeoDataFrame, "
                "or keep the table and export('predictions.csv')."
            )
        check_folder(directory, FILES, protect)
        parts = gather(self, full)
        record = record_of(self, parts, origin)
        with step("Writing maps and report"):
            canvas, group = Canvas(self._sample.source), layers.predictions(self)
            writers = (
                lambda path: path.write_text(render(self, parts, record, canvas), encoding="utf-8"),
                lambda path: plots.save(
                    maps.panels(canvas, group.values, label=group.label, **group.style), path, dpi=300
                ),
                lambda path: write_layer(keyed(self.to_geodataframe(), self._sample.source), path),
            )
            return write_folder(directory, dict(zip(FILES, writers, strict=True)), record, protect)


def compare(
    formula: str | Sequence[Result] | Mapping[str, Result],
    data: pd.DataFrame | None = None,
    w: Any = None,
    *,
    models: Sequence[str | Result] | Mapping[str, str | Result] | None = None,
    window: Any = None,
    blocks: int | str | None = None,
    folds: int = 5,
    missing: str = "drop",
) -> Comparison:
    """Score models on the same rows: in sample, by leave-one-out, and by spatial block cross-validation.

    Parameters
    ----------
    formula : str, or a list or dict of fitted results
        Fitted results need no ``data``. They may differ in anything but their rows and response.
    data : GeoDataFrame
    w : optional
        The weights, as for ``gs.sar``. They also measure Moran's I of each model's residuals.
    models : list or dict, default ["ols", "sar", "cpar"]
        Names of models, fitted results, or both. A dict's keys label them.
    window : optional
        That of the smoothers named in ``models``, as for ``gs.cpar``.
    blocks : int or str, optional
        How many blocks to cut the map into (by default 25), or a column of districts.
        0 skips block cross-validation.
    folds : int, default 5
        The blocks are held out in this many turns. Each refits every model.
    missing : {"drop", "raise"}

    Returns
    -------
    Comparison
        With ``table``, ``differences``, ``verdict``, ``best``, ``fits``, ``plot()`` and ``save()``.

    Examples
    --------
    >>> import geospec as gs
    >>> both = gs.compare("log(VALUE) ~ ROOMS + log(CRIME)", gs.datasets.boston())
    >>> list(both.table.index)
    ['ols', 'sar', 'cpar']
    >>> bool(both.table.loo_rmse["sar"] < both.table.loo_rmse["ols"])
    True
    """
    if isinstance(formula, str | pd.DataFrame):
        wanted = labelled(DEFAULT_MODELS if models is None else models)
        located = getattr(data, "active_geometry_name", None) is not None
        sample = build_sample(formula, data, w=w, missing=missing, located=located)
    else:
        wanted = labelled(formula)
        if data is not None or models is not None or any(isinstance(m, str) for m in wanted.values()):
            raise GeospecError(
                "Give a formula and data, as in compare('y ~ x', data), or fitted models alone."
            )
        sample = _sample_of([fit for fit in wanted.values() if isinstance(fit, Result)])
        sample = sample if w is None else sample.with_weights(w)
    if window is not None and not any(isinstance(m, str) and is_smoother(m) for m in wanted.values()):
        raise GeospecError(
            "window= has no effect, because no smoother is to be fitted. Name 'cpar' in models=."
        )
    check_count("folds", folds, 2)
    skipped = not isinstance(blocks, str | None) and check_count("blocks", blocks, 0) == 0
    held_out = None if skipped else make_blocks(sample, blocks, folds)
    options = {} if window is None else {"window": window}
    fits, notes = fit_all(sample, wanted, options, lenient=models is None and window is None)
    return Comparison._of(sample, fits, held_out, notes)


def _sample_of(fits: list[Result]) -> Sample:
    """That of the first fit with geometry, and among those of one whose weights the user chose."""
    return min(fits, key=lambda fit: (not has_geometry(fit.sample), not uses_weights(fit.name))).sample
