"""Neighbours by distance between centroids."""

from collections.abc import Callable
from typing import Literal

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree, QhullError

from geospec.errors import GeospecError
from geospec.inputs.geometry.places import Places
from geospec.numerics.groups import distinct_rows

MOST_LINKS = 20_000_000  # or 30 a row, if that is more
Kernel = Literal["triangular", "epanechnikov", "bisquare", "triweight", "tricube", "gaussian", "uniform"]
KERNELS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "triangular": lambda u: 1 - u,
    "epanechnikov": lambda u: 1 - u**2,
    "bisquare": lambda u: (1 - u**2) ** 2,
    "triweight": lambda u: (1 - u**2) ** 3,
    "tricube": lambda u: (1 - u**3) ** 3,
    "gaussian": lambda u: np.exp(-(u**2) / 2),
    "uniform": np.ones_like,
}


def check_links(links: float, n: int, cause: str, remedy: str) -> None:
    most = max(MOST_LINKS, 30 * n)
    if links > most:
        raise GeospecError(
            f"{cause} would make about {links:,.0f} links ({links / n:,.0f} a row), and the limit is "
            f"{most:,}. {remedy}"
        ).coded("too-many-links", links=int(links), limit=most)


def nearest(places: Places, k: int) -> sparse.csr_array:
    """Each row's ``k`` nearest others. Rows tied for the last places share them equally.

    Sharing is the one rule that depends neither on the order of the rows nor on the turn of the map.
    """
    points, n = places.cartesian, len(places.xy)
    if k >= n:
        message = f"{k} nearest neighbours need more than {k} rows, and there are {n}. Use fewer."
        raise GeospecError(message, "too-few-rows", rows=n)
    check_links(k * n, n, f"{k:,} nearest neighbours", "Use fewer neighbours.")
    crowds = np.bincount(distinct_rows(points)[1]).astype(float)
    check_links((crowds**2).sum(), n, "Points at one address", "Average the rows of each address first.")
    tree = KDTree(points)
    distance, found = tree.query(points, k + 2, workers=-1)
    last, slack = distance[:, k], _slack(points, distance[:, k])
    tied = distance[:, k + 1] <= last + slack

    plain = np.flatnonzero(~tied)
    balls = tree.query_ball_point(points[tied], (last + slack)[tied], workers=-1)
    row = np.concatenate([plain.repeat(k + 1), np.flatnonzero(tied).repeat([len(ball) for ball in balls])])
    column = np.concatenate([found[plain, : k + 1].ravel(), *balls])
    row, column = row[row != column], column[row != column]
    sure = np.linalg.norm(points[row] - points[column], axis=1) < (last - slack)[row]
    share = (k - np.bincount(row, sure, n)) / np.maximum(np.bincount(row, ~sure, n), 1)
    return sparse.csr_array((np.where(sure, 1.0, share[row]), (row, column)), shape=(n, n))


