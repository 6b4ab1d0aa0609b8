"""What an imager's pixel values mean: by its header, by the user's word, and by the values themselves."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import astropy.units as u
import numpy as np
from sunpy.map import GenericMap

from ..._exceptions import warn
from ..._types import Record
from ...containers._grid import Grid
from .._inputs import describe

_NATIVE = 0.03  # Plate scales differ from the nominal by less than this.
_SAME_FACTOR = 5e-5  # As near as single precision can show.


class Shot(NamedTuple):
    """One image of a set."""

    channel: str
    image: GenericMap
    #: The image before it was reprojected, or else itself.
    witness: GenericMap
    grid: Grid
    #: How many of the detector's pixels make one of the image's.
    pixels: float
    #: The value of one count, if the data show it.
    quantum: float | None


@dataclass(frozen=True)
class Reading:
    #: In seconds.
    exposure: float
    #: The time that the values were divided by, if they were.
    divisor: float | None = None
    #: The share of its first sensitivity that the channel had, and whether the values were divided by it.
    sensitivity: float = 1.0
    corrected: bool = False
    #: The share that the response has in it.
    sensitivity_of_response: float = 1.0
    #: A factor on the level of saturation.
    headroom: float = 1.0
    #: In place of the camera's.
    variance: Callable[..., np.ndarray] | None = None
    record: Record = field(default_factory=dict)

    @property
    def to_counts(self) -> float:
        return (self.divisor or 1) * (self.sensitivity if self.corrected else 1)

    @property
    def to_rate(self) -> float:
        return self.sensitivity_of_response / (self.exposure * self.sensitivity)


def exposure_of(image: GenericMap) -> float:
    seconds = image.meta.get("exptime", image.meta.get("xposure"))
    if not isinstance(seconds, int | float | np.number) or not 0 < seconds < np.inf:
        raise ValueError(
            f"The exposure time of {describe(image)} is {seconds!r}, so it holds no signal that can be calibrated. "
            "Leave it out, use the next frame, or set meta['exptime']."
        )
    return float(seconds)


def _says_rate(text: str) -> bool | None:
    """`None` if it is not a unit of counts."""
    spelt = text.lower().replace("seconds", "s").replace("second", "s").replace("sec", "s").replace(" per ", "/")
    spelt = spelt.replace("counts", "ct").replace("pixel", "pix").replace("dn", "DN").replace("adu", "DN")
    unit = u.Unit(spelt, parse_strict="silent")
    for count, rate in itertools.product((u.one, u.DN, u.ct, u.DN / u.pix, u.ct / u.pix), (False, True)):
        if unit == (count / u.s if rate else count):
            return rate
    return None


def is_rate(image: GenericMap, normalised: bool | None) -> bool:
    """Whether the values are per second. Dividing a Map by its exposure changes its unit and not EXPTIME."""
    if normalised is not None:
        return normalised
    stated = {
        text: _says_rate(text) for key in ("bunit", "pixlunit") if (text := str(image.meta.get(key) or "").strip())
    }
    for text, rate in stated.items():
        if rate is None:
            raise ValueError(
                f"The unit of {describe(image)} is {text}, not DN or DN/s. Pass the original map, or, if only the "
                "header is wrong, normalised=True or False (--normalised yes or no)."
            )
    return any(stated.values())


class Degradation(NamedTuple):
    """What is known of a channel's loss of sensitivity, for recognising it in the data."""

    factor: float
    #: How far, in its logarithm, the factor from another table may be.
    tolerance: float
    #: What the user or the header has said of whether the values were divided by it.
    declared: bool | None


def heed_evidence(
    declared: Reading, shot: Shot, exptime: float, normalised: bool | None, degradation: Degradation | None = None
) -> Reading:
    """
    Raw counts are whole numbers, so values that are whole numbers over some factor show what was taken out.

    The evidence is followed, with a warning, unless the user has said otherwise. Whole numbers prove nothing.
    """
    if shot.quantum in (None, 1.0):
        return declared
    assert shot.quantum is not None
    taken_out = [1 / (shot.quantum * parts) for parts in {1, max(round(shot.pixels), 1)}]
    parts = max(round(shot.pixels), 1) * shot.quantum
    if abs(parts - round(parts)) < 1e-6 * parts:  # Means of binned pixels.
        return declared
    found = _explanation(taken_out, declared, exptime, degradation)
    if found is None:
        warn(
            f"The values of {describe(shot.image)} are whole counts divided by {min(taken_out):.4g}, which is neither "
            "its exposure nor its degradation. They are taken as its header says. Pass the original map."
        )
        return declared
    rate, loss = found
    differences = [
        (
            rate != (declared.divisor is not None),
            rate,
            normalised,
            "exposure time",
            "normalised=True (--normalised yes)",
        ),
        (
            (loss is not None) != declared.corrected,
            loss is not None,
            degradation and degradation.declared,
            "degradation",
            "degradation='corrected'",
        ),
    ]
    reading = replace(
        declared, record=declared.record | {"counts_were_divided_by": (exptime if rate else 1) * (loss or 1)}
    )
    for differs, divided, said, what, keyword in differences:
        if differs and (said is not None or not divided):
            warn(
                f"The values of {describe(shot.image)} look as if they were {'' if divided else 'not '}divided by the "
                f"{what}, against what was declared. The declaration is followed: check it."
            )
            return declared
        if differs:
            warn(
                f"The values are whole counts divided by the {what}, which their headers do not say. It is not "
                f"taken out a second time. Pass {keyword} to confirm that."
            )
    reading = replace(reading, divisor=exptime if rate else None)
    return reading if loss is None else replace(reading, sensitivity=loss, corrected=True)


def _explanation(
    taken_out: list[float], declared: Reading, exptime: float, degradation: Degradation | None
) -> tuple[bool, float | None] | None:
    """Whether the exposure is in one of the factors, and the degradation that is, if any."""
    for factor, rate in itertools.product(taken_out, (declared.divisor is not None, declared.divisor is None)):
        if abs(np.log(factor / (exptime if rate else 1))) < _SAME_FACTOR:
            return rate, (1.0 if declared.corrected and abs(np.log(declared.sensitivity)) < 0.05 else None)
    if degradation is None:
        return None
    losses = [(factor / (exptime if rate else 1), rate) for factor in taken_out for rate in (False, True)]
    loss, rate = min(
        losses, key=lambda each: abs(np.log(each[0] / degradation.factor)) + 0.01 * (each[1] != bool(declared.divisor))
    )
    return (rate, loss) if abs(np.log(loss / degradation.factor)) < degradation.tolerance else None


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
            "pass binning='sum'. Pass 'mean' to confirm, or 'sample' if they were interpolated "
            "by Map.resample."
        )
    return binning or "mean"
