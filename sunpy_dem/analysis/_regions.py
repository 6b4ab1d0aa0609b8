"""Averaging a stack over a region of the sky."""

import numpy as np
from astropy.coordinates import SkyCoord
from matplotlib.path import Path

from .._exceptions import recording, warn
from .._types import Region
from ..containers._averaging import averaged
from ..containers._grid import Grid, grid_of
from ..containers._stack import IntensityStack, stack_arrays, traits_of, with_arrays


def check_is_stack(stack: object) -> None:
    if not isinstance(stack, IntensityStack):
        raise TypeError(
            f"This needs an IntensityStack, such as from_aia(maps) or result.stack, not {type(stack).__name__}."
        )


def region_mask(grid: Grid, region: Region) -> np.ndarray:
    """The pixels whose centres are in a region. See `average_region` for its forms."""
    if isinstance(region, list | tuple) and region and isinstance(region[0], SkyCoord):
        region = SkyCoord(list(region))
    if isinstance(region, SkyCoord):
        mask = _mask_from_coordinates(grid, region)
    elif hasattr(region, "to_pixel"):
        mask = np.zeros(grid.shape, bool)
        if (image := region.to_pixel(grid.wcs).to_mask().to_image(grid.shape)) is not None:
            mask = image > 0
    else:
        mask = np.asarray(region)
        if mask.dtype != bool or mask.shape != grid.shape:
            raise ValueError(f"A region must be SkyCoords, or a boolean array of shape {grid.shape}.")
    if not mask.any():
        raise ValueError("The region holds no pixels: it is outside the field of view, or too small. Check it.")
    return mask


def _mask_from_coordinates(grid: Grid, coordinates: SkyCoord) -> np.ndarray:
    x, y = np.reshape(grid.pixels_of(coordinates), (2, -1))
    mask = np.zeros(grid.shape, bool)
    if len(x) == 1:
        row, column = int(np.floor(y[0] + 0.5)), int(np.floor(x[0] + 0.5))
        if 0 <= row < grid.shape[0] and 0 <= column < grid.shape[1]:
            mask[row, column] = True
        return mask
    if len(x) == 2:  # Opposite corners of a rectangle along the sky's axes.
        lon, lat = grid.wcs.pixel_to_world_values(x, y)
        x, y = grid.wcs.world_to_pixel_values(lon[[0, 1, 1, 0]], lat[[0, 0, 1, 1]])
    box = grid.box_holding(x, y)
    rows, columns = np.mgrid[box]
    inside = Path(np.column_stack([x, y])).contains_points(np.column_stack([columns.ravel(), rows.ravel()]))
    mask[box] = inside.reshape(rows.shape)
    return mask


def _average(stack: IntensityStack, mask: np.ndarray) -> tuple[dict[str, np.ndarray], int]:
    """The means of its arrays, and the number of pixels. All channels are averaged over the same pixels."""
    values, noise = (np.asarray(array)[:, mask].astype(float) for array in (stack.intensity, stack.noise))
    good = np.isfinite(values) & np.isfinite(noise) & (noise >= 0)
    kept = good.mean(axis=1) >= 0.5
    while kept.any() and not good[kept].all(axis=0).any():
        kept[np.argmin(np.where(kept, good.sum(axis=1), np.inf))] = False
    shared = good[kept].all(axis=0)
    if not kept.all():
        names = ", ".join(name for name, keep in zip(stack.channels, kept, strict=True) if not keep)
        warn(f"Leaving out {names}: missing or saturated in much of the region.")
    if not shared.all():
        warn(
            f"Leaving out {np.count_nonzero(~shared)} of the region's {shared.size} pixels, which lack a channel. "
            "To keep them, leave that channel out with stack.select."
        )
    with np.errstate(all="ignore"):
        inside = {
            name: np.asarray(array)[..., mask].astype(float)[..., shared] for name, array in stack_arrays(stack).items()
        }
        means = averaged(
            inside, lambda array: array.mean(axis=-1), max(int(shared.sum()), 1), traits_of(stack).oversampling
        )
    for name in ("intensity", "noise"):
        means[name] = np.where(kept, means[name], np.nan)
    return means, int(shared.sum())


def average_region(stack: IntensityStack, region: Region, background: "Region | None" = None) -> IntensityStack:
    """
    The mean intensities of a region, as a stack of one pixel to `~sunpy_dem.invert`.

    Noise averages down, and the systematic error does not. So give a large region a ``systematic``
    term: without one, its errors are far smaller than the response is known.

    Parameters
    ----------
    stack : `~sunpy_dem.IntensityStack`
    region : `~astropy.coordinates.SkyCoord`, boolean array, or sky region
        One coordinate is a pixel, two are opposite corners of a rectangle, and more are a polygon.
        Regions of the ``regions`` package work too.
    background : optional
        Another region, whose mean is subtracted. It must not overlap the first.

    Returns
    -------
    `~sunpy_dem.IntensityStack`

    See Also
    --------
    Loop, sunpy_dem.IntensityStack.binned

    Examples
    --------
    >>> bright = stack.intensity[0] > 50
    >>> sunpy_dem.analysis.average_region(stack, bright).intensity.shape
    (6,)
    """
    check_is_stack(stack)
    mask = region_mask(grid_of(stack), region)
    with recording() as warnings:
        means, pixels = _average(stack, mask)
        record = {"pixels": pixels}
        if background is not None:
            behind = region_mask(grid_of(stack), background)
            if (behind & mask).any():
                raise ValueError("The background overlaps the region. Choose pixels outside it.")
            level, record["background_pixels"] = _average(stack, behind)
            means = {
                "intensity": means["intensity"] - level["intensity"],
                "noise": np.hypot(means["noise"], level["noise"]),
            }
    traits = traits_of(stack)
    # A difference's noise is not that of its own counts.
    traits = traits.averaged(np.maximum(1, pixels / traits.oversampling) if background is None else np.inf)
    messages = stack.meta.get("warnings", []) + warnings
    return with_arrays(stack, means, Grid(()), traits, region=record, warnings=messages)
