"""The instruments that are known: a user's own, those of other packages, and the built-in ones."""

import functools
from importlib.metadata import entry_points

from .._exceptions import warn
from ._inputs import describe
from ._instrument import Instrument
from .aia._aia import AIA
from .eis._eis import EIS
from .imager._described import DescribedCamera, Imager
from .xrt._xrt import XRT

_BUILT_IN: tuple[Instrument, ...] = (EIS(), AIA(), XRT())
_ENTRY_POINTS = "sunpy_dem.instruments"
_registered: dict[str, Instrument] = {}


def register(imager: Imager) -> None:
    """
    Have `invert`, `invert_series` and the command line recognise an imager's files.

    It replaces any that was registered under that name. For the command line, call it in a file that you
    give to ``--plugin``, or list the `Imager` in a package's ``sunpy_dem.instruments`` entry points.

    Parameters
    ----------
    imager : `Imager`

    See Also
    --------
    from_maps : For images that are already calibrated.

    Examples
    --------
    >>> import astropy.units as u
    >>> import sunpy_dem
    >>> aia = sunpy_dem.response.aia_response()
    >>> response = sunpy_dem.TemperatureResponse(aia.logt, aia.values[2:5], ["KITE 171", "KITE 193", "KITE 211"])
    >>> sunpy_dem.register(sunpy_dem.Imager("KITE", response, pixel=0.6 * u.arcsec, gain=1.1, read_noise=2))
    """
    if not isinstance(imager, Imager):
        raise TypeError(f"register takes a sunpy_dem.Imager, not {type(imager).__name__}.")
    if imager.name.upper() in (each.name for each in _BUILT_IN):
        raise ValueError(f"{imager.name} is built in. Choose another name, or give its adapter your response=.")
    _registered[imager.name] = DescribedCamera(imager)


@functools.cache
def _from_packages() -> list[Instrument]:
    found: list[Instrument] = []
    for entry in entry_points(group=_ENTRY_POINTS):
        try:
            found.append(DescribedCamera(entry.load()))
        except Exception as error:  # Another package's fault must not stop the instruments that work.
            warn(
                f"The instrument {entry.name} of {entry.module} could not be loaded ({error}). Repair or uninstall it."
            )
    return found


def instruments() -> list[Instrument]:
    """In the order in which they are asked."""
    return [*_registered.values(), *_from_packages(), *_BUILT_IN]


def instrument_for(item: object) -> Instrument:
    for instrument in instruments():
        if instrument.recognises(item):
            return instrument
    names = ", ".join(sorted(each.name for each in instruments()))
    raise ValueError(
        f"This is not an image of a known instrument ({names}), or its header has lost its instrument or wavelength: "
        f"{describe(item)}. Leave it out, use sunpy_dem.from_maps, or sunpy_dem.register its instrument. If it came "
        "from reproject_to, pass the maps from before that, or give them as originals=."
    )
