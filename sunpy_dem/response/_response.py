"""The container for temperature responses."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import astropy.units as u
import numpy as np
from numpy.typing import ArrayLike

from .._types import PerChannel, Record
from ..core._forward import checked_response, default_grid, uniform_grid
from ._labels import canonical, find_channel, parse_line, shares_by_channel
from ._readers import read_response
from ._spectrum import SOURCE, channel_response, spectrum_logt
from ._uncertainty import usual_uncertainty

if TYPE_CHECKING:
    pass

if TYPE_CHECKING:
    from matplotlib.axes import Axes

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
    uncertainty : float, array-like or dict, optional
        How far each response may be wrong, as a share of it. The defaults are in :doc:`/responses`.
    """

    def __init__(
        self,
        logt: ArrayLike,
        values: ArrayLike,
        channels: Sequence[object],
        *,
        units: u.UnitBase | str | Sequence[u.UnitBase | str | None] | None = None,
        meta: Mapping[str, object] | None = None,
        uncertainty: PerChannel | None = None,
    ) -> None:
        own = [getattr(row, "unit", None) for row in values] if isinstance(values, list | tuple | u.Quantity) else []
        if any(unit is not None for unit in own):
            if units is not None:
                raise ValueError("The values already have a unit. Leave out units=.")
            units = own
        checked = checked_response(values, logt)
        #: The response, of shape (channel, temperature).
        self.values: np.ndarray = checked[0]
        #: log10 of the temperatures in K.
        self.logt: np.ndarray = checked[1]
        #: The name of each channel.
        self.channels: tuple[str, ...] = tuple(map(canonical, channels))
        each = units if isinstance(units, list | tuple) else [units] * len(self.channels)
        #: The unit of each channel's response, or `None` where it is not stated.
        self.units: tuple[u.UnitBase | None, ...] = tuple(None if unit is None else u.Unit(unit) for unit in each)
        #: Where the response comes from.
        self.meta: Record = copy.deepcopy(dict(meta or {}))
        if not len(self.channels) == len(self.units) == len(self.values):
            raise ValueError(f"There are {len(self.values)} responses. Give one name and one unit for each.")
        for index, name in enumerate(self.channels):
            if name in self.channels[:index]:
                raise ValueError(f"The channel {name} is there twice. Keep one of them.")
        usual = np.array([usual_uncertainty(name) for name in self.channels])
        #: How far each response may be wrong, as a share of it. ``method="posterior"`` allows for that.
        self.uncertainty: np.ndarray = shares_by_channel(
            {} if uncertainty is None else uncertainty, self.channels, "uncertainty", usual
        )

    @classmethod
    def read(cls, path: str | PathLike, *, density: u.Quantity | None = None) -> "TemperatureResponse":
        """
        Read an ECSV, CSV, FITS or IDL save file. The layouts are in :doc:`/responses`.

        ``density`` picks from a G(T, n) table, by interpolation. If the file does not have that
        density, it is an error.
        """
        return cls(**read_response(Path(path).expanduser(), density))

    @classmethod
    def from_effective_area(
        cls,
        wavelength: u.Quantity | Mapping[object, u.Quantity],
        areas: Mapping[object, u.Quantity],
        *,
        pixel: u.Quantity,
        gain: u.Quantity | float | Mapping[object, u.Quantity | float] | None = None,
        abundance: str = "coronal",
    ) -> "TemperatureResponse":
        r"""
        Fold effective areas with the packaged spectrum: :math:`R(T) = \Omega \int A g\,G(\lambda, T)\,d\lambda`.

        :math:`G` is the spectrum behind AIA's response: CHIANTI 9.0.1 at a pressure of 1e15 K cm-3, from 1 to
        901 angstrom in bins of 0.1. It is optically thin, which He II 304 is not.

        Parameters
        ----------
        wavelength : `~astropy.units.Quantity` or dict
            For all channels, or for each.
        areas : dict
            Each channel's effective area :math:`A`, keyed by its name. It is in cm2, or in cm2 DN / ph with
            the gain in it. Include any degradation.
        pixel : `~astropy.units.Quantity`
            The side of a pixel, or its solid angle :math:`\Omega`.
        gain : float, `~astropy.units.Quantity` or dict, optional
            :math:`g` in DN for each photon, or the energy for each DN, such as ``3.65 * 18.3 * u.eV / u.DN`` for
            silicon at 18.3 electrons a DN. With no gain at all, the response is in photons.
        abundance : {"coronal", "hybrid", "photospheric"}

        See Also
        --------
        sunpy_dem.from_maps, sunpy_dem.Imager

        Examples
        --------
        >>> import astropy.units as u
        >>> import numpy as np
        >>> from sunpy_dem import TemperatureResponse
        >>> wavelength = np.linspace(165, 185, 201)
        >>> area = 2 * np.exp(-(((wavelength - 174.5) / 2) ** 2)) * u.cm**2
        >>> rocket = TemperatureResponse.from_effective_area(
        ...     wavelength * u.AA, {"KITE 174": area}, pixel=0.5 * u.arcsec, gain=1.2
        ... )
        >>> float(rocket.logt[rocket.values.argmax()])
        6.0
        """
        if not isinstance(areas, Mapping) or not areas:
            raise TypeError("areas must be a dict of channels, such as {'SUVI 171': area * u.cm**2}.")

        def own(values: object, name: object) -> u.Quantity:
            if isinstance(values, Mapping) and name not in values:
                raise ValueError(f"{name!r} has an area, but is not among {list(values)}. Use the same keys.")
            return values[name] if isinstance(values, Mapping) else values

        values, units = zip(
            *(
                channel_response(str(name), own(wavelength, name), area, pixel, own(gain, name), abundance)
                for name, area in areas.items()
            ),
            strict=True,
        )
        meta = {"source": f"effective areas folded with {SOURCE}", "abundance": abundance}
        return cls(spectrum_logt(), values, list(areas), units=units, meta=meta)

    def write(self, path: str | PathLike, *, overwrite: bool = False) -> None:
        """Write an ``.ecsv`` file for `read`, with the units, uncertainties and meta."""
        from ..io._response import write_response

        write_response(self, Path(path).expanduser(), overwrite)

    def plot(self, *, axes: "Axes | None" = None) -> "Axes":
        """Draw each channel's response against temperature, and return the axes."""
        from ..visualization._responses import plot_response

        return plot_response(self, axes)

    def select(self, channels: Iterable[object]) -> "TemperatureResponse":
        """The response of these channels, in this order. A line matches on its ion and nearest wavelength."""
        rows = [find_channel(channel, self.channels) for channel in channels]
        names, units = [self.channels[row] for row in rows], [self.units[row] for row in rows]
        return TemperatureResponse(
            self.logt, self.values[rows], names, units=units, meta=self.meta, uncertainty=self.uncertainty[rows]
        )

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
        uncertainty=np.concatenate([each.uncertainty for each in responses]),
    )


def scaled(
    response: TemperatureResponse, factors: ArrayLike, units: Sequence[u.UnitBase | None]
) -> TemperatureResponse:
    """The response with each channel multiplied by a factor."""
    values = response.values * np.reshape(factors, (-1, 1))
    return TemperatureResponse(
        response.logt, values, response.channels, units=units, meta=response.meta, uncertainty=response.uncertainty
    )
