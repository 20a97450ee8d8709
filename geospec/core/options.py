"""Options that several families of models share. A model inherits the fields of those that it takes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, get_args

from geospec.errors import GeospecError, advice, as_given, check_choice, keyword
from geospec.inputs.formula.parsing import Labels, crossed_factors
from geospec.inputs.panel.layout import PanelKeys, check_keys

Effects = Literal["unit", "time", "both", "random", "none"]
CountEffects = Literal["all", "nonnested"]
Columns = str | Sequence[str] | None
Kind = Literal["reduced", "structural", "trend", "loo"]
KINDS = get_args(Kind)
"""The kinds of prediction."""

COLUMN_OPTIONS = {
    "cluster": True,
    "case_weights": False,
    "regimes": False,
    "absorb": True,
    "instruments": True,
}
"""The options that name further columns, and whether each may name several."""

GROUP_OPTIONS = ("cluster", "regimes", "absorb")
"""Those whose columns are read as labels."""

SHARED_OPTIONS = ("panel", "effects", "case_weights", "regimes", "absorb", "endog", "instruments")
"""Those that change the question. Models that are fitted side by side must all take them."""


@dataclass(frozen=True, eq=False, kw_only=True)
class WithCaseWeights:
    """A row's variance is inversely proportional to its weight."""

    case_weights: str | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class WithClusters:
    """The groups within which errors may be correlated, and which absorbed effects count against the rows."""

    cluster: Columns = None
    count_effects: CountEffects | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class WithGroups:
    """Coefficients for each of the ``regimes``, and a fixed effect for each level of ``absorb``."""

    regimes: str | None = None
    absorb: Columns = None


@dataclass(frozen=True, eq=False, kw_only=True)
class WithInstruments:
    """Variables or terms that are correlated with the error, and the outside ones that stand in for them."""

    endog: Columns = None
    instruments: Columns = None


@dataclass(frozen=True, eq=False, kw_only=True)
class WithPanel:
    """The columns of each row's place and period, and the ``effects`` that those get."""

    panel: Sequence[str] | None = None
    effects: Effects | None = None


def panel_keys(panel: object, effects: object = None) -> PanelKeys | None:
    """Check ``panel=`` beside ``effects=``."""
    if effects is not None:
        check_choice("effects", effects, get_args(Effects))
        if panel is None:
            absorb = advice(", or for the fixed effects of other groups use {}", absorb=...)
            raise GeospecError(
                f"{as_given('effects', effects)} belongs to a panel. Name its columns, as in "
                f"{keyword('panel', ('STATE', 'YEAR'))}{absorb}."
            ).coded("option-needed", option="panel")
    return None if panel is None else check_keys(panel)


def named_columns(option: str, value: object) -> tuple[str, ...]:
    """The columns or expressions that one of ``COLUMN_OPTIONS`` names.

    >>> named_columns("absorb", ["STATE", "YEAR"]), named_columns("regimes", None)
    (('STATE', 'YEAR'), ())
    """
    several = COLUMN_OPTIONS[option] and isinstance(value, list | tuple)
    names = () if value is None else tuple(value) if several else (value,)  # type: ignore[arg-type]
    if not all(isinstance(name, str) for name in names) or (several and not names):
        raise GeospecError(
            f"{as_given(option)} takes the name of a "
            f"column{', or a list of names' * COLUMN_OPTIONS[option]}. Put the values in a column of the "
            "data."
        ).coded("wrong-type", option=option)
    if option == "instruments":
        return tuple(dict.fromkeys(factor for name in names for factor in crossed_factors(str(name))))
    return tuple(dict.fromkeys(map(Labels if option in GROUP_OPTIONS else str, names)))