def within(places: Places, distance: float) -> sparse.csr_array:
    """All others within a ground distance."""
    points, n = places.cartesian, len(places.xy)
    radius = float(places.chord(distance) + _slack(points, places.chord(distance)))
    tree = KDTree(points)
    probes = points[:: max(1, n // 500)]
    links = n * (tree.query_ball_point(probes, radius, return_length=True).mean() - 1)
    check_links(links, n, f"A band of {distance:,.4g} {places.unit}", "Use a shorter distance, or 'knn:6'.")
    row, column = tree.query_pairs(radius, output_type="ndarray").T
    upper = sparse.csr_array((np.ones(len(row)), (row, column)), shape=(n, n))
    return sparse.csr_array(upper + upper.T)


def delaunay(places: Places) -> sparse.csr_array:
    """The sides of libpysal's Delaunay triangles. Rows at one address are linked, and share all links."""
    from libpysal.graph import Graph

    points, address = distinct_rows(places.cartesian)
    n, crowds = len(address), np.bincount(address).astype(float)
    if places.spherical:  # a stereographic map keeps circles, and so keeps the triangles
        axes = np.linalg.svd(points.mean(axis=0, keepdims=True))[2]
        up, *across = (points / np.linalg.norm(points, axis=1, keepdims=True) @ axes.T).T
        points = np.column_stack(across) / (1 + np.sign(up.sum()) * up + 1e-12)[:, None]
    try:
        links = Graph.build_triangulation(
            points - points.mean(axis=0), "delaunay", coplanar="clique"
        ).adjacency
    except (QhullError, ValueError) as error:
        raise GeospecError(
            "Delaunay weights need at least three places that are not on one line. Use 'knn:2' or 'distance'."
        ).coded("too-few-rows") from error
    ends = tuple(links.index.get_level_values(side).to_numpy(dtype=int) for side in (0, 1))
    sides = sparse.csr_array((np.ones(len(links)), ends), shape=(len(points),) * 2)
    sides = sparse.csr_array((sides + sides.T + sparse.eye_array(len(points))) > 0, dtype=float)
    check_links(
        crowds @ sides @ crowds, n, "Points at one address", "Average the rows of each address first."
    )
    return sparse.csr_array(sides[address][:, address] - sparse.eye_array(n))


def connecting_distance(places: Places) -> float:
    """The shortest band that leaves no row without a neighbour."""
    return float(places.arc(KDTree(places.cartesian).query(places.cartesian, 2)[0][:, 1].max()))


def link_lengths(places: Places, links: sparse.csr_array) -> np.ndarray:
    """Ground distance of each stored link."""
    points, row = places.cartesian, np.arange(links.shape[0]).repeat(np.diff(links.indptr))
    return places.arc(np.linalg.norm(points[row] - points[links.indices], axis=1))


def by_inverse_distance(places: Places, links: sparse.csr_array, power: float) -> sparse.csr_array:
    """Weigh links by distance to the minus ``power``. Rows at one address get the shortest real distance."""
    lengths = link_lengths(places, links)
    apart = lengths[lengths > _slack(places.cartesian, 0.0)]
    return _scaled(links, np.maximum(lengths, apart.min() if apart.size else 1.0) ** -power)


def by_kernel(
    places: Places, links: sparse.csr_array, kernel: str, bandwidth: np.ndarray
) -> sparse.csr_array:
    """Weigh links by a kernel of distance over each row's ``bandwidth``."""
    width = bandwidth.repeat(np.diff(links.indptr))
    ratio = np.divide(link_lengths(places, links), width, out=np.zeros(links.nnz), where=width > 0)
    return _scaled(links, KERNELS[kernel](np.where(ratio > 1 - 1e-9, 1.0, ratio)))


def adaptive_bandwidth(places: Places, links: sparse.csr_array) -> np.ndarray:
    """Just beyond each row's farthest neighbour, as in libpysal, so that it keeps some weight."""
    return np.maximum.reduceat(link_lengths(places, links), links.indptr[:-1]) * 1.0000001


def attach_islands(places: Places, links: sparse.csr_array) -> sparse.csr_array:
    """Link each row without neighbours to its nearest rows and back, at the weakest weight in use."""
    alone = sparse.diags_array((np.diff(links.indptr) == 0).astype(float))
    added = sparse.csr_array(alone @ nearest(places, 1))
    added = sparse.csr_array(((added + added.T) > 0) * (links.data.min() if links.nnz else 1.0))
    return sparse.csr_array(links.maximum(added))


def _scaled(links: sparse.csr_array, factors: np.ndarray) -> sparse.csr_array:
    return sparse.csr_array((links.data * factors, links.indices, links.indptr), shape=links.shape)


def _slack(points: np.ndarray, distance: np.ndarray | float) -> np.ndarray:
    """How far rounding can move a distance."""
    return 1e-9 * np.asarray(distance) + 1e-13 * np.abs(points).max()
