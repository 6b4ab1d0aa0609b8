"""SDO/AIA images as an `IntensityStack`."""

import dataclasses
from collections.abc import Sequence
from os import PathLike

import numpy as np
from astropy.table import Table
from astropy.time import Time
from sunpy.map import GenericMap

from ..._exceptions import warn
from ..._types import Inputs, PerChannel, Record
from ...containers._stack import IntensityStack
from ...response import TemperatureResponse, aia_response
from ...response._aia import AIA_CHANNELS, AIA_PIXEL, CAMERAS, count_variance
from ...response._units import as_response
from .._inputs import describe, header_instrument, read_images, wavelength_of
from ..imager._camera import Camera, CameraOptions, Noise
from ..imager._reading import Reading, Shot
from ._degradation import from_record, resolve_table, to_record
from ._headers import require_calibrated, warn_of_state
from ._reading import aia_reading

_SYNOPTIC_BINNING = 16


@dataclasses.dataclass(frozen=True)
class AIAOptions(CameraOptions):
    """The keywords of `from_aia`."""

    saturation: float = 14_000.0
    correction_table: Table | str | PathLike | None = None
    degradation: str | bool | None = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.degradation_mode not in ("auto", "apply", "corrected", "none"):
            raise ValueError(f"degradation must be 'auto', 'apply', 'corrected' or 'none', not {self.degradation!r}.")

    @property
    def degradation_mode(self) -> str:
        return {"True": "apply", "False": "none", "None": "none"}.get(str(self.degradation), str(self.degradation))


class AIA(Camera[AIAOptions]):
    name, options_type, pixel, least_for_stack = "AIA", AIAOptions, AIA_PIXEL, 3
    valid = (-200.0, 14_000.0)  # Read noise never gets to the first, but BLANK values smeared by interpolation do.
    dark_limit = -4.0  # Over three times the read noise.
    preferred = tuple(f"AIA {channel}" for channel in (171, 193, 211, 131, 335, 94))

    def recognises(self, item: object) -> bool:
        """HMI's images often come with AIA's, and are left out with the ultraviolet ones."""
        name = header_instrument(item)
        return name.startswith("HMI") or (name.startswith("AIA") and wavelength_of(item) is not None)

    def channel_of(self, image: GenericMap) -> str | None:
        if not self.recognises(image):
            raise ValueError(
                f"This is not an AIA image, or its header has lost its instrument or wavelength: {describe(image)}. "
                "Leave it out. If it came from reproject_to, pass the maps from before that, or give originals=."
            )
        if wavelength_of(image) not in AIA_CHANNELS:
            return None
        require_calibrated(image)
        return f"AIA {wavelength_of(image)}"

    def has_channel(self, channel: str) -> bool:
        return channel in self.preferred

    def ordered(self, channels: Sequence[str]) -> list[str]:
        return sorted(channels, key=_wavelength)

    def own_response(self, channels: Sequence[str], date: Time | None) -> TemperatureResponse:
        return aia_response()

    def noise(self, channel: str) -> Noise:
        return Noise(*CAMERAS[_wavelength(channel)][:2])

    def variance(self, counts: np.ndarray, channel: str, samples: float = 1.0) -> np.ndarray:
        return count_variance(counts, _wavelength(channel), samples)

    def is_known_mean(self, image: GenericMap, pixels: float) -> bool:
        """The synoptic series holds means of 4 x 4 pixels, and alone among AIA's products has no PIXLUNIT."""
        return (
            pixels == _SYNOPTIC_BINNING and "pixlunit" not in image.meta and "cdelt1" not in image.meta.modified_items
        )

    def reading(self, shot: Shot, options: AIAOptions, response: TemperatureResponse) -> Reading:
        warn_of_state(shot)
        if options.degradation is None:
            warn("degradation=None leaves AIA's degradation uncorrected. Pass 'none' to confirm that, or 'auto'.")
        return aia_reading(shot, options.degradation_mode, options.correction_table, options.normalised, response.meta)

    def settle(self, options: AIAOptions, begun_with: Record | None) -> AIAOptions:
        """Workers may have no network, and must all use one table."""
        table = options.correction_table
        if table is None and begun_with:
            table = from_record(begun_with.get("correction_table"))
        table = None if options.degradation_mode == "none" else resolve_table(table)
        response = aia_response() if options.response is None else as_response(options.response)
        return dataclasses.replace(options, correction_table=table, response=response)

    def to_keep(self, options: AIAOptions) -> Record:
        return {"correction_table": to_record(options.correction_table)}


