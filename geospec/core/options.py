"""Options that several families of models share. A model inherits the fields of those that it takes."""

from collections.abc import Sequence
from dataclasses import dataclass

from geospec.errors import GeospecError
from geospec.inputs.formula.parsing import Labels

Columns = str | Sequence[str] | None

COLUMN_OPTIONS = {
    "cluster": False,
    "case_weights": False,
    "regimes": False,
    "absorb": True,
    "instruments": True,
    "panel": True,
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
class WithGroups:
    """Coefficients for each of the ``regimes``, and a fixed effect for each level of ``absorb``."""

    regimes: str | None = None
    absorb: Columns = None


def named_columns(option: str, value: object) -> tuple[str, ...]:
    """The columns or expressions that one of ``COLUMN_OPTIONS`` names.

    >>> named_columns("absorb", ["STATE", "YEAR"]), named_columns("regimes", None)
    (('STATE', 'YEAR'), ())
    """
    several = COLUMN_OPTIONS[option] and isinstance(value, list | tuple)
    names = () if value is None else tuple(value) if several else (value,)  # type: ignore[arg-type]
    if not all(isinstance(name, str) for name in names) or (several and not names):
        raise GeospecError(
            f"{option}= takes the name of a column{', or a list of names' * COLUMN_OPTIONS[option]}. "
            "Put the values in a column of the data."
        )
    return tuple(dict.fromkeys(map(Labels if option in GROUP_OPTIONS else str, names)))
