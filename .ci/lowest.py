"""Print pip constraints that pin each run-time dependency to its lower bound."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = [project["optional-dependencies"][name] for name in ("dask", "explore")]
for requirements in [project["dependencies"], *extras]:
    for requirement in requirements:
        print(re.sub(r"\[.*\]", "", requirement).replace(">=", "=="))
