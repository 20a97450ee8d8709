"""``geospec compare``: from a file to a verdict, maps and a report."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from geospec.cli.options import Formula, Missing, Out, Source, WeightsOption, reads_data

if TYPE_CHECKING:
    from geospec.report.api import Comparison

Models = Annotated[
    list[str] | None,
    typer.Option("--models", "--model", help="Models to compare, with commas. By default ols,sar,cpar."),
]
Window = Annotated[
    str | None, typer.Option(help="The smoothers' window: a share of the rows, gcv, cv or aicc.")
]
Blocks = Annotated[
    str | None, typer.Option(help="How many blocks to hold out (25 by default), a column of districts, or 0.")
]
Folds = Annotated[int, typer.Option(help="In how many turns the blocks are held out.")]
Full = Annotated[bool, typer.Option("--full", help="Run the report's slowest checks on large data too.")]


@reads_data
def command(
    source: Source,
    formula: Formula,
    w: WeightsOption = None,
    models: Models = None,
    window: Window = None,
    blocks: Blocks = None,
    folds: Folds = 5,
    full: Full = False,
    missing: Missing = "drop",
    out: Out = None,
) -> None:
    """Compare SAR with local regression, and write maps and a report."""
    from geospec.display.output import check_folder, provenance
    from geospec.report.api import FILES, compare

    if out is not None:
        check_folder(out, FILES, source.files)
    comparison = compare(
        formula,
        source.data,
        w,
        models=models and [name.strip().lower() for name in ",".join(models).split(",")],
        window=_number(window),
        blocks=_number(blocks),
        folds=folds,
        missing=missing,
    )
    deliver(comparison, out, provenance(source) if out else None, source.files, full)


def deliver(
    comparison: "Comparison",
    out: Path | None,
    origin: Mapping[str, Any] | None,
    protect: Sequence[Path] = (),
    full: bool = False,
) -> None:
    """Print the comparison, and write its files if there is a folder."""
    typer.echo(comparison.summary())
    if out is None:
        typer.echo("\nAdd --out FOLDER for the maps and the report.")
        return
    folder = comparison._save(out, full=full, origin=origin, protect=protect)
    typer.echo(f"\nOpen {folder / 'report.html'}. Beside it are maps.png, predictions.gpkg and results.json.")


def _number(text: Any) -> Any:
    """An option's text as the number that it spells, if it spells one."""
    for kind in (int, float):
        try:
            return kind(text)
        except (TypeError, ValueError):
            continue
    return text
