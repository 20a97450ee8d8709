"""The one table of models. Comparisons, tables, the report and the commands know a model only from here."""

from typing import TypeVar

from geospec.core.family import Family
from geospec.core.model import ExplainingModel, Model
from geospec.core.result import Result
from geospec.errors import GeospecError, as_given, check_choice, listing
from geospec.models.api.linear import CAR, GLM, OLS, SAC, SAR, SDEM, SDM, SEM, SLX
from geospec.models.api.quantile import QuantReg
from geospec.models.api.svc import SVC
from geospec.models.field.model import MCAR
from geospec.models.local.models import CPAR, LWR, Multiscale, Semiparametric

AnyModel = TypeVar("AnyModel", bound=Model[Result])

EXPLAINER: ExplainingModel[Result] = SVC()
_ROWS: tuple[Model[Result], ...] = (
    *(OLS(), GLM(), QuantReg()),
    *(SLX(), SAR(), SEM(), SDM(), SDEM(), SAC(), CAR()),
    MCAR(),
    EXPLAINER,
    *(CPAR(), LWR(), Semiparametric(), Multiscale()),
)
MODELS = {model.name: model for model in _ROWS}


def named(option: str, name: object) -> Model[Result]:
    """The model that an option names, with its default options."""
    return MODELS[check_choice(option, name, MODELS)]


def fitting(family: str) -> list[str]:
    """The names of the models that can fit a family."""
    return [name for name, model in MODELS.items() if family in model.families]


def taking(option: str) -> list[str]:
    """The names of the models that have an option."""
    return [name for name, model in MODELS.items() if option in model.options]


def for_family(model: AnyModel, family: Family) -> AnyModel:
    """The model set to a family that it must be able to fit."""
    if family.name not in model.families:
        raise not_applicable("family", family.asked, [model.name], fitting(family.name))
    return model.with_options(**family.options)


def with_required(model: AnyModel, **options: object) -> AnyModel:
    """``with_options``, for options asked of several models. Its refusal names the models that have one."""
    for option, value in options.items():
        if value is not None and option not in model.options:
            raise not_applicable(option, as_given(option), [model.name], taking(option))
    return model.with_options(**options)


def not_applicable(option: str, written: str, lacking: list[str], owners: list[str]) -> GeospecError:
    text = f"{written} does not apply to {listing(lacking)}. It belongs to {listing(owners, 20)}."
    return GeospecError(text, "option-not-applicable", option=option, owners=owners)


def plain_model(family: Family) -> Model[Result]:
    """The first model of a family, which has nothing spatial."""
    return for_family(MODELS[fitting(family.name)[0]], family)


def display_name(label: str) -> str:
    """A label as it stands in a sentence.

    >>> display_name("sar_2"), display_name("semiparametric"), display_name("my model")
    ('SAR_2', 'Semiparametric', 'my model')
    """
    name = label.rstrip("_0123456789")
    return label if name not in MODELS else label.upper() if len(name) <= 4 else label.capitalize()
