"""Random effects: each place has a level of its own, drawn apart from X and from its neighbours' levels.

With D the places' dummies and B the filter of the errors, the disturbances have the covariance
sigma2 (ratio DD' + (B'B)^-1) (Anselin 1988; Baltagi, Song and Koh 2003).
"""

import numpy as np
from scipy import linalg, sparse

from geospec.errors import GeospecError
from geospec.models.linear.concentrated import Concentrated
from geospec.models.linear.estimate import Equation
from geospec.models.panel.estimate import panel_of, unit_dummies
from geospec.models.panel.profile import Profile, one_period
from geospec.numerics.factor import Pencil
from geospec.numerics.least_squares import LeastSquares
from geospec.numerics.logdet import from_line, to_line
from geospec.numerics.maxima import EDGE, LIMIT, Maximum
from geospec.numerics.maximize import maximize

_SPREADS = (0.3, 1.0, 2.0, 3.5, 6.0)
_LINE = (-2.0, -0.7, 0.0, 0.7, 1.5, 3.0)


class Shrunk(Concentrated):
    """The generalized sum of squares at [rho or lambda,] spread, with ratio = sinh(spread)² / mean periods.

    The columns are split into the places' means and the changes around them, so that each point takes only
    a sparse factor with a row for each place, and large effects cost no digits.
    """

    def __init__(self, equation: Equation) -> None:
        sample, X, panel = equation.sample, equation.design.X, panel_of(equation.sample)
        lags = [sample.weights.sparse @ sample.y] if equation.lag else []
        Q, R = linalg.qr(np.column_stack([X, *lags, sample.y]), mode="economic")
        self._hold(R, X.shape, equation.lag, 0)
        self._periods, self._means, D = panel.lengths.mean(), panel.means(Q), unit_dummies(panel)
        changes = panel.changes(Q)
        self._within = _by_power(equation, changes, changes)
        self._across = _by_power(equation, D, changes)
        self._grams = _by_power(equation, D, D)
        self._pencil = Pencil([sparse.eye_array(D.shape[1]), *self._grams], symmetric=True)

    def ratio(self, spread: float) -> float:
        return float(np.sinh(spread) ** 2 / self._periods)

    def spread(self, ratio: float) -> float:
        return float(np.arcsinh(np.sqrt(ratio * self._periods)))

    def _powers(self, point: tuple[np.ndarray, ...]) -> np.ndarray:
        return float(point[0]) ** np.arange(len(self._grams))

    def triangle(self, *point: np.ndarray) -> np.ndarray:
        ratio, powers = self.ratio(float(point[-1])), self._powers(point)
        within, across = (np.tensordot(powers, each, 1) for each in (self._within, self._across))
        between = sum(power * (gram @ self._means) for power, gram in zip(powers, self._grams, strict=True))
        solved = self._pencil.solve([1, *ratio * powers], np.hstack([self._means, across]))
        means, shared = np.hsplit(solved, 2)
        products = within + means.T @ (between + across) + across.T @ (means - ratio * shared)
        values, axes = np.linalg.eigh((products + products.T) / 2)
        return np.asarray(np.linalg.qr((axes * np.sqrt(values.clip(0))).T @ self.plain, mode="r"))

    def rest(self, *point: np.ndarray) -> float:
        """-ln|I + ratio D'B'BD| / 2."""
        return -self._pencil.logdet(1, *self.ratio(float(point[-1])) * self._powers(point)) / 2


def _by_power(equation: Equation, left: np.ndarray, right: np.ndarray) -> list[np.ndarray]:
    """The coefficients of 1, lambda and lambda² in (B left)'(B right)."""
    if not equation.error_weights:
        return [left.T @ right]
    W = equation.error_weights[0].sparse
    lagged_left, lagged_right = W @ left, W @ right
    return [left.T @ right, -(lagged_left.T @ right + left.T @ lagged_right), lagged_left.T @ lagged_right]


def random_profile(equation: Equation) -> Profile:
    problem = Shrunk(equation)
    operator, copies = one_period(equation.sample.weights) if equation.spatial_weights else (None, 0)
    return Profile(problem, equation.sample.n, operator, copies, problem.rest)


def random_maximum(profile: Profile) -> Maximum:
    """Climb from the best point of a grid, since the likelihood can have two peaks (Breusch 1987)."""
    if profile.operator is None:
        starts = np.array(_SPREADS)[:, None]
        top, converged = maximize(profile.heights, starts[profile.heights(starts).argmax()], LIMIT)
        return Maximum(np.abs(top), float(profile.heights(top[None])[0]), converged)
    operator = profile.operator
    grid = np.array(
        [(s, spread) for s in from_line(np.array(_LINE), *operator.interval()) for spread in _SPREADS]
    )
    rough = np.array([profile.kernel(*point) for point in grid])
    place = grid[(rough + profile.copies * operator.rough_logdets(grid[:, 0])).argmax()]
    best = _climb(profile, place, *operator.interval())
    wider = operator.interval(best.place[0])
    return best if wider == operator.interval() else _climb(profile, best.place, *wider)


def _climb(profile: Profile, place: np.ndarray, low: float, high: float) -> Maximum:
    def bounded(points: np.ndarray) -> np.ndarray:
        return np.column_stack([from_line(points[:, 0], low, high), np.abs(points[:, 1])])

    start = np.array([to_line(place[0], low, high), place[1]]).clip(-LIMIT, LIMIT)
    top, converged = maximize(lambda points: profile.heights(bounded(points)), start, LIMIT, step=3e-4)
    places = bounded(top[None])
    return Maximum(places[0], float(profile.heights(places)[0]), converged, bool(abs(top[0]) > EDGE))


def swamy_arora(equation: Equation) -> tuple[float, float]:
    """The variances of the errors and of the effects, from the regressions within and between places.

    Swamy and Arora (1972), in Baltagi and Chang's (1994) form for unbalanced panels.
    """
    sample, X, panel = equation.sample, equation.design.X, panel_of(equation.sample)
    Q, root, count = LeastSquares(X).Q, np.sqrt(panel.lengths), len(panel.units)

    def regress(columns: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, float]:
        basis, sizes, _ = linalg.svd(columns, full_matrices=False)
        basis = basis[:, sizes > 1e-7]
        return basis, float(np.square(y - basis @ (basis.T @ y)).sum())

    within, rss_within = regress(panel.changes(Q), panel.changes(sample.y))
    between, rss_between = regress(root[:, None] * panel.means(Q), root * panel.means(sample.y))
    df_within, df_between = sample.n - count - within.shape[1], count - between.shape[1]
    if min(df_within, df_between) < 1 or rss_within <= 1e-24 * (sample.y @ sample.y):
        raise GeospecError(
            f"The terms leave nothing of {sample.y_name!r} {'between' if df_between < 1 else 'within'} the "
            f"{count:,} places, so the variance of random effects cannot be estimated. Use fewer terms."
        ).coded("not-identified", parameter="random effects")
    errors = rss_within / df_within
    trace = panel.lengths @ np.square(between).sum(axis=1)
    return errors, max(float((rss_between - df_between * errors) / (sample.n - trace)), 0.0)
