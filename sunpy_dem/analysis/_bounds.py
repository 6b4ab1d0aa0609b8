"""What the data allow of the emission measure in a range of temperature, for a stack or a result."""

from os import PathLike
from typing import NamedTuple

import astropy.units as u
import numpy as np
from numpy.typing import ArrayLike

from .. import core
from .._temperature import as_logt_range, range_label
from .._types import Image, Inputs, PerChannel, Region, Temperature
from ..adapters._dispatch import as_stack
from ..containers._grid import grid_of
from ..containers._maps import as_map
from ..containers._result import DEMResult, prior_of, require_stack
from ..containers._stack import IntensityStack, lower_limits
from ..core import Prior
from ..core._forward import checked_grid
from ..core.methods.posterior._interval import Distribution, range_posterior
from ..inversion._job import model_for, with_response_error
from ..response._response import suited_grid
from ..response._units import EM_UNIT
from ._regions import average_region


class _Question(NamedTuple):
    stack: IntensityStack
    logt: np.ndarray
    limits: tuple[float, float]

    def as_map(
        self, values: np.ndarray, title: str, unit: u.UnitBase = EM_UNIT, kind: str = "emission", **cards: float
    ) -> Image:
        return as_map(
            values, grid_of(self.stack), unit, f"{title} in {range_label(*self.limits, self.logt)}", kind, **cards
        )

    def as_flags(self, flags: np.ndarray) -> Image:
        return as_map(flags, grid_of(self.stack), u.one, "Flags", "flags")


def _question(
    data: Inputs,
    low: Temperature | None,
    high: Temperature | None,
    region: "Region | None",
    logt: ArrayLike | None,
    threads: int | None,
) -> _Question:
    limits = as_logt_range(low, high)
    stack = require_stack(data) if isinstance(data, DEMResult) else as_stack(data, threads)
    if logt is None:
        logt = data.logt if isinstance(data, DEMResult) else suited_grid(stack.response)
    return _Question(stack if region is None else average_region(stack, region), checked_grid(logt), limits)


def prior_for(result: DEMResult, given: Prior | str | PathLike | None) -> Prior | str | PathLike | None:
    prior = given or prior_of(result)
    if prior is None and (used := result.meta["settings"]["prior"]) != Prior.default().label:
        raise ValueError(
            f"This result was made with the prior {used}, which files do not hold. Pass it as prior=, or invert "
            "result.stack again with it."
        )
    return prior


def _posterior(
    data: Inputs, question: _Question, prior: Prior | str | PathLike | None, response_error: PerChannel | None
) -> tuple[Distribution, IntensityStack]:
    """A result of ``method="posterior"`` brings its own prior and its own error of the response."""
    stack = question.stack
    if isinstance(data, DEMResult) and data.meta["method"] == "posterior":
        prior, response_error = prior_for(data, prior), 0.0 if response_error is None else response_error
    stack = with_response_error(stack, "posterior", response_error)
    return range_posterior(model_for(stack, question.logt), question.limits, prior), stack


def em_interval(
    data: Inputs,
    low: Temperature | None = None,
    high: Temperature | None = None,
    confidence: float = 0.68,
    *,
    region: "Region | None" = None,
    logt: ArrayLike | None = None,
    prior: Prior | str | PathLike | None = None,
    response_error: PerChannel | None = None,
    threads: int | None = None,
) -> tuple[Image, Image, Image]:
    """
    The credible interval of the EM in a temperature range, over all plausible DEMs.

    It is that of ``method="posterior"``: it allows for noise, the response's error, plasma outside ``logt``, and
    all that the channels cannot tell apart.

    Parameters
    ----------
    data, low, high, region, logt, threads
        As for `em_bounds`. A region's mean intensities are inverted as one.
    confidence : float
        The probability within the interval. Half of the rest is on either side.
    prior : `~sunpy_dem.Prior` or path, optional
        The default is the result's, or the built-in one.
    response_error : float, array-like or dict, optional
        As for `~sunpy_dem.invert`.

    Returns
    -------
    lower, upper : Maps or `~astropy.units.Quantity`
        In cm-5.
    flags : Map or int
        Bits of `~sunpy_dem.Flag`. ``POOR_FIT`` means that no plausible DEM explains the data.

    See Also
    --------
    em_probability, em_bounds

    Examples
    --------
    >>> import astropy.units as u
    >>> import sunpy_dem
    >>> stack = sunpy_dem.from_aia(sunpy_dem.data.aia_sample(), correction_table="builtin")
    >>> lower, upper, flags = sunpy_dem.analysis.em_interval(stack[80, 130], 1 * u.MK, 3 * u.MK)
    >>> bool(lower < upper < 2 * lower)
    True
    """
    question = _question(data, low, high, region, logt, threads)
    posterior, stack = _posterior(data, question, prior, response_error)
    lower, upper, flags = posterior.interval(stack.intensity, stack.error, confidence, threads, lower_limits(stack))
    return (
        question.as_map(lower, "Lower EM", CONFID=confidence),
        question.as_map(upper, "Upper EM", CONFID=confidence),
        question.as_flags(flags),
    )


