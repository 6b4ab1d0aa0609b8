"""The DEM of one pixel or region, and how well it fits."""

import itertools
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from .._exceptions import recording
from .._types import Region
from ..analysis._regions import average_region, region_mask
from ..containers._grid import grid_of
from ..containers._packed import at_pixels
from ..containers._result import DEMResult, require_stack, solution_of, stored_cube
from ..containers._stack import IntensityStack, lower_limits, traits_of
from ..core._forward import forward_matrix, forward_with_outside
from ..core._solve import Solver
from ..inversion._job import model_for
from ._style import BLUE, CHANNEL_COLOURS, CHANNEL_DASHES, DEM_LABEL, LOGT_LABEL, VERMILION, new_figure, plain

_SAMPLES = 100
_LEGEND_CHANNELS = 8


class Curve(NamedTuple):
    """One DEM, and the data that it is for."""

    logt: np.ndarray
    dem: np.ndarray
    dem_error: np.ndarray
    #: `None` from a compact file.
    stack: IntensityStack | None
    label: str
    #: Whether the error is a posterior's, and not the noise alone.
    is_posterior: bool = False
    #: The intensities that plasma outside the grid adds.
    outside: np.ndarray | float = 0.0


def curve_at(result: DEMResult, where: "Region | None") -> Curve:
    """The result's own DEM, averaged over ``where``."""
    cube, stack, solution = stored_cube(result), result.stack, solution_of(result)
    if where is None and grid_of(result).shape:
        raise ValueError("Say where to plot the DEM: at a SkyCoord, or in a region as for average_region.")
    mask = np.array(True) if where is None else region_mask(grid_of(result), where)
    solved = mask & np.isfinite(np.asarray(solution.chi2))
    count = int(np.count_nonzero(solved))
    with recording(quiet=True):
        mean = stack and average_region(stack, solved if count else mask)
    if not count:
        return Curve(result.logt, result.logt * np.nan, result.logt * np.nan, mean, "Not solved")
    dem = at_pixels(cube, solved).mean(axis=1)
    if solution.dem_error is not None:
        variance = at_pixels(solution.dem_error, solved) ** 2
    else:
        variance = np.zeros((len(dem), 1)) if stack is None else _resampled_variance(result, solved)
    # Noise averages down between pixels. A systematic error or a prior is common to them, so then nothing does.
    is_posterior = result.meta["method"] == "posterior"
    independent = (
        1
        if stack is None or traits_of(stack).systematic.any() or is_posterior
        else max(1, count / traits_of(stack).oversampling.max())
    )
    label = "DEM" if count == 1 else f"Mean DEM of {count:,} pixels"
    outside = np.zeros(len(result.response.channels))
    if solution.dem_outside is not None:
        response = result.response
        whole = forward_with_outside(response.values, response.logt, result.logt, solution.logt_outside)
        beyond = at_pixels(solution.dem_outside, solved).mean(axis=1)
        outside = whole @ np.append(dem, beyond) - forward_matrix(response.values, response.logt, result.logt) @ dem
    return Curve(
        result.logt, dem, np.sqrt(np.nanmean(variance, axis=1) / independent), mean, label, is_posterior, outside
    )


