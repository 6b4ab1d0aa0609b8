"""
Which chi-squared ``method="exact"`` aims at, and which solver takes which pixels there.

Pixels are scaled to a squared EM of about one, so the regularisation strength lambda is a price: the chi-squared that
must be gained to justify about as much squared EM again as the data demand.
"""

from typing import NamedTuple

import numpy as np

from ..._forward import POOR_FIT_PROBABILITY, chi2_levels
from ..._tile import copy_pixel, empty_blocks
from ...engine._compile import step
from ...engine._simd import WIDTH, bits_of, block, load, lowest_bit
from ._careful import solve_carefully
from ._dual import FEW_CHANNELS, TOLERANCE, Attempt, Room, Tables
from ._quick import solve_quickly

#: Chi-squared that can be had at this price is always bought. Most pixels reach their target above it.
FAIR_PRICE = 3.0
#: Chi-squared that costs more emission than this price allows counts as out of reach.
LEAST_PRICE = 0.2
#: The same, for a pixel whose fit would otherwise be poor.
RESCUE_PRICE = 0.03
#: How far above the lowest reachable chi-squared to stop. Going all the way down gives spikes.
MARGIN = 0.9

_FAIR, _LOWEST, _CLOSER = range(3)
# Each stage is a series of attempts, with so many steps. A pixel that one leaves unsolved is set aside for the next, so
# that the rest of its block does not wait for it. Only the last is wholly in double precision.
_FEW_CHANNELS_STEPS = np.array([[5, 3, 1000], [5, 4, 1000], [5, 2, 1000]])
_MANY_CHANNELS_STEPS = np.array([[7, 5, 12, 1000], [5, 0, 0, 1000], [4, 0, 0, 1000]])


class Plan(NamedTuple):
    #: For each number of channels, the chi-squared to aim at, and the greatest of a good fit.
    targets: np.ndarray
    limits: np.ndarray
    #: (stage, attempt).
    steps: np.ndarray


def plan_for(channels: int, probability: float) -> Plan:
    steps = _FEW_CHANNELS_STEPS if channels <= FEW_CHANNELS else _MANY_CHANNELS_STEPS
    return Plan(chi2_levels(probability, channels), chi2_levels(POOR_FIT_PROBABILITY, channels), steps)


class Ledger(NamedTuple):
    """Memory for the progress of a batch of pixels."""

    lists: np.ndarray
    numbers: np.ndarray
    spare_duals: np.ndarray


def empty_ledger(pixels: int, channels: int) -> Ledger:
    return Ledger(np.empty((2, pixels), np.intp), np.empty((5, pixels)), empty_blocks(pixels, channels))


