"""
How well each group of the prior explains a pixel, and what it then says of any quantity.

An intensity I is Gaussian about the data y, and ln I is Gaussian within a group. The two are joined by linearising
at a point J between them: the residual is r = ln J + y / J - 1 - (mu + a), with the covariance
S = C + diag(sigma^2 / J^2). The group's evidence is then N(r; S) / prod J. Zero and negative data need no special
case. Each channel is in units of max(|y|, sigma), which keeps single precision in range.

A fallible channel's likelihood is Gaussian to two sigma, and a power law beyond. That is met by reweighting within
each group, so a group that contradicts one line can still outweigh a group that is bent to fit it.

A lower limit cuts a group's Gaussian. It is replaced by the measurement that gives the same mean and variance.
"""

from typing import NamedTuple

import numpy as np

from ..._forward import Model
from ..._tile import MISSING, empty_blocks
from ...engine._compile import step
from ...engine._elementary import normal_below, rough_exp, rough_log
from ...engine._linalg import factorise, substitute_down, substitute_up, triangle
from ...engine._simd import (
    WIDTH,
    Lanes,
    Rows,
    SingleRows,
    Singles,
    any_lane,
    as_single_rows,
    block,
    maximum,
    minimum,
    rows_from,
    single,
    single_scratch,
    sqrt,
    where,
)
from ._groups import EM_FREEDOM, EM_PRECISION, LOG_EM, LOG_MEAN, LOG_WEIGHT, MEAN, SAY, SPREAD, Groups

#: Data are implausible if DEMs of the prior, with noise, would be as far from their group less often than this.
IMPLAUSIBLE = 0.005
#: Rows that `Pixel` needs for each channel.
PIXEL_ROWS = 11

_WORK_ROWS = 4
_LEAST_ERROR = 0.003  # Of an intensity. Single precision resolves no less.
_CORE, _REWEIGHTINGS = 4.0, 4  # The chi-squared at which a fallible channel's tails begin.
_RANGE = 1e6  # An intensity further than this factor from the data is no better or worse than that.
_LOG_RANGE = np.log(_RANGE)


class Pixel(NamedTuple):
    """A block's data, with a row for each channel."""

    value: SingleRows
    sigma: SingleRows
    #: One over the channel's unit, and the log of the unit.
    inverse_unit: SingleRows
    log_unit: SingleRows
    #: The channel's say in the first estimate of a, and the ln intensity that it stands for.
    say: SingleRows
    log_signal: SingleRows
    #: The most weight that a group's own intensity may have in J. A clear detection leaves it little.
    doubt: SingleRows
    #: The variance is ``dark + shot * J``.
    dark: SingleRows
    shot: SingleRows
    #: The log of a lower limit and its variance. Where there is none, the variance is zero.
    log_limit: SingleRows
    limit_variance: SingleRows


class Work(NamedTuple):
    """One group's system."""

    #: J.
    point: SingleRows
    #: sigma^2 / J^2.
    noise: SingleRows
    #: r, and then L^-1 r.
    residual: SingleRows
    #: The factor by which a fallible channel's variance is widened.
    widening: SingleRows
    #: S = L D L', with 1 / D on the diagonal.
    factor: SingleRows


@step
def pixel_in(rows: SingleRows, n: int) -> Pixel:
    return Pixel(
        rows, rows_from(rows, n), rows_from(rows, 2 * n), rows_from(rows, 3 * n), rows_from(rows, 4 * n),
        rows_from(rows, 5 * n), rows_from(rows, 6 * n), rows_from(rows, 7 * n), rows_from(rows, 8 * n),
        rows_from(rows, 9 * n), rows_from(rows, 10 * n),
    )  # fmt: skip


