"""What the data allow, for a stack or a result."""

from typing import Any

import astropy.units as u
from numpy.typing import ArrayLike

from .. import core
from .._maps import as_map
from .._result import DEMResult
from .._temperature import as_logt_range, range_label
from ..adapters._dispatch import as_stack
from ..core._forward import checked_grid
from ..response._response import suited_grid
from ..response._units import EM_UNIT
from ._regions import average_region


def em_bounds(
    data: Any,
    low: Any = None,
    high: Any = None,
    *,
    confidence: float = 0.95,
    region: Any = None,
    logt: ArrayLike | None = None,
    threads: int | None = None,
) -> tuple[Any, Any, Any]:
    """
    The least and greatest EM in a temperature range, over all non-negative DEMs that fit the data.

    No regularisation is involved. A lower bound above zero shows that there is plasma in the range,
    given the response and errors, and that there is none outside ``logt``.

    Parameters
    ----------
    data
        A result, a stack, or anything that `~sunpy_dem.invert` takes.
    low, high : `~astropy.units.Quantity` or float, optional
        The range, as temperatures or log10 T. The default is the end of the grid.
    confidence : float
        The bounds hold the true EM at least this often.
    region : optional
        One position or a region, as for `average_region`. The default is every pixel.
    logt : array-like, optional
        The nodes. The default is the result's, or that of `~sunpy_dem.invert`.
    threads : int, optional
        The default is every core.

    Returns
    -------
    lower, upper : Maps or `~astropy.units.Quantity`
        In cm-5. ``upper`` is infinite if no channel sees some part of the range. Both are NaN if no DEM fits.
    flags : Map or int
        Bits of `~sunpy_dem.Flag`. ``POOR_FIT`` means that no DEM fits.
    """
    limits = as_logt_range(low, high)
    stack = data._require_stack() if isinstance(data, DEMResult) else as_stack(data, threads)
    if logt is None:
        logt = data.logt if isinstance(data, DEMResult) else suited_grid(stack.response)
    nodes = checked_grid(logt)
    if region is not None:
        stack = average_region(stack, region)
    lower, upper, flags = core.em_bounds(
        stack.intensity, stack.error, stack.response.values, stack.response.logt, limits,
        confidence=confidence, logt=nodes, threads=threads,
    )  # fmt: skip
    label = range_label(*limits, nodes)
    return (
        as_map(lower, stack._grid, EM_UNIT, f"Least EM in {label}", CONFID=confidence),
        as_map(upper, stack._grid, EM_UNIT, f"Greatest EM in {label}", CONFID=confidence),
        as_map(flags, stack._grid, u.one, "Flags", "flags"),
    )
