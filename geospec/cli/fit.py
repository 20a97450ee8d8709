"""``geospec fit``: one model, or several side by side."""

from dataclasses import replace
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from geospec.cli import options as flags
from geospec.cli import questions
from geospec.errors import as_given

FILES = ("summary.txt", "coefficients.csv", "impacts.csv", "tests.csv", "table.html", "table.tex")


@flags.reads_data
def command(
    source: flags.Source,
    formula: flags.Formula,
    model: Annotated[
        str, typer.Option("--model", "-m", help="One of the models below, or several: ols,sar.")
    ] = "sar",
    w: flags.WeightsOption = None,
    family: flags.FamilyOption = None,
    link: flags.LinkOption = None,
    exposure: flags.Exposure = None,
    trials: flags.Trials = None,
    quantile: flags.QuantileOption = None,
    case_weights: flags.CaseWeights = None,
    regimes: flags.Regimes = None,
    absorb: flags.Absorb = None,
    panel: flags.PanelOption = None,
    effects: flags.EffectsOption = None,
    method: Annotated[
        str | None, typer.Option(help="ml (default), gmm, cochrane-orcutt, durbin or constrained-durbin.")
    ] = None,
    cov: flags.Cov = None,
    cluster: flags.Cluster = None,
    count_effects: Annotated[
        str | None, typer.Option(help="The fixed effects that count in clustered errors: all or nonnested.")
    ] = None,
    cutoff: flags.Cutoff = None,
    time_cutoff: Annotated[
        int | None, typer.Option(help="With --cov hac on a panel: over how many periods it reaches.")
    ] = None,
    kernel: Annotated[
        str | None, typer.Option(help="That of --cov hac (bartlett, parzen, uniform...), or a smoother's.")
    ] = None,
    endog: Annotated[
        list[str] | None, typer.Option(help="A variable or term that is endogenous. May repeat.")
    ] = None,
    instruments: Annotated[
        list[str] | None, typer.Option(help="An outside variable or term that stands in for it. May repeat.")
    ] = None,
    lagged: Annotated[
        list[str] | None,
        typer.Option(help="A term to lag, or none. May repeat. Default: all, or for svc those found."),
    ] = None,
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
    dependence: Annotated[str | None, typer.Option(help="svc: auto (default), none, lag or error.")] = None,
    trend: Annotated[bool | None, typer.Option(help="svc: force a smooth trend in or out.")] = None,
    varying: Annotated[
        list[str] | None, typer.Option(help="svc: a term whose slope varies, or all or none. May repeat.")
    ] = None,
    curves: Annotated[
        list[str] | None, typer.Option(help="svc: a term whose effect is curved, or all or none. May repeat.")
    ] = None,
    reweight: Annotated[
        bool | None, typer.Option(help="svc: force weights for unequal variances in or out.")
    ] = None,
    effect_of: questions.EffectOf = None,
    at: questions.At = None,
    effect_by: questions.EffectBy = None,
    wald_test: questions.WaldTest = None,
    missing: flags.Missing = "drop",
    out: flags.Out = None,
) -> None:
    """Fit models, with their impacts and tests."""
    given, asked = flags.given(locals(), "model", *questions.NAMES), questions.Questions.of(locals())

    from geospec.core.model import sample_for
    from geospec.display.tables import with_tests
    from geospec.evaluation.table import table

    given |= {option: _terms(given.get(option)) for option in ("lagged", "varying", "curves")}
    given |= {switch: given[switch] or None for switch in ("iterate", "diagonal", "common_rho")}
    models = _models(model, {name: value for name, value in given.items() if value is not None})
    names = (*FILES, source.predictions_file)
    source.check(out, [*names, *asked.files])
    sample = sample_for(models, formula, source.data, w, missing)
    fits = {one.name: one.fit(sample) for one in models}
    tests = {name: fit.tests() for name, fit in fits.items()}
    pages = [with_tests(fit.summary(), tests[name]) for name, fit in fits.items()]
    side_by_side = table(fits)
    text = "\n\n".join([*pages, side_by_side.as_text()] if len(fits) > 1 else pages)
    answers, more = asked.answers(fits)
    text += answers
    if out is not None:
        contents, record = _results(fits, tests, side_by_side)
        files = dict(zip(names, [text, *contents], strict=True)) | more
        text += "\n\n" + source.save(out, "fit", files, record | {"warnings": source.warnings})
    typer.echo(text)


