"""Cubes in few bytes. Each pixel is coded on its own, so that any part can be rebuilt without the rest."""

import functools
import math
from collections.abc import Callable

import numpy as np
from numpy.typing import DTypeLike

from .._types import Array
from ..core.engine._memory import require_memory
from ..core.engine._threads import spans
from ._grid import PixelIndex

_FULL, _UNSOLVED = 32767, -32768
_STRIP_VALUES = 2**20


def pack(cube: np.ndarray) -> np.ndarray:
    """16-bit fourth roots, which keep a DEM's faint wings, and a last plane with each pixel's power of two."""
    peak = abs(cube).max(axis=0)
    exponent = np.frexp(np.nan_to_num(peak))[1]
    packed = np.empty((len(cube) + 1, *cube.shape[1:]), np.int16)
    for index, plane in enumerate(cube):
        share = np.where(np.isfinite(peak), np.ldexp(plane, -exponent), 0).astype(np.float32)
        packed[index] = np.rint(np.copysign(_FULL * np.sqrt(np.sqrt(abs(share))), share))
    packed[-1] = np.where(np.isfinite(peak), exponent, _UNSOLVED)
    return packed


def _unpack(packed: np.ndarray) -> np.ndarray:
    squares = np.square(packed[:-1] / _FULL)
    return np.copysign(squares * squares, packed[:-1]) * np.where(
        packed[-1] == _UNSOLVED, np.nan, np.ldexp(1.0, packed[-1].astype(int))
    )


class PackedCube:
    """A cube that `numpy.asarray` rebuilds. The last axes of its ``parts`` are the pixels, and they may be on disk."""

    def __init__(self, shape: tuple[int, ...], rebuild: Callable[..., np.ndarray], *parts: np.ndarray) -> None:
        self.shape, self.nbytes = shape, 8 * math.prod(shape)
        self._rebuild, self._parts = rebuild, parts

    @classmethod
    def of_roots(cls, packed: np.ndarray) -> "PackedCube":
        return cls((len(packed) - 1, *packed.shape[1:]), _unpack, packed)

    @classmethod
    def of_coefficients(cls, coefficients: np.ndarray, basis: np.ndarray, total_em: np.ndarray) -> "PackedCube":
        return cls((len(basis), *total_em.shape), functools.partial(_expand, basis), coefficients, total_em)

    def part(self, index: PixelIndex) -> "PackedCube":
        parts = [each[..., *index] for each in self._parts]
        return PackedCube((self.shape[0], *parts[0].shape[1:]), self._rebuild, *parts)

    def at(self, mask: np.ndarray) -> np.ndarray:
        return self._rebuild(*(each[..., mask] for each in self._parts))

    def _in_strips(self, out: np.ndarray, reduce: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        if len(self.shape) < 3:
            return reduce(self._rebuild(*self._parts))
        for rows in spans(self.shape[1], max(1, _STRIP_VALUES // (self.shape[0] * math.prod(self.shape[2:])))):
            index: tuple = (..., rows, *[slice(None)] * (len(self.shape) - 2))
            out[index] = reduce(self._rebuild(*(each[index] for each in self._parts)))
        return out

    def weighted_sum(self, weights: np.ndarray) -> np.ndarray:
        return self._in_strips(np.empty(self.shape[1:]), lambda cube: np.tensordot(weights, cube, 1))

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        require_memory(self.nbytes, "The cube of a compact file", "Take a part first, such as result[:500, :500].")
        return np.asarray(self._in_strips(np.empty(self.shape), lambda cube: cube), dtype)


def _expand(basis: np.ndarray, coefficients: np.ndarray, total_em: np.ndarray) -> np.ndarray:
    return np.maximum(np.tensordot(basis, np.asarray(coefficients, float), 1), 0) * total_em


def unpacked(cube: Array) -> Array:
    """Any other array is left as it is, on disk or lazy."""
    return np.asarray(cube) if isinstance(cube, PackedCube) else cube


def at_pixels(cube: Array, mask: np.ndarray) -> np.ndarray:
    """The pixels of a mask, on the last axis. A map may stand for the cube."""
    return cube.at(mask) if isinstance(cube, PackedCube) else np.asarray(cube)[..., mask]
