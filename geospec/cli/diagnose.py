"""``geospec diagnose``: the tests of a linear regression for spatial dependence."""

from typing import Annotated

import typer

from geospec.cli import options as flags

NEXT = "A small p-value speaks against the null hypothesis. 'geospec search' turns these tests into a model."
PANEL = (
    "A small p-value speaks against the null hypothesis. If serial_correlation is significant, read the "
    "clustered tests: the others then reject too often."
)


@flags.reads_data
def command(
    source: flags.Source,
    formula: flags.Formula,
    w: flags.WeightsOption = None,
    draws: Annotated[
        int | None, typer.Option(help="Resamples for Moran's I. Default: 999, or 199 above 20,000 rows.")
    ] = None,
    seed: Annotated[int, typer.Option(help="Seeds the resamples.")] = 0,
    ml: Annotated[bool, typer.Option(help="Include the tests that fit spatial models.")] = True,
    panel: flags.PanelOption = None,
    effects: flags.EffectsOption = None,
    missing: flags.Missing = "drop",
    out: flags.Out = None,
) -> None:
    """Test a regression for spatial dependence, unequal variances and non-normal errors."""
    from geospec.core.options import panel_keys
    from geospec.display.tables import summarize
    from geospec.inputs.sample import build_sample
    from geospec.models.api.diagnosis import diagnose_sample
    from geospec.numerics.statistic import as_frame
    from geospec.specification.diagnose import with_nulls

    source.check(out, ["tests.csv"])
    sample = build_sample(formula, source.data, w=w, missing=missing, panel=panel_keys(panel, effects))
    tests, warnings = diagnose_sample(sample, draws=draws, seed=seed, ml=ml, effects=effects)
    facts = {**sample.facts(), "Weights": sample.weights.description}
    facts |= {} if panel is None else {"Effects": effects or "unit"}
    frame = with_nulls(as_frame(tests))
    width = frame["null"].str.len().max()
    shown = frame.drop(columns="null")
    shown["null hypothesis".ljust(width)] = frame["null"].str.ljust(width)
    notes = [NEXT if panel is None else PANEL]
    text: str = summarize("Tests of the linear regression", facts, {"": shown}, notes, warnings)
    if out is not None:
        record = {"model": facts, "tests": frame, "warnings": warnings}
        text += "\n\n" + source.save(out, "diagnose", {"tests.csv": frame}, record)
    typer.echo(text)
