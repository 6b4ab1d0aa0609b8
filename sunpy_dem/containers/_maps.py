"""Arrays on a grid as Maps and cubes that are ready to plot."""

from contextlib import suppress

import astropy.units as u
import matplotlib as mpl
import numpy as np
import sunpy.map
from astropy.nddata import StdDevUncertainty
from astropy.wcs import WCS
from matplotlib.colors import Colormap, LogNorm, Normalize
from ndcube import NDCube
from numpy.typing import ArrayLike

from .._types import Array, Image, Record
from ._grid import Grid

_SAMPLE = 100_000


def log_limits(data: Array, percentiles: tuple[float, float] = (1, 99.8)) -> tuple[float, float]:
    """A colour range that covers most positive values."""
    stride = max(1, int((data.size / _SAMPLE) ** (1 / max(data.ndim, 1))))
    sample = np.asarray(data[(slice(None, None, stride),) * data.ndim], float)
    sample = sample[(sample > 0) & (sample < np.inf)]
    if not sample.size:
        return 1.0, 10.0
    low, high = np.percentile(sample, percentiles)
    return float(max(min(low, high / 1.5), high * 1e-4)), float(high)


class _TypicalLog(LogNorm):
    """It finds its limits when it is drawn. sunpy refuses ``vmin`` for a scale that already has them."""

    percentiles = (1, 99.8)
    #: In place of the data's own, for Maps that are to be compared.
    limits: tuple[float, float] | None = None

    def autoscale_None(self, values: ArrayLike) -> None:
        if not self.scaled():
            low, high = self.limits or log_limits(np.ma.filled(np.ma.asarray(values, float), np.nan), self.percentiles)
            super().autoscale_None(np.array([min(low, (self.vmax or np.inf) / 2), max(high, 2 * (self.vmin or 0))]))


class _FixedLinear(Normalize):
    """The same, for limits that do not depend on the data."""

    limits = (0.0, 1.0)

    def autoscale_None(self, values: ArrayLike) -> None:
        super().autoscale_None(np.array(self.limits))


_LINEAR = {
    "chi2": ("cividis", (0, 3)),
    "residual": ("RdBu_r", (-4, 4)),
    "flags": ("cividis", (0, 16)),
    "bias": ("cividis", (0.5, 4)),
    "share": ("cividis", (0, 1)),
}


def _style(kind: str) -> tuple[Colormap, Normalize]:
    """A colour map that reads in grey and with colour blindness, and a scale."""
    norm: Normalize = _TypicalLog()
    name = "viridis"
    if kind in _LINEAR:
        norm = _FixedLinear()
        name, norm.limits = _LINEAR[kind]
    elif kind == "linear":
        name, norm = "cividis", Normalize()
    elif kind == "temperature":
        name, norm.percentiles = "plasma", (1, 99.5)
    return mpl.colormaps[name].with_extremes(bad="0.55"), norm


def map_cards(grid: Grid, unit: u.UnitBase, title: str) -> Record:
    """The header of a map on ``grid``."""
    text = u.Unit(unit).to_string()
    with suppress(ValueError):  # FITS has no DN, but sunpy reads it.
        text = u.Unit(unit).to_string("fits")
    return grid.cards | {"BUNIT": text, "BTYPE": title, "ORIGIN": "sunpy_dem"}


def as_map(data: Array, grid: Grid, unit: u.UnitBase, title: str, kind: str = "emission", **cards: object) -> Image:
    """A Map where the pixels are on the sky, and otherwise a Quantity (or the flags as they are)."""
    if not grid.is_sky:
        return np.asarray(data)[()] if kind == "flags" else u.Quantity(data, unit)
    # FITS wants these first, and Map.save warns if it has to move them.
    header = {"NAXIS": 2, "NAXIS1": grid.shape[1], "NAXIS2": grid.shape[0]} | map_cards(grid, unit, title) | cards
    image = sunpy.map.GenericMap(data, header, mask=None if kind == "flags" else np.isnan(data))
    # It becomes a plot's title, in which a dollar would start mathematics and sunpy would fill in braces.
    image.nickname = title.replace("$", r"\$").translate(str.maketrans("{}", "()"))
    cmap, norm = _style(kind)
    image.plot_settings.update(cmap=cmap, norm=norm)
    return image


def as_cube(
    data: Array, wcs: WCS, unit: u.UnitBase, meta: Record, error: Array | None = None, mask: Array | None = None
) -> NDCube:
    uncertainty = None if error is None else StdDevUncertainty(np.empty(0), copy=False)
    if uncertainty is not None:
        uncertainty._array = error  # noqa: SLF001 - The public setter would compute a Dask array.
    return NDCube(data, wcs=wcs, unit=unit, meta=meta, uncertainty=uncertainty, mask=mask)


def with_error(image: Image, error: np.ndarray | None) -> Image:
    """A Map or Quantity with an ``uncertainty``, whose ``array`` is one sigma in the same unit."""
    image.uncertainty = None if error is None else StdDevUncertainty(error, unit=image.unit)
    return image
