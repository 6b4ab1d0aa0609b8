"""The posterior distribution of one quantity, such as the emission measure in a range of temperature."""

from collections.abc import Callable
from os import PathLike
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._flags import Flag
from ..._forward import (
    POOR_FIT_PROBABILITY,
    Model,
    build_model,
    checked_confidence,
    chi2_levels,
    forward_matrix,
    range_weights,
)
from ..._images import checked_data, checked_limits, read_limits, read_tile
from ..._prior import Prior, as_prior
from ..._tile import Tile, make_tile, tile_spans
from ...engine._compile import Channels, kernel, size_of, sized, step
from ...engine._elementary import normal_below, rough_exp
from ...engine._linalg import substitute_up
from ...engine._simd import (
    WIDTH,
    SingleRows,
    Singles,
    block,
    double,
    load,
    maximum,
    single,
    single_scratch,
    sqrt,
    store,
    where,
)
from ...engine._threads import for_each, thread_count
from ._groups import Ensemble, Groups, remembered
from ._likelihood import (
    IMPLAUSIBLE,
    PIXEL_ROWS,
    empty_work,
    fallible_channels,
    matters,
    mean_of,
    pixel_in,
    read_pixel,
    take_limits,
    variance_of,
    weigh,
    whiten,
    work_of,
)

_NEGLIGIBLE = 1e-4  # Of the likeliest group's probability.
_BISECTIONS = 18


