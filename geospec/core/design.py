"""The regressors of a model: X, the spatial lags of the chosen columns, and the islands' intercept."""

import numbers
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from geospec.core.groups import Absorbed, Groups
from geospec.core.islands import indicators, island_name, island_orders
from geospec.errors import (
    GeospecError,
    advice,
    as_given,
    bad_value,
    check_count,
    keyword,
    listing,
    suggestion,
)
from geospec.inputs.sample import Sample
from geospec.inputs.weights.matrix import Weights
from geospec.numerics.absorb import Within, regression_on
from geospec.numerics.least_squares import LeastSquares
from geospec.numerics.rank import check_rank, dependent_columns, varying

Orders = int | Sequence[int]
Lagged = bool | str | Sequence[str] | Mapping[str, Orders]
Lags = tuple[tuple[int, int], ...]  # (column of the sample's X, order of contiguity)

Rows = TypeVar("Rows", np.ndarray, sparse.csr_array)

HIGHEST_ORDER = 20


class Entry(NamedTuple):
    """What a coefficient multiplies: a column of the sample's X, lagged by an order or 0, in some rows."""

    column: int
    order: int = 0
    regime: int | None = None


@dataclass(frozen=True, eq=False)
class Design:
    """The sample's X, then a column for each of ``lags``, then one for the ``islands`` of each order.

    With ``regimes``, X and the lags come once for each. ``absorbed`` effects have no columns, and replace
    the intercepts and main effects that are ``omitted``. A row's error has sigma2 over its case weight for
    its variance.
    """

    X: np.ndarray
    names: tuple[str, ...]
    lags: Lags = ()
    islands: tuple[int, ...] = ()
    regimes: Groups | None = None
    absorbed: Absorbed | None = None
    omitted: tuple[int, ...] = ()
    case_weights: np.ndarray | None = None

    @property
    def entries(self) -> list[Entry]:
        """One for each column but the islands'."""
        regimes = [None] if self.regimes is None else list(range(len(self.regimes.levels)))
        k = (len(self.names) - len(self.islands) + len(self.omitted)) // len(regimes) - len(self.lags)
        pairs = [*((column, 0) for column in range(k)), *self.lags]
        every = [Entry(*pair, regime) for regime in regimes for pair in pairs]
        return [entry for at, entry in enumerate(every) if at not in self.omitted]

    def intercepts(self, sample: Sample) -> list[int]:
        """The columns that are the sample's intercept, in all rows or in one regime."""
        return [at for at, entry in enumerate(self.entries) if entry[:2] == (0, 0) and sample.has_intercept]

    def intercept_names(self, sample: Sample) -> set[str]:
        """Their names, and those of the islands' intercepts."""
        return {*(self.names[at] for at in self.intercepts(sample)), *self.names[len(self.entries) :]}

    def absorbed_columns(self, sample: Sample) -> list[int]:
        """The columns of the sample's X, other than the intercept, whose coefficients are ``omitted``."""
        if not self.omitted:
            return []
        own = Counter(entry.column for entry in self.entries if not entry.order)
        regimes = 1 if self.regimes is None else len(self.regimes.levels)
        return [column for column in range(sample.has_intercept, sample.k) if own[column] < regimes]

    @property
    def count(self) -> int:
        """How many coefficients there are, with the absorbed effects."""
        return len(self.names) + (0 if self.absorbed is None else len(self.absorbed.free))

    def orders(self, lag: bool) -> tuple[int, ...]:
        """The orders of contiguity at which X is lagged or, if ``lag``, y."""
        return tuple(sorted({order for _, order in self.lags} | ({1} if lag else set())))

    def on(self, X: np.ndarray, weights: Weights) -> np.ndarray:
        """The same columns for another X on another map."""
        return np.hstack([self.arranged(with_lags(X, weights, self.lags)), indicators(weights, self.islands)])

    def arranged(self, columns: np.ndarray) -> np.ndarray:
        """X and its lags as the columns of ``entries``."""
        return np.delete(by_regime(columns, self.regimes), self.omitted, axis=1)

    def take(self, rows: np.ndarray) -> "Design":
        """On some of the rows. The lags stay those of the whole map."""
        return replace(
            self,
            X=self.X[rows],
            regimes=self.regimes and self.regimes.take(rows),
            absorbed=self.absorbed and self.absorbed.take(rows),
            case_weights=None if self.case_weights is None else self.case_weights[rows],
        )

    @property
    def groups(self) -> list[Groups]:
        """Any regimes, and then the absorbed factors."""
        return [*filter(None, [self.regimes]), *(self.absorbed.factors if self.absorbed else ())]

    def with_groups(self, groups: Sequence[Groups]) -> "Design":
        """With the ``groups`` of other rows."""
        factors = tuple(groups[self.regimes is not None :])
        return replace(
            self, regimes=self.regimes and groups[0], absorbed=Absorbed(factors) if factors else None
        )

    def with_typical_lags(self, weights: Weights, seen: np.ndarray) -> "Design":
        """Islands get the mean of each lag of X, where no island that is ``seen`` tells their intercept."""
        X = self.X.copy()
        for at, (_, order, regime) in enumerate(self.entries):
            islands = weights.order(order).islands if order and weights.island_intercept else None
            if islands is not None and not (islands & seen).any():
                own = np.ones(len(X), dtype=bool) if self.regimes is None else self.regimes.codes == regime
                X[own & islands, at] = X[own & ~islands, at].mean()
        return replace(self, X=X)

    def with_columns(self, columns: np.ndarray) -> "Design":
        """Some of the columns, for a refit. It no longer knows what they were made of."""
        names = tuple(self.names[at] for at in columns)
        return Design(self.X[:, columns], names, absorbed=self.absorbed, case_weights=self.case_weights)

    def independent_columns(self) -> np.ndarray:
        """Those that neither the absorbed effects nor earlier columns explain."""
        X = self.weighted(self.X)
        left = X if self.absorbed is None else varying(self.prepared(self.X), X)
        return np.delete(np.arange(X.shape[1]), dependent_columns(left))

    def in_seen_regimes(self, sample: Sample, seen: np.ndarray) -> "Design":
        """With the rows of a regime that has none in the mask ``seen`` put in the largest one that has."""
        if self.regimes is None or (sizes := self.regimes.take(seen).sizes).all():
            return self
        codes = np.where(sizes[self.regimes.codes] > 0, self.regimes.codes, sizes.argmax())
        moved = replace(self, regimes=replace(self.regimes, codes=codes))
        spatial = self.lags or self.islands
        return replace(moved, X=moved.on(sample.X, sample.weights) if spatial else moved.arranged(sample.X))

    # With S the diagonal of the case weights' roots, a weighted model is the plain one in Sy, SX and SWS^-1.

    @cached_property
    def root(self) -> np.ndarray | None:
        return None if self.case_weights is None else np.sqrt(self.case_weights)

    def weighted(self, values: Rows) -> Rows:
        """S times a vector or a matrix."""
        return values if self.root is None else sparse.diags_array(self.root, format="csr") @ values

    def unweighted(self, values: np.ndarray) -> np.ndarray:
        return values if self.root is None else (values.T / self.root).T

    def similar(self, W: sparse.csr_array) -> sparse.csr_array:
        """SWS^-1."""
        return W if self.root is None else self.weighted(W) @ sparse.diags_array(1 / self.root, format="csr")

    def dissimilar(self, W: sparse.csr_array) -> sparse.csr_array:
        """S^-1 WS."""
        return W if self.root is None else sparse.csr_array(self.similar(sparse.csr_array(W.T)).T)

    @property
    def varying(self) -> list[int] | None:
        """The columns that are worth lagging, where case weights hide which is the constant."""
        return None if self.root is None else np.flatnonzero(np.ptp(self.X, axis=0) > 0).tolist()

    @property
    def log_jacobian(self) -> float:
        """ln|S|, which the likelihood of y has beside that of Sy."""
        return 0.0 if self.root is None else float(np.log(self.root).sum())

    @cached_property
    def within(self) -> Within | None:
        """The weighted regression on the absorbed effects."""
        return Within(self.weighted(self.absorbed.matrix)) if self.absorbed else None

    def prepared(self, values: np.ndarray) -> np.ndarray:
        """Weighted, and with the absorbed effects taken out."""
        return self.weighted(values) if self.within is None else self.within.residuals(self.weighted(values))

    def least_squares(self) -> LeastSquares:
        """The regression of any ``weighted`` y on the columns and the absorbed effects."""
        return regression_on(self.weighted(self.X), self.within)


