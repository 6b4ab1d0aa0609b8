"""SDO/AIA images as an `IntensityStack`."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import sunpy.map

from .._exceptions import recording, warn
from .._grid import Grid
from .._stack import IntensityStack, checked_systematic, is_lazy
from ..response import aia_response
from ..response._aia import AIA_CHANNELS, AIA_PIXEL, count_variance
from ..response._units import COUNT_RATE, as_response, giving
from ._alignment import check_times, checked_align, place
from ._counts import Counts, binned_pixels, exposure_of, is_rate, resolve_binning, sample_of, stack_counts
from ._degradation import degradation_factor, resolve_table
from ._inputs import describe, flatten, instrument_of, read_images, require_maps

MIN_CHANNELS = 3
_GRID_PREFERENCE = (171, 193, 211, 131, 335, 94)
_BAD_PIXEL = -200.0  # DN. Read noise never gets there, but BLANK values smeared by interpolation do.
_DARK_LIMIT = -4.0  # DN: over three times the read noise.
_SYNOPTIC_BINNING = 16
_NOT_SCIENCE = sum(1 << bit for bit in (12, 13, 14, 15, 16, 18))  # Bits of QUALITY, as aiapy lists them.


@dataclass(frozen=True)
class AIAOptions:
    """The keywords of `from_aia`."""

    correction_table: Any = None
    degradation: Any = "auto"
    systematic: Any = 0.0
    align: Any = "auto"
    response: Any = None
    binning: str | None = None
    normalised: bool | None = None
    saturation: float = 14_000.0

    @property
    def degradation_mode(self) -> str:
        mode = {True: "apply", False: "none", None: "none"}.get(self.degradation, self.degradation)
        if mode not in ("auto", "apply", "corrected", "none"):
            raise ValueError(f"degradation must be 'auto', 'apply', 'corrected' or 'none', not {mode!r}.")
        return str(mode)


def from_aia(
    maps: Any,
    correction_table: Any = None,
    degradation: str = "auto",
    systematic: Any = 0.0,
    align: str = "auto",
    *,
    response: Any = None,
    binning: str | None = None,
    normalised: bool | None = None,
    saturation: float = 14_000.0,
    originals: Any = None,
    threads: int | None = None,
) -> IntensityStack:
    """
    Calibrate one set of AIA images, to DN / s per 0.6 arcsec pixel at the start of the mission.

    Parameters
    ----------
    maps : Maps, `~sunpy.map.MapSequence`, paths, a folder or a pattern
        Level 1 or 1.5 images in three or more of 94, 131, 171, 193, 211 and 335 angstrom, in any order.
        Other AIA channels and HMI are left out with a warning. The maps are not modified.
    correction_table : path, table or "builtin", optional
        SolarSoft's degradation table. The default is aiapy's copy; if that cannot be had within five
        seconds, built-in figures are used with a warning. ``"builtin"`` asks for those.
    degradation : {"auto", "apply", "corrected", "none"}
        ``"apply"`` corrects for degradation. ``"auto"`` does too, but warns if the maps may have been
        corrected before. ``"corrected"`` declares that they have been. ``"none"`` leaves it out.
    systematic : float or array-like
        An error, as a share of the intensity, added to aiapy's error model. An array goes by wavelength.
    align : {"auto", "refuse", "index"}
        If the WCS differ, resample to the 171 map's grid (or the coarsest), raise an error, or ignore it.
    response : `TemperatureResponse` or path, optional
        In place of `~sunpy_dem.response.aia_response`. It is for the start of the mission: if yours
        includes degradation, pass ``degradation="none"``.
    binning : {"mean", "sum", "sample"}, optional
        How pixels larger than 0.6 arcsec were made: by averaging, by `~sunpy.map.GenericMap.superpixel`,
        or by interpolating. If it is needed and not given, means are assumed with a warning.
    normalised : bool, optional
        Whether the values are per second. The default goes by the map's unit.
    saturation : float
        Raw counts from this many DN are left out.
    originals : Maps, optional
        The maps that ``maps`` were reprojected from, in the same order.
        `~sunpy.map.GenericMap.reproject_to` loses their wavelength, exposure, unit and date.
    threads : int, optional
        The default is every core.

    Returns
    -------
    IntensityStack
        Its ``meta`` records every correction.
    """
    images = read_images(maps, threads)
    require_maps(images, "from_aia")
    if originals is not None:
        images = _with_lost_keywords(images, read_images(flatten(originals), threads))
    options = AIAOptions(correction_table, degradation, systematic, align, response, binning, normalised, saturation)
    return stack_aia(images, options, threads=threads)


def _with_lost_keywords(images: list[Any], originals: list[Any]) -> list[Any]:
    if len(images) != len(originals):
        raise ValueError(f"There are {len(images)} maps and {len(originals)} originals. Give one for each, in order.")
    kept = ("instrume", "telescop", "wavelnth", "waveunit", "exptime", "bunit", "pixlunit", "lvl_num", "date-obs")
    restored = []
    for image, original in zip(images, originals, strict=True):
        header = dict(image.meta) | {key: original.meta[key] for key in kept if key in original.meta}
        header |= {"t_obs": image.reference_date.isot, "date-avg": image.reference_date.isot}
        header.pop("mjd-obs", None)
        restored.append(sunpy.map.Map(image.data, header, mask=image.mask))
    return restored


def coronal_channel(image: Any) -> int | None:
    """The channel of an AIA map, or `None` for one that is often among them but of no use for a DEM."""
    instrument, name = instrument_of(image), describe(image)
    if instrument == "HMI":
        return None
    if instrument != "AIA" or not image.meta.get("wavelnth"):
        raise ValueError(
            f"This is not an AIA image, or its header has lost its instrument or wavelength: {name}. Leave it out. "
            "If it came from reproject_to, pass the maps from before that, or give them to from_aia as originals=."
        )
    channel = round(
        image.wavelength.to_value("AA") if image.wavelength.unit.physical_type == "length" else image.wavelength.value
    )
    return channel if channel in AIA_CHANNELS else None


def require_calibrated(image: Any) -> None:
    if "helioviewer" in image.meta or image.data.dtype.itemsize == 1:
        raise ValueError(
            f"This is an 8-bit JPEG 2000 browse image, not calibrated counts: {describe(image)}. "
            "Use the level 1 FITS file."
        )
    # SolarSoft's read_sdo writes LVL_NUM = 0.5 on level 1 data.
    if float(image.meta.get("lvl_num", 1)) < 0.5:
        raise ValueError(
            f"This is level 0 data, with no dark or flat-field correction: {describe(image)}. Use level 1 or 1.5."
        )
    if not (image.meta.get("date-obs") or image.meta.get("date_obs")):
        raise ValueError(f"There is no date in the header of {describe(image)}. Set meta['date-obs'].")
    exposure_of(image)


def _warn_of_state(image: Any) -> None:
    quality = image.meta.get("quality")
    if isinstance(quality, int | np.integer) and quality & _NOT_SCIENCE:
        warn(
            f"QUALITY is {quality:#x} for {describe(image)}: it was taken in an eclipse, a manoeuvre or a calibration, "
            "and its DEM may be wrong. Use another time."
        )
    if image.meta.get("aifiltyp") in (1, 2):
        warn(f"The usual thin filter was not in place for {describe(image)}. Pass a response for its filter.")


def _by_channel(images: list[Any]) -> dict[int, Any]:
    found: dict[int, Any] = {}
    for image in images:
        if (channel := coronal_channel(image)) is None:
            warn(f"Leaving out {describe(image)}: it is not one of AIA's six optically thin coronal channels.")
        elif channel in found:
            raise ValueError(
                f"Channel {channel} is there twice: {describe(found[channel])} and {describe(image)}. "
                "Pass one set of images, or use sunpy_dem.invert_series for many times."
            )
        else:
            require_calibrated(image)
            _warn_of_state(image)
            found[channel] = image
    if len(found) < MIN_CHANNELS:
        raise ValueError(
            f"Too few channels: there are only {sorted(found)}. A DEM needs at least {MIN_CHANNELS} of "
            f"{list(AIA_CHANNELS)}; add the others."
        )
    return dict(sorted(found.items()))


def reference_grid(grids: dict[int, Grid]) -> Grid:
    """The coarsest grid, and among equals the one that 171 is on. The order of the input plays no part."""
    areas = {channel: np.prod(grid.pixel_size) for channel, grid in grids.items()}
    return next(grids[c] for c in _GRID_PREFERENCE if areas.get(c, 0) > 0.95 * max(areas.values()))


def _is_synoptic(image: Any, pixels: float) -> bool:
    """The synoptic series holds means of 4 x 4 pixels, and alone among AIA's products has no PIXLUNIT."""
    return pixels == _SYNOPTIC_BINNING and "pixlunit" not in image.meta and "cdelt1" not in image.meta.modified_items