@step
def solve_batch(
    n: int, tables: Tables, plan: Plan, data: np.ndarray, variance: np.ndarray, used: np.ndarray, room: Room,
    ledger: Ledger, duals: np.ndarray, converged: np.ndarray,
) -> None:  # fmt: skip
    """
    Solve up to three times, each time for fewer pixels. Every choice is continuous in the data.

    First all pixels aim at their target, at no less than the fair price. Those that fall short then
    find their lowest reachable chi-squared. Last, those more than a margin above it close the gap.
    """
    (targets, limits, steps), (lists, numbers, spare_duals), count = plan, ledger, len(used)
    goal, least, found, fair_chi2, later_chi2 = numbers[0], numbers[1], numbers[2], numbers[3], numbers[4]
    chosen, pending = lists[0], lists[1]
    for p in range(count):
        goal[p], least[p] = targets[np.uintp(used[p])], FAIR_PRICE

    for stage in range(len(steps)):
        y, chi2 = spare_duals if stage == _LOWEST else duals, fair_chi2 if stage == _FAIR else later_chi2
        left = count
        for slot in range(0 if stage == _FAIR else count):
            pending[slot] = chosen[slot]
        for number in range(steps.shape[1]):
            if not (left and steps[stage, number]):
                continue
            fresh, last = stage == _FAIR and number == 0, number == steps.shape[1] - 1
            filled = _fill_block(pending, left)
            pixels, results = (pending[:0], chi2[:filled]) if fresh else (pending[:filled], found[:filled])
            attempt = Attempt(data, variance, y, goal, least, pixels, results, steps[stage, number], number == 0)
            if n <= FEW_CHANNELS and not last:
                solve_quickly(n, tables, attempt, room)
            else:
                solve_carefully(n, tables, attempt, room, n > FEW_CHANNELS and not last)
            left = _list_unsolved(results, pending) if fresh else _keep_unsolved(pending, left, found, chi2)

        if stage == _FAIR:
            for p in range(count):
                converged[p] = chi2[p] == chi2[p]
            count = _list_short(chi2[:count], goal, chosen)
            for p in chosen[:count]:
                # Any chi-squared a margin below the target will do as the lowest.
                goal[p] = max(goal[p] - MARGIN, 1e-3 * goal[p])
                least[p] = _least_price(data, p, chi2[p] / limits[used[p]])
                copy_pixel(block(duals, p // WIDTH), p % WIDTH, block(spare_duals, p // WIDTH), p % WIDTH, n)
            continue
        solved, count = count, 0
        for p in chosen[:solved]:
            converged[p] = chi2[p] == chi2[p]
            if stage == _LOWEST and converged[p]:
                chosen[count], goal[p] = p, _stopping_point(chi2[p], targets[used[p]], limits[used[p]])
                count += goal[p] < fair_chi2[p]


@step
def _append(bits: int, first: int, pixels: np.ndarray, count: int) -> int:
    while bits:
        pixels[np.uintp(count)] = first + lowest_bit(bits)
        bits &= bits - 1
        count += 1
    return count


@step
def _list_unsolved(chi2: np.ndarray, pixels: np.ndarray) -> int:
    count = 0
    for first in range(0, len(chi2), WIDTH):
        count = _append(bits_of(~(load(chi2, first) >= 0.0)), first, pixels, count)
    return count


@step
def _list_short(chi2: np.ndarray, goal: np.ndarray, pixels: np.ndarray) -> int:
    count = 0
    for first in range(0, len(chi2), WIDTH):
        count = _append(bits_of(load(chi2, first) > load(goal, first) * (1 + 2 * TOLERANCE)), first, pixels, count)
    return count


@step
def _fill_block(pixels: np.ndarray, count: int) -> int:
    """Repeat the last of ``count`` pixels up to a whole number of blocks."""
    while count % WIDTH:
        pixels[count] = pixels[count - 1]
        count += 1
    return count


@step
def _keep_unsolved(pixels: np.ndarray, count: int, found: np.ndarray, chi2: np.ndarray) -> int:
    """Note the chi-squared ``found`` for each of ``pixels``. Those with none move to the front, and are counted."""
    left = 0
    for slot in range(count):
        pixel = pixels[slot]
        chi2[np.uintp(pixel)], pixels[np.uintp(left)] = found[slot], pixel
        left += found[slot] != found[slot]
    return left


@step
def _least_price(intensity: np.ndarray, pixel: int, share_of_limit: float) -> float:
    """``LEAST_PRICE``, falling to ``RESCUE_PRICE`` as the fit at the fair price turns poor."""
    urgency = min(5 * share_of_limit - 4, 1.0)
    if urgency <= 0:
        return LEAST_PRICE
    peak = 1.0  # A pixel's scale discounts weak signals. For a rescue they count in full.
    for i in range(intensity.shape[1]):
        peak = max(peak, intensity[pixel // WIDTH, i, pixel % WIDTH])
    return LEAST_PRICE * (RESCUE_PRICE / LEAST_PRICE / (peak * peak)) ** urgency


@step
def _stopping_point(lowest: float, target: float, limit: float) -> float:
    """The margin narrows near the ``limit`` of a good fit, so that it does not make a good fit poor."""
    return max(lowest + min(max(0.9 * abs(limit - lowest), 0.1), MARGIN), target)
