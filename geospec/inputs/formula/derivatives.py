"""How the columns of X change with a variable, through logs, splines and interactions."""

from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from scipy import sparse

from geospec.errors import GeospecError, listing, suggestion
from geospec.inputs.formula.encoding import Encoding, encode, factor_value, factor_values
from geospec.inputs.formula.expressions import Expression, Input
from geospec.inputs.formula.variables import Values, plain

_MOST_KEPT = 5_000_000  # cells; a report asks for the same derivatives in dozens of fits
_kept: WeakKeyDictionary[Encoding, dict[str, tuple[Values, sparse.csc_array]]] = WeakKeyDictionary()


def derivative(design: Encoding, variable: str, fitted: Values, held: Values, n: int) -> sparse.csc_array:
    """dX/dvariable by central differences, with categories and true-or-false terms held fixed.

    It is taken at the ``fitted`` values, but for those that are ``held`` at others.
    """
    kept = {} if held else _kept.setdefault(design, {})
    if (known := kept.get(str(variable))) is not None and known[0] is fitted:
        return known[1]
    found = sparse.csc_array(_differences(design, variable, fitted, fitted | held, n))
    if found.nnz * (len(kept) + 1) <= _MOST_KEPT:
        kept[str(variable)] = fitted, found
    return found


def _differences(design: Encoding, variable: str, fitted: Values, values: Values, n: int) -> np.ndarray:
    source = input_named(design, variable)
    factors = factor_values(design.parsed, values, design.states, n)
    moving = _moving(design, source, values)
    if not moving:
        raise GeospecError(
            f"{variable!r} enters the model only as a category, so it has no slope. Read its "
            "coefficients, or compare predictions for changed data."
        ).coded("no-slope", variable=variable)
    x, seen = values[source].to_numpy(), fitted[source].to_numpy()
    spread = seen.std() or 1.0
    # A positive variable may stand in a logarithm, so its step shrinks with it.
    positive = (seen > 0).all() and (x > 0).all()
    step = 1e-5 * (np.minimum(x, spread) if positive else spread) + 1e-12 * np.abs(x)

    def at(moved: np.ndarray) -> np.ndarray:
        changed = values | {source: pd.Series(moved)}
        return encode(
            design.spec, factors | {f.text: factor_value(f, changed, design.states, n) for f in moving}, n
        )[0]

    def towards(to: np.ndarray) -> np.ndarray:
        try:
            there = at(to)
        except GeospecError:  # A term such as bs() is refused beyond the range of the data.
            there = at(to := np.where((to < seen.min()) | (to > seen.max()), x, to))
        return (there - here) / (to - x)[:, None]

    here = at(x)
    with np.errstate(all="ignore"):
        up, down = towards(x + step), towards(x - step)
    # At a jump, or at the end of a function's domain, only one side has a slope.
    smooth = (
        np.abs(up - down) <= 10 * np.minimum(np.abs(up), np.abs(down)) + np.abs(here).max(axis=0) / spread
    )
    return np.where(smooth, (up + down) / 2, np.where(np.isnan(down) | (np.abs(up) < np.abs(down)), up, down))


def sloped_variables(design: Encoding, values: Values) -> tuple[str, ...]:
    """The inputs that have a slope."""
    return tuple(source.name for source in design.inputs if _moving(design, source, values))


def _moving(design: Encoding, source: Input, values: Values) -> list[Expression]:
    """The factors that change smoothly with an input."""
    return [
        factor
        for name, factor in design.parsed.factors.items()
        if source in factor.inputs
        and name not in design.levels
        and values[source].dtype.kind == "f"
        and np.asarray(plain(factor.evaluate(values, design.states))).dtype.kind != "b"
    ]


def input_named(design: Encoding, variable: str) -> Input:
    wanted = str(variable).strip("`")
    found = [s for s in design.inputs if s.name == wanted]
    found = found or [
        s
        for s in design.inputs
        if s.measure and "".join(wanted.split()) in (s.measure, "".join(s.name.split()))
    ]
    if len({source.name for source in found}) != 1:
        names = list(dict.fromkeys(source.name for source in design.inputs))
        raise GeospecError(
            f"{variable!r} is not one of the model's variables.{suggestion(variable, names)} "
            f"They are {listing(names, 30)}."
        ).coded("no-variable", variable=variable)
    return min(found, key=lambda source: source.labels)
