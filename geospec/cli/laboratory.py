"""Options that ``search``, ``simulate`` and ``reproduce`` share."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Annotated

import typer

Level = Annotated[float | None, typer.Option(help="The level of each test. Default: that of the paper.")]
Candidates = Annotated[
    list[str] | None, typer.Option(help="A term whose lag SVE1 and SVE2 may add. May repeat. Default: all.")
]
Orders = Annotated[int, typer.Option(help="The highest order of contiguity for sve1, sve2 and moran.")]
Seed = Annotated[int, typer.Option(help="Seeds the random draws.")]
Workers = Annotated[int, typer.Option(help="Processes to use, or -1 for every core.")]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on the Dask cluster with this scheduler.")
]
Checkpoint = Annotated[
    Path | None,
    typer.Option(help="Folder that keeps finished replications. Default: inside --out, until the run ends."),
]


def names(text: str) -> list[str]:
    """The items of a list that is written with commas."""
    return [name.strip() for name in text.split(",") if name.strip()]


@contextmanager
def resumable(out: Path | None, checkpoint: Path | None) -> Iterator[Path | None]:
    """Yield the checkpoint folder. The default one is removed when the block succeeds."""
    if checkpoint is not None or out is None:
        yield checkpoint
        return
    folder = out.expanduser() / ".geospec-checkpoint"
    yield folder
    with suppress(OSError):
        for batch in folder.glob("batch-*"):
            batch.unlink()
        folder.rmdir()
