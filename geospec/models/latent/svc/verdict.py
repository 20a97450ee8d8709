"""The findings and sentences of ``gs.svc``, where they differ for counts and successes."""

from collections.abc import Callable
from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd
from scipy import special

from geospec.display.tables import in_words
from geospec.inputs.changes import Change
from geospec.inputs.sample import Sample
from geospec.models.latent.prediction import Rates
from geospec.models.latent.svc.search import LatentSearch
from geospec.models.svc.effects import CRITICAL, Effects
from geospec.models.svc.findings import CLOSE, Evidence, Finding
from geospec.models.svc.parts import ISLANDS, TREND
from geospec.models.svc.search import LAG_MARGIN, LEVEL, Choice
from geospec.models.svc.verdict import Verdict
from geospec.models.svc.wording import Subject, number, two_places, with_interval


class LatentEvidence(Evidence):
    def table(self, sample: Sample) -> pd.DataFrame:
        table = super().table(sample)
        table.loc["overdispersion"] = self.overdispersion
        return table

    @cached_property
    def overdispersion(self) -> Finding:
        """A one-sided Wald test that e, and any gamma noise, has a variance beside the smooth parts."""
        fit = cast(LatentSearch, self.search).smooth(self.choice.under("none"))
        if fit.point.problem.outcome.binary:
            return Finding()
        se = np.linalg.norm(fit.last_spread[1:].sum(axis=0))
        pvalue = float(special.ndtr(-(fit.point.sigma2 + fit.point.alpha) / se)) if se else 0.5
        return Finding(pvalue < LEVEL, pvalue, True)

    @property
    def lag_or_trend(self) -> bool:
        """Whether one of them was chosen alone, and the other alone would serve about as well."""
        best, choice = self.fitted.best, self.choice
        if len(best) == 1 or TREND not in self.menu.optional:
            return False
        lag, trend = Choice("lag", best["lag"].parts - {TREND}), self.search.with_trend(best["none"])
        if choice not in (lag, trend) or self.search.fit(lag).rho <= 0:
            return False
        lead = self.search.score(lag) + LAG_MARGIN - self.search.score(trend)
        return bool((lead if choice == lag else -lead) < CLOSE)

    @property
    def doubtful_lag(self) -> bool:
        return self.choice.dependence == "lag" and (self.lag_or_error or self.lag_or_trend)

    @cached_property
    def plain_rho(self) -> float:
        return cast(LatentSearch, self.search).polished(Choice("lag", self.menu.forced & {ISLANDS})).rho


