"""
Averaging each channel as far as its noise demands, over neighbours that look alike.

A neighbour's weight is a window, sized to bring the channel to a wanted signal-to-noise ratio, times a likeness.
The likeness is shared by all channels: it falls where any of them differs by more than its noise. It is judged on a
guide, which is a 3 x 3 mean for a first pass of small windows, and that pass's result for the second.
So a loop that shows in a bright channel, or in one faint channel alone, keeps its edges in all of them.
"""

from typing import NamedTuple

import numpy as np

from .engine._compile import Channels, kernel, size_of, sized, step
from .engine._simd import (
    WIDTH,
    any_lane,
    load_single,
    maximum,
    minimum,
    single,
    single_scratch,
    sqrt,
    store_single,
    where,
)
from .engine._threads import for_each, spans

#: The furthest neighbour, in pixels.
RADIUS = 9


class _Pass(NamedTuple):
    """``benchmarks/pooling.py`` has the scenes on which the values were chosen."""

    radius: int
    #: Channels that differ by this share of their level look alike, however well they are measured.
    same_share: float
    #: In chi-squared: what each channel may differ by, and the sum of the excess at which a weight is zero.
    allowance: float
    unlike: float
    #: The error that pooling itself adds, as a share of the intensity.
    blurring: float


_GUIDE, _FINAL = _Pass(3, 0.04, 5.0, 20.0, 0.0), _Pass(RADIUS, 0.05, 8.0, 16.0, 0.03)
_MARGIN = RADIUS + _GUIDE.radius + 1
_STRIP = 128
# The planes of a strip: the data, the guide that likeness is judged on, and one pixel's typical variance.
_VALUE, _VARIANCE, _LEVEL, _LEVEL_VARIANCE, _TYPICAL = range(5)


def pooled(intensity: np.ndarray, noise: np.ndarray, snr: float, threads: int | None) -> tuple[np.ndarray, np.ndarray]:
    """Arrays of shape (channel, y, x). A pixel that is missing, or that has ``snr`` already, stays as it is."""
    channels, rows, columns = intensity.shape
    out = np.empty((2, *intensity.shape), np.result_type(intensity.dtype.type, np.float32))
    inner, units = columns + -columns % WIDTH, _units(noise)

    def work(strip: slice) -> None:
        low, high, height = max(strip.start - _MARGIN, 0), min(strip.stop + _MARGIN, rows), strip.stop - strip.start
        planes = np.full((5, channels, height + 2 * _MARGIN, inner + 2 * _MARGIN + WIDTH), np.nan, np.float32)
        top, across = low - strip.start + _MARGIN, slice(_MARGIN, _MARGIN + inner)
        with np.errstate(all="ignore"):
            for plane, array in zip(planes, (intensity, noise), strict=False):
                plane[:, top : top + high - low, _MARGIN : _MARGIN + columns] = array[:, low:high] * (1 / units)
            _smooth(planes)
            guide = np.empty((3, channels, height + 2 * RADIUS, inner), np.float32)
            _pool(sized(channels), planes, snr, _GUIDE, guide)
            planes[_LEVEL, :, _MARGIN - RADIUS : RADIUS - _MARGIN, across] = guide[0]
            planes[_LEVEL_VARIANCE, :, _MARGIN - RADIUS : RADIUS - _MARGIN, across] = guide[1] ** 2
            found = np.empty((3, channels, height, inner), np.float32)
            _pool(sized(channels), planes, snr, _FINAL, found)
            for target, new, old in zip(out, found, (intensity, noise), strict=False):
                target[:, strip] = np.where(found[2, ..., :columns] > 0, new[..., :columns] * units, old[:, strip])

    for_each(work, spans(rows, _STRIP), threads)
    return out[0], out[1]


def _units(noise: np.ndarray) -> np.ndarray:
    """A power of two near each channel's noise, so that any unit fits in single precision."""
    stride = max(1, int(np.sqrt(noise[0].size) / 100))
    samples = (each[(each > 0) & (each < np.inf)] for each in noise[:, ::stride, ::stride])
    return np.array(
        [2.0 ** np.round(np.log2(np.median(each))) if each.size else 1.0 for each in samples], noise.dtype.type
    )[:, None, None]


