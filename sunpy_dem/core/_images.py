"""The caller's arrays: checking them, and reading a part at a time."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .engine._compile import step
from .engine._simd import WIDTH, Lanes, load_at, prefetch


def _units(values: ArrayLike) -> set[str]:
    return {str(getattr(each, "unit", "")) for each in (values if isinstance(values, list | tuple) else [values])}


def _with_mask(values: ArrayLike) -> np.ndarray:
    """An array that keeps the masks of numpy and astropy, also from a list of channels."""
    if isinstance(values, list | tuple) and any(hasattr(each, "mask") for each in values):
        return np.ma.stack([_with_mask(each) for each in values])
    return np.ma.array(np.asarray(values), mask=values.mask) if hasattr(values, "mask") else np.asarray(values)


def checked_data(
    intensity: ArrayLike, error: ArrayLike, channels: int
) -> tuple[np.ndarray, np.ndarray, tuple[int, ...]]:
    """Intensities and errors as (channel, pixel), without a copy where possible, and the pixels' shape."""
    if _units(intensity) != _units(error) and any(_units(intensity)) and any(_units(error)):
        raise ValueError("intensity and error have different units. Convert both, or use sunpy_dem.IntensityStack.")
    values, errors = _with_mask(intensity), _with_mask(error)
    for name, array in (("intensity", values), ("error", errors)):
        if array.dtype.kind not in "fiu":
            raise TypeError(f"{name} must hold real numbers, not {array.dtype}.")
    if values.shape[:1] != (channels,):
        raise ValueError(
            f"intensity has shape {values.shape}, but the response has {channels} channels. "
            "The channel axis comes first: use np.moveaxis if yours is last."
        )
    if errors.shape != values.shape:
        raise ValueError(
            f"error has shape {errors.shape} and intensity has {values.shape}. Give one error for each "
            "intensity, with np.broadcast_to if need be."
        )
    flat = (channels, values.size // channels)
    return values.reshape(flat), errors.reshape(flat), values.shape[1:]


def fill_block(values: np.ndarray) -> np.ndarray:
    """Repeat the last pixel's value up to a whole number of blocks."""
    missing = -values.shape[-1] % WIDTH
    return np.concatenate([values, values[..., -1:].repeat(missing, axis=-1)], axis=-1) if missing else values


def read_tile(array: np.ndarray, span: slice) -> np.ndarray:
    """Some columns of ``array`` as whole blocks of float64, with NaN for masked values."""
    part = array[:, span].astype(np.float64, order="C")
    return fill_block(part.filled(np.nan) if isinstance(part, np.ma.MaskedArray) else part)


def view_tile(array: np.ndarray, span: slice) -> np.ndarray:
    """`read_tile`, but in place and perhaps as float32, if `images_at` can take the columns as they are."""
    part = array[:, span]
    return part if _is_plain(part) else read_tile(array, span)


def _is_plain(array: np.ndarray) -> bool:
    return (
        type(array) is np.ndarray
        and array.dtype in (np.float32, np.float64)
        and array.strides[1] == array.itemsize
        and array.shape[1] % WIDTH == 0
    )


class Images(NamedTuple):
    """
    Where intensities and errors are in memory: of each the address, and the bytes of a channel's row and of a value.

    Given the arrays themselves, a kernel would be compiled anew for each type and layout.
    """

    pixels: int = 0
    intensity: tuple[int, int, int] = (0, 0, 0)
    error: tuple[int, int, int] = (0, 0, 0)


def images_at(intensity: np.ndarray, error: np.ndarray) -> Images:
    """For arrays such as `view_tile` gives. The caller must keep them until the kernel has run."""
    assert intensity.shape == error.shape
    assert all(map(_is_plain, (intensity, error)))
    return Images(error.shape[1], *((each.ctypes.data, each.strides[0], each.itemsize) for each in (intensity, error)))


@step
def load_channel(images: Images, channel: int, first: int) -> tuple[Lanes, Lanes]:
    """The intensities and errors of a block of pixels."""
    return _load_row(images.intensity, channel, first), _load_row(images.error, channel, first)


@step
def _load_row(place: tuple[int, int, int], row: int, first: int) -> Lanes:
    address, stride, itemsize = place
    address += row * stride + first * itemsize
    prefetch(address + 3 * WIDTH * itemsize)  # The processor does not follow so many rows by itself.
    return load_at(address, itemsize)


def checked_limits(limits: ArrayLike | None, shape: tuple[int, ...]) -> np.ndarray | None:
    """As (channel, pixel), given the ``shape`` of the intensities."""
    if limits is None:
        return None
    if np.shape(limits) != shape:
        raise ValueError(f"lower_limits has shape {np.shape(limits)}, and must match the intensities, {shape}.")
    return _with_mask(limits).reshape(shape[0], -1)


def read_limits(limits: np.ndarray | None, span: slice, intensity: np.ndarray) -> np.ndarray | None:
    """The limits of a tile's missing intensities, with zero for the rest. `None` if it has none."""
    if limits is None or not (limits[:, span] > 0).any():
        return None
    values = read_tile(limits, span)
    return np.where((values > 0) & (values < np.inf) & ~np.isfinite(intensity), values, 0)
