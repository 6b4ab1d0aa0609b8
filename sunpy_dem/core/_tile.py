"""A tile of pixels, laid out and scaled for the kernels."""

import math
from typing import NamedTuple

import numpy as np

from ._forward import Model
from ._images import Images, fill_block, images_at, load_channel
from .engine._compile import kernel, step
from .engine._simd import (
    WIDTH,
    Lanes,
    Rows,
    after,
    block,
    get_lane,
    lanes,
    load,
    maximum,
    minimum,
    rows_from,
    scratch,
    set_lane,
    store,
    store_whole,
    where,
)
from .engine._threads import spans

TILE_PIXELS = 4096
#: The variance of a channel that is left out: large enough to lose it in rounding.
MISSING = 1e60
# Errors below this share of a pixel's signal are beyond double precision in the normal equations.
# Chi-squared is still reported against the errors given.
_LEAST_ERROR = 1e-12
_GREATEST_ERROR = 1e20


def _tile_length(model: Model, cost: float) -> float:
    channels, nodes = model.forward.shape
    work = nodes * channels**2 + channels**3 / 3
    return min(TILE_PIXELS, TILE_PIXELS * 64 / nodes, 1e8 / work / cost)


def tile_spans(model: Model, pixels: int, threads: int, cost: float = 1.0) -> list[slice]:
    """Tiles long enough to hide Python's overhead, and short enough to stay in cache and heed Ctrl-C."""
    length = _tile_length(model, cost)
    count = threads * max(1, math.ceil(pixels / length / threads))  # Equal shares, so that no thread idles.
    return spans(pixels, WIDTH * max(1, math.ceil(pixels / count / WIDTH)))


def stream_spans(model: Model, pixels: int, threads: int) -> list[slice]:
    """For a kernel that keeps to the cache itself: long at first, and shorter so that the threads finish together."""
    tile, found, start = _tile_length(model, 1), [], 0
    while start < pixels:
        length = WIDTH * math.ceil(min(max((pixels - start) / (2 * threads), tile / 2), 16 * tile) / WIDTH)
        found.append(slice(start, min(start + length, pixels)))
        start += length
    return found


