"""
Which saturated pixels are really that bright.

Charge that a pixel cannot hold spills along its column, and fills pixels that may be faint. Such a streak stands
above its sides by more than the point-spread function allows.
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


def bloomed(saturated: np.ndarray, share: np.ndarray) -> np.ndarray:
    """The streaks, and the partly filled pixel at each end. ``share`` is each pixel's value over saturation."""
    left, right = _runs(saturated)
    below, above = (each.T for each in _runs(saturated.T))
    beside = np.pad(np.nan_to_num(share, nan=1), [(0, 0), (1, 1)], constant_values=1)
    sides = np.maximum(*(np.take_along_axis(beside, each + 1, axis=1) for each in (left, right)))
    streak = saturated & (sides < _STEEPEST) & (above - below > np.maximum(_SHORTEST_STREAK, right - left))
    return streak | (binary_dilation(streak, np.ones((3, 1), bool)) & ~saturated)
