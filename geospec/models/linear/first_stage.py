"""The first stage of two-stage least squares: all the instruments, and how strong they are."""

from dataclasses import replace

import numpy as np
from scipy import linalg, sparse

from geospec.core.clusters import informative_rows
from geospec.core.covariance import Covariance
from geospec.core.design import Design, by_regime
from geospec.errors import GeospecError, advice, counted, keyword, listing, warn
from geospec.models.linear.estimate import Equation
from geospec.numerics.absorb import regression_on
from geospec.numerics.dependence import lag_basis
from geospec.numerics.least_squares import DEPENDENT, LeastSquares
from geospec.numerics.rank import dependent_columns
from geospec.numerics.statistic import Statistic, ratio, wald

WEAK_INSTRUMENTS = 10.0  # the first-stage F of Staiger and Stock's rule of thumb
LAG = "Wy"


class FirstStage:
    """Z holds the regressors, with any Wy last, and H is an orthonormal basis of the instruments.

    Both are weighted, and free of absorbed effects. H is made of the exogenous columns, the outside
    instruments and, if y is lagged, two lags of both (Kelejian and Prucha 1998).
    """

    def __init__(self, equation: Equation) -> None:
        sample, design, given = equation.sample, equation.design, equation.instruments
        self.equation, self.Z = equation, design.prepared(design.X)
        own = [at for at, name in enumerate(design.names) if name in equation.endogenous]
        self.positions = own + [len(design.names)] * equation.lag
        self.names = [design.names[at] for at in own] + [LAG] * equation.lag
        self.exogenous = regression_on(design.weighted(np.delete(design.X, own, axis=1)), design.within)
        self.H = self.exogenous.Q
        if given is not None and given.names:
            centred = given.outside - given.outside.mean(axis=0) * sample.has_intercept
            self._add(design.weighted(by_regime(centred, given.regimes)))
        outside = self.H.shape[1]
        if equation.lag:
            self.Z = np.column_stack([self.Z, design.prepared(sample.weights.sparse @ sample.y)])
            self._add_lags()
        self.lags = self.H.shape[1] - outside
        self.excluded = self.H[:, self.exogenous.k :]
        self.df_resid = sample.n - self.H.shape[1] - self.exogenous.absorbed
        self.left = self.exogenous.residuals(self.Z[:, self.positions])
        self._check_identified()

    def projected(self, values: np.ndarray) -> np.ndarray:
        return self.H @ (self.H.T @ values)

    def second_stage(self) -> LeastSquares:
        """The regression on what the instruments predict of Z, and on the absorbed effects."""
        Z = self.Z.copy()
        Z[:, self.positions] = self.projected(Z[:, self.positions])
        return regression_on(Z, self.equation.design.within)

    def strength(self, covariance: Covariance) -> dict[str, Statistic]:
        """The F of each endogenous regressor, given the others (Sanderson and Windmeijer 2016).

        Its ``estimate`` is the effective F (Montiel Olea and Pflueger 2013): another under robust errors.
        """
        along, tests = self.excluded.T @ self.left, {}
        along, left = (each / np.linalg.norm(along, axis=0) for each in (along, self.left))
        for at, name in enumerate(self.names):
            others = np.delete(np.arange(len(self.names)), at)
            own = left[:, at] - left[:, others] @ np.linalg.lstsq(along[:, others], along[:, at])[0]
            basis = self.excluded @ complement(along[:, others])
            resid = own - self.excluded @ (self.excluded.T @ own)
            null = f"the instruments do not predict {name}"
            tests[name] = self.f_along(basis, own, resid, self.df_resid, covariance, self.positions, null)
        return tests

    def f_along(
        self,
        basis: np.ndarray,
        values: np.ndarray,
        resid: np.ndarray,
        df_resid: int,
        covariance: Covariance,
        positions: list[int],
        null: str,
    ) -> Statistic:
        """The F test that ``values`` have no part along an orthonormal basis, with errors of the fit's kind.

        ``positions`` are the coefficients whose degrees of freedom it takes under HAC errors.
        """
        along, n = basis.T @ values, np.count_nonzero(informative_rows(self.equation.design))
        variance, df = np.eye(len(along)) * (resid @ resid) / df_resid, float(df_resid)
        if covariance.robust:
            variance = covariance.meat(basis * resid[:, None]) * n / df_resid
        if covariance.clustered and covariance.df is not None:
            variance, df = variance * (1 + 1 / covariance.df) * (1 - 1 / n), covariance.df
        if covariance.degrees is not None:
            df = covariance.df_of(np.eye(len(covariance.degrees))[positions]) or df
        test = wald(along, variance, null, df, covariance.clustered)
        return replace(test, estimate=ratio(along @ along, np.trace(variance)))

    def report(self, covariance: Covariance) -> tuple[dict[str, object], tuple[str, ...]]:
        """The lines of the summary, and the warnings of weak instruments."""
        tests, given = self.strength(covariance), self.equation.instruments
        least = {name: np.fmin(test.statistic, test.estimate) for name, test in tests.items()}
        weak = {name: value for name, value in least.items() if value < WEAK_INSTRUMENTS}
        if given is None or not given.names:
            shown = np.nan_to_num(tests[LAG].statistic, nan=least[LAG])
            message = (
                f"The lags of X predict Wy weakly (first-stage F = {least[LAG]:.1f}), so rho is "
                f"unreliable.{advice(' Use {}.', method='ml')}"
            )
            facts = f"{self.lags} lags of X, first-stage F {shown:.1f}"
            warnings = (warn(message, "weak-lag-instruments", strength=least[LAG]),) if weak else ()
            return {"Instruments": facts}, warnings
        lags = ", with their lags" * self._lags_endogenous
        lags = f", and {counted(self.lags, 'lag')} of them and of X" if self.lags else lags
        message = (
            f"The instruments are weak for {', '.join(f'{name} (F = {F:.1f})' for name, F in weak.items())}: "
            f"a first-stage F should be above {WEAK_INSTRUMENTS:.0f}. Estimates then lean towards those of "
            "least squares, and intervals and tests are not reliable. Find stronger instruments."
        )
        lines: dict[str, object] = {"Endogenous": ", ".join(self.names)}
        return lines | {"Instruments": ", ".join(given.names) + lags}, (
            warn(message, "weak-instruments"),
        ) if weak else ()

    @property
    def _lags_endogenous(self) -> bool:
        entries = self.equation.design.entries
        return any(entries[at].order for at in self.positions if at < len(entries))

    def _add(self, columns: np.ndarray) -> None:
        self.H = np.hstack([self.H, regression_on(self.H, self.equation.design.within).beyond(columns)])

    def _add_lags(self) -> None:
        """Each regime gets its share of the lags of the pooled columns, as in Anselin and Rey (2014)."""
        design, given, W = (
            self.equation.design,
            self.equation.instruments,
            self.equation.sample.weights.sparse,
        )
        if given is None:
            self.H = np.hstack([self.H, lag_instruments(design, W)])
        else:
            known = np.hstack([given.exogenous, given.outside])
            pooled = LeastSquares(np.delete(known, dependent_columns(known), axis=1))
            self._add(design.weighted(by_regime(lag_basis(pooled, W, powers=2), given.regimes)))
        for weights in self.equation.error_weights:
            if (weights.sparse != W).nnz:  # The filter by a second matrix needs its lags.
                self._add(design.similar(weights.sparse) @ self.H)

    def _check_identified(self) -> None:
        """Each endogenous column must have a part that the instruments predict of it alone."""
        lengths, whole = (np.linalg.norm(each, axis=0) for each in (self.left, self.Z[:, self.positions]))
        along = self.excluded.T @ self.left / np.where(lengths > 1e-12 * whole, lengths, np.inf)
        square = np.pad(along, [(0, max(len(self.names) - len(along), 0)), (0, 0)])
        pivots = np.abs(linalg.qr(square, mode="r")[0].diagonal())
        lacking = [name for name, pivot in zip(self.names, pivots, strict=True) if pivot <= DEPENDENT]
        if lacking[:1] == [LAG]:
            raise GeospecError(
                f"rho is not identified by {keyword('method', 'gmm')}: the lags of X add nothing to X, so "
                "Wy has no instrument. Add a term that varies between neighbours, or use "
                f"{keyword('method', 'ml')}."
            ).coded("not-identified", parameter="rho")
        if lacking:
            raise GeospecError(
                f"There are too few instruments for {listing(lacking[:1])}: beside the other terms and any "
                f"fixed effects or regimes, they predict nothing of it. Add to {keyword('instruments')}, or "
                "simplify the model."
            ).coded("too-few-instruments", term=lacking[0])
        exact = np.linalg.norm(along, axis=0)[: len(self.equation.endogenous)] > 1 - 1e-13
        if self.df_resid > 0 and exact.any():
            raise GeospecError(
                f"The instruments reproduce {self.names[exact.argmax()]!r} exactly, so they are as "
                "endogenous as it is. Remove the one that is made from it."
            ).coded("endogenous-instrument", term=self.names[exact.argmax()])
        if self.df_resid < 1:
            remedy = (
                "Name fewer instruments." if self.equation.endogenous else f"Use {keyword('method', 'ml')}."
            )
            which = "and the outside" if self.equation.endogenous else "and its lags as"
            message = f"{len(self.H)} rows are too few for X {which} instruments. {remedy}"
            raise GeospecError(message, "too-few-rows", rows=len(self.H))


def lag_instruments(design: Design, W: sparse.csr_array) -> np.ndarray:
    """An orthonormal basis of what two lags add to the weighted design."""
    varies, sums = np.ptp(design.X, axis=0) > 0, W.sum(axis=1)
    if (design.absorbed or not varies.all()) and np.ptp(sums) <= 1e-12 * sums.max():
        # The design holds the constant and its lags. Beside a far origin, a column's own lags would be lost.
        design = replace(design, X=design.X - np.where(varies, design.X.mean(axis=0), 0))
    return lag_basis(design.least_squares(), design.similar(W), design.varying, powers=2)


def complement(columns: np.ndarray) -> np.ndarray:
    """An orthonormal basis of what is orthogonal to columns of full rank."""
    return linalg.qr(columns)[0][:, columns.shape[1] :]
