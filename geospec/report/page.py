"""report.html: one file that needs no network."""

import base64
import io
from collections.abc import Mapping
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from geospec.core.result import Result
from geospec.display import plots
from geospec.display.canvas import Canvas
from geospec.display.output import versions
from geospec.display.tables import html_table, number
from geospec.evaluation import curves, figures
from geospec.evaluation.checks import Checks
from geospec.evaluation.comparison import Evaluation
from geospec.evaluation.scores import TESTS
from geospec.models.registry import display_name
from geospec.report.map_images import MapImages
from geospec.report.words import words_for

MOST_CHARTS = 12


def render(comparison: Evaluation, checks: Checks, record: Mapping[str, Any], canvas: Canvas) -> str:
    environment = Environment(
        loader=PackageLoader("geospec.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"table": _table, "number": number, "display_name": display_name, "chart": _chart}
    images, sample, explanation = MapImages(canvas), comparison._sample, comparison.explanation
    slopes = None if explanation is None else figures.coefficients(explanation)
    family = comparison._family
    return environment.get_template("report.html").render(
        comparison=comparison,
        record=record,
        found=checks.found,
        omitted=checks.omitted,
        predictions=images.draw(figures.predictions(comparison)),
        residuals=images.draw(figures.residuals(comparison)),
        models=[
            _model(label, fit, images, fit is explanation) for label, fit in comparison._every_fit.items()
        ],
        family=family,
        words=words_for(family, sample),
        slopes=images.draw(slopes) if slopes and slopes.values else None,
        curves=curves.plot_curves(family, sample, comparison._every_fit)
        if curves.continuous_variables(sample)
        else None,
        differences=figures.plot_differences(comparison) if len(comparison.differences) else None,
        hover=images.hover(comparison._sample.source),
        areas=canvas.n,
        tests=TESTS,
        most_charts=MOST_CHARTS,
        versions=versions(),
    )


def _model(label: str, fit: Result, images: MapImages, mapped: bool) -> dict[str, Any]:
    count, summary = len(fit._local_terms), Markup(fit.summary()._html_without_warnings)
    maps = images.draw(figures.coefficients(fit)) if count and not mapped else None
    return {"label": label, "summary": summary, "charts": fit._figures(), "maps": maps, "count": count}


def _table(frame: pd.DataFrame) -> Markup:
    return Markup(html_table(frame))


def _chart(drawn: Any, description: str) -> Markup:
    buffer = io.BytesIO()
    plots.figure_of(drawn).savefig(
        buffer, format="svg", facecolor="white", metadata={"Date": None, "Creator": None}
    )
    image = base64.b64encode(buffer.getvalue()).decode()
    return Markup('<img class="chart" alt="{}" src="data:image/svg+xml;base64,{}">').format(
        description, image
    )
