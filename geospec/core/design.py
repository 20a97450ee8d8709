"""The regressors of a model: X, the spatial lags of the chosen columns, and the islands' intercept."""

import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from geospec.core.islands import indicators, island_name, island_orders
from geospec.errors import GeospecError, check_count, listing, suggestion
from geospec.inputs.sample import Sample
from geospec.inputs.weights.matrix import Weights
from geospec.numerics.rank import check_rank

Orders = int | Sequence[int]
Lagged = bool | str | Sequence[str] | Mapping[str, Orders]
Lags = tuple[tuple[int, int], ...]  # (column of the sample's X, order of contiguity)

HIGHEST_ORDER = 20


@dataclass(frozen=True, eq=False)
class Design:
    """The sample's X, then a column for each of ``lags``, then one for the ``islands`` of each order."""

    X: np.ndarray
    names: tuple[str, ...]
    lags: Lags = ()
    islands: tuple[int, ...] = ()

    def orders(self, lag: bool) -> tuple[int, ...]:
        """The orders of contiguity at which X is lagged or, if ``lag``, y."""
        return tuple(sorted({order for _, order in self.lags} | ({1} if lag else set())))

    def on(self, X: np.ndarray, weights: Weights) -> np.ndarray:
        """The same columns for another X on another map."""
        return np.hstack([with_lags(X, weights, self.lags), indicators(weights, self.islands)])


def build_design(
    sample: Sample, lagged: Lagged = False, order: Orders = 1, y_orders: Sequence[int] = ()
) -> Design:
    """Add the lags of all terms (True), of those named, or of each key of a mapping to its own orders.

    ``y_orders`` are those at which the model lags y: ``(1,)`` if it has rho. Islands get their intercept at
    these and at the orders of the lags, unless the weights say otherwise.
    """
    design = _lagged_design(sample, _choose_lags(sample, lagged, check_orders("order", order)))
    orders = (*y_orders, *design.orders(lag=False))
    return with_islands(design, sample.weights, orders) if orders else design


def with_islands(design: Design, weights: Weights, orders: Iterable[int]) -> Design:
    if not (orders := island_orders(design.X, weights, orders)):
        return design
    names = (*design.names, *map(island_name, orders))
    return Design(np.hstack([design.X, indicators(weights, orders)]), names, design.lags, orders)


def _lagged_design(sample: Sample, lags: Lags) -> Design:
    if not lags:
        return Design(sample.X, sample.names)
    order_weights(sample.weights, sorted({order for _, order in lags}))
    added = tuple(f"W{'' if order == 1 else order}_{sample.names[column]}" for column, order in lags)
    design = Design(with_lags(sample.X, sample.weights, lags), sample.names + added, lags)
    if sample.n <= len(design.names):
        raise GeospecError(
            f"{sample.n} rows are too few for the {len(design.names)} columns of X and WX. "
            "Lag fewer terms with lagged=[...]."
        )
    remedy = "The model is not identified. Name the terms to lag with lagged=[...], or use other weights."
    check_rank(design.X, design.names, remedy=remedy)
    return design


def with_lags(X: np.ndarray, weights: Weights, lags: Lags) -> np.ndarray:
    return np.column_stack([X, *(weights.order(order).sparse @ X[:, column] for column, order in lags)])


def check_orders(option: str, value: Orders) -> tuple[int, ...]:
    """A number stands for every order up to it, and a list for just those in it."""
    if isinstance(value, numbers.Real | str) or not isinstance(value, Iterable):
        return tuple(range(1, check_count(option, value, most=HIGHEST_ORDER) + 1))
    orders = sorted({check_count(option, order, most=HIGHEST_ORDER) for order in value})
    if not orders:
        raise GeospecError(f"{option}={value!r} names no order of contiguity. Give a number such as 1.")
    return tuple(orders)


def order_weights(weights: Weights, orders: Iterable[int]) -> tuple[Weights, ...]:
    """The weights of each order, which must link some places."""
    orders = list(orders)
    if max(orders, default=1) > 2:
        weights.links_of(orders)  # refuses the highest order before the lower ones are built
    found = {order: weights.order(order) for order in orders}
    for order, each in found.items():
        if not each.sparse.nnz:
            which, remedy = "", "Choose weights that link them, such as w='knn:6'."
            if order > 1:
                which, remedy = f" of order {order}", "Choose a lower order."
            raise GeospecError(f"No places are neighbours{which}, so the model is not identified. {remedy}")
    return tuple(found.values())


def _choose_lags(sample: Sample, lagged: Lagged, orders: tuple[int, ...]) -> Lags:
    if isinstance(lagged, bool | np.bool_):
        chosen = [(column, orders) for column in _default_columns(sample)] if lagged else []
    elif isinstance(lagged, Mapping):
        chosen = [
            (column, check_orders(f"lagged[{name!r}]", own))
            for name, own in lagged.items()
            for column in _columns_of(sample, name)
        ]
    elif isinstance(lagged, Iterable):
        names = [lagged] if isinstance(lagged, str) else lagged
        chosen = [(column, orders) for name in names for column in _columns_of(sample, name)]
    else:
        raise GeospecError(f"lagged={lagged!r} cannot be used: give True, or a list of the terms to lag.")
    lags = {(column, order) for column, own in chosen for order in own}
    return tuple(sorted(lags, key=lambda lag: lag[::-1]))


def _default_columns(sample: Sample) -> list[int]:
    """Every column but the constant, which is the intercept or else one of a full set of dummies."""
    if sample.has_intercept:
        return list(range(1, sample.k))
    for columns in sample.terms.values():
        if np.ptp(sample.X[:, list(columns)].sum(axis=1)) == 0:
            return [column for column in range(sample.k) if column != columns[0]]
    return list(range(sample.k))


def _columns_of(sample: Sample, name: object) -> Iterable[int]:
    columns = term_columns(sample, "lagged", name)
    return columns if len(columns) == 1 else sorted(set(columns) & set(_default_columns(sample)))


def term_columns(sample: Sample, option: str, name: object) -> tuple[int, ...]:
    """The columns of X that an option means by the name of a term, or of one column."""
    known = {name: (column,) for column, name in enumerate(sample.names)} | dict(sample.terms)
    return known[match_term(option, name, known, sample.terms)]


def match_term(option: str, name: object, known: Iterable[str], offered: Iterable[str]) -> str:
    """The formula's own spelling of a name, whatever its spaces and quotes."""
    if isinstance(name, str) and (found := [term for term in known if _bare(term) == _bare(name)]):
        return name if name in found else found[0]
    raise GeospecError(
        f"{option}= names {name!r}, which is not a term of the formula.{suggestion(name, known)} "
        f"The terms are {listing(offered, 30)}."
    )


def _bare(term: str) -> str:
    return "".join(term.replace("`", "").replace('"', "'").split())