class Command(TyperCommand):
    """Its help ends with the registry, which is too slow to import for every command."""

    def format_epilog(self, ctx: Any, formatter: Any) -> None:
        from geospec.models.registry import MODELS

        with formatter.section("Models"):
            formatter.write_dl([(name, model.title) for name, model in MODELS.items()])


def _terms(names: list[str] | None) -> list[str] | bool | None:
    """The words all, none and auto stand for themselves. Write a column of such a name in backquotes."""
    words = {"all": True, "none": False, "auto": None}
    return words[names[0]] if names and len(names) == 1 and names[0] in words else names or None


def _models(names: str, given: dict[str, Any]) -> list[Any]:
    """Hand each option to the models that take it."""
    from geospec.core.options import SHARED_OPTIONS
    from geospec.core.outcome import OUTCOME_OPTIONS, choose_family
    from geospec.models.registry import for_family, named, not_applicable, taking

    models = dict.fromkeys(named("model", name.strip().lower()) for name in names.split(","))
    if outcome := {option: given.pop(option) for option in OUTCOME_OPTIONS if option in given}:
        family = choose_family(**outcome)
        models = dict.fromkeys(for_family(model, family) for model in models)
    for option, value in given.items():
        lacking = [model.name for model in models if option not in model.options]
        unused = len(lacking) == len(models) and (option, value) != ("method", "ml")
        if unused or (lacking and option in SHARED_OPTIONS):
            raise not_applicable(option, as_given(option), lacking, taking(option))
    # Beside a smoother the kernel is the smoother's, unless HAC errors are asked for.
    smoothing = given.get("cov") != "hac" and any("window" in model.options for model in models)
    rest = given | {"kernel": None} if smoothing else given
    chosen: list[Any] = [
        model.with_options(
            **{key: (given if "window" in model.options else rest).get(key) for key in model.options}
        )
        for model in models
    ]
    if not any(model.can_cluster for model in chosen):
        return chosen
    # Beside a model that takes --cluster, one whose method cannot keeps its own errors.
    unable = [model for model in chosen if "cluster" in model.options and not model.can_cluster]
    return [replace(one, cluster=None, count_effects=None) if one in unable else one for one in chosen]


def _results(fits: dict[str, Any], tests: dict[str, Any], table: Any) -> tuple[list[Any], dict[str, Any]]:
    """The contents of the files that follow the summary, and the record."""
    import pandas as pd

    from geospec.evaluation.comparison import side_by_side

    coefficients = {name: fit.coefficient_table() for name, fit in fits.items()}
    impacts = {name: fit.impacts() for name, fit in fits.items()}
    sample = next(iter(fits.values())).sample
    contents = [
        pd.concat(coefficients, names=["model", "term"]),
        pd.concat(impacts, names=["model", "term"]),
        pd.concat(tests, names=["model", "test"]),
        f'<!doctype html>\n<meta charset="utf-8">\n<title>Fits</title>\n{table.as_html()}',
        table.as_latex(),
        sample.on_map(pd.DataFrame(side_by_side(fits))),
    ]
    models = {
        name: fit.to_record()
        | {"weights": fit.sample.weights.description, "warnings": fit.warnings}
        | {"coefficients": coefficients[name], "impacts": impacts[name], "tests": tests[name]}
        for name, fit in fits.items()
    }
    return contents, {"formula": sample.formula, "models": models}
