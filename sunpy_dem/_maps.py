"""Arrays on a grid as Maps and cubes that are ready to plot."""

from contextlib import suppress
from typing import Any

import astropy.units as u
import matplotlib as mpl
import numpy as np
import sunpy.map
from astropy.nddata import StdDevUncertainty
from matplotlib.colors import LogNorm, Normalize
from ndcube import NDCube

from ._grid import Grid
from ._stack import is_lazy

_SAMPLE = 100_000


def log_limits(data: Any, percentiles: tuple[float, float] = (1, 99.8)) -> tuple[Any, Any]:
    """A colour range that covers most positive values. For a Dask array it is left open."""
    if is_lazy(data):
        return None, None
    stride = max(1, int((data.size / _SAMPLE) ** (1 / max(data.ndim, 1))))
    sample = np.asarray(data[(slice(None, None, stride),) * data.ndim], float)
    sample = sample[(sample > 0) & (sample < np.inf)]
    if not sample.size:
        return 1.0, 10.0
    low, high = np.percentile(sample, percentiles)
    return float(max(min(low, high / 1.5), high * 1e-4)), float(high)


def _style(kind: str, data: Any) -> tuple[Any, Normalize]:
    """A colour map that reads in grey and with colour blindness, and a scale."""
    norm: Normalize
    if kind == "chi2":
        name, norm = "cividis", Normalize(0, 3)
    elif kind == "residual":
        name, norm = "RdBu_r", Normalize(-4, 4)
    elif kind == "flags":
        name, norm = "cividis", Normalize(0, 16)
    elif kind == "temperature":
        name, norm = "plasma", LogNorm(*log_limits(data, (1, 99.5)))
    else:
        name, norm = "viridis", LogNorm(*log_limits(data))
    return mpl.colormaps[name].with_extremes(bad="0.55"), norm


def map_cards(grid: Grid, unit: Any, title: str) -> dict[str, Any]:
    """The header of a map on ``grid``."""
    text = u.Unit(unit).to_string()
    with suppress(ValueError):  # FITS has no DN, but sunpy reads it.
        text = u.Unit(unit).to_string("fits")
    return grid.cards | {"BUNIT": text, "BTYPE": title, "ORIGIN": "sunpy_dem"}


def as_map(data: Any, grid: Grid, unit: Any, title: str, kind: str = "emission", **cards: Any) -> Any:
    """A Map where the pixels are on the sky, and otherwise a Quantity (or the flags as they are)."""
    if not grid.is_sky:
        return np.asarray(data)[()] if kind == "flags" else u.Quantity(data, unit)
    # FITS wants these first, and Map.save warns if it has to move them.
    header = {"NAXIS": 2, "NAXIS1": grid.shape[1], "NAXIS2": grid.shape[0]} | map_cards(grid, unit, title) | cards
    image = sunpy.map.GenericMap(data, header)
    cmap, norm = _style(kind, data)
    width, height = grid.pixel_size
    image.plot_settings.update(cmap=cmap, norm=norm, title=f"{title} {grid.date_text}", aspect=height / width)
    return image


def as_cube(data: Any, wcs: Any, unit: Any, meta: dict[str, Any], error: Any = None, mask: Any = None) -> NDCube:
    uncertainty = None if error is None else StdDevUncertainty(np.empty(0), copy=False)
    if uncertainty is not None:
        uncertainty._array = error  # The public setter would compute a Dask array.
    return NDCube(data, wcs=wcs, unit=unit, meta=meta, uncertainty=uncertainty, mask=mask)