def _resampled_variance(result: DEMResult, pixels: np.ndarray) -> np.ndarray:
    """For a result made without samples: resample up to 16 of the pixels now, by the same method."""
    stack, meta = require_stack(result), result.meta
    model, limits = model_for(stack, result.logt), lower_limits(stack)
    solver = Solver(
        model, meta["method"], settings=meta["settings"], samples=_SAMPLES, seed=0, min_channels=meta["min_channels"]
    )
    stride = -(-np.count_nonzero(pixels) // 16)
    intensity, noise = (np.asarray(array)[:, pixels][:, ::stride] for array in (stack.intensity, stack.noise))
    some = IntensityStack(intensity, noise, stack.response, systematic=traits_of(stack).systematic)
    limits = None if limits is None else np.asarray(limits)[:, pixels][:, ::stride]
    return np.asarray(solver(some.intensity, some.error, threads=1, limits=limits).dem_error) ** 2


def plot_dem(result: DEMResult, where: "Region | None" = None, *, axes: Axes | None = None, loci: bool = True) -> Axes:
    """
    Draw the DEM at a position, or its mean over a region, with its error band and the EM loci curves.

    For ``method="posterior"`` the band holds the truth about 68% of the time. For the others it is one sigma
    from resampling, and leaves out the bias of regularisation.
    A locus, I / R(T), is the EM that would give a channel's intensity if it were all at one temperature.

    Parameters
    ----------
    result : `~sunpy_dem.DEMResult`
    where : optional
        A `~astropy.coordinates.SkyCoord`, or a region as for `~sunpy_dem.analysis.average_region`.
        Leave it out for a result that is a single DEM.
    axes : `~matplotlib.axes.Axes`, optional
    loci : bool
        Whether to draw the EM loci curves.

    Returns
    -------
    `~matplotlib.axes.Axes`

    See Also
    --------
    plot_fit, DEMExplorer

    Examples
    --------
    >>> sunpy_dem.visualization.plot_dem(cutout, cutout.wcs.pixel_to_world(5, 8)).get_xlim()
    (...5.5...7.5...)
    """
    return draw_dem(curve_at(result, where), new_figure(6.4, 4.6).add_subplot() if axes is None else axes, loci)


def draw_dem(curve: Curve, axes: Axes, loci: bool = True) -> Axes:
    logt, dem, error, stack, label, is_posterior, _ = curve
    centre = np.hypot(dem, error) if is_posterior else dem  # A posterior is skewed, much as a log-normal is.
    peak = dem.max() if dem.max() > 0 else 1e27
    # The DEM is linear between nodes, which is a curve on a logarithmic axis.
    fine = np.linspace(logt[0], logt[-1], 8 * len(logt) - 7)
    low, middle, high = (
        np.interp(fine, logt, each).clip(peak * 1e-6) for each in (centre - error, dem, centre + error)
    )
    axes.plot(fine, middle, color=BLUE, linewidth=2, label=label, zorder=3)
    axes.fill_between(
        fine,
        low,
        high,
        color=BLUE,
        alpha=0.25,
        linewidth=0,
        label=None if not error.any() else "68% credible" if is_posterior else r"$\pm 1\sigma$ (noise)",
    )
    top = peak * 10
    loci = loci and stack is not None
    if loci and stack is not None:
        top = max(top, _draw_loci(stack, fine, axes, peak * 100))
    axes.set(yscale="log", xlim=(logt[0], logt[-1]), ylim=(peak / 300, top * 8), xlabel=LOGT_LABEL)
    axes.set_ylabel(DEM_LABEL + ("\nEM loci [cm$^{-5}$]" if loci else ""))
    axes.legend(fontsize="x-small", ncols=3, loc="upper center", framealpha=0.9, columnspacing=1)
    return axes


def _draw_loci(stack: IntensityStack, logt: np.ndarray, axes: Axes, ceiling: float) -> float:
    """Returns the highest of the curves' lowest points."""
    named = len(stack.channels) <= _LEGEND_CHANNELS
    styles = itertools.cycle(itertools.product(CHANNEL_DASHES, CHANNEL_COLOURS))
    lowest: list[float] = []
    for name, intensity, response in zip(stack.channels, stack.intensity, stack.response.values, strict=True):
        dashes, colour = next(styles)
        if intensity > 0:
            locus = intensity / np.maximum(np.interp(logt, stack.response.logt, response), 1e-12 * response.max())
            style = {"color": colour, "linestyle": dashes} if named else {"color": "0.55", "alpha": 0.7}
            label = plain(name) if named else None if lowest else "EM loci"
            axes.plot(logt, locus, linewidth=1, label=label, **style)
            lowest.append(locus.min())
    return min(max(lowest, default=0), ceiling)


def plot_fit(result: DEMResult, where: "Region | None" = None, *, axes: Axes | None = None) -> Axes:
    """
    Draw each channel's observed intensity over the modelled one, with its error.

    It takes the same arguments as `plot_dem`. A ratio lets channels of different units share an axis.

    See Also
    --------
    plot_dem, plot_channel_report

    Examples
    --------
    >>> sunpy_dem.visualization.plot_fit(pixel).get_ylabel()
    'Observed / modelled'
    """
    require_stack(result)
    return draw_fit(curve_at(result, where), new_figure(6.4, 3.6).add_subplot() if axes is None else axes)


def draw_fit(curve: Curve, axes: Axes) -> Axes:
    if (stack := curve.stack) is None:
        axes.set_axis_off()
        return axes
    modelled = forward_matrix(stack.response.values, stack.response.logt, curve.logt) @ curve.dem + curve.outside
    scale = np.where(modelled > 0, modelled, np.nan)
    positions = np.arange(len(stack.channels))
    axes.axhline(1, color="0.5", linewidth=1)
    axes.errorbar(
        positions, stack.intensity / scale, abs(stack.error) / scale, fmt="o", color=VERMILION, capsize=3, markersize=4
    )
    upright = len(positions) > 6 or max(map(len, stack.channels)) > 8
    names = [
        plain(name) + ("" if np.isfinite(value) else "*")
        for name, value in zip(stack.channels, stack.intensity, strict=True)
    ]
    axes.set_xticks(positions, names, rotation=90 if upright else 0, fontsize="x-small" if upright else "small")
    axes.set(xlim=(-0.6, len(positions) - 0.4), ylabel="Observed / modelled")
    axes.set_xlabel("" if np.isfinite(stack.intensity).all() else "* left out")
    low, high = axes.get_ylim()
    axes.set_ylim(max(low, -0.5), min(high, 4))
    return axes


def plot_channel_report(result: DEMResult, *, axes: Axes | None = None) -> Axes:
    """
    Draw `~sunpy_dem.DEMResult.channel_report`: observed over modelled intensity, in order of formation temperature.

    Lines that are not trusted are hollow.

    Parameters
    ----------
    result : `~sunpy_dem.DEMResult`
    axes : `~matplotlib.axes.Axes`, optional

    Returns
    -------
    `~matplotlib.axes.Axes`

    See Also
    --------
    sunpy_dem.DEMResult.channel_report, plot_fit

    Examples
    --------
    >>> sunpy_dem.visualization.plot_channel_report(cutout).get_ylabel()
    'Observed / modelled'
    """
    report = result.channel_report()
    report.sort("logt_formation")
    axes = new_figure(max(6.4, 0.33 * len(report)), 4.6).add_subplot() if axes is None else axes
    axes.axhline(1, color="0.5", linewidth=1)
    positions, limits = np.arange(len(report)), (0.1, 10)
    with np.errstate(all="ignore"):
        ratio, error = np.array(report["ratio"]), np.array(report["error"] / report["modelled"])
    for trusted, colour, label in ((True, BLUE, "Trusted"), (False, VERMILION, "Not trusted")):
        if (rows := np.array(report["trusted"]) == trusted).any():
            style = {"color": colour, "markerfacecolor": colour if trusted else "white", "capsize": 2, "label": label}
            axes.errorbar(positions[rows], ratio[rows].clip(*limits), error[rows], fmt="o", **style)
    names = [f"{plain(row['channel'])}  {row['logt_formation']:.2f}" for row in report]
    axes.set_xticks(positions, names, rotation=90, fontsize="x-small")
    axes.set(yscale="log", ylim=(limits[0] / 1.15, limits[1] * 1.15), ylabel="Observed / modelled")
    axes.set_yticks([0.1, 0.2, 0.5, 1, 2, 5, 10], ["$\\leq$0.1", "0.2", "0.5", "1", "2", "5", "$\\geq$10"])
    axes.set_xlabel(r"Channel, and the $\log_{10}\,T$ at which it forms")
    axes.legend(fontsize="small")
    return axes
