"""Volume emission measure, thermal energy, pressure and radiative loss."""

import astropy.units as u
import numpy as np
from astropy.constants import k_B

from .._exceptions import warn
from .._temperature import as_logt_range
from .._types import Image, Region, Temperature
from ..containers._result import DEMResult
from ..core._forward import range_weights, trapezoid_weights
from ..response._spectrum import ABUNDANCES, loss_function, spectrum_logt
from ..response._units import EM_UNIT
from ._derived import Derived, as_image, as_sum
from ._loops import HYDROGEN_PER_ELECTRON, depth_in_cm
from ._temperatures import fine_grid, kelvin_weights, moment_weights


def em_between(result: DEMResult, low: Temperature | None, high: Temperature | None) -> Derived:
    weights = range_weights(result.logt, *(limits := as_logt_range(low, high)))
    return Derived(f"EM; {limits}", lambda dem: weights @ dem, 1, EM_UNIT)


def volume_em(
    result: DEMResult,
    region: "Region | None" = None,
    low: Temperature | None = None,
    high: Temperature | None = None,
    *,
    errors: bool = True,
) -> u.Quantity:
    r"""
    The volume emission measure, :math:`\int n_e n_H\,dV = \sum \mathrm{EM}\,A`, in cm-3.

    :math:`A` is a pixel's area in the plane of the sky, at the distance of the Sun's centre.

    Parameters
    ----------
    result : `~sunpy_dem.DEMResult`
    region : optional
        As for `average_region`. The default is the whole image. Pixels with no DEM are left out with a warning.
    low, high : `~astropy.units.Quantity` or float, optional
        The range, as temperatures or log10 T.
    errors : bool
        As for `mean_temperature`. The posterior's errors are added as if common to all pixels.

    See Also
    --------
    thermal_energy, radiative_loss

    Examples
    --------
    >>> round(float(np.log10(sunpy_dem.analysis.volume_em(cutout).value)))
    48
    """
    return as_sum(result, em_between(result, low, high), region, errors)


def density_times_temperature(result: DEMResult, title: str, unit: u.UnitBase) -> Derived:
    """n_e k <T> in erg cm-3, for a depth of 1 cm."""
    weights, kelvin = trapezoid_weights(result.logt), kelvin_weights(result.logt) * k_B.cgs.value

    def product(dem: np.ndarray) -> np.ndarray:
        return kelvin @ dem / np.sqrt(HYDROGEN_PER_ELECTRON * np.maximum(weights @ dem, 1e-300))

    return Derived(title, product, 0.5, unit)


def thermal_energy(
    result: DEMResult,
    depth: u.Quantity,
    region: "Region | None" = None,
    *,
    filling_factor: float = 1.0,
    errors: bool = True,
) -> Image:
    r"""
    The thermal energy, :math:`3 n_e k \langle T\rangle f d`, with :math:`n_e = \sqrt{\mathrm{EM} / (0.83 f d)}`.

    All the plasma on a line of sight is taken to have that one density, and the ions to be as many as the electrons.

    Parameters
    ----------
    result, errors
        As for `mean_temperature`.
    depth : `~astropy.units.Quantity`
        :math:`d`, along the line of sight. An angle is taken as seen from 1 au.
    region : optional
        As for `average_region`.
    filling_factor : float
        The share :math:`f` of the depth that emits.

    Returns
    -------
    Map or `~astropy.units.Quantity`
        In erg cm-2, or summed over the ``region`` in erg.

    See Also
    --------
    pressure, electron_density, volume_em

    Examples
    --------
    >>> sunpy_dem.analysis.thermal_energy(cutout, 50 * u.Mm).unit
    Unit("erg / cm2")
    """
    quantity, factor = (
        density_times_temperature(result, "Thermal energy", u.erg / u.cm**2),
        3 * np.sqrt(depth_in_cm(depth, filling_factor)),
    )
    return (
        as_image(result, quantity, errors, factor)
        if region is None
        else as_sum(result, quantity, region, errors, factor)
    )


def pressure(result: DEMResult, depth: u.Quantity, *, filling_factor: float = 1.0, errors: bool = True) -> Image:
    r"""
    The gas pressure, :math:`2 n_e k \langle T\rangle`, in erg cm-3, which is dyn cm-2. See `thermal_energy`.

    See Also
    --------
    thermal_energy, electron_density

    Examples
    --------
    >>> round(float(sunpy_dem.analysis.pressure(pixel, 50 * u.Mm).value))
    4
    """
    quantity = density_times_temperature(result, "Pressure", u.erg / u.cm**3)
    return as_image(result, quantity, errors, 2 / np.sqrt(depth_in_cm(depth, filling_factor)))


def radiative_loss(
    result: DEMResult, region: "Region | None" = None, *, abundance: str | None = None, errors: bool = True
) -> Image:
    r"""
    The power radiated into all directions, :math:`\int \Lambda(T)\,\mathrm{DEM}\,d\log T`, over the result's ``logt``.

    :math:`\Lambda` is from the packaged CHIANTI 9.0.1 spectrum, between 1 and 901 angstrom: 4.6e-22 erg cm3 / s at
    1 MK for coronal abundances. That range holds nearly all of the corona's losses, but not the transition region's.

    Parameters
    ----------
    result, errors
        As for `mean_temperature`.
    region : optional
        As for `average_region`.
    abundance : {"coronal", "hybrid", "photospheric"}, optional
        The default is the response's, which it should be: the DEM has the opposite dependence. Beyond 400
        angstrom the spectrum is always coronal.

    Returns
    -------
    Map or `~astropy.units.Quantity`
        In erg cm-2 s-1, or summed over the ``region`` in erg / s.

    See Also
    --------
    thermal_energy, volume_em

    Examples
    --------
    >>> round(float(np.log10(sunpy_dem.analysis.radiative_loss(pixel).value)))
    7
    """
    if abundance is None:
        stated = str([part.get("abundance") for part in result.response.meta.get("parts", [result.response.meta])])
        if not (named := [name for name in ABUNDANCES if name in stated]) and "AIA version" not in str(
            result.response.meta
        ):
            warn("The response does not say which abundances it has, and coronal ones are assumed. Pass abundance=.")
        abundance = named[0] if named else "coronal"
    fine = fine_grid(result.logt)
    weights = moment_weights(
        result.logt, fine, np.exp(np.interp(fine, spectrum_logt(), np.log(loss_function(abundance))))
    )
    quantity = Derived(f"Radiative loss; {abundance}", lambda dem: weights @ dem, 1, u.erg / u.cm**2 / u.s)
    return as_image(result, quantity, errors) if region is None else as_sum(result, quantity, region, errors)