def _wavelength(channel: str) -> int:
    return int(channel.removeprefix("AIA "))


def from_aia(
    maps: Inputs,
    correction_table: Table | str | PathLike | None = None,
    degradation: str = "auto",
    systematic: PerChannel = 0.0,
    align: str = "auto",
    *,
    response: TemperatureResponse | str | PathLike | None = None,
    binning: str | None = None,
    normalised: bool | None = None,
    saturation: float = 14_000.0,
    originals: Inputs = None,
    threads: int | None = None,
    lower_limits: bool = True,
) -> IntensityStack:
    """
    Calibrate one set of AIA images, to DN / s per 0.6 arcsec pixel at the start of the mission.

    Parameters
    ----------
    maps : Maps, `~sunpy.map.MapSequence`, a dict of Maps, paths, a folder or a pattern
        Level 1 or 1.5 images in three or more of 94, 131, 171, 193, 211 and 335 angstrom, in any order.
        Other AIA channels and HMI are left out with a warning. The maps are not modified.
    correction_table : path, table or "builtin", optional
        SolarSoft's degradation table. The default is aiapy's copy; if that cannot be had within five
        seconds, built-in figures are used with a warning. ``"builtin"`` asks for those.
    degradation : {"auto", "apply", "corrected", "none"}
        ``"apply"`` corrects for degradation. ``"auto"`` does too, unless the header or the values show
        that the maps were corrected before. ``"corrected"`` declares that they have been. ``"none"`` leaves it out.
    systematic : float, array-like or dict
        An error, as a share of the intensity, added to aiapy's error model. An array goes by wavelength.
    align : {"auto", "refuse", "index"}
        If the WCS differ, resample to the 171 map's grid (or the coarsest), raise an error, or ignore it.
    response : `TemperatureResponse` or path, optional
        In place of `~sunpy_dem.response.aia_response`. It is for the start of the mission, unless it is
        an IDL file made with ``timedepend_date``. If another kind includes degradation, pass ``degradation="none"``.
    binning : {"mean", "sum", "sample"}, optional
        How pixels larger than 0.6 arcsec were made: by averaging, by `~sunpy.map.GenericMap.superpixel`,
        or by interpolating. If it is needed and not given, means are assumed with a warning.
    normalised : bool, optional
        Whether the values are per second. The default goes by the map's unit, and by its values.
    saturation : float
        Raw counts from this many DN are saturated, and NaN in the stack.
    originals : Maps, optional
        The maps that ``maps`` were reprojected from, in the same order and the same unit.
        `~sunpy.map.GenericMap.reproject_to` loses their wavelength, exposure, unit and date.
    threads : int, optional
        The default is every core.
    lower_limits : bool
        Whether a saturated pixel still tells the solver "at least this bright", unless blooming has filled it.

    Returns
    -------
    IntensityStack
        Its ``meta`` records every correction.

    See Also
    --------
    invert, from_maps, sunpy_dem.response.aia_response

    Examples
    --------
    >>> stack = sunpy_dem.from_aia(files, correction_table="builtin")
    >>> round(stack.meta["calibration"]["AIA 335"]["degradation"], 2)
    0.44
    """
    options = AIAOptions(
        response, systematic, align, binning, normalised, saturation, originals, correction_table, degradation,
        lower_limits=lower_limits,
    )  # fmt: skip
    return AIA().stack(read_images(maps, threads), options, threads)
