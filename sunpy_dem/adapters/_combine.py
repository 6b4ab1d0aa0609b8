"""Joining the stacks of several instruments on one grid."""

from collections.abc import Iterable

import numpy as np
import sunpy.map
from astropy.wcs import WCS

from .._exceptions import recording, warn
from ..containers._grid import Grid, grid_of
from ..containers._stack import MAP_LAYERS, IntensityStack, Traits, lower_limits, new_stack, stack_arrays, traits_of
from ..core.engine._memory import require_memory
from ..response._response import joined
from ._alignment import Placement, place
from ._layout import placed

_EVOLUTION = 3600  # Seconds.


def combine(
    stacks: Iterable[IntensityStack],
    grid: "IntensityStack | sunpy.map.GenericMap | WCS | None" = None,
    *,
    rotate: bool = True,
    threads: int | None = None,
) -> IntensityStack:
    """
    Join stacks on one grid, for a joint inversion. Each channel keeps its own unit.

    Finer pixels are averaged by area, and their noise falls accordingly; the systematic error does not.
    Where a stack does not cover the grid, its channels are missing. Pointing is taken from the headers,
    and point-spread functions are not matched.

    Parameters
    ----------
    stacks : iterable of `IntensityStack`
        All images, or all single regions.
    grid : `IntensityStack`, Map or `~astropy.wcs.WCS`, optional
        The grid, date and observer of the result. The default is the stack with the coarsest pixels.
    rotate : bool
        Whether to allow for differential rotation between the observing times, column by column for
        a raster. Positions above the limb are not rotated.
    threads : int, optional
        The default is every core.

    Returns
    -------
    IntensityStack

    See Also
    --------
    from_aia, from_eis, from_xrt

    Examples
    --------
    >>> halves = stack.select(["AIA 94", "AIA 131"]), stack.select(["AIA 171"]).binned(2)
    >>> sunpy_dem.combine(halves).intensity.shape
    (3, 80, 110)
    """
    stacks = list(stacks) if isinstance(stacks, Iterable) else []
    if not stacks or not all(isinstance(stack, IntensityStack) for stack in stacks):
        raise TypeError("combine takes a list of IntensityStacks. Make them with from_aia, from_eis or from_xrt.")
    response = joined([stack.response for stack in stacks])
    with recording() as warnings:
        target = _target(stacks, grid)
        placements = [_placement(stack, target, rotate) for stack in stacks]

    each = [placement for stack, placement in zip(stacks, placements, strict=True) for _ in stack.channels]
    traits = Traits.joined([traits_of(stack) for stack in stacks])
    shape = (2, len(response.channels), *target.shape)
    require_memory(8 * int(np.prod(shape, dtype=float)), "The combined stack", "Choose a smaller or coarser grid.")
    intensity, noise = np.empty(shape)
    calibration = {}
    for index, (stack, own) in enumerate((one, row) for one in stacks for row in range(len(one.channels))):
        name, out = stack.channels[own], (intensity[index, ...], noise[index, ...])
        source = np.asarray(stack.intensity[own]), np.asarray(stack.noise[own])
        each[index].apply(*source, out, traits.oversampling[index], threads)
        calibration[name] = stack.meta.get("calibration", {}).get(name, {}) | {"combined": each[index].record}

    meta = {key: value for stack in stacks for key, value in stack.meta.items()}
    meta |= {"calibration": calibration, "warnings": [w for s in stacks for w in s.meta.get("warnings", [])] + warnings}
    layers: dict[str, np.ndarray] = {}
    for index, (stack, own) in enumerate((one, row) for one in stacks for row in range(len(one.channels))):
        if (limits := lower_limits(stack)) is not None:
            found = each[index].limits(
                np.asarray(stack.intensity[own]), np.asarray(limits[own]), intensity[index], threads
            )
            layers.setdefault("lower_limit", np.zeros(intensity.shape))[index] = found
    for stack, placement in zip(stacks, placements, strict=True):
        if "density" in (arrays := stack_arrays(stack)):
            layers |= {name: np.empty(target.shape) for name in MAP_LAYERS}
            placement.apply(
                arrays["density"],
                arrays["density_error"],
                (layers["density"], layers["density_error"]),
                threads=threads,
            )
    return new_stack(intensity, noise, response, target, placed(traits, each), meta, layers)


def _target(stacks: list[IntensityStack], grid: object) -> Grid:
    grids = [grid_of(stack) for stack in stacks]
    if not all(each.is_sky for each in grids):
        if grid is not None or any(each.is_sky or each.shape != grids[0].shape for each in grids):
            raise ValueError(
                "Stacks without sky coordinates can only be joined to others of the same shape. "
                "To join images to one region, use sunpy_dem.analysis.average_region on them first."
            )
        return grids[0]
    if grid is None:
        return max(grids, key=lambda each: np.prod(each.pixel_size))
    if isinstance(grid, IntensityStack):
        grid_of(grid).require_sky("The target grid")
        return grid_of(grid)
    if isinstance(grid, sunpy.map.GenericMap):
        return Grid.from_map(grid)
    if isinstance(grid, WCS) and grid.array_shape:
        return Grid.from_wcs(grid, grid.array_shape)
    raise TypeError(f"grid must be a stack, a Map, or a WCS with an array_shape, not {type(grid).__name__}.")


def _placement(stack: IntensityStack, target: Grid, rotate: bool) -> Placement:
    source, name = grid_of(stack), f"the stack with {stack.channels[0]}"
    if source == target or not target.is_sky:
        return Placement(None)
    if (
        source.date is not None
        and target.date is not None
        and (apart := abs((source.date - target.date).sec)) > _EVOLUTION
    ):
        warn(f"The times are far apart: {name} is {apart / 3600:.1f} hours from the grid's. The corona evolves.")
    return place(source, target, name, rotate=rotate)
