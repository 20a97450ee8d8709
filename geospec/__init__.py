"""Spatial econometrics and local regression on GeoDataFrames, side by side.

The public names are those of ``__init__.pyi``. Each is imported at its first use, so that ``import geospec``
costs next to nothing.
"""

import lazy_loader

__version__ = "0.3.0"

_imported, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    if name in globals():
        return globals()[name]
    found = _imported(name)
    if callable(found) and not isinstance(found, type):
        from geospec.keywords import checked
        from geospec.numerics.error_state import shielded

        found = globals()[name] = shielded(checked(found, _functions))
        found.__module__ = __name__  # where pickle looks for it
    return found


def _functions() -> list:
    return [found for found in map(__getattr__, __all__) if callable(found) and not isinstance(found, type)]
