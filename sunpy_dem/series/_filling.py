"""Filling a frame's saturated pixels from the shorter exposures before and after it."""

import numpy as np

from ..containers._stack import IntensityStack, stack_arrays, with_arrays

_CHANGE = 0.1  # How much a flare kernel may have changed between the exposures, as a share.


def filled(stack: IntensityStack, neighbours: list[IntensityStack]) -> IntensityStack:
    """The neighbours are on the stack's grid. With two, the mean is taken and half their difference is an error."""
    arrays = {name: np.array(array) for name, array in stack_arrays(stack).items()}
    counts = {}
    for row, name in enumerate(stack.channels):
        own = stack.meta["calibration"].get(name, {})
        shorter = [
            each
            for each in neighbours
            if each.meta["calibration"].get(name, {}).get("exposure", np.inf) < 0.9 * own.get("exposure", 0)
        ]
        if not shorter or not own.get("saturated_pixels"):
            continue
        values, noise = (
            np.ma.masked_invalid([getattr(each, kind)[row] for each in shorter]) for kind in ("intensity", "noise")
        )
        wanted = np.isnan(arrays["intensity"][row]) & (values.count(axis=0) > 0)
        mean = values.mean(axis=0).filled(np.nan)
        variance = (noise**2).mean(axis=0) / values.count(axis=0).clip(1) + values.var(axis=0) + (_CHANGE * mean) ** 2
        arrays["intensity"][row][wanted], arrays["noise"][row][wanted] = (
            mean[wanted],
            np.sqrt(variance.filled(np.nan))[wanted],
        )
        if "lower_limit" in arrays:
            arrays["lower_limit"][row][wanted] = 0
        counts[name] = {
            "pixels": int(wanted.sum()),
            "from": [each.meta["calibration"][name]["date"] for each in shorter],
        }
    return with_arrays(stack, arrays, filled_from_short_exposures=counts)
