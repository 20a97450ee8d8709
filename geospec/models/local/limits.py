"""The jobs that are refused before they start, because they need too much memory, time or precision."""

import numpy as np

from geospec.errors import GeospecError, advice, as_given, call
from geospec.models.local.problem import Layout, LocalDesign
from geospec.numerics.local.smoother import EXACT_PAIRS

_MOST_LOCAL, _MOST_PRODUCTS = 200, 10**9
_FEW = 15  # so many local coefficients cost little beside finding the neighbours
_MOST_WORK, _MOST_WORK_A_ROW = 1.5e11, 5e5  # products; the first is a minute or two on one core
_MOST_MULTISCALE = 5e6  # rows × terms²
_WIDEST = 10**8


def _way_out() -> str:
    return (
        "Use fewer terms or categories, or name the few that should vary with "
        f"{call('semiparametric', varying=...)}."
    )


def check_size(layout: Layout, n: int) -> None:
    _check_weights(layout)
    local = len(layout.names) - len(layout.constant)
    if local > _MOST_LOCAL or n * local * len(layout.names) > _MOST_PRODUCTS:
        raise GeospecError(
            f"{local:,} local and {len(layout.constant):,} constant coefficients on {n:,} rows are too "
            f"many. The limits are {_MOST_LOCAL} local ones, and {_MOST_PRODUCTS:,} for rows × local × all. "
            f"{_way_out()}"
        ).coded("too-many-terms", terms=local, limit=_MOST_LOCAL)


def _check_weights(layout: Layout) -> None:
    """Local sums of squares lose the light rows to rounding."""
    if (weights := layout.case_weights) and weights.relative.max() > _WIDEST * np.median(weights.relative):
        raise GeospecError(
            f"{as_given('case_weights', weights.name)} is over {_WIDEST:,} times as large in one row as in "
            "a typical one, so the others would count for nothing. Check that value, or cap the weights."
        ).coded("dominant-case-weights", column=weights.name)


def _work(problem: LocalDesign) -> float:
    """About how many products the search and the fit take: sums over neighbours, and solutions."""
    n, k, q, sizes = problem.n, problem.regression.k, problem.C.shape[1], problem.candidates()
    pairs = n * float(problem.regression.places.counts(problem.rule.windows(sizes[-1], n))[0])
    if k <= 2 * _FEW or len(sizes) > 1:  # among more columns, interpolation is seldom safe
        pairs = min(pairs, max(EXACT_PAIRS, 20 * k * n))
    return pairs * k * (k / 2 + q) * min(len(sizes), 1.5) + n * (min(len(sizes), 25) + 4) * k**3


def check_time(layout: Layout, problem: LocalDesign, multiscale: bool) -> None:
    n, k = problem.n, problem.regression.k
    if layout.exact or k <= _FEW:
        return
    if _work(problem) > max(_MOST_WORK, _MOST_WORK_A_ROW * n) or (multiscale and n * k**2 > _MOST_MULTISCALE):
        raise GeospecError(
            f"{k:,} local coefficients on {n:,} rows are too many: the fit would take minutes to hours. "
            f"{_way_out()}{advice(' {} fits it however long it takes.', exact=True)}"
        ).coded("too-slow", terms=k)
