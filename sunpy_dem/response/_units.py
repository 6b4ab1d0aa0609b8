"""Bringing intensities and responses to the units that the adapters work in."""

from os import PathLike

import astropy.units as u

from .._exceptions import warn
from ._labels import parse_line
from ._response import TemperatureResponse, joined, scaled

COUNT_RATE = u.DN / u.s / u.pix
RADIANCE = u.erg / u.cm**2 / u.s / u.sr
EM_UNIT = u.cm**-5

# Every coronal channel peaks within this range, in these units. Outside it, the unit is something else.
_PLAUSIBLE_PEAK = (1e-33, 1e-19)


def conversion(unit: u.UnitBase, wanted: u.UnitBase, channel: str, what: str) -> float:
    """The factor from ``unit`` to ``wanted``. Photons are converted at the wavelength of the line."""
    alternatives = [1, 1 / u.pix, u.DN / u.ct, u.DN / u.ct / u.pix]
    if line := parse_line(channel):
        alternatives.append((line.wavelength * u.AA).to(u.erg, u.spectral()) / u.ph)
    for alternative in alternatives:
        if (quantity := 1 * unit * alternative).unit.is_equivalent(wanted):
            return float(quantity.to_value(wanted))
    hint = " If it is for the whole sphere, divide it by 4 pi sr." if (unit / u.sr).is_equivalent(wanted) else ""
    raise ValueError(f"The {what} of {channel} is in {unit}, which cannot be converted to {wanted}.{hint}")


def as_response(
    response: TemperatureResponse | str | PathLike, density: u.Quantity | None = None
) -> TemperatureResponse:
    """A user's response, read from its file if need be. Several in a list are joined."""
    if isinstance(response, list | tuple) and response:
        return joined([as_response(each, density) for each in response])
    if isinstance(response, str | PathLike):
        return TemperatureResponse.read(response, density=density)
    if not isinstance(response, TemperatureResponse):
        raise TypeError(f"response must be a TemperatureResponse or a path, not {type(response).__name__}.")
    return response


def giving(response: TemperatureResponse, intensity_units: list[u.UnitBase]) -> TemperatureResponse:
    """The response in the units for which it gives intensities in ``intensity_units``."""
    wanted = [unit / EM_UNIT for unit in intensity_units]
    factors = [
        1.0 if have is None else conversion(have, want, name, "response")
        for name, have, want in zip(response.channels, response.units, wanted, strict=True)
    ]
    converted = scaled(response, factors, wanted)
    for name, values, unit in zip(converted.channels, converted.values, wanted, strict=True):
        if values.any() and not _PLAUSIBLE_PEAK[0] < values.max() < _PLAUSIBLE_PEAK[1]:
            warn(f"The response of {name} peaks at {values.max():.2g} {unit}, far from usual. Check its unit.")
    return converted
