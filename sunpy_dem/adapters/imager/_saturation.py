"""
Which saturated pixels are really that bright.

Charge that a pixel cannot hold spills along its column, and fills pixels that may be faint. Such a streak stands
above its sides by more than the point-spread function allows. So does a particle's spike, on every side.
"""

import numpy as np
from scipy.ndimage import binary_dilation

_SHORTEST_STREAK = 4  # Pixels.
_STEEPEST = 0.3  # A side below this share of saturation is not the flank of a saturated source.


def _runs(marked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each pixel, the nearest columns that are not marked, to its left and its right. They may be off the edge."""
    columns = np.arange(marked.shape[1])
    left = np.maximum.accumulate(np.where(marked, -1, columns), axis=1)
    right = np.minimum.accumulate(np.where(marked, len(columns), columns)[:, ::-1], axis=1)[:, ::-1]
    return left, right


def _sides(saturated: np.ndarray, share: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The length of each pixel's saturated run along its row, and whether each end that is known is faint."""
    left, right = _runs(saturated)
    beside = np.pad(np.nan_to_num(share, nan=-1), [(0, 0), (1, 1)], constant_values=-1)
    higher = np.maximum(*(np.take_along_axis(beside, each + 1, axis=1) for each in (left, right)))
    return right - left - 1, np.where(higher > -1, higher < _STEEPEST, right - left <= 2)


def bloomed(saturated: np.ndarray, share: np.ndarray) -> np.ndarray:
    """The streaks with the partly filled pixel at each end, and spikes. ``share`` is each value over saturation."""
    width, steep_across = _sides(saturated, share)
    height, steep_along = (each.T for each in _sides(saturated.T, share.T))
    streak = saturated & steep_across & (height >= _SHORTEST_STREAK) & (height > width)
    spike = saturated & steep_across & steep_along & (np.maximum(width, height) <= 2)
    return streak | spike | (binary_dilation(streak, np.ones((3, 1), bool)) & ~saturated)
