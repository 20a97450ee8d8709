"""From y and the parts on offer to one fitted model, and the rivals that its intervals allow for."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from geospec.models.svc.parts import ISLANDS, Columns, Part
from geospec.models.svc.posterior import Posterior, Response
from geospec.models.svc.search import Choice, Menu, Search
from geospec.models.svc.variance import Variances, estimate_variances, standardized_residuals
from geospec.numerics.mixed.likelihood import Dependence, Likelihood, Problem
from geospec.numerics.mixed.products import Products

Weighting = Literal["auto", "always", "never"]

COST = 1.5  # of each part of a rival, in log-likelihood
NEGLIGIBLE = 0.005  # a rival's share
OUT_OF_REACH = 16.0  # in twice the log-likelihood


@dataclass(frozen=True, eq=False)
class Fitted:
    """``choice`` is the model as the search left it, and ``best`` its best under each kind of dependence.

    The search holds outliers back, and the ``posterior`` does not.
    """

    posterior: Posterior
    search: Search
    choice: Choice
    best: dict[Dependence, Choice]
    variances: Variances
    weighted: bool

    def as_searched(self, choice: Choice) -> Posterior:
        return Posterior(self.search.columns, self.posterior.response, self.search.fit(choice), choice.parts)

    def swapped(self, choice: Choice, part: Part) -> Choice | None:
        """The model with WX for a trend that follows x, or the reverse, if both are on offer."""
        twins = {Part("lagged", part.column), Part("shared", part.column)}
        offered = part in twins and twins <= set(self.search.menu.optional)
        return choice.toggled(*twins) if offered and len(twins & choice.parts) == 1 else None

    @cached_property
    def rivals(self) -> list[tuple[float, Posterior]]:
        """The other models that the data allow, with shares that follow their likelihoods."""
        search, chosen = self.search, self.choice
        found = {chosen}
        for choice in self.best.values():
            if search.score(choice) > search.score(chosen) - OUT_OF_REACH:
                found |= {choice, *self._near(choice)}
        if len(search.menu.dependences) > 1 and chosen.dependence != "none":
            both = search.fit(chosen.under("both"))
            if both.rho * both.lam > 0:  # Of opposite signs, one merely shortens the other's range.
                found.add(chosen.under("both"))
        ordered = sorted(found, key=lambda choice: (choice.dependence, sorted(choice.parts)))
        support = np.array(
            [
                fit.value - COST * (len(choice.parts) + fit.model.lag + fit.model.error)
                for choice, fit in zip(ordered, map(search.fit, ordered), strict=True)
            ]
        )
        shares = np.exp(support - np.logaddexp.reduce(support))
        return [
            (float(share), self.as_searched(choice))
            for share, choice in zip(shares, ordered, strict=True)
            if share > NEGLIGIBLE and choice != chosen
        ]

    def _near(self, choice: Choice) -> list[Choice]:
        """The models one step away that may fit about as well, and may give another effect."""
        near = []
        for part in self.search.menu.optional:
            if part in choice.parts:
                near.append(self.swapped(choice, part))
                close = self.search.ratio(choice, part) < OUT_OF_REACH
            else:
                close = self.search.gain(choice, part) > (0 if part.kind in ("lagged", "shared") else 2)
            near.append(choice.toggled(part) if close else None)
        return [choice for choice in near if choice]


def estimate(
    y: np.ndarray,
    columns: Columns,
    menu: Menu,
    weighting: Weighting,
    movers: list[int],
    weights: np.ndarray | None = None,
) -> Fitted:
    """Choose the parts, and fit them.

    ``movers`` are the columns of X that the variance may move with, and ``weights`` any known precisions.
    """
    response = Response.of(y, columns)
    known = np.ones(len(y)) if weights is None else weights / np.exp(np.log(weights).mean())

    def problem(further: np.ndarray | float) -> Problem:
        products = Products(len(y), columns.map.W if "error" in menu.dependences else None, known * further)
        return Problem(products, response.block, columns.fixed, columns.operator)

    search = Search(columns, problem(1.0), menu)
    final, pilot = search.problem, search.grow(search.first())
    variances = estimate_variances(
        standardized_residuals(search.fit(pilot)), columns, movers, weighting == "always"
    )
    weighted = weighting != "never" and np.ptp(variances.relative) > 0
    if weighted:
        final = problem(1 / variances.relative)
    if np.ptp(variances.tempered) > 0:
        same = weighted and np.array_equal(variances.tempered, 1 / variances.relative)
        search = Search(columns, final if same else problem(variances.tempered), menu, search)
    best = search.run(pilot)
    choice = max(best.values(), key=search.score)

    parts, start = choice.parts, search.fit(choice)
    if choice.dependence != "lag" and not any(part.kind == "lagged" for part in parts):
        parts -= {ISLANDS}
    # Variances of smooth parts need the restricted likelihood. Without any, the fit is that of SAR or SEM.
    smooth = bool(start.model.smooth)
    blocks = [columns[part] for part in sorted(parts)]
    model = Likelihood(replace(final, restricted=smooth, exact=True), blocks, choice.dependence)
    fit = model.maximize(start.thetas, start.rho, start.lam, 1e-3 if smooth else 1e-13)
    posterior = Posterior(columns, response, fit, parts, robust=variances.found)
    return Fitted(posterior, search, choice, best, variances, weighted)
