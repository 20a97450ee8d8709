"""report.html: one file that needs no network."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from geospec.core.result import Result
from geospec.display import maps, plots
from geospec.display.canvas import Canvas
from geospec.display.output import versions
from geospec.display.tables import html_table, html_without_warnings, number
from geospec.evaluation import curves, figures
from geospec.evaluation.checks import Checks
from geospec.evaluation.comparison import Evaluation
from geospec.evaluation.scores import TESTS
from geospec.evaluation.sensitivity import by_variable
from geospec.models.registry import display_name
from geospec.numerics.parallel import run_all
from geospec.report.map_images import MapImages
from geospec.report.pictures import Pictures
from geospec.report.words import words_for

MOST_CHARTS = 12
POSTER_DPI = 300


class Page:
    """All that needs no checks is prepared at once, so that it can be done while they run."""

    def __init__(self, comparison: Evaluation) -> None:
        basis, fits = comparison.workings.basis, comparison.workings.trials.fits
        sample, explanation = basis.sample, comparison.explanation
        self._canvas, self._pictures = Canvas(sample.shapes), Pictures()
        self._predictions = figures.predictions(comparison)
        environment = Environment(
            loader=PackageLoader("geospec.report"),
            autoescape=True,
            undefined=StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
        )
        environment.filters |= {"table": _table, "number": number, "display_name": display_name}
        environment.filters |= {"chart": self._pictures.chart, "by_variable": by_variable}
        self._template = environment.get_template("report.html")
        images = MapImages(self._canvas, self._pictures)
        slopes = None if explanation is None else figures.coefficients(explanation)
        curved = curves.continuous_variables(sample)
        with plots.offscreen():
            self._contents = {
                "comparison": comparison,
                **comparison.workings._asdict(),
                "predictions": images.draw(self._predictions),
                "residuals": images.draw(figures.residuals(comparison)),
                "models": [_model(label, fit, images, fit is explanation) for label, fit in fits.items()],
                "family": basis.family,
                "words": words_for(basis),
                "slopes": images.draw(slopes) if slopes and slopes.values else None,
                "curves": curves.plot_curves(basis, fits) if curved else None,
                "differences": figures.plot_differences(comparison) if len(comparison.differences) else None,
                "hover": images.hover(sample.shapes),
                "areas": self._canvas.n,
                "tests": TESTS,
                "most_charts": MOST_CHARTS,
                "versions": versions(),
            }

    def render(self, checks: Checks, record: Mapping[str, Any]) -> tuple[str, bytes]:
        """The page, and maps.png."""
        with plots.offscreen():
            page = self._template.render(
                self._contents, record=record, found=checks.found, omitted=checks.omitted
            )
            poster, *files = run_all([self._poster, *self._pictures.tasks[::-1]], self._canvas.n, "Drawing")
        return self._pictures.placed(page, files[::-1]), poster

    def _poster(self) -> bytes:
        group = self._predictions
        return plots.png(
            maps.panels(self._canvas, group.values, label=group.label, **group.style), POSTER_DPI
        )


def _model(label: str, fit: Result, images: MapImages, mapped: bool) -> dict[str, Any]:
    description = fit.description
    return {
        "label": label,
        "summary": Markup(html_without_warnings(fit.summary())),
        "charts": description.charts(),
        "smooths": description.smoothing is not None,
        "maps": images.draw(figures.coefficients(fit)) if description.local_terms and not mapped else None,
        "count": len(description.local_terms),
    }


def _table(frame: pd.DataFrame) -> Markup:
    return Markup(html_table(frame))
