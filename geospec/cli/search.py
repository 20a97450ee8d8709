"""``geospec search``: let tests choose among the spatial models."""

from typing import Annotated, Any

import typer

from geospec.cli.laboratory import Candidates, Level, Orders, Seed, names
from geospec.cli.options import Formula, Missing, Out, Source, WeightsOption, reads_data
from geospec.errors import GeospecError

FILES = ("steps.csv", "coefficients.csv", "strategies.csv", "frequencies.csv", "intervals.csv")


@reads_data
def command(
    source: Source,
    formula: Formula,
    w: WeightsOption = None,
    strategy: Annotated[
        str,
        typer.Option(
            help="classic, robust, hybrid, hendry, lsve, sve1, sve2, moran, koley-bera; several with commas; "
            "or all."
        ),
    ] = "classic",
    level: Level = None,
    candidate: Candidates = None,
    orders: Orders = 1,
    method: Annotated[str, typer.Option(help="After moran: ml, cochrane-orcutt or durbin.")] = "ml",
    bootstrap: Annotated[
        int | None, typer.Option(help="Repeat the search on this many resamples, such as 999.")
    ] = None,
    seed: Seed = 0,
    missing: Missing = "drop",
    out: Out = None,
) -> None:
    """Choose a spatial model by a sequence of tests, and show each step."""
    import pandas as pd

    from geospec.specification.search import search

    wanted = names(strategy)
    several = len(wanted) != 1 or wanted == ["all"]
    if several and bootstrap is not None:
        message = "--bootstrap repeats one search. Name a single --strategy."
        raise GeospecError(message, "option-not-applicable", option="bootstrap")
    source.check(out, FILES)
    options: dict[str, Any] = {"level": level, "candidates": candidate, "orders": orders, "method": method}
    options |= {"strategy": wanted if several else wanted[0], "missing": missing}
    found: Any = search(formula, source.data, w, **options)
    fit, shown = found.fit, [found]
    estimates = pd.concat([fit.params, fit.bse, fit.pvalues], axis=1).rename_axis("term")
    tables = {"steps": found.steps.set_index("test"), "coefficients": estimates}
    if several:
        tables["strategies"] = found.table
    if bootstrap is not None:
        shown.append(resampled := found.bootstrap(bootstrap, seed=seed))
        tables |= {"frequencies": resampled.frequencies, "intervals": resampled.intervals.rename_axis("term")}
    if out is not None:
        record = {"selected": found.selected, **tables, "steps": found.steps, "warnings": found.warnings}
        shown.append(source.save(out, "search", {f"{name}.csv": tables[name] for name in tables}, record))
    typer.echo("\n\n".join(map(str, shown)))
