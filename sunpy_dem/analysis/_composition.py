"""The abundance of one element against another."""

import astropy.units as u
import numpy as np

from .._exceptions import warn
from .._types import Image
from ..containers._grid import grid_of
from ..containers._maps import as_map, with_error
from ..containers._result import DEMResult, require_stack
from ..containers._stack import IntensityStack
from ..core import Flag
from ..core.methods.posterior._interval import ratio_posterior
from ..inversion._job import model_for, with_response_error
from ..response import TemperatureResponse, eis_response
from ..response._labels import find_channel, nearest_line, parse_line, require_line
from ..response._lines import abundance_of
from ..response._response import suited_grid
from ..response._spectrum import ABUNDANCES, checked_abundance
from ..response._uncertainty import is_marked
from ._regions import check_is_stack


def fip_bias(
    stack: IntensityStack | DEMResult, low: str, high: str, *, abundance: str | None = None, threads: int | None = None
) -> Image:
    r"""
    The abundance of one line's element over another's, relative to the photosphere.

    .. math:: f = \frac{I_\mathrm{low} / I_\mathrm{high}}{M_\mathrm{low} / M_\mathrm{high}}

    :math:`M` is the intensity that the line would have with photospheric abundances, for the DEM that the stack's
    iron lines give under ``method="posterior"``. Si X 258.375 depends on density, so give
    `~sunpy_dem.from_eis` a ``density``.

    Parameters
    ----------
    stack : `~sunpy_dem.IntensityStack` or `~sunpy_dem.DEMResult`
        With the two lines, and at least three iron lines or imager channels.
    low, high : str
        The lines of low and high first ionisation potential, such as ``"Si X 258.375"`` and ``"S X 264.233"``, or
        ``"Ca XIV 193.874"`` and ``"Ar XIV 194.396"``.
    abundance : {"coronal", "hybrid", "photospheric"}, optional
        Those of the response. The default is what it says, or else what its iron lines show, with a warning.
    threads : int, optional
        The default is every core.

    Returns
    -------
    Map or `~astropy.units.Quantity`
        Its ``uncertainty`` is one sigma from the two lines' errors and the DEM's, and leaves out their atomic
        data's. NaN where a line is missing or below two sigma, or no DEM fits.

    See Also
    --------
    sunpy_dem.from_eis

    Examples
    --------
    >>> from sunpy_dem import analysis, response
    >>> pair = "Ca XIV 193.874", "Ar XIV 194.396"
    >>> lines = response.eis_response(["Fe XII 195.119", "Fe XV 284.160", "Fe XVI 262.984", "Fe XVII 254.870", *pair])
    >>> logt = np.linspace(5.5, 7, 31)
    >>> coronal = analysis.simulate(analysis.log_normal(logt, 6.5, 0.15, 1e29), logt, lines, noise=False)
    >>> bool(2 < analysis.fip_bias(coronal, *pair) < 5)
    True
    """
    stack = require_stack(stack) if isinstance(stack, DEMResult) else stack
    check_is_stack(stack)
    rows = [find_channel(label, stack.channels, "the stack") for label in (low, high)]
    pair = [require_line(stack.channels[row]) for row in rows]
    if pair[0].element == pair[1].element:
        raise ValueError(f"{pair[0]} and {pair[1]} are of one element. Choose lines of two.")
    iron = [
        name
        for row, name in enumerate(stack.channels)
        if row not in rows and (not (line := parse_line(name)) or line.element == "Fe")
    ]
    if len(iron) < 3:
        raise ValueError(
            f"The DEM needs three or more other iron lines, and there are {len(iron)}. Add some of like temperature."
        )
    if (
        "density" not in stack.meta
        and "log_density" not in stack.response.meta
        and (sensitive := [str(each) for each in pair if is_marked(str(each), "density_sensitive")])
    ):
        warn(f"{sensitive[0]} depends on density, which can change the bias by 30% or more. Pass density='auto'.")

    known = _abundance_set(stack.response, abundance)
    built_in = [
        stack.meta.get("calibration", {}).get(str(line), {}).get("response_factor", 1.0)
        * _over_photospheric(line.element, known)
        for line in pair
    ]
    others = with_response_error(stack.select(iron), "posterior", None)
    posterior = ratio_posterior(model_for(others, suited_grid(others.response)), stack.response.values[rows])
    (lower, expected, upper), flags = posterior.quantiles(others.intensity, others.error, [0.16, 0.5, 0.84], threads)
    intensity, error = np.asarray(stack.intensity)[rows], np.asarray(stack.error)[rows]
    with np.errstate(all="ignore"):
        good = (intensity > 2 * np.asarray(stack.noise)[rows]).all(axis=0) & (flags & Flag.POOR_FIT == 0)
        bias = np.where(good, intensity[0] / intensity[1] / expected * built_in[0] / built_in[1], np.nan)
        sigma = bias * np.sqrt(((error / intensity) ** 2).sum(axis=0) + ((upper - lower) / 2 / expected) ** 2)
    title = f"FIP bias, {pair[0].ion} / {pair[1].ion}"
    return with_error(as_map(bias, grid_of(stack), u.one, title, "bias", ABUND=known), sigma)


def _over_photospheric(element: str, abundance: str) -> float:
    if abundance == "photospheric":
        return 1.0
    return abundance_of(element, abundance) / abundance_of(element, "photospheric")


def _abundance_set(response: TemperatureResponse, given: str | None) -> str:
    """Iron is 4.3 times as abundant in the coronal set as in the photospheric, and 2.4 times in the hybrid."""
    if given is not None:
        return checked_abundance(given)
    stated = " ".join(str(part.get("abundance", "")) for part in response.meta.get("parts", [response.meta])).lower()
    stated = "hybrid" if "schmelz" in stated or "fludra" in stated else stated
    if len(named := [name for name in ABUNDANCES if name in stated]) == 1:
        return named[0]
    ours = eis_response()
    lines, ratios = list(map(parse_line, ours.channels)), []
    for name, values in zip(response.channels, response.values, strict=True):
        line = parse_line(name)
        if (
            line
            and line.element == "Fe"
            and not is_marked(name, "density_sensitive")
            and (row := nearest_line(line, lines)) is not None
        ):
            ratios.append(values.max() / ours.values[row].max())
    misses = {name: abs(np.log(np.median(ratios) / abundance_of("Fe", name))) for name in ABUNDANCES if ratios}
    if not misses or misses[found := min(misses, key=misses.__getitem__)] > 0.3:
        raise ValueError(
            "The response does not say which abundances it has, and its iron lines do not show. Pass abundance=."
        )
    warn(
        f"The response does not say which abundances it has. Its iron lines look {found}: "
        f"pass abundance={found!r} to confirm."
    )
    return found
