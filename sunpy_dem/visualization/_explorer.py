"""Clicking through a result."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import MouseEvent
from matplotlib.figure import Figure

from ..containers._grid import grid_of
from ..containers._result import DEMResult, solution_of, stored_cube
from ..core import Flag
from ._curves import curve_at, draw_dem, draw_fit
from ._images import plot_temperature_em
from ._style import new_figure
from ._summary import bright_pixel, mark, position_text


class DEMExplorer:
    """
    A map in which a click shows that pixel's DEM and fit. In a notebook, use ``%matplotlib widget``.

    Parameters
    ----------
    result : `~sunpy_dem.DEMResult`
    figure : `~matplotlib.figure.Figure`, optional
        An empty figure to fill.
    """

    def __init__(self, result: DEMResult, *, figure: Figure | None = None) -> None:
        grid_of(result).require_sky("The explorer")
        stored_cube(result)
        self._result = result = result.compute()
        #: The figure.
        self.figure: Figure = new_figure(13, 6.5) if figure is None else figure
        cells = self.figure.add_gridspec(2, 2, height_ratios=(2, 1), width_ratios=(6, 5), wspace=0.12)
        #: The map to click on.
        self.map_axes: Axes = self.figure.add_subplot(cells[:, 0], projection=grid_of(result).wcs)
        #: The DEM of the chosen pixel.
        self.dem_axes: Axes = self.figure.add_subplot(cells[0, 1])
        self._fit_axes = self.figure.add_subplot(cells[1, 1])
        plot_temperature_em(result, axes=self.map_axes)
        self._marker = mark(self.map_axes, 0, 0)
        #: The chosen pixel's row and column.
        self.pixel: tuple[int, int] = (0, 0)
        self._select(*np.argwhere(bright_pixel(result))[0])
        # matplotlib holds bound methods weakly. A closure keeps the explorer alive with its figure.
        self.figure.canvas.mpl_connect("button_press_event", lambda event: self._on_click(event))

    def _on_click(self, event: MouseEvent) -> None:
        zooming = self.figure.canvas.widgetlock.locked()
        if event.inaxes is self.map_axes and event.button == 1 and not zooming:
            row, column = int(np.floor(event.ydata + 0.5)), int(np.floor(event.xdata + 0.5))
            rows, columns = grid_of(self._result).shape
            if 0 <= row < rows and 0 <= column < columns:
                self._select(row, column)

    def _select(self, row: int, column: int) -> None:
        result, self.pixel = self._result, (int(row), int(column))
        mask = np.zeros(grid_of(result).shape, bool)
        mask[self.pixel] = True
        curve = curve_at(result, mask)
        self.dem_axes.clear()
        self._fit_axes.clear()
        draw_dem(curve, self.dem_axes)
        draw_fit(curve, self._fit_axes)
        flags = Flag(int(solution_of(result).flags[self.pixel]))
        title = rf"{position_text(result, column, row)}, reduced $\chi^2$ = {solution_of(result).chi2[self.pixel]:.2f}"
        self.dem_axes.set_title(f"{title}\n{flags.name}" if flags else title, fontsize="medium")
        self._marker.set_data([column], [row])
        self.figure.canvas.draw_idle()
