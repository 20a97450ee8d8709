"""Specification searches: tests on the data choose among the spatial models."""

from collections.abc import Sequence
from typing import Any, get_args

import pandas as pd

from geospec.core.design import check_orders, match_term, order_weights
from geospec.errors import GeospecError, check_choice, check_level, keyword, listed, listing, quietly, warn
from geospec.inputs.sample import Missing, Sample, build_sample
from geospec.inputs.weights.matrix import WeightsLike
from geospec.models.linear.islands import kept_island_test_warnings
from geospec.specification.paths import Plan, search_paths
from geospec.specification.search_results import Agreement, Search
from geospec.specification.statistics import Setting, Statistics
from geospec.specification.strategies import STRATEGIES, VARIANTS, ErrorMethod, Strategies

_KNOWN = STRATEGIES | VARIANTS


def search(
    formula: str,
    data: pd.DataFrame,
    w: WeightsLike = None,
    *,
    strategy: Strategies = "classic",
    level: float | None = None,
    candidates: str | Sequence[str] | None = None,
    orders: int | Sequence[int] = 1,
    method: ErrorMethod = "ml",
    missing: Missing = "drop",
) -> Search | Agreement:
    """Choose a spatial model by a sequence of tests, and fit it.

    Parameters
    ----------
    formula : str
        The regression without spatial terms, such as ``"log(price) ~ rooms + C(district)"``.
    data : GeoDataFrame or DataFrame
        A row for each place. Without geometry, give ``w``.
    w : str, Weights, libpysal weights or matrix, optional
        The neighbours: a rule such as ``"queen"``, ``"knn:8"`` or ``"distance:2km"``, a weights file, or
        weights of your own. By default queen contiguity for polygons, and nearest neighbours for points.
    strategy : str or list of str, default "classic"
        ``"all"`` or a list runs several, and shows where they agree.

        - ``"classic"``, ``"lsve"``: the lag or the error model, by the more significant LM test.
        - ``"robust"``: the same with the robust LM tests.
        - ``"hybrid"``: the LM tests, and the robust ones when both reject.
        - ``"hendry"``: from the Durbin model down, by the common-factor test.
        - ``"sve1"``: add lags of y and X by F tests, then test the residuals.
        - ``"sve2"``: as ``"classic"``, then add lags of X.
        - ``"moran"``: the error model if Moran's I of the residuals is significant.
        - ``"koley-bera"``: a joint test for Wy and WX, then a robust test of each.
    level : float, optional
        The level of every test in a search. By default each strategy has that of its source.
    candidates : str or list of str, optional
        For SVE1 and SVE2, the terms whose lags may be added: by default all. Wy is always a candidate.
    orders : int or list of int, default 1
        The orders of contiguity of those lags, or of the error model after ``"moran"``.
        ``2`` means the first and the second, and ``[2]`` the second alone.
    method : {"ml", "cochrane-orcutt", "durbin"}, default "ml"
        The estimator of the error model after ``"moran"``.
    missing : {"drop", "raise"}, default "drop"
        What to do with rows that cannot be used.

    Returns
    -------
    Search or Agreement
        A ``Search`` for one strategy, and an ``Agreement`` for several. Both have ``selected``, ``fit``,
        ``steps`` and ``summary()``. ``Search.bootstrap()`` gives intervals that allow for the choice.

    References
    ----------
    Florax, R. and Folmer, H. (1992). Specification and estimation of spatial linear regression models.
    *Regional Science and Urban Economics* 22, 405-432.

    Florax, R., Folmer, H. and Rey, S. (2003). Specification searches in spatial econometrics: the
    relevance of Hendry's methodology. *Regional Science and Urban Economics* 33, 557-579.

    Koley, M. and Bera, A. K. (2024). To use, or not to use the spatial Durbin model? That is the question.
    *Spatial Economic Analysis* 19, 30-56.

    Examples
    --------
    >>> import geospec as gs
    >>> found = gs.search("CRIME ~ INC + HOVAL", gs.datasets.columbus())
    >>> found.selected
    'sar'
    >>> found.steps[["test", "decision"]]
           test                   decision
    0    lm_lag  significant, the stronger
    1  lm_error                significant
    """
    sample = build_sample(formula, data, w=w, missing=missing)
    found = search_sample(sample, strategy, level=level, candidates=candidates, orders=orders, method=method)
    for message in found.warnings:
        if message not in sample.warnings:
            warn(message)
    return found


def search_sample(
    sample: Sample, strategy: str | Sequence[str] = "classic", **options: Any
) -> Search | Agreement:
    """Search on a checked sample. The strategies share every statistic and fit."""
    if not sample.weights.sparse.nnz:
        message = "No place has a neighbour, so there is nothing to test. Choose other weights."
        raise GeospecError(message, "no-neighbours")
    statistics = Statistics(Setting(sample))
    plans = make_plans(statistics.setting, strategy, **options)
    ended = [next(search_paths(statistics, plan)) for plan in plans]
    with quietly():
        both_ways = kept_island_test_warnings(sample)
    for path in ended:
        path.warnings += both_ways
    searches = {path.plan.name: Search(path, path.model) for path in ended if path.model}
    undecided = {path.plan.name: path.failure for path in ended if not path.model}
    if not searches:
        raise GeospecError(
            f"The {ended[0].plan.name} strategy cannot decide, since {ended[0].failure} on these data. This "
            "happens when the formula has no regressor whose lag adds to it, when it fits exactly, or with "
            "very few rows. Change the formula, or choose another strategy."
        ).coded("search-undecided", strategy=ended[0].plan.name)
    if isinstance(strategy, str) and strategy != "all":
        return next(iter(searches.values()))
    return Agreement(searches, undecided)


def make_plans(
    setting: Setting,
    strategies: str | Sequence[str],
    *,
    level: float | None = None,
    candidates: str | Sequence[str] | None = None,
    orders: int | Sequence[int] = 1,
    method: str = "ml",
) -> list[Plan]:
    """Check the options of a search, and refuse any that none of the strategies would read."""
    names = _names(strategies)
    level = None if level is None else check_level("level", level)
    terms, wanted = _terms(setting, candidates), check_orders("orders", orders)
    check_choice("method", method, get_args(ErrorMethod))
    given = {"candidates": candidates is not None, "orders": wanted != (1,), "method": method != "ml"}
    for option in filter(given.get, given):
        if not any(option in _KNOWN[name].options for name in names):
            readers = [name for name, strategy in STRATEGIES.items() if option in strategy.options]
            message = f"{keyword(option)} applies only to {listing(readers)}. Choose one, or leave it out."
            raise GeospecError(message, "option-not-applicable", option=option)
    order_weights(setting.sample.weights, wanted)
    plans = []
    for name in names:
        rule, default, _, options = _KNOWN[f"moran-{method}" if name == "moran" and given["method"] else name]
        plans.append(Plan(name, rule, level or default, terms, wanted if "orders" in options else (1,)))
    return plans


def _names(strategies: Any) -> list[str]:
    names = []
    for name in listed("strategy", strategies):
        names += list(STRATEGIES) if check_choice("strategy", name, [*_KNOWN, "all"]) == "all" else [name]
    return list(dict.fromkeys(names))


def _terms(setting: Setting, candidates: Any) -> tuple[str, ...]:
    """The candidates under the formula's own spelling. Naming y is allowed, and changes nothing."""
    if candidates is None:
        return setting.terms
    known = (*setting.terms, setting.sample.y_name)
    wanted = [
        match_term("candidates", name, known, setting.terms)
        for name in listed("candidates", candidates, True)
    ]
    return tuple(term for term in setting.terms if term in wanted)
