"""The table of how well each channel is fitted."""

import warnings
from typing import NamedTuple

import astropy.units as u
import numpy as np
from astropy.table import Table

from ..core import Solution
from ..core._forward import forward_with_outside
from ._stack import IntensityStack, stack_arrays

#: A line whose weight has been cut below this is not trusted.
TRUSTED = 0.5
_MOST_PIXELS = 20_000
_OUTLYING = 3.0  # Sigma.


class ChannelFits(NamedTuple):
    """Arrays of shape (channel, pixel), for some of the pixels that were solved. NaN where a channel was left out."""

    observed: np.ndarray
    error: np.ndarray
    modelled: np.ndarray
    #: The mean log T of the plasma that gives the intensity.
    logt: np.ndarray
    trusted: np.ndarray

    @classmethod
    def of(cls, solution: Solution, stack: IntensityStack) -> "ChannelFits":
        solved = np.flatnonzero(np.isfinite(solution.chi2))
        chosen = np.unravel_index(solved[:: 1 + len(solved) // _MOST_PIXELS], np.shape(solution.chi2) or (1,))

        def some(array: np.ndarray) -> np.ndarray:
            return np.array([np.atleast_1d(plane)[chosen] for plane in array], float)

        dem = np.vstack([some(each) for each in (solution.dem, solution.dem_outside) if each is not None])
        forward = forward_with_outside(stack.response.values, stack.response.logt, solution.logt, solution.logt_outside)
        observed, error, modelled = some(stack.intensity), some(stack.error), forward @ dem
        with np.errstate(all="ignore"):
            used = np.where(np.isfinite(observed) & (error > 0) & (error < np.inf), 1.0, np.nan)
            logt = forward * np.append(solution.logt, solution.logt_outside) @ dem / modelled
            trusted = (
                abs(observed - modelled) < _OUTLYING * error
                if solution.trust is None
                else some(solution.trust) >= TRUSTED
            )
        if (factors := stack_arrays(stack).get("density_factor")) is not None:  # Back to each pixel's own density.
            used_at = used * some(factors)
            return cls(observed * used_at, error * used_at, modelled * used_at, logt * used, trusted * used)
        return cls(observed * used, error * used, modelled * used, logt * used, trusted * used)


def channel_report(solution: Solution, stack: IntensityStack) -> Table:
    fits, response = ChannelFits.of(solution, stack), stack.response
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # A channel may be missing everywhere.
        observed, error, modelled, logt = (np.nanmedian(each, axis=1) for each in fits[:4])
        ratio, share = np.nanmedian(fits.observed / fits.modelled, axis=1), np.nanmean(fits.trusted, axis=1)
    is_noise = np.array(
        [bool(stack.meta.get("calibration", {}).get(name, {}).get("mostly_noise")) for name in stack.channels]
    )
    notes = np.select(
        [np.isnan(observed), is_noise, share < 0.5], ["missing", "mostly noise", "contradicted by the others"], ""
    )
    table = Table(
        {
            "channel": stack.channels,
            "observed": observed,
            "error": error,
            "modelled": modelled,
            "ratio": ratio,
            "logt_peak": response.logt[response.values.argmax(axis=1)],
            "logt_formation": logt,
            "trusted": notes == "",
            "trusted_share": share,
            "note": notes,
        }
    )
    for name in table.colnames:
        if table[name].dtype.kind == "f":
            table[name].format = ".4g" if name in ("observed", "error", "modelled") else ".2f"
    if len(set(stack.units)) > 1:
        table["unit"] = [unit.to_string() for unit in stack.units]
    elif stack.units[0] != u.one:
        for name in ("observed", "error", "modelled"):
            table[name].unit = stack.units[0]
    return table
