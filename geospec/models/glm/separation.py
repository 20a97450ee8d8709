"""Separation: terms that predict some outcomes perfectly, so that the likelihood has no maximum."""

from dataclasses import dataclass

import numpy as np

from geospec.core.design import Design, build_design
from geospec.core.discrete import Discrete
from geospec.errors import counted, listing, warn
from geospec.inputs.sample import Sample
from geospec.models.glm.estimate import GLMData, GLMEstimate, estimate_glm
from geospec.numerics.absorb import Within
from geospec.numerics.least_squares import DEPENDENT


@dataclass(frozen=True, eq=False)
class Separation:
    """Masks of the rows that are predicted perfectly, and of the design's columns that have no estimate.

    It is ``complete`` if no other row informs the fit.
    """

    design: Design
    rows: np.ndarray
    columns: np.ndarray
    complete: bool = False


def find_separation(found: GLMEstimate) -> Separation:
    """From the rows' weights where Newton's method stopped.

    A row that is fitted with certainty has no weight. That is harmless as long as the other rows decide
    every coefficient (Albert and Anderson 1984).
    """
    rows, columns = np.zeros(len(found.rows), dtype=bool), np.zeros(len(found.beta), dtype=bool)
    if not (certain := found.weights < 1e-8).any():
        return Separation(found.design, rows, columns)
    absorbed, basis = found.informative.design.absorbed, found.informative.regression(np.ones(len(certain)))
    Q = basis.Q
    if absorbed and not certain.all():  # The effects follow any change in the coefficients.
        rest = absorbed.take(~certain)
        Q = Q - absorbed.every_level[:, rest.free] @ Within(rest.matrix).coefficients(Q[~certain])
    _, lengths, axes = np.linalg.svd(np.vstack([Q[~certain], np.zeros((basis.k,) * 2)]), full_matrices=False)
    free = axes[lengths < DEPENDENT].T
    loadings = np.linalg.norm(basis.root @ free, axis=1) / np.linalg.norm(basis.root, axis=1)
    rows[found.rows] = certain & (np.linalg.norm(Q @ free, axis=1) > DEPENDENT)
    columns[found.columns] = loadings > 1e-6
    return Separation(found.design, rows, columns, bool(rows[found.rows].all()))


def separation_warnings(sample: Sample, family: Discrete, found: Separation) -> tuple[str, ...]:
    if not found.columns.any():
        return ()
    design = found.design
    names = [name for name, lost in zip(design.names, found.columns, strict=True) if lost]
    terms = [name for name in names if name != "Intercept"] or names
    if found.complete:
        alone = [name for name, x in zip(design.names, design.X.T, strict=True) if _splits(x, sample.y > 0)]
        cause = f"Complete separation: {sample.y_name} is predicted perfectly by {listing(alone or terms)}"
        cause += " and the fixed effects" if design.absorbed and not alone else ""
        remedy = "No coefficient has a finite estimate. Remove what gives the outcome away, or use more rows."
        return (warn(f"{cause}. {remedy}", "complete-separation", terms=alone or terms),)
    what = "the outcome is predicted perfectly" if family.binary else "every count is zero"
    message = (
        f"Quasi-complete separation by {listing(terms)}: {what} in {counted(int(found.rows.sum()), 'row')} "
        f"({listing(sample.index[found.rows], 5)}). The coefficients of {listing(names)} have no finite "
        "estimate, so ignore their values. Merge the category with another, or drop the term or those rows."
    )
    return (warn(message, "separation", terms=terms, count=int(found.rows.sum())),)


def separation_of(sample: Sample, family: Discrete, design: Design | None = None) -> Separation:
    """That of the sample's y by a design, by default its own X."""
    data = GLMData(design or build_design(sample), sample.y, family.size(sample))
    return find_separation(estimate_glm(data, family))


def check_separation(sample: Sample, family: Discrete) -> tuple[str, ...]:
    """Warn if there is any, and return the warning."""
    return separation_warnings(sample, family, separation_of(sample, family))


def _splits(x: np.ndarray, yes: np.ndarray) -> bool:
    return bool(x[yes].min() > x[~yes].max() or x[yes].max() < x[~yes].min())
