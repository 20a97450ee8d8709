"""The choice of parts: each must raise the likelihood by more than chance would."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from geospec.models.svc.parts import TREND, Columns, Part
from geospec.numerics.mixed.likelihood import Dependence, Likelihood, MixedFit, MixedModel
from geospec.numerics.mixed.products import Block

LEVEL = 0.025  # of the tests for dependence, a trend and unequal variances
TERM_LEVEL = 0.015  # for each kind of part that belongs to a term, shared among the terms
# Further prices, in twice the log-likelihood. A spillover is a stronger claim than correlated errors, and a
# trend that follows x changes what its effect rests on, so neither wins a near tie.
LAG_MARGIN, SHARED_MARGIN = 2.0, 1.0
CLEAR = 4.0  # a part whose loss is this many times its price is kept without a refit


class Choice(NamedTuple):
    dependence: Dependence
    parts: frozenset[Part]

    def toggled(self, *parts: Part) -> "Choice":
        return Choice(self.dependence, self.parts ^ set(parts))

    def under(self, dependence: Dependence) -> "Choice":
        return Choice(dependence, self.parts)


@dataclass(frozen=True)
class Menu:
    """The parts that a model must have, those that it may have, and its kinds of dependence."""

    forced: frozenset[Part]
    optional: tuple[Part, ...]
    dependences: tuple[Dependence, ...]

    @cached_property
    def _counts(self) -> Counter[str]:
        return Counter(part.kind for part in self.optional)

    def _chances(self, part: Part) -> float:
        """Bonferroni's count, halved for a variance, whose null lies on a boundary (Self and Liang 1987)."""
        return max(self._counts[part.kind], 1) * (1 if part.kind in ("lagged", "shared") else 0.5)

    def price(self, part: Part) -> float:
        """The likelihood ratio that a part must pass."""
        if part not in self.optional:
            return 0.0
        level = LEVEL if part == TREND else TERM_LEVEL
        return float(special.chdtri(1, level / self._chances(part))) + SHARED_MARGIN * (part.kind == "shared")

    def pvalue(self, part: Part, ratio: float) -> float:
        return min(1.0, float(special.chdtrc(1, ratio)) * self._chances(part)) if ratio > 0 else 1.0


