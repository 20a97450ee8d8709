"""Spatial econometrics and local regression on GeoDataFrames, side by side.

The public names are those of ``__init__.pyi``. Each is imported at its first use, so that ``import geospec``
costs next to nothing.
"""

import lazy_loader

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
