"""The report's pictures are drawn last and all at once. Until then a mark stands in for each."""

import base64
import io
import re
import secrets
from collections.abc import Callable
from functools import partial
from typing import Any

from markupsafe import Markup

from geospec.display import plots


class Pictures:
    """``tasks`` draw the pictures that have been asked for, and ``placed`` puts those into a page."""

    def __init__(self) -> None:
        self.tasks: list[Callable[[], bytes]] = []
        self._mark = secrets.token_hex(16)

    def address(self, kind: str, draw: Callable[[], bytes]) -> str:
        self.tasks.append(draw)
        return f"data:image/{kind};base64,{self._mark}-{len(self.tasks) - 1}-"

    def chart(self, drawn: Any, description: str) -> Markup:
        address = self.address("svg+xml", partial(_svg, drawn))
        return Markup('<img class="chart" alt="{}" src="{}">').format(description, address)

    def placed(self, page: str, files: list[bytes]) -> str:
        return re.sub(
            rf"{self._mark}-(\d+)-", lambda mark: base64.b64encode(files[int(mark[1])]).decode(), page
        )


def _svg(drawn: Any) -> bytes:
    figure, buffer = plots.figure_of(drawn), io.BytesIO()
    if engine := figure.get_layout_engine():  # or savefig would draw everything twice
        engine.execute(figure)
        figure.set_layout_engine(None)
    figure.savefig(buffer, format="svg", facecolor="white", metadata={"Date": None, "Creator": None})
    return buffer.getvalue()
