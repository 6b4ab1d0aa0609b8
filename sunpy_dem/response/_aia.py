"""AIA's temperature response, and its noise."""

import functools
from importlib.resources import files
from typing import NamedTuple

import numpy as np
from astropy.table import Table

from ._response import TemperatureResponse
from ._spectrum import checked_abundance
from ._units import COUNT_RATE, EM_UNIT

#: The optically thin EUV channels, in angstrom.
AIA_CHANNELS = (94, 131, 171, 193, 211, 335)
#: The pixel, in arcsec, that the response is for.
AIA_PIXEL = 0.6


class ErrorTerms(NamedTuple):
    """A channel's terms in the error model of `aiapy.calibrate.estimate_error`."""

    dn_per_photon: float
    read_noise: float
    compression_ratio: float


# SolarSoft's version 3 error table, and the read noise of Boerner et al. (2012), table 6.
CAMERAS = {
    94: ErrorTerms(1.975, 1.14, 26.196),
    131: ErrorTerms(1.473, 1.18, 18.797),
    171: ErrorTerms(1.122, 1.15, 14.400),
    193: ErrorTerms(0.962, 1.20, 12.759),
    211: ErrorTerms(0.880, 1.20, 11.670),
    335: ErrorTerms(0.576, 1.18, 7.350),
}


def count_variance(counts: np.ndarray, channel: int, samples: float = 1.0) -> np.ndarray:
    """
    The variance in DN^2 of raw ``counts`` that are each the mean of ``samples`` pixels.

    This is aiapy's model, but negative counts have the noise of zero counts instead of NaN.
    """
    camera = CAMERAS[channel]
    shot = np.maximum(counts, 0) * (camera.dn_per_photon / samples)
    compression = np.maximum(shot * camera.compression_ratio**-2, 1 / 12) * (counts > 24.999)  # From 25, less rounding.
    quantisation, dark = 1 / 12, 0.18**2
    return shot + compression * (1 / samples) + ((camera.read_noise**2 + quantisation) / samples + dark)


@functools.cache
def _table() -> Table:
    return Table.read(files("sunpy_dem.data").joinpath("aia_response.ecsv").read_text(), format="ascii.ecsv")


def aia_response(*, chianti: int = 9, chiantifix: bool = False, abundance: str = "coronal") -> TemperatureResponse:
    """
    The EVE-normalised response of AIA's six coronal channels at the start of the mission.

    The default is SolarSoft's version 10 ``aia_get_response(/temp, /dn, /evenorm)``, in DN cm5 / s
    per 0.6 arcsec pixel, for coronal abundances (Feldman 1992) and a pressure of 1e15 K cm-3.

    Parameters
    ----------
    chianti : {9, 11}
        The version of the atomic data.
    chiantifix : bool
        Add SolarSoft's empirical correction for the lines missing from 94 angstrom. Version 9 only.
    abundance : {"coronal", "hybrid", "photospheric"}
        The others scale each channel, at each temperature, as CHIANTI 10's spectra for those abundances do.
        Flares and the quiet Sun are near photospheric, for which the same counts need about four times the EM.

    See Also
    --------
    eis_response, sunpy_dem.TemperatureResponse

    Examples
    --------
    >>> aia = sunpy_dem.response.aia_response().select(["AIA 171"])
    >>> round(float(aia.logt[aia.values.argmax()]), 1)
    5.9
    """
    if chianti not in (9, 11):
        raise ValueError(f"chianti must be 9 or 11, not {chianti!r}.")
    if chiantifix and chianti != 9:
        raise ValueError("chiantifix was derived for CHIANTI 9. Use chianti=9 with it, or leave it off.")
    table = _table()
    values = [table[f"chianti{chianti}_{c}"] + chiantifix * table[f"chiantifix_{c}"] for c in AIA_CHANNELS]
    if checked_abundance(abundance) != "coronal":
        values = [row * table[f"{abundance}_{c}"] for row, c in zip(values, AIA_CHANNELS, strict=True)]
    meta = {
        "source": "AIA version 10, EVE-normalised",
        "chianti": chianti,
        "chiantifix": bool(chiantifix),
        "abundance": abundance,
        "calibration_version": 10,
    }
    return TemperatureResponse(table["logt"], values, AIA_CHANNELS, units=COUNT_RATE / EM_UNIT, meta=meta)
