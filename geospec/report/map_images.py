"""The report's maps: an image each, and one grid that tells the page which area is under the pointer."""

import base64
import io
import json
import zlib
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from PIL import Image

from geospec.display import legends
from geospec.display.canvas import Canvas
from geospec.display.classes import Classes, classify, classify_layers
from geospec.display.export import identifiers
from geospec.evaluation.figures import Group
from geospec.report.pictures import Pictures

PIXELS = 1000
MOST_VALUES = 1_500_000  # About 6 MB of the page.
EMS = dict.fromkeys(".,il ", 0.34) | {"−": 0.85, "m": 1.0}  # Letters in the widest of the usual fonts.


class MapImages:
    """Draws groups of maps, and remembers their values for ``hover``."""

    def __init__(self, canvas: Canvas, pictures: Pictures) -> None:
        self.canvas, self.pictures = canvas, pictures
        self.columns: list[np.ndarray] = []

    def draw(self, group: Group) -> dict[str, Any]:
        """What the template needs to show a group."""
        layers = list(group.values.values())
        shared = (
            classify_layers(group.values, diverging=group.diverging, **group.style) if group.label else None
        )
        maps = []
        for title, values in group.values.items():
            classes, muted = shared or classify(values, diverging=group.diverging), group.muted.get(title)
            colours = classes.palette[classes.codes(values, muted)]
            image = self.pictures.address("png", partial(self._image, colours, ~np.isfinite(values)))
            legend = None if shared else _legend(classes, [values], muted)
            maps.append({"title": title, "image": image, "column": len(self.columns), "legend": legend})
            maps[-1]["caution"] = group.cautions.get(title)
            self.columns.append(values)
        width, height = self.canvas.size(PIXELS)
        legend = _legend(shared, layers, None) if shared else None
        return {"maps": maps, "label": group.label, "legend": legend, "width": width, "height": height}

    def _image(self, colours: np.ndarray, behind: np.ndarray) -> bytes:
        """The axes fill the image, so that a place on it is the same place on the grid."""
        dpi = PIXELS / 4
        figure = Figure(np.array(self.canvas.size(PIXELS)) / dpi, dpi, facecolor="white")
        figure.set_layout_engine("none")
        self.canvas.draw(figure.add_axes((0, 0, 1, 1)), colours, behind, PIXELS)
        agg = FigureCanvasAgg(figure)
        agg.draw()
        buffer = io.BytesIO()
        _indexed(np.asarray(agg.buffer_rgba())).save(buffer, "png", compress_level=3)
        return buffer.getvalue()

    def hover(self, source: pd.DataFrame) -> dict[str, Any]:
        """The grid and the values of the areas on it. A coarser grid keeps a huge map within the budget."""
        behind = ~np.isfinite(self.columns[0])
        grid, most = self.canvas.grid(PIXELS, behind), MOST_VALUES // (len(self.columns) + 1)
        if self.canvas.n > most and (grid >= 0).sum() > most:
            grid = self.canvas.grid(int(PIXELS * (most / (grid >= 0).sum()) ** 0.5), behind)
        # Numbered in the order in which the rows of pixels meet them, the areas compress well.
        numbers, shown = pd.factorize(np.append(-1, grid))
        shown, numbers = shown[1:], numbers[1:].reshape(grid.shape)
        name, labels = _labels(source, shown)
        with np.errstate(over="ignore"):
            values = np.array([column[shown] for column in self.columns], dtype="<f4")
        return {
            "width": grid.shape[1],
            "height": grid.shape[0],
            "count": len(shown),
            "name": name,
            "labels": _packed(json.dumps(labels).encode()),
            "grid": _packed(_planes(np.diff(numbers, axis=0, prepend=0).astype("<i4"))),
            "values": _packed(_planes(values)),
        }


def _indexed(rgba: np.ndarray) -> Image.Image:
    """An image of 256 colours, a third of the size, in which the commonest colours stay exact."""
    pixels = rgba.view("<u4").ravel()
    starts = np.flatnonzero(np.append(True, pixels[1:] != pixels[:-1]))  # of runs of one colour
    lengths = np.diff(starts, append=len(pixels))
    codes, found = pd.factorize(pixels[starts])
    colours = found.view(np.uint8).reshape(-1, 4)[:, :3]
    ranked = np.argsort(-np.bincount(codes, lengths), kind="stable")
    cells = np.unique((colours[ranked] // 24) @ [121, 11, 1], return_index=True)[1]
    colours = colours.astype(np.float32)
    palette = colours[ranked[pd.unique(np.append(np.arange(min(64, len(ranked))), np.sort(cells)))[:256]]]
    nearest = ((palette**2).sum(axis=1) - 2 * colours @ palette.T).argmin(axis=1).astype(np.uint8)
    image = Image.fromarray(np.repeat(nearest[codes], lengths).reshape(rgba.shape[:2]))
    image.putpalette(palette.astype(np.uint8).tobytes())
    return image


def _legend(classes: Classes, layers: list[np.ndarray], muted: np.ndarray | None) -> dict[str, Any]:
    """Lengths are in ems, so that the page can choose one row of labels, two rows, or smaller type."""
    widths = [sum(EMS.get(letter, 0.66) for letter in label) for label in classes.labels]
    overhang = max(widths[0], widths[-1]) / 2 + 0.3
    return {
        "colours": list(map(to_hex, classes.colours)),
        "labels": classes.labels,
        "keys": {text: to_hex(colour) for text, colour in legends.keys(classes, layers, [muted]).items()},
        "overhang": round(overhang, 2),
        "one_row": round(legends.room(widths, 1, 0.7) + 2 * overhang, 2),
        "two_rows": round(legends.room(widths, 2, 0.7) + 2 * overhang, 2),
    }


def _labels(source: pd.DataFrame, rows: np.ndarray) -> tuple[str, list[str]]:
    """What to call each area: a named index, a column that looks like a key, or else the row's label."""
    name, labels = " ".join(str(name) for name in source.index.names if name is not None), source.index
    if not name:
        keys = identifiers(source)
        name, labels = (str(keys[0].name), pd.Index(keys[0])) if keys else ("Row", labels)
    return name, [str(label).removesuffix(".0")[:80] for label in labels[rows]]


def _planes(words: np.ndarray) -> bytes:
    """All first bytes, then all second ones, and so on, which deflate far better."""
    return words.reshape(-1, 1).view(np.uint8).T.tobytes()


def _packed(data: bytes) -> str:
    return base64.b64encode(zlib.compress(data)).decode()
