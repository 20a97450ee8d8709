"""``geospec check``: what was read, and what to do about it."""

import typer

from geospec.cli.options import Out, Source, WeightsOption, reads_data
from geospec.errors import GeospecError
from geospec.paths import expanded


@reads_data
def command(source: Source, w: WeightsOption = None, out: Out = None) -> None:
    """Report what a file holds and what needs mending. With --out, draw the neighbour graph."""
    from geospec.display.tables import summarize
    from geospec.inputs.inspection import inspect_frame

    found = inspect_frame(source.data, w)
    findings = list(dict.fromkeys(source.warnings + found.findings))
    notes = [f"- {finding}" for finding in findings] or ["Nothing needs attention."]
    typer.echo(summarize(source.path.name, found.facts, {"Columns": found.columns}, notes))
    if out is None:
        return
    from geospec.display import graph, plots

    weights = found.weights
    if weights is None or weights.geometry is None:
        message = "There is no neighbour graph to draw. Mend what is listed above, or leave out --out."
        raise GeospecError(message, "no-geometry")
    record = {"facts": found.facts, "findings": findings, "columns": found.columns}
    with plots.offscreen():
        drawn = graph.neighbour_graph(weights.geometry, weights.raw, weights.description)
        source.save(out, "check", {"neighbours.png": lambda path: plots.save(drawn, path)}, record)
    typer.echo(f"\nThe neighbour graph is in {expanded(out) / 'neighbours.png'}.")
