"""Calibrated images of any instrument as an `IntensityStack`."""

from collections.abc import Mapping, Sequence
from os import PathLike

import astropy.units as u
import numpy as np
from numpy.typing import ArrayLike
from sunpy.map import GenericMap

from ..._exceptions import recording, warn
from ..._types import Inputs, PerChannel
from ...containers._grid import Grid
from ...containers._stack import IntensityStack, Traits
from ...response import TemperatureResponse
from ...response._labels import find_channel, shares_by_channel
from ...response._units import EM_UNIT, as_response, conversion
from .._alignment import checked_align, place
from .._inputs import describe, flatten, read_images, require_maps, values_of, wavelength_of
from .._layout import Layout, coarsest_grid

_NEAR_171 = range(170, 176)  # The sharpest and brightest channel of most imagers.


def from_maps(
    maps: Inputs,
    response: TemperatureResponse | str | PathLike,
    errors: Sequence[ArrayLike | GenericMap] | Mapping[object, ArrayLike | GenericMap] | None = None,
    *,
    systematic: PerChannel = 0.0,
    align: str = "auto",
    threads: int | None = None,
) -> IntensityStack:
    """
    Gather calibrated images of any instrument on one grid.

    Parameters
    ----------
    maps : Maps or paths
        One for each channel, in the response's order, or a dict of them keyed by channel. They are in the unit
        of the response times cm-5, such as DN / s for the pixel that it is for, or in one that converts to it.
    response : `TemperatureResponse` or path
    errors : arrays or Maps, optional
        One sigma, for each map in the same order, or in a dict. Plain numbers are in the unit of their map.
        The default is each map's own ``uncertainty``.
    systematic, align, threads
        As for `from_aia`.

    Returns
    -------
    IntensityStack

    See Also
    --------
    register : To have an instrument's raw files recognised and calibrated.
    TemperatureResponse.from_effective_area

    Examples
    --------
    >>> import sunpy.map
    >>> import sunpy_dem
    >>> rates = [image / image.exposure_time for image in sunpy.map.Map(sunpy_dem.data.aia_sample())]
    >>> errors = [0.1 * abs(image.data) + 0.5 for image in rates]
    >>> sunpy_dem.from_maps(rates, sunpy_dem.response.aia_response(), errors).intensity.shape
    (6, 160, 220)
    """
    align, chosen = checked_align(align), as_response(response)
    if isinstance(maps, Mapping):
        chosen = chosen.select(sorted(maps, key=lambda key: find_channel(key, chosen.channels)))
        if not isinstance(errors, Mapping | None):
            errors = dict(zip(maps, _each(errors, len(maps)), strict=True))
        maps = _in_order(maps, chosen, "maps")
    images = read_images(maps, threads)
    require_maps(images, "from_maps")
    _check_order(images, chosen)
    given = _in_order(errors, chosen, "errors") if isinstance(errors, Mapping) else _each(errors, len(images))

    with recording() as warnings:
        shares = shares_by_channel(systematic, chosen.channels, "systematic")
        grids = dict(zip(chosen.channels, map(Grid.from_map, images), strict=True))
        sharpest = [name for name, image in zip(grids, images, strict=True) if wavelength_of(image) in _NEAR_171]
        layout = Layout.of(list(grids.values()), list(map(describe, images)), coarsest_grid(grids, sharpest), align)
        intensity, noise = np.empty(
            (2, len(images), *layout.grid.shape), np.result_type(np.float32, *(m.data for m in images))
        )
        records = []
        for index, (image, error, placement) in enumerate(zip(images, given, layout.placements, strict=True)):
            values, sigma = _with_errors(image, error)
            factor = _unit_factor(image, chosen, index)
            placement.apply(values * factor, sigma * factor, (intensity[index], noise[index]), threads=threads)
            date = grids[chosen.channels[index]].cards.get("DATE-OBS")
            records.append(
                {"file": image.meta.get("srcfile"), "date": date, "unit_factor": factor, "errors": "as given"}
            )
    return layout.stack((intensity, noise), chosen, Traits.plain(shares), records, warnings)


def _each(errors: object, count: int) -> list:
    if errors is None:
        return [None] * count
    each = list(errors) if isinstance(errors, list | tuple | np.ndarray) else flatten(errors)
    if len(each) != count:
        raise ValueError(f"There are {count} maps and {len(each)} errors. Give an array or a Map for each.")
    return each


def _in_order(items: Mapping, response: TemperatureResponse, name: str) -> list:
    found = {find_channel(key, response.channels): item for key, item in items.items()}
    if not len(found) == len(items) == len(response.channels):
        raise ValueError(f"{name} must have each of {', '.join(response.channels)} once. Its keys are {list(items)}.")
    return [found[index] for index in range(len(found))]


def _check_order(images: list[GenericMap], response: TemperatureResponse) -> None:
    """A MapSequence sorts by time, and a folder by name."""
    if len(images) != len(response.channels):
        raise ValueError(
            f"There are {len(images)} maps, and the response has {len(response.channels)} channels. "
            "Give one for each, or use response.select."
        )
    numbers = [name.rpartition(" ")[2] for name in response.channels]
    for image, name, number in zip(images, response.channels, numbers, strict=True):
        if (own := str(wavelength_of(image))) != number and own in numbers:
            raise ValueError(
                f"In the place of {name} is {describe(image)}. Put the maps in the response's order, "
                f"{', '.join(response.channels)}, or pass a dict keyed by channel."
            )


def _with_errors(image: GenericMap, error: ArrayLike | GenericMap | None) -> tuple[np.ndarray, np.ndarray]:
    values, sigma = values_of(image)
    if error is None:
        if sigma is None:
            raise ValueError(f"There is no uncertainty in {describe(image)}. Pass errors=, with one for each map.")
        return values, sigma
    if not isinstance(error, GenericMap | np.ndarray | float | int | list):
        error = read_images(error)[0]
    unit = getattr(error, "unit", None)
    if isinstance(error, GenericMap):
        place(Grid.from_map(error), Grid.from_map(image), f"the errors of {describe(image)}", "refuse")
        error = values_of(error)[0]
    sigma = np.where(getattr(error, "mask", False), np.nan, np.asarray(error, float))
    if sigma.shape not in ((), values.shape):
        raise ValueError(f"The errors of {describe(image)} have shape {sigma.shape}, not its own, {values.shape}.")
    factor = (
        conversion(unit, image.unit, describe(image), "error") if unit and image.unit and unit != image.unit else 1.0
    )
    return values, np.broadcast_to(sigma * factor, values.shape)


def _unit_factor(image: GenericMap, response: TemperatureResponse, index: int) -> float:
    unit, wanted = image.unit, response.units[index]
    if unit is None or wanted is None:
        return 1.0
    if unit.is_equivalent(1 / u.s):  # A map with no unit, divided by its exposure.
        unit = unit * u.DN
    if unit in (u.DN, u.ct) and (wanted * EM_UNIT * u.s).is_equivalent((u.DN, u.DN / u.pix)):
        if "bunit" in image.meta and image.meta.get("exptime", 1) != 1:
            raise ValueError(
                f"The unit of {describe(image)} is {unit}, and the response gives DN / s. Divide it by its exposure: "
                "image / image.exposure_time."
            )
        if image.meta.get("exptime", 1) != 1:
            warn(
                "The maps' headers say DN, and the values are taken to be DN / s. "
                "Set meta['bunit'] = 'DN/s' if they are."
            )
        return 1.0
    return conversion(unit, wanted * EM_UNIT, response.channels[index], "intensity")
