"""The changes in X whose effects can be asked for: a rise in a variable, or a move between categories."""

import numbers
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from geospec.errors import GeospecError, as_given, either, listing, suggestion
from geospec.inputs.formula.contrasts import contrasts_of
from geospec.inputs.formula.derivatives import derivative, input_named
from geospec.inputs.formula.variables import Values, on_rows, unusable_rows
from geospec.inputs.sample import Sample

Moves: TypeAlias = sparse.csc_array
"""How far each cell of X moves."""


@dataclass(frozen=True, eq=False)
class Change:
    """X is first moved by ``held``, to the values named in ``at``, and then changes by ``step``.

    Without a ``start``, the step is the slope of X in a variable. With one it is a whole move, which begins
    once X has gone by ``start`` to the reference category. A mean effect weights the rows by ``shares``,
    whose mean is 1.
    """

    name: str
    step: Moves
    start: Moves | None = None
    held: Moves | None = None
    at: Mapping[str, Any] = field(default_factory=dict)
    shares: np.ndarray | None = None

    @property
    def columns(self) -> np.ndarray:
        """The columns of X that the step moves."""
        return np.flatnonzero(np.diff(self.step.indptr))

    @property
    def path(self) -> "Path":
        return Path(self.step, self.held)

    @property
    def weights(self) -> np.ndarray:
        """What each row counts in a mean effect. They sum to 1."""
        n = self.step.shape[0]
        return np.full(n, 1 / n) if self.shares is None else self.shares / n


class Changes(NamedTuple):
    """The one change of a number, or one for each level of a category that ``levels`` lists."""

    each: Iterable[Change]
    levels: pd.Index | None = None
    reference: Any = None


class Path(NamedTuple):
    """Moves of X that begin at ``origin`` and are ``whole``, or else its slopes there."""

    moves: Moves
    origin: Moves | None = None
    whole: bool = False

    def by_column(self) -> Iterator[tuple[int, np.ndarray, "Span"]]:
        """Each column that moves, with its move and the stretch over which its slope counts."""
        origins = {} if self.origin is None else dict(by_column(self.origin))
        for column, move in by_column(self.moves):
            start = origins.get(column, 0 * move)
            yield (
                column,
                move,
                (start, start + self.whole * move) if self.whole or column in origins else None,
            )


Span = tuple[np.ndarray, np.ndarray] | None
"""How far each row's x lies from its fitted value at the two ends of a stretch. None stands for zeros."""


def by_column(moves: Moves) -> Iterator[tuple[int, np.ndarray]]:
    """Each column that moves, with its move in every row."""
    for column in np.flatnonzero(np.diff(moves.indptr)).tolist():
        move, own = np.zeros(moves.shape[0]), slice(*moves.indptr[column : column + 2])
        move[moves.indices[own]] = moves.data[own]
        yield column, move


def column_move(sample: Sample, column: int, size: np.ndarray | float = 1.0) -> Moves:
    """A move of one column of X alone."""
    ends = np.where(np.arange(sample.k + 1) > column, sample.n, 0)
    return Moves((size * np.ones(sample.n), np.arange(sample.n), ends), shape=sample.X.shape)


def column_changes(sample: Sample) -> Iterator[Change]:
    """One more unit of each column but the intercept. A dummy's begins at its reference category."""
    categories = sample.design.levels if sample.design else {}
    for term, columns in sample.terms.items():
        dummies = term in categories and np.isin(sample.X[:, columns], (0, 1)).all()
        start = Moves(-sample.X * np.isin(np.arange(sample.k), columns)) if dummies else None
        for column in columns:
            if column >= sample.has_intercept:
                yield Change(sample.names[column], column_move(sample, column), start)


def slope_of(sample: Sample, variable: str, at: Mapping[str, Any] | None = None) -> Change:
    """A small rise in a variable, through every term that it enters."""
    if sample.design is None:
        if variable not in sample.variables or at:
            raise GeospecError(f"{variable!r} is not one of {listing(sample.variables)}.", "no-variable")
        return Change(variable, column_move(sample, sample.names.index(variable)))
    held = _held_values(sample, at or {})
    step = derivative(sample.design, variable, sample.values, held, sample.n)
    return Change(variable, step, None, _moves_to(sample, held), at or {})


def changes_of(sample: Sample, variable: str, at: Mapping[str, Any]) -> Changes:
    """The slope of a number, or the move from a category's reference to each of its other levels."""
    if not sample.design or not (contrasts := contrasts_of(sample.design, variable, sample.values, sample.n)):
        return Changes([slope_of(sample, variable, at)])
    contrasts = replace(contrasts, values=sample.values | (values := _held_values(sample, at)))
    held, start = _moves_to(sample, values), Moves(contrasts.at_reference() - sample.X)
    start = start if held is None else start - held
    each = (Change(variable, step, start, held, at) for step in contrasts.steps())
    return Changes(each, contrasts.index, contrasts.levels[0])


def holding(sample: Sample, at: Mapping[str, Any]) -> Moves | None:
    """How X moves if every row takes the values of ``at``."""
    return _moves_to(sample, _held_values(sample, at))


def _moves_to(sample: Sample, held: Values) -> Moves | None:
    if sample.design is None or not held:
        return None
    return Moves(sample.design.matrix(sample.values | held, sample.n) - sample.X)


def _held_values(sample: Sample, at: Mapping[str, Any]) -> Values:
    if (design := sample.design) is None or not at:
        return {}
    held: Values = {}
    for name, value in at.items():
        try:
            own = input_named(design, name).name
        except GeospecError as error:
            raise GeospecError(
                f"{as_given('at')} holds variables of the formula, and {error} For the effect in each group "
                f"of another column, give {either(f'by={name!r}', '--effect-by')}."
            ).coded("no-variable", variable=name) from None
        held |= {s: _constant(sample.values[s], name, value) for s in design.inputs if s.name == own}
    factors = [each for each in design.parsed.factors.values() if any(s in held for s in each.inputs)]
    n = 1 if all(source in held for each in factors for source in each.inputs) else sample.n
    values = on_rows(sample.values | held, np.arange(n))
    if causes := unusable_rows(factors, values, np.ones(n, dtype=bool), design.states):
        raise GeospecError(
            f"{as_given('at', dict(at))} cannot be used, since there {' and '.join(causes)}. "
            "Choose another value."
        ).coded("bad-value", option="at")
    return held


def _constant(column: pd.Series, name: str, value: Any) -> pd.Series:
    """A column of the same kind that holds ``value`` in every row. A label may be given as its text."""
    if column.dtype.kind == "f":
        return pd.Series(np.full(len(column), as_number(name, value)))
    labels, text = column.drop_duplicates(), str(value)
    same = [
        row
        for row, label in labels.items()
        if label == value or text in (str(label), str(label).removesuffix(" 00:00:00"))
    ]
    if not same:
        raise GeospecError(
            f"{name} has no category {value!r} in the fitted data.{suggestion(value, labels)} "
            f"Choose from {listing(sorted(labels, key=str), 30)}."
        ).coded("unseen-category", variable=name)
    return column.loc[[same[0]] * len(column)].reset_index(drop=True)


def as_number(name: str, value: Any) -> float:
    """The value at which a numeric variable is held. A command gives True and False as text."""
    if isinstance(value, str) and value.lower() in ("true", "false"):
        return float(value.lower() == "true")
    if isinstance(value, numbers.Real | np.bool_) and np.isfinite(float(value)):
        return float(value)
    raise GeospecError(f"{name} is a number, so it cannot be held at {value!r}.", "bad-value", option="at")
