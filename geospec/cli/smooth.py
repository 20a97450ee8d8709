"""``geospec smooth``: one smoother, with its tests, curve and maps."""

import math
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from geospec.cli import options as flags
from geospec.cli import questions
from geospec.errors import GeospecError, check_choice

FILES = ("summary.txt", "curve.csv", "curve.png", "coefficients.png", "beta_by_window.csv")
_MOST_MAPS = 12


@flags.reads_data
def command(
    source: flags.Source,
    formula: flags.Formula,
    model: Annotated[
        str, typer.Option("--model", "-m", help="cpar, lwr, semiparametric or multiscale.")
    ] = "cpar",
    window: Annotated[
        str | None,
        typer.Option(help="A share of the rows, candidates (0.1,0.2), or gcv (default), cv, aicc or block."),
    ] = None,
    neighbors: Annotated[str | None, typer.Option(help="The same as a count of rows.")] = None,
    bandwidth: Annotated[str | None, typer.Option(help="The same as a fixed distance: 2km.")] = None,
    criterion: Annotated[
        str | None, typer.Option(help="Chooses among candidates: gcv, cv, aicc or block.")
    ] = None,
    kernel: Annotated[
        str, typer.Option(help="tricube, bisquare, epanechnikov, triangular, triweight, uniform or gaussian.")
    ] = "tricube",
    by: Annotated[
        list[str] | None, typer.Option(help="Smooth over this column, not location. May repeat.")
    ] = None,
    distance: Annotated[
        str | None, typer.Option(help="geographic, mahalanobis, standardized or euclidean.")
    ] = None,
    circular: Annotated[
        list[str] | None,
        typer.Option(help="A --by column that is an angle in radians, or NAME=360. May repeat."),
    ] = None,
    degree: Annotated[int | None, typer.Option(help="lwr, semiparametric: 0, 1 (default) or 2.")] = None,
    varying: Annotated[
        list[str] | None, typer.Option(help="semiparametric: a term whose coefficient varies. May repeat.")
    ] = None,
    cov: Annotated[
        str | None, typer.Option(help="classical (default), robust to unequal variances, or hac.")
    ] = None,
    cluster: flags.Cluster = None,
    cutoff: flags.Cutoff = None,
    family: flags.FamilyOption = None,
    link: flags.LinkOption = None,
    exposure: flags.Exposure = None,
    trials: flags.Trials = None,
    quantile: flags.QuantileOption = None,
    case_weights: flags.CaseWeights = None,
    panel: flags.PanelOption = None,
    effects: Annotated[
        str | None, typer.Option(help="With --panel: none, since smoothers pool periods.")
    ] = None,
    exact: Annotated[
        bool, typer.Option("--exact", help="On large data, neither interpolate nor sample.")
    ] = False,
    draws: Annotated[
        int,
        typer.Option(help="Also test Moran's I and each coefficient's constancy, with so many draws: 199."),
    ] = 0,
    seed: Annotated[int, typer.Option(help="The seed of those draws.")] = 0,
    w: flags.WeightsOption = None,
    effect_of: questions.EffectOf = None,
    at: questions.At = None,
    effect_by: questions.EffectBy = None,
    wald_test: questions.WaldTest = None,
    missing: flags.Missing = "drop",
    out: flags.Out = None,
) -> None:
    """Fit a local regression, whose coefficients vary over the map."""
    given = flags.given(locals(), "model", "draws", "seed", *questions.NAMES)
    asked = questions.Questions.of(locals())

    from geospec.core.outcome import OUTCOME_OPTIONS, choose_family
    from geospec.display.tables import text_table
    from geospec.models.registry import MODELS, for_family, taking

    if w is not None and not draws:
        message = "--weights serves only Moran's I of the residuals. Add --draws 199, or leave it out."
        raise GeospecError(message, "option-needed", option="draws")
    source.check(out, (*FILES, source.predictions_file, *asked.files))
    outcome = choose_family(*(given.pop(option, None) for option in OUTCOME_OPTIONS))
    given |= {size: _sizes(given.get(size)) for size in ("window", "neighbors", "bandwidth")}
    given["circular"] = _periods(circular)
    chosen = MODELS[check_choice("model", model.lower(), taking("window"))].with_options(**given)
    fit: Any = for_family(chosen, outcome).fit_formula(formula, source.data, missing=missing)
    by_window = fit.beta_by_window() if fit.description.smoothing.has_constants else None
    tests = _tests(fit, w, draws, seed) if draws else None
    tables = {"Beta by window": by_window, "Tests": tests}
    shown = [f"{name}\n{text_table(table)}" for name, table in tables.items() if table is not None]
    answers, more = asked.answers({fit.name: fit})
    text = "\n\n".join([fit.summary(), *shown]) + answers
    if out is not None:
        files = {"summary.txt": text, **_files(source, fit), "beta_by_window.csv": by_window, **more}
        record = {"model": fit.name, **fit.to_record(), "coefficients": fit.description.smoothing.spread()}
        record |= {"tests": tests, "warnings": fit.warnings}
        text += "\n\n" + source.save(out, "smooth", files, record)
    typer.echo(text)


def _sizes(text: str | None) -> Any:
    """A number, a word, or a list of them."""
    parts = [flags.as_number(part) for part in text.split(",")] if text is not None else [None]
    return parts if len(parts) > 1 else parts[0]


def _periods(circular: list[str] | None) -> dict[str, Any] | None:
    pairs = [text.rpartition("=")[::2] if "=" in text else (text, str(math.tau)) for text in circular or ()]
    return {name: flags.as_number(period) for name, period in pairs} or None


def _tests(fit: Any, w: str | None, draws: int, seed: int) -> Any:
    import pandas as pd

    tests = pd.DataFrame(columns=["statistic", "pvalue"], dtype=float)
    if fit.description.smoothing.tests_constancy:
        tests = fit.variation_test(draws=draws, seed=seed).rename(lambda term: f"{term} is constant")
    elif w is None and not fit.sample.has_weights:
        message = "For this fit --draws serves only Moran's I, which needs a map. Leave it out."
        raise GeospecError(message, "no-geometry")
    if w is not None or fit.sample.has_weights:
        moran = fit.moran(w, draws=draws, seed=seed)
        tests.loc[f"Residual Moran's I of {moran.estimate:.4f} (z)"] = moran.statistic, moran.pvalue
    return tests


def _files(source: flags.Source, fit: Any) -> dict[str, Any]:
    from geospec.display import output, plots

    smoothing, terms = fit.description.smoothing, fit.description.local_terms[:_MOST_MAPS]

    def coefficients(path: Path) -> None:
        if smoothing.dimensions == 1:
            figure, axes = plots.new_grid(len(terms))
            for term, ax in zip(terms, axes, strict=True):
                fit.plot_fit(term, ax=ax)
        else:
            figure = fit.plot([f"b_{term}" for term in terms])
        plots.save(figure, path)

    drawable = smoothing.dimensions == 1 or hasattr(source.data, "geom_type")  # on one axis, or on a map
    return {
        "curve.csv": partial(output.write_csv, fit.curve, index=False),
        "curve.png": plots.writer(fit.plot_curve),
        "coefficients.png": coefficients if drawable else None,
        source.predictions_file: fit.to_geodataframe(),
    }
