"""``geospec demo``: the whole path on data that ships with the package."""

import importlib
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from geospec.cli.compare import deliver
from geospec.cli.process import loading_early
from geospec.cli.quoting import command_text

FORMULA = "log(POP / area()) ~ distance_to(-71.0589, 42.3601) + OLD_SHARE"
LIBRARIES = ("geospec.evaluation.api", "geospec.report.page", "libpysal")  # loaded while the loops compile


def command(
    out: Annotated[Path, typer.Option(help="The folder for the maps and the report.")] = Path("geospec-demo"),
) -> None:
    """Compare models of Boston's population density, offline."""
    from geospec.numerics.local import first_use
    from geospec.numerics.parallel import run_all

    if first_use.is_due():
        loops = first_use.compile_curve, first_use.compile_moments
        run_all([lambda: _prepare(out, LIBRARIES), *loops], 0, "Compiling, this once")
    else:
        _prepare(out)

    from geospec.datasets import boston
    from geospec.evaluation.api import compare

    with loading_early(smooths=True, reports=True):
        comparison = compare(FORMULA, boston())
    deliver(comparison, out, {"command": command_text(["demo", "--out", str(out)])})
    typer.echo('For your own data: geospec compare FILE "y ~ x1 + log(x2)" --out results')


def _prepare(out: Path, libraries: Sequence[str] = ()) -> None:
    from geospec.display.output import check_folder
    from geospec.report.folder import FILES

    check_folder(out, FILES)
    typer.echo("How does Boston's population density vary with distance and with the share of old homes?\n")
    for name in libraries:
        importlib.import_module(name)
