"""From the options and a sample to the parts that a fit must have and may have."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from geospec.core.case_weights import CaseWeights
from geospec.core.design import build_design, term_columns
from geospec.core.groups import Absorbed
from geospec.errors import GeospecError, either, keyword, listed, quietly
from geospec.inputs.sample import Sample
from geospec.models.svc.estimate import Fitted, Weighting, estimate
from geospec.models.svc.parts import ISLANDS, TREND, Columns, Part, PartKind
from geospec.models.svc.search import Menu
from geospec.numerics import blas
from geospec.numerics.mixed.likelihood import Dependence

Terms = Literal["auto"] | bool | str | Sequence[str]

SPARE_ROWS = 15  # beyond the columns of X; with fewer, nothing is chosen
LEAST_PLACES = 10
MOST = {"lagged": 12, "varies": 8, "curve": 12}  # terms on offer for each kind of part
MOST_FORCED = 30
OPTIONS = {"lagged": "lagged", "varies": "varying", "curve": "curves"}


@dataclass(frozen=True)
class Request:
    """The options, with terms as columns of X. ``None`` leaves a kind of part to the data."""

    dependence: Literal["auto", "none", "lag", "error"]
    trend: bool | None
    named: dict[PartKind, list[int] | None]
    weighting: Weighting
    case_weights: CaseWeights | None = None
    absorbed: Absorbed | None = None

    def take(self, rows: np.ndarray) -> "Request":
        """For a fit to some of the rows."""
        weights, absorbed = self.case_weights, self.absorbed
        return replace(
            self, case_weights=weights and weights.take(rows), absorbed=absorbed and absorbed.take(rows)
        )

    def spare_rows(self, sample: Sample) -> int:
        """How many more rows there are than coefficients and effects."""
        return sample.n - sample.k - (len(self.absorbed.free) - sample.has_intercept if self.absorbed else 0)


def named_columns(sample: Sample, kind: PartKind, terms: Terms) -> list[int] | None:
    """The columns that an option forces in."""
    option = OPTIONS[kind]
    if isinstance(terms, str) and terms == "auto":
        return None
    if kind == "lagged":
        return [column for column, _ in build_design(sample, terms).lags]
    if isinstance(terms, bool | np.bool_):
        return (
            [column for column in simple_columns(sample) if _suits(kind, sample.X[:, column])]
            if terms
            else []
        )
    names = listed(option, terms, empty=True)
    columns = sorted({column for name in names for column in term_columns(sample, option, name)})
    for column in columns:
        distinct = len(np.unique(sample.X[:, column]))
        if distinct < (5 if kind == "curve" else 2):
            remedy = (
                f"Use {keyword('trend', True)} for an intercept that varies."
                if distinct == 1
                else f"Leave it out of {keyword(option)}."
            )
            raise GeospecError(
                f"{keyword(option)} names {sample.names[column]!r}, which has too few distinct values. "
                f"{remedy}"
            ).coded("few-values", option=option, term=sample.names[column])
    if len(columns) > MOST_FORCED:
        raise GeospecError(
            f"{keyword(option)} names {len(columns)} columns, and the limit is {MOST_FORCED}. Name fewer "
            "terms."
        ).coded("too-many-terms", option=option, limit=MOST_FORCED)
    return columns


def simple_columns(sample: Sample) -> list[int]:
    """The terms of one column, other than interactions and further functions of the same variables."""
    if sample.design is None:
        return list(range(sample.has_intercept, sample.k))
    factors = sample.design.parsed.factors
    first: dict[frozenset[object], int] = {}
    for term, columns in sample.terms.items():
        if len(columns) == 1 and term in factors:
            first.setdefault(frozenset(factors[term].inputs), columns[0])
    return list(first.values())


def _suits(kind: PartKind, x: np.ndarray) -> bool:
    counts = np.unique(x, return_counts=True)[1]
    return len(counts) >= 10 if kind == "curve" else len(x) - counts.max() >= 15


def points_of(sample: Sample) -> np.ndarray | None:
    """The places, if there are enough of them to carry a field."""
    geometry = sample.region.geometry
    if geometry is None or (geometry.is_empty | geometry.isna()).any():
        return None
    with quietly():
        points = sample.places.cartesian
    return points if len(np.unique(points @ np.sqrt([2, 3, 7][: points.shape[1]]))) >= LEAST_PLACES else None


def fit_request(sample: Sample, request: Request) -> Fitted:
    try:
        with blas.single_thread():
            columns, menu, movers = offer(sample, request)
            return estimate(sample.y, columns, menu, request.weighting, movers, request.case_weights)
    except np.linalg.LinAlgError as error:
        raise GeospecError(
            "The parts of the model explain the response exactly, or repeat each other. Use fewer terms, or "
            f"name fewer in {keyword('lagged')}, {keyword('varying')} and {keyword('curves')}."
        ).coded("not-identified") from error


def offer(sample: Sample, request: Request) -> tuple[Columns, Menu, list[int]]:
    """Every part that the sample can carry, and the columns of X that the variance may move with."""
    named, X = request.named, sample.X
    points = points_of(sample) if request.trend is not False or named["varies"] != [] else None
    if points is None and (request.trend or named["varies"]):
        raise GeospecError(
            f"A trend or a varying slope needs geometry with at least {LEAST_PLACES} distinct places. "
            f"{either('Give a GeoDataFrame', 'Give a map file')}, or leave {keyword('trend')} and "
            f"{keyword('varying')} at 'auto'."
        ).coded("too-few-places", limit=LEAST_PLACES)
    linked = sample.weights.sparse.nnz > 0
    if not linked and (request.dependence in ("lag", "error") or named["lagged"]):
        message = f"No places are neighbours, so the model is not identified. Use {keyword('w', 'knn:6')}."
        raise GeospecError(message, "no-neighbours")
    roomy = request.spare_rows(sample) >= SPARE_ROWS
    dependences: tuple[Dependence, ...] = ("none", "error", "lag") if roomy and linked else ("none",)
    if request.dependence != "auto":
        dependences = (request.dependence,)
    simple = [column for column in simple_columns(sample) if np.ptp(X[:, column]) > 0]
    columns = Columns(
        X,
        points,
        sample.weights.operator if linked else None,
        min(len(simple), MOST["varies"]) if named["varies"] is None else len(named["varies"]),
        sample.sources,
        # Unless the lag of the constant is a regressor, the choice of a lag depends on the origin of y.
        "row sums" if len(dependences) > 1 else "intercept" if sample.weights.island_intercept else "zero",
        request.absorbed,
    )
    simple = _strongest_first(sample.y, columns, [column for column in simple if column in columns.usable])

    forced = {Part(kind, j) for kind, own in named.items() for j in own or () if j in columns.usable}
    forced = {part for part in forced if part.kind != "curve" or len(np.unique(X[:, part.column])) >= 5}
    forced |= {TREND} if request.trend else set()
    optional = _optional(columns, request, simple) if roomy else []
    lags = "lag" in dependences or any(part.kind == "lagged" for part in (*forced, *optional))
    if lags and linked and columns.islands != "zero" and columns.is_new(ISLANDS):
        forced.add(ISLANDS)
    return columns, Menu(frozenset(forced), tuple(optional), dependences), simple if roomy else []


def _optional(columns: Columns, request: Request, simple: list[int]) -> list[Part]:
    X, located, parts = columns.map.X, columns.map.points is not None, []
    offered = {
        kind: sorted([j for j in simple if _suits(kind, X[:, j])][: MOST[kind]]) if own is None else []
        for kind, own in request.named.items()
    }
    if located and request.trend is None:
        free = sorted(j for j in simple[: MOST["lagged"]] if j not in columns.positional)
        parts += [TREND, *(Part("shared", j) for j in free if columns.pattern(j) is not None)]
    if columns.operator is not None:  # A positional column is its own lag, but for the edges.
        lags = (Part("lagged", j) for j in offered["lagged"] if j not in columns.positional)
        parts += [part for part in lags if columns.is_new(part)]
    if located:
        parts += [Part("varies", j) for j in offered["varies"]]
    return parts + [Part("curve", j) for j in offered["curve"]]


def _strongest_first(y: np.ndarray, columns: Columns, chosen: list[int]) -> list[int]:
    """By their t statistics in least squares, for a formula with more terms than can be offered."""
    beta = columns.to_beta @ (y @ columns.fixed.basis)
    return sorted(chosen, key=lambda j: -abs(beta[j]) / np.linalg.norm(columns.to_beta[j]))
