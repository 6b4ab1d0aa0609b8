"""Everything that is reported about a DEM, worked out from the DEM that is returned."""

from typing import NamedTuple

import numpy as np

from ._flags import Flag
from ._images import Images, load_channel
from .engine._compile import Channels, kernel, size_of, step
from .engine._elementary import exp
from .engine._linalg import multiply
from .engine._simd import (
    WIDTH,
    Lanes,
    Rows,
    any_lane,
    block,
    get_lane,
    lanes,
    load,
    load_mask,
    maximum,
    minimum,
    rows_from,
    scratch,
    set_lane,
    sqrt,
    store,
    store_whole,
    stream,
    where,
)
from .methods._method import EMWMT_ERROR, NODE_ERRORS, TOTAL_EM_ERROR, Fit

#: The rows of ``maps``.
CHI2, TOTAL_EM, EMWMT = range(3)

_POOR_FIT, _DROPPED = int(Flag.POOR_FIT), int(Flag.DROPPED_CHANNEL)
_TOO_FEW, _ZERO = int(Flag.TOO_FEW_CHANNELS), int(Flag.CONSISTENT_WITH_ZERO)
_OUT_OF_RANGE, _NOT_CONVERGED = int(Flag.OUT_OF_RANGE), int(Flag.NOT_CONVERGED)
_STAGED_ROWS = 256  # Several blocks go to each plane of the cube at once: memory is slow for short runs.


@step
def expand(coefficients: Rows, basis: np.ndarray, dem: Rows, nodes: int, channels: int) -> None:
    """The DEM of a ``Fit``."""
    held = scratch(channels)
    if len(basis):
        for i in range(channels):
            held[i] = coefficients[i]
        multiply(basis, held, dem, nodes, channels, True)
    else:
        for k in range(nodes):
            dem[k] = coefficients[k]


@step
def accumulate(dem: Rows, logt: np.ndarray, below: Rows) -> Lanes:
    """Fill in the EM ``below`` each node, and return the total."""
    below[0] = total = lanes(0.0)
    left = dem[0]
    for k in range(len(logt) - 1):
        right = dem[k + 1]
        total += 0.5 * (logt[k + 1] - logt[k]) * (left + right)
        below[k + 1], left = total, right
    return total


@step
def quantile_logt(dem: Rows, logt: np.ndarray, below: Rows, wanted: Lanes) -> Lanes:
    """The log T below which the EM is ``wanted``."""
    found, interval = scratch(5), lanes(0.0)
    for k in range(1, len(logt) - 1):
        interval += where(below[k] < wanted, 1.0, 0.0)
    found[0] = interval
    for lane in range(WIDTH):
        node = np.intp(get_lane(found, 0, lane))
        set_lane(found, 0, lane, logt[np.uintp(node)])
        set_lane(found, 1, lane, logt[np.uintp(node + 1)])
        set_lane(found, 2, lane, get_lane(dem, node, lane))
        set_lane(found, 3, lane, get_lane(dem, node + 1, lane))
        set_lane(found, 4, lane, get_lane(below, node, lane))
    start, width, left, right, missing = found[0], found[1] - found[0], found[2], found[3], wanted - found[4]
    # Within its interval the DEM is linear, so the EM is quadratic in log T.
    root = sqrt(maximum(left * left + 2.0 * (right - left) * missing / width, 0.0))
    return where(wanted > 0.0, start + minimum(2.0 * missing / (left + root), width), np.nan)


class Report(NamedTuple):
    """How to summarise, and where to."""

    #: In the caller's units, for the nodes and then those outside the grid.
    forward: np.ndarray
    logt: np.ndarray
    #: The greatest chi-squared of a good fit, for each number of channels.
    limits: np.ndarray
    min_channels: int
    #: These are filled from column ``offset`` on. ``cube`` is (node, pixel), or empty.
    maps: np.ndarray
    flags: np.ndarray
    cube: np.ndarray
    offset: int


def no_report() -> Report:
    nothing = np.empty((0, 0))
    return Report(nothing, np.empty(0), np.empty(0), 0, nothing, np.empty(0, np.uint16), nothing, 0)


@kernel
def summarise(channels: Channels, fit: Fit, scales: np.ndarray, images: Images, report: Report) -> None:
    summarise_part(size_of(channels), fit, scales, images, 0, report)