def empty_aligned(*shape: int) -> np.ndarray:
    """An array that starts on a cache line."""
    size = math.prod(shape)
    memory = np.empty(size + 8)
    start = -(memory.ctypes.data // 8) % 8
    return memory[start : start + size].reshape(shape)


def empty_blocks(pixels: int, rows: int) -> np.ndarray:
    """An array of shape (block, row, WIDTH)."""
    return empty_aligned(-(-pixels // WIDTH), rows, WIDTH)


def take(blocks: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """Pack the chosen pixels into new blocks. The last one is repeated to fill its block."""
    packed = empty_blocks(len(pixels), blocks.shape[1])
    _move(blocks, packed, fill_block(pixels), False)
    return packed


def put(blocks: np.ndarray, pixels: np.ndarray, packed: np.ndarray) -> None:
    """The reverse of `take`."""
    _move(blocks, packed, pixels, True)


@step
def gather(blocks: np.ndarray, pixels: np.ndarray, index: int, out: Rows, rows: int) -> None:
    """Copy out one block's worth of ``pixels``."""
    lane = 0
    while lane < WIDTH:
        pixel = pixels[np.uintp(index * WIDTH + lane)]
        copy_pixel(_block_of(blocks, pixel, rows), pixel & (WIDTH - 1), out, lane, rows)
        lane = after(lane)


@step
def gather_values(values: np.ndarray, pixels: np.ndarray, index: int) -> Lanes:
    """The same from an array with one value for each pixel. With no ``pixels``, it is the block as it stands."""
    found = scratch(1)
    if not len(pixels):
        return load(values, index * WIDTH)
    for lane in range(WIDTH):
        set_lane(found, 0, lane, values[np.uintp(pixels[np.uintp(index * WIDTH + lane)])])
    return found[0]


@step
def scatter(values: Rows, pixels: np.ndarray, index: int, blocks: np.ndarray, rows: int) -> None:
    """The reverse of `gather`. With no ``pixels``, it fills block ``index``."""
    if not len(pixels):
        for row in range(rows):
            block(blocks, index)[row] = values[row]
        return
    for lane in range(min(WIDTH, len(pixels) - index * WIDTH)):
        pixel = pixels[np.uintp(index * WIDTH + lane)]
        copy_pixel(values, lane, _block_of(blocks, pixel, rows), pixel & (WIDTH - 1), rows)


@step
def _block_of(blocks: np.ndarray, pixel: int, rows: int) -> Rows:
    return rows_from(block(blocks, 0), np.uintp(pixel) // np.uintp(WIDTH) * np.uintp(rows))


@step
def copy_pixel(source: Rows, source_lane: int, target: Rows, target_lane: int, rows: int) -> None:
    for row in range(rows):
        set_lane(target, row, target_lane, get_lane(source, row, source_lane))


@kernel
def _move(blocks: np.ndarray, packed: np.ndarray, pixels: np.ndarray, unpack: bool) -> None:
    for b in range(-(-len(pixels) // WIDTH)):
        if unpack:
            scatter(block(packed, b), pixels, b, blocks, blocks.shape[1])
        else:
            gather(blocks, pixels, b, block(packed, b), blocks.shape[1])


class Tile(NamedTuple):
    """
    Pixels in blocks of ``WIDTH``, each scaled so that its DEM is of order one.

    A channel that is left out has zero intensity and the variance ``MISSING``.
    """

    intensity: np.ndarray
    variance: np.ndarray
    #: For each pixel, the factor that gives its DEM in the caller's units.
    scale: np.ndarray
    #: For each pixel, the number of channels used.
    used: np.ndarray
    #: Blocks: the lower limit of a channel that is left out, or zero. Empty if the tile has none.
    limits: np.ndarray = np.empty((0, 0, 0))

    @property
    def size(self) -> int:
        return len(self.scale)

    def subset(self, pixels: np.ndarray) -> "Tile":
        filled = fill_block(pixels)
        return Tile(take(self.intensity, filled), take(self.variance, filled), self.scale[filled], self.used[filled])


def empty_tile(pixels: int, channels: int) -> Tile:
    return Tile(
        empty_blocks(pixels, channels), empty_blocks(pixels, channels), np.empty(pixels), np.empty(pixels, np.intp)
    )


def make_tile(model: Model, intensity: np.ndarray, error: np.ndarray, limits: np.ndarray | None = None) -> Tile:
    """Scale arrays of shape (channel, pixel), such as `read_tile` and `view_tile` give."""
    channels, pixels = intensity.shape
    tile = empty_tile(pixels, channels)
    _scale_all(images_at(intensity, error), 1 / model.norms, tile)
    if limits is None:
        return tile
    blocks = (limits / model.norms[:, None] / tile.scale).reshape(channels, -1, WIDTH).swapaxes(0, 1)
    return tile._replace(limits=np.ascontiguousarray(blocks))


@kernel
def _scale_all(images: Images, inverse_norms: np.ndarray, tile: Tile) -> None:
    scale_pixels(len(inverse_norms), images, 0, images.pixels, inverse_norms, tile)


@step
def scale_pixels(channels: int, images: Images, first: int, count: int, inverse_norms: np.ndarray, tile: Tile) -> None:
    """
    Fill a tile with ``count`` pixels from ``first`` on. Each is divided by the greatest I / gamma of its channels.

    That is a lower limit on the root of the squared EM. Channels count for less as they fall below
    three sigma, so that noise in an insensitive channel does not set the scale. The least scale is
    the noise of the most sensitive channel.
    """
    for b in range(count // WIDTH):
        data, noise = block(tile.intensity, b), block(tile.variance, b)
        scale = used = lanes(0.0)
        least = lanes(np.inf)
        for i in range(channels):
            value, sigma = load_channel(images, i, first + b * WIDTH)
            usable = (abs(value) < np.inf) & (sigma > 0.0) & (sigma < np.inf)
            data[i] = where(usable, value * inverse_norms[i], 0.0)
            noise[i] = where(usable, sigma * inverse_norms[i], -1.0)
            used += where(usable, 1.0, 0.0)
            doubt = 3.0 * sigma / value
            scale = maximum(data[i] / (1.0 + doubt * doubt), scale)
            least = where(usable, minimum(noise[i], least), least)
        scale = maximum(scale, maximum(least, 1e-300))
        inverse = 1.0 / scale
        for i in range(channels):
            sigma = minimum(maximum(noise[i] * inverse, _LEAST_ERROR), _GREATEST_ERROR)
            data[i] = where(sigma < _GREATEST_ERROR, maximum(data[i] * inverse, -_GREATEST_ERROR), 0.0)
            noise[i] = where(noise[i] < 0.0, MISSING, sigma * sigma)
        store(tile.scale, b * WIDTH, scale)
        store_whole(tile.used, b * WIDTH, used)
