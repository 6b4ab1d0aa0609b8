"""What an AIA header says is wrong with its image."""

import numpy as np
from sunpy.map import GenericMap

from ..._exceptions import warn
from ...containers._stack import is_lazy
from .._inputs import date_of, describe
from ..imager._evidence import sample_of
from ..imager._reading import Shot, exposure_of

# The bits of QUALITY that matter, as aiapy lists them. Bit 30 only marks near-real-time data.
_FAULTS = {
    12: "outside science pointing",
    13: "in an eclipse",
    14: "with the Sun out of view",
    15: "in safe mode",
    16: "as a dark",
    17: "with the image stabiliser's loop open",
    18: "for calibration",
    20: "out of focus",
    31: "but marked as not available",
}
_POINTING_KEYS = {"cdelt1", "crpix1", "crota2", "pc1_1", "lvl_num"}


def require_calibrated(image: GenericMap) -> None:
    if "helioviewer" in image.meta or image.data.dtype.itemsize == 1:
        raise ValueError(
            f"This is an 8-bit JPEG 2000 browse image, not calibrated counts: {describe(image)}. "
            "Use the level 1 FITS file."
        )
    # SolarSoft's read_sdo writes LVL_NUM = 0.5 on level 1 data.
    if float(image.meta.get("lvl_num", 1)) < 0.5:
        raise ValueError(
            f"This is level 0 data, with no dark or flat-field correction: {describe(image)}. Use level 1 or 1.5."
        )
    date_of(image)
    exposure_of(image)


def warn_of_state(shot: Shot) -> None:
    image, quality = shot.image, shot.image.meta.get("quality")
    bits = int(quality) & 0xFFFFFFFF if isinstance(quality, int | float | np.number) and np.isfinite(quality) else 0
    if faults := [text for bit, text in _FAULTS.items() if bits >> bit & 1]:
        warn(
            f"QUALITY is {bits:#x} for {describe(image)}: it was taken {' and '.join(faults)}, and its DEM may be "
            "wrong. Use another time."
        )
    if image.meta.get("aifiltyp") in (1, 2):
        warn(f"The usual thin filter was not in place for {describe(image)}. Pass a response for its filter.")
    if _looks_deconvolved(shot):
        warn(
            "The images look deconvolved, or filtered in some other way. Their errors are still those of raw counts, "
            "which is too small for a sharpened image, and saturated pixels may no longer be recognised. Add a "
            "systematic term, or pass errors of your own to sunpy_dem.from_maps."
        )


def _looks_deconvolved(shot: Shot) -> bool:
    """aiapy leaves no mark. But level 1 counts are whole numbers until they are filtered or moved."""
    meta = shot.witness.meta
    if "deconv" in str(meta.get("history", "")).lower():
        return True
    moved = "pc1_1" in meta or shot.pixels != 1 or bool(_POINTING_KEYS & set(meta.modified_items) - {"crpix1"})
    if shot.quantum is not None or is_lazy(shot.witness.data) or float(meta.get("lvl_num", 1.5)) > 1 or moved:
        return False
    values = sample_of(shot.witness.data)
    return len(np.unique(values)) > 0.9 * len(values) > 100
