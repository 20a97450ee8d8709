"""The options that say what kind of outcome a model explains, and the family that they name."""

from dataclasses import dataclass
from numbers import Real
from typing import Literal, cast, get_args

from geospec.core.discrete import Binomial, Link, NegativeBinomial, Poisson
from geospec.core.family import Family, Gaussian, Quantile
from geospec.errors import GeospecError, as_given, bad_value, check_choice, keyword

FamilyName = Literal["gaussian", "poisson", "negative-binomial", "binomial"]
FAMILIES: tuple[str, ...] = get_args(FamilyName)
OUTCOME_OPTIONS = ("family", "link", "exposure", "trials", "quantile")
_LINKS = {"gaussian": ("identity",), "binomial": ("logit", "probit")}


@dataclass(frozen=True, eq=False, kw_only=True)
class WithFamily:
    """The fields of a model that takes counts and successes."""

    family: FamilyName = "gaussian"
    link: Link | None = None
    exposure: str | None = None
    trials: str | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class WithQuantile:
    """The field of a model that can fit a quantile instead of the mean."""

    quantile: float | None = None


def choose_family(
    family: str | None = None,
    link: str | None = None,
    exposure: str | None = None,
    trials: str | None = None,
    quantile: float | None = None,
) -> Family:
    """The family that the options name. One that does not suit it is refused.

    >>> choose_family("binomial", "probit")
    Binomial(trials=None, link='probit')
    """
    name = check_choice("family", "gaussian" if family is None else family, FAMILIES)
    counts = name in ("poisson", "negative-binomial")
    _check_column("exposure", exposure, name, "poisson", "negative-binomial")
    _check_column("trials", trials, name, "binomial")
    links = _LINKS.get(name, ("log",))
    if link is not None and link not in links:
        owner = f" It belongs to {keyword('family', 'binomial')}." if link in _LINKS["binomial"] else ""
        taken = " or ".join(map(repr, links))
        message = f"{as_given('link', link)} does not suit the {name} family, which takes {taken}.{owner}"
        raise GeospecError(message, "option-not-applicable", option="link")
    if quantile is not None:
        if name != "gaussian":
            raise GeospecError(
                f"{keyword('quantile')} and {as_given('family', name)} ask for different models: a quantile "
                "assumes no distribution. Give one of them."
            ).coded("option-not-applicable", option="quantile")
        return Quantile(_checked_quantile(quantile))
    if counts:
        return (Poisson if name == "poisson" else NegativeBinomial)(exposure)
    return Binomial(trials, cast(Link, link or "logit")) if name == "binomial" else Gaussian()


def _check_column(option: str, column: object, family: str, *families: str) -> None:
    if column is not None and not isinstance(column, str):
        message = f"{as_given(option)} takes the name of a column, or an expression. Put the values in one."
        raise GeospecError(message, "wrong-type", option=option)
    if column is not None and family not in families:
        owners = " or ".join(keyword("family", name) for name in families)
        message = f"{as_given(option, column)} belongs to {owners}. Choose that, or leave it out."
        raise GeospecError(message, "option-not-applicable", option=option)


def _checked_quantile(quantile: object) -> float:
    if isinstance(quantile, Real) and 0 < float(quantile) < 1:
        return float(quantile)
    raise bad_value("quantile", quantile, "give one number between 0 and 1, such as 0.5 for the median")
