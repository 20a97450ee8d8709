"""Finds constant and collinear columns, whatever their scale."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from geospec.errors import GeospecError, listing

_COLLINEAR = 1e-9  # a column is dependent if the others leave less than this share of its spread


def is_constant(values: np.ndarray) -> np.ndarray:
    return np.ptp(values, axis=0) <= 1e-13 * np.abs(values).max(axis=0)


def varying(left: np.ndarray, X: np.ndarray) -> np.ndarray:
    """What is ``left`` of the columns of X, with zeros where that is only rounding."""
    return left * (np.abs(left, order="F").max(axis=0) > 1e-12 * np.abs(X, order="F").max(axis=0))


def dependent_columns(X: np.ndarray) -> list[int]:
    """Positions of the columns that earlier columns explain."""
    return list(_dependencies(X))


def independent_rows(R: np.ndarray) -> np.ndarray:
    """Positions of the rows that earlier rows do not explain, whatever the scale of each column."""
    largest = np.abs(R).max(axis=0)
    scaled = np.pad(R / np.where(largest > 0, largest, 1), [(0, 0), (0, 1)])  # so that none is constant
    return np.delete(np.arange(len(R)), dependent_columns(scaled.T))


def check_rank(
    X: np.ndarray, names: Sequence[str], remedy: str = "Remove one of them from the formula."
) -> None:
    n, k = X.shape
    if n <= k:
        raise GeospecError(
            f"There are {n:,} usable rows for {k:,} coefficients ({listing(names)}). Use more rows or fewer "
            "terms."
        ).coded("too-few-rows", rows=n, coefficients=k)
    for column, others in _dependencies(X).items():
        if is_constant(X[:, column]):
            raise GeospecError(
                f"{names[column]!r} is constant ({X[0, column]:,.10g} in every usable row), so its effect "
                "cannot be estimated. Remove it from the formula."
            ).coded("constant-term", term=names[column])
        raise GeospecError(
            f"{names[column]!r} is collinear with {listing(names[at] for at in others)}, so their effects "
            f"cannot be told apart. {remedy}"
        ).coded("collinear", term=names[column], others=[names[at] for at in others])


def _dependencies(X: np.ndarray) -> dict[int, list[int]]:
    """Each dependent column, with the earlier columns that it is made of."""
    if not X.shape[1]:
        return {}
    scaled = np.array(X, dtype=float, order="F")  # sums down a few long columns are far quicker so
    constant, largest = is_constant(scaled), np.abs(scaled).max(axis=0)
    scaled /= np.where(largest > 0, largest, 1)
    if constant[0] and X[0, 0] != 0:  # with an intercept, only variation about the mean counts
        scaled[:, 1:] -= scaled[:, 1:].mean(axis=0)
        scaled[:, 1:][:, constant[1:]] = 0
    scaled /= np.where(scaled.any(axis=0), np.linalg.norm(scaled, axis=0), 1)
    R = linalg.qr(scaled, mode="raw", overwrite_a=True, check_finite=False)[1]
    if R.shape[0] >= R.shape[1] and (np.abs(R.diagonal()) > _COLLINEAR).all():
        return {}
    found: dict[int, list[int]] = {}
    basis, kept = np.zeros((len(R), 0)), []
    for column in range(X.shape[1]):
        rest = R[:, column] - basis @ (basis.T @ R[:, column])
        rest -= basis @ (basis.T @ rest)
        if np.linalg.norm(rest) > _COLLINEAR:
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
            kept.append(column)
        elif found:  # only the first is explained to the user
            found[column] = []
        else:
            parts = np.linalg.lstsq(R[:, kept], R[:, column])[0] if kept else []
            found[column] = [at for at, part in zip(kept, parts, strict=True) if abs(part) > 1e-6]
    return found
