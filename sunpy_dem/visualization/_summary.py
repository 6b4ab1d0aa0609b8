"""One-figure summaries of a result."""

import io
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.image import imsave

from .._result import DEMResult
from ..core import Flag
from ._curves import curve_at, draw_dem, draw_fit
from ._images import coloured, draw_map, plot_temperature_em
from ._loops import draw_profiles
from ._style import EM_LABEL, label_sky, megakelvin_ticks, new_figure


def bright_pixel(result: DEMResult) -> np.ndarray:
    """A mask of one bright pixel, a good one if there are any. The very brightest is often a spike."""
    em, flags = np.nan_to_num(result._solution.total_em), result._solution.flags
    choices = (flags == 0, (flags | Flag.DROPPED_CHANNEL) == Flag.DROPPED_CHANNEL, np.ones(em.shape, bool))
    candidates = np.flatnonzero(next(choice for choice in choices if choice.any()))
    rank = int(0.99 * (len(candidates) - 1))
    mask = np.zeros(em.shape, bool)
    mask.flat[candidates[np.argpartition(em.flat[candidates], rank)[rank]]] = True
    return mask


def mark(axes: Any, x: float, y: float) -> Any:
    style = {"markersize": 9, "markerfacecolor": "none", "markeredgecolor": "black", "markeredgewidth": 1.5}
    return axes.plot([x], [y], "o", scalex=False, scaley=False, **style)[0]


def position_text(result: DEMResult, x: float, y: float) -> str:
    position = result._grid.wcs.pixel_to_world(x, y)
    return f"({position.Tx.arcsec:.0f}, {position.Ty.arcsec:.0f}) arcsec"


def peek(result: DEMResult, *, show: bool) -> Any:
    result, grid = result.compute(), result._grid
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


def _sky_summary(result: DEMResult) -> Any:
    """Laid out by hand: automatic layout draws the WCSAxes three times over, which takes seconds."""
    figure, wcs = plt.figure(figsize=(13.5, 8.2)), result._grid.wcs
    has_cube = result.stack is not None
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
    if not result._grid.is_sky:
        return None
    rgb = coloured(result)[0]
    extent = result._grid.pixel_size[::-1] * result._grid.shape
    sizes = np.maximum(1, 300 * extent / extent.max()).astype(int)
    rows, columns = (np.arange(new) * old // new for new, old in zip(sizes, rgb.shape, strict=False))
    with io.BytesIO() as file:
        imsave(file, rgb[rows][:, columns], origin="lower", format="png")
        return file.getvalue()
