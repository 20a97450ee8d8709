"""From y and the parts on offer to one fitted model, and the rivals that its intervals allow for."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from scipy import special

from geospec.core.case_weights import LEVEL, CaseWeights
from geospec.models.svc.parts import ISLANDS, Columns, Part
from geospec.models.svc.posterior import Posterior, Response
from geospec.models.svc.search import LEVEL as FINDING_LEVEL
from geospec.models.svc.search import Choice, Menu, Search
from geospec.models.svc.variance import Variances, estimate_variances, standardized_residuals
from geospec.numerics.mixed.likelihood import Dependence, Likelihood, MixedModel
from geospec.numerics.mixed.products import Products

Weighting = Literal["auto", "always", "never"]

COST = 1.5  # of each part of a rival, in log-likelihood
NEGLIGIBLE = 0.005  # a rival's share
HEAVIEST = 0.02  # the share of the case weights that one row may have in the search, if rows are many
OUT_OF_REACH = 16.0  # in twice the log-likelihood


@dataclass(frozen=True, eq=False)
class Fitted:
    """``choice`` is the model as the search left it, and ``best`` its best under each kind of dependence.

    The search holds outliers back, and the ``posterior`` does not. A row of case weight w has a variance
    in proportion to 1 / w + ``own_variance``.
    """

    posterior: Posterior
    search: Search
    choice: Choice
    best: dict[Dependence, Choice]
    variances: Variances
    weighted: bool
    case_weights: CaseWeights | None = None
    own_variance: float = 0.0

    def roots(self, weights: np.ndarray) -> np.ndarray:
        """The roots of the precisions of rows with these case weights."""
        return (1 / weights + self.own_variance) ** -0.5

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
    weights: CaseWeights | None = None,
) -> Fitted:
    """Choose the parts, and fit them.

    ``movers`` are the columns of X that the variance may move with.
    """
    response = Response.of(y, columns)
    known = np.ones(len(y)) if weights is None else _centred(weights.relative)

    def problem(further: np.ndarray | float) -> MixedModel:
        products = Products(len(y), columns.map.W if "error" in menu.dependences else None, known * further)
        return MixedModel(products, response.block, columns.fixed, columns.operator)

    def explore(further: np.ndarray | float) -> _Pilot:
        search = Search(columns, problem(further), menu)
        choice = search.grow(search.first())
        return _Pilot(search, choice, standardized_residuals(search.fit(choice)))

    first = explore(1.0)
    (search, pilot, e), final, own = first, first.search.problem, 0.0
    if weights is None or weights.equal:
        variances = estimate_variances(e, columns, movers, weighting == "always")
    else:
        (search, pilot, _), variances, own = _beside_case_weights(
            first, explore, weights, movers, weighting == "always"
        )
    weighted = weighting != "never" and np.ptp(variances.relative) > 0
    if weighted:
        final = problem(1 / variances.relative)
    if np.ptp(variances.tempered) > 0 or search is not first.search:
        same = weighted and np.array_equal(variances.tempered, 1 / variances.relative)
        search = Search(columns, final if same else problem(variances.tempered), menu, search)
    best = search.run(pilot)
    choice = max(best.values(), key=search.score)

    parts, start = choice.parts, search.fit(choice)
    if choice.dependence != "lag" and not any(part.kind == "lagged" for part in parts):
        parts -= {ISLANDS}
    # Smooth parts and fixed effects need the restricted likelihood. Otherwise the fit is that of SAR or SEM.
    smooth = bool(start.model.smooth)
    restricted = smooth or columns.map.absorbed is not None
    blocks = [columns[part] for part in sorted(parts)]
    model = Likelihood(replace(final, restricted=restricted, exact=True), blocks, choice.dependence)
    fit = model.maximize(start.thetas, start.rho, start.lam, 1e-3 if smooth else 1e-13)
    for used in (search.problem, final):
        used.products.forget_columns()
    posterior = Posterior(columns, response, fit, parts, robust=variances.found)
    return Fitted(posterior, search, choice, best, variances, weighted, weights, own * weighted)


class _Pilot(NamedTuple):
    search: Search
    choice: Choice
    residuals: np.ndarray


def _centred(values: np.ndarray) -> np.ndarray:
    return values / np.exp(np.log(values).mean())


def _beside_case_weights(
    pilot: _Pilot,
    explore: Callable[[np.ndarray], _Pilot],
    weights: CaseWeights,
    movers: list[int],
    forced: bool,
) -> tuple[_Pilot, Variances, float]:
    """The variances if a place may have an error of its own, which no population averages away, and that.

    Heavy rows would make such an error pass for a trend or a varying slope. So the search always allows for
    it, and the final fit if it is clear.
    """

    def inflation(share: float) -> np.ndarray:
        return _centred(1 - share + share * weights.relative)

    e = pilot.residuals
    share, chance = weights.own_share(e), float(special.ndtr(-weights.trend_in_size(e)))
    if found := share > 0 and (forced or chance < LEVEL):
        pilot = explore(1 / inflation(share))
        e = pilot.residuals * np.sqrt(inflation(share))
        share = weights.own_share(e)
    more = inflation(share)
    rest = estimate_variances(e / np.sqrt(more), pilot.search.columns, movers, forced, weights.relative)
    pvalue = min(rest.pvalue, chance * FINDING_LEVEL / LEVEL) if share else rest.pvalue
    # A field can pass through a few huge rows, and so hide their own errors from these checks.
    precision = weights.relative / more
    curbed = np.minimum(max(HEAVIEST * precision.sum(), 10 * precision.mean()) / precision, 1)
    tempered = rest.tempered * curbed / more
    if not (found or rest.found):
        return pilot, Variances(pvalue, rest.relative, tempered), 0.0
    return pilot, Variances(pvalue, rest.relative * more, tempered), share / (1 - share) / weights.unit
