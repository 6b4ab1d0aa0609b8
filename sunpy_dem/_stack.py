"""Calibrated intensities on one grid: what adapters make, and what the solver takes."""

import copy
from collections.abc import Iterable, Mapping
from typing import Any

import astropy.units as u
import numpy as np
from astropy.wcs import WCS
from numpy.typing import ArrayLike

from ._grid import Grid
from ._html import html_summary
from .response._labels import find_channel
from .response._response import TemperatureResponse
from .response._units import EM_UNIT, conversion


def is_lazy(array: Any) -> bool:
    """Whether it is a Dask array."""
    return hasattr(array, "__dask_graph__")


def _plain_array(values: Any, response: TemperatureResponse, name: str) -> Any:
    """Floats in the units that the response gives, with NaN for masked values."""
    if is_lazy(values):
        return values
    unit, mask = getattr(values, "unit", None), getattr(values, "mask", None)
    array = np.asarray(values)
    if array.dtype.kind != "f":
        array = array.astype(float)
    if array.shape[:1] != (len(response.channels),):
        raise ValueError(
            f"{name} has shape {array.shape}, but the response has {len(response.channels)} channels. "
            "The channel axis comes first."
        )
    if unit is not None:
        factors = [
            1.0 if wanted is None else conversion(unit, wanted * EM_UNIT, channel, name)
            for channel, wanted in zip(response.channels, response.units, strict=True)
        ]
        array = (array.T * factors).T
    return array if mask is None else np.where(mask, np.nan, array)


class IntensityStack:
    """
    The intensities of several channels on one grid, with their errors and their response.

    `from_aia`, `from_eis`, `from_xrt` and `combine` make stacks. Make one yourself for another instrument.

    Parameters
    ----------
    intensity, error : array-like
        Shape (channel, ...), in the unit of the response times cm-5. NaN marks a missing value.
        ``error`` is the one-sigma noise, which averages down over pixels.
    response : `TemperatureResponse`
        One row for each channel.
    wcs : `~astropy.wcs.WCS`, optional
        The helioprojective WCS of (channel, y, x) data, such as a Map's ``wcs``.
    systematic : float or array-like
        A further error for each channel, as a share of its intensity. It does not average down.
    meta : dict, optional
        What was done to the data. It is copied into results.
    """

    def __init__(
        self,
        intensity: ArrayLike,
        error: ArrayLike,
        response: TemperatureResponse,
        wcs: WCS | None = None,
        *,
        systematic: ArrayLike = 0.0,
        meta: Mapping[str, Any] | None = None,
    ) -> None:
        if not isinstance(response, TemperatureResponse):
            raise TypeError(f"response must be a TemperatureResponse, not {type(response).__name__}.")
        #: The intensities, of shape (channel, ...).
        self.intensity: Any = _plain_array(intensity, response, "intensity")
        self._noise: Any = _plain_array(error, response, "error")
        if self._noise.shape != self.intensity.shape:
            raise ValueError(f"error has shape {self._noise.shape}, and must match intensity, {self.intensity.shape}.")
        #: The response of each channel.
        self.response: TemperatureResponse = response
        #: What was done to the data.
        self.meta: dict[str, Any] = copy.deepcopy(dict(meta or {}))
        self._systematic = checked_systematic(systematic, len(response.channels))
        shape = self.intensity.shape[1:]
        self._grid = Grid(shape) if wcs is None else wcs if isinstance(wcs, Grid) else Grid.from_wcs(wcs, shape)
        # How many of these pixels share one measurement, where a channel was resampled to finer ones.
        self._oversampling = np.ones(len(response.channels))

    @property
    def channels(self) -> tuple[str, ...]:
        """The name of each channel."""
        return self.response.channels

    @property
    def units(self) -> tuple[u.UnitBase, ...]:
        """The unit of each channel's intensity."""
        return tuple(u.one if unit is None else unit * EM_UNIT for unit in self.response.units)

    @property
    def error(self) -> Any:
        """The one-sigma errors: noise and the systematic term in quadrature."""
        if not self._systematic.any():
            return self._noise
        if is_lazy(self.intensity):
            return np.stack([self._channel_error(index) for index in range(len(self.channels))])
        total = np.empty(self._noise.shape, np.result_type(self.intensity, self._noise))
        for index in range(len(total)):  # One at a time, or a full disk's temporaries would take gigabytes.
            total[index] = self._channel_error(index)
        return total

    def _channel_error(self, index: int) -> Any:
        noise, share = self._noise[index], float(self._systematic[index])
        # A bad error must stay bad, or the systematic term would bring its channel back.
        return np.where(noise >= 0, np.hypot(noise, share * self.intensity[index]), np.nan)

    @property
    def wcs(self) -> WCS | None:
        """The WCS of the pixel axes, if they have one."""
        return self._grid.wcs.deepcopy() if self._grid.cards else None

    def select(self, channels: Iterable[object]) -> "IntensityStack":
        """A stack of only these channels, in this order."""
        rows = [find_channel(channel, self.channels, "the stack") for channel in channels]
        response = self.response.select(self.channels[row] for row in rows)
        chosen = IntensityStack(
            self.intensity[rows],
            self._noise[rows],
            response,
            self._grid,
            systematic=self._systematic[rows],
            meta=self.meta,
        )
        chosen._oversampling = self._oversampling[rows]
        return chosen

    def _with(self, intensity: Any, noise: Any, grid: Grid, **record: Any) -> "IntensityStack":
        """The same channels with other pixels."""
        new = copy.copy(self)
        new.intensity, new._noise, new._grid, new.meta = intensity, noise, grid, self.meta | record
        return new

    def _rows(self, rows: slice) -> "IntensityStack":
        """A strip of the first pixel axis, without coordinates."""
        intensity = self.intensity[:, rows]
        return self._with(intensity, self._noise[:, rows], Grid(intensity.shape[1:]))

    def _summary(self) -> dict[str, str]:
        return {
            "Channels": ", ".join(self.channels),
            "Pixels": " x ".join(map(str, self._grid.shape)) or "one",
            "Date": self._grid.date_text or "not given",
            "Systematic error": ", ".join(dict.fromkeys(f"{share:.0%}" for share in self._systematic)),
            "Warnings": " ".join(self.meta.get("warnings", [])) or "none",
        }

    def __repr__(self) -> str:
        return "\n  ".join(["IntensityStack", *(f"{key}: {value}" for key, value in self._summary().items())])

    def _repr_html_(self) -> str:
        return html_summary("IntensityStack", self._summary())


def checked_systematic(systematic: Any, channels: int) -> np.ndarray:
    """One share for each channel."""
    shares = np.asarray(u.Quantity(systematic, u.one).value)
    if shares.shape not in ((), (channels,)) or not ((shares >= 0) & (shares <= 1)).all():
        raise ValueError(f"systematic is a share of the intensity, such as 0.1 for 10%, not {systematic!r}.")
    return np.broadcast_to(shares, channels).copy()
