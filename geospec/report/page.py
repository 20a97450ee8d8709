"""report.html: one file that needs no network."""

import base64
import io
from collections.abc import Mapping
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from geospec.display import plots
from geospec.display.canvas import Canvas
from geospec.display.output import versions
from geospec.display.tables import html_table, number
from geospec.evaluation.comparison import Evaluation
from geospec.evaluation.models import display_name, is_smoother
from geospec.evaluation.scores import TESTS
from geospec.report import layers
from geospec.report.charts import plot_differences
from geospec.report.map_images import MapImages
from geospec.report.parts import Parts

MOST_CHARTS = 12


def render(comparison: Evaluation, parts: Parts, record: Mapping[str, Any], canvas: Canvas) -> str:
    environment = Environment(
        loader=PackageLoader("geospec.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"table": _table, "number": number, "display_name": display_name, "chart": _chart}
    images = MapImages(canvas)
    return environment.get_template("report.html").render(
        comparison=comparison,
        record=record,
        found=parts.found,
        omitted=parts.omitted,
        predictions=images.draw(layers.predictions(comparison)),
        residuals=images.draw(layers.residuals(comparison)),
        models=[_model(comparison, label, images) for label in comparison.fits],
        differences=plot_differences(comparison) if len(comparison.differences) else None,
        hover=images.hover(comparison._sample.source),
        areas=canvas.n,
        tests=TESTS,
        most_charts=MOST_CHARTS,
        versions=versions(),
    )


def _model(comparison: Evaluation, label: str, images: MapImages) -> dict[str, Any]:
    fit: Any = comparison.fits[label]
    model = {"label": label, "summary": Markup(fit.summary().as_html()), "smoother": is_smoother(fit.name)}
    if model["smoother"]:
        group, count = layers.coefficients(comparison, label)
        curve = fit.plot_curve() if fit.curve["window"].nunique() > 1 else None
        model |= {"maps": images.draw(group) if count else None, "count": count, "curve": curve}
    return model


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