def _may_be_corrected(image: Any, to_counts: float) -> bool:
    """AIA's files have no BUNIT, so arithmetic on the Map has added it. Raw counts are still whole numbers."""
    if "bunit" not in image.meta:
        return False
    if is_lazy(image.data):
        return True
    sixteenths = 16 * to_counts * sample_of(image.data)
    sixteenths = sixteenths[np.isfinite(sixteenths)]
    return bool(np.count_nonzero(abs(sixteenths - sixteenths.round()) > 0.05) > 0.01 * sixteenths.size)


def _counts(channel: int, image: Any, grid: Grid, options: AIAOptions, binning: str, table: Any) -> tuple[Counts, dict]:
    exposure, rate, mode = exposure_of(image), is_rate(image, options.normalised), options.degradation_mode
    factor, source = (1.0, "not corrected") if mode == "none" else degradation_factor(channel, grid.date, table)
    pixels = binned_pixels(grid, AIA_PIXEL)
    samples = 1.0 if binning == "sample" else max(pixels, 1.0)
    to_counts = (exposure if rate else 1) * (factor if mode == "corrected" else 1) / (pixels if binning == "sum" else 1)
    counts = Counts.of(
        image,
        grid,
        to_counts=to_counts,
        to_rate=1 / (exposure * factor),
        variance=functools.partial(count_variance, channel=channel, samples=samples),
        valid=(_BAD_PIXEL, options.saturation),
        dark_limit=_DARK_LIMIT * (np.sqrt(samples) if options.binning is None else 1),  # They may be sums after all.
    )
    record = {
        "file": image.meta.get("srcfile"),
        "date": grid.cards["DATE-OBS"],
        "exposure": exposure,
        "already_normalised": rate,
        "degradation": factor,
        "degradation_source": source,
        "already_corrected": mode == "corrected",
        "binned_pixels": pixels,
        "binning": binning,
        "saturation": float(options.saturation),
        "errors": "aiapy's model, from raw counts",
    }
    return counts, record


