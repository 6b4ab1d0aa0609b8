"""Everything that is reported about a DEM, worked out from the DEM that is returned."""

import numpy as np

from ._flags import Flag
from .engine._compile import Channels, kernel, size_of, step
from .engine._elementary import exp
from .engine._linalg import multiply
from .engine._simd import (
    WIDTH,
    Lanes,
    Rows,
    block,
    get_lane,
    lanes,
    load,
    maximum,
    minimum,
    rows_from,
    scratch,
    set_lane,
    sqrt,
    store,
    stream,
    where,
)
from .methods._method import EMWMT_ERROR, NODE_ERRORS, TOTAL_EM_ERROR

#: The rows of ``maps``.
CHI2, TOTAL_EM, EMWMT = range(3)

_POOR_FIT, _DROPPED = int(Flag.POOR_FIT), int(Flag.DROPPED_CHANNEL)
_TOO_FEW, _ZERO = int(Flag.TOO_FEW_CHANNELS), int(Flag.CONSISTENT_WITH_ZERO)
_OUT_OF_RANGE, _NOT_CONVERGED = int(Flag.OUT_OF_RANGE), int(Flag.NOT_CONVERGED)
_STAGED_ROWS = 1024  # Several blocks go to each plane of the cube at once: memory is slow for short runs.


@step
def expand(coefficients: Rows, basis: np.ndarray, dem: Rows, nodes: int, channels: int) -> None:
    """The DEM of a ``Fit``."""
    if len(basis):
        for k in range(nodes):
            node = lanes(0.0)
            for i in range(channels):
                node += basis[k, i] * coefficients[i]
            dem[k] = maximum(node, 0.0)
    else:
        for k in range(nodes):
            dem[k] = coefficients[k]


@step
def accumulate(dem: Rows, logt: np.ndarray, below: Rows) -> Lanes:
    """Fill in the EM ``below`` each node, and return the total."""
    below[0] = total = lanes(0.0)
    for k in range(len(logt) - 1):
        total += 0.5 * (logt[k + 1] - logt[k]) * (dem[k] + dem[k + 1])
        below[k + 1] = total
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


@kernel
def summarise(
    sized_channels: Channels,
    coefficients: np.ndarray,
    basis: np.ndarray,
    scales: np.ndarray,
    intensity: np.ndarray,
    error: np.ndarray,
    forward: np.ndarray,
    logt: np.ndarray,
    limits: np.ndarray,
    counts: np.ndarray,
    converged: np.ndarray,
    implausible: np.ndarray,
    trust: np.ndarray,
    min_channels: int,
    maps: np.ndarray,
    all_flags: np.ndarray,
    cube: np.ndarray,
    offset: int,
) -> None:
    """From column ``offset`` on, fill ``maps``, ``all_flags``, and ``cube`` (node, pixel) unless it is empty."""
    channels, pixels, nodes = size_of(sized_channels), len(scales), forward.shape[1]
    run = max(1, _STAGED_ROWS // nodes) if len(cube) else 1
    model, staged, staged_scales = scratch(channels), scratch(run * nodes), scratch(run)
    below, spare, slot = scratch(nodes), scratch(1), 0
    for b in range(len(coefficients)):
        start = b * WIDTH
        dem, scale = rows_from(staged, slot * nodes), load(scales, start)
        for lane in range(WIDTH):
            set_lane(spare, 0, lane, limits[np.uintp(counts[start + lane])])
        limit = spare[0]
        expand(block(coefficients, b), basis, dem, nodes, channels)
        multiply(forward, dem, model, channels, nodes)
        chi2 = discounted = chi2_of_zero = used = lanes(0.0)
        for i in range(channels):
            value, sigma = load(intensity, i * pixels + start), load(error, i * pixels + start)
            usable = (abs(value) < np.inf) & (sigma > 0.0) & (sigma < np.inf)
            inverse = 1.0 / sigma
            residual, signal = (model[i] * scale - value) * inverse, value * inverse
            chi2 += where(usable, residual * residual, 0.0)
            if len(trust):
                discounted += where(usable, residual * residual * block(trust, b)[i], 0.0)
            chi2_of_zero += where(usable, signal * signal, 0.0)
            used += where(usable, 1.0, 0.0)

        total = accumulate(dem, logt, below)
        enough = used >= min_channels
        solved = enough & (total * scale < 1e300) & (chi2 < np.inf)
        scale = where(solved, scale, np.nan)
        flags = (
            where(solved & ((discounted if len(trust) else chi2) > limit), _POOR_FIT, 0)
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
        spare[0] = flags
        for lane in range(WIDTH):
            bits = int(get_lane(spare, 0, lane))
            if not bits & (_TOO_FEW | _OUT_OF_RANGE):
                bits |= _NOT_CONVERGED * (not converged[start + lane])
                bits |= _POOR_FIT * (len(implausible) > 0 and implausible[start + lane])
            all_flags[offset + start + lane] = bits
        staged_scales[slot] = scale
        slot += 1
        if slot == run or b == len(coefficients) - 1:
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
