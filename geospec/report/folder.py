"""The results folder of a comparison."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from geospec import progress
from geospec.display import maps, plots
from geospec.display.canvas import Canvas
from geospec.display.export import keyed, write_layer
from geospec.display.output import check_folder, write_folder
from geospec.errors import GeospecError
from geospec.evaluation import figures
from geospec.evaluation.blocks import has_geometry
from geospec.evaluation.checks import gather
from geospec.evaluation.comparison import Evaluation
from geospec.evaluation.record import record_of
from geospec.paths import INPUT_FILES
from geospec.report.page import render

FILES = ("report.html", "maps.png", "predictions.gpkg")


def save(
    comparison: Evaluation,
    directory: str | Path,
    full: bool = False,
    origin: Mapping[str, Any] | None = None,
    protect: Sequence[Path] = (),
) -> Path:
    if not has_geometry(comparison._sample):
        raise GeospecError(
            "The data have no geometry, so there are no maps to save. Compare on a GeoDataFrame, "
            "or keep the table and export('predictions.csv')."
        )
    protect = [*protect, *comparison._sample.source.attrs.get(INPUT_FILES, ())]
    check_folder(directory, FILES, protect)
    checks = gather(comparison, full)
    record = record_of(comparison, checks, origin)
    with progress.step("Writing maps and report"):
        canvas, group = Canvas(comparison._sample.source), figures.predictions(comparison)
        writers = (
            lambda path: path.write_text(render(comparison, checks, record, canvas), encoding="utf-8"),
            lambda path: plots.save(
                maps.panels(canvas, group.values, label=group.label, **group.style), path, dpi=300
            ),
            lambda path: write_layer(keyed(comparison.to_geodataframe(), comparison._sample.source), path),
        )
        return write_folder(directory, dict(zip(FILES, writers, strict=True)), record, protect)