def stack_aia(
    images: list[Any], options: AIAOptions, *, target: Grid | None = None, track: bool = False, threads: int | None
) -> IntensityStack:
    """`from_aia` for Maps. A series gives the ``target`` grid, and may ``track`` solar rotation."""
    align, mode = checked_align(options.align), options.degradation_mode
    with recording() as warnings:
        found = _by_channel(images)
        systematic = checked_systematic(options.systematic, len(found))
        response = aia_response() if options.response is None else as_response(options.response)
        response = giving(response.select(found), [COUNT_RATE] * len(found))
        grids = {channel: Grid.from_map(image) for channel, image in found.items()}
        names = [describe(image) for image in found.values()]
        check_times(list(grids.values()), names, "Use images taken together, or sunpy_dem.invert_series.")

        grid = reference_grid(grids)
        if target is not None:
            # A tracked frame keeps the target's coordinates, and only its date is its own.
            grid = (
                Grid(target.shape, target.cards | {"DATE-OBS": grid.cards["DATE-OBS"]})
                if track
                else target.seen_like(grid)
            )
        placements = [
            place(each, grid, name, align, rotate=track) for each, name in zip(grids.values(), names, strict=True)
        ]

        sizes = {channel: binned_pixels(each, AIA_PIXEL) for channel, each in grids.items()}
        binned = [describe(found[c]) for c, size in sizes.items() if size > 1 and not _is_synoptic(found[c], size)]
        binning = resolve_binning(options.binning, binned)
        table = None if mode == "none" else resolve_table(options.correction_table)
        channels, records = zip(*(_counts(c, found[c], grids[c], options, binning, table) for c in found), strict=True)
        if mode == "auto":
            _warn_if_corrected(list(found.values()), channels)
        intensity, noise = stack_counts(list(channels), placements, grid, threads)

    calibration = {
        name: record | {"alignment": placement.record, "systematic": float(share)}
        for name, record, placement, share in zip(response.channels, records, placements, systematic, strict=True)
    }
    meta = {"calibration": calibration, "warnings": warnings}
    stack = IntensityStack(intensity, noise, response, grid, systematic=systematic, meta=meta)
    stack._oversampling[:] = [
        p.oversampling(max(1, 1 / size)) for p, size in zip(placements, sizes.values(), strict=True)
    ]
    return stack


def _warn_if_corrected(images: list[Any], channels: tuple[Counts, ...]) -> None:
    for image, counts in zip(images, channels, strict=True):
        if _may_be_corrected(image, counts.to_counts):
            warn(
                f"The values of {counts.name} have been processed, and aiapy's correct_degradation leaves no mark. "
                "They are assumed not to be corrected yet. Give from_aia degradation='corrected' if they are, or "
                "'apply' to confirm that they are not."
            )
            return
