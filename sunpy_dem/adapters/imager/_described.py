"""An imager that a user describes."""

import re
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass

import astropy.units as u
import numpy as np
from astropy.time import Time
from sunpy.map import GenericMap

from ..._types import PerChannel
from ...response import TemperatureResponse
from ...response._labels import by_channel, find_channel
from .._inputs import date_of, describe, header_instrument, wavelength_of
from ._camera import Camera, CameraOptions, Noise
from ._reading import exposure_of


@dataclass(frozen=True, eq=False)
class Imager:
    """
    The description of an instrument that takes images in DN, to `register`.

    Its Maps need a helioprojective WCS, a date, and EXPTIME. They go through the same steps as AIA's, less
    the degradation: put that in the response.

    Parameters
    ----------
    name : str
    response : `TemperatureResponse`
        In DN cm5 / s for one pixel. Images in channels that it lacks are left out.
    pixel : `~astropy.units.Quantity`
        The side of that pixel, as an angle.
    gain : float, array-like or dict
        DN for each detected photon.
    read_noise : float, array-like or dict
        The standard deviation at zero counts, in DN.
    saturation : float
        Raw counts from this many DN are only lower limits.
    recognise : callable, optional
        Whether a Map is this instrument's. The default is whether INSTRUME holds the name as a word.
    channel_of : callable, optional
        A Map's channel, as the response names it. The default is the one whose name ends in the wavelength
        in angstrom, such as ``"SUVI 171"``.

    See Also
    --------
    register, from_maps, TemperatureResponse.from_effective_area
    """

    name: str
    response: TemperatureResponse
    _: KW_ONLY
    pixel: u.Quantity
    gain: PerChannel
    read_noise: PerChannel
    saturation: float = np.inf
    recognise: Callable[[GenericMap], bool] | None = None
    channel_of: Callable[[GenericMap], object] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.strip():
            raise ValueError(f"An imager needs a name, such as 'SUVI', not {self.name!r}.")
        if not isinstance(self.response, TemperatureResponse):
            raise TypeError(f"response must be a TemperatureResponse, not {type(self.response).__name__}.")
        if (
            not isinstance(self.pixel, u.Quantity)
            or not self.pixel.unit.is_equivalent(u.arcsec)
            or not self.pixel.value > 0
        ):
            raise ValueError(f"pixel must be a positive angle, such as 2.5 * u.arcsec, not {self.pixel!r}.")
        for name in ("gain", "read_noise"):
            if not (by_channel(getattr(self, name), self.response.channels, name) > 0).all():
                raise ValueError(f"{name} must be positive for every channel, not {getattr(self, name)!r}.")


class DescribedCamera(Camera[CameraOptions]):
    options_type = CameraOptions

    def __init__(self, imager: Imager) -> None:
        self._imager, channels = imager, imager.response.channels
        gains, darks = (by_channel(getattr(imager, name), channels, name) for name in ("gain", "read_noise"))
        self._noises = dict(zip(channels, map(Noise, gains.tolist(), darks.tolist()), strict=True))
        self.name, self.pixel, self.least_channels = imager.name, imager.pixel.to_value(u.arcsec), min(3, len(channels))
        self.valid, self.dark_limit = (-100 * darks.max(), imager.saturation), -4 * darks.max()

    def recognises(self, item: object) -> bool:
        if not isinstance(item, GenericMap):
            return False
        if self._imager.recognise is not None:
            return bool(self._imager.recognise(item))
        return bool(re.search(rf"(?<![A-Z]){re.escape(self.name.upper())}(?![A-Z])", header_instrument(item)))

    def channel_of(self, image: GenericMap) -> str | None:
        label = (self._imager.channel_of or wavelength_of)(image)
        if label is None and self._imager.channel_of is None:
            raise ValueError(f"There is no wavelength in {describe(image)}. Give the Imager a channel_of.")
        channels = self._imager.response.channels
        try:
            channel = channels[find_channel(label, channels)]
        except ValueError:
            return None
        date_of(image)
        exposure_of(image)
        return channel

    def has_channel(self, channel: str) -> bool:
        return channel in self._noises

    def ordered(self, channels: Sequence[str]) -> list[str]:
        return sorted(channels, key=self._imager.response.channels.index)

    def own_response(self, channels: Sequence[str], date: Time | None) -> TemperatureResponse:
        return self._imager.response

    def noise(self, channel: str) -> Noise:
        return self._noises[channel]
