"""The designs of the papers. Each module has ``REPLICATIONS``, a count of ``FIGURES``, and ``run``."""

from typing import Literal, get_args

PaperName = Literal[
    "florax-folmer-1992", "florax-folmer-rey-2003", "mcmillen-2012", "olubusoye-2015", "arbia-2005"
]
PAPERS = get_args(PaperName)
