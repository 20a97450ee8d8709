"""The code in the docs and the examples runs, and the manual is up to date and covers what is public.

The gallery's longer studies run once, when .ci/run builds the manual.
"""

import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import geospec as gs
from docs.tools import bibliography, pages
from geospec.cli.app import COMMANDS

ROOT = Path(__file__).parent.parent
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("data/**/README.md"))]
EXAMPLES = sorted(ROOT.glob("examples/*.py"))


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.mark.parametrize("page", [page for page in PAGES if pages.has_code(page)], ids=lambda page: page.name)
def test_the_code_runs_and_gives_what_the_page_shows(page):
    complaints = [text for example in pages.run(page) for text in example.complaints()]
    assert not complaints, "\n".join([*complaints, "If that is right, run: python -m docs.tools.refresh"])


def test_a_stale_output_or_figure_is_noticed(tmp_path):
    page = tmp_path / "page.md"
    code = "import matplotlib.pyplot as plt\nplt.plot(range(9), [1 + {}] * 9)\nprint('rho', 0.5 + {})"
    page.write_text(f"```python\n{code.format(0, 0.001)}\n```\n\n```text\nrho 0.50\n```\n\n![](a.png)\n")
    (example,) = pages.run(page)
    example.picture.save(example.image)
    assert example.complaints() == []
    page.write_text(page.read_text().replace(code.format(0, 0.001), code.format(1, 0.1)))
    (example,) = pages.run(page)
    assert example.stale_output
    assert example.stale_image


def test_the_bibliography_has_what_the_docstrings_cite():
    page = (ROOT / "docs" / "bibliography.md").read_text(encoding="utf-8")
    assert page == bibliography.markdown(), "Run: python -m docs.tools.refresh docs/bibliography.md"


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
def test_examples(example, monkeypatch, request, capsys):
    if "cook_county" in example.read_text(encoding="utf-8"):
        request.getfixturevalue("cook_folder")
    monkeypatch.setattr(sys, "argv", [example.name])
    runpy.run_path(str(example), run_name="__main__")
    assert capsys.readouterr().out
    assert list(Path().rglob("*.png"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_covers_every_name_and_command():
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert [name for name in gs.__all__ if f"`gs.{name}" not in reference] == []
    assert [name for name in COMMANDS if f"`geospec {name}" not in reference] == []
    assert all(getattr(gs, name).__doc__ for name in gs.__all__)
