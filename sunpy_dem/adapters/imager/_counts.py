"""Turning an imager's pixel values into rates with errors."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from sunpy.map import GenericMap

from ..._types import Array, Record
from ...containers._grid import Grid
from ...containers._stack import is_lazy
from ...core.engine._memory import require_memory
from ...core.engine._threads import for_each, spans
from .._alignment import Placement
from .._inputs import describe
from ._evidence import sample_of
from ._saturation import bloomed

_STRIP_PIXELS = 2**17
_RIM = 2  # Pixels.
_MOST_COUNTS = 100  # Times saturation. Anything higher is a marker of a bad pixel.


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
    #: A stored value that, in runs from an edge, marks where there were no pixels.
    fill: float | None
    #: Whether saturated pixels become lower limits.
    keep_limits: bool

    @classmethod
    def of(cls, image: GenericMap, **calibration: object) -> "Counts":
        blank = image.meta.get("blank")
        blank = blank if isinstance(blank, int | float | np.number) and blank else None  # Zero is a real count.
        return cls(describe(image), image.data, image.mask, blank, **calibration)  # type: ignore[arg-type]


def _outside(data: np.ndarray, fill: float, to_counts: float) -> np.ndarray:
    """The fill that reaches an edge of an image, and the rim into which a spline has mixed it."""
    filled = abs(np.asarray(data, np.float32) - np.float32(fill)) < 0.05 / to_counts
    outside = np.zeros_like(filled)
    for marks, found in ((filled, outside), (filled.T, outside.T)):
        for direction in (np.s_[:, :], np.s_[:, ::-1]):
            found[direction] |= np.logical_and.accumulate(marks[direction], axis=1)
    is_frame = np.array_equal(outside, outside.all(axis=0) | outside.all(axis=1)[:, None])  # As from padding.
    for each in (outside, outside.T) * (0 if is_frame else _RIM):
        each[1:] |= each[:-1]
        each[:-1] |= each[1:]
    return outside


def _calibrate(
    counts: Counts, data: np.ndarray, mask: np.ndarray | None, out: tuple[np.ndarray, np.ndarray], threads: int | None
) -> np.ndarray:
    """Returns which pixels are saturated."""
    sample = sample_of(data) * counts.to_counts
    sample = sample[sample > -1e4]
    if (negative := np.count_nonzero(sample < counts.dark_limit)) > max(0.05 * sample.size, 8):
        raise ValueError(
            f"{negative / sample.size:.0%} of {counts.name} is far below zero, so it looks like a difference "
            "image and not calibrated counts. Pass the original. To remove a background, see sunpy_dem.analysis."
        )
    saturated = np.zeros(data.shape, bool)
    outside = None if counts.fill is None else _outside(data, counts.fill, counts.to_counts)

    def work(rows: slice) -> None:
        with np.errstate(all="ignore"):
            raw = np.ma.filled(data[rows].astype(np.float32), np.nan)
            if counts.blank is not None:
                raw[raw == counts.blank] = np.nan
            if outside is not None:
                raw[outside[rows]] = np.nan
            if mask is not None:
                raw[np.broadcast_to(mask, data.shape)[rows].astype(bool)] = np.nan
            raw *= counts.to_counts
            if (high := raw >= counts.valid[1]).any():
                saturated[rows] = high & (raw < _MOST_COUNTS * counts.valid[1])
            raw[(raw <= counts.valid[0]) | high] = np.nan
            np.multiply(raw, counts.to_rate, out=out[0][rows])
            np.multiply(np.sqrt(counts.variance(raw)), counts.to_rate, out=out[1][rows])

    for_each(work, spans(len(data), max(1, _STRIP_PIXELS // data.shape[1])), threads)
    return saturated


def _fill_channel(
    counts: Counts,
    data: np.ndarray,
    mask: np.ndarray | None,
    placement: Placement,
    out: Sequence[np.ndarray],
    threads: int | None,
) -> Record:
    """
    Fill ``out`` with the intensity, its noise, and any lower limits over its zeros. Returns what was saturated.

    Errors come from raw counts, so resampling comes last.
    """
    intensity, noise = out[:2] if placement.mesh is None else np.empty((2, *data.shape), np.float32)
    saturated = _calibrate(counts, data, mask, (intensity, noise), threads)
    record, limits = {"saturated_pixels": int(np.count_nonzero(saturated))}, None
    if record["saturated_pixels"] and counts.keep_limits:
        level = counts.valid[1] * counts.to_rate
        box = tuple(
            slice(max(at[0] - 2, 0), at[-1] + 3) for at in (np.flatnonzero(saturated.any(axis=a)) for a in (1, 0))
        )
        spilt = bloomed(saturated[box], intensity[box] / level)
        intensity[box][spilt] = noise[box][spilt] = np.nan
        limits = out[2] if placement.mesh is None else np.zeros(data.shape, np.float32)
        limits[box] = level * (saturated[box] & ~spilt)
        record["bloomed_pixels"] = int(spilt.sum())
    if placement.mesh is not None:
        placement.apply(intensity, noise, (out[0], out[1]), threads=threads)
        if limits is not None:
            found = placement.limits(intensity, limits, out[0], threads)
            out[2][found > 0] = found[found > 0]
    return record


def _new_channel(
    data: np.ndarray, mask: np.ndarray | None, recipe: tuple[Counts, Placement, tuple[int, ...]]
) -> np.ndarray:
    counts, placement, shape = recipe
    out = np.zeros((3, *shape), np.float32)
    _fill_channel(counts, data, mask, placement, list(out), 1)
    return out


class Stacked(NamedTuple):
    """Arrays of shape (channel, y, x). Single precision holds a 14-bit count with 1,000 times to spare."""

    intensity: Array
    noise: Array
    #: The ``lower_limit``, if there may be any.
    layers: dict[str, Array]
    #: For each channel.
    records: list[Record]


def stack_counts(channels: list[Counts], placements: list[Placement], grid: Grid, threads: int | None) -> Stacked:
    if any(is_lazy(counts.data) for counts in channels):
        intensity, noise, limits = _lazy_stack(channels, placements, grid)
        return Stacked(intensity, noise, {"lower_limit": limits}, [{} for _ in channels])
    shape = (len(channels), *grid.shape)
    require_memory(8 * int(np.prod(shape, dtype=float)), "The calibrated images", "Crop or bin the maps first.")
    intensity, noise = np.empty((2, *shape), np.float32)
    limits = np.zeros(shape, np.float32)  # Its pages cost nothing until they are written to.
    records = [
        _fill_channel(counts, counts.data, counts.mask, placement, out, threads)
        for counts, placement, *out in zip(channels, placements, intensity, noise, limits, strict=True)
    ]
    return Stacked(
        intensity, noise, {"lower_limit": limits} if any("bloomed_pixels" in each for each in records) else {}, records
    )


def _lazy_stack(channels: list[Counts], placements: list[Placement], grid: Grid) -> Array:
    import dask
    import dask.array as da

    parts = []
    for counts, placement in zip(channels, placements, strict=True):
        recipe = (replace(counts, data=np.empty(0), mask=None), placement, grid.shape)
        task = dask.delayed(functools.partial(_new_channel, recipe=recipe))(counts.data, counts.mask)
        parts.append(da.from_delayed(task, (3, *grid.shape), np.float32))
    return da.stack(parts, axis=1)
