"""Each variable's average effect as a sentence, in the units in which an analyst thinks of it."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from geospec.display.tables import in_words
from geospec.inputs.changes import Change, column_changes, column_move, slope_of
from geospec.inputs.sample import Sample
from geospec.models.svc.effects import CRITICAL
from geospec.models.svc.menu import simple_columns

BASES = {"log": np.e, "log10": 10.0, "log2": 2.0}


def number(value: float) -> str:
    return in_words(value, 2 if abs(value) < 1 else 3)


def two_places(value: float) -> str:
    return f"{round(value, 2) + 0.0:.2f}"


def with_interval(value: float, se: float) -> tuple[str, str]:
    """An estimate and its 95% interval, rounded to the second digit of the interval's reach.

    >>> with_interval(1.0912, 0.003)
    ('1.0912', '1.0853 to 1.0971')
    """
    reach = CRITICAL * se
    places = 1 - int(np.floor(np.log10(max(reach, 1e-5 * abs(value), 1e-300))))
    middle, low, high = (in_words(round(float(value + side * reach), places), 7) for side in (0, -1, 1))
    return middle, f"{low} to {high}"


def logarithm(term: str) -> tuple[str, float] | None:
    """What a term is the logarithm of, and its base.

    >>> logarithm("np.log10(a / (b + 1))"), logarithm("log(a) - log(b)")
    (('a / (b + 1)', 10.0), None)
    """
    match = re.fullmatch(r"(?:np\.)?(log|log10|log2)\((.+)\)", term)
    if not match or np.cumsum([(one == "(") - (one == ")") for one in match[2]]).min() < 0:
        return None
    return match[2], BASES[match[1]]


def short_names(sample: Sample) -> list[str]:
    """The names of the columns, where a formula's only ``distance_to(...)`` is just "distance"."""
    distance = r"distance_to\([^()]*\)"
    if len({found for name in sample.names for found in re.findall(distance, name)}) != 1:
        return list(sample.names)
    short = [re.sub(distance, "distance", name) for name in sample.names]
    return short if len(set(short)) == sample.k else list(sample.names)


class Subject(NamedTuple):
    """A column of X, or with ``column`` None, a variable through all its terms."""

    name: str
    column: int | None = None

    def change(self, sample: Sample) -> Change:
        """A dummy goes from 0 to 1, with the other levels of its category at 0."""
        if self.column is None:
            return slope_of(sample, self.name)
        change = next(one for one in column_changes(sample) if self.column in one.columns)
        if change.start is None and self.is_dummy(sample):
            return replace(change, start=column_move(sample, self.column, -sample.X[:, self.column]))
        return change

    def is_dummy(self, sample: Sample) -> bool:
        return self.column is not None and bool(np.isin(sample.X[:, self.column], (0, 1)).all())

    def step(self, sample: Sample) -> tuple[str, float]:
        """A change in words, and its size."""
        return self.natural_step(sample) or (f"One more unit of {self.name}", 1.0)

    def natural_step(self, sample: Sample) -> tuple[str, float] | None:
        """That of a dummy, a logarithm or a distance."""
        if self.is_dummy(sample):
            return f"A change from 0 to 1 in {self.name}", 1.0
        if self.column is not None and (logged := logarithm(self.name)):
            return f"10% more {logged[0]}", float(np.log(1.1) / np.log(logged[1]))
        if place := re.fullmatch(r"distance_to(\([-\d., ]+\))", self.name):
            return f"Each {sample.places.unit.rstrip('s')} of distance from {place[1]}", 1.0
        return None


def subjects(sample: Sample) -> list[Subject]:
    """A term that stands alone is its own subject, and otherwise its variables are. Dummies come last."""
    alone, made_of = set(simple_columns(sample)), sample.sources
    terms = [columns for columns in list(sample.terms.values())[sample.has_intercept :] if columns]
    found, variables = [], sample.variables
    for columns in terms:
        own = made_of[columns[0]]
        shared = any(own & made_of[other[0]] for other in terms if other != columns)
        sloped = [name for name in variables if name in own]
        if sloped and (shared or not alone.issuperset(columns)):
            found += [Subject(name) for name in sloped]
        elif not shared:
            found += [Subject(sample.names[column], column) for column in columns]
    return sorted(dict.fromkeys(found), key=lambda subject: subject.is_dummy(sample))


def effect_sentence(
    sample: Sample, subject: Subject, effects: np.ndarray, spills: bool, describes: bool, unsure: bool = False
) -> str:
    """``effects`` are direct, indirect and total, and their errors.

    An effect that ``describes`` the map, as a gradient does, is given even if its interval holds zero. If the
    spillover is ``unsure``, the direct effect leads.
    """
    direct, _, total, direct_se, _, total_se = effects
    (step, size), logged = subject.step(sample), logarithm(sample.y_name)
    y, percent = (logged[0], np.log(logged[1])) if logged else (sample.y_name, 0.0)
    if abs(total * size * percent) > 1.5:  # too large to read in percent
        y, percent = sample.y_name, 0.0

    def change(value: float, se: float) -> tuple[str, str]:
        if not percent:
            return with_interval(value * size, se * size)
        powers = (value + CRITICAL * se * np.array([0, -1, 1])) * size * percent
        middle, low, high = (f"{in_words(100 * one, 2)}%" for one in np.expm1(powers.clip(max=20)))
        return middle, f"{low} to {high}"

    if unsure:
        whole, wide = change(total, total_se)
        direct_only = np.array([direct, 0, direct, direct_se, 0, direct_se])
        lead = effect_sentence(sample, subject, direct_only, False, describes)
        return f"{lead} If there is a spillover, the total is {whole} ({wide})."
    # Where no spillover was found, the chance of a faint one can make the total much less sure than the rest.
    faint = not spills and bool(total_se > 1.5 * direct_se)
    whole, wide = change(total, total_se)
    own, near = change(direct, direct_se)
    figures = f"95% interval {near if faint else wide}"
    if percent or size != 1:
        figures += f"; coefficient {with_interval(total, direct_se if faint else total_se)[0]}"
    if abs(direct) <= CRITICAL * direct_se and abs(total) <= CRITICAL * total_se and not describes:
        return f"{step} makes no clear difference to {y} ({whole}; {figures})."
    amount = f"a change of {own if faint else whole} in {y}"
    if percent:
        amount = f"{whole.lstrip('-')} {'higher' if total > 0 else 'lower'} {y}"
    text = f"{step} goes with {amount} on average{', spillovers included' * spills} ({figures})."
    if spills:
        return f"{text} The direct part is {own} ({near})."
    return text + f" If a spillover too faint to detect is allowed for, the interval is {wide}." * faint
