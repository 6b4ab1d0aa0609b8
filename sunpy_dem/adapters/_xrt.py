"""Hinode/XRT images as an `IntensityStack`."""

import functools
import re
import warnings
from typing import Any

import numpy as np
from sunpy.util.exceptions import SunpyMetadataWarning

from .._exceptions import recording
from .._grid import Grid
from .._stack import IntensityStack, checked_systematic
from ..response import xrt_response
from ..response._units import COUNT_RATE, as_response, giving
from ..response._xrt import DARK_NOISE, XRT_PIXEL, dn_per_photon, xrt_variance
from ._alignment import check_times, checked_align, place
from ._counts import Counts, binned_pixels, exposure_of, is_rate, resolve_binning, stack_counts
from ._inputs import describe, instrument_of, read_images, require_maps

# xrt_prep sets missing pixels to -999 DN and saturated ones to 2500, and then filters the image a little.
_VALID = (-500.0, 2400.0)
_DARK_LIMIT = -15.0
_RENORMALISED = re.compile(r"XRT_RENORMALIZE(?:.{0,80}?from\s+([\d.]+)\s*sec)?", re.DOTALL)


def from_xrt(
    maps: Any,
    response: Any = None,
    systematic: Any = 0.1,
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
        Level 1 images, one for each filter.
    response : `TemperatureResponse` or path, optional
        In place of `~sunpy_dem.response.xrt_response` for the images' date.
    systematic : float
        An error, as a share of the intensity, added to the photon and dark noise.
    align, normalised, threads
        As for `from_aia`.
    binning : {"mean", "sum", "sample"}, optional
        As for `from_aia`, for binning done after readout. On-chip sums are read from CHIP_SUM.

    Returns
    -------
    IntensityStack
        To `combine` with AIA or EIS.
    """
    images = read_images(maps, threads)
    require_maps(images, "from_xrt")
    align = checked_align(align)
    with recording() as messages:
        found = _by_filter(images)
        shares = checked_systematic(systematic, len(found))
        grids = [_grid(image) for image in found.values()]
        names = [describe(image) for image in found.values()]
        check_times(grids, names, "Make a stack of each, and join them with sunpy_dem.combine.")
        grid = max(grids, key=lambda each: round(np.prod(each.pixel_size), 2))
        chosen = xrt_response(found, grid.date) if response is None else as_response(response)
        chosen = giving(chosen.select(f"XRT {name}" for name in found), [COUNT_RATE] * len(found))
        placements = [place(each, grid, name, align) for each, name in zip(grids, names, strict=True)]
        sizes = [
            binned_pixels(each, XRT_PIXEL * _on_chip(image)) for each, image in zip(grids, found.values(), strict=True)
        ]
        binning = resolve_binning(binning, [name for name, size in zip(names, sizes, strict=True) if size > 1])
        channels, records = zip(
            *(
                _counts(name, found[name], each, size, binning, normalised)
                for name, each, size in zip(found, grids, sizes, strict=True)
            ),
            strict=True,
        )
        intensity, noise = stack_counts(list(channels), placements, grid, threads)

    calibration = {
        name: record | {"alignment": placement.record, "systematic": float(share)}
        for name, record, placement, share in zip(chosen.channels, records, placements, shares, strict=True)
    }
    meta = {"calibration": calibration, "warnings": messages}
    return IntensityStack(intensity, noise, chosen, grid, systematic=shares, meta=meta)


def _by_filter(images: list[Any]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for image in images:
        if instrument_of(image) != "XRT":
            raise ValueError(f"This is not an XRT image: {describe(image)}. Leave it out.")
        if image.meta.get("data_lev", 0) < 1:
            raise ValueError(
                f"This is level 0 data, with no dark subtracted: {describe(image)}. Use level 1, from xrt_prep."
            )
        wheels = [str(image.meta.get(key, "Open")).replace("_", "-") for key in ("ec_fw1_", "ec_fw2_")]
        name = "/".join(wheel for wheel in wheels if wheel.lower() != "open")
        if not name or "gband" in name.lower().replace("-", ""):
            raise ValueError(f"There is no X-ray filter in the header of {describe(image)}. Leave it out.")
        if name in found:
            raise ValueError(
                f"The filter {name} is there twice: {describe(found[name])} and {describe(image)}. Keep one."
            )
        found[name] = image
    return dict(sorted(found.items()))


def _grid(image: Any) -> Grid:
    """XRT's headers often name no observer. The Earth is right for Hinode to 0.05 arcsec."""
    with warnings.catch_warnings(action="ignore", category=SunpyMetadataWarning):
        return Grid.from_map(image)


def _on_chip(image: Any) -> int:
    return int(image.meta.get("chip_sum", 1))


def _counts(
    name: str, image: Any, grid: Grid, pixels: float, binning: str, normalised: bool | None
) -> tuple[Counts, dict]:
    history = _RENORMALISED.search(str(image.meta.get("history", "")).replace("(cont'd)", ""))
    # xrt_prep's /normalize may set EXPTIME to 1. Its history then has the real exposure.
    exposure = float(history[1]) if history and history[1] else exposure_of(image)
    rate = is_rate(image, True if history and normalised is None else normalised)
    gain = dn_per_photon(name)
    counts = Counts.of(
        image,
        grid,
        to_counts=(exposure if rate else 1) / (pixels if binning == "sum" else 1),
        to_rate=1 / (exposure * _on_chip(image) ** 2),
        variance=functools.partial(xrt_variance, gain=gain, samples=1.0 if binning == "sample" else max(pixels, 1.0)),
        valid=_VALID,
        dark_limit=_DARK_LIMIT * np.sqrt(max(pixels, 1.0)),
    )
    record = {
        "file": image.meta.get("srcfile"),
        "date": grid.cards["DATE-OBS"],
        "exposure": exposure,
        "already_normalised": rate,
        "summed_on_chip": _on_chip(image) ** 2,
        "binned_pixels": pixels,
        "binning": binning,
        "saturation": _VALID[1],
        "observer": "from the header" if "dsun_obs" in image.meta else "the Earth, assumed",
        "errors": f"photon noise at {gain:.3g} DN per photon, and {DARK_NOISE:g} DN of dark noise",
    }
    return counts, record
