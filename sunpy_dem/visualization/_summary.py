"""One-figure summaries of a result."""

import io

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import imsave
from matplotlib.lines import Line2D

from ..containers._grid import grid_of
from ..containers._result import DEMResult, solution_of
from ..core import Flag
from ._curves import curve_at, draw_dem, draw_fit, plot_dem
from ._images import coloured, draw_map, plot_temperature_em
from ._loops import draw_profiles, plot_loop_dem
from ._style import EM_LABEL, label_sky, megakelvin_ticks, new_figure


def bright_pixel(result: DEMResult) -> np.ndarray:
    """A mask of one bright pixel, a good one if there are any. The very brightest is often a spike."""
    em, flags = np.nan_to_num(solution_of(result).total_em), solution_of(result).flags
    choices = (flags == 0, (flags | Flag.DROPPED_CHANNEL) == Flag.DROPPED_CHANNEL, np.ones(em.shape, bool))
    candidates = np.flatnonzero(next(choice for choice in choices if choice.any()))
    rank = int(0.99 * (len(candidates) - 1))
    mask = np.zeros(em.shape, bool)
    mask.flat[candidates[np.argpartition(em.flat[candidates], rank)[rank]]] = True
    return mask


def mark(axes: Axes, x: float, y: float) -> Line2D:
    style = {"markersize": 9, "markerfacecolor": "none", "markeredgecolor": "black", "markeredgewidth": 1.5}
    return axes.plot([x], [y], "o", scalex=False, scaley=False, **style)[0]


def position_text(result: DEMResult, x: float, y: float) -> str:
    position = grid_of(result).wcs.pixel_to_world(x, y)
    return f"({position.Tx.arcsec:.0f}, {position.Ty.arcsec:.0f}) arcsec"


def peek(result: DEMResult, *, show: bool) -> Figure:
    result, grid = result.compute(), grid_of(result)
    if grid.is_sky:
        figure = _sky_summary(result)
    elif len(grid.shape) == 1:
        figure = new_figure(7, 7)
        draw_profiles(result, figure)
    elif not grid.shape:
        figure, curve = new_figure(11, 4.4), curve_at(result, None)
        left, right = figure.subplots(1, 2)
        draw_dem(curve, left)
        draw_fit(curve, right).set_title(rf"Reduced $\chi^2$ = {result.chi2.value:.2f}")
    else:
        raise ValueError("A summary needs sky coordinates. Give the IntensityStack a wcs.")
    if show and plt.get_backend().lower() != "agg":
        plt.show()
    return figure


def plot(result: DEMResult, axes: Axes | None) -> Axes:
    result, grid = result.compute(), grid_of(result)
    if len(grid.shape) > 1:
        return plot_temperature_em(result, axes=axes)
    return plot_loop_dem(result, axes=axes) if grid.shape else plot_dem(result, axes=axes)


def _sky_summary(result: DEMResult) -> Figure:
    """Laid out by hand: automatic layout draws the WCSAxes three times over, which takes seconds."""
    figure, wcs = plt.figure(figsize=(13.5, 8.2)), grid_of(result).wcs
    has_cube = solution_of(result).dem is not None
    main = figure.add_axes((0.06, 0.47, 0.35 if has_cube else 0.76, 0.47), projection=wcs)
    plot_temperature_em(result, axes=main)
    panels = (
        (result.emwmt, "Median temperature [MK]"),
        (result.total_em, f"Total {EM_LABEL}"),
        (result.chi2, r"Reduced $\chi^2$"),
    )
    for index, (image, title) in enumerate(panels):
        axes = figure.add_axes((0.06 + 0.32 * index, 0.07, 0.22, 0.28), projection=wcs)
        label_sky(axes, y=index == 0)
        bar = figure.colorbar(draw_map(image, axes), cax=axes.inset_axes([1.03, 0, 0.05, 1]))
        axes.set_title(title, fontsize="medium")
        if index == 0:
            megakelvin_ticks(bar.ax.yaxis, bar.norm.vmin, bar.norm.vmax)
    if has_cube:
        pixel = bright_pixel(result)
        y, x = np.argwhere(pixel)[0]
        mark(main, x, y)
        axes = draw_dem(curve_at(result, pixel), figure.add_axes((0.63, 0.47, 0.34, 0.47)))
        axes.set_title(f"DEM at {position_text(result, x, y)}, method {result.meta['method']}")
    return figure


def thumbnail(result: DEMResult) -> bytes | None:
    """The temperature and EM image as a small PNG, for a notebook."""
    if not grid_of(result).is_sky:
        return None
    rgb = coloured(result)[0]
    extent = grid_of(result).pixel_size[::-1] * grid_of(result).shape
    sizes = np.maximum(1, 300 * extent / extent.max()).astype(int)
    rows, columns = (np.arange(new) * old // new for new, old in zip(sizes, rgb.shape, strict=False))
    with io.BytesIO() as file:
        imsave(file, rgb[rows][:, columns], origin="lower", format="png")
        return file.getvalue()
