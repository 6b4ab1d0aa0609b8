"""Turning an imager's pixel values into rates with errors."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from sunpy.map import GenericMap

from ..._types import Array
from ...containers._grid import Grid
from ...containers._stack import is_lazy
from ...core.engine._memory import require_memory
from ...core.engine._threads import for_each, spans
from .._alignment import Placement
from .._inputs import describe
from ._evidence import sample_of

_STRIP_PIXELS = 2**17


@dataclass
class Counts:
    """One image, and all that is needed to calibrate it."""

    name: str
    data: Array
    mask: Array | None
    #: The header's BLANK. It survives on float data, where FITS readers ignore it.
    blank: float | None
    #: From the stored values to raw DN in one readout pixel.
    to_counts: float
    #: From those raw DN to the stack's unit.
    to_rate: float
    #: The variance of raw DN.
    variance: Callable[[np.ndarray], np.ndarray]
    #: The variance that a unit of the stack's intensity adds.
    shot: float
    #: Raw DN outside this range are bad pixels or saturated.
    valid: tuple[float, float]
    #: Raw DN below this are rare, unless one image was subtracted from another.
    dark_limit: float
    #: A stored value that, in runs from the ends of a row, marks where there were no pixels.
    fill: float | None

    @classmethod
    def of(cls, image: GenericMap, **calibration: object) -> "Counts":
        blank = image.meta.get("blank")
        blank = blank if isinstance(blank, int | float | np.number) and blank else None  # Zero is a real count.
        return cls(describe(image), image.data, image.mask, blank, **calibration)  # type: ignore[arg-type]


def _calibrate(
    counts: Counts, data: np.ndarray, mask: np.ndarray | None, out: tuple[np.ndarray, np.ndarray], threads: int | None
) -> None:
    sample = sample_of(data) * counts.to_counts
    sample = sample[sample > -1e4]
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
            if counts.fill is not None:
                filled = raw == np.float32(counts.fill)
                for row, marks in ((raw, filled), (raw[:, ::-1], filled[:, ::-1])):
                    row[np.logical_and.accumulate(marks, axis=1)] = np.nan
            if mask is not None:
                raw[np.broadcast_to(mask, data.shape)[rows].astype(bool)] = np.nan
            raw *= counts.to_counts
            raw[(raw <= counts.valid[0]) | (raw >= counts.valid[1])] = np.nan
            np.multiply(raw, counts.to_rate, out=out[0][rows])
            np.multiply(np.sqrt(counts.variance(raw)), counts.to_rate, out=out[1][rows])

    for_each(work, spans(len(data), max(1, _STRIP_PIXELS // data.shape[1])), threads)


def _fill_channel(
    counts: Counts,
    data: np.ndarray,
    mask: np.ndarray | None,
    placement: Placement,
    out: np.ndarray,
    threads: int | None,
) -> np.ndarray:
    """Fill ``out`` with the intensity and its noise. Errors come from raw counts, so resampling comes last."""
    calibrated = out if placement.mesh is None else np.empty((2, *data.shape), np.float32)
    _calibrate(counts, data, mask, (calibrated[0], calibrated[1]), threads)
    if placement.mesh is not None:
        placement.apply(calibrated[0], calibrated[1], (out[0], out[1]), threads=threads)
    return out


def _new_channel(
    data: np.ndarray, mask: np.ndarray | None, recipe: tuple[Counts, Placement, tuple[int, ...]]
) -> np.ndarray:
    counts, placement, shape = recipe
    return _fill_channel(counts, data, mask, placement, np.empty((2, *shape), np.float32), 1)


def stack_counts(channels: list[Counts], placements: list[Placement], grid: Grid, threads: int | None) -> Array:
    """Intensity and noise, as (2, channel, y, x). Single precision holds a 14-bit count with 1,000 times to spare."""
    if any(is_lazy(counts.data) for counts in channels):
        return _lazy_stack(channels, placements, grid)
    shape = (2, len(channels), *grid.shape)
    require_memory(4 * int(np.prod(shape, dtype=float)), "The calibrated images", "Crop or bin the maps first.")
    both = np.empty(shape, np.float32)
    for index, (counts, placement) in enumerate(zip(channels, placements, strict=True)):
        _fill_channel(counts, counts.data, counts.mask, placement, both[:, index], threads)
    return both


def _lazy_stack(channels: list[Counts], placements: list[Placement], grid: Grid) -> Array:
    import dask
    import dask.array as da

    parts = []
    for counts, placement in zip(channels, placements, strict=True):
        recipe = (replace(counts, data=np.empty(0), mask=None), placement, grid.shape)
        task = dask.delayed(functools.partial(_new_channel, recipe=recipe))(counts.data, counts.mask)
        parts.append(da.from_delayed(task, (2, *grid.shape), np.float32))
    return da.stack(parts, axis=1)