class Search:
    """Stepwise moves among models on one set of cross-products. Every fit is kept.

    An optional trend stays in while the other parts are judged, so that none of them can stand in for it.
    """

    def __init__(
        self, columns: Columns, problem: MixedModel, menu: Menu, earlier: "Search | None" = None
    ) -> None:
        self.columns, self.problem, self.menu = columns, problem, menu
        self.fits: dict[Choice, MixedFit] = {}
        self._thetas: dict[Block, np.ndarray] = dict(earlier._thetas) if earlier else {}
        self._spatial: dict[Dependence, tuple[float, float]] = dict(earlier._spatial) if earlier else {}
        self._gains: dict[tuple[Choice, Part], tuple[float, np.ndarray]] = {}
        self._trend = frozenset({TREND} & set(menu.optional))

    def fit(self, choice: Choice) -> MixedFit:
        if choice not in self.fits:
            blocks = [self.columns[part] for part in sorted(choice.parts)]
            model = Likelihood(self.problem, blocks, choice.dependence)
            starts = {block: self._start(block) for block in model.smooth}
            found = model.maximize(starts, *self._spatial.get(choice.dependence, (0.0, 0.0)))
            self.fits[choice] = found
            self._spatial.setdefault(choice.dependence, (found.rho, found.lam))
        return self.fits[choice]

    def _start(self, block: Block) -> np.ndarray:
        """The last estimate, or a size from which the block can as easily grow as vanish."""
        small = np.array([-np.log(self.columns.n) - 2, *block.shape])
        return max(self._thetas.get(block, small), small, key=lambda theta: theta[0])

    def _move_to(self, choice: Choice) -> Choice:
        found = self.fit(choice)
        self._thetas |= {block: theta for block, theta in found.thetas.items() if found.edf(block) > 0.5}
        self._spatial[choice.dependence] = found.rho, found.lam
        return choice

    def score(self, choice: Choice) -> float:
        """Twice the log-likelihood, less the price of each optional part."""
        price = sum(self.menu.price(part) for part in choice.parts)
        if len(self.menu.dependences) > 1:
            model = self.fit(choice).model
            price += special.chdtri(1, LEVEL) * (model.lag + model.error) + LAG_MARGIN * model.lag
        return 2 * self.fit(choice).value - price

    def gain(self, choice: Choice, part: Part) -> float:
        if (choice, part) not in self._gains:
            self._gains[choice, part] = self.fit(choice).gain(self.columns[part])
        return self._gains[choice, part][0]

    def ratio(self, choice: Choice, part: Part) -> float:
        """The likelihood ratio for a part, present or not, by a refit unless the case is clear."""
        other, price = choice.toggled(part), self.menu.price(part)
        if other not in self.fits:
            if part not in choice.parts:
                if (gain := self.gain(choice, part)) <= price / 2:
                    return gain
                self._thetas[self.columns[part]] = self._gains[choice, part][1]
            elif part != TREND and part.column not in self.columns.positional:
                loss = self.fit(choice).loss(self.columns[part])
                if loss > CLEAR * max(price, 4):
                    return loss
        return 2 * (self.fit(choice).value - self.fit(other).value) * (1 if part in choice.parts else -1)

    def grow(self, choice: Choice) -> Choice:
        """Add the most promising parts that pay their price, until there is none."""
        while True:
            found = self.fit(self._move_to(choice))
            absent = [part for part in self.menu.optional if part not in choice.parts]
            known = [*found.model.blocks, found.model.problem.responses]
            found.model.problem.products.prepare(
                (self.columns[part], other) for part in absent for other in [self.columns[part], *known]
            )
            worth = {part: self.gain(choice, part) / self.menu.price(part) for part in absent}
            ranked = sorted(absent, key=lambda part: -worth[part])
            # Of the parts of one term, only the best may enter at a time: each can mimic the others.
            strong = [part for part in ranked if worth[part] > max(2, worth[ranked[0]] / 3)]
            added = list({part.column: part for part in reversed(strong)}.values())
            if len(added) > 1 and sum(self.columns[part].spectrum is None for part in added) <= 1:
                self._thetas |= {self.columns[part]: self._gains[choice, part][1] for part in added}
            else:
                paying = (part for part in ranked if self.ratio(choice, part) > self.menu.price(part))
                added = [part for part in [next(paying, None)] if part]
            if not added:
                return choice
            choice = choice.toggled(*added)

    def prune(self, choice: Choice) -> Choice:
        """Drop the weakest part that does not pay its price, until there is none."""
        while True:
            present = [part for part in self.menu.optional if part in choice.parts - self._trend]
            surplus = {part: self.ratio(choice, part) - self.menu.price(part) for part in present}
            if min(surplus.values(), default=0) >= 0:
                return choice
            choice = self._move_to(choice.toggled(min(surplus, key=surplus.__getitem__)))

    def climb(self, choice: Choice) -> Choice:
        for _ in range(3):
            grown = self.grow(choice)
            choice = self.prune(grown)
            if choice == grown:
                break
        return choice

    def first(self) -> Choice:
        """The model to start from. Errors come first, since with WX they can mimic much of a lag."""
        dependence = "error" if "error" in self.menu.dependences else self.menu.dependences[0]
        return Choice(dependence, self.menu.forced | self._trend)

    def with_trend(self, choice: Choice) -> Choice:
        """The model with the trend, if it may have one."""
        return Choice(choice.dependence, choice.parts | self._trend)

    def run(self, start: Choice) -> dict[Dependence, Choice]:
        """The best model under each kind of dependence."""
        best = {start.dependence: self.climb(start)}
        for dependence in self.menu.dependences:
            if dependence not in best:
                leader = max(best.values(), key=self.score)
                lagged = [part for part in leader.parts - self.menu.forced if part.kind == "lagged"]
                choice = leader.under(dependence).toggled(*(lagged if dependence == "lag" else ()))
                hopeless = dependence == "none" and self.score(choice) < self.score(leader) - 40
                best[dependence] = choice if hopeless else self.climb(choice)
        top = max(map(self.score, best.values()))
        for dependence, choice in best.items():
            if self._trend and self.score(choice) > top - 20:
                self._move_to(choice)
                best[dependence] = max(choice, choice.toggled(TREND), key=self.score)
        self._move_to(max(best.values(), key=self.score))
        return best
