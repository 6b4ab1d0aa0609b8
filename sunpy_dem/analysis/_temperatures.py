"""The temperatures, width and slopes of a DEM."""

import functools

import astropy.units as u
import numpy as np

from .._temperature import as_logt_range
from .._types import Image, Temperature
from ..containers._result import DEMResult
from ..core._forward import interpolation, trapezoid_weights
from ._derived import Derived, as_image

_FAINTEST = 1e-4  # Of the peak. Below it a DEM has no slope to speak of.
_SLOPE_SPAN = 0.4


def moment_weights(logt: np.ndarray, fine_logt: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Weights for which ``weights @ dem`` is the integral of the DEM times a function that is given on a fine grid."""
    return trapezoid_weights(fine_logt) * values @ interpolation(logt, fine_logt)


def fine_grid(logt: np.ndarray) -> np.ndarray:
    return np.linspace(logt[0], logt[-1], 20 * len(logt) - 19)


def kelvin_weights(logt: np.ndarray) -> np.ndarray:
    return moment_weights(logt, fine_grid(logt), 10 ** fine_grid(logt))


def mean_temperature(result: DEMResult, *, errors: bool = True) -> Image:
    r"""
    The EM-weighted mean temperature, :math:`\langle T\rangle = \int T\,\mathrm{DEM}\,d\log T / \mathrm{EM}`, in K.

    It is the mean of T, not of log T, so a faint hot tail moves it much more than it does ``emwmt``.

    Parameters
    ----------
    result : `~sunpy_dem.DEMResult`
    errors : bool
        Whether to work out the error, which takes about as long as the inversion did.

    Returns
    -------
    Map or `~astropy.units.Quantity`
        Its ``uncertainty`` is one sigma for ``method="posterior"`` or ``samples``, and otherwise `None`.

    See Also
    --------
    peak_temperature, dem_width

    Examples
    --------
    >>> round(float(sunpy_dem.analysis.mean_temperature(pixel).to_value(u.MK)))
    5
    """
    weights, kelvin = trapezoid_weights(result.logt), kelvin_weights(result.logt)
    return as_image(
        result, Derived("Mean temperature", lambda dem: kelvin @ dem / (weights @ dem), 0, u.K, "temperature"), errors
    )


def _peak_logt(logt: np.ndarray, dem: np.ndarray) -> np.ndarray:
    top, pixels = np.nan_to_num(dem).argmax(axis=0), np.arange(dem.shape[1])
    before, peak, after = (
        np.log(np.maximum(dem[(top + i).clip(0, len(logt) - 1), pixels], _FAINTEST * dem[top, pixels]))
        for i in (-1, 0, 1)
    )
    inside = (top > 0) & (top < len(logt) - 1)
    shift = np.where(inside, 0.5 * (before - after) / np.minimum(before - 2 * peak + after, -1e-30), 0)
    return np.where(dem[top, pixels] > 0, logt[top] + shift * (logt[1] - logt[0]), np.nan)


def peak_temperature(result: DEMResult, *, errors: bool = True) -> Image:
    r"""
    The temperature in K at which the DEM per unit :math:`\log_{10} T` is greatest.

    It is the top of a parabola in log DEM through the highest node and its two neighbours. The arguments and
    the result are as for `mean_temperature`.

    See Also
    --------
    mean_temperature, dem_slopes

    Examples
    --------
    >>> round(float(sunpy_dem.analysis.peak_temperature(pixel).to_value(u.MK)))
    5
    """
    return as_image(
        result,
        Derived("Peak temperature", lambda dem: 10 ** _peak_logt(result.logt, dem), 0, u.K, "temperature"),
        errors,
    )


def dem_width(result: DEMResult, *, errors: bool = True) -> Image:
    r"""
    The EM-weighted standard deviation of :math:`x = \log_{10} T`.

    That is :math:`\sqrt{\langle x^2\rangle - \langle x\rangle^2}`.

    For a log-normal DEM it is its sigma. The arguments and the result are as for `mean_temperature`.

    See Also
    --------
    mean_temperature, dem_slopes

    Examples
    --------
    >>> round(float(sunpy_dem.analysis.dem_width(pixel)), 1)
    0.2
    """
    fine = fine_grid(result.logt)
    moments = np.array([moment_weights(result.logt, fine, (fine - fine.mean()) ** power) for power in range(3)])

    def width(dem: np.ndarray) -> np.ndarray:
        total, first, second = moments @ dem
        return np.sqrt(second / total - (first / total) ** 2)

    return as_image(result, Derived("Width in log T", width, 0, u.one, "linear"), errors)


def _slope(logt: np.ndarray, limits: tuple[float, float] | None, side: int, dem: np.ndarray) -> np.ndarray:
    peak, x = logt[np.nan_to_num(dem).argmax(axis=0)], logt[:, None]
    low, high = limits or np.sort([peak, peak + side * _SLOPE_SPAN], axis=0)
    used = (x > low - 1e-6) & (x < high + 1e-6) & (dem > _FAINTEST * dem.max(axis=0))
    offset = np.where(used, x - (used * x).sum(axis=0) / used.sum(axis=0), 0)
    return (offset * np.log10(np.where(used, dem, 1))).sum(axis=0) / np.where(
        used.sum(axis=0) > 1, (offset**2).sum(axis=0), np.nan
    )


def dem_slopes(
    result: DEMResult,
    *,
    cool: tuple[Temperature, Temperature] | None = None,
    hot: tuple[Temperature, Temperature] | None = None,
    errors: bool = True,
) -> tuple[Image, Image]:
    r"""
    The slopes below and above the peak: :math:`a` in :math:`\mathrm{DEM} \propto T^a`, by least squares in log DEM.

    The DEM is per unit log T, so these are the "EM slopes" of the literature; per kelvin they would be one less.
    The hot slope is negative. Nodes below 1e-4 of the peak are left out.

    Parameters
    ----------
    result, errors
        As for `mean_temperature`.
    cool, hot : pairs of temperatures, optional
        The ranges to fit. The defaults are the 0.4 in log T on either side of each pixel's highest node.

    Returns
    -------
    cool, hot : Maps or `~astropy.units.Quantity`

    See Also
    --------
    peak_temperature

    Examples
    --------
    >>> cool, hot = sunpy_dem.analysis.dem_slopes(pixel)
    >>> bool(hot < 0 < cool)
    True
    """
    slopes = []
    for name, given, side in (("Cool", cool, -1), ("Hot", hot, 1)):
        limits = given and as_logt_range(*given)
        if limits and np.count_nonzero((result.logt > limits[0] - 1e-6) & (result.logt < limits[1] + 1e-6)) < 2:
            raise ValueError(f"The range {given} holds fewer than two nodes. Widen it, with the lower limit first.")
        slope = functools.partial(_slope, result.logt, limits, side)
        slopes.append(as_image(result, Derived(f"{name} slope; {limits}", slope, 0, u.one, "linear"), errors))
    return slopes[0], slopes[1]
