"""A fit in a few plain sentences."""

import numpy as np
from scipy import special

from geospec.display.tables import in_words
from geospec.errors import joined
from geospec.inputs.sample import Sample
from geospec.models.svc import surfaces
from geospec.models.svc.effects import Effects
from geospec.models.svc.findings import Evidence
from geospec.models.svc.menu import SPARE_ROWS
from geospec.models.svc.parts import Part
from geospec.models.svc.search import LEVEL
from geospec.models.svc.wording import (
    Subject,
    effect_sentence,
    number,
    short_names,
    subjects,
    two_places,
    with_interval,
)

MOST_EFFECTS = 6
MOST_DESCRIBED = 3  # varying slopes, and curves


class Verdict:
    """Effects come first, then why neighbours are alike, where the effects differ, and the doubts."""

    def __init__(self, sample: Sample, evidence: Evidence, effects: Effects) -> None:
        self.sample, self.evidence, self.effects = sample, evidence, effects
        self.model, self.names = evidence.fitted.posterior, short_names(sample)

    def sentences(self) -> list[str]:
        return [*self._effects(), *self._causes(), *self._rho(), *self._differences(), *self._doubts()]

    def _found(self, kind: str) -> list[int]:
        parts = sorted(part for part in self.model.parts if part.kind == kind)
        return [part.column for part in parts if self.evidence.parts[part].found]

    def _effects(self) -> list[str]:
        model, sentences, every = self.model, [], subjects(self.sample)
        for subject in every[:MOST_EFFECTS]:
            change = subject.change(self.sample)
            spills = model.fit.model.lag or any(column in model.lagged for column in change.columns)
            describes = bool(model.confounded[change.columns].any())
            sentences.append(self._effect(subject, self.effects.average(change), spills, describes))
        rest = len(every) - MOST_EFFECTS
        return sentences + [f"The table of impacts has {rest:,} more."] * (rest > 0)

    def _effect(self, subject: Subject, effects: np.ndarray, spills: bool, describes: bool) -> str:
        unsure = self.model.fit.model.lag and self.evidence.lag_or_error
        return effect_sentence(self.sample, subject, effects, spills, describes, unsure)

    def _differences(self) -> list[str]:
        varying, curved = self._found("varies"), self._found("curve")
        sentences = []
        for columns, describe, others in [
            (varying, self._varying, "The slope also varies for"),
            (curved, self._curved, "The effect is also curved for"),
        ]:
            sentences += [describe(column) for column in columns[:MOST_DESCRIBED]]
            if rest := [self.names[column] for column in columns[MOST_DESCRIBED:]]:
                sentences.append(f"{others} {joined(rest)}.")
        by_direction = [text for column in self._positional for text in self._by_direction(column)]
        if not varying and not by_direction and any(part.kind == "varies" for part in self.evidence.parts):
            sentences.append("No slope is found to vary over the map.")
        return by_direction + sentences

    @property
    def _positional(self) -> list[int]:
        """The terms that are smooth surfaces themselves, if the model has a field to confuse them with."""
        if not self.model.has_fields:
            return []
        return self.model.columns.sole_spatial_columns

    def _part_of_slope(self, part: Part) -> np.ndarray:
        """The average slope, and this part's departures from it."""
        model = self.model
        own = (
            model.columns.slopes(part)
            @ model.coefficients[model.where(part)]
            / model.columns.spreads[part.column]
        )
        return model.slopes(part.column).mean() + own - own.mean()

    def _through_others(self, column: int, row: int | None = None) -> float:
        """What the square of a column's variable, and its interactions, add to its mean slope."""
        return float(self.model.trend_changes(surfaces.other_terms(self.sample, column, row))[0].mean())

    def _varying(self, column: int) -> str:
        slopes, region = self._part_of_slope(Part("varies", column)), surfaces.regions(self.sample.places)
        slopes = slopes + self._through_others(column)
        low, high = np.quantile(slopes, [0.05, 0.95])
        means = {surfaces.COMPASS[one]: slopes[region == one].mean() for one in np.unique(region)}
        lowest, *_, highest = sorted(means, key=means.__getitem__) * (1 + (len(means) == 1))
        if means[highest] - means[lowest] < (high - low) / 4:
            where = "in small patches"
        elif low * high <= 0:
            where = f"highest in the {highest} and lowest in the {lowest}"
        else:
            steep, flat = (highest, lowest) if low > 0 else (lowest, highest)
            where = f"steepest in the {steep} and flattest in the {flat}"
        return (
            f"The slope of {self.names[column]} varies over the map, from {number(low)} to {number(high)} "
            f"in nine places of ten, {where}."
        )

    def _curved(self, column: int) -> str:
        x, slopes = self.sample.X[:, column], self._part_of_slope(Part("curve", column))
        rows = np.unique(x, return_index=True)[1]
        rows = rows[(np.array([0.1, 0.5, 0.9]) * len(rows)).astype(int)]
        whole = {row: slopes[row] + self._through_others(column, row) for row in rows}
        points = [f"{number(whole[row])} at {in_words(x[row], 3)}" for row in rows]
        return f"The effect of {self.names[column]} is curved: its slope is {joined(points)}."

    def _by_direction(self, column: int) -> list[str]:
        model, sectors = self.model, surfaces.sectors(self.sample.X[:, column], self.sample.places)
        loadings = {
            name: surfaces.gradient(model, column, rows, self.sample) for name, rows in sectors.items()
        }
        slopes = {name: float(one @ model.coefficients) for name, one in loadings.items()}
        if len(slopes) < 2:
            return []
        sign, pairs = np.sign(sum(slopes.values())), len(slopes) * (len(slopes) - 1) / 2
        flat, *_, steep = sorted(slopes, key=lambda name: sign * slopes[name])
        chance = -special.ndtri(0.025 / pairs) * model.error(loadings[steep] - loadings[flat])
        least = "flattest" if sign * slopes[flat] > 0 else "reversed"
        doubt = ", perhaps by chance" * bool(abs(slopes[steep] - slopes[flat]) < chance)
        return [
            f"Trend included, the gradient in {self.names[column]} is steepest to the {steep} "
            f"({number(slopes[steep])}) and {least} to the {flat} ({number(slopes[flat])}){doubt}."
        ]

    def _causes(self) -> list[str]:
        evidence, fit, causes = self.evidence, self.model.fit, []
        if evidence.lag.found and fit.rho > 0:
            causes.append(f"a spillover from the neighbours' outcomes (rho = {fit.rho:.2f})")
        if lagged := self._found("lagged"):
            causes.append(f"the neighbours' {joined([self.names[j] for j in lagged])}")
        if evidence.any_of(self.model.trends).found:
            causes.append("a broad trend")
        if evidence.error.found and fit.lam > 0:
            causes.append(f"correlated errors (lambda = {fit.lam:.2f})")
        unlike = [
            f"Neighbours are less alike than chance would make them ({name} = {value:.2f})."
            for finding, name, value in ((evidence.lag, "rho", fit.rho), (evidence.error, "lambda", fit.lam))
            if value < 0 and finding.found
        ]
        if causes:
            return [f"Neighbours are alike through {joined(causes)}.", *unlike]
        if unlike or len(evidence.menu.dependences) == 1:
            return unlike
        return ["Beyond their own variables, nothing is found to make neighbours alike."]

    def _rho(self) -> list[str]:
        evidence, chosen = self.evidence, self.evidence.choice.dependence
        if "lag" not in evidence.menu.dependences:
            return []
        plain, left = evidence.plain_rho, evidence.rho_left
        others = any(part.kind != "islands" for part in self.model.parts)
        text = f"A plain SAR finds rho = {two_places(plain)}"
        if others and abs(left - plain) >= 0.005:
            verb = "falls to" if plain > max(left, 0.05) else "is"
            text += f"; beside the other parts it {verb} {two_places(left)}"
        if chosen != "lag" and left < 0.05 < plain - left:
            return [f"{text}, so nothing is left of it."]
        if evidence.lag_or_error:
            claim = "The spillover is not certain" if chosen == "lag" else "That need not be a spillover"
            return [f"{text}. {claim}: the data cannot separate one from correlated errors."]
        if chosen == "error":
            return [f"{text}. Correlated errors explain that better than a spillover does."]
        return [f"{text}, which may be chance."] if chosen == "none" else [f"{text}."] * others

    def _doubts(self) -> list[str]:
        evidence, sample, doubts = self.evidence, self.sample, []
        chosen, variances = evidence.choice.dependence, evidence.fitted.variances
        other = evidence.lag if chosen == "error" else evidence.error
        if chosen != "none" and not evidence.lag_or_error and other.pvalue < LEVEL:
            doubts.append("There are signs of both a spillover and correlated errors, and the model has one.")
        operator = self.model.columns.operator
        if operator is not None and self.model.fit.rho * operator.radius > 0.98:
            doubts.append("Rho is at its upper limit, where total effects mean little.")
        if evidence.trend_or_error:
            doubts.append("The data cannot separate a trend from correlated errors.")
        if unsure := [self.names[j] for j in evidence.lag_x_or_trend]:
            doubts.append(f"The data cannot separate the neighbours' {joined(unsure)} from a trend.")
        if shared := [self.names[j] for j in self._found("shared") if self.names[j] not in unsure]:
            doubts.append(f"The trend follows {joined(shared)}, so the effect rests on nearby differences.")
        if self.model.trends:
            doubts += self._confounded()
        if variances.found or evidence.fitted.case_weights:
            doubts.append(self._variances())
        if sample.n - max(sample.k, self.model.columns.fixed.width) < SPARE_ROWS:
            doubts.append("There are too few rows to look for spatial causes or curves.")
        elif sample.region.geometry is None:
            doubts.append("Without geometry, no trend or varying slope was looked for.")
        return doubts

    def _variances(self) -> str:
        fitted = self.evidence.fitted
        if (weights := fitted.case_weights) is None:
            return "The errors' variances are unequal, which is allowed for."
        text = f"Rows are weighted by {weights.name}"
        if fitted.own_variance:
            ends = np.array([weights.given.min(), weights.given.max()])
            given, used = (high / low for low, high in (ends, fitted.roots(ends) ** 2))
            if used < 1.5:
                return f"The case weights {weights.name} are set aside, since heavy rows are no more precise."
            return (
                f"{text}, but less steeply than given, since heavy rows are less precise than their weights "
                f"say: the heaviest counts {in_words(used, 2)} times as much as the lightest, "
                f"not {in_words(given, 2)}."
            )
        unequal = ". The errors' variances do not follow those weights alone, which is allowed for"
        return f"{text}{unequal * fitted.variances.found}."

    def _confounded(self) -> list[str]:
        bent = [column for column in self._positional if self.model.bends(column)]
        doubts = [self._confounded_curve(column) for column in bent]
        if names := [self.names[column] for column in self._positional if column not in bent]:
            whose = "its" if len(names) == 1 else "each"
            doubts.insert(
                0,
                f"The data cannot separate {joined(names, 'or')} from the trend, so {whose} effect is the "
                "overall gradient, with a wider interval.",
            )
        return doubts

    def _confounded_curve(self, column: int) -> str:
        model, text = self.model, f"The data cannot separate {self.names[column]} from the trend"
        loadings = surfaces.gradient(model, column, np.ones(self.sample.n, dtype=bool), self.sample)
        slope, interval = with_interval(loadings @ model.coefficients, float(model.error(loadings)))
        return (
            f"{text}, which widens its interval. As a description of this map, the straight-line gradient is "
            f"{slope} ({interval})."
        )