def by_regime(columns: np.ndarray, regimes: Groups | None) -> np.ndarray:
    """The columns once for each regime, with zeros in the rows of the others."""
    if regimes is None:
        return columns
    return np.hstack([columns * (regimes.codes == code)[:, None] for code in range(len(regimes.levels))])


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
    effects = Within(design.absorbed.matrix) if design.absorbed else None
    if not (orders := island_orders(design.X, weights, orders, effects)):
        return design
    names = (*design.names, *map(island_name, orders))
    return replace(design, X=np.hstack([design.X, indicators(weights, orders)]), names=names, islands=orders)


def _lagged_design(sample: Sample, lags: Lags) -> Design:
    if not lags:
        return Design(sample.X, sample.names)
    order_weights(sample.weights, sorted({order for _, order in lags}))
    added = tuple(f"W{'' if order == 1 else order}_{sample.names[column]}" for column, order in lags)
    design = Design(with_lags(sample.X, sample.weights, lags), sample.names + added, lags)
    if sample.n <= len(design.names):
        raise GeospecError(
            f"{sample.n} rows are too few for the {len(design.names)} columns of X and WX. Lag fewer "
            f"terms{advice(' with {}', lagged=...)}."
        ).coded("too-few-rows", rows=sample.n)
    remedy = (
        f"The model is not identified. Lag fewer terms{advice(' with {}', lagged=...)}, or use other weights."
    )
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
        raise bad_value(option, value, "it names no order of contiguity. Give a number such as 1")
    return tuple(orders)


