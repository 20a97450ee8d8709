"""Spatial econometrics and local regression on GeoDataFrames, side by side.

Each name is imported at its first use, so that ``import geospec`` costs nothing.
"""

from importlib import import_module
from typing import Any

from geospec.errors import GeospecError, GeospecWarning

__version__ = "0.1.0"

_EXPORTS = {
    "inputs.files": ["read"],
    "inputs.geometry": ["angle_to", "area", "distance_to"],
    "inputs.neighbours": ["weights"],
    "parametric.api": ["car", "ols", "sac", "sar", "sdem", "sdm", "sem", "slx"],
    "parametric.mcar": ["mcar"],
    "smoothing.api": ["cpar", "lwr", "semiparametric"],
    "specification.diagnose": ["diagnose"],
    "specification.nested": ["lr_test"],
    "specification.search": ["search"],
    "evaluation.side_by_side": ["table"],
    "evaluation.misspecification": ["rho_check"],
    "evaluation.sensitivity": ["sensitivity"],
    "experiments.api": ["reliability", "reproduce", "simulate"],
    "report.api": ["compare"],
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}

__all__ = ["GeospecError", "GeospecWarning", "datasets", *sorted(_HOMES)]


def __getattr__(name: str) -> Any:
    if name == "datasets":
        return import_module("geospec.datasets")
    if name not in _HOMES:
        raise AttributeError(f"module 'geospec' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"geospec.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted(__all__)
