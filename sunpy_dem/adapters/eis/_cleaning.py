"""Telling a line's measurements from its failed fits, and giving errors to those that have none."""

from collections.abc import Sequence

import astropy.units as u
import numpy as np
from scipy.ndimage import median_filter

from ..._types import Record
from ...response._labels import parse_line
from ...response._units import conversion
from ._lines import LineData

_UNMEASURABLE = 0.01  # erg / (cm2 s sr): far less than one photon in any exposure.
_FAILED_FIT = 0.03  # Of both the line's median and its neighbourhood's.
_NOISY, _LEAST_PIXELS = 0.35, 100  # The scatter between pixels, as a share of the median.
_FLOOR_SHARE, _LEAST_FLOOR = 0.05, 1.0  # Of the line's median, and in erg / (cm2 s sr).


def noise_scatter(lines: Sequence[LineData]) -> list[float]:
    """
    The scatter between pixels of each line that is mostly noise, and zero for the others.

    That can only be told where some line is smooth, which shows that the Sun is.
    """
    shares, medians = np.zeros((2, len(lines)))
    for index, line in enumerate(lines):
        values = np.where(line.intensity > 0, line.intensity, np.nan) if line.error is None else line.intensity
        bends = abs(np.diff(values, 2, axis=0)) if np.ndim(values) == 2 else np.empty(0)
        if np.isfinite(bends).sum() >= _LEAST_PIXELS:
            medians[index] = np.nanmedian(values)
            shares[index] = 1.48 * np.nanmedian(bends) / np.sqrt(6) / max(abs(medians[index]), 1e-300)
    smooth = shares[medians != 0].min(initial=np.inf) < _NOISY / 3
    return (abs(medians) * shares * (shares > _NOISY) * smooth).tolist()


def cleaned(
    line: LineData, unit: u.UnitBase, noise_floor: float | None, has_systematic: bool, scatter: float
) -> tuple[np.ndarray, np.ndarray, Record]:
    """Intensity and noise in ``unit``, with NaN for whatever is not a measurement."""
    known = line.unit is not None and parse_line(line.label)
    factor = conversion(line.unit, unit, line.label, "intensity") if known else 1.0
    values = np.asarray(line.intensity * factor)
    positive = values[(values > 0) & (values < np.inf)]
    # Rounded, so that one bad pixel does not change the errors of all the others.
    typical = float(f"{np.median(positive):.0e}") if positive.size else 0.0
    if line.error is None:
        floor = (
            max(_FLOOR_SHARE * typical, _LEAST_FLOOR)
            if noise_floor is None
            else float(u.Quantity(noise_floor, unit).value)
        )
        if noise_floor is None and scatter:
            # A fit that cannot be negative finds a line in noise, so such a line's median is no measurement either.
            floor = max(floor, float(f"{np.hypot(scatter * factor, typical):.1e}"))
        if not 0 <= floor < np.inf:
            raise ValueError(f"noise_floor must be zero or more, not {noise_floor}.")
        errors, kind = np.full(values.shape, floor), f"a noise floor of {floor:g}"
        nearby = median_filter(np.nan_to_num(values), size=7) if values.ndim else 0.0
        missing = values < np.maximum(_UNMEASURABLE, _FAILED_FIT * np.minimum(nearby, typical))
    else:
        errors, kind = np.asarray(line.error * factor), "as given"
        # eispac gives a non-detection zero intensity and zero error. A failed fit has next to none of either.
        stated = (errors > 0) | ((errors == 0) & (values > 0) & has_systematic)
        missing = ~stated | ~np.isfinite(errors) | (np.hypot(values, errors) < min(_UNMEASURABLE, typical / 1e3))
    missing = missing | ~np.isfinite(values)
    record = {
        "source": line.source,
        "label": line.label,
        "unit_factor": factor,
        "errors": kind,
        "missing_pixels": int(missing.sum()),
        "mostly_noise": bool(scatter),
    }
    return np.where(missing, np.nan, values), np.where(missing, np.nan, errors), record
