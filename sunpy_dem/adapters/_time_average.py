"""The mean of stacks from several times."""

from collections.abc import Iterable

import numpy as np

from .._exceptions import recording
from ..containers._grid import Grid, grid_of
from ..containers._stack import IntensityStack, Traits, computed, lower_limits, new_stack, traits_of
from ._alignment import Placement, place


def average_stacks(
    stacks: Iterable[IntensityStack], *, rotate: bool = True, threads: int | None = None
) -> IntensityStack:
    """
    Average stacks of the same channels over time, on the grid of the middle one.

    A pixel that is missing in one stack is missing in the mean, unless that stack lacks the whole channel.
    Noise averages down, and the systematic error does not.

    Parameters
    ----------
    stacks : iterable of `IntensityStack`
    rotate : bool
        Whether to follow the Sun's differential rotation.
    threads : int, optional
        The default is every core.

    Returns
    -------
    IntensityStack

    See Also
    --------
    IntensityStack.binned, IntensityStack.pooled, invert_series

    Examples
    --------
    >>> import sunpy_dem
    >>> stack = sunpy_dem.from_aia(sunpy_dem.data.aia_sample(), correction_table="builtin")
    >>> mean = sunpy_dem.average_stacks([stack] * 4)
    >>> round(float(stack.noise[0, 0, 0] / mean.noise[0, 0, 0]), 3)
    2.0
    """
    stacks = list(stacks) if isinstance(stacks, Iterable) else []
    if not stacks or not all(isinstance(stack, IntensityStack) for stack in stacks):
        raise TypeError("average_stacks takes a list of IntensityStacks. Make one for each time with from_aia, say.")
    stacks.sort(key=lambda stack: grid_of(stack).cards.get("DATE-OBS", ""))
    middle = stacks[len(stacks) // 2]
    grid, shape = grid_of(middle), middle.intensity.shape
    total, least, variance = np.zeros((3, *shape))
    counts, shot, oversampling = np.zeros((3, shape[0]))
    with recording() as warnings:
        for stack in map(computed, stacks):
            _check_alike(stack, middle)
            traits, placement = traits_of(stack), _placement(grid_of(stack), grid, rotate)
            limits = lower_limits(stack)
            for c in range(shape[0]):
                if not np.isfinite(stack.intensity[c]).any() and (limits is None or not limits[c].any()):
                    continue
                values, noise, limit = np.zeros((3, *shape[1:]))
                out, source = (values[...], noise[...]), (stack.intensity[c], stack.noise[c])
                shared = placement.apply_exactly(*source, out, traits.oversampling[c], threads)
                if limits is not None:
                    limit = placement.limits(stack.intensity[c], limits[c], values, threads)
                total[c] += values
                least[c] += np.where(limit > 0, limit, values)
                variance[c] += noise**2
                counts[c], shot[c], oversampling[c] = counts[c] + 1, shot[c] + traits.shot[c], oversampling[c] + shared
    frames = np.where(counts > 0, counts, np.nan)
    each, kind = frames.reshape(-1, *[1] * len(grid.shape)), middle.intensity.dtype.type
    at_least = np.where(np.isnan(total) & (least > 0), least / each, 0)
    layers = {"lower_limit": at_least.astype(kind)} if at_least.any() else {}
    traits = Traits(
        traits_of(middle).systematic, np.nan_to_num(oversampling / frames, nan=1), np.nan_to_num(shot / frames**2)
    )
    record = {"dates": [grid_of(stack).cards.get("DATE-OBS") for stack in stacks], "rotated": rotate}
    messages = list(dict.fromkeys(text for stack in stacks for text in stack.meta.get("warnings", [])))
    meta = middle.meta | {"averaged": record, "warnings": messages + warnings}
    return new_stack(
        (total / each).astype(kind),
        (np.sqrt(variance) / each).astype(kind),
        middle.response,
        grid,
        traits,
        meta,
        layers,
    )


def _check_alike(stack: IntensityStack, middle: IntensityStack) -> None:
    if stack.channels != middle.channels or stack.units != middle.units:
        raise ValueError(
            f"The stacks have the channels {stack.channels} and {middle.channels}. Use select to match them."
        )
    peaks = stack.response.values.max(axis=1), middle.response.values.max(axis=1)
    if not np.allclose(*peaks, rtol=0.02, atol=0):
        raise ValueError("The stacks have different responses. Make them with the same response and density.")


def _placement(source: Grid, target: Grid, rotate: bool) -> Placement:
    if source == target:
        return Placement(None)
    if not (source.is_sky and target.is_sky):
        if source.shape != target.shape:
            raise ValueError(
                f"Stacks without sky coordinates must have one shape, not {source.shape} and {target.shape}."
            )
        return Placement(None)
    return place(source, target, f"the stack of {source.date_text}", rotate=rotate)
