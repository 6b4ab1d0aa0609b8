"""The container for temperature responses."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from numpy.typing import ArrayLike

from ..core._forward import checked_response, default_grid, uniform_grid
from ._labels import canonical, find_channel, parse_line
from ._readers import read_response

_VISIBLE = 0.02  # Of a line's peak.


class TemperatureResponse:
    r"""
    The response :math:`R(T)` of some channels, such that :math:`I = \int R\,\mathrm{DEM}\,d\log_{10}T`.

    Parameters
    ----------
    logt : array-like
        Increasing log10 of the temperature in K.
    values : array-like or `~astropy.units.Quantity`
        Shape (channel, ``len(logt)``), per unit column emission measure of :math:`n_e n_H` in cm-5.
    channels : sequence of str
        Names such as ``"AIA 171"`` (or ``171``), ``"Fe XII 195.119"`` or ``"XRT Be-thin"``.
    units : unit or sequence of units, optional
        Of each channel's response. Without them, an adapter takes the values to be in its own unit.
    meta : dict, optional
        Where the response comes from. It is copied into results. ``"log_density"`` states the density.
    """

    def __init__(
        self,
        logt: ArrayLike,
        values: ArrayLike,
        channels: Sequence[object],
        *,
        units: Any = None,
        meta: Mapping[str, Any] | None = None,
    ) -> None:
        if units is None:
            units = getattr(values, "unit", None)
        elif isinstance(values, u.Quantity):
            raise ValueError("The values already have a unit. Leave out units=.")
        checked = checked_response(values, logt)
        #: The response, of shape (channel, temperature).
        self.values: np.ndarray = checked[0]
        #: log10 of the temperatures in K.
        self.logt: np.ndarray = checked[1]
        #: The name of each channel.
        self.channels: tuple[str, ...] = tuple(map(canonical, channels))
        each = units if isinstance(units, list | tuple) else [units] * len(self.channels)
        #: The unit of each channel's response, or `None` where it is not stated.
        self.units: tuple[Any, ...] = tuple(None if unit is None else u.Unit(unit) for unit in each)
        #: Where the response comes from.
        self.meta: dict[str, Any] = copy.deepcopy(dict(meta or {}))
        if not len(self.channels) == len(self.units) == len(self.values):
            raise ValueError(f"There are {len(self.values)} responses. Give one name and one unit for each.")
        for index, name in enumerate(self.channels):
            if name in self.channels[:index]:
                raise ValueError(f"The channel {name} is there twice. Keep one of them.")

    @classmethod
    def read(cls, path: str | PathLike, *, density: u.Quantity | None = None) -> "TemperatureResponse":
        """
        Read an ECSV, CSV, FITS or IDL save file. The layouts are in :doc:`/responses`.

        ``density`` picks from a G(T, n) table, by interpolation. If the file does not have that
        density, it is an error.
        """
        return cls(**read_response(Path(path).expanduser(), density))

    def select(self, channels: Iterable[object]) -> "TemperatureResponse":
        """The response of these channels, in this order. A line matches on its ion and nearest wavelength."""
        rows = [find_channel(channel, self.channels) for channel in channels]
        names, units = [self.channels[row] for row in rows], [self.units[row] for row in rows]
        return TemperatureResponse(self.logt, self.values[rows], names, units=units, meta=self.meta)

    def __repr__(self) -> str:
        return f"<TemperatureResponse: {', '.join(self.channels)}; log T = {self.logt[0]:g} to {self.logt[-1]:g}>"


def suited_grid(response: TemperatureResponse) -> np.ndarray:
    """The default nodes: 5.5 to 7.5 for imagers, and for lines the range in which one of them emits."""
    limits = []
    for name, values in zip(response.channels, response.values, strict=True):
        emitting = response.logt[values >= _VISIBLE * values.max()]
        if parse_line(name):
            # A long hot tail says little, and would let the DEM put emission where nothing checks it.
            limits += [emitting[0], min(emitting[-1], response.logt[values.argmax()] + 0.5)]
        else:
            limits += list(default_grid(response.logt)[[0, -1]])
    grid = uniform_grid(min(limits), max(limits))
    return grid if len(grid) >= 3 else np.linspace(response.logt[0], response.logt[-1], 41)


def joined(responses: Sequence[TemperatureResponse]) -> TemperatureResponse:
    """All the channels, over the temperatures that the responses share."""
    low, high = max(each.logt[0] for each in responses), min(each.logt[-1] for each in responses)
    if low >= high:
        raise ValueError("The responses have no temperatures in common. Use responses that cover the same range.")
    logt = np.unique(np.concatenate([each.logt for each in responses]).clip(low, high).round(6))
    return TemperatureResponse(
        logt,
        [np.interp(logt, each.logt, row) for each in responses for row in each.values],
        [name for each in responses for name in each.channels],
        units=[unit for each in responses for unit in each.units],
        meta={"parts": [each.meta for each in responses]},
    )


def scaled(response: TemperatureResponse, factors: ArrayLike, units: Any) -> TemperatureResponse:
    """The response with each channel multiplied by a factor."""
    values = response.values * np.reshape(factors, (-1, 1))
    return TemperatureResponse(response.logt, values, response.channels, units=units, meta=response.meta)
