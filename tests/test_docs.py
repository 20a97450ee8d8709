"""The code in the docs and the examples runs, and the manual covers what is public."""

import re
import runpy
import shlex
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import geospec as gs
from geospec.cli.app import COMMANDS

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("data/**/README.md"))]
EXAMPLES = sorted(ROOT.glob("examples/*.py"))


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_python_blocks(page):
    scope = {}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), scope)
    assert scope["gs"] is gs


def test_commands_of_the_tutorial(run, boston):
    boston.to_file("tracts.shp")
    for block in blocks(ROOT / "docs" / "tutorial.md", "sh"):
        assert run(*shlex.split(block)[1:]).code == 0
    assert Path("results/report.html").exists()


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
