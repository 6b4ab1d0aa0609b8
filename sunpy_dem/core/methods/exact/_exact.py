"""
``method="exact"``: the non-negative DEM of least squared EM at a given chi-squared.

This file decides which chi-squared that is; ``_dual`` solves the problem. Pixels are scaled to a
squared EM of about one, so the regularisation strength lambda is a price: the chi-squared that must
be gained to justify about as much squared EM again as the data demand.
"""

import numpy as np

from ..._forward import POOR_FIT_PROBABILITY, Model, chi2_levels
from ..._tile import Tile, copy_pixel, empty_blocks
from ...engine._compile import Channels, kernel, size_of, sized, step
from ...engine._simd import WIDTH, block
from .._method import Fit, Method
from ._active_set import empty_lists, empty_sets
from ._careful import solve_carefully
from ._dual import FEW_CHANNELS, TOLERANCE, Attempt, Room, Tables, tables_for
from ._quick import IN_FLIGHT, solve_quickly, state_rows

#: Chi-squared that can be had at this price is always bought. Most pixels reach their target above it.
FAIR_PRICE = 3.0
#: Chi-squared that costs more emission than this price allows counts as out of reach.
LEAST_PRICE = 0.2
#: The same, for a pixel whose fit would otherwise be poor.
RESCUE_PRICE = 0.03
#: How far above the lowest reachable chi-squared to stop. Going all the way down gives spikes.
MARGIN = 0.9

_FAIR, _LOWEST, _CLOSER = range(3)
# Each stage is a series of attempts. A pixel that one leaves unsolved is set aside for the next, so that the rest of its
# block does not wait for it. These are the steps of each attempt, found by timing real images and simulated lines.
_FEW_CHANNELS_STEPS = np.array([[5, 3, 1000], [4, 4, 1000], [4, 2, 1000]])
_MANY_CHANNELS_STEPS = np.array([[7, 5, 12, 1000], [5, 0, 0, 1000], [4, 0, 0, 1000]])
_BATCH = 4096  # Pixels that stay in cache through all the stages.


class Exact(Method):
    """The solver for one model. ``probability`` sets the chi-squared to aim at, Q(probability)."""

    def __init__(self, model: Model, *, probability: float = 0.9) -> None:
        if not 0 < probability < 1:
            raise ValueError(f"probability must be between 0 and 1, not {probability}.")
        self.settings = {"probability": float(probability)}
        self._targets = chi2_levels(probability, len(model.norms))
        self._limits = chi2_levels(POOR_FIT_PROBABILITY, len(model.norms))
        self._tables, self._channels = tables_for(model.forward / np.sqrt(model.weights)), sized(len(model.norms))
        self._steps = _FEW_CHANNELS_STEPS if len(model.norms) <= FEW_CHANNELS else _MANY_CHANNELS_STEPS
        self.basis: np.ndarray = np.ascontiguousarray((model.forward / model.weights)[self._tables.order].T)

    def __call__(self, tile: Tile, cube: bool = True) -> Fit:
        (nodes, n), batch = self.basis.shape, min(_BATCH, tile.size)
        dual, converged = empty_blocks(tile.size, n), np.empty(tile.size, bool)
        matrices = IN_FLIGHT if n <= FEW_CHANNELS else 2
        rows = max(state_rows(self._tables), len(self._tables.doubles.full))
        _solve(
            self._channels, self._tables, self._steps, self._targets, self._limits, tile.intensity, tile.variance,
            tile.used, Room(empty_blocks(matrices * WIDTH, rows), empty_sets(IN_FLIGHT, nodes), empty_lists(nodes)),
            np.empty((2, batch), np.intp), np.empty((5, batch)), empty_blocks(batch, n), dual, converged,
        )  # fmt: skip
        return Fit(dual, converged, self.basis)


@kernel
def _solve(
    channels: Channels,
    tables: Tables,
    steps: np.ndarray,
    targets: np.ndarray,
    limits: np.ndarray,
    intensity: np.ndarray,
    variance: np.ndarray,
    used: np.ndarray,
    room: Room,
    lists: np.ndarray,
    numbers: np.ndarray,
    spare_duals: np.ndarray,
    duals: np.ndarray,
    converged: np.ndarray,
) -> None:
    """
    Solve up to three times, each time for fewer pixels. Every choice is continuous in the data.

    First all pixels aim at their target, at no less than the fair price. Those that fall short then
    find their lowest reachable chi-squared. Last, those more than a margin above it close the gap.
    """
    n, chosen, pending = size_of(channels), lists[0], lists[1]
    goal, least, found, fair_chi2, later_chi2 = numbers[0], numbers[1], numbers[2], numbers[3], numbers[4]
    for first in range(0, len(used), _BATCH):
        size = count = min(_BATCH, len(used) - first)
        data, noise, kept = intensity[first // WIDTH :], variance[first // WIDTH :], duals[first // WIDTH :]
        counts, done = used[first:], converged[first:]
        for p in range(size):
            goal[p], least[p], chosen[p] = targets[np.uintp(counts[p])], FAIR_PRICE, p

        for stage in range(len(steps)):
            y, chi2 = spare_duals if stage == _LOWEST else kept, fair_chi2 if stage == _FAIR else later_chi2
            left = count
            for slot in range(count):
                pending[slot] = chosen[slot]
            for number in range(steps.shape[1]):
                if not (left and steps[stage, number]):
                    continue
                filled, last = _fill_block(pending, left), number == steps.shape[1] - 1
                pixels = pending[: filled if stage > _FAIR or number else 0]
                attempt = Attempt(data, noise, y, goal, least, pixels, found[:filled], steps[stage, number])
                if n <= FEW_CHANNELS and not last:
                    solve_quickly(n, tables, attempt, room)
                else:
                    solve_carefully(n, tables, attempt, room, n > FEW_CHANNELS and not last)
                left = _keep_unsolved(pending, left, found, chi2)

            if stage == _FAIR:
                count = 0
                for p in range(size):
                    done[p], chosen[np.uintp(count)] = chi2[p] == chi2[p], p
                    count += chi2[p] > goal[p] * (1 + 2 * TOLERANCE)
                for p in chosen[:count]:
                    # Any chi-squared a margin below the target will do as the lowest.
                    goal[p] = max(goal[p] - MARGIN, 1e-3 * goal[p])
                    least[p] = _least_price(data, p, chi2[p] / limits[counts[p]])
                    copy_pixel(block(kept, p // WIDTH), p % WIDTH, block(spare_duals, p // WIDTH), p % WIDTH, n)
                continue
            solved, count = count, 0
            for p in chosen[:solved]:
                done[p] = chi2[p] == chi2[p]
                if stage == _LOWEST and done[p]:
                    chosen[count], goal[p] = p, _stopping_point(chi2[p], targets[counts[p]], limits[counts[p]])
                    count += goal[p] < fair_chi2[p]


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
