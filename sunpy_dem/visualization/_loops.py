"""Figures along a loop."""

from collections.abc import Sequence

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from ..analysis import Loop
from ..containers._grid import grid_of
from ..containers._result import DEMResult, require_cube, solution_of
from ..core import Flag
from ._style import BLUE, DEM_LABEL, DISTANCE_LABEL, EM_LABEL, LOGT_LABEL, VERMILION, new_figure, plain, unit_label


def _positions(result: DEMResult) -> tuple[np.ndarray, str]:
    grid = grid_of(result)
    if len(grid.shape) != 1:
        raise ValueError("This needs a result along a loop, such as invert(Loop(stack, points).subtracted).")
    label = DISTANCE_LABEL if grid.cards.get("CTYPE1") == "DISTANCE" else "Index"
    return np.arange(grid.shape[0]) * grid.cards.get("CDELT1", 1), label


def _trusted(result: DEMResult, values: np.ndarray) -> np.ndarray:
    """NaN where the fit is poor or nothing was detected, as is common once a background is subtracted."""
    return np.where(solution_of(result).flags & (Flag.POOR_FIT | Flag.CONSISTENT_WITH_ZERO), np.nan, values)


def plot_loop_dem(
    result: DEMResult, *, axes: Axes | None = None, vmax: float | None = None, colorbar: bool = True
) -> Axes:
    """
    Draw the DEM against distance along a loop, with the median temperature as a line.

    Positions with a poor fit, or consistent with no emission, are grey.

    Parameters
    ----------
    result : `~sunpy_dem.DEMResult`
        Of one of a `~sunpy_dem.analysis.Loop`'s traces.
    axes : `~matplotlib.axes.Axes`, optional
    vmax : float, optional
        The top of the colour scale in cm-5. Give it to compare traces.
    colorbar : bool

    Returns
    -------
    `~matplotlib.axes.Axes`

    See Also
    --------
    plot_straightened, sunpy_dem.analysis.Loop

    Examples
    --------
    >>> sunpy_dem.visualization.plot_loop_dem(sunpy_dem.invert(loop.centre)).figure.savefig("loop.png")
    """
    (distance, label), dem = _positions(result), _trusted(result, require_cube(result))
    axes = new_figure(7, 4).add_subplot() if axes is None else axes
    top = vmax or np.nanmax(dem, initial=1.0)
    cmap = mpl.colormaps["viridis"].with_extremes(bad="0.55")
    norm = LogNorm(top / 100, top)
    mesh = axes.pcolormesh(distance, result.logt, np.maximum(dem, norm.vmin), norm=norm, cmap=cmap, rasterized=True)
    axes.plot(
        distance, np.log10(_trusted(result, solution_of(result).emwmt)), color="white", linewidth=1.2, label="Median"
    )
    axes.set(xlabel=label, ylabel=LOGT_LABEL, title=result.meta.get("loop", {}).get("trace", "").capitalize())
    if colorbar:
        axes.figure.colorbar(mesh, ax=axes, label=DEM_LABEL, extend="min")
    return axes


def draw_profiles(result: DEMResult, figure: Figure) -> None:
    """The DEM, median temperature and total EM along a loop."""
    (distance, label), solution = _positions(result), solution_of(result)
    *above, middle, bottom = figure.subplots(2 if solution.dem is None else 3, sharex=True)
    for axes in above:
        plot_loop_dem(result, axes=axes).set_xlabel("")
    for axes, values, errors, scale, colour in (
        (middle, _trusted(result, solution.emwmt), solution.emwmt_error, 1e6, VERMILION),
        (bottom, _trusted(result, solution.total_em), solution.total_em_error, 1, BLUE),
    ):
        axes.plot(distance, values / scale, color=colour)
        if errors is not None:
            axes.fill_between(
                distance, (values - errors) / scale, (values + errors) / scale, color=colour, alpha=0.25, linewidth=0
            )
        axes.set_ylim(0, 1.8 * np.nanmax(values / scale, initial=1e-3))  # A wide error band must not flatten the line.
    middle.set_ylabel("Median temperature [MK]")
    bottom.set(xlabel=label, ylabel=f"Total {EM_LABEL}")


def plot_straightened(loop: Loop, *, axes: Sequence[Axes] | None = None) -> list[Axes]:
    """
    Draw each channel straightened along a loop, with its trace solid and the background traces dotted.

    Parameters
    ----------
    loop : `~sunpy_dem.analysis.Loop`
    axes : sequence of `~matplotlib.axes.Axes`, optional
        One for each channel.

    Returns
    -------
    list of `~matplotlib.axes.Axes`

    See Also
    --------
    plot_loop_dem, sunpy_dem.analysis.Loop

    Examples
    --------
    >>> len(sunpy_dem.visualization.plot_straightened(loop))
    6
    """
    images = loop.straightened()
    columns = 1 if axes is not None else -(-len(images) // 7)
    rows = -(-len(images) // columns)
    if axes is None:
        figure = new_figure(7 if columns == 1 else 5 * columns, 0.6 + 1.4 * rows)
        axes = [figure.add_subplot(rows, columns, index + 1) for index in range(len(images))]
    panels = list(np.ravel(axes))
    if len(panels) != len(images):
        raise ValueError(f"Give one axes for each of the {len(images)} channels.")
    for index, (panel, (name, cube)) in enumerate(zip(panels, images.items(), strict=True)):
        across = cube.axis_world_coords_values(0)[0].value
        cmap = mpl.colormaps["gray"].with_extremes(bad="#35507a")
        mesh = panel.pcolormesh(loop.distance.value, across, cube.data, cmap=cmap, rasterized=True)
        for side, dashes in ((0, "-"), (1, ":"), (-1, ":")):
            panel.axhline(side * loop.offset.value, color="#E69F00", linestyle=dashes, linewidth=1.2)
        panel.set_title(f"{plain(name)} [{unit_label(cube.unit)}]", fontsize="small", loc="left", pad=3)
        panel.set_ylabel("Offset\n[arcsec]")
        if index + columns >= len(panels):
            panel.set_xlabel(DISTANCE_LABEL)
        panel.figure.colorbar(mesh, ax=panel, pad=0.01, aspect=8)
    return panels
