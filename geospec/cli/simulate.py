"""``geospec simulate``: Monte Carlo experiments on your own map or on a lattice."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from geospec.cli import laboratory
from geospec.cli.laboratory import names, resumable
from geospec.cli.options import Missing, Out, Source, WeightsOption, command_line, reads_data
from geospec.errors import GeospecError, bad_value


@functools.partial(reads_data, optional=True)
def command(
    source: Source | None,
    formula: Annotated[str | None, typer.Argument(help='The model, or its terms alone: "~ x1 + x2".')] = None,
    w: WeightsOption = None,
    lattice: Annotated[
        int | None, typer.Option(help="In place of FILE, the side of a square lattice.")
    ] = None,
    rho: Annotated[str | None, typer.Option(help="Strengths of the lag of y, such as 0,0.3,0.6.")] = None,
    lam: Annotated[
        str | None, typer.Option("--lambda", "--lam", help="Strengths of the error process.")
    ] = None,
    theta: Annotated[str | None, typer.Option(help="Coefficients of WX.")] = None,
    car: Annotated[str | None, typer.Option(help="Strengths of a CAR field, on binary weights.")] = None,
    drift: Annotated[
        str | None, typer.Option(help="Shares by which slopes change from west to east.")
    ] = None,
    beta: Annotated[str | None, typer.Option(help="One coefficient for all, or one for each.")] = None,
    sigma2: Annotated[float | None, typer.Option(help="The variance of the error.")] = None,
    strategies: Annotated[
        str, typer.Option("--strategies", "--strategy", help="With commas, or all.")
    ] = "all",
    estimators: Annotated[str | None, typer.Option(help="Models fitted without tests. Default: ols.")] = None,
    level: laboratory.Level = None,
    candidate: laboratory.Candidates = None,
    orders: laboratory.Orders = 1,
    replications: Annotated[int, typer.Option(help="Draws of each case.")] = 1000,
    seed: laboratory.Seed = 0,
    workers: laboratory.Workers = 1,
    scheduler: laboratory.Scheduler = None,
    checkpoint: laboratory.Checkpoint = None,
    missing: Missing = "drop",
    out: Out = None,
) -> None:
    """Measure how often each strategy finds the true model, and how biased least squares is.

    With FILE and FORMULA alone, each model as fitted to your data is in turn the truth. Otherwise each
    combination of --rho, --lambda, --theta, --car and --drift is a case. With --out, a rerun resumes.
    """
    from geospec.display import output
    from geospec.experiments import api, simulation

    if (source is None) == (lattice is None) or (source is not None and formula is None):
        message = "Give either FILE and FORMULA, or --lattice with the number of squares on a side."
        raise GeospecError(message, "option-needed", option="lattice")
    lists = {"rho": rho, "lam": lam, "theta": theta, "car": car, "drift": drift, "beta": beta}
    design: dict[str, Any] = {
        option: _numbers(option, text) for option, text in lists.items() if text is not None
    }
    others = {"lattice": lattice, "sigma2": sigma2, "estimators": estimators and names(estimators)}
    design |= {option: value for option, value in others.items() if value is not None}
    as_fitted = not design and formula is not None and bool(formula.rpartition("~")[0].strip())
    experiment: Callable[..., simulation.Simulation] = api.reliability if as_fitted else api.simulate
    inputs: tuple[Path, ...] = source.files if source else ()
    if out is not None:
        output.check_folder(out, simulation.FILES, inputs)
    searches = {"strategies": names(strategies), "level": level, "candidates": candidate, "orders": orders}
    running = {"replications": replications, "seed": seed, "workers": workers, "scheduler": scheduler}
    with resumable(out, checkpoint) as kept:
        data = source.data if source else None
        found = experiment(
            formula, data, w, missing=missing, checkpoint=kept, **design, **searches, **running
        )
        if out is not None:
            origin = source.provenance if source else {"command": command_line.get()}
            simulation.save(found, out, origin, inputs)
    typer.echo(f"{found}" + (f"\n\nWrote the tables, plots and results.json to {out}" if out else ""))


def _numbers(option: str, text: str) -> float | list[float]:
    try:
        values = [float(value) for value in names(text)]
    except ValueError:
        raise bad_value(option, text, "give numbers such as 0,0.3,0.6") from None
    return values[0] if len(values) == 1 else values
