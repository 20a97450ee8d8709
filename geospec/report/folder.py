"""The results folder of a comparison."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from geospec import progress
from geospec.display.export import keyed, write_layer
from geospec.display.output import check_folder, write_folder
from geospec.errors import GeospecError, either
from geospec.evaluation.blocks import has_geometry
from geospec.evaluation.checks import gather
from geospec.evaluation.comparison import Evaluation
from geospec.evaluation.record import record_of
from geospec.numerics import blas
from geospec.paths import INPUT_FILES

FILES = ("report.html", "maps.png", "predictions.gpkg")


def save(
    comparison: Evaluation,
    directory: str | Path,
    full: bool = False,
    origin: Mapping[str, Any] | None = None,
    protect: Sequence[Path] = (),
) -> Path:
    sample = comparison.workings.basis.sample
    if not has_geometry(sample):
        remedy = either(
            "Compare on a GeoDataFrame, or keep the table and export('predictions.csv').",
            "Give a map file, or leave out --out.",
        )
        message = f"The data have no geometry, so there are no maps to save. {remedy}"
        raise GeospecError(message, "no-geometry")
    protect = [*protect, *sample.source.attrs.get(INPUT_FILES, ())]
    check_folder(directory, FILES, protect)
    ready: dict[str, Any] = {}

    def prepare() -> None:
        from geospec.report.page import Page  # Matplotlib loads while the checks run.

        ready["page"], ready["frame"] = Page(comparison), comparison.to_geodataframe()

    with blas.single_thread():
        checks = gather(comparison, full, prepare)
        record = record_of(comparison, checks, origin)
    page, poster = ready["page"].render(checks, record)
    writers = (
        lambda path: path.write_text(page, encoding="utf-8"),
        lambda path: path.write_bytes(poster),
        lambda path: write_layer(keyed(ready["frame"], sample.source), path),
    )
    with progress.step("Writing the files"):
        return write_folder(directory, dict(zip(FILES, writers, strict=True)), record, protect)
