"""The likelihood of a spatial panel with its fixed effects D taken out, and with no bias from them.

Estimating the effects leaves the score of rho the mean tr(QG) - tr G, where Q projects off D and
G = W (I - rho W)^-1, and leaves too small a variance. Every likelihood here has that taken off:

- If W maps the span of D into itself, it is that of the rows after an orthogonal transformation that
  removes D (Lee and Yu 2010). That is so with unit effects in a balanced panel, and with time effects if
  all rows of W have one sum.
- Otherwise an error model has the restricted likelihood, with the effects integrated out,
- and a lag model the integral of its recentred score.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from numpy.polynomial import Polynomial
from scipy import linalg

from geospec.errors import GeospecError
from geospec.models.linear.concentrated import Concentrated, ConcentratedWithin
from geospec.models.linear.estimate import Equation
from geospec.models.panel.estimate import fixed_groups, panel_of
from geospec.models.panel.profile import Profile, one_period
from geospec.numerics.absorb import dummies
from geospec.numerics.logdet import from_line, to_line
from geospec.numerics.maxima import Maximum

MOST_CELLS = 30_000_000  # of the effects that cut across places, as dense columns
_MOST_ROUNDS, _SETTLED, _NODES = 12, 1e-6, 4


@dataclass(frozen=True, eq=False)
class Transformation:
    """What removing the fixed effects leaves of ln|I - sW|: a ``share``, less ln(1 - s total) a period."""

    equation: Equation
    effects: str

    @cached_property
    def count(self) -> int:
        design = self.equation.design
        return self.equation.sample.n - design.count + len(design.names)

    @property
    def periods(self) -> int:
        return len(panel_of(self.equation.sample).periods) * (self.effects in ("time", "both"))

    @property
    def share(self) -> float:
        sample = self.equation.sample
        return 1 - len(panel_of(sample).units) * (self.effects in ("unit", "both")) / sample.n

    @cached_property
    def _row_sums(self) -> np.ndarray:
        return self.equation.sample.weights.sparse.sum(axis=1)

    @cached_property
    def total(self) -> float:
        return float(
            min(self._row_sums.mean(), 1 / one_period(self.equation.sample.weights)[0].interval()[1])
        )

    @cached_property
    def exact(self) -> bool:
        design, panel = self.equation.design, panel_of(self.equation.sample)
        if design.absorbed is None:
            return True
        if design.root is not None or len(design.absorbed.factors) > len(fixed_groups(panel, self.effects)):
            return False
        level = np.ptp(self._row_sums) <= 1e-12 * self.total
        return bool((panel.balanced or self.share == 1) and (level or not self.periods))

    def rest(self, *spatial: np.ndarray) -> np.ndarray:
        lost = (np.log1p(-self.total * s) if self.periods else 0 * s for s in spatial)
        return -self.share * self.periods * np.asarray(sum(lost))

    def traces(self, s: float) -> np.ndarray:
        """tr G and tr GG of the transformed rows."""
        each = self.total / (1 - self.total * s) if self.periods else 0.0
        whole = np.array(self.equation.sample.weights.operator.traces(s))
        return self.share * (whole - self.periods * each ** np.array([1, 2]))

    def information(self, s: float) -> float:
        """tr GG + tr G'G of the transformed rows."""
        sample = self.equation.sample
        operator, lost = sample.weights.operator, 0.0
        if self.periods:
            period = panel_of(sample).period
            sums = operator.solve(s, operator.W.T @ np.ones(sample.n), transpose=True)
            lost = self.periods * (self.total / (1 - self.total * s)) ** 2
            lost += float(np.sum(sums**2 / np.bincount(period)[period]))
        return self.share * (operator.information(s) - lost)


def fixed_profile(kept: Transformation) -> Profile:
    """The likelihood if the transformation is exact or the model has no lag, and otherwise a first guess."""
    equation = kept.equation
    sample, design, errors = equation.sample, equation.design, equation.error_weights
    operator, copies = one_period(sample.weights)
    if kept.exact or equation.lag:
        problem = Concentrated(design, sample.y, sample.weights if equation.lag else None, errors)
        return Profile(
            problem, kept.count, operator, copies * kept.share, kept.rest, len(equation.spatial_weights)
        )
    assert design.within is not None
    restricted = Restricted(design, design.within, sample.y, None, errors)
    return Profile(restricted, kept.count, operator, copies, restricted.rest)


