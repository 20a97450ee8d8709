"""What a panel changes in a comparison: the models' options, the verdict's caveats and the checks."""

from collections.abc import Callable, Mapping
from functools import partial

from geospec.core.family import Gaussian
from geospec.core.model import Model
from geospec.core.options import panel_keys
from geospec.core.result import Result
from geospec.errors import GeospecError, joined, keyword, listing, quietly
from geospec.evaluation.basis import Basis, check_effects, for_panel
from geospec.evaluation.sensitivity import Runs, left_out, measured
from geospec.inputs.panel.layout import PanelKeys
from geospec.models.registry import display_name

Wanted = dict[str, Model[Result] | Result]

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
            f"{listing(others)} must be fitted with {keyword('panel', keys)} too, so that every model leaves "
            "out the same whole places."
        ).coded("option-needed", option="panel")
    models = {label: for_panel(one, keys, effects) for label, one in wanted.items() if isinstance(one, Model)}
    check_effects(effects, models.values())
    return wanted | models, keys


def caveats(basis: Basis, fits: Mapping[str, Result]) -> list[str]:
    """What the scores of a panel are of, and what they do not show."""
    if basis.sample.panel is None:
        return []
    effects = {fit.model.panel_effects or "none" for fit in fits.values()}
    sentences = ["Each test holds out whole places, with all their periods."]
    if {"unit", "both", "random"} & effects:
        hausman = ": the Hausman test does" if isinstance(basis.family, Gaussian) else ""
        sentences.append(
            "The effect of such a place is unknown, so its level is predicted from the other places' means. "
            f"The scores therefore do not tell which effects the slopes need{hausman}."
        )
    pooled = [display_name(label) for label, fit in fits.items() if not fit.model.panel_effects]
    if pooled and effects != {"none"}:
        sentences.append(
            f"The periods are pooled in {joined(pooled)}, without the other models' effects, so a poor score "
            f"there is no evidence that slopes are constant. {keyword('effects', 'none')} compares like "
            "with like."
        )
    return sentences


def other_effects(basis: Basis, fits: Mapping[str, Result]) -> list[Callable[[], Runs]]:
    """The runs on sensitivity: each model that takes effects, with the others."""
    return [
        partial(_run, place * len(_OTHER_EFFECTS) + turn, label, fit, effects, basis)
        for place, (label, fit) in enumerate(fits.items())
        for turn, effects in enumerate(_OTHER_EFFECTS)
        if fit.model.panel_effects not in (None, effects)
        and fit.model.with_options(effects=effects).panel_effects == effects  # absorb= may hold some
    ]


def _run(place: int, label: str, fit: Result, effects: str, basis: Basis) -> Runs:
    title = f"{display_name(label)} with effects: {effects}"
    try:
        with quietly():
            other = fit.model.with_options(effects=effects).fit(fit.sample)
    except GeospecError as error:
        return {place: left_out(title, error.message)}
    return {place: measured(basis, title, other)}
