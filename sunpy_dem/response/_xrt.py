"""XRT's temperature response and photon noise, through xrtpy."""

import functools
from collections.abc import Iterable
from typing import TYPE_CHECKING

import astropy.units as u
import numpy as np
from astropy.time import Time

from .._exceptions import import_extra
from ._response import TemperatureResponse
from ._units import COUNT_RATE, EM_UNIT

if TYPE_CHECKING:
    from xrtpy.response import TemperatureResponseFundamental

#: The pixel, in arcsec, that the response is for.
XRT_PIXEL = 1.0286
#: In DN: read noise, with an allowance for dark subtraction and compression.
DARK_NOISE = 2.0


def _channel(name: str, date: Time | str, abundance: str) -> "TemperatureResponseFundamental":
    xrtpy = import_extra("xrtpy.response", "xrt", "XRT's response")
    try:
        channel = xrtpy.TemperatureResponseFundamental(name, Time(date).utc.isot, abundance_model=abundance)
        channel.effective_area()
    except ValueError as error:
        raise ValueError(
            f"xrtpy has no response for the filter {name!r} on {Time(date).utc.isot[:10]}: {str(error).strip()} "
            "For a recent date, upgrade xrtpy or give from_xrt response=xrt_response(filters, an_earlier_date)."
        ) from error
    return channel


def xrt_response(filters: Iterable[str], date: Time | str, *, abundance: str = "coronal") -> TemperatureResponse:
    """
    The response of XRT filters, in DN cm5 / s per 1.0286 arcsec pixel, from xrtpy (the ``xrt`` extra).

    Parameters
    ----------
    filters : iterable of str
        Such as ``["Be-thin", "Al-poly/Ti-poly"]``. The channels are named like ``"XRT Be-thin"``.
    date : `~astropy.time.Time` or str
        It sets the contamination of the CCD and filters.
    abundance : {"coronal", "hybrid", "photospheric"}

    See Also
    --------
    sunpy_dem.from_xrt

    Examples
    --------
    >>> thin = sunpy_dem.response.xrt_response(["Be-thin"], "2014-01-01")
    >>> round(float(thin.logt[thin.values.argmax()]))
    7
    """
    names = [
        name.removeprefix("XRT ").replace("_", "-") for name in ([filters] if isinstance(filters, str) else filters)
    ]
    channels = [_channel(name, date, abundance) for name in names]
    return TemperatureResponse(
        np.log10(channels[0].CHIANTI_temperature.to_value(u.K).astype(float)).round(4),
        [channel.temperature_response().to_value(COUNT_RATE / EM_UNIT) for channel in channels],
        [f"XRT {name}" for name in names],
        units=COUNT_RATE / EM_UNIT,
        meta={"source": "xrtpy", "abundance": abundance, "date": Time(date).utc.isot},
    )


@functools.cache
def dn_per_photon(name: str) -> float:
    """
    The variance in DN^2 for each DN counted, for plasma at 3 MK (Narukage et al. 2011, their K2).

    Contamination changes this little, so one date serves for all.
    """
    channel = _channel(name, "2012-01-01", "coronal")
    row = np.argmin(abs(channel.CHIANTI_temperature - 3e6 * u.K))
    photons = channel.spectra().value[row] * channel.effective_area().value * np.gradient(channel.wavelength.value)
    dn = channel.wavelength.to_value(u.eV, u.spectral()) / channel.ev_per_electron.value / channel.ccd_gain_right.value
    return float(photons @ dn**2 / (photons @ dn))
