"""``geospec fit``: one parametric model, or several side by side."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from geospec.cli.options import Formula, Missing, Out, Source, WeightsOption, reads_data
from geospec.errors import GeospecError, check_choice, listing

FILES = (
    "summary.txt",
    "coefficients.csv",
    "impacts.csv",
    "tests.csv",
    "table.html",
    "table.tex",
    "predictions.gpkg",
)


@reads_data
def command(
    source: Source,
    formula: Formula,
    model: Annotated[
        str,
        typer.Option(
            "--model", "-m", help="ols, slx, sar, sem, sdm, sdem, sac, car or mcar, or several: ols,sar."
        ),
    ] = "sar",
    w: WeightsOption = None,
    method: Annotated[str | None, typer.Option(help="ml (default), gmm, cochrane-orcutt or durbin.")] = None,
    cov: Annotated[
        str | None,
        typer.Option(
            help="Standard errors: expected, observed or mcmillen with ml, else classical or robust."
        ),
    ] = None,
    cluster: Annotated[
        str | None, typer.Option(help="ols, slx: the column by which errors are clustered.")
    ] = None,
    lagged: Annotated[list[str] | None, typer.Option(help="A term to lag. May repeat. Default: all.")] = None,
    order: Annotated[int | None, typer.Option(help="Orders of contiguity in WX, or in sem's errors.")] = None,
    error_order: Annotated[int | None, typer.Option(help="sdem: orders of contiguity in the errors.")] = None,
    error_w: Annotated[
        str | None, typer.Option("--error-weights", help="sac: the weights of the errors.")
    ] = None,
    iterate: Annotated[bool, typer.Option("--iterate", help="Iterate Cochrane-Orcutt.")] = False,
    diagonal: Annotated[bool, typer.Option("--diagonal", help="mcar: make P diagonal.")] = False,
    common_rho: Annotated[
        bool, typer.Option("--common-rho", help="mcar: one rho for all variables.")
    ] = False,
    missing: Missing = "drop",
    out: Out = None,
) -> None:
    """Fit parametric models, with their impacts and tests."""
    from geospec.display import output
    from geospec.evaluation.table import table
    from geospec.inputs.sample import build_sample
    from geospec.models.field.model import fit_mcar
    from geospec.models.linear import api

    given = {"method": method, "cov": cov, "cluster": cluster, "lagged": lagged or None, "order": order}
    given |= {"error_order": error_order, "error_w": error_w, "iterate": iterate or None}
    given |= {"diagonal": diagonal or None, "common_rho": common_rho or None}
    plans = _plans(model, {name: value for name, value in given.items() if value is not None})
    if out is not None:
        output.check_folder(out, FILES, source.files)
    sample = build_sample(formula, source.data, w=w, missing=missing, also=[cluster] if cluster else [])
    fits = {
        name: fit_mcar(sample, **options) if name == "mcar" else api.fit(name, sample, **options)
        for name, options in plans.items()
    }
    tests = {name: fit.tests() for name, fit in fits.items()}
    pages = [_page(fit, tests[name]) for name, fit in fits.items()]
    side_by_side = table(fits)
    text = "\n\n".join([*pages, side_by_side.as_text()] if len(fits) > 1 else pages)
    if out is not None:
        _write(out, source, fits, tests, text, side_by_side)
    typer.echo(text)
    if out is not None:
        typer.echo(f"\nWrote {', '.join(FILES)} and results.json to {out}")


def _plans(models: str, given: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Hand each option to the models that take it."""
    from geospec.models.linear.api import MODELS

    takes = {
        name: ("cov", *model.options, *["method"] * (len(model.methods) > 1))
        for name, model in MODELS.items()
    }
    takes["mcar"] = ("diagonal", "common_rho")
    names = [check_choice("--model", name.strip().lower(), takes) for name in models.split(",")]
    plans = {name: {option: given[option] for option in given if option in takes[name]} for name in names}
    for option, value in given.items():
        if not any(option in plan for plan in plans.values()) and (option, value) != ("method", "ml"):
            flag = "--error-weights" if option == "error_w" else f"--{option.replace('_', '-')}"
            users = [name for name, options in takes.items() if option in options]
            raise GeospecError(
                f"{flag} does not apply to {listing(names)}. It belongs to {listing(users, 9)}."
            )
    return plans


def _page(fit: Any, tests: Any) -> str:
    from geospec.display.tables import text_table
    from geospec.numerics.statistic import readable

    return f"{fit.summary()}\n\nTests\n{text_table(readable(tests))}"


def _write(
    out: Path, source: Source, fits: dict[str, Any], tests: dict[str, Any], text: str, table: Any
) -> None:
    import pandas as pd

    from geospec.display import output
    from geospec.display.export import keyed, write_layer

    def plain(content: str) -> output.Writer:
        return lambda path: path.write_text(content + "\n", encoding="utf-8")

    def stacked(frames: dict[str, pd.DataFrame], rows: str) -> output.Writer:
        return partial(output.write_csv, pd.concat(frames, names=["model", rows]))

    coefficients = {name: pd.concat([fit.params, fit.bse, fit.pvalues], axis=1) for name, fit in fits.items()}
    impacts = {name: fit.impacts() for name, fit in fits.items()}
    sample = next(iter(fits.values())).sample
    columns = {"observed": sample.y} | {
        f"{name}_{column}": values.to_numpy()
        for name, fit in fits.items()
        for column, values in fit._columns().drop(columns="observed").items()
    }
    writers = (
        plain(text),
        stacked(coefficients, "term"),
        stacked(impacts, "term"),
        stacked(tests, "test"),
        plain(f'<!doctype html>\n<meta charset="utf-8">\n<title>Fits</title>\n{table.as_html()}'),
        plain(table.as_latex()),
        partial(write_layer, keyed(sample.on_map(pd.DataFrame(columns)), sample.source)),
    )
    models = {
        name: {
            "method": fit.method,
            "standard_errors": fit.cov_type,
            "weights": fit.sample.weights.description,
        }
        | {"nobs": fit.nobs, "llf": fit.llf, "aic": fit.aic, "sigma2": fit.sigma2, "warnings": fit.warnings}
        | {"coefficients": coefficients[name], "impacts": impacts[name], "tests": tests[name]}
        for name, fit in fits.items()
    }
    record = {
        "kind": "fit",
        **output.provenance(source),
        "formula": sample.formula,
        "models": models,
        "warnings": source.warnings,
    }
    output.write_folder(out, dict(zip(FILES, writers, strict=True)), record, source.files)
