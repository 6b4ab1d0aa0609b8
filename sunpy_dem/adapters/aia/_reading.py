"""The exposure and the degradation of an AIA image, and whether its values have been divided by either."""

from dataclasses import replace
from os import PathLike

import numpy as np
from astropy.table import Table
from astropy.time import Time

from ..._exceptions import warn
from ..._types import Record
from .._inputs import describe
from ..imager._evidence import saturation_plateau
from ..imager._reading import Degradation, Reading, Shot, exposure_of, heed_evidence, is_rate
from ._degradation import degradation_factor

_SHORT = 0.5  # Seconds. Below it the shutter's timer can misreport.
_SOUND = 1.25  # Sound frames agree with the commanded exposure within about 5%.
_PLATEAU = 15_500.0  # DN: where saturated pixels usually end, after flat-fielding.
# How far another table's factor may be from ours, in its logarithm.
_TOLERANCE, _TOLERANCE_335 = 0.1, 0.25


def aia_reading(
    shot: Shot, mode: str, table: Table | str | PathLike | None, normalised: bool | None, response_meta: Record
) -> Reading:
    image, channel = shot.image, int(shot.channel.removeprefix("AIA "))
    version = response_meta.get("calibration_version")
    factor, source = degradation_factor(channel, shot.grid.date, table, version)
    said = {"apply": False, "corrected": True}.get(mode)
    if isinstance(stated := image.meta.get("deg_cor"), float | int) and 0 < stated < 2:  # As in SDOML.
        if said is False:
            warn(f"DEG_COR says that {describe(image)} is corrected already, yet degradation='apply'. Use 'auto'.")
        else:
            factor, source, said = float(stated), "the header's DEG_COR", True
    degradation = Degradation(factor, _TOLERANCE_335 if channel == 335 else _TOLERANCE, said)

    declared, exptime = _timed(shot, normalised, degradation)
    declared = replace(declared, sensitivity=factor, corrected=bool(said))
    reading = heed_evidence(declared, shot, exptime, normalised, degradation)
    if mode == "auto" and shot.quantum is None and not said and _has_had_arithmetic(shot):
        warn(
            "The values have been processed, and aiapy's correct_degradation leaves no mark. They are assumed not to "
            "be corrected yet. Pass degradation='corrected' if they are, or 'apply' to confirm that they are not."
        )
    if reading.sensitivity != factor:
        source = "found in the values"
    record: Record = {"errors": "aiapy's model, from raw counts", "already_corrected": reading.corrected}
    if mode == "none" and not reading.corrected:
        reading, source = replace(reading, sensitivity=1.0), "not corrected"
    elif mode != "none" and (built_in := response_meta.get("degraded_to")):
        record["degradation_in_response"] = degradation_factor(channel, Time(built_in), table, version)[0]
        reading = replace(reading, sensitivity_of_response=record["degradation_in_response"])
    return replace(
        reading, record=reading.record | record | {"degradation": reading.sensitivity, "degradation_source": source}
    )


def _has_had_arithmetic(shot: Shot) -> bool:
    """AIA's files have no BUNIT, so arithmetic on the Map has added it."""
    return "bunit" in shot.witness.meta


def _timed(shot: Shot, normalised: bool | None, degradation: Degradation) -> tuple[Reading, float]:
    """The reading by the header, and the time that a user would have divided the counts by."""
    image, exptime = shot.image, exposure_of(shot.image)
    commanded = image.meta.get("aimgshce")
    commanded = commanded / 1e3 if isinstance(commanded, int | float | np.number) and commanded > 0 else None
    if exptime == 1 and normalised is not False and (real := _real_exposure(shot, commanded, degradation)):
        return Reading(real[0], real[0], record={"exposure_source": f"EXPTIME was set to 1; {real[1]}"}), real[0]
    reading = Reading(exptime, exptime if is_rate(image, normalised) else None)
    if (
        commanded
        and commanded < _SHORT
        and not 1 / _SOUND < exptime / commanded < _SOUND
        and "exptime" not in image.meta.modified_items
    ):
        warn(
            f"EXPTIME is {exptime:.4g} s for {describe(image)}, but {commanded:g} s was commanded, and the timer can "
            "misreport short exposures. The commanded time is used. To overrule that, delete meta['aimgshce']."
        )
        reading = replace(
            reading, exposure=commanded, record={"exposure_source": f"AIMGSHCE, for an EXPTIME of {exptime:g}"}
        )
    return reading, exptime


def _real_exposure(shot: Shot, commanded: float | None, degradation: Degradation) -> tuple[float, str] | None:
    """Some pipelines normalise, and set EXPTIME to 1. Noise and saturation depend on what it was."""
    factor = None if shot.quantum in (None, 1.0) else 1 / (shot.quantum * max(round(shot.pixels), 1))  # type: ignore[operator]
    if commanded:
        if abs(commanded - 1) < 0.01:
            return None
        # A loss of sensitivity can look like the few per cent by which an exposure falls short of its command.
        shortfall = factor and np.log(factor / commanded)
        if shortfall is not None and abs(shortfall) < min(0.06, abs(shortfall - np.log(degradation.factor))):
            return factor, "found in the values"  # type: ignore[return-value]
        return commanded, "the commanded AIMGSHCE"
    if factor and abs(factor - 1) > 1e-4 and abs(np.log(factor / degradation.factor)) > degradation.tolerance:
        if degradation.declared is None:
            warn(
                "EXPTIME is 1, and the values are whole counts divided by some factor, which is taken to be the real "
                "exposure. If it holds the degradation too, pass degradation='corrected'; if not, 'apply'."
            )
        return factor / (degradation.factor if degradation.declared else 1), "found in the values"
    if factor is None and (top := saturation_plateau(shot.witness.data)) and not 0.9 < top / _PLATEAU < 1.2:
        warn(
            f"EXPTIME is 1 for {describe(shot.image)}, and its values level off at {top:.5g}, which is taken as "
            "saturation. Restore the real exposure in meta['exptime'], and pass normalised=True."
        )
        return _PLATEAU / top / (degradation.factor if degradation.declared else 1), "from the level of saturation"
    return None
