"""``gs.compare``: models on the same rows, with their scores, maps and report."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, get_args

import pandas as pd

from geospec.core.case_weights import CaseWeights, alike
from geospec.core.discrete import Link
from geospec.core.family import Family, Gaussian
from geospec.core.hac import Cutoff
from geospec.core.model import Model, sample_for
from geospec.core.options import Columns, Effects
from geospec.core.outcome import FamilyName, choose_family
from geospec.core.result import Result
from geospec.errors import (
    GeospecError,
    as_given,
    check_choice,
    check_count,
    check_flag,
    either,
    keyword,
    listed,
)
from geospec.evaluation.basis import Basis
from geospec.evaluation.blocks import has_geometry, make_blocks
from geospec.evaluation.comparison import Evaluation, fit_all
from geospec.evaluation.panel import Wanted, on_panel
from geospec.evaluation.standard_errors import StandardErrors, no_model_to_fit
from geospec.inputs.sample import Missing, Sample
from geospec.inputs.weights.matrix import WeightsLike
from geospec.models.local.windows import Window
from geospec.models.registry import for_family, named, plain_model, with_required
from geospec.numerics import blas

Picture = Literal["predictions", "residuals", "curves", "differences"]


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Evaluation):
    """Models compared on the same rows.

    Attributes
    ----------
    explanation : SVCResult or None
        The combined model, whose findings open the verdict.
    table : DataFrame
        A row for each model, with its scores in and out of sample.
    scores : DataFrame
        The same with a row for the explanation.
    differences : DataFrame
        A row for each pair of models in each test: the difference in score, and its 95% interval.
    verdict : str
        What the data show, and then which model predicts best.
    best : str or None
        The model that clearly predicts best, if one does. That is no evidence that it is the true one.
    fits : dict
        The fitted results, by the labels of ``table``.
    warnings : tuple of str
    """

    def plot(self, kind: Picture = "predictions", *, period: Any = None, ax: Any = None, **style: Any) -> Any:
        """Map the "predictions" beside the observed values, or the "residuals"; or draw a chart.

        "curves" is y against each variable with each model's curve, and "differences" are those in score.
        Maps share their classes and take the ``style`` of a result's ``plot``; ``ax`` takes one Axes
        for each. Those of a panel show one ``period``, by default the latest.
        Returns the Figure.
        """
        from geospec.display import maps, plots
        from geospec.evaluation import curves, figures

        check_choice("kind", kind, get_args(Picture))
        if period is not None and kind in ("curves", "differences"):
            text = f"{as_given('period')} applies to maps, and the {kind} are of all periods. Leave it out."
            raise GeospecError(text, "option-not-applicable", option="period")
        if kind == "curves":
            return curves.plot_curves(self.workings.basis, self.workings.trials.fits, ax)
        if kind == "differences":
            return plots.figure_of(figures.plot_differences(self, ax))
        maps.check_style(style, [*maps.STYLE, "columns"])
        group = (figures.predictions if kind == "predictions" else figures.residuals)(self, period)
        style = {"label": group.label, "diverging": group.diverging, **group.style, **style}
        return maps.panels(self.workings.basis.sample.shapes, group.values, ax=ax, **style)

    def export(self, path: str | Path, *, overwrite: bool = False) -> Path:
        """Write ``to_geodataframe()`` as .gpkg, .parquet, .csv, .shp or .geojson."""
        from geospec.display.export import export, keyed

        return export(
            keyed(self.to_geodataframe(), self.workings.basis.sample.source), path, overwrite=overwrite
        )

    def save(self, directory: str | Path, *, full: bool = False) -> Path:
        """Write report.html, maps.png, predictions.gpkg and results.json, and return the folder.

        Earlier results there are replaced, and no other file is. On large data the report shortens
        its slowest checks, and says so, unless ``full`` is true.
        """
        from geospec.report.folder import save

        return save(self, directory, full)


def compare(
    formula: str | Sequence[Result] | Mapping[str, Result],
    data: pd.DataFrame | None = None,
    w: WeightsLike = None,
    *,
    models: Sequence[str | Result] | Mapping[str, str | Result] | None = None,
    family: FamilyName | None = None,
    link: Link | None = None,
    exposure: str | None = None,
    trials: str | None = None,
    quantile: float | None = None,
    case_weights: str | None = None,
    panel: Sequence[str] | None = None,
    effects: Effects | None = None,
    regimes: str | None = None,
    absorb: Columns = None,
    cov: str | None = None,
    cluster: Columns = None,
    cutoff: Cutoff = None,
    window: Window = None,
    blocks: int | str | None = None,
    folds: int = 5,
    explain: bool = True,
    missing: Missing = "drop",
) -> Comparison:
    """Say what the data show, and which model predicts best.

    The first comes from ``gs.svc``, which contains SAR and CPAR. For the second, the models are scored on the
    same rows: in sample, by leave-one-out, and by spatial block cross-validation.

    Parameters
    ----------
    formula : str, or a list or dict of fitted results
        Fitted results need no ``data``. They may differ in anything but their rows and response.
    data : GeoDataFrame
        A row for each place.
    w : str, Weights, libpysal weights or matrix, optional
        The neighbours: a rule such as ``"queen"``, ``"knn:6"`` or ``"distance:2km"``, a weights file, or
        weights of your own. By default queen contiguity for polygons, and nearest neighbours for points.
        They also measure Moran's I of each model's residuals.
    models : list or dict, default ["ols", "sar", "cpar"]
        Names of models, fitted results, or both. A dict's keys label them. For counts and successes "glm"
        takes the place of "ols", and for a quantile "quantreg".
    family : {"gaussian", "poisson", "negative-binomial", "binomial"}, optional
        The kind of outcome: by default that of any fitted results, or else Gaussian. Counts and successes
        are scored by their mean deviance, in ``loo_loss`` and ``block_loss``.
    link : {"logit", "probit"}, optional
        The binomial's link, by default the logit.
    exposure, trials : str, optional
        The column that holds each count's population or expected count, or each row's number of trials.
    quantile : float, optional
        Compare models of this quantile of y, by their check loss. There is then no explanation.
    case_weights : str, optional
        The column that weights the rows, such as the population behind a rate, in the models to be fitted
        and in every score. By default that of any fitted results, which must then agree.
    panel : (str, str), optional
        The columns of the place and the period in a long table. Whole places are then held out, errors are
        clustered by place, and there is no explanation.
    effects : {"unit", "time", "both", "random", "none"}, optional
        Those of a panel's parametric models, by default a fixed one for each place. Smoothers have none.
    regimes, absorb : optional
        Groups that get their own coefficients, or a fixed effect each, in every model to be fitted. A default
        model that cannot have them is left out, and so is the explanation.
    cov, cluster, cutoff : optional
        The standard errors of the models to be fitted, as for ``gs.ols``. A model that has no such errors
        gets its nearest, and a warning. The intervals of ``differences`` allow for the clusters too. No
        prediction or score changes.
    window : float or str, optional
        That of the smoothers named in ``models``: a share of the rows, "gcv", "cv", "aicc" or "block".
        By default GCV chooses it for the fit, and inner blocks for the block scores.
    blocks : int or str, optional
        How many blocks to cut the map into (by default 25), or a column of districts.
        0 skips block cross-validation.
    folds : int, default 5
        The blocks are held out in this many turns. Each refits every model.
    explain : bool, default True
        Fit ``gs.svc`` too, open the verdict with its findings, and score it beside the others.
    missing : {"drop", "raise"}, default "drop"
        What to do with rows that have a missing or infinite value.

    Returns
    -------
    Comparison
        With ``verdict``, ``explanation``, ``table``, ``best``, ``fits``, ``plot()`` and ``save()``.

    References
    ----------
    McMillen, D. (2012). Perspectives on spatial econometrics: linear smoothing with structured models.
    *Journal of Regional Science* 52, 192-209.

    Roberts, D. and others (2017). Cross-validation strategies for data with temporal, spatial, hierarchical,
    or phylogenetic structure. *Ecography* 40, 913-929.

    Examples
    --------
    >>> import geospec as gs
    >>> both = gs.compare("log(VALUE) ~ ROOMS + log(CRIME)", gs.datasets.boston())
    >>> list(both.table.index)
    ['ols', 'sar', 'cpar']
    >>> bool(both.table.loo_rmse["sar"] < both.table.loo_rmse["ols"])
    True
    """
    options = (family, link, exposure, trials, quantile)
    outcome = None if all(option is None for option in options) else choose_family(*options)
    written, lenient = isinstance(formula, str | pd.DataFrame), models is None and window is None
    usual = [plain_model(outcome or Gaussian()).name, "sar", "cpar"]
    wanted = _labelled((usual if models is None else models) if written else formula, window, outcome)
    wanted, case_weights = _weighted(wanted, case_weights)
    wanted, panel = on_panel(wanted, panel, effects)
    fitted = [one for one in wanted.values() if isinstance(one, Result)]
    unfitted = [one for one in wanted.values() if isinstance(one, Model)]
    _check_families([outcome, *(one.outcome for one in unfitted), *(fit.model.outcome for fit in fitted)])
    groups = {
        name: value for name, value in {"regimes": regimes, "absorb": absorb}.items() if value is not None
    }
    if groups and not unfitted:
        raise GeospecError(no_model_to_fit(next(iter(groups))))
    if isinstance(formula, str | pd.DataFrame):
        readers = list(unfitted)
        if not unfitted or groups or cluster is not None:  # so that the rows have those columns
            plain = plain_model(outcome or (unfitted[0] if unfitted else fitted[0].model).outcome)
            readers.append(
                with_required(plain, case_weights=case_weights, panel=panel, cluster=cluster, **groups)
            )
        located = getattr(data, "active_geometry_name", None) is not None
        sample = sample_for(readers, formula, data, w, missing, located=located)
    elif data is None and models is None and not unfitted:
        sample = _sample_of(fitted) if w is None else _sample_of(fitted).with_weights(w)
    else:
        text = "Give a formula and data, as in compare('y ~ x', data), or fitted models alone."
        raise GeospecError(text, "formula-or-fits")
    weights = None if case_weights is None else CaseWeights.named(case_weights, sample)
    check_count("folds", folds, 2)
    explain = check_flag("explain", explain)
    skipped = not isinstance(blocks, str | None) and check_count("blocks", blocks, 0) == 0
    held_out = None if skipped else make_blocks(sample, blocks, folds)
    errors = StandardErrors.asked(cov, cluster, cutoff)
    scored_as = unfitted[0] if unfitted else min(fitted, key=lambda fit: fit.sample is not sample).model
    basis = Basis(sample, scored_as.outcome, weights, absorb, errors, held_out, regimes)
    with blas.single_thread():
        fits, notes = fit_all(basis, wanted, lenient)
        return Comparison.of(basis, fits, explain, notes)


def _check_families(families: list[Family | None]) -> None:
    if len({family.yardstick for family in families if family}) > 1:
        raise GeospecError(
            "The models are for different kinds of outcome, so no score suits them all. Give them the same "
            f"{keyword('family')} or {keyword('quantile')}, or set them side by side with "
            f"{either('gs.table', 'geospec fit')}."
        ).coded("different-families")


def _sample_of(fits: list[Result]) -> Sample:
    """That of the first fit with geometry, and among those of one whose weights the user chose."""
    return min(fits, key=lambda fit: (not has_geometry(fit.sample), not fit.model.needs().weights)).sample


def _weighted(wanted: Wanted, name: str | None) -> tuple[Wanted, str | None]:
    """Give the models the case weights that were asked for, or else those of the fitted results."""
    own = {label: one.case_weights for label, one in wanted.items() if isinstance(one, Result)}
    if name is None and (names := [weights.name for weights in own.values() if weights]):
        name = names[0]
        if not alike(own.values()):
            each = ", ".join(f"{label}: {one.name if one else 'none'}" for label, one in own.items())
            raise GeospecError(
                f"The fits differ in their case weights or their rows ({each}), and each is favoured by its "
                f"own. Say how to score them all, as in {keyword('case_weights', name)}."
            ).coded("option-needed", option="case_weights")
    return {
        label: with_required(one, case_weights=name) if isinstance(one, Model) else one
        for label, one in wanted.items()
    }, name


def _labelled(models: Any, window: Window, family: Family | None) -> Wanted:
    """Models and fitted results by label. One that occurs again is numbered, as in ``sar_2``.

    The models take the ``family`` that was asked for, or else that of the fitted results.
    """
    given = listed("models", models.values() if isinstance(models, Mapping) else models)
    for one in given:
        if not isinstance(one, str | Result):
            raise GeospecError(
                f"{as_given('models')} holds a {type(one).__name__}. Give names such as 'sar', or fitted "
                "geospec models."
            ).coded("bad-value", option="models")
    family = family or next((one.model.outcome for one in given if isinstance(one, Result)), None)
    given = [named("models", one) if isinstance(one, str) else one for one in given]
    given = [for_family(one, family) if family and isinstance(one, Model) else one for one in given]
    smoothers = [one for one in given if isinstance(one, Model) and "window" in one.options]
    if window is not None and not smoothers:
        raise GeospecError(
            f"{as_given('window')} has no effect, because no smoother is to be fitted. "
            f"Name 'cpar' in {keyword('models')}."
        ).coded("option-not-applicable", option="window")
    names = [one.name for one in given]
    copies = [names[: position + 1].count(name) for position, name in enumerate(names)]
    labels = [name if copy == 1 else f"{name}_{copy}" for name, copy in zip(names, copies, strict=True)]
    given = [one.with_options(window=window) if one in smoothers else one for one in given]
    return dict(zip(map(str, models) if isinstance(models, Mapping) else labels, given, strict=True))
