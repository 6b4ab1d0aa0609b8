"""What an imager's pixel values mean, and turning them into rates with errors."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import astropy.units as u
import numpy as np

from .._exceptions import warn
from .._grid import Grid
from .._stack import is_lazy
from ..core.engine._memory import require_memory
from ..core.engine._threads import for_each, spans
from ._alignment import Placement
from ._inputs import describe

_STRIP_PIXELS = 2**17
_NATIVE = 0.03  # Plate scales differ from the nominal by less than this.


def exposure_of(image: Any) -> float:
    seconds = image.meta.get("exptime")
    if not isinstance(seconds, int | float | np.number) or not 0 < seconds < np.inf:
        raise ValueError(
            f"The exposure time of {describe(image)} is {seconds!r}, so it holds no signal that can be calibrated. "
            "Leave it out, use the next frame, or set meta['exptime']."
        )
    return float(seconds)


def is_rate(image: Any, normalised: bool | None) -> bool:
    """Whether the values are per second. Dividing a Map by its exposure changes its unit and not EXPTIME."""
    if normalised is not None:
        return normalised
    unit = image.unit
    if unit is None and "bunit" in image.meta and str(image.meta["bunit"]).strip():
        unit = str(image.meta["bunit"])
    for count in (u.one, u.DN, u.ct, u.DN / u.pix, u.ct / u.pix):
        if unit is None or unit == count:
            return False
        if unit == count / u.s:
            return True
    raise ValueError(
        f"The unit of {describe(image)} is {unit}, not DN or DN/s. Pass the original map, or, if only the header "
        "is wrong, give from_aia or from_xrt normalised=True or False."
    )


def binned_pixels(grid: Grid, native: float) -> float:
    """How many of the detector's pixels, ``native`` arcsec wide, make one of the image's."""
    ratio = float(np.prod(grid.pixel_size / native))
    whole = round(ratio)
    return float(whole) if whole and abs(ratio / whole - 1) < _NATIVE else ratio


def resolve_binning(binning: str | None, unexplained: list[str]) -> str:
    """How values were combined into larger pixels. No keyword records it, and it scales the EM."""
    if binning not in (None, "mean", "sum", "sample"):
        raise ValueError(f"binning must be 'mean', 'sum' or 'sample', not {binning!r}.")
    if binning is None and unexplained:
        warn(
            f"The pixels of {unexplained[0]} are binned, and its header does not say how. They are assumed to be "
            "means. If they are sums, as Map.superpixel gives by default, the EM is too high by the number summed: "
            "give from_aia or from_xrt binning='sum'. Give 'mean' to confirm, or 'sample' if they were interpolated "
            "by Map.resample."
        )
    return binning or "mean"


def sample_of(data: np.ndarray) -> np.ndarray:
    """About 40,000 values from all over an image."""
    stride = max(1, int(np.sqrt(data.size) / 200))
    return np.asarray(np.ma.filled(data[::stride, ::stride].astype(float), np.nan)).ravel()


@dataclass
class Counts:
    """One image, and all that is needed to calibrate it."""

    name: str
    data: Any
    mask: Any
    grid: Grid
    #: The header's BLANK. It survives on float data, where FITS readers ignore it.
    blank: Any
    #: From the stored values to raw DN in one readout pixel.
    to_counts: float
    #: From those raw DN to the stack's unit.
    to_rate: float
    #: The variance of raw DN.
    variance: Callable[[np.ndarray], np.ndarray]
    #: Raw DN outside this range are bad pixels or saturated.
    valid: tuple[float, float]
    #: Raw DN below this are rare, unless one image was subtracted from another.
    dark_limit: float

    @classmethod
    def of(cls, image: Any, grid: Grid, **calibration: Any) -> "Counts":
        blank = image.meta.get("blank")
        blank = blank if isinstance(blank, int | float | np.number) and blank else None  # Zero is a real count.
        return cls(describe(image), image.data, image.mask, grid, blank, **calibration)


def _calibrate(counts: Counts, data: Any, mask: Any, out: tuple[np.ndarray, np.ndarray], threads: int | None) -> None:
    sample = sample_of(data) * counts.to_counts
    sample = sample[np.isfinite(sample) & (sample > -1e4)]
    if (negative := np.count_nonzero(sample < counts.dark_limit)) > max(0.05 * sample.size, 8):
        raise ValueError(
            f"{negative / sample.size:.0%} of {counts.name} is far below zero, so it looks like a difference "
            "image and not calibrated counts. Pass the original. To remove a background, see sunpy_dem.analysis."
        )

    def work(rows: slice) -> None:
        with np.errstate(all="ignore"):
            raw = np.ma.filled(data[rows].astype(np.float32), np.nan)
            if counts.blank is not None:
                raw[raw == counts.blank] = np.nan
            if mask is not None:
                raw[np.broadcast_to(mask, data.shape)[rows].astype(bool)] = np.nan
            raw *= counts.to_counts
            raw[(raw <= counts.valid[0]) | (raw >= counts.valid[1])] = np.nan
            np.multiply(raw, counts.to_rate, out=out[0][rows])
            np.multiply(np.sqrt(counts.variance(raw)), counts.to_rate, out=out[1][rows])

    for_each(work, spans(len(data), max(1, _STRIP_PIXELS // data.shape[1])), threads)


def _fill_channel(
    counts: Counts, data: Any, mask: Any, placement: Placement, out: np.ndarray, threads: int | None
) -> np.ndarray:
    """Fill ``out`` with the intensity and its noise. Errors come from raw counts, so resampling comes last."""
    calibrated = out if placement.mesh is None else np.empty((2, *data.shape), np.float32)
    _calibrate(counts, data, mask, (calibrated[0], calibrated[1]), threads)
    if placement.mesh is not None:
        placement.apply(calibrated[0], calibrated[1], (out[0], out[1]), threads=threads)
    return out


def _new_channel(data: Any, mask: Any, recipe: tuple[Counts, Placement, tuple[int, ...]]) -> np.ndarray:
    counts, placement, shape = recipe
    return _fill_channel(counts, data, mask, placement, np.empty((2, *shape), np.float32), 1)


def stack_counts(channels: list[Counts], placements: list[Placement], grid: Grid, threads: int | None) -> Any:
    """Intensity and noise, as (2, channel, y, x). Single precision holds a 14-bit count with 1,000 times to spare."""
    if any(is_lazy(counts.data) for counts in channels):
        return _lazy_stack(channels, placements, grid)
    shape = (2, len(channels), *grid.shape)
    require_memory(4 * int(np.prod(shape, dtype=float)), "The calibrated images", "Crop or bin the maps first.")
    both = np.empty(shape, np.float32)
    for index, (counts, placement) in enumerate(zip(channels, placements, strict=True)):
        _fill_channel(counts, counts.data, counts.mask, placement, both[:, index], threads)
    return both


def _lazy_stack(channels: list[Counts], placements: list[Placement], grid: Grid) -> Any:
    import dask
    import dask.array as da

    parts = []
    for counts, placement in zip(channels, placements, strict=True):
        recipe = (replace(counts, data=None, mask=None), placement, grid.shape)
        task = dask.delayed(functools.partial(_new_channel, recipe=recipe))(counts.data, counts.mask)
        parts.append(da.from_delayed(task, (2, *grid.shape), np.float32))
    return da.stack(parts, axis=1)
