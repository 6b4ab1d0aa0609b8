"""What an image's own values show of how it was processed. Headers do not follow arithmetic on the data."""

import numpy as np
from sunpy.map import GenericMap

from ..._types import Array
from ...containers._stack import is_lazy

_LEAST_LEVELS = 8  # Distinct values, of which at least half as many are one count apart.
_LONG_RUN = 32  # Noise never repeats a value so often.


def sample_of(data: np.ndarray) -> np.ndarray:
    """About 40,000 finite values from all over an image."""
    stride = max(1, int(np.sqrt(data.size) / 200))
    values = np.asarray(np.ma.filled(data[::stride, ::stride].astype(float), np.nan)).ravel()
    return values[np.isfinite(values)]


def count_quantum(data: Array) -> float | None:
    """The value of one count, if the data are whole counts times one factor. Interpolated data are not."""
    if is_lazy(data):
        return None
    levels = np.unique(sample_of(data))
    if levels.size and (levels == levels.round()).all():
        return 1.0
    levels = levels[np.argsort(abs(levels))]
    if len(levels) < _LEAST_LEVELS:
        return None
    gaps = np.diff(np.sort(levels[:2000]))
    single = gaps[gaps < 1.1 * gaps.min()]
    if len(single) < _LEAST_LEVELS // 2 or abs(levels[0]) > 1e5 * gaps.min():
        return None
    quantum = single.mean()
    for count in 2 ** np.arange(np.log2(len(levels)) + 1).astype(int):  # Each larger multiple sharpens the next.
        if (whole := (levels[:count] / quantum).round()).any():
            quantum = levels[:count] @ whole / (whole @ whole)
    on_lattice = abs(levels / quantum - (levels / quantum).round()) < 0.03
    return float(quantum) if on_lattice.mean() > 0.98 else None


def edge_fill(image: GenericMap) -> float | None:
    """The value that rotating or registering put where the image had no pixels: zero, or the image's least."""
    data = image.data
    if is_lazy(data) or min(data.shape) < 4:
        return None
    edges = [np.asarray(edge) for edge in (data[0], data[-1], data[:, 0], data[:, -1])]
    middle = (data[len(data) // 2], data[:, data.shape[1] // 2])
    if any(len(np.unique(line)) < len(line) / 2 for line in middle):  # With no noise, a level edge shows nothing.
        return None
    for edge in edges:
        starts = np.append(0, np.flatnonzero(edge[1:] != edge[:-1]) + 1)
        runs = np.diff(starts, append=len(edge))
        value = float(edge[starts[runs.argmax()]])
        is_long = runs.max() >= min(_LONG_RUN, max(8, len(edge) // 4))
        if is_long and value <= max(0, sample_of(data).min(initial=np.inf)):
            return value
    return None


def saturation_plateau(data: Array) -> float | None:
    """The greatest value, if so many pixels crowd below it that they must be saturated."""
    if is_lazy(data) or not (values := np.asarray(data)[np.isfinite(data)]).size:
        return None
    top = float(values.max())
    crowd = np.count_nonzero(values > 0.88 * top)
    below = np.count_nonzero(values > 0.66 * top) - crowd
    return top if crowd >= 10 and crowd > below and np.percentile(values, 25) < 0.5 * top else None
