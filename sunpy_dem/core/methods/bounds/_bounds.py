"""The least and greatest emission measure that the data allow."""

import numpy as np
from numpy.typing import ArrayLike

from ..._flags import Flag
from ..._forward import Model, build_model, checked_confidence, chi2_levels, range_weights
from ..._images import checked_data, read_tile
from ..._tile import Tile, empty_blocks, make_tile, tile_spans
from ...engine._linalg import outer_products
from ...engine._simd import WIDTH
from ...engine._threads import for_each, thread_count
from ._barrier import least_value

_IMPOSSIBLE = 1e14  # In a pixel's own scale: more than even a barely seen node can hold.
_COST = 20  # Of a pixel, relative to ``exact``.


def em_bounds(
    intensity: ArrayLike,
    error: ArrayLike,
    response: ArrayLike,
    response_logt: ArrayLike,
    logt_range: tuple[float, float],
    *,
    confidence: float = 0.95,
    logt: ArrayLike | None = None,
    threads: int | None = None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """
    The least and greatest EM in a temperature range, over all non-negative DEMs that fit the data.

    A DEM fits if its chi-squared is below the level that holds the share ``confidence`` of the
    distribution, with one degree of freedom for each channel used. No regularisation is involved.

    Parameters
    ----------
    intensity, error, response, response_logt, logt, threads
        As for `solve`. DEMs are zero outside ``logt``.
    logt_range : tuple of float
        The limits in log10 T. Either may be infinite.
    confidence : float
        The bounds hold the true EM at least this often.

    Returns
    -------
    lower, upper : numpy.ndarray
        ``upper`` is infinite if no channel sees some part of the range. Both are NaN if no DEM fits.
    flags : numpy.ndarray
        Bits of `~sunpy_dem.Flag`. ``POOR_FIT`` means that no DEM fits.

    See Also
    --------
    em_interval, sunpy_dem.analysis.em_bounds

    Examples
    --------
    >>> arrays = pixel.stack.intensity, pixel.stack.error, stack.response.values, stack.response.logt
    >>> lower, upper, flags = sunpy_dem.core.em_bounds(*arrays, (6.0, 6.5))
    >>> bool(0 < lower < upper)
    True
    """
    checked_confidence(confidence)
    model = build_model(response, response_logt, logt)
    channels = len(model.norms)
    values, errors, shape = checked_data(intensity, error, channels)
    cost = range_weights(model.logt, *logt_range)
    radii = np.sqrt(chi2_levels(1 - confidence, channels))
    lower, upper = np.empty((2, values.shape[1]))
    flags = np.empty(values.shape[1], np.uint16)

    def work(span: slice) -> None:
        tile = make_tile(model, read_tile(values, span), read_tile(errors, span))
        with np.errstate(all="ignore"):
            found = _bound_tile(model, tile, cost, radii[tile.used])
        lower[span], upper[span], flags[span] = (part[: span.stop - span.start] for part in found)

    for_each(work, tile_spans(model, len(flags), thread_count(threads), cost=_COST), threads)
    return lower.reshape(shape), upper.reshape(shape), flags.reshape(shape)


def _bound_tile(model: Model, tile: Tile, cost: np.ndarray, radii: np.ndarray) -> tuple[np.ndarray, ...]:
    outer, transposed = outer_products(model.forward), np.ascontiguousarray(model.forward.T)

    def least(weights: np.ndarray, ceiling: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value, converged = np.empty(tile.size), np.empty(tile.size)
        least_value(
            model.forward, transposed, outer, model.weights, weights, tile.intensity, tile.variance,
            radii, ceiling, empty_blocks(2 * WIDTH, len(outer)), value, converged,
        )  # fmt: skip
        return value, converged > 0

    # An upper bound below zero, or a lower bound above the upper, proves that no DEM fits.
    negated_upper, upper_converged = least(-cost, np.zeros(tile.size))
    lower, lower_converged = least(cost, np.minimum(-negated_upper, _IMPOSSIBLE))
    empty = tile.used == 0
    out_of_range = ~empty & ~np.isfinite(tile.scale)
    no_fit = ~empty & ~out_of_range & ((negated_upper == np.inf) | (lower == np.inf))
    failed = empty | out_of_range | no_fit
    flags = (
        Flag.POOR_FIT * no_fit
        + Flag.DROPPED_CHANNEL * (tile.used < len(model.norms))
        + Flag.TOO_FEW_CHANNELS * empty
        + Flag.OUT_OF_RANGE * out_of_range
        + Flag.NOT_CONVERGED * (~failed & ~(upper_converged & lower_converged))
    )
    scale = np.where(failed, np.nan, tile.scale)
    return np.maximum(lower, 0) * scale, -negated_upper * scale, flags
