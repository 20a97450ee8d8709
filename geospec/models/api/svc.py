"""``gs.svc``, and its options."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from geospec.core import options
from geospec.core.case_weights import CaseWeights, refuse_case_weights
from geospec.core.design import Design, build_design
from geospec.core.discrete import Discrete, Link
from geospec.core.dummies import check_effects
from geospec.core.grouped_design import grouped
from geospec.core.model import ExplainingModel, Needs
from geospec.core.options import Columns, WithCaseWeights
from geospec.core.outcome import FAMILIES, FamilyName, WithFamily
from geospec.errors import GeospecError, as_given, bad_value, check_choice, listing, warn
from geospec.inputs.sample import Missing, Sample
from geospec.inputs.weights.matrix import WeightsLike
from geospec.models.latent.model import observe
from geospec.models.latent.svc.predictor import predict_latent_block
from geospec.models.latent.svc.results import fit_latent_svc
from geospec.models.svc.estimate import Weighting
from geospec.models.svc.menu import Request, Terms, fit_request, named_columns
from geospec.models.svc.parts import PartKind
from geospec.models.svc.predictor import predict_block
from geospec.models.svc.results import SVCResult

DependenceOption = Literal["auto", "none", "lag", "error"]
Switch = Literal["auto"] | bool


@dataclass(frozen=True, eq=False, kw_only=True)
class SVC(WithFamily, WithCaseWeights, ExplainingModel[SVCResult]):
    title = "Spatially varying coefficient model"
    families = FAMILIES

    dependence: DependenceOption = "auto"
    trend: Switch = "auto"
    lagged: Terms = "auto"
    varying: Terms = "auto"
    curves: Terms = "auto"
    reweight: Switch = "auto"
    absorb: Columns = None

    def needs(self) -> Needs:
        return Needs(weights=True, columns=self.columns)

    def fit(self, sample: Sample) -> SVCResult:
        request = self._request(sample, design := self._design(sample))
        if isinstance(family := self.outcome, Discrete):
            self.refuse_options("reweight")
            return fit_latent_svc(self, sample, family, request, design)
        fitted, weights = fit_request(sample, request), request.case_weights
        warnings = tuple(map(warn, weights.dominance(sample) if weights and not fitted.own_variance else ()))
        return SVCResult(model=self, sample=sample, _warnings=warnings, _fitted=fitted, _request=request)

    def predict_held_out(self, sample: Sample, rows: np.ndarray) -> np.ndarray:
        request = self._request(sample, design := self._design(sample))
        if isinstance(family := self.outcome, Discrete):
            return predict_latent_block(sample, observe(sample, family, design)[0], request, rows)
        return predict_block(sample, request, rows)

    def _design(self, sample: Sample) -> Design:
        """X beside any absorbed effects, which must leave every term an effect of its own."""
        absorb = options.named_columns("absorb", self.absorb)
        design = grouped(build_design(sample), sample, False, None, absorb)
        if terms := [sample.names[column] for column in design.absorbed_columns(sample)]:
            raise GeospecError(
                f"{as_given('absorb', self.absorb)} absorbs {listing(terms)}, and svc needs an effect for "
                "every column. Remove it from the formula, and keep only the interactions."
            ).coded("absorbed-term", terms=terms)
        check_effects(design, self.name)
        return design

    def _request(self, sample: Sample, design: Design) -> Request:
        check_choice("dependence", self.dependence, ["auto", "none", "lag", "error"])
        trend, reweight = _switch("trend", self.trend), _switch("reweight", self.reweight)
        terms: dict[PartKind, Terms] = {"lagged": self.lagged, "varies": self.varying, "curve": self.curves}
        named = {kind: named_columns(sample, kind, own) for kind, own in terms.items()}
        if reweight is None and trend is False and named["varies"] == named["curve"] == []:
            reweight = False
        weighting: Weighting = "auto" if reweight is None else "always" if reweight else "never"
        if isinstance(self.outcome, Discrete):
            refuse_case_weights(self)
        return Request(
            self.dependence, trend, named, weighting, CaseWeights.of(self, sample), design.absorbed
        )


def _switch(option: str, value: Switch) -> bool | None:
    if isinstance(value, str) and value == "auto":
        return None
    if type(value).__name__ not in ("bool", "bool_"):
        raise bad_value(option, value, "give 'auto', True or False")
    return bool(value)


def svc(
    formula: str,
    data: pd.DataFrame,
    w: WeightsLike = None,
    *,
    dependence: DependenceOption = "auto",
    trend: Switch = "auto",
    lagged: Terms = "auto",
    varying: Terms = "auto",
    curves: Terms = "auto",
    reweight: Switch = "auto",
    family: FamilyName = "gaussian",
    link: Link | None = None,
    exposure: str | None = None,
    trials: str | None = None,
    case_weights: str | None = None,
    absorb: Columns = None,
    missing: Missing = "drop",
) -> SVCResult:
    """Find why neighbours are alike and what each variable's effect is, in one model that holds SAR and CPAR.

    The model is y = rho Wy + X beta + WX theta + f(s) + sum_j x_j f_j(s) + sum_j g_j(x_j) + u, with
    u = lambda Wu + e. Each f is a smooth field over the map, and each g a curve. By default a part enters
    only if the data call for it, and the intervals allow for that choice. Start with ``verdict``.

    Parameters
    ----------
    formula : str
        The response and the terms, such as ``"log(y) ~ x + C(district) + distance_to(-87.6, 41.9)"``.
    data : GeoDataFrame
        A row for each place. A plain DataFrame serves if ``w`` is an object or a file, but has no fields.
    w : str, Weights, libpysal weights or matrix, optional
        The neighbours: a rule such as ``"queen"``, ``"knn:6"`` or ``"distance:2km"``, a weights file, or
        weights of your own. By default queen contiguity for polygons, and nearest neighbours for points.
    dependence : {"auto", "none", "lag", "error"}, default "auto"
        Whether y depends on the neighbours' y, or the errors on the neighbours' errors.
    trend : "auto" or bool, default "auto"
        Whether the intercept is a smooth field.
    lagged, varying, curves : "auto", bool or list of str, default "auto"
        The terms whose neighbours' values enter, whose slopes vary over the map, and whose effects are
        curved. A list gives those terms that part and no others. ``"auto"`` tries the terms of one column,
        up to 12 of them, or 8 for varying slopes.
    reweight : "auto" or bool, default "auto"
        Whether rows are weighted by a model of their variance. ``"auto"`` does so if the variances are
        found to be unequal, unless ``trend``, ``varying`` and ``curves`` are all False: the estimates are
        then those of ``gs.sar``, ``gs.sem`` and their kin. Tests and errors allow for it in any case.
    family : {"gaussian", "poisson", "negative-binomial", "binomial"}, default "gaussian"
        For counts and successes the equation holds for a latent index, as in ``gs.sar``. Predictions and
        impacts are then expected counts or probabilities, and the verdict gives ratios of rates or odds.
    link : {"logit", "probit"}, optional
        The binomial's link, by default the logit.
    exposure, trials : str, optional
        The column that holds each count's population or expected count, or each row's number of trials.
    case_weights : str, optional
        The column that weights the rows, such as the population behind a rate. A row's error variance is
        taken as inversely proportional to its weight. If places are found to have an error of their own too,
        the weights are flattened to match. For sampling weights, which must stay, give ``reweight=False``.
    absorb : str or list of str, optional
        Columns of groups that each get a fixed effect, up to 2,000 in all. The parts then explain what is
        left within the groups, and the likelihood is the restricted one.
    missing : {"drop", "raise"}, default "drop"
        What to do with rows that have a missing or infinite value.

    Returns
    -------
    SVCResult
        With ``verdict``, ``findings``, ``impacts()``, local ``params`` and ``bse``, ``rho``, ``predict()``,
        ``plot_coefficients()`` and ``summary()``.

    See Also
    --------
    sar, cpar, compare

    References
    ----------
    McMillen, D. P. (2012). Perspectives on spatial econometrics: linear smoothing with structured models.
    *Journal of Regional Science* 52, 192-209.

    Murakami, D. and Griffith, D. A. (2019). Spatially varying coefficient modeling for large datasets.
    *Spatial Statistics* 30, 39-64.

    Wood, S. N. (2017). *Generalized Additive Models: An Introduction with R*. CRC Press.

    Examples
    --------
    >>> import geospec as gs
    >>> fit = gs.svc("log(VALUE) ~ ROOMS + log(CRIME)", gs.datasets.boston())
    >>> bool(fit.findings.loc["varies:ROOMS", "found"]), fit.params.shape
    (True, (506, 3))
    """
    return SVC.fit_call(locals())
