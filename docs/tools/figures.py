"""The manual's figures, as small PNG files that carry an outline of what they show.

Pixels differ between versions of Matplotlib. The outline (the code, the labels and the means of what is
drawn) does not, so it tells whether a figure is out of date.
"""

import hashlib
import io
import re
import shutil
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from PIL import Image, PngImagePlugin

MOST_PIXELS, MOST_DPI = 1300, 100


class Picture(NamedTuple):
    outline: str
    render: Callable[[], bytes]

    def save(self, path: Path) -> None:
        image = Image.open(io.BytesIO(self.render())).convert("RGB")
        info = PngImagePlugin.PngInfo()
        info.add_itxt("Description", self.outline)
        small = image.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
        small.save(path, optimize=True, pnginfo=info)


def latest(code: str) -> Picture:
    """The figure that the code left open, or else the top of the report that was written last."""
    stamp = (
        hashlib.sha256(code.encode()).hexdigest()[:12].translate(str.maketrans("0123456789", "ghijklmnop"))
    )
    if plt.get_fignums():
        figure = plt.gcf()
        return Picture("\n".join([stamp, *_outline(figure)]), partial(_drawn, figure))
    if not (reports := list(Path().rglob("report.html"))):
        raise ValueError(f"An image follows this code, but it draws no figure and writes no report:\n{code}")
    report = max(reports, key=lambda path: path.stat().st_mtime).resolve()
    top = re.findall(r"<(?:h[1-3]|p)\b[^>]*>([^<]*)", report.read_text(encoding="utf-8"))[:14]
    return Picture("\n".join([stamp, *top]), partial(_photographed, report))


def stored_outline(path: Path) -> str:
    if not path.exists():
        return ""
    with Image.open(path) as image:
        return image.info.get("Description", "")


def _outline(figure: Figure) -> Iterator[str]:
    for ax in figure.axes:
        labels = [ax.get_xlabel(), ax.get_ylabel()] if ax.axison else []
        yield " ".join([ax.get_title("left"), ax.get_title(), *labels])
        lines = [np.ma.masked_invalid(line.get_xydata()) for line in ax.lines]
        colours = [np.asarray(shapes.get_facecolor()) for shapes in ax.collections]
        yield " ".join(f"{values.mean():.2f}" for values in (*lines, *colours) if len(values) > 8)


def _drawn(figure: Figure) -> bytes:
    file = io.BytesIO()
    figure.savefig(file, dpi=min(MOST_DPI, MOST_PIXELS / figure.get_figwidth()), bbox_inches="tight")
    return file.getvalue()


def _photographed(report: Path) -> bytes:
    from playwright.sync_api import sync_playwright

    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1100, "height": 1100}, offline=True)
        page.goto(report.as_uri())
        return page.screenshot()
