"""Resampling an image and its errors, given where each new pixel falls in it."""

import math

import numpy as np

from ..core.engine._compile import kernel, step
from ..core.engine._threads import for_each, spans

# A new pixel is missing if more than this share of it is. Averaging the rest would bias it, because
# what is missing is often the brightest, saturated part.
_MISSING_SHARE = 0.01


def resample(
    intensity: np.ndarray,
    noise: np.ndarray,
    mesh: np.ndarray,
    spacing: int,
    box: tuple[float, float],
    independent: float,
    out: tuple[np.ndarray, np.ndarray],
    threads: int | None,
    propagate: bool = False,
) -> None:
    """
    Average over a box around each new pixel, weighting old pixels by their overlap with it.

    A box of one pixel makes that bilinear interpolation. ``mesh`` (2, row, column) holds the old x and y
    of every ``spacing``-th new pixel, and the mapping is affine in between. The variance is averaged
    like the intensity, then divided by the number of ``independent`` values in a box. That leaves
    interpolated pixels right for later averaging. With ``propagate``, each has its own, smaller variance instead.
    """
    source = [np.ascontiguousarray(array, dtype=out[0].dtype) for array in (intensity, noise)]

    def work(rows: slice) -> None:
        _resample_rows(
            source[0], source[1], mesh, spacing, *box, 1 / independent, propagate, rows.start, rows.stop, *out
        )

    for_each(work, spans(len(out[0]), 64), threads)


@step
def _box_sums(
    intensity: np.ndarray, noise: np.ndarray, x: float, y: float, width: float, height: float
) -> tuple[float, float, float]:
    """The area, intensity and variance of the good pixels in a box."""
    left, bottom = x + 0.5 - 0.5 * width, y + 0.5 - 0.5 * height
    area = total = variance = 0.0
    for row in range(max(0, math.floor(bottom)), min(len(intensity), math.ceil(bottom + height))):
        tall = min(row + 1.0, bottom + height) - max(float(row), bottom)
        for column in range(max(0, math.floor(left)), min(intensity.shape[1], math.ceil(left + width))):
            value, sigma = intensity[row, column], noise[row, column]
            if abs(value) < np.inf and 0 <= sigma < np.inf:
                overlap = tall * (min(column + 1.0, left + width) - max(float(column), left))
                area += overlap
                total += overlap * value
                variance += overlap * sigma * sigma
    return area, total, variance


@step
def _bilinear(intensity: np.ndarray, noise: np.ndarray, x: float, y: float, propagate: bool) -> tuple[float, float]:
    """The same for a box of one pixel that is inside the image. NaN if it touches a bad pixel."""
    column, row = np.uintp(x), np.uintp(y)
    across, up = x - column, y - row
    total = variance = 0.0
    for j in range(2):
        for i in range(2):
            at = (row + np.uintp(j), column + np.uintp(i))
            weight = (up if j else 1 - up) * (across if i else 1 - across)
            total += weight * intensity[at]
            variance += weight * (weight if propagate else 1.0) * noise[at] * noise[at] if noise[at] >= 0 else np.nan
    return total, variance


@kernel
def _resample_rows(
    intensity: np.ndarray,
    noise: np.ndarray,
    mesh: np.ndarray,
    spacing: int,
    width: float,
    height: float,
    variance_factor: float,
    propagate: bool,
    first: int,
    stop: int,
    new_intensity: np.ndarray,
    new_noise: np.ndarray,
) -> None:
    rows, columns = intensity.shape
    interpolating = width == 1 and height == 1
    for row in range(first, stop):
        j, up = row // spacing, row % spacing / spacing
        for i in range(mesh.shape[2] - 1):
            x0, y0 = _mesh_point(mesh, j, i, up)
            x1, y1 = _mesh_point(mesh, j, i + 1, up)
            x_step, y_step = (x1 - x0) / spacing, (y1 - y0) / spacing
            for offset in range(min(spacing, new_intensity.shape[1] - i * spacing)):
                x, y = (x0 + offset * x_step, y0 + offset * y_step) if offset else (x0, y0)
                value = variance = np.nan
                if interpolating and 0 <= x < columns - 1 and 0 <= y < rows - 1:
                    value, variance = _bilinear(intensity, noise, x, y, propagate)
                if not abs(value) + variance < np.inf:
                    value = variance = np.nan
                    if -1 < x < columns and -1 < y < rows:
                        area, total, spread = _box_sums(intensity, noise, x, y, width, height)
                        if area >= (1 - _MISSING_SHARE) * width * height:
                            value, variance = total / area, spread / area
                new_intensity[row, i * spacing + offset] = value
                new_noise[row, i * spacing + offset] = math.sqrt(variance * variance_factor)


@step
def _mesh_point(mesh: np.ndarray, j: int, i: int, up: float) -> tuple[float, float]:
    x, y = mesh[0, j, i], mesh[1, j, i]
    return (x + up * (mesh[0, j + 1, i] - x), y + up * (mesh[1, j + 1, i] - y)) if up else (x, y)
