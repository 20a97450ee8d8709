"""MkDocs hooks: the pages from outside docs/, the API reference, maths, and a search that needs no server."""

import inspect
import json
import posixpath
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.plugins import get_plugin_logger
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

import geospec as gs

ROOT = Path(__file__).resolve().parents[2]
OUTSIDE = ["README.md", "CHANGELOG.md", "CONTRIBUTING.md", "data/README.md", "data/published/README.md"]
VERBATIM = [
    "LICENSE",
    "CITATION.cff",
    *(f"examples/{path.name}" for path in sorted(ROOT.glob("examples/*.py"))),
]
WORKER = "search/worker.js"


def _in_site(path: str) -> str:
    """Where a file of the repository stands in the site."""
    return f"{path}.md" if path in VERBATIM else path.removeprefix("docs/")


def _public() -> dict[str, Any]:
    return {name: getattr(gs, name) for name in gs.__all__}


def on_config(config: MkDocsConfig) -> None:
    config.extra["polyfills"] = [WORKER]  # The offline plugin would fetch its own from the network.
    fences = config.mdx_configs.setdefault("pymdownx.superfences", {})
    fences["custom_fences"] = [{"name": "math", "class": "math", "format": _mathml}]
    sections = {"Functions": [], "Classes": []}
    for name, thing in sorted(_public().items(), key=lambda item: item[0].lower()):
        sections["Classes" if inspect.isclass(thing) else "Functions"].append({name: _api_path(name)})
    api = next(entry["API"] for entry in config.nav if "API" in entry)
    api[1:] = [{title: entries} for title, entries in sections.items()]


def _mathml(source: str, *_: Any, **__: Any) -> str:
    mathml = convert(source, display="block")
    if "\\" in mathml:
        get_plugin_logger("maths").warning(f"A command is not known in {source!r}")
    return f'<div class="math">{mathml}</div>'


def _api_path(name: str) -> str:
    """gs.table and gs.Table need different folders, since some file systems ignore case."""
    return f"api/{'classes' if name[0].isupper() else 'functions'}/{name}.md"


def on_files(files: Files, config: MkDocsConfig) -> None:
    texts = {path: (ROOT / path).read_text(encoding="utf-8") for path in OUTSIDE}
    for path in VERBATIM:
        language = "python" if path.endswith(".py") else "text"
        texts[_in_site(path)] = f"# {path}\n\n```{language}\n{(ROOT / path).read_text(encoding='utf-8')}```\n"
    promised = {"summary", *re.findall(r"`(\w+)`", (ROOT / "docs/reference.md").read_text(encoding="utf-8"))}
    for name, thing in _public().items():
        text = f"---\ntitle: gs.{name}\n---\n\n::: geospec.{name}\n"
        if inspect.isclass(thing):
            members = [one for one in dir(thing) if one in promised and _is_described(thing, one)]
            text += f"    options:\n      members: {members}\n      inherited_members: true\n"
        texts[_api_path(name)] = text
    for path, text in texts.items():
        files.append(File.generated(config, path, content=text))


def _is_described(owner: type, name: str) -> bool:
    """Fields stand in the docstring of their class, and so do properties without one of their own."""
    member = inspect.getattr_static(owner, name)
    return callable(member) or (hasattr(member, "__get__") and bool(member.__doc__))


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    """Links are written for a git host. Point them at the same files in the site."""
    here = page.file.src_uri
    if here.startswith("api/") or here.removesuffix(".md") in VERBATIM:
        return markdown
    folder = posixpath.dirname(here if here in OUTSIDE else f"docs/{here}")

    def moved(link: re.Match[str]) -> str:
        target = _in_site(posixpath.normpath(posixpath.join(folder, link[1])))
        return "](" + posixpath.relpath(target, posixpath.dirname(here) or ".")

    def linked(name: re.Match[str]) -> str:
        return f"[{name[0]}]({_api_path(name[1])})" if name[1] in gs.__all__ else name[0]

    markdown = re.sub(r"\]\(([\w./-]+)(?=[#)])", moved, markdown)
    return (
        re.sub(r"`gs\.(\w+)`", linked, markdown) if here in ("reference.md", "bibliography.md") else markdown
    )


def on_post_build(config: MkDocsConfig) -> None:
    """A browser starts no worker from a file:// address, but it does from text that a script hands it."""
    (worker,) = Path(config.site_dir).glob("assets/javascripts/workers/search.*.min.js")
    source = json.dumps(worker.read_text(encoding="utf-8"))
    (Path(config.site_dir) / WORKER).write_text(
        'if (location.protocol === "file:") window.Worker = class extends Worker {\n'
        f"  constructor() {{ super(URL.createObjectURL(new Blob([{source}]))) }}\n"
        "}\n",
        encoding="utf-8",
    )