@kernel
def _smooth(planes: np.ndarray) -> None:
    """Make the guide a 3 x 3 binomial mean. The errors become variances, and -1 for a missing pixel."""
    _, channels, rows, width = planes.shape
    size = channels * rows * width
    for at in range(0, size - WIDTH + 1, WIDTH):
        _clean(planes, at, size)
    for at in range(size - size % WIDTH, size):  # These are in the margin.
        planes.flat[at], planes.flat[size + at] = 0.0, -1.0
    for at in range(width + 1, size - width - WIDTH, WIDTH):
        weight = total = spread = typical = single(0.0)
        for j in range(-1, 2):
            for i in range(-1, 2):
                variance = load_single(planes, size + at + j * width + i)
                share = where(variance >= 0.0, single((2 - abs(i)) * (2 - abs(j))), 0.0)
                weight += share
                total += share * load_single(planes, at + j * width + i)
                spread += share * share * variance
                typical += share * variance
        store_single(planes, _LEVEL * size + at, total / weight)
        store_single(planes, _LEVEL_VARIANCE * size + at, spread / (weight * weight))
        store_single(planes, _TYPICAL * size + at, typical / weight)


@step
def _clean(planes: np.ndarray, at: int, size: int) -> None:
    value, sigma = load_single(planes, at), load_single(planes, size + at)
    present = (abs(value) < 1e18) & (sigma > 0.0) & (sigma < 1e18)
    store_single(planes, at, where(present, value, 0.0))
    store_single(planes, size + at, where(present, sigma * sigma, -1.0))


@kernel
def _pool(channels: Channels, planes: np.ndarray, snr: float, tuning: _Pass, out: np.ndarray) -> None:
    """``out`` gets the mean, its error, and one where they are new. It is for the middle rows."""
    n, (_, _, rows, width), (_, _, out_rows, out_width) = size_of(channels), planes.shape, out.shape
    radius, same_share, allowance, unlike, blurring = tuning
    plane, size = rows * width, n * rows * width
    level, sharpness, narrowness = single_scratch(n), single_scratch(n), single_scratch(n)
    weights, totals, spreads = single_scratch(n), single_scratch(n), single_scratch(n)
    for y in range(out_rows):
        for x in range(0, out_width, WIDTH):
            centre, widest = (y + (rows - out_rows) // 2) * width + x + _MARGIN, single(1.0)
            for c in range(n):
                level[c], variance = (
                    load_single(planes, _LEVEL * size + c * plane + centre),
                    load_single(planes, _LEVEL_VARIANCE * size + c * plane + centre),
                )
                sharpness[c] = 1.0 / (2.0 * variance + (same_share * same_share) * level[c] * level[c])
                # A window, less its unlike pixels, holds about as many as its radius squared.
                needed = (
                    snr
                    * snr
                    * load_single(planes, _TYPICAL * size + c * plane + centre)
                    / maximum(level[c] * abs(level[c]), 1e-30)
                )
                radius2 = minimum(maximum(needed, 1.0), (radius + 0.5) ** 2)
                radius2 = where(load_single(planes, size + c * plane + centre) > 0.0, radius2, 1.0)
                narrowness[c], widest = 1.0 / radius2, maximum(radius2, widest)
                weights[c] = totals[c] = spreads[c] = 0.0
            reach = 0
            while reach < radius and any_lane(widest > (reach + 1) ** 2):
                reach += 1

            for j in range(-reach, reach + 1):
                for i in range(-reach, reach + 1):
                    distance2, at = single(i * i + j * j), centre + j * width + i
                    if not any_lane(distance2 < widest):
                        continue
                    difference = single(0.0)
                    for c in range(n):
                        gap = load_single(planes, _LEVEL * size + c * plane + at) - level[c]
                        difference += maximum(gap * gap * sharpness[c] - allowance, 0.0)  # NaN adds nothing.
                    likeness = maximum(1.0 - difference * (1 / unlike), 0.0)
                    likeness *= likeness
                    for c in range(n):
                        window = 1.0 - distance2 * narrowness[c]
                        if any_lane(window > 0.0):
                            variance = load_single(planes, size + c * plane + at)
                            weight = where((window > 0.0) & (variance > 0.0), window * likeness, 0.0)
                            weights[c] += weight
                            totals[c] += weight * load_single(planes, c * plane + at)
                            spreads[c] += weight * weight * variance

            for c in range(n):
                inverse, to = 1.0 / weights[c], (c * out_rows + y) * out_width + x
                mean = totals[c] * inverse
                blur = blurring * mean * (1.0 - inverse)
                store_single(out, to, mean)
                store_single(out, out.size // 3 + to, sqrt(spreads[c] * inverse * inverse + blur * blur))
                store_single(out, 2 * out.size // 3 + to, where(narrowness[c] < 1.0, single(1.0), 0.0))
