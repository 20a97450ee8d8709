"""What a panel changes in a comparison: the models' options, the verdict's caveats and the checks."""

from collections.abc import Callable, Mapping
from functools import partial

from geospec.core.model import Model
from geospec.core.options import Effects, panel_keys
from geospec.core.result import EFFECTS, Result
from geospec.errors import GeospecError, joined, listing, quietly
from geospec.evaluation.sensitivity import Run, Runs, measured
from geospec.inputs.panel.layout import PanelKeys
from geospec.inputs.sample import Sample
from geospec.models.registry import MODELS, display_name

Wanted = dict[str, Model[Result] | Result]

NO_EXPLANATION = (
    "There is no account of why neighbours are alike, since the combined model takes no panel. For that, "
    "compare one period, or the places' means."
)
_OTHER_EFFECTS = ("none", "unit", "both")


def on_panel(wanted: Wanted, panel: object, effects: str | None) -> tuple[Wanted, PanelKeys | None]:
    """Give the models the panel that was asked for, or else that of the fitted results."""
    fitted = {label: one for label, one in wanted.items() if isinstance(one, Result)}
    own = {label: fit.sample.panel and fit.sample.panel.keys for label, fit in fitted.items()}
    keys = panel_keys(next(filter(None, own.values()), None) if panel is None else panel, effects)
    if keys is None:
        return wanted, None
    if others := [label for label in own if own[label] != keys]:
        raise GeospecError(
            f"{listing(others)} must be fitted with panel={keys!r} too, so that every model leaves out the "
            "same whole places."
        )
    models = {label: one for label, one in wanted.items() if isinstance(one, Model)}
    if effects not in (None, "none") and not any(map(_takes_effects, models.values())):
        raise GeospecError(f"effects={effects!r} applies to none of the models to be fitted. Leave it out.")
    return wanted | {label: _with_panel(model, keys, effects) for label, model in models.items()}, keys


def _takes_effects(model: Model[Result]) -> bool:
    return getattr(model, "takes_effects", "effects" in model.options)


def _with_panel(model: Model[Result], keys: PanelKeys, effects: str | None) -> Model[Result]:
    """A comparison has no ``cov=``, so the errors are those that hold when a place's errors persist."""
    if model.outcome.name != "gaussian":
        raise GeospecError(f"panel= does not go with {model.outcome.asked}. Leave one of them out.")
    if "panel" not in model.options:
        owners = listing([name for name, one in MODELS.items() if "panel" in one.options], 20)
        raise GeospecError(f"panel= does not apply to {model.name!r}. It belongs to {owners}.")
    model = model.with_options(panel=keys)
    return model.with_options(effects=effects, cov="robust") if _takes_effects(model) else model


def caveats(fits: Mapping[str, Result]) -> list[str]:
    """What the scores of a panel are of, and what they do not show."""
    effects = {label: getattr(fit, "effects", "none") for label, fit in fits.items()}
    sentences = ["Each test holds out whole places, with all their periods."]
    if {"unit", "both", "random"} & set(effects.values()):
        sentences.append(
            "The effect of such a place is unknown, so its level is predicted from the other places' means. "
            "The scores therefore do not tell which effects the slopes need: the Hausman test does."
        )
    pooled = [display_name(label) for label, fit in fits.items() if not _takes_effects(fit.model)]
    if pooled and set(effects.values()) != {"none"}:
        sentences.append(
            f"The periods are pooled in {joined(pooled)}, without the other models' effects, so a poor score "
            "there is no evidence that slopes are constant. effects='none' compares like with like."
        )
    return sentences


def effects_of(fits: Mapping[str, Result]) -> Effects | None:
    """Those of the first fit that has any choice."""
    return next((vars(fit.model)["effects"] for fit in fits.values() if _takes_effects(fit.model)), "none")


def without_intervals(run: Run, fit: Result) -> Run:
    """A smoother's errors count each period as fresh evidence, and would look surer than clustered ones."""
    if fit.sample.panel is None or _takes_effects(fit.model):
        return run
    effects = {
        name: one if isinstance(one, str) else one.filter(EFFECTS) for name, one in run.effects.items()
    }
    return run._replace(effects=effects)


def other_effects(sample: Sample, fits: Mapping[str, Result]) -> list[Callable[[], Runs]]:
    """The runs on sensitivity: each model that takes effects, with the others."""
    return [
        partial(_run, place * len(_OTHER_EFFECTS) + turn, label, fit, effects, sample)
        for place, (label, fit) in enumerate(fits.items())
        for turn, effects in enumerate(_OTHER_EFFECTS)
        if getattr(fit, "effects", effects) != effects
    ]


def _run(place: int, label: str, fit: Result, effects: str, sample: Sample) -> Runs:
    title = f"{display_name(label)} with effects: {effects}"
    try:
        with quietly():
            other = fit.model.with_options(effects=effects).fit(fit.sample)
    except GeospecError as error:
        return {place: f"{title} is left out of the rows on sensitivity: {error}"}
    return {
        place: measured(title, fit.sample.weights.label if fit.model.needs().weights else "", other, sample)
    }
