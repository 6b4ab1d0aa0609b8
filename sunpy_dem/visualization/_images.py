"""Maps of temperature and emission measure."""

import copy
import itertools
from collections.abc import Sequence

import astropy.units as u
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, LogNorm
from matplotlib.image import AxesImage
from sunpy.map import GenericMap

from .._temperature import as_logt, as_logt_range
from .._types import Temperature
from ..containers._grid import Grid, grid_of
from ..containers._maps import log_limits
from ..containers._result import DEMResult, solution_of
from ..response._units import EM_UNIT
from ._style import EM_LABEL, label_sky, megakelvin_ticks, new_figure

# Blue to orange is the one axis of hue that all common kinds of colour blindness keep.
_HUES = LinearSegmentedColormap.from_list("hues", ["#2E6BFF", "#4FC3FF", "#F4F1DE", "#FFB52E", "#FF5A1F"])
_MISSING = 0.45
_MOST_PIXELS = 2048  # Along a side. A figure cannot show more.


def _colours(temperature: np.ndarray, em: np.ndarray, hue: LogNorm, brightness: LogNorm) -> np.ndarray:
    level = np.ma.filled(brightness(em), 0).clip(0, 1)
    rgb = _HUES(np.ma.filled(hue(temperature), 0).clip(0, 1))[..., :3] * ((0.12 + 0.88 * level) * (em > 0))[..., None]
    return np.where(np.isnan(em)[..., None], _MISSING, rgb)