class LatentVerdict(Verdict):
    """Effects are ratios of rates or of odds, or for a probit, differences in probability."""

    evidence: LatentEvidence

    def __init__(
        self,
        sample: Sample,
        evidence: LatentEvidence,
        effects: Effects,
        rates: Rates,
        on_response: Callable[[Change], np.ndarray],
    ) -> None:
        super().__init__(sample, evidence, effects)
        self.rates, self.link, self.on_response = rates, rates.observed.link, on_response

    def _effect(self, subject: Subject, effects: np.ndarray, spills: bool, describes: bool) -> str:
        step, size = self._step(subject)
        scale = self._to_log_odds
        if self.link == "probit":
            effects, scale = self.on_response(subject.change(self.sample)), 100
        direct, _, total, direct_se, _, total_se = effects * size * scale
        what, figure, show, change = _WORDING[self.link]
        (own, near), (whole, wide), y = show(direct, direct_se), show(total, total_se), self.sample.y_name
        # The direct effect leads wherever the rest may be no effect of this variable at all.
        doubtful = self.evidence.doubtful_lag
        faint = not spills and bool(total_se > 1.5 * direct_se)
        value, middle, interval = (direct, own, near) if doubtful or faint else (total, whole, wide)
        figures = f"{figure} {middle}, 95% interval {interval}"
        if direct_se > 30 * max(scale, 1):
            return f"{step} has no finite effect on the {what} of {y}: see the warnings."
        unclear = abs(direct) <= CRITICAL * direct_se and abs(total) <= CRITICAL * total_se
        if unclear and not describes:
            return f"{step} makes no clear difference to the {what} of {y} ({figures})."
        text = f"{step} goes with {change(value, what, y)}"
        if unclear:
            return f"{text} across this map, but the trend may account for that ({figures})."
        if doubtful:
            spilled = f"If it spills over, the {figure} for the same change everywhere is {whole} ({wide})."
            return f"{text} in the same place ({figures}). {spilled}"
        if spills:
            return f"{text} on average, spillovers included ({figures}). The direct part is {own} ({near})."
        wider = f" If a spillover too faint to detect is allowed for, the interval is {wide}."
        return f"{text} on average ({figures}).{wider * faint}"

    @property
    def _to_log_odds(self) -> float:
        """A single trial's log odds are its index over the standard deviation of its u."""
        return float(np.mean(self.rates.point.prior.variances**-0.5)) if self.rates.observed.logistic else 1.0

    def _step(self, subject: Subject) -> tuple[str, float]:
        """A ratio for one unit cannot be read if that is far more or less than the variable's spread."""
        if natural := subject.natural_step(self.sample):
            return natural
        x = self.sample.variable(subject.name) if subject.column is None else self.sample.X[:, subject.column]
        power = np.floor(np.log10(x.std() * 3))
        if 0 <= power < 2:
            return subject.step(self.sample)
        size = float(10 ** (power - (power > 0)))
        return f"A rise of {in_words(size)} in {subject.name}", size

    def _causes(self) -> list[str]:
        """A cause that a rival could replace is not stated as a fact."""
        evidence, sentences, opening = self.evidence, super()._causes(), "Neighbours are alike through "
        if evidence.lag_or_error or evidence.trend_or_error or evidence.lag_or_trend:
            hedged = "Neighbours are alike, but the data leave the cause open. The model has "
            return [sentence.replace(opening, hedged) for sentence in sentences]
        return sentences

    def _rho(self) -> list[str]:
        """Beside a trend that may be a spillover, a small rho tells nothing."""
        if self.evidence.lag_or_trend and self.evidence.choice.dependence == "none":
            return [f"A plain SAR finds rho = {two_places(self.evidence.plain_rho)}."]
        return super()._rho()

    def _differences(self) -> list[str]:
        sentences, evidence = super()._differences(), self.evidence
        bends = any(one.found for part, one in evidence.parts.items() if part.kind in ("varies", "curve"))
        slopes = bends or any(self._by_direction(column) for column in self._positional)
        return sentences + [f"Slopes are changes in {_SCALES[self.link]}."] * slopes

    def _doubts(self) -> list[str]:
        evidence, doubts = self.evidence, super()._doubts()
        if evidence.lag_or_trend:
            doubts.insert(0, "The data cannot separate a trend from a spillover.")
        if evidence.overdispersion.found:
            doubts.append("The counts vary more than chance would make them, which these figures allow for.")
        if self.rates.observed.binary:
            doubts.append(
                "A yes or no says little about why neighbours are alike, so causes are often missed or "
                "taken for each other. Read them as leads."
            )
        return doubts


def _ratio(value: float, se: float) -> tuple[str, str]:
    """The ratio whose log is this value, and its 95% interval, with as many digits as tell them apart.

    >>> _ratio(0.044, 0.012), _ratio(-3, 1)
    (('1.045', '1.021 to 1.070'), ('0.05', '0.007 to 0.35'))
    """
    ratios = np.exp(np.clip(value + CRITICAL * se * np.array([0, -1, 1]), -200, 200))
    places = int(np.clip(1 - np.floor(np.log10(max(CRITICAL * se, 1e-6))), 2, 7))
    middle, low, high = (f"{one:.{places}f}" if 0.1 < one < 10 else in_words(one, places) for one in ratios)
    return middle, f"{low} to {high}"


def _times(log: float, what: str, name: str) -> str:
    if log > np.log(2):
        return f"{in_words(float(np.exp(min(log, 200))), 2)} times the {what} of {name}"
    percent = f"{in_words(100 * abs(np.expm1(log)), 2)}% {'higher' if log > 0 else 'lower'}"
    return f"a rate of {name} that is {percent}" if what == "rate" else f"{percent} odds of {name}"


def _points(points: float, what: str, name: str) -> str:
    return f"a {what} of {name} that is {number(abs(points))} points {'higher' if points > 0 else 'lower'}"


_SCALES = {"log": "the log of the rate", "logit": "the log odds", "probit": "the probit index"}
_WORDING = {
    "log": ("rate", "rate ratio", _ratio, _times),
    "logit": ("odds", "odds ratio", _ratio, _times),
    "probit": ("probability", "difference", with_interval, _points),
}
