"""``geospec reproduce``: rerun a paper."""

from pathlib import Path
from typing import Annotated, cast

import typer

from geospec.cli.laboratory import Checkpoint, Scheduler, Seed, Workers, resumable
from geospec.experiments.papers import PAPERS, PaperName


def command(
    name: Annotated[str, typer.Argument(help=", ".join(PAPERS))],
    out: Annotated[Path, typer.Option(help="Folder for comparison.csv and the figures.")],
    replications: Annotated[int | None, typer.Option(help="Default: the paper's own number.")] = None,
    seed: Seed = 0,
    workers: Workers = 1,
    scheduler: Scheduler = None,
    checkpoint: Checkpoint = None,
) -> None:
    """Rerun a paper, and set its published figures beside ours. An interrupted run resumes."""
    from geospec.experiments.api import reproduce

    with resumable(out, checkpoint) as kept:
        found = reproduce(
            cast(PaperName, name),
            out,
            replications=replications,
            seed=seed,
            workers=workers,
            scheduler=scheduler,
            checkpoint=kept,
        )
    typer.echo(f"{found}\n\nWrote comparison.csv, the figures and results.json to {out}")
