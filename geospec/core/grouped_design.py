"""Gives a design a set of coefficients for each regime, and fixed effects to absorb."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from geospec.core.design import Design, by_regime, with_islands, with_lags
from geospec.core.groups import Absorbed, Groups
from geospec.errors import GeospecError, as_given, counted, keyword, listing, quietly
from geospec.inputs.formula.contrasts import main_effects, reference_columns
from geospec.inputs.formula.encoding import MOST_CELLS, MOST_COLUMNS
from geospec.inputs.sample import Sample
from geospec.numerics.least_squares import DEPENDENT
from geospec.numerics.rank import check_rank, dependent_columns, is_constant, varying


def grouped(
    design: Design,
    sample: Sample,
    lag: bool,
    regimes: str | None,
    absorb: tuple[str, ...],
    effects: tuple[Groups, ...] = (),
) -> Design:
    """``design`` has neither yet. ``lag`` says whether the model lags y. A panel's ``effects`` come first."""
    if regimes is None and not absorb and not effects:
        return design
    k = len(design.names) - len(design.islands)
    design = replace(design, X=design.X[:, :k], names=design.names[:k], islands=())
    if regimes is not None:
        design = _with_regimes(design, Groups.of(sample, "regimes", regimes))
    if factors := (*effects, *(Groups.of(sample, "absorb", name) for name in absorb)):
        named = as_given("absorb", absorb[0] if len(absorb) == 1 else list(absorb))
        if effects:
            own = f"{as_given('effects')} on {' and '.join(each.name for each in effects)}"
            named = f"{own} with {named}" if absorb else own
        design = _absorbing(design, sample, factors, named)
    return with_islands(design, sample.weights, orders) if (orders := design.orders(lag)) else design


def regime_name(name: str, regimes: Groups, code: int) -> str:
    return f"{name}[{regimes.name}={regimes.levels[code]}]"


def absorbed_terms(design: Design, sample: Sample) -> np.ndarray:
    """What the fixed effects stand in for, such as a regime's intercept, or ``south`` beside ``x:south``.

    Those are the omitted columns, and the changes in X under another origin or unit of a variable that the
    effects take up. A prediction without a group's effect needs them.
    """

    def columns(X: np.ndarray) -> np.ndarray:
        return by_regime(with_lags(X, sample.weights, design.lags) if design.lags else X, design.regimes)

    whole, encoding = columns(sample.X), sample.design
    found = [whole[:, list(design.omitted)]]
    if encoding is None or all(term.degree < 2 for term in encoding.parsed.terms):
        return found[0]
    for source, values in sample.values.items():
        for moved in (values + 2 * values.abs().max(), 2 * values) if values.dtype.kind == "f" else ():
            with suppress(GeospecError), quietly(), np.errstate(all="ignore"):  # beyond a term's domain
                change = columns(encoding.matrix(sample.values | {source: moved}, sample.n)) - whole
                change = np.nan_to_num(varying(change, whole), posinf=0, neginf=0)
                taken_up = ~varying(design.prepared(change), design.weighted(change)).any(axis=0)
                found.append(change[:, taken_up & change.any(axis=0)])
    return np.hstack(found)


def _with_regimes(design: Design, regimes: Groups) -> Design:
    (n, k), count = design.X.shape, len(regimes.levels)
    remedy = (
        f"Merge regimes, or use fewer terms. For an intercept alone in each group, use {keyword('absorb')}."
    )
    if len(small := np.flatnonzero(regimes.sizes <= k)):
        raise GeospecError(
            f"{as_given('regimes', regimes.name)} has {counted(len(small), 'group')} with too few rows for "
            f"{k} coefficients: {listing(regimes.levels[small])}. {remedy}"
        ).coded("small-regimes", column=regimes.name)
    if k * count > MOST_COLUMNS or n * k * count > MOST_CELLS:
        raise GeospecError(
            f"{as_given('regimes', regimes.name)} makes {k * count:,} columns of {n:,} rows, and the limits "
            f"are {MOST_COLUMNS:,} columns and {MOST_CELLS:,} cells. {remedy}"
        ).coded("formula-too-large")
    for code, level in enumerate(regimes.levels):
        own = design.X[regimes.codes == code]
        for column in dependent_columns(own)[:1]:
            fault = "constant" if is_constant(own[:, column]) else "collinear with other terms"
            raise GeospecError(
                f"{design.names[column]!r} is {fault} where {regimes.name} is {level!r}, so that regime "
                "cannot have its own coefficient. Remove it from the formula, or merge regimes."
            ).coded("constant-in-regime", term=design.names[column], regime=level)
    names = tuple(regime_name(name, regimes, code) for code in range(count) for name in design.names)
    return replace(design, X=by_regime(design.X, regimes), names=names, regimes=regimes)


def _absorbing(design: Design, sample: Sample, factors: tuple[Groups, ...], named: str) -> Design:
    """The effects take the place of intercepts, and of an interaction's main effects or reference level.

    Any other term that they explain is refused.
    """
    design = replace(design, absorbed=Absorbed(factors))
    if design.count >= sample.n:
        raise GeospecError(
            f"{named} makes {design.count - len(design.names):,} effects for {sample.n:,} rows, like an "
            "identifier, and leaves nothing to estimate. Name larger groups."
        ).coded("too-many-effects", effects=design.count - len(design.names))
    left = design.prepared(design.X)
    intercepts = np.array(design.intercepts(sample), dtype=int)
    if intercepts.size:  # An exact constant is absorbed, however large the origin of a term.
        ones = design.weighted(design.X[:, intercepts])
        basis = np.linalg.qr(ones)[0]
        spread = design.weighted(design.X) - basis @ (basis.T @ design.weighted(design.X))
        spread[:, intercepts] = ones
    else:
        spread = design.weighted(design.X)
    gone = np.linalg.norm(left, axis=0) <= DEPENDENT * np.linalg.norm(spread, axis=0)
    columns = np.array([entry.column for entry in design.entries])
    main = np.isin(columns, main_effects(sample.design))
    main[intercepts] = True
    if len(terms := np.flatnonzero(gone & ~main)):
        raise GeospecError(
            f"{named} absorbs {listing(design.names[at] for at in terms)}: nothing is left of it within the "
            "groups, so its effect cannot be told from theirs. Remove it from the formula, or absorb less."
        ).coded("absorbed-term", terms=[design.names[at] for at in terms])
    # Regimes that cut across the groups keep their own, as differences from the first.
    left[:, gone] = 0
    kept, alike = np.arange(len(columns)), np.array([entry[:2] for entry in design.entries])
    for entry in np.unique(alike[main], axis=0):
        own = np.flatnonzero((alike == entry).all(axis=1))[::-1]
        kept = np.setdiff1d(kept, own[dependent_columns(left[:, own])])
    if kept.size and dependent_columns(left[:, kept]):
        reference = np.isin(columns, reference_columns(sample.design, sample.values, sample.n))
        last = kept[np.argsort(reference[kept], kind="stable")]
        kept = np.setdiff1d(kept, [at for at in last[dependent_columns(left[:, last])] if reference[at]])
    dropped = np.setdiff1d(np.arange(len(design.names)), kept)
    if not kept.size:
        raise GeospecError(f"{named} leaves no term to estimate. Add a variable after the ~.", "no-terms")
    names = tuple(design.names[at] for at in kept)
    check_rank(left[:, kept], names, f"That is so within the groups of {named}. Remove one of them.")
    return replace(design, X=design.X[:, kept], names=names, omitted=tuple(dropped.tolist()))
