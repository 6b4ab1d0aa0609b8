"""Calibrated intensities on one grid: what adapters make, and what the solver takes."""

import copy
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Self

import astropy.units as u
import numpy as np
from astropy.nddata import NDData
from astropy.wcs import WCS
from numpy.typing import ArrayLike

from .._types import Array, PerChannel, Record
from ..core._pooling import RADIUS, pooled
from ..core.engine._memory import require_memory
from ..core.engine._threads import whole_number
from ..response._labels import find_channel, shares_by_channel
from ..response._response import TemperatureResponse
from ..response._units import EM_UNIT, conversion
from ._averaging import averaged
from ._grid import Grid, OnGrid, PixelIndex


def is_lazy(array: object) -> bool:
    """Whether it is a Dask array."""
    return hasattr(array, "__dask_graph__")


@dataclass(frozen=True)
class Traits:
    """How each channel's errors behave. Every field has one value for each channel."""

    #: The share of the intensity that is an error which does not average down.
    systematic: np.ndarray
    #: How many pixels share one measurement, where a channel was resampled to finer ones.
    oversampling: np.ndarray
    #: The variance that a unit of intensity adds to the noise, or zero if that is not known.
    shot: np.ndarray

    @classmethod
    def plain(cls, systematic: np.ndarray) -> "Traits":
        return cls(systematic, np.ones(len(systematic)), np.zeros(len(systematic)))

    @classmethod
    def joined(cls, parts: Sequence["Traits"]) -> "Traits":
        return cls(*(np.concatenate([getattr(part, each.name) for part in parts]) for each in fields(cls)))

    def select(self, rows: Sequence[int]) -> "Traits":
        return Traits(*(values[list(rows)] for values in vars(self).values()))

    def averaged(self, independent: ArrayLike, oversampling: ArrayLike = 1.0) -> "Traits":
        """After each pixel has become the mean of so many ``independent`` measurements."""
        return Traits(self.systematic, np.full(len(self.shot), oversampling, float), self.shot / independent)


def _unmasked(values: object) -> tuple[np.ndarray, u.UnitBase | None]:
    """Floats with NaN for masked values, and their unit."""
    unit, mask = getattr(values, "unit", None), getattr(values, "mask", None)
    array = np.asarray(values.data if isinstance(values, NDData) else values)
    array = array if array.dtype.kind == "f" else array.astype(float)
    return array if mask is None else np.where(mask, np.nan, array), unit


def plain_array(values: ArrayLike, response: TemperatureResponse, name: str) -> Array:
    """Floats in the units that the response gives. In a list, each channel has its own unit and mask."""
    if is_lazy(values):
        return values  # type: ignore[return-value]
    if isinstance(values, list | tuple) and values:
        rows, units = zip(*map(_unmasked, values), strict=True)
        if len(shapes := {row.shape for row in rows}) > 1:
            raise ValueError(f"The channels of {name} have the shapes {sorted(shapes)}. For Maps, use from_maps.")
        array = np.array(rows)
    else:
        array, unit = _unmasked(values)
        units = (unit,) * len(response.channels)
    if array.shape[:1] != (len(response.channels),):
        raise ValueError(
            f"{name} has shape {array.shape}, but the response has {len(response.channels)} channels. "
            "The channel axis comes first."
        )
    factors = [
        1.0 if unit is None or wanted is None else conversion(unit, wanted * EM_UNIT, channel, name)
        for channel, unit, wanted in zip(response.channels, units, response.units, strict=True)
    ]
    return array if set(factors) == {1} else (array.T * factors).T


