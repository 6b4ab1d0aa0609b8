"""Giving reprojected maps back what `~sunpy.map.GenericMap.reproject_to` took from their headers."""

import numpy as np
import sunpy.map
from scipy.ndimage import map_coordinates
from sunpy.map import GenericMap

from ...containers._stack import is_lazy
from .._inputs import describe, require_maps

_KEPT = (
    "instrume", "telescop", "wavelnth", "waveunit", "exptime", "aimgshce", "bunit", "pixlunit", "deg_cor", "lvl_num",
    "date-obs", "quality", "aifiltyp", "history", "ec_fw1_", "ec_fw2_", "data_lev", "chip_sum", "srcfile",
)  # fmt: skip
_SAME_LEVEL = 1.12  # Interpolating, or a few hours of rotation, changes a mean by less.


def with_lost_keywords(images: list[GenericMap], originals: list[GenericMap]) -> list[GenericMap]:
    require_maps(originals, "originals=")
    if len(images) != len(originals):
        raise ValueError(f"There are {len(images)} maps and {len(originals)} originals. Give one for each, in order.")
    restored = []
    for index, (image, original) in enumerate(zip(images, originals, strict=True)):
        _check_origin(image, index, originals)
        header = dict(image.meta) | {key: original.meta[key] for key in _KEPT if key in original.meta}
        header |= {"t_obs": image.reference_date.isot, "date-avg": image.reference_date.isot}
        header.pop("mjd-obs", None)
        restored.append(sunpy.map.Map(image.data, header, mask=image.mask))
    return restored


def _check_origin(image: GenericMap, index: int, originals: list[GenericMap]) -> None:
    """Compare it with each original at the same places on the sky."""
    if any(is_lazy(each.data) for each in (image, *originals)):
        return
    stride = max(1, int(np.sqrt(image.data.size) / 60))
    y, x = np.mgrid[: image.data.shape[0] : stride, : image.data.shape[1] : stride]
    values, sky = np.asarray(image.data[y, x], float).ravel(), image.wcs.pixel_to_world(x.ravel(), y.ravel())
    differences, ratios = [], []
    for original in originals:
        at = np.nan_to_num(original.wcs.world_to_pixel(sky)[::-1], nan=-9)
        theirs = map_coordinates(original.data, at, output=float, order=1, cval=np.nan)
        both = np.isfinite(values) & np.isfinite(theirs)
        if both.sum() < 10 or not theirs[both].sum() > 0:
            return
        ratios.append(values[both].sum() / theirs[both].sum())
        differences.append(abs(values - theirs)[both].sum() / theirs[both].sum())
    best = int(np.argmin(differences))
    if differences[best] < min(0.5 * differences[index], _SAME_LEVEL - 1):
        raise ValueError(
            f"Map {index + 1} was not reprojected from {describe(originals[index])}, but from "
            f"{describe(originals[best])}. Give the originals in the same order as the maps."
        )
    if not 1 / _SAME_LEVEL < ratios[index] < _SAME_LEVEL:
        raise ValueError(
            f"The values of map {index + 1} are {ratios[index]:.3g} times those of its original, "
            f"{describe(originals[index])}. Give the originals in the same order, and as they were just before "
            "reprojecting: normalised or corrected if the maps are."
        )
