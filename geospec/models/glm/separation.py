"""Separation: terms that predict some outcomes perfectly, so that the likelihood has no maximum."""

from dataclasses import dataclass

import numpy as np

from geospec.core.discrete import Discrete
from geospec.errors import counted, listing, warn
from geospec.inputs.sample import Sample
from geospec.numerics.glm import fit_glm
from geospec.numerics.least_squares import DEPENDENT, LeastSquares


@dataclass(frozen=True, eq=False)
class Separation:
    """Masks of the rows that are predicted perfectly, and of the coefficients that have no estimate."""

    rows: np.ndarray
    columns: np.ndarray


def find_separation(X: np.ndarray, weights: np.ndarray) -> Separation:
    """From the rows' weights where Newton's method stopped.

    A row that is fitted with certainty has no weight. That is harmless as long as the other rows decide
    every coefficient (Albert and Anderson 1984).
    """
    certain = weights < 1e-8
    if not certain.any():
        return Separation(certain, np.zeros(X.shape[1], dtype=bool))
    basis = LeastSquares(X)
    rest = np.vstack([basis.Q[~certain], np.zeros((basis.k, basis.k))])
    _, lengths, axes = np.linalg.svd(rest, full_matrices=False)
    free = axes[lengths < DEPENDENT].T
    loadings = np.linalg.norm(basis.root @ free, axis=1) / np.linalg.norm(basis.root, axis=1)
    return Separation(certain & (np.linalg.norm(basis.Q @ free, axis=1) > DEPENDENT), loadings > 1e-6)


def separation_warnings(sample: Sample, family: Discrete, found: Separation) -> tuple[str, ...]:
    if not found.columns.any():
        return ()
    names = [name for name, lost in zip(sample.names, found.columns, strict=True) if lost]
    terms = [name for name in names if name != "Intercept"] or names
    if found.rows.all():
        yes = sample.y > 0
        alone = [name for name, x in zip(sample.names, sample.X.T, strict=True) if _splits(x, yes)]
        cause = f"Complete separation: {sample.y_name} is predicted perfectly by {listing(alone or terms)}"
        remedy = "No coefficient has a finite estimate. Remove what gives the outcome away, or use more rows."
        return (warn(f"{cause}. {remedy}"),)
    what = "the outcome is predicted perfectly" if family.binary else "every count is zero"
    message = (
        f"Quasi-complete separation by {listing(terms)}: {what} in {counted(int(found.rows.sum()), 'row')} "
        f"({listing(sample.index[found.rows], 5)}). The coefficients of {listing(names)} have no finite "
        "estimate, so ignore their values. Merge the category with another, or drop the term or those rows."
    )
    return (warn(message),)


def separation_of(sample: Sample, family: Discrete) -> Separation:
    """That of the sample's y by its own X."""
    size = family.size(sample)
    fit = fit_glm(family, sample.X, sample.y, size)
    return find_separation(sample.X, family.at(fit.alpha).information(fit.index, size))


def check_separation(sample: Sample, family: Discrete) -> tuple[str, ...]:
    """Warn if there is any, and return the warning."""
    return separation_warnings(sample, family, separation_of(sample, family))


def _splits(x: np.ndarray, yes: np.ndarray) -> bool:
    return bool(x[yes].min() > x[~yes].max() or x[yes].max() < x[~yes].min())
