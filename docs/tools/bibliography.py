"""The bibliography, gathered from the References of the public docstrings."""

import inspect
import re

import geospec as gs

_REFERENCES = re.compile(r"^References\n-+\n(.*?)(?=^\w[\w ]*\n-+$|\Z)", re.MULTILINE | re.DOTALL)
HEAD = """# Bibliography

These are the works that the docstrings cite, each with the functions that rest on it.

"""


def markdown() -> str:
    public = {name: getattr(gs, name) for name in gs.__all__}
    public |= {f"datasets.{name}": getattr(gs.datasets, name) for name in gs.datasets.__all__}
    works: dict[str, list[tuple[str, str]]] = {}
    for name, thing in sorted(public.items()):
        section = _REFERENCES.search(inspect.getdoc(thing) or "")
        for entry in section[1].strip().split("\n\n") if section else ():
            text = " ".join(entry.split())
            # One work may be cited with different chapters, so surname, year and first word name it.
            parts = re.match(r"([\w-]+).*?\((\d{4})\w?\)\W*(\w+)", text)
            key = " ".join(parts.groups()) if parts else text
            works.setdefault(key, []).append((text, name))
    lines = []
    for _, cited in sorted(works.items(), key=lambda work: work[0].casefold()):
        texts = {text for text, _ in cited}
        text = min(texts, key=lambda one: (len(one), one))
        text = re.sub(r", chapters? \d+", "", text) if len(texts) > 1 else text
        lines.append(f"- {text} ({', '.join(f'`gs.{name}`' for _, name in cited)})\n")
    return HEAD + "".join(lines)
