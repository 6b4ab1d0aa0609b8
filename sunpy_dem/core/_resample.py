"""Errors from inverting the data again with fresh noise."""

from collections.abc import Callable

import numpy as np

from .engine._compile import kernel, step

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@step
def _mix(key: np.uint64) -> np.uint64:
    """The SplitMix64 hash (Steele, Lea & Flood 2014)."""
    key = (key ^ (key >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    key = (key ^ (key >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return key ^ (key >> np.uint64(31))


@kernel
def _add_noise(intensity: np.ndarray, error: np.ndarray, keys: np.ndarray, first: int, out: np.ndarray) -> None:
    """Gaussian noise that depends only on the channel's key and the pixel's index, not on the tiling."""
    for i in range(len(intensity)):
        for p in range(intensity.shape[1]):
            bits = _mix(keys[i] + _GOLDEN * np.uint64(first + p))
            radius = np.sqrt(-2.0 * np.log(((bits >> np.uint64(32)) + 0.5) / 2.0**32))
            angle = 2.0 * np.pi * (bits & np.uint64(0xFFFFFFFF)) / 2.0**32
            out[i, p] = intensity[i, p] + error[i, p] * radius * np.cos(angle)


@kernel
def _accumulate(values: np.ndarray, count: np.ndarray, mean: np.ndarray, squares: np.ndarray) -> None:
    """Welford's running variance, passing over NaN."""
    for p in range(len(values)):
        if values[p] == values[p]:
            count[p] += 1.0
            change = values[p] - mean[p]
            mean[p] += change / count[p]
            squares[p] += change * (values[p] - mean[p])


def resampled_deviation(
    invert: Callable[[np.ndarray], np.ndarray],
    intensity: np.ndarray,
    error: np.ndarray,
    first_pixel: int,
    samples: int,
    seed: int,
) -> np.ndarray:
    """The standard deviation of ``invert(intensity + noise)``, in memory that does not grow with ``samples``."""
    keys = np.random.default_rng(seed)
    noisy = np.empty_like(intensity)
    for sample in range(samples):
        _add_noise(intensity, error, keys.integers(2**64, size=len(noisy), dtype=np.uint64), first_pixel, noisy)
        values = invert(noisy)
        if sample == 0:
            count, mean, squares = np.zeros((3, values.size))
        _accumulate(values.ravel(), count, mean, squares)
    return np.sqrt(squares / np.where(count > 1, count - 1, np.nan)).reshape(values.shape)