class Restricted(ConcentratedWithin):
    def rest(self, lam: np.ndarray) -> np.ndarray:
        """-ln|D'B'BD| / 2, counted from lambda = 0."""
        values = np.vectorize(lambda one: self._gram.logdet(1, -one, one**2))(lam)
        return np.where(np.isfinite(values), (self._at_zero - values) / 2, -np.inf)

    @cached_property
    def _at_zero(self) -> float:
        return self._gram.logdet(1, 0, 0)


def recentred(kept: Transformation, profile: Profile) -> tuple[Profile, Maximum]:
    """Add to a lag model's first guess what its score lacks, as a line through each estimate in turn."""
    gap, best = partial(_score_gap, kept, *_projection(kept)), profile.maximum()
    for _ in range(_MOST_ROUNDS):
        rho, (value, slope) = best.place[0], gap(best.place[0])
        area = Polynomial([0, value, slope / 2])(Polynomial([-rho, 1]))
        profile = replace(profile, rest=partial(_with_area, kept, area))
        if abs((best := profile.maximum()).place[0] - rho) < _SETTLED:
            break
    else:
        best = best._replace(converged=False)
    low, high = kept.equation.sample.weights.operator.interval(rho)
    ends = to_line(np.array([0.0, rho]), low, high)
    nodes, shares = np.polynomial.legendre.leggauss(_NODES)
    places = from_line(ends.mean() + nodes * (ends[1] - ends[0]) / 2, low, high)
    shares = shares * (ends[1] - ends[0]) / 2 * (places - low) * (high - places) / (high - low)
    area += shares @ [gap(place)[0] for place in places]
    return replace(profile, rest=partial(_with_area, kept, area)), best


def _with_area(kept: Transformation, area: Polynomial, rho: np.ndarray) -> np.ndarray:
    return kept.rest(rho) + area(rho)


def _projection(kept: Transformation) -> tuple[np.ndarray, np.ndarray]:
    """The projection on the effects: its diagonal for those of the places, and a basis of the others."""
    sample, design = kept.equation.sample, kept.equation.design
    assert design.absorbed is not None
    panel, by_unit = panel_of(sample), kept.share < 1
    weights = np.ones(sample.n) if design.case_weights is None else design.case_weights
    diagonal = by_unit * weights / np.bincount(panel.unit, weights)[panel.unit]
    if not (others := design.absorbed.factors[by_unit:]):
        return diagonal, np.empty((sample.n, 0))
    D = dummies([each.codes for each in others], [len(each.levels) for each in others])
    if D.shape[0] * D.shape[1] > MOST_CELLS:
        raise GeospecError(
            f"A lag model cannot be freed of the bias from {D.shape[1]:,} effects of "
            f"{' and '.join(each.name for each in others)} in {sample.n:,} rows: the limit is "
            f"{MOST_CELLS // sample.n:,}. Use fewer of them, or slx or sdem."
        ).coded("too-many-effects", effects=D.shape[1])
    columns = panel.changes(D.toarray(), weights) if by_unit else D.toarray()
    return diagonal, linalg.orth(design.weighted(columns), 1e-9)


def _score_gap(kept: Transformation, diagonal: np.ndarray, basis: np.ndarray, rho: float) -> np.ndarray:
    """The transformation's tr G less the true tr(QG), and the slope of that in rho."""
    design, operator = kept.equation.design, kept.equation.sample.weights.operator
    removed = operator.weighted_trace(rho, diagonal)
    if basis.size:
        left, once = design.weighted(basis), operator.solve(rho, operator.W @ design.unweighted(basis))
        removed = removed + np.array(
            [np.vdot(left, each) for each in (once, operator.solve(rho, operator.W @ once))]
        )
    return kept.traces(rho) - np.array(operator.traces(rho)) + removed