@step
def summarise_part(channels: int, fit: Fit, scales: np.ndarray, images: Images, first: int, report: Report) -> None:
    """For the pixels of ``images`` from ``first`` on."""
    coefficients, converged, basis, _, implausible, trust = fit
    forward, logt, limits, min_channels, maps, all_flags, cube, offset = report
    nodes, offset = forward.shape[1], offset + first
    run = max(1, _STAGED_ROWS // nodes) if len(cube) else 1
    model, staged, staged_scales = scratch(channels), scratch(run * nodes), scratch(run)
    below, slot = scratch(nodes), 0
    for b in range(len(scales) // WIDTH):
        start = b * WIDTH
        dem, scale = rows_from(staged, slot * nodes), load(scales, start)
        expand(block(coefficients, b), basis, dem, nodes, channels)
        multiply(forward, dem, model, channels, nodes)
        chi2 = discounted = chi2_of_zero = used = lanes(0.0)
        for i in range(channels):
            value, sigma = load_channel(images, i, first + start)
            usable = (abs(value) < np.inf) & (sigma > 0.0) & (sigma < np.inf)
            inverse = 1.0 / sigma
            residual, signal = (model[i] * scale - value) * inverse, value * inverse
            chi2 += where(usable, residual * residual, 0.0)
            if len(trust):
                discounted += where(usable, residual * residual * block(trust, b)[i], 0.0)
            chi2_of_zero += where(usable, signal * signal, 0.0)
            used += where(usable, 1.0, 0.0)

        limit = lanes(limits[channels])
        for count in range(channels if any_lane(used < channels) else 0):
            limit = where(used == count, limits[count], limit)
        total = accumulate(dem, logt, below)
        enough = used >= min_channels
        solved = enough & (total * scale < 1e300) & (chi2 < np.inf)
        scale = where(solved, scale, np.nan)
        poor = (discounted if len(trust) else chi2) > limit
        if len(implausible):
            poor |= load_mask(implausible, start)
        flags = (
            where(solved & poor, _POOR_FIT, 0)
            + where(solved & ~load_mask(converged, start), _NOT_CONVERGED, 0)
            + where(used < channels, _DROPPED, 0)
            + where(enough, 0, _TOO_FEW)
            + where(solved & (chi2_of_zero <= limit), _ZERO, 0)
            + where(enough & ~solved, _OUT_OF_RANGE, 0)
        )
        median = quantile_logt(dem, logt, below, where(solved, 0.5 * total, 0.0))
        store(maps, CHI2 * len(all_flags) + offset + start, where(solved, chi2 / used, np.nan))
        store(maps, TOTAL_EM * len(all_flags) + offset + start, total * scale)
        store(
            maps, EMWMT * len(all_flags) + offset + start, where(median > -np.inf, exp(np.log(10.0) * median), np.nan)
        )
        store_whole(all_flags, offset + start, flags)
        staged_scales[slot] = scale
        slot += 1
        if slot == run or start + WIDTH == len(scales):
            _write_cube(staged, nodes, staged_scales, slot, cube, len(cube), offset + start - (slot - 1) * WIDTH)
            slot = 0


@kernel
def write_errors(errors: np.ndarray, scales: np.ndarray, maps: np.ndarray, spread: np.ndarray, offset: int) -> None:
    """A ``Fit``'s errors in the caller's units. The rows of ``spread`` are its nodes, and then those of ``maps``."""
    pixels, nodes = maps.shape[1], errors.shape[1] - NODE_ERRORS
    run = max(1, _STAGED_ROWS // errors.shape[1])
    staged_scales = scratch(run)
    for b in range(len(errors)):
        start, error, slot = offset + b * WIDTH, block(errors, b), b % run
        scale = where(load(maps, CHI2 * pixels + start) >= 0.0, load(scales, b * WIDTH), np.nan)
        staged_scales[slot] = scale
        store(spread, (nodes + TOTAL_EM) * pixels + start, error[TOTAL_EM_ERROR] * scale)
        median = load(maps, EMWMT * pixels + start)
        store(spread, (nodes + EMWMT) * pixels + start, np.log(10.0) * error[EMWMT_ERROR] * median)
        if slot == run - 1 or b == len(errors) - 1:
            staged = rows_from(block(errors, b - slot), NODE_ERRORS)
            _write_cube(staged, errors.shape[1], staged_scales, slot + 1, spread, nodes, start - slot * WIDTH)


@step
def _write_cube(dems: Rows, stride: int, scales: Rows, blocks: int, cube: np.ndarray, planes: int, offset: int) -> None:
    for k in range(planes):
        start = k * cube.shape[1] + offset
        aligned = (np.intp(cube.ctypes.data) + 8 * start) % 64 == 0
        for b in range(blocks):
            if aligned:
                stream(cube, start + b * WIDTH, dems[b * stride + k] * scales[b])
            else:
                store(cube, start + b * WIDTH, dems[b * stride + k] * scales[b])