def order_weights(weights: Weights, orders: Iterable[int]) -> tuple[Weights, ...]:
    """The weights of each order, which must link some places."""
    orders = list(orders)
    if max(orders, default=1) > 2:
        weights.links_of(orders)  # refuses the highest order before the lower ones are built
    found = {order: weights.order(order) for order in orders}
    for order, each in found.items():
        if not each.sparse.nnz:
            which, remedy = "", f"Choose weights that link them, such as {keyword('w', 'knn:6')}."
            if order > 1:
                which, remedy = f" of order {order}", "Choose a lower order."
            message = f"No places are neighbours{which}, so the model is not identified. {remedy}"
            raise GeospecError(message, "no-neighbours", order=order)
    return tuple(found.values())


def _choose_lags(sample: Sample, lagged: Lagged, orders: tuple[int, ...]) -> Lags:
    if isinstance(lagged, bool | np.bool_):
        chosen = [(column, orders) for column in _default_columns(sample)] if lagged else []
        if chosen and sample.panel:
            common = _own_lags(sample)
            chosen = [each for each in chosen if each[0] not in common]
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
        raise bad_value("lagged", lagged, "give True, or a list of the terms to lag")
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


def _own_lags(sample: Sample) -> set[int]:
    """The columns of terms that repeat in WX, as a panel's periods do, whose places link only each other."""
    moved = varying(sample.weights.sparse @ sample.X - sample.X, sample.X)
    repeated = {*np.flatnonzero(~moved.any(axis=0))}
    return {column for own in sample.terms.values() if repeated & {*own} for column in own}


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
        f"{as_given(option)} names {name!r}, which is not a term of the formula.{suggestion(name, known)} "
        f"The terms are {listing(offered, 30)}."
    ).coded("no-term", option=option, term=name)


def _bare(term: str) -> str:
    return "".join(term.replace("`", "").replace('"', "'").split())
