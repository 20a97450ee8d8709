"""``geospec compare``: from a file to a verdict, maps and a report."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from geospec.cli import options as flags
from geospec.cli.process import loading_early

if TYPE_CHECKING:
    from geospec.evaluation.api import Comparison

Models = Annotated[
    list[str] | None,
    typer.Option(
        "--models", "--model", help="With commas. By default ols (or glm, or quantreg), sar and cpar."
    ),
]
Window = Annotated[
    str | None, typer.Option(help="The smoothers' window: a share of the rows, gcv, cv or aicc.")
]
Blocks = Annotated[
    str | None, typer.Option(help="How many blocks to hold out (25 by default), a column of districts, or 0.")
]
Folds = Annotated[int, typer.Option(help="In how many turns the blocks are held out.")]
Explain = Annotated[
    bool, typer.Option(help="Open with the effects and causes that the combined model finds.")
]
Full = Annotated[bool, typer.Option("--full", help="Run the report's slowest checks on large data too.")]


@flags.reads_data
def command(
    source: flags.Source,
    formula: flags.Formula,
    w: flags.WeightsOption = None,
    models: Models = None,
    family: flags.FamilyOption = None,
    link: flags.LinkOption = None,
    exposure: flags.Exposure = None,
    trials: flags.Trials = None,
    quantile: flags.QuantileOption = None,
    case_weights: flags.CaseWeights = None,
    panel: flags.PanelOption = None,
    effects: flags.EffectsOption = None,
    regimes: flags.Regimes = None,
    absorb: flags.Absorb = None,
    cov: flags.Cov = None,
    cluster: flags.Cluster = None,
    cutoff: flags.Cutoff = None,
    window: Window = None,
    blocks: Blocks = None,
    folds: Folds = 5,
    explain: Explain = True,
    full: Full = False,
    missing: flags.Missing = "drop",
    out: flags.Out = None,
) -> None:
    """Say what the data show, compare SAR with local regression, and write maps and a report."""
    given = flags.given(locals(), "full") | {
        "window": flags.as_number(window),
        "blocks": flags.as_number(blocks),
    }
    if models:
        given["models"] = [name.strip().lower() for name in ",".join(models).split(",")]

    from geospec.evaluation.api import compare
    from geospec.report.folder import FILES

    source.check(out, FILES)
    with loading_early(smooths=not models, reports=out is not None):
        comparison = compare(formula, source.data, w, missing=missing, **given)
    deliver(comparison, out, source.provenance if out else None, source.files, full)


def deliver(
    comparison: "Comparison",
    out: Path | None,
    origin: Mapping[str, Any] | None,
    protect: Sequence[Path] = (),
    full: bool = False,
) -> None:
    """Print the comparison, and write its files if there is a folder."""
    from geospec.report.folder import save

    typer.echo(comparison.summary())
    if out is None:
        typer.echo("\nAdd --out FOLDER for the maps and the report.")
        return
    folder = save(comparison, out, full, origin, protect)
    typer.echo(f"\nOpen {folder / 'report.html'}. Beside it are maps.png, predictions.gpkg and results.json.")
