"""Which causes the data show, and which of them they cannot tell apart."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from geospec.inputs.sample import Sample
from geospec.models.svc.estimate import Fitted
from geospec.models.svc.parts import ISLANDS, TREND, Part
from geospec.models.svc.search import LAG_MARGIN, LEVEL, Choice
from geospec.numerics.mixed.likelihood import Dependence, Likelihood
from geospec.numerics.mixed.products import Products

CLOSE = 6.0  # in twice the log-likelihood: two explanations nearer than this cannot be told apart


class Finding(NamedTuple):
    found: bool = False
    pvalue: float = np.nan
    included: bool = False


class Evidence:
    """Each test is a likelihood ratio between the chosen model with and without one part."""

    def __init__(self, fitted: Fitted) -> None:
        self.fitted, self.search, self.choice = fitted, fitted.search, fitted.choice
        self.menu = fitted.search.menu
        # A fit starts from earlier ones, so all are made in one order, whatever is asked for first.
        _ = fitted.rivals
        offered = sorted({*self.menu.forced, *self.menu.optional} - {ISLANDS})
        self.parts = {part: self._part(part) for part in offered}
        self.lag, self.error = self._dependence("lag"), self._dependence("error")

    def table(self, sample: Sample) -> pd.DataFrame:
        offered, variances = list(self.parts), self.fitted.variances
        rows = {
            "lag_y": self.lag,
            "lag_x": self.any_of([part for part in offered if part.kind == "lagged"]),
            "correlated_errors": self.error,
            "trend": self.any_of([part for part in offered if part.kind in ("trend", "shared")]),
            "unequal_variance": Finding(variances.found, variances.pvalue, self.fitted.weighted),
        }
        for kind in ("varies", "curve"):
            for term, columns in list(sample.terms.items())[sample.has_intercept :]:
                parts = [part for part in offered if part.kind == kind and part.column in columns]
                rows[f"{kind}:{term}"] = self.any_of(parts)
        return pd.DataFrame(rows.values(), list(rows))

    def any_of(self, parts: list[Part]) -> Finding:
        each = [self.parts[part] for part in parts]
        pvalue = min((one.pvalue for one in each), default=np.nan)
        return Finding(any(one.found for one in each), pvalue, any(one.included for one in each))

    def _part(self, part: Part) -> Finding:
        included = part in self.choice.parts
        ratio = self.search.ratio(self.choice if part == TREND else self.search.with_trend(self.choice), part)
        pvalue = self.menu.pvalue(part, ratio)
        return Finding(included and (part in self.menu.optional or pvalue < LEVEL), pvalue, included)

    def _dependence(self, kind: Dependence) -> Finding:
        if kind not in self.menu.dependences:
            return Finding()
        search, included = self.search, self.choice.dependence == kind
        choice = self.choice if included else search.with_trend(self.choice)
        if included or choice.dependence == "none":
            pvalue = special.chdtrc(1, max(self._lead(choice.under(kind), choice.under("none")), 0))
        else:
            # Beside the other kind only a positive value counts: a negative one just shortens its range.
            both = search.fit(choice.under("both"))
            root = np.sqrt(max(self._lead(choice.under("both"), choice), 0))
            pvalue = special.ndtr(-np.copysign(root, both.rho if kind == "lag" else both.lam))
        return Finding(
            included and (len(self.menu.dependences) > 1 or bool(pvalue < LEVEL)), float(pvalue), included
        )

    def _lead(self, one: Choice, other: Choice) -> float:
        return 2 * (self.search.fit(one).value - self.search.fit(other).value)

    @cached_property
    def plain_rho(self) -> float:
        """That of a SAR with the formula's terms alone."""
        columns = self.search.columns
        islands = [columns[part] for part in self.menu.forced if part.kind == "islands"]
        weights = self.fitted.case_weights
        products = Products(columns.n, None, None if weights is None else weights.relative)
        problem = replace(self.search.problem, products=products, restricted=False)
        return Likelihood(problem, islands, "lag").maximize({}, tolerance=1e-6).rho

    @property
    def rho_left(self) -> float:
        """Rho beside the other chosen parts, whether or not a lag was chosen."""
        chosen = self.choice.dependence == "lag"
        return (self.fitted.posterior.fit if chosen else self.search.fit(self.choice.under("lag"))).rho

    @property
    def lag_or_error(self) -> bool:
        """Whether one of them was chosen, and the other would serve about as well."""
        best = self.fitted.best
        if self.choice.dependence == "none" or len(best) == 1:
            return False
        return abs(self.search.score(best["lag"]) + LAG_MARGIN - self.search.score(best["error"])) < CLOSE

    @property
    def trend_or_error(self) -> bool:
        choice = self.choice
        if TREND not in self.menu.optional or len(self.menu.dependences) == 1 or choice.dependence == "lag":
            return False
        has_trend, has_error = TREND in choice.parts, choice.dependence == "error"
        return (
            has_trend != has_error
            and self._lead(choice, choice.toggled(TREND).under("error" if has_trend else "none")) < CLOSE
        )

    @property
    def lag_x_or_trend(self) -> list[int]:
        """The columns whose WX and whose share in the trend would serve about equally."""
        swaps = {
            part.column: self.fitted.swapped(self.choice, part)
            for part in sorted(self.choice.parts)
            if part.kind in ("lagged", "shared")
        }
        return [column for column, other in swaps.items() if other and self._lead(self.choice, other) < CLOSE]