def coloured(
    result: DEMResult,
    temperature_range: tuple[Temperature, Temperature] | None = None,
    em_range: u.Quantity | tuple[float, float] | None = None,
) -> tuple[np.ndarray, LogNorm, LogNorm]:
    """The RGB image, and its two scales."""
    stride = -(-max(grid_of(result).shape) // _MOST_PIXELS)
    temperature, em = (
        np.asarray(each[::stride, ::stride]) for each in (solution_of(result).emwmt, solution_of(result).total_em)
    )
    if temperature_range is None:
        # Faint pixels are dark whatever their hue, so their noisy temperatures must not set the scale.
        hue = LogNorm(*log_limits(np.where(em >= log_limits(em, (25, 100))[0], temperature, np.nan), (1, 99.5)))
    else:
        hue = LogNorm(*10 ** np.array(as_logt_range(*temperature_range)))
    brightness = LogNorm(*(log_limits(em, (2, 99.5)) if em_range is None else u.Quantity(em_range, EM_UNIT).value))
    return _colours(temperature, em, hue, brightness), hue, brightness


def plot_temperature_em(
    result: DEMResult,
    *,
    axes: Axes | None = None,
    key_axes: Axes | None = None,
    temperature_range: tuple[Temperature, Temperature] | None = None,
    em_range: u.Quantity | tuple[float, float] | None = None,
) -> Axes:
    """
    Draw the median temperature as hue and the total EM as brightness, with a two-dimensional key.

    Pixels that could not be solved are grey.

    Parameters
    ----------
    result : `~sunpy_dem.DEMResult`
    axes : `~astropy.visualization.wcsaxes.WCSAxes`, optional
    key_axes : `~matplotlib.axes.Axes`, optional
        Where to draw the key. The default is beside the map.
    temperature_range, em_range : pairs, optional
        The ends of the two scales: temperatures or log10 T, and cm-5. Give them to compare figures.

    Returns
    -------
    `~astropy.visualization.wcsaxes.WCSAxes`

    See Also
    --------
    plot_em_bands, sunpy_dem.DEMResult.peek

    Examples
    --------
    >>> sunpy_dem.visualization.plot_temperature_em(cutout).figure.savefig("cutout.png")
    """
    grid = grid_of(result)
    grid.require_sky("A map")
    rgb, hue, brightness = coloured(result.compute(), temperature_range, em_range)
    width, height = grid.pixel_size
    if axes is None:
        # In inches. Automatic layout cuts off the key's labels.
        side = 4.4 / _tallness(result)
        figure = plt.figure(figsize=(side + 2.8, 5.6))
        axes = figure.add_axes((0.9 / (side + 2.8), 0.14, side / (side + 2.8), 4.4 / 5.6), projection=grid.wcs)
    label_sky(axes)
    extent = (-0.5, grid.shape[1] - 0.5, -0.5, grid.shape[0] - 0.5)
    axes.imshow(rgb, origin="lower", extent=extent, aspect=height / width, interpolation="nearest")
    axes.set_title(f"Temperature and EM  {grid.date_text}")

    key = axes.inset_axes([1.05, 0, 0.16 * _tallness(result), 1]) if key_axes is None else key_axes
    edges = np.geomspace(hue.vmin, hue.vmax, 129), np.geomspace(brightness.vmin, brightness.vmax, 33)
    temperature, em = np.meshgrid(edges[0][1:], edges[1][1:], indexing="ij")
    key.pcolormesh(np.log10(edges[1]), edges[0], _colours(temperature, em, hue, brightness), rasterized=True)
    key.set(yscale="log", xlabel="$\\log_{10}$ EM\n[cm$^{-5}$]", ylabel="Median temperature [MK]")
    ticks = np.log10(edges[1][[8, 24]]).round(1)
    key.set_xticks(ticks, [f"{tick:.1f}" for tick in ticks], fontsize="x-small")
    key.yaxis.tick_right()
    key.yaxis.set_label_position("right")
    megakelvin_ticks(key.yaxis, hue.vmin, hue.vmax)
    return axes


def _tallness(result: DEMResult) -> float:
    """The field's height over its width, within what a figure can follow."""
    width, height = grid_of(result).pixel_size * grid_of(result).shape[::-1]
    return float(np.clip(height / width, 0.5, 1.6))


def draw_map(image: GenericMap, axes: Axes, **options: object) -> AxesImage:
    """A result's Map in its own colours, without sunpy's long labels."""
    width, height = Grid.from_map(image).pixel_size
    style = {key: copy.copy(image.plot_settings[key]) for key in ("cmap", "norm")} | {"aspect": height / width}
    return axes.imshow(image.data, origin="lower", interpolation="nearest", **(style | options))


def plot_em_bands(
    result: DEMResult, edges: Sequence[Temperature] | None = None, *, axes: Sequence[Axes] | None = None
) -> list[Axes]:
    """
    Draw the emission measure in temperature bands, all on one colour scale.

    Parameters
    ----------
    result : `~sunpy_dem.DEMResult`
    edges : sequence, optional
        Of the bands, as temperatures or log10 T. The default is six equal bands over the grid.
    axes : sequence of `~astropy.visualization.wcsaxes.WCSAxes`, optional
        One for each band.

    Returns
    -------
    list of `~astropy.visualization.wcsaxes.WCSAxes`

    See Also
    --------
    plot_temperature_em, sunpy_dem.DEMResult.em_map

    Examples
    --------
    >>> len(sunpy_dem.visualization.plot_em_bands(cutout, [1, 3, 10] * u.MK))
    2
    """
    grid_of(result).require_sky("A map")
    result = result.compute()
    nodes = result.logt[np.unique(np.linspace(0, len(result.logt) - 1, 7).round().astype(int))]
    bands = list(itertools.pairwise(nodes if edges is None else map(as_logt, edges)))
    maps = [result.em_map(low, high) for low, high in bands]
    if not maps or (axes is not None and np.size(axes) != len(maps)):
        raise ValueError("Give two or more edges, and one axes for each band between them.")
    columns = 1 if axes is not None else min(len(maps), 3)
    if axes is None:
        rows = -(-len(maps) // columns)
        figure = new_figure(1.8 + columns * 2.8 / _tallness(result), 0.6 + 3.1 * rows)
        panels = [figure.add_subplot(rows, columns, i + 1, projection=grid_of(result).wcs) for i in range(len(maps))]
    else:
        panels = list(np.ravel(axes))
    top = max(log_limits(image.data)[1] for image in maps)
    norm = LogNorm(top / 1e3, top)
    for index, (panel, image, (low, high)) in enumerate(zip(panels, maps, bands, strict=True)):
        label_sky(panel, x=axes is not None or index + columns >= len(maps), y=index % columns == 0)
        image.data[...] = np.maximum(image.data, norm.vmin)  # No emission is dark. Only unsolved pixels are grey.
        drawn = draw_map(image, panel, norm=norm)
        panel.set_title(f"{10**low / 1e6:.2g} to {10**high / 1e6:.2g} MK")
    panels[0].figure.colorbar(drawn, ax=panels, label=EM_LABEL, extend="min", shrink=0.9)
    return panels
