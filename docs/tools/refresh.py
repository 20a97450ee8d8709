"""Bring the manual's outputs, figures and bibliography up to date.

    python -m docs.tools.refresh [--check | --force] [PAGE ...]

Only what has changed is written. Afterwards, read the sentences around it, which may quote its numbers.
"""

import argparse
import os
import sys
import tempfile
import warnings
from contextlib import chdir
from pathlib import Path

import matplotlib

import geospec as gs
from docs.tools import bibliography, pages

DOCS = Path(__file__).resolve().parents[1]


def refresh(page: Path, *, write: bool, force: bool) -> list[str]:
    """What is out of date on a page."""
    text, complaints, edits = page.read_text(encoding="utf-8"), [], []
    if "cook_county(" in text and not os.environ.get("GEOSPEC_DATA"):
        print(f"Skipped {page.name}, which needs GEOSPEC_DATA.")
        return []
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        for example in pages.run(page):
            complaints += example.complaints()
            if example.stale_output or (force and example.match["output"] is not None):
                edits.append((*example.match.span("output"), example.output))
            if write and example.picture and (force or example.stale_image):
                example.picture.save(example.image)
    for start, end, output in reversed(edits):
        text = text[:start] + output + text[end:]
    if write and edits:
        page.write_text(text, encoding="utf-8")
    return complaints


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("pages", nargs="*", type=Path, help="by default, all")
    parser.add_argument("--check", action="store_true", help="write nothing, and fail if anything is stale")
    parser.add_argument("--force", action="store_true", help="also write what seems up to date")
    options = parser.parse_args()
    matplotlib.use("agg")
    warnings.simplefilter("ignore", gs.GeospecWarning)
    if not options.check:
        (DOCS / "bibliography.md").write_text(bibliography.markdown(), encoding="utf-8")
    stale = False
    for page in options.pages or [DOCS.parent / "README.md", *sorted(DOCS.rglob("*.md"))]:
        for complaint in refresh(page.resolve(), write=not options.check, force=options.force):
            print(complaint, flush=True)
            stale = True
    return int(stale and options.check)


if __name__ == "__main__":
    sys.exit(main())