def em_probability(
    data: Inputs,
    low: Temperature | None = None,
    high: Temperature | None = None,
    *,
    above: u.Quantity,
    region: "Region | None" = None,
    logt: ArrayLike | None = None,
    prior: Prior | str | PathLike | None = None,
    response_error: PerChannel | None = None,
    threads: int | None = None,
) -> tuple[Image, Image]:
    """
    The probability that a temperature range holds more than a stated EM: is there hot plasma here?

    Parameters
    ----------
    data, low, high, region, logt, prior, response_error, threads
        As for `em_interval`.
    above : `~astropy.units.Quantity` or float
        The EM, in cm-5.

    Returns
    -------
    probability : Map or `~astropy.units.Quantity`
        Values within 0.001 of zero or one are not resolved.
    flags : Map or int
        As for `em_interval`.

    See Also
    --------
    em_interval

    Examples
    --------
    >>> import astropy.units as u
    >>> import sunpy_dem
    >>> stack = sunpy_dem.from_aia(sunpy_dem.data.aia_sample(), correction_table="builtin")
    >>> chance, flags = sunpy_dem.analysis.em_probability(stack, 4 * u.MK, above=1e27 * u.cm**-5)
    >>> bool(chance.data.min() < 0.01 and chance.data.max() > 0.99)
    True
    """
    em = u.Quantity(above, EM_UNIT).value
    if np.ndim(em) or not 0 < em < np.inf:
        raise ValueError(f"above must be one positive emission measure, such as 1e27 * u.cm**-5, not {above}.")
    question = _question(data, low, high, region, logt, threads)
    posterior, stack = _posterior(data, question, prior, response_error)
    probability, flags = posterior.probability_above(
        stack.intensity, stack.error, float(em), threads, lower_limits(stack)
    )
    return question.as_map(
        probability, f"Chance of EM above {em:.3g} cm-5", u.one, "share", EMABOVE=float(em)
    ), question.as_flags(flags)


def em_bounds(
    data: Inputs,
    low: Temperature | None = None,
    high: Temperature | None = None,
    *,
    confidence: float = 0.95,
    region: "Region | None" = None,
    logt: ArrayLike | None = None,
    threads: int | None = None,
) -> tuple[Image, Image, Image]:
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

    See Also
    --------
    em_interval

    Examples
    --------
    >>> lower, upper, flags = sunpy_dem.analysis.em_bounds(pixel, 1 * u.MK, 3 * u.MK)
    >>> bool(lower < pixel.em_map(1 * u.MK, 3 * u.MK) < upper)
    True
    """
    question = stack, nodes, limits = _question(data, low, high, region, logt, threads)
    lower, upper, flags = core.em_bounds(
        stack.intensity, stack.error, stack.response.values, stack.response.logt, limits,
        confidence=confidence, logt=nodes, threads=threads,
    )  # fmt: skip
    return (
        question.as_map(lower, "Least EM", CONFID=confidence),
        question.as_map(upper, "Greatest EM", CONFID=confidence),
        question.as_flags(flags),
    )
