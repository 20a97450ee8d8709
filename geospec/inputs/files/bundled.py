"""Finds the files of ``data/``, which a wheel carries inside the package."""

from pathlib import Path


def bundled(name: str) -> Path:
    package = Path(__file__).parents[2]
    installed = package / "data"
    return (installed if installed.is_dir() else package.parent / "data") / name
