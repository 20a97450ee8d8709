"""A Griffe extension for the two habits of numpydoc that mkdocstrings misreads."""

import re
from typing import Any

import griffe

import geospec as gs


class Numpydoc(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            # A set of choices would be read as Python, and "negative-binomial" as a subtraction.
            text = re.sub(r'(?m)^(\w[\w, ]* : )\{(".*?)\}', r"\1one of \2", obj.docstring.value)
            obj.docstring.value = re.sub(r":(?:func|class|meth|attr):`~?(?:geospec\.)?([\w.]+)`", _link, text)


def _link(role: re.Match[str]) -> str:
    return f"[`gs.{role[1]}`][geospec.{role[1]}]" if role[1] in gs.__all__ else f"`{role[1]}`"
