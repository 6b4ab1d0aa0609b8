"""Hinode/XRT images as an `IntensityStack`."""

import dataclasses
import functools
import re
import warnings
from collections.abc import Sequence
from os import PathLike

import numpy as np
from astropy.time import Time
from sunpy.map import GenericMap
from sunpy.util.exceptions import SunpyMetadataWarning

from ..._types import Inputs, PerChannel
from ...containers._grid import Grid
from ...containers._stack import IntensityStack
from ...response import TemperatureResponse, xrt_response
from ...response._xrt import DARK_NOISE, XRT_PIXEL, dn_per_photon
from .._inputs import describe, header_instrument, read_images
from ..imager._camera import Camera, CameraOptions, Noise
from ..imager._reading import Reading, Shot, exposure_of, is_rate

_RENORMALISED = re.compile(r"XRT_RENORMALIZE(?:.{0,80}?from\s+([\d.]+)\s*sec)?", re.DOTALL)
_COMPOSITE = re.compile(r"XRT_COMP|exposure composite", re.IGNORECASE)


@dataclasses.dataclass(frozen=True)
class XRTOptions(CameraOptions):
    systematic: PerChannel = 0.1


class XRT(Camera[XRTOptions]):
    name, options_type, pixel, least_channels, dark_limit = "XRT", XRTOptions, XRT_PIXEL, 2, -15.0
    # xrt_prep sets missing pixels to -999 DN and saturated ones to 2500, and then filters the image a little.
    valid = (-500.0, 2400.0)

    def recognises(self, item: object) -> bool:
        return header_instrument(item).startswith("XRT")

    def channel_of(self, image: GenericMap) -> str:
        if not self.recognises(image):
            raise ValueError(f"This is not an XRT image: {describe(image)}. Leave it out.")
        if image.meta.get("data_lev", 0) < 1:
            raise ValueError(
                f"This is level 0 data, with no dark subtracted: {describe(image)}. Use level 1, from xrt_prep."
            )
        wheels = [str(image.meta.get(key, "Open")).replace("_", "-") for key in ("ec_fw1_", "ec_fw2_")]
        name = "/".join(wheel for wheel in wheels if wheel.lower() != "open")
        if not name or "gband" in name.lower().replace("-", ""):
            raise ValueError(f"There is no X-ray filter in the header of {describe(image)}. Leave it out.")
        return f"XRT {name}"

    def own_response(self, channels: Sequence[str], date: Time | None) -> TemperatureResponse:
        return xrt_response(channels, date)

    def noise(self, channel: str) -> Noise:
        return Noise(dn_per_photon(channel.removeprefix("XRT ")), DARK_NOISE)

    def grid_of(self, image: GenericMap) -> Grid:
        """XRT's headers often name no observer. The Earth is right for Hinode to 0.05 arcsec."""
        with warnings.catch_warnings(action="ignore", category=SunpyMetadataWarning):
            return Grid.from_map(image)

    def summed_on_chip(self, image: GenericMap) -> int:
        return int(image.meta.get("chip_sum", 1))

    def reading(self, shot: Shot, options: XRTOptions, response: TemperatureResponse) -> Reading:
        image = shot.image
        history = str(image.meta.get("history", "")).replace("(cont'd)", "")
        # xrt_prep's /normalize may set EXPTIME to 1. Its history then has the real exposure.
        steps = _RENORMALISED.findall(history)
        exposures = sorted((float(seconds) for seconds in steps if seconds), reverse=True) or [exposure_of(image)]
        composite = bool(_COMPOSITE.search(history)) or "srtfname" in image.meta
        rate = is_rate(image, True if (steps or composite) and options.normalised is None else options.normalised)
        record = {
            "summed_on_chip": self.summed_on_chip(image) ** 2,
            "observer": "from the header" if "dsun_obs" in image.meta else "the Earth, assumed",
        }
        reading = Reading(exposures[0], exposures[0] if rate else None, record=record)
        if not composite:
            return reading
        # Only the shortest exposure of a composite can have left saturated pixels in it.
        return dataclasses.replace(
            reading,
            headroom=exposures[0] / exposures[-1] if len(exposures) > 1 else np.inf,
            variance=functools.partial(self._composite_variance, shares=[each / exposures[0] for each in exposures]),
            record=record | {"composite_of_exposures": exposures},
        )

    def _composite_variance(self, counts: np.ndarray, channel: str, samples: float, shares: list[float]) -> np.ndarray:
        """``counts`` are scaled to the longest exposure. Each pixel is from the longest that it does not saturate."""
        share = np.full(counts.shape, shares[-1], counts.dtype)
        for longer in shares[-2::-1]:
            share[counts * longer < self.valid[1]] = longer
        return self.variance(counts * share, channel, samples) / share**2


def from_xrt(
    maps: Inputs,
    response: TemperatureResponse | str | PathLike | None = None,
    systematic: PerChannel = 0.1,
    align: str = "auto",
    *,
    binning: str | None = None,
    normalised: bool | None = None,
    threads: int | None = None,
) -> IntensityStack:
    """
    Calibrate XRT images, to DN / s per 1.0286 arcsec pixel. This needs the ``xrt`` extra.

    Parameters
    ----------
    maps : Maps, `~sunpy.map.MapSequence`, paths, a folder or a pattern
        Level 1 images or composites, one for each filter.
    response : `TemperatureResponse` or path, optional
        In place of `~sunpy_dem.response.xrt_response` for the images' date.
    systematic : float, array-like or dict
        An error, as a share of the intensity, added to the photon and dark noise.
    align, normalised, threads
        As for `from_aia`.
    binning : {"mean", "sum", "sample"}, optional
        As for `from_aia`, for binning done after readout. On-chip sums are read from CHIP_SUM.

    Returns
    -------
    IntensityStack
        To `combine` with AIA or EIS.

    See Also
    --------
    combine, sunpy_dem.response.xrt_response

    Examples
    --------
    >>> from pathlib import Path
    >>> import xrtpy
    >>> composite = next(Path(xrtpy.__file__).parent.rglob("comp_XRT20150621_055911.7.fits"))
    >>> len(sunpy_dem.from_xrt(composite).channels)
    1
    """
    return XRT().stack(
        read_images(maps, threads), XRTOptions(response, systematic, align, binning, normalised), threads
    )