def em_interval(
    intensity: ArrayLike,
    error: ArrayLike,
    response: ArrayLike,
    response_logt: ArrayLike,
    logt_range: tuple[float, float],
    confidence: float = 0.68,
    logt: ArrayLike | None = None,
    *,
    prior: Prior | str | PathLike | None = None,
    threads: int | None = None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """
    The credible interval of the EM in a temperature range, under the prior of ``method="posterior"``.

    Parameters
    ----------
    intensity, error, response, response_logt, logt, threads
        As for `solve`. ``error`` is the whole error, the response's included.
    logt_range : tuple of float
        The limits in log10 T. They are cut to ``logt``.
    confidence : float
        The probability within the interval. Half of the rest is on either side.
    prior : `Prior` or path, optional

    Returns
    -------
    lower, upper : numpy.ndarray
        NaN where there are fewer than three channels (or all, if the response has fewer).
    flags : numpy.ndarray
        Bits of `~sunpy_dem.Flag`. ``POOR_FIT`` means that no plausible DEM explains the data.

    See Also
    --------
    em_bounds : The range over every non-negative DEM, plausible or not.
    sunpy_dem.analysis.em_interval : The same for stacks and results.

    Examples
    --------
    >>> import numpy as np
    >>> from sunpy_dem.core import em_interval
    >>> from sunpy_dem.response import aia_response
    >>> aia, rates = aia_response(), np.array([3.0, 12, 450, 900, 400, 25])
    >>> lower, upper, flags = em_interval(rates, 0.15 * rates, aia.values, aia.logt, (6.0, 6.5))
    >>> bool(1e27 < lower < upper < 1e28)
    True
    """
    return range_posterior(build_model(response, response_logt, logt), logt_range, prior).interval(
        intensity, error, confidence, threads
    )


def posterior_of(
    model: Model,
    prior: Prior | str | PathLike | None,
    function: Callable[[np.ndarray], np.ndarray],
    power: float,
    name: str,
) -> "Distribution":
    """Of a ``function`` of DEMs on the model's nodes, which goes as their total EM to a ``power``."""
    chosen = as_prior(prior)

    def build() -> tuple[Groups, np.ndarray, float | None]:
        ensemble = Ensemble(chosen, model)
        with np.errstate(all="ignore"):
            values = function(ensemble.integrals(np.eye(len(model.logt)), model.logt))
        values = np.where(np.isfinite(values), values, np.nanmedian(values))
        # A quantity that can be negative, such as a slope, is shifted instead of having its root taken.
        origin = values.min() - 10 * values.std() if values.min() < 0 else None
        return (
            ensemble.groups(),
            ensemble.regression((values**0.25 if origin is None else values - origin)[None], power / 4),
            origin,
        )

    groups, table, origin = remembered(build, chosen, model, name)
    return Distribution(model, groups, table, power, origin)


def range_posterior(
    model: Model, logt_range: tuple[float, float], prior: Prior | str | PathLike | None
) -> "Distribution":
    weights = range_weights(model.logt, *logt_range)
    return posterior_of(model, prior, lambda dem: weights @ dem, 1, f"EM; {logt_range}")


def ratio_posterior(model: Model, responses: np.ndarray) -> "Distribution":
    """Of the ratio of the intensities in two further channels, whose responses are on the model's temperatures."""
    prior = Prior.default()
    ensemble, nodes = Ensemble(prior, model), np.unique(prior.logt.clip(*model.response_logt[[0, -1]]))
    first, second = ensemble.integrals(forward_matrix(responses, model.response_logt, nodes), nodes)
    typical = np.median(first / second)
    # Where either line is all but absent the ratio is wild, and would spoil its group's regression.
    ratios = (first / second).clip(typical / 30, typical * 30)
    return Distribution(model, ensemble.groups(), ensemble.regression(ratios[None] ** 0.25, 0), 0, None)


class Distribution(NamedTuple):
    """The posterior of one quantity, for one model. Each answer comes with the pixels' flags."""

    model: Model
    groups: Groups
    table: np.ndarray
    power: float
    #: The table is of the quantity less this, or with `None` of its fourth root.
    origin: float | None

    def quantiles(
        self,
        intensity: ArrayLike,
        error: ArrayLike,
        shares: ArrayLike,
        threads: int | None,
        limits: ArrayLike | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        return self._run(intensity, error, limits, np.array(shares, float), 0.0, threads)

    def interval(
        self,
        intensity: ArrayLike,
        error: ArrayLike,
        confidence: float,
        threads: int | None,
        limits: ArrayLike | None = None,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        tail = (1 - checked_confidence(confidence)) / 2
        (lower, upper), flags = self.quantiles(intensity, error, [tail, 1 - tail], threads, limits)
        return lower, upper, flags

    def probability_above(
        self, intensity: ArrayLike, error: ArrayLike, em: float, threads: int | None, limits: ArrayLike | None
    ) -> tuple[np.ndarray, np.ndarray]:
        (probability,), flags = self._run(intensity, error, limits, np.empty(0), em, threads)
        return probability, flags

    def _run(
        self,
        intensity: ArrayLike,
        error: ArrayLike,
        limits: ArrayLike | None,
        shares: np.ndarray,
        em: float,
        threads: int | None,
    ) -> tuple[np.ndarray, np.ndarray]:
        model, n = self.model, len(self.model.norms)
        values, errors, shape = checked_data(intensity, error, n)
        least = checked_limits(limits, (n, *shape))
        found, flags = np.empty((max(len(shares), 1), values.shape[1])), np.empty(values.shape[1], np.uint16)

        def work(span: slice) -> None:
            data = read_tile(values, span)
            tile = make_tile(model, data, read_tile(errors, span), read_limits(least, span, data))
            answers, distances = np.empty((len(found), tile.size)), np.empty(tile.size)
            _distribution(
                sized(n), self.groups, self.table, float(self.power), model.shot / model.norms,
                fallible_channels(model), tile.intensity, tile.variance, tile.scale, tile.limits, model.limit_error,
                shares, em, empty_work(self.groups), answers, distances,
            )  # fmt: skip
            if len(shares):
                with np.errstate(all="ignore"):
                    answers = answers**4 * tile.scale**self.power if self.origin is None else answers + self.origin
            size = span.stop - span.start
            flags[span] = _flags(tile, n, answers, distances)[:size]
            found[:, span] = np.where(
                flags[span] & (Flag.TOO_FEW_CHANNELS | Flag.OUT_OF_RANGE), np.nan, answers[:, :size]
            )

        for_each(work, tile_spans(model, len(flags), thread_count(threads), cost=10), threads)
        return found.reshape(len(found), *shape), flags.reshape(shape)


def _flags(tile: Tile, n: int, answers: np.ndarray, distances: np.ndarray) -> np.ndarray:
    enough = tile.used >= min(3, n)
    solved = enough & (abs(answers) < 1e300).all(axis=0) & (tile.scale < 1e300)
    with np.errstate(all="ignore"):
        chi2_of_zero = (tile.intensity**2 / tile.variance).sum(axis=1).ravel()
    return (
        Flag.POOR_FIT * (solved & ~(distances <= chi2_levels(IMPLAUSIBLE, n)[tile.used]))
        + Flag.DROPPED_CHANNEL * (tile.used < n)
        + Flag.TOO_FEW_CHANNELS * ~enough
        + Flag.CONSISTENT_WITH_ZERO * (solved & (chi2_of_zero <= chi2_levels(POOR_FIT_PROBABILITY, n)[tile.used]))
        + Flag.OUT_OF_RANGE * (enough & ~solved)
        + Flag.LOWER_LIMIT * (tile.limits.any(axis=1).ravel() if len(tile.limits) else 0)
    )


@step
def _share_below(root: Singles, weights: SingleRows, means: SingleRows, sharpness: SingleRows, count: int) -> Singles:
    total = single(0.0)
    for k in range(count):
        total += weights[k] * normal_below((root - means[k]) * sharpness[k])
    return total


@kernel
def _distribution(
    channels: Channels,
    groups: Groups,
    table: np.ndarray,
    power: float,
    shot: np.ndarray,
    fallible: np.ndarray,
    intensity: np.ndarray,
    variances: np.ndarray,
    scales: np.ndarray,
    limits: np.ndarray,
    limit_errors: np.ndarray,
    shares: np.ndarray,
    em: float,
    systems: np.ndarray,
    answers: np.ndarray,
    distances: np.ndarray,
) -> None:
    """``answers`` gets the value below which each of ``shares`` lies, or with none the probability above ``em``."""
    n, count = size_of(channels), len(table)
    pixel = pixel_in(single_scratch(PIXEL_ROWS * n), n)
    log_ems, weights = single_scratch(count), single_scratch(2 * count)
    means, sharpness = single_scratch(count), single_scratch(count)
    for b in range(len(intensity)):
        scale = load(scales, b * WIDTH)
        read_pixel(block(intensity, b), block(variances, b), scale, shot, pixel, n)
        limited = take_limits(limits, b, limit_errors, pixel, n)
        store(
            distances,
            b * WIDTH,
            double(weigh(groups, fallible, limited, pixel, scale, _NEGLIGIBLE, systems, log_ems, weights, n)),
        )
        kept, top = 0, single(0.0)
        for k in range(count):
            if matters(weights[k]):
                work = work_of(systems, k, n)
                substitute_up(work.factor, work.residual, n)
                whiten(work, n)
                root_em, counted = rough_exp(0.25 * power * log_ems[k]), weights[k] > 0.0
                mean = where(counted, root_em * mean_of(table, k, 0, work.residual, n), 0.0)
                deviation = where(counted, root_em * sqrt(variance_of(table, k, 0, work.factor, n)), 0.0)
                weights[kept], means[kept], sharpness[kept] = weights[k], mean, 1.0 / maximum(deviation, 1e-12)
                top = maximum(mean + 7.0 * deviation, top)
                kept += 1

        if not len(shares):
            below = _share_below(single(sqrt(sqrt(em / scale))), weights, means, sharpness, kept)
            store(answers, b * WIDTH, double(maximum(1.0 - below, 0.0)))
        for row in range(len(shares)):
            low, high = single(0.0), top
            for _ in range(_BISECTIONS):
                middle = 0.5 * (low + high)
                under = _share_below(middle, weights, means, sharpness, kept) < shares[row]
                low, high = where(under, middle, low), where(under, high, middle)
            store(answers, row * len(scales) + b * WIDTH, double(low))
