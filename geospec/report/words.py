"""The sentences of the report that depend on the kind of outcome."""

from dataclasses import dataclass, replace

from geospec.core.discrete import Discrete, NegativeBinomial
from geospec.core.family import Gaussian, Quantile
from geospec.core.periods import one_view
from geospec.display.tables import in_words
from geospec.evaluation.basis import Basis
from geospec.evaluation.scale import scale_of
from geospec.inputs.sample import Sample
from geospec.models.registry import display_name, plain_model


@dataclass(frozen=True)
class Words:
    """The defaults are for the mean of a continuous outcome."""

    linear: bool
    plain: str
    maps: str = (
        "A reduced form predicts from the regressors alone, and a structural prediction also uses the "
        "neighbours' observed values."
    )
    curves: str = "total effect of the variable"
    leaning: str = ""
    """Another reason why a curve can lean away from the points."""
    residuals: str = "Patches of one colour are pattern that the model has missed."
    structural: str = "Structural pseudo-R²"
    score: str = ""
    effect: str = ""
    alternatives: str = "models, weights and windows"
    rests_on: str = "model, weights or window"
    varying: str = ""
    coefficients: str = "In the other parametric models each coefficient is the impact."


def words_for(basis: Basis) -> Words:
    family, sample = basis.family, basis.sample
    words = Words(linear=isinstance(family, Gaussian), plain=display_name(plain_model(family).name))
    if isinstance(family, Quantile):
        words = _quantile(words, family.quantile)
    elif isinstance(family, Discrete):
        words = _discrete(words, family, sample)
    if basis.absorb is not None:
        words = replace(
            words,
            maps=f"Predictions include the fixed effects. {words.maps}",
            leaning="With fixed effects it follows the differences within their groups.",
        )
    return words if sample.panel is None else _panel(words, sample)


def _panel(words: Words, sample: Sample) -> Words:
    return replace(
        words,
        maps=f"They show {one_view(sample).label}, and predictions.gpkg holds every period. Predictions "
        f"include any effects of places and periods. {words.maps}",
        score=f"{words.score} Unit effects reproduce each place's mean, so in sample they fit far better "
        "than any model without them.".lstrip(),
        leaning="With unit effects it follows the changes within places, while the points mostly show the "
        "differences between them.",
        alternatives="models and other effects",
        rests_on="model or of the panel's effects",
    )


def _quantile(words: Words, tau: float) -> Words:
    return replace(
        words,
        maps=f"Each model maps the value that {100 * tau:g}% of such places stay below. {words.maps}",
        residuals=f"About {100 * (1 - tau):g}% of the rows should lie above the quantile, scattered over "
        "the map.",
        structural="… structural",
        score=f"The check loss weighs an outcome above the prediction by {tau:g} and one below it by "
        f"{1 - tau:g}, so it is least at the true quantile.",
        effect=f" on the {tau:g} quantile",
    )


def _discrete(words: Words, family: Discrete, sample: Sample) -> Words:
    smoothed = "A smoothed map weighs each row's own outcome against its terms and its neighbours"
    if family.columns:
        scale, size = scale_of(family, sample), family.size(sample)
        maps = (
            f"They show {scale.label}, which is {in_words(scale.unit * sample.y.sum() / size.sum(), 3)} "
            f"over all rows. Observed values are unsteady where {family.columns[0]} is small. {smoothed}, "
            "and leans on them most there."
        )
    else:
        opening = "Outcomes are 0 or 1, and the models give probabilities. " if family.binary else ""
        maps = f"{opening}{smoothed}."
    score = "The deviance is 0 for a perfect prediction, and grows as the observed outcome gets less likely."
    if isinstance(family, NegativeBinomial):
        alpha = in_words(family.scoring_alpha(sample), 3)
        score += f" All models are scored at one dispersion, that around a common rate (alpha = {alpha})."
    link = str(family.options.get("link", "log"))
    index = {
        "log": "the log of the rate",
        "logit": "the log of the odds",
        "probit": "the probit of the probability",
    }[link]
    return replace(
        words,
        maps=maps,
        curves="effect of the variable in the same place, without any spillover",
        residuals=f"Each is observed minus fitted, in standard deviations. {words.residuals} A model that "
        "smooths has used each row's own outcome, so its residuals are small in any case.",
        structural="… after smoothing",
        score=score,
        varying=f"Values are changes in {index}{'' if link == 'probit' else ': +0.7 is twice as high'}. ",
        effect=f" on a row's {family.mean_label}",
        coefficients=f"Coefficients are changes in {index}, and impacts changes in the {family.mean_label}.",
    )
