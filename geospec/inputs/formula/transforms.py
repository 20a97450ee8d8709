"""The functions that a formula may call. Those that learn from data keep it in ``_state`` for new rows."""

import inspect
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS, stateful_transform

from geospec.errors import GeospecError, check_count

MOST_BASIS = 100
MOST_CHOSEN = 12  # GCV chooses among 0 to this many knots or pairs of Fourier terms


def _count(option: str, value: Any, state: dict[str, Any]) -> int:
    if isinstance(value, str) and value == "gcv":
        return state.setdefault("chosen", 0)
    return check_count(option, value, least=0, most=MOST_BASIS)


def _check_size(name: str, what: str, size: Any) -> None:
    if size is not None and np.max(size) > MOST_BASIS:
        raise GeospecError(
            f"{name}() was asked for {np.max(size):,.0f} {what}, and the limit is {MOST_BASIS}. Use fewer."
        ).coded("formula-too-large")


@stateful_transform
def spline(x: Any, knots: Any = 1, *, _state: Any = None) -> pd.DataFrame:
    """A cubic spline in the truncated power basis, with knots equally spaced between the extremes."""
    x = np.asarray(x, dtype=float)
    low, high = _state.setdefault("range", (x.min(), x.max()))
    if np.ndim(knots):
        _check_size("spline", "knots", np.size(knots))
        at = np.unique(np.asarray(knots, dtype=float))
        if not ((low < at) & (at < high)).all():
            message = f"A spline's knots must lie inside the data's range, {low:.9g} to {high:.9g}."
            raise GeospecError(message, "knots-outside")
    else:
        at = np.linspace(low, high, _count("knots", knots, _state) + 2)[1:-1]
    digits = next((d for d in range(5, 17) if len({f"{knot:.{d}g}" for knot in at}) == len(at)), 17)
    powers = {str(power): x**power for power in (1, 2, 3)}
    return pd.DataFrame(powers | {f">{knot:.{digits}g}": np.maximum(x - knot, 0) ** 3 for knot in at})


@stateful_transform
def fourier(x: Any, terms: Any = 1, *, _state: Any = None) -> pd.DataFrame:
    """Gallant's flexible Fourier form: z, z², sin(jz) and cos(jz), with z being x scaled to [0, 2 pi]."""
    x = np.asarray(x, dtype=float)
    low, high = _state.setdefault("range", (x.min(), x.max()))
    z = 2 * np.pi * (x - low) / ((high - low) or 1)
    columns = {"1": z, "2": z**2}
    for j in range(1, _count("terms", terms, _state) + 1):
        columns |= {f"sin{j}": np.sin(j * z), f"cos{j}": np.cos(j * z)}
    return pd.DataFrame(columns)


def _limited(name: str) -> Any:
    """One of formulaic's bases, refusing a number of columns that would fill the memory."""
    signature = inspect.signature(TRANSFORMS[name])

    @stateful_transform
    def basis(x: Any, *args: Any, _state: Any = None, **options: Any) -> Any:
        given = signature.bind_partial(x, *args, **options).arguments
        if given.get("knots") is not None:
            _check_size(name, "knots", len(given["knots"]))
        for option in ("df", "degree"):
            _check_size(name, "columns", given.get(option))
        return TRANSFORMS[name](x, *args, _state=_state, **options)

    return basis


@stateful_transform
def categories(x: Any, *args: Any, _state: Any = None, **options: Any) -> Any:
    """formulaic's C(), whose listed levels each make a column whether or not a row has them."""
    if options.get("levels") is not None:
        found = _state.setdefault("found", len(set(x)))
        if len(options["levels"]) > max(2 * found, 20):
            raise GeospecError(
                f"C() lists {len(options['levels']):,} levels, but the rows have {found:,}. List only those."
            ).coded("unused-levels")
    return TRANSFORMS["C"](x, *args, **options)


@stateful_transform
def fitted_statistic(value: Any, *, _state: Any = None) -> Any:
    """Keeps a statistic such as ``x.mean()`` at its value in the fitted sample."""
    return _state.setdefault("value", value) if np.ndim(value) == 0 else value


# formulaic's lag() shifts rows in time, which a spatial analyst would take for WX. Q() is read as a column.
FUNCTIONS: dict[str, Any] = {name: f for name, f in TRANSFORMS.items() if name not in ("lag", "hashed", "Q")}
FUNCTIONS |= {name: _limited(name) for name in ("bs", "cc", "cr", "cs", "poly")} | {"C": categories}
FUNCTIONS |= {f.__name__: f for f in (np.sqrt, np.log1p, np.sin, np.cos, np.tan, np.minimum, np.maximum)}
FUNCTIONS |= {"pi": np.pi, "spline": spline, "fourier": fourier, "_fitted": fitted_statistic}
