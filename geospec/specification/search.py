"""Specification searches: tests on the data choose among the spatial models."""

from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from geospec.core.design import check_orders, order_weights
from geospec.errors import GeospecError, check_choice, check_level, listing, suggestion, warn
from geospec.inputs.sample import Sample, build_sample
from geospec.specification.paths import Plan, trials
from geospec.specification.search_results import Agreement, Search
from geospec.specification.statistics import Evidence, Setting
from geospec.specification.strategies import STRATEGIES, VARIANTS

_KNOWN = STRATEGIES | VARIANTS


def search(
    formula: str,
    data: pd.DataFrame,
    w: Any = None,
    *,
    strategy: str | Sequence[str] = "classic",
    level: float | None = None,
    candidates: str | Sequence[str] | None = None,
    orders: int | Sequence[int] = 1,
    method: str = "ml",
    missing: str = "drop",
) -> Search | Agreement:
    """Choose a spatial model by a sequence of tests, and fit it.

    Parameters
    ----------
    formula, data, w, missing
        As for :func:`geospec.sar`.
    strategy
        ``"classic"``, ``"robust"``, ``"hybrid"``, ``"hendry"``, ``"lsve"``, ``"sve1"``, ``"sve2"``,
        ``"moran"`` or ``"koley-bera"``. ``"all"`` or a list runs several and shows where they agree.
    level
        The level of every test. By default each strategy has that of its source.
    candidates
        For SVE1 and SVE2, the terms whose lags may be added: by default all. Wy is always a candidate.
    orders
        The orders of contiguity of those lags, or of the error model after ``"moran"``.
        ``2`` means the first and the second, and ``[2]`` the second alone.
    method
        The estimator after ``"moran"``: ``"ml"``, ``"cochrane-orcutt"`` or ``"durbin"``.

    Returns
    -------
    Search or Agreement
        Both have ``selected``, ``fit``, ``steps`` and ``summary()``. ``bootstrap()`` repeats a search on
        resampled data, and gives intervals that allow for the choice of model.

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
        raise GeospecError("No place has a neighbour, so there is nothing to test. Choose other weights.")
    evidence = Evidence(Setting(sample))
    ended = [next(trials(evidence, plan)) for plan in make_plans(evidence.setting, strategy, **options)]
    searches = {trial.plan.name: Search(trial, trial.model) for trial in ended if trial.model}
    undecided = {trial.plan.name: trial.failure for trial in ended if not trial.model}
    if not searches:
        raise GeospecError(
            f"The {ended[0].plan.name} strategy cannot decide, since {ended[0].failure} on these data. This "
            "happens when the formula has no regressor whose lag adds to it, when it fits exactly, or with "
            "very few rows. Change the formula, or choose another strategy."
        )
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
    check_choice("method", method, ["ml", "cochrane-orcutt", "durbin"])
    given = {"candidates": candidates is not None, "orders": wanted != (1,), "method": method != "ml"}
    for option in filter(given.get, given):
        if not any(option in _KNOWN[name].options for name in names):
            readers = [name for name, strategy in STRATEGIES.items() if option in strategy.options]
            raise GeospecError(f"{option}= applies only to {listing(readers)}. Choose one, or leave it out.")
    order_weights(setting.sample.weights, wanted)
    plans = []
    for name in names:
        rule, default, _, options = _KNOWN[f"moran-{method}" if name == "moran" and given["method"] else name]
        plans.append(Plan(name, rule, level or default, terms, wanted if "orders" in options else (1,)))
    return plans


def _names(strategies: Any) -> list[str]:
    names = []
    for name in listed(strategies):
        names += list(STRATEGIES) if check_choice("strategy", name, [*_KNOWN, "all"]) == "all" else [name]
    if not names:
        raise GeospecError("The list of strategies is empty. Name at least one, or 'all'.")
    return list(dict.fromkeys(names))


def _terms(setting: Setting, candidates: Any) -> tuple[str, ...]:
    """The candidates under the formula's own spelling. Naming y is allowed, and changes nothing."""
    if candidates is None:
        return setting.terms

    def bare(name: object) -> str:
        return "".join(str(name).replace("`", "").split())

    known = {bare(term) for term in (*setting.terms, setting.sample.y_name)}
    wanted = listed(candidates)
    for name in wanted:
        if bare(name) not in known:
            raise GeospecError(
                f"The candidate {name!r} is not a term of the formula.{suggestion(name, setting.terms)} "
                f"Choose from {listing(setting.terms, 30)}."
            )
    return tuple(term for term in setting.terms if bare(term) in map(bare, wanted))


def listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