class IntensityStack(OnGrid):
    """
    The intensities of several channels on one grid, with their errors and their response.

    `from_aia`, `from_eis`, `from_xrt`, `from_maps` and `combine` make stacks. ``stack[10:50, 20:80]`` is a
    part of one, by row and column.

    Parameters
    ----------
    intensity, error : array-like
        Shape (channel, ...), in the unit of the response times cm-5. NaN marks a missing value.
        ``error`` is the one-sigma noise, which averages down over pixels.
    response : `TemperatureResponse`
        One row for each channel.
    wcs : `~astropy.wcs.WCS`, optional
        The helioprojective WCS of (channel, y, x) data, such as a Map's ``wcs``.
    systematic : float, array-like or dict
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
        systematic: PerChannel = 0.0,
        meta: Mapping[str, object] | None = None,
    ) -> None:
        if not isinstance(response, TemperatureResponse):
            raise TypeError(f"response must be a TemperatureResponse, not {type(response).__name__}.")
        #: The intensities, of shape (channel, ...).
        self.intensity: Array = plain_array(intensity, response, "intensity")
        #: The part of `error` that averages down.
        self.noise: Array = plain_array(error, response, "error")
        if self.noise.shape != self.intensity.shape:
            raise ValueError(f"error has shape {self.noise.shape}, and must match intensity, {self.intensity.shape}.")
        #: The response of each channel.
        self.response: TemperatureResponse = response
        #: What was done to the data.
        self.meta: Record = copy.deepcopy(dict(meta or {}))
        self._traits = Traits.plain(shares_by_channel(systematic, response.channels, "systematic"))
        self._layers: dict[str, Array] = {}
        shape = self.intensity.shape[1:]
        self._grid = Grid(shape) if wcs is None else wcs if isinstance(wcs, Grid) else Grid.from_wcs(wcs, shape)

    @property
    def channels(self) -> tuple[str, ...]:
        """The name of each channel."""
        return self.response.channels

    @property
    def units(self) -> tuple[u.UnitBase, ...]:
        """The unit of each channel's intensity."""
        return tuple(u.one if unit is None else unit * EM_UNIT for unit in self.response.units)

    @property
    def error(self) -> Array:
        """The one-sigma errors: noise and the systematic term in quadrature."""
        if not self._traits.systematic.any():
            return self.noise
        if is_lazy(self.intensity):
            return np.stack([self._channel_error(index) for index in range(len(self.channels))])
        total = np.empty(self.noise.shape, np.result_type(self.intensity, self.noise))
        for index in range(len(total)):  # One at a time, or a full disk's temporaries would take gigabytes.
            total[index] = self._channel_error(index)
        return total

    def _channel_error(self, index: int) -> Array:
        noise, share = self.noise[index], float(self._traits.systematic[index])
        # A bad error must stay bad, or the systematic term would bring its channel back.
        return np.where(noise >= 0, np.hypot(noise, share * self.intensity[index]), np.nan)

    def select(self, channels: Iterable[object]) -> "IntensityStack":
        """A stack of only these channels, in this order."""
        rows = [find_channel(channel, self.channels, "the stack") for channel in channels]
        response = self.response.select(self.channels[row] for row in rows)
        layers = {name: array[rows] if name in CHANNEL_LAYERS else array for name, array in self._layers.items()}
        return new_stack(
            self.intensity[rows], self.noise[rows], response, self._grid, self._traits.select(rows), self.meta, layers
        )

    def binned(self, size: int | tuple[int, int]) -> "IntensityStack":
        """
        The means of ``size`` x ``size`` pixels, or of (rows, columns), with their errors and WCS.

        Rows and columns that are left over at the top and the right are dropped. A bin with a missing pixel
        is missing, and one with a saturated pixel is a lower limit.

        See Also
        --------
        pooled, sunpy_dem.average_stacks

        Examples
        --------
        >>> stack.binned(4).intensity.shape
        (6, 40, 55)
        """
        old = self._grid.shape
        steps = [
            whole_number(each, "size", 1) for each in (size if isinstance(size, tuple | list) else [size] * len(old))
        ]
        if (
            not old
            or len(steps) != len(old)
            or not all(shape := tuple(a // b for a, b in zip(old, steps, strict=True)))
        ):
            raise ValueError(f"Pixels of shape {old} cannot be put in bins of {size}. Choose smaller bins.")
        whole = tuple(slice(count * step) for count, step in zip(shape, steps, strict=True))

        def mean(array: Array) -> Array:
            blocks = array[(slice(None),) * (array.ndim - len(whole)) + whole].reshape(
                *array.shape[: -len(old)], *np.transpose([shape, steps]).ravel().tolist()
            )
            return blocks.mean(axis=tuple(range(-1, -2 * len(old), -2)))

        pixels, traits = math.prod(steps), self._traits
        arrays = averaged(stack_arrays(self), mean, pixels, traits.oversampling)
        grid = self._grid.regridded(shape, [(step - 1) / 2 for step in steps], steps)
        traits = traits.averaged(
            np.maximum(1, pixels / traits.oversampling), np.maximum(1, traits.oversampling / pixels)
        )
        return with_arrays(self, arrays, grid, traits, binned=(np.array(steps) * self.meta.get("binned", 1)).tolist())

    def pooled(self, snr: float = 40.0, *, threads: int | None = None) -> "IntensityStack":
        """
        Each channel averaged only as far as its noise demands, and only over neighbours that look alike.

        The grid is the same. Bright pixels and missing ones are unchanged, and edges and thin loops are kept.
        The errors include the blurring. They are shared between neighbours, which later averaging allows for.

        Parameters
        ----------
        snr : float
            The signal-to-noise ratio to aim at, from neighbours up to 9 pixels away.
        threads : int, optional
            The default is every core.

        See Also
        --------
        binned

        Examples
        --------
        >>> bool(stack.pooled().noise[0].mean() < 0.7 * stack.noise[0].mean())
        True
        """
        if len(self._grid.shape) != 2 or "pooled" in self.meta or not 0 < snr < np.inf:
            raise ValueError("Pooling needs images that have not been pooled yet, and a positive snr.")
        stack, shared = computed(self), self._traits.oversampling
        require_memory(2 * stack.intensity.nbytes, "The pooled stack", "Crop or bin it first.")
        # Pixels that share one measurement each count for less than their own noise says.
        factors = np.sqrt(shared).astype(stack.noise.dtype.type)[:, None, None]
        unpooled = stack.noise if (shared == 1).all() else stack.noise * factors
        intensity, noise = pooled(stack.intensity, unpooled, float(snr), threads)
        if unpooled is not stack.noise:
            noise = np.minimum(noise, stack.noise)
        stride = max(1, int(np.sqrt(noise[0].size) / 200))
        gains = np.ma.masked_invalid((unpooled[:, ::stride, ::stride] / noise[:, ::stride, ::stride].clip(1e-30)) ** 2)
        typical = np.maximum(np.ma.median(gains.reshape(len(gains), -1), axis=1).filled(1), shared)
        record = {
            "snr": float(snr),
            "radius": RADIUS,
            "pixels_averaged": dict(zip(self.channels, typical.round(1).tolist(), strict=True)),
        }
        arrays = stack_arrays(stack) | {"intensity": intensity, "noise": noise, "unpooled_noise": unpooled}
        return with_arrays(stack, arrays, traits=self._traits.averaged(np.inf, typical), pooled=record)

    def _part(self, index: PixelIndex, grid: Grid) -> Self:
        return each_array(self, lambda array: array[..., *index], grid)  # type: ignore[return-value]

    def _summary(self) -> dict[str, str]:
        return {
            "Channels": ", ".join(self.channels),
            "Pixels": " x ".join(map(str, self._grid.shape)) or "one",
            "Date": self._grid.date_text or "not given",
            "Systematic error": ", ".join(dict.fromkeys(f"{share:.0%}" for share in self._traits.systematic)),
            "Warnings": " ".join(self.meta.get("warnings", [])) or "none",
        }


#: Further arrays that a stack may have for its pixels. These have a channel axis first, and these do not.
CHANNEL_LAYERS = ("density_factor", "lower_limit", "unpooled_noise")
MAP_LAYERS = ("density", "density_error")


def new_stack(
    intensity: Array,
    noise: Array,
    response: TemperatureResponse,
    grid: Grid,
    traits: Traits,
    meta: Record,
    layers: Mapping[str, Array] | None = None,
) -> IntensityStack:
    stack = IntensityStack(intensity, noise, response, grid, meta=meta)
    stack._traits, stack._layers = traits, dict(layers or {})
    return stack


def traits_of(stack: IntensityStack) -> Traits:
    return stack._traits


def stack_arrays(stack: IntensityStack) -> dict[str, Array]:
    """Every array whose last axes are the pixels."""
    return {"intensity": stack.intensity, "noise": stack.noise} | stack._layers


def lower_limits(stack: IntensityStack) -> Array | None:
    """Where a channel is saturated, the intensity that it exceeds. Elsewhere zero."""
    return stack._layers.get("lower_limit")


def with_arrays(
    stack: IntensityStack,
    arrays: Mapping[str, Array],
    grid: Grid | None = None,
    traits: Traits | None = None,
    **record: object,
) -> IntensityStack:
    """The same channels with other `stack_arrays`, and with ``record`` added to the meta."""
    new, layers = copy.copy(stack), dict(arrays)
    new.intensity, new.noise, new._layers = layers.pop("intensity"), layers.pop("noise"), layers
    new._grid, new._traits, new.meta = grid or stack._grid, traits or stack._traits, stack.meta | record
    return new


def each_array(stack: IntensityStack, change: Callable[[Array], Array], grid: Grid) -> IntensityStack:
    return with_arrays(stack, {name: change(array) for name, array in stack_arrays(stack).items()}, grid)


def computed(stack: IntensityStack) -> IntensityStack:
    """The stack in memory."""
    if not is_lazy(stack.intensity):
        return stack
    import dask

    return with_arrays(stack, dask.compute(stack_arrays(stack))[0])