def empty_work(groups: Groups) -> np.ndarray:
    """Room for every group's system, which is kept from its weighing until it is used."""
    count, n, _ = groups.channels.shape
    return empty_blocks(count * WIDTH, (_WORK_ROWS * n + n * (n + 1) // 2 + 1) // 2)


@step
def work_of(systems: np.ndarray, k: int, n: int) -> Work:
    rows = as_single_rows(block(systems, k))
    return Work(
        rows, rows_from(rows, n), rows_from(rows, 2 * n), rows_from(rows, 3 * n), rows_from(rows, _WORK_ROWS * n)
    )


@step
def read_pixel(data: Rows, variance: Rows, scale: Lanes, shot: np.ndarray, pixel: Pixel, n: int) -> None:
    for i in range(n):
        deviation = sqrt(variance[i])
        unit = maximum(abs(data[i]), deviation)
        inverse = 1.0 / unit
        value, sigma = single(data[i] * inverse), maximum(single(deviation * inverse), _LEAST_ERROR)
        present, snr = variance[i] < MISSING, maximum(value / sigma, 0.03)
        pixel.value[i], pixel.sigma[i], pixel.inverse_unit[i] = value, sigma, single(inverse)
        pixel.log_unit[i] = rough_log(single(unit))
        pixel.say[i] = where(present, snr * snr / (1.0 + 0.05 * snr * snr), 0.0)
        pixel.log_signal[i] = pixel.log_unit[i] + rough_log(maximum(value, sigma))
        pixel.doubt[i] = 1.0 - minimum(maximum(0.5 * snr - 1.0, 0.0), 1.0) * snr * snr / (snr * snr + 3.0)
        # Errors from observed counts are small where the counts happen to be low, which would bias the fit low.
        gain = where(present, minimum(single(shot[i] * inverse / scale), 1e3), 0.0)
        pixel.shot[i] = minimum(gain, 0.99 * sigma * sigma / maximum(value, 1e-6))
        pixel.dark[i] = sigma * sigma - pixel.shot[i] * maximum(value, 0.0)


@step
def take_limits(limits: np.ndarray, b: int, errors: np.ndarray, pixel: Pixel, n: int) -> bool:
    """Returns whether the block has any."""
    found = False
    for i in range(n if len(limits) else 0):
        limit = block(limits, b)[i]
        pixel.log_limit[i] = single(rough_log(maximum(limit, 1e-300)))
        pixel.limit_variance[i] = where(limit > 0.0, single(errors[i] * errors[i]), 0.0)
        found |= any_lane(limit > 0.0)
    return found


@step
def _first_log_em(groups: Groups, k: int, pixel: Pixel, n: int) -> Singles:
    """The a that best scales the group's mean intensities to the data."""
    total, weight = single(0.0), single(1e-30)
    for i in range(n):
        say = pixel.say[i] * groups.channels[k, i, SAY]
        total += say * (pixel.log_signal[i] - groups.channels[k, i, LOG_MEAN])
        weight += say
    return minimum(maximum(total / weight, -40.0), 40.0)


@step
def _linearise(groups: Groups, k: int, pixel: Pixel, log_em: Singles, work: Work, n: int) -> None:
    em = rough_exp(log_em)
    for i in range(n):
        value, sigma = pixel.value[i], pixel.sigma[i]
        own = minimum(maximum(em * groups.channels[k, i, MEAN] * pixel.inverse_unit[i], 1 / _RANGE), _RANGE)
        log_own = minimum(
            maximum(log_em + groups.channels[k, i, LOG_MEAN] - pixel.log_unit[i], -_LOG_RANGE), _LOG_RANGE
        )
        variance = sigma * sigma
        share = minimum(variance / (variance + groups.channels[k, i, SPREAD] * own * own), pixel.doubt[i])
        point = share * own + (1.0 - share) * maximum(value, minimum(own, sigma))
        inverse = 1.0 / point
        work.point[i] = point
        work.noise[i] = (pixel.dark[i] + pixel.shot[i] * point) * inverse * inverse
        work.residual[i] = rough_log(point) - log_own + value * inverse - 1.0


@step
def _factorise(groups: Groups, k: int, work: Work, n: int) -> None:
    spare = single_scratch(n)
    for entry in range(triangle(n)):
        work.factor[entry] = groups.covariance[k, entry]
    factorise(work.factor, single(1.0), work.noise, work.factor, spare, n)


@step
def _reweight(fallible: np.ndarray, work: Work, n: int) -> bool:
    """Widen each channel that the group's posterior still misses. Returns whether any was changed."""
    solved = single_scratch(n)
    substitute_down(work.factor, work.residual, solved, n)
    substitute_up(work.factor, solved, n)
    changed = False
    for i in range(n):
        if fallible[i]:
            chi2 = work.noise[i] * work.widening[i] * solved[i] * solved[i]
            widening = minimum(maximum(chi2 * (1 / _CORE), 1.0), 1e4)
            moved = abs(widening - work.widening[i]) > 0.1 * widening
            changed |= any_lane(moved)
            work.noise[i] = where(moved, work.noise[i] * widening / work.widening[i], work.noise[i])
            work.widening[i] = where(moved, widening, work.widening[i])
    return changed


@step
def _apply_limit(groups: Groups, k: int, i: int, pixel: Pixel, log_em: Singles, work: Work, n: int) -> Singles:
    """Make channel ``i`` the measurement that stands for its limit. Returns the correction to the evidence."""
    column, solved = single_scratch(n), single_scratch(n)
    for j in range(n):
        column[j] = groups.covariance[k, triangle(max(i, j)) + min(i, j)]
    substitute_down(work.factor, column, column, n)
    substitute_down(work.factor, work.residual, solved, n)
    mean, limited = single(0.0), pixel.limit_variance[i] > 0.0
    for j in range(n):
        mean += column[j] * solved[j] * work.factor[triangle(j) + j]
    variance = maximum(groups.covariance[k, triangle(i) + i] - distance(column, work, n), 0.0)
    total = variance + maximum(pixel.limit_variance[i], 1e-6)
    z = (mean + log_em + groups.channels[k, i, LOG_MEAN] - pixel.log_limit[i]) / sqrt(total)
    z, near = maximum(z, -100.0), maximum(z, -3.0)
    # The density over the distribution function, and far below the limit its asymptotic form.
    log_density = -0.5 * z * z - 0.9189385
    hazard = where(
        z > -3.0, rough_exp(-0.5 * near * near - 0.9189385) / normal_below(near), 0.25 * (sqrt(z * z + 8.0) - 3.0 * z)
    )
    log_chance = where(z > -3.0, rough_log(normal_below(near)), log_density - rough_log(hazard))
    narrowing = minimum(maximum(hazard * (hazard + z), 1e-4), 1.0)
    work.point[i] = where(limited, 1.0, work.point[i])
    work.noise[i] = where(limited, total / narrowing - variance, work.noise[i])
    work.residual[i] = where(limited, mean + hazard * sqrt(total) / narrowing, work.residual[i])
    return where(limited, -2.0 * log_chance - hazard * hazard / narrowing - rough_log(total / narrowing), 0.0)


@step
def _condition(
    groups: Groups, fallible: np.ndarray, limited: bool, k: int, pixel: Pixel, log_em: Singles, work: Work, n: int
) -> Singles:
    """Set up and factorise one group's system. Returns what its reweighting and limits cost, as a chi-squared."""
    _linearise(groups, k, pixel, log_em, work, n)
    cost = single(0.0)
    for i in range(n if limited else 0):
        if any_lane(pixel.limit_variance[i] > 0.0):
            _factorise(groups, k, work, n)
            cost += _apply_limit(groups, k, i, pixel, log_em, work, n)
    for i in range(len(fallible)):
        work.widening[i] = 1.0
    for attempt in range(_REWEIGHTINGS + 1):
        _factorise(groups, k, work, n)
        if not len(fallible) or attempt == _REWEIGHTINGS or not _reweight(fallible, work, n):
            break
    for i in range(len(fallible)):  # The determinant has one such term already.
        cost += (_CORE - 1) * rough_log(work.widening[i])
    substitute_down(work.factor, work.residual, work.residual, n)
    return cost


@step
def distance(vector: SingleRows, work: Work, n: int) -> Singles:
    """v' S^-1 v, given L^-1 v."""
    total = single(0.0)
    for i in range(n):
        total += vector[i] * vector[i] * work.factor[triangle(i) + i]
    return total


@step
def _log_determinant(work: Work, n: int) -> Singles:
    """Of the covariance of the intensities themselves."""
    total, product = single(0.0), single(1.0)
    for i in range(n):
        product *= work.point[i] * work.point[i] / work.factor[triangle(i) + i]
        if i % 6 == 5 or i == n - 1:  # Any more could leave the range of single precision.
            total += rough_log(maximum(product, 1e-37))
            product = single(1.0)
    return total


@step
def weigh(
    groups: Groups,
    fallible: np.ndarray,
    limited: bool,
    pixel: Pixel,
    scale: Lanes,
    least: float,
    systems: np.ndarray,
    log_ems: SingleRows,
    weights: SingleRows,
    n: int,
) -> Singles:
    """
    Fill in each group's a, system and probability. Returns the squared distance of the data from their groups.

    ``least`` times the greatest probability is taken off every one, so that most groups need no further work.
    """
    count, log_scale = len(groups.levels), single(rough_log(scale))
    for k in range(count):
        log_ems[k] = _first_log_em(groups, k, pixel, n)
    best, far = single(-1e37), rows_from(weights, count)
    for k in range(count):
        work = work_of(systems, k, n)
        cost = _condition(groups, fallible, limited, k, pixel, log_ems[k], work, n)
        far[k] = minimum(distance(work.residual, work, n), 1e30)
        offset = log_ems[k] + log_scale - groups.levels[k, LOG_EM]
        unusual = (EM_FREEDOM + 1) * rough_log(1.0 + offset * offset * groups.levels[k, EM_PRECISION])
        weights[k] = groups.levels[k, LOG_WEIGHT] - 0.5 * (far[k] + _log_determinant(work, n) + unusual + cost)
        best = maximum(weights[k], best)
    total = typical = single(0.0)
    for k in range(count):
        weights[k] = maximum(rough_exp(weights[k] - best) - least, 0.0)
        total += weights[k]
        typical += weights[k] * far[k]
    inverse = 1.0 / total
    for k in range(count):
        weights[k] *= inverse
    return typical * inverse


@step
def matters(weight: Singles) -> bool:
    return any_lane(weight > 0.0)


@step
def mean_of(table: np.ndarray, k: int, quantity: int, solved: SingleRows, n: int) -> Singles:
    """A quantity's mean in one group, given S^-1 r. ``table`` is from ``Ensemble.regression``."""
    mean = single(table[k, quantity, n])
    for i in range(n):
        mean += table[k, quantity, i] * solved[i]
    return mean


@step
def whiten(work: Work, n: int) -> None:
    """Replace the factor by the triangle W for which S^-1 = W'W."""
    w = work.factor
    for i in range(n):  # Row i of the inverse of L, from the left: a column needs only the entries of L to its right.
        for j in range(i):
            entry = -w[triangle(i) + j]
            for m in range(j + 1, i):
                entry -= w[triangle(i) + m] * w[triangle(m) + j]
            w[triangle(i) + j] = entry
    for i in range(n):
        root = sqrt(w[triangle(i) + i])
        for j in range(i):
            w[triangle(i) + j] *= root
        w[triangle(i) + i] = root


@step
def variance_of(table: np.ndarray, k: int, quantity: int, white: SingleRows, n: int) -> Singles:
    """A quantity's variance in one group, given `whiten`'s W."""
    variance = single(table[k, quantity, n + 1])
    for i in range(n):
        explained = white[triangle(i)] * table[k, quantity, 0]
        for j in range(1, i + 1):
            explained += white[triangle(i) + j] * table[k, quantity, j]
        variance -= explained * explained
    return maximum(variance, 0.0)


def fallible_channels(model: Model, robust: bool | None = None) -> np.ndarray:
    """For the kernels: empty if there are none."""
    fallible = model.fallible if robust is None else np.full(len(model.fallible), bool(robust))
    return fallible if fallible.any() else fallible[:0]
