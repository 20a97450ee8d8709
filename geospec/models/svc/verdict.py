"""A fit in a few plain sentences."""

import re
from collections.abc import Callable, Sequence

import numpy as np
from scipy import special

from geospec.display.tables import in_words
from geospec.inputs.sample import Sample
from geospec.models.svc import local
from geospec.models.svc.effects import CRITICAL, Effects, Moves
from geospec.models.svc.findings import Evidence
from geospec.models.svc.menu import SPARE_ROWS, simple_columns, sources
from geospec.models.svc.parts import Part
from geospec.models.svc.search import LEVEL

MOST_EFFECTS = 6


def _number(value: float) -> str:
    return in_words(value, 2 if abs(value) < 1 else 3)


def _joined(items: Sequence[str]) -> str:
    return f"{', '.join(items[:-1])}, and {items[-1]}" if len(items) > 2 else " and ".join(items)


class Verdict:
    """Effects come first, then why neighbours are alike, where the effects differ, and the doubts."""

    def __init__(self, sample: Sample, evidence: Evidence, effects: Effects) -> None:
        self.sample, self.evidence, self.effects = sample, evidence, effects
        self.model, self.names = evidence.fitted.posterior, sample.names

    def sentences(self) -> list[str]:
        return [*self._effects(), *self._causes(), *self._rho(), *self._differences(), *self._doubts()]

    def _found(self, kind: str) -> list[int]:
        parts = sorted(part for part in self.model.parts if part.kind == kind)
        return [part.column for part in parts if self.evidence.part(part).found]

    def _effects(self) -> list[str]:
        subjects = self._subjects()
        sentences = [self._effect(lead, moves()) for lead, moves in subjects[:MOST_EFFECTS]]
        rest = len(subjects) - MOST_EFFECTS
        return sentences + [f"The table of impacts has the {rest:,} other effects."] * (rest > 0)

    def _subjects(self) -> list[tuple[str, Callable[[], Moves]]]:
        """A term that stands alone is its own subject. Otherwise its variable is, through all its terms."""
        sample, ones, alone = self.sample, np.ones(self.sample.n), set(simple_columns(self.sample))
        subjects: dict[str, Callable[[], Moves]] = {}
        dummies: dict[str, Callable[[], Moves]] = {}
        made_of = sources(sample)
        uses = {term: made_of[columns[0]] for term, columns in sample.terms.items() if columns}

        def by_column(column: int) -> Callable[[], Moves]:
            return lambda: {column: ones}

        def by_variable(name: str) -> Callable[[], Moves]:
            return lambda: {j: move for j, move in enumerate(sample.derivative(name).T) if move.any()}

        for term, columns in list(sample.terms.items())[sample.has_intercept :]:
            shared = any(uses[term] & others for other, others in uses.items() if other != term)
            sloped = [name for name in sample.variables if name in uses[term]]
            if sloped and (shared or not alone.issuperset(columns)):
                subjects |= {f"One more {self._unit(name)} of {name}": by_variable(name) for name in sloped}
            elif not shared:
                for column in columns:
                    name = self.names[column]
                    if np.isin(sample.X[:, column], (0, 1)).all():
                        dummies[f"Going from 0 to 1 in {name}"] = by_column(column)
                    else:
                        subjects[f"One more {self._unit(name)} of {name}"] = by_column(column)
        return list((subjects | dummies).items())

    def _unit(self, name: str) -> str:
        return (
            self.sample.places.unit.rstrip("s") if re.fullmatch(r"distance_to\([-\d., ]+\)", name) else "unit"
        )

    def _effect(self, lead: str, moves: Moves) -> str:
        direct, _, total, direct_se, _, total_se = self.effects.average(moves)

        def interval(value: float, se: float) -> str:
            return f"{_number(value - CRITICAL * se)} to {_number(value + CRITICAL * se)}"

        y = self.sample.y_name
        if abs(total) <= CRITICAL * total_se and not self.model.doubted[list(moves)].any():
            text = f"{lead} has no clear effect on {y}: {_number(total)}"
        else:
            text = f"{lead} goes with a change in {y} of {_number(total)}"
        spills = self.model.fit.model.lag or any(column in self.model.lagged for column in moves)
        text += f" on average{', spillovers included' * spills} (95% interval {interval(total, total_se)})."
        if spills:
            text = f"{text[:-1]}; the direct part is {_number(direct)} ({interval(direct, direct_se)})."
        return text

    def _differences(self) -> list[str]:
        varying, curved = self._found("varies"), self._found("curve")
        sentences = [self._varying(column) for column in varying] + [
            self._curved(column) for column in curved
        ]
        by_direction = [text for column in self._positional for text in self._by_direction(column)]
        tested = {part.column for part in self.evidence.menu.optional if part.kind == "varies"} - {*varying}
        steady = [self.names[j] for j in sorted(tested) if not (by_direction and j in self._positional)]
        if steady and not varying and not by_direction:
            sentences.append("No slope is found to vary over the map.")
        elif steady:
            sentences.append(f"The slope of {_joined(steady)} is not found to vary over the map.")
        return by_direction + sentences

    @property
    def _positional(self) -> list[int]:
        """The terms that are smooth surfaces themselves, if the model has a field to confuse them with."""
        if not self.model.has_fields:
            return []
        return self.model.columns.lone_positional

    def _part_of_slope(self, part: Part) -> np.ndarray:
        """The average slope, and this part's departures from it."""
        model = self.model
        own = (
            model.columns.slopes(part)
            @ model.coefficients[model.where(part)]
            / model.columns.spreads[part.column]
        )
        return model.slopes(part.column).mean() + own - own.mean()

    def _varying(self, column: int) -> str:
        slopes, region = self._part_of_slope(Part("varies", column)), local.regions(self.sample.places)
        low, high = np.quantile(slopes, [0.05, 0.95])
        means = {local.COMPASS[one]: slopes[region == one].mean() for one in np.unique(region)}
        lowest, *_, highest = sorted(means, key=means.__getitem__) * (1 + (len(means) == 1))
        if means[highest] - means[lowest] < (high - low) / 4:
            where = "in small patches"
        elif low * high <= 0:
            where = f"highest in the {highest} and lowest in the {lowest}"
        else:
            steep, flat = (highest, lowest) if low > 0 else (lowest, highest)
            where = f"steepest in the {steep} and flattest in the {flat}"
        return (
            f"The slope of {self.names[column]} varies over the map, from {_number(low)} to {_number(high)} "
            f"in nine places of ten, {where}."
        )

    def _curved(self, column: int) -> str:
        x, slopes = self.sample.X[:, column], self._part_of_slope(Part("curve", column))
        rows = np.unique(x, return_index=True)[1]
        rows = rows[(np.array([0.1, 0.5, 0.9]) * len(rows)).astype(int)]
        points = [f"{_number(slopes[row])} at {in_words(x[row], 3)}" for row in rows]
        return f"The effect of {self.names[column]} is curved: its slope is {_joined(points)}."

    def _by_direction(self, column: int) -> list[str]:
        model, sectors = self.model, local.sectors(self.sample.X[:, column], self.sample.places)
        loadings = {name: local.gradient(model, column, rows) for name, rows in sectors.items()}
        slopes = {name: float(one @ model.coefficients) for name, one in loadings.items()}
        if len(slopes) < 2:
            return []
        sign, pairs = np.sign(sum(slopes.values())), len(slopes) * (len(slopes) - 1) / 2
        flat, *_, steep = sorted(slopes, key=lambda name: sign * slopes[name])
        chance = -special.ndtri(0.025 / pairs) * model.error(loadings[steep] - loadings[flat])
        least = "flattest" if sign * slopes[flat] > 0 else "reversed"
        doubt = ", a difference that may be chance" * bool(abs(slopes[steep] - slopes[flat]) < chance)
        return [
            f"With the trend counted in, the gradient in {self.names[column]} is steepest to the {steep} "
            f"({_number(slopes[steep])}) and {least} to the {flat} ({_number(slopes[flat])}){doubt}."
        ]

    def _causes(self) -> list[str]:
        evidence, fit, causes = self.evidence, self.model.fit, []
        if evidence.dependence("lag").found and fit.rho > 0:
            causes.append(f"a spillover from the neighbours' outcomes (rho = {fit.rho:.2f})")
        if lagged := self._found("lagged"):
            causes.append(f"the neighbours' {_joined([self.names[j] for j in lagged])}")
        if evidence.any_of(self.model.trends).found:
            causes.append("a broad trend over the map")
        if evidence.dependence("error").found and fit.lam > 0:
            causes.append(f"correlated errors (lambda = {fit.lam:.2f})")
        unlike = [
            f"Neighbours are less alike than chance would make them ({name} = {value:.2f})."
            for kind, name, value in (("lag", "rho", fit.rho), ("error", "lambda", fit.lam))
            if value < 0 and evidence.dependence(kind).found  # type: ignore[arg-type]
        ]
        if causes:
            return [f"Beyond their own variables, neighbours are alike through {_joined(causes)}.", *unlike]
        if unlike or len(evidence.menu.dependences) == 1:
            return unlike
        return ["Beyond their own variables, nothing is found to make neighbours alike."]

    def _rho(self) -> list[str]:
        evidence, chosen = self.evidence, self.evidence.choice.dependence
        if "lag" not in evidence.menu.dependences:
            return []
        plain, left = evidence.plain_rho, evidence.rho_left
        others = any(part.kind != "islands" for part in self.model.parts)
        text = f"A plain SAR finds rho = {plain:.2f}"
        if others and abs(left - plain) >= 0.005:
            text += f"; beside the other parts it {'falls to' if abs(left) < abs(plain) else 'is'} {left:.2f}"
        if evidence.lag_or_error:
            claim = "The spillover is not certain" if chosen == "lag" else "That need not be a spillover"
            return [f"{text}. {claim}: the data cannot separate one from correlated errors."]
        if chosen == "error":
            return [f"{text}. Correlated errors explain that better than a spillover does."]
        return (
            [f"{text}, which is no evidence of a spillover."] if chosen == "none" else [f"{text}."] * others
        )

    def _doubts(self) -> list[str]:
        evidence, sample, doubts = self.evidence, self.sample, []
        chosen, variances = evidence.choice.dependence, evidence.fitted.variances
        other = evidence.dependence("lag" if chosen == "error" else "error")
        if chosen != "none" and not evidence.lag_or_error and other.pvalue < LEVEL:
            doubts.append("There are signs of both a spillover and correlated errors, and the model has one.")
        if evidence.trend_or_error:
            doubts.append("The data cannot separate a trend from correlated errors.")
        if unsure := [self.names[j] for j in evidence.lag_x_or_trend]:
            doubts.append(f"The data cannot separate the neighbours' {_joined(unsure)} from a trend.")
        if shared := [self.names[j] for j in self._found("shared") if self.names[j] not in unsure]:
            doubts.append(f"The trend follows {_joined(shared)}, so the effect rests on nearby differences.")
        doubts += [self._confounded(column) for column in self._positional if self.model.trends]
        if variances.found:
            movers = ["the place" if j < 0 else self.names[j] for j in sorted(variances.with_)]
            doubts.append(f"The errors' variance depends on {_joined(movers)}, which is allowed for.")
        if sample.n - sample.k < SPARE_ROWS:
            doubts.append("There are too few rows to look for spatial causes or curves.")
        elif sample.region.geometry is None:
            doubts.append("Without geometry, no trend or varying slope was looked for.")
        return doubts

    def _confounded(self, column: int) -> str:
        model, name = self.model, self.names[column]
        text = f"The data cannot separate {name}, itself a smooth surface, from the trend"
        if not model.bends(column):
            return f"{text}: its effect is the overall gradient, with an interval widened to allow for that."
        loadings = local.gradient(model, column, np.ones(self.sample.n, dtype=bool))
        slope, reach = loadings @ model.coefficients, CRITICAL * float(model.error(loadings))
        return (
            f"{text}, which widens its interval. As a description of this map, the straight-line gradient is "
            f"{_number(slope)} ({_number(slope - reach)} to {_number(slope + reach)})."
        )
